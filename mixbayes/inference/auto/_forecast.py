"""Score tests: what a move would do to the deviance, without fitting it."""

import numpy as np

from mixbayes._arrays import Array, sandwich
from mixbayes.inference._newton import solve_newton
from mixbayes.inference._problem import Problem
from mixbayes.inference.auto._moves import FIXED, Key, keys_of
from mixbayes.inference.likelihood._base import Fit, Likelihood, Projection
from mixbayes.models._design import Structure


class Forecast:
    """The deviance that each term would gain by entering a fit, or lose by leaving it."""

    def __init__(self, likelihood: Likelihood, fit: Fit) -> None:
        self._problem: Problem = likelihood.problem
        self._fit, design = fit, likelihood.problem.design
        self._score, self._information, projections = likelihood.candidates(fit.params)
        self._keys = keys_of(fit.structure)
        self._fixed = self._fixed_gains()
        self._random = [
            _random_gains(projection, factor.effects.columns(kept), factor.effects.owner)
            for projection, factor, kept in zip(projections, design.factors, fit.structure.random)
        ]

    def _with_family(self, columns: Array) -> Array:
        return np.append(columns, np.arange(self._problem.n_fixed, self._problem.n_coef))

    def _fixed_gains(self) -> Array:
        """Return score statistics for the terms that are out, Wald statistics for those in."""
        fixed, information, kept = (
            self._problem.design.fixed,
            self._information,
            self._fit.structure.fixed,
        )
        active = self._with_family(fixed.columns(kept))
        cov = solve_newton(information[np.ix_(active, active)], np.eye(len(active)))
        regression = cov @ information[active]
        score = self._score - self._score[active] @ regression
        total = information.diagonal()
        partial = total - np.einsum("aj,aj->j", information[active], regression)
        by_column = score**2 / np.where(partial > 1e-10 * total, partial, np.inf)
        gains = np.bincount(fixed.owner, by_column[: len(fixed.owner)], len(fixed.terms))
        for k in (k for k, term in enumerate(fixed.terms) if term.columns[1:] and k not in kept):
            own = fixed.columns([k])
            block = (
                information[np.ix_(own, own)]
                - information[np.ix_(own, active)] @ regression[:, own]
            )
            gains[k] = score[own] @ np.linalg.lstsq(block, score[own], rcond=1e-10)[0]
        owner = fixed.owner[active[active < len(fixed.owner)]]
        gains[sorted(kept)] = list(_wald(self._fit.params.coef[active], cov, owner).values())
        return gains

    def gain(self, key: Key, correlated: bool = True) -> float:
        """Return one term's gain. That of a random term is known only while it is out."""
        side, term = key
        return float(
            self._fixed[term] if side == FIXED else self._random[side][int(correlated), term]
        )

    def deviance_change(self, structure: Structure) -> float:
        """Forecast a move as the sum of its terms' changes; infinite if a random term leaves."""
        keys = keys_of(structure)
        if any(side != FIXED for side, _ in self._keys - keys):
            return np.inf
        flags = (*structure.correlated, True)  # The last serves FIXED.
        gained = sum(self.gain(key, flags[key[0]]) for key in keys - self._keys)
        return sum(self.gain(key) for key in self._keys - keys) - gained

    def eliminate(self, protected: set[int], charges: Array) -> set[int]:
        """Return the fixed terms left by backward elimination from all, in the linearised model.

        It finds terms that matter only together, which no single addition shows.
        """
        fixed, kept = self._problem.design.fixed, set(range(len(charges)))
        linear = self._score + self._information @ self._fit.params.coef
        while kept - protected:
            columns = fixed.columns(kept)
            active = self._with_family(columns)
            cov = solve_newton(self._information[np.ix_(active, active)], np.eye(len(active)))
            wald = _wald(cov @ linear[active], cov, fixed.owner[columns])
            weakest = min(kept - protected, key=lambda k: wald[k] - charges[k])
            if wald[weakest] >= charges[weakest]:
                break
            kept.remove(weakest)
        return kept


def _wald(coef: Array, cov: Array, owner: Array) -> dict[int, float]:
    """Return each term's Wald statistic. `owner` covers the leading coefficients."""
    terms, starts, sizes = np.unique(owner, return_index=True, return_counts=True)
    statistics = coef[starts] ** 2 / cov.diagonal()[starts]
    for k in np.flatnonzero(sizes > 1):
        own = slice(starts[k], starts[k] + sizes[k])
        statistics[k] = coef[own] @ solve_newton(cov[own, own], coef[own])
    return dict(zip(terms.tolist(), statistics.tolist()))


def _random_gains(projection: Projection, active: Array, owner: Array) -> Array:
    """Return each term's gain as an uncorrelated effect (row 0) and as a correlated one (row 1)."""
    P, _, r = projection
    total = P.sum(axis=0)
    # A correlated effect brings only what the present ones do not span.
    basis = np.eye(len(total))
    basis[active] -= solve_newton(total[np.ix_(active, active)], total[active])
    basis[active, active] = 1
    new_P, new_r = sandwich(P, basis), r @ basis
    diagonal = np.einsum("mii->mi", new_P)
    scores = new_r[:, active].T @ new_r - new_P[:, active].sum(axis=0)
    information = diagonal[:, active].T @ diagonal + (new_P[:, active] ** 2).sum(axis=0)
    covariances = (scores**2 / np.maximum(information, 1e-300)).sum(axis=0)
    alone = _variance_gain(np.einsum("mii->mi", P), r)
    return np.array(
        [
            np.bincount(owner, each)
            for each in (alone, _variance_gain(diagonal, new_r) + covariances)
        ]
    )


def _variance_gain(precision: Array, residual: Array) -> Array:
    """Return the likelihood ratio of a new variance, as if all groups were equally informative."""
    total = np.maximum(precision.sum(axis=0), 1e-150)
    excess = ((residual**2).sum(axis=0) / total - 1).clip(0, 1e100)
    return total**2 / np.maximum((precision**2).sum(axis=0), 1e-300) * (excess - np.log1p(excess))
