"""Parse an lme4-style formula into terms, without evaluating anything."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mixbayes._errors import InputError
from mixbayes.models.effects import Product
from mixbayes.models.formula.algebra import Expander, bare, quote, signed_parts
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.syntax import NAME, Node, read, shorten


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
class Curve:
    """One smooth, ``s(covariates, by=)``."""

    source: str
    covariates: Product
    by: Product

    @property
    def lines(self) -> list[Product]:
        """The fixed terms that it brings: a line or plane, for each level of `by`."""
        own: list[Product] = [(source,) for source in self.covariates]
        return [*own, self.by, *(line + self.by for line in own)] if self.by else own


@dataclass(frozen=True)
class Latent:
    """A latent series or field: ``kind(coordinates | group)``. No `group` is all the data."""

    kind: str
    coordinates: tuple[str, ...]
    group: Product

    @property
    def text(self) -> str:
        """As a formula writes it."""
        return f"{self.kind}({' + '.join(self.coordinates)} | {':'.join(self.group) or 1})"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `response` has two entries for ``cbind(...)`` and ``Surv(...)``."""

    left: str
    response: tuple[str, ...]
    fixed: tuple[Product, ...]
    bars: tuple[Bar, ...]
    offsets: tuple[str, ...]
    is_survival: bool = False
    strata: tuple[str, ...] = ()
    """The arguments of ``strata(...)``."""
    curves: tuple[Curve, ...] = ()
    latent: tuple[Latent, ...] = ()


def label(product: Product) -> str:
    """Name a term as results show it."""
    plain = (s.strip("`") if s[:1] == "`" and NAME.fullmatch(s) else s for s in product)
    return ":".join(plain) or "Intercept"


def split_list(text: str) -> list[str]:
    """Cut a list of terms at the commas that are outside brackets and quotes."""
    parts, depth, inside = [""], 0, ""
    for letter in text:
        if inside or letter in "`'\"":
            inside = "" if letter == inside else inside or letter
        else:
            depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth and not inside:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts if part.strip()]


