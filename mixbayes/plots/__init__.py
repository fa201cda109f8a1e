"""Plots of results. Each draws on the matplotlib Axes `ax`, or on a new one, and returns it."""

from mixbayes.plots._coefficients import coefficients
from mixbayes.plots._effects import random_effects, residuals
from mixbayes.plots._means import contrasts, means
from mixbayes.plots._path import coefficient_path, convergence, criterion, random_path
from mixbayes.plots._terms import evidence, stability

__all__ = [
    "coefficient_path",
    "coefficients",
    "contrasts",
    "convergence",
    "criterion",
    "evidence",
    "means",
    "random_effects",
    "random_path",
    "residuals",
    "stability",
]
