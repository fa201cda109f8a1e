"""Warn where the dropped terms are overwhelming together, although none is worth keeping alone."""

from scipy import special

from mixbayes._errors import EstimateWarning, MixbayesWarning, listing
from mixbayes.inference.criteria import n_parameters
from mixbayes.inference.selection.auto.moves import FIXED, keys_of, name_of
from mixbayes.inference.selection.auto.screening import MAX_JOINT
from mixbayes.inference.selection.auto.search import Search, Trial

_OVERWHELMING = 1e-4


def dropped_together(search: Search, best: Trial, full: Trial | None) -> list[MixbayesWarning]:
    """Test the dropped fixed terms by their scores, and all by the `full` model, if given."""
    design, rough = search.moves.design, search.tried[best.structure]
    dropped = keys_of(search.moves.largest) - keys_of(best.structure)
    fixed = frozenset(k for side, k in dropped if side == FIXED)
    forecast, tests = search.forecast(rough), []
    if len(fixed) > 1 and len(design.fixed.names) <= min(MAX_JOINT, design.n_obs / 4):
        strongest = sorted(fixed, key=lambda k: -forecast.fixed(frozenset([k])))
        keys = [(FIXED, k) for k in strongest]
        tests.append((keys, forecast.fixed(fixed), len(design.fixed.columns(fixed))))
    if full and len(dropped) > max(len(fixed), 1):
        df = n_parameters(design, full.structure) - n_parameters(design, best.structure)
        tests.append((sorted(dropped, reverse=True), 2 * (full.fit.loglik - rough.fit.loglik), df))
    for keys, statistic, df in tests:
        if df > 0 and (p_value := special.chdtrc(df, statistic / search.inflation)) < _OVERWHELMING:
            names = listing([name_of(design, key) for key in keys], 12)
            return [
                EstimateWarning(
                    f"The dropped terms {names} matter together (chi-square {statistic:.1f} on "
                    f"{df} df, p = {max(p_value, 1e-300):.1g}), although none is worth keeping "
                    "alone. Do not report them as having no effect. To retain them, name them in "
                    "keep, or use criterion='aic'."
                )
            ]
    return []
