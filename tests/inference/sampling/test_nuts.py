"""The selected model as a Bayesian one: its priors and its posterior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import crossed, grouped
from numpyro.infer import MCMC, NUTS, Predictive

import mixbayes as mb

DRAW = ("chain", "draw")


def test_priors_can_be_changed_and_the_model_taken_elsewhere():
    result = mb.fit(mb.Model("positive ~ x1 + x2 + (1 | g)", grouped(), "gamma"))
    priors = {
        "x2": dist.Normal(-0.2, 0.001),
        "Intercept": dist.Normal(0.5, 0.001),
        "sd(1|g)": dist.Uniform(2, 2.1),
    }
    model, key = result.numpyro_model(priors), jax.random.key(0)
    draws = Predictive(model, num_samples=100)(key)
    np.testing.assert_allclose(draws["fixed"].mean(axis=0)[::2], [0.5, -0.2], atol=0.001)
    assert 2 <= draws["sd_g"].min() < draws["sd_g"].max() <= 2.1
    # NumPyro's own sampler must manage in its default single precision.
    sampler = MCMC(NUTS(model), num_warmup=200, num_samples=100, progress_bar=False)
    sampler.run(key)
    draws = sampler.get_samples()
    np.testing.assert_allclose(draws["fixed"].mean(axis=0)[::2], [0.5, -0.2], atol=0.01)
    assert 2 <= draws["sd_g"].min() < draws["sd_g"].max() <= 2.1
    for bad, message in (
        ({"x9": dist.Normal()}, "no parameter 'x9'"),
        ({"sd": dist.Normal()}, "positive"),
        ({"x1": 3}, "distribution"),
    ):
        with pytest.raises(mb.InputError, match=message):
            result.numpyro_model(bad)


@pytest.mark.parametrize(
    ("key", "prior", "message"),
    [
        ("corr(g)", dist.Normal(0, 1), r"LKJCholesky\(2"),
        ("corr(g)", dist.LKJ(2), r"LKJCholesky\(2"),
        ("corr(g)", dist.LKJCholesky(3), r"LKJCholesky\(2"),
        ("sigma", dist.Normal(0, 1), "one positive number"),
        ("x1", dist.Poisson(1.0), "continuous"),
        ("fixed", dist.Normal(np.zeros(2), 1), "one number"),
    ],
)
def test_a_prior_of_the_wrong_kind_is_refused(data, key, prior, message):
    with pytest.raises(mb.InputError, match=message):
        mb.fit(mb.Model("y ~ x1 + (x1 | g)", data)).numpyro_model({key: prior})


def test_several_factors_of_any_name(tmp_path):
    data = crossed(0, 12, 10)
    data = data.assign(sigma=data.x1, sd=data.x2, chain=data.subject, fixed=data.item)
    data["half"] = data.item % 2
    result = mb.fit(mb.Model("y ~ sigma + sd + (1 | chain/half) + (1 + sd | fixed)", data))
    priors = {"fixed[sigma]": dist.Normal(3, 1e-3)}
    exported = result.to_arviz("nuts", priors=priors, draws=20, warmup=80, log_likelihood=True)
    posterior = exported.posterior
    assert list(posterior.fixed_term.values) == ["Intercept", "sigma", "sd"]
    assert float(posterior.fixed[..., 1].mean()) == pytest.approx(3, abs=0.01)
    assert posterior.sigma.shape == (4, 20)
    assert posterior["random_chain:half"].shape == (4, 20, 24, 1)
    assert list(posterior.fixed__pair.values) == ["Intercept, sd"]
    exported.to_netcdf(tmp_path / "result.nc")


@pytest.mark.parametrize(
    ("formula", "options", "name"),
    [
        ("I(pmin(count, 3)) ~ I(x1 + 50) + x2 + (1 | g)", {"family": "ordinal"}, "thresholds"),
        ("Surv(positive, binary) ~ x3 + (1 | g)", {"cuts": [1]}, "log_hazard"),
        ("y ~ x1 + x2 + rr(x1 + x2 | g, d=2)", {}, "sd_g"),
    ],
)
def test_nuts_serves_thresholds_hazards_and_a_reduced_rank(data, formula, options, name):
    # The posterior of a standard deviation needs all 40 groups to be near normal.
    result = mb.fit(mb.Model(formula, data if name == "sd_g" else data[:160], **options))
    sampled = result.to_arviz("nuts", draws=50, warmup=120, log_likelihood=True).posterior
    normal = result.to_arviz(posterior_predictive=True).posterior
    for key in ("fixed", name):
        for centre in ("mean", "median"):
            gap = getattr(sampled[key], centre)(DRAW) - getattr(normal[key], centre)(DRAW)
            assert (abs(gap) < normal[key].std(DRAW)).all(), (key, centre)
