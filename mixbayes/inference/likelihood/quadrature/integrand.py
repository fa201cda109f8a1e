"""One factor: each group's integral over its random effects, and the exact gradient of that.

With u standard normal, a group's predictors are X beta + Z L u. The integral is taken in the
coordinates v, where u = mode + W'v and W'W is the inverse curvature at the mode. The Laplace
approximation, quadrature and a Monte Carlo sample differ only in their nodes v.
"""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixbayes._arrays import (
    Array,
    apply,
    chunks,
    identity,
    inverse_root,
    is_same,
    log_diagonal,
    numbers,
    product,
    summed_products,
    times,
)
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Projection, WorkingModel
from mixbayes.inference.likelihood.gaussian.group_sums import GroupSums, GroupSystem
from mixbayes.inference.likelihood.laplace.family_density import SURE_STEP, Density, is_mode
from mixbayes.inference.likelihood.quadrature.gauss_hermite import Rule
from mixbayes.inference.likelihood.variance_derivatives import joint_hessian, variance_derivatives
from mixbayes.inference.linalg.padded_groups import PaddedGroups
from mixbayes.inference.newton import Derivatives, Objective, RecentHessian


class Mode(NamedTuple):
    """The integrand at each group's most likely random effects."""

    root: Array
    loadings: Array
    """Z times `root`."""
    u: Array
    eta: Array
    log_joint: Array
    slope: Array
    weights: Array
    whitener: Array
    observed: tuple[Array, Array, Array] | None = None
    """Where those two are expected ones: the observed two, and the `third` of the expected."""


class Moments(NamedTuple):
    """What a rule gives for each group. Averages are over the random effects given the data."""

    log_mass: Array
    """The log of the integral, relative to the Laplace approximation."""
    slope: Array
    """The average gradient of each row's log-density."""
    scores: Array
    """The average of Z'slope times (1, v)."""
    nodes: Array
    """The average of (1, v)(1, v)'."""
    efficiency: Array
    """The effective share of equally weighted nodes."""


