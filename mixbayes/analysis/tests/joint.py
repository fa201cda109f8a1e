"""One test of all the kept terms that contain a variable."""

from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, suggestion
from mixbayes.analysis.tests.cell_means import (
    CONSTANT,
    baselines,
    by_cell,
    encode_data,
    formula_data,
    nested_factors,
    triangle,
    type_three,
)
from mixbayes.analysis.tests.degrees_of_freedom import f_tail
from mixbayes.analysis.tests.linear_functions import population_terms
from mixbayes.analysis.tests.post_selection import Noted, holds_for_rows
from mixbayes.analysis.tests.smooths import Shape, shape_of, with_shapes
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.analysis.tests.wald import withhold
from mixbayes.models.effects import Term
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.parser import Product, label
from mixbayes.results.curves import FittedCurve, fitted_curves
from mixbayes.results.record import Record

_WHAT = "Joint tests"
_N_ROWS = 300


def joint_test(record: Record, name: Any, df: str, se: str | None = None) -> Noted:
    """Tabulate the test in one row. Its ``attrs["terms"]`` are the terms that it covers."""
    errors, wanted = Uncertainty.of(record, df, se), _read(record, name)
    fixed, p, curves = record.spec.design.fixed, len(record.fixed_columns), fitted_curves(record)

    def contains(product: Product) -> bool:
        return all(sources.intersection(product) for sources in wanted)

    terms = [k for k in sorted(record.structure.fixed) if contains(fixed.terms[k].product)]
    own = [c for c in curves if contains(c.smooth.curve.covariates + c.smooth.curve.by)]
    if not terms and not own:
        cure = " To keep it, use select(model, test=...)." * record.selected
        raise InputError(f"No fixed term of this result contains {name!r}.{cure}")
    named = set[str]().union(*wanted)
    line = _hypothesis(record, terms, named)
    line, shapes = np.pad(line, ((0, 0), (0, sum(len(c.wiggles) for c in curves)))), []
    for curve in own:
        shape = shape_of(curves, curve, p)
        if named.intersection(curve.smooth.curve.by):
            shift, shape = _between_levels(record, curve, shape)
            line = line + line[:, :p] @ shift
        shapes.append(shape)
    n, den_df, statistic = with_shapes(errors, line if shapes else line[:, :p], shapes)
    p_value = float(f_tail(statistic, n, den_df)) if n else 1.0
    columns = {"df": n, "den_df": den_df, "statistic": statistic, "p_value": p_value}
    table = pd.DataFrame(columns, pd.Index([name], name="term"))
    table.attrs["terms"] = fixed.term_names(terms) + [curve.smooth.name for curve in own]
    sound = holds_for_rows(record, np.vstack([line, *(shape.rows for shape in shapes)])).all()
    return errors.noted(withhold(record, table, sound), bool(sound))


def _read(record: Record, name: Any) -> list[set[str]]:
    """Return for each part of a name like ``a:b`` the formula's variables that it stands for."""
    if not isinstance(name, str):
        raise InputError(f"name must be the name of one variable; got {name!r}.")
    spec, known = record.spec, dict[str, set[str]]()
    products = {term.name: term.product for term in spec.design.fixed.terms if term.product}
    for source in dict.fromkeys(source for product in products.values() for source in product):
        known.setdefault(label((source,)), set()).add(source)
        if spec.recipe:
            available = () if spec.data is None else spec.data.columns
            for column in Expression(source).columns(available):
                known.setdefault(column, set()).add(source)
    if name in known:
        return [known[name]]
    parts = [label((s,)) for s in products.get(name, ())] or [*map(str.strip, name.split(":"))]
    for part in parts:
        if part not in known:
            hint = suggestion(part, known) if known else ""
            raise InputError(f"{part!r} is not a variable of the fixed terms. {hint}")
    return [known[part] for part in parts]


