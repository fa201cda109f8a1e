"""Parameters that only set a random effect's spread, as in ``tau * z`` or ``Normal(0, tau)``.

The effect's variance is estimated anyway, so such a parameter is not identified beside it. It is
held where it multiplies by 1, and is worked out from that variance afterwards.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing

Params = dict[str, Any]
_NEGLIGIBLE = 1e-7
_CURE = "Remove the scale: mixbayes estimates the random effects' covariance itself."


class Spread(NamedTuple):
    """The effect's standard deviation goes as parameter^power, or as exp(power * parameter)."""

    effect: str
    power: float
    is_log: bool


def find_spreads(
    slopes: Callable[[Params], tuple[Array, dict[str, Array]]],
    log_scales: Callable[[Params], dict[str, Any]],
    params: Params,
    deviations: dict[str, Array],
) -> dict[str, Spread]:
    """Find the parameters that act on the rows only by stretching one effect's `deviations`.

    `slopes` gives the rows' slopes in those effects and in the parameters, and `log_scales` the
    logs of the standard deviations that the function declares.
    """

    def rates(name: str, params: Params) -> Array | None:
        """Return the slope of each effect's log spread, or None if the parameter does more."""
        by_effect, by_param = slopes(params)
        stretches = np.nan_to_num(by_effect * np.column_stack(list(deviations.values())))
        rate, own = np.zeros(len(deviations)), np.nan_to_num(by_param[name].ravel())
        for j, stretch in enumerate(stretches.T):
            multiple = stretch @ own / (stretch @ stretch or 1)
            if np.linalg.norm(own - multiple * stretch) <= _NEGLIGIBLE * np.linalg.norm(own):
                rate[j] = multiple
                break
        else:
            return None
        declared = _slopes(log_scales, params, name)
        return rate + [np.mean(declared.get(effect, 0.0)) for effect in deviations]

    spreads = dict[str, Spread]()
    for name, value in params.items():
        here = rates(name, params) if np.size(value) == 1 else None
        if here is None or not here.any():
            continue
        effects = [effect for effect, rate in zip(deviations, here) if rate]
        there = rates(name, params | {name: value / 2})
        is_log = there is not None and np.allclose(there, here, atol=0)
        if len(effects) > 1 or effects[0] in (spread.effect for spread in spreads.values()):
            raise InputError(
                f"{name!r} sets the spread of {listing(effects)}, but each random effect can have "
                f"only one such parameter, of its own. {_CURE}"
            )
        if not is_log and (there is None or not np.allclose(there, 2 * here, atol=0)):
            raise InputError(
                f"{name!r} sets the spread of {effects[0]!r}, but not as a power or an "
                f"exponential. {_CURE}"
            )
        power = here.sum() * (1 if is_log else np.ravel(value)[0])
        spreads[name] = Spread(effects[0], round(float(power), 9), bool(is_log))
    _check_declared(log_scales, params, spreads)
    return spreads


def _slopes(log_scales: Callable[[Params], Params], params: Params, name: str) -> Params:
    value = jnp.asarray(params[name])
    return jax.jvp(lambda x: log_scales(params | {name: x}), [value], [jnp.ones_like(value)])[1]


def _check_declared(
    log_scales: Callable[[Params], Params], params: Params, spreads: dict[str, Spread]
) -> None:
    """Refuse a declared standard deviation that differs by group or is tied to something else."""
    for effect, values in log_scales(params).items():
        if np.ptp(values) > _NEGLIGIBLE:
            raise InputError(
                f"The effect {effect!r} must have the same spread in every group. Declare it as "
                "standard normal, and multiply it by what differs."
            )
    for name in sorted(params.keys() - spreads.keys()):
        if tied := [key for key, x in _slopes(log_scales, params, name).items() if np.any(x)]:
            raise InputError(
                f"The spread of {listing(tied)} depends on {name!r}, which must then be one number "
                f"that does nothing else. {_CURE}"
            )


def check_identified(others: dict[str, Array], covariance: Array) -> None:
    """Refuse parameters that, together, can only do what a change in the covariance does.

    Each argument has the rows' slopes: in those parameters, and in the covariance's root.
    """

    def shared(names: list[str]) -> int:
        own = np.column_stack([covariance[:, :0], *(others[name] for name in names)])
        return _rank(own) + _rank(covariance) - _rank(np.hstack([own, covariance]))

    n_columns = np.column_stack([covariance, *others.values()]).shape[1]
    if n_columns < len(covariance) and (n_shared := shared(list(others))) > 0:
        names = [name for name in others if shared([n for n in others if n != name]) < n_shared]
        raise InputError(
            f"{listing(names or others)} cannot be told apart from the covariance of the random "
            "effects, which mixbayes estimates itself. Remove such scales and correlations, or "
            "give each effect of mean 0 one scale of its own."
        )


def _rank(matrix: Array) -> int:
    matrix = np.nan_to_num(matrix)
    unit = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    return int(np.linalg.matrix_rank(unit, 1e-10)) if unit.size else 0
