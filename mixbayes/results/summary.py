"""What a result shows of itself: sections that are then set as text or as HTML."""

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes.models.effects import Effects, bar_name
from mixbayes.models.specification import Specification
from mixbayes.models.terms.linked import LatentTerm, LinkedTerm
from mixbayes.results.curves import fitted_curves
from mixbayes.results.imputations import count_incomplete, describe_gaps
from mixbayes.results.parameters import error_table, family_params, parameter_labels
from mixbayes.results.record import Record

_WIDTH = 100
_MAX_LISTED = 12


@dataclass(frozen=True)
class Section:
    """A heading, a table whose first row is its header, and lines of prose."""

    heading: str
    rows: list[list[str]] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    n_text_columns: int = 1
    n_unwrapped: int = 0
    """How many of the first lines are code, which must stay whole to be pasted."""


class Summary(str):
    """Text that shows itself without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def selected_formula(record: Record) -> str | None:
    """Write the kept terms as a formula."""
    recipe = record.spec.recipe
    return recipe.write(record.spec.design, record.structure) if recipe else None


def sections(
    record: Record,
    tests: pd.DataFrame | None = None,
    said: Sequence[str] = (),
    lead: Section | None = None,
    fmi: Array | None = None,
) -> list[Section]:
    """Lay out the summary, with any `tests` of the coefficients and what is `said` of them.

    The section `lead` comes before all the estimates. `fmi` is for coefficients without tests.
    """
    notes = [str(note) for note in (*record.spec.notes, *record.notes)]
    parts = [
        _overview(record),
        *([lead] if lead else []),
        Section("Repair", lines=[text] if (text := record.diagnostics.get("repair")) else []),
        _fixed(record, tests, said, fmi),
        _smooths(record),
        *(_random(record, k) for k in record.spec.design.groupings),
        _family(record),
        *_errors(record),
        missing_covariates(
            record.spec, "Rubin's rules, with Barnard and Rubin's degrees of freedom"
        ),
        _kept_for_tests(record),
        *_evidence(record),
        Section("Warnings", lines=[f"- {note}" for note in notes]),
    ]
    return [part for part in parts if part.rows or part.lines]


def _number(value: float) -> str:
    return f"{value:.4g}" if abs(value) < 1e4 or abs(value) >= 1e9 else f"{value:,.0f}"


def tabulated(
    heading: str, table: pd.DataFrame, headers: dict[str, str], lines: Sequence[str] = ()
) -> Section:
    """Set the columns of a table that `headers` names, any text first. A gap stays empty."""
    formats = {"df": _df, "den_df": _df, "statistic": "{:.2f}".format, "p_value": _p_value}
    formats["fmi"] = "{:.2f}".format
    columns = [
        [
            x if isinstance(x, str) else "" if pd.isna(x) else formats.get(name, _number)(x)
            for x in table[name]
        ]
        for name in headers
    ]
    rows = [[str(name), *cells] for name, *cells in zip(table.index, *columns)]
    n_text = 1 + sum(table[name].dtype.kind not in "iuf" for name in headers)
    return Section(heading, [["", *headers.values()], *rows] if rows else [], list(lines), n_text)


def _df(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 or isinstance(value, int) else f"{value:.1f}"


def _p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _names(label: str, names: list[str]) -> list[str]:
    more = f" and {len(names) - 2 * _MAX_LISTED:,} more" if len(names) > 2 * _MAX_LISTED else ""
    return [f"{label}: {', '.join(names[: 2 * _MAX_LISTED])}{more}"] if names else []


def _dropped(effects: Effects, kept: frozenset[int]) -> list[str]:
    return _names("Dropped", effects.term_names(set(range(len(effects.terms))) - kept))


def data_lines(spec: Specification) -> list[str]:
    """Describe a model's family and its data."""
    link = f", {spec.family.link} link" if spec.family.is_built_in else " (NumPyro)"
    success = f"; success is {spec.response} = {spec.success}" if spec.success else ""
    groups = "".join(
        f"; {f.n_groups:,} {'places' if isinstance(f, LatentTerm) else 'groups'} of {f.name}"
        for f in spec.design.groupings.values()
    )
    family = f"Family: {spec.family.name}{link}{success}"
    return [family, f"Data: {spec.design.n_obs:,} rows{groups}"]


