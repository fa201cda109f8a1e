"""The public Result, whose members are in a file for each job, and the comparison of results."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from mixbayes._errors import InputError, issue
from mixbayes._result.estimates import Estimates
from mixbayes._result.exports import Exports
from mixbayes._result.means import Means
from mixbayes._result.predictions import Predictions
from mixbayes._result.tests import Tests
from mixbayes.analysis.tests.likelihood_ratio import likelihood_ratios
from mixbayes.analysis.tests.post_selection import issued
from mixbayes.results.record import Record, record_of, selection
from mixbayes.results.run import run_fit


class Result(Estimates, Tests, Means, Predictions, Exports):
    """What `fit` and `select` return, whatever the method.

    Estimates are in the units of your data. A result is immutable, and each member is a fresh copy.
    Print it for a summary.
    """

    __slots__ = ()

    def __init__(self) -> None:
        raise TypeError("A Result comes from mixbayes.fit, mixbayes.select or mixbayes.load.")

    def refit(self, *, reml: bool = False) -> "Result":
        """Fit the selected terms without a penalty.

        This undoes any shrinkage. The refit still knows that its terms were selected, so its
        tables give p-values only for the terms named in ``test``.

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
        If the fits use different rows, are not nested, or have shrunken estimates or imputed
        covariates.

    Notes
    -----
    On the boundary, the reference distribution is an equal mixture of chi-squared on ``df`` - 1 and
    ``df`` degrees of freedom. That is the limit for one such parameter, and is conservative for
    more. It also serves for no extra zeros, a Poisson within a negative binomial, a binomial within
    a beta-binomial and a Gaussian within Student's t.

    If fits by quadrature stand beside fits by the Laplace approximation, all are refitted by the
    latter. The table's ``attrs["estimator"]`` says whether it compares REML or maximum likelihood.

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> small = mb.fit(mb.Model("lwage ~ exper + (1 | nr)", data))
    >>> large = mb.fit(mb.Model("lwage ~ exper + hisp + (1 | nr)", data))
    >>> print(mb.anova(small, large)["p_value"].round(2).iloc[-1])
    0.18
    """
    return issued(likelihood_ratios([record_of(result) for result in results]))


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

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> model = mb.Model("lwage ~ exper + hisp + (1 | nr)", data)
    >>> mb.compare({"full": mb.fit(model), "selected": mb.select(model)})
               full  selected
    term
    Intercept  True      True
    exper      True      True
    hisp       True     False
    1|nr       True      True
    """
    if not isinstance(results, Mapping) or not results:
        raise InputError("compare takes a dict of results by name, with at least one.")
    records = {name: record_of(result) for name, result in results.items()}
    marks = {name: selection(r.spec.design, r.structure) for name, r in records.items()}
    terms = list(dict.fromkeys(term for kept in marks.values() for term in kept))
    columns = {name: [kept.get(term, False) for term in terms] for name, kept in marks.items()}
    return pd.DataFrame(columns, pd.Index(terms, name="term"))
