"""Parse an lme4-style formula into terms, without evaluating anything.

The term algebra is done here, and not by formulaic, because it has to know about bars and to
refuse a huge expansion before it starts.
"""

import keyword
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from mixbayes._errors import InputError
from mixbayes._limits import MAX_TERMS

Product = tuple[str, ...]
"""The variables that a term multiplies, as source text. The empty product is the intercept."""

NAME = re.compile(r"`[^`]+`|(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*")
STRING = re.compile(r"'(?:[^'\\]|\\.)*'|\"(?:[^\"\\]|\\.)*\"")
_TOKEN = re.compile(rf"`[^`]*`|{STRING.pattern}|\|\||\*\*|%in%|[-+*/:^|~,()\[\]]")


@dataclass(frozen=True)
class Bar:
    """One random term: ``(products | group)``, or ``||`` when not `correlated`.

    `rank` is the d of ``rr(products | group, d=)``, and None for any other term.
    """

    products: tuple[Product, ...]
    correlated: bool
    group: Product
    rank: int | None = None


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `response` has two entries for ``cbind(...)`` and ``Surv(...)``."""

    left: str
    response: tuple[str, ...]
    fixed: tuple[Product, ...]
    bars: tuple[Bar, ...]
    offsets: tuple[str, ...]
    is_survival: bool = False


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if NAME.fullmatch(name) and not keyword.iskeyword(name) else f"`{name}`"


def label(product: Product) -> str:
    """Name a term as results show it."""
    plain = (source.strip("`") if NAME.fullmatch(source) else source for source in product)
    return ":".join(plain) or "Intercept"


def names_in(source: str) -> list[str]:
    """List the names that an expression mentions."""
    found = re.finditer(rf"{STRING.pattern}|({NAME.pattern})", source)
    return [match[1].strip("`") for match in found if match[1]]


def split_list(text: str) -> list[str]:
    """Cut a list of terms at the commas that are outside brackets and quotes."""
    return [part for _, part in _split(text, ",") if part]


def parse(text: str, columns: Sequence[str] = ()) -> Formula:
    """Parse `text`. A dot stands for the `columns` that are not response, offset or group."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, like 'y ~ x + (1 | g)'; got {text!r}.")
    sides = [part for _, part in _split(text, "~")]
    if len(sides) != 2 or not all(sides):
        raise InputError(f"Write the formula as 'response ~ terms', with one '~'; got {text!r}.")
    left, right = sides
    response = _response(left)

    summands, bars, offsets = [], [], []
    for sign, part in _split(right, "+", "-"):
        sides_of_bar = list(_split(part[1:-1], "|", "||")) if _is_wrapped(part) else []
        if sign != "-" and len(sides_of_bar) == 2:
            (_, effects), (bar, group) = sides_of_bar
            bars += [(effects, bar == "|", None, product) for product in _groups(group)]
        elif sign != "-" and (argument := _arguments(part, "rr")):
            effects, group, rank = _reduced_rank(part, argument)
            bars += [(effects, True, rank, product) for product in _groups(group)]
        elif sign != "-" and (argument := _arguments(part, "offset")):
            offsets.append(",".join(argument))
        else:
            summands.append((sign, part))

    sources = [left, *offsets, *(source for *_, group in bars for source in group)]
    used = {name for source in sources for name in names_in(source)}
    dot: list[Product] = [(quote(column),) for column in columns if column not in used]
    return Formula(
        left=left,
        response=tuple(response),
        fixed=_side(summands, dot),
        bars=tuple(
            Bar(_side(list(_split(effects, "+", "-")), dot), correlated, group, rank)
            for effects, correlated, rank, group in bars
        ),
        offsets=tuple(offsets),
        is_survival=bool(_arguments(left, "Surv")),
    )


