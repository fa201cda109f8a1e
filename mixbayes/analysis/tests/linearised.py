"""A fit as a linear mixed model whose rows have unit noise, laid out by cluster."""

import numpy as np
from scipy import linalg

from mixbayes._arrays import Array
from mixbayes._limits import check_memory
from mixbayes.analysis.residuals import innovations
from mixbayes.analysis.tests.clusters import Clusters, blocks
from mixbayes.models.rows import make_point
from mixbayes.models.terms.linked import LinkedTerm
from mixbayes.results.random_design import RandomDesign
from mixbayes.results.record import Record
from mixbayes.results.rows import fitted_point

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_MAX_STEPS, _SETTLED = 20, 1e-3


class Linearised:
    """The working model of a fit. For a Gaussian response it is exact.

    Otherwise each row's `slopes` and curvature are averaged over a normal approximation to its
    predictor given the data. The slopes of a cluster then sum to its score in the marginal
    likelihood, which those at the mode do not.
    """

    def __init__(self, record: Record) -> None:
        self._record, self._random, design = record, RandomDesign(record), record.spec.design
        self._point = fitted_point(record.spec, record.structure, record.estimates)
        self._base = design.fixed.matrix @ record.estimates.fixed
        self._base += 0.0 if design.offset is None else design.offset
        self._eta, sd = self._point[0], np.zeros(design.n_obs)
        self._expand(sd)
        if not record.spec.family.underlying.is_gaussian and any(
            z.size for z in self._random.loadings
        ):
            self._settle()

    def _expand(self, sd: Array) -> None:
        """Average the derivatives of the log-density over predictors with this deviation."""
        family, design = self._record.spec.family, self._record.spec.design
        total = np.zeros((1 + len(self._point), design.n_obs))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum()) if sd.any() else [(0, 1)]:
            point = [self._eta + node * sd, *self._point[1:]]
            _, first, second = family.derivatives(point, design.rows, 2)
            for row, value in zip(total, [-second[0][0], *first]):
                row += weight * value
        total *= 1.0 if design.weights is None else design.weights
        # An outlier, or a likely extra zero, can have a density that curves the wrong way.
        floor = 0 if family.underlying.is_gaussian else 1e-6 * np.median(np.abs(total[0])) + 1e-300
        self._root, self.slopes = np.sqrt(total[0].clip(floor)), total[1:]

    def _settle(self) -> None:
        none, is_bounded = (
            np.zeros((len(self._eta), 1)),
            self._record.spec.family.link != "identity",
        )
        for step in range(_MAX_STEPS):
            hat = self._random.hat_matrix(none, [*map(self.whiten, self._random.loadings)], 1.0)
            change = (self.slopes[0] / self._root - hat.residual(self.response)) / self._root
            sd = np.sqrt(hat.leverages.clip(0)) / self._root
            if is_bounded:
                change, sd = change.clip(-1, 1), sd.clip(0, 3)
            if step and np.mean((self._root * change) ** 2) < _SETTLED**2:
                break
            self._eta = self._eta + change
            self._expand(sd)

    @property
    def response(self) -> Array:
        """The working response, less the fixed terms and the offset."""
        return self.whiten(self._eta - self._base + self.slopes[0] / self._root**2)

    def whiten(self, columns: Array) -> Array:
        """Put a vector, or the columns of a matrix, on the scale of unit, independent noise."""
        return innovations(self._record, (columns.T * self._root).T)

    def nuisance_scores(self) -> Array:
        """Return each row's score for the kept parameters of the family and its linear models."""
        spec, nuisance = self._record.spec, self._record.estimates.nuisance
        scores, zero = [np.zeros((len(self._eta), 0))], np.zeros(len(self._eta))
        for place in self._record.kept_nuisance:
            # The predictors are linear in these. One that is absent stays at minus infinity.
            moved = make_point(spec, zero, nuisance + (np.arange(len(nuisance)) == place))
            with np.errstate(invalid="ignore"):
                steps = np.nan_to_num(np.array(moved[1:]) - np.array(self._point[1:]))
            scores.append((steps * self.slopes[1:]).sum(axis=0)[:, None])
        return np.hstack(scores)

    def effects(self, k: int, codes: Array) -> Array:
        """Return each row's loadings on the standard effects of term `k` in its cluster."""
        factor, loadings = self._record.spec.design.factors[k], self._random.loadings[k]
        sets, parent = blocks(factor), np.full(factor.n_groups, -1)
        parent[sets[factor.group_index]] = codes
        parent, place = parent[sets], np.zeros(factor.n_groups, int)
        order = np.flatnonzero(parent >= 0)
        order = order[parent[order].argsort(kind="stable")]
        counts = np.bincount(parent[order])
        place[order] = np.arange(len(order)) - (counts.cumsum() - counts).repeat(counts)
        size = 6.0 * len(codes) * counts.max() * max(loadings.shape[1], 1)
        check_memory(size, "Robust errors", "Use se='model'.")
        roots = np.zeros((factor.n_groups, counts.max()))
        roots[order, place[order]] = 1
        if isinstance(factor, LinkedTerm):
            inverse = factor.between.inverse[order][:, order]
            for end, n in zip(counts.cumsum(), counts):
                upper = linalg.cholesky(inverse[end - n : end, end - n : end].toarray())
                roots[order[end - n : end], :n] = linalg.solve_triangular(upper, np.eye(n))
        return (roots[factor.group_index, :, None] * loadings[:, None]).reshape(len(codes), -1)

    def within(self, clusters: Clusters) -> Array:
        """Return the `effects` of all the terms that lie inside the clusters."""
        found = [self.effects(k, clusters.codes) for k in clusters.inside]
        return np.hstack([np.zeros((len(self._eta), 0)), *found])
