"""The correlation of a latent series or field, which falls exponentially with distance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mixbayes._arrays import Array, chunks, invert_lower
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
        sizes = np.bincount(series)
        if places.shape[1] > 1 and (sizes**2).sum() > MAX_LINKS:
            raise InputError(
                f"A field over {sizes.max():,} places is beyond the limit of {MAX_LINKS:,} pairs "
                "of places. Round the coordinates to a coarser grid, or split it into groups."
            )
        return cls(kind, series, places, np.full(places.shape[1] if kind == "ar1" else 1, 0.7))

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
            return np.exp(-np.linalg.norm(gaps, axis=-1) / (self._steps.mean() * np.exp(theta[0])))
        gaps, rho = np.abs(gaps), np.tanh(theta)
        signs = np.where(self._is_signed & (rho < 0), np.cos(np.pi * gaps), 1)
        sizes = np.where(self._is_signed, np.abs(rho), np.exp(-np.exp(-theta) / self._steps))
        return (signs * sizes**gaps).prod(axis=-1)

    def values(self) -> dict[str, Array]:
        if self.kind == "exp":
            return {"range": self._steps.mean() * np.exp(self.theta[0])}
        return {"rho": self.correlation(self.theta, np.eye(len(self.theta))).squeeze()}

    @cached_property
    def _members(self) -> list[Array]:
        return np.split(np.arange(len(self.series)), np.flatnonzero(~self._follows) + 1)

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        if self.places.shape[1] == 1:
            every, before = np.arange(len(self.series)), np.flatnonzero(self._follows)
            return np.r_[every, before, before + 1], np.r_[every, before + 1, before]
        pairs = [np.reshape(np.meshgrid(x, x, indexing="ij"), (2, -1)) for x in self._members]
        return tuple(np.hstack(pairs))

    def precision(self, theta: Array) -> tuple[Array, float]:
        if self.places.shape[1] == 1:
            # Along a line, each value depends only on the one before it.
            r = (
                self.correlation(theta, np.diff(self.places, axis=0))
                * self._follows
                * (1 - _NUGGET)
            )
            excess, beside = r**2 / (1 - r**2), (-r / (1 - r**2))[self._follows]
            diagonal = 1 + np.append(excess, 0) + np.append(0, excess)
            return np.r_[diagonal, beside, beside], float(np.log1p(-(r**2)).sum())
        entries, log_determinant = [], 0.0
        for places in (self.places[members] for members in self._members):
            matrix = self.correlation(theta, places[:, None] - places)
            whitener = invert_lower(np.linalg.cholesky(matrix + _NUGGET * np.eye(len(places))))
            entries.append((whitener.T @ whitener).ravel())
            log_determinant -= 2 * np.log(whitener.diagonal()).sum()
        return np.concatenate(entries), log_determinant

    def krige(self, values: Array, series: Array, places: Array) -> Array:
        """Return the expected values at new `places`. In a new series, coded -1, they are 0."""
        rows, columns = self.edges
        weights = np.bincount(rows, self.precision(self.theta)[0] * values[columns])
        expected = np.zeros(len(series))
        for code in np.unique(series[series >= 0]):
            wanted, known = np.flatnonzero(series == code), self._members[code]
            for part in chunks(len(wanted), len(known)):
                gaps = places[wanted[part], None] - self.places[known]
                expected[wanted[part]] = self.correlation(self.theta, gaps) @ weights[known]
        return expected

    def plain(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("kind", "series", "places", "theta")}
