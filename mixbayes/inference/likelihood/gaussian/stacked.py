"""The Gaussian likelihood of many responses that share a design with one grouping factor.

Each NumPy call works on all responses. An array's first axis is the response, and a last axis of
groups keeps the small matrices of all groups in long runs of memory. The start and the steps are
those of a single fit, so that both reach the same maximum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.problem import Problem
from mixbayes.models.design import Structure

_TOLERANCE, _MAX_STEPS, _MAX_HALVINGS = 1e-11, 60, 20
# Sums of squares lose too many digits beyond this relative root, or under this share left over.
_MAX_ROOT, _MIN_SHARE = 3e3, 1e-6


@dataclass(frozen=True, eq=False)
class StackedFit:
    """A row for each response, in the user's units."""

    coef: Array
    se: Array
    df: Array
    """Satterthwaite's degrees of freedom."""
    deviance: Array
    """Up to a constant of each response. By ML, it compares between structures."""
    is_stationary: Array
    """Whether no Newton step would lower the deviance."""
    is_regular: Array
    """Whether that point is also a strict maximum, computed accurately. If not, use no estimate."""
    least_sd: Array
    """The least standard deviation of the random effects in any direction, over sigma."""


class _Point(NamedTuple):
    """Generalised least squares at some relative covariances, where Var(y) = sigma^2 V."""

    value: Array
    beta: Array
    variance: Array
    root: Array
    """A root of (X'V^-1 X)^-1."""
    shrink: Array
    """The K of each group, such that V^-1 = I - Z K Z'."""
    shrunk: Array
    """K Z'[X y]."""


