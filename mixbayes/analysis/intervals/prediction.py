"""Intervals for predictions: of a row's expected response, and of a new observation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, apply, chunks
from mixbayes._errors import InputError, check_choice, check_level
from mixbayes.analysis.intervals.linked import linked_uncertainty
from mixbayes.analysis.intervals.quantiles import quantile
from mixbayes.analysis.intervals.simulated import (
    COLUMNS,
    Draws,
    category_limits,
    probability_limits,
    time_limits,
)
from mixbayes.analysis.tests.degrees_of_freedom import quadratic, reference, t_critical
from mixbayes.analysis.tests.rubin import rubins_rules
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood
from mixbayes.inference.linalg.group_graph import Grouping
from mixbayes.inference.linalg.precision import Precision
from mixbayes.models.design import Design, Structure
from mixbayes.models.families.base import Rows
from mixbayes.models.families.ordinal import Ordinal
from mixbayes.models.families.survival import Survival
from mixbayes.models.rows import make_point, predictors
from mixbayes.models.specification import Specification
from mixbayes.results.imputations import by_imputation
from mixbayes.results.new_gaps import Version, completions
from mixbayes.results.prediction import on_new_data, prediction_times
from mixbayes.results.record import Record
from mixbayes.results.restore import restore
from mixbayes.results.rows import working_weights
from mixbayes.results.sizes import new_sizes, weights_move_mean


def prediction_intervals(
    record: Record, data: Any, kind: str, level: float, random_effects: bool, times: Any = None
) -> pd.DataFrame:
    """Tabulate each row's prediction with its limits."""
    check_choice("kind", kind, ("mean", "observation"))
    check_level(level)
    family = record.spec.family
    if not family.is_built_in:
        raise InputError(
            f"predict_interval needs a link that gives one expected response for a row, and the "
            f"{family.name} family has none. Draw predictions instead, with "
            "to_arviz(posterior_predictive=True)."
        )
    times = prediction_times(family, times)
    if times is not None and kind == "observation":
        raise InputError("times goes with kind='mean': a new observation is itself a time.")
    fits = by_imputation(record)
    versions = completions(record.spec, record.structure, [fit.spec for fit in fits], data)
    found = [_forecast(fit, v.data, kind, random_effects, times) for fit, v in zip(fits, versions)]
    is_whole = len(versions) == 1 and versions[0].owner is None
    own = found[0] if is_whole else _pooled(fits, versions, found)
    tail, eta, point, rows = 1 - level, own.point[0], own.point, own.rows
    tails = [tail / 2, 1 - tail / 2]
    if own.estimate.ndim == 2 or (kind == "observation" and not family.has_intercept):
        p, estimates = len(record.fixed_columns), record.estimates
        free, cov = estimates.nuisance[own.places], estimates.nuisance_cov[p:, p:]
        draws = Draws(eta, own.variance, free, cov, own.cross_cov, rows)
        if kind == "observation" and isinstance(family, Ordinal):
            table = category_limits(family, draws, tails)
        elif kind == "observation" and isinstance(family, Survival):
            table = time_limits(family, draws, record.spec.design.rows, tails)
        else:
            table = probability_limits(family, draws, own.estimate.T, times, tails)
        return table.set_axis(own.labels)
    ends = eta + np.outer([-1, 1], t_critical(tail, own.df) * np.sqrt(own.variance))
    if kind == "mean":
        limits = [family.predict([end, *point[1:]], rows, None) for end in ends]
    elif family.underlying.is_gaussian:
        limits = [family.untransform(end) for end in ends]
    else:
        limits = [quantile(family, point, np.sqrt(own.variance), rows, each) for each in tails]
    return pd.DataFrame(dict(zip(COLUMNS, (own.estimate, *limits))), own.labels)


class _Forecast(NamedTuple):
    """Each row's prediction, and the distribution of its linear predictor."""

    estimate: Array
    """By row, and by category or time if there are several."""
    point: list[Array]
    variance: Array
    """For a new Gaussian observation, it includes the noise."""
    df: Array
    cross_cov: Array
    """With the kept nuisance parameters."""
    places: Array
    rows: Rows
    labels: pd.Index


