"""The section that leads the summary after ``select(test=...)``: the questions that were asked."""

from dataclasses import replace

import pandas as pd

from mixbayes._errors import InputError
from mixbayes.analysis.tests.cell_means import type_three
from mixbayes.analysis.tests.joint import joint_test
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.analysis.tests.wald import hypothesis_tests
from mixbayes.models.effects import Term
from mixbayes.models.formula.parser import label
from mixbayes.results.record import Record
from mixbayes.results.summary import Section, tabulated

_HEADING = "Tests"


def planned_tests(record: Record, df: str, se: str) -> Section | None:
    """Test each tested term jointly with those that contain it, and then its interactions."""
    terms = [term for term in record.spec.design.fixed.terms if term.name in record.tested]
    if not terms:
        return None
    try:
        table, lines = _questions(record, terms, df, se)
    except InputError as error:
        return Section(_HEADING, lines=[str(error)])
    lines += map(str, Uncertainty.of(record, df, se).gaps(table))
    return f_tests(_HEADING, table, lines)


def _questions(
    record: Record, terms: list[Term], df: str, se: str
) -> tuple[pd.DataFrame, list[str]]:
    fixed, joints, lines = record.spec.design.fixed, [], []
    hypotheses = {k: rows for k, rows in type_three(record).items() if fixed.terms[k] in terms}
    singles = hypothesis_tests(Uncertainty.of(record, df, se), hypotheses, [])[0]
    for term in terms:
        if any(set(other.product) < set(term.product) for other in terms):
            continue
        joint = joint_test(record, term.name, df, se)[0]
        covered = joint.attrs["terms"]
        if len(covered) < 2:
            continue
        if joint["p_value"].isna().all() and joint["statistic"].notna().all():
            lines.append(
                f"This is not all the effect of {term.name}, which is in {', '.join(covered)}. "
                "For a joint test, name them all in test=."
            )
            continue
        joints.append(joint.rename(index={term.name: f"{term.name} (joint)"}))
        singles = singles.drop(term.name, errors="ignore")
        line = f"The joint test asks whether {term.name} has any effect, in {', '.join(covered)}."
        wider = (other.product for other in terms if set(term.product) < set(other.product))
        others = dict.fromkeys(s for product in wider for s in product if s not in term.product)
        if others:
            where = " and ".join(_origin(record, source) for source in others)
            line += f" The coefficients of {term.name} alone, below, apply only where {where}."
        lines.append(line)
    return pd.concat([*joints, singles] if len(singles) else joints), lines


def _origin(record: Record, source: str) -> str:
    recipe = record.spec.recipe
    is_factor = recipe is not None and recipe.variables[source].levels is not None
    return f"{label((source,))} is {'at its baseline' if is_factor else '0'}"


def f_tests(heading: str, table: pd.DataFrame, lines: list[str]) -> Section:
    """Set a table of F tests, as chi-squared tests if no denominator has degrees of freedom."""
    table = table.assign(df=[f"{df:.1f}".removesuffix(".0") for df in table["df"]], n=table["df"])
    headers = {"df": "df", "den_df": "den. df", "statistic": "F", "p_value": "p"}
    if (table["den_df"] == float("inf")).all():
        table["statistic"] *= table["n"]
        headers = {"df": "df", "statistic": "\u03c7\u00b2", "p_value": "p"}
    return replace(tabulated(heading, table, headers, lines), n_text_columns=1)
