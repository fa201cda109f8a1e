"""A progress counter on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from mixbayes._errors import check_flag


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, label: str, unit: str = "models", total: int | None = None
) -> Iterator[Callable[[], Any]]:
    """Give a function that counts one unit. By default, only a person watching sees it."""
    if progress is not None:
        check_flag("progress", progress)
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield lambda: None
        return
    from tqdm import tqdm

    delay = 0.5 if progress is None else 0
    with tqdm(desc=label, unit=f" {unit}", total=total, delay=delay, leave=False) as bar:
        yield bar.update
