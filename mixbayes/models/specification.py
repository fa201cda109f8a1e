"""What a Model holds, and the steps that every way of building one shares."""

import contextlib
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError, MixbayesWarning, listing
from mixbayes.models import frames, validation
from mixbayes.models.design import Design
from mixbayes.models.effects import Effects
from mixbayes.models.errors import Part
from mixbayes.models.families.base import Family
from mixbayes.models.families.custom import Custom
from mixbayes.models.families.response import Given
from mixbayes.models.formula.parser import Product, label
from mixbayes.models.gaps import Gaps
from mixbayes.models.identification import identification
from mixbayes.models.labels import factorize
from mixbayes.models.recipe import Recipe
from mixbayes.models.terms.grouped import RandomTerm


@dataclass(frozen=True, eq=False)
class Specification:
    """All that a Model holds."""

    design: Design
    family: Family
    response: str
    success: str | None = None
    recipe: Recipe | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    """Without a formula, the names that new data are read by: ``X`` and ``Z``, or ``data``.
    A NumPyro function's ``spreads`` are the parameters that only set a random effect's."""
    notes: tuple[MixbayesWarning, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    """With a formula, the other arguments of ``Model`` as they were given."""
    data: pd.DataFrame | None = None
    """With a formula, the rows and columns that were used. Older saved files lack them."""
    source: Any = None
    """The `Source` of a hierarchical NumPyro model. It is code, so no saved file has it."""
    gaps: Gaps | None = None
    """The missing covariates, if rows that have some were kept."""
    given: pd.DataFrame | None = None
    """With a formula, its columns in every row that was given. No saved file has them."""
    used: Array | None = None
    """Which of those rows were used."""

    def family_of(self, parts: Sequence[Part]) -> Family:
        """Return the family of a model that has only these `parts` of the error structure."""
        family = self.family.plain
        for part in parts:
            family = part.extend(family)
        return family


def read_weights(weights: Any, frame: pd.DataFrame, missing: dict[str, Array]) -> Array | None:
    """Check weights, given by name or by position, and add their gaps to `missing`."""
    if weights is None:
        return None
    named = isinstance(weights, str)
    name = weights if named else "weights"
    series = frames.column(frame, name) if named else frames.as_vector(name, weights)
    frames.check_lengths({"data": frame, name: series})
    values = np.array(frames.numbers(name, series))
    frames.check_finite(name, values, frame.index)
    if (values < 0).any():
        raise InputError(
            f"The weights {name!r} must not be negative; one is {np.nanmin(values):g}."
        )
    missing[name] = np.isnan(values) | missing.get(name, False)
    return values


def usable_rows(
    missing: dict[str, Array],
    weights: Array | None,
    notes: list[MixbayesWarning],
    counts: Sequence[Any] = (),
    imputable: Collection[str] = (),
) -> Array:
    """Mark the rows that are complete, have weight, and have trials among any `counts`."""
    if not missing:
        raise InputError("The model uses no column of the data.")
    keep = frames.complete_rows(missing, notes, imputable)
    if weights is not None and (count := (weights[keep] == 0).sum()):
        notes.append(DataWarning(f"Dropped {count} row(s) whose weights are 0."))
        keep &= weights != 0
    if counts and all(isinstance(each, pd.Series) and frames.is_numeric(each) for each in counts):
        empty = keep & np.all([frames.numbers("", each) == 0 for each in counts], axis=0)
        if empty.any():
            notes.append(DataWarning(f"Dropped {empty.sum()} row(s) with no trials."))
            keep &= ~empty
    if keep.sum() < 3:
        raise InputError(f"Only {keep.sum()} row(s) can be used; a model needs at least 3.")
    return keep


def make_factor(
    product: Product, labels: list[pd.Series], effects: Effects, notes: list[MixbayesWarning]
) -> RandomTerm:
    """Code a grouping factor. Labels of several variables stay apart, as a MultiIndex."""
    codes, index = factorize(labels[0])
    names, levels, parts = (
        [label((source,)) for source in product],
        [index],
        [np.arange(len(index))],
    )
    for values in labels[1:]:
        inner, inner_levels = factorize(values)
        pairs, codes = np.unique(codes * len(inner_levels) + inner, return_inverse=True)
        outer_codes, inner_codes = np.divmod(pairs, len(inner_levels))
        parts = [*(part[outer_codes] for part in parts), inner_codes]
        levels.append(inner_levels)
    if labels[1:]:
        index = pd.MultiIndex(levels, parts, names=names, verify_integrity=False)  # type: ignore[arg-type]
    else:
        index.name = names[0]
    factor = RandomTerm(label(product), product, index, codes, effects)
    validation.check_groups(factor, notes)
    return factor


def assemble(
    given: Given, family: Family, design: Design, notes: list[MixbayesWarning]
) -> Specification:
    """Add the response to a design, and run the checks that need all of it."""
    response = family.read(given)
    notes += response.notes
    for effects in (design.fixed, *(factor.effects for factor in design.factors)):
        if repeated := [key for key, count in Counter(effects.names).items() if count > 1]:
            raise InputError(f"Several columns would be named {listing(repeated)}. Rename them.")
    fixed = validation.drop_redundant(design.fixed, "fixed", notes)
    if not family.has_intercept:
        fixed = _without_intercept(fixed, family)
    design = replace(design, rows=response.rows, fixed=fixed, weights=response.weights)
    if isinstance(family, Custom):
        family, observed = _check_function(family, design)
        if not np.array_equal(observed, design.y):
            design = replace(design, rows=design.rows | {"observed": observed})
            notes.append(
                DataWarning(
                    f"The function {family.name!r} observes a transform of {given.name!r}. The "
                    "log-likelihood, predictions, simulations and ArviZ's data are on that scale."
                )
            )
    else:
        design = validation.mark_separation(design, family, notes)
    notes += identification(design, family)
    return Specification(design, family, given.name, response.success, notes=tuple(notes))


def _without_intercept(fixed: Effects, family: Family) -> Effects:
    """Take out the intercept, which has served to code the factors and find redundant columns."""
    if fixed.intercept is not None:
        return fixed.without([fixed.intercept])
    ones = np.ones(len(fixed.matrix))
    if len(ones) > len(fixed.names) > 0 and np.allclose(
        fixed.matrix @ np.linalg.lstsq(fixed.matrix, ones)[0], ones
    ):
        raise InputError(
            f"The {family.name} family's {family.parameters[0]} take the intercept's place, so "
            "columns that add up to a constant are not identified. Remove the '0 +' or '- 1'."
        )
    return fixed


def _check_function(family: Custom, design: Design) -> tuple[Family, Array]:
    """Check a family function at eta = 0, or at 1 if its link needs a positive predictor."""
    from mixbayes.models.numpyro.row_model import check_rules

    def checked(start: float) -> tuple[Family, Array]:
        candidate = replace(family, starts=(start,))
        offset = np.zeros(design.n_obs) if design.offset is None else design.offset
        observed, is_discrete = check_rules(candidate, design.rows, (start + offset)[:, None])
        return replace(candidate, is_discrete=is_discrete), observed

    try:
        return checked(0.0)
    except InputError:
        with contextlib.suppress(InputError):
            if design.fixed.intercept is not None:
                return checked(1.0)
        raise
