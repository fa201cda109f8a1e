"""Draws of the covariates that new rows lack, given their other covariates and their groups.

There is no response to condition on, so a Gibbs sampler runs over the covariates' own models. All
rows share one stratified sample, so that no row's draws depend on the others.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from mixbayes._arrays import Array
from mixbayes.inference.imputation.covariate_models import Covariate, multinomial, ridge
from mixbayes.models.formula.values import gaps as is_missing

N_SWEEPS = 12


def uniforms(n_imputations: int, n_draws: int, seed: int) -> Array:
    """Return a Latin hypercube by (imputation, sweep, draw), in antithetic pairs of draws."""
    half, random = n_imputations * n_draws // 2, np.random.default_rng(seed)
    lower = random.permuted(np.tile((np.arange(half) + 0.5) / (2 * half), (N_SWEEPS, 1)), axis=1)
    lower = np.where(random.random(lower.shape) < 0.5, lower, 1 - lower)
    lower = lower.reshape(N_SWEEPS, n_imputations, -1).swapaxes(0, 1)
    return np.concatenate([lower, 1 - lower], axis=2)


class Column:
    """A covariate's fitted values followed by the new ones that are given."""

    def __init__(
        self, old: pd.Series, new: pd.Series, order: Array, groups: list[tuple[Array, Array]]
    ) -> None:
        given = new[~(missing := is_missing(new))].infer_objects()
        if isinstance(old.dtype, pd.CategoricalDtype) and given.isin(old.cat.categories).all():
            given = given.astype(object).astype(old.dtype)
        self.values = pd.concat([old, given], ignore_index=True) if len(given) else old
        self.places = np.where(missing, -1, len(old) + np.cumsum(~missing) - 1)
        """Where in `values` each new row's is, or -1."""
        self.covariate, self.of_groups = Covariate(self.values, order), False
        codes = pd.factorize(old)[0]
        for fitted, index in groups:
            member = np.zeros(fitted.max() + 1, int)
            member[fitted] = np.arange(len(fitted))
            if len(member) < len(fitted) and (codes[member][fitted] == codes).all():
                self.places = np.where(missing & (index >= 0), member[index], self.places)
                self.of_groups = True
        self.is_unknown = self.places < 0
        if self.covariate.is_categorical:
            # A level that was never seen says nothing about the other covariates.
            self.is_unknown |= self.covariate.codes[self.places] < 0


def draw_places(
    columns: Mapping[str, Column],
    groups: list[tuple[Array, Array]],
    rows: Array,
    shared: Mapping[str, Array],
    n_fitted: int,
) -> dict[str, Array]:
    """Return where in each column's values those of some new `rows` are, by (row, draw).

    `groups` has each grouping's codes for the fitted rows and the new ones, where -1 is unknown.
    `shared` has each column's uniforms, by (sweep, draw).
    """
    n_draws = next(iter(shared.values())).shape[1]
    places = {name: np.tile(c.places[rows, None], n_draws) for name, c in columns.items()}
    ends = np.cumsum([1, *(c.covariate.numbers.shape[1] for c in columns.values())])
    spans = {name: slice(*ends[j : j + 2]) for j, name in enumerate(columns)}
    one = np.ones((n_fitted, 1))
    old = np.hstack([one, *(c.covariate.numbers[:n_fitted] for c in columns.values())])
    new = np.ones((len(rows), n_draws, old.shape[1]))
    for name, c in columns.items():
        given = c.covariate.numbers[c.places[rows]] * ~c.is_unknown[rows, None]
        new[:, :, spans[name]] = given[:, None]

    # Rows whose groups are known in the same way have the same models.
    known = np.column_stack([rows < 0, *(index[rows] >= 0 for _, index in groups)])
    for pattern in np.unique(known, axis=0):
        alike = np.flatnonzero((known == pattern).all(axis=1))
        means = [
            _means_of_others(old[:, 1:], fitted, index[rows[alike]])
            for (fitted, index), is_known in zip(groups, pattern[1:])
            if is_known
        ]
        models = {}
        for name, c in columns.items():
            if (lacking := c.is_unknown[rows[alike]]).any():
                others = np.delete(np.arange(old.shape[1]), spans[name])
                used = [] if c.of_groups else means
                weights, sd = _fit(c.covariate, np.hstack([old[:, others], *(m for m, _ in used)]))
                context = np.hstack([np.zeros((len(alike), 0)), *(m for _, m in used)])[lacking]
                slopes = np.zeros((old.shape[1], weights.shape[1]))
                slopes[others] = weights[: len(others)]
                models[name] = alike[lacking], slopes, context @ weights[len(others) :], sd
        for sweep in range(N_SWEEPS):
            for name, (own, slopes, offset, sd) in models.items():
                covariate, eta = columns[name].covariate, new[own] @ slopes + offset[:, None]
                places[name][own] = _donors(covariate, eta, sd, shared[name][sweep])
                new[own, :, spans[name]] = covariate.numbers[places[name][own]]
    return {
        name: np.where(c.places[rows, None] < 0, places[name], c.places[rows, None])
        for name, c in columns.items()
    }


def _means_of_others(values: Array, fitted: Array, index: Array) -> tuple[Array, Array]:
    """Return the shrunken means of the rest of each fitted row's group, and of each new row's."""
    sums, sizes = np.zeros((fitted.max() + 1, values.shape[1])), np.bincount(fitted)[:, None]
    np.add.at(sums, fitted, values)
    return (sums[fitted] - values) / sizes[fitted], sums[index] / (sizes[index] + 1)


def _fit(covariate: Covariate, X: Array) -> tuple[Array, float]:
    """Return a covariate's coefficients, with a column for each linear predictor, and its noise."""
    if covariate.is_categorical:
        start = np.zeros((covariate.n_levels - 1) * X.shape[1])
        return multinomial(X, covariate.codes[: len(X)], start)[0].reshape(-1, X.shape[1]).T, 0.0
    y = covariate.numbers[: len(X)]
    weights = np.linalg.solve(X.T @ X + np.diag(ridge(X.shape[1])), X.T @ y)
    # The error of a new row includes that of the coefficients.
    return weights, float(np.sqrt(np.mean(y * (y - X @ weights)) * (1 + 2 * X.shape[1] / len(X))))


def _donors(covariate: Covariate, eta: Array, sd: float, chances: Array) -> Array:
    if covariate.is_categorical:
        below = special.softmax(np.pad(eta, ((0, 0), (0, 0), (1, 0))), axis=2).cumsum(axis=2)
        return covariate.donors[(chances[:, None] > below[:, :, :-1]).sum(axis=2)]
    return covariate.nearest(eta[:, :, 0] + sd * special.ndtri(chances))
