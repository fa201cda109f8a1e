"""The posterior in the variables in which it is easiest to sample."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer.util import log_density

from mixbayes.inference.estimates import Fitted
from mixbayes.inference.sampling.expansion import pseudo_likelihoods
from mixbayes.inference.sampling.posterior import BayesianModel, FamilyValues, RandomEffects
from mixbayes.inference.sampling.potential import Potential
from mixbayes.inference.sampling.pseudo_likelihood import standardise

_MOST_DENSE = 100
"""Crossed effects stay a little correlated, so this many may join the dense mass matrix."""


class StandardisedModel(BayesianModel):
    """The same posterior, with the effects standardised at their conditional mode and curvature.

    The factors are taken from the smallest, each given those before it. With Gaussian errors the
    last one's standardisation is exact, which integrates it out. A term whose groups are not
    independent stays non-centred.
    """

    def __init__(self, fit: Fitted, priors: Mapping[str, Any] | None) -> None:
        super().__init__(fit, priors)
        design, parts = fit.spec.design, self._rows.parts
        self._plain = [term for term in self._random if not term.has_independent_groups]
        known = (term for term in self._random if term.has_independent_groups)
        self._terms = sorted(known, key=lambda term: term.size)
        free = np.arange(len(design.errors.names), len(fit.estimates.nuisance))
        self._places = np.concatenate([*(part.columns for part in parts), free])
        order = [term.k for term in self._terms]
        with jax.enable_x64(True):
            self._pseudo = pseudo_likelihoods(fit, order, self._places) if order else []
        self._integrated = [
            term
            for term in self._terms[-1:]
            if fit.spec.family.underlying.is_gaussian
            and all(p.is_within(term.group_index) for p in parts)
        ]

    def potential(self) -> Potential:
        """Return what the sampler needs, starting from the fit."""
        totals = np.cumsum([term.size for term in self._terms[:-1]])
        local = [*self._plain, *self._terms[np.count_nonzero(totals <= _MOST_DENSE) :]]
        return Potential(
            self, self.start, [t.site for t in local], [t.site for t in self._integrated]
        )

    def _add_effects(self, eta: Any, fixed: Any, family: FamilyValues) -> Any:
        estimates = self._fit.estimates
        eta += sum(term.predictor(term.effects(*term.sample())) for term in self._plain)
        coefficients = [
            fixed - estimates.fixed[self._fit.fixed_columns],
            family.nuisance[self._places] - estimates.nuisance[self._places],
        ]
        for term, pseudo in zip(self._terms, self._pseudo):
            root, noise = term.sample()
            if term not in self._integrated:
                standard, correction = pseudo.standardise(root, jnp.hstack(coefficients), noise)
            elif self._rows.parts or self._plain:
                standard, correction = standardise(root, *self._expand(term, eta, family), noise)
            else:
                # With sigma alone, the fit's sums need only be rescaled.
                fixed_moves, (log_ratio,), *earlier = coefficients
                score = pseudo.score_at(jnp.hstack([fixed_moves, 0.0, *earlier]))
                c = jnp.exp(-2 * log_ratio)
                standard, correction = standardise(root, c * pseudo.information, c * score, noise)
            numpyro.factor(f"standardised {term.site}", correction)
            effects = term.effects(root, standard)
            eta += term.predictor(effects)
            coefficients.append(effects.ravel())
        return eta

    def _expand(self, term: RandomEffects, eta: Any, family: FamilyValues) -> tuple[Any, Any]:
        """Return each group's information and score. A Gaussian likelihood has no more to it."""

        def likelihood(eta: Any) -> Any:
            with handlers.block():
                return log_density(self._rows.observe, (eta, family), {}, {})[0]

        slope, change = jax.linearize(jax.grad(likelihood), eta)
        columns = jnp.hstack([slope, *(-change(z[:, None]) for z in term.Z.T)])
        products = term.Z[:, :, None] * columns[:, None]
        sums = jax.ops.segment_sum(products, term.group_index, term.n_groups)
        return sums[:, :, 1:], sums[:, :, 0]
