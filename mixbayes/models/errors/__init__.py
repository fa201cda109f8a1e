"""The parts of an error structure, one kind to a file. Each is an argument of ``Model``."""

from mixbayes.models.errors.base import Part
from mixbayes.models.errors.correlated import CorrelatedErrors
from mixbayes.models.errors.dispersion import Dispersion
from mixbayes.models.errors.predictor import Predictor
from mixbayes.models.errors.zero_inflation import ZeroInflation

PREDICTORS: dict[str, type[Predictor]] = {
    kind.argument: kind for kind in (Dispersion, ZeroInflation)
}
PARTS: dict[str, type[Part]] = {**PREDICTORS, CorrelatedErrors.argument: CorrelatedErrors}
