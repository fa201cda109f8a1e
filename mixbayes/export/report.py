"""One self-contained HTML page about a result."""

import base64
import contextlib
import html
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from mixbayes import plots
from mixbayes._errors import InputError, MixbayesWarning
from mixbayes._version import __version__
from mixbayes.analysis.averaging.posterior import Averaged, posterior_of
from mixbayes.analysis.averaging.summary import sections as average_sections
from mixbayes.analysis.checks.finding import LEVEL
from mixbayes.analysis.checks.run import check_table
from mixbayes.analysis.criteria import criteria
from mixbayes.analysis.means.marginal_means import means
from mixbayes.analysis.means.reference_grid import first_factor
from mixbayes.analysis.r_squared import intraclass, r_squared
from mixbayes.analysis.tests.planned import f_tests
from mixbayes.analysis.tests.standard_errors import Uncertainty
from mixbayes.analysis.tests.summary_tests import summary
from mixbayes.analysis.tests.wald import coefficients, term_tests
from mixbayes.export.methods_paragraph import methods, methods_of_average
from mixbayes.models.terms.linked import LatentTerm
from mixbayes.plots._axes import MAX_ROWS, figure_size
from mixbayes.plots._check import PAGE_SIZE
from mixbayes.plots._missing import imputed_size
from mixbayes.plots._smooths import page_size
from mixbayes.results.curves import kept_smooths
from mixbayes.results.record import Recorded, record_of
from mixbayes.results.summary import Section, as_html, tabulated

_MAX_CATERPILLARS = 8
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 52rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h4, figcaption { font-size: 1.1em; font-weight: 600; margin: 1.4em 0 .3em }
table { display: block; overflow-x: auto; border-collapse: collapse; margin-bottom: .4em;
        font-variant-numeric: tabular-nums }
