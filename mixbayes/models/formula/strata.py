"""The strata of a survival model, each of which has a baseline hazard of its own."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes.models.formula.encoding import Variable
from mixbayes.models.formula.parser import Formula, label


def strata_sources(formula: Formula) -> list[str]:
    """Write the arguments of ``strata(...)`` as the factors that they stand for."""
    return [f"factor({source})" for source in formula.strata]


def name_strata(
    formula: Formula, variables: Mapping[str, Variable], prepared: Mapping[str, Array]
) -> pd.Series:
    """Return a categorical of names like ``a=1, b=x``. The last variable varies fastest."""
    sources = strata_sources(formula)
    codes = np.column_stack([prepared[source] for source in sources])
    is_known, index = (codes >= 0).all(axis=1), np.full(len(codes), -1)
    combinations, inverse = np.unique(codes[is_known], axis=0, return_inverse=True)
    index[is_known] = inverse.ravel()
    levels = [
        [f"{label((name,))}={level}" for level in variables[source].levels or ()]
        for name, source in zip(formula.strata, sources)
    ]
    names = [", ".join(each[k] for each, k in zip(levels, picks)) for picks in combinations]
    return pd.Series(pd.Categorical.from_codes(index, pd.Index(names)))
