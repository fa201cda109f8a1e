"""A family's NumPyro model, as pure functions of one row that JAX can map and differentiate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import handlers

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models.families.base import Family

Row = dict[str, Any]


def trace(call: Callable[[], None]) -> dict[str, Any]:
    """Run a user's model, and report a failure as bad input."""
    try:
        return handlers.trace(handlers.seed(call, 0)).get_trace()
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The NumPyro function failed with {type(error).__name__}: {str(error)[:300]}\n"
            "It must accept arrays of any length with shapes that match, use jax.numpy, and have "
            "a finite density at the start."
        ) from error


def observed_site(sites: dict[str, Any], effects: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return a model's one observed site, refusing latent sites other than `effects`."""
    samples = [site for site in sites.values() if site["type"] == "sample"]
    observed = [site for site in samples if site["is_observed"]]
    if len(observed) != 1:
        found = f"{len(observed)}: {listing(s['name'] for s in observed)}" if observed else "none"
        raise InputError(
            "The NumPyro function must have exactly one observed site, as in "
            f"numpyro.sample('y', distribution, obs=y); it has {found}."
        )
    for site in samples:
        if not site["is_observed"] and site["fn"].support.is_discrete:
            raise InputError(
                f"The site {site['name']!r} is a discrete latent variable, which is not allowed. "
                "Sum it out, with a mixture or zero-inflated distribution."
            )
        if not site["is_observed"] and site["name"] not in effects:
            raise InputError(
                f"The site {site['name']!r} is latent but is not a named effect. Declare other "
                "parameters with numpyro.param."
            )
    return observed[0]


class RowModel:
    """The log-density of one row, given its predictors and the family's free parameters.

    A *point* is one vector: the predictors, then those parameters on the unconstrained scale.
    Use it inside ``jax.enable_x64``.
    """

    def __init__(self, family: Family, dtypes: tuple[tuple[str, Any], ...]) -> None:
        self.define, self.n_predictors = family.observe, family.n_predictors
        start = np.zeros(self.n_predictors)
        start[: len(family.starts)] = family.starts
        row = {key: jnp.ones(1, dtype) for key, dtype in dtypes}
        params: dict[str, Any] = {}

        def collect(row: Row) -> None:
            # Under a mask, a function may skip its density, which is slow to run eagerly.
            with jax.ensure_compile_time_eval(), handlers.mask(mask=False):
                sites = trace(lambda: self._run(jnp.array(start), row))
            params.update((name, site) for name, site in sites.items() if site["type"] == "param")

        # An abstract row spares the model's own checks a made-up observation.
        jax.eval_shape(collect, row)
        self.constraints = {
            name: site["kwargs"].get("constraint", dist.constraints.real)
            for name, site in params.items()
        }
        self._transforms = {name: dist.biject_to(c) for name, c in self.constraints.items()}
        free, self._unravel = ravel_pytree(
            {
                name: self._transforms[name].inv(jnp.asarray(site["value"], float))
                for name, site in params.items()
            }
        )
        self.start = np.asarray(free, float)

    def _run(self, predictors: Any, row: Row) -> None:
        self.define(predictors[:, None], {key: jnp.reshape(row[key], 1) for key in row})

    def constrain_each(self, points: Array) -> dict[str, Array]:
        """Apply `constrain` to each row of `points`."""
        with jax.enable_x64(True):
            return jax.device_get(jax.vmap(self.constrain)(points))

    def constrain(self, free: Any) -> dict[str, jax.Array]:
        """Map the unconstrained vector to the family's parameters by name."""
        values = self._unravel(jnp.asarray(free))
        return {name: transform(values[name]) for name, transform in self._transforms.items()}

    def sites(self, predictors: Any, params: dict[str, Any], row: Row) -> dict[str, Any]:
        """Run the model on one row."""
        # The nudge steps around NumPyro's wrong Bernoulli gradient at exactly 0.
        model = handlers.substitute(lambda: self._run(predictors + 1e-100, row), params)
        return handlers.trace(handlers.seed(model, 0)).get_trace()

    def observed(self, predictors: Any, params: dict[str, Any], row: Row) -> dict[str, Any]:
        """Return the observed site of one row."""
        return observed_site(self.sites(predictors, params, row))

    def log_prob(self, predictors: Any, params: dict[str, Any], row: Row) -> jax.Array:
        """Return the log-density of one row."""
        site = self.observed(predictors, params, row)
        scale = 1.0 if site["scale"] is None else site["scale"]
        return jnp.reshape(scale * site["fn"].log_prob(site["value"]), ())

    def log_density(self, point: Any, row: Row) -> jax.Array:
        """Return the log-density of one row at a point."""
        split = self.n_predictors
        return self.log_prob(point[:split], self.constrain(point[split:]), row)

    def mean(self, predictors: Any, params: dict[str, Any], row: Row) -> jax.Array:
        """Return the expected response of one row."""
        distribution = self.observed(predictors, params, row)["fn"]
        if isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits):
            return jnp.ravel(distribution.probs) @ jnp.arange(distribution.probs.size)
        try:
            return jnp.reshape(distribution.mean, ())
        except NotImplementedError:
            return jnp.array(jnp.nan)

    def sample(
        self, predictors: Any, params: dict[str, Any], row: Row, key: jax.Array
    ) -> jax.Array:
        """Draw a response for one row."""
        return jnp.reshape(self.observed(predictors, params, row)["fn"].sample(key), ())

    def by_row(self, eta: Array, params: dict[str, Any], rows: Row, seed: int | None) -> Array:
        """Draw all rows' responses or, with no `seed`, return the observed ones' log-densities."""
        with jax.enable_x64(True):
            return np.asarray(_by_row(self, eta, params, rows, seed))


