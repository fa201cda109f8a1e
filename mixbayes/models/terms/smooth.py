"""The curve of a penalised spline, beyond its line (Wood 2017, section 5.8)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from mixbayes.models.covariances.scaled_identity import ScaledIdentity
from mixbayes.models.effects import Effects
from mixbayes.models.formula.parser import Curve, parse
from mixbayes.models.terms.grouped import RandomTerm


@dataclass(frozen=True, eq=False)
class Smooth(RandomTerm):
    """One term of wiggles with one variance. All rows share them, so they form a single group."""

    is_smooth: ClassVar[bool] = True

    @classmethod
    def of(cls, effects: Effects) -> "Smooth":
        """Make the smooth whose wiggles are `effects`."""
        everyone = np.zeros(len(effects.matrix), int)
        return cls(effects.terms[0].name, (), pd.RangeIndex(1), everyone, effects)

    @property
    def curve(self) -> Curve:
        """What the formula says of it."""
        return parse(f"y ~ {self.name}").curves[0]

    def lines(self, fixed: Effects) -> list[int]:
        """Return the fixed terms that the curve is measured from."""
        lines = set(map(frozenset, self.curve.lines))
        return [k for k, term in enumerate(fixed.terms) if frozenset(term.product) in lines]

    def covariance(
        self, kept: frozenset[int], correlated: bool, rank: int | None
    ) -> ScaledIdentity:
        """Return one variance for all the wiggles."""
        return ScaledIdentity(len(self.effects.columns(kept)))
