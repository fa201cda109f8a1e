"""Terms as groups of a parameter vector, and the path of a lasso over them."""

from collections.abc import Iterator

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.inference._layout import Layout
from mixbayes.inference._outcome import Task
from mixbayes.inference._penalties import Penalty, adaptive_weights, ridge_estimate
from mixbayes.inference._problem import Params
from mixbayes.inference._quadratic import solve_group_lasso
from mixbayes.inference.likelihood._base import Likelihood


class TermGroups:
    """Numbers a one-factor problem's terms: the fixed, the random, and one for all else."""

    def __init__(self, task: Task) -> None:
        self.problem = task.problem
        self.fixed, self.random = self.problem.design.fixed, self.problem.design.factors[0].effects
        self.first_random = len(self.fixed.terms)
        self.rest = self.first_random + len(self.random.terms)
        index = np.arange(self.rest + 1)
        self.is_fixed = index < self.first_random
        self.is_random = ~self.is_fixed & (index < self.rest)
        kept = [*task.keep.fixed, *(self.first_random + k for k in task.keep.random[0]), self.rest]
        self.penalised = ~np.isin(index, kept)

    def owner(self, layout: Layout) -> Array:
        """Return the group of each parameter: a Cholesky entry belongs to its row's term."""
        (block,) = layout.blocks
        rest = np.full(layout.n_coef - len(layout.fixed), self.rest)
        rows = self.first_random + self.random.owner[block.columns[block.free[0]]]
        return np.concatenate([self.fixed.owner[layout.fixed], rest, rows])

    def norms(self, params: Params) -> Array:
        """Return the norm of each fixed term's coefficients and each random term's rows."""
        fixed = np.bincount(
            self.fixed.owner, params.coef[: self.problem.n_fixed] ** 2, self.first_random
        )
        random = np.bincount(self.random.owner, (params.roots[0] ** 2).sum(axis=1))
        return np.sqrt(np.concatenate([fixed, random, [0.0]]))

    def group_information(self, likelihood: Likelihood, params: Params) -> Array:
        """Return what an average group would tell of each term, if its effects were known."""
        noise, information = likelihood.row_noise(params), np.ones(self.rest + 1)
        information[self.fixed.owner] = noise[self.fixed.slots] ** -2
        information[self.first_random + self.random.owner] = noise[self.random.slots] ** -2
        return information * self.problem.n_obs / self.problem.design.factors[0].n_groups

    def pilot(self, likelihood: Likelihood, params: Params, kind: str) -> Params:
        """Return the estimates behind adaptive weights: `params`, or their ridge version."""
        if kind != "ridge":
            return params
        information = likelihood.candidates(params).information
        shrunk = np.zeros(len(params.coef), bool)
        shrunk[: self.problem.n_fixed] = self.penalised[self.fixed.owner]
        coef = ridge_estimate(params.coef, information, shrunk, self.problem.n_obs)
        return Params(coef, params.roots)

    def fixed_weights(self, beta: Array | None) -> Array:
        """Return each fixed term's lasso weight, adaptive if there is a pilot `beta`."""
        weights = np.sqrt(np.bincount(self.fixed.owner, minlength=self.first_random))
        if beta is not None:
            norms = np.sqrt(np.bincount(self.fixed.owner, beta**2, self.first_random))
            weights = weights * adaptive_weights(norms)
        return weights * self.penalised[: self.first_random]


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
