"""Baseline hazards, held to Cox's partial likelihood and to Poisson models of the pieces."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import caught
from scipy import optimize, special, stats

import mixbayes as mb
from mixbayes.models.numpyro.row_model import row_model

FORMULA = "Surv(time, event) ~ x + (1 | g)"
STRATIFIED = "Surv(time, event) ~ x + strata(s) + (1 | g)"


def trial(shapes=(4,), effect=2.0, sd=1.0, groups=30, seed=0):
    """Weibull times, with a shape for each stratum."""
    random, g = np.random.default_rng(seed), np.repeat(np.arange(groups), 15)
    x, s = random.normal(size=len(g)), np.arange(len(g)) % len(shapes)
    risk = np.exp(effect * x + sd * random.normal(size=groups)[g])
    time = (random.exponential(size=len(g)) / risk) ** (1 / np.array(shapes)[s])
    end = np.quantile(time, random.uniform(0.6, 1, len(g)))
    columns = {"g": g, "x": x, "s": np.array(list("abcdef"))[s], "time": np.minimum(time, end)}
    return pd.DataFrame(columns | {"event": 1 * (time <= end)})


def cox(data):
    """Maximise the partial likelihood within strata, with Efron's rule for ties."""

    def loss(beta):
        total = 0.0
        for _, part in data.groupby("s"):
            time, eta, event = part.time.to_numpy(), beta * part.x.to_numpy(), part.event.to_numpy()
            for t in np.unique(time[event == 1]):
                tied = eta[(time == t) & (event == 1)]
                gone = np.arange(len(tied)) * np.exp(tied).mean()
                total += np.log(np.exp(eta[time >= t]).sum() - gone).sum() - tied.sum()
        return total

    return optimize.minimize_scalar(loss, bounds=(0, 5), options={"xatol": 1e-3}).x


@pytest.mark.parametrize("shapes", [(0.3,), (1,), (8,), (0.5, 4), (0.5, 1, 2, 4)])
@pytest.mark.parametrize("is_tied", [False, True])
def test_coefficients_are_those_of_the_partial_likelihood(shapes, is_tied):
    data = trial(shapes, sd=0)
    if is_tied:
        data["time"] = (data.groupby("s").time.rank(pct=True) * 30).round()
    result = mb.fit(mb.Model("Surv(time, event) ~ x + strata(s)", data))
    assert result.fixed["x"] == pytest.approx(cox(data), rel=0.03)


def test_only_the_order_of_the_times_matters():
    data = trial()
    result = mb.fit(mb.Model(FORMULA, data))
    for time in (data.time**9, 60 + data.time, data.time - data.time.min()):
        other = mb.fit(mb.Model(FORMULA, data.assign(time=time)[::-1]))
        assert other.fixed["x"] == pytest.approx(result.fixed["x"], rel=1e-4)
    assert abs(result.fixed["x"] - 2) < 2 * result.fixed_se["x"]


@pytest.mark.parametrize("cuts", [None, [0.8, 1.1]])
def test_a_time_of_zero_is_one_just_after_it(cuts):
    data = trial(effect=0.5)
    is_early = (data.index % 6 == 0) | (data.g == 0)
    at_zero, after = (
        mb.fit(mb.Model(FORMULA, data.assign(time=data.time.mask(is_early, t)), cuts=cuts))
        for t in (0, data.time[~is_early].min() / 2)
    )
    assert at_zero.converged
    assert at_zero.fixed["x"] == pytest.approx(after.fixed["x"], abs=0.01)
    assert np.isfinite(at_zero.residuals("quantile")).all()


def test_weights_count_as_repeated_rows():
    data = trial().assign(w=lambda d: 1 + 2 * (d.x > 0))
    weighted = mb.fit(mb.Model(FORMULA, data, weights="w"))
    repeated = mb.fit(mb.Model(FORMULA, data.loc[data.index.repeat(data.w)]))
    assert weighted.fixed["x"] == pytest.approx(repeated.fixed["x"], rel=1e-3)


