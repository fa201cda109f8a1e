"""The designs of the source papers, and a few of our own, by name."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from mixbayes._arrays import Array
from mixbayes._errors import InputError, suggestion
from mixbayes.simulation._design import Design

_BONDELL_COV = ((9, 4.8, 0.6), (4.8, 4, 1), (0.6, 1, 1))
_VISIT_CORRELATIONS = {
    "cs": (0.5,),
    "ar1": (0.6,),
    "toep": (0.6, 0.2, 0.3, 0.5),
    "us": (0.7, 0.3, 0.1, 0.4, 0.2, 0.1, 0.3, 0.6, 0.1, 0.2),
}


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{k + 1}" for k in range(count)]


def _fixed(
    count: int, leading: Sequence[float], intercept: float | None = None
) -> dict[str, float]:
    slopes = dict(zip(_names("x", count), [*leading, *[0.0] * count]))
    return slopes if intercept is None else {"Intercept": intercept, **slopes}


def _autoregressive(size: int) -> Array:
    return 0.5 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def _bondell(example: int) -> Design:
    n_groups, size = {1: (30, 5), 2: (60, 10), 3: (60, 5)}[example]
    return Design(
        fixed=_fixed(9, (1, 0, 1) if example == 3 else (1, 1)),
        random=["Intercept", *(_names("x", 9) if example == 3 else _names("z", 3))],
        random_cov=_BONDELL_COV,
        group_sizes=[size] * n_groups,
        covariates="uniform",
    )


def _wave(x: Array) -> Array:
    return 0.5 * np.sin(2 * x)


def _bump(x: Array) -> Array:
    return 0.8 * np.exp(-2 * x**2)


def _curves() -> Design:
    return Design(
        fixed=_fixed(6, (0.4, -0.3), 0.0),
        curves={"x3": _wave, "x4": _bump},
        random=["Intercept", *_names("x", 3)],
        random_cov=np.diag([0.7, 0.4]) ** 2,
        group_sizes=[8] * 80,
        covariates="uniform",
        reach=1.7,
    )


def _missing(family: str) -> Design:
    # A binary response says less, so its effects are twice as large.
    scale = 1 if family == "gaussian" else 2
    fixed = _fixed(8, (0.5, -0.3, 0, 0, 0.3), 0.0) | {"w1": 0.0, "w2": 0.5}
    return Design(
        fixed={name: scale * value for name, value in fixed.items()},
        random=["Intercept", *_names("x", 3)],
        random_cov=np.diag([0.5, 0.5]) ** 2 * scale**2,
        group_sizes=[8] * 80,
        family=family,
        covariate_corr=block_diag(_autoregressive(8), np.eye(2)),
        group_level=["w1", "w2"],
        binary=["w2"],
        missing=0.15,
    )


def _ahn(setting: int, case: int, n_groups: int) -> Design:
    count, pair = 5 * setting, _autoregressive(2)
    return Design(
        fixed=_fixed(count, (1, 2, 2) if setting == 1 else (1, -1)),
        random=_names("z" if case == 5 else "x", count),
        random_cov=pair if setting == 1 else block_diag(pair, 0.8, 0.6),
        group_sizes=[5] * n_groups,
        error_df=5 if case == 4 else None,
        covariate_corr={2: (1 + np.eye(count)) / 2, 3: _autoregressive(count)}.get(case),
    )


def _ibrahim(n_groups: int, sigma: int) -> Design:
    return Design(
        fixed=_fixed(8, (3, 2, 1.5)),
        random=_names("x", 8),
        random_cov=_autoregressive(3),
        group_sizes=[12] * n_groups,
        sigma=sigma,
        covariate_corr=_autoregressive(8),
    )


def _glmmpen(count: int) -> Design:
    return Design(
        fixed=_fixed(count, (1, 1), intercept=0.0),
        random=["Intercept", *_names("x", count)],
        random_cov=np.eye(3),
        group_sizes=[166, 38, *[37] * 8],
        family="bernoulli",
    )


def _factor_logit(count: int) -> Design:
    loadings = 0.75 * np.array(
        [[1] * 11, [0, *[-1] * 5, *[1] * 5], [-2, 2, *[-1, 0, 1] * 3]],
    )
    return Design(
        fixed=_fixed(count, [1] * 10, intercept=0.0),
        random=["Intercept", *_names("x", count)],
        random_cov=loadings.T @ loadings,
        group_sizes=[100] * 25,
        family="bernoulli",
    )


def _factor_survival(count: int) -> Design:
    loadings = 0.5 * np.array([[1] * 6, [-1, -1, -1, 1, 1, 1], [-1, 0, 1] * 2])
    return Design(
        fixed=_fixed(count, [1] * 5),
        random=["Intercept", *_names("x", count)],
        random_cov=loadings.T @ loadings,
        group_sizes=[100] * 10,
        family="survival",
        cuts=(0.5, 1, 1.5, 2),
        log_hazard=(-1.5, 1, 2.7, 3.7, 6.8),
        censoring=5,
    )


def _visits(correlation: str) -> Design:
    return Design(
        fixed=_fixed(3, (0.5,), intercept=1.0),
        random=[],
        random_cov=[],
        group_sizes=[5] * 100,
        rho=_VISIT_CORRELATIONS[correlation],
        correlation=correlation,
        correlations=tuple(_VISIT_CORRELATIONS),
        missed=0.1,
    )


_DESIGNS: dict[str, Callable[[], Design]] = {
    **{f"bondell{k}": partial(_bondell, k) for k in (1, 2, 3)},
    **{
        f"ahn{setting}c{case}m{m}": partial(_ahn, setting, case, m)
        for setting, case, m in itertools.product((1, 2), range(1, 6), (50, 100, 200, 300))
    },
    **{f"ibrahim{n}s{s}": partial(_ibrahim, n, s) for n in (50, 100, 200) for s in (1, 3)},
    "logit": lambda: Design(
        fixed=_fixed(8, (1, -1, 0.7), intercept=0.0),
        random=["Intercept", *_names("x", 4)],
        random_cov=np.eye(2),
        group_sizes=[20] * 100,
        family="bernoulli",
    ),
    "poisson": lambda: Design(
        fixed=_fixed(8, (0.5, -0.4, 0.3), intercept=0.5),
        random=["Intercept", *_names("x", 4)],
        random_cov=((0.4, 0.1), (0.1, 0.2)),
        group_sizes=[10] * 60,
        family="poisson",
    ),
    **{f"glmmpen{count}": partial(_glmmpen, count) for count in (10, 50)},
    **{f"factor_logit{count}": partial(_factor_logit, count) for count in (100, 500)},
    "factor_survival100": partial(_factor_survival, 100),
    "curves": _curves,
    "missing": partial(_missing, "gaussian"),
    "missing_logit": partial(_missing, "bernoulli"),
    **{f"visits_{kind}": partial(_visits, kind) for kind in _VISIT_CORRELATIONS},
}


def design_names() -> list[str]:
    """List the names that `design` knows.

    Returns
    -------
    list of str
    """
    return list(_DESIGNS)


def design(name: str) -> Design:
    """Return a named design.

    Parameters
    ----------
    name : str
        ``"bondell1"`` to ``"bondell3"``; ``"ahn<setting>c<case>m<groups>"``, like
        ``"ahn1c1m50"``; ``"ibrahim<groups>s<sigma>"``, like ``"ibrahim50s3"``; ``"logit"``,
        ``"poisson"``, ``"glmmpen10"``, ``"glmmpen50"``, ``"factor_logit100"``,
        ``"factor_logit500"``, ``"factor_survival100"``, ``"curves"``, ``"missing"``,
        ``"missing_logit"`` or ``"visits_<cs, ar1, toep or us>"``.

    Returns
    -------
    Design

    Examples
    --------
    >>> import mixbayes as mb
    >>> design = mb.simulation.design("poisson")
    >>> design.family, design.fixed["x1"], design.fixed["x4"]
    ('poisson', 0.5, 0.0)
    """
    if name not in _DESIGNS:
        raise InputError(f"There is no design {name!r}. {suggestion(str(name), _DESIGNS)}")
    return _DESIGNS[name]()
