"""Build a design from a formula and a table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning, listing
from mixbayes._limits import MAX_FIXED_COLUMNS, MAX_RANDOM_COLUMNS
from mixbayes.models import _checks, _table
from mixbayes.models._design import Design, Effects, Factor
from mixbayes.models._error_terms import ErrorFormulas
from mixbayes.models._specification import (
    Specification,
    assemble,
    make_factor,
    read_weights,
    usable_rows,
)
from mixbayes.models.families import resolve_family
from mixbayes.models.families._response import Given
from mixbayes.models.formula._encoding import Variable, encode, make_terms
from mixbayes.models.formula._expression import Expression
from mixbayes.models.formula._parser import Formula, Product, label, parse
from mixbayes.models.formula._recipe import Recipe, group_labels
from mixbayes.models.formula._transforms import Categorical, State

OPTIONS = ("family", "link", "weights", "dispersion", "correlation", "zero_inflation", "cuts")
_WEIGHTS = "(weights)"


def from_formula(
    text: str, data: Any, options: Mapping[str, Any], trusted: bool = True
) -> Specification:
    """Evaluate a formula on a table. `options` are the other arguments of ``Model``."""
    frame, weights = _table.as_frame(data), options["weights"]
    weights_name = weights if isinstance(weights, str) else None
    formula = parse(text, [name for name in frame.columns if name != weights_name])
    errors = ErrorFormulas.parse(options)
    products = [*formula.fixed, *(product for bar in formula.bars for product in bar.products)]
    predictors = [*(source for product in products for source in product), *formula.offsets]
    predictors += errors.predictors
    if formula.response[0] in predictors:
        raise InputError(f"The response {formula.left!r} is also a predictor. Remove it there.")
    groups = [source for bar in formula.bars for source in bar.group]
    sources = dict.fromkeys([*formula.response, *predictors, *groups, *errors.time, *errors.group])
    expressions = {source: Expression(source) for source in sources}
    if not trusted and (code := [s for s, each in expressions.items() if not each.is_plain()]):
        raise InputError(
            f"This model was read from a file, and changing it would run {listing(code)} from it "
            "as Python. Build the model again from your data."
        )
    names = (name for each in expressions.values() for name in each.columns(frame.columns))
    missing = {
        name: np.asarray(_table.column(frame, name).array.isna()) for name in dict.fromkeys(names)
    }

    notes: list[MixbayesWarning] = []
    weights = read_weights(weights, frame, missing)
    options = {**options, "weights": weights_name or weights}
    used = [name for name in missing if name in frame.columns]
    values, states = _evaluate(expressions, frame, missing)
    counts = formula.response if formula.response[1:] and not formula.is_survival else ()
    keep = usable_rows(missing, weights, notes, [values[source] for source in counts])
    if not keep.all():
        # Transforms learn from the rows that are used, so they run again.
        frame, weights = frame.loc[keep, used], None if weights is None else weights[keep]
        values, states = _evaluate(expressions, frame, {})

    variables = {s: Variable.learn(s, values[s], states[s]) for s in dict.fromkeys(predictors)}
    for source in formula.offsets:
        if variables[source].suffixes != [""] or variables[source].levels:
            raise InputError(f"The offset {source!r} must be one numeric column.")
    fixed_terms = make_terms(formula.fixed, variables, MAX_FIXED_COLUMNS, "fixed terms")
    prepared = {s: variable.prepare(values[s], frame.index) for s, variable in variables.items()}
    variables = {s: variable.checked(frame, prepared[s]) for s, variable in variables.items()}
    factors = _factors(formula, variables, prepared, frame, notes)
    fixed = encode(fixed_terms, variables, prepared, len(frame))
    offsets = [prepared[source][:, 0] for source in formula.offsets]
    offset = np.sum(offsets, axis=0) if offsets else None
    response = [values[source] for source in formula.response]
    given = Given(label((formula.left,)), response, weights, formula.is_survival, options["cuts"])
    family = errors.family(resolve_family(options["family"], options["link"], given))
    design = Design({}, fixed, factors, frame.index, offset)
    design = errors.add_to(design, variables, prepared, frame, notes)
    kept = {name: frame[name].array.copy() for name in used}
    if weights is not None and weights_name is None:
        kept[_WEIGHTS] = weights
    return replace(
        assemble(given, family, design, notes),
        recipe=Recipe(text, formula.left, formula.offsets, variables, trusted),
        options=options,
        data=pd.DataFrame(kept, frame.index, copy=False),
    )


def respecify(spec: Specification, formula: str | None = None, **changes: Any) -> Specification:
    """Build a model of the same rows with another formula, or other arguments of ``Model``."""
    if spec.recipe is None or spec.data is None:
        raise InputError("This needs a model that was built from a formula and holds its data.")
    options = spec.options | changes
    by_position = {"weights": _WEIGHTS} if _WEIGHTS in spec.data else {}
    new = from_formula(
        formula or spec.recipe.formula, spec.data, options | by_position, spec.recipe.trusted
    )
    said = {str(note) for note in spec.notes}
    notes = (*spec.notes, *(note for note in new.notes if str(note) not in said))
    return replace(new, options=options, notes=notes, data=spec.data)


def _evaluate(
    expressions: dict[str, Expression], frame: pd.DataFrame, missing: dict[str, Array]
) -> tuple[dict[str, Any], dict[str, dict[str, State]]]:
    """Evaluate each variable, and add to `missing` the gaps that a transform made."""
    states: dict[str, dict[str, State]] = {source: {} for source in expressions}
    values = {source: each.evaluate(frame, states[source]) for source, each in expressions.items()}
    for source, value in values.items():
        if missing and not expressions[source].is_column:
            gaps = np.asarray(pd.isna(value.values if isinstance(value, Categorical) else value))
            gaps = gaps.reshape(len(frame), -1).sum(axis=1) > 0
            for name in expressions[source].columns(frame.columns):
                gaps &= ~missing[name]
            missing[source] = gaps
    return values, states


def _factors(
    formula: Formula,
    variables: dict[str, Variable],
    prepared: dict[str, Array],
    frame: pd.DataFrame,
    notes: list[MixbayesWarning],
) -> tuple[Factor, ...]:
    by_group: dict[frozenset[str], tuple[Product, list[Effects]]] = {}
    for bar in formula.bars:
        group, parts = by_group.setdefault(frozenset(bar.group), (bar.group, []))
        what = f"random terms of {label(group)!r}"
        if not bar.products:
            raise InputError(f"One of the {what} is empty. For an intercept, write (1 | ...).")
        room = MAX_RANDOM_COLUMNS - sum(len(part.names) for part in parts)
        block = len(parts) if bar.correlated else None
        terms = make_terms(bar.products, variables, room, what, block)
        effects = encode(terms, variables, prepared, len(frame))
        parts.append(_checks.drop_redundant(effects, "random", notes))
    factors = []
    for group, parts in by_group.values():
        terms = [term for part in parts for term in part.terms]
        counts = Counter(frozenset(term.product) for term in terms)
        if repeated := {term.name for term in terms if counts[frozenset(term.product)] > 1}:
            raise InputError(
                f"{listing(repeated)} appears in more than one random term of {label(group)!r}. "
                "Each random term has an intercept unless it starts with '0 +'."
            )
        matrix = np.hstack([part.matrix for part in parts]) if parts[1:] else parts[0].matrix
        labels = group_labels(group, frame)
        ranks = [bar.rank for bar in formula.bars if set(bar.group) == set(group)]
        if any(ranks) and ranks[1:]:
            raise InputError(
                f"rr(...) must be the only random term of {label(group)!r}. Merge the others."
            )
        factor = make_factor(group, labels, Effects(matrix, tuple(terms)), notes)
        factors.append(replace(factor, rank=ranks[0]))
    return tuple(factors)
