"""A random effect of any distribution, as a function of a standard normal one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from mixbayes._errors import InputError

_WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)


def unwrapped(fn: dist.Distribution) -> dist.Distribution:
    """Return a distribution without its plates, event dimensions and masks."""
    while isinstance(fn, _WRAPPERS):
        fn = fn.base_dist
    return fn


def decentred(name: str, fn: dist.Distribution, z: Any) -> tuple[Any, Any, Any]:
    """Return the effects that `z` stands for, their scale, and a log ratio for each or None.

    A `z` of 0 is the centre. Where the effects are not a transform of normal ones, the ratio is
    that of the true density of `z` to the standard normal one.
    """
    fn = unwrapped(fn)
    if isinstance(fn, dist.Normal):
        return fn.loc + fn.scale * z, fn.scale, None
    if isinstance(fn, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        root = fn.scale_tril
        return fn.loc + (root * z[..., None, :]).sum(axis=-1), jnp.linalg.norm(root, axis=-1), None
    if isinstance(fn, dist.TransformedDistribution):
        value, scale, ratio = decentred(name, fn.base_dist, z)
        for transform in fn.transforms:
            value = transform(value)
        return value, scale, ratio
    if fn.event_shape:
        raise InputError(
            f"The random site {name!r} is a {type(fn).__name__}, whose elements are neither "
            "independent nor multivariate normal within a group. Give it one of those forms."
        )
    to_support = dist.biject_to(fn.support)
    if fn.support is dist.constraints.real and {"loc", "scale"} <= fn.arg_constraints.keys():
        centre, scale = fn.loc, fn.scale
    else:
        centre, slope = jax.jvp(to_support.inv, (fn.mean,), (jnp.ones_like(fn.mean),))
        scale = jnp.sqrt(fn.variance) * slope
    value = to_support(free := centre + scale * z)
    log_density = fn.log_prob(value) + to_support.log_abs_det_jacobian(free, value) + jnp.log(scale)
    return value, scale, log_density - dist.Normal().log_prob(z)
