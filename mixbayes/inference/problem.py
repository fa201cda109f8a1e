"""A model on the standard scale that every method works in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array, chunks, identity
from mixbayes.models.design import Structure
from mixbayes.models.errors import Part
from mixbayes.models.families.base import Family
from mixbayes.models.specification import Specification


@dataclass(frozen=True, eq=False)
class Params:
    """Estimates over all candidates, on the standard scale. What is dropped is exactly 0."""

    coef: Array
    """The fixed coefficients, those of the error structure, and the family's unconstrained
    parameters (Gaussian: log sigma)."""
    roots: tuple[Array, ...]
    """For each grouping factor, F with FF' the covariance of its random effects."""


class Problem:
    """Scales the columns, and a response with the identity link, to unit size.

    A lognormal response becomes its logarithm, so `family` and `rows` are then Gaussian.
    Fixed columns are centred if an intercept or the family absorbs that. Random columns are not,
    because a variance of zero would no longer mean the same.
    """

    def __init__(self, spec: Specification) -> None:
        self.spec, self.design, self.family = spec, spec.design, spec.family.underlying
        design, intercept = self.design, self.design.fixed.intercept
        self.n_obs, self.n_fixed = design.fixed.matrix.shape
        self.x_center = np.zeros(self.n_fixed)
        if intercept is not None or not self.family.has_intercept:
            self.x_center = np.add.reduce(design.fixed.matrix) / self.n_obs
        if intercept is not None:
            self.x_center[intercept] = 0
        self.x_scale = _root_mean_square(design.fixed.matrix, self.x_center)
        if intercept is not None:
            self.x_scale[intercept] = design.fixed.matrix[0, intercept]
        # Standard effects have no parameter that could undo a change of scale, nor have wiggles.
        self.z_scales = [
            np.ones(len(f.effects.names))
            if f.is_standard or f.is_smooth
            else _root_mean_square(f.effects.matrix, 0.0)
            for f in design.factors
        ]
        self.n_errors = len(design.errors.names)
        self.first_free = self.n_fixed + self.n_errors
        """Where the family's own parameters begin among the coefficients."""

        self.rows, self.offset = dict(design.rows), design.offset
        self.y_center, self.y_scale, self.mean_precision = 0.0, 1.0, 1.0
        if self.family.link == "identity":
            y = spec.family.transform(design.y)
            y = y if self.offset is None else y - self.offset
            self.y_center = 0.0 if intercept is None else float(np.add.reduce(y)) / self.n_obs
            self.y_scale = float(_root_mean_square(y[:, None], self.y_center)[0]) or 1.0
            self.rows["y"], self.offset = (y - self.y_center) / self.y_scale, None
        if "precision" in self.rows:
            self.mean_precision = float(self.rows["precision"].mean())
            self.rows["precision"] = self.rows["precision"] / self.mean_precision
        total = self.n_obs if design.weights is None else float(design.weights.sum())
        self.log_jacobian = -total * math.log(self.y_scale)
        """What to add to a log-likelihood on the standard scale to get the user's."""
        if self.family is not spec.family:
            self.log_jacobian += float(np.sum(spec.family.constant(design.rows)))

    def scaled_as(self, other: "Problem") -> "Problem":
        """Return this problem on the scale of another imputation, so that they share parameters."""
        same = Problem(self.spec)
        same.x_center, same.x_scale, same.z_scales = other.x_center, other.x_scale, other.z_scales
        same.z_grams, same._error_scaling = other.z_grams, other._error_scaling
        return same

    def family_of(self, parts: Sequence[Part]) -> Family:
        """Return the family of `rows` in a model with only these `parts` of the error structure."""
        return self.spec.family_of(parts).underlying

    @cached_property
    def weights(self) -> Array:
        """The multiplier of each row's log-density."""
        weights = self.design.weights
        return np.broadcast_to(1.0 if weights is None else weights, self.n_obs)

    def X(self, rows: Array | slice = slice(None), columns: Array | slice = slice(None)) -> Array:
        """Return part of the standardised fixed design."""
        matrix = self.design.fixed.matrix[rows][:, columns]
        return (matrix - self.x_center[columns]) / self.x_scale[columns]

    def Z(
        self, k: int, rows: Array | slice = slice(None), columns: Array | slice = slice(None)
    ) -> Array:
        """Return part of factor `k`'s scaled random design."""
        return self.design.factors[k].effects.matrix[rows][:, columns] / self.z_scales[k][columns]

    def E(self, columns: Array) -> Array:
        """Return columns of the standardised linear models of the error structure."""
        center, scale = self._error_scaling
        return (self.design.errors.matrix[:, columns] - center[columns]) / scale[columns]

    @cached_property
    def _error_scaling(self) -> tuple[Array, Array]:
        center, scale = np.zeros(self.n_errors), np.ones(self.n_errors)
        for part in self.design.predictors():
            center[part.places[1:]], scale[part.places[1:]] = (
                part.matrix.mean(0),
                part.matrix.std(0),
            )
        return center, scale

    @cached_property
    def error_start(self) -> Array:
        """Where each error column starts when it enters a model."""
        return np.concatenate([np.zeros(0), *(part.start for part in self.design.parts())])

    @cached_property
    def z_grams(self) -> list[Array]:
        """The mean products of each factor's scaled columns, within each predictor."""
        grams = []
        for factor, scale in zip(self.design.factors, self.z_scales):
            matrix, slots = factor.effects.matrix, factor.effects.slots
            products = matrix.T @ matrix / (self.n_obs * scale * scale[:, None])
            grams.append(products * (slots[:, None] == slots))
        return grams

    @cached_property
    def group_rank(self) -> Array:
        """An order of the first factor's groups, for random numbers to follow."""
        return self.design.group_rank(0)

    @cached_property
    def origin(self) -> Sequence[float]:
        """A built-in family's starting intercept and parameters."""
        return self.family.initial(self.rows, 0.0 if self.offset is None else self.offset)

    @cached_property
    def family_start(self) -> Array:
        """Starting values of the family's unconstrained parameters."""
        if self.family.is_built_in:
            return np.array(self.origin[1:])
        from mixbayes.models.numpyro.row_model import row_model

        return row_model(self.family, self.rows).start

    def family_params(self, points: Array) -> dict[str, Array]:
        """Name the family's parameters that each row of `points` stands for."""
        if self.family.is_built_in:
            with np.errstate(over="ignore"):
                return self.family.constrain(points.T)
        from mixbayes.models.numpyro.row_model import row_model

        if report := getattr(self.family, "report", None):
            return report(points)
        return row_model(self.family, self.rows).constrain_each(points)

    @property
    def sigma_scale(self) -> float:
        """The user's Gaussian sigma, per unit of the standard one."""
        return self.y_scale * self.mean_precision**0.5

    @property
    def n_coef(self) -> int:
        """The length of `Params.coef`."""
        return self.first_free + len(self.family_start)

    def to_user(self, columns: Array) -> Array:
        """Return the linear part of the map from standard to the user's coefficients."""
        matrix = identity(len(columns)) * (self.y_scale / self.x_scale[columns])
        for row in (columns == self.design.fixed.intercept).nonzero()[0]:
            shift = self.x_center[columns] @ matrix
            matrix[row] -= shift / self.x_scale[columns[row]]
        return matrix

    def user_coef(self, coef: Array) -> Array:
        """Return the fixed coefficients in the user's units."""
        user = coef[: self.n_fixed] * self.y_scale / self.x_scale
        if (intercept := self.design.fixed.intercept) is not None:
            user[intercept] += (self.y_center - self.x_center @ user) / self.x_scale[intercept]
        return user

    def user_map(self, coef: Array) -> tuple[Array, Array]:
        """Return b and A such that the coefficients numbered `coef` are b + A x in user's units.

        Each predictor's intercept, or a family that has none, takes up the columns' centres.
        """
        fixed = coef[coef < self.n_fixed]
        origin, matrix, p = np.zeros(len(coef)), identity(len(coef)).copy(), len(fixed)
        origin[:p], matrix[:p, :p] = (
            self.user_coef(np.zeros(self.n_fixed))[fixed],
            self.to_user(fixed),
        )
        free = (coef >= self.first_free).nonzero()[0]
        if not self.family.has_intercept:
            matrix[free, :p] = -np.outer(self.family.shift(), (self.x_center / self.x_scale)[fixed])
        if self.family.link == "identity":
            origin[free[0]] = np.log(self.sigma_scale)
        for part in self.design.predictors(self.error_terms(coef)):
            intercept, *slopes = coef.searchsorted(self.n_fixed + part.places)
            center, scale = (each[part.places[1:]] for each in self._error_scaling)
            matrix[slopes, slopes], matrix[intercept, slopes] = 1 / scale, -center / scale
        return origin, matrix

    def error_terms(self, coef: Array) -> frozenset[int]:
        """Return the terms of the error structure among the coefficients numbered `coef`."""
        columns = coef[(coef >= self.n_fixed) & (coef < self.first_free)] - self.n_fixed
        return frozenset(self.design.errors.owner[columns].tolist())

    def user_root(self, k: int, root: Array) -> Array:
        """Return a covariance root of factor `k` in the user's units."""
        return root * (self.y_scale / self.z_scales[k])[:, None]

    def support(self, params: Params, keep: Structure) -> Structure:
        """Return the terms that are not zero in `params`, or are kept regardless."""
        random = tuple(
            factor.effects.terms_of(np.count_nonzero(root, axis=1)) | kept
            for factor, root, kept in zip(self.design.factors, params.roots, keep.random)
        )
        fixed = self.design.fixed.terms_of(params.coef[: self.n_fixed] != 0) | keep.fixed
        errors = self.error_terms(np.flatnonzero(params.coef))
        return Structure(fixed, random, (True,) * len(random), errors | keep.errors)


def _root_mean_square(matrix: Array, center: Array | float) -> Array:
    total = np.zeros(matrix.shape[1])
    for rows in chunks(*matrix.shape):
        block = matrix[rows] - center
        total += np.vecdot(block.T, block.T)
    return np.sqrt(total / len(matrix))
