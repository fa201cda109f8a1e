"""The methods by name, and the checks on their options."""

import contextlib
import functools
import importlib
import inspect
import typing
from collections.abc import Callable, Iterable
from typing import Any

from mixbayes._errors import InputError, check_choice, listing, suggestion
from mixbayes.inference.outcome import Outcome
from mixbayes.models.design import Design, Structure
from mixbayes.models.effects import Effects
from mixbayes.models.formula.parser import label, parse_side
from mixbayes.models.specification import Specification

Method = Callable[..., Outcome]
"""Takes a Task, and its options by keyword. Literal annotations list the choices."""

SELECTORS = {
    "auto": "selection.auto.select:select_auto",
    "mcem": "selection.mcem.select:select_mcem",
    "moment": "selection.moment.select:select_moment",
    "profile": "selection.profile:select_profile",
    "cholesky_em": "selection.cholesky_em:select_cholesky_em",
}
FITTERS = {
    "auto": "fitting:fit_accurately",
    "laplace": "fitting:fit_laplace",
    "mcem": "selection.mcem.select:fit_mcem",
}
IMPUTING = ("auto", "laplace", "mcem")
"""The methods that can allow for missing covariates."""
_GAUSSIAN_ONLY = ("moment", "profile", "cholesky_em")


def find_method(
    methods: dict[str, str], name: str, spec: Specification, options: dict[str, Any]
) -> Method:
    """Return a method, having checked that it suits the model and takes `options`."""
    check_choice("method", name, methods)
    if name in _GAUSSIAN_ONLY and not spec.family.underlying.is_gaussian:
        raise InputError(
            f"method={name!r} is for Gaussian models only. For the {spec.family.name} family, use "
            "method='auto' or method='mcem'."
        )
    if name in _GAUSSIAN_ONLY:
        cure = "It needs independent groups, and all share a curve. Use method='auto' or 'mcem'."
        spec.design.refuse_smooths(f"method={name!r}", cure)
    if name not in ("auto", "laplace"):
        spec.design.require_independent(f"method={name!r}", "Use method='auto'.")
    n_factors = len(spec.design.groupings)
    if name == "mcem" and not n_factors:
        raise InputError("method='mcem' needs a grouping factor. Use method='auto'.")
    if name in _GAUSSIAN_ONLY and n_factors != 1:
        raise InputError(
            f"method={name!r} needs independent groups, so exactly one grouping factor; this "
            f"model has {n_factors}. Use method='auto'."
        )
    if name in _GAUSSIAN_ONLY:
        _refuse_structures(name, spec.design)
    method, takes = _load(methods[name])
    for option, value in options.items():
        if option not in takes:
            raise InputError(
                f"method={name!r} does not take the option {option!r}. "
                f"Its options are: {listing(takes, 20) or 'none'}."
            )
        if typing.get_origin(takes[option]) is typing.Literal:
            check_choice(f"For method={name!r}, {option}", value, typing.get_args(takes[option]))
    return method


@functools.cache
def _load(path: str) -> tuple[Method, dict[str, Any]]:
    """Import a method, and read the annotations of its options."""
    module, _, attribute = path.partition(":")
    method = getattr(importlib.import_module(f"mixbayes.inference.{module}"), attribute)
    _, *parameters = inspect.signature(method).parameters.values()
    return method, {parameter.name: parameter.annotation for parameter in parameters}


def _refuse_structures(name: str, design: Design) -> None:
    """Refuse an error structure, or a reduced rank, that a method cannot honour."""
    used = {term.part for term in design.errors.terms}
    used |= {"rr(...)" for factor in design.factors if factor.rank}
    if used:
        raise InputError(
            f"method={name!r} cannot honour {listing(sorted(used))}. Use method='auto'."
        )