@functools.partial(jax.jit, static_argnums=0)
def _by_row(model: RowModel, eta: Any, params: dict[str, Any], rows: Row, seed: Any) -> jax.Array:
    if seed is None:
        return jax.vmap(model.log_prob, (0, None, 0))(eta, params, rows)
    keys = jax.random.split(jax.random.key(seed), len(eta))
    return jax.vmap(model.sample, (0, None, 0, 0))(eta, params, rows, keys)


@functools.lru_cache(maxsize=32)
def _cached(family: Family, has_function: bool, dtypes: tuple[tuple[str, Any], ...]) -> RowModel:
    # `has_function` keeps a loaded family from borrowing the code of the one that was saved.
    with jax.enable_x64(True):
        return RowModel(family, dtypes)


def row_model(family: Family, rows: dict[str, Array]) -> RowModel:
    """Return the one RowModel of a family, so that its compiled functions are shared."""
    dtypes = tuple((key, rows[key].dtype) for key in sorted(rows))
    return _cached(family, getattr(family, "define", None) is not None, dtypes)


def check_rules(family: Family, rows: dict[str, Array], predictors: Array) -> tuple[Array, bool]:
    """Refuse a user's function that breaks a rule. `predictors` has one row per row of data.

    Return the values that it observes, and whether they are discrete.
    """
    with jax.enable_x64(True):
        data = {key: jnp.asarray(values) for key, values in rows.items()}
        site = observed_site(
            trace(lambda: family.observe(jnp.asarray(predictors.T) + 1e-100, data))
        )
        shapes = (*site["fn"].shape(), *np.shape(site["value"]))
        if shapes not in [(len(predictors),) * k for k in (1, 2)] or site["fn"].event_shape:
            raise InputError(
                f"The observed site has the wrong shape: a distribution of shape "
                f"{site['fn'].shape()} for data of shape {np.shape(site['value'])}. It must have "
                f"one independent value for each of the {len(predictors)} rows."
            )
        model = row_model(family, rows)
        points = jnp.hstack([predictors, np.tile(model.start, (len(predictors), 1))])
        results = []
        rowwise = jax.jit(jax.vmap(jax.value_and_grad(model.log_density)))
        trace(lambda: results.extend(rowwise(points, data)))
        value, gradient = map(np.asarray, results)
        scale = 1.0 if site["scale"] is None else site["scale"]
        together = np.asarray(scale * site["fn"].log_prob(site["value"]))
    finite = np.isfinite(value) & np.isfinite(gradient).all(axis=1)
    if not finite.all():
        raise InputError(
            f"The density or its gradient is not finite at the start, in {(~finite).sum()} "
            f"row(s); the first has response {rows['y'][~finite][0]:g}. Check that the response "
            "is in the distribution's support, and the starting values."
        )
    if not np.allclose(value, together, rtol=1e-8):
        raise InputError(
            "The NumPyro function must treat each row on its own, but it mixes rows (by a mean, a "
            "sum or a lag, say). Compute such columns beforehand."
        )
    return np.array(site["value"], float), bool(site["fn"].support.is_discrete)
