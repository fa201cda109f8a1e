"""Plots of results. Each draws on the matplotlib Axes `ax`, or on a new one, and returns it."""

from mixbayes.results._plot_effects import random_effects, residuals
from mixbayes.results._plot_path import coefficient_path, convergence, criterion, random_path
from mixbayes.results._plot_terms import evidence, stability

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
