"""The kept terms that a cure would drop."""

from dataclasses import replace

from mixbayes.analysis.checks.finding import Cure
from mixbayes.analysis.checks.run import Checks
from mixbayes.analysis.repair.trials import FAILURES, TOLERANCE, Judge, cured, kept_terms
from mixbayes.inference.selection.auto.moves import FIXED, keys_of, name_of
from mixbayes.inference.selection.auto.search import lowest
from mixbayes.models.formula.parser import as_power, label
from mixbayes.results.record import Record

# A warning must not cost as much as the selection. A fit's work goes roughly with the rows times
# the square of the random columns.
_MAX_WORK, _MAX_SLOPES = 100_000, 4


def doubtful_terms(checks: Checks, name: str, judge: Judge) -> list[str]:
    """Fit the likeliest cure of a check, and name the terms that it leaves no need for."""
    record, cures = checks.record, checks.cures(name)
    groupings = record.spec.design.groupings
    work = record.spec.design.n_obs * sum(len(record.random_columns(k)) for k in groupings) ** 2
    if work > _MAX_WORK or not _has_suspects(checks, name):
        return []
    try:
        return _dropped(record, cures[0], judge)
    except FAILURES:
        return []


def _has_suspects(checks: Checks, name: str) -> bool:
    """Tell whether the model has a random slope, or a fixed term that the fault could explain."""
    record, finding = checks.record, checks.findings[name]
    design, structure = record.spec.design, record.structure
    if any(
        f.effects.terms[j].product for k, f in design.groupings.items() for j in structure.random[k]
    ):
        return True
    squares = record.estimates.fixed[record.fixed_columns] ** 2
    squares = squares / record.estimates.fixed_cov.diagonal().clip(1e-300)
    for k in structure.fixed:
        product = design.fixed.terms[k].product
        evidence = squares[design.fixed.owner[record.fixed_columns] == k].sum() / finding.inflation
        on_curve = name == "curvature" and finding.term in (label(as_power(s)[:1]) for s in product)
        if (product and evidence < 15) or (on_curve and product[1:]):
            return True
    return False


def _dropped(record: Record, cure: Cure, judge: Judge) -> list[str]:
    terms, whole = kept_terms(record), replace(record.spec, gaps=None)
    spec, with_cure = cured(whole, terms, cure)
    search = judge.search(spec)
    moves, design = search.moves, search.moves.design
    best = first = search.trial(moves.named(with_cure), None)
    own = {k for k in keys_of(best.structure) - moves.protected if name_of(design, k) in terms}
    slopes = [k for k in own if k[0] in design.groupings and moves.sides[k[0]].terms[k[1]].product]
    fixed = sorted((key for key in own if key[0] == FIXED), reverse=True)
    for key in [*sorted(slopes, reverse=True)[:_MAX_SLOPES], *fixed]:
        if key in keys_of(best.structure):
            without = moves.switch(best.structure, key)[0]
            if key[0] != FIXED or search.predicted_change(best, without) < 0:
                best = lowest([best, search.trial(without, best)])
    dropped = [
        name_of(design, k) for k in sorted(own & keys_of(first.structure) - keys_of(best.structure))
    ]
    if not dropped:
        return []
    before = judge.search(whole)
    plain = before.trial(before.moves.named(terms), None)
    return dropped if judge.score(best) < judge.score(plain) - TOLERANCE else []
