"""A Result's checks, tests and confidence intervals."""

import pandas as pd

from mixbayes.analysis.checks.run import check_table
from mixbayes.analysis.intervals.confidence import intervals
from mixbayes.analysis.tests import joint, wald
from mixbayes.analysis.tests.cell_means import trusted
from mixbayes.analysis.tests.post_selection import issued
from mixbayes.results.record import Recorded


class Tests(Recorded):
    """The methods of a `Result` that test its terms and its assumptions."""

    __slots__ = ()

    def check(self) -> pd.DataFrame:
        """Test the model's assumptions; with imputed covariates, on the first imputation.

        Returns
        -------
        pandas.DataFrame
            A row for each check that applies, with ``flagged``, the ``term`` concerned, a
            ``statistic`` on the scale of a standard normal, a ``p_value`` that allows for the
            terms tried, and where flagged the ``cure``. A fault is flagged if it is significant
            and also large enough to matter.

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("epilepsy")
        >>> result = mb.fit(mb.Model("y ~ lbase + trt + (1 | subject)", data, "poisson"))
        >>> result.check().loc["overdispersion", "cure"]
        'family="negative_binomial"'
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
            The statistic is t. Shrunken estimates have no intervals until you `refit` them.
            If covariates were imputed, ``fmi`` is the fraction of missing information.

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ educ + hisp + (1 | nr)", data))
        >>> result.table().loc[["educ", "hisp"], ["estimate", "se", "p_value"]].round(2)
              estimate    se  p_value
        term
        educ      0.08  0.01     0.00
        hisp      0.04  0.04     0.33
        """
        return issued(wald.coefficients(self._record, df, level, se))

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

        Notes
        -----
        With an empty cell in crossed factors, the hypotheses are those of SAS and lmerTest. For
        ``a / b``, the test of ``a`` is that its marginal means are equal, as in emmeans.

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ exper + factor(occupation) + (1 | nr)", data))
        >>> result.anova()[["df", "statistic"]].round()
                            df  statistic
        term
        exper                1      600.0
        factor(occupation)   8        4.0
        """
        return issued(wald.term_tests(trusted(self._record, trust_formula), df, se))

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

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ union * married + exper + (1 | nr)", data))
        >>> result.joint_test("union")[["df", "statistic"]].round().to_dict()
        {'df': 2.0, 'statistic': 16.0}
        """
        return issued(joint.joint_test(trusted(self._record, trust_formula), name, df, se)).iloc[0]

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
        """Give confidence intervals for the coefficients and all the other parameters.

        Parameters
        ----------
        method : {"wald", "profile", "bootstrap"}
            Wald intervals are those of `table`; for a standard deviation they are symmetric in its
            logarithm, and on a boundary they are the profile's. A profile is of the full
            likelihood, also after REML. The bootstrap is parametric, with percentile intervals,
            and refuses weights that multiply a log-density.
            With imputed covariates there are only Wald intervals, by Rubin's rules.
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

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ exper + (1 | nr)", data))
        >>> result.confint("profile").loc[["sd(1|nr)"]].round(2)
                   lower  upper
        parameter
        sd(1|nr)    0.37   0.42
        """
        return issued(
            intervals(self._record, method, level, n_resamples, n_jobs, seed, progress, se)
        )
