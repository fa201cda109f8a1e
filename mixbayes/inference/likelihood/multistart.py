"""Where a likelihood has several maxima: random columns that have a trend and no fixed effect.

Such a column's variance can carry its trend, or leave it to the noise and the other columns. Each
choice is a maximum of its own.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.working_model import WorkingModel
from mixbayes.inference.newton import solve_newton
from mixbayes.inference.problem import Params, Problem

_MAX_SUBSETS, _MAX_SINGLES = 4, 8
# A variance that carries a trend also lowers the noise, so it starts above the trend's size.
_AMPLE = 3.0


def slopes_without_fixed_effect(problem: Problem, layout: Layout) -> list[Array]:
    """Return for each factor the places, among its kept columns, of those with no fixed term."""
    design, structure, places = problem.design, layout.structure, []
    # A factor with a column for every level adds up to a constant too.
    has_constant = not problem.family.has_intercept or any(
        term.is_intercept or (term.full == (True,) and term.whole and k in structure.fixed)
        for k, term in enumerate(design.fixed.terms)
    )
    for factor, block, fixed_of in zip(design.factors, layout.blocks, design.fixed_counterparts):
        terms = factor.effects.terms
        alone = [
            not has_constant if terms[k].is_intercept else fixed_of.get(k) not in structure.fixed
            for k in factor.effects.owner[block.columns].tolist()
        ]
        places.append((np.array(alone, bool) & (not factor.is_smooth)).nonzero()[0])
    return places


class MissingFixedEffects:
    """What some of one factor's columns would gain as fixed effects, in the linearised model."""

    def __init__(self, working: WorkingModel, k: int) -> None:
        random, fixed, residual = (each.sum(axis=0) for each in working.projections[k])
        self._regression = solve_newton(working.information, fixed.T)
        self._score = residual - working.score @ self._regression
        self._information = random - fixed @ self._regression
        # A column that the fixed ones span, under another name, has no trend of its own.
        self._free = self._information.diagonal() > 1e-9 * random.diagonal()
        self._n_groups = len(working.projections[k].residual)

    def estimate(self, places: Array) -> Array:
        """Return the coefficients of the columns at `places`, and 0 for the others."""
        places, slopes = places[self._free[places]], np.zeros(len(self._score))
        slopes[places] = solve_newton(self._information[places][:, places], self._score[places])
        return slopes

    def is_clear(self, places: Array) -> bool:
        """Tell whether they have a trend. One that a variance carries shows as one per group."""
        statistic, df = self._score @ self.estimate(places), self._free[places].sum()
        return bool(statistic > min(df + 4 * np.sqrt(2 * df), self._n_groups / 2))

    def starts(self, layout: Layout, base: Params, k: int, places: Array) -> Iterator[Params]:
        """Yield starts in which each set of columns carries its trend; none does in `base`."""
        places = places[self._free[places]]
        if len(places) <= _MAX_SUBSETS:
            sizes = range(1, len(places) + 1)
            sets = [np.array(each) for n in sizes for each in itertools.combinations(places, n)]
        else:
            merit = self._score[places] ** 2 / self._information.diagonal()[places]
            largest = places[np.argsort(-merit)[:_MAX_SINGLES]]
            sets = [places, *largest[:, None], *(places[places != j] for j in largest)]
        block = layout.blocks[k]
        for chosen in sets:
            slopes, coef, roots = self.estimate(chosen), base.coef.copy(), list(base.roots)
            coef[layout.coef] -= self._regression @ slopes
            roots[k] = np.column_stack([roots[k], _AMPLE * block.basis @ slopes])
            yield Params(coef, tuple(roots))
