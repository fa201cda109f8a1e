"""A progress counter on standard error."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from itertools import count
from typing import Any

from mixbayes._errors import check_flag

_PAUSE = 0.5
_WITHOUT_TOTAL = "{desc}: {n_fmt}{unit}{postfix} [{elapsed}]"
_ON_STEP = ContextVar[Callable[[], Any]]("on_step", default=lambda: None)


def count_step() -> None:
    """Count an optimiser's step on the current bar, so that one long fit is seen to move."""
    _ON_STEP.get()()


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, label: str, unit: str = "models", total: int | None = None
) -> Iterator[Callable[..., Any]]:
    """Give a function that counts units. By default, only a person watching sees it."""
    if progress is not None:
        check_flag("progress", progress)
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda n=1: None
        return
    from tqdm import tqdm

    bar = tqdm(
        desc=label,
        unit=f" {unit}",
        total=total,
        bar_format=None if total else _WITHOUT_TOTAL,
        delay=_PAUSE if progress is None else 0,
        miniters=0,
        smoothing=0,
        leave=False,
    )
    steps, done, lock = count(1), threading.Event(), threading.Lock()

    def tick(n: int = 1) -> None:
        with lock:
            bar.update(n)

    def step() -> None:
        if not total:
            bar.set_postfix_str(f"{next(steps)} steps", refresh=False)

    def keep_time() -> None:
        # Nothing ticks during a compilation or a large factorisation.
        while not done.wait(_PAUSE):
            tick(0)

    clock, token = threading.Thread(target=keep_time, daemon=True), _ON_STEP.set(step)
    with bar:
        clock.start()
        try:
            yield tick
        finally:
            _ON_STEP.reset(token)
            done.set()
            clock.join(_PAUSE)
