"""Run the checks on a record, and say what they found."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mixbayes._errors import AssumptionWarning, MixbayesWarning, listing
from mixbayes.analysis.checks.counts import overdispersion, zero_inflation
from mixbayes.analysis.checks.curvature import curvature
from mixbayes.analysis.checks.finding import LEVEL, Cure, Finding
from mixbayes.analysis.checks.heteroscedasticity import unequal_spread
from mixbayes.analysis.checks.outlying_groups import outlying_groups
from mixbayes.analysis.checks.serial_correlation import serial_correlation
from mixbayes.analysis.checks.shape import heavy_tails, skewness
from mixbayes.analysis.checks.subsample import sampled
from mixbayes.analysis.checks.working_residuals import Working
from mixbayes.models.effects import Term, bar_name
from mixbayes.models.formula.parser import as_power, label
from mixbayes.results.record import Record

_LARGE = 0.1
# The variance of the false slope that a fault can produce goes with this power of its size.
_MIMICS = {"serial_correlation": 1, "overdispersion": 1, "zero_inflation": 1}
_MIMICS |= {"unequal_spread": 2, "curvature": 2}


class Checks:
    """The findings of every check that applies to a record, by name."""

    def __init__(self, record: Record) -> None:
        self.record, self.working, found = record, None, {}
        if record.spec.family.is_built_in:
            # Estimates that have diverged, which have their own warning, leave nothing to check.
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                self.working = Working(sampled(record))
                found = _on_rows(self.working)
        found["outlying_groups"] = outlying_groups(record)
        self.findings = {k: v for k, v in found.items() if v and np.isfinite(v.statistic)}
        names = [k for k, v in self.findings.items() if v.p_value < LEVEL and self._matters(k)]
        # A response on the wrong scale trips most of the other checks.
        names.sort(key=lambda name: (name != "skewness", -abs(self.findings[name].statistic)))
        self.flagged = {name: self.findings[name] for name in names}
        """Those that are significant and large enough to matter, the likeliest cause first."""

    def _matters(self, name: str) -> bool:
        """Tell whether a fault is large, or as large as a kept slope that it may have produced."""
        size = self.findings[name].size
        if size >= _LARGE or name not in _MIMICS or self.working is None:
            return size >= _LARGE
        slope = min(_slope_sizes(self.working), default=np.inf)
        return size > 0 and _LARGE * (size / _LARGE) ** _MIMICS[name] >= slope

    def cure(self, name: str) -> str:
        """Write the cure of a flagged check."""
        spec, cure = self.record.spec, self.flagged[name].cure
        if not isinstance(cure, Cure):
            return cure
        if spec.recipe is None and cure.argument != "family":
            return f"build the model from a formula, with {cure.write(spec)}"
        return cure.write(spec)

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

    def warnings(self, may_repair: bool = True) -> list[MixbayesWarning]:
        """Say in one warning what is flagged, which terms that puts in doubt, and what to do."""
        if not self.flagged:
            return []
        spec, parts = self.record.spec, []
        for name, each in self.flagged.items():
            cure = self.cure(name)
            if isinstance(each.cure, Cure) and each.cure.argument == "formula" and spec.recipe:
                cure = f"add {each.cure.value} to the formula"
            p_value = f"= {each.p_value:.1g}" if each.p_value > 1e-9 else "< 1e-09"
            parts.append(f"{each.symptom} ({name}, p {p_value}). Cure: {cure}.")
        if suspects := list(self._suspects()):
            verb = "terms {} may be artefacts" if suspects[1:] else "term {} may be an artefact"
            parts.append(f"The kept {verb.format(listing(suspects))}.")
        else:
            parts.append("Standard errors may be wrong, and real terms may have been missed.")
        if len(self.flagged) > 1:
            parts.append("One fault can trip several checks.")
        curable = any(isinstance(each.cure, Cure) for each in self.flagged.values())
        if may_repair and curable and spec.data is not None:
            parts.append("select(model, repair=True) tries the cures and selects again.")
        return [AssumptionWarning(" ".join(parts))]

    def _suspects(self) -> Iterator[str]:
        """Yield the kept terms that a flagged fault could account for."""
        record, design = self.record, self.record.spec.design
        curved, odd = self.flagged.get("curvature"), self.flagged.get("outlying_groups")
        everywhere = any(each not in (curved, odd) for each in self.flagged.values())

        def is_curved(term: Term) -> bool:
            return any(curved and label((as_power(s)[0],)) == curved.term for s in term.product)

        for factor, kept in zip(design.factors, record.structure.random):
            for term in (factor.effects.terms[k] for k in sorted(kept)):
                if (
                    term.product
                    and not factor.is_smooth
                    and (everywhere or is_curved(term) or (odd and odd.term == factor.name))
                ):
                    yield bar_name(term.name, factor.name)
        inflation = max(each.inflation for each in self.flagged.values())
        variances = record.estimates.fixed_cov.diagonal().clip(1e-300)
        squares = record.estimates.fixed[record.fixed_columns] ** 2 / variances
        evidence = np.bincount(design.fixed.owner[record.fixed_columns], squares)
        for k in sorted(record.structure.fixed):
            term = design.fixed.terms[k]
            weak = inflation > 1 and evidence[k] / inflation < np.log(design.n_obs)  # BIC's penalty
            in_curve = len(term.product) > 1 and is_curved(term)
            if term.product and term.name not in record.tested and (weak or in_curve):
                yield term.name


def _on_rows(working: Working) -> dict[str, Finding | None]:
    """Run the checks on the rows, the later ones allowing for what the earlier ones found."""
    curve = curvature(working)
    if curve and curve.p_value < LEVEL:
        working = Working(working.record, curve.columns)
    spread = unequal_spread(working)
    columns = spread.columns if spread and spread.p_value < LEVEL else None
    return {
        "serial_correlation": serial_correlation(working),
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


def assumption_warnings(record: Record) -> list[MixbayesWarning]:
    """Return a warning if any check is flagged."""
    return Checks(record).warnings()


def checked(record: Record) -> Record:
    """Return the record with that warning among its notes."""
    return replace(record, notes=(*record.notes, *assumption_warnings(record)))