def parse_side(text: str) -> tuple[Product, ...]:
    """Parse a one-sided formula, such as ``~ x + f``. The intercept, if any, comes first."""
    sides = [part for _, part in _split(text, "~")] if isinstance(text, str) else []
    if len(sides) != 2 or sides[0] or not sides[1]:
        raise InputError(f"Write a one-sided formula, like '~ x + f'; got {text!r}.")
    summands = list(_split(sides[1], "+", "-"))
    if any(_is_wrapped(part) and list(_split(part[1:-1], "|", "||"))[1:] for _, part in summands):
        raise InputError(f"{text!r} can hold only fixed terms.")
    products = _side(summands, [(".",)])
    if any("." in product for product in products):
        raise InputError(f"Name the terms in {text!r}: a dot stands only in the main formula.")
    return products


def as_power(source: str) -> tuple[str, float]:
    """Return a variable's base and degree: ``("x", 2)`` for ``I(x^2)``, else ``(source, 1)``."""
    inner = _arguments(source, "I")
    if len(inner) != 1:
        return source, 1.0
    factors = [part for _, part in _split(inner[0], "*")]
    base, *powers = (part for _, part in _split(inner[0], "^", "**"))
    if len(factors) > 1 and len(set(factors)) == 1:
        base, powers = factors[0], [str(len(factors))]
    if len(powers) != 1 or not re.fullmatch(r"\d+\.?\d*", powers[0]):
        return source, 1.0
    try:
        return _variable(f"I{base}" if _is_wrapped(base) else base), float(powers[0])
    except InputError:
        return source, 1.0


def _response(left: str) -> list[str]:
    for function, names in (("cbind", ("successes", "failures")), ("Surv", ("time", "event"))):
        if arguments := _arguments(left, function):
            if len(arguments) != 2:
                raise InputError(
                    f"{left!r} must have two arguments: {function}({', '.join(names)})."
                )
            return [re.sub(rf"^{name}\s*=(?!=)\s*", "", a) for name, a in zip(names, arguments)]
    return [left]


def _reduced_rank(text: str, arguments: list[str]) -> tuple[str, str, int]:
    sides = list(_split(arguments[0], "|", "||"))
    rank = re.fullmatch(r"(?:d\s*=\s*)?([1-9]\d{0,5})L?", ",".join(arguments[1:]) or "2")
    if [operator for operator, _ in sides] != ["", "|"] or not rank:
        raise InputError(
            f"Cannot read {text!r}. Write rr(1 + x1 + x2 | g, d=2), with a positive whole d."
        )
    return sides[0][1], sides[1][1], int(rank[1])


def _groups(text: str) -> list[Product]:
    if "+" in (operator for operator, _ in _split(text, "+")):
        raise InputError(f"Write one random term for each grouping factor in {text!r}.")
    return _expand(text, [])


def _side(summands: list[tuple[str, str]], dot: list[Product]) -> tuple[Product, ...]:
    """Expand a sum that has an intercept unless it says otherwise; order terms by degree."""
    intercept, rest = True, []
    for sign, part in summands:
        if part in ("0", "1"):
            intercept = (part == "1") != (sign == "-")
        else:
            rest.append((sign, part))
    return tuple([()] * intercept + sorted(_sum(rest, dot), key=len))


def _sum(summands: list[tuple[str, str]], dot: list[Product]) -> list[Product]:
    terms: dict[frozenset[str], Product] = {}
    for sign, part in summands:
        for product in _expand(part, dot):
            if sign == "-":
                terms.pop(frozenset(product), None)
            else:
                terms.setdefault(frozenset(product), product)
        _check_size(len(terms))
    return list(terms.values())