def read_keep(design: Design, keep: str | Iterable[str] | None) -> Structure:
    """Return the terms that must stay: those named in `keep`, and the fixed intercept."""
    if keep is not None and not isinstance(keep, Iterable):
        raise InputError(f"keep must be a list of term names; got {keep!r}.")
    fixed = {k for k, term in enumerate(design.fixed.terms) if term.is_intercept or term.protected}
    random: list[set[int]] = [set() for _ in design.factors]
    errors = {k for k, term in enumerate(design.errors.terms) if term.protected}
    groups = {_signature(factor.name): k for k, factor in enumerate(design.factors)}
    for entry in [keep] if isinstance(keep, str) else () if keep is None else keep:
        if not isinstance(entry, str):
            raise InputError(
                f"keep must hold term names, like 'age' or '1|subject'; got {entry!r}."
            )
        text = entry.strip()
        whole = groups.get(_signature(text), -1)
        if whole in design.smooths or (whole >= 0 and "|" in design.factors[whole].name):
            random[whole].add(0)
            continue
        if find_term(design.fixed, text) is None and (named := _error_terms(design.errors, text)):
            errors |= named
            continue
        if "|" not in text or find_term(design.fixed, text) is not None:
            fixed |= _terms(design.fixed, text, "a fixed term")
            continue
        text = text[1:-1] if text.startswith("(") and text.endswith(")") else text
        effects, _, group = text.replace("||", "|").rpartition("|")
        for name in [group] if _signature(group) in groups else _expand(group):
            if (k := groups.get(_signature(name), -1)) not in design.groupings:
                hint = suggestion(name, (factor.name for factor in design.factors))
                raise InputError(f"keep names {name!r}, which is not a grouping factor. {hint}")
            factor = design.factors[k]
            random[k] |= _terms(factor.effects, effects, f"a random term of {factor.name!r}")
    design.require_one_correlation("keep", errors)
    correlated = (True,) * len(random)
    return Structure(frozenset(fixed), tuple(map(frozenset, random)), correlated, frozenset(errors))


def _error_terms(errors: Effects, name: str) -> set[int]:
    """Find terms of the error structure, as in ``dispersion~a*b``, or all of a part by its name."""
    part, tilde, terms = (each.strip() for each in name.partition("~"))
    own = {k for k, term in enumerate(errors.terms) if term.part == part}
    if (found := find_term(errors, name)) is not None:
        return {found}
    if not own or not tilde:
        return own
    names = [f"{part}~{'1' if each == 'Intercept' else each}" for each in _expand(terms)]
    return {k for each in names for k in _terms(errors, each, f"a term of {part}")}


def _signature(name: str) -> frozenset[str]:
    """Reduce a name to what identifies it: not spaces, back-quotes or the order of variables."""
    plain = name.replace("`", "").replace(" ", "").replace("~", "~:")
    return frozenset(("Intercept" if plain == "1" else plain).split(":"))


def find_term(effects: Effects, name: str) -> int | None:
    """Find a term by its own name, or by that of one of its columns."""
    names = [(term.name, k) for k, term in enumerate(effects.terms)]
    names += zip(effects.names, effects.owner.tolist())
    names += [("Intercept", k) for k, term in enumerate(effects.terms) if term.is_intercept]
    exact = (k for other, k in names if other == name.strip())
    alike = (k for other, k in names if _signature(other) == _signature(name))
    return next(exact, next(alike, None))


def find_terms(effects: Effects, text: str) -> dict[str, int | None]:
    """Look up each name that `text` stands for: itself, or what it expands to in a formula."""
    # Names of columns, like f[b], need not be valid in a formula.
    for names in ([text], [name for name in text.split("+") if name.strip() != "0"]):
        found = {name.strip(): find_term(effects, name) for name in names}
        if found and None not in found.values():
            return found
    return {name: find_term(effects, name) for name in _expand(text)}


def _expand(text: str) -> list[str]:
    """Name the terms of a sum or product. Text that has none stands for itself."""
    with contextlib.suppress(InputError):
        if products := parse_side(f"~ 0 + {text}"):
            return [label(product) for product in products]
    return [text.strip()]


def _terms(effects: Effects, text: str, what: str) -> set[int]:
    terms = set()
    for name, k in find_terms(effects, text).items():
        if k is None:
            hint = suggestion(name, (term.name for term in effects.terms))
            raise InputError(f"keep names {name!r}, which is not {what}. {hint}")
        terms.add(k)
    return terms
