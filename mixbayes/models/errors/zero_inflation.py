"""A linear model for the logit of an extra zero."""

from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.models.errors.predictor import Predictor
from mixbayes.models.families.base import Family
from mixbayes.models.families.hurdle import Hurdle
from mixbayes.models.families.zero_inflated import Inflated
from mixbayes.models.priors import WIDTH, Priors


class ZeroInflation(Predictor):
    """Without its intercept there are no extra zeros, which is a logit of minus infinity."""

    argument = name = "zero_inflation"
    needs, slot, owns_intercept, moves_mean, prior_sd = "is_count", -1, True, True, 1.5
    is_one_sided = True

    @property
    def _is_hurdle(self) -> bool:
        """Whether it accounts for all the zeros, and so cannot be dropped."""
        return self.errors.terms[self.terms[0]].protected

    @property
    def description(self) -> str:
        return f"a logit model for {'the zeros as a hurdle' if self._is_hurdle else 'extra zeros'}"

    @property
    def heading(self) -> str:
        if self._is_hurdle:
            return "Hurdle: the logit of the probability of a zero"
        return "Extra zeros: the logit of their probability"

    @property
    def start(self) -> Array:
        return np.append(-1.5, super().start[1:])

    @property
    def absent(self) -> Array:
        return np.append(-np.inf, super().absent[1:])

    @classmethod
    def extend(cls, family: Family) -> Family:
        return (Hurdle if family.is_truncated else Inflated)(family.link, family)

    def _centre(self, priors: Priors) -> Array:
        """Return where the intercept's prior applies: by default, at the covariates' means."""
        return self.matrix.mean(axis=0) * (self.errors.names[self.places[0]] not in priors.given)

    def declare(self, priors: Priors, nuisance: Array) -> None:
        super().declare(priors, nuisance)
        values = self.values(nuisance)
        value = max(values[0] + self._centre(priors) @ values[1:], -8.0)
        priors.declare(self.errors.names[self.places[0]], "Normal", (value, WIDTH), value)

    def sample(self, priors: Priors, xp: Any) -> Any:
        values = super().sample(priors, xp)
        return values.at[0].add(-self._centre(priors) @ values[1:])

    def unbounded(self, nuisance: Array) -> str | None:
        values = self.values(nuisance)
        logits = values[0] + self.matrix @ values[1:]
        if self._is_hurdle and np.abs(logits).max() > 12:
            return (
                "The probability of a zero is estimated as 0 or 1 in some rows, so the "
                "coefficients of zero_inflation are unbounded and mean little. Simplify it."
            )
        if logits.min() > -12:
            return None
        return (
            "The probability of an extra zero is estimated as 0 in some or all rows, so the "
            "coefficients of zero_inflation are unbounded and mean little. Simplify or remove it."
        )
