"""The Gaussian objective and its derivatives, once the relative covariance V is factorised."""

from typing import NamedTuple

import numpy as np

from mixbayes._arrays import Array, cholesky, invert_lower, is_same, numbers, times
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.linear_model import State
from mixbayes.inference.likelihood.variance_derivatives import (
    joint_hessian,
    variance_derivatives,
    with_errors,
)
from mixbayes.inference.likelihood.working_model import Projection
from mixbayes.inference.problem import Problem

_ONE = np.ones(1)


class Profile(NamedTuple):
    """Coefficients and a residual variance, usually the best for a given V."""

    beta: Array
    variance: float
    root: Array
    """A root of (X'V^-1 X)^-1. Only REML reads it."""


def residual_weights(beta: Array) -> Array:
    """Return the weights that turn [X y] into residuals."""
    return np.concatenate((-beta, _ONE))


class Deviance:
    """Half the deviance of a problem, by maximum likelihood or REML."""

    def __init__(self, problem: Problem, reml: bool) -> None:
        self._problem, self._reml, precision = problem, reml, problem.rows.get("precision")
        self.log_precision = 0.0 if precision is None else float(np.log(precision).sum())

    def df(self, n_columns: int) -> int:
        """Return the degrees of freedom of the residual variance."""
        return self._problem.n_obs - self._reml * n_columns

    def profile(self, gram: Array) -> Profile:
        """Solve the generalised least squares problem whose products of [X y] are `gram`."""
        lower = cholesky(gram)
        squares = lower.item(-1) ** 2
        if squares < 1e-14 * self._problem.n_obs:
            raise np.linalg.LinAlgError("no residual variance")
        root = invert_lower(lower[:-1, :-1]).T
        return Profile(root @ lower[-1, :-1], squares / self.df(len(root)), root)

    def value(self, layout: Layout, state: State, point: Profile) -> float:
        """Return the negative log-likelihood."""
        (beta, variance, root), problem = point, self._problem
        weights = residual_weights(beta)
        deviance = self.df(len(beta)) * np.log(2 * np.pi * variance) - self.log_precision
        deviance += state.log_determinant + state.gram.dot(weights).dot(weights) / variance
        if self._reml:
            # The restricted likelihood depends on the units of the columns: use the user's.
            scales = np.abs(problem.x_scale[layout.fixed]) / problem.y_scale
            deviance += 2 * np.log(scales / np.abs(root.diagonal())).sum()
        return deviance / 2

    def derivatives(
        self, layout: Layout, state: State, lowers: list[Array], point: Profile
    ) -> tuple[Array, Array]:
        """Differentiate in the fixed coefficients, log sigma and the shape of V."""
        # The standard errors ask again for what the last step found.
        key, at = (self._reml, layout.structure), [point.variance, *numbers(point.beta, *lowers)]
        if not (state.memo and state.memo[0] == key and is_same(at, state.memo[1])):
            state.memo = key, at, self._differentiate(layout, state, lowers, point)
        return state.memo[2]

    def _differentiate(
        self, layout: Layout, state: State, lowers: list[Array], point: Profile
    ) -> tuple[Array, Array]:
        p, sigma = len(point.beta), point.variance**0.5
        weights = residual_weights(point.beta) / sigma
        projections = [Projection(zz, zw, times(zw, weights)) for zz, zw in state.projections]
        # The last column of zw is the response's, which takes no part in the REML term.
        reml_root = np.vstack([point.root, np.zeros(p)]) if self._reml else None
        parts = variance_derivatives(layout, lowers, projections, state.system.products, reml_root)
        if state.structured:
            columns = np.column_stack([weights, *([] if reml_root is None else [reml_root])])
            errors = state.structured.derivatives(projections, columns)
            parts = with_errors(layout, lowers, parts, errors, weights)
        # Log sigma takes the response's place.
        score, information = state.gram @ weights / sigma, state.gram / point.variance
        squares, cross = sigma * weights @ score, parts.cross.reshape(-1, p + 1) / sigma
        information[p, :p] = information[:p, p] = 2 * score[:p]
        information[p, p], cross[:, p] = 2 * squares, parts.explained
        gradient = np.concatenate([-score[:p], [self.df(p) - squares], parts.gradient])
        return gradient, joint_hessian(information, parts._replace(cross=cross))
