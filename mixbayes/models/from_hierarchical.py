"""Build a design from a hierarchical NumPyro model, as its author would pass it to NUTS."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, listing, suggestion
from mixbayes.models import validation
from mixbayes.models.design import Design
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.formula.parser import quote
from mixbayes.models.numpyro.arguments import read_data
from mixbayes.models.numpyro.reading import Linear, Reading
from mixbayes.models.numpyro.row_family import RowFamily
from mixbayes.models.numpyro.row_function import RowFunction, matching
from mixbayes.models.numpyro.sites import element_names, make_program
from mixbayes.models.numpyro.source import Source
from mixbayes.models.specification import Specification, assemble, make_factor
from mixbayes.models.terms.grouped import RandomTerm

_MANY_LEVELS = 5


def from_hierarchical(
    function: Callable[..., None],
    data: Any,
    groups: Sequence[str],
    fixed: Sequence[str],
    random: Sequence[str],
    labels: Mapping[str, Any],
    correlated: bool,
) -> Specification:
    """Read a model, and give it to a built-in family if it is a GLMM."""
    notes: list[MixbayesWarning] = []
    arguments, coded, index = read_data(function, data, groups, notes)
    codes = {
        name: np.asarray(value)
        for name, value in arguments.items()
        if (name in groups or not groups) and getattr(value, "dtype", np.dtype(float)).kind in "iu"
    }
    with jax.enable_x64(True):
        by_row = RowFunction(make_program(function, arguments, fixed, random), codes)
        reading = Reading(by_row)
    notes += by_row.notes
    holders = {name: matching(each, codes) for name, each in by_row.groups.items()}
    builder = _Builder(
        reading, dict(zip(by_row.program.effects, random)), holders, {**coded, **labels}
    )
    if unused := [name for name in groups if not codes.get(name, np.zeros(0)).size]:
        raise InputError(f"The groups {listing(unused)} must be an array of integer codes.")

    glmm = reading.glmm()
    predictors = [glmm.linear] if glmm else reading.predictors()
    index = (
        pd.RangeIndex(by_row.n_rows) if index is None or len(index) != by_row.n_rows else index
    )[reading.rows]
    factors = tuple(
        builder.factor(k, predictors, correlated, notes) for k in range(len(reading.factors))
    )
    design = Design({}, builder.fixed(predictors, notes), factors, index)
    places = {builder.names[j]: j for each in predictors for j in each.places}
    free = np.setdiff1d(reading.others, list(places.values()))
    source = Source(reading, glmm, places, free, builder.labels, holders, coded)
    if glmm:
        design = replace(design, offset=glmm.offset if glmm.offset.any() else None)
        return replace(assemble(glmm.given, glmm.family, design, notes), source=source)

    if factors[1:] and any(factor.effects.slots.any() for factor in factors):
        raise InputError(
            f"With several grouping factors, the random sites {listing(random)} must be normal, "
            "each with a scale of its own, and add into one predictor. Here they do not: keep one "
            "factor random, and give the other's levels fixed effects."
        )
    if not predictors[1:]:
        design = replace(design, fixed=validation.drop_redundant(design.fixed, "fixed", notes))
    family = RowFamily.of(
        function,
        function,
        starts=tuple(np.mean(each.matrix @ reading.start[each.places]) for each in predictors),
        is_written_in_full=design.fixed.intercept is None,
        is_discrete=by_row.is_discrete,
        report=source.name_parameters,
        reading=reading,
        predictors=predictors,
        free=free,
        places=places,
    )
    y = by_row.at(reading.start, reading.rows).get("y", np.zeros(len(index)))
    design = replace(design, rows={"y": y, "row": reading.rows})
    return Specification(design, family, by_row.terms[0], notes=tuple(notes), source=source)


class _Builder:
    """Names the elements of a point, and lays them out as terms."""

    def __init__(
        self,
        reading: Reading,
        shown: dict[str, str],
        holders: dict[str, str | None],
        labels: dict[str, Any],
    ) -> None:
        self._reading, self._function = reading, (function := reading.function)
        self._shown, self._holders, sites = shown, holders, function.program.sites
        known = {
            *sites,
            *function.program.arguments,
            *(p for s in sites.values() for p in s.plates if p),
        }
        for name in labels.keys() - known:
            raise InputError(
                f"labels names {name!r}, which is no site or plate. {suggestion(name, known)}"
            )
        self.labels = {name: list(values) for name, values in labels.items()}
        self.names: list[str] = []
        for site, places in function.places.items():
            name, layout = shown.get(site, site), function.groups.get(site)
            shape, given = layout.within if layout else function.shapes[site], self.labels.get(name)
            if layout and given and len(given) == layout.shape[layout.axis] != len(places):
                given = None
            if given is None and len(shape) == 1 and not layout:
                given = self.labels.get(sites[site].plates[0] or "")
            if given is not None and len(given) != len(places):
                raise InputError(
                    f"labels has {len(given)} names for {name!r}, which needs {len(places)}."
                )
            self.names += element_names(name, shape, given)

    def fixed(self, predictors: list[Linear], notes: list[MixbayesWarning]) -> Effects:
        """Return the fixed candidates, and after them any other site that adds to a predictor."""
        reading, terms, columns = self._reading, [], [np.zeros((len(self._reading.rows), 0))]
        found = {
            j: (slot, x)
            for slot, each in enumerate(predictors)
            for j, x in zip(each.places, each.matrix.T)
        }
        constant = set[int]()
        for j in (j for j in (*reading.fixed, *reading.others) if j in found):
            slot, x = found[j]
            is_intercept = (
                x[0] != 0
                and not np.ptp(x)
                and len(predictors[slot].places) > 1
                and slot not in constant
            )
            constant |= {slot} if is_intercept else set()
            term = self._term(j, slot, is_intercept and not predictors[1:], 0)
            terms.append(replace(term, protected=bool(is_intercept or j not in reading.fixed)))
            columns.append(x[:, None])
        for name, places in self._function.places.items():
            if (
                len(places) >= _MANY_LEVELS
                and np.isin(places, reading.others).all()
                and name in self._function.pooled
            ):
                notes.append(
                    EstimateWarning(
                        f"The site {name!r} has a hierarchical prior but is not named in "
                        "random, so each of its values is estimated without pooling."
                    )
                )
        return Effects(np.asfortranarray(np.hstack(columns)), tuple(terms))

    def _term(self, place: int, slot: int, is_intercept: bool, block: int | None) -> Term:
        name = self.names[place]
        return Term(
            name, () if is_intercept else (quote(name),), (Column(name, slot=slot),), block=block
        )

    def factor(
        self, k: int, predictors: list[Linear], correlated: bool, notes: list[MixbayesWarning]
    ) -> RandomTerm:
        """Return one grouping factor, with the covariance that the function allows it."""
        factor, pattern = self._reading.factors[k], self._reading.patterns[k]
        terms, columns, has_intercept = [], [], False
        for column, (j, scale) in enumerate(zip(factor.places, factor.scales)):
            slot = next(slot for slot, each in enumerate(predictors) if j in each.places)
            x = predictors[slot].matrix[:, predictors[slot].places == j] / (
                1 if pattern is None else scale
            )
            is_intercept = not np.ptp(x) and not predictors[1:] and not has_intercept
            has_intercept |= is_intercept
            is_alone = pattern is None or not correlated or pattern[column].sum() == 1
            terms.append(
                self._term(
                    j,
                    slot,
                    is_intercept,
                    None if pattern is None or is_alone else int(pattern[column].argmax()),
                )
            )
            columns.append(x)
        site, sites = factor.sites[0], self._function.program.sites
        layout = self._function.groups[site]
        plate = sites[site].plates[layout.axis]
        name = self._holders[site] or plate or self._shown[site]
        keys = [*(self._shown[each] for each in factor.sites), plate, self._holders[site]]
        given = [
            self.labels[key]
            for key in keys
            if key in self.labels and len(self.labels[key]) == layout.shape[layout.axis]
        ]
        made = make_factor(
            (quote(name),),
            [pd.Series(factor.codes)],
            Effects(np.hstack(columns), tuple(terms)),
            notes,
        )
        labels = pd.Index(given[0], name=name)[np.unique(factor.codes)] if given else made.labels
        return replace(made, labels=labels, is_standard=pattern is None)