def parse(text: str, columns: Callable[[], Sequence[str]] = tuple) -> Formula:
    """Parse `text`. A dot stands for the `columns()` that are not response, offset or group."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, like 'y ~ x + (1 | g)'; got {text!r}.")
    tree = read(text) if "~" in text.strip()[1:-1] else None
    if tree is None or tree.kind != "chain" or tree.value != ("~",):
        raise InputError(
            f"Write the formula as 'response ~ terms', with one '~'; got {shorten(text)}."
        )
    (left, right), expander = tree.parts, Expander(text)
    summands, bars, offsets, strata = [], [], [], []
    curves: dict[str, Curve] = {}
    latent: list[Latent] = []
    for adds, node in signed_parts(right):
        if adds and (term := _latent(expander, bare(node))):
            latent.append(term)
        elif adds and (bar := expander.bar(node)):
            bars.append(bar)
        elif adds and node.function == "offset" and len(node.parts) == 2:
            offsets += expander.arguments(node, "object")
        elif adds and bare(node).function == "s":
            curve, lines = _curve(expander, bare(node))
            curves[curve.source] = curve
            summands += [(True, line) for line in lines]
        elif not adds and any(part.function == "s" for part in node.walk()):
            raise InputError("A smooth cannot be subtracted. Leave it out of the formula.")
        elif any(part.function == "strata" for part in node.walk()):
            strata += _strata(expander, left, adds, node)
        else:
            summands.append((adds, node))
    groups = [expander.groups(bar.parts[1]) for bar, _ in bars]

    if "." in text and any(node[:2] == ("name", ".") for node in right.walk()):
        sources = {expander.source(left), *offsets, *strata}
        sources.update(*(g for each in groups for g in each))
        sources.update(*(term.group for term in latent))
        names = dict.fromkeys(columns())
        used = {name for source in sources for name in Expression(source).columns(names)}
        expander.dot = [quote(name) for name in names if name not in used]
    sides = [expander.side(signed_parts(bar.parts[0])) for bar, _ in bars]
    return Formula(
        left=expander.source(left),
        response=expander.response(left),
        fixed=expander.side(summands),
        bars=tuple(
            Bar(products, bar.has("|"), group, rank)
            for products, (bar, rank), each in zip(sides, bars, groups)
            for group in each
        ),
        offsets=tuple(dict.fromkeys(offsets)),
        is_survival=left.function == "Surv",
        strata=tuple(dict.fromkeys(strata)),
        curves=tuple(curves.values()),
        latent=tuple(dict.fromkeys(latent)),
    )


def _latent(expander: Expander, node: Node) -> Latent | None:
    """Read ``ar1(t | g)`` or ``exp(x + y | g)``, if that is what `node` is."""
    if node.function not in ("ar1", "exp") or len(node.parts) != 2 or not node.parts[1].has("|"):
        return None
    left, *right = node.parts[1].parts
    products = [product for product in expander.side(signed_parts(left)) if product]
    groups = [()] if expander.source(right[0]) == "1" else expander.groups(right[0])
    if len(right) != 1 or len(groups) != 1 or not products or any(p[1:] for p in products):
        raise InputError(
            f"Cannot read {shorten(expander.source(node))}. Write coordinates and one group, as in "
            "ar1(time | g) or exp(x + y | 1)."
        )
    return Latent(node.function, tuple(product[0] for product in products), groups[0])


def _curve(expander: Expander, call: Node) -> tuple[Curve, list[Node]]:
    """Read ``s(...)``. Also return the fixed terms that it brings, as if they had been written."""
    named = {part.value: part.parts[0] for part in call.parts if part.kind == "keyword"}
    lines = [bare(part) for part in call.parts[1:] if part.kind != "keyword"]
    by = [bare(named["by"])] if "by" in named else []
    if len(lines) not in (1, 2) or named.keys() - {"k", "by"}:
        raise InputError(
            f"Cannot read {shorten(expander.source(call))}. A smooth is a thin plate spline of one "
            "or two covariates, and takes only k and by, as in s(x, k=20, by=f)."
        )
    covariates, factor = (tuple(map(expander.variable, nodes)) for nodes in (lines, by))
    crossed = [call._replace(kind="chain", value=(":",), parts=(x, f)) for f in by for x in lines]
    return Curve(expander.source(call), covariates, factor), [*lines, *by, *crossed]


def _strata(expander: Expander, left: Node, adds: bool, node: Node) -> list[str]:
    """Return the variables of a term that holds ``strata(...)``."""
    if left.function != "Surv":
        raise InputError("strata() gives baseline hazards, so it needs Surv(time, event) ~ ...")
    variables = bare(node).parts[1:] if adds and bare(node).function == "strata" else ()
    if not variables or any(part.kind == "keyword" for part in variables):
        raise InputError(
            f"Cannot read {shorten(expander.source(node))}. Add strata(s) or strata(a, b) as a "
            "term of its own; for a coefficient in each stratum, also add x:factor(s)."
        )
    return [expander.source(part) for part in variables]


def parse_side(text: str) -> tuple[Product, ...]:
    """Parse a one-sided formula, such as ``~ x + f``. The intercept, if any, comes first."""
    right = text.strip()[1:] if isinstance(text, str) and text.strip()[:1] == "~" else ""
    if not right or (tree := read(right)).has("~"):
        raise InputError(f"Write a one-sided formula, like '~ x + f'; got {text!r}.")
    expander, summands = Expander(right), list(signed_parts(tree))
    if any(expander.bar(node) or node.function == "offset" for _, node in summands):
        raise InputError(f"{shorten(text)} can hold only fixed terms.")
    return expander.side(summands)


def as_power(source: str) -> tuple[str, float]:
    """Return a variable's base and degree: ``("x", 2)`` for ``I(x^2)``, else ``(source, 1)``."""
    if not source.startswith("I"):
        return source, 1.0
    tree, expander = read(source), Expander(source)
    if tree.function != "I" or len(tree.parts) != 2:
        return source, 1.0

    def power(node: Node) -> tuple[str, float]:
        node = bare(node)
        if node.has("^", "**") and isinstance(degree := bare(node.parts[1]).value, int | float):
            base, inner = power(node.parts[0])
            return base, inner * degree
        if node.kind == "chain" and set(node.value) == {"*"}:
            bases, degrees = zip(*map(power, node.parts))
            if len(set(bases)) == 1:
                return bases[0], sum(degrees)
        text = expander.source(node)
        return quote(
            node.value
        ) if node.kind == "name" else text if node.function else f"I({text})", 1.0

    base, degree = power(tree.parts[1])
    return (source, 1.0) if degree == 1 else (base, degree)
