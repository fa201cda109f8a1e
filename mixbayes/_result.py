"""The public Result."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._errors import InputError, check_flag, issue
from mixbayes.analysis import r_squared
from mixbayes.analysis.checks.run import check_table
from mixbayes.analysis.criteria import criteria
from mixbayes.analysis.intervals.confidence import intervals
from mixbayes.analysis.intervals.prediction import prediction_intervals
from mixbayes.analysis.means import marginal_means
from mixbayes.analysis.residuals import residuals
from mixbayes.analysis.tests import joint, summary_tests, wald
from mixbayes.analysis.tests.cell_means import trusted
from mixbayes.analysis.tests.likelihood_ratio import likelihood_ratios
from mixbayes.analysis.tests.post_selection import Noted
from mixbayes.export.saved import archive
from mixbayes.export.saved import result as saved_result
from mixbayes.export.writing import PathLike, write_atomically
from mixbayes.models.model import Model, wrap
from mixbayes.results import parameters, summary
from mixbayes.results.prediction import predict
from mixbayes.results.record import Record, Recorded, record_of, selection
from mixbayes.results.run import run_fit

Names = str | Sequence[str]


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
        """Their model-based standard errors, which ignore any selection; 0 where dropped."""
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
        for k, factor in record.spec.design.groupings.items():
            estimates = record.estimates.random[k]
            names, kept = factor.effects.names, record.random_columns(k)
            cov = np.zeros((len(names), len(names)))
            free = record.structure.covariance(record.spec.design, k).pattern
            cov[np.ix_(kept, kept)] = np.where(free, estimates.root @ estimates.root.T, 0)
            tables[factor.name] = pd.DataFrame(cov, names, names)
        return tables

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """Each grouping factor's conditional means (modes, under Laplace), by the user's labels."""
        record, tables = self._record, {}
        for k, factor in record.spec.design.groupings.items():
            estimates = record.estimates.random[k]
            means = np.zeros((factor.n_groups, len(factor.effects.names)))
            means[:, record.random_columns(k)] = estimates.mean
            tables[factor.name] = pd.DataFrame(means, factor.labels.copy(), factor.effects.names)
        return tables

    @property
    def selected_fixed(self) -> list[str]:
        """The names of the fixed terms and curves that are kept. A factor or spline is one term."""
        design, structure = self._record.spec.design, self._record.structure
        curves = [smooth.name for k, smooth in design.smooths.items() if structure.random[k]]
        return design.fixed.term_names(structure.fixed) + curves

    @property
    def selected_random(self) -> dict[str, list[str]]:
        """The names of the random terms that are kept, for each grouping factor."""
        pairs = zip(self._record.spec.design.factors, self._record.structure.random)
        return {
            factor.name: factor.effects.term_names(kept)
            for factor, kept in pairs
            if not factor.is_smooth
        }

    @property
    def formula(self) -> str | None:
        """The selected model, ready to pass to `Model`; None if the model has no formula."""
        return summary.selected_formula(self._record)

    @property
    def sigma(self) -> float | None:
        """The residual standard deviation of a Gaussian y or a lognormal one's log; else None."""
        record = self._record
        return (
            float(record.estimates.family_params["sigma"])
            if record.spec.family.underlying.is_gaussian
            else None
        )

    @property
    def family_params(self) -> dict[str, Any]:
        """The family's own parameters by name, and ``rho`` of correlated errors."""
        params = parameters.family_params(self._record)
        labels = parameters.parameter_labels(self._record)
        return {
            name: value.copy() if value.ndim else float(value) for name, value in params.items()
        } | {name: pd.Series(params[name], each, copy=True) for name, each in labels.items()}

    @property
    def dispersion(self) -> pd.Series | None:
        """The coefficients of the log of the spread; None if the model has no `dispersion`."""
        return parameters.error_coefficients(self._record, "dispersion")

    @property
    def zero_inflation(self) -> pd.Series | None:
        """The coefficients of the logit of an extra zero; a dropped intercept is minus infinity."""
        return parameters.error_coefficients(self._record, "zero_inflation")

    @property
    def model_options(self) -> dict[str, Any]:
        """The arguments that make ``Model(formula, data, **model_options)`` the selected model."""
        return parameters.model_options(self._record)

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, with constants; restricted under REML."""
        return self._record.estimates.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `loglik` and every parameter that is kept."""
        return criteria(self._record)["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of rows as the sample size."""
        return criteria(self._record)["bic"]

    @property
    def r2(self) -> pd.Series:
        """Nakagawa's R-squared: ``marginal`` for the fixed effects, ``conditional`` for all."""
        return r_squared.r_squared(self._record)

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the fixed effects leave."""
        return r_squared.intraclass(self._record)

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

    def summary(self, *, se: str | None = None) -> str:
        """Describe the result in text.

        Parameters
        ----------
        se : {"model", "robust"}, optional
            As for `table`.

        Returns
        -------
        str
            What was kept and dropped, the estimates, the evidence and any warnings.
        """
        return summary.as_text(summary_tests.summary(self._record, se))

    def check(self) -> pd.DataFrame:
        """Test the model's assumptions.

        Returns
        -------
        pandas.DataFrame
            A row for each check that applies, with ``flagged``, the ``term`` concerned, a
            ``statistic`` on the scale of a standard normal, a ``p_value`` that allows for the
            terms tried, and where flagged the ``cure``. A fault is flagged if it is significant
            and also large enough to matter.
        """
        return check_table(self._record)

    def table(
        self, df: str = "satterthwaite", level: float = 0.95, *, se: str | None = None
    ) -> pd.DataFrame:
        """Test each kept coefficient.

        After a selection, only the terms named in ``test`` have p-values.

        Parameters
        ----------
        df : {"satterthwaite", "kenward_roger", "normal"}
            The degrees of freedom. Kenward and Roger's need a REML fit, and also adjust the
            standard errors. A family other than the Gaussian is referred to the normal, unless the
            errors are robust.
        level : float
            The coverage of the intervals.
        se : {"model", "robust"}, optional
            The model's own standard errors, or cluster-robust (CR2) ones by the outermost grouping
            factor, which hold even if the covariance within its groups is wrong. After
            ``select(test=...)`` they are robust by default, where a test needs that and the groups
            allow it. ``attrs["se"]`` says which they are.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``se``, ``df``, ``statistic``, ``p_value``, ``lower`` and ``upper``.
        """
        return _issued(wald.coefficients(self._record, df, level, se))

    def anova(
        self, df: str = "satterthwaite", *, trust_formula: bool = False, se: str | None = None
    ) -> pd.DataFrame:
        """Test each kept term by a type III test, which no coding of the factors changes.

        A term is averaged equally over the factors that it interacts with or that are nested in it,
        and taken at 0 of the covariates that it interacts with.

        Parameters
        ----------
        df : {"satterthwaite", "kenward_roger", "normal"}
            As for `table`.
        trust_formula : bool
            As for `predict`.
        se : {"model", "robust"}, optional
            As for `table`. The robust test of several columns is the approximate Hotelling test.

        Returns
        -------
        pandas.DataFrame
            ``df``, ``den_df``, ``statistic`` and ``p_value``. The statistic is F; where ``den_df``
            is infinite, that is Wald's chi-squared over ``df``. A smooth is tested with its line,
            and its ``df`` is the effective degrees of freedom.
        """
        return _issued(wald.term_tests(trusted(self._record, trust_formula), df, se))

    def joint_test(
        self,
        name: str,
        *,
        df: str = "satterthwaite",
        trust_formula: bool = False,
        se: str | None = None,
    ) -> pd.Series:
        """Test whether a variable has any effect, in all the kept terms that contain it.

        In ``y ~ arm * time``, ``joint_test("arm")`` tests ``arm`` and ``arm:time`` together. No
        coding of the factors, and no origin or unit of the covariates, changes the answer.

        Parameters
        ----------
        name : str
            A column, whose transforms and smooths count too; or a term, like ``"arm:time"``.
        df, trust_formula, se
            As for `anova`.

        Returns
        -------
        pandas.Series
            ``df``, ``den_df``, ``statistic`` and ``p_value``, as in `anova`. Its ``attrs["terms"]``
            lists the terms.
        """
        return _issued(joint.joint_test(trusted(self._record, trust_formula), name, df, se)).iloc[0]

    def confint(
        self,
        method: str = "wald",
        level: float = 0.95,
        *,
        n_resamples: int | None = None,
        n_jobs: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
        se: str | None = None,
    ) -> pd.DataFrame:
        """Give an interval for every coefficient, deviation, correlation and family parameter.

        Parameters
        ----------
        method : {"wald", "profile", "bootstrap"}
            Wald intervals are those of `table`; for a standard deviation they are symmetric in its
            logarithm, and on a boundary they are the profile's. A profile is of the full
            likelihood, also after REML. The bootstrap is parametric, with percentile intervals.
        level : float
            The coverage.
        n_resamples : int, optional
            For the bootstrap; by default 999.
        n_jobs : int, optional
            For the bootstrap: workers, as in joblib. The result does not depend on it.
        seed : int
            Fixes the bootstrap.
        progress : bool, optional
            Show progress on standard error. By default, at a terminal or in a notebook.
        se : {"model", "robust"}, optional
            For the Wald intervals of the coefficients: as for `table`.

        Returns
        -------
        pandas.DataFrame
            ``lower`` and ``upper``, in rows named like ``x``, ``sd(1|g)``, ``corr(1,x|g)`` and
            ``sigma``.
        """
        return _issued(
            intervals(self._record, method, level, n_resamples, n_jobs, seed, progress, se)
        )

    def means(
        self,
        term: Names,
        *,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        df: str = "satterthwaite",
        level: float = 0.95,
        trust_formula: bool = False,
        se: str | None = None,
    ) -> pd.DataFrame:
        """Estimate the marginal mean at each level of a term, for random effects of 0.

        Other factors and two-valued columns are averaged over with equal weights, a nested factor
        within each of its parents. Other covariates, and dates used as numbers, are at their means.
        A mean that the data cannot estimate is NaN.

        Parameters
        ----------
        term : str or list of str
            One or more variables of the kept fixed terms, like ``"diet"`` or ``"diet:sex"``.
        by : str or list of str, optional
            Repeat for each level of these. Name an ordinal response here, with
            ``scale="response"``, for the probability of each category.
        at : dict, optional
            The values to use for some columns, like ``{"age": [30, 50]}``.
        scale : {"link", "response"}
            The link scale is the linear predictor: for an ordinal model the latent mean, and for
            survival times the log relative hazard. The response scale is the family's mean, with
            any extra zeros, and undoes a transform such as ``log(y)``; for those two models it is
            the mean category, from 1, and the relative hazard. The tests stay those of 0 on the
            link scale.
        df, level, se
            As for `table`.
        trust_formula : bool
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            The columns of `table`, indexed by the levels of `by` and `term`.
        """
        return _issued(
            marginal_means.means(
                trusted(self._record, trust_formula), term, by, at, scale, df, level, se
            )
        )

    def slopes(
        self,
        x: str,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        df: str = "satterthwaite",
        level: float = 0.95,
        trust_formula: bool = False,
        se: str | None = None,
    ) -> pd.DataFrame:
        """Estimate the slope of the linear predictor in a covariate, on the grid of `means`.

        Parameters
        ----------
        x : str
            A numeric column. The slope is per unit of it, through any transform or smooth, and is
            taken at its mean unless `at` gives other values.
        by : str or list of str, optional
            Give a slope for each level of these. To follow a curve, name `x` here and in `at`.
        at, df, level, trust_formula, se
            As for `means`.

        Returns
        -------
        pandas.DataFrame
            The columns of `table`, indexed by the levels of `by`.
        """
        record = trusted(self._record, trust_formula)
        return _issued(marginal_means.slopes(record, x, by, at, df, level, se))

    def contrasts(
        self,
        term: Names,
        adjust: str = "tukey",
        *,
        by: Names | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
        slope: str | None = None,
        scale: str = "link",
        df: str = "satterthwaite",
        level: float = 0.95,
        trust_formula: bool = False,
        se: str | None = None,
    ) -> pd.DataFrame:
        """Compare the marginal means of a term in pairs.

        Parameters
        ----------
        term, by, at, df, level, trust_formula, se
            As for `means`.
        adjust : {"tukey", "dunnett", "holm", "bonferroni", "sidak", "scheffe", "fdr", "none"}
            How p-values and intervals allow for the comparisons within each level of `by`. The
            intervals of ``"holm"`` and ``"fdr"`` are Bonferroni's.
        control : optional
            Compare each level with this one only. For ``"dunnett"`` the default is the first.
        slope : str, optional
            Compare the `slopes` of this covariate, in place of the means.
        scale : {"link", "response", "ratio"}
            Differences on the link scale; differences of the responses, by the delta method; or,
            for a log or logit link or a response like ``log(y)``, ratios of rates, hazards, odds or
            geometric means.

        Returns
        -------
        pandas.DataFrame
            The columns of `table`, in rows named like ``"a - b"``.
        """
        record = trusted(self._record, trust_formula)
        return _issued(
            marginal_means.contrasts(
                record, term, adjust, by, at, control, scale, df, level, se, slope
            )
        )

    def residuals(self, kind: str = "response", *, seed: int = 0) -> pd.Series:
        """Return the residuals of the fitted rows, given the random effects.

        Parameters
        ----------
        kind : {"response", "pearson", "quantile"}
            The response less its fitted value; that over its standard deviation; or its place in
            its fitted distribution, which is standard normal if the model is right.
        seed : int
            Fixes the quantile residuals of a discrete or censored response.

        Returns
        -------
        pandas.Series
        """
        record = self._record
        return pd.Series(residuals(record, kind, seed), record.spec.design.index, name="residual")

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
            For survival times: give the probability of surviving past each of these, under the
            baseline of the row's stratum.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            One row for each row, with its index; NaN where a covariate is missing. A DataFrame
            has a column for each category or time.
        """
        check_flag("random_effects", random_effects)
        record = trusted(self._record, trust_formula)
        spec = record.spec
        if data is None and times is None and random_effects and record.fitted is not None:
            return pd.Series(record.fitted.copy(), spec.design.index, name=spec.response)
        return predict(spec, record.structure, record.estimates, data, random_effects, times)

    def predict_interval(
        self,
        data: Any = None,
        kind: str = "mean",
        level: float = 0.95,
        *,
        random_effects: bool = True,
        trust_formula: bool = False,
        times: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """Predict, with limits that allow for the uncertainty of the coefficients and effects.

        Parameters
        ----------
        data, trust_formula, times
            As for `predict`. New observations may bring their own weights or trials: in the
            columns that gave the model its own or, for arrays, as ``"weights"`` or ``"trials"``.
        kind : {"mean", "observation"}
            Limits for the row's expected response in its groups, or for a new response there. A
            group that was not seen adds the whole variance between groups.
        level : float
            The coverage.
        random_effects : bool
            If False, the mean is that for effects of 0, and an observation is from new groups.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, as from `predict`, with ``lower`` and ``upper``. Each of the three has a
            column for every category or time, if `predict` has. For a new ordinal response or
            survival time, the estimate is the median; a time after the follow-up is infinite.
        """
        check_flag("random_effects", random_effects)
        return prediction_intervals(
            trusted(self._record, trust_formula), data, kind, level, random_effects, times
        )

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
        if record.selected:
            # How the terms were chosen still decides what may be said of them.
            history = {"selected_by": record.title, "selected_method": record.method}
            history |= {k: v for k, v in record.diagnostics.items() if k in (*history, "repair")}
            kept = {
                k: v
                for k, v in record.tables.items()
                if k in ("kept_for_tests", "repairs", "cures_tried")
            }
            refitted = replace(
                refitted,
                selected=True,
                tested=record.tested,
                criterion=record.criterion,
                diagnostics=refitted.diagnostics | history,
                tables=refitted.tables | kept,
            )
        return from_record(refitted)

    def to_arviz(
        self,
        method: str = "approximate",
        *,
        draws: int | None = None,
        posterior_predictive: bool = False,
        log_likelihood: bool | str = False,
        prior: bool = False,
        priors: Mapping[str, Any] | None = None,
        warmup: int = 1000,
        chains: int | None = None,
        target_accept_prob: float | None = None,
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
            Draws in each chain: by default 256, or 1000 for NUTS.
        posterior_predictive : bool
            Add new responses, given the random effects.
        log_likelihood : bool or "group"
            Add the log-likelihood of each row, given the random effects; or of each group of the
            outermost factor with the effects integrated out, so that ``loo`` leaves out a group.
        prior : bool
            Add the groups ``prior`` and ``prior_predictive``.
        priors : dict, optional
            For NUTS and for `prior`: see `numpyro_model`.
        warmup : int
            For NUTS, the warm-up iterations of each chain.
        chains : int, optional
            For NUTS, the number of chains: by default 4.
        target_accept_prob : float, optional
            For NUTS; 0.85 by default. A value nearer to 1 takes smaller steps, which can cure
            divergences.
        seed : int
            Fixes the draws.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.
        """
        from mixbayes.export.inference_data import export

        data, notes = export(
            self._record,
            method,
            draws,
            posterior_predictive,
            log_likelihood,
            prior,
            priors,
            warmup,
            seed,
            chains,
            target_accept_prob,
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
            A function that needs no arguments, for ``numpyro.infer.MCMC`` or ``SVI``. Its effects
            are non-centred. Under ``Predictive``, or called with ``y=None``, it draws new
            responses for the same rows.
        """
        from mixbayes.export.user_model import reduced_model
        from mixbayes.inference.sampling.posterior import BayesianModel

        if self._record.parameters is not None:
            return reduced_model(self._record, priors)
        return BayesianModel(self._record, priors)

    def report(self, path: PathLike, *, se: str | None = None) -> None:
        """Write one self-contained HTML page with the summary, tables, methods and plots.

        Parameters
        ----------
        path : path
            The file to write.
        se : {"model", "robust"}, optional
            As for `table`.
        """
        from mixbayes.export.report import render

        write_atomically(path, lambda file: file.write(render(self, se).encode()))

    def save(self, path: PathLike) -> None:
        """Write the result, with the data that it used, to one file that `load` reads.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole or not at all.
        """
        archive.save(saved_result.write_result(self._record), path, saved_result.read_result)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return summary.as_html(summary_tests.summary(self._record))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Result is immutable.")

    def __getstate__(self) -> Record:
        return self._record

    def __setstate__(self, record: Record) -> None:
        object.__setattr__(self, "_record", record)


def _issued(noted: Noted) -> pd.DataFrame:
    table, notes = noted
    issue(notes, 2)
    return table


def from_record(record: Record) -> Result:
    """Make a Result of a record."""
    result = object.__new__(Result)
    result.__setstate__(record)
    return result


def anova(*results: Result) -> pd.DataFrame:
    """Compare nested fits of the same rows by likelihood-ratio tests.

    REML fits whose fixed terms differ are first refitted by maximum likelihood. Where the smaller
    model is on the boundary of the larger, as with a variance of 0, the p-value allows for that.

    Parameters
    ----------
    *results : Result
        Two or more, in any order.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, from the smallest: ``n_params``, ``loglik``, ``aic`` and ``bic``; and
        ``statistic``, ``df`` and ``p_value`` against the row above.

    Raises
    ------
    InputError
        If the fits use different rows, are not nested, or have shrunken estimates.
    """
    return _issued(likelihood_ratios([record_of(result) for result in results]))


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
