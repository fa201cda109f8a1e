"""Intervals for predictions: of a row's expected response, and of a new observation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._arrays import Array, apply, chunks
from mixbayes._errors import InputError, check_choice, check_level
from mixbayes.analysis.intervals.quantiles import quantile
from mixbayes.analysis.tests.degrees_of_freedom import quadratic, reference, t_critical
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.linalg.group_graph import Grouping
from mixbayes.inference.linalg.precision import Precision
from mixbayes.models import frames
from mixbayes.models.design import Design, Structure
from mixbayes.models.families.base import INVERSE_LINKS, Rows
from mixbayes.models.specification import Specification
from mixbayes.results.parameters import kept_nuisance
from mixbayes.results.prediction import on_new_data
from mixbayes.results.record import Record
from mixbayes.results.restore import restore
from mixbayes.results.rows import fitted_point, make_point, predictors


def prediction_intervals(
    record: Record, data: Any, kind: str, level: float, random_effects: bool
) -> pd.DataFrame:
    """Tabulate each row's prediction with its limits."""
    check_choice("kind", kind, ("mean", "observation"))
    check_level(level)
    family = record.spec.family
    if not family.is_built_in or not family.has_intercept:
        raise InputError(
            f"predict_interval needs a link that gives one expected response for a row, and the "
            f"{family.name} family has none. Draw predictions instead, with "
            "to_arviz(posterior_predictive=True)."
        )
    # Without its effects a row stands for the population; a new observation, for a new group.
    structure = (
        record.structure
        if random_effects or kind == "observation"
        else replace(record.structure, random=())
    )
    spec, effects, nuisance = _rows(record, structure, data, kind, random_effects)
    design, coef = spec.design, record.estimates.fixed[record.fixed_columns]
    eta = predictors(spec, Structure.full(design), coef, effects)[:, 0]
    point, tail = make_point(spec, eta, nuisance), 1 - level
    rows, prior, unseen, conditional = _uncertainty(record, design)

    center, slopes, cov = eta, rows, record.estimates.fixed_cov
    if kind == "mean" and len(zeros := _mean_columns(design)):
        center, slopes, cov = with_extra_zeros(record, eta, rows, design.errors.matrix[:, zeros])
    variance, df = quadratic(slopes, cov) + unseen + conditional, np.full(len(eta), np.inf)
    if family.is_gaussian:
        noise = family.variance(point, design.rows) if kind == "observation" else 0.0
        # Satterthwaite's rule, for one part that rests on the groups and one on the residuals.
        within = noise + conditional * (1 - conditional / np.where(prior > 0, prior, 1))
        variance, between = (
            variance + noise,
            reference(record, "satterthwaite").df(design.fixed.matrix),
        )
        spread = (variance - within) ** 2 / between + within**2 / (
            record.spec.design.n_obs - len(coef)
        )
        df = np.where(spread > 0, variance**2 / np.where(spread > 0, spread, 1), np.inf)
    if kind == "mean" or family.is_gaussian:
        reach = t_critical(tail, df) * np.sqrt(variance)
        limits = [INVERSE_LINKS[str(family.link)](center + side * reach) for side in (-1, 1)]
    else:
        limits = [
            quantile(family, point, np.sqrt(variance), design.rows, p)
            for p in (tail / 2, 1 - tail / 2)
        ]
    columns = {"estimate": family.mean(point, design.rows), "lower": limits[0], "upper": limits[1]}
    return pd.DataFrame(columns, design.index)


def _mean_columns(design: Design) -> list[int]:
    return [j for part in design.predictors() if part.moves_mean for j in part.columns]


def with_extra_zeros(
    record: Record, eta: Array, rows: Array, zero_rows: Array
) -> tuple[Array, Array, Array]:
    """Return the log of the mean with extra zeros, its slopes, and the covariance they apply to."""
    estimates, kept = record.estimates, kept_nuisance(record)
    places = np.flatnonzero(np.isin(kept, _mean_columns(record.spec.design)))
    logit = zero_rows @ estimates.nuisance[kept[places]]
    both = np.append(np.arange(rows.shape[1]), rows.shape[1] + places)
    slopes = np.hstack([rows, -special.expit(logit)[:, None] * zero_rows])
    return eta + special.log_expit(-logit), slopes, estimates.nuisance_cov[np.ix_(both, both)]


