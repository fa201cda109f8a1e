"""The fitted curves of a model's smooths, and their uncertainty."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.estimates import Fitted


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


def fitted_curves(fit: Fitted) -> list[FittedCurve]:
    """Return the curves that are kept."""
    return [FittedCurve(fit, k) for k in fit.spec.design.smooths if fit.structure.random[k]]