def _forecast(
    record: Record, data: Any, kind: str, random_effects: bool, times: Array | None
) -> _Forecast:
    # Without its effects a row stands for the population; a new observation, for a new group.
    structure = (
        record.structure
        if random_effects or kind == "observation"
        else record.structure.population(record.spec.design)
    )
    spec, effects, places = _rows(record, structure, data, kind, random_effects)
    design, coef = spec.design, record.estimates.fixed[record.fixed_columns]
    eta = predictors(spec, Structure.full(design), coef, effects)[:, 0]
    family, p = record.spec.family, len(coef)
    point = make_point(spec, eta, record.estimates.nuisance[places])
    slopes, prior, unseen, conditional = _uncertainty(record, design)
    cov = record.estimates.nuisance_cov.copy()
    cov[:p, :p] = record.estimates.fixed_cov

    estimate = family.predict(point, design.rows, times)
    if isinstance(estimate, dict):
        estimate = np.column_stack(list(estimate.values()))
    elif kind == "mean":
        slopes[:, p:] += _mean_slopes(record, spec, eta, places, np.sqrt(cov.diagonal()[p:]))
    variance, df = quadratic(slopes, cov) + unseen + conditional, np.full(len(eta), np.inf)
    if family.underlying.is_gaussian:
        noise = family.underlying.variance(point, design.rows) if kind == "observation" else 0.0
        # Satterthwaite's rule, for one part that rests on the groups and one on the residuals.
        within = noise + conditional * (1 - conditional / np.where(prior > 0, prior, 1))
        variance, between = (
            variance + noise,
            reference(record, "satterthwaite").df(design.fixed.matrix),
        )
        spread = (variance - within) ** 2 / between + within**2 / (record.spec.design.n_obs - p)
        df = np.where(spread > 0, variance**2 / np.where(spread > 0, spread, 1), np.inf)
    cross_cov = slopes @ cov[:, p:]
    return _Forecast(estimate, point, variance, df, cross_cov, places, design.rows, design.index)


def _pooled(fits: list[Record], versions: list[Version], found: list[_Forecast]) -> _Forecast:
    """Add the scatter over the draws of a row's gaps to its variance, and pool the imputations."""

    def means(values: Callable[[_Forecast], Array]) -> Array:
        return np.array([v.mean(values(f)) for v, f in zip(versions, found)])

    first, rows, n = found[0], versions[0].first_rows, len(found[0].variance)
    scatter = np.array([v.variance(f.point[0]) for v, f in zip(versions, found)])
    known, etas = means(lambda f: f.variance), means(lambda f: f.point[0])
    # Only the part of the variance that is not due to a row's own gaps has few degrees of freedom.
    share = np.divide(known, known + scatter, np.ones_like(known), where=scatter > 0)
    df = 1 / (share**2 * means(lambda f: 1 / f.df)).clip(1e-300)
    eta, variance, df = rubins_rules(etas, known + scatter, df)
    points = means(lambda f: np.column_stack([np.broadcast_to(x, n) for x in f.point]))
    return _Forecast(
        means(lambda f: f.estimate).mean(axis=0),
        [eta, *points.mean(axis=0).T[1:]],
        variance,
        np.where(df > 1e100, np.inf, df),
        means(lambda f: f.cross_cov).mean(axis=0) + _scatter_with_nuisance(fits, etas),
        first.places,
        {name: values[rows] for name, values in first.rows.items()},
        first.labels[rows],
    )


def _scatter_with_nuisance(fits: list[Record], etas: Array) -> Array:
    """Return what the imputations add to each predictor's covariance with those parameters."""
    m, nuisance = len(fits), np.array([f.estimates.nuisance[f.kept_nuisance] for f in fits])
    return (etas - etas.mean(axis=0)).T @ nuisance * (1 + 1 / m) / max(m - 1, 1)


