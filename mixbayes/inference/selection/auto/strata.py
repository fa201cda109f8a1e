"""The reduced form of a factor's random slope: ``(f | g)`` can shrink to ``(1 | g) + (1 | g:f)``.

The stratum ``g:f`` is a grouping factor that the user did not write. Strata come after the
written factors, and a model that uses none is fitted without them.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from mixbayes.inference.problem import Params
from mixbayes.inference.selection.hierarchy import anchors
from mixbayes.models.design import Structure
from mixbayes.models.effects import Column, Effects, Term, bar_name
from mixbayes.models.formula.encoding import Variable, level_codes
from mixbayes.models.specification import Specification, make_factor
from mixbayes.models.terms.grouped import RandomTerm


def with_strata(
    spec: Specification, among: Collection[str] | None = None
) -> tuple[Specification, dict[int, tuple[int, int]]]:
    """Add a stratum for each factor's slope, or only those `among` some terms.

    Also map each one to that slope's factor and term.
    """
    design, recipe = spec.design, spec.recipe
    factors, slopes = list(design.factors), {}
    for side, factor in enumerate(design.factors if recipe and not spec.gaps else ()):
        assert recipe is not None
        for k in anchors(factor.effects):
            stratum = _stratum(factor, factor.effects.terms[k], recipe.variables)
            if stratum and among is not None and bar_name("Intercept", stratum.name) not in among:
                continue
            # Cells of one row, or ones that another factor already forms, add nothing.
            if stratum and stratum.n_groups < design.n_obs and not _is_among(stratum, factors):
                slopes[len(factors)] = (side, k)
                factors.append(stratum)
    if not slopes or recipe is None:
        return spec, {}
    design = replace(design, factors=tuple(factors))
    recipe = replace(recipe, formula=recipe.write(design, Structure.full(design)))
    return replace(spec, design=design, recipe=recipe), slopes


def _stratum(factor: RandomTerm, slope: Term, variables: dict[str, Variable]) -> RandomTerm | None:
    effects = factor.effects
    main = {term.product: k for k, term in enumerate(effects.terms)}
    if (
        factor.rank
        or factor.is_linked
        or not all(variables[s].levels and (s,) in main for s in slope.product)
    ):
        return None
    # A resample labels its groups by one number, whatever the variables that formed them.
    depths = np.minimum(range(len(factor.product)), factor.labels.nlevels - 1).tolist()
    labels = [factor.labels.get_level_values(depth)[factor.group_index] for depth in depths]
    for source in slope.product:
        levels = pd.Index(np.array(variables[source].levels, object))
        labels.append(levels[level_codes(effects, main[source,], variables[source])])
    intercept = Term("Intercept", (), (Column("Intercept"),))
    ones = Effects(np.ones((len(factor.group_index), 1)), (intercept,))
    return make_factor((*factor.product, *slope.product), list(map(pd.Series, labels)), ones, [])


def _is_among(stratum: RandomTerm, factors: list[RandomTerm]) -> bool:
    return any(f.n_groups == stratum.n_groups and stratum.is_within(f) for f in factors)


def first_factors(structure: Structure, count: int) -> Structure:
    """Return a structure over the first `count` grouping factors."""
    random, correlated, ranks = structure.random, structure.correlated, structure.ranks
    return replace(
        structure, random=random[:count], correlated=correlated[:count], ranks=ranks[:count]
    )


def resized(params: Params, count: int) -> Params:
    """Return estimates for `count` grouping factors, cutting strata off or adding empty ones."""
    empty = (np.zeros((1, 0)),) * (count - len(params.roots))
    return Params(params.coef, params.roots[:count] + empty)
