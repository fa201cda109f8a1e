"""The check for a curved effect."""

from collections.abc import Iterator

import numpy as np

from mixbayes.analysis.checks.finding import Cure, Finding, significant
from mixbayes.analysis.checks.variables import Covariate
from mixbayes.analysis.checks.working_residuals import Working
from mixbayes.models.formula.parser import as_power

_MAX_DEGREE = 4


def curvature(working: Working) -> Finding | None:
    """Test the next power of each numeric covariate."""
    powers = list(_next_powers(working))
    if not powers:
        return None
    lower, higher = (
        working.whiten(np.column_stack([x.standard ** (degree - step) for x, degree in powers]))
        for step in (1, 0)
    )
    # The power below comes with it, if it was dropped.
    left_lower, left = working.residual(lower), working.residual(higher)
    room = (lower * left_lower).sum(axis=0)
    slope = (higher * left_lower).sum(axis=0) / np.where(
        room > 1e-4 * (lower**2).sum(axis=0), room, np.inf
    )
    higher, left = higher - slope * lower, left - slope * left_lower
    information = (higher * left).sum(axis=0)
    testable = np.flatnonzero(information > 1e-6 * (higher**2).sum(axis=0))
    if not len(testable):
        return None
    higher, left, information = higher[:, testable], left[:, testable], information[testable]
    # Unequal or excess spread widens the statistic without any curvature.
    excess = (working.errors**2 - working.free) / working.free @ left**2
    score = working.errors @ higher
    z = score / np.sqrt(information + excess.clip(0))
    (best, *others), p_value = significant(z)
    chosen = [powers[testable[j]] for j in (best, *others)]
    x, degree = chosen[0]
    shape = "more curved than the model allows" if degree > 2 else "curved"
    return Finding(
        x.name,
        z[best],
        p_value,
        float(abs(score[best]) / np.sqrt(information[best] * working.n_obs)),
        f"The effect of {x.name} is {shape}",
        Cure("formula", " + ".join(f"I({x.source}^{degree})" for x, degree in chosen)),
        columns=np.column_stack([x.standard ** (d - step) for x, d in chosen for step in (1, 0)]),
    )


def _next_powers(working: Working) -> Iterator[tuple[Covariate, int]]:
    """Pair each numeric covariate with the lowest power that the model does not have."""
    terms = working.design.fixed.terms
    sources = [source for k in working.record.structure.fixed for source in terms[k].product]
    kept = {as_power(source) for source in sources}
    for each in working.covariates:
        if not (each.is_factor or each.is_binary or each.is_inside):
            degree = next(d for d in range(2, len(kept) + 3) if (each.source, d) not in kept)
            if degree <= _MAX_DEGREE:
                yield each, degree
