"""Undo a transform that the formula applies to the response, as in ``log(y + 1) ~ x``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models import frames
from mixbayes.models.formula.evaluation import Evaluation
from mixbayes.models.formula.expression import Expression
from mixbayes.models.formula.parser import parse
from mixbayes.models.formula.syntax import Node, read
from mixbayes.models.formula.values import is_number, numbers
from mixbayes.models.specification import Specification

Function = Callable[[Array], Array]
_INVERSES: dict[str, tuple[Function, Function]] = {
    **dict.fromkeys(("log", "logb", "log2", "log10"), (np.log, np.exp)),
    **dict.fromkeys(
        ("asin", "arcsin"), (np.arcsin, lambda v: np.sin(v.clip(-np.pi / 2, np.pi / 2)))
    ),
    **dict.fromkeys(("asinh", "arcsinh"), (np.arcsinh, np.sinh)),
    **dict.fromkeys(("atanh", "arctanh"), (np.arctanh, np.tanh)),
    **dict.fromkeys(("scale", "center"), (np.positive, np.positive)),
    "log1p": (np.log1p, np.expm1),
    "exp": (np.exp, lambda v: np.log(v.clip(0))),
    "qlogis": (special.logit, special.expit),
    "qnorm": (special.ndtri, special.ndtr),
}
_POWERS = {"sqrt": 1 / 2, "cbrt": 1 / 3, "square": 2, "reciprocal": -1}


class BackTransform(NamedTuple):
    """The way from the left side of a formula back to the quantity `name`."""

    name: str
    steps: tuple[Function, ...] = ()
    is_whole: bool = True
    """False if `name` is still a transform, which has no known inverse."""

    def __call__(self, values: Array) -> Array:
        """Transform back. What lies beyond the transform's range goes to the end of its domain."""
        with np.errstate(divide="ignore", over="ignore"):
            for step in self.steps:
                values = step(values)
        return values


def back_transform(spec: Specification) -> BackTransform:
    """Invert the response from the outside in. A change of units alone, or ``y - x``, stays."""
    if spec.recipe is None or spec.data is None or spec.family.is_discrete:
        return BackTransform(spec.response)
    text, data = spec.recipe.left, spec.data
    if parse(f"{text} ~ 1").is_survival:
        return BackTransform(spec.response)
    if not spec.recipe.trusted and not Expression(text).is_plain():
        return BackTransform(spec.response, is_whole=False)
    node, value = read(text), Evaluation(frames.Columns(data), {}).value
    steps, is_transform = list[Function](), False
    while node.kind != "name":
        operands = node.parts[node.kind == "call" :]
        try:
            values = [value(each.parts[0] if each.kind == "keyword" else each) for each in operands]
        except InputError:  # An argument names an option, as in FUN = median.
            break
        varying = [k for k, each in enumerate(values) if np.size(each) == len(data)]
        if len(varying) != 1 or not is_number(values[k := varying[0]]):
            break
        inner = numbers(values[k]).ravel()
        pair = _shape(node, k, values, inner)
        if (step := _invert(inner, numbers(value(node)).ravel(), pair)) is None:
            break
        node, is_transform = operands[k], is_transform or pair is not None
        steps.append(step)
    name = text[node.start : node.end]
    is_whole = node.kind == "name" or len(Expression(name).columns(data.columns)) > 1
    if not is_transform:
        return BackTransform(spec.response, is_whole=is_whole)
    return BackTransform(name.strip("`"), tuple(steps), is_whole)


def _shape(node: Node, k: int, values: list[Any], x: Array) -> tuple[Function, Function] | None:
    """Return what `node` does to its operand `k` apart from a change of units, and the inverse."""
    name = (node.function or "").removeprefix("np.")
    power = _POWERS.get(name)
    if node.has("/") and k and node.value[k - 1] == "/":
        power = -1
    elif (node.has("^", "**") or name == "power") and not k:
        power = float(values[1])
    if not power:
        return _INVERSES.get(name)
    ends = 0.0 if x.min() >= 0 else -np.inf, -1e-300 if x.max() < 0 else np.inf
    return (
        lambda u: np.copysign(np.abs(u) ** power, u),
        lambda v: np.copysign(np.abs(v := v.clip(*ends)) ** (1 / power), v),
    )


def _invert(inner: Array, outer: Array, pair: tuple[Function, Function] | None) -> Function | None:
    """Return the inverse of ``outer = a + b * f(inner)``, if that holds in every row."""
    forward, back = pair or (np.positive, np.positive)
    if len(inner) != len(outer) or not np.ptp(outer):
        return None
    ends = [outer.argmin(), outer.argmax()]
    (low, high), start = forward(inner[ends]), outer[ends[0]]
    slope = (high - low) / np.ptp(outer)
    if not np.allclose(low + slope * (outer - start), forward(inner), 0, 1e-7 * abs(high - low)):
        return None
    return lambda values: back(low + slope * (values - start))
