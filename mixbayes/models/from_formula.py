"""Build a design from a formula and a table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, MixbayesWarning, listing
from mixbayes._limits import MAX_FIXED_COLUMNS, MAX_RANDOM_COLUMNS, MAX_SMOOTH_COLUMNS
from mixbayes.models import frames, validation
from mixbayes.models.design import Design
from mixbayes.models.effects import Effects
from mixbayes.models.error_terms import ErrorFormulas
from mixbayes.models.families import resolve_family
from mixbayes.models.families.response import Given
from mixbayes.models.formula.encoding import Variable, as_predictor, encode, make_terms
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.model_frame import Sample, as_labels, wanted_columns
from mixbayes.models.formula.parser import Formula, Product, label, parse
from mixbayes.models.formula.strata import name_strata, strata_sources
from mixbayes.models.formula.syntax import read
from mixbayes.models.gaps import Gaps, find_gaps, imputable
from mixbayes.models.labels import factorize
from mixbayes.models.recipe import Recipe
from mixbayes.models.specification import (
    Specification,
    assemble,
    make_factor,
    read_weights,
    usable_rows,
)
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import make_latent, read_group_cov, with_kinship
from mixbayes.models.terms.smooth import Smooth

OPTIONS = ("family", "link", "weights", "dispersion", "correlation", "zero_inflation", "cuts")
_WEIGHTS = "(weights)"


def from_formula(
    text: str, data: Any, options: Mapping[str, Any], earlier: Recipe | None = None
) -> Specification:
    """Evaluate a formula on a table. `options` are the other arguments of ``Model``.

    An `earlier` recipe of the same rows passes on what it learnt, and whether it is trusted.
    """
    weights = options["weights"]
    by_name = [weights] if isinstance(weights, str) else []
    formula = parse(text, lambda: _dot_columns(text, data, by_name))
    errors = ErrorFormulas.parse(options)
    products = [*formula.fixed, *(product for bar in formula.bars for product in bar.products)]
    predictors = [*(source for product in products for source in product), *formula.offsets]
    predictors += [*errors.predictors, *strata_sources(formula)]
    if formula.response[0] in predictors:
        raise InputError(f"The response {formula.left!r} is also a predictor. Remove it there.")
    groups = [source for bar in formula.bars for source in bar.group]
    groups += [source for term in formula.latent for source in (*term.group, *term.coordinates)]
    sources = dict.fromkeys([*formula.response, *predictors, *groups, *errors.coordinates])
    _check_curves(formula, sources)
    predictors += [curve.source for curve in formula.curves]
    sources |= dict.fromkeys(curve.source for curve in formula.curves)
    trusted = earlier is None or earlier.trusted
    if not trusted and (code := [s for s in sources if not Expression(s).is_plain()]):
        raise InputError(
            f"This model was read from a file, and changing it would run {listing(code)} from it "
            "as Python. Build the model again from your data."
        )

    notes: list[MixbayesWarning] = []
    frame = frames.as_frame(data, wanted_columns(sources, data) + by_name, notes)
    sample = Sample(sources, frame, earlier.variables if earlier else {})
    missing = sample.missing()
    weights = read_weights(weights, frame, missing)
    options = {**options, "weights": by_name[0] if by_name else weights}
    if isinstance(options["correlation"], list | tuple):
        options["correlation"] = list(options["correlation"])
    counts = formula.response if formula.response[1:] and not formula.is_survival else ()
    needed = [*formula.response, *groups, *formula.offsets, *errors.coordinates]
    needed = wanted_columns([*needed, *strata_sources(formula)], frame) + by_name
    lacking = (name for name, rows in missing.items() if rows.any() and name in frame)
    covariates = imputable(frame, (name for name in lacking if name not in needed))
    imputed = covariates if options.get("missing") == "impute" else []
    missing = {name: rows & (name not in imputed) for name, rows in missing.items()}
    keep = usable_rows(missing, weights, notes, [sample.values[s] for s in counts], covariates)
    weights, gaps = None if weights is None else weights[keep], None
    if imputed:
        groupings = [*(bar.group for bar in formula.bars), *(each.group for each in errors.series)]
        sample, gaps = _filled(sample, keep, imputed, groupings)
    elif not keep.all():
        sample = sample.take(keep)
    whole, frame, states = frame, sample.frame, sample.states

    values = {s: as_predictor(s, sample.values[s]) for s in dict.fromkeys(predictors)}
    variables = {s: Variable.learn(s, value, states[s]) for s, value in values.items()}
    if unfit := [source for source in formula.offsets if not variables[source].is_number]:
        raise InputError(f"The offset {unfit[0]!r} must be one numeric column.")
    fixed_terms = make_terms(formula.fixed, variables, MAX_FIXED_COLUMNS, "fixed terms")
    prepared = {s: variable.prepare(values[s], frame.index) for s, variable in variables.items()}
    variables = {s: variable.checked(frame, prepared[s]) for s, variable in variables.items()}
    factors = _factors(formula, variables, prepared, sample, notes)
    for curve in formula.curves:
        wiggles = make_terms([(curve.source,)], variables, MAX_SMOOTH_COLUMNS, "smooths", None)
        factors += (Smooth.of(encode(wiggles, variables, prepared, len(frame))),)
    if options.get("group_cov") is not None:
        options["group_cov"] = read_group_cov(options["group_cov"])
        factors = with_kinship(factors, options["group_cov"])
    for term in formula.latent:
        columns = [as_labels(s, sample.values[s]) for s in (*term.group, *term.coordinates)]
        factors += (make_latent(term, columns),)
    fixed = encode(fixed_terms, variables, prepared, len(frame))
    offsets = [variables[source].column(prepared[source], 0, False) for source in formula.offsets]
    offset = np.sum(offsets, axis=0) if offsets else None
    response = [sample.values[source] for source in formula.response]
    if formula.strata:
        response.append(name_strata(formula, variables, prepared))
        fixed = validation.within_strata(fixed, response[-1].cat.codes.to_numpy(), notes)
    given = Given(label((formula.left,)), response, weights, formula.is_survival, options["cuts"])
    family = errors.family(resolve_family(options["family"], options["link"], given))
    design = Design({}, fixed, factors, frame.index, offset)
    design = errors.add_to(design, family, variables, prepared, frame, notes)
    if design.correlations:
        design.require_independent("correlation=", "Leave one of the two out.")
    # A group such as cut(age, 5) must mean the same on new data.
    variables |= {s: Variable(s, [], states[s]) for s in groups if states[s] and s not in variables}
    return replace(
        assemble(given, family, design, notes),
        recipe=Recipe(text, formula.left, formula.offsets, variables, trusted),
        options=options,
        data=frame if weights is None or by_name else frame.assign(**{_WEIGHTS: weights}),
        gaps=gaps,
        given=whole,
        used=keep,
    )


def _filled(
    sample: Sample, keep: Array, names: list[str], groupings: list[Product]
) -> tuple[Sample, Gaps | None]:
    """Keep some rows, with values to start from in the gaps of some columns."""

    def codes(product: Product) -> Array:
        labels = [factorize(as_labels(s, sample.values[s])[keep])[0] for s in product]
        return np.unique(labels, axis=1, return_inverse=True)[1].ravel()

    frame = sample.frame[keep]
    if not (gaps := find_gaps(frame, names, {product: codes(product) for product in groupings})):
        return sample.take(keep), None
    sample = sample.on(gaps.fill(frame, 0))
    if undefined := [name for name, rows in sample.missing().items() if rows.any()]:
        raise InputError(
            f"missing='impute' cannot fill in {listing(undefined)}, which some values leave "
            "undefined. Compute it as a column beforehand."
        )
    return sample, gaps


def respecify(spec: Specification, formula: str | None = None, **changes: Any) -> Specification:
    """Build a model of the same rows with another formula, or other arguments of ``Model``."""
    if spec.recipe is None or spec.data is None:
        raise InputError("This needs a model that was built from a formula and holds its data.")
    options = spec.options | changes
    by_position = {"weights": _WEIGHTS} if _WEIGHTS in spec.data else {}
    formula = formula or spec.recipe.formula
    new = from_formula(formula, spec.data, options | by_position, spec.recipe)
    if new.design.n_obs != spec.design.n_obs:
        raise InputError(f"{formula!r} cannot be evaluated on every row of the model.")
    said = {str(note) for note in spec.notes}
    notes = (*spec.notes, *(note for note in new.notes if str(note) not in said))
    new = replace(new, given=spec.given, used=spec.used)
    return replace(new, options=options, notes=notes, data=spec.data, gaps=spec.gaps)


def _check_curves(formula: Formula, others: Iterable[str]) -> None:
    """Refuse a smooth that is inside one of the `others`, lacks its line or repeats another."""
    for source in others:
        if "(" in source and any(node.function == "s" for node in read(source).walk()):
            raise InputError(
                f"{source!r}: a smooth must be added to the main formula as a term of its own. For "
                "a curve in each level of a factor, write s(x, by=f); elsewhere, use ns(x, 4)."
            )
    fixed, seen = set(map(frozenset, formula.fixed)), dict[object, str]()
    for curve in formula.curves:
        if lost := [label(line) for line in curve.lines if frozenset(line) not in fixed]:
            raise InputError(f"{curve.source} needs {listing(lost)}, which the formula removes.")
        first = seen.setdefault((frozenset(curve.covariates), curve.by), curve.source)
        if first != curve.source:
            raise InputError(f"{first} and {curve.source} are the same smooth. Remove one.")


def _dot_columns(text: str, data: Any, weights: list[str]) -> list[str]:
    """List the columns but the weights, in the letter case that the formula gives them."""
    names = frames.column_names(data, [*wanted_columns([text], data), *weights])
    return [name for name in names if name not in weights]


def _factors(
    formula: Formula,
    variables: dict[str, Variable],
    prepared: dict[str, Array],
    sample: Sample,
    notes: list[MixbayesWarning],
) -> tuple[RandomTerm, ...]:
    by_group: dict[frozenset[str], tuple[Product, list[Effects]]] = {}
    for bar in formula.bars:
        group, parts = by_group.setdefault(frozenset(bar.group), (bar.group, []))
        what = f"random terms of {label(group)!r}"
        if not bar.products:
            raise InputError(f"One of the {what} is empty. For an intercept, write (1 | ...).")
        room = MAX_RANDOM_COLUMNS - sum(len(part.names) for part in parts)
        block = len(parts) if bar.correlated else None
        terms = make_terms(bar.products, variables, room, what, block)
        effects = encode(terms, variables, prepared, len(sample.frame))
        parts.append(validation.drop_redundant(effects, "random", notes))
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
        labels = [as_labels(source, sample.values[source]) for source in group]
        ranks = [bar.rank for bar in formula.bars if set(bar.group) == set(group)]
        if any(ranks) and ranks[1:]:
            raise InputError(
                f"rr(...) must be the only random term of {label(group)!r}. Merge the others."
            )
        factor = make_factor(group, labels, Effects(matrix, tuple(terms)), notes)
        factors.append(replace(factor, rank=ranks[0]) if ranks[0] else factor)
    return tuple(factors)
