"""A user's NumPyro model with its arguments, run at given values of its latent sites."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from types import CellType, FunctionType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from mixbayes._errors import InputError
from mixbayes.models.numpyro.decentring import decentred


class Site(NamedTuple):
    """What does not change between runs of a site."""

    kind: str
    """``latent``, ``observed``, ``factor`` or ``deterministic``."""
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    """Of a latent site's unconstrained value."""
    plates: tuple[str | None, ...]
    """The plate along each axis, if there is one."""
    has_prior: bool


class Binder(Messenger):
    """Gives each latent site its value, and records all sites.

    A site in `fixed` takes its input as it is, one in `effects` a standard normal input, and any
    other an unconstrained one. Without an input, that is 0. An `observed` site that has no data
    is given a value that nothing reads.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        fixed: Collection[str] = (),
        effects: Collection[str] = (),
        observed: Collection[str] = (),
    ) -> None:
        super().__init__()
        self._inputs, self._fixed, self._effects, self._observed = inputs, fixed, effects, observed
        self.messages: dict[str, Any] = {}
        self.sites: dict[str, Site] = {}
        self.scales: dict[str, Any] = {}
        self.ratios: dict[str, Any] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        """Set a site's value."""
        name, kind = msg.get("name", ""), msg["type"]
        if kind == "sample" and name in self._observed and msg["value"] is None:
            msg["value"], msg["is_observed"] = (
                msg["fn"].support.feasible_like(jnp.zeros(msg["fn"].shape())),
                True,
            )
        _refuse_unreadable(msg)
        if name in self._fixed and name in self._inputs:
            msg["value"] = self._inputs[name]
        elif name in self._effects and name in self._inputs:
            msg["value"], self.scales[name], ratio = decentred(name, msg["fn"], self._inputs[name])
            if ratio is not None:
                self.ratios[name] = ratio
        elif _is_latent(msg) and (kind == "sample" or name in self._inputs):
            to_support = dist.biject_to(support_of(msg))
            zeros = jnp.zeros(to_support.inverse_shape(_declared_shape(msg)))
            msg["value"] = to_support(self._inputs.get(name, zeros))

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        """Record a site."""
        if msg["type"] not in ("sample", "param", "deterministic"):
            return
        shape, kind = jnp.shape(msg["value"]), "deterministic"
        free_shape, event_dim = shape, msg["fn"].event_dim if msg["type"] == "sample" else 0
        if msg["type"] == "param" or (msg["type"] == "sample" and not msg["is_observed"]):
            kind, free_shape = "latent", dist.biject_to(support_of(msg)).inverse_shape(shape)
        elif msg["type"] == "sample":
            kind = "factor" if msg["infer"].get("is_auxiliary") else "observed"
        by_axis = {len(shape) - event_dim + frame.dim: frame for frame in msg["cond_indep_stack"]}
        plates = tuple(
            by_axis[k].name if k in by_axis and by_axis[k].size == size else None
            for k, size in enumerate(shape)
        )
        self.messages[msg["name"]], self.sites[msg["name"]] = (
            msg,
            Site(kind, shape, free_shape, plates, msg["type"] != "param"),
        )


def support_of(msg: Mapping[str, Any]) -> Any:
    """Return the constraint on a latent site."""
    if msg["type"] == "sample":
        return msg["fn"].support
    return msg["kwargs"].get("constraint", dist.constraints.real)


def elementwise(support: Any) -> Any:
    """Return a constraint as it applies to each element."""
    return getattr(support, "base_constraint", support)


def log_density_of(msg: Mapping[str, Any]) -> Any:
    """Return the log-density of each element of an observed site or a factor."""
    fn = msg["fn"]
    while isinstance(fn, dist.Independent):
        fn = fn.base_dist
    log_density = fn.log_prob(msg["value"])
    return log_density if msg["scale"] is None else log_density * msg["scale"]


