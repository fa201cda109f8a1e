"""Repeat a selection on resampled groups."""

from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_choice, check_level, issue
from mixbayes._resampling import check_resampling, fit_resamples
from mixbayes._result import Result, from_record
from mixbayes.analysis.repair.advice import checked
from mixbayes.analysis.stability import repeat_selection, resampling_warnings
from mixbayes.inference.methods import read_keep
from mixbayes.models.model import Model, unwrap
from mixbayes.models.resample import outermost
from mixbayes.results.record import of_groups, sd_names, selection
from mixbayes.results.run import record_selection, run_selector


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Stability:
    """A selection repeated on resampled groups, as `stability` returns it."""

    result: Result
    """The selection on the original data."""
    selected: pd.DataFrame
    """Whether each resample kept each term. Random terms are named as in ``keep``."""
    fixed: pd.DataFrame
    """Each resample's coefficients, with 0 where dropped and NaN where not estimable."""
    random_sd: pd.DataFrame
    """Each resample's standard deviations of the random effects, with 0 and NaN as in `fixed`."""
    level: float
    """The nominal coverage of the intervals."""
    group: str
    """The grouping factor that was resampled."""
    warnings: tuple[str, ...]
    """The text of each warning about the resamples."""

    @property
    def frequency(self) -> pd.Series:
        """The share of resamples that kept each term."""
        return self.selected.mean().rename("frequency")

    @property
    def intervals(self) -> pd.DataFrame:
        """Percentile intervals for the fixed coefficients, which include the selection step."""
        return self._intervals(self.result.fixed.to_numpy(), self.fixed)

    @property
    def random_intervals(self) -> pd.DataFrame:
        """Percentile intervals for the standard deviations of the random effects."""
        variances = [np.diag(cov) for cov in self.result.random_cov.values()]
        return self._intervals(np.sqrt(np.concatenate(variances)), self.random_sd)

    def _intervals(self, estimate: Array, draws: pd.DataFrame) -> pd.DataFrame:
        tail = (1 - self.level) / 2
        # Weibull positions keep the nominal coverage when resamples are few.
        bounds = [
            np.quantile(known, [tail, 1 - tail], method="weibull") if len(known) else [np.nan] * 2
            for known in (draws[name].dropna() for name in draws)
        ]
        lower, upper = np.array(bounds, float).reshape(-1, 2).T
        return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, draws.columns)

    def summary(self) -> str:
        """Describe the frequencies and intervals in text.

        Returns
        -------
        str
        """
        tables = {
            "Share of resamples that kept each term": self.frequency.to_frame(),
            f"Fixed effects, with {self.level:.0%} intervals": self.intervals,
            f"Random standard deviations, with {self.level:.0%} intervals": self.random_intervals,
        }
        title = f"Stability of method={self.result.method!r}"
        title += f" in {len(self.selected)} resamples of {self.group}"
        blocks = (
            f"{name}\n{table.to_string(float_format='{:.3g}'.format)}"
            for name, table in tables.items()
        )
        return "\n\n".join([title, *blocks, *self.warnings])

    def to_arviz(self) -> Any:
        """Export the resamples to ArviZ, as the draws of one chain.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Its ``posterior`` group holds ``fixed``, ``sd`` and ``selected``. They are bootstrap
            draws, not a posterior sample, and its attributes say so.
        """
        import xarray as xr

        from mixbayes.export.inference_data import wrap

        variables, coords = {}, {"chain": [0], "draw": np.arange(len(self.selected))}
        for name, dim, table in (
            ("fixed", "fixed_term", self.fixed),
            ("sd", "random_term", self.random_sd),
            ("selected", "term", self.selected),
        ):
            variables[name] = (("chain", "draw", dim), np.array(table, float)[None])
            coords[dim] = np.array(table.columns, str)
        description = (
            "Not a posterior sample: the estimates from repeating the whole selection on "
            f"resampled groups of {self.group}. A dropped term counts as 0."
        )
        attrs = {"draws": "selection_bootstrap", "description": description}
        return wrap({"posterior": xr.Dataset(variables, coords, attrs)})

    def __repr__(self) -> str:
        return self.summary()


def stability(
    model: Model,
    method: str = "auto",
    *,
    n_resamples: int = 200,
    n_jobs: int | None = None,
    group: str | None = None,
    level: float = 0.95,
    keep: Any = (),
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Stability:
    """Repeat a selection on groups drawn with replacement.

    Parameters
    ----------
    model : Model
        Its terms are the candidates. Imputed covariates are refused, and so are groups that a
        field or a pedigree links.
    method, keep, **options
        As for `select`, except that ``repair`` is refused. Repair first, and pass that result's
        ``model``.
    n_resamples : int
        How many resamples to draw.
    n_jobs : int, optional
        Workers, as in joblib: -1 is every core. The result does not depend on it. Within
        ``joblib.parallel_config(backend="dask")``, the resamples run on a Dask cluster.
    group : str, optional
        The grouping factor to resample. The default is the outermost of nested factors; with
        crossed factors it must be named.
    level : float
        The nominal coverage of the intervals.
    seed : int
        Fixes the resamples.
    progress : bool, optional
        Show progress on standard error. By default, at a terminal or in a notebook.

    Returns
    -------
    Stability

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> model = mb.Model("lwage ~ exper + hisp + (1 | nr)", data.head(800))
    >>> stable = mb.stability(model, n_resamples=10)  # use 200 or more for a paper
    >>> print(stable.frequency["exper"])
    1.0
    """
    spec = unwrap(model)
    check_resampling(n_resamples, n_jobs, seed)
    check_level(level)
    if options.pop("repair", None):
        raise InputError(
            "stability cannot honour repair=True. Repair first, and resample that model: "
            "stability(select(model, repair=True).model)."
        )
    spec.design.require_independent("stability")
    if spec.gaps:
        raise InputError(
            "stability cannot honour missing='impute', since each resample would need imputations "
            "of its own. For the uncertainty of the selection, use average."
        )
    names = [factor.name for factor in spec.design.factors]
    if group is not None:
        check_choice("group", group, [names[k] for k in spec.design.groupings])
    k = outermost(spec.design) if group is None else names.index(group)
    marks = selection(spec.design, read_keep(spec.design, keep))
    protected = [term for term, kept in marks.items() if kept]
    outcome = run_selector(spec, method, protected, options, seed, progress)
    record = checked(record_selection(outcome, method), protected)

    seeds = np.random.SeedSequence(seed).generate_state(n_resamples).tolist()
    once = partial(repeat_selection, spec, k, method, protected, options)
    repeats, notes = fit_resamples(once, seeds, n_resamples, n_jobs, progress)
    kept, fixed, sds, converged = zip(*repeats)
    # A selection can end with strata that the formula only implied.
    terms = list(dict.fromkeys(chain(selection(record.spec.design, record.structure), *kept)))
    columns = sd_names(record.spec)
    implied = dict.fromkeys(columns[len(sd_names(spec)) :], 0.0)
    fixed_table = pd.DataFrame(list(fixed), columns=spec.design.fixed.names, dtype=float)
    notes += resampling_warnings(converged.count(False), fixed_table)
    issue([*record.notes, *notes])
    return Stability(
        result=from_record(record),
        selected=pd.DataFrame(
            [[each.get(term, False) for term in terms] for each in kept], columns=terms
        ),
        fixed=fixed_table,
        random_sd=pd.DataFrame(list(sds), columns=columns, dtype=float)
        .fillna(implied)
        .loc[:, of_groups(record.spec.design)],
        level=float(level),
        group=names[k],
        warnings=tuple(map(str, notes)),
    )
