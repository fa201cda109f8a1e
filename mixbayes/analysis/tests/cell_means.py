"""Terms written with a column for every cell, which is the same under any coding of the factors."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, chunks
from mixbayes._errors import InputError, check_flag
from mixbayes.models.effects import Column, Term
from mixbayes.models.recipe import Recipe
from mixbayes.results.record import Record

CONSTANT = Term("Intercept", (), (Column("Intercept"),))
_WHAT = "Type III tests with interactions"


def trusted(record: Record, trust_formula: bool) -> Record:
    """Return `record`, with the consent to run a loaded formula as Python if that was given."""
    check_flag("trust_formula", trust_formula)
    recipe = record.spec.recipe
    if not trust_formula or recipe is None or recipe.trusted:
        return record
    return replace(record, spec=replace(record.spec, recipe=replace(recipe, trusted=True)))


def formula_data(record: Record, what: str) -> tuple[Recipe, pd.DataFrame]:
    """Return the recipe and the raw columns, or say that `what` cannot do without them."""
    spec = record.spec
    if spec.recipe is None:
        raise InputError(f"{what} need the variables of a formula, and this model has none.")
    if spec.data is None:
        raise InputError(
            f"{what} need the model's raw columns, which a result saved in format 1 does not "
            "hold. Fit the model again."
        )
    return spec.recipe, spec.data


def by_cell(recipe: Recipe, term: Term) -> Term:
    """Return `term` with a column for every level of each of its factors."""
    variables = [recipe.variables[source] for source in term.product]
    full = tuple(variable.levels is not None for variable in variables)
    widths = [range(len(variable.names(flag))) for variable, flag in zip(variables, full)]
    columns = tuple(Column("", picks) for picks in itertools.product(*widths))
    return replace(term, columns=columns, full=full)


def encode_data(record: Record, terms: Sequence[Term], what: str) -> Array:
    """Return the columns of `terms` in the fitted rows."""
    recipe, data = formula_data(record, what)
    # These are the rows that the variables learnt from, so even ``x - x.mean()`` repeats.
    variables = {source: replace(each, by_row=True) for source, each in recipe.variables.items()}
    return replace(recipe, variables=variables).effects(terms, data).matrix


def baselines(record: Record, what: str) -> list[Term]:
    """Return the columns that thresholds, or each stratum's baseline hazard, have replaced."""
    if record.spec.family.has_intercept:
        return []
    recipe = formula_data(record, what)[0]
    if "stratum" not in record.spec.design.rows:
        return [CONSTANT]
    term = by_cell(recipe, Term("strata", tuple(recipe.strata), ()))
    present = encode_data(record, [term], what).sum(axis=0) > 0
    return [replace(term, columns=tuple(itertools.compress(term.columns, present)))]


def triangle(constants: Array, design: Array, columns: Array, cells: Array) -> Array:
    """Return R of the QR decomposition of `constants`, some `columns` of `design`, and `cells`."""
    upper: Any = np.zeros((0, constants.shape[1] + len(columns) + cells.shape[1]))
    for rows in chunks(len(design), upper.shape[1], 2**22):
        block = np.hstack([constants[rows], design[rows][:, columns], cells[rows]])
        upper = np.linalg.qr(np.vstack([upper, block]), mode="r")
    return upper


def regress(constants: Array, design: Array, columns: Array, cells: Array) -> tuple[Array, Array]:
    """Regress `cells` on `constants` and some `columns` of `design`, and mark the exact fits."""
    p, upper = constants.shape[1] + len(columns), triangle(constants, design, columns, cells)
    left, whole = (np.linalg.norm(upper[start:, p:], axis=0) for start in (p, 0))
    return np.linalg.solve(upper[:p, :p], upper[:p, p:]), left <= 1e-6 * whole