class StackedLikelihood:
    """One structure's profiled likelihood, for each column of `responses` less the offset."""

    def __init__(
        self, problem: Problem, structure: Structure, responses: Array, reml: bool = False
    ) -> None:
        layout, (factor,) = Layout(problem, structure), problem.design.factors
        self._problem, self._fixed, self._reml = problem, layout.fixed, reml
        (block,), n = layout.blocks, problem.n_obs
        self._covariance, self._units = block.covariance, block.covariance.units
        self._df, self._size = n - reml * len(layout.fixed), block.size
        weights = np.sqrt(problem.rows.get("precision", np.ones(n)))[:, None]

        # Orthonormal columns and least squares residuals keep the sums well conditioned.
        X, upper = np.linalg.qr(weights * problem.X(columns=layout.fixed))
        self._to_user = problem.to_user(layout.fixed) / problem.y_scale @ np.linalg.inv(upper)
        y = weights * responses
        self._least_squares = y.T @ X
        total, y = np.einsum("nr,nr->r", y, y), y - X @ self._least_squares.T
        squares = np.einsum("nr,nr->r", y, y)
        self._is_noisy = squares > _MIN_SHARE**2 * total
        self._scale = np.sqrt(np.where(self._is_noisy, squares / n, 1))

        Z, m, q = weights * (problem.Z(0) @ block.basis), factor.n_groups, block.size
        places = (factor.group_index[:, None] + m * np.arange(q)).ravel()
        by_group = sparse.csr_array((Z.ravel(), (places, np.arange(n).repeat(q))), (q * m, n))
        zz, zx, zy = ((by_group @ each).reshape(q, m, each.shape[1]) for each in (Z, X, y))
        self._zz = np.ascontiguousarray(zz.mT)
        self._zw = np.empty((y.shape[1], X.shape[1] + 1, q, m))
        self._zw[:, :-1] = zx.transpose(2, 0, 1)
        self._zw[:, -1] = (zy / self._scale).transpose(2, 0, 1)
        self._ww = np.diag([*np.ones(X.shape[1]), n])

    @np.errstate(all="ignore")
    def fit(self, start: float | None = None) -> StackedFit:
        """Maximise from moment estimates, or with all relative standard deviations at `start`."""
        zw, free = self._zw, self._covariance.free
        theta = np.tile((0.5 if start is None else start) * (free[0] == free[1]), (len(zw), 1))
        if start is None and self._size:
            theta = self._moment_estimates(theta)
        active = np.flatnonzero(self._is_noisy & bool(self._size))
        for _ in range(_MAX_STEPS):
            if not len(active):
                break
            active = self._advance(theta, active)

        point = self._point(theta, zw)
        gradient, hessian, moves = self._derivatives(theta, zw, point)
        inverse, least = _inverse(hessian)
        gain = np.einsum("rk,rkl,rl->r", gradient, inverse, gradient)
        is_stationary = self._is_noisy & (point.variance > _MIN_SHARE) & (gain < 100 * _TOLERANCE)

        rows = self._to_user @ point.root
        sizes = (rows**2).sum(axis=2)
        # How each log variance moves with the covariance, when sigma moves to its best too.
        slopes = ((rows[:, None] @ moves[:, :, :-1, :-1]) * rows[:, None]).sum(axis=3)
        slopes = slopes / sizes[:, None] - moves[:, :, -1, -1:] / self._df
        spread = 2 / self._df + (slopes * (inverse @ slopes)).sum(axis=1)
        smallest = np.linalg.svd(self._lower(theta), compute_uv=False).min(axis=1, initial=np.inf)
        scale = self._scale[:, None]
        return StackedFit(
            (self._least_squares + scale * point.beta) @ self._to_user.T,
            scale * np.sqrt(point.variance[:, None] * sizes),
            2 / spread,
            2 * point.value + 2 * self._df * np.log(self._scale),
            is_stationary,
            is_stationary & (least > 1e-5),
            smallest,
        )

    def _lower(self, theta: Array) -> Array:
        return np.einsum("rk,kab->rab", theta, self._units)

    def _point(self, theta: Array, zw: Array) -> _Point:
        lower = self._lower(theta.clip(-_MAX_ROOT, _MAX_ROOT))
        (count, width, q, m), zz = zw.shape, self._zz
        both = np.einsum("rac,rbd->rabcd", lower, lower).reshape(count, q * q, q * q)
        inner = (both.mT @ zz.reshape(q * q, m)).reshape(count, q, q, m) + np.eye(q)[:, :, None]
        log_determinant = _invert_in_place(inner)
        shrink = (both @ inner.reshape(count, q * q, m)).reshape(inner.shape)
        shrunk = np.einsum("rabm,rjbm->rjam", shrink, zw)
        gram = self._ww - zw.reshape(count, width, q * m) @ shrunk.reshape(count, width, q * m).mT
        factor = np.linalg.cholesky(gram[:, :-1, :-1])
        root = np.linalg.inv(factor).mT
        whitened = (gram[:, -1:, :-1] @ root)[:, 0]
        variance = (gram[:, -1, -1] - (whitened**2).sum(axis=1)) / self._df
        value = (log_determinant + self._df * np.log(variance)) / 2
        value += self._reml * np.log(factor.diagonal(axis1=1, axis2=2)).sum(axis=1)
        value[~np.isfinite(value) | (np.abs(theta) > _MAX_ROOT).any(axis=1)] = np.inf
        return _Point(
            value, np.einsum("rij,rj->ri", root, whitened), variance, root, shrink, shrunk
        )

    def _projections(self, zw: Array, point: _Point) -> tuple[Array, Array]:
        """Return Z'V^-1 times Z; and times the whitened X beside the residuals over sigma."""
        (count, width, q, m), zz = zw.shape, self._zz
        P = zz - np.einsum("abm,rbcm->racm", zz, np.einsum("rabm,bcm->racm", point.shrink, zz))
        solved = zw - np.einsum("abm,rjbm->rjam", zz, point.shrunk)
        mix = np.zeros((count, width, width))
        mix[:, :-1, :-1], mix[:, -1, :-1], mix[:, -1, -1] = point.root.mT, -point.beta, 1
        mix[:, -1] /= np.sqrt(point.variance)[:, None]
        return P, (mix @ solved.reshape(count, width, q * m)).reshape(zw.shape)

    def _derivatives(self, theta: Array, zw: Array, point: _Point) -> tuple[Array, Array, Array]:
        """Return the gradient, the Hessian, and how fast each parameter lowers the whitened gram.

        With D and E the derivatives of LL' in two parameters, and T the outer products of the
        residuals' projections (under REML, also of X's), the Hessian leads with the sum over groups
        of trace((T - P / 2) D P E). The rest comes from profiling beta and sigma.
        """
        (count, width, q, m), (P, loads) = zw.shape, self._projections(zw, point)
        own = loads if self._reml else loads[:, -1:]
        T = np.einsum("rjam,rjbm->rabm", own, own)
        by_cov = (P - T).sum(axis=3) / 2
        halves = self._units @ self._lower(theta)[:, None].mT
        D = halves + halves.mT
        flat, rows = D.reshape(count, len(self._units), q * q), self._covariance.free[0]
        gradient = (D * by_cov[:, None]).sum(axis=(2, 3))
        pairs = _summed_pairs((T - P / 2).reshape(count, q * q, m), P.reshape(count, q * q, m))
        pairs = pairs.reshape(count, q, q, q, q).transpose(0, 2, 3, 4, 1)
        hessian = flat @ pairs.reshape(count, q * q, q * q) @ flat.mT
        loads = loads.reshape(count, width * q, m)
        grams = _summed_pairs(loads, loads).reshape(count, width, q, width, q)
        moves = flat @ grams.transpose(0, 2, 4, 1, 3).reshape(count, q * q, width**2)
        weights = np.full((width, width), self._reml / 2)
        weights[-1], weights[:, -1], weights[-1, -1] = 0.5, 0.5, 0.5 / self._df
        hessian -= moves * weights.ravel() @ moves.mT
        hessian += 2 * by_cov[:, rows[:, None], rows] * self._covariance.same_column
        return gradient, hessian, moves.reshape(*moves.shape[:2], width, width)

    def _moment_estimates(self, theta: Array) -> Array:
        """Take `starting_values.one_factor_root` for every response."""
        point, (count, _, q, m) = self._point(theta, self._zw), self._zw.shape
        (P, loads), n = self._projections(self._zw, point), self._problem.n_obs
        P, residuals = P.reshape(count, q * q, m), loads[:, -1]
        pairs = _summed_pairs(P, P).reshape(count, q, q, q, q).transpose(0, 1, 3, 2, 4)
        pairs, traces, lower = pairs.reshape(count, q * q, q * q), P.sum(axis=2), self._lower(theta)
        start, free = (lower[0] @ lower[0].T).ravel(), np.flatnonzero(self._covariance.pattern)
        expected = np.empty((count, len(free) + 1, len(free) + 1))
        expected[:, :-1, :-1] = pairs[:, free[:, None], free]
        expected[:, :-1, -1] = (traces - pairs @ start)[:, free]
        expected[:, -1, :-1], expected[:, -1, -1] = traces[:, free], n - traces @ start
        squares = _summed_pairs(residuals, residuals).reshape(count, q * q)[:, free]
        observed = np.column_stack([squares, np.full(count, self._df)])
        # V is still the same for all responses, and so are the expectations.
        estimates = np.nan_to_num(observed) @ np.linalg.pinv(expected[0]).T
        cov = np.zeros((count, q * q))
        cov[:, free] = estimates[:, :-1] / estimates[:, -1:].clip(0.05 * self._df / n)
        values, vectors = np.linalg.eigh(cov.reshape(count, q, q))
        bounded = vectors * values.clip(m**0.5 / n, 1e6)[:, None] @ vectors.mT
        return np.linalg.cholesky(bounded)[:, *self._covariance.free]

    def _advance(self, theta: Array, active: Array) -> Array:
        """Move the `active` rows of `theta` by a Newton step. Return those that did move."""
        here, zw = theta[active], self._zw[active]
        point = self._point(here, zw)
        gradient, hessian, _ = self._derivatives(here, zw, point)
        step = -np.einsum("rkl,rl->rk", _inverse(hessian)[0], gradient)
        gain = -(gradient * step).sum(axis=1)
        length, moved = np.ones(len(here)), np.zeros(len(here), bool)
        trying = np.flatnonzero(gain > _TOLERANCE)
        for _ in range(_MAX_HALVINGS):
            if not len(trying):
                break
            trial = here[trying] + length[trying, None] * step[trying]
            change = self._point(trial, zw[trying]).value - point.value[trying]
            hoped = (length * gain)[trying]
            # The last steps gain less than rounding can show.
            is_good = (change <= -0.05 * hoped) | ((gain[trying] < 1e-7) & (change < 1e-7))
            theta[active[trying[is_good]]], moved[trying[is_good]] = trial[is_good], True
            length[trying] *= (0.5 * hoped / (change + hoped)).clip(0.1, 0.5)
            trying = trying[~is_good & np.isfinite(length[trying])]
        return active[moved]