@dataclass(eq=False)
class Integrand:
    """A layout's design in padded blocks of rows. Each row's K predictors are K rows of `X`.

    Random effects load on only the first J, which are J rows of `Z`.
    """

    layout: Layout
    padded: PaddedGroups
    density: Density
    X: Array
    Z: Array
    offset: Array
    efficiency: float = 1.0
    """The groups' mean `Moments.efficiency` at the last point evaluated."""
    _last: tuple[list[float], Mode] | None = None

    @cached_property
    def n_predictors(self) -> int:
        """K."""
        return self.X.shape[1] // self.padded.rows.shape[1]

    @cached_property
    def n_loaded(self) -> int:
        """J."""
        return self.Z.shape[1] // self.padded.rows.shape[1]

    def points(self, eta: Array, moves: Array) -> Array:
        """Add `moves`, by (tile, row of Z, node), to `eta`, by (row, K). Return (row, K, node)."""
        moves = moves.reshape(len(eta), self.n_loaded, moves.shape[2])
        if self.n_loaded == self.n_predictors:
            return eta[:, :, None] + moves
        points = eta[:, :, None].repeat(moves.shape[2], axis=2)
        points[:, : self.n_loaded] += moves
        return points

    def objective(self, rule: Rule | None = None) -> Objective:
        """Return the negative log-likelihood by `rule`, or by the Laplace approximation."""
        recent = RecentHessian()

        def objective(theta: Array) -> tuple[float, Derivatives]:
            coef, (root,) = self.layout.split(theta)
            mode = self.mode(coef, root)
            moments, total = None, mode.log_joint + log_diagonal(mode.whitener)
            if rule:
                moments = self.moments(mode, rule)
                total, self.efficiency = total + moments.log_mass, moments.efficiency.mean()
            value = -float(total.sum()) - self.density.constant
            return value, lambda: (
                self.gradient(mode, moments),
                recent.at(theta, lambda: self.hessian(mode)),
            )

        return objective

    def mode(self, coef: Array, root: Array) -> Mode:
        """Find every group's mode, starting from where the last ones suggest."""
        point, last, self._last = numbers(coef, root), self._last, None
        if last and last[1].root.shape != root.shape:
            last = None
        if last and is_same(point, last[0]):
            self._last = last
            return last[1]
        base = (times(self.X, coef) + self.offset).reshape(-1, self.n_predictors)
        loadings, mode = times(self.Z, root), None
        if last:
            with contextlib.suppress(np.linalg.LinAlgError):
                mode = self._climb(base, root, loadings, self._forecast(last[1], base, loadings))
        origin = np.zeros((self.padded.groups.stop, root.shape[1]))
        self._last = point, mode or self._climb(base, root, loadings, origin)
        return self._last[1]

    def _forecast(self, last: Mode, base: Array, loadings: Array) -> Array:
        """Return the modes for new parameters, of the density as linearised at the `last` ones."""
        J, weights = self.n_loaded, last.observed[0] if last.observed else last.weights
        pull = self._project(last.slope[:, :J] + apply(weights[:, :J], last.eta - base), loadings)
        whitener = self._whitener(weights, loadings)
        return apply(whitener.mT, apply(whitener, pull))

    def _climb(self, base: Array, root: Array, loadings: Array, u: Array) -> Mode:
        """Find the modes by Newton's method, from `u`."""
        padded, J = self.padded, self.n_loaded
        along = self.density.along(base, J)

        def joint(value: Array, u: Array) -> Array:
            by_group = padded.group_sum(np.add.reduce(value.reshape(padded.rows.shape), 1))
            return by_group - 0.5 * np.vecdot(u, u)

        def at(u: Array) -> tuple[Array, Array, Array, Array]:
            moves = product(loadings, padded.spread(u)[:, :, None]).reshape(-1, J)
            value, slope, weights = along(moves)
            return moves, joint(value, u), slope, weights

        (moves, log_joint, slope, weights), largest = at(u), np.inf
        for _ in range(100):
            whitener = self._whitener(weights, loadings)
            whitened = apply(whitener, self._project(slope, loadings) - u)
            gain = np.vecdot(whitened, whitened)
            if not math.isfinite(gain @ log_joint):
                break
            previous, largest = largest, gain.max()
            if is_mode(largest, previous):
                eta = self.points(base, moves[:, :, None])[:, :, 0]
                if self.n_predictors > J:
                    value, slope, weights = self.density.curvature(eta)
                    log_joint = joint(value, u)
                return self._steady(
                    Mode(root, loadings, u, eta, log_joint, slope, weights, whitener)
                )
            step = apply(whitener.mT, whitened)
            for _ in range(40):
                moves, new, slope, weights = at(u + step)
                if largest <= SURE_STEP:
                    break
                worse = ~(new >= log_joint) & (gain > SURE_STEP)
                if not np.count_nonzero(worse):
                    break
                step[worse] *= 0.3
            u, log_joint = u + step, new
        raise np.linalg.LinAlgError("the random effects have no mode here")

    def _whitener(self, weights: Array, loadings: Array) -> Array:
        curvature = self.padded.group_sum(loadings.mT @ self._weigh(weights, loadings))
        return _safe_inverse_root(curvature + identity(loadings.shape[2]))

    def _steady(self, mode: Mode) -> Mode:
        """Take the expected curvature of a density that is not log-concave.

        The observed one vanishes where a group's mode splits in two, and the Laplace
        approximation is infinite there.
        """
        if (expected := self.density.expected(mode.eta)) is None:
            return mode
        weights, third = expected
        whitener = self._whitener(weights, mode.loadings)
        observed = mode.weights, mode.whitener, third
        return mode._replace(weights=weights, whitener=whitener, observed=observed)

    def moments(self, mode: Mode, rule: Rule) -> Moments:
        """Apply a rule to every group, a cache-sized piece at a time."""
        K, (n_groups, q) = self.n_predictors, mode.u.shape
        directions = mode.loadings @ self.padded.spread(mode.whitener.mT)
        slope, squares = np.zeros((*self.X.shape[:2], 1)), np.zeros(n_groups)
        scores, nodes = (
            np.zeros((n_groups, self.Z.shape[2], q + 1)),
            np.zeros((n_groups, q + 1, q + 1)),
        )
        for part in self.padded.parts(K * min(rule.size, 256), whole=True, numbers=2**15):
            groups, span = part.groups, part.span
            for some in chunks(rule.size, K * part.rows.size, max(2**16, 12 * K * part.rows.size)):
                v, log_weights = rule.part(groups, some)
                moves = directions[span] @ (v if len(v) == 1 else part.spread(v))
                points = self.points(mode.eta[part.cells], moves)
                value, slopes = self.density.at_nodes(points, part.cells)
                u = mode.u[groups, :, None] + mode.whitener[groups].mT @ v
                log_joint = part.group_sum(value.reshape(*part.rows.shape, -1).sum(axis=1))
                log_joint -= 0.5 * np.einsum("mqs,mqs->ms", u, u) + mode.log_joint[groups, None]
                weights = np.exp(np.minimum(log_joint + log_weights, 300))
                padded = np.concatenate([np.ones((len(v), 1, v.shape[2])), v], axis=1)
                weighted = (padded * weights[:, None]).mT
                by_row = slopes.reshape(len(moves), -1, v.shape[2]) @ part.spread(weighted)
                slope[span] += by_row[:, :, :1]
                scores[groups] += part.group_sum(self.Z[span].mT @ self._loaded(by_row))
                nodes[groups] += padded @ weighted
                squares[groups] += np.einsum("ms,ms->m", weights, weights)
        mass = nodes[:, :1, :1].copy()
        return Moments(
            np.log(mass.ravel()),
            (slope / self.padded.spread(mass)).reshape(-1, K),
            scores / mass,
            nodes / mass,
            mass.ravel() ** 2 / squares / rule.size,
        )

    def gradient(self, mode: Mode, moments: Moments | None) -> Array:
        """Differentiate the rule exactly, with the nodes following the mode and the curvature.

        For a sample, that makes the gradient far less noisy than the plain complete-data score.
        """
        root, W, J = mode.root, mode.whitener, self.n_loaded
        score = self._project(mode.slope, self.Z)
        if moments:
            lift = np.concatenate([mode.u[:, :, None], W.mT], axis=2)  # u = lift (1, v)
            pull = times(moments.scores.mT, root).mT - lift @ moments.nodes
            imbalance = np.tril((W @ pull[:, :, 1:]).mT) + np.eye(root.shape[1])
            spread = W.mT @ (imbalance + np.tril(imbalance, -1).mT) @ W
            slope, drift = moments.slope, pull[:, :, 0]
            by_root = summed_products(moments.scores.mT, lift.mT)
        else:
            spread, slope, drift, by_root = W.mT @ W, mode.slope, 0 * mode.u, score.T @ mode.u

        # The curvature depends on the predictors, and the mode on all parameters.
        left, shape = mode.loadings @ self.padded.spread(spread), (len(mode.eta), J, root.shape[1])
        leverage = np.zeros(mode.weights.shape)
        leverage[:, :J, :J] = product(left.reshape(shape), mode.loadings.reshape(shape).mT)
        if mode.observed:
            weights, W, third = mode.observed
            bend = 0.5 * third * leverage[:, 0, :1]
        else:
            weights, bend = mode.weights, 0.5 * self.density.third(mode.eta, leverage)
        shift = apply(W.mT, apply(W, drift + self._project(bend, mode.loadings)))
        moved = (mode.loadings @ self.padded.spread(shift)[:, :, None]).reshape(-1, J)
        bend -= apply(weights[:, :, :J], moved)

        by_coef = self.X.reshape(bend.size, self.X.shape[2]).T @ (slope + bend).ravel()
        by_root += self._project(bend, self.Z).T @ mode.u + score.T @ shift
        by_root -= summed_products(self.Z, self._weigh(mode.weights, left))
        return -np.concatenate([by_coef, by_root[self.layout.blocks[0].free]])

    def hessian(self, mode: Mode) -> Array:
        """Return Louis's observed information, under the normal approximation at the mode."""
        _, information, projections = self.working_model(mode)
        return joint_hessian(
            information, variance_derivatives(self.layout, [mode.root], projections)
        )

    def working_model(self, mode: Mode) -> WorkingModel:
        """Linearise the model at the mode."""
        weighted = self._weigh(mode.weights, self.X)
        zx = self.padded.group_sum(self.Z.mT @ self._loaded(weighted))
        zz = self.padded.group_sum(self.Z.mT @ self._weigh(mode.weights, self.Z))
        sums = GroupSums(zz, zx, summed_products(self.X, weighted))
        system = GroupSystem(sums, mode.root, mode.whitener)
        ((zz, zx),) = system.projections()
        score = self.X.reshape(mode.slope.size, self.X.shape[2]).T @ mode.slope.ravel()
        return WorkingModel(
            score, system.gram, [Projection(zz, zx, self._project(mode.slope, self.Z))]
        )

    def _project(self, by_row: Array, design: Array) -> Array:
        """Return `design`' `by_row` for each group."""
        return self.padded.group_sum(
            (by_row[:, : self.n_loaded].reshape(len(design), 1, -1) @ design)[:, 0]
        )

    def _loaded(self, tiled: Array) -> Array:
        """Keep the rows of `Z` from an array that has the rows of `X`."""
        by_row = tiled.reshape(
            len(tiled), self.padded.rows.shape[1], self.n_predictors, tiled.shape[2]
        )
        return by_row[:, :, : self.n_loaded].reshape(len(tiled), self.Z.shape[1], tiled.shape[2])

    def _weigh(self, weights: Array, design: Array) -> Array:
        count = design.shape[1] // self.padded.rows.shape[1]
        if count == 1:
            return weights[:, 0, 0].reshape(len(design), -1, 1) * design
        by_row = design.reshape(len(weights), count, design.shape[2])
        return product(weights[:, :count, :count], by_row).reshape(design.shape)


def _safe_inverse_root(matrices: Array) -> Array:
    """Away from the mode, a density that is not log-concave may curve the wrong way."""
    try:
        return inverse_root(matrices)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        values = np.where(values > 1e-8, values, np.maximum(-values, 1.0))
        return inverse_root(vectors * values[:, None] @ vectors.mT)
