"""Cluster-robust errors of a fit's coefficients, with their reference distributions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from mixbayes._arrays import Array
from mixbayes.analysis.tests.clusters import Clusters
from mixbayes.analysis.tests.cr2 import Sandwich
from mixbayes.analysis.tests.degrees_of_freedom import Reference
from mixbayes.analysis.tests.linearised import Linearised
from mixbayes.inference.newton import solve_newton
from mixbayes.results.curves import kept_smooths
from mixbayes.results.record import Record
from mixbayes.results.restore import restore


@dataclass(frozen=True, eq=False)
class Robust(Reference):
    """The kept fixed coefficients, then the wiggles, and then the other kept parameters."""

    sandwich: Sandwich
    moves: Array
    """How each of them moves with the coefficients of the working model."""

    def first(self, n: int) -> "Robust":
        """Keep the first `n` parameters."""
        cov, plain = self.cov[:n, :n], self.plain[:n, :n]
        return replace(self, coef=self.coef[:n], cov=cov, plain=plain, moves=self.moves[:n])

    def se(self, rows: Array) -> Array:
        """Return the standard errors; NaN for what rests on a single cluster."""
        return np.where(self.sandwich.is_seen(rows @ self.moves), super().se(rows), np.nan)

    def df(self, rows: Array) -> Array:
        """Return each row's degrees of freedom (Bell and McCaffrey 2002)."""
        if self.method == "normal":
            return np.full(len(rows), np.inf)
        return np.array([self.sandwich.df(row[None]) for row in rows @ self.moves])

    def f_test(self, rows: Array) -> tuple[float, float]:
        """Return the approximate Hotelling test; NaN if the clusters are too few for it."""
        rows = np.linalg.solve(np.linalg.cholesky(rows @ self.plain @ rows.T), rows)
        n, estimates, cov = len(rows), rows @ self.coef, rows @ self.cov @ rows.T
        df = self.sandwich.df(rows @ self.moves)
        if not df > n - 1 or np.linalg.matrix_rank(cov, rtol=1e-10) < n:
            return np.nan, np.nan
        statistic = float(estimates @ np.linalg.solve(cov, estimates)) / n
        if self.method == "normal":
            return statistic, np.inf
        return statistic * (1 - (n - 1) / df), df - n + 1


def robust_reference(record: Record, clusters: Clusters) -> Robust:
    """Compute CR2 errors. Effects that cross the clusters, as wiggles do, are penalised columns."""
    design, estimates, working = record.spec.design, record.estimates, Linearised(record)
    curves, p = kept_smooths(record), len(record.fixed_columns)
    sds = np.concatenate([np.zeros(0), *(estimates.random[k].root.diagonal() for k in curves)])
    shared = np.hstack(
        [design.smooths[k].effects.matrix for k in curves] or [np.zeros((design.n_obs, 0))]
    )
    crossed = (working.effects(k, 0 * clusters.codes) for k in clusters.crossed + clusters.periods)
    shared = np.hstack([shared * sds, *crossed])
    fixed, (constants, shifts) = design.fixed.matrix[:, record.fixed_columns], _baselines(record)
    n_free = p + constants.shape[1]
    sandwich = Sandwich(
        working.whiten(np.hstack([fixed, constants, shared])),
        working.response,
        working.whiten(working.within(clusters)),
        clusters.codes,
        np.repeat([0.0, 1.0], [n_free, shared.shape[1]]),
    )

    # From here the parameters are those of `nuisance_cov`, and then the shared effects.
    n_own, unit = len(estimates.nuisance_cov), np.eye(shared.shape[1])
    moves = linalg.block_diag(np.eye(p), shifts, unit)
    if record.spec.family.underlying.is_gaussian:
        bread, influence = moves @ sandwich.bread @ moves.T, sandwich.influence @ moves.T
        known = linalg.block_diag(np.zeros((p, p)), estimates.nuisance_cov[p:, p:], 0 * unit)
    else:
        # The working model has neither the likelihood's curvature nor the family's parameters.
        # It gives only the adjustment for leverage, and how the shared effects follow the rest.
        given = np.linalg.inv(sandwich.information[n_free:, n_free:])
        follows = -given @ sandwich.information[n_free:, :n_free]
        lift = np.vstack([np.eye(n_own), follows @ np.linalg.pinv(moves[:n_own, :n_free])])
        cov = _given_variances(record)
        bread = lift @ cov @ lift.T + linalg.block_diag(0 * cov, given)
        known = lift @ (estimates.nuisance_cov - cov) @ lift.T
        slope = working.slopes[0][:, None]
        by_row = np.hstack([fixed * slope, working.nuisance_scores(), shared * slope])
        rows = np.arange(design.n_obs)
        scores = sparse.csr_array((np.ones(len(rows)), (clusters.codes, rows))) @ by_row
        scores[:, :n_own] -= scores[:, :n_own].mean(axis=0)
        influence = scores @ bread + sandwich.correction @ moves.T
    known += bread[:, n_own:] @ bread[n_own:]

    order = np.r_[:p, n_own : n_own + len(sds), p:n_own]
    report = np.eye(len(bread))[order] * np.r_[np.ones(p), sds, np.ones(n_own - p)][:, None]
    wiggles = (estimates.random[k].mean[0] for k in curves)
    return Robust(
        "satterthwaite",
        np.concatenate([estimates.fixed[record.fixed_columns], *wiggles, np.zeros(n_own - p)]),
        report @ (influence.T @ influence + known) @ report.T,
        report @ bread @ report.T,
        np.zeros(0),
        np.zeros(0),
        sandwich,
        report @ moves,
    )


def _baselines(record: Record) -> tuple[Array, Array]:
    """Return the columns that thresholds or baseline hazards replace, and how they move those."""
    family, design, n_kept = record.spec.family, record.spec.design, len(record.kept_nuisance)
    if family.has_intercept:
        return np.zeros((design.n_obs, 0)), np.zeros((n_kept, 0))
    strata = design.rows.get("stratum", np.zeros(design.n_obs))
    columns = np.column_stack([np.ones(design.n_obs), strata[:, None] == np.unique(strata)[1:]])
    shifts = np.zeros((n_kept, columns.shape[1]))
    shifts[n_kept - family.n_free :, 0] = family.shift()
    return columns, shifts


def _given_variances(record: Record) -> Array:
    """Return `nuisance_cov` as it would be if the random effects' covariance were known."""
    if not any(record.structure.random):
        return record.estimates.nuisance_cov
    likelihood, layout, theta = restore(record)
    n, to_user = layout.n_coef, likelihood.problem.user_map(layout.coef)[1]
    return to_user @ solve_newton(likelihood.information(layout, theta)[:n, :n], to_user.T)
