"""What a check finds, and the change to the model that would cure it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.errors import PREDICTORS
from mixbayes.models.formula.parser import parse_side
from mixbayes.models.specification import Specification
from mixbayes.models.time_order import TimeOrder

LEVEL = 0.0075
"""For each check, so that together they flag under one sound data set in twenty."""
_MAX_TERMS = 4


@dataclass(frozen=True)
class Cure:
    """Arguments of ``Model``, each with its new value or with terms to add to its formula."""

    arguments: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, **arguments: str) -> "Cure":
        """Make one by keyword."""
        return cls(tuple(arguments.items()))

    @property
    def key(self) -> str:
        """What identifies it in a record, whatever the model that it was tried on."""
        return ", ".join(f"{argument}: {value}" for argument, value in self.arguments)

    def changes(self, spec: Specification) -> dict[str, Any]:
        """Return the arguments as they would be for `spec`."""
        return {argument: _merged(spec, argument, value) for argument, value in self.arguments}

    def write(self, spec: Specification, formula: str = "+ {}") -> str:
        """Write it for the user to paste, with new terms in the template `formula`."""
        return " and ".join(
            formula.format(value)
            if argument == "formula"
            else f"{argument}={_quoted(_merged(spec, argument, value))}"
            for argument, value in self.arguments
        )


def families(*names: str) -> tuple[Cure, ...]:
    """Return a change to each of some families."""
    return tuple(Cure.of(family=name) for name in names)


def _merged(spec: Specification, argument: str, value: str) -> str | list[str]:
    given = spec.options.get(argument)
    if argument == "formula" and spec.recipe:
        return f"{spec.recipe.formula} + {value}"
    if argument in PREDICTORS:
        products = parse_side(f"{given or '~ 1'} + {value}")
        return f"~ {' + '.join(':'.join(product) for product in products if product) or 1}"
    return list(dict.fromkeys([*given, value])) if isinstance(given, list) else value


def _quoted(value: str | list[str]) -> str:
    return repr(value) if isinstance(value, list) or {'"', "\\"} & set(value) else f'"{value}"'


@dataclass(frozen=True, eq=False)
class Finding:
    """The outcome of one check, for the term where the evidence is strongest."""

    term: str
    statistic: float
    """On the scale of a standard normal, before any allowance for the number of terms tried."""
    p_value: float
    size: float
    """Roughly the share of a row's noise that is at fault. It does not grow with the data."""
    symptom: str
    """What was seen, as a sentence with no full stop."""
    cures: tuple[Cure, ...] = ()
    """Models of the same response that allow for the fault, the likeliest first."""
    advice: str = ""
    """What to do where there is no such model, or none that helps."""
    inflation: float = 1.0
    """By how much the fault may inflate the test statistics of fixed terms."""
    columns: Array | None = None
    """What the cure would add to the model of the mean or the spread, for the rows checked."""
    series: tuple[int, TimeOrder] | None = None
    """For a correlation, the grouping factor and the order of those rows."""
    shift: float = 0.0
    """By how many standard errors the fault biases the tested terms."""


def significant(
    z: Array, sides: Sequence[int] | int = 2, prior: Any = 1.0
) -> tuple[list[int], float]:
    """Return the most significant statistic, followed by others that are, and its p-value.

    That is Bonferroni's bound, with the level shared out by `prior`. One side is the upper one.
    """
    shares = np.broadcast_to(prior, z.shape)
    log_p = special.log_ndtr(-np.where(np.equal(sides, 2), np.abs(z), z))
    log_p += np.log(np.multiply(sides, shares.sum() / shares))
    # Rounding lets the first of two equal statistics win, whatever the order of the rows.
    best, *others = np.argsort(log_p.round(6), kind="stable")[:_MAX_TERMS].tolist()
    return [best, *(j for j in others if log_p[j] < np.log(LEVEL))], np.exp(min(log_p[best], 0))


def unskewed(z: Array, skewness: Array) -> Array:
    """Make a skewed statistic nearly normal, by Wilson and Hilferty's cube root.

    Only the long tail is pulled in, so that a poor guess at the skewness raises no false alarm.
    """
    lean = np.maximum(skewness * np.sign(z), 1e-6)
    size = 6 / lean * (np.cbrt(1 + lean * np.abs(z) / 2) - 1) + lean / 6
    return np.sign(z) * np.minimum(size, np.abs(z))
