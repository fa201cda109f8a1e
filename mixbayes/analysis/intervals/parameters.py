"""Every reported parameter, as a smooth function of one vector in the user's units.

The vector holds the kept coefficients (fixed, error, family) and then each factor's covariance
root, and any latent term's own parameters. Each parameter has a working scale, on which the
likelihood is roughly quadratic.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.problem import Problem
from mixbayes.models.covariances.field import Field
from mixbayes.models.effects import bar_name
from mixbayes.models.terms.linked import LatentTerm
from mixbayes.results.record import Record
from mixbayes.results.restore import Restored


@dataclass(frozen=True, eq=False)
class Parameter:
    """One row of ``confint``."""

    name: str
    places: Array
    """The entries of the vector that it depends on."""
    working: Callable[[Array], Any] = lambda x: x[..., 0]
    """From those entries, along the last axis, to the working scale."""
    natural: Callable[[Any], Any] = lambda w: w
    """From there to what is reported; increasing."""
    ends: tuple[float, float] = (-np.inf, np.inf)
    """Its range on the working scale."""
    usual_se: float = np.inf
    """On the working scale, for where the curvature says nothing, as on a boundary."""
    kind: str = "coefficient"
    deviations: tuple[str, ...] = ()
    """For a correlation, the names of its two standard deviations."""

    def is_at_end(self, working: float, side: float) -> bool:
        """Tell whether a working value is at the lower (-1) or upper (1) end of the range."""
        return bool(side * (self.ends[int(side > 0)] - working) < 1e-6)


def user_map(restored: Restored) -> tuple[Array, Array]:
    """Return b and A such that the vector is b + A `restored.vector`."""
    problem, layout = restored.likelihood.problem, restored.layout
    origin, matrix = problem.user_map(layout.coef)
    parts = [matrix]
    for k, block in enumerate(layout.blocks):
        basis = problem.user_root(k, block.basis)[block.columns]
        units = basis @ block.covariance.units
        parts.append(units.reshape(len(units), block.size * block.rank).T)
    matrix = block_diag(*parts, np.eye(len(restored.vector) - layout.size))
    return np.append(origin, np.zeros(len(matrix) - len(origin))), matrix


class Along:
    """A parameter's working value as a function of a layout's theta."""

    def __init__(self, parameter: Parameter, origin: Array, matrix: Array) -> None:
        self.parameter = parameter
        self._origin, self._matrix = origin[parameter.places], matrix[parameter.places]

    def __call__(self, theta: Array) -> float:
        """Return the value."""
        return float(self.parameter.working(self._origin + self._matrix @ theta))

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return the gradient and Hessian, by central differences in the few entries involved."""
        x, size = self._origin + self._matrix @ theta, np.linalg.norm(self._matrix, axis=1)
        f, matrix = self.parameter.working, self._matrix / np.where(size > 0, size, 1)[:, None]
        if len(x) == 1 and self.parameter.kind == "coefficient":
            return self._matrix[0], np.zeros((len(theta),) * 2)
        step = 1e-4 * np.clip(np.abs(matrix @ theta).max(), 1e-3, 1)
        h = np.diag(step * size)
        gradient = (f(x + h) - f(x - h)) / (2 * step)
        same, other = h[:, None] + h, h[:, None] - h
        hessian = (f(x + same) + f(x - same) - f(x + other) - f(x - other)) / (2 * step) ** 2
        return gradient @ matrix, matrix.T @ hessian @ matrix


def parameters(record: Record, restored: Restored) -> list[Parameter]:
    """List the fixed coefficients, the random effects' parameters, and then the rest."""
    likelihood, layout, theta = restored
    problem, names = likelihood.problem, record.spec.design.fixed.names
    found = [Parameter(names[j], np.array([k])) for k, j in enumerate(layout.fixed)]
    start, noise = layout.n_coef, likelihood.noise(layout.unpack(theta))
    for k, block in enumerate(layout.blocks):
        places = start + np.arange(block.size * block.rank).reshape(block.size, block.rank)
        sd = problem.user_root(k, noise[k][:, None])[block.columns, 0]
        if block.covariance.n_parameters and k not in problem.design.smooths:
            found += _random(record, k, places, sd)
        start += places.size
    return [
        *found,
        *_family(record, problem, layout),
        *_errors(record, layout),
        *_latent(record, start),
    ]


def _latent(record: Record, place: int) -> Iterator[Parameter]:
    for factor, kept in zip(record.spec.design.factors, record.structure.random):
        if not (kept and isinstance(factor, LatentTerm)):
            continue
        field = factor.between
        ((name, values),) = field.values(field.theta).items()
        for j in range(values.size):
            label = f"{name}[{factor.name}]" + f"[{j + 1}]" * values.ndim
            natural = np.vectorize(partial(_of_shape, field, j))
            yield Parameter(label, np.array([place]), natural=natural, usual_se=1.0)
            place += 1


