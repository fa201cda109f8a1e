"""The plain data behind a Result: what is shown, exported and saved."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import ConvergenceWarning, InputError, MixbayesWarning
from mixbayes.inference.estimates import Estimates, Fitted, describe
from mixbayes.inference.imputation.pooling import pooled
from mixbayes.inference.outcome import Outcome
from mixbayes.inference.problem import Params, Problem
from mixbayes.models.design import Design, Structure
from mixbayes.models.effects import bar_name
from mixbayes.models.rows import predictors
from mixbayes.models.specification import Specification
from mixbayes.results.prediction import custom_mean
from mixbayes.results.user_sites import in_own_terms


@dataclass(frozen=True, eq=False)
class Record(Fitted):
    """A finished fit or selection, in the user's units."""

    method: str
    title: str
    selected: bool
    """Whether the terms were chosen from these data, so that standard errors are too small."""
    converged: bool
    diagnostics: dict[str, Any]
    notes: tuple[MixbayesWarning, ...]
    tables: dict[str, dict[str, Any]]
    """Columns by name: ``path``, and where they exist ``evidence``, ``runners_up`` and traces."""
    path_fixed: Array
    path_sd: Array
    chains: dict[str, Array]
    fitted: Array | None
    """Kept only for a user's function, which a saved file cannot hold."""
    reml: bool = False
    shrunken: bool = False
    """Whether a penalty has pulled the estimates towards zero."""
    tested: tuple[str, ...] = ()
    """The fixed terms whose tests the selection has kept valid."""
    parameters: dict[str, Array] | None = None
    """For a hierarchical NumPyro model, its latent sites that are not candidates."""
    n_idle: int = 0
    """How many of the family's parameters play no part."""
    estimator: str = ""
    """What gave the estimates, unless they are shrunken."""
    criterion: str = ""
    """The option ``criterion`` by which the terms were chosen, if one was."""
    by_imputation: tuple[Estimates, ...] = ()
    """With missing covariates, the estimates that were pooled."""

    def table(self, name: str) -> pd.DataFrame | None:
        """Return a copy of a table, if this result has it."""
        return pd.DataFrame(self.tables[name], copy=True) if name in self.tables else None


class Recorded:
    """Holds a record. It lets the layers below `Result` take one without importing it."""

    __slots__ = ("_record",)
    _record: Record


def record_of(result: Recorded) -> Record:
    """Return what a Result holds, refusing anything else."""
    if not isinstance(result, Recorded):
        raise InputError(f"Expected a mixbayes.Result; got {type(result).__name__}.")
    return result._record


def sd_names(spec: Specification) -> list[str]:
    """Name every random candidate column, as ``keep`` would."""
    return [bar_name(name, f.name) for f in spec.design.factors for name in f.effects.names]


def of_groups(design: Design) -> Array:
    """Mark those of the columns that vary between groups, and so are not the wiggles of a curve."""
    return np.array([not f.is_smooth for f in design.factors for _ in f.effects.names], bool)


def selection(design: Design, structure: Structure) -> dict[str, bool]:
    """Tell for every candidate term, named as ``keep`` would, whether it is kept."""
    marks = {term.name: k in structure.fixed for k, term in enumerate(design.fixed.terms)}
    for factor, kept in zip(design.factors, structure.random):
        marks |= {
            bar_name(t.name, factor.name): k in kept for k, t in enumerate(factor.effects.terms)
        }
    return marks | {t.name: k in structure.errors for k, t in enumerate(design.errors.terms)}


def user_sds(problem: Problem, params: Params) -> Array:
    """Return the standard deviation of every random candidate column."""
    roots = (problem.user_root(k, root) for k, root in enumerate(params.roots))
    return np.sqrt(np.concatenate([np.zeros(0), *(np.vecdot(root, root) for root in roots)]))


def make_record(outcome: Outcome, method: str, selected: bool) -> Record:
    """Turn any method's outcome into a record."""
    problem, steps = outcome.likelihood.problem, outcome.path
    spec, (estimates, notes) = problem.spec, describe(outcome)
    fits = [estimates] * bool(outcome.others)
    for other in outcome.others:
        own, more = describe(other)
        fits.append(own)
        notes += [n for n in more if isinstance(n, ConvergenceWarning) and not _has(notes, n)]
    if fits:
        estimates = pooled(Fitted(spec, outcome.structure, estimates), fits)
    if spec.design.is_linked:
        spec = replace(spec, design=outcome.likelihood.design_of(outcome.structure))
    terms = [step.structure.describe(spec.design) for step in steps]
    path = {name: [step.values[name] for step in steps] for name in steps[0].values} | {
        "criterion": [step.criterion for step in steps],
        "n_fixed": [len(step.structure.fixed) for step in steps],
        "n_random": [sum(map(len, step.structure.random)) for step in steps],
        "fixed": [fixed for fixed, _ in terms],
        "random": [random for _, random in terms],
        "converged": [step.converged for step in steps],
        "chosen": [step.chosen for step in steps],
    }
    fitted, parameters = None, None
    if spec.source:
        estimates, parameters, fitted, more = in_own_terms(
            Fitted(spec, outcome.structure, estimates)
        )
        notes += more
    elif not spec.family.is_built_in:
        eta = predictors(
            spec, outcome.structure, estimates.fixed, [each.mean for each in estimates.random]
        )
        fitted = custom_mean(spec.family, estimates.family_params, eta, spec.design.rows)
    estimator = outcome.estimator or outcome.likelihood.name
    title = (
        [outcome.title, f"estimates by {estimator}"]
        if selected and method == "auto"
        else [outcome.title]
    )
    title += [f"rank {r} chosen for {f}" for f, r in outcome.diagnostics.get("ranks", {}).items()]
    return Record(
        spec,
        outcome.structure,
        estimates,
        method,
        "; ".join(title),
        selected,
        not any(isinstance(note, ConvergenceWarning) for note in notes),
        {k: v.item() if isinstance(v, np.generic) else v for k, v in outcome.diagnostics.items()},
        tuple(notes),
        {"path": path}
        | {name: {c: t[c].tolist() for c in t.columns} for name, t in outcome.tables.items()},
        np.array([problem.user_coef(step.params.coef) for step in steps]),
        np.array([user_sds(problem, step.params) for step in steps]),
        outcome.chains,
        fitted,
        reml=outcome.likelihood.reml,
        shrunken=selected and method != "auto",
        tested=outcome.tested,
        parameters=parameters,
        n_idle=len(outcome.likelihood.layout(outcome.structure).family.idle),
        estimator=estimator,
        criterion=outcome.criterion,
        by_imputation=tuple(fits),
    )


def _has(notes: list[MixbayesWarning], note: MixbayesWarning) -> bool:
    return any(type(each) is type(note) for each in notes)
