"""What every family declares. NumPyro is imported on use, so a fit never waits for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.response import Given, Response

Rows = dict[str, Any]
"""What a family reads of each row: ``y``, and ``trials``, ``precision``, ``event`` or data."""
Point = Any
"""Each row's K predictors, as K arrays that broadcast together: the linear predictor, and then
the family's parameters on an unconstrained scale."""

INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(np.minimum(eta, 700))),
}


@dataclass(frozen=True)
class Family:
    """The distribution of one row."""

    link: str | None

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    """The default comes first."""
    parameters: ClassVar[tuple[str, ...]] = ()
    """The names of its own parameters."""
    bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The range of any that is not simply positive."""
    has_spread: ClassVar[bool] = False
    """Whether the second predictor is the log of a spread, which ``dispersion`` can model."""
    is_built_in: ClassVar[bool] = True
    """False for a user's NumPyro function, which has a density and nothing else."""
    is_discrete: ClassVar[bool] = False
    is_gaussian: ClassVar[bool] = False
    """Whether the marginal likelihood has a closed form. The engines ask that of `underlying`."""
    is_binary: ClassVar[bool] = False
    """Whether the response counts successes out of trials."""
    is_count: ClassVar[bool] = False
    """Whether the response is a count with no upper bound."""
    is_truncated: ClassVar[bool] = False
    """Whether its counts start at 1. Any zeros are then those of a hurdle."""
    limit: ClassVar[str | None] = None
    """The family that it becomes at the edge of its own parameters."""
    is_log_concave: ClassVar[bool] = True
    """False if a group's effects often have several modes. It then needs an `information`."""
    has_intercept: ClassVar[bool] = True
    """False if its own parameters take the intercept's place."""
    is_written_in_full: ClassVar[bool] = False
    """True if each named effect is a predictor of its own, as with ``Model.from_numpyro``."""
    starts: ClassVar[tuple[float, ...]] = (0.0,)
    """A starting value for each predictor that the terms add to."""

    idle: ClassVar[tuple[int, ...]] = ()
    """Its parameters that play no part, because the effects that they describe are dropped."""

    @property
    def n_free(self) -> int:
        """The number of its unconstrained parameters."""
        return len(self.parameters)

    @property
    def n_predictors(self) -> int:
        """The length of a point."""
        return len(self.starts) + self.n_free

    @property
    def plain(self) -> "Family":
        """The family as it was named, before a part of the error structure extended it."""
        return self

    @property
    def underlying(self) -> "Family":
        """The family of the transformed response. `constant` is then the log of the Jacobian."""
        return self

    def transform(self, y: Any, xp: Any = np) -> Any:
        """Return the response on the scale that the `underlying` family describes."""
        return y

    def untransform(self, values: Array) -> Array:
        """Undo `transform`."""
        return values

    def without(self, columns: Sequence[str]) -> "Family":
        """Return the family of a model that lacks some random columns whose density it holds."""
        return self

    def point(self, eta: Any, free: Any, xp: Any = np) -> list[Any]:
        """Return each row's predictors, given the linear one and the unconstrained parameters."""
        return [eta, *(xp.full(len(eta), value) for value in free)]

    def read(self, given: Given) -> Response:
        """Check a response."""
        raise NotImplementedError

    def learn(self, given: Given) -> "Family":
        """Return the family with what it must remember of a response, such as its levels."""
        return self

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        """Return an intercept and unconstrained parameters to start a fit from."""
        return [0.0] * (1 + self.n_free)

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        """Name the parameters that `free` stands for, with NumPy or JAX as `xp`."""
        return {name: xp.exp(free[k]) for k, name in enumerate(self.parameters)}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        """Undo `constrain`."""
        return [xp.log(params[name]) for name in self.parameters]

    def supports(self) -> dict[str, Any]:
        """Return the NumPyro constraint on each parameter."""
        from numpyro.distributions import constraints

        def between(lower: float, upper: float) -> Any:
            is_open = upper == np.inf
            return (
                constraints.greater_than(lower) if is_open else constraints.interval(lower, upper)
            )

        return {
            name: between(*self.bounds[name]) if name in self.bounds else constraints.positive
            for name in self.parameters
        }

    def shift(self) -> Array:
        """Return the change in the unconstrained parameters that adds 1 to the linear predictor."""
        return np.zeros(self.n_free)

    def extremes(self, rows: Rows) -> tuple[Array, Array] | None:
        """Mark the rows whose density only rises as the predictor falls, and as it rises."""
        return (rows["y"] == 0, np.zeros(len(rows["y"]), bool)) if self.is_count else None

    def unbounded(self, free: Array) -> str | None:
        """Return a warning if estimates of the unconstrained parameters run to infinity."""
        return None

    def observe(self, point: Point, rows: Rows) -> None:
        """Run the NumPyro definition, to which the tests hold all that follows."""
        raise NotImplementedError

    def distribution(self, point: Point, rows: Rows) -> Any:
        """Return the NumPyro distribution that `observe` samples."""
        from numpyro import handlers

        with handlers.block(), handlers.trace() as sites:
            self.observe(point, rows)
        return sites["y"]["fn"]

    def constant(self, rows: Rows) -> Array | float:
        """Return the part of each row's log-density that `derivatives` leaves out."""
        return 0.0

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        """Return the log-density, its K slopes and, if `order` is 2, its K-by-K Hessian."""
        raise NotImplementedError

    def leading(self, point: Point, rows: Rows) -> tuple[Array, Array, Array]:
        """Return `derivatives` in the linear predictor alone, with or without terms free of it."""
        value, slopes, hessian = self.derivatives(point, rows, 2)
        return value, slopes[0], hessian[0][0]

    def third_derivatives(self, point: Point, rows: Rows) -> list[Array]:
        """Return the K slopes of the second derivative in the linear predictor."""
        step = 1e-5
        up, down = (self.derivatives([point[0] + h, *point[1:]], rows, 2) for h in (step, -step))
        return [(a - b) / (2 * step) for a, b in zip(up[2][0], down[2][0])]

    def information(self, point: Point) -> tuple[list[Any], list[Any]] | None:
        """If the density is not log-concave, return its expected Hessian and that one's slopes."""
        return None

    def log_density(self, point: Point, rows: Rows) -> Array:
        """Return each row's whole log-density."""
        return self.derivatives(point, rows, 1)[0] + self.constant(rows)

    def observed(self, rows: Rows) -> Array:
        """Return the response on the scale of `mean`."""
        return rows["y"]

    def mean(self, point: Point, rows: Rows) -> Array:
        """Return the expected response."""
        return INVERSE_LINKS[str(self.link)](point[0])

    def variance(self, point: Point, rows: Rows) -> Array:
        """Return the variance of `observed`."""
        raise NotImplementedError

    def expected_weights(self, point: Point, rows: Rows) -> Array:
        """Return the mean's squared slope over the variance: working weights that ignore y."""
        up, down = (self.mean([point[0] + step, *point[1:]], rows) for step in (1e-5, -1e-5))
        return ((up - down) / 2e-5) ** 2 / np.maximum(self.variance(point, rows), 1e-300)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        """Return the probability of a response of at most `y`."""
        raise NotImplementedError

    def bracket(self, point: Point, rows: Rows) -> tuple[Array, Array]:
        """Return the ends of the interval of probability that each observation stands for."""
        upper = self.cdf(rows["y"], point, rows)
        if not self.is_discrete:
            return upper, upper
        return (rows["y"] > 0) * self.cdf(np.maximum(rows["y"] - 1, 0), point, rows), upper

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        """Draw a response for each row."""
        raise NotImplementedError

    def redraw(self, point: Point, rows: Rows, random: np.random.Generator) -> Rows:
        """Return the rows as a repeat of the study would observe them."""
        return rows | {"y": np.asarray(self.sample(point, rows, random), float)}

    def columns(self, name: str, rows: Rows) -> dict[str, Any]:
        """Return the response as a user would hold it in a table."""
        return {name: rows["y"].astype(int) if self.is_discrete else rows["y"]}

    def predict(self, point: Point, rows: Rows, times: Array | None) -> Array | dict[Any, Array]:
        """Return what ``Result.predict`` gives: one value for each row, or several by name."""
        return self.mean(point, rows)


def trigamma(x: Array) -> Array:
    """Return the second derivative of the log-gamma function."""
    if np.size(x) < 50:
        return special.zeta(2, x)
    # Six steps of the recurrence and then the asymptotic series: four times as fast, good to 1e-12.
    r = 1 / (x + 6)
    s = r * r
    total = r + s * (
        1 / 2
        + r * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * (5 / 66 - s * 691 / 2730)))))
    )
    for k in range(6):
        total += 1 / (x + k) ** 2
    return total


def log_mean_rate(rows: Rows, offset: Array | float) -> float:
    """Return the intercept that gives the mean response under a log link."""
    return float(np.log(rows["y"].mean() / np.mean(np.exp(offset))))
