"""What every fitter and selector is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.design import Structure


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, with the terms that must stay."""

    problem: Problem
    keep: Structure
    seed: int = 0
    tick: Callable[[], Any] = lambda: None
    """Called after each model that is fitted."""
    completed: tuple[Problem, ...] = ()
    """With missing covariates, the problem of each imputation. The first is `problem`."""
    inflation: Array | None = None
    """Then, for each fixed column, its variance between imputations over that within them."""


@dataclass(frozen=True, eq=False)
class Step:
    """One model that was tried."""

    structure: Structure
    params: Params
    criterion: float
    converged: bool
    values: dict[str, Any] = field(default_factory=dict)
    """Further columns of the path, such as the tuning values."""
    chosen: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """Estimates on the standard scale, and how they were reached."""

    title: str
    structure: Structure
    params: Params
    likelihood: Likelihood
    """The likelihood by which the estimates are reported."""
    converged: bool
    path: list[Step]
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: list[MixbayesWarning] = field(default_factory=list)
    fixed_cov: Array | None = None
    """The covariance of the kept fixed coefficients, if it is not the inverse information."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    chains: dict[str, Array] = field(default_factory=dict)
    """The last E-step, each array by (chain, draw, group)."""
    tested: tuple[str, ...] = ()
    """The fixed terms whose tests the selection has kept valid."""
    estimator: str = ""
    """What gave the estimates, if that is more than maximising `likelihood`."""
    criterion: str = ""
    """The option ``criterion`` by which the terms were chosen."""
    others: tuple["Outcome", ...] = ()
    """With missing covariates, the same model's fits to the imputations after the first."""


def require_estimable(problem: Problem, structure: Structure) -> None:
    """Refuse to fit more fixed columns than there are rows."""
    n_columns = len(problem.design.fixed.columns(structure.fixed))
    if n_columns >= problem.n_obs:
        raise InputError(
            f"The model has {n_columns:,} fixed columns for {problem.n_obs:,} rows, so it cannot "
            "be fitted whole. select(model, method='auto') does not need to."
        )


def choose(steps: list[Step]) -> tuple[list[Step], Step]:
    """Mark the converged step with the lowest criterion. Return the path and that step."""
    best = min(
        steps, key=lambda step: (not step.converged, np.nan_to_num(step.criterion, nan=np.inf))
    )
    return [replace(step, chosen=step is best) for step in steps], best
