"""The fitted curves of a model's smooths, and their uncertainty."""

from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.estimates import Fitted
from mixbayes.models.effects import Effects
from mixbayes.results.record import Record
from mixbayes.results.restore import restore


class FittedCurve:
    """The smooth that is random term `k`. Its uncertainty is Bayesian, given the smoothness."""

    def __init__(self, fit: Fitted, k: int) -> None:
        design, each = fit.spec.design, fit.estimates.random[k]
        self.smooth, fixed_cov = design.smooths[k], fit.estimates.fixed_cov
        covariates = set(self.smooth.curve.covariates)
        self.slopes = [
            j
            for j in self.smooth.lines(design.fixed)
            if covariates & set(design.fixed.terms[j].product)
        ]
        """The fixed terms of its line."""
        self.wiggles, self.with_fixed = each.mean[0], each.sensitivity[0] @ fixed_cov
        self.cov = each.cov[0] + self.with_fixed @ each.sensitivity[0].T
        variance = each.root[0, 0] ** 2
        self.shares = 1 - np.linalg.eigvalsh(self.cov / variance) if variance else np.zeros(0)
        """How much of each direction of the wiggles the penalty leaves."""
        self.df = len(design.fixed.columns(self.slopes)) + float(self.shares.clip(0).sum())
        """The effective degrees of freedom, with the line's."""
        self._coef, self._fixed_cov = fit.estimates.fixed[fit.fixed_columns], fixed_cov

    def joint(self, rows: Array) -> tuple[Array, Array]:
        """Return combinations of the kept coefficients, then the wiggles; and their covariance."""
        cross = self.with_fixed @ rows.T
        cov = np.block([[rows @ self._fixed_cov @ rows.T, cross.T], [cross, self.cov]])
        return np.append(rows @ self._coef, self.wiggles), cov


def kept_smooths(fit: Fitted) -> list[int]:
    """Return the places, among the random terms, of the curves that are kept."""
    return [k for k in fit.spec.design.smooths if fit.structure.random[k]]


def fitted_curves(fit: Fitted) -> list[FittedCurve]:
    """Return the curves that are kept."""
    return [FittedCurve(fit, k) for k in kept_smooths(fit)]


def wiggle_covariances(record: Record) -> list[Array]:
    """Return each random term's covariance with all the kept wiggles, by (group, column, wiggle).

    It is given the data and the fixed coefficients. Every likelihood knows how effects move with a
    fixed coefficient, so the wiggles' columns join the fixed ones, with coefficients of 0.
    """
    design, estimates, kept = record.spec.design, record.estimates, kept_smooths(record)
    if not kept:
        return [np.zeros((*each.mean.shape, 0)) for each in estimates.random]
    sides = [design.fixed, *(design.smooths[k].effects for k in kept)]
    fixed = Effects(np.hstack([s.matrix for s in sides]), sum((s.terms for s in sides), ()))
    variances = np.concatenate([estimates.random[k].root.diagonal() ** 2 for k in kept])
    added = frozenset(range(len(design.fixed.terms), len(fixed.terms)))
    likelihood, layout, theta = restore(
        replace(
            record,
            spec=replace(record.spec, design=replace(design, fixed=fixed)),
            structure=replace(record.structure, fixed=record.structure.fixed | added),
            estimates=replace(estimates, fixed=np.append(estimates.fixed, 0 * variances)),
            reml=False,
        )
    )
    problem, p = likelihood.problem, len(layout.fixed)
    to_standard = np.linalg.inv(problem.user_map(layout.coef)[1])[:, p - len(variances) : p]
    found, start = [], 0
    for k, (block, each) in enumerate(zip(layout.blocks, likelihood.conditionals(layout, theta))):
        moves = each.sensitivity @ to_standard[: each.sensitivity.shape[2]]
        found.append(problem.user_root(k, block.basis)[block.columns] @ moves * variances)
        if k in kept:
            found[k] += np.diag(variances)[start : (start := start + block.size)]
    return found
