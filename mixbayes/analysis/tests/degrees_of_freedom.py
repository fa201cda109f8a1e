"""The distributions that linear functions of the coefficients are referred to."""

import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_choice
from mixbayes.inference.kenward_roger import Variation
from mixbayes.results.record import Record
from mixbayes.results.restore import restore

METHODS = ("satterthwaite", "kenward_roger", "normal")
_KNOWN: "weakref.WeakKeyDictionary[Record, dict[str, Reference]]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Reference:
    """The kept coefficients and their uncertainty, in the user's units."""

    method: str
    coef: Array
    cov: Array
    """For standard errors. Only Kenward and Roger's differs from `plain`."""
    plain: Array
    changes: Array
    """The derivatives of `plain` in the variance parameters."""
    weights: Array
    """The covariance of those parameters."""

    @classmethod
    def normal(cls, coef: Array, cov: Array) -> "Reference":
        """Take the covariance as known."""
        return cls("normal", coef, cov, cov, np.zeros((0, *cov.shape)), np.zeros((0, 0)))

    def se(self, rows: Array) -> Array:
        """Return the standard error of each row's combination of the coefficients."""
        return np.sqrt(quadratic(rows, self.cov).clip(0))

    def df(self, rows: Array) -> Array:
        """Return each row's degrees of freedom: 2 v^2 / Var(v), for its variance v."""
        slopes = np.array([quadratic(rows, each) for each in self.changes])
        spread = quadratic(slopes.reshape(len(self.changes), len(rows)).T, self.weights)
        known = spread > 0
        return np.where(
            known, 2 * quadratic(rows, self.plain) ** 2 / np.where(known, spread, 1), np.inf
        )

    def f_test(self, rows: Array) -> tuple[float, float]:
        """Return F and its denominator's degrees of freedom, for all `rows` being 0 together."""
        values, vectors = np.linalg.eigh(rows @ self.plain @ rows.T)
        rows, n = vectors.T @ rows / np.sqrt(values)[:, None], len(rows)
        estimates = rows @ self.coef
        statistic = float(estimates @ np.linalg.solve(rows @ self.cov @ rows.T, estimates)) / n
        if self.method == "kenward_roger" and n > 1:
            scale, df = _match_moments(rows @ self.changes @ rows.T, self.weights)
            return scale * statistic, df
        # Fai and Cornelius (1996): match the mean of a sum of squared t statistics, if it has one.
        each = self.df(rows)
        if each.min() <= 2 or self.method == "normal":
            return statistic, float(each.min())
        return statistic, float(2 + n / (1 / (each - 2)).sum())


def quadratic(rows: Array, matrix: Array) -> Array:
    """Return r'Mr for each row r."""
    return np.einsum("ij,ij->i", rows @ matrix, rows)


def _match_moments(changes: Array, weights: Array) -> tuple[float, float]:
    """Return the scale and degrees of freedom of Kenward and Roger's (1997) F, in their symbols.

    `changes` are the derivatives of the hypothesis' covariance, where that is the identity.
    """
    n, traces = changes.shape[1], np.einsum("kii->k", changes)
    A1, A2 = traces @ weights @ traces, np.sum(weights * np.einsum("kab,lab->kl", changes, changes))
    if abs(A1 - n * A2) < 1e-6 * A1:
        # One error stratum: the test is exact, and the general form is 0 / 0 at 2 or 4 df.
        return 1.0, float(2 * n / A2)
    B, g = (A1 + 6 * A2) / (2 * n), ((n + 1) * A1 - (n + 4) * A2) / ((n + 2) * A2)
    c1, c2, c3 = np.array([g, n - g, n + 2 - g]) / (3 * n + 2 * (1 - g))
    rho = ((1 - A2 / n) / (1 - c2 * B)) ** 2 * (1 + c1 * B) / (1 - c3 * B) / n
    df = 4 + (n + 2) / (n * rho - 1)
    scale = df * (1 - A2 / n) / (df - 2)
    # With almost no degrees of freedom, no F distribution has these moments.
    return (float(scale), float(df)) if df > 0 and scale > 0 else (np.nan, np.nan)


def reference(record: Record, method: Any) -> Reference:
    """Return the reference that `method` names. It is computed once for a record."""
    check_choice("df", method, METHODS)
    if method == "kenward_roger":
        _check_restricted(record)
    if (
        record.shrunken
        or not record.spec.family.underlying.is_gaussian
        or not len(record.fixed_columns)
    ):
        method = "normal"
    known = _KNOWN.setdefault(record, {})
    if method not in known:
        try:
            known[method] = _compute(record, method)
        except np.linalg.LinAlgError as error:
            raise InputError(
                "The degrees of freedom cannot be computed where the fit ended. Simplify the "
                "random terms, or use df='normal'."
            ) from error
    return known[method]


def _check_restricted(record: Record) -> None:
    record.spec.design.require_independent("df='kenward_roger'", "Use Satterthwaite's.")
    if not record.spec.family.underlying.is_gaussian:
        raise InputError(
            f"df='kenward_roger' is for Gaussian models only; the {record.spec.family.name} "
            "family is referred to the normal distribution."
        )
    if not record.reml:
        raise InputError(
            "df='kenward_roger' corrects a REML fit, and this is not one. Use "
            "fit(model, reml=True) or result.refit(reml=True)."
        )


def _compute(record: Record, method: str) -> Reference:
    coef, plain = record.estimates.fixed[record.fixed_columns], record.estimates.fixed_cov
    if method == "normal":
        return Reference.normal(coef, plain)
    restored = restore(record)
    variation = restored.variation()
    to_user = restored.likelihood.problem.to_user(restored.layout.fixed)
    if method == "kenward_roger" and isinstance(variation, Variation):
        weights, adjusted = variation.kenward_roger()
    else:
        weights, adjusted = variation.observed_cov(), variation.cov
    bread = to_user @ variation.cov
    cov = plain + to_user @ (adjusted - variation.cov) @ to_user.T
    return Reference(method, coef, cov, plain, bread @ variation.slopes @ bread.T, weights)


def t_tail(statistic: Array, df: Array) -> Array:
    """Return two-sided p-values."""
    return 2 * special.stdtr(df, -np.abs(statistic))


def t_critical(tail: float, df: Array) -> Array:
    """Return the sizes of t that have the two-sided p-value `tail`."""
    return np.where(np.isinf(df), -special.ndtri(tail / 2), -special.stdtrit(df, tail / 2))


def f_tail(statistic: Any, n: Any, df: Any) -> Array:
    """Return the p-values of F statistics; with infinite `df`, of chi-squared over `n`."""
    return np.where(np.isinf(df), special.chdtrc(n, n * statistic), special.fdtrc(n, df, statistic))
