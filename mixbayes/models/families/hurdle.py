"""Zeros with a model of their own, beside counts that have none."""

from mixbayes._errors import InputError
from mixbayes.models.families.base import Point, Rows
from mixbayes.models.families.response import Given, Response
from mixbayes.models.families.truncated import Truncated
from mixbayes.models.families.zero_inflated import Inflated


class Hurdle(Inflated):
    """A mixture of zero and a truncated family, in which every zero is an extra one."""

    base: Truncated

    is_truncated = True

    def read(self, given: Given) -> Response:
        response = given.counts(self.name)
        y = response.rows["y"]
        if y.min() > 0:
            raise InputError(
                f"The response {given.name!r} has no zeros for the hurdle of the {self.name} "
                "family to describe. Remove zero_inflation."
            )
        if y.max() == 1:
            raise InputError(
                f"The response {given.name!r} has only 0s and 1s, so a hurdle model has no counts "
                "to describe. Use family='bernoulli'."
            )
        return response

    def observe(self, point: Point, rows: Rows) -> None:
        import jax.numpy as jnp
        import numpyro

        counts = self.base.log_probability(point[:-1], rows)
        log_odds = jnp.where(rows["y"] > 0, counts, point[-1])
        numpyro.factor("y", log_odds - jnp.logaddexp(0.0, point[-1]))
