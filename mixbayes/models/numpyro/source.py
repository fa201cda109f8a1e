"""From the engines' estimates back to the sites of a user's model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mixbayes._arrays import Array, chunks, psd_root
from mixbayes._compile import jit
from mixbayes.models.design import Design, Structure
from mixbayes.models.numpyro.program import (
    Program,
    elementwise,
    log_density_of,
    mean_of,
    support_of,
)
from mixbayes.models.numpyro.random_factors import RandomFactor
from mixbayes.models.numpyro.reading import GLMM, Reading
from mixbayes.models.numpyro.sites import element_names

_BATCH = 128
# A variance of 0 is approached to this share of the largest, where the algebra is still accurate.
_TINY = 1e-6
# An unconstrained value whose scale is 0 for every purpose, and still positive in single precision.
_FAR = 41.0


class Values(NamedTuple):
    """Estimates or draws in the engines' terms. Each array has a leading axis for the draw."""

    fixed: Array
    """Over all columns."""
    roots: Sequence[Array]
    effects: Sequence[Array]
    """Both for each factor, over its kept columns."""
    nuisance: Array


@dataclass(frozen=True, eq=False)
class Source:
    """A user's model, as it was read."""

    reading: Reading
    glmm: GLMM | None
    places: dict[str, int]
    """The place of each column in the function's point."""
    free: Array
    """The places of the parameters that the family's own stand for."""
    labels: Mapping[str, Any]
    arguments: Mapping[str, str | None]
    """For each random site, the argument that holds its group codes, if one does."""
    coded: Mapping[str, Any]
    """For data that came as a frame, the labels behind the codes of each column of groups."""

    @property
    def program(self) -> Program:
        """The function with its data."""
        return self.reading.function.program

    def columns(self) -> dict[str, pd.Index]:
        """Return the arguments that are by row, with a matrix split into its columns."""
        function, found = self.reading.function, dict[str, pd.Index]()
        for name, value in self.program.arguments.items():
            if np.shape(value)[: len(function.shape)] != function.shape:
                continue
            names = element_names(name, np.shape(value)[len(function.shape) :])
            table = np.reshape(value, (function.n_rows, -1))[self.reading.rows]
            if name in self.coded:
                found[name] = self.coded[name][table[:, 0]]
            else:
                found |= zip(names, map(pd.Index, table.T))
        return found

    def points(self, design: Design, values: Values) -> Array:
        """Return points with the coefficients, and with any parameters that need no solving."""
        points = np.tile(self.reading.start, (len(values.fixed), 1))
        points[:, list(self.places.values())] = 0
        points[:, [self.places[name] for name in design.fixed.names]] = values.fixed
        if not self.glmm:
            points[:, self.free] = values.nuisance
        return points

    def solve(self, design: Design, structure: Structure, values: Values) -> tuple[Array, float]:
        """Return points with every parameter, and how far they fall short of `values`."""
        reading, points, misses = self.reading, self.points(design, values), [0.0]

        def match(
            function: Callable[[Array], Array], start: Array, places: Array, target: Array
        ) -> None:
            found, miss = _gauss_newton(function, np.tile(start, (len(points), 1)), places, target)
            points[:, places] = found[:, places]
            misses.append(miss)

        if (glmm := self.glmm) and len(self.free):
            match(
                lambda x: reading.free_parameters(glmm, x),
                reading.unit + 0.4,
                self.free,
                values.nuisance,
            )
        for k, factor in enumerate(reading.factors):
            root = np.zeros((len(points), len(factor.places), values.roots[k].shape[2]))
            root[:, design.factors[k].effects.columns(structure.random[k])] = values.roots[k]
            if not design.factors[k].is_standard:
                match(
                    partial(_summary_at, factor),
                    factor.base,
                    reading.owned[k],
                    _summary(root, _TINY),
                )
            for j, (place, far) in self.scales[k].items():
                points[~root[:, j].any(axis=1), place] = far
        return points, max(misses)

    @cached_property
    def scales(self) -> list[dict[int, tuple[int, float]]]:
        """By factor and column: the parameter that is its scale alone, and its value for 0."""
        reading, found = self.reading, []
        for factor, own in zip(reading.factors, reading.owned):
            start = factor.base + 0.1 * np.isin(np.arange(len(factor.base)), own)
            trials = [(j, far) for j in own for far in (-_FAR, _FAR)]
            points = [start, *(np.where(np.arange(len(start)) == j, x, start) for j, x in trials)]
            sd = np.linalg.norm(factor.roots(np.array(points)), axis=2)
            is_gone, is_same = sd[1:] < 1e-7 * sd[0], np.isclose(sd[1:], sd[0], 1e-7, 0)
            found.append(
                {
                    int(gone.argmax()): trial
                    for trial, gone, same in zip(trials, is_gone, is_same)
                    if gone.sum() == 1 and (gone | same).all()
                }
            )
        return found

    def standard_root(self, k: int, point: Array) -> Array:
        """Return what the function multiplies factor `k`'s standard effects by, on average."""
        factor, spreads = self.reading.factors[k], self.reading.spreads
        base = np.where(np.isin(np.arange(len(point)), spreads), factor.base, point)
        unit, scaled = (factor.loadings(x, factor.rows) for x in (base, point))
        return factor.scales[:, None] * np.linalg.lstsq(unit, scaled)[0]

    def standardiser(
        self, design: Design, structure: Structure, k: int, values: Values, points: Array
    ) -> Array:
        """Return for each draw the matrix that takes factor `k`'s kept effects to standard ones."""
        factor, kept = (
            self.reading.factors[k],
            design.factors[k].effects.columns(structure.random[k]),
        )
        if design.factors[k].is_standard:
            return np.eye(len(factor.places))[:, kept] @ np.linalg.pinv(values.roots[k])
        return np.linalg.pinv(self.roots(k, points)[:, kept], 1e-12)

    def roots(self, k: int, points: Array) -> Array:
        """Return factor `k`'s root at each point."""
        factor = self.reading.factors[k]
        return factor.roots(only(factor, points, self.reading.owned[k]))

    def point(self, inputs: Mapping[str, Any], xp: Any = np) -> Any:
        """Return the point that one draw's `inputs` lie at, with no effects."""
        function = self.reading.function
        return xp.concatenate(
            [
                xp.zeros(len(places)) if name in function.groups else xp.ravel(inputs[name])
                for name, places in function.places.items()
            ]
        )

    def values(self, design: Design, structure: Structure, points: Array) -> Values:
        """Undo `solve`. There are no effects among the values."""
        reading, roots = self.reading, []
        for k, factor in enumerate(design.factors):
            kept = factor.effects.columns(structure.random[k])
            if factor.is_standard:
                roots.append(np.tile(np.eye(len(kept)), (len(points), 1, 1)))
            else:
                roots.append(psd_root((root := self.roots(k, points)[:, kept]) @ root.mT))
        free = points[:, self.free]
        if self.glmm and len(self.free):
            free = reading.free_parameters(self.glmm, points)
        return Values(
            points[:, [self.places[name] for name in design.fixed.names]], roots, [], free
        )

    def inputs(
        self, design: Design, structure: Structure, values: Values, points: Array
    ) -> dict[str, Array]:
        """Return each site's inputs at `points`, with the effects of `values`."""
        function, inputs = self.reading.function, {}
        for name, places in function.places.items():
            if name not in function.groups:
                inputs[name] = points[:, places].reshape(len(points), *function.shapes[name])
        for k, factor in enumerate(self.reading.factors):
            z = np.zeros((len(points), len(np.unique(factor.codes)), len(factor.places)))
            if structure.random and structure.random[k]:
                z = values.effects[k] @ self.standardiser(design, structure, k, values, points).mT
            for name in factor.sites:
                layout, own = function.groups[name], np.isin(factor.places, function.places[name])
                every = np.zeros((len(points), layout.shape[layout.axis], own.sum()))
                every[:, np.unique(factor.codes)] = z[:, :, own]
                inputs[name] = np.array([layout.site(each) for each in every])
        return inputs

    def _run(self, inputs: dict[str, Any], key: Any) -> dict[str, Any]:
        run, function = self.program.run(inputs), self.reading.function
        rows = self.reading.rows
        found: dict[str, Any] = {
            "sites": {
                name: msg["value"] for name, msg in run.messages.items() if name in self.shown
            }
        }
        found["outside"] = {
            name: ~elementwise(support_of(msg))(msg["value"]) & (msg["value"] != 0)
            for name in self.program.fixed
            if (msg := run.messages[name])["type"] != "deterministic"
        }
        terms = (log_density_of(run.messages[name]) for name in function.terms)
        found["log_density"] = sum(each.ravel()[rows] for each in terms if each.size > 1)
        found["mean"] = jnp.full(len(rows), jnp.nan)
        for name in self.program.observed[:1]:
            fn = run.messages[name]["fn"]
            found["mean"] = jnp.broadcast_to(mean_of(fn), function.shape).ravel()[rows]
            if key is not None:
                shape = function.shape[: len(function.shape) - fn.event_dim]
                found["y"] = fn.expand(shape).sample(key).ravel()[rows]
        return found

    @cached_property
    def shown(self) -> list[str]:
        """The sites that have an estimate."""
        function = self.reading.function
        used = np.concatenate([list(self.places.values()), self.free, self.reading.absorbed])
        known = {name for name, places in function.places.items() if np.isin(places, used).any()}
        return [name for name in self.program.sites if name in known | function.derived]

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        def run(what: tuple[str, ...], inputs: dict[str, Any], keys: Any) -> list[Any]:
            found = jax.vmap(self._run)(inputs, keys if "y" in what else None)
            return [found[key] for key in what]

        return jit(run, 0, static_argnums=0)

    def evaluate(self, what: tuple[str, ...], inputs: dict[str, Array], seed: int = 0) -> list[Any]:
        """Run the whole function at each draw of `inputs`.

        It can give the ``sites``, and each row's ``log_density``, ``mean`` and a new ``y``.
        It can also mark the coefficients that lie ``outside`` their priors' supports.
        """
        count, results = len(next(iter(inputs.values()))), []
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(seed), count) if "y" in what else np.zeros(count)
            for part in chunks(count, 1, size := 1 if count == 1 else _BATCH):
                padded = np.arange(part.start, part.start + size).clip(max=count - 1)
                results.append(
                    self._compiled(what, {k: x[padded] for k, x in inputs.items()}, keys[padded])
                )
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)

    def name_parameters(self, free: Array) -> dict[str, Array]:
        """Name the parameters that each row of the family's unconstrained ones stands for."""
        function, points = self.reading.function, np.tile(self.reading.start, (len(free), 1))
        points[:, self.free] = free
        inputs = {
            name: np.zeros((len(free), *shape))
            if name in function.groups
            else points[:, function.places[name]].reshape(len(free), *shape)
            for name, shape in function.shapes.items()
        }
        (sites,), named = self.evaluate(("sites",), inputs), {}
        for name, places in function.places.items():
            is_free = np.isin(places, self.free)
            if is_free.all() or (is_free.any() and sites[name][0].size != len(places)):
                named[name] = sites[name]
            elif is_free.any():
                each = zip(
                    element_names(name, function.shapes[name]), sites[name].reshape(len(free), -1).T
                )
                named |= {key: x for (key, x), own in zip(each, is_free) if own}
        return named

    def predict(self, inputs: dict[str, Array], arguments: Mapping[str, Any]) -> Array:
        """Return the expected response for new `arguments`. A new group has no effects."""
        program, function = replace(self.program, arguments=dict(arguments)), self.reading.function
        inputs = {name: values[0] for name, values in inputs.items()}

        def mean(inputs: dict[str, Any]) -> Any:
            return mean_of(program.run(inputs).messages[program.observed[0]]["fn"])

        with jax.enable_x64(True):
            sites = program.survey()
            for name, layout in function.groups.items():
                codes, known = (
                    arguments.get(self.arguments[name] or "", 0),
                    layout.by_group(inputs[name]),
                )
                size = max(len(known), sites[name].shape[layout.axis], int(np.max(codes)) + 1)
                inputs[name] = layout.site(np.pad(known, [(0, size - len(known)), (0, 0)]))
            return np.ravel(jit(mean, 0)(inputs))


