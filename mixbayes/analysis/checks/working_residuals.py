"""A fit as a linear model with unit noise, on which every check is a score test."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.checks.score_covariance import Covariance
from mixbayes.analysis.checks.variables import Covariate, covariates, times
from mixbayes.analysis.residuals import innovations, normal_scores, row_uniforms
from mixbayes.models.errors import Dispersion
from mixbayes.models.families.base import Point
from mixbayes.results.random_design import RandomDesign
from mixbayes.results.record import Record
from mixbayes.results.rows import fitted_point

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_MAX_STEPS, _SETTLED = 8, 0.02
# A prior this weak on the standardised coefficients matters only where a term separates outcomes.
_RIDGE = 1e-2


class Working:
    """Each row's predictor given all the data, as a normal with mean `point[0]`.

    For a Gaussian or lognormal response that is exact. Otherwise the normal is the one whose mean
    score and curvature reproduce it. A score that is averaged over it has mean zero under the
    model, however much of the row the random effects have absorbed; at the predicted effects it
    would not.

    The coefficients are estimated afresh, with those of any `extra` columns, which also undoes a
    penalty's shrinkage.

    Attributes
    ----------
    weights : array
        The information in each row about its predictor.
    errors : array
        The residuals in units of the noise, with any correlation taken out.
    free : array
        Their variance under the model: one less the leverage.
    """

    def __init__(self, record: Record, extra: Array | None = None) -> None:
        self.record, self.spec = record, record.spec
        self.design, self.family = self.spec.design, self.spec.family
        self.rows, self.n_obs = self.design.rows, self.design.n_obs
        self._random = RandomDesign(record)
        self.active = [k for k, each in enumerate(record.estimates.random) if each.root.any()]
        self.point = fitted_point(self.spec, record.structure, record.estimates)
        self._variance, self._covariances = np.zeros(self.n_obs), dict[int | None, Covariance]()
        fixed = self.design.fixed.matrix[:, record.fixed_columns]
        X = fixed if extra is None else np.hstack([fixed, extra])
        X = X[:, np.ptp(X, axis=0) > 0]
        self._X = np.column_stack([np.ones(self.n_obs), (X - X.mean(axis=0)) / X.std(axis=0)])
        self.population = fixed @ record.estimates.fixed[record.fixed_columns]
        self.population += 0.0 if self.design.offset is None else self.design.offset
        if self.family.underlying.is_gaussian:
            self._linearise(1 / self.family.underlying.variance(self.point, self.rows))
            y = self.family.transform(self.design.y)
            self.errors = self.residual(self.whiten(y - self.population))
        else:
            self._settle()

    def _linearise(self, weights: Array) -> None:
        self.weights, self._root = weights, np.sqrt(weights)
        self.loadings = [self.whiten(each) for each in self._random.loadings]
        ridge = _RIDGE * (self.family.underlying.link != "identity")
        hat = self._random.hat_matrix(self.whiten(self._X), self.loadings, ridge)
        self.residual, self.fixed_part = hat.residual, hat.fixed_part
        self.free = (1 - hat.leverages).clip(1e-9, 1)

    def _settle(self) -> None:
        """Find the normal approximation by Newton steps from the predicted effects."""

        def slopes(point: Point) -> Array:
            _, first, second = self.family.derivatives(point, self.rows, 2)
            return np.array([first[0], -second[0][0]])

        base = self.population
        for step in range(_MAX_STEPS):
            score, curvature = self.expected(slopes)
            # An outlier, or a likely extra zero, can have a density that curves the wrong way.
            self._linearise(np.maximum(curvature, 1e-6 * np.abs(curvature).mean()))
            self.errors = self.residual(self._root * (self.point[0] - base) + score / self._root)
            change = (score / self._root - self.errors) / self._root
            variance = (1 - self.free) / self.weights
            if self.family.link != "identity":
                change, variance = change.clip(-1, 1), variance.clip(0, 4)
            self.point, self._variance = [self.point[0] + change, *self.point[1:]], variance
            if step and np.mean(self.weights * change**2) < _SETTLED**2:
                break

    def whiten(self, columns: Array) -> Array:
        """Put a vector, or the columns of a matrix, on the scale of `errors`."""
        return innovations(self.record, (columns.T * self._root).T)

    def shift(self, curve: Array) -> float:
        """Return by how many standard errors a `curve` in the mean biases the tested terms."""
        fixed, columns = self.design.fixed, self.record.fixed_columns
        is_tested = np.array([fixed.terms[k].name in self.record.tested for k in fixed.owner], bool)
        if not is_tested.any():
            return 0.0
        others = fixed.matrix[:, columns[~is_tested[columns]]]
        others = np.column_stack([np.ones(self.n_obs), others - others.mean(axis=0)])
        # In these coordinates the estimates are independent, with standard errors of 1.
        along, rest = (self.fixed_part.T @ self.whiten(x) for x in (curve, others))
        rest /= np.linalg.norm(rest, axis=0).clip(1e-300)
        return float(np.linalg.norm(along - rest @ np.linalg.lstsq(rest, along, 1e-9)[0]))

    def expected(self, function: Callable[[Point], Array]) -> Array:
        """Average a function of the rows' points over what is known of their predictors."""
        if not self._variance.any():
            return function(self.point)
        (mean, *rest), sd = self.point, np.sqrt(self._variance)
        total = sum(w * function([mean + x * sd, *rest]) for x, w in zip(_NODES, _WEIGHTS))
        return total / _WEIGHTS.sum()

    @cached_property
    def covariates(self) -> list[Covariate]:
        """The variables along which a fault may lie."""
        return covariates(self.record)

    @cached_property
    def times(self) -> list[Covariate]:
        """The columns that could put a group's rows in order."""
        return times(self.record)

    @cached_property
    def scores(self) -> Array:
        """Quantile residuals, scaled up for what the fit absorbed: each is near standard normal."""
        if self.family.underlying.is_gaussian:
            return self.errors / np.sqrt(self.free)
        # Scaling would leave other families a trace of skewness: predict the row from the others.
        variance = self._variance / self.free
        variance = variance if self.family.link == "identity" else np.minimum(variance, 9)
        mean = self.point[0] - variance * self._root * self.errors
        ends = [
            self.family.bracket([mean + x * np.sqrt(variance), *self.point[1:]], self.rows)
            for x in _NODES
        ]
        lower, upper = np.average(ends, axis=0, weights=_WEIGHTS)
        if not self.is_continuous:
            lower += (upper - lower) * row_uniforms(self.design, 0)
        return normal_scores(lower)

    @property
    def is_continuous(self) -> bool:
        """Whether no row is a count, a category or a censored time."""
        return not self.family.is_discrete and "event" not in self.rows

    def kept_errors(self, argument: str) -> Array:
        """Return the kept columns of the part of the error structure that `argument` declares."""
        parts = self.design.parts(self.record.structure.errors)
        own = (self.design.errors.matrix[:, p.columns] for p in parts if p.argument == argument)
        return next(own, np.zeros((self.n_obs, 0)))

    @cached_property
    def spread(self) -> Array:
        """The columns of the fitted model for the log of the spread."""
        columns = self.kept_errors(Dispersion.argument)
        return np.column_stack([np.ones(self.n_obs), columns - columns.mean(axis=0)])

    def covariance(self, k: int | None = None) -> Covariance:
        """Return the errors' covariance within factor `k`, or the one with the most effects."""
        factors = self.design.factors
        if k is None:
            sizes = {j: factors[j].n_groups * self.loadings[j].shape[1] for j in self.active}
            sizes = {j: size for j, size in sizes.items() if not factors[j].is_linked}
            k = max(sizes, key=sizes.__getitem__, default=None)
        if k not in self._covariances:
            if k is not None and k in self.active and not factors[k].is_linked:
                group_sum = partial(self._random.group_sum, k)
                groups = self.loadings[k], factors[k].group_index, group_sum
            else:
                no_effect = np.zeros((self.n_obs, 1)), np.zeros(self.n_obs, int)
                groups = *no_effect, partial(np.sum, axis=0, keepdims=True)
            self._covariances[k] = Covariance(
                self.errors, self.fixed_part, *groups, self.active == [k]
            )
        return self._covariances[k]
