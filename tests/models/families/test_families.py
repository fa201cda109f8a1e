"""Each built-in family is held to its NumPyro definition, and its moments to its own draws."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, caught, grouped
from scipy import special, stats

import mixbayes as mb
from mixbayes.models.errors import ZeroInflation
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.zero_inflated import Inflated
from mixbayes.models.numpyro.row_model import row_model

LEARNT = {"ordinal": {"levels": tuple("abcd")}, "survival": {"cuts": (0.3, 1.0)}}
PLAIN = [
    kind(link, **LEARNT.get(name, {})) for name, kind in FAMILIES.items() for link in kind.links
]
ALL = [*PLAIN, *(ZeroInflation.extend(family) for family in PLAIN if family.is_count)]
each_family = pytest.mark.parametrize("family", ALL, ids=repr)


def draw(family, n_rows, spread):
    random = np.random.default_rng(0)
    point = 0.3 + spread * random.normal(size=(family.n_predictors, n_rows))
    if isinstance(family, Inflated):
        point[-1] -= 1
    if family.name == "lognormal":
        point[1] -= 1  # At a sigma above 1, the variance of the draws is itself too variable.
    rows = {}
    if family.is_binary:
        rows["trials"] = np.full(n_rows, 1.0 if family.name == "bernoulli" else 5.0)
    if family.name == "survival":
        rows["event"] = 1.0 * (random.random(n_rows) < 1 - spread / 2)
    return point, rows | {"y": family.sample(point, rows, random).astype(float)}


@each_family
def test_derivatives_are_those_of_the_numpyro_model(family):
    point, rows = draw(family, 12, 0.8)
    value, slopes, hessian = family.derivatives(list(point), rows, 2)
    with jax.enable_x64(True):
        exact = jax.jit(jax.vmap(jax.value_and_grad(row_model(family, rows).log_density)))
        expected = jax.device_get(exact(point.T, rows))
    np.testing.assert_allclose(value + family.constant(rows), expected[0], rtol=1e-6)
    np.testing.assert_allclose(np.transpose(slopes), expected[1], rtol=1e-6, atol=1e-8)
    for k, step in enumerate(1e-5 * np.eye(len(point))[:, :, None]):
        up, down = (family.derivatives(list(point + h), rows, 2) for h in (step, -step))
        for ours, above, below in (
            *zip(hessian[k], up[1], down[1]),
            (family.third_derivatives(list(point), rows)[k], up[2][0][0], down[2][0][0]),
        ):
            np.testing.assert_allclose((above - below) / 2e-5, ours, rtol=1e-5, atol=1e-7)


@each_family
def test_shortcuts_for_shared_parameters_and_one_predictor_change_nothing(family):
    point, rows = draw(family, 200, 0.5)
    point[1:] = point[1:, :1]
    shared, moved = [point[0], *point[1:, :1]], [point[0] + 0.4, *point[1:, :1]]
    (value, slopes, hessian), quick = (family.derivatives(p, rows, 2) for p in (point, shared))
    for ours, expected in zip([quick[0], *quick[1], *quick[2][-1]], [value, *slopes, *hessian[-1]]):
        np.testing.assert_allclose(ours - expected, 0, atol=1e-9)
    here, there = (family.leading(p, rows) for p in (shared, moved))
    change = family.derivatives(moved, rows, 1)[0] - value
    for ours, expected in zip([there[0] - here[0], *here[1:]], [change, slopes[0], hessian[0][0]]):
        np.testing.assert_allclose(ours - expected, 0, atol=1e-9)


@each_family
def test_draws_have_the_stated_mean_variance_and_distribution(family):
    point, rows = draw(family, 40_000, 0.0)
    residual = family.observed(rows) - family.mean(point, rows)
    variance = np.mean(family.variance(point, rows))
    assert abs(residual.mean()) < 4 * np.sqrt(variance / len(residual))
    assert residual.var() == pytest.approx(variance, rel=0.06)
    lower, upper = family.bracket(point, rows)
    uniform = lower + (upper - lower) * np.random.default_rng(1).random(len(lower))
    assert stats.kstest(uniform, "uniform").pvalue > 0.001
    if family.is_discrete:
        np.testing.assert_allclose(upper - lower, np.exp(family.log_density(point, rows)), 1e-6)


@pytest.fixture
def varied():
    data, random = grouped(), np.random.default_rng(5)
    time = random.exponential(np.exp(-data.y / 2))
    return data.assign(
        share=special.expit(data.y / 2),
        grade=pd.cut(data.y, [-np.inf, -1, 0.5, 2, np.inf], labels=["low", "fair", "good", "top"]),
        time=np.minimum(time, 2),
        dead=(time < 2).astype(int),
    )


NEW = [("share", "beta"), ("grade", "ordinal"), ("Surv(time, dead)", None)]


@pytest.mark.parametrize(("response", "family"), NEW)
def test_selection_finds_the_terms_whatever_the_origin_and_row_order(varied, response, family):
    formula = f"{response} ~ x1 + x2 + x3 + (1 + x1 | g)"
    result = mb.select(mb.Model(formula, varied, family))
    assert [name for name in result.selected_fixed if name != "Intercept"] == ["x1", "x2"]
    assert_same(mb.select(mb.Model(formula, varied[::-1], family)), result, 1e-4)
    moved = varied.assign(x2=2000 + 10 * varied.x2)
    shifted = mb.select(mb.Model(formula, moved, family))
    assert shifted.loglik == pytest.approx(result.loglik, abs=1e-4)
    times = {"times": [0.5, 1]} if family is None else {}
    np.testing.assert_allclose(shifted.predict(moved, **times), result.predict(**times), atol=1e-4)


def test_ordinal_predictions_are_the_probabilities_of_the_categories(varied):
    result = mb.fit(mb.Model("grade ~ x1 + (1 | g)", varied, "ordinal", "probit"))
    table = result.predict(varied[:5], random_effects=False)
    eta = varied[["x1"]][:5].to_numpy() * result.fixed["x1"]
    assert list(table.columns) == ["low", "fair", "good", "top"]
    expected = special.ndtr(result.family_params["thresholds"] - eta)
    np.testing.assert_allclose(table.cumsum(axis=1), np.column_stack([expected, np.ones(5)]))


def test_two_ordered_categories_are_a_bernoulli_model(data):
    ordinal, binary = (
        mb.fit(mb.Model("binary ~ x1 + f + (1 | g)", data, family))
        for family in ("ordinal", "bernoulli")
    )
    assert ordinal.loglik == pytest.approx(binary.loglik)
    np.testing.assert_allclose(ordinal.fixed_se, binary.fixed_se[1:], rtol=1e-3)
    assert ordinal.family_params["thresholds"] == pytest.approx([-binary.fixed.iloc[0]], abs=1e-4)


def test_survival_is_a_poisson_model_of_the_pieces(varied):
    result = mb.fit(mb.Model("Surv(time, dead) ~ x1 + (1 | g)", varied, cuts=[0.5]))
    early = varied.assign(late=0, spent=varied.time.clip(upper=0.5))
    late = varied.assign(late=1, spent=varied.time - 0.5).query("spent > 0")
    split = pd.concat([early.assign(dead=early.dead * (early.time <= 0.5)), late])
    formula = "dead ~ 0 + factor(late) + x1 + offset(log(spent)) + (1 | g)"
    poisson = mb.fit(mb.Model(formula, split, "poisson"))
    np.testing.assert_allclose(result.family_params["log_hazard"], poisson.fixed[:2], atol=1e-4)
    hazard = np.exp(poisson.fixed.to_numpy()[:2])
    survival = result.predict({"x1": [0.0]}, random_effects=False, times=[0.25, 1.5])
    np.testing.assert_allclose(survival.loc[0], np.exp(-hazard @ [[0.25, 0.5], [0, 1]]), 1e-4)


def test_default_pieces_share_the_events_and_simulations_keep_the_censoring(varied):
    result = mb.fit(mb.Model("Surv(time, dead) ~ x1 + x2 + (1 | g)", varied))
    counts = np.bincount(
        np.searchsorted(result.model_options["cuts"], varied.query("dead == 1").time)
    )
    assert len(counts) == 8
    assert np.ptp(counts) <= 1
    again = mb.simulation.simulate(result)
    assert again.time.max() == 2
    assert again.event.mean() == pytest.approx(varied.dead.mean(), abs=0.1)


@pytest.mark.parametrize("codes", [(False, True), (1, 2), ("alive", "dead")])
def test_events_may_be_coded_as_in_r(varied, codes):
    formula = "Surv(time, dead) ~ x1 + (1 | g)"
    coded = varied.assign(dead=varied.dead.map(dict(enumerate(codes))))
    model, said = caught(mb.Model, formula, coded)
    assert mb.fit(model).loglik == mb.fit(mb.Model(formula, varied)).loglik
    assert (f"'{codes[1]}' is taken as the event" in said) == (codes[1] is not True)


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("I(pmin(share * 2, 1))", {"family": "beta"}, "strictly between 0 and 1"),
        ("gap", {"family": "ordinal"}, "No row of 'gap' is in the category 'never'"),
        ("f", {"family": "ordinal"}, "text, which has no order"),
        ("y", {"family": "ordinal"}, "320 categories"),
        ("Surv(I(time - 0.1), dead)", {}, "times that are positive"),
        ("Surv(time, h)", {}, "event code of two values"),
        ("Surv(time, I(0 * dead))", {}, "no events"),
        ("Surv(time, dead)", {"cuts": [1, 5]}, "no events in the piece from 5 onwards"),
        ("Surv(time, dead)", {"cuts": [1, 0.5]}, "rising order"),
        ("Surv(time, dead)", {"family": "poisson"}, "goes with a response written Surv"),
        ("time", {"family": "survival"}, "goes with a response written Surv"),
        ("y", {"cuts": [1]}, "only to survival"),
    ],
)
def test_a_response_that_does_not_suit_is_explained(varied, left, options, message):
    varied["gap"] = varied.grade.cat.add_categories("never")
    with pytest.raises(mb.InputError, match=message):
        mb.Model(f"{left} ~ x1 + (1 | g)", varied, **options)


def test_rounded_proportions_give_the_one_count_that_fits(data):
    exact = mb.fit(mb.Model("cbind(successes, trials - successes) ~ x1 + (1 | g)", data))
    data["p"] = (data.successes / data.trials).round(2)
    model, said = caught(mb.Model, "p ~ x1 + (1 | g)", data, "binomial", weights="trials")
    assert "rounded to 2 digits" in said
    assert mb.fit(model).loglik == pytest.approx(exact.loglik)
    with pytest.raises(mb.InputError, match="only one count fits"):
        mb.Model("p ~ x1 + (1 | g)", data, "binomial", weights=data.trials * 301)


def test_rows_with_no_trials_are_dropped(data):
    data.loc[:2, ["successes", "trials"]] = 0
    X = np.ones((len(data), 1))
    for model, said in (
        caught(mb.Model, "cbind(successes, trials - successes) ~ x1 + (1 | g)", data),
        caught(mb.Model.from_arrays, data.successes, X, X, data.g, trials=data.trials),
    ):
        assert model.n_obs == len(data) - 3
        assert "3 row(s) with no trials" in said
