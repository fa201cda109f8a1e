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
    """One random term: ``(products | group)``, or ``||`` when not `correlated`."""

    products: tuple[Product, ...]
    correlated: bool
    group: Product


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `response` has two entries for ``cbind(successes, failures)``."""

    left: str
    response: tuple[str, ...]
    fixed: tuple[Product, ...]
    bars: tuple[Bar, ...]
    offsets: tuple[str, ...]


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
    response = _arguments(left, "cbind") or [left]
    if left.startswith("cbind(") and len(response) != 2:
        raise InputError(f"{left!r} must have two arguments: cbind(successes, failures).")

    summands, bars, offsets = [], [], []
    for sign, part in _split(right, "+", "-"):
        sides_of_bar = list(_split(part[1:-1], "|", "||")) if _is_wrapped(part) else []
        if sign != "-" and len(sides_of_bar) == 2:
            (_, effects), (bar, group) = sides_of_bar
            bars += [(effects, bar == "|", product) for product in _groups(group)]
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
            Bar(_side(list(_split(effects, "+", "-")), dot), correlated, group)
            for effects, correlated, group in bars
        ),
        offsets=tuple(offsets),
    )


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
