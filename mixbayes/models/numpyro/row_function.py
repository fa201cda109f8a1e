"""A user's whole model as a function of one row, which shows how each parameter reaches it."""

import contextlib
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from mixbayes._arrays import Array, chunks
from mixbayes._compile import jit
from mixbayes._errors import DataWarning, InputError, MixbayesWarning, listing
from mixbayes.models.numpyro.built_in import family_arguments
from mixbayes.models.numpyro.graph import Node, trace
from mixbayes.models.numpyro.program import (
    Program,
    elementwise,
    log_density_of,
    mean_of,
    support_of,
)
from mixbayes.models.numpyro.row_slices import MixedRowsError, Row, RowSlicer

_BATCH = 1024
NUDGE = 1e-100
"""It steps around NumPyro's wrong Bernoulli gradient at exactly 0."""
# The operations by which a factor becomes the total of its rows.
_TOTALS = ("reduce_sum", "convert_element_type", "broadcast_in_dim")


class Grouped(NamedTuple):
    """How a random site is laid out, and which of its groups each row reads."""

    shape: tuple[int, ...]
    axis: int
    codes: Array
    """-1 for a row that reads none."""

    @property
    def within(self) -> tuple[int, ...]:
        """The shape of one group's effects."""
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    def site(self, by_group: Any, xp: Any = np) -> Any:
        """Give an array by (group, column) the site's own shape."""
        return xp.moveaxis(by_group.reshape(len(by_group), *self.within), 0, self.axis)

    def by_group(self, values: Any, xp: Any = np) -> Any:
        """Undo `site`."""
        return xp.moveaxis(values, self.axis, 0).reshape(values.shape[self.axis], -1)


