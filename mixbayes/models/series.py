"""One structure of ``correlation=``: its kind, and the times and groups that it runs over."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import DataWarning, InputError, MixbayesWarning, listing
from mixbayes.models import frames
from mixbayes.models.covariances import CORRELATIONS
from mixbayes.models.covariances.correlation import Correlation
from mixbayes.models.effects import Column, Effects, Term
from mixbayes.models.errors import CorrelatedErrors
from mixbayes.models.formula.parser import Product, label, parse
from mixbayes.models.labels import factorize, level_name, meaning
from mixbayes.models.recipe import group_labels
from mixbayes.models.time_order import TimeOrder

# The dash of "Day -7" is a sign, and that of "V-7" is not.
_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class Series:
    """What ``kind(time | group)`` says."""

    kind: str
    time: Product
    group: Product

    @classmethod
    def parse(cls, text: Any) -> "Series":
        """Read it from text."""
        call = isinstance(text, str) and re.fullmatch(r"\s*(\w+)\s*(\(.*\))\s*", text, re.DOTALL)
        if call and call[1] in CORRELATIONS:
            formula = parse(f"y ~ {call[2]}")
            times = [product for bar in formula.bars for product in bar.products if product]
            is_single = len(times) == len(formula.bars) == len(times[0] if times else ()) == 1
            if is_single and not any(formula.fixed):
                return cls(call[1], times[0], formula.bars[0].group)
        raise InputError(
            f"Write correlation as 'ar1(time | group)', with one time and one group; got {text!r}. "
            f"The structures are {listing(CORRELATIONS)}."
        )

    def build(
        self, frame: pd.DataFrame, notes: list[MixbayesWarning]
    ) -> tuple[Correlation, Effects]:
        """Return the correlation, and its term, which has a named column for each parameter."""
        (values,) = group_labels(self.time, frame)
        time, visits = self._read_time(values, frame.index, notes)
        correlation = CORRELATIONS[self.kind](self._order(time, values, frame))
        name = f"{self.kind}({self.time[0]} | {':'.join(self.group)})"
        labels = []
        if correlation.n_parameters > 1:
            labels = correlation.labels(visits or [*map(level_name, np.unique(time).tolist())])
        names = [f"{CorrelatedErrors.name}[{each}]" for each in labels] or [name]
        if len(unseen := correlation.unidentified()):
            raise InputError(
                f"{name} cannot be estimated: no group has both visits of "
                f"{listing([names[j] for j in unseen])}. Merge visits, or use ar1 or cs."
            )
        term = Term(name, self.time, tuple(map(Column, names)), part=CorrelatedErrors.argument)
        return correlation, Effects(np.tile(time[:, None], len(names)), (term,))

    def _read_time(
        self, values: pd.Series, index: pd.Index, notes: list[MixbayesWarning]
    ) -> tuple[Array, list[str] | None]:
        """Return each row's time and, for labels, their names in order. They are one unit apart."""
        name = label(self.time)
        if frames.is_numeric(values):
            time = np.array(frames.numbers(name, values))
            frames.check_finite(name, time, index)
            return time, None
        codes, levels = factorize(values)
        visits = [level_name(level) for level in levels]
        if isinstance(values.dtype, pd.CategoricalDtype):
            return 1.0 * codes, visits
        if not all(isinstance(x, str) and not isinstance(meaning(x), pd.Timestamp) for x in levels):
            raise InputError(
                f"The time {name!r} of the correlation must be numeric, text or categorical, but "
                "it holds dates or mixed values. Convert it to a visit's number or a count of days."
            )
        pieces = [_NUMBER.split(visit) for visit in visits]
        keys = [[float(x) if k % 2 else x for k, x in enumerate(each)] for each in pieces]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        visits = [visits[k] for k in order]
        is_plain = len({tuple(each[::2]) for each in pieces}) == 1 and len(pieces[0]) == 3
        if CORRELATIONS[self.kind].is_ordered and not is_plain:
            notes.append(
                DataWarning(
                    f"{self.kind} takes the visits of {name!r} in the order {listing(visits)}. "
                    "For another order, make the column categorical or numeric."
                )
            )
        return 1.0 * np.argsort(order)[codes], visits

    def _order(self, time: Array, values: pd.Series, frame: pd.DataFrame) -> TimeOrder:
        name, group, codes = label(self.time), label(self.group), np.zeros(len(frame), int)
        for labels in group_labels(self.group, frame):
            inner, levels = factorize(labels)
            codes = pd.factorize(codes * len(levels) + inner)[0]
        times = TimeOrder(codes, time)
        if len(twice := np.flatnonzero(times.gap == 0)):
            row, other = frame.index[[twice[0], times.previous[twice[0]]]]
            raise InputError(
                f"Rows {other} and {row} have the same time ({name} = "
                f"{level_name(values.iloc[twice[0]])}) in one group of {group!r}, so their errors "
                "would be identical. Each time may occur once in a group: remove the repeats, or "
                f"name a finer group, as in {group}:session."
            )
        if (times.previous < 0).all():
            raise InputError(f"Every group of {group!r} has one row, so no rows can be correlated.")
        return times
