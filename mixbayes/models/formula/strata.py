"""The strata of a survival model, each of which has a baseline hazard of its own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import MixbayesWarning
from mixbayes.models.design import Effects
from mixbayes.models.formula.encoding import Variable
from mixbayes.models.formula.parser import Formula, label
from mixbayes.models.validation import drop_redundant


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


def within_strata(fixed: Effects, strata: pd.Series, notes: list[MixbayesWarning]) -> Effects:
    """Drop the columns that add nothing within strata, for which the baselines leave no room."""
    _, first, index = np.unique(strata.cat.codes, return_index=True, return_inverse=True)
    differences = fixed.matrix - fixed.matrix[first[index]]
    if fixed.intercept is not None:
        differences[:, fixed.intercept] = 1
    kept = drop_redundant(replace(fixed, matrix=differences), "within-stratum", notes).names
    return fixed.without([j for j, name in enumerate(fixed.names) if name not in kept])
