"""The exact E-step of a Gaussian model with one grouping factor."""

import numpy as np

from mixbayes._arrays import Array, outer, sandwich, summed_kronecker
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.gaussian.likelihood import GaussianLikelihood


def expected_products(
    likelihood: GaussianLikelihood, layout: Layout, theta: Array
) -> tuple[Array, Array]:
    """Return the expected products of [X, u' (x) Z, y], and the expected sum of uu'.

    In y = X beta + Z L u + error, the middle columns multiply the entries of L, row by row. The
    expectation is over the standard normal u, given the data at `theta`.
    """
    coef, (root,) = layout.split(theta)
    (projection,) = likelihood.working_model(layout, coef, [root]).projections
    mean = projection.residual @ root
    second = np.eye(root.shape[1]) - sandwich(projection.random, root) + outer(mean, mean)

    sums = likelihood.group_sums(layout)
    p, both = len(layout.fixed), summed_kronecker(sums.zz, second)
    mixed = summed_kronecker(sums.zw, mean[:, :, None])
    products = np.block([[sums.ww, mixed.T], [mixed, both]])
    order = np.r_[:p, p + 1 : p + 1 + root.size, p]
    return products[np.ix_(order, order)], second.sum(axis=0)
