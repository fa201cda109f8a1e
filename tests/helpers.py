"""Data and independent calculations that several test modules use."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixbayes as mb
from mixbayes.inference.methods import read_keep
from mixbayes.inference.outcome import Task
from mixbayes.inference.problem import Problem

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
METHODS = ["auto", "mcem", "moment", "profile", "cholesky_em"]
FORMULA = "y ~ x1 + x2 + x3 + (1 + x1 + x2 | g)"
EPILEPSY = "y ~ log(base) * trt + log(age) + period + (1 + period | subject)"


def _shared_file(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} cannot be redistributed, and is absent")
    return SHARED / name


def shared(name):
    """Read a data set of ../shared, or skip the test."""
    return pd.read_csv(_shared_file(f"data/{name}.csv"))


def reference(name):
    """Read R's results from ../shared, or skip the test."""
    return json.loads(_shared_file(f"reference/{name}.json").read_text())


def grouped(seed=0, n_groups=40, size=8, ragged=False):
    """x1 and x2 have fixed effects; the intercept and x1 vary by g. Responses of every kind."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 2 * size, n_groups) if ragged else np.full(n_groups, size)
    g = np.repeat(np.arange(n_groups), sizes)
    data = pd.DataFrame(random.normal(size=(len(g), 3)), columns=["x1", "x2", "x3"]).assign(g=g)
    b = random.normal(size=(n_groups, 2)) @ [[1.0, 0.3], [0.0, 0.8]]
    eta = (0.5 + b[g, 0] + (1 + b[g, 1]) * data.x1 - 0.8 * data.x2).to_numpy()
    trials = random.integers(1, 9, len(g))
    return data.assign(
        y=eta + 0.6 * random.normal(size=len(g)),
        binary=random.binomial(1, 1 / (1 + np.exp(-eta))),
        count=random.poisson(np.exp(eta / 2)),
        trials=trials,
        successes=random.binomial(trials, 1 / (1 + np.exp(-eta))),
        positive=random.gamma(3, np.exp(eta / 2) / 3),
        f=random.choice(["a", "b", "c"], len(g)),
        h=random.integers(7, size=len(g)),
        w=random.uniform(0.5, 2, len(g)),
    )


def crossed(seed=0, n_subjects=40, n_items=32):
    """Subjects by items: x1 varies by subject and x2 by item; only x1 has a fixed effect."""
    random = np.random.default_rng(seed)
    subject, item = np.indices((n_subjects, n_items)).reshape(2, -1)
    x = random.normal(size=(len(item), 3))
    by_subject, by_item = (
        random.normal(0, 0.6, (n_subjects, 2)),
        random.normal(0, 0.6, (n_items, 2)),
    )
    eta = by_subject[subject, 0] + (1 + by_subject[subject, 1]) * x[:, 0]
    eta += by_item[item, 0] + by_item[item, 1] * x[:, 1]
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(
        subject=subject,
        item=item,
        y=eta + random.normal(size=len(item)),
        binary=random.binomial(1, 1 / (1 + np.exp(-eta))),
    )


def task_of(model, keep=()):
    return Task(Problem(model._spec), read_keep(model._spec.design, keep))


def dense_loglik(y, X, beta, parts, sigma, weights=1.0):
    """The Gaussian log-likelihood from the full N-by-N covariance. parts: (Z, groups, cov)."""
    V = np.diag(sigma**2 / np.broadcast_to(weights, len(X)))
    for Z, groups, cov in parts:
        groups = np.asarray(groups)
        V = V + Z @ np.asarray(cov) @ Z.T * (groups[:, None] == groups)
    return stats.multivariate_normal(X @ np.asarray(beta), V).logpdf(y)


def matrix(data, *columns):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in columns)])


def gradient(function, x, step=1e-5):
    steps = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in steps])


def assert_same(result, other, rtol=1e-6):
    assert result.selected_fixed == other.selected_fixed
    assert list(result.selected_random.values()) == list(other.selected_random.values())
    np.testing.assert_allclose(result.fixed, other.fixed, rtol=rtol, atol=rtol)
    for ours, theirs in zip(result.random_cov.values(), other.random_cov.values()):
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol)


def caught(function, *args, **options):
    """Return a call's value and the text of its warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        value = function(*args, **options)
    return value, "\n".join(
        str(w.message) for w in seen if issubclass(w.category, mb.MixbayesWarning)
    )