def only(factor: RandomFactor, points: Any, places: Array, xp: Any = np) -> Any:
    """Return the base point, with only some `places` from `points`."""
    return xp.where(np.isin(np.arange(len(factor.base)), places), points, factor.base)


def _summary_at(factor: RandomFactor, points: Array) -> Array:
    return _summary(factor.roots(points))


def _summary(roots: Array, floor: float = 0.0) -> Array:
    """Return log standard deviations and Fisher's z of the correlations, off their boundaries."""
    sd = np.linalg.norm(roots, axis=2)
    largest = sd.max(axis=1, keepdims=True)
    units = roots / np.where(sd > 0, sd, np.inf)[:, :, None]
    correlations = (units @ units.mT)[:, np.tri(roots.shape[1], k=-1, dtype=bool)]
    sd = np.maximum(sd, floor * np.where(largest > 0, largest, 1))
    return np.hstack([np.log(sd), np.arctanh(correlations * (1 - floor))])


def _gauss_newton(
    function: Callable[[Array], Array], points: Array, places: Array, target: Array
) -> tuple[Array, float]:
    """Move some `places` of each point until `function` is its `target`. Return also the miss."""
    steps, misses = 1e-4 * np.eye(points.shape[1])[places], np.full(len(points), np.inf)
    for _ in range(60):
        if not len(active := np.flatnonzero(~(misses < 1e-6))):
            break
        trials = points[active, None] + np.vstack([0 * steps[:1], steps])
        with np.errstate(all="ignore"):
            values = np.nan_to_num(function(trials.reshape(-1, points.shape[1]))).reshape(
                *trials.shape[:2], -1
            )
        residual, slopes = target[active] - values[:, 0], (values[:, 1:] - values[:, :1]).mT / 1e-4
        move = (np.linalg.pinv(slopes, 1e-9) @ residual[:, :, None])[:, :, 0]
        points[active[:, None], places] += move / (
            np.abs(move).max(axis=1, keepdims=True) / 2
        ).clip(1)
        misses[active] = np.abs(residual).max(axis=1)
    return points, float(misses.max())
