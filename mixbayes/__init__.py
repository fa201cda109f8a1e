"""Select the fixed and random effects of a mixed model.

The names in ``__all__`` are the whole public interface.
"""

import importlib as _importlib
import typing as _typing

from mixbayes._errors import (
    AssumptionWarning,
    ConvergenceWarning,
    DataWarning,
    EstimateWarning,
    InputError,
    MixbayesWarning,
)
from mixbayes._version import __version__

if _typing.TYPE_CHECKING:
    from mixbayes import datasets, plots, simulation
    from mixbayes._api import fit, select
    from mixbayes._average import Average, average
    from mixbayes._cache import enable_compilation_cache
    from mixbayes._load import load
    from mixbayes._many import fit_many, select_many
    from mixbayes._result import Result, anova, compare
    from mixbayes._stability import Stability, stability
    from mixbayes.models.model import Model
    from mixbayes.reading.formats import read_table

__all__ = [
    "AssumptionWarning",
    "Average",
    "ConvergenceWarning",
    "DataWarning",
    "EstimateWarning",
    "InputError",
    "MixbayesWarning",
    "Model",
    "Result",
    "Stability",
    "__version__",
    "anova",
    "average",
    "compare",
    "datasets",
    "enable_compilation_cache",
    "fit",
    "fit_many",
    "load",
    "plots",
    "read_table",
    "select",
    "select_many",
    "simulation",
    "stability",
]

_HOMES = {
    "_api": ("Model", "fit", "select"),
    "reading.formats": ("read_table",),
    "_cache": ("enable_compilation_cache",),
    "_stability": ("Stability", "stability"),
    "_result": ("Result", "anova", "compare"),
    "_average": ("Average", "average"),
    "_load": ("load",),
    "_many": ("fit_many", "select_many"),
}


def __getattr__(name: str) -> _typing.Any:
    """Import on first use, so that the command line's help need not wait for pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'mixbayes' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            module = _importlib.import_module(f"mixbayes.{home}")
            return globals().setdefault(name, getattr(module, name))
    return _importlib.import_module(f"mixbayes.{name}")


def __dir__() -> list[str]:
    return __all__