def _of_shape(field: Field, j: int, working: float) -> float:
    (values,) = field.values(np.full(len(field.theta), working)).values()
    return float(values.flat[j])


def _random(record: Record, k: int, places: Array, noise: Array) -> Iterator[Parameter]:
    design, factor = record.spec.design, record.spec.design.factors[k]
    names = ["1" if name == "Intercept" else name for name in record.random_names(k)]
    usual = factor.n_groups**-0.5
    deviations = [f"sd({bar_name(name, factor.name)})" for name in record.random_names(k)]
    for name, row, floor in zip(
        deviations, places, noise**2 * min(factor.n_groups / design.n_obs, 1)
    ):
        # The variance of a group's own estimate: the effect's, plus the noise of its rows.
        yield Parameter(
            name,
            row,
            lambda x, floor=floor: np.log1p((x**2).sum(axis=-1) / floor),  # type: ignore[misc]
            lambda w, floor=floor: np.sqrt(floor * np.expm1(np.maximum(w, 0))),  # type: ignore[misc]
            (0.0, np.inf),
            1.5 * usual,
            "sd",
        )
    pattern = record.structure.covariance(design, k).pattern
    for i, j in itertools.combinations(range(len(names)), 2):
        if pattern[i, j]:
            name, both = f"corr({names[i]},{names[j]}|{factor.name})", places[[i, j]].ravel()
            sds = (deviations[i], deviations[j])
            yield Parameter(
                name, both, _cosine, ends=(-1.0, 1.0), usual_se=usual, kind="corr", deviations=sds
            )


def _cosine(x: Array) -> Array:
    a, b = np.split(x, 2, axis=-1)
    with np.errstate(invalid="ignore"):
        return (a * b).sum(axis=-1) / np.sqrt((a**2).sum(axis=-1) * (b**2).sum(axis=-1))


def _errors(record: Record, layout: Layout) -> Iterator[Parameter]:
    design, first = record.spec.design, len(layout.fixed)
    for part in design.predictors(record.structure.errors):
        for j in part.columns:
            usual = 1.0 if j == part.places[0] else np.inf
            yield Parameter(
                design.errors.names[j], first + layout.errors.searchsorted([j]), usual_se=usual
            )
    for each in design.correlated(record.structure.errors):
        places, rho = first + layout.errors.searchsorted(each.columns), each.correlation.constrain
        if len(places) > 1:
            for j, name in enumerate(each.labels):
                yield Parameter(name, places, partial(_fisher_z, rho, j), np.tanh, kind="joint")
        elif each.is_one_sided:
            natural = partial(_of_square, rho)
            yield Parameter(
                "rho", places, lambda x: x[..., 0] ** 2, natural, (0.0, np.inf), 0.3, "square"
            )
        else:
            yield Parameter("rho", places, natural=rho, usual_se=1.0)


def _fisher_z(rho: Callable[[Array], Array], j: int, x: Array) -> Array:
    return np.arctanh(rho(x)[..., j])


def _of_square(rho: Callable[[Array], Array], square: Array) -> Array:
    return rho(np.sqrt(np.maximum(square, 0)))


def _family(record: Record, problem: Problem, layout: Layout) -> Iterator[Parameter]:
    """Work on a parameter's own unconstrained scale if it has one, as all but thresholds do."""
    free = record.estimates.nuisance[problem.n_errors :]
    places, units = layout.n_coef - len(free) + np.arange(len(free)), np.eye(len(free))

    def values(x: Array) -> Array:
        points = x.reshape(-1, len(free))
        named = problem.family_params(points)
        columns = [named[name].reshape(len(points), -1) for name in record.estimates.family_params]
        return np.hstack(columns).reshape(*x.shape[:-1], -1)

    def parameter(k: int, name: str) -> Parameter:
        moves = values(units)[:, k] - values(0 * free)[k]
        if np.count_nonzero(moves) > 1 or moves.min() < 0:
            return Parameter(name, places, lambda x: values(x)[..., k], kind="joint")
        own = moves.argmax()

        def natural(w: Any) -> Array:
            return values(np.where(units[own], np.asarray(w)[..., None], free))[..., k]

        usual = 1.0 if record.spec.family.has_spread else np.inf
        return Parameter(name, places[[own]], natural=natural, usual_se=usual)

    names = [
        f"{name}[{j + 1}]" if value.ndim else name
        for name, value in record.estimates.family_params.items()
        for j in range(value.size)
    ]
    return itertools.starmap(parameter, enumerate(names))
