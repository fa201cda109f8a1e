import itertools
from html.parser import HTMLParser

import numpy as np
import pytest
from helpers import METHODS
from matplotlib.figure import Figure

import mixbayes as mb
from mixbayes.simulation import Design

# The others take more than a result and an Axes, and are tested beside their subjects.
OTHERS = ("smooths", "check", "imputed", "contrasts", "means", "probabilities", "stability")
OTHERS += ("volcano", "p_values")
PLOTS = [name for name in mb.plots.__all__ if name not in OTHERS]


def drawn(plot, subject, size=(7.5, 4)):
    ax = Figure(size, layout="constrained").add_subplot()
    assert plot(subject, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.parametrize("method", [*METHODS, "fit"])
def test_every_plot_draws_for_every_method(model, method):
    result = mb.fit(model) if method == "fit" else mb.select(model, method)
    for name in PLOTS:
        ax = drawn(getattr(mb.plots, name), result)
        # The model has no latent term and no gaps, so the plots of those only say so.
        is_idle = name in ("convergence", "field", "missing", "variogram")
        applies = not is_idle and (name != "evidence" or method == "auto")
        assert ax.has_data() == applies
        assert applies or ax.texts


def test_the_path_marks_the_chosen_penalty(epilepsy_mcem):
    for plot, key in (
        (mb.plots.coefficient_path, "lambda_fixed"),
        (mb.plots.random_path, "lambda_random"),
    ):
        (line,) = (
            line for line in drawn(plot, epilepsy_mcem).lines if line.get_label() == "chosen"
        )
        assert line.get_xdata()[0] == epilepsy_mcem.diagnostics[key]


def test_convergence_shows_the_unpenalised_run_and_the_chosen_one(epilepsy_mcem):
    change, _, divider = drawn(mb.plots.convergence, epilepsy_mcem).lines
    assert change.get_xdata()[0] < divider.get_xdata()[0] < change.get_xdata()[-1]


def test_the_caterpillar_shows_the_random_effects(model):
    result = mb.fit(model)
    ax = drawn(lambda result, ax: mb.plots.random_effects(result, ax, term="x1"), result)
    effects = result.random_effects["g"]["x1"].sort_values(ascending=False)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), effects)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, effects.index))


def test_fifty_long_names_do_not_collide():
    fixed = {
        f"a rather long name for the covariate that is number {k}": float(k < 9) for k in range(50)
    }
    model = Design(
        fixed=fixed, random=["Intercept"], random_cov=[[1]], group_sizes=[6] * 40
    ).model()
    for plot, subject in (
        (mb.plots.evidence, mb.select(model)),
        (mb.plots.stability, mb.stability(model, n_resamples=3)),
    ):
        ax = plot(subject)
        ax.figure.draw_without_rendering()
        labels = ax.get_yticklabels()
        boxes = [label.get_window_extent() for label in labels]
        assert len({label.get_text() for label in labels}) == 51
        assert labels[0].get_fontsize() >= 7
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        assert min(box.x0 for box in boxes) >= 0


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text, self.sources = set(), "", []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_users_names_stay_text(data, tmp_path):
    names = {"x1": "<b>x</b>", "x2": "$a_b$", "x3": r"$\bad{$", "g": '<i>"g"</i>', "y": "_<script>"}
    data = data.assign(g="$" + data.g.astype(str) + "^$").rename(columns=names)
    x1, x2, x3, g, y = (f"`{name}`" for name in names.values())
    result = mb.select(mb.Model(f"{y} ~ {x1} + {x2} + {x3} + ({x1} | {g})", data))
    result.report(tmp_path / "report.html")
    report = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    for page in (report, Page(result._repr_html_())):
        assert "table" in page.tags
        assert not page.tags & {"b", "i", "script"}
        assert all(name in page.text for name in names.values())
    assert len(report.sources) >= 6
    assert all(source.startswith("data:image/png") for source in report.sources)
    assert r"\$a_b\$" in [
        label.get_text() for label in drawn(mb.plots.evidence, result).get_yticklabels()
    ]


def test_compare_tabulates_what_each_method_kept(model):
    table = mb.compare({"auto": mb.select(model), "all": mb.fit(model)})
    assert list(table.index) == ["Intercept", "x1", "x2", "x3", "1|g", "x1|g", "x2|g"]
    assert list(table["auto"]) == [True, True, True, False, True, True, False]
    assert table["all"].all()
