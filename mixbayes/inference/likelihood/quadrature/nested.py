"""Adaptive quadrature over standard normal effects at nested levels, one outer group at a time.

The normal approximation at the joint mode factorises along the levels. So each level's nodes are
placed given those of the levels outside it, and the cost is linear in the number of inner groups.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mixbayes._arrays import Array
from mixbayes.inference.likelihood.quadrature.gauss_hermite import Rule


class Integrand(NamedTuple):
    """The rows' log-densities, as functions of a shift (row, slot) in their predictors."""

    loadings: Array
    """By (row, slot, effect), the shift that each of a row's effects gives, outermost first."""
    density: Callable[[Array], Array]
    """It takes several shifts, along a leading axis."""
    derivatives: Callable[[Array], Sequence[Array]]
    """The log-densities up to a constant, their slopes and their Hessians."""


class _Conditional(NamedTuple):
    """A level's move from its present effects is normal, given the moves of the outer levels."""

    step: Array
    regression: Array
    root: Array
    log_determinant: Array


class NestedQuadrature:
    """`codes` give each row's group at each level, and `sizes` the effects that a group has."""

    def __init__(self, codes: Sequence[Array], sizes: Sequence[int]) -> None:
        self.sizes, self._codes = sizes, codes
        members = [np.unique(each, return_index=True)[1] for each in codes]
        self._outermost = [codes[0][rows] for rows in members]
        # The group, at each level, of the next level's groups or of the rows.
        self._parents = [*(outer[rows] for outer, rows in zip(codes, members[1:])), codes[-1]]
        self._sums = [
            sparse.csr_array((np.ones(len(each)), (each, np.arange(len(each)))))
            for each in self._parents
        ]

    def __call__(self, integrand: Integrand, rules: Sequence[Rule]) -> Array:
        """Return the log of each outermost group's integral."""
        modes, shift, conditionals = self._modes(integrand)
        moves, terms = np.zeros((1, len(modes[0]), 0)), []
        for mode, given, rule, parent in zip(modes, conditionals, rules, self._parents):
            centre = np.einsum("gij,mgj->mgi", given.regression, moves)
            own = centre[:, None] + (given.root @ rule.nodes).transpose(2, 0, 1)
            log_prior = -0.5 * ((mode + own) ** 2).sum(axis=3)
            terms.append(log_prior + rule.log_weights.T + given.log_determinant)
            moves = moves.repeat(rule.size, axis=0)
            moves = np.dstack([moves, own.reshape(len(moves), *mode.shape)])[:, parent]
        values = integrand.density(shift + np.einsum("nsj,mnj->mns", integrand.loadings, moves))
        values = np.where(np.isnan(values), -np.inf, values)  # Outside the family's domain.
        for term, sums in zip(terms[::-1], self._sums[::-1]):
            values = special.logsumexp(term + (sums @ values.T).T.reshape(term.shape), axis=1)
        return values[0]

    def _modes(self, integrand: Integrand) -> tuple[list[Array], Array, list[_Conditional]]:
        """Find the joint mode by Newton's method, halving the steps of groups that overshoot."""
        outermost = self._outermost

        def evaluate(effects: list[Array]) -> tuple[Array, Array, list[Array]]:
            by_row = np.hstack([each[codes] for each, codes in zip(effects, self._codes)])
            shift = np.einsum("nsj,nj->ns", integrand.loadings, by_row)
            value, *slopes = integrand.derivatives(shift)
            squares = (np.bincount(g, np.vecdot(v, v)) for g, v in zip(outermost, effects))
            return np.bincount(self._codes[0], value) - sum(squares) / 2, shift, slopes

        modes = [np.zeros((len(groups), size)) for groups, size in zip(outermost, self.sizes)]
        height, shift, slopes = evaluate(modes)
        for _ in range(100):
            conditionals = self._eliminate(integrand.loadings, modes, *slopes)
            steps, outer = [], np.zeros((len(height), 0))
            for given, parent in zip(conditionals, self._parents):
                steps.append(given.step + np.einsum("gij,gj->gi", given.regression, outer))
                outer = np.hstack([outer, steps[-1]])[parent]
            if not np.abs(outer).max(initial=0) > 1e-6:
                break
            length, floor = np.ones((len(height), 1)), height - 1e-9 * (1 + np.abs(height))
            for _ in range(40):
                trial = [v + length[g] * step for v, g, step in zip(modes, outermost, steps)]
                height, shift, slopes = evaluate(trial)
                if (height >= floor).all():
                    break
                length[~(height >= floor)] /= 2
            modes = trial
        return modes, shift, conditionals

    def _eliminate(
        self, loadings: Array, effects: list[Array], slopes: Array, hessians: Array
    ) -> list[_Conditional]:
        """Eliminate the levels from Newton's equations, from the innermost outwards."""
        # Each group's precision, with its score as a last column.
        system = loadings.mT @ np.dstack([-hessians @ loadings, slopes])
        conditionals = []
        for v, sums in zip(effects[::-1], self._sums[::-1]):
            system = (sums @ system.reshape(len(system), -1)).reshape(len(v), *system.shape[1:])
            k = system.shape[1] - v.shape[1]
            values, vectors = np.linalg.eigh(np.nan_to_num(system[:, k:, k:-1]))
            # Where the density is not log-concave, the nodes spread as far as the prior does.
            values = 1 + values.clip(0)
            root = vectors / np.sqrt(values)[:, None]
            solved = root @ root.mT @ np.dstack([system[:, k:, :k], system[:, k:, -1] - v])
            conditionals.append(
                _Conditional(solved[..., -1], -solved[..., :-1], root, -np.log(values).sum(1) / 2)
            )
            system = system[:, :k, [*range(k), -1]] - system[:, :k, k:-1] @ solved
        return conditionals[::-1]
