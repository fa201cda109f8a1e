"""Run a method on a model and record the outcome. Warnings are recorded here, not issued."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mixbayes._errors import EstimateWarning, InputError, check_count, check_flag
from mixbayes._progress import progress_bar
from mixbayes.inference.imputation.pooling import refitted
from mixbayes.inference.imputation.sampler import imputed
from mixbayes.inference.methods import FITTERS, IMPUTING, SELECTORS, Method, find_method, read_keep
from mixbayes.inference.outcome import Outcome, Task
from mixbayes.inference.problem import Problem
from mixbayes.inference.selection.selection_warnings import omissions
from mixbayes.inference.selection.tested.select import for_tests
from mixbayes.models.design import Structure
from mixbayes.models.specification import Specification
from mixbayes.results.record import Record, make_record

T = TypeVar("T")


def run_fit(
    spec: Specification,
    structure: Structure,
    method: str,
    reml: bool,
    options: dict[str, Any],
    seed: int = 0,
    progress: bool | None = False,
) -> Record:
    """Fit `structure` without a penalty."""
    fitter, options = find_fitter(spec, method, reml, options)
    return make_record(
        run_method(fitter, spec, structure, options, seed, progress, "Fitting"), method, False
    )


def find_fitter(
    spec: Specification, method: str, reml: bool, options: dict[str, Any]
) -> tuple[Method, dict[str, Any]]:
    """Check the arguments of a fit. Return its method, and the options to call that with."""
    check_flag("reml", reml)
    if reml and not spec.family.underlying.is_gaussian:
        raise InputError(
            f"reml=True is for Gaussian models only, not the {spec.family.name} family."
        )
    options = options | {"reml": True} if reml else options
    options, imputing = _split(spec, method, options)
    return imputing(find_method(FITTERS, method, spec, options)), options


def run_selector(
    spec: Specification,
    method: str,
    keep: str | Iterable[str] | None,
    options: dict[str, Any],
    seed: int,
    progress: bool | None = False,
) -> Outcome:
    """Select among the model's terms. An option of None stands for the method's default."""
    selector, options = find_selector(spec, method, options)
    return run_method(
        selector, spec, read_keep(spec.design, keep), options, seed, progress, "Selecting"
    )


def find_selector(
    spec: Specification, method: str, options: dict[str, Any]
) -> tuple[Method, dict[str, Any]]:
    """Check the arguments of a selection. Return its method, and the options to call that with."""
    options = {name: value for name, value in options.items() if value is not None}
    test = options.pop("test", None)
    options, imputing = _split(spec, method, options)
    selector = find_method(SELECTORS, method, spec, options)
    return imputing(for_tests(selector, method, spec.design, test)), options


def check_imputing(spec: Specification, n_imputations: int | None) -> None:
    """Refuse a number of imputations for a model that imputes nothing."""
    if n_imputations is not None and "missing" not in spec.options:
        raise InputError("n_imputations needs Model(..., missing='impute').")


def _split(
    spec: Specification, name: str, options: dict[str, Any]
) -> tuple[dict[str, Any], Callable[[Method], Method]]:
    """Return a method's own options, and what makes it run over the imputations, if any."""
    options = dict(options)
    count = options.pop("n_imputations", None)
    check_imputing(spec, count)
    if spec.gaps and name not in IMPUTING:
        raise InputError(
            f"method={name!r} cannot honour missing='impute'. Use method='auto' or 'mcem'."
        )

    def run(method: Method, task: Task, **own: Any) -> Outcome:
        task = imputed(task, count)
        outcome = method(task, **own)
        return outcome if outcome.others else refitted(task, outcome)

    return options, lambda method: partial(run, method) if spec.gaps else method


def record_selection(outcome: Outcome, method: str) -> Record:
    """Record a selection. After a published method, test what it left out."""
    if method != "auto":
        outcome = replace(outcome, notes=[*outcome.notes, *omissions(outcome)])
    return make_record(outcome, method, True)


def run_method(
    method: Callable[..., T],
    spec: Specification,
    keep: Structure,
    options: dict[str, Any],
    seed: int,
    progress: bool | None,
    label: str,
) -> T:
    """Run a method on the standard scale, and explain a breakdown of its algebra."""
    check_count("seed", seed, 0)
    with progress_bar(progress, label) as tick:
        try:
            return method(Task(Problem(spec), keep, int(seed), tick), **options)
        except np.linalg.LinAlgError as error:
            notes = [str(note) for note in spec.notes if isinstance(note, EstimateWarning)]
            cause = " ".join(notes) or (
                "Its terms may fit the response exactly, or have more variances than the data can "
                "tell apart. Try a simpler random part."
            )
            raise InputError(f"This model cannot be fitted ({error}). {cause}") from error
