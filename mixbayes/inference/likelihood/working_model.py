"""A model linearised at a point."""

from typing import NamedTuple

from mixbayes._arrays import Array


class Projection(NamedTuple):
    """One factor's columns Z against the (linearised) marginal covariance V, group by group."""

    random: Array
    """Z'V^-1 Z."""
    fixed: Array
    """Z'V^-1 X."""
    residual: Array
    """Z'V^-1 (y - X beta)."""


class WorkingModel(NamedTuple):
    """The model linearised at a point: scores and information for the columns of a layout."""

    score: Array
    information: Array
    projections: list[Projection]
