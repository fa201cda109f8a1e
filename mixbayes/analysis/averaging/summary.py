"""What an average shows of itself."""

import numpy as np
import pandas as pd

from mixbayes.analysis.averaging.posterior import Posterior
from mixbayes.results.record import of_groups, sd_names
from mixbayes.results.summary import Section, data_lines, missing_covariates, tabulated

_MAX_TERMS, _MAX_MODELS = 40, 5


def sections(posterior: Posterior) -> list[Section]:
    """Lay out the summary."""
    spec, diagnostics, table = posterior.spec, posterior.diagnostics, posterior.table
    how = f"{diagnostics['n_models']:,} enumerated"
    if diagnostics["sampled"]:
        how = f"{diagnostics['n_models']:,} visited by 4 chains; R-hat {diagnostics['r_hat']:.3f}"
    worst = max(diagnostics["mc_error"].values(), default=0)
    lines = [*data_lines(spec), f"Models: {how}; Monte Carlo error up to {worst:.3f}"]

    free = table[table["n_needed"] >= 0]
    shown = free[free["probability"].rank(method="first", ascending=False) <= _MAX_TERMS]
    rows = [[str(name), f"{p:.3f}"] for name, p in shown["probability"].items()]
    always = table.index[table["n_needed"] < 0]
    said = [f"Always included: {', '.join(always)}"] if len(always) else []
    if len(shown) < len(free):
        said.append(f"{len(free) - len(shown):,} less likely terms are not shown.")

    fixed, tail = spec.design.fixed, (1 - posterior.level) / 2
    is_shown = table.index[: len(fixed.terms)].isin([*always, *shown.index])[fixed.owner]
    sds = posterior.draws["sd"]
    spreads = pd.DataFrame(
        np.column_stack([sds.mean(axis=0), *np.quantile(sds, [tail, 1 - tail], axis=0)]),
        sd_names(spec),
        ["estimate", "lower", "upper"],
    )[of_groups(spec.design)]
    headers = {"estimate": "mean", "lower": "lower", "upper": "upper"}
    interval = f"with {100 * posterior.level:g}% intervals"
    models = pd.DataFrame(posterior.models).head(_MAX_MODELS)
    likeliest = [
        f"{probability:.3f}  {'; '.join(filter(None, text))}"
        for *text, probability in models.itertuples(index=False)
    ]
    parts = [
        Section("Bayesian model averaging", lines=lines),
        Section("Inclusion probabilities", [["", "probability"], *rows] if rows else [], said),
        tabulated(f"Fixed effects, {interval}", posterior.intervals[is_shown], headers),
        tabulated(f"Random standard deviations, {interval}", spreads, headers),
        Section("Likeliest models", lines=likeliest),
        missing_covariates(spec, "their mean log-likelihood, with the variances of Rubin's rules"),
        Section("Warnings", lines=[f"- {note}" for note in (*spec.notes, *posterior.notes)]),
    ]
    return [part for part in parts if part.rows or part.lines]