class RowFunction:
    """A *point* has the fixed elements, one group's standard effects, and all other parameters.

    Those last are unconstrained. Sites that do not reach the likelihood are left out. Use it inside
    ``jax.enable_x64``.
    """

    def __init__(self, program: Program, codes: Mapping[str, Array]) -> None:
        self.program, self.notes = program, list[MixbayesWarning]()
        self.is_discrete = False
        self.kind: str | None = None
        """The built-in family whose distribution the model observes, if any."""
        sites, named = program.sites, (*program.fixed, *program.effects)
        shapes = {name: sites[name].shape for name in named}
        shapes |= {
            k: s.free_shape for k, s in sites.items() if s.kind == "latent" and k not in named
        }
        terms, ratios, about, derived, priors = trace(self._outputs, shapes)
        terms = self._row_terms(terms)
        reached = frozenset().union(*(node.sources for node in terms.values()))
        if idle := [name for name in named if name not in reached]:
            raise InputError(f"{listing(idle)} does not affect the observed site. Remove it.")
        reached = reached.union(*(node.sources for node in ratios.values()))
        self.shapes = {name: shape for name, shape in shapes.items() if name in reached}
        self.derived = {name for name, node in derived.items() if node.sources <= reached}
        """The deterministic sites that follow from those in a point."""
        self.pooled = {name for name, nodes in priors.items() if any(x.sources for x in nodes)}
        """The sites whose priors depend on other sites."""
        self.terms, self.shape = list(terms), next(iter(terms.values())).shape
        self.n_rows = int(np.prod(self.shape))

        about = {
            key: x for key, x in about.items() if x.shape == self.shape and x.sources <= reached
        }
        slicer = RowSlicer([*terms.values(), *ratios.values(), *about.values()], program.effects)
        self._terms = [self._sliced(slicer, name, node) for name, node in terms.items()]
        self.groups = {name: self._grouped(name, slicer, codes) for name in program.effects}
        self._about = {key: self._sliced(slicer, self.terms[0], x) for key, x in about.items()}
        self._ratios = {}
        for name, each in self.groups.items():
            places = each.by_group(np.arange(np.prod(each.shape)).reshape(each.shape))
            slicer.columns[name] = np.argsort(places.ravel()) % places.shape[1]
            if name in ratios:
                # A group's rows share out the log ratio of its effects.
                sizes = np.bincount(each.codes + 1)[each.codes + 1]
                part = slicer.slice(ratios[name], places[each.codes])
                self._ratios[name] = part, (each.codes >= 0) / sizes
        sizes = [int(np.prod(self._shape_in_point(name))) for name in self.shapes]
        ends = list(accumulate(sizes))
        self.places = {k: np.arange(end - n, end) for k, n, end in zip(self.shapes, sizes, ends)}
        """Where each site lies in a point."""
        self.size = ends[-1]

    def _outputs(self, inputs: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        run = self.program.run(inputs)
        names = [name for name, site in run.sites.items() if site.kind in ("observed", "factor")]
        derived = {
            k: run.messages[k]["value"]
            for k, site in run.sites.items()
            if site.kind == "deterministic"
        }
        latent = (msg for name, msg in run.messages.items() if run.sites[name].kind == "latent")
        priors = {
            m["name"]: [x for x in jax.tree.leaves(m["fn"]) if isinstance(x, jax.Array)]
            for m in latent
            if m["type"] == "sample"
        }
        about: dict[str, Any] = {}
        for name in self.program.observed[:1]:
            fn, y = (run.messages[name][key] for key in ("fn", "value"))
            self.kind, about = family_arguments(fn)
            about |= {"mean": mean_of(fn), "y": y}
            shape = jnp.broadcast_shapes(*map(jnp.shape, about.values()))
            about = {
                key: jnp.broadcast_to(jnp.asarray(x, float), shape) for key, x in about.items()
            }
            self.is_discrete = bool(fn.support.is_discrete)
        return (
            {name: log_density_of(run.messages[name]) for name in names},
            run.ratios,
            about,
            derived,
            priors,
        )

    def _row_terms(self, terms: dict[str, Node]) -> dict[str, Node]:
        """Return the log-densities by row, with the response's first."""
        found, effects = dict[str, Node](), set(self.program.effects)
        for name in dict.fromkeys([*self.program.observed, *terms]):
            node = terms[name]
            while node.size == 1 and node.operation in _TOTALS:
                node = node.operands[0]
            if node.size > 1 and (not found or node.shape == next(iter(found.values())).shape):
                found[name] = node
            elif node.sources & effects or name in self.program.observed or node.size > 1:
                raise InputError(
                    f"The site {name!r} has a log-density of shape {node.shape}, and not one value "
                    "for each row. All observed sites and factors must be over the same rows, and "
                    "none may tie the groups together."
                )
            else:
                self.notes.append(
                    DataWarning(
                        f"The factor {name!r} is not by row, so it is taken for a prior and "
                        "is no part of the likelihood."
                    )
                )
        if not found:
            raise InputError("No observed site or factor of the NumPyro function has several rows.")
        return found

    def _sliced(self, slicer: RowSlicer, name: str, node: Node) -> Any:
        try:
            return slicer.slice(node, np.arange(self.n_rows))
        except MixedRowsError as error:
            raise InputError(
                f"The rows of the site {name!r} cannot be read one at a time: {error}. Each row "
                "must depend only on its own data and its own groups' effects, with no scan across "
                "rows."
            ) from error

    def _grouped(self, name: str, slicer: RowSlicer, codes: Mapping[str, Array]) -> Grouped:
        """Find the axis of a site along which each row reads only one place."""
        shape, found = self.shapes[name], []
        index = np.hstack([each.reshape(self.n_rows, -1) for each in slicer.needed[name]])
        for axis, places in enumerate(np.unravel_index(index.clip(0), shape) if shape else ()):
            own = np.where(index < 0, -1, places).max(axis=1)
            if ((places == own[:, None]) | (index < 0)).all() and shape[axis] > 1:
                found.append(Grouped(shape, axis, own))
        if not found:
            raise InputError(
                f"The random site {name!r} must have a value for each group, and each row must "
                "read only its own group's. Here a row reads several, as it does if the effects "
                "are centred, correlated between groups or shared."
            )
        return max(found, key=lambda g: (matching(g, codes) is not None, shape[g.axis]))

    def _shape_in_point(self, name: str) -> tuple[int, ...]:
        return (
            (int(np.prod(self.groups[name].within)),) if name in self.groups else self.shapes[name]
        )

    def inputs(self, point: Any) -> dict[str, Any]:
        """Split a point by site."""
        parts = {name: point[places[0] : places[-1] + 1] for name, places in self.places.items()}
        return {name: x.reshape(self._shape_in_point(name)) for name, x in parts.items()}

    @property
    def is_not_normal(self) -> Array:
        """Marks the effects in a point whose density needs a log ratio."""
        return np.isin(
            np.arange(self.size), [j for name in self._ratios for j in self.places[name]]
        )

    def log_density(self, point: Any, number: Any, present: Any) -> Any:
        """Return one row's log-density, with its share of the ratios of the `present` effects."""
        row = Row(number, self.inputs(point))
        total = sum(term(row) for term in self._terms)
        for name, (ratios, share) in self._ratios.items():
            total += row.of(share) * jnp.where(present[self.places[name]], ratios(row), 0).sum()
        return total

    @cached_property
    def _probe(self) -> Any:
        def one(point: Any, number: Any, present: Any) -> dict[str, Any]:
            def about(x: Any) -> tuple[Any, dict[str, Any]]:
                row = Row(number, self.inputs(x))
                values = {key: part(row) for key, part in self._about.items()}
                return values.get("mean", jnp.nan), values

            value, slopes = jax.value_and_grad(self.log_density)(point, number, present)
            mean_slopes, values = jax.grad(about, has_aux=True)(point)
            return values | {"log_density": value, "slopes": slopes, "mean_slopes": mean_slopes}

        return jit(jax.vmap(one, (0, 0, None)), 0)

    def at(self, points: Array, numbers: Array, present: Array | None = None) -> dict[str, Array]:
        """Evaluate some rows, at one point or at a point for each.

        Beside ``log_density`` and its ``slopes`` come the ``mean`` and its ``mean_slopes``, ``y``,
        and the distribution's other arguments.
        """
        points, results = np.broadcast_to(points + NUDGE, (len(numbers), self.size)), []
        present = np.zeros(self.size, bool) if present is None else present
        with jax.enable_x64(True):
            for part in chunks(len(numbers), 1, _BATCH):
                padded = np.arange(part.start, part.start + _BATCH).clip(max=part.stop - 1)
                results.append(self._probe(points[padded], numbers[padded], present))
        return {
            key: np.concatenate([r[key] for r in results])[: len(numbers)] for key in results[0]
        }

    @cached_property
    def references(self) -> tuple[Array, Array, Array]:
        """Two points, and the scale of each effect at the first.

        At the first, whatever is unconstrained is 0 and anything else is 1 if it may be. The second
        has each parameter at its prior mean or its initial value, where that is finite.
        """

        def find() -> list[Any]:
            zeros = {name: jnp.zeros(shape) for name, shape in self.shapes.items()}
            units = zeros | self._free(zeros, lambda msg: 1.0 * (not is_real(support_of(msg))))
            starts = units | self._free(units, _prior_mean)
            scales = self.program.run(units).scales
            return [
                units,
                starts,
                {
                    name: jnp.mean(
                        each.by_group(jnp.broadcast_to(scales[name], each.shape), jnp), axis=0
                    )
                    for name, each in self.groups.items()
                },
            ]

        points = np.zeros((3, self.size))
        for point, values in zip(points, jit(find, 0)()):
            for name, value in values.items():
                if np.size(value) == len(self.places[name]):
                    point[self.places[name]] = np.ravel(value)
        return points[0], points[1], points[2]

    def _free(self, inputs: dict[str, Any], value_of: Any) -> dict[str, Any]:
        """Return the inputs that give each parameter a value, or else leave it as it is."""
        found = {}
        for name, msg in self.program.run(inputs).messages.items():
            if name in self.shapes and name not in self.groups and msg["type"] != "deterministic":
                with contextlib.suppress(NotImplementedError):
                    value = jnp.broadcast_to(value_of(msg), jnp.shape(msg["value"]))
                    free = (
                        value
                        if name in self.program.fixed
                        else dist.biject_to(support_of(msg)).inv(value)
                    )
                    is_usable = jnp.all(support_of(msg)(value)) & jnp.all(
                        jnp.abs(free) < (jnp.inf if is_real(support_of(msg)) else 30)
                    )
                    found[name] = jnp.where(is_usable, free, inputs[name])
        return found


def _prior_mean(msg: Mapping[str, Any]) -> Any:
    return msg["fn"].mean if msg["type"] == "sample" else jnp.asarray(msg["args"][0], float)


def is_real(support: Any) -> bool:
    """Tell whether a support is all real numbers."""
    return elementwise(support) is dist.constraints.real


def matching(grouped: Grouped, codes: Mapping[str, Array]) -> str | None:
    """Name the argument that holds a site's group codes, refusing codes that overrun the site."""
    size, used = grouped.shape[grouped.axis], grouped.codes >= 0
    for name, values in codes.items():
        if values.size == len(used) and np.array_equal(values.ravel()[used], grouped.codes[used]):
            return name
    for name, values in codes.items():
        if values.size == len(used) and (values.ravel().clip(0, size - 1) == grouped.codes).all():
            raise InputError(
                f"The codes in {name!r} run up to {values.max()}, but they index only {size} "
                f"groups, so JAX would give several groups one effect. Code them 0 to {size - 1}."
            )
    return None
