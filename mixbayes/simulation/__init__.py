"""Simulate grouped data, and measure how well a result recovers the truth."""

from mixbayes.simulation._catalogue import design, design_names
from mixbayes.simulation._design import Design, simulate
from mixbayes.simulation._measures import measures

__all__ = ["Design", "design", "design_names", "measures", "simulate"]
