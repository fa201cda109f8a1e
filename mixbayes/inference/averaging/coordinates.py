"""Coordinates in which the posterior of a covariance is nearly normal, even near zero."""

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout


class Coordinates:
    """Maps a layout's last parameters to the whole real line.

    A row of L with a pivot becomes the log of its length, and Fisher's z of its partial
    correlations. Any other `positive` parameter is a row of one entry.
    """

    def __init__(self, layout: Layout, positive: Array) -> None:
        first = len(positive) - layout.n_covariance
        self._rows = [np.array([j]) for j in np.flatnonzero(positive[:first])]
        for block, span in layout.spans():
            rows = (
                first + span.start + np.flatnonzero(block.free[0] == j) for j in range(block.rank)
            )
            self._rows += filter(len, rows)

    def free(self, values: Array) -> Array:
        """Return the coordinates of each row of `values`."""
        free = values.copy()
        for row in self._rows:
            rest = np.sqrt((values[:, row[::-1]] ** 2).cumsum(axis=1))[:, ::-1]
            free[:, row[:-1]] = np.arcsinh(values[:, row[:-1]] / rest[:, 1:])
            free[:, row[-1]] = np.log(rest[:, 0])
        return free

    def values(self, free: Array) -> tuple[Array, Array]:
        """Undo `free`. Also return the log of the Jacobian."""
        values, log_jacobian = free.copy(), np.zeros(len(free))
        for row in self._rows:
            z, log_length = free[:, row[:-1]].clip(-30, 30), free[:, row[-1:]].clip(-30, 30)
            log_rest = np.hstack([log_length, -np.log(np.cosh(z))]).cumsum(axis=1)
            values[:, row] = np.exp(log_rest)
            values[:, row[:-1]] *= np.tanh(z)
            log_jacobian += log_rest.sum(axis=1)
        return values, log_jacobian
