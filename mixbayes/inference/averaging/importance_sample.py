"""One random part, with its variances and the family's parameters integrated by sampling.

Given those, the log-likelihood is a quadratic in the fixed coefficients: exactly for a Gaussian
model, and nearly otherwise. So a few weighted quadratics serve every set of fixed terms.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mixbayes._arrays import Array, outer
from mixbayes.inference.averaging.coordinates import Coordinates
from mixbayes.inference.averaging.priors import Priors
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Expansion, Fit, Likelihood
from mixbayes.inference.newton import Derivatives, Objective, minimize, positive_definite
from mixbayes.inference.problem import Params
from mixbayes.models.design import Structure

_DF = 10
# The scatter allowed between a cheaper log-likelihood and the real one. `quadratics` corrects it.
_AGREEMENT = 0.5


@dataclass(frozen=True, eq=False)
class Quadratics:
    """Each is A such that the log-likelihood is -(b, -1)' A (b, -1) / 2, in the prior's basis."""

    matrices: Array
    log_weights: Array


def _log_evidence(matrices: Array, columns: Array, is_slab: Array, width: float) -> Array:
    """Integrate quadratics over the coefficients of `columns`, with the others at 0."""
    slab = is_slab[columns]
    information = matrices[..., columns[:, None], columns] + np.diag(slab / width**2)
    lower = np.linalg.cholesky(information)
    half = np.linalg.solve(lower, matrices[..., columns, -1:])[..., 0]
    log_volume = np.log(lower.diagonal(0, -2, -1)).sum(axis=-1) + slab.sum() * np.log(width)
    return ((half**2).sum(axis=-1) - matrices[..., -1, -1]) / 2 - log_volume


class ImportanceSample:
    """Weighted draws of all but the fixed coefficients, under the model that `fit` has.

    They are weighed with a slab of one `width`, which `quadratics` then divides out again.
    """

    def __init__(self, likelihood: Likelihood, priors: Priors, fit: Fit, width: float) -> None:
        self._likelihood, self._priors, self._width = likelihood, priors, width
        self.layout = layout = Layout(likelihood.problem, fit.structure)
        self._positive, p = priors.positive(layout), priors.first_sampled(layout)
        start = likelihood.lift(layout, fit.params)
        start[p:][self._positive] = np.abs(start[p:][self._positive])
        mode = minimize(self._steadied(), start, exact=likelihood.exact_hessian, tolerance=1e-2)
        cov = np.linalg.inv(positive_definite(mode.hessian)) if layout.size else mode.hessian
        self._beta, self._mode = mode.theta[:p], mode.theta[p:]
        self._coordinates = Coordinates(layout, self._positive)
        steps = 1e-6 * np.sqrt(cov.diagonal()[p:])
        points = self._coordinates.free(self._mode + np.vstack([0 * steps, np.diag(steps)]))
        jacobian = (points[1:] - points[0]) / steps[:, None]
        self._centre, self._cov = points[0], jacobian.T @ cov[p:, p:] @ jacobian
        self._shortcut: tuple[Expansion, float] | None = None
        self.scatter = 0.0
        """How far a cheaper likelihood, if the draws were weighed by one, is from the real one."""
        self.draws, self._free, self.log_weights = self._mode[None], points[:1], np.zeros(1)

    def _steadied(self) -> Objective:
        """Return the likelihood under a smooth prior that keeps its mode off the boundaries."""
        layout, p = self.layout, self._priors.first_sampled(self.layout)
        plain = self._likelihood.objective(layout)
        mean, whitener = self._priors.normal_part(layout)
        centre = np.zeros(layout.size)
        precision = np.eye(layout.size) / self._priors.unit.max() ** 2
        centre[p : layout.n_coef], precision[:p] = mean, 0
        precision[p : layout.n_coef, p : layout.n_coef] = whitener.T @ whitener
        for k in self._likelihood.problem.design.smooths:
            # Fine wiggles need a variance far above the curve's own size.
            precision[layout.n_coef :][layout.spans()[k][1]] /= 100
        pivots = np.append(np.zeros(p, bool), self._positive)

        def objective(theta: Array) -> tuple[float, Derivatives]:
            value, inner = plain(theta)
            pull, inverse = precision @ (theta - centre), pivots / np.where(pivots, theta, 1)

            def derivatives() -> tuple[Array, Array]:
                gradient, hessian = inner()
                return gradient + pull - inverse, hessian + precision + np.diag(inverse**2)

            return value + pull @ (theta - centre) / 2 - np.log(theta[pivots]).sum(), derivatives

        return objective

    @property
    def log_evidence(self) -> float:
        """The log of the marginal likelihood, up to a constant that all samples share."""
        return float(special.logsumexp(self.log_weights))

    @property
    def weights(self) -> Array:
        """The draws' weights, which sum to 1."""
        return special.softmax(self.log_weights)

    @property
    def entries(self) -> Array:
        """The draws' Cholesky entries."""
        return self.draws[:, self.draws.shape[1] - self.layout.n_covariance :]

    @property
    def error(self) -> float:
        """The Monte Carlo standard error of `log_evidence`."""
        return float(np.sqrt(max((self.weights**2).sum() - 1 / len(self.draws), 0)))

    def draw(self, n_draws: int, random: np.random.Generator) -> None:
        """Draw afresh from a t distribution, fitted to the last draws as far as they tell."""
        weights, size = self.weights, len(self._centre)
        if len(weights) > 1:
            self._shortcut = self._shortcut or self._find_shortcut()
            trust = 1 / (1 + (3 * size + 5) * (weights**2).sum())
            mean = weights @ self._free
            spread = (self._free - mean).T * weights @ (self._free - mean)
            self._centre = self._centre + trust * (mean - self._centre)
            self._cov = self._cov + trust * (spread - self._cov)
        half = random.standard_normal((n_draws // 2 if size else 1, size))
        if len(half) > 3 * size > 0:
            half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        half /= np.sqrt(random.chisquare(_DF, (len(half), 1)) / _DF)
        noise, lower = np.vstack([half, -half]), np.linalg.cholesky(self._cov)
        self._free = self._centre + noise @ lower.T
        self.draws, log_jacobian = self._coordinates.values(self._free)
        log_proposal = special.gammaln((_DF + size) / 2) - special.gammaln(_DF / 2)
        log_proposal -= size / 2 * np.log(_DF * np.pi) + np.log(lower.diagonal()).sum()
        log_proposal = log_proposal - (_DF + size) / 2 * np.log1p((noise**2).sum(axis=1) / _DF)
        expansion, shift = self._shortcut or (self._exact(self._likelihood, self.layout), 0.0)
        self._evidence = self._evidence_by(expansion) + shift
        self.log_weights = self._evidence + self._priors.log_density(self.layout, self.draws)
        self.log_weights += log_jacobian - log_proposal - np.log(len(noise))

    def _evidence_by(self, expansion: Expansion) -> Array:
        matrices = self._expand(expansion, self.layout, self._beta, self.draws)
        columns = np.arange(len(self.layout.fixed))
        return _log_evidence(
            matrices, columns, self._priors.is_slab[self.layout.fixed], self._width
        )

    def _find_shortcut(self) -> tuple[Expansion, float] | None:
        """Return a cheaper likelihood and what to add to it, if it agrees at the present draws."""
        with contextlib.suppress(np.linalg.LinAlgError):
            if cheaper := self._likelihood.linearised(
                self.layout, np.append(self._beta, self._mode)
            ):
                # A few draws may hold all the weight, and would agree with anything.
                gaps, weights = self._evidence - self._evidence_by(cheaper), self.weights**0.5
                shift = float(np.average(gaps, weights=weights))
                scatter = float(np.sqrt(np.average((gaps - shift) ** 2, weights=weights)))
                if scatter < _AGREEMENT:
                    self.scatter = scatter
                    return cheaper, shift
        return None

    def _exact(self, likelihood: Likelihood, layout: Layout) -> Expansion:
        p = layout.size - len(self._mode)
        return lambda thetas: likelihood.quadratics(layout, thetas, p)

    def quadratics(self, likelihood: Likelihood, count: int) -> Quadratics:
        """Thin the draws to `count`, and expand `likelihood` at each in all fixed columns."""
        problem, layout = likelihood.problem, self._widened(likelihood)
        beta = np.append(np.zeros(problem.n_fixed), self._beta[len(self.layout.fixed) :])
        beta[self.layout.fixed] = self._beta[: len(self.layout.fixed)]
        # In order of size, evenly spaced draws represent the variances best.
        order = np.argsort((self.entries**2).sum(axis=1))
        picks = order[
            np.searchsorted(self.weights[order].cumsum(), (np.arange(count) + 0.5) / count)
        ]
        likelihood.loglik(layout, np.append(beta, self._mode))  # Quadrature settles its rule.
        log_weights = self.log_evidence - np.log(count) - self._evidence[picks]
        expansion = self._exact(likelihood, layout)
        return Quadratics(self._expand(expansion, layout, beta, self.draws[picks]), log_weights)

    def _expand(self, expansion: Expansion, layout: Layout, beta: Array, draws: Array) -> Array:
        """Return each draw's quadratic, expanded at `beta`."""
        p, thetas = len(beta), np.hstack([np.tile(beta, (len(draws), 1)), draws])
        value, score, information = expansion(thetas)
        linear, matrices = score + information @ beta, np.empty((len(draws), p + 1, p + 1))
        matrices[:, :p, :p], matrices[:, p, :p], matrices[:, :p, p] = information, linear, linear
        matrices[:, p, p] = (score + linear) @ beta - 2 * value
        for j in range(len(layout.fixed), p):
            pivot = matrices[:, j, j].copy()
            matrices -= outer(matrices[:, j], matrices[:, j] / pivot[:, None])
            matrices[:, p, p] += np.log(pivot)
        basis = np.zeros((p + 1, len(layout.fixed) + 1))
        basis[: len(layout.fixed), :-1] = self._priors.basis[layout.fixed][:, layout.fixed]
        basis[p, -1] = 1
        return basis.T @ matrices @ basis

    def mean(self, likelihood: Likelihood, beta: Array) -> Params:
        """Return the draws' mean, with the coefficients `beta` of all fixed columns."""
        params = self.layout.unpack(np.append(self._beta, self.weights @ self.draws))
        params.coef[: len(beta)] = beta
        if n_own := len(self._beta) - len(self.layout.fixed):
            # Thresholds and hazards follow the coefficients, by one Newton step.
            layout = self._widened(likelihood)
            found = likelihood.quadratics(layout, layout.pack(params)[None], layout.n_coef)
            params.coef[-n_own:] += np.linalg.solve(
                found[2][0, -n_own:, -n_own:], found[1][0, -n_own:]
            )
        return params

    def _widened(self, likelihood: Likelihood) -> Layout:
        everything = Structure.full(likelihood.problem.design).fixed
        return Layout(likelihood.problem, replace(self.layout.structure, fixed=everything))
