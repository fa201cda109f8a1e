"""A saved model, in the present format. The keys are the format; the classes are free to change."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import pandas as pd

from mixbayes._errors import MixbayesWarning
from mixbayes.export.saved.labels import (
    Plain,
    read_column,
    read_fields,
    read_index,
    write_column,
    write_fields,
    write_index,
)
from mixbayes.models import frames
from mixbayes.models.covariances import CORRELATIONS
from mixbayes.models.covariances.field import Field
from mixbayes.models.covariances.kinship import Kinship
from mixbayes.models.design import Design
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.base import Family
from mixbayes.models.families.custom import Custom
from mixbayes.models.families.survival import Knots
from mixbayes.models.formula.encoding import Variable
from mixbayes.models.gaps import Gap, Gaps
from mixbayes.models.recipe import Recipe
from mixbayes.models.specification import Specification
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import LatentTerm, LinkedTerm
from mixbayes.models.terms.smooth import Smooth
from mixbayes.models.time_order import TimeOrder

_DESIGN = ("rows", "offset", "weights")
_GAP = ("name", "rows", "units", "donors")
_SPECIFICATION = ("response", "success", "inputs")
_TERM = ("name", "whole", "block", "protected", "part")
_VARIABLE = ("source", "suffixes", "states", "levels", "coding", "by_row")


def write_warnings(notes: Iterable[MixbayesWarning]) -> list[list[str]]:
    """Give each warning's class and text."""
    return [[type(note).__name__, str(note)] for note in notes]


def read_warnings(pairs: list[list[str]]) -> tuple[MixbayesWarning, ...]:
    """Undo `write_warnings`."""
    kinds = {kind.__name__: kind for kind in MixbayesWarning.__subclasses__()}
    return tuple(kinds[name](text) for name, text in pairs)


def write_model(spec: Specification) -> Plain:
    """Describe a model with its data. Code is never stored."""
    design, data = spec.design, spec.data
    return {
        "family": _write_family(spec.family.plain),
        **write_fields(spec, _SPECIFICATION),
        **write_fields(design, _DESIGN),
        "index": write_index(design.index),
        "fixed": _write_effects(design.fixed),
        "separated": sorted(design.separated),
        "factors": [
            {
                "name": factor.name,
                "variables": factor.product,
                "labels": write_index(factor.labels),
                "codes": factor.group_index,
                "rank": factor.rank,
                "standard": factor.is_standard,
                "smooth": factor.is_smooth,
                "effects": _write_effects(factor.effects),
                **({"between": factor.between.plain()} if isinstance(factor, LinkedTerm) else {}),
            }
            for factor in design.factors
        ],
        "errors": _write_effects(design.errors),
        "correlations": [
            {"name": each.name, "codes": each.times.group_index, "time": each.times.time}
            for each in design.correlations
        ],
        "recipe": spec.recipe and _write_recipe(spec.recipe),
        "options": {name: _write_option(name, value) for name, value in spec.options.items()},
        "data": None if data is None else _write_data(data),
        "warnings": write_warnings(spec.notes),
        "gaps": spec.gaps and _write_gaps(spec.gaps),
    }


def read_model(model: Plain) -> Specification:
    """Undo `write_model`."""
    index, data = read_index(model["index"]), model["data"]
    factors = tuple(
        (Smooth if factor.get("smooth") else RandomTerm)(
            name=factor["name"],
            product=tuple(factor["variables"]),
            labels=read_index(factor["labels"]),
            group_index=factor["codes"],
            effects=_read_effects(factor["effects"]),
            rank=factor["rank"],
            is_standard=factor["standard"],
        )
        for factor in model["factors"]
    )
    factors = tuple(_link(*pair) for pair in zip(factors, model["factors"]))
    known = {f.name: f.between for f in factors if type(f) is LinkedTerm}
    design = Design(
        **read_fields(model, _DESIGN),
        fixed=_read_effects(model["fixed"]),
        factors=factors,
        index=index,
        separated=frozenset(model["separated"]),
        errors=_read_effects(model["errors"]),
        correlations=tuple(
            CORRELATIONS[each["name"]](TimeOrder(each["codes"], each["time"]))
            for each in model["correlations"]
        ),
    )
    family = _read_family(model["family"])
    for part in design.parts():
        family = part.extend(family)
    return Specification(
        design=design,
        family=family,
        **read_fields(model, _SPECIFICATION),
        recipe=model["recipe"] and _read_recipe(model["recipe"]),
        notes=read_warnings(model["warnings"]),
        options=model["options"] | ({"group_cov": known} if known else {}),
        data=data and pd.DataFrame({c["name"]: read_column(c).array for c in data}, index),
        gaps=_read_gaps(model["gaps"]) if model.get("gaps") else None,
    )


