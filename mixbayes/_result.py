"""The public Result."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, MixbayesWarning, check_flag, issue
from mixbayes.export._writing import PathLike, write_atomically
from mixbayes.export.saved import _files, _version2
from mixbayes.models._design import DISPERSION, ZERO_INFLATION
from mixbayes.models._model import Model, wrap
from mixbayes.results import _parameters, _summary
from mixbayes.results._predict import predict
from mixbayes.results._record import Record, Recorded, record_of, selection
from mixbayes.results._run import run_fit


class Result(Recorded):
    """What `fit` and `select` return, for every method, in the user's units.

    It is immutable: each member is a fresh copy.
    """

    __slots__ = ()

    def __init__(self) -> None:
        raise TypeError("A Result comes from mixbayes.fit, mixbayes.select or mixbayes.load.")

    @property
    def model(self) -> Model:
        """The model with all its candidates."""
        return wrap(self._record.spec)

    @property
    def method(self) -> str:
        """The `method` that was asked for."""
        return self._record.method

    @property
    def fixed(self) -> pd.Series:
        """The coefficients of all candidate columns; exactly 0 where dropped."""
        record = self._record
        return pd.Series(
            record.estimates.fixed.copy(), record.spec.design.fixed.names, name="estimate"
        )

    @property
    def fixed_se(self) -> pd.Series:
        """Their standard errors, which ignore any selection; exactly 0 where dropped."""
        record = self._record
        se = np.zeros(len(record.estimates.fixed))
        se[record.fixed_columns] = np.sqrt(record.estimates.fixed_cov.diagonal())
        return pd.Series(se, record.spec.design.fixed.names, name="se")

    @property
    def fixed_cov(self) -> pd.DataFrame:
        """The covariance of the kept coefficients."""
        record = self._record
        names = [record.spec.design.fixed.names[j] for j in record.fixed_columns]
        return pd.DataFrame(record.estimates.fixed_cov.copy(), names, names)

    @property
    def random_cov(self) -> dict[str, pd.DataFrame]:
        """Each grouping factor's covariance over all candidate columns; 0 where dropped."""
        record, tables = self._record, {}
        for k, (factor, estimates) in enumerate(
            zip(record.spec.design.factors, record.estimates.random)
        ):
            names, kept = factor.effects.names, record.random_columns(k)
            cov = np.zeros((len(names), len(names)))
            free = record.structure.pattern(record.spec.design, k)
            cov[np.ix_(kept, kept)] = np.where(free, estimates.root @ estimates.root.T, 0)
            tables[factor.name] = pd.DataFrame(cov, names, names)
        return tables

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Each grouping factor's conditional means (modes, under Laplace), by the user's labels."""
        record, tables = self._record, {}
        for k, (factor, estimates) in enumerate(
            zip(record.spec.design.factors, record.estimates.random)
        ):
            means = np.zeros((factor.n_groups, len(factor.effects.names)))
            means[:, record.random_columns(k)] = estimates.mean
            tables[factor.name] = pd.DataFrame(means, factor.labels.copy(), factor.effects.names)
        return tables

    @property
    def selected_fixed(self) -> list[str]:
        """The names of the fixed terms that are kept. A factor or spline is one term."""
        return self._record.spec.design.fixed.term_names(self._record.structure.fixed)

    @property
    def selected_random(self) -> dict[str, list[str]]:
        """The names of the random terms that are kept, for each grouping factor."""
        pairs = zip(self._record.spec.design.factors, self._record.structure.random)
        return {factor.name: factor.effects.term_names(kept) for factor, kept in pairs}

    @property
    def formula(self) -> str | None:
        """The selected model, ready to pass to `Model`; None if the model has no formula."""
        return _summary.selected_formula(self._record)

    @property
    def sigma(self) -> float | None:
        """The residual standard deviation of a Gaussian model; otherwise None."""
        record = self._record
        return (
            float(record.estimates.family_params["sigma"])
            if record.spec.family.is_gaussian
            else None
        )

    @property
    def family_params(self) -> dict[str, Any]:
        """The family's own parameters by name, and ``rho`` of AR(1) errors."""
        params = _parameters.family_params(self._record)
        return {
            name: value.copy() if value.ndim else float(value) for name, value in params.items()
        }

    @property
    def dispersion(self) -> pd.Series | None:
        """The coefficients of the log of the spread; None if the model has no `dispersion`."""
        return _parameters.error_coefficients(self._record, DISPERSION)

    @property
    def zero_inflation(self) -> pd.Series | None:
        """The coefficients of the logit of an extra zero; a dropped intercept is minus infinity."""
        return _parameters.error_coefficients(self._record, ZERO_INFLATION)

    @property
    def model_options(self) -> dict[str, Any]:
        """The arguments that make ``Model(formula, data, **model_options)`` the selected model."""
        return _parameters.model_options(self._record)

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, with constants; restricted under REML."""
        return self._record.estimates.loglik

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return self._record.spec.design.n_obs

    @property
    def converged(self) -> bool:
        """Whether the estimates passed the method's test of convergence."""
        return self._record.converged

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Iterations, chosen penalties, Monte Carlo error, R-hat and the like, where they apply."""
        return copy.deepcopy(self._record.diagnostics)

    @property
    def warnings(self) -> list[str]:
        """Every warning about the data and the fit."""
        return [str(note) for note in (*self._record.spec.notes, *self._record.notes)]

    @property
    def path(self) -> pd.DataFrame:
        """One row per model tried: its tuning values, criterion and terms, and if it was chosen."""
        return pd.DataFrame(self._record.tables["path"], copy=True)

    @property
    def evidence(self) -> pd.DataFrame | None:
        """For ``select(method="auto")``, the rise in the criterion if each term were switched."""
        return self._record.table("evidence")

    def summary(self) -> str:
        """Describe the result in text.

        Returns
        -------
        str
            What was kept and dropped, the estimates, the evidence and any warnings.
        """
        return _summary.as_text(_summary.sections(self._record))

    def predict(
        self,
        data: Any = None,
        *,
        random_effects: bool = True,
        trust_formula: bool = False,
        times: Sequence[float] | None = None,
    ) -> Any:
        """Predict the expected response.

        For a binomial model that is the probability, for an ordinal one the probability of each
        category, and for survival times the hazard relative to the baseline.

        Parameters
        ----------
        data : table, optional
            New rows; by default the rows that were fitted. For a model built from arrays, a dict
            with ``"X"``, ``"Z"``, ``"groups"`` and, if the model has one, ``"offset"``.
        random_effects : bool
            Whether to add the effects of known groups. A group that was not seen has none.
        trust_formula : bool
            Consent to run a loaded result's formula as Python. It is not needed for a formula of
            columns, arithmetic and the package's own transforms.
        times : sequence of float, optional
            For survival times: give the probability of surviving past each of these.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            One row for each row, with its index; NaN where a covariate is missing. A DataFrame
            has a column for each category or time.
        """
        check_flag("random_effects", random_effects)
        check_flag("trust_formula", trust_formula)
        record, spec = self._record, self._record.spec
        if data is None and times is None and random_effects and record.fitted is not None:
            return pd.Series(record.fitted.copy(), spec.design.index, name=spec.response)
        if trust_formula and spec.recipe:
            spec = replace(spec, recipe=replace(spec.recipe, trusted=True))
        return predict(spec, record.structure, record.estimates, data, random_effects, times)

    def refit(self, *, reml: bool = False) -> "Result":
        """Fit the selected terms without a penalty.

        Parameters
        ----------
        reml : bool
            For a Gaussian model, use the restricted likelihood.

        Returns
        -------
        Result
            Over the same candidates, with the dropped ones still 0.
        """
        record = self._record
        refitted = run_fit(record.spec, record.structure, "auto", reml, {})
        issue(refitted.notes)
        return from_record(replace(refitted, selected=record.selected))

    def to_arviz(
        self,
        method: str = "approximate",
        *,
        draws: int | None = None,
        posterior_predictive: bool = False,
        log_likelihood: bool = False,
        priors: Mapping[str, Any] | None = None,
        warmup: int = 1000,
        seed: int = 0,
    ) -> Any:
        """Export draws, the data and the path to ArviZ.

        Parameters
        ----------
        method : {"approximate", "nuts"}
            ``"approximate"`` draws around the estimates, and is not a posterior sample.
            ``"nuts"`` samples the selected model's posterior. The attribute ``draws`` of the
            ``posterior`` group says what it holds.
        draws : int, optional
            Draws in each of the four chains: by default 256, or 1000 for NUTS.
        posterior_predictive, log_likelihood : bool
            Add those groups, given the random effects.
        priors : dict, optional
            For NUTS: see `numpyro_model`.
        warmup : int
            For NUTS, the warm-up iterations of each chain.
        seed : int
            Fixes the draws.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.
        """
        from mixbayes.export._arviz import export

        data, notes = export(
            self._record, method, draws, posterior_predictive, log_likelihood, priors, warmup, seed
        )
        issue(notes)
        return data

    def numpyro_model(self, priors: Mapping[str, Any] | None = None) -> Callable[[], None]:
        """Return the selected model as a NumPyro model with priors, holding its data.

        Parameters
        ----------
        priors : dict, optional
            NumPyro distributions, in the user's units, that replace the weakly informative
            defaults. Keys are the kept fixed columns, ``"sd(x|g)"`` for a random column (with
            ``1`` for the intercept), ``"corr(g)"`` for a factor's Cholesky correlations, and the
            family's parameters. ``"fixed"`` and ``"sd"`` set all slopes or standard deviations.

        Returns
        -------
        callable
            A function of no arguments, for ``numpyro.infer.MCMC`` or ``SVI``.
        """
        from mixbayes.export._bayesian import BayesianModel

        return BayesianModel(self._record, priors)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page with the summary, the warnings and plots.

        Parameters
        ----------
        path : path
            The file to write.
        """
        from mixbayes.export._report import render

        write_atomically(path, lambda file: file.write(render(self).encode()))

    def save(self, path: PathLike) -> None:
        """Write the result, with the data that it used, to one file that `load` reads.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        _files.save(_version2.write_result(self._record), path, _version2.read_result)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return _summary.as_html(_summary.sections(self._record))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Result is immutable.")

    def __getstate__(self) -> Record:
        return self._record

    def __setstate__(self, record: Record) -> None:
        object.__setattr__(self, "_record", record)


def from_record(record: Record) -> Result:
    """Make a Result of a record."""
    result = object.__new__(Result)
    result.__setstate__(record)
    return result


def with_notes(result: Result, notes: Sequence[MixbayesWarning]) -> Result:
    """Return a result that also carries `notes` about its data."""
    spec = result._record.spec
    return from_record(replace(result._record, spec=replace(spec, notes=(*notes, *spec.notes))))


def load(path: PathLike) -> Result:
    """Read a result that `Result.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : path
        The file to read.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the file is missing, damaged, of another kind, or from a newer format.
    """
    return from_record(_files.load(path, _read))


def _read(content: dict[str, Any]) -> Record:
    record = _version2.read_result(content)
    _summary.sections(record)  # Touches every part, so that an inconsistent file fails here.
    return record


def compare(results: Mapping[str, Result]) -> pd.DataFrame:
    """Tabulate what several results kept.

    Parameters
    ----------
    results : dict
        Results by the name that their column should have.

    Returns
    -------
    pandas.DataFrame
        One row per candidate term, True where a result kept it. A random term is named as in
        ``keep``, like ``"period|subject"``.
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("compare takes a dict of results by name, with at least one.")
    records = {name: record_of(result) for name, result in results.items()}
    marks = {name: selection(r.spec.design, r.structure) for name, r in records.items()}
    terms = list(dict.fromkeys(term for kept in marks.values() for term in kept))
    columns = {name: [kept.get(term, False) for term in terms] for name, kept in marks.items()}
    return pd.DataFrame(columns, pd.Index(terms, name="term"))
