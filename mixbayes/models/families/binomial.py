"""Successes out of trials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning
from mixbayes.models.families.base import (
    Family,
    Point,
    Rows,
)
from mixbayes.models.families.response import Given, Response, is_whole


class Binomial(Family):
    """With the logit, probit or complementary log-log link."""

    name, links = "binomial", ("logit", "probit", "cloglog")
    is_discrete = is_binary = True

    def read(self, given: Given) -> Response:
        coded = None if given.values[1:] else given.two_levels()
        y, success = coded or (given.numbers(binary=True), None)
        trials, weights, notes = np.ones(len(y)), given.weights, list[DataWarning]()
        if given.values[1:]:
            failures = given.numbers(1, binary=True)
            trials = y + failures
            given.require(self.name, (y >= 0) & is_whole(y), y, "whole numbers of successes from 0")
            need = "whole failures, and no successes above trials"
            given.require(self.name, (failures >= 0) & is_whole(failures), failures, need)
        elif self.name != "bernoulli" and weights is not None and not np.isin(y, (0, 1)).all():
            y, trials, weights = _successes(given, y, weights, notes), weights, None
        else:
            need = "0 or 1 (for successes out of trials, write cbind(successes, failures))"
            given.require(self.name, np.isin(y, (0, 1)), y, need)
        y, trials = y.round(), trials.round()
        given.require(self.name, trials > 0, trials, "a trial in every row")
        if not 0 < y.sum() < trials.sum():
            given.varying(y / trials)
        return Response({"y": y, "trials": trials}, weights, success, tuple(notes))

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        logit = min(special.logit(rows["y"].sum() / rows["trials"].sum()), 1.0)
        return [(0.55 if self.link == "probit" else 1.0) * logit - np.mean(offset)]

    def extremes(self, rows: Rows) -> tuple[Array, Array]:
        return rows["y"] == 0, rows["y"] == rows["trials"]

    def observe(self, point: Point, rows: Rows) -> None:
        import numpyro

        from mixbayes.models.families.distributions import LinkedBinomial

        numpyro.sample("y", LinkedBinomial(point[0], rows["trials"], str(self.link)), obs=rows["y"])

    def constant(self, rows: Rows) -> Array:
        y, trials = rows["y"], rows["trials"]
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        value, slope, *second = LINKS[str(self.link)](point[0], rows["y"], rows["trials"], order)
        return [value, [slope], [second]][: order + 1]

    def third_derivatives(self, point: Point, rows: Rows) -> list[Array]:
        return LINKS[str(self.link)](point[0], rows["y"], rows["trials"], 3)[3:]

    def observed(self, rows: Rows) -> Array:
        return rows["y"] / rows["trials"]

    def variance(self, point: Point, rows: Rows) -> Array:
        p = self.mean(point, rows)
        return p * (1 - p) / rows["trials"]

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        failures = rows["trials"] - y
        below = special.betaincc(y + 1, np.maximum(failures, 1), self.mean(point, rows))
        return np.where(failures > 0, below, 1.0)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        return random.binomial(rows["trials"].astype(int), self.mean(point, rows))


def _successes(given: Given, shares: Array, trials: Array, notes: list[DataWarning]) -> Array:
    """Return the counts behind proportions, which may have been rounded to a few digits."""
    need = "proportions of the trials given as weights"
    given.require("binomial", (shares >= 0) & (shares <= 1) & is_whole(trials), shares, need)
    if is_whole(shares * trials, 1e-3).all():
        return shares * trials
    digits = next((d for d in range(2, 7) if is_whole(shares * 10**d, 10.0 ** (d - 7)).all()), 7)
    half = 0.5 * 10.0**-digits + 1e-9
    least = np.ceil((shares - half) * trials).clip(0)
    most = np.minimum(np.floor((shares + half) * trials), trials)
    given.require("binomial", least <= most, shares, need)
    need = f"proportions that only one count fits at {digits} digits (or write the counts in cbind)"
    given.require("binomial", least == most, shares, need)
    notes.append(
        DataWarning(
            f"The proportions {given.name!r} are rounded to {digits} digits. Each is read as the "
            "one count of its trials that gives it."
        )
    )
    return least


def _logit(eta: Array, successes: Array, trials: Array, order: int) -> list[Array]:
    """Return the log-density and its first `order` derivatives, as the next two do."""
    eta = np.minimum(eta, 700)
    odds = np.exp(eta)
    total = odds + 1
    p = np.divide(odds, total, out=odds)
    terms = [successes * eta - trials * np.log(total), successes - trials * p]
    if order > 1:
        terms.append(-trials * p / total)
    if order > 2:
        terms.append(terms[2] * (1 - 2 * p))
    return terms


def _probit(eta: Array, successes: Array, trials: Array, order: int) -> list[Array]:
    up, down = _log_normal_cdf(eta, order), _log_normal_cdf(-eta, order)
    return [
        successes * up[k] + (-1) ** k * (trials - successes) * down[k] for k in range(order + 1)
    ]


def _log_normal_cdf(x: Array, order: int) -> list[Array]:
    value = special.log_ndtr(x)
    ratio = np.exp(-0.5 * x**2 - value) / np.sqrt(2 * np.pi)
    if order == 1:
        return [value, ratio]
    second = -ratio * (x + ratio)
    return [value, ratio, second, -second * (x + 2 * ratio) - ratio]


def _cloglog(eta: Array, successes: Array, trials: Array, order: int) -> list[Array]:
    rate = np.exp(np.clip(eta, -300, 100))
    p = -np.expm1(-rate)
    first = rate * np.exp(-rate) / p
    terms = [np.log(p), first]
    if order > 1:
        second = first * (1 - rate - first)
        terms += [second, second * (1 - rate - 2 * first) - first * rate]
    return [successes * term - (trials - successes) * rate for term in terms[: order + 1]]


LINKS = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}
