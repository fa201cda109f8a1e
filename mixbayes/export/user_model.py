"""A hierarchical NumPyro model's selected form, and draws under its own site names."""

from collections.abc import Mapping
from typing import Any

from mixbayes._errors import InputError
from mixbayes.models.numpyro.reduced import ReducedModel
from mixbayes.results.record import Record


def reduced_model(record: Record, priors: Mapping[str, Any] | None) -> ReducedModel:
    """Return the user's function with the dropped candidates at 0."""
    if priors:
        raise InputError("The NumPyro function has its own priors. Change them there.")
    if record.spec.source is None:
        raise InputError(
            "A saved file holds no code, so this result lacks its NumPyro function. Build the "
            "model again to do this."
        )
    return ReducedModel(record.spec.source, record.spec.design, record.structure)
