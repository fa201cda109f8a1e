"""Likelihood-ratio tests of nested fits."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._errors import ConvergenceWarning, EstimateWarning, InputError, MixbayesWarning
from mixbayes.analysis.criteria import criteria, n_parameters
from mixbayes.analysis.tests.nesting import is_on_boundary
from mixbayes.analysis.tests.post_selection import Noted, require_unshrunken
from mixbayes.models.design import Design
from mixbayes.results.imputations import require_whole
from mixbayes.results.record import Record
from mixbayes.results.run import run_fit
from mixbayes.results.summary import selected_formula

_SPOILT = (
    "A model that was selected on these data is favoured by them, so its p-values are left out. "
    "Compare fits of models chosen beforehand, use select(model, test=...), or see "
    "mixbayes.stability."
)


def likelihood_ratios(records: Sequence[Record]) -> Noted:
    """Test each fit against the next smaller one."""
    if len(records) < 2:
        raise InputError(
            "anova compares two or more fits. For the terms of one, use result.anova()."
        )
    for record in records:
        require_unshrunken(record, "Likelihood-ratio tests")
        require_whole(
            record,
            "A likelihood-ratio test",
            "Test fixed terms by the larger fit's anova() or joint_test(), and see its confint() "
            "for variances.",
        )
    given = sorted(records, key=n_parameters)
    aligned = [_in_order_of(given[0].spec.design, record) for record in given]
    on_boundary = [is_on_boundary(*pair) for pair in itertools.pairwise(aligned)]
    fits, estimator = _comparable(aligned)

    table = pd.DataFrame(
        [{"n_params": n_parameters(r), "loglik": r.estimates.loglik, **criteria(r)} for r in fits],
        pd.Index(_names(given), name="model"),
    )
    statistic, df = 2 * table["loglik"].diff(), table["n_params"].diff()
    table["statistic"], table["df"] = statistic.clip(lower=0), df
    plain, fewer = (special.chdtrc(n, table["statistic"]) for n in (df, df - 1))
    # Exact for one variance with its covariances (Stram and Lee, 1994); an upper bound for more.
    mixture = np.where(statistic > 1e-6, (plain + np.where(df > 1, fewer, 0)) / 2, 1.0)
    table["p_value"] = np.where([False, *on_boundary], mixture, plain)
    table.attrs["estimator"] = estimator

    notes: list[MixbayesWarning] = []
    if (statistic < -0.02).any() or not all(record.converged for record in fits):
        notes.append(
            ConvergenceWarning(
                "One of the fits has not reached its maximum, so the test is in doubt."
            )
        )
    spoilt = [False, *(a.selected or b.selected for a, b in itertools.pairwise(given))]
    if any(spoilt):
        table["p_value"], table.attrs["note"] = table["p_value"].mask(np.array(spoilt)), _SPOILT
        notes.append(EstimateWarning(_SPOILT))
    return table, notes


def _names(records: list[Record]) -> list[str]:
    names, several = [], len({record.spec.family.name for record in records}) > 1
    for k, record in enumerate(records):
        parts = [selected_formula(record) or f"model {k + 1}", *[record.spec.family.name] * several]
        names.append(
            ", ".join([*parts, *record.spec.design.errors.term_names(record.structure.errors)])
        )
    return names


def _in_order_of(first: Design, record: Record) -> Record:
    """Return `record` with its rows in the order of `first`, refusing other rows."""
    design = record.spec.design
    if design.n_obs != first.n_obs:
        raise InputError(
            f"The fits use different rows ({first.n_obs:,} and {design.n_obs:,}), so their "
            "likelihoods cannot be compared. Drop the rows with missing values before fitting."
        )
    if not design.index.equals(first.index) and design.index.is_unique:
        order = design.index.get_indexer(first.index)
        if (order >= 0).all():
            design = design.take(order, (factor.take(order) for factor in design.factors))
        elif not np.array_equal(design.y, first.y):
            raise InputError(
                "The fits use different rows, so their likelihoods cannot be compared."
            )
    ours, theirs = (
        d.rows | ({} if d.weights is None else {"weights": d.weights}) for d in (design, first)
    )
    names = ("y", "trials", "event", "stratum", "precision", "weights")
    if not all(np.all(ours.get(name, 1) == theirs.get(name, 1)) for name in names):
        raise InputError(
            "The fits have different rows, responses or weights, so their likelihoods cannot be "
            "compared."
        )
    return replace(record, spec=replace(record.spec, design=design))


def _comparable(records: list[Record]) -> tuple[list[Record], str]:
    """Refit where needed, so that one kind of likelihood is compared. Name that kind."""
    first, *others = (r.spec.design.fixed.matrix[:, r.fixed_columns] for r in records)
    if all(r.reml for r in records) and all(np.array_equal(first, each) for each in others):
        return records, "REML"
    integrated = [r for r in records if not r.spec.family.underlying.is_gaussian]
    is_laplace = [
        r.method == "laplace" or (r.spec.design.factors and not r.spec.design.is_grouped)
        for r in integrated
    ]
    method = "laplace" if any(is_laplace) else "auto"

    def is_ready(r: Record) -> bool:
        exact = r.spec.family.underlying.is_gaussian or not r.spec.design.is_grouped
        return not r.reml and (r.method == method or (exact and r.method != "mcem"))

    fits = [r if is_ready(r) else run_fit(r.spec, r.structure, method, False, {}) for r in records]
    return fits, "Laplace approximation" if method == "laplace" else "maximum likelihood"
