"""Covariance structures, one to a file."""

from mixbayes.models.covariances.ar1 import AR1
from mixbayes.models.covariances.compound_symmetry import CompoundSymmetry
from mixbayes.models.covariances.correlation import Correlation

CORRELATIONS: dict[str, type[Correlation]] = {kind.name: kind for kind in (AR1, CompoundSymmetry)}
