"""Run independent tasks through joblib, with a progress bar."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from mixbayes._errors import check_count
from mixbayes._progress import progress_bar

T = TypeVar("T")


def check_jobs(n_jobs: Any) -> None:
    """Refuse a number of workers that joblib would not take."""
    if n_jobs is not None:
        check_count("n_jobs, or its negative,", abs(n_jobs) if isinstance(n_jobs, int) else n_jobs)


def run_each(
    function: Callable[[Any], T],
    items: Sequence[Any],
    n_jobs: int | None,
    progress: bool | None,
    label: str,
    unit: str,
) -> list[T]:
    """Return `function` of each item, in order, on whichever backend is active."""
    import joblib

    backend, results = joblib.parallel.get_active_backend()[0], []
    streams = getattr(backend, "supports_return_generator", False)
    workers = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
    with progress_bar(progress, label, unit, len(items)) as tick:
        for result in workers(map(joblib.delayed(function), items)):
            results.append(result)
            tick()
    return results
