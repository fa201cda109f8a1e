"""Monte Carlo EM where the effects are not normal, and so have no Cholesky entries to penalise."""

import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample

import mixbayes as mb


def heavy_tailed(g, x1, x2, y=None):
    b0, b1, b2 = (sample(name, dist.Normal(0.0, 5.0)) for name in ("b0", "b1", "b2"))
    tau, sigma = (sample(name, dist.HalfNormal(2.0)) for name in ("tau", "sigma"))
    with plate("groups", 25):
        u = sample("u", dist.StudentT(5.0, 0.0, tau))
    sample("y", dist.Normal(b0 + b1 * x1 + b2 * x2 + u[g], sigma), obs=y)


def test_student_effects_stay_and_an_idle_coefficient_leaves():
    random, g = np.random.default_rng(0), np.repeat(np.arange(25), 8)
    x1, x2, noise = random.normal(size=(3, len(g)))
    kwargs = {"g": g, "x1": x1, "x2": x2, "y": 2 + x1 + random.standard_t(5, 25)[g] + noise}
    model = mb.Model.from_numpyro(
        heavy_tailed, kwargs, fixed=["b0", "b1", "b2"], random=["u"], groups=["g"]
    )
    result = mb.select(model, "mcem", n_lambdas=3)
    assert result.converged
    assert result.selected_fixed == ["b0", "b1"]
    assert result.selected_random == {"g": ["u"]}
    assert -0.01 < result.refit().loglik - result.loglik < 0.1
