"""Build a design from a formula or from arrays. Rows are dropped here, once."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError, MixbayesWarning, listing
from mixbayes._limits import MAX_FIXED_COLUMNS, MAX_RANDOM_COLUMNS
from mixbayes.models import _checks, _table
from mixbayes.models._design import Column, Design, Effects, Factor, Term
from mixbayes.models._encoding import Variable, encode, make_terms
from mixbayes.models._expression import Expression
from mixbayes.models._families import Family, default_family, read_response, resolve_family
from mixbayes.models._formula import Formula, Product, label, parse, quote
from mixbayes.models._recipe import Recipe, group_labels
from mixbayes.models._transforms import Categorical, State


@dataclass(frozen=True, eq=False)
class Specification:
    """All that a Model holds."""

    design: Design
    family: Family
    response: str
    success: str | None = None
    recipe: Recipe | None = None
    inputs: dict[str, list[str]] = field(default_factory=dict)
    """Without a formula, the names that new data are read by: ``X`` and ``Z``, or ``data``."""
    notes: tuple[MixbayesWarning, ...] = ()


def from_formula(text: str, data: Any, family: Any, link: Any, weights: Any) -> Specification:
    """Evaluate a formula on a table."""
    frame = _table.as_frame(data)
    weights_name = weights if isinstance(weights, str) else None
    formula = parse(text, [name for name in frame.columns if name != weights_name])
    products = [*formula.fixed, *(product for bar in formula.bars for product in bar.products)]
    predictors = [*(source for product in products for source in product), *formula.offsets]
    if formula.response[0] in predictors:
        raise InputError(f"The response {formula.left!r} is also a predictor. Remove it there.")
    groups = [source for bar in formula.bars for source in bar.group]
    sources = dict.fromkeys([*formula.response, *predictors, *groups])
    expressions = {source: Expression(source) for source in sources}
    names = (name for each in expressions.values() for name in each.columns(frame.columns))
    missing = {
        name: np.asarray(_table.column(frame, name).array.isna()) for name in dict.fromkeys(names)
    }

    notes: list[MixbayesWarning] = []
    weights = read_weights(weights, frame, missing)
    used = [name for name in missing if name in frame.columns]
    values, states = _evaluate(expressions, frame, missing)
    keep = usable_rows(missing, weights, notes)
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
    spec = _assemble(
        label((formula.left,)), response, family, link, weights,
        Design({}, fixed, factors, frame.index, offset), notes,
    )  # fmt: skip
    return replace(spec, recipe=Recipe(text, formula.left, formula.offsets, variables))


def _evaluate(
    expressions: dict[str, Expression], frame: pd.DataFrame, missing: dict[str, Array]
) -> tuple[dict[str, Any], dict[str, dict[int, State]]]:
    """Evaluate each variable, and add to `missing` the gaps that a transform made."""
    states: dict[str, dict[int, State]] = {source: {} for source in expressions}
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
        factors.append(make_factor(group, labels, Effects(matrix, tuple(terms)), notes))
    return tuple(factors)


def make_factor(
    product: Product, labels: list[pd.Series], effects: Effects, notes: list[MixbayesWarning]
) -> Factor:
    """Code a grouping factor. Labels of several variables stay apart, as a MultiIndex."""
    codes, index = _table.factorize(labels[0])
    names, levels = [label((source,)) for source in product], [index]
    for part in labels[1:]:
        inner, inner_levels = _table.factorize(part)
        pairs, codes = np.unique(codes * len(inner_levels) + inner, return_inverse=True)
        outer_codes, inner_codes = np.divmod(pairs, len(inner_levels))
        levels = [*(level[outer_codes] for level in levels), inner_levels[inner_codes]]
    index = pd.MultiIndex.from_arrays(levels, names=names) if labels[1:] else index.rename(names[0])
    factor = Factor(label(product), product, index, codes, effects)
    _checks.check_groups(factor, notes)
    return factor


def read_weights(weights: Any, frame: pd.DataFrame, missing: dict[str, Array]) -> Array | None:
    """Check weights, given by name or by position, and add their gaps to `missing`."""
    if weights is None:
        return None
    named = isinstance(weights, str)
    name = weights if named else "weights"
    series = _table.column(frame, name) if named else _table.as_vector(name, weights)
    _table.check_lengths({"data": frame, name: series})
    values = np.array(_table.numbers(name, series))
    _table.check_finite(name, values, frame.index)
    if (values < 0).any():
        raise InputError(
            f"The weights {name!r} must not be negative; one is {np.nanmin(values):g}."
        )
    missing[name] = np.isnan(values) | missing.get(name, False)
    return values


def usable_rows(
    missing: dict[str, Array], weights: Array | None, notes: list[MixbayesWarning]
) -> Array:
    """Mark the rows that are complete and have weight."""
    if not missing:
        raise InputError("The model uses no column of the data.")
    keep = _table.complete_rows(missing, notes)
    if weights is not None and (count := (weights[keep] == 0).sum()):
        notes.append(DataWarning(f"Dropped {count} row(s) whose weights are 0."))
        keep &= weights != 0
    if keep.sum() < 3:
        raise InputError(f"Only {keep.sum()} row(s) can be used; a model needs at least 3.")
    return keep


def from_arrays(
    y: Any, X: Any, Z: Any, groups: Any, family: Any, link: Any,
    weights: Any, offset: Any, trials: Any, correlated: bool,
) -> Specification:  # fmt: skip
    """Check plain arrays, and add no column to them."""
    given = {"y": y, "groups": groups, "offset": offset, "trials": trials}
    given = {k: v for k, v in given.items() if v is not None or k in ("y", "groups")}
    vectors = {name: _table.as_vector(name, values) for name, values in given.items()}
    matrices = {"X": as_matrix("X", X), "Z": as_matrix("Z", Z)}
    _table.check_lengths(vectors | {name: matrix for name, (matrix, _) in matrices.items()})
    frame = _table.as_frame(vectors)
    if isinstance(y, pd.Series):
        frame.index = y.index
    missing = {name: values.isna().to_numpy() for name, values in vectors.items()}
    for key, (matrix, names) in matrices.items():
        if not np.isfinite(matrix).all():
            for name, values in zip(names, matrix.T):
                _table.check_finite(f"{key}: {name}", values, frame.index)
                missing[name] = np.isnan(values) | missing.get(name, False)

    notes: list[MixbayesWarning] = []
    weights = read_weights(weights, frame, missing)
    keep = usable_rows(missing, weights, notes)
    frame, weights = frame[keep], None if weights is None else weights[keep]
    fixed = _array_effects(*matrices["X"], keep, MAX_FIXED_COLUMNS, 0)
    random = _array_effects(*matrices["Z"], keep, MAX_RANDOM_COLUMNS, 0 if correlated else None)
    random = _checks.drop_redundant(random, "random", notes)
    factor = make_factor(("group",), [frame["groups"]], random, notes)
    if offset is not None:
        offset = np.array(_table.numbers("offset", frame["offset"]))
        _table.check_finite("offset", offset, frame.index)
    response = [frame["y"]]
    if trials is not None:
        response.append(_table.numbers("trials", frame["trials"]) - frame["y"])
    design = Design({}, fixed, (factor,) if random.terms else (), frame.index, offset)
    spec = _assemble("y", response, family, link, weights, design, notes)
    return replace(spec, inputs={name: names for name, (_, names) in matrices.items()})


def as_matrix(name: str, values: Any) -> tuple[Array, list[str]]:
    """Return a matrix of floats with the names of its columns."""
    if np.ndim(values) not in (1, 2):
        raise InputError(f"{name} must be a matrix; its shape is {np.shape(values)}.")
    if (
        isinstance(values, np.ndarray)
        and type(values) is np.ndarray
        and values.dtype.kind in "fiub"
    ):
        matrix = np.asarray(values if values.ndim == 2 else values[:, None], float)
        return matrix, [f"{name.lower()}{j}" for j in range(matrix.shape[1])]
    is_table = hasattr(values, "columns") and not isinstance(values, pd.DataFrame)
    if not isinstance(values, pd.DataFrame | pd.Series) and not is_table:
        values = np.asanyarray(values, object if isinstance(values, list) else None)
    frame = _table.as_frame(values) if is_table else pd.DataFrame(values)
    names = [c if isinstance(c, str) else f"{name.lower()}{j}" for j, c in enumerate(frame.columns)]
    matrix = np.empty(frame.shape)
    for j, column in enumerate(names):
        matrix[:, j] = _table.numbers(column, frame.iloc[:, j])
    return matrix, names


def _array_effects(
    matrix: Array, names: Sequence[str], keep: Array, limit: int, block: int | None
) -> Effects:
    if len(names) > limit:
        raise InputError(f"A matrix has {len(names):,} columns; the limit for it is {limit:,}.")
    matrix = np.array(matrix if keep.all() else matrix[keep], order="F")
    constant = np.flatnonzero((matrix == matrix[0]).all(axis=0) & (matrix[0] != 0))[:1]
    terms = [
        Term("Intercept", (), (Column("Intercept", (j,)),), block=block)
        if j in constant
        else Term(name, (quote(name),), (Column(name, (j,)),), block=block)
        for j, name in enumerate(names)
    ]
    return Effects(matrix, tuple(terms))


def _assemble(
    name: str,
    values: list[Any],
    family: Any,
    link: Any,
    weights: Array | None,
    design: Design,
    notes: list[MixbayesWarning],
) -> Specification:
    """Add the response to a design, and run the checks that need all of it."""
    family = resolve_family(default_family(values) if family is None else family, link)
    response = read_response(name, values, family, weights)
    for effects in (design.fixed, *(factor.effects for factor in design.factors)):
        if repeated := [key for key, count in Counter(effects.names).items() if count > 1]:
            raise InputError(f"Several columns would be named {listing(repeated)}. Rename them.")
    fixed = _checks.drop_redundant(design.fixed, "fixed", notes)
    design = replace(design, rows=response.rows, fixed=fixed, weights=response.weights)
    if family.link is None:
        family = _check_function(family, design)
    else:
        design = _checks.mark_separation(design, family, notes)
    notes += _checks.identification(design, family)
    return Specification(design, family, name, response.success, notes=tuple(notes))


def _check_function(family: Family, design: Design) -> Family:
    """Check a family function at eta = 0, or at 1 if its link needs a positive predictor."""
    from mixbayes.models._row_model import check_rules

    def checked(start: float) -> Family:
        candidate = replace(family, starts=(start,))
        offset = np.zeros(design.n_obs) if design.offset is None else design.offset
        check_rules(candidate, design.rows, (start + offset)[:, None])
        return candidate

    try:
        return checked(0.0)
    except InputError:
        with contextlib.suppress(InputError):
            if design.fixed.intercept is not None:
                return checked(1.0)
        raise
