"""Simulation designs, and new data from a design or a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, psd_root
from mixbayes._errors import InputError, check_choice, check_count, check_positive
from mixbayes._result import Result, record_of
from mixbayes.export._draws import Draws, by_row
from mixbayes.models._model import Model
from mixbayes.models.families._base import INVERSE_LINKS, LINKS
from mixbayes.models.formula._parser import quote


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A true model with one grouping factor, and how its covariates are drawn.

    The data have a response ``y``, a grouping factor ``group``, and a column for each name in
    `fixed` and `random` other than ``"Intercept"``.

    Parameters
    ----------
    fixed : dict
        The true coefficient of each fixed candidate, 0 for those that do not belong.
    random : sequence of str
        The random candidates.
    random_cov : matrix
        The true covariance of the first of those; the others have no variance.
    group_sizes : sequence of int
        The number of rows in each group.
    family : {"gaussian", "bernoulli", "poisson"}
        With its usual link.
    sigma : float
        The scale of Gaussian errors.
    error_df : float, optional
        If given, those errors are `sigma` times a t variable with these degrees of freedom.
    covariates : {"normal", "uniform"}
        Standard normal, or uniform on (-2, 2).
    covariate_corr : matrix, optional
        The correlations of normal covariates, in the order of their names. Default: none.
    group_level : sequence of str
        The covariates that are constant within each group.
    """

    fixed: Mapping[str, float]
    random: Sequence[str]
    random_cov: Any
    group_sizes: Sequence[int]
    family: str = "gaussian"
    sigma: float = 1.0
    error_df: float | None = None
    covariates: str = "normal"
    covariate_corr: Any = None
    group_level: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("gaussian", "bernoulli", "poisson"))
        check_choice("covariates", self.covariates, ("normal", "uniform"))
        check_positive("sigma", self.sigma)
        check_count("Each of group_sizes", min(self.group_sizes, default=0))
        names = covariate_names(self)
        for name in self.group_level:
            check_choice("Each of group_level", name, names)
        if {"y", "group"} & set(names):
            raise InputError("No covariate may be named 'y' or 'group'.")
        _check_covariance("random_cov", self.random_cov, range(len(self.random) + 1))
        if self.covariate_corr is not None:
            check_choice("With covariate_corr, covariates", self.covariates, ("normal",))
            _check_covariance(
                "covariate_corr", self.covariate_corr, range(len(names), len(names) + 1)
            )

    @property
    def formula(self) -> str:
        """The formula with all candidates."""

        def side(names: Sequence[str]) -> str:
            slopes = [quote(name) for name in names if name != "Intercept"]
            return " + ".join(["1" if "Intercept" in names else "0", *slopes])

        bar = f" + ({side(self.random)} | group)" if len(self.random) else ""
        return f"y ~ {side(list(self.fixed))}{bar}"

    def model(self, seed: int = 0) -> Model:
        """Simulate one data set, and build the model with all candidates.

        Parameters
        ----------
        seed : int
            Fixes the data.

        Returns
        -------
        Model
        """
        return Model(self.formula, simulate(self, seed), self.family)


def _check_covariance(name: str, matrix: Any, sizes: range) -> None:
    matrix = np.asarray(matrix, float)
    square = not matrix.size or (matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1])
    if not square or len(matrix) not in sizes:
        raise InputError(f"{name} must be a square matrix with up to {sizes[-1]} rows.")
    if matrix.size and not np.allclose((root := psd_root(matrix)) @ root.T, matrix):
        raise InputError(f"{name} must be symmetric and positive semidefinite.")


def covariate_names(design: Design) -> list[str]:
    """Return the covariates: those of the fixed terms, then the others."""
    return [name for name in dict.fromkeys([*design.fixed, *design.random]) if name != "Intercept"]


def true_cov(design: Design) -> Array:
    """Return the covariance over all random candidates."""
    cov, size = np.zeros((len(design.random),) * 2), len(design.random_cov)
    cov[:size, :size] = design.random_cov
    return cov


def simulate(source: Design | Result, seed: int = 0) -> pd.DataFrame:
    """Simulate a data set, with new random effects and new errors.

    Parameters
    ----------
    source : Design or Result
        A design, or a result whose estimates are taken as the truth.
    seed : int
        Fixes the data.

    Returns
    -------
    pandas.DataFrame
        From a design, the whole data set. From a result, one column named like the response, for
        the rows that were fitted; a binomial response counts successes.
    """
    check_count("seed", seed, 0)
    random = np.random.default_rng(seed)
    return (
        _from_design(source, random) if isinstance(source, Design) else _from_result(source, random)
    )


def _from_design(design: Design, random: np.random.Generator) -> pd.DataFrame:
    names, sizes = covariate_names(design), np.array(design.group_sizes)
    group, shape = np.repeat(np.arange(len(sizes)), sizes), (sizes.sum(), len(names))
    values = (
        random.uniform(-2, 2, shape)
        if design.covariates == "uniform"
        else random.standard_normal(shape)
    )
    if design.covariate_corr is not None:
        values = values @ np.linalg.cholesky(design.covariate_corr + 1e-12 * np.eye(len(names))).T
    columns = dict(zip(names, values.T))
    columns |= {name: columns[name][sizes.cumsum() - sizes][group] for name in design.group_level}

    cov = true_cov(design)
    effects = random.standard_normal((len(sizes), len(cov))) @ _symmetric_root(cov)
    eta = np.zeros(len(group))
    for name, coefficient in design.fixed.items():
        eta += coefficient * columns.get(name, 1.0)
    for name, effect in zip(design.random, effects.T):
        eta += effect[group] * columns.get(name, 1.0)
    mean = INVERSE_LINKS[LINKS[design.family][0]](eta)
    if design.family == "gaussian":
        df = design.error_df
        y = mean + design.sigma * (
            random.standard_t(df, len(eta)) if df else random.standard_normal(len(eta))
        )
    else:
        y = np.array(
            random.poisson(mean) if design.family == "poisson" else random.binomial(1, mean)
        )
    return pd.DataFrame({"y": y, "group": group, **columns})


def _symmetric_root(cov: Array) -> Array:
    """Return the one root that does not depend on how a LAPACK orders or signs eigenvectors."""
    values, vectors = np.linalg.eigh(cov)
    return (
        vectors * np.sqrt(np.where(values > 1e-14 * values.max(initial=0), values, 0)) @ vectors.T
    )


def _from_result(result: Result, random: np.random.Generator) -> pd.DataFrame:
    record = record_of(result)
    estimates = record.estimates
    effects = [
        random.standard_normal((1, *each.mean.shape)) @ each.root.T for each in estimates.random
    ]
    family = {name: value[None] for name, value in estimates.family_params.items()}
    truth = Draws("", "", estimates.fixed[None, record.fixed_columns], [], effects, family, {})
    (y,) = by_row(record, truth, int(random.integers(2**31)))
    return pd.DataFrame({record.spec.response: y}, record.spec.design.index)
