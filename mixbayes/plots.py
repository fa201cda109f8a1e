"""Plots of results. Each draws on the matplotlib Axes `ax`, or on a new one, and returns it."""

from mixbayes.results._plot_effects import random_effects, residuals
from mixbayes.results._plot_selection import (
    coefficient_path,
    convergence,
    criterion,
    evidence,
    random_path,
    stability,
)

__all__ = [
    "coefficient_path",
    "convergence",
    "criterion",
    "evidence",
    "random_effects",
    "random_path",
    "residuals",
    "stability",
]