def _write_gaps(gaps: Gaps) -> Plain:
    columns = [{**write_fields(gap, _GAP), "level": gap.level} for gap in gaps.columns]
    return {"columns": columns, "order": gaps.order, "drawn": gaps.is_drawn}


def _read_gaps(plain: Plain) -> Gaps:
    columns = (Gap(**read_fields(c, _GAP), level=tuple(c["level"])) for c in plain["columns"])
    return Gaps(tuple(columns), plain["order"], is_drawn=plain["drawn"])


def _link(factor: RandomTerm, plain: Plain) -> RandomTerm:
    """Give a factor the covariance between its groups, if it has one."""
    if (between := plain.get("between")) is None:
        return factor
    own = {each.name: getattr(factor, each.name) for each in fields(factor)}
    if "kind" in between:
        return LatentTerm(**own, between=Field(**between))
    return LinkedTerm(**own, between=Kinship(factor.labels, **between))


def _write_option(name: str, value: Any) -> Any:
    if name == "group_cov":
        return {}  # Its matrices are saved with the factors.
    if name == "cuts" and value is not None:
        return None if isinstance(value, Knots) else pd.Series(value).to_numpy(float)
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value


def _write_family(family: Family) -> Plain:
    plain = {"name": family.name, "link": family.link}
    if isinstance(family, Custom):
        return plain | {
            "token": family.token,
            "starts": family.starts,
            "written_in_full": family.is_written_in_full,
            "discrete": family.is_discrete,
        }
    return plain | {"learnt": {f.name: getattr(family, f.name) for f in fields(family)[1:]}}


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def _read_family(plain: Plain) -> Family:
    if plain["link"] is None:
        return Custom(
            None,
            name=plain["name"],
            token=plain["token"],
            starts=tuple(plain["starts"]),
            is_written_in_full=plain["written_in_full"],
            is_discrete=plain["discrete"],
        )
    learnt = {key: _as_tuples(value) for key, value in plain["learnt"].items()}
    return FAMILIES[plain["name"]](plain["link"], **learnt)


def _write_effects(effects: Effects) -> Plain:
    terms = [
        {
            **write_fields(term, _TERM),
            "variables": term.product,
            "columns": [{"name": c.name, "picks": c.picks, "slot": c.slot} for c in term.columns],
            "full": term.full,
        }
        for term in effects.terms
    ]
    return {"matrix": effects.matrix, "terms": terms}


def _read_effects(plain: Plain) -> Effects:
    terms = tuple(
        Term(
            **read_fields(term, _TERM),
            product=tuple(term["variables"]),
            columns=tuple(Column(c["name"], tuple(c["picks"]), c["slot"]) for c in term["columns"]),
            full=tuple(term["full"]),
        )
        for term in plain["terms"]
    )
    return Effects(plain["matrix"], terms)


def _write_recipe(recipe: Recipe) -> Plain:
    variables = {key: write_fields(v, _VARIABLE) for key, v in recipe.variables.items()}
    return {**write_fields(recipe, ("formula", "left", "offsets")), "variables": variables}


def _read_recipe(plain: Plain) -> Recipe:
    variables = {k: Variable(**read_fields(v, _VARIABLE)) for k, v in plain["variables"].items()}
    # The licence to run a formula as Python never comes from a file.
    return Recipe(plain["formula"], plain["left"], tuple(plain["offsets"]), variables, False)


def _write_data(data: pd.DataFrame) -> list[Plain]:
    return [write_column(pd.Index(frames.column(data, name))) for name in data.columns]
