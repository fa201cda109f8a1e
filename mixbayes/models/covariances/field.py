"""The correlation of a latent series or field, which falls exponentially with distance."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mixbayes._arrays import Array, chunks
from mixbayes._errors import InputError
from mixbayes._limits import MAX_LINKS
from mixbayes.models.covariances.between import Between

# It keeps the matrix invertible as the correlations near 1.
_NUGGET = 1e-9


@dataclass(frozen=True, eq=False)
class Field(Between):
    """Values at some `places`, which are correlated within each of the `series`.

    ``exp`` has one range for the Euclidean distance, and ``ar1`` a correlation for each coordinate.
    The places are sorted by series, and then by coordinates.
    """

    kind: str
    series: Array
    places: Array
    theta: Array

    @classmethod
    def of(cls, kind: str, series: Array, places: Array) -> "Field":
        """Start from a moderate correlation between neighbours."""
        field = cls(kind, series, places, np.full(places.shape[1] if kind == "ar1" else 1, 0.7))
        sizes = np.bincount(series)
        if not field._is_grid and (sizes**2).sum() > MAX_LINKS:
            raise InputError(
                f"A field over {sizes.max():,} places is beyond the limit of {MAX_LINKS:,} pairs "
                "of places. Round the coordinates to a grid, and use ar1(x + y | 1)."
            )
        return field

    @cached_property
    def _steps(self) -> Array:
        """For each coordinate, the usual gap between neighbouring places."""
        if self.places.shape[1] == 1:
            return np.median(np.diff(self.places, axis=0)[self._follows], axis=0)
        counts = np.array([len(np.unique(x)) for x in self.places.T])
        return np.ptp(self.places, axis=0) / np.minimum(counts, len(self.places) ** 0.5)

    @cached_property
    def _follows(self) -> Array:
        return self.series[1:] == self.series[:-1]

    @cached_property
    def _is_signed(self) -> Array:
        """A negative correlation has powers only at whole gaps, and shows only at odd ones."""
        gaps = [np.diff(np.unique(x)) for x in self.places.T]
        return np.array([not (x % 1).any() and np.median(x) == 1 for x in gaps])

    def correlation(self, theta: Array, gaps: Array) -> Array:
        """Return the correlation at some `gaps`, whose last axis is the coordinate."""
        if self.kind == "exp":
            distance = np.sqrt(np.einsum("...a,...a", gaps, gaps))
            return np.exp(distance / (-self._steps.mean() * np.exp(theta[0])))
        gaps, rho = np.abs(gaps), np.tanh(theta)
        signs = np.where(self._is_signed & (rho < 0), np.cos(np.pi * gaps), 1)
        sizes = np.where(self._is_signed, np.abs(rho), np.exp(-np.exp(-theta) / self._steps))
        return (signs * sizes**gaps).prod(axis=-1)

    def values(self, theta: Array) -> dict[str, Array]:
        if self.kind == "exp":
            return {"range": self._steps.mean() * np.exp(theta[0])}
        return {"rho": self.correlation(theta, np.eye(len(theta))).squeeze()}

    @cached_property
    def _members(self) -> list[Array]:
        return np.split(np.arange(len(self.series)), np.flatnonzero(~self._follows) + 1)

    @cached_property
    def _counts(self) -> Array:
        """How many values each coordinate takes in each place's series."""
        return pd.DataFrame(self.places).groupby(self.series).transform("nunique").to_numpy()

    @cached_property
    def _is_grid(self) -> bool:
        """Whether each value depends only on its neighbours along each axis of a full grid."""
        is_full = (self._counts.prod(axis=1) == np.bincount(self.series)[self.series]).all()
        return bool(is_full and self.places.shape[1] <= (3 if self.kind == "ar1" else 1))

    @cached_property
    def _neighbours(self) -> list[tuple[Array, Array, Array]]:
        """Each move by -1, 0 or 1 along each axis, the places that can make it, and its ends."""
        counts, every = self._counts, np.arange(len(self.series))
        strides = counts[:, ::-1].cumprod(axis=1)[:, ::-1] // counts
        position = (every - self.series.searchsorted(self.series))[:, None] // strides % counts
        moves = []
        for move in map(np.array, itertools.product((0, 1, -1), repeat=counts.shape[1])):
            rows = every[((position + move >= 0) & (position + move < counts)).all(axis=1)]
            moves.append((move, rows, rows + strides[rows] @ move))
        return moves

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        if self._is_grid:
            return tuple(np.hstack([[rows, ends] for _, rows, ends in self._neighbours]))
        pairs = [np.reshape(np.meshgrid(x, x, indexing="ij"), (2, -1)) for x in self._members]
        return tuple(np.hstack(pairs))

    def precision(self, theta: Array) -> tuple[Array, float]:
        return self._on_grid(theta) if self._is_grid else self._dense(theta)

    def _on_grid(self, theta: Array) -> tuple[Array, float]:
        """Multiply the tridiagonal inverses of the axes."""
        r = np.zeros((3, *self.places.shape))
        for move, rows, ends in self._neighbours:
            if np.count_nonzero(move) == 1:
                gaps = self.places[ends] - self.places[rows]
                r[move.sum(), rows, move.nonzero()[0]] = self.correlation(theta, gaps) * (
                    1 - _NUGGET
                )
        along, axes = -r / (1 - r**2), np.arange(r.shape[2])
        along[0] = 1 - (r * along).sum(axis=0)
        entries = [along[move, rows[:, None], axes].prod(1) for move, rows, _ in self._neighbours]
        return np.concatenate(entries), float(np.log1p(-(r[1] ** 2)).sum())

    def _dense(self, theta: Array) -> tuple[Array, float]:
        entries, log_determinant = [], 0.0
        for gaps in self._gaps:
            matrix = self.correlation(theta, gaps) + _NUGGET * np.eye(len(gaps))
            lower = np.linalg.cholesky(matrix)
            inverse = linalg.lapack.dpotri(lower, True)[0]
            entries.append((inverse + np.tril(inverse, -1).T).ravel())
            log_determinant += 2 * np.log(lower.diagonal()).sum()
        return np.concatenate(entries), log_determinant

    @cached_property
    def _gaps(self) -> list[Array]:
        """Between the places of each series. For ``exp`` the distances are enough."""
        gaps = [self.places[each, None] - self.places[each] for each in self._members]
        return [np.linalg.norm(x, axis=-1)[..., None] for x in gaps] if self.kind == "exp" else gaps

    def kriging_weights(self, series: Array, places: Array) -> tuple[sparse.csr_array, Array]:
        """Regress the values at new `places` on the known ones. Also return the share explained.

        A new series is coded -1, and is correlated with nothing.
        """
        entries, explained = [(np.zeros(0), series[:0], series[:0])], np.zeros(len(series))
        for code in np.unique(series[series >= 0]):
            wanted, known = np.flatnonzero(series == code), self._members[code]
            inverse = self.inverse[known[0] : known[-1] + 1, known[0] : known[-1] + 1]
            for rows in (wanted[part] for part in chunks(len(wanted), len(known))):
                near = self.correlation(self.theta, places[rows, None] - self.places[known])
                weights = near @ inverse
                explained[rows] = np.vecdot(weights, near).clip(0, 1)
                i, j = np.nonzero(np.abs(weights) > 1e-8)
                entries.append((weights[i, j], rows[i], known[j]))
        values, *where = map(np.concatenate, zip(*entries))
        return sparse.csr_array((values, where), (len(series), len(self.series))), explained

    def plain(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("kind", "series", "places", "theta")}
