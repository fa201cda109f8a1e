"""A user's NumPyro model of one row. `numpyro/row_model.py` traces and differentiates it."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.models.families.base import Family, Point, Rows
from mixbayes.models.families.response import Given, Response


@dataclass(frozen=True, kw_only=True)
class Custom(Family):
    """Its parameters are its ``numpyro.param`` sites, and are not part of a point."""

    is_built_in = False

    name: str  # type: ignore[misc]
    token: str
    """Keeps compiled code apart: a user's function may read globals that have changed since."""
    starts: tuple[float, ...] = (0.0,)  # type: ignore[misc]
    is_written_in_full: bool = False  # type: ignore[misc]
    is_discrete: bool = field(default=False, compare=False)  # type: ignore[misc]
    define: Callable[..., None] | None = field(default=None, compare=False)
    """``define(predictors, row)``. None after loading from a file."""
    report: Callable[[Array], dict[str, Array]] | None = field(default=None, compare=False)
    """Names the parameters that each row of unconstrained ones stands for, if its sites do not."""

    @classmethod
    def of(cls, function: Any, define: Callable[..., None], **fields: Any) -> "Custom":
        """Wrap a user's function."""
        name = getattr(function, "__name__", type(function).__name__)
        return cls(None, name=name, token=uuid.uuid4().hex, define=define, **fields)

    def read(self, given: Given) -> Response:
        y, success = given.two_levels() or (given.numbers(), None)
        return Response({"y": given.varying(y)}, given.weights, success)

    def observed(self, rows: Rows) -> Array:
        """Return what the function observes, which may be a transform of the response."""
        return rows["observed" if "observed" in rows else "y"]

    def observe(self, point: Point, rows: Rows) -> None:
        if self.define is None:
            raise InputError(
                f"A saved file holds no code, so this result lacks its NumPyro function "
                f"{self.name!r}. Build the model again to do this."
            )
        self.define(point, rows)
