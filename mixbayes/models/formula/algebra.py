"""R's algebra of terms: what the sums, products and powers of a formula expand to."""

import keyword
from collections.abc import Iterable, Iterator

from mixbayes._errors import InputError
from mixbayes._limits import MAX_TERMS
from mixbayes.models.effects import Product
from mixbayes.models.formula.syntax import COMPARISONS, NAME, Node, shorten

_Terms = dict[frozenset[str], Product]
_MAX_STEPS = 40 * MAX_TERMS
_VALUE_OPERATORS = (*COMPARISONS, "&", "and", "or", "%%", "%/%", "%", "//")


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if NAME.fullmatch(name) and not keyword.iskeyword(name) else f"`{name}`"


def bare(node: Node) -> Node:
    """Take off parentheses."""
    return bare(node.parts[0]) if node.kind == "group" else node


def signed_parts(node: Node) -> Iterator[tuple[bool, Node]]:
    """Yield each part of a sum, and whether it is added."""
    is_sum = node.has("+", "-")
    for sign, part in zip(("+", *node.value), node.parts) if is_sum else [("+", node)]:
        inner, part = _unsigned(part)
        yield (sign == "+") == inner, part


def _unsigned(node: Node) -> tuple[bool, Node]:
    """Take off a leading sign, which belongs to the whole term: -a:b is -(a:b)."""
    if node.kind == "prefix" and node.value in "+-":
        adds, rest = _unsigned(node.parts[0])
        return adds == (node.value == "+"), rest
    if node.has("*", "/", ":", "%in%"):
        adds, first = _unsigned(node.parts[0])
        return adds, node._replace(parts=(first, *node.parts[1:]))
    return True, node