@pytest.mark.parametrize("cuts", [None, [1.0]])
def test_stratified_derivatives_and_draws_follow_the_numpyro_model(cuts):
    spec = mb.Model(STRATIFIED, trial((2, 4), groups=6), cuts=cuts)._spec
    family, rows, random = spec.family, spec.design.rows, np.random.default_rng(0)
    point = 0.3 * random.normal(size=(family.n_predictors, 90))
    value, slopes, hessian = family.derivatives(list(point), rows, 2)
    with jax.enable_x64(True):
        exact = jax.jit(jax.vmap(jax.value_and_grad(row_model(family, rows).log_density)))
        expected = jax.device_get(exact(point.T, rows))
    np.testing.assert_allclose(value, expected[0])
    np.testing.assert_allclose(np.transpose(slopes), expected[1], atol=1e-10)
    third = family.third_derivatives(list(point), rows)
    for k, step in enumerate(1e-5 * np.eye(len(point))[:, :, None]):
        up, down = (family.derivatives(list(point + h), rows, 2) for h in (step, -step))
        for ours, a, b in zip([*hessian[k], third[k]], *([*x[1], x[2][0][0]] for x in (up, down))):
            np.testing.assert_allclose((a - b) / 2e-5, ours, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(family.unconstrain(family.constrain(point[1:, 0])), point[1:, 0])
    events = random.exponential(size=90)
    reached = family.cdf(family.time_to(events, list(point), rows), list(point), rows)
    np.testing.assert_allclose(reached, stats.expon.cdf(events))


def test_the_default_reports_the_mean_hazard_of_each_piece_and_can_be_repeated():
    data = trial()
    result = mb.fit(mb.Model(FORMULA, data))
    ends = [*result.model_options["cuts"], data.time.max(), 2 * data.time.max()]
    log_hazard = result.family_params["log_hazard"][[*range(8), 7]]
    cumulative = np.cumsum(np.diff(ends, prepend=0) * np.exp(log_hazard))
    survival = result.predict({"x": [-2.0]}, random_effects=False, times=ends)
    np.testing.assert_allclose(
        -np.log(survival.loc[0]), cumulative * np.exp(-2 * result.fixed["x"])
    )
    again = mb.fit(mb.Model(result.formula, data, **result.model_options))
    assert again.loglik == pytest.approx(result.loglik)


def test_strata_with_cuts_are_a_poisson_model_of_their_pieces():
    data = trial((1, 3), effect=0.7)
    result = mb.fit(mb.Model(STRATIFIED, data, cuts=[0.9]))
    early = data.assign(
        late=0, spent=data.time.clip(upper=0.9), event=data.event * (data.time <= 0.9)
    )
    split = pd.concat([early, data.assign(late=1, spent=data.time - 0.9).query("spent > 0")])
    formula = "event ~ 0 + x + factor(late):s + offset(log(spent)) + (1 | g)"
    poisson = mb.fit(mb.Model(formula, split, "poisson"))
    ours = [result.fixed["x"], *result.family_params["log_hazard"]]
    np.testing.assert_allclose(ours, poisson.fixed, atol=1e-3)


def test_each_stratum_is_predicted_simulated_and_saved_with_its_own_baseline(tmp_path):
    data = trial((0.5, 4), effect=1, sd=0.5, groups=60).assign(z=lambda d: np.sin(d.index))
    result = mb.select(mb.Model(f"{STRATIFIED} + z", data))
    assert result.formula == STRATIFIED
    assert "cuts (s=b): " in result.summary()
    new, times = pd.DataFrame({"x": 0.0, "s": ["b", "a", None]}), np.array([0.3, 0.8, 1.1])
    table = result.predict(new, random_effects=False, times=times)
    truth = np.exp(-(times ** np.array([[4], [0.5], [np.nan]])))
    np.testing.assert_allclose(table, truth, atol=0.1)  # Three standard errors.
    result.save(tmp_path / "fit")
    loaded = mb.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.predict(new, random_effects=False, times=times), table)
    assert loaded.refit().loglik == pytest.approx(result.loglik)
    with pytest.raises(mb.InputError, match="has not seen"):
        result.predict(new.assign(s="c"), random_effects=False, times=times)
    early = [(d.time < 0.3).groupby(data.s).mean() for d in (mb.simulation.simulate(result), data)]
    np.testing.assert_allclose(*early, atol=0.08)
    assert stats.kstest(special.ndtr(result.residuals("quantile")), "uniform").pvalue > 0.01


def test_several_variables_make_strata_of_their_combinations():
    data = trial((1, 2, 3, 4)).assign(u=lambda d: d.s < "c", v=lambda d: d.index % 2)
    one = mb.fit(mb.Model("Surv(time, event) ~ x + strata(s)", data))
    for terms in ("x + strata(u, v)", "survival::strata(v) + . + strata(u)"):
        two = mb.fit(mb.Model(f"Surv(time, event) ~ {terms}", data.drop(columns=["s", "g"])))
        assert two.loglik == pytest.approx(one.loglik)
    model, said = caught(mb.Model, "Surv(time, event) ~ x + v + strata(s)", data)
    assert "within-stratum column(s) 'v'" in said
    assert mb.fit(model).loglik == pytest.approx(one.loglik)


@pytest.mark.parametrize(
    ("formula", "cuts", "message"),
    [
        ("time ~ x + strata(s)", None, "needs Surv"),
        ("Surv(time, event) ~ x * strata(s)", None, "a term of its own"),
        ("Surv(time, event) ~ strata(s, na.group=TRUE)", None, "a term of its own"),
        ("Surv(time, event) ~ x + strata(g)", None, "30 strata"),
        ("Surv(time, event) ~ x + strata(event == 1)", None, "have no events"),
        ("Surv(time, event) ~ x + strata(s)", [0.01], "0.01 of the stratum 's=b'"),
        ("Surv(0 * time, event) ~ x", None, "only times of 0"),
    ],
)
def test_strata_that_cannot_be_fitted_are_explained(formula, cuts, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Model(formula, trial((0.5, 4)), cuts=cuts)
