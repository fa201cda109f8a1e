"""The exact E-step of a Gaussian model with one grouping factor."""

import numpy as np

from mixbayes._arrays import Array, outer, sandwich
from mixbayes.inference._problem import Layout
from mixbayes.inference.likelihood._gaussian import GaussianLikelihood


def expected_products(
    likelihood: GaussianLikelihood, layout: Layout, theta: Array
) -> tuple[Array, Array]:
    """Return the expected products of [X, u' (x) Z, y], and the expected sum of uu'.

    In y = X beta + Z L u + error, the middle columns multiply the entries of L, row by row. The
    expectation is over the standard normal u, given the data at `theta`.
    """
    coef, (root,) = layout.split(theta)
    (projection,) = likelihood.local(layout, coef, [root]).projections
    mean, q = projection.residual @ root, len(root)
    second = np.eye(q) - sandwich(projection.random, root) + outer(mean, mean)

    sums = likelihood.group_sums(layout)
    n_groups, p = len(mean), len(layout.fixed)
    both = sums.zz.reshape(n_groups, q * q).T @ second.reshape(n_groups, q * q)
    both = both.reshape(q, q, q, q).transpose(0, 2, 1, 3).reshape(q * q, q * q)
    mixed = np.einsum("mac,mb->abc", sums.zw, mean, optimize=True).reshape(q * q, p + 1)
    products = np.block([[sums.ww, mixed.T], [mixed, both]])
    order = np.r_[:p, p + 1 : p + 1 + q * q, p]
    return products[np.ix_(order, order)], second.sum(axis=0)