def _overview(record: Record) -> Section:
    spec, diagnostics = record.spec, record.diagnostics
    kind = "Restricted log-likelihood" if record.reml else "Log-likelihood"
    kind += " (mean over imputations)" * bool(record.by_imputation)
    lines = [f"Formula: {formula}"] if (formula := selected_formula(record)) else []
    options = spec.recipe.write_errors(spec.design, record.structure) if spec.recipe else {}
    lines += [f"With {name}={text!r}" for name, text in options.items() if text]
    state = "converged" if record.converged else "NOT CONVERGED"
    lines += [*data_lines(spec), f"{kind}: {record.estimates.loglik:.2f}; {state}"]
    if tuning := [f"{k} = {v:.3g}" for k, v in diagnostics.items() if k.startswith("lambda")]:
        lines.append(f"Penalty: {', '.join(tuning)}")
    if "mc_error" in diagnostics:
        lines.append(
            "Monte Carlo: {n_draws:,} draws per group; error {mc_error:.2g} standard errors; "
            "R-hat {r_hat:.3f}; ESS {ess:,.0f}".format(**diagnostics)
        )
    return Section(record.title, lines=lines, n_unwrapped=bool(formula))


def _fixed(
    record: Record, tests: pd.DataFrame | None, said: Sequence[str], fmi: Array | None
) -> Section:
    fixed, columns = record.spec.design.fixed, record.fixed_columns
    headers = {"estimate": "estimate", "se": "std. error"}
    if tests is None:
        estimate, se = record.estimates.fixed[columns], record.estimates.fixed_cov.diagonal() ** 0.5
        statistic = estimate / np.where(se > 0, se, np.nan)
        values = {"estimate": estimate, "se": se, "statistic": statistic}
        values |= {} if fmi is None else {"fmi": fmi}
        tests = pd.DataFrame(values, [fixed.names[j] for j in columns])
        headers |= {"statistic": "z"}
    elif tests["p_value"].isna().all():
        headers |= {"statistic": "t" if np.isfinite(tests["df"]).any() else "z"}
    elif np.isfinite(tests["df"]).any():
        headers |= {"df": "df", "statistic": "t", "p_value": "p"}
    else:
        headers |= {"statistic": "z", "p_value": "p"}
    lines = [*_dropped(fixed, record.structure.fixed), *said]
    if "fmi" in tests:
        headers |= {"fmi": "fmi"}
        lines.append("fmi is the fraction of missing information.")
    return tabulated("Fixed effects", tests, headers, lines)


def missing_covariates(spec: Specification, pooling: str) -> Section:
    """Say what was imputed, and by what `pooling` the imputations became one result."""
    if not (gaps := spec.gaps):
        return Section("")
    table = describe_gaps(spec)
    shown = table.loc[table.index.isin(table["n_rows"].nlargest(2 * _MAX_LISTED).index)]
    rows = [
        [str(name), level, model, f"{n_rows:,}", f"{n_unknown:,} of {n_units:,}"]
        for name, level, model, n_rows, n_unknown, n_units in shown.itertuples()
    ]
    lines = [
        *_names("Also imputed", list(table.index.difference(shown.index, sort=False))),
        f"{count_incomplete(gaps):,} of {len(gaps.order):,} rows lack a covariate. The "
        f"{gaps.n_imputations} imputations are compatible with the model (Bartlett et al. 2015), "
        f"and are pooled by {pooling}.",
        "This assumes that values are missing at random.",
    ]
    header = ["", "varies by", "model", "empty cells", "imputed"]
    return Section("Missing covariates", [header, *rows], lines, 3)


def _smooths(record: Record) -> Section:
    rows = [[curve.smooth.name, f"{curve.df:.2f}"] for curve in fitted_curves(record)]
    smooths = record.spec.design.smooths.items()
    lines = _names("Dropped", [s.name for k, s in smooths if not record.structure.random[k]])
    if rows:
        lines.append("Each curve is added to its linear term above. plots.smooths draws their sum.")
    return Section("Smooths", [["", "effective df"], *rows] if rows else [], lines)


def _kept_for_tests(record: Record) -> Section:
    table, reasons = record.table("kept_for_tests"), dict[str, list[str]]()
    for _, group, term, reason in () if table is None else table.itertuples(index=False):
        reasons.setdefault(reason.capitalize(), []).append(bar_name(term, group))
    lines = [line for reason, names in reasons.items() for line in _names(reason, names)]
    return Section("Kept for the tests", lines=lines)


