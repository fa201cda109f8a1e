"""A Result's marginal means, slopes and contrasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mixbayes.analysis.means import marginal_means
from mixbayes.analysis.tests.cell_means import trusted
from mixbayes.analysis.tests.post_selection import issued
from mixbayes.results.record import Recorded

Names = str | Sequence[str]


class Means(Recorded):
    """The methods of a `Result` that average over a reference grid."""

    __slots__ = ()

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

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ union * exper + (1 | nr)", data))
        >>> result.means("union", at={"exper": [5]})[["estimate", "se"]].round(2)
               estimate    se
        union
        0          1.53  0.02
        1          1.65  0.02
        """
        return issued(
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

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ union * exper + (1 | nr)", data))
        >>> result.slopes("exper", by="union")[["estimate", "se"]].round(3)
               estimate     se
        union
        0         0.062  0.003
        1         0.050  0.005
        """
        record = trusted(self._record, trust_formula)
        return issued(marginal_means.slopes(record, x, by, at, df, level, se))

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

        Notes
        -----
        Dunnett's adjustment takes the comparisons to share one common factor, which is exact if the
        means are independent or equally correlated. In a survival model with ``strata()``, a
        contrast between strata is NaN, because each has its own baseline.

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("wage_panel")
        >>> result = mb.fit(mb.Model("lwage ~ union * exper + (1 | nr)", data))
        >>> result.contrasts("union", control=0)[["estimate", "se"]].round(2)
                  estimate    se
        contrast
        1 - 0          0.1  0.02
        """
        record = trusted(self._record, trust_formula)
        return issued(
            marginal_means.contrasts(
                record, term, adjust, by, at, control, scale, df, level, se, slope
            )
        )