def _summed_pairs(a: Array, b: Array) -> Array:
    """Sum over groups the product of each entry of `a` with each of `b`."""
    return a @ b.mT


def _invert_in_place(matrices: Array) -> Array:
    """Invert each group's positive definite matrix by sweeps. Sum their log-determinants."""
    total = np.zeros(len(matrices))
    for j in range(matrices.shape[1]):
        pivot, column = matrices[:, j, j, None].copy(), matrices[:, :, j].copy()
        total += np.log(pivot).sum(axis=(1, 2))
        matrices[:, :, j], matrices[:, j, j] = 0, 1
        row = matrices[:, j] / pivot
        matrices -= column[:, :, None] * row[:, None]
        matrices[:, j] = row
    return total


def _inverse(hessians: Array) -> tuple[Array, Array]:
    """Invert as `newton.positive_definite` would. Also return the least scaled eigenvalues."""
    scale = np.sqrt(np.abs(hessians.diagonal(axis1=1, axis2=2)))
    scaled = np.nan_to_num(hessians / scale[:, None] / scale[:, :, None], posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(scaled)
    least, vectors = values.min(axis=1, initial=1), vectors / scale[:, :, None]
    values = np.maximum(np.abs(values), 1e-10 - 0.1 * least.clip(max=0)[:, None])
    return vectors / values[:, None] @ vectors.mT, least
