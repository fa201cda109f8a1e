"""Fit a model, or select its terms, for each of many responses."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from mixbayes._errors import (
    ConvergenceWarning,
    MixbayesWarning,
    check_choice,
    check_count,
    check_level,
    issue,
    listing,
)
from mixbayes._progress import progress_bar
from mixbayes._resampling import check_jobs, in_order
from mixbayes.analysis.many.analyses import Analysis, Fitting, Selecting
from mixbayes.analysis.many.responses import Template, read_responses, take
from mixbayes.analysis.many.tables import Job, finished
from mixbayes.analysis.tests.degrees_of_freedom import METHODS
from mixbayes.models.model import Model, unwrap


def fit_many(
    model: Model,
    responses: Any,
    method: str = "auto",
    reml: bool = False,
    *,
    df: str = "satterthwaite",
    level: float = 0.95,
    se: str | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit the same model to each of many responses.

    A response that cannot be fitted does not stop the others.

    Parameters
    ----------
    model : Model
        A model with a formula. Each response takes the place of the first column that its left
        side names, so ``log(y) ~ x`` models the logarithm of each. All responses get the model's
        family.
    responses : table or matrix
        A column for each response, and a row for each row of the model's data. A pandas frame is
        matched to the data by its index, and anything else by position, so include any rows that
        the model dropped. A column with the name of the model's response serves as a check of the
        order. Each response loses only the rows where it, or a covariate, is missing.
    method, reml, seed, **options
        As for `fit`.
    df, level, se
        As for `Result.table`.
    n_jobs : int, optional
        The number of workers, where -1 means every core. The result does not depend on it. Within
        ``joblib.parallel_config(backend="dask")``, the work runs on a Dask cluster.
    progress : bool, optional
        Show progress on standard error. By default, at a terminal or in a notebook.

    Returns
    -------
    pandas.DataFrame
        A row for each ``response`` and ``term``, with the columns of `Result.table`. ``q_value`` is
        Benjamini and Hochberg's adjusted p-value, within each term, among the responses that
        converged. ``message`` holds a response's warnings, or why it failed. A response that failed
        has no numbers, and its ``converged`` is False.

    Warns
    -----
    ConvergenceWarning
        Once, if any response failed or did not converge.

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> model = mb.Model("lwage ~ married + (1 | nr)", data)
    >>> table = mb.fit_many(model, data[["lwage", "hours"]], reml=True)
    >>> table.query("term == 'married'")[["response", "estimate"]].round(1)
      response  estimate
    1    lwage       0.2
    3    hours     205.8
    """
    analysis = Fitting(method, reml, seed, options)
    return _analyse(model, responses, analysis, (df, level, se), n_jobs, progress)


def select_many(
    model: Model,
    responses: Any,
    method: str = "auto",
    *,
    keep: str | Iterable[str] = (),
    test: str | Iterable[str] | None = None,
    repair: bool | None = False,
    df: str = "satterthwaite",
    level: float = 0.95,
    se: str | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Select among the same terms for each of many responses.

    Unlike `select`, it runs the checks of assumptions only with ``repair=True``.

    Parameters
    ----------
    model, responses, df, level, se, n_jobs, progress
        As for `fit_many`.
    method, keep, test, repair, seed, **options
        As for `select`.

    Returns
    -------
    pandas.DataFrame
        As from `fit_many`, with whether each term was ``selected``, and the selected model's
        ``formula``, whose left side is that of `model`. A dropped term has an estimate of 0. Only
        the terms in `test` have p-values and q-values, and the other standard errors ignore the
        selection.

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("wage_panel")
    >>> model = mb.Model("y ~ educ + married + (1 | nr)", data.assign(y=data["lwage"]))
    >>> table = mb.select_many(model, data[["lwage", "hours"]])
    >>> table.groupby("response")["formula"].first().to_dict()
    {'hours': 'y ~ married + (1 | nr)', 'lwage': 'y ~ educ + married + (1 | nr)'}
    """
    # Every response reads the names again.
    keep = list(keep) if isinstance(keep, Iterator) else keep
    options["test"] = list(test) if isinstance(test, Iterator) else test
    given = {name: value for name, value in options.items() if value is not None}
    analysis = Selecting(method, keep, False if repair is None else repair, seed, given)
    return _analyse(model, responses, analysis, (df, level, se), n_jobs, progress)


def _analyse(
    model: Model,
    responses: Any,
    analysis: Analysis,
    table_options: tuple[str, float, str | None],
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    spec, notes = unwrap(model), list[MixbayesWarning]()
    job = Job(Template.of(spec), analysis, *table_options)
    analysis.check(spec)
    check_choice("df", job.df, METHODS)
    check_choice("se", "model" if job.se is None else job.se, ("model", "robust"))
    check_level(job.level)
    check_count("seed", analysis.seed, 0)
    check_jobs(n_jobs)
    frame, rows = read_responses(responses, job.template, notes)
    issue(notes, 2)

    size, count, tables = job.chunk_size(spec), frame.shape[1], []
    chunks = (take(frame, rows, slice(start, start + size)) for start in range(0, count, size))
    with progress_bar(progress, "Analysing", "responses", count) as tick:
        for k, each in enumerate(in_order(partial(job.table, job.stacks(spec)), chunks, n_jobs)):
            tables.append(each)
            for _ in range(min(size, count - k * size)):
                tick()
    table = finished(tables)
    if len(failed := table[~table["converged"]].drop_duplicates("response")):
        message = (
            f"{len(failed):,} of {count:,} responses failed or did not converge: "
            f"{listing(failed['response'], 3)}. See the column 'message'. The first says: "
        )
        issue([ConvergenceWarning(message + failed["message"].iloc[0])], 2)
    return table
