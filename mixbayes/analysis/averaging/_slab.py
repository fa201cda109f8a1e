"""The prior on the fixed coefficients that are in a model.

A term's coefficients are normal with a width that all terms share or, now and then, a multiple of
it. So one huge effect, like that of time on growth, does not make the others look like noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.analysis.averaging._space import Space

WIDTHS = 2.5 * 1.6 ** np.arange(18)
"""The shared width is one of these multiples of a typical standard error.

A narrower slab could not be told from no effect, and would leave every probability near its prior.
"""
LOG_WIDTH_PRIOR = special.log_softmax(-np.log(WIDTHS))
IS_WIDE = WIDTHS > 8
MULTIPLES = 3.0 ** np.arange(6)
MULTIPLE_PRIOR = np.array([0.9, 0.04, 0.03, 0.015, 0.01, 0.005])


class Slab(NamedTuple):
    """For each width, one normal that stands in for each term's mixture."""

    precisions: Array
    """By (width, column); 0 for the columns that are always in."""
    log_heights: Array
    """By (width, term): its log-density at zero, without the powers of 2 pi."""


def match_slab(space: Space, matrix: Array, reference: Array) -> Slab:
    """Give each term's normal the mixture's evidence, and its mean precision given the data.

    Both are taken beside the `reference` terms, under the quadratic `matrix`.
    """
    owner, n_terms = space.moves.design.fixed.owner, space.n_fixed
    slab = Slab(np.zeros((len(WIDTHS), len(owner))), np.zeros((len(WIDTHS), n_terms)))
    for k in np.flatnonzero(~space.protected[:n_terms]):
        own = owner == k
        others = np.append((reference | space.needs[k, :n_terms])[owner] & ~own, False)
        ends = np.append(own, True)
        between = matrix[others][:, ends]
        partial = (
            matrix[ends][:, ends]
            - between.T @ np.linalg.lstsq(matrix[others][:, others], between)[0]
        )
        values, vectors = np.linalg.eigh(partial[:-1, :-1])
        information, squares = values.clip(0), (partial[-1, :-1] @ vectors) ** 2

        def log_evidence(
            precision: Array, information: Array = information, squares: Array = squares
        ) -> Array:
            total = information + precision[..., None]
            return (squares / total + np.log(precision[..., None] / total)).sum(axis=-1) / 2

        precisions = np.outer(WIDTHS, MULTIPLES) ** -2
        joint = log_evidence(precisions) + np.log(MULTIPLE_PRIOR)
        precision = (special.softmax(joint, axis=1) * precisions).sum(axis=1)
        slab.precisions[:, own] = precision[:, None]
        slab.log_heights[:, k] = special.logsumexp(joint, axis=1) - log_evidence(precision)
        slab.log_heights[:, k] += own.sum() * np.log(precision) / 2
    return slab
