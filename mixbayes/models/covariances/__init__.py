"""Covariance structures, one to a file."""

from mixbayes.models.covariances.ar1 import AR1
from mixbayes.models.covariances.compound_symmetry import CompoundSymmetry
from mixbayes.models.covariances.correlation import Correlation
from mixbayes.models.covariances.toeplitz import Toeplitz
from mixbayes.models.covariances.unstructured_visits import UnstructuredVisits

CORRELATIONS: dict[str, type[Correlation]] = {
    kind.name: kind for kind in (AR1, CompoundSymmetry, Toeplitz, UnstructuredVisits)
}
