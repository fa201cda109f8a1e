"""The priors that a model's parts declare, or the user's in their place.

NumPyro is imported on use, so that a fit never waits for it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixbayes._errors import InputError, suggestion

WIDTH = 2.5
"""The standard deviation of a weakly informative prior, in units of the data's own spread."""


class Priors:
    """Each parameter's prior, start and unit, by the key that a user would give."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"priors must be a dict of NumPyro distributions; got {given!r}.")
        self.given, self.start = dict(given or {}), dict[str, Any]()
        self.priors: dict[str, Any] = {}
        self._units: dict[str, float] = {}

    def declare(
        self,
        key: str,
        kind: str,
        arguments: tuple[Any, ...],
        start: Any,
        unit: float = 1.0,
        group: str = "",
    ) -> None:
        """Choose a prior, by default the NumPyro distribution named `kind`.

        The sampler sees the parameter over `unit`, free of the user's units.
        """
        import numpyro.distributions as dist

        default = getattr(dist, kind)(*arguments).to_event()
        source, prior = key if key in self.given else group, default
        if source in self.given:
            prior = self.given[source]
            _check(source, prior, default, strict=group == "sd")
        self.priors[key], self._units[key] = prior, unit
        if np.all(prior.support(start)):
            self.start[f"scaled {key}"] = np.asarray(start) / unit

    def check_keys(self) -> None:
        """Refuse a prior that no parameter has taken."""
        for key in self.given.keys() - {*self.priors, "fixed", "sd"}:
            hint = suggestion(str(key), self.priors)
            raise InputError(f"There is no parameter {key!r} for a prior. {hint}")

    def sample(self, key: str) -> Any:
        """Draw a parameter, in the user's units."""
        import numpyro
        import numpyro.distributions as dist

        prior, unit = self.priors[key], self._units[key]
        if unit != 1:
            scaling = dist.transforms.AffineTransform(0.0, 1 / unit, domain=prior.support)
            prior = dist.TransformedDistribution(prior, scaling)
        return unit * numpyro.sample(f"scaled {key}", prior)


def _check(key: str, prior: Any, default: Any, strict: bool) -> None:
    """Refuse a prior whose values are not of the kind that the default's are."""
    import jax
    import numpyro.distributions as dist

    if not isinstance(prior, dist.Distribution):
        raise InputError(f"The prior for {key!r} must be a NumPyro distribution; got {prior!r}.")
    suits = prior.shape() == default.shape() and not prior.support.is_discrete
    if suits:
        try:
            values = prior.sample(jax.random.key(0), (1000,))
        except NotImplementedError:
            values = dist.biject_to(prior.support)(np.zeros((1, *prior.shape())))
        # Draws of a vague prior on a positive number can underflow to 0.
        inside = default.support(values + 1e-300 * (prior.shape() == ()))
        suits = bool(np.all(inside)) and not (strict and prior.support(-1e-9))
    if not suits:
        raise InputError(
            f"The prior for {key!r} must be a continuous distribution on {_kind(default)}; got "
            f"{type(prior).__name__} with values of shape {prior.shape()}."
        )


def _kind(default: Any) -> str:
    from numpyro.distributions import constraints

    support, shape = default.support, default.shape()
    if support is constraints.corr_cholesky:
        return f"Cholesky factors of correlations, such as LKJCholesky({shape[0]}, 2.0)"
    if shape:
        return f"arrays of shape {shape} within {support}"
    if hasattr(support, "upper_bound"):
        return (
            f"one number between {float(support.lower_bound):g} and {float(support.upper_bound):g}"
        )
    return "one number" if support(-1.0) else "one positive number"
