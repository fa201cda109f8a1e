"""The one loop over resamples, with its workers, its progress bar and its failures."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, check_count
from mixbayes._progress import progress_bar

T = TypeVar("T")


def check_resampling(n_resamples: Any, n_jobs: Any, seed: Any) -> None:
    """Refuse the options of a resampling, before any work is done."""
    check_count("n_resamples", n_resamples, 2)
    check_count("seed", seed, 0)
    check_jobs(n_jobs)


def check_jobs(n_jobs: Any) -> None:
    """Refuse a number of workers that joblib would not take."""
    if n_jobs is not None:
        check_count("n_jobs, or its negative,", abs(n_jobs) if isinstance(n_jobs, int) else n_jobs)


def in_order(work: Callable[[Any], T], items: Iterable[Any], n_jobs: int | None) -> Iterator[T]:
    """Work on `items` through joblib, yielding each result as soon as the backend allows."""
    import joblib

    backend = joblib.parallel.get_active_backend()[0]
    streams = getattr(backend, "supports_return_generator", False)
    workers = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
    return iter(workers(joblib.delayed(work)(item) for item in items))


def fit_resamples(
    fit: Callable[[Any], T],
    resamples: Iterable[Any],
    count: int,
    n_jobs: int | None = 1,
    progress: bool | None = False,
) -> tuple[list[T], list[MixbayesWarning]]:
    """Fit `count` resamples in order, through joblib. Warn of those that raise `InputError`."""
    fits, failures = list[T](), list[InputError]()
    with progress_bar(progress, "Resampling", "resamples", count) as tick:
        for each in in_order(partial(_attempt, fit), resamples, n_jobs):
            if isinstance(each, InputError):
                failures.append(each)
            else:
                fits.append(each)
            tick()
    if len(fits) < 2:
        raise InputError(f"The resamples could not be fitted: {failures[0]}")
    message = f"{len(failures)} of {count} resamples could not be fitted, and are left out"
    return fits, [EstimateWarning(f"{message}: {first}") for first in failures[:1]]


def _attempt(fit: Callable[[Any], T], resample: Any) -> T | InputError:
    try:
        return fit(resample)
    except InputError as error:
        return InputError(str(error))  # Its traceback would keep the resample in memory.
