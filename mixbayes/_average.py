"""The public Average, and the verb that makes one."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from mixbayes._errors import check_flag, check_level, issue
from mixbayes._result import Result, from_record
from mixbayes.analysis.averaging import summary
from mixbayes.analysis.averaging.posterior import (
    Averaged,
    Posterior,
    predict_average,
    select_by_fdr,
)
from mixbayes.analysis.averaging.run import average_models
from mixbayes.export.saved import archive
from mixbayes.export.saved.average import read_average, write_average
from mixbayes.export.writing import PathLike, write_atomically
from mixbayes.inference.methods import read_keep
from mixbayes.models.model import Model, unwrap, wrap
from mixbayes.results.run import check_imputing, run_method
from mixbayes.results.summary import as_html, as_text


class Average(Averaged):
    """The posterior over models, as `average` returns it.

    Estimates are in the units of your data. It is immutable, and each member is a fresh copy.
    """

    __slots__ = ()

    def __init__(self) -> None:
        raise TypeError("An Average comes from mixbayes.average or mixbayes.load.")

    @property
    def model(self) -> Model:
        """The model with all its candidates."""
        return wrap(self._posterior.spec)

    def _probability(self, kind: str, group: str = "") -> pd.Series:
        table = self._posterior.table
        table = table[(table["kind"] == kind) & (table["group"] == group)]
        return pd.Series(
            table["probability"].to_numpy(float), list(table["term"]), name="probability"
        )

    @property
    def fixed_probability(self) -> pd.Series:
        """The posterior probability that each fixed term is in the model."""
        return self._probability("fixed")

    @property
    def random_probability(self) -> dict[str, pd.Series]:
        """The posterior probability of each random term, in a Series for each grouping factor."""
        factors = self._posterior.spec.design.groupings.values()
        return {factor.name: self._probability("random", factor.name) for factor in factors}

    @property
    def error_probability(self) -> pd.Series:
        """The posterior probability of each term of the dispersion, extra zeros and correlation."""
        return self._probability("error")

    @property
    def fixed(self) -> pd.Series:
        """The posterior mean of each candidate column's coefficient, which is 0 when it is out."""
        return self._posterior.intervals["estimate"]

    @property
    def intervals(self) -> pd.DataFrame:
        """Each coefficient's posterior mean and equal-tailed interval; a dropped term counts as 0.

        The columns are ``estimate``, ``lower`` and ``upper``.
        """
        return self._posterior.intervals

    @property
    def models(self) -> pd.DataFrame:
        """Up to 20 of the likeliest models, with their ``formula`` and ``probability``."""
        return pd.DataFrame(self._posterior.models, copy=True)

    @property
    def converged(self) -> bool:
        """Whether the chains agree, and every probability's Monte Carlo error is within 0.05."""
        return self._posterior.converged

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Details of the computation, by name.

        They include each probability's ``mc_error``, whether the models were ``sampled`` or listed,
        the chains' ``r_hat``, and the probability forecast for the models left ``unvisited``.
        """
        return copy.deepcopy(self._posterior.diagnostics)

    @property
    def warnings(self) -> list[str]:
        """Every warning about the data, the assumptions and the sampling."""
        return [str(note) for note in (*self._posterior.spec.notes, *self._posterior.notes)]

    def select(self, fdr: float = 0.1) -> Result:
        """Fit the largest set of terms whose expected share of false ones is within `fdr`.

        Parameters
        ----------
        fdr : float
            The false discovery rate, among the terms that were not kept regardless.

        Returns
        -------
        Result
            The maximum likelihood fit of those terms.
        """
        record = select_by_fdr(self._posterior, fdr)
        issue(record.notes)
        return from_record(record)

    def predict(
        self,
        data: Any = None,
        *,
        random_effects: bool = True,
        trust_formula: bool = False,
        times: Sequence[float] | None = None,
    ) -> Any:
        """Predict the expected response, averaged over the models.

        Parameters
        ----------
        data, random_effects, trust_formula, times
            As for `Result.predict`. New rows need the columns of every fixed candidate.

        Returns
        -------
        pandas.Series or pandas.DataFrame
        """
        check_flag("random_effects", random_effects)
        check_flag("trust_formula", trust_formula)
        posterior, spec = self._posterior, self._posterior.spec
        if trust_formula and spec.recipe:
            spec = replace(spec, recipe=replace(spec.recipe, trusted=True))
            posterior = replace(posterior, spec=spec)
        return predict_average(posterior, data, random_effects, times)

    def summary(self) -> str:
        """Describe the average in text.

        Returns
        -------
        str
            The probabilities, the estimates, the likeliest models and any warnings.
        """
        return as_text(summary.sections(self._posterior))

    def to_arviz(self) -> Any:
        """Export the posterior draws to ArviZ.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Its ``posterior`` group holds ``fixed``, ``sd``, ``included`` and ``slab_width``.
        """
        from mixbayes.export.inference_data import export_average

        return export_average(self._posterior)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page with the summary, the warnings and a plot.

        Parameters
        ----------
        path : path
            The file to write.
        """
        from mixbayes.export.report import render_average

        write_atomically(path, lambda file: file.write(render_average(self).encode()))

    def save(self, path: PathLike) -> None:
        """Write the average, with the data that it used, to one file that `load` reads.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        archive.save(write_average(self._posterior), path, read_average)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return as_html(summary.sections(self._posterior))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("An Average is immutable.")

    def __getstate__(self) -> Posterior:
        return self._posterior

    def __setstate__(self, posterior: Posterior) -> None:
        object.__setattr__(self, "_posterior", posterior)


def from_posterior(posterior: Posterior) -> Average:
    """Make an Average of its plain data."""
    result = object.__new__(Average)
    result.__setstate__(posterior)
    return result


def average(
    model: Model,
    keep: str | Iterable[str] = (),
    hierarchy: bool = False,
    level: float = 0.95,
    seed: int = 0,
    *,
    prior: Mapping[str, float] | None = None,
    n_imputations: int | None = None,
    progress: bool | None = None,
) -> Average:
    """Average over the models that a model's terms can form, by their posterior probabilities.

    Parameters
    ----------
    model : Model
        Its terms are the candidates.
    keep : list of str
        Terms that are in every model, named as for `select`. Their coefficients are not shrunk.
    hierarchy : bool
        Keep a fixed effect for every random slope.
    level : float
        The probability that each interval holds.
    seed : int
        Fixes the Monte Carlo sample, and any imputations.
    prior : dict, optional
        The prior probabilities of some terms, given their margins, like ``{"age": 0.9}``. By
        default it is learnt from how many terms matter.
    n_imputations : int, optional
        With ``Model(..., missing="impute")``, as for `select`.
    progress : bool, optional
        Show progress on standard error. By default, at a terminal or in a notebook.

    Returns
    -------
    Average

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> average = mb.average(mb.Model("lwage ~ exper + hisp + (1 | nr)", data.head(800)))
    >>> (average.fixed_probability > 0.9).to_dict()
    {'Intercept': True, 'exper': True, 'hisp': False}
    """
    check_flag("hierarchy", hierarchy)
    check_level(level)
    spec = unwrap(model)
    spec.design.require_one_correlation("An average")
    check_imputing(spec, n_imputations)
    method = partial(
        average_models, hierarchy=hierarchy, prior=prior, level=level, n_imputations=n_imputations
    )
    posterior = run_method(
        method, spec, read_keep(spec.design, keep), {}, seed, progress, "Averaging"
    )
    issue(posterior.notes)
    return from_posterior(posterior)
