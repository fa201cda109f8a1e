"""A Result's predictions and residuals."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from mixbayes._errors import check_flag
from mixbayes.analysis.intervals.prediction import prediction_intervals
from mixbayes.analysis.residuals import residuals
from mixbayes.analysis.tests.cell_means import trusted
from mixbayes.results.imputations import first_imputation
from mixbayes.results.new_gaps import pooled_prediction
from mixbayes.results.record import Recorded


class Predictions(Recorded):
    """The methods of a `Result` that give a value for each row."""

    __slots__ = ()

    def residuals(self, kind: str = "response", *, seed: int = 0) -> pd.Series:
        """Return the residuals of the fitted rows, given the random effects.

        With imputed covariates, they are those of the fit to the first imputation.

        Parameters
        ----------
        kind : {"response", "pearson", "quantile"}
            A response residual is the response minus its fitted value, and a Pearson residual
            divides that by its standard deviation. A quantile residual is the response's place in
            its fitted distribution, and is standard normal if the model is right.
        seed : int
            Fixes the quantile residuals of a discrete or censored response.

        Returns
        -------
        pandas.Series
        """
        record = first_imputation(self._record)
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
        category, and for survival times the hazard relative to the baseline. With
        ``missing="impute"`` it is averaged over the imputations, and over draws of any covariates
        that a new row lacks.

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
            One row for each row, with its index; NaN where a covariate is missing and is not
            imputed. A DataFrame has a column for each category or time.

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ exper + (1 | nr)", data))
        >>> result.predict(data.head(2)).round(2).tolist()
        [1.07, 1.13]
        >>> result.predict(data.head(2), random_effects=False).round(2).tolist()
        [1.32, 1.38]
        """
        check_flag("random_effects", random_effects)
        record = trusted(self._record, trust_formula)
        spec = record.spec
        if data is None and times is None and random_effects and record.fitted is not None:
            return pd.Series(record.fitted.copy(), spec.design.index, name=spec.response)
        return pooled_prediction(record, data, random_effects, times)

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

        Notes
        -----
        The variance parameters are taken as known, except that a Gaussian model uses t with
        approximate degrees of freedom. A new error is taken as independent of the fitted rows.
        Limits for categories and times come from quasi-random draws, and a range of whole
        categories covers more than `level`. A model from a NumPyro function is refused.
        """
        check_flag("random_effects", random_effects)
        return prediction_intervals(
            trusted(self._record, trust_formula), data, kind, level, random_effects, times
        )
