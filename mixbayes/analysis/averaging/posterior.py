"""The plain data behind an Average, and what follows from it without more sampling."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import ConvergenceWarning, InputError, MixbayesWarning, check_level
from mixbayes.analysis.repair.advice import checked
from mixbayes.inference.estimates import Estimates
from mixbayes.inference.methods import read_keep
from mixbayes.models.completion import completed_models
from mixbayes.models.design import Structure
from mixbayes.models.specification import Specification
from mixbayes.results.new_gaps import Version, completions, mean_prediction
from mixbayes.results.prediction import predict
from mixbayes.results.record import Record
from mixbayes.results.run import run_fit


class Component(NamedTuple):
    """One random part, with its share of the predictions and its posterior means."""

    weight: float
    structure: Structure
    estimates: Estimates


@dataclass(frozen=True, eq=False)
class Posterior:
    """A finished average, in the user's units."""

    spec: Specification
    level: float
    terms: dict[str, list[Any]]
    """Columns: ``name`` (as in ``keep``), ``kind``, ``group``, ``term``, ``probability``,
    ``mc_error`` and ``n_needed``, which is -1 for a term that is always in."""
    models: dict[str, list[Any]]
    fixed: Array
    draws: dict[str, Array]
    """``fixed``, ``sd``, ``included`` and ``slab_width``, running through the chains in turn."""
    components: tuple[Component, ...]
    diagnostics: dict[str, Any]
    notes: tuple[MixbayesWarning, ...]

    @property
    def converged(self) -> bool:
        """Whether the checks of the sampling raised no warning."""
        return not any(isinstance(note, ConvergenceWarning) for note in self.notes)

    @property
    def table(self) -> pd.DataFrame:
        """The terms, by name."""
        return pd.DataFrame(self.terms, copy=True).set_index("name")

    @property
    def intervals(self) -> pd.DataFrame:
        """The coefficients' posterior means, and their equal-tailed intervals."""
        tail = (1 - self.level) / 2
        lower, upper = np.quantile(self.draws["fixed"], [tail, 1 - tail], axis=0)
        columns = {"estimate": self.fixed.copy(), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self.spec.design.fixed.names)


class Averaged:
    """Holds a posterior. It lets the layers below `Average` take one without importing it."""

    __slots__ = ("_posterior",)
    _posterior: Posterior


def posterior_of(average: Averaged) -> Posterior:
    """Return what an Average holds, refusing anything else."""
    if not isinstance(average, Averaged):
        raise InputError(f"Expected what mixbayes.average returns; got {type(average).__name__}.")
    return average._posterior


def predict_average(posterior: Posterior, data: Any, random_effects: bool, times: Any) -> Any:
    """Average the predictions of the random parts and of any imputations."""
    spec = posterior.spec
    specs = completed_models(spec) if spec.gaps else [spec]
    versions = completions(spec, Structure.full(spec.design), specs, data)

    def over_parts(each: Specification, version: Version) -> Any:
        return sum(
            weight * predict(each, structure, estimates, version.data, random_effects, times)
            for weight, structure, estimates in posterior.components
        )

    return mean_prediction(versions, map(over_parts, specs, versions))


def select_by_fdr(posterior: Posterior, fdr: float) -> Record:
    """Fit the largest set of terms whose expected share of false ones is within `fdr`."""
    check_level(fdr, "fdr")
    table = posterior.table
    # No term is likelier than one that it needs, so this order never parts the two wrongly.
    free = table[table["n_needed"] >= 0].sort_values(
        ["probability", "n_needed"], ascending=[False, True]
    )
    false = (1 - free["probability"]).expanding().mean()
    chosen = free.index[false <= fdr]
    kept = read_keep(posterior.spec.design, [*table.index[table["n_needed"] < 0], *chosen])
    record = run_fit(posterior.spec, kept, "auto", False, {})
    record = replace(
        record,
        method="average",
        selected=True,
        title=f"Selection at a false discovery rate of {fdr:g}; estimates by {record.estimator}",
        diagnostics=record.diagnostics
        | {"expected_fdr": float(false[chosen].max()) if len(chosen) else 0.0},
    )
    return checked(record)
