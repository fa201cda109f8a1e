import numpy as np
import pytest
from helpers import FORMULA
from matplotlib.figure import Figure

import mixbayes as mb
from mixbayes.plots._coefficients import coefficients


def draw(result, **options):
    return coefficients(result, Figure().subplots(), **options)


def marks(ax, marker):
    lines = [line.get_xydata() for line in ax.lines if line.get_marker() == marker]
    return np.concatenate(lines)


def test_it_draws_the_intervals_of_the_table_and_marks_what_was_dropped(model):
    result = mb.select(model)
    ax, table = draw(result, level=0.9), result.table(level=0.9)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(result.fixed.index)
    np.testing.assert_allclose(marks(ax, "o")[:, 0], table.estimate)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    assert marks(ax, "x").tolist() == [[0, 3]]
    assert "90% interval that ignores the selection" in ax.get_xlabel()


def test_several_results_stand_side_by_side(model, data):
    smaller = mb.fit(mb.Model("y ~ x1 + w + (1 | g)", data))
    ax = draw({"$a$": mb.fit(model), "b": smaller})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$a\$", "b"]
    places = marks(ax, "o")[:, 1]
    assert len(set(places)) == 7
    assert places.round().tolist() == [0, 1, 2, 3, 0, 1, 4]


def test_a_large_intercept_is_written_and_not_drawn(data):
    result = mb.fit(mb.Model(FORMULA, data.assign(y=data.y + 1000)))
    ax = draw(result)
    assert ax.get_xlim()[1] < 2
    assert ax.texts[0].get_text().startswith(f"{result.fixed['Intercept']:.4g}")


def test_it_refuses_what_it_cannot_draw(model):
    for result, options in [({}, {}), (model, {}), (mb.fit(model), {"level": 95})]:
        with pytest.raises(mb.InputError):
            draw(result, **options)
