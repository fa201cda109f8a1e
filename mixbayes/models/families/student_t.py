"""Heavy-tailed errors."""

from collections.abc import Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.models.families.base import (
    Family,
    Point,
    Rows,
    trigamma,
)
from mixbayes.models.families.response import Given, Response

_MAX_DF = 1000.0


class StudentT(Family):
    """A scale times a t variable, with between 1 and 1,000 degrees of freedom."""

    name, links, parameters = "student_t", ("identity",), ("scale", "df")
    bounds = MappingProxyType({"df": (1.0, _MAX_DF)})
    has_spread, is_log_concave = True, False
    limit = "gaussian"

    def read(self, given: Given) -> Response:
        return Response({"y": given.varying(given.numbers())}, given.weights)

    def initial(self, rows: Rows, offset: Array | float) -> Sequence[float]:
        return [0.0, *self.unconstrain({"scale": 1.0, "df": 10.0})]

    def constrain(self, free: Any, xp: Any = np) -> dict[str, Any]:
        share = xp.exp(-xp.logaddexp(0.0, -free[1]))
        return {"scale": xp.exp(free[0]), "df": 1 + (_MAX_DF - 1) * share}

    def unconstrain(self, params: dict[str, Any], xp: Any = np) -> list[Any]:
        above, below = (xp.maximum(x, 1e-12) for x in (params["df"] - 1, _MAX_DF - params["df"]))
        return [xp.log(params["scale"]), xp.log(above / below)]

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro
        import numpyro.distributions as dist

        scale, df = self.constrain(point[1:], jnp).values()
        numpyro.sample("y", dist.StudentT(df, point[0], scale), obs=rows["y"])

    def derivatives(self, point: Point, rows: Rows, order: int) -> list[Any]:
        scale, df = self.constrain(point[1:]).values()
        share = (df - 1) / (_MAX_DF - 1)
        df_slope = (df - 1) * (1 - share)
        z = (rows["y"] - point[0]) / scale
        square = z**2
        total, tail = df + square, np.log1p(square / df)
        pull = (df + 1) / total
        value = -special.betaln(df / 2, 0.5) - 0.5 * np.log(df) - point[1] - (df + 1) / 2 * tail
        gap = special.digamma((df + 1) / 2) - special.digamma(df / 2)
        by_df = (gap - 1 / df - tail + pull * square / df) / 2 * df_slope
        terms = [value, [pull * z / scale, pull * square - 1, by_df]]
        if order > 1:
            mixed = -2 * pull * df * z / total
            with_df = z * (square - 1) / total**2 * df_slope
            twice = (trigamma((df + 1) / 2) - trigamma(df / 2)) / 4 + 0.5 / df**2
            twice = twice + square / (df * total) * (1 - pull * (total + df) / (2 * df))
            terms.append(
                [
                    [pull * (square - df) / total / scale**2, mixed / scale, with_df / scale],
                    [mixed / scale, mixed * z, with_df * z],
                    [with_df / scale, with_df * z, twice * df_slope**2 + by_df * (1 - 2 * share)],
                ]
            )
        return terms

    def information(self, point: Point) -> tuple[list[Any], list[Any]]:
        scale, df = self.constrain(point[1:]).values()
        df_slope = (df - 1) * (_MAX_DF - df) / (_MAX_DF - 1)
        own, mixed = -(df + 1) / (df + 3) / scale**2, 2 * df_slope / ((df + 1) * (df + 3))
        twice = (trigamma((df + 1) / 2) - trigamma(df / 2)) / 4
        twice = (twice + (df + 5) / (2 * df * (df + 1) * (df + 3))) * df_slope**2
        hessian = [[own, 0, 0], [0, -2 * df / (df + 3), mixed], [0, mixed, twice]]
        return hessian, [0, -2 * own, own * mixed]

    def variance(self, point: Point, rows: Rows) -> Array:
        scale, df = self.constrain(point[1:]).values()
        return np.where(df > 2, scale**2 * df / np.maximum(df - 2, 1e-100), np.inf)

    def cdf(self, y: Array, point: Point, rows: Rows) -> Array:
        scale, df = self.constrain(point[1:]).values()
        return special.stdtr(df, (y - point[0]) / scale)

    def sample(self, point: Point, rows: Rows, random: np.random.Generator) -> Array:
        scale, df = self.constrain(point[1:]).values()
        return point[0] + scale * random.standard_t(df, np.shape(point[0]))