class Expander:
    """Expands the nodes of the tree of `text`, within a budget of steps."""

    def __init__(self, text: str) -> None:
        self._text, self._steps = text, 0.0
        self.dot: list[str] | None = None

    def source(self, node: Node) -> str:
        """Return the text of `node`."""
        return self._text[node.start : node.end]

    def arguments(self, call: Node, *names: str) -> list[str]:
        """Return the text of a call's arguments, which must be exactly `names`."""
        named = {part.value: part.parts[0] for part in call.parts if part.kind == "keyword"}
        rest = [part for part in call.parts[1:] if part.kind != "keyword"]
        if len(call.parts) - 1 != len(names) or len(named.keys() & names) + len(rest) != len(names):
            count = "two arguments" if names[1:] else "one argument"
            raise InputError(
                f"{shorten(self.source(call))} must have {count}: "
                f"{call.function}({', '.join(names)})."
            )
        return [self.source(named[name] if name in named else rest.pop(0)) for name in names]

    def response(self, left: Node) -> tuple[str, ...]:
        """Return the one or two expressions of the response."""
        if left.function == "Surv":
            return tuple(self.arguments(left, "time", "event"))
        if left.function == "cbind":
            # Names in cbind only label its columns.
            parts = tuple(part.parts[0] if part.kind == "keyword" else part for part in left.parts)
            return tuple(self.arguments(left._replace(parts=parts), "successes", "failures"))
        return (self.source(left),)

    def bar(self, node: Node) -> tuple[Node, int | None] | None:
        """If `node` is a random term, return its ``terms | group`` and its rank."""
        if node.function != "rr":
            is_bar = node.kind == "group" and bare(node).value in (("|",), ("||",))
            return (bare(node), None) if is_bar else None
        given = [part.parts[0] if part[:2] == ("keyword", "d") else part for part in node.parts[2:]]
        rank = given[0].value if given else 2
        is_bar = len(node.parts) in (2, 3) and node.parts[1].value == ("|",)
        if not is_bar or not isinstance(rank, int) or rank < 1:
            raise InputError(
                f"Cannot read {shorten(self.source(node))}. Write rr(1 + x1 + x2 | g, d=2), with a "
                "positive whole d."
            )
        return node.parts[1], rank

    def groups(self, node: Node) -> list[Product]:
        """Expand what stands after a bar."""
        groups = [] if node.has("+") else list(self._expand(node).values())
        if not groups:
            raise InputError(
                f"Write one random term for each grouping factor in {shorten(self.source(node))}."
            )
        return groups

    def side(self, summands: Iterable[tuple[bool, Node]]) -> tuple[Product, ...]:
        """Expand a sum that has an intercept unless it says otherwise; order terms by degree."""
        intercept, rest = True, []
        for adds, node in summands:
            if node.kind == "literal" and node.value in (0, 1):
                intercept = (node.value == 1) == adds
            else:
                rest.append((adds, node))
        return tuple([()] * intercept + sorted(self._sum(rest).values(), key=len))

    def _sum(self, summands: Iterable[tuple[bool, Node]]) -> _Terms:
        terms: _Terms = {}
        for adds, node in summands:
            part = self._expand(node)
            for key, product in part.items():
                if adds:
                    terms.setdefault(key, product)
                else:
                    terms.pop(key, None)
            self._spend(len(part), terms)
        return terms

    def _expand(self, node: Node) -> _Terms:
        if node.kind == "name" and self.source(node) == ".":
            if self.dot is None:
                raise InputError("Name the columns here: a dot stands only for a formula's terms.")
            self._spend(len(self.dot), {})
            return {frozenset([name]): (name,) for name in self.dot}
        if node.has("|", "||") or node.function == "rr":
            raise InputError(
                f"Cannot read {shorten(self.source(node))}: add each random term in its own "
                "parentheses, as in 'y ~ x + (1 + x | g)'."
            )
        if node.has("+", "-") or (node.kind == "prefix" and node.value in "+-"):
            return self._sum(signed_parts(node))
        if node.has("^", "**"):
            return self._power(node)
        if node.has("*", "/", ":", "%in%") and not node.has(*_VALUE_OPERATORS, "@"):
            terms = self._expand(node.parts[0])
            for sign, part in zip(node.value, node.parts[1:]):
                right = self._expand(part)
                if sign == "/":
                    whole = tuple(dict.fromkeys(name for each in terms.values() for name in each))
                    terms = self._join(terms, self._interact([whole], right))
                else:
                    both = self._interact(terms.values(), right)
                    terms = self._join(terms, right, both) if sign == "*" else both
            return terms
        if node.kind == "group" and not _is_value(node.parts[0]):
            return self._expand(node.parts[0])
        source = self.variable(node)
        return {frozenset([source]): (source,)}

    def variable(self, node: Node) -> str:
        """Return the source of a node that must be one variable."""
        text = self.source(node)
        if node.kind == "name":
            return quote(node.value)
        if node.function == "offset":
            raise InputError(f"{shorten(text)} must be added to the fixed terms, on its own.")
        if node.kind in ("call", "group", "index", "attribute"):
            return text
        raise InputError(
            f"Cannot read {shorten(text)} in the formula. Put a column name with spaces or symbols "
            "in back-quotes, and arithmetic or a condition inside I(...)."
        )

    def _power(self, node: Node) -> _Terms:
        text, power = self.source(node), node.parts[1].value
        if not isinstance(power, int) or power < 1:
            raise InputError(f"The power in {shorten(text)} must be one positive whole number.")
        terms = newest = base = self._expand(node.parts[0])
        if len(base) == 1:
            # R reads x^2 as x, which is never what the writer meant.
            raise InputError(f"{text!r} crosses a term with itself. For a power, write I({text}).")
        for _ in range(min(power, len(base)) - 1):
            crossed = self._interact(newest.values(), base)
            newest = {key: product for key, product in crossed.items() if key not in terms}
            terms = self._join(terms, newest)
        return terms

    def _interact(self, left: Iterable[Product], right: _Terms) -> _Terms:
        terms: _Terms = {}
        size = sum(map(len, right))
        for a in left:
            self._spend(len(right) + (len(a) * len(right) + size) / 8, terms)
            for b in right.values():
                if (key := frozenset(a + b)) not in terms:
                    terms[key] = tuple(dict.fromkeys(a + b))
        return terms

    def _join(self, *parts: _Terms) -> _Terms:
        terms: _Terms = {}
        for part in parts:
            for key, product in part.items():
                terms.setdefault(key, product)
            self._spend(len(part), terms)
        return terms

    def _spend(self, steps: float, terms: _Terms) -> None:
        self._steps += steps
        if len(terms) > MAX_TERMS or self._steps > _MAX_STEPS:
            raise InputError(
                f"The formula expands to more than {MAX_TERMS:,} terms, or takes more than "
                f"{_MAX_STEPS:,} steps to expand, the limits. Limit the order of interactions, as "
                "in (a + b + c)^2."
            )


def _is_value(node: Node) -> bool:
    """Tell whether the operator of `node` has no meaning for terms, as in ``(t > 3)``."""
    return node.has(*_VALUE_OPERATORS) or (node.kind == "prefix" and node.value not in "+-")
