"""A model written in full is fitted as its function says, or is refused."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import caught, grouped
from numpyro import param, sample
from scipy import stats

import mixbayes as mb

OWN = np.cos(np.arange(40.0))
DATA = grouped().assign(own=lambda d: OWN[d.g], y=lambda d: d.y + d.own)
LABELLED = DATA.assign(g=DATA.g.map("s{:02}".format))


def positive(name, start=2.0):
    return param(name, start, constraint=dist.constraints.positive)


def plated(name, distribution):
    with numpyro.plate("groups", 40):
        return sample(name, distribution)


def own(g):
    return jnp.asarray(OWN)[g]


def build(rest, data=DATA, fixed=("a", "b"), random="z", **options):
    def model(g, x1, y):
        mean = param("a", 0.0) + param("b", 0.0) * x1 + rest(g, x1)
        sample("y", dist.Normal(mean, positive("sigma", 1.0)), obs=y)

    return mb.Model.from_numpyro(model, data, groups="g", fixed=fixed, random=random, **options)


def test_a_code_indexes_the_users_own_array():
    def rest(g, x):
        z = plated("z", dist.Normal(param("d", 0.0) * OWN**2, 1))
        return param("c", 0.0) * own(g) + z[g]

    # The first group is lost to missing cells, and the others must keep their places.
    data = LABELLED.assign(x1=DATA.x1.mask(DATA.g == 0)).sample(frac=1, random_state=0)
    ours = mb.fit(caught(build, rest, data, ["a", "b", "c", "d"])[0])
    exact = mb.fit(caught(mb.Model, "y ~ x1 + own + I(own^2) + (1 | g)", data)[0])
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-5)
    np.testing.assert_allclose(ours.fixed, exact.fixed, atol=1e-4)
    new = LABELLED[100:130:4]
    for random_effects in (True, False):
        got, right = (each.predict(new, random_effects=random_effects) for each in (ours, exact))
        np.testing.assert_allclose(got, right, atol=1e-4)
    with pytest.raises(mb.InputError, match="new group"):
        ours.predict(new.assign(g="other"))


def test_a_scale_is_the_effects_spread(tmp_path):
    def rest(g, x):
        intercept = jnp.exp(param("log_tau", 0.0)) * plated("z", dist.Normal(0, 5))
        return intercept[g] + x * sample("v", dist.Normal(0, positive("precision") ** -0.5))

    ours = mb.fit(build(rest, random=["z", "v"]))
    exact = mb.fit(mb.Model("y ~ x1 + (x1 | g)", DATA))
    assert ours.converged and not ours.warnings
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-5)
    found = ours.family_params
    variances = 25 * np.exp(2 * found["log_tau"]), 1 / found["precision"]
    np.testing.assert_allclose(variances, np.diag(exact.random_cov["g"]), rtol=1e-3)
    ours.save(tmp_path / "r")
    assert mb.load(tmp_path / "r").family_params == ours.family_params


def test_a_known_spread_for_each_group_is_kept():
    result = mb.fit(build(lambda g, x: plated("z", dist.Normal(0, np.exp(OWN)))[g]))
    (a, b), g, variance = result.fixed, DATA.g.to_numpy(), result.family_params["sigma"] ** 2
    cov = (g[:, None] == g) * np.exp(2 * OWN[g]) + variance * np.eye(len(g))
    expected = stats.multivariate_normal(a + b * DATA.x1, cov).logpdf(DATA.y)
    assert result.loglik == pytest.approx(expected, abs=1e-4)


def standard(name):
    return sample(name, dist.Normal(0, 1))


@pytest.mark.parametrize(
    ("rest", "options", "message"),
    [
        (lambda g, x: own(g - 1) + standard("z"), {"data": DATA.eval("g = g + 1")}, "own numbers"),
        (lambda g, x: jnp.ones(30).cumsum()[g] + standard("z"), {}, "too short"),
        (lambda g, x: (z := plated("z", dist.Normal()))[g] - z.mean(), {}, "mixes rows or groups"),
        (lambda g, x: sample("z", dist.Normal(0, positive("sigma", 1.0))), {}, "on 'sigma'"),
        (lambda g, x: param("t", 1.0) * standard("z"), {"fixed": ["a", "b", "t"]}, "'t' cannot"),
        (
            lambda g, x: positive("tau") * (standard("z") + standard("v") * x),
            {"random": ["z", "v"]},
            "'tau' cannot be told apart",
        ),
    ],
)
def test_what_cannot_be_fitted_as_written_is_refused(rest, options, message):
    with pytest.raises(mb.InputError, match=message):
        build(rest, **options)


def test_a_declaration_that_is_not_used_is_named():
    def rest(g, x):
        return sample("z", dist.Laplace()) + x * sample("v", dist.Normal(0, 5))

    said = caught(build, rest, random=["z", "v"])[1]
    assert "'z' is not declared normal" in said and "'v' is declared with a standard" in said
