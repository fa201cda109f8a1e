"""Distribution-free uncertainty for moment estimates: sandwich forms and a bootstrap."""

import numpy as np

from mixbayes._arrays import Array, chunks, outer, psd_root, times
from mixbayes._resampling import fit_resamples
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.group_sums import GroupSums
from mixbayes.inference.linalg.group_graph import Bins
from mixbayes.inference.problem import Problem
from mixbayes.inference.selection.moment.loss import weighted_rows


class GroupEquations:
    """Each group's share of the estimating equations of a layout."""

    def __init__(self, problem: Problem, layout: Layout, sums: GroupSums) -> None:
        self.problem, self.layout, self.sums = problem, layout, sums
        (self._factor,) = problem.design.factors
        self._precision = problem.rows.get("precision", np.broadcast_to(1.0, problem.n_obs))

    def _group_sum(self, values: Array, part: slice) -> Array:
        return Bins(self._factor.group_index[part], self._factor.n_groups).sum(values)

    def fixed_cov(self, root: Array, beta: Array) -> Array:
        """Return the sandwich covariance of generalised least squares, for a relative `root`."""
        problem, p, system = self.problem, len(beta), self.sums.system([root])
        scores = -times(system.whitened, np.append(-beta, 1))
        scores = np.einsum("mkp,mk->mp", system.whitened[:, :, :p], scores)
        for part in chunks(problem.n_obs, p + 1):
            X = problem.X(part, self.layout.fixed)
            residual = (problem.rows["y"][part] - X @ beta) * self._precision[part]
            scores += self._group_sum(X * residual[:, None], part)
        spread = np.linalg.solve(system.gram[:p, :p], scores.T)
        return spread @ spread.T

    def gram(self, root: Array, groups: Array) -> Array:
        """Return [X y]'V^-1 [X y], with each group counted as often as `groups` says."""
        whitened = self.sums.system([root]).whitened
        gram = -np.einsum("m,mka,mkb->ab", groups, whitened, whitened, optimize=True)
        for part in chunks(self.problem.n_obs, len(gram)):
            both = np.column_stack(
                [self.problem.X(part, self.layout.fixed), self.problem.rows["y"][part]]
            )
            gram += both.T * (groups[self._factor.group_index[part]] * self._precision[part]) @ both
        return gram

    def pair_equations(self, beta: Array) -> tuple[Array, Array, Array]:
        """Return each group's normal equations for the free covariances, and its sum of squares."""
        (block,), zz = self.layout.blocks, self.sums.zz
        (a, b), n_groups = block.free, len(zz)
        twice = 2.0 - (a == b)
        diagonal = np.zeros((n_groups, len(a) + 1, len(a) + 1))
        squares = np.zeros(n_groups)
        for part in chunks(self.problem.n_obs, diagonal[0].size):
            z, residual = weighted_rows(self.problem, self.layout, beta, part)
            features = np.column_stack([z[:, a] * z[:, b] * twice, residual**2])
            by_row = outer(features, features).reshape(len(z), -1)
            diagonal += self._group_sum(by_row, part).reshape(diagonal.shape)
            squares += self._group_sum(residual**2, part)
        pairs = zz[:, a][:, :, a] * zz[:, b][:, :, b] + zz[:, a][:, :, b] * zz[:, b][:, :, a]
        scores = times(self.sums.zw, np.append(-beta, 1))
        hessians = pairs * np.outer(twice, twice) / 2 - diagonal[:, :-1, :-1]
        return (
            hessians / 2,
            (scores[:, a] * scores[:, b] * twice - diagonal[:, :-1, -1]) / 2,
            squares,
        )

    def symmetric(self, entries: Array) -> Array:
        """Return the covariance, in the layout's basis, that has these free entries."""
        lower = self.layout.blocks[0].covariance.root(entries)
        return lower + np.tril(lower, -1).T

    def variance_se(self, beta: Array) -> Array:
        """Return the sandwich standard errors of the variances (Ahn et al., Lemma 2)."""
        hessians, linears, _ = self.pair_equations(beta)
        inverse = np.linalg.pinv(hessians.sum(axis=0), rcond=1e-10)
        influence = (linears - times(hessians, inverse @ linears.sum(axis=0))) @ inverse
        basis, (a, b) = self.layout.blocks[0].basis, self.layout.blocks[0].free
        return np.linalg.norm(influence @ (basis[:, a] * basis[:, b] * (2 - (a == b))).T, axis=0)


def bootstrap(
    equations: GroupEquations,
    beta: Array,
    root: Array,
    sigma: float,
    n_draws: int,
    random: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Re-solve the estimating equations on resampled groups, and centre that on the estimates.

    `root` is in the layout's basis. Return draws of the coefficients, of the root and of sigma.
    """
    sums, n_groups = equations.sums, len(equations.sums.zz)
    hessians, linears, squares = equations.pair_equations(beta)
    sizes = equations.problem.design.factors[0].sizes

    def solve(counts: Array) -> tuple[Array, Array, float]:
        entries = np.linalg.lstsq(np.tensordot(counts, hessians, 1), counts @ linears, rcond=1e-10)[
            0
        ]
        cov = equations.symmetric(entries)
        variance = (counts @ squares - np.vdot(np.tensordot(counts, sums.zz, 1), cov)) / (
            counts @ sizes
        )
        gram = equations.gram(root / sigma, counts)
        return np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0], cov, variance

    centre = solve(np.ones(n_groups))
    resamples = (
        np.bincount(random.integers(n_groups, size=n_groups), minlength=n_groups)
        for _ in range(n_draws)
    )
    fits, _ = fit_resamples(solve, resamples, n_draws)
    betas, covs, variances = (np.array(each) - mid for each, mid in zip(zip(*fits), centre))
    sigmas = np.sqrt((sigma**2 + variances).clip(1e-4 * sigma**2))
    return beta + betas, psd_root(root @ root.T + covs), sigmas
