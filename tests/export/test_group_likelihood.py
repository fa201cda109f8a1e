"""The log-likelihood by group, against dense algebra and integration on a grid."""

from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import crossed, grouped, matrix
from scipy import special, stats

import mixbayes as mb
from mixbayes.export import group_likelihood
from mixbayes.export.draws import approximate_draws

GRID = np.linspace(-7, 7, 281)
LOG_WEIGHTS = special.log_softmax(-(GRID**2) / 2)


@pytest.fixture(scope="module")
def data():
    data = grouped(n_groups=16)
    time = data.groupby("g").cumcount()
    data = data.assign(t=time, a=time % 2, b=time // 4, site=data.g // 2)
    random = np.random.default_rng(0)
    for cells in (data.site, 2 * data.g + data.a, 2 * data.g + data.b):
        data["y"] += random.normal(size=32)[cells]
    return data.assign(high=1 * (data.y > data.y.median())).sample(frac=1, random_state=0)


def last_draw(model):
    exported = mb.fit(model).to_arviz(draws=4, log_likelihood="group")
    return (exported[name].isel(chain=-1, draw=-1) for name in ("posterior", "log_likelihood"))


def root(draw):
    (a, b), r = draw.sd_g.values, draw.corr_g.item()
    return np.array([[a, 0], [b * r, b * np.sqrt(1 - r**2)]])


@pytest.mark.parametrize(
    ("bars", "series", "outer"),
    [
        ("(1 + x1 | g)", None, "g"),
        ("(1 + x1 | g)", "g", "g"),
        ("(1 | site) + (1 + x1 | g) + (1 | g:a)", None, "site"),
        ("(1 | site) + (1 + x1 | g) + (1 | g:a)", "g", "site"),
        ("(1 + x1 | g) + (1 | g:a) + (1 | g:b)", None, "g"),
        ("(1 | g:a)", "g", "g"),
    ],
)
def test_gaussian_groups_match_dense_algebra(data, bars, series, outer):
    options = {"correlation": series and f"ar1(t | {series})", "dispersion": "~ x2", "weights": "w"}
    draw, found = last_draw(mb.Model(f"y ~ x1 + offset(x2) + {bars}", data, **options))
    assert list(found[f"{outer}_level"]) == sorted(set(data[outer]))
    for level, rows in data.groupby(outer):
        same = {name: np.equal.outer(*[rows[name].values] * 2) for name in ("site", "g", "a", "b")}
        sd = np.exp(matrix(rows, "x2") @ draw.dispersion.values) / np.sqrt(rows.w.values)
        rho = draw.rho.item() if series else 0.0
        cov = np.outer(sd, sd) * same["g"] * rho ** abs(rows.t.values - rows.t.values[:, None])
        X = matrix(rows, "x1")
        if "sd_g" in draw:
            cov += same["g"] * (X @ root(draw) @ root(draw).T @ X.T)
        for name in ("site", "g:a", "g:b"):
            if f"sd_{name}" in draw:
                cov += draw[f"sd_{name}"].item() ** 2 * np.all(
                    [same[k] for k in name.split(":")], 0
                )
        expected = stats.multivariate_normal.logpdf(rows.y, X @ draw.fixed.values + rows.x2, cov)
        assert found.y.sel({f"{outer}_level": level}).item() == pytest.approx(expected, abs=1e-8)


def poisson(eta, y):
    numpyro.sample("y", dist.Poisson(np.e**eta), obs=y)


def counts(y, eta, draw):
    return stats.poisson.logpmf(y, np.exp(eta))


def heavy_tails(y, eta, draw):
    return stats.t.logpdf(y, draw.df.item(), eta, draw.scale.item())


@pytest.mark.parametrize(
    ("response", "family", "density"),
    [("count", "poisson", counts), ("count", poisson, counts), ("y", "student_t", heavy_tails)],
)
def test_correlated_effects_match_a_grid(data, response, family, density):
    draw, found = last_draw(mb.Model(f"{response} ~ x1 + (1 + x1 | g)", data, family, weights="w"))
    nodes = np.reshape(np.meshgrid(GRID[::2], GRID[::2]), (2, -1))
    log_weights = special.log_softmax(-(nodes**2).sum(axis=0) / 2)
    for level, rows in list(data.groupby("g"))[:4]:
        eta = matrix(rows, "x1") @ (draw.fixed.values[:, None] + root(draw) @ nodes)
        values = rows.w.values @ density(rows[[response]].values, eta, draw)
        assert found.y[level] == pytest.approx(special.logsumexp(values + log_weights), abs=2e-3)


def test_nested_effects_match_a_grid(data):
    draw, found = last_draw(mb.Model("high ~ x1 + (1 | g/a)", data, "bernoulli"))
    effects = draw.sd_g.item() * GRID[:, None] + draw["sd_g:a"].item() * GRID
    for level, group in data.groupby("g"):
        total = LOG_WEIGHTS.copy()
        for _, rows in group.groupby("a"):
            eta = matrix(rows, "x1") @ draw.fixed.values + effects[..., None]
            values = special.log_expit((2 * rows.high.values - 1) * eta).sum(axis=2)
            total += special.logsumexp(values + LOG_WEIGHTS, axis=1)
        assert found.y[level] == pytest.approx(special.logsumexp(total), abs=2e-3)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("cbind(successes, trials - successes)", {"family": "binomial", "link": "probit"}),
        ("count", {"family": "negative_binomial", "zero_inflation": "~ 1"}),
        ("positive", {"family": "gamma", "dispersion": "~ x2"}),
        ("I(positive / (1 + positive))", {"family": "beta"}),
        ("I(high + binary)", {"family": "ordinal"}),
        ("Surv(positive, binary)", {"family": "survival"}),
    ],
)
def test_the_groups_add_up_to_the_likelihood_of_a_fit(data, response, options):
    result = mb.fit(mb.Model(f"{response} ~ x1 + (1 | g)", data, **options))
    record, estimates = result._record, result._record.estimates
    draws = replace(
        approximate_draws(record, 1, np.random.default_rng(0)),
        fixed=estimates.fixed[None],
        roots=[estimates.random[0].root[None]],
        nuisance=estimates.nuisance[None],
    )
    values, notes = group_likelihood.GroupLikelihood(record)(draws)
    assert values.sum() == pytest.approx(result.loglik, abs=0.01)
    assert not notes


def test_a_dropped_factor_still_gives_the_groups(data):
    result = mb.select(mb.Model("x3 ~ x2 + (0 + x2 | g)", data))
    by_group, by_row = (result.to_arviz(draws=4, log_likelihood=k) for k in ("group", True))
    assert "sd_g" not in by_group.posterior
    sums = by_row.log_likelihood.y.values @ np.eye(16)[data.g]
    np.testing.assert_allclose(by_group.log_likelihood.y, sums)


def test_quadrature_that_does_not_settle_is_reported(data, monkeypatch):
    monkeypatch.setattr(group_likelihood, "_MAX_WORK", 0)
    result = mb.fit(mb.Model("high ~ x2 + (1 + x1 | g)", data, "bernoulli"))
    with pytest.warns(mb.EstimateWarning, match="did not settle"):
        result.to_arviz(draws=4, log_likelihood="group")


def test_crossed_factors_are_refused():
    result = mb.fit(mb.Model("y ~ x1 + (1 | subject) + (1 | item)", crossed(0, 12, 10)))
    with pytest.raises(mb.InputError, match="'subject', 'item' are crossed"):
        result.to_arviz("nuts", log_likelihood="group")
