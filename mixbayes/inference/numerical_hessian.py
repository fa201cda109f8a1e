"""A Hessian by forward differences of an exact gradient."""

from collections.abc import Callable

import numpy as np

from mixbayes._arrays import Array


def numerical_hessian(
    gradient: Callable[[Array], Array],
    theta: Array,
    at_theta: Array,
    rough: Array,
    step: float = 1e-4,
    n_exact: int = 0,
) -> Array:
    """Differentiate `gradient`, whose value at `theta` is `at_theta`.

    `rough` approximates the Hessian, and so turns `step` from standard errors into each
    parameter's units. Its leading block of `n_exact` parameters is kept as it is.
    """
    steps = step / np.sqrt(np.maximum(np.abs(rough.diagonal()), 1 / (1 + theta**2)))
    hessian = rough.copy()
    for j, move in enumerate(np.diag(steps)[n_exact:], start=n_exact):
        hessian[j] = (gradient(theta + move) - at_theta) / steps[j]
    hessian[:n_exact, n_exact:] = hessian[n_exact:, :n_exact].T
    return (hessian + hessian.T) / 2
