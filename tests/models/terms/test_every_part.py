"""Each kind of term goes through each part of the package, or is refused with the reason."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import mixbayes as mb
from mixbayes import cli

RANDOM, N = np.random.default_rng(3), 240
DATA = pd.DataFrame(RANDOM.uniform(-2, 2, (N, 3)), columns=["x", "z", "noise"])
DATA = DATA.assign(g=np.arange(N) // 4, visit=np.arange(N) % 4, f=RANDOM.choice(["a", "b"], N))
DATA = DATA.assign(t=np.arange(N) % 60, row=np.arange(N) % 8, col=np.arange(N) // 8 % 6)
KINSHIP = pd.DataFrame(np.kron(np.eye(15), 0.5 + 0.5 * np.eye(4)))
BASE = DATA.z + (DATA.f == "b") + 0.5 * RANDOM.standard_normal(N)


def within(matrix):
    return (RANDOM.standard_normal((N // 4, 4)) @ np.linalg.cholesky(matrix).T).ravel()


GROUPS = RANDOM.standard_normal(60)[DATA.g]
SLOPE = "(0 + noise | g)"
LAGS = np.abs(np.subtract.outer(range(4), range(4)))
# What to add to the formula, the options of Model, and what to add to the response.
KINDS = {
    "s": ("s(x) + (1 | g)", {}, np.sin(2 * DATA.x) + GROUPS),
    "s by": ("s(x, k=6, by=f) + (1 | g)", {}, np.sin(2 * DATA.x) + GROUPS),
    "surface": ("s(x, t, k=15) + (1 | g)", {}, np.sin(2 * DATA.x) + GROUPS),
    "cs": (SLOPE, {"correlation": "cs(visit | g)"}, GROUPS),
    "toep": (SLOPE, {"correlation": "toep(visit | g)"}, 2 * within(0.7**LAGS)),
    "us": (SLOPE, {"correlation": "us(visit | g)"}, 2 * within(0.7**LAGS)),
    "ar1": ("ar1(t | 1)", {}, signal.lfilter([1], [1, -0.8], RANDOM.standard_normal(60))[DATA.t]),
    "exp": ("exp(row + col | 1)", {}, np.sin(DATA.row / 1.5) + np.cos(DATA.col)),
    "group_cov": (
        "(1 | g)",
        {"group_cov": {"g": KINSHIP}},
        (np.linalg.cholesky(KINSHIP) @ RANDOM.standard_normal(60))[DATA.g],
    ),
}
LINKED = ("ar1", "exp", "group_cov")


@functools.cache
def model(kind):
    term, options, effect = KINDS[kind]
    return mb.Model(f"y ~ z + f + noise + {term}", DATA.assign(y=BASE + effect), **options)


@functools.cache
def fitted(kind):
    return mb.fit(model(kind))


def finds_the_terms(result):
    return {"z", "f"} <= set(result.selected_fixed) and "noise" not in result.selected_fixed


def keeps_the_structure(result, kind):
    """It gives up little against the model as written, which has only idle terms beyond it."""
    return finds_the_terms(result) and result.refit().loglik > fitted(kind).loglik - 8


def saved(kind, path):
    fitted(kind).save(path / "fit")
    return np.allclose(mb.load(path / "fit").predict(DATA), fitted(kind).predict(), atol=1e-5)


def from_command_line(kind, path):
    _, options, effect = KINDS[kind]
    DATA.assign(y=BASE + effect).to_csv(path / "data.csv", index=False)
    KINSHIP.to_csv(path / "kinship.csv", index_label="g")
    flags = [f"--correlation={options['correlation']}"] if "correlation" in options else []
    flags += [f"--group-cov=g={path / 'kinship.csv'}"] * ("group_cov" in options)
    status = cli.main(
        ["fit", str(path / "data.csv"), model(kind).formula, *flags, f"--save={path / 'r'}"]
    )
    return not status and np.isclose(mb.load(path / "r").loglik, fitted(kind).loglik)


def covers(table, name, value):
    return table.loc[name, "lower"] < value < table.loc[name, "upper"]


def arviz(kind, _):
    draws = fitted(kind).to_arviz(draws=50).posterior["fixed"].sel(fixed_term="z")
    return abs(draws.mean() - fitted(kind).fixed["z"]) < fitted(kind).fixed_se["z"]


def intervals(kind, _):
    band = fitted(kind).predict_interval(DATA, kind="observation")
    return (BASE + KINDS[kind][2]).between(band.lower, band.upper).mean() > 0.9


PARTS = {
    "fit": lambda kind, _: fitted(kind).converged and abs(fitted(kind).fixed["z"] - 1) < 0.2,
    "auto": lambda kind, _: keeps_the_structure(mb.select(model(kind)), kind),
    "test": lambda kind, _: mb.select(model(kind), test="f").anova().loc["f", "p_value"] < 0.01,
    "repair": lambda kind, _: finds_the_terms(mb.select(model(kind), repair=True)),
    "mcem": lambda kind, _: keeps_the_structure(mb.select(model(kind), "mcem"), kind),
    "average": lambda kind, _: mb.average(model(kind)).fixed_probability["z"] > 0.99,
    "predict": intervals,
    "table": lambda kind, _: 30 < fitted(kind).table().loc["z", "df"] < 1.1 * N,
    "confint": lambda kind, _: covers(fitted(kind).confint(), "z", fitted(kind).fixed["z"]),
    "contrasts": lambda kind, _: fitted(kind).contrasts("f")["p_value"].iloc[0] < 0.01,
    "check": lambda kind, _: not fitted(kind).check().loc["skewness", "flagged"],
    "simulate": lambda kind, _: mb.simulation.simulate(fitted(kind)).y.corr(DATA.z) > 0.3,
    "arviz": arviz,
    "saved": saved,
    "command line": from_command_line,
}
REFUSED = {
    (kind, part): "needs independent groups" for kind in LINKED for part in ("mcem", "average")
}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_term_works_in_every_part_or_is_refused_with_the_reason(kind, part, tmp_path):
    if (kind, part) in REFUSED:
        with pytest.raises(mb.InputError, match=REFUSED[kind, part]):
            PARTS[part](kind, tmp_path)
    else:
        assert PARTS[part](kind, tmp_path)
