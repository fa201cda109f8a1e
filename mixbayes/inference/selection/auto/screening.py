"""Score and Wald tests: what a move would do to the deviance, without fitting it."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.selection.score_tests import linearise, screen_fixed, screen_random
from mixbayes.models.design import Structure

# Up to this many fixed columns, any set of terms is tested jointly; beyond, one term at a time.
MAX_JOINT = 150
# A score test of independent groups says nothing of linked ones, so they are always fitted.
_UNKNOWN = 1e4


class Forecast:
    """The deviance that terms would gain by entering a fit, or lose by leaving it."""

    def __init__(self, likelihood: Likelihood, fit: Fit) -> None:
        self._likelihood, self._fit, self._design = likelihood, fit, likelihood.problem.design
        self._is_joint = likelihood.problem.n_fixed <= MAX_JOINT
        self._random = functools.cache(
            functools.partial(screen_random, likelihood, fit.structure, fit.params)
        )

    @functools.cached_property
    def _linear(self) -> tuple[Array, Array, Array]:
        """Each coefficient's fixed term (or -1), their information, and that times their best."""
        fixed, structure = self._design.fixed, self._fit.structure
        if self._is_joint:
            structure = replace(structure, fixed=frozenset(range(len(fixed.terms))))
        layout, (score, information, _) = linearise(self._likelihood, structure, self._fit.params)
        owner = np.full(layout.n_coef, -1)
        owner[: len(layout.fixed)] = fixed.owner[layout.fixed]
        return owner, information, score + information @ self._fit.params.coef[layout.coef]

    def _solve(self, terms: frozenset[int]) -> tuple[Array, Array, Array]:
        """Fit `terms` in the linearised model. Return their places, estimates and covariance."""
        owner, information, linear = self._linear
        active = np.flatnonzero(np.isin(owner, [-1, *terms]))
        cov = solve_newton(information[np.ix_(active, active)], np.eye(len(active)))
        return active, cov @ linear[active], cov

    @functools.cached_property
    def _swept(self) -> tuple[Array, Array]:
        """Scores and information given the kept terms; for those, estimates and covariance."""
        _, information, linear = self._linear
        active, coef, cov = self._solve(self._fit.structure.fixed)
        vector = linear - coef @ information[active]
        matrix = information - information[active].T @ cov @ information[active]
        # A column that the kept ones span has nothing to add.
        spanned = matrix.diagonal() <= 1e-10 * information.diagonal()
        matrix[spanned], matrix[:, spanned], vector[spanned] = 0, 0, 0
        matrix[spanned, spanned] = 1
        vector[active], matrix[np.ix_(active, active)] = coef, cov
        return vector, matrix

    @functools.cached_property
    def _screened(self) -> Array:
        return screen_fixed(self._likelihood, self._fit.structure, self._fit.params).gain

    def fixed(self, terms: frozenset[int]) -> float:
        """Return the statistic of some fixed terms, which are all out of the fit or all in it."""
        if not terms:
            return 0.0
        if not self._is_joint and not terms <= self._fit.structure.fixed:
            return float(self._screened[list(terms)].sum())
        return _statistic(*self._swept, _places(self._linear[0], terms))

    def random(self, side: int, terms: frozenset[int], target: Structure) -> float:
        """Return the gain from random terms that are out, with the covariance of `target`."""
        if not terms:
            return 0.0
        if self._design.factors[side].is_linked:
            return _UNKNOWN
        scores = self._random(side)
        correlated = scores.loaded if target.rank(self._design, side) else scores.gain
        gains = correlated if target.correlated[side] else scores.alone
        return float(gains[list(terms)].sum())

    def merits(self, side: int) -> Array:
        """Return the most that each random term of a factor could gain by itself."""
        return self._random(side).gain

    def deviance_change(self, target: Structure) -> float:
        """Forecast a move; infinite if a random term leaves or the error structure changes."""
        now = self._fit.structure
        pairs = list(zip(now.random, target.random))
        if (
            now.errors != target.errors
            or any(old - new for old, new in pairs)
            or any(target.random[len(pairs) :])
        ):
            return np.inf
        gain = sum(self.random(side, new - old, target) for side, (old, new) in enumerate(pairs))
        return self.fixed(now.fixed - target.fixed) - self.fixed(target.fixed - now.fixed) - gain

    def eliminate(
        self, removable: Callable[[frozenset[int]], frozenset[int]], term_penalties: list[float]
    ) -> frozenset[int]:
        """Return the fixed terms left by backward elimination from all, in the linearised model.

        It finds terms that matter only together, which no single addition shows.
        """
        kept = frozenset(range(len(term_penalties)))
        while free := removable(kept):
            active, coef, cov = self._solve(kept)
            owner = self._linear[0][active]
            worth = {
                k: _statistic(coef, cov, _places(owner, {k})) - term_penalties[k] for k in free
            }
            weakest = min(worth, key=worth.__getitem__)
            if worth[weakest] >= 0:
                break
            kept -= {weakest}
        return kept


def _places(owner: Array, terms: frozenset[int] | set[int]) -> list[int]:
    return [j for j, k in enumerate(owner.tolist()) if k in terms]


def _statistic(vector: Array, matrix: Array, places: list[int]) -> float:
    """Return v' M^-1 v over some places."""
    if len(places) == 1:
        return float(vector[places[0]] ** 2 / matrix[places[0], places[0]])
    return float(vector[places] @ solve_newton(matrix[np.ix_(places, places)], vector[places]))