def _mean_slopes(
    record: Record, spec: Specification, eta: Array, places: Array, se: Array
) -> Array:
    """Return how each kept nuisance parameter moves the mean, as a change in the linear predictor.

    They do so wherever the mean is not the inverse link.
    """
    nuisance, kept = record.estimates.nuisance, record.kept_nuisance

    def mean(along: float, across: Array | float) -> Any:
        point = make_point(spec, eta + along, (nuisance + across)[places])
        return spec.family.predict(point, spec.design.rows, None)

    slope, slopes = (mean(1e-4, 0) - mean(-1e-4, 0)) / 1e-4, np.zeros((len(eta), len(kept)))
    for j in np.flatnonzero(np.isin(kept, places) & (se > 0)):
        move = 1e-4 * min(se[j], 1) * (np.arange(len(nuisance)) == kept[j])
        np.divide(
            mean(0, move) - mean(0, -move), move.sum() * slope, slopes[:, j], where=slope != 0
        )
    return slopes


def _rows(
    record: Record, structure: Structure, data: Any, kind: str, are_known: bool
) -> tuple[Specification, list[Array], Array]:
    """Lay out the kept terms on the rows to predict. A group that is not known has index -1.

    Return that model, its effects, and the places of its nuisance parameters among the record's.
    """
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
        places = record.kept_nuisance
    else:
        numbered = replace(estimates, nuisance=np.arange(len(estimates.nuisance)))
        new, _, effects, places = on_new_data(
            spec, structure, numbered, data, kind == "observation"
        )
        design, factors = new.design, list(new.design.factors)
        if kind == "observation" or weights_move_mean(spec):
            design = replace(design, rows=design.rows | new_sizes(spec, data))
    if not are_known:
        unknown = np.full(design.n_obs, -1)
        factors = [f if f.is_smooth else replace(f, group_index=unknown) for f in factors]
    return replace(spec, design=replace(design, factors=tuple(factors))), effects, places


def _sensitivities(record: Record) -> list[Array]:
    """Return how the groups' effects move with the coefficients, and any thresholds or hazards."""
    if record.spec.family.has_intercept:
        return [each.sensitivity for each in record.estimates.random]
    likelihood, layout, theta = restore(record)
    problem, conditionals = likelihood.problem, likelihood.conditionals(layout, theta)
    to_standard = np.linalg.inv(problem.user_map(layout.coef)[1])
    return [
        problem.user_root(k, block.basis)[block.columns] @ each.sensitivity @ to_standard
        for k, (block, each) in enumerate(zip(layout.blocks, conditionals))
    ]


def _uncertainty(record: Record, design: Design) -> tuple[Array, Array, Array, Array]:
    """Return how each prediction moves with the kept parameters, and three variances of effects.

    They are: before the data, for groups that were seen; for those that were not; and given the
    data, for those that were.
    """
    old, rows = record.spec.design, np.zeros((design.n_obs, len(record.estimates.nuisance_cov)))
    rows[:, : len(design.fixed.names)] = design.fixed.matrix
    sensitivities = _sensitivities(record) if design.factors else []
    if old.is_linked and design.factors:
        return linked_uncertainty(record, design, rows, sensitivities)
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
            rows[:, : sensitivities[k].shape[2]] += z[:, [j]] * sensitivities[k][index, j]
        conditional += (z * apply(each.cov[index], z)).sum(axis=1)
    if len(loadings) > 1 and prior.any():
        # Given the data, the effects of different factors are far from independent.
        conditional = _joint_variance(record, loadings, prior)
    return rows, prior, unseen, conditional.clip(0)


def _joint_variance(
    record: Record, loadings: dict[int, tuple[Array, Array]], prior: Array
) -> Array:
    estimates, design = record.estimates, record.spec.design
    # The factors that a prediction leaves out still bear on what is known of a curve.
    loadings = {
        k: loadings.get(k)
        or (np.zeros((len(prior), each.root.shape[1])), np.zeros(len(prior), int))
        for k, each in enumerate(estimates.random)
        if record.structure.random[k]
    }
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
    weights = np.append(working_weights(record), 0 * prior)
    factors = tuple(
        replace(design.factors[k], group_index=np.append(design.factors[k].group_index, index))
        for k, (_, index) in loadings.items()
    )
    stacked = [np.vstack([fitted[k], new]) for k, (new, _) in loadings.items()]
    return Precision(Grouping(factors, len(weights)), stacked, weights).leverages()[design.n_obs :]