def _hypothesis(record: Record, terms: list[int], named: set[str]) -> Array:
    """Return the rows of the hypothesis that the `named` variables play no part in `terms`.

    They are orthonormal in the data, so that neither units nor codings change Satterthwaite's df.
    """
    fixed, columns = record.spec.design.fixed, record.fixed_columns
    margins = _margins(record, [fixed.terms[k] for k in terms], named)
    if len(terms) == 1 and not margins:
        return type_three(record)[terms[0]]
    is_own, none = np.isin(fixed.owner[columns], terms), np.zeros((len(fixed.matrix), 0))
    constants = baselines(record, _WHAT) if record.spec.recipe else []
    constant, cells = (encode_data(record, t, _WHAT) if t else none for t in (constants, margins))
    upper = triangle(constant, fixed.matrix, columns[is_own.argsort(kind="stable")], cells)
    end = constant.shape[1] + len(columns)
    own = slice(end - is_own.sum(), end)
    shares = upper[:, end:] / np.linalg.norm(upper[:, end:], axis=0).clip(1e-300)
    vectors, sizes, _ = np.linalg.svd(shares[own, np.linalg.norm(shares[end:], axis=0) < 1e-6])
    beyond = vectors[:, np.count_nonzero(sizes > 1e-6) :]
    rows = np.zeros((beyond.shape[1], len(columns)))
    rows[:, is_own] = beyond.T @ upper[own, own]
    return rows


def _margins(record: Record, terms: list[Term], named: set[str]) -> list[Term]:
    """Return what a factor's terms hold besides its effect, if they have a column for each level.

    That is the constant in ``0 + arm``, and the common slope in ``arm / time``.
    """
    margins, recipe = [], record.spec.recipe
    for term in terms if recipe else ():
        assert recipe is not None
        for source in (s for s, is_full in zip(term.product, term.full) if is_full and s in named):
            rest = tuple(other for other in term.product if other != source)
            factors = {s for s in term.product if recipe.variables[s].levels}
            # A factor that is nested in this one would take all its effect.
            if rest and not any(
                source in each for each in nested_factors(record, factors).values()
            ):
                margins.append(by_cell(recipe, Term("", rest, ())))
            margins.append(CONSTANT)
    return margins


def _between_levels(record: Record, curve: FittedCurve, shape: Shape) -> tuple[Array, Shape]:
    """Return how the wiggles add to differences between the levels' lines, and what is left.

    Each level's wiggles are measured from its own line, so equal curves need not have equal lines.
    """
    recipe, data = formula_data(record, _WHAT)
    by = Expression(curve.smooth.curve.by[0]).columns(data.columns)
    levels, p = data[by].drop_duplicates(), len(record.fixed_columns)
    rows = data.drop(columns=by)
    if len(rows) > _N_ROWS:
        x = np.asarray(recipe.evaluate(curve.smooth.curve.covariates[0], data), float)
        rows = rows.iloc[x.argsort()[np.linspace(0, len(x) - 1, _N_ROWS).round().astype(int)]]
    lines = {
        record.spec.design.fixed.terms[k] for k in curve.smooth.lines(record.spec.design.fixed)
    }
    frame = levels.merge(rows, how="cross")
    values = np.hstack(
        [
            recipe.effects([term], frame).matrix
            if term in lines or term == curve.smooth.effects.terms[0]
            else np.zeros((len(frame), len(term.columns)))
            for term in population_terms(record)
        ]
    ).reshape(len(levels), len(rows), -1)
    values = values - values[0]
    values = (values - values.mean(axis=0)).reshape(len(frame), -1)
    wiggles = values * (np.arange(values.shape[1]) >= p)
    sizes = np.linalg.norm(values[:, :p], axis=0).clip(1e-300)
    shift = np.linalg.lstsq(values[:, :p] / sizes, wiggles)[0] / sizes[:, None]
    shift[~values[:, :p].any(axis=0)] = 0
    left = np.asarray(np.linalg.qr(wiggles - values[:, :p] @ shift, "r"))
    return shift, Shape(left, shape.dimension * (1 - 1 / len(levels)))
