"""Terms as groups of a parameter vector, and the path of a lasso over them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.inference.group_lasso import solve_group_lasso
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.outcome import Task
from mixbayes.inference.penalties import Penalty, adaptive_weights, ridge_estimate
from mixbayes.inference.problem import Params
from mixbayes.inference.selection.hierarchy import baselines, categorical, margins
from mixbayes.inference.selection.score_tests import linearise
from mixbayes.models.design import Design, Structure
from mixbayes.models.terms.grouped import RandomTerm


def takes_penalty(factor: RandomTerm) -> bool:
    """Tell whether a factor's terms have Cholesky entries of their own, for a penalty to act on."""
    return (
        factor.covariance(frozenset(range(len(factor.effects.terms))), False, None).n_parameters > 0
    )


class TermGroups:
    """Numbers a problem's terms: the fixed, each factor's random ones, and one for all else."""

    def __init__(self, task: Task) -> None:
        self.problem, design = task.problem, task.problem.design
        self.sides = [design.fixed, *(factor.effects for factor in design.factors)]
        self.fixed, self.random = self.sides[:2]
        self.starts = np.cumsum([0, *(len(side.terms) for side in self.sides)]).tolist()
        self.first_random, self.rest = self.starts[1], self.starts[-1]
        index = np.arange(self.rest + 1)
        self.is_fixed = index < self.first_random
        self.is_random = ~self.is_fixed & (index < self.rest)
        shrinkable = np.repeat([True, *map(takes_penalty, design.factors)], np.diff(self.starts))
        optional = ~self.marks(task.keep) & (index < self.rest)
        self.penalised = optional & np.append(shrinkable, False)
        self.by_elimination = optional & ~self.penalised
        """The random terms that may leave, though no penalty can remove them."""
        self.widths = np.array([*(len(t.columns) for side in self.sides for t in side.terms), 0])
        self.n_groups = max(factor.n_groups for factor in design.factors)

    def marks(self, structure: Structure) -> Array:
        """Mark the groups of a structure's terms."""
        marks = np.zeros(self.rest + 1, bool)
        for start, terms in zip(self.starts, [structure.fixed, *structure.random]):
            marks[[start + k for k in terms]] = True
        return marks

    def marked(self, marks: Array, like: Structure) -> Structure:
        """Return `like`, with the terms in `marks` in place of its own."""
        parts = np.split(marks, self.starts[1:])[:-1]
        fixed, *random = (frozenset(np.flatnonzero(part).tolist()) for part in parts)
        return replace(like, fixed=fixed, random=tuple(random))

    @cached_property
    def slope_pairs(self) -> tuple[Array, Array]:
        """The groups of the random slopes that have a fixed candidate, and of those candidates."""
        pairs = [
            (start + k, fixed_term)
            for start, fixed_of in zip(self.starts[1:], self.problem.design.fixed_counterparts)
            for k, fixed_term in fixed_of.items()
        ]
        slopes, fixed = np.array(pairs, int).reshape(-1, 2).T
        return slopes, fixed

    @cached_property
    def margin_pairs(self) -> tuple[Array, Array]:
        """The groups of the interactions, powers and curves, and of the terms that each needs."""
        factors = categorical(self.problem.spec)
        pairs = [
            (start + k, start + margin)
            for start, side in zip(self.starts, self.sides)
            for k, margin in (*margins(side), *baselines(side, factors))
        ]
        pairs += [
            (self.starts[1 + k], line)
            for k, smooth in self.problem.design.smooths.items()
            for line in smooth.lines(self.fixed)
        ]
        terms, needed = np.array(pairs, int).reshape(-1, 2).T
        return terms, needed

    def needed_by(self, marks: Array, hierarchy: bool = False) -> Array:
        """Mark the margins of the terms in `marks`; with `hierarchy`, slopes' fixed terms too."""
        terms, needs = np.hstack([self.margin_pairs, self.slope_pairs][: 1 + hierarchy])
        needed = np.zeros(len(marks), bool)
        while not needed[found := needs[(marks | needed)[terms]]].all():
            needed[found] = True
        return needed

    def completed(self, marks: Array, like: Structure, hierarchy: bool) -> Structure:
        """Return `like`, with the terms in `marks` and all that they need in place of its own."""
        return self.marked(marks | self.needed_by(marks, hierarchy), like)

    def owner(self, layout: Layout) -> Array:
        """Return the group of each parameter: a Cholesky entry belongs to its row's term."""
        rest = np.full(layout.n_coef - len(layout.fixed), self.rest)
        rows = (
            start + side.owner[block.columns[block.free[0]]]
            for start, side, block in zip(self.starts[1:], self.sides[1:], layout.blocks)
        )
        return np.concatenate([self.fixed.owner[layout.fixed], rest, *rows])

    def norms(self, params: Params) -> Array:
        """Return the norm of each fixed term's coefficients and each random term's rows."""
        squares = [params.coef[: self.problem.n_fixed] ** 2]
        squares += [(root**2).sum(axis=1) for root in params.roots]
        for k in self.problem.design.smooths:
            # Its rows repeat one entry.
            squares[1 + k] /= len(squares[1 + k])
        totals = (np.bincount(s.owner, each, len(s.terms)) for s, each in zip(self.sides, squares))
        return np.sqrt(np.concatenate([*totals, [0.0]]))

    def group_information(self, likelihood: Likelihood, params: Params) -> Array:
        """Return what an average group would tell of each term, if its effects were known."""
        noise, information = likelihood.row_noise(params), np.ones(self.rest + 1)
        for start, side in zip(self.starts, self.sides):
            information[start + side.owner] = noise[side.slots] ** -2
        return information * self.problem.n_obs / self.n_groups

    def pilot(
        self, likelihood: Likelihood, params: Params, kind: str, structure: Structure | None = None
    ) -> Params:
        """Return the estimates behind adaptive weights: `params`, or their ridge version.

        They are a fit of `structure`, or of the full model.
        """
        if kind != "ridge":
            return params
        structure = structure or Structure.full(self.problem.design)
        layout, (_, information, _) = linearise(likelihood, structure, params)
        shrunk, coef = self.penalised[self.owner(layout)[: layout.n_coef]], params.coef.copy()
        coef[layout.coef] = ridge_estimate(
            coef[layout.coef], information, shrunk, self.problem.n_obs
        )
        return Params(coef, params.roots)

    def fixed_weights(self, beta: Array | None) -> Array:
        """Return each fixed term's lasso weight, adaptive if there is a pilot `beta`."""
        weights = np.sqrt(np.bincount(self.fixed.owner, minlength=self.first_random))
        if beta is not None:
            norms = np.sqrt(np.bincount(self.fixed.owner, beta**2, self.first_random))
            weights = weights * adaptive_weights(norms)
        return weights * self.penalised[: self.first_random]


