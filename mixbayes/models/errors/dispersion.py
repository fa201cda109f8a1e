"""A linear model for the log of the family's spread."""

from typing import Any

from mixbayes.models.errors.predictor import Predictor


class Dispersion(Predictor):
    """The spread is the family's first parameter: sigma, a scale, a shape or a precision."""

    argument = name = "dispersion"
    description, heading = "a log-linear model for the dispersion", "Dispersion: the log of {}"
    needs, slot, owns_intercept, moves_mean, prior_sd = "has_spread", 1, False, False, 0.5

    def at_means(self, nuisance: Any) -> Any:
        return self.matrix.mean(axis=0) @ nuisance[self.columns]