def _rows(
    record: Record, structure: Structure, data: Any, kind: str, are_known: bool
) -> tuple[Specification, list[Array], Array]:
    """Lay out the kept terms on the rows to predict. A group that is not known has index -1."""
    spec, estimates, old = record.spec, record.estimates, record.spec.design
    if data is None:
        kept = [k for k, terms in enumerate(structure.random) if terms]

        def only(effects: Any, terms: frozenset[int]) -> Any:
            return effects.without(np.flatnonzero(~np.isin(effects.owner, list(terms))).tolist())

        factors = [
            replace(old.factors[k], effects=only(old.factors[k].effects, structure.random[k]))
            for k in kept
        ]
        design = replace(
            old, fixed=only(old.fixed, structure.fixed), errors=only(old.errors, structure.errors)
        )
        effects = [
            np.vstack([estimates.random[k].mean, 0 * estimates.random[k].mean[:1]]) for k in kept
        ]
        nuisance = estimates.nuisance[kept_nuisance(record)]
    else:
        new, _, effects, nuisance = on_new_data(
            spec, structure, estimates, data, kind == "observation"
        )
        design, factors = new.design, list(new.design.factors)
        if kind == "observation":
            design = replace(design, rows=design.rows | _sizes(spec, data, design.n_obs))
    if not are_known:
        factors = [replace(f, group_index=np.full(design.n_obs, -1)) for f in factors]
    return replace(spec, design=replace(design, factors=tuple(factors))), effects, nuisance


def _sizes(spec: Specification, data: Any, n_rows: int) -> Rows:
    """Read the weights or trials of new rows, on which the spread of an observation depends."""
    for name in ("precision", "trials"):
        if name in spec.design.rows and np.ptp(spec.design.rows[name]):
            column = spec.options.get("weights")
            if not isinstance(column, str):
                raise InputError(
                    "The spread of a new observation depends on its weight or its trials, which "
                    "differ between the fitted rows. Build the model with weights='column', so "
                    "that new data can give them, or use kind='mean'."
                )
            values = frames.numbers(column, frames.column(frames.as_frame(data), column))
            if (values <= 0).any():
                raise InputError(f"The weights {column!r} of new observations must be positive.")
            return {name: values}
    return {}


def _uncertainty(record: Record, design: Design) -> tuple[Array, Array, Array, Array]:
    """Return how each prediction moves with the coefficients, and three variances of its effects.

    They are: before the data, for groups that were seen; for those that were not; and given the
    data, for those that were.
    """
    old, rows = record.spec.design, design.fixed.matrix.copy()
    sides = [[f.name for f in old.factors].index(factor.name) for factor in design.factors]
    prior, unseen, conditional = np.zeros((3, design.n_obs))
    loadings = {}
    for k, factor in zip(sides, design.factors):
        each, z, index = record.estimates.random[k], factor.effects.matrix, factor.group_index
        unseen += (index < 0) * ((z @ each.root) ** 2).sum(axis=1)
        z = np.nan_to_num(z) * (index >= 0)[:, None]
        loadings[k] = z @ each.root, index.clip(0)
        prior += (loadings[k][0] ** 2).sum(axis=1)
        for j in range(z.shape[1]):
            rows += z[:, [j]] * each.sensitivity[index, j]
        conditional += (z * apply(each.cov[index], z)).sum(axis=1)
    if len(loadings) > 1 and prior.any():
        # Given the data, the effects of different factors are far from independent.
        conditional = _joint_variance(record, loadings, prior)
    return rows, prior, unseen, conditional.clip(0)


def _joint_variance(
    record: Record, loadings: dict[int, tuple[Array, Array]], prior: Array
) -> Array:
    spec, estimates, design = record.spec, record.estimates, record.spec.design
    fitted = {
        k: design.factors[k].effects.matrix[:, record.random_columns(k)] @ estimates.random[k].root
        for k in loadings
    }
    if design.correlated(record.structure.errors):
        likelihood, layout, theta = restore(record)
        assert isinstance(likelihood, GaussianLikelihood)
        explained = []
        for part in chunks(len(prior), design.n_obs, 2**22):
            cov = np.zeros((design.n_obs, len(prior[part])))
            for k, (new, index) in loadings.items():
                is_shared = design.factors[k].group_index[:, None] == index[part]
                cov += is_shared * (fitted[k] @ new[part].T) / likelihood.problem.y_scale
            explained.append((cov * likelihood.solve(layout, theta, cov)).sum(axis=0))
        return prior - np.concatenate(explained)
    # The new rows join the fitted ones with no weight, and their leverages are the variances.
    point = fitted_point(spec, record.structure, estimates)
    weights = (-spec.family.derivatives(point, design.rows, 2)[2][0][0]).clip(0)
    weights = np.append(weights * (1 if design.weights is None else design.weights), 0 * prior)
    factors = tuple(
        replace(design.factors[k], group_index=np.append(design.factors[k].group_index, index))
        for k, (_, index) in loadings.items()
    )
    stacked = [np.vstack([fitted[k], new]) for k, (new, _) in loadings.items()]
    return Precision(Grouping(factors, len(weights)), stacked, weights).leverages()[design.n_obs :]