th, td { padding: .15em .8em; border-bottom: 1px solid #ddd; overflow-wrap: normal }
td + td, th { white-space: nowrap }
.mixbayes div { margin: .3em 0; white-space: pre-wrap }
@media (max-width: 30rem) { table { font-size: .85em } th, td { padding: .15em .4em } }
figure { margin: 0 } img { width: 100%; max-width: 47rem } footer { color: #666; margin-top: 2em }
"""


def render(result: Recorded, se: str | None = None) -> str:
    """Return the page."""
    record = record_of(result)
    errors = Uncertainty.of(record, "satterthwaite", se)
    figures = [_figure(*each) for each in _plots(result, errors.name)]
    if n_curves := len(kept_smooths(record)):
        page = plots.smooths(
            result, Figure(page_size(n_curves), layout="constrained"), se=errors.name
        )
        figures.insert(1, _picture("Curves, with 95% bands and partial residuals", page))
    if gaps := record.spec.gaps:
        n_columns = len(gaps.columns)
        figures.append(_figure("Missing cells", partial(plots.missing, result), n_columns))
        page = plots.imputed(result, Figure(imputed_size(n_columns), layout="constrained"))
        figures.append(_picture("Imputed against observed values", page))
    page = plots.check(result, Figure(PAGE_SIZE, layout="constrained"))
    figures.append(_picture("Checks of the assumptions", page))
    return _page(record.spec.response, [*summary(record, se), *_tables(errors)], figures)


def render_average(average: Averaged) -> str:
    """Return the page of an average."""
    posterior = posterior_of(average)
    plot, n_rows = partial(plots.probabilities, average), len(posterior.terms["name"])
    figures = [_figure("Probabilities", plot, n_rows)]
    parts = [*average_sections(posterior), *methods_of_average(posterior)]
    return _page(posterior.spec.response, parts, figures)


def _page(response: str, parts: list[Section], figures: list[str]) -> str:
    pictures = "\n".join(figures)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Mixed model for {html.escape(response)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>Mixed model for {html.escape(response)}</h1>
{as_html(parts)}
{pictures}
<footer>Made with mixbayes {__version__}</footer>
</body>
</html>
"""


def _tables(errors: Uncertainty) -> list[Section]:
    """Lay out what the report adds to the summary, as far as each part applies to this result."""
    record, parts = errors.record, []
    used = None if errors.clusters is None else errors
    if not record.selected or record.tested:
        with contextlib.suppress(InputError):
            table = coefficients(record, errors.df, 0.95, errors.name)[0].dropna(subset="p_value")
            headers = {"estimate": "estimate", "lower": "lower", "upper": "upper", "p_value": "p"}
            parts.append(tabulated("Coefficients with 95% intervals", table, headers))
            used, table = errors, term_tests(record, errors.df, errors.name)[0]
            parts.append(f_tests("Type III tests", table.dropna(subset="p_value"), []))
    lines = ["AIC {aic:.1f}; BIC {bic:.1f}".format(**criteria(record))]
    lines[0] += " (means over the imputations)" * bool(record.by_imputation)
    with contextlib.suppress(InputError):
        marginal, conditional = r_squared(record)
        lines.append(
            f"R\u00b2: marginal {marginal:.3f}, conditional {conditional:.3f}; "
            f"adjusted ICC {intraclass(record):.3f}"
            if conditional > marginal
            else f"R\u00b2: {marginal:.3f}"
        )
    parts.append(Section("Fit", lines=lines))
    checks = check_table(record)
    cures = [f"Flagged: {name}. Cure: {cure}" for name, cure in checks["cure"].items() if cure]
    headers = {"term": "term", "statistic": "z", "p_value": "p"}
    rule = (
        f"A check is flagged if p < {LEVEL} and the fault is large enough to matter, or if the "
        "fault would bias a test."
    )
    verdict = cures if checks["flagged"].any() else ["No check is flagged."]
    said = [*verdict, rule] if len(checks) else []
    parts.append(tabulated("Checks", checks, headers, said))
    parts += methods(record, used, len(lines) > 1, checks["flagged"].to_dict())
    return [part for part in parts if part.rows or part.lines]


def _plots(result: Recorded, se: str) -> Iterator[tuple[str, Callable[..., Any], int]]:
    """Yield the caption, the plot and the number of labelled rows of each figure that applies."""
    record = record_of(result)
    yield (
        "Coefficients",
        partial(plots.coefficients, result, se=se),
        len(record.spec.design.fixed.names),
    )
    if (term := first_factor(record)) and (term in record.tested or not record.selected):
        with contextlib.suppress(InputError):
            # Whatever keeps the table from being made would also stop its plot.
            means(record, term, scale="response", df="normal", se=se)
            plot = partial(plots.means, result, term, scale="response", se=se)
            yield f"Marginal means of {term}", plot, 0
    if (evidence := record.table("evidence")) is not None:
        yield "Evidence for each term", partial(plots.evidence, result), len(evidence)
    if len(record.path_fixed) > 1:
        yield "Fixed effects along the path", partial(plots.coefficient_path, result), 0
        if record.spec.design.factors:
            yield "Random effects along the path", partial(plots.random_path, result), 0
        yield "Criterion", partial(plots.criterion, result), 0
    if "trace" in record.tables:
        yield "Monte Carlo EM convergence", partial(plots.convergence, result), 0
    for k, factor in record.spec.design.groupings.items():
        if isinstance(factor, LatentTerm):
            if record.structure.random[k] and factor.between.places.shape[1] < 3:
                yield "Latent values", partial(plots.field, result, term=factor.name), 0
                yield "Variogram", partial(plots.variogram, result, term=factor.name), 0
            continue
        for name in record.random_names(k)[:_MAX_CATERPILLARS]:
            plot = partial(plots.random_effects, result, group=factor.name, term=name)
            n_rows = factor.n_groups if factor.n_groups <= MAX_ROWS else 0
            yield f"Random effects of {factor.name}: {name}", plot, n_rows
    yield "Residuals", partial(plots.residuals, result), 0


def _figure(caption: str, plot: Callable[..., Any], n_rows: int) -> str:
    figure = Figure(figure_size(n_rows), layout="constrained")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MixbayesWarning)  # The page itself lists them.
        plot(ax=figure.add_subplot())
    return _picture(caption, figure)


def _picture(caption: str, figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    source, text = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
    picture = f'<img alt="{text}" src="data:image/png;base64,{source}">'
    return f"<figure><figcaption>{text}</figcaption>{picture}</figure>"
