"""Tests that allow for imputed covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.tests.degrees_of_freedom import Reference, quadratic
from mixbayes.inference.imputation.pooling import between


@dataclass(frozen=True, eq=False)
class Rubin(Reference):
    """The references of all imputations, pooled. `cov` is their mean covariance plus `extra`."""

    each: Sequence[Reference]
    extra: Array

    @classmethod
    def of(cls, each: Sequence[Reference]) -> "Rubin":
        """Pool the references of the same parameters."""
        extra = between(coefs := np.array([ref.coef for ref in each]))
        cov, plain = (np.mean([getattr(r, name) for r in each], 0) for name in ("cov", "plain"))
        known = np.zeros((0, *cov.shape)), np.zeros((0, 0))
        return cls(each[0].method, coefs.mean(0), cov + extra, plain + extra, *known, each, extra)

    def se(self, rows: Array) -> Array:
        """Return the standard errors; NaN where those of the whole data would be."""
        return np.where(np.isnan(self.each[0].se(rows)), np.nan, super().se(rows))

    def df(self, rows: Array) -> Array:
        """Return Barnard and Rubin's (1999) degrees of freedom."""
        share = self._share(rows)
        whole = 1 / np.mean([1 / ref.df(rows) for ref in self.each], axis=0).clip(1e-300)
        return _combined(share**2 / (len(self.each) - 1), share, whole)

    def missing_information(self, rows: Array) -> Array:
        """Return each row's fraction of missing information, adjusted for few imputations."""
        share = self._share(rows)
        return share + (1 - share) * 2 * share**2 / (len(self.each) - 1 + 3 * share**2)

    def _share(self, rows: Array) -> Array:
        return quadratic(rows, self.extra) / quadratic(rows, self.cov).clip(1e-300)

    def f_test(self, rows: Array) -> tuple[float, float]:
        """Return the test of Li, Raghunathan and Rubin (1991), with small-sample df."""
        n, estimates, within = len(rows), rows @ self.coef, rows @ (self.cov - self.extra) @ rows.T
        whole, df = np.transpose([ref.f_test(rows) for ref in self.each])
        if np.isnan(whole).any():
            return np.nan, np.nan
        ratio = np.trace(np.linalg.solve(within, rows @ self.extra @ rows.T)) / n
        statistic = estimates @ np.linalg.solve(within, estimates) / n / (1 + ratio)
        # Kenward and Roger's F, and the robust one, are a multiple of Wald's.
        first = self.each[0]
        wald = rows @ first.coef @ np.linalg.solve(rows @ first.cov @ rows.T, rows @ first.coef) / n
        share, whole_df = ratio / (1 + ratio), 1 / np.mean(1 / df).clip(1e-300)
        df = _combined(share**2 / (n * (len(self.each) - 1)), share, whole_df)
        return float(statistic * (whole[0] / wald if wald > 0 else 1)), float(df)


def rubins_rules(
    estimates: Array, variances: Array, df: Array | float = np.inf
) -> tuple[Array, Array, Array]:
    """Pool separate (imputation, quantity) estimates, whose variances have `df` degrees of freedom.

    Return the estimates with their variances and degrees of freedom.
    """
    m, df = len(estimates), np.broadcast_to(df, estimates.shape)
    if m == 1:
        return estimates[0], variances[0], df[0]
    extra = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total, whole = variances.mean(axis=0) + extra, 1 / np.mean(1 / df, axis=0).clip(1e-300)
    share = extra / total.clip(1e-300)
    return estimates.mean(axis=0), total, _combined(share**2 / (m - 1), share, whole)


def _combined(from_imputing: Array, share: Array, whole: Array) -> Array:
    """Add to the reciprocal df of the imputing that of what was observed, of the `whole` data's."""
    observed = whole * (1 - share) * (1 - 2 * (share > 1e-12) / (whole + 3))
    with np.errstate(divide="ignore"):
        return 1 / (from_imputing + np.where(observed > 1e200, 0, 1 / observed))
