"""Run the checks on a record, and tabulate what they found."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mixbayes.analysis.checks.counts import overdispersion, zero_inflation
from mixbayes.analysis.checks.curvature import curvature
from mixbayes.analysis.checks.finding import LEVEL, Cure, Finding
from mixbayes.analysis.checks.heteroscedasticity import unequal_spread
from mixbayes.analysis.checks.outlying_groups import outlying_groups
from mixbayes.analysis.checks.serial_correlation import serial_correlation
from mixbayes.analysis.checks.shape import heavy_tails, skewness
from mixbayes.analysis.checks.spatial_correlation import spatial_correlation
from mixbayes.analysis.checks.subsample import sampled
from mixbayes.analysis.checks.working_residuals import Working
from mixbayes.results.imputations import first_imputation
from mixbayes.results.record import Record

_LARGE = 0.1
# A misfit that moves a tested estimate by this many standard errors is named, however slight it is.
_BIASED = 0.25
# The variance of the false slope that a fault can produce goes with this power of its size.
_MIMICS = {"serial_correlation": 1, "overdispersion": 1, "zero_inflation": 1}
_MIMICS |= {"unequal_spread": 2, "curvature": 2}
# A wrong family or mean biases estimates, and a wrong covariance their errors. The rest lose power.
_BY_CONSEQUENCE = (
    "overdispersion",
    "zero_inflation",
    "skewness",
    "curvature",
    "spatial_correlation",
    "serial_correlation",
    "unequal_spread",
    "heavy_tails",
    "outlying_groups",
)


class Checks:
    """The findings of every check that applies to a record, by name."""

    def __init__(self, record: Record) -> None:
        self.record, self.working, found = record, None, {}
        record = first_imputation(record)
        if record.spec.family.is_built_in:
            # Estimates that have diverged, which have their own warning, leave nothing to check.
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                self.working = Working(sampled(record))
                found = _on_rows(self.working)
        found["outlying_groups"] = outlying_groups(record)
        self.findings = {k: v for k, v in found.items() if v and np.isfinite(v.statistic)}
        names = [name for name in _BY_CONSEQUENCE if name in self.findings and self._matters(name)]
        names.sort(key=lambda name: self.findings[name].shift < _BIASED)
        self.flagged = {name: self.findings[name] for name in names}
        """Those that matter, in order of consequence."""

    def _matters(self, name: str) -> bool:
        """Tell whether a fault biases a test, is large, or is as large as a kept slope."""
        finding = self.findings[name]
        if finding.shift >= _BIASED and finding.p_value < 0.05:
            return True
        if not finding.p_value < LEVEL:
            return False
        if finding.size >= _LARGE or name not in _MIMICS or self.working is None:
            return finding.size >= _LARGE
        slope = min(_slope_sizes(self.working), default=np.inf)
        return finding.size > 0 and _LARGE * (finding.size / _LARGE) ** _MIMICS[name] >= slope

    def cures(self, name: str) -> list[Cure]:
        """Return a check's cures, but for those that a repair has tried."""
        tried = self.record.tables.get("cures_tried", {}).get("cure", ())
        return [cure for cure in self.findings[name].cures if cure.key not in tried]

    def cure(self, name: str, formula: str = "+ {}") -> str:
        """Write a check's likeliest cure, with new terms in the template `formula`; or advice."""
        spec, cures = self.record.spec, self.cures(name)
        if not cures:
            return self.findings[name].advice
        if spec.recipe is None and dict(cures[0].arguments).keys() != {"family"}:
            return f"build the model from a formula, with {cures[0].write(spec)}"
        return cures[0].write(spec, formula)

    def table(self) -> pd.DataFrame:
        """Tabulate the findings."""
        findings, names = self.findings.values(), list(self.findings)
        columns = {
            "flagged": np.array([name in self.flagged for name in names], bool),
            "term": [each.term for each in findings],
            "statistic": np.array([each.statistic for each in findings], float),
            "p_value": np.array([each.p_value for each in findings], float),
            "cure": [self.cure(name) if name in self.flagged else "" for name in names],
        }
        return pd.DataFrame(columns, pd.Index(names, name="check"))


def _on_rows(working: Working) -> dict[str, Finding | None]:
    """Run the checks on the rows, the later ones allowing for what the earlier ones found."""
    curve = curvature(working)
    if curve and curve.p_value < LEVEL:
        working = Working(working.record, curve.columns)
    spread = unequal_spread(working)
    columns = spread.columns if spread and spread.p_value < LEVEL else None
    return {
        "serial_correlation": serial_correlation(working),
        "spatial_correlation": spatial_correlation(working),
        "unequal_spread": spread,
        "heavy_tails": heavy_tails(working, columns),
        "skewness": skewness(working),
        "curvature": curve,
        "overdispersion": overdispersion(working),
        "zero_inflation": zero_inflation(working),
    }


def _slope_sizes(working: Working) -> Iterator[float]:
    """Yield the variance that each kept random slope adds within groups, over a row's noise."""
    record = working.record
    for k in set(working.active) - working.design.smooths.keys():
        factor, root = working.design.factors[k], record.estimates.random[k].root
        for j, variance in zip(record.random_columns(k), (root**2).sum(axis=1)):
            if variance and not factor.is_constant(x := factor.effects.matrix[:, j]):
                x = factor.centred(x)
                yield variance * np.mean(working.weights * x**2)


def check_table(record: Record) -> pd.DataFrame:
    """Return a row for each check that applies."""
    return Checks(record).table()
