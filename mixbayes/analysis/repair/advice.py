"""The warning that names a model's faults, their cures and the terms in doubt."""

from collections.abc import Iterable
from dataclasses import replace

from mixbayes._errors import AssumptionWarning, MixbayesWarning, listing
from mixbayes.analysis.checks.run import Checks
from mixbayes.analysis.repair.doubts import doubtful_terms
from mixbayes.analysis.repair.trials import Judge, names_in
from mixbayes.results.record import Record

# The checks that flag a fault besides its own.
_ALSO_FLAGGED_BY = {
    "overdispersion": ("zero_inflation",),
    "zero_inflation": ("overdispersion",),
    "skewness": ("heavy_tails", "unequal_spread"),
    "spatial_correlation": ("serial_correlation",),
}


def faults(checks: Checks) -> dict[str, list[str]]:
    """Name each fault by its check, in order of consequence, with the others that flag it."""
    flagged, found = checks.flagged, dict[str, list[str]]()
    for name in flagged:
        if not any(name in others for others in found.values()):
            same = [other for other in _ALSO_FLAGGED_BY.get(name, ()) if other in flagged]
            rivals = [name, *(other for other in same if name in _ALSO_FLAGGED_BY.get(other, ()))]
            lead = max(rivals, key=lambda each: abs(flagged[each].statistic))
            found[lead] = [other for other in _ALSO_FLAGGED_BY.get(lead, ()) if other in flagged]
    return found


def advice(checks: Checks, judge: Judge | None = None) -> list[MixbayesWarning]:
    """Say in one warning what is wrong and what to do. With a `judge`, the cures are untried."""
    if not (found := faults(checks)):
        return []
    parts, record = [_describe(checks, *fault) for fault in found.items()], checks.record
    curable = [name for name in found if checks.cures(name)]
    if judge and curable and record.spec.data is not None:
        if doubts := doubtful_terms(checks, curable[0], judge):
            terms = "terms {} may be artefacts" if doubts[1:] else "term {} may be an artefact"
            cure = "that cure" if len(found) == 1 else f"the cure for {curable[0]}"
            parts.append(f"The kept {terms.format(listing(doubts))}, which {cure} would drop.")
        parts.append("select(model, repair=True) tries the cures and selects again.")
    return [AssumptionWarning(" ".join(parts))]


def _describe(checks: Checks, name: str, others: list[str]) -> str:
    finding = checks.findings[name]
    p_value = f"= {finding.p_value:.1g}" if finding.p_value > 1e-9 else "< 1e-09"
    also = f"; also flagged by {' and '.join(others)}" if others else ""
    lead = "Cure" if checks.cures(name) else "Advice"
    if finding.cures and not checks.cures(name):
        lead = "The usual cures were tried, and did not remove this. Advice"
    cure = checks.cure(name, "add {} to the formula")
    return f"{finding.symptom} ({name}, p {p_value}{also}). {lead}: {cure}."


def assumption_warnings(
    record: Record, keep: str | Iterable[str] | None = (), hierarchy: bool = False
) -> list[MixbayesWarning]:
    """Return a warning if any check is flagged. The terms in `keep` are never in doubt."""
    criterion = record.criterion if record.criterion in ("bic", "aic") else "ebic"
    protected = [*names_in(keep), *record.tested]
    if reasons := record.tables.get("kept_for_tests"):
        pairs = zip(reasons["term"], reasons["group"])
        protected += [f"{term}|{group}" if group else term for term, group in pairs]
    return advice(Checks(record), Judge(protected, criterion, hierarchy))


def checked(
    record: Record, keep: str | Iterable[str] | None = (), hierarchy: bool = False
) -> Record:
    """Return the record with that warning among its notes."""
    return replace(record, notes=(*record.notes, *assumption_warnings(record, keep, hierarchy)))
