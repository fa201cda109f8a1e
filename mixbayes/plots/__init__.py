"""Plots of results.

Each draws on the matplotlib Axes `ax`, or on a new one, and returns it; `check`, `imputed` and
`smooths` draw a Figure.
"""

from mixbayes.plots._check import check
from mixbayes.plots._coefficients import coefficients
from mixbayes.plots._effects import random_effects, residuals
from mixbayes.plots._fields import field, variogram
from mixbayes.plots._many import p_values, volcano
from mixbayes.plots._means import contrasts, means
from mixbayes.plots._missing import imputed, missing
from mixbayes.plots._path import coefficient_path, convergence, criterion, random_path
from mixbayes.plots._smooths import smooths
from mixbayes.plots._terms import evidence, probabilities, stability

__all__ = [
    "check",
    "coefficient_path",
    "coefficients",
    "contrasts",
    "convergence",
    "criterion",
    "evidence",
    "field",
    "imputed",
    "means",
    "missing",
    "p_values",
    "probabilities",
    "random_effects",
    "random_path",
    "residuals",
    "smooths",
    "stability",
    "variogram",
    "volcano",
]
