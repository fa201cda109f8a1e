"""Likelihood-ratio tests of nested fits."""

import numpy as np
import pytest
from helpers import caught, grouped
from scipy import stats

import mixbayes as mb
from mixbayes import anova

DATA = grouped(4, n_groups=20).assign(t=lambda d: d.groupby("g").cumcount(), u=lambda d: d.t**1.5)
DATA["y"] += 0.9 * np.sin(DATA["g"] * (1 + (DATA["f"] == "a")))


def fit(formula, reml=False, data=DATA, **options):
    return mb.fit(mb.Model(formula, data, **options), reml=reml)


def test_reml_fits_with_other_fixed_terms_are_refitted():
    formulas = ["y ~ x1 + (1 | g)", "y ~ x1 + f + (1 | g)"]
    small, large = map(fit, formulas)
    table = anova(fit(formulas[1], True, DATA[::-1]), fit(formulas[0], True))
    statistic = 2 * (large.loglik - small.loglik)
    expected = [6, large.loglik, large.aic, large.bic, statistic, 2, stats.chi2.sf(statistic, 2)]
    assert list(table.index) == formulas and table.iloc[1].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "small, large, options, dfs",
    [
        ("", "+ (1 | h)", {}, [0, 1]),
        ("+ (1 | g)", "+ (x2 | g)", {}, [1, 2]),
        ("+ (1 | g)", "+ (x2 || g)", {}, [0, 1]),
        ("+ (x1 || g)", "+ (x1 | g)", {}, [1]),
        ("+ (1 | g) + (1 | g:f)", "+ (f | g)", {}, [4]),
        ("+ (1 | g)", "+ (1 | g)", {"correlation": "ar1(t | g)"}, [1]),
        ("+ (1 | g)", "+ (1 | g)", {"correlation": "ar1(u | g)"}, [0, 1]),
        ("+ (1 | g)", "+ (1 | g)", {"dispersion": "~ f"}, [2]),
    ],
)
def test_only_a_boundary_gets_the_mixture(small, large, options, dfs):
    a, b = fit(f"y ~ x1 {small}", True), fit(f"y ~ x1 {large}", True, **options)
    statistic = 2 * (b.loglik - a.loglik)
    tails = [stats.chi2.sf(statistic, df) if df else 0 for df in dfs]
    expected = np.mean(tails) if statistic > 1e-6 else 1
    assert anova(a, b)["p_value"].iloc[1] == pytest.approx(expected, rel=1e-6, abs=0)


def test_one_approximation_serves_all_fits():
    models = [
        mb.Model(f"count ~ x1 + (1 | g) {more}", DATA, family)
        for more, family in [
            ("", "poisson"),
            ("", "negative_binomial"),
            ("+ (1 | h)", "negative_binomial"),
        ]
    ]
    table = anova(*map(mb.fit, models))
    assert table["loglik"].tolist() == pytest.approx([mb.fit(m, "laplace").loglik for m in models])
    assert table["p_value"].iloc[1] == pytest.approx(
        stats.chi2.sf(table["statistic"].iloc[1], 1) / 2
    )


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ x1 + x2 + (1 | g)", {"data": DATA[1:]}, "different rows"),
        ("positive ~ x1 + x2 + (1 | g)", {}, "responses"),
        ("y ~ x1 + x2 + (1 | g)", {"weights": "w"}, "weights"),
        ("y ~ x2 + x3 + (1 | g)", {}, "lacks a fixed term"),
        ("y ~ x1 + x2 + offset(x3) + (1 | g)", {}, "offset"),
        ("y ~ x1 + x2 + (1 | h)", {}, "lacks a random term"),
        ("y ~ x2 + (1 | g)", {}, "equally many"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(formula, options, message):
    with pytest.raises(mb.InputError, match=message):
        anova(fit("y ~ x1 + (1 | g)"), fit(formula, **options))


def test_as_many_rows_but_other_ones_are_refused():
    with pytest.raises(mb.InputError, match="different rows"):
        anova(fit("y ~ 1 + (1 | g)", data=DATA[1:]), fit("y ~ x1 + (1 | g)", data=DATA[:-1]))


def test_a_selected_model_gets_no_p_value():
    chosen = mb.select(mb.Model("y ~ x1 + x2 + (1 | g)", DATA))
    table, said = caught(anova, fit("y ~ 1"), chosen)
    assert table["p_value"].isna().all() and "test=" in said