def _random(record: Record, k: int) -> Section:
    factor, root = record.spec.design.factors[k], record.estimates.random[k].root
    sd = np.linalg.norm(root, axis=1)
    pattern = record.structure.covariance(record.spec.design, k).pattern
    unit = root / np.where(sd > 0, sd, np.inf)[:, None]
    shown = range(min(len(sd) - 1, _MAX_LISTED) if pattern.sum() > len(sd) else 0)
    rows = [[name, _number(x)] for name, x in zip(record.random_names(k), sd)]
    for i, row in enumerate(rows):
        row += [f"{unit[i] @ unit[j]:.2f}" if j < i and pattern[i, j] else "" for j in shown]
    header = ["", "std. dev.", *("" if j else "corr." for j in shown)]
    lines = _dropped(factor.effects, record.structure.random[k])
    lines += ["The groups have a known covariance."] * (type(factor) is LinkedTerm)
    return Section(f"Random effects of {factor.name}", [header, *rows] if rows else [], lines)


def _family(record: Record) -> Section:
    params = dict(family_params(record))
    for name, labels in parameter_labels(record).items():
        params |= zip(labels, params.pop(name))
    lines = [f"{name}: {', '.join(map(_number, np.ravel(x)))}" for name, x in params.items()]
    for name, cuts in getattr(record.spec.family, "cuts_by_stratum", {}).items():
        lines.append(f"cuts{name and f' ({name})'}: {', '.join(map(_number, cuts)) or 'none'}")
    heading = "Residual" if record.spec.family.underlying.is_gaussian else "Family parameters"
    return Section(heading, lines=lines)


def _errors(record: Record) -> list[Section]:
    errors, parts = record.spec.design.errors, []
    for part in record.spec.design.predictors(record.structure.errors):
        if (table := error_table(record, part.argument)) is not None:
            kept = table[table["kept"]]
            heading = part.heading.format(*record.spec.family.parameters)
            rows = [[str(name), _number(x), _number(se)] for name, x, se, _ in kept.itertuples()]
            parts.append(Section(heading, [["", "estimate", "std. error"], *rows]))
    kept_terms = record.structure.errors
    lines = _names("Kept", errors.term_names(kept_terms)) + _dropped(errors, kept_terms)
    return [*parts, Section("Error structure", lines=lines)]


def _evidence(record: Record) -> list[Section]:
    evidence, others = record.table("evidence"), record.table("runners_up")
    if evidence is None or others is None or others.empty:
        return []
    evidence = evidence[evidence["basis"] != "kept"]
    hidden = evidence[~evidence["selected"]].sort_values("change").index[2 * _MAX_LISTED :]
    rows = [
        [bar_name(term, group), "if dropped" if selected else "if added", f"{change:+.1f}"]
        for _, group, term, selected, change, _ in evidence.drop(hidden).itertuples(index=False)
    ]
    lines = ["A change under 2 is a close call; over 10, a clear one."]
    if len(hidden):
        lines.append(f"{len(hidden):,} terms with larger changes are only in result.evidence.")
    runners = [
        f"{change:+.1f}  {' + '.join(filter(None, terms))}"
        for change, *terms in others.head(3).itertuples(index=False)
    ]
    return [
        Section("Evidence: change in the criterion", [["", "", "change"], *rows], lines, 2),
        Section("Runner-up models", lines=runners),
    ]


def as_text(parts: list[Section]) -> Summary:
    """Set sections as plain text."""
    blocks = []
    for part in parts:
        widths = [max(map(len, column)) for column in zip(*part.rows)]
        table = [
            "  ".join(
                cell.ljust(width) if k < part.n_text_columns else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths))
            ).rstrip()
            for row in part.rows
        ]
        prose = [
            wrapped
            for k, line in enumerate(part.lines)
            for wrapped in textwrap.wrap(
                line,
                len(line) if k < part.n_unwrapped else _WIDTH - 2,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        ]
        blocks.append("\n  ".join([part.heading, *table, *prose]))
    return Summary("\n\n".join(blocks))


def as_html(parts: list[Section]) -> str:
    """Set sections as HTML. The classes stop a notebook from reading $...$ as mathematics."""
    pieces = ['<div class="mixbayes tex2jax_ignore mathjax_ignore">']
    for part in parts:
        pieces.append(f"<h4>{html.escape(part.heading)}</h4>")
        rows = [
            "".join(
                f'<{tag} style="text-align:{"left" if k < part.n_text_columns else "right"}">'
                f"{html.escape(cell)}</{tag}>"
                for k, cell in enumerate(row)
            )
            for tag, row in zip(["th", *["td"] * len(part.rows)], part.rows)
        ]
        if rows:
            pieces.append(f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>")
        pieces += [f"<div>{html.escape(line)}</div>" for line in part.lines]
    return "\n".join([*pieces, "</div>"])
