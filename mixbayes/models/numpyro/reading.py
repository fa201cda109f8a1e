"""What kind of model a user's function is, as numerical probes show it."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.base import Family
from mixbayes.models.families.response import Given
from mixbayes.models.numpyro.built_in import LINKS
from mixbayes.models.numpyro.random_factors import random_factors
from mixbayes.models.numpyro.row_function import RowFunction

_N_PROBES = 3


class Linear(NamedTuple):
    """Elements of a point that reach each row only through one weighted sum, a *predictor*."""

    places: Array
    matrix: Array
    anchor: int = 0
    """The one of them whose weights are all 1, where it matters."""


class GLMM(NamedTuple):
    """A function that is a generalised linear mixed model."""

    family: Family
    given: Given
    linear: Linear
    offset: Array


class Reading:
    """Sorts the elements of a point by the part that they play.

    Attributes
    ----------
    rows : array
        The rows that have a density; a mask may leave others none.
    spreads : array
        The parameters that only shape the distribution of the effects.
    patterns : list
        For each factor the free entries of its covariance, or None if the function's own
        parameters must stay, because that is not normal with such a covariance.
    owned : list
        For each factor, those that change its covariance.
    absorbed : array
        The parameters of the other factors, which the engines' covariances replace.
    others : array
        The remaining parameters that have any influence.
    """

    def __init__(self, function: RowFunction) -> None:
        self.function, self._random = function, np.random.default_rng(0)
        program, (self.unit, start, _) = function.program, function.references
        self.fixed, self.effects = (
            np.array([j for name in names for j in function.places[name]], int)
            for names in (program.fixed, program.effects)
        )
        parameters = np.setdiff1d(np.arange(function.size), np.append(self.fixed, self.effects))
        self.start, self.rows = self._usable_start(start, parameters)
        point = self.near(self.start)
        centre = np.where(np.isin(np.arange(function.size), self.effects), 0, point)
        direct = self.influential(centre, parameters)
        self.spreads = np.setdiff1d(
            self.influential(point, parameters, function.is_not_normal), direct
        )
        base = self._with(centre, self.spreads, self.unit)
        self.factors = random_factors(function, self.rows, base)

        moved = self._with(
            base, self.spreads, self.unit + self._random.uniform(0.2, 0.6, len(base))
        )
        self.owned = owned = [factor.moved_by(moved, self.spreads) for factor in self.factors]
        shared = np.bincount(np.concatenate(owned), minlength=function.size) > 1
        self.patterns = [
            None if shared[own].any() else factor.pattern(moved, own)
            for factor, own in zip(self.factors, owned)
        ]
        free = [own for own, pattern in zip(owned, self.patterns) if pattern is not None]
        self.absorbed = np.concatenate([np.zeros(0, int), *free])
        self.others = np.union1d(direct, np.setdiff1d(self.spreads, self.absorbed))
        self.start = self._with(self.start, self.absorbed, self.unit)

    def _with(self, point: Array, places: Array, values: Array) -> Array:
        return np.where(np.isin(np.arange(len(point)), places), values, point)

    def near(self, point: Array, size: float = 1e-3) -> Array:
        """Return a point with nothing special about it, where no 0 hides what it multiplies."""
        return point + size * self._random.uniform(0.5, 1.5, len(point))

    def _usable_start(self, start: Array, parameters: Array) -> tuple[Array, Array]:
        every = np.arange(self.function.n_rows)
        for point in (start, self._with(start, parameters, self.unit)):
            found = self.function.at(self.near(point), every)
            is_finite = np.isfinite(found["log_density"] + found["slopes"].sum(axis=1))
            # A masked row has a density of exactly 0, whatever its data do to the gradient.
            if (is_finite | (is_masked := found["log_density"] == 0)).all():
                return point, every[~is_masked | np.nan_to_num(found["slopes"]).any(axis=1)]
        raise InputError(
            f"The density of {self.function.terms[0]!r} or its gradient is not finite at the "
            f"priors' means, first in row {np.argmin(is_finite | is_masked)}. Check for missing "
            "values, and that the response is in the distribution's support."
        )

    def influential(self, point: Array, places: Array, present: Array | None = None) -> Array:
        """Return those of some `places` on which a row's density depends, at `point`."""
        slopes = np.abs(self.function.at(point, self.rows, present)["slopes"])
        # What cancels exactly, as the centring of a reparameterised site does, leaves rounding.
        floor = 1e-12 * slopes[:, self.effects].max(initial=0)
        return places[(slopes[:, places] > floor).any(axis=0)]

    def glmm(self) -> GLMM | None:
        """Return the model in a built-in family, if it has the same density at random points."""
        kind = self.function.kind
        if kind is None or len(self.function.terms) > 1 or any(p is None for p in self.patterns):
            return None
        for link in FAMILIES[kind].links:
            with np.errstate(all="ignore"), contextlib.suppress(InputError):
                if found := self._as_family(FAMILIES[kind](link)):
                    return found
        return None

    def _as_family(self, family: Family) -> GLMM | None:
        at = self.function.at(self.unit, self.rows)
        trials = at.get("trials", np.ones(len(self.rows)))
        offset, slope = LINKS[str(family.link)](at["mean"] / trials)
        matrix = at["mean_slopes"] * (slope / trials)[:, None]
        if not np.isfinite(offset + matrix.sum(axis=1)).all():
            return None
        is_linear = np.abs(matrix[:, self.others]).max(axis=0, initial=0) > 1e-12
        places = np.concatenate([self.fixed, self.effects, self.others[is_linear]])
        linear, own = Linear(places, _tidy(matrix[:, places])), self.others[~is_linear]
        offset = np.where(np.abs(offset) < 1e-12, 0, offset) - linear.matrix @ self.unit[places]
        response = [pd.Series(at["y"]), *[pd.Series(trials - at["y"])] * ("trials" in at)]
        precision = at["sigma"] ** -2 if "sigma" in at and np.ptp(at["sigma"]) else None
        model = GLMM(family, Given(self.function.terms[0], response, precision), linear, offset)
        ratios = np.array([*self._density_ratios(model, own)])
        if not family.is_gaussian and not np.allclose(ratios[0], 1, 1e-6):
            # A scale on the log-density is a weight.
            model, ratios = (
                model._replace(given=Given(model.given.name, response, _tidy(ratios[:1].T)[:, 0])),
                ratios / ratios[0],
            )
        steps = self.near(self.unit, 0.4) + np.vstack(
            [0 * self.unit, 0.1 * np.eye(len(self.unit))[own]]
        )
        free = self.free_parameters(model, steps)
        is_onto = not family.n_free or (
            len(own) and np.linalg.matrix_rank(free[1:] - free[0], 1e-7) == family.n_free
        )
        return model if is_onto and np.allclose(ratios, 1, 1e-6) else None

    def _density_ratios(self, model: GLMM, own: Array) -> Iterator[Array]:
        """Yield the function's log-densities over the family's, at random points."""
        (places, matrix, _), family = model.linear, model.family
        rows = family.read(model.given).rows
        sizes = np.abs(matrix).max(axis=0).clip(1e-300) * len(places) ** 0.5
        for reach in np.geomspace(0.3, 3, _N_PROBES):
            point = self._with(self.unit, own, self.near(self.unit, 0.4))
            point[places] = reach * self._random.standard_normal(len(places)) / sizes
            free = self.free_parameters(model, point[None])[0]
            ours = family.log_density(
                family.point(model.offset + matrix @ point[places], free), rows
            )
            # A probability that rounds to 1 leaves too few digits to compare.
            theirs = self.function.at(point, self.rows)["log_density"]
            yield np.where(np.abs(ours - theirs) < 1e-9, 1, theirs / ours)

    def free_parameters(self, model: GLMM, points: Array) -> Array:
        """Return the family's unconstrained parameters at each point."""
        values = self.function.at(points, np.full(len(points), self.rows[0]))
        if model.family.is_gaussian and model.given.weights is not None:
            values["sigma"] = values["sigma"] * model.given.weights[0] ** 0.5
        return np.reshape(model.family.unconstrain(values), (-1, len(points))).T

    def predictors(self) -> list[Linear]:
        """Join the candidates, and any parameter that adds to them, into the fewest predictors."""
        function, named = self.function, np.append(self.fixed, self.effects)
        points = [
            self._with(self.near(self.start, 1e-2), self.absorbed, self.unit)
            for _ in range(_N_PROBES)
        ]
        slopes = np.array(
            [function.at(x, self.rows, function.is_not_normal)["slopes"] for x in points]
        )
        if idle := [
            name
            for name, own in function.places.items()
            if np.isin(own, named).all() and not slopes[:, :, own].any(axis=(0, 1)).all()
        ]:
            raise InputError(
                f"An element of {listing(idle)} does not affect the observed site. Remove it."
            )
        # An intercept is the element whose slopes differ least from row to row.
        usual = function.at(self.near(self.start, 1e-9), self.rows)["mean_slopes"]
        usual = np.where(np.nan_to_num(usual).any(axis=0), usual, slopes[0])
        spread = np.log(np.abs(usual).clip(1e-300)).std(axis=0).round(6)
        reach = np.count_nonzero(slopes[0], axis=0)
        left, found = [*named, *self.others], []
        for anchor in sorted(left, key=lambda j: (-reach[j], spread[j])):
            if anchor in left:
                own = np.array(
                    [j for j in left if _is_multiple(slopes[:, :, j], slopes[:, :, anchor])]
                )
                left = [j for j in left if j not in own]
                largest = np.abs(slopes[:, :, anchor]).argmax(axis=0), np.arange(len(self.rows))
                with np.errstate(all="ignore"):
                    matrix = slopes[largest][:, own] / slopes[largest][:, [anchor]]
                matrix[slopes[largest][:, anchor] == 0] = own == anchor
                if np.isin(own, named).any():
                    found.append(Linear(own, _tidy(matrix), own.tolist().index(anchor)))
        return sorted(found, key=lambda each: not np.isin(each.places, self.effects).any())


def _is_multiple(slopes: Array, anchor: Array) -> bool:
    """Tell whether in each row the ratio of two slopes is the same at every probe."""
    products = slopes * np.roll(anchor, 1, axis=0), anchor * np.roll(slopes, 1, axis=0)
    return not slopes[anchor == 0].any() and np.allclose(*products, 1e-8, 1e-300)


def _tidy(matrix: Array) -> Array:
    """Round off what differentiation left in the last digits, so that equal values are equal."""
    mantissa, exponent = np.frexp(matrix)
    return np.ldexp(np.round(mantissa * 2.0**40) / 2.0**40, exponent)
