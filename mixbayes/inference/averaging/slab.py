"""The prior on the fixed coefficients that are in a model.

A term's coefficients are normal with a width that all terms share or, now and then, a multiple of
it. So one huge effect, like that of time on growth, does not make the others look like noise.

Where the width is large, the density is also multiplied by the mean square of the coefficients (the
moment prior of Johnson and Rossell, 2010): among clear effects, a faint one is more likely chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.inference.averaging.model_space import Space

WIDTHS = 2.5 * 1.6 ** np.arange(18)
"""The shared width is one of these multiples of a typical standard error.

A narrower slab could not be told from no effect, and would leave every probability near its prior.
"""
LOG_WIDTH_PRIOR = special.log_softmax(-np.log(WIDTHS))
_IS_WIDE = WIDTHS[:, None] > 5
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
        explained = between.T @ np.linalg.lstsq(matrix[others][:, others], between)[0]
        partial = matrix[ends][:, ends] - explained
        values, vectors = np.linalg.eigh(partial[:-1, :-1])
        terms = _match(values.clip(0), (partial[-1, :-1] @ vectors) ** 2)
        slab.precisions[:, own], slab.log_heights[:, k] = terms[0][:, None], terms[1]
    return slab


def _match(information: Array, squares: Array) -> tuple[Array, Array]:
    """Return one term's precisions and log-heights, from its independent squared scores."""

    def log_evidence(precision: Array) -> Array:
        total = information + precision[..., None]
        return (squares / total + np.log(precision[..., None] / total)).sum(axis=-1) / 2

    precisions, size = np.outer(WIDTHS, MULTIPLES) ** -2, len(information)
    variances = 1 / (information + precisions[..., None])
    moment = (squares * variances**2 + variances).sum(axis=-1)
    joint = log_evidence(precisions) + np.log(MULTIPLE_PRIOR)
    joint += _IS_WIDE * np.log(moment * precisions / size)
    # The moment factor pushes outwards, which undoes some of the normal's pull.
    pulls = np.maximum(precisions - _IS_WIDE * 2 / moment, precisions / 10)
    precision = (special.softmax(joint, axis=1) * pulls).sum(axis=1)
    height = special.logsumexp(joint, axis=1) - log_evidence(precision)
    return precision, height + size * np.log(precision) / 2