def _expand(text: str, dot: list[Product]) -> list[Product]:
    if len(list(_split(text, "|", "||"))) > 1:
        raise InputError(
            f"Cannot read {text!r}: add each random term in its own parentheses, "
            "as in 'y ~ x + (1 + x | g)'."
        )
    summands = list(_split(text, "+", "-"))
    if summands != [("", text)]:
        return _sum(summands, dot)
    for operators in (("*", "/"), ("%in%",), (":",)):
        parts = list(_split(text, *operators))
        if len(parts) > 1:
            terms = _expand(parts[0][1], dot)
            for operator, part in parts[1:]:
                terms = _OPERATORS[operator](terms, _expand(part, dot))
            return terms
    base, *powers = (part for _, part in _split(text, "^", "**"))
    if powers:
        return _power(text, _expand(base, dot), powers)
    if _is_wrapped(text):
        return _expand(text[1:-1].strip(), dot)
    return dot if text == "." else [(_variable(text),)]


def _variable(text: str) -> str:
    name = NAME.match(text)
    if name and name.end() == len(text):
        return quote(text.strip("`"))
    if name and name[0] == "offset":
        raise InputError(f"{text!r} must be added to the fixed terms, on its own.")
    if name and _is_wrapped(text[name.end() :].strip()):
        return text
    if not text:
        raise InputError("The formula has an operator with nothing on one side of it.")
    raise InputError(
        f"Cannot read {text!r} in the formula. Put a column name with spaces or symbols in "
        "back-quotes, and arithmetic inside I(...)."
    )


def _power(text: str, base: list[Product], powers: list[str]) -> list[Product]:
    if len(powers) != 1 or not powers[0].isdecimal() or int(powers[0]) < 1:
        raise InputError(f"The power in {text!r} must be one positive whole number.")
    if len(base) == 1:
        # R reads x^2 as x, which is never what the writer meant.
        raise InputError(f"{text!r} crosses a term with itself. For a power, write I({text}).")
    terms = base
    for _ in range(min(int(powers[0]), len(base)) - 1):
        terms = _cross(terms, base)
    return terms


def _unique(terms: list[Product]) -> list[Product]:
    first: dict[frozenset[str], Product] = {}
    for product in terms:
        first.setdefault(frozenset(product), product)
    _check_size(len(first))
    return list(first.values())


def _interact(left: list[Product], right: list[Product]) -> list[Product]:
    # Repeats shrink a product by a small factor at most, so a huge one is refused unseen.
    _check_size(len(left) * len(right) // 20)
    return _unique([tuple(dict.fromkeys(a + b)) for a in left for b in right])


def _cross(left: list[Product], right: list[Product]) -> list[Product]:
    return _unique(left + right + _interact(left, right))


def _nest(left: list[Product], right: list[Product]) -> list[Product]:
    return _unique(left + _interact([sum(left, ())], right))


_OPERATORS: dict[str, Callable[[list[Product], list[Product]], list[Product]]] = {
    "*": _cross,
    "/": _nest,
    ":": _interact,
    "%in%": _interact,
}


def _check_size(n_terms: int) -> None:
    if n_terms > MAX_TERMS:
        raise InputError(
            f"The formula expands to more than {MAX_TERMS:,} terms, the limit. "
            "Limit the order of interactions, as in (a + b + c)^2."
        )


def _split(text: str, *operators: str) -> Iterator[tuple[str, str]]:
    """Cut `text` at `operators` outside brackets; yield each part with the operator before it."""
    depth, start, previous = 0, 0, ""
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "([") - (token[0] in ")]")
        if depth < 0:
            break
        if depth == 0 and token[0] in operators:
            part = text[start : token.start()].strip()
            if part or token[0] not in "+-":
                yield previous, part
            start, previous = token.end(), token[0]
    if depth:
        raise InputError(f"The parentheses in {text!r} do not match.")
    yield previous, text[start:].strip()


def _is_wrapped(text: str) -> bool:
    """Tell whether `text` is one pair of parentheses and what they hold."""
    if not text.startswith("("):
        return False
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] == "(") - (token[0] == ")")
        if depth == 0:
            return token.end() == len(text)
    return False


def _arguments(text: str, function: str) -> list[str]:
    """Return the arguments if `text` is one call of `function`."""
    rest = text.removeprefix(function).strip()
    if rest == text or not _is_wrapped(rest):
        return []
    return split_list(rest[1:-1])
