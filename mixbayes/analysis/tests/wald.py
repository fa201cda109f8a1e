"""The table of coefficients, and type III tests of terms."""

from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_level
from mixbayes.analysis.tests.cell_means import type_three
from mixbayes.analysis.tests.degrees_of_freedom import f_tail, t_critical, t_tail
from mixbayes.analysis.tests.post_selection import Noted, are_planned, holds_for_rows
from mixbayes.analysis.tests.rubin import Rubin
from mixbayes.analysis.tests.smooths import shape_of, with_shapes
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.results.curves import FittedCurve, fitted_curves
from mixbayes.results.record import Record


def estimates_table(
    estimate: Array, se: Array, df: Array, level: float, index: Any
) -> pd.DataFrame:
    """Tabulate estimates with their t tests of being 0, and their intervals."""
    statistic = estimate / np.where(se > 0, se, np.nan)
    reach = t_critical(1 - level, df) * se
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic}
    columns |= {
        "p_value": t_tail(statistic, df),
        "lower": estimate - reach,
        "upper": estimate + reach,
    }
    return pd.DataFrame(columns, index)


def withhold(record: Record, table: pd.DataFrame, sound: Any) -> pd.DataFrame:
    """Blank the p-values that are not `sound`; around shrunken estimates, the intervals too."""
    table["p_value"] = np.where(sound, table["p_value"], np.nan)
    if record.shrunken:
        table[[name for name in ("lower", "upper") if name in table]] = np.nan
    return table


def coefficients(record: Record, df: str, level: float, se: str | None = None) -> Noted:
    """Test each kept coefficient."""
    check_level(level)
    errors = Uncertainty.of(record, df, se)
    fixed, columns, ref = record.spec.design.fixed, record.fixed_columns, errors.fixed()
    rows, names = np.eye(len(columns)), pd.Index([fixed.names[j] for j in columns], name="term")
    table = estimates_table(ref.coef, ref.se(rows), ref.df(rows), level, names)
    if isinstance(ref, Rubin):
        table["fmi"] = ref.missing_information(rows)
    sound = holds_for_rows(record, rows) & are_planned(record, fixed.owner[columns])
    return errors.noted(withhold(record, table, sound), True)


def term_tests(record: Record, df: str, se: str | None = None) -> Noted:
    """Test each kept term but the intercept."""
    errors, hypotheses = Uncertainty.of(record, df, se), type_three(record)
    try:
        return hypothesis_tests(errors, hypotheses, fitted_curves(record))
    except InputError as error:
        if se is not None or errors.clusters is None:
            raise
        return hypothesis_tests(errors.instead(error), hypotheses, fitted_curves(record))


def hypothesis_tests(
    errors: Uncertainty, hypotheses: dict[int, Array], curves: list[FittedCurve]
) -> Noted:
    """Test some terms by their `hypotheses`, and then the kept `curves`, if they are given."""
    record, ref = errors.record, errors.fixed()
    statistic, den_df = np.array([ref.f_test(h) for h in hypotheses.values()]).reshape(-1, 2).T
    n = np.array([len(rows) for rows in hypotheses.values()], int)
    table = pd.DataFrame(
        {
            "df": n,
            "den_df": den_df,
            "statistic": statistic,
            "p_value": f_tail(statistic, n, den_df),
        },
        pd.Index(record.spec.design.fixed.term_names(hypotheses), name="term"),
    )
    hold = np.array([holds_for_rows(record, rows).all() for rows in hypotheses.values()], bool)
    sound = hold & are_planned(record, list(hypotheses))
    for curve in curves:
        own = (hypotheses[k] for k in curve.slopes if k in hypotheses)
        line = np.vstack([np.zeros((0, len(ref.coef))), *own])
        rank, den, f = with_shapes(errors, line, [shape_of(curves, curve, len(ref.coef))])
        table = table.astype(float)
        table.loc[curve.smooth.name] = (
            [curve.df, den, f * rank / curve.df, float(f_tail(f, rank, den))]
            if rank
            else [curve.df, den, 0.0, 1.0]
        )
        sound = np.append(
            sound, holds_for_rows(record, line).all() and are_planned(record, curve.slopes).all()
        )
    return errors.noted(withhold(record, table, sound), True)