def nesting(codes: Mapping[str, Array]) -> dict[str, set[str]]:
    """Name for each factor the others that it is nested in: those that its level determines."""
    found = {}
    names, matrix = list(codes), np.array(list(codes.values())).T
    for name, own in codes.items():
        member = np.empty(own.max() + 1, int)
        member[own] = np.arange(len(own))
        # A few rows rule most pairs out.
        few = np.linspace(0, len(own) - 1, 64).astype(int)
        likely = np.flatnonzero((matrix[few] == matrix[member[own[few]]]).all(axis=0))
        holds = (matrix[:, likely] == matrix[:, likely][member[own]]).all(axis=0)
        found[name] = {names[j] for j in likely[holds]} - {name}
    return found


def type_three(record: Record) -> dict[int, Array]:
    """Return for each kept term the rows of its type III hypothesis.

    A term's hypothesis involves only its own cells and those of the terms that add factors to it,
    and is orthogonal to those terms' hypotheses. With no empty cell, that averages equally over
    the other factors. Covariates that the term interacts with are at 0.
    """
    fixed, recipe = record.spec.design.fixed, record.spec.recipe
    owner = fixed.owner[record.fixed_columns]
    products = {k: set(fixed.terms[k].product) for k in sorted(record.structure.fixed)}
    products = {k: product for k, product in products.items() if product}
    factors = {s for s, each in recipe.variables.items() if each.levels} if recipe else set()
    if not all(fixed.terms[k].whole for k in products):
        # A factor that is nested in another by its labels alone stands for their interaction.
        parents = nested_factors(record, factors & set().union(*products.values()))
        for k, product in products.items():
            if not fixed.terms[k].whole:
                products[k] = product.union(*(parents.get(source, ()) for source in product))
    joint = {k: product for k, product in products.items() if len(product) > 1}
    wider = {
        k: [j for j, other in joint.items() if product < other and other - product <= factors]
        for k, product in products.items()
    }
    related = sorted({j for k, others in wider.items() if others for j in (k, *others)})
    if related:
        recipe = formula_data(record, _WHAT)[0]
        terms = [by_cell(recipe, fixed.terms[k]) for k in related]
        constants, cells = (
            encode_data(record, t, _WHAT) for t in (baselines(record, _WHAT), terms)
        )
        coordinates = regress(constants, fixed.matrix, record.fixed_columns, cells)[0][
            -len(owner) :
        ]
        cell_owner = np.repeat(related, [len(term.columns) for term in terms])

    hypotheses = {}
    for k, others in wider.items():
        rows = np.eye(len(owner))[owner == k]
        if k in related:
            cells, above = coordinates[:, np.isin(cell_owner, [k, *others])], np.isin(owner, others)
            rows[:, above] = -np.linalg.lstsq(cells[above].T, (rows @ cells).T)[0].T
            own = rows @ cells
        else:
            own = _own_cells(recipe, fixed.terms[k])
        # Satterthwaite's joint degrees of freedom depend on the basis: take one that is orthonormal
        # in the cells, which no coding changes.
        hypotheses[k] = np.linalg.solve(np.linalg.cholesky(own @ own.T), rows)
    return hypotheses


def nested_factors(record: Record, sources: set[str]) -> dict[str, set[str]]:
    """Return the `nesting` of the factors `sources`."""
    if len(sources) < 2:
        return {}
    recipe = formula_data(record, _WHAT)[0]
    terms = {source: by_cell(recipe, Term(source, (source,), ())) for source in sources}
    return nesting({s: encode_data(record, [t], _WHAT).argmax(axis=1) for s, t in terms.items()})


def _own_cells(recipe: Recipe | None, term: Term) -> Array:
    """Return a term's coefficients as contrasts of its cells, from the codings alone."""
    if recipe is None or not term.whole:
        return np.eye(len(term.columns))
    contrasts: Array = np.ones((1, 1))
    for source, full in zip(term.product, term.full):
        variable = recipe.variables[source]
        own = np.eye(len(variable.names(full)))
        if variable.coding is not None and not full:
            own = np.linalg.pinv(variable.coding - variable.coding.mean(axis=0))
        contrasts = np.kron(own, contrasts)
    return contrasts
