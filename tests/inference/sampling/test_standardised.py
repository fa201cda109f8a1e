"""The fast sampler's posterior is that of the plain model, written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import crossed
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import mixbayes as mb
from mixbayes.inference.sampling.standardised import StandardisedModel

PRIORS = {"Intercept": dist.Normal(), "x1": dist.Normal(), "sd": dist.HalfNormal()}
ROWS = {
    "gaussian": lambda eta: dist.Normal(eta, numpyro.sample("sigma", dist.HalfNormal())),
    "poisson": lambda eta: dist.Poisson(jnp.exp(eta)),
    "bernoulli": dist.BernoulliLogits,
}


@pytest.mark.parametrize(
    ("family", "factors"),
    [("gaussian", ["subject"]), ("poisson", ["subject"]), ("bernoulli", ["subject", "item"])],
)
def test_the_posterior_is_that_of_plain_nuts(family, factors):
    # So few rows leave the posterior far from the normal one that the sampler starts from.
    data = crossed(0, 8, 5)
    counts = np.random.default_rng(0).poisson(np.exp(data.y / 2))
    data["y"] = {"gaussian": data.y, "poisson": counts, "bernoulli": data.binary}[family]

    def model():
        fixed = numpyro.sample("fixed", dist.Normal().expand([2]))
        eta = fixed[0] + fixed[1] * data.x1.to_numpy()
        for g in factors:
            sd = numpyro.sample(f"sd_{g}", dist.HalfNormal())
            z = numpyro.sample(f"z_{g}", dist.Normal().expand([data[g].nunique()]))
            eta += numpyro.deterministic(f"random_{g}", sd * z)[data[g].to_numpy()]
        numpyro.sample("y", ROWS[family](eta), obs=data.y.to_numpy())

    plain = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    plain.run(jax.random.key(0))
    formula = "y ~ x1" + "".join(f" + (1 | {g})" for g in factors)
    priors = PRIORS | ({"sigma": dist.HalfNormal()} if family == "gaussian" else {})
    result = mb.fit(mb.Model(formula, data, family))
    ours = result.to_arviz("nuts", priors=priors, draws=1000, warmup=200).posterior
    for name, values in plain.get_samples().items():
        if not name.startswith("z_"):
            pair = np.reshape(values, (4, 1000, -1)), ours[name].values.reshape(4, 1000, -1)
            for cut in np.quantile(np.concatenate(pair), [0.1, 0.5, 0.9], axis=(0, 1)):
                a, b = (1.0 * (each < cut) for each in pair)
                variance = sum(x.var((0, 1)) / effective_sample_size(x) for x in (a, b))
                assert (abs((a - b).mean((0, 1))) < 4 * np.sqrt(variance)).all(), name


@pytest.mark.parametrize(
    "options", [{"weights": "w"}, {"correlation": "ar1(t | g)", "dispersion": "~ x2"}]
)
def test_integrated_effects_are_exactly_standard_normal(data, options):
    data["t"] = data.groupby("g").cumcount()
    result = mb.fit(mb.Model("y ~ x1 + offset(x3) + (x1 | g) + (1 | h)", data, **options))
    random = np.random.default_rng(0)
    with jax.enable_x64(True):
        potential = StandardisedModel(result._record, None).potential()
        points = potential.start + random.normal(0, 0.5, (5, len(potential.start)))
        noise = random.normal(size=(5, 80))
        rise = potential._map(points, noise)[0] - potential(points)[0]
    np.testing.assert_allclose(rise, (noise**2).sum(axis=1) / 2, rtol=1e-7)


def test_the_options_take_effect_and_every_group_is_exported(data):
    result = mb.fit(mb.Model("y ~ x1 + (1 | g)", data))
    options = {"draws": 100, "warmup": 150, "chains": 2}
    bold = result.to_arviz("nuts", target_accept_prob=0.6, **options).sample_stats
    wary = result.to_arviz(
        "nuts", target_accept_prob=0.99, prior=True, log_likelihood="group", **options
    )
    assert bold.acceptance_rate.mean() < 0.85 < 0.97 < wary.sample_stats.acceptance_rate.mean()
    assert wary.posterior.fixed.shape == wary.prior.fixed.shape == (2, 100, 2)
    # Twice the fall from the maximum is about chi-squared, on the four parameters.
    fall = result.loglik - wary.log_likelihood.y.values.sum(axis=2)
    assert fall.min() > 0
    assert fall.mean() == pytest.approx(2, abs=0.7)