def mean_of(fn: dist.Distribution) -> Any:
    """Return the expected response: for categories their mean number, and NaN if there is none."""
    while isinstance(fn, dist.Independent | dist.MaskedDistribution):
        fn = fn.base_dist
    base = fn.base_dist if isinstance(fn, dist.ExpandedDistribution) else fn
    if isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits):
        return jnp.broadcast_to(base.probs @ jnp.arange(base.probs.shape[-1]), fn.shape())
    try:
        return (
            jnp.broadcast_to(base.loc, fn.shape()) if isinstance(base, dist.StudentT) else fn.mean
        )
    except NotImplementedError:
        return jnp.full(fn.shape(), jnp.nan)


def _is_latent(msg: Mapping[str, Any]) -> bool:
    return msg["type"] in ("sample", "param") and msg["value"] is None


def _declared_shape(msg: Mapping[str, Any]) -> tuple[int, ...]:
    if msg["type"] == "sample":
        return msg["fn"].shape(msg["kwargs"]["sample_shape"])
    return jnp.shape(msg["args"][0])


def _refuse_unreadable(msg: Mapping[str, Any]) -> None:
    name = msg.get("name")
    if msg.get("_control_flow_done") and msg["type"] == "sample":
        raise InputError(
            f"The site {name!r} is inside a scan or a cond, so its rows may depend on each other. "
            "Write it for all rows at once, and pass any lagged response as a column of data."
        )
    if msg["type"] == "sample" and _is_latent(msg) and msg["fn"].support.is_discrete:
        raise InputError(
            f"The site {name!r} is a discrete latent variable. If it is the response, pass its "
            "data. Otherwise sum it out, with a mixture or zero-inflated distribution."
        )
    if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
        raise InputError(
            f"The plate {name!r} subsamples its rows, but a likelihood needs all of them. Remove "
            "subsample_size."
        )


def _fresh(value: Any) -> Any:
    """Return an array as a new object. JAX remembers the precision in which it first met one."""
    return value.view() if type(value) is np.ndarray else value


def _with_fresh_arrays(function: Any) -> Any:
    """Return a function with fresh views of the arrays that it reads from around itself."""
    if not isinstance(function, FunctionType):
        return function
    around = inspect.getclosurevars(function)
    if np.ndarray not in map(type, (*around.globals.values(), *around.nonlocals.values())):
        return function
    copy = FunctionType(
        function.__code__,
        {name: _fresh(value) for name, value in function.__globals__.items()},
        argdefs=function.__defaults__,
        closure=tuple(CellType(_fresh(value)) for value in around.nonlocals.values()),
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


@dataclass(frozen=True, eq=False)
class Program:
    """A function, and the keyword arguments that ``mcmc.run`` would pass to it."""

    function: Callable[..., Any]
    arguments: dict[str, Any]
    fixed: tuple[str, ...] = ()
    effects: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()
    sites: dict[str, Site] = field(default_factory=dict)

    def call(self, **arguments: Any) -> Any:
        """Call the function, with some of its `arguments` replaced."""
        given = {name: _fresh(value) for name, value in (self.arguments | arguments).items()}
        return _with_fresh_arrays(self.function)(**given)

    def run(self, inputs: Mapping[str, Any]) -> Binder:
        """Run it at some `inputs`, as a `Binder` takes them."""
        binder = Binder(inputs, self.fixed, self.effects, self.observed)
        try:
            with handlers.block(), handlers.seed(rng_seed=0), binder:
                self.call()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The NumPyro function failed with {type(error).__name__}: {str(error)[:300]}"
            ) from error
        return binder

    def without_priors(self) -> list[str]:
        """Name the sites that are declared by ``numpyro.param``."""
        return [name for name, site in self.sites.items() if not site.has_prior]

    def survey(self) -> dict[str, Site]:
        """Return its sites, without computing anything."""
        sites: dict[str, Site] = {}
        jax.eval_shape(lambda: sites.update(self.run({}).sites))
        return sites