def require_fixed_effects(design: Design) -> None:
    """Refuse `hierarchy=True` where a random slope has no fixed candidate to keep."""
    alone = [
        term.name
        for factor, fixed_of in zip(design.factors, design.fixed_counterparts)
        for k, term in enumerate(factor.effects.terms)
        if not (term.is_intercept or factor.is_smooth) and k not in fixed_of
    ]
    if alone:
        raise InputError(
            f"hierarchy=True needs a fixed candidate for the random slope {listing(alone)}. "
            "Add it to the fixed terms."
        )


def lasso_levels(gram: Array, owner: Array, weights: Array, n_levels: int = 80) -> Array:
    """Return levels from 0 to past the one that drops every penalised term, for `lasso_path`."""
    if not weights.any():
        return np.zeros(1)
    xx, xy, free = gram[:-1, :-1], gram[:-1, -1], weights[owner] == 0
    pull = xy - xx[:, free] @ np.linalg.solve(xx[free][:, free], xy[free])
    norms = Penalty(owner, weights).norms
    highest = 1.01 * (norms(pull)[weights > 0] / weights[weights > 0]).max()
    # Each term leaves at about the level of its own partial score.
    partial = norms(np.linalg.solve(xx, xy) / np.linalg.inv(xx).diagonal())[weights > 0]
    lowest = np.clip(
        0.5 * np.quantile(partial / weights[weights > 0], 0.1), 1e-9 * highest, 1e-3 * highest
    )
    return np.append(0.0, np.geomspace(lowest, highest, n_levels))


def lasso_path(
    gram: Array, owner: Array, weights: Array, levels: Array
) -> Iterator[tuple[Array, float, bool]]:
    """Minimise RSS / 2 + level * sum(weights * norms) at each level, given the products of [X y].

    Yield the coefficients, their RSS, and whether the solver converged.
    """
    xx, xy = gram[:-1, :-1], gram[:-1, -1]
    beta, converged = np.linalg.solve(xx, xy), True
    for level in levels:
        if level > 0:
            beta, converged = solve_group_lasso(xx, xy, Penalty(owner, level * weights), beta)
        yield beta, residual_squares(gram, beta), converged


def residual_squares(gram: Array, beta: Array) -> float:
    """Return the RSS of `beta`, given the products of [X y]."""
    weights = np.append(-beta, 1)
    return float(weights @ gram @ weights)


def read_levels(option: str, values: object) -> Array:
    """Check penalty parameters given by the user, and order them from dense to sparse."""
    try:
        levels = np.unique(np.asarray(values, float))
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if not len(levels) or not (np.isfinite(levels) & (levels >= 0)).all():
        raise InputError(f"{option} must be one or more numbers from 0 up; got {values!r}.")
    return levels


def relative(layout: Layout, params: Params) -> Array:
    """Pack Gaussian estimates with the Cholesky entries divided by sigma."""
    theta = layout.pack(params)
    theta[layout.n_coef :] /= np.exp(params.coef[-1])
    return theta


def absolute(layout: Layout, theta: Array) -> Params:
    """Undo `relative`."""
    coef, entries = np.split(theta, [layout.n_coef])
    return layout.unpack(np.append(coef, np.exp(coef[-1]) * entries))
