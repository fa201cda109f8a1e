"""What a Result holds: its estimates, and how they were reached."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from mixbayes.analysis import r_squared
from mixbayes.analysis.criteria import criteria
from mixbayes.models.model import Model, wrap
from mixbayes.results import parameters, summary
from mixbayes.results.record import Recorded


class Estimates(Recorded):
    """The properties of a `Result`."""

    __slots__ = ()

    @property
    def model(self) -> Model:
        """The model with all its candidates; after a repair, the repaired one."""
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
        """The model-based standard errors of `fixed`, which ignore any selection; 0 if dropped."""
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
        """The covariance matrix of each grouping factor's random effects; 0 where dropped."""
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
        """The predicted random effects (BLUPs), in a table for each grouping factor.

        They are conditional means, or modes under the Laplace approximation. The rows have your
        group labels, and a dropped column is 0.
        """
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
        """The family's own parameters by name, and ``rho`` of correlated errors.

        ``rho`` is a Series if there are several correlations. A NumPyro model's other sites are
        here too, under their own names.
        """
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
        """The arguments that make ``Model(formula, data, **model_options)`` the selected model.

        It is empty for a model without a formula.
        """
        return parameters.model_options(self._record)

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood at the estimates, with constants; restricted under REML.

        With imputed covariates it is the mean over the imputations, as are `aic` and `bic`.
        """
        return self._record.estimates.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `loglik` and every parameter that is kept.

        After REML, it and `bic` compare only fits with the same fixed columns.
        """
        return criteria(self._record)["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of rows as the sample size."""
        return criteria(self._record)["bic"]

    @property
    def r2(self) -> pd.Series:
        """Nakagawa's R-squared, ``marginal`` for the fixed effects and ``conditional`` for all.

        The variance of the linear predictor is divided into fixed, random and residual parts.
        Random slopes are averaged over the rows, and an effect for every row counts as residual.
        For binomial, ordinal and survival models, the residual variance is the latent error's.
        Under a log link it is log(1 + variance / mean²), at the mean response.
        """
        return r_squared.r_squared(self._record)

    @property
    def icc(self) -> float:
        """The adjusted intraclass correlation.

        It is the random effects' share of the variance that the fixed effects leave.
        """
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
        """Details of the computation, by name.

        Where they apply, it holds the iterations, the chosen penalties, the ``ranks`` of reduced
        covariances, what a ``repair`` changed, and measures of Monte Carlo error such as
        ``mc_error``, ``loglik_error``, ``r_hat`` and ``ess``.
        """
        return copy.deepcopy(self._record.diagnostics)

    @property
    def warnings(self) -> list[str]:
        """The text of every warning about the data and the fit."""
        return [str(note) for note in (*self._record.spec.notes, *self._record.notes)]

    @property
    def path(self) -> pd.DataFrame:
        """A table with a row for each model that was tried.

        It has the tuning values, the ``criterion``, the ``fixed`` and ``random`` terms, and
        whether the fit ``converged`` and was ``chosen``. A method with two stages adds a ``stage``
        column, and has one chosen row in each.
        """
        return pd.DataFrame(self._record.tables["path"], copy=True)

    @property
    def evidence(self) -> pd.DataFrame | None:
        """How firmly each candidate was kept or dropped; None unless by ``select(method="auto")``.

        ``change`` is the rise in the criterion if the term is switched, along with the terms that
        depend on it. Under 2 is a close call, and a close call can be slightly negative. ``kind``
        is fixed, random, error, or correlation for all of a factor's correlations. ``basis`` says
        whether the change comes from a refit, a Laplace refit or a score test, or is "kept" for a
        term that must stay.
        """
        return self._record.table("evidence")
