"""Simulation designs, and new data from a design or a result."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array, psd_root
from mixbayes._errors import InputError, check_choice, check_count, check_positive, listing
from mixbayes._result import Result
from mixbayes.models.covariances import CORRELATIONS
from mixbayes.models.covariances.correlation import Correlation
from mixbayes.models.families import FAMILIES
from mixbayes.models.families.survival import Survival
from mixbayes.models.formula.parser import quote
from mixbayes.models.model import Model
from mixbayes.models.time_order import TimeOrder
from mixbayes.results.imputations import by_imputation
from mixbayes.results.record import record_of
from mixbayes.results.rows import redraw

_FAMILIES = ("gaussian", "bernoulli", "poisson", "negative_binomial", "gamma", "beta", "survival")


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
    family : {"gaussian", "bernoulli", "poisson", "negative_binomial", "gamma", "beta", "survival"}
        With its usual link. Survival data have a column ``event`` beside the time ``y``.
    sigma : float
        The scale of Gaussian errors.
    error_df : float, optional
        If given, those errors are `sigma` times a t variable with these degrees of freedom.
    covariates : {"normal", "uniform"}
        Standard normal, or uniform on (-`reach`, `reach`).
    reach : float
        How far uniform covariates reach from 0.
    curves : dict
        For some covariates of `fixed`, a function that adds to their line. If there is any, every
        covariate of `fixed` is offered as a smooth.
    covariate_corr : matrix, optional
        The correlations of normal covariates, in the order of their names. Default: none.
    group_level : sequence of str
        The covariates that are constant within each group.
    binary : sequence of str
        The covariates that are cut at 0 into the values 0 and 1.
    missing : float
        The share of each covariate that is missing, to be imputed. A row's value is likelier to be
        missing where the response is high, and a group's is missing completely at random.
    shape : float
        The negative binomial or gamma shape, or the beta precision.
    dispersion : dict
        The slopes of the log of `sigma`, or of `shape`, on some covariates.
    rho : float or sequence of float
        The correlations of Gaussian errors, as a result reports them. Unless they are 0, the data
        have a column ``visit``.
    correlation : {"ar1", "cs", "toep", "us"}
        Their structure.
    correlations : sequence of str
        The structures that are candidates. By default, only the true one.
    missed : float
        The probability that a row is left out.
    zero_inflation : float
        The probability that a count is replaced by 0.
    cuts, log_hazard : sequence of float
        For survival: where the baseline hazard changes, and its log in each piece.
    censoring : float
        For survival: censoring times are uniform between 0 and this.
    """

    fixed: Mapping[str, float]
    random: Sequence[str]
    random_cov: Any
    group_sizes: Sequence[int]
    family: str = "gaussian"
    sigma: float = 1.0
    error_df: float | None = None
    covariates: str = "normal"
    reach: float = 2.0
    curves: Mapping[str, Callable[[Array], Array]] = field(default_factory=dict)
    covariate_corr: Any = None
    group_level: Sequence[str] = ()
    shape: float = 2.0
    dispersion: Mapping[str, float] = field(default_factory=dict)
    rho: float | Sequence[float] = 0.0
    correlation: str = "ar1"
    correlations: Sequence[str] = ()
    missed: float = 0.0
    zero_inflation: float = 0.0
    cuts: Sequence[float] = ()
    log_hazard: Sequence[float] = (0.0,)
    censoring: float = 5.0
    binary: Sequence[str] = ()
    missing: float = 0.0

    def __post_init__(self) -> None:
        check_choice("family", self.family, _FAMILIES)
        check_choice("covariates", self.covariates, ("normal", "uniform"))
        for name in ("sigma", "shape", "censoring", "reach"):
            check_positive(name, getattr(self, name))
        kind = FAMILIES[self.family]
        for name, applies in (
            ("dispersion", kind.has_spread),
            ("rho", kind.is_gaussian),
            ("zero_inflation", kind.is_count),
            ("cuts", kind is Survival),
        ):
            if np.any(getattr(self, name)) and not applies:
                raise InputError(f"{name} does not apply to the {self.family} family.")
        if not (np.all(np.abs(self.rho) < 1) and 0 <= self.zero_inflation < 1):
            raise InputError("rho must be between -1 and 1, and zero_inflation from 0 to under 1.")
        if len(self.log_hazard) != len(self.cuts) + 1:
            raise InputError("log_hazard must have one value more than cuts.")
        check_count("Each of group_sizes", min(self.group_sizes, default=0))
        for name, limit in (("missed", 1), ("missing", 0.5)):
            if not 0 <= getattr(self, name) < limit:
                raise InputError(f"{name} must be from 0 to under {limit}.")
        for name in (self.correlation, *self.correlations):
            check_choice("Each of correlation and correlations", name, tuple(CORRELATIONS))
        if self.correlations and not kind.is_gaussian:
            raise InputError(f"correlations does not apply to the {self.family} family.")
        names = covariate_names(self)
        for name in (*self.group_level, *self.binary, *self.dispersion):
            check_choice("Each of group_level, binary and dispersion", name, names)
        for name in self.curves:
            check_choice("Each of curves", name, [each for each in names if each in self.fixed])
        added = {"y", "group", *["visit"] * _has_visits(self), *["event"] * (kind is Survival)}
        if taken := added & set(names):
            raise InputError(f"No covariate may be named {listing(sorted(taken))}.")
        _check_covariance("random_cov", self.random_cov, range(len(self.random) + 1))
        if self.covariate_corr is not None:
            check_choice("With covariate_corr, covariates", self.covariates, ("normal",))
            _check_covariance(
                "covariate_corr", self.covariate_corr, range(len(names), len(names) + 1)
            )

    @property
    def formula(self) -> str:
        """The formula with all candidates."""

        def side(names: Sequence[str], form: str = "{}") -> str:
            slopes = [form.format(quote(name)) for name in names if name != "Intercept"]
            return " + ".join(["1" if "Intercept" in names else "0", *slopes])

        bar = f" + ({side(self.random)} | group)" if len(self.random) else ""
        form = "s({})" if self.curves else "{}"
        if self.family == "survival":
            return f"Surv(y, event) ~ {side(['Intercept', *self.fixed], form)}{bar}"
        return f"y ~ {side(list(self.fixed), form)}{bar}"

    @property
    def model_options(self) -> dict[str, Any]:
        """The other arguments of ``Model``, with the true error structure or its candidates."""
        offered = [f"{kind}(visit | group)" for kind in self.correlations]
        true = f"{self.correlation}(visit | group)" if np.any(self.rho) else None
        spread = " + ".join(map(quote, self.dispersion or ()))
        return {
            "family": self.family,
            "dispersion": f"~ {spread}" if self.dispersion else None,
            "correlation": offered or true,
            "zero_inflation": "~ 1" if self.zero_inflation else None,
        } | ({"missing": "impute"} if self.missing else {})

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
        return Model(self.formula, simulate(self, seed), **self.model_options)


def _has_visits(design: Design) -> bool:
    return bool(np.any(design.rho) or design.correlations)


def _theta(correlation: Correlation, rho: Array) -> Array:
    """Unconstrain a design's correlations, or refuse them."""
    if len(rho) != correlation.n_parameters:
        raise InputError(
            f"rho must have {correlation.n_parameters} value(s) for {correlation.name} over these "
            f"visits; got {len(rho)}."
        )
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        if np.isfinite(theta := correlation.unconstrain(rho)).all():
            return theta
    raise InputError("rho must give a positive definite matrix.")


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
        the rows that were fitted; a binomial response counts successes. Survival gives the
        columns ``time`` and ``event``.

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.simulation.simulate(mb.simulation.design("poisson"), seed=1)
    >>> len(data), data["group"].nunique()
    (600, 60)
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
        random.uniform(-design.reach, design.reach, shape)
        if design.covariates == "uniform"
        else random.standard_normal(shape)
    )
    if design.covariate_corr is not None:
        values = values @ np.linalg.cholesky(design.covariate_corr + 1e-12 * np.eye(len(names))).T
    columns = dict(zip(names, values.T))
    columns |= {name: columns[name][sizes.cumsum() - sizes][group] for name in design.group_level}
    columns |= {name: 1.0 * (columns[name] > 0) for name in design.binary}

    cov = true_cov(design)
    effects = random.standard_normal((len(sizes), len(cov))) @ _symmetric_root(cov)
    eta = np.zeros(len(group))
    for name, coefficient in design.fixed.items():
        eta += coefficient * columns.get(name, 1.0)
    eta += sum(curve(columns[name]) for name, curve in design.curves.items())
    for name, effect in zip(design.random, effects.T):
        eta += effect[group] * columns.get(name, 1.0)
    spread = np.full(
        len(eta), np.log(design.sigma if design.family == "gaussian" else design.shape)
    )
    spread += sum(slope * columns[name] for name, slope in design.dispersion.items())
    visit = np.arange(len(group)) - (sizes.cumsum() - sizes)[group] + 1
    response = _respond(design, eta, spread, TimeOrder(group, visit), random)
    for name in names if design.missing else ():
        chances = 2 * design.missing * pd.Series(response["y"]).rank(pct=True).to_numpy()
        lost = random.random(len(group)) < chances
        if name in design.group_level:
            lost = (random.random(len(sizes)) < design.missing)[group]
        columns[name] = np.where(lost, np.nan, columns[name])
    data = pd.DataFrame({**response, "group": group, **columns})
    return data[random.random(len(data)) >= design.missed] if design.missed else data


def _respond(
    design: Design, eta: Array, spread: Array, serial: TimeOrder, random: np.random.Generator
) -> dict[str, Array]:
    """Draw the response, with any column that goes with it."""
    n_rows, kind = len(eta), FAMILIES[design.family]
    if kind.is_gaussian:
        df = design.error_df
        noise = random.standard_t(df, n_rows) if df else random.standard_normal(n_rows)
        if np.any(design.rho):
            correlation = CORRELATIONS[design.correlation](serial)
            noise = correlation.correlate(_theta(correlation, np.ravel(design.rho)), noise)
        visit = {"visit": serial.time} if _has_visits(design) else {}
        return {"y": eta + np.exp(spread) * noise, **visit}
    if kind is Survival:
        time = Survival("log", tuple(design.cuts)).sample([eta, *design.log_hazard], {}, random)
        limit = random.uniform(0, design.censoring, n_rows)
        return {"y": np.minimum(time, limit), "event": (time <= limit).astype(int)}
    y = kind(kind.links[0]).sample([eta, spread], {"trials": np.ones(n_rows)}, random)
    return {
        "y": y * (random.random(n_rows) >= design.zero_inflation) if design.zero_inflation else y
    }


def _symmetric_root(cov: Array) -> Array:
    """Return the one root that does not depend on how a LAPACK orders or signs eigenvectors."""
    values, vectors = np.linalg.eigh(cov)
    return (
        vectors * np.sqrt(np.where(values > 1e-14 * values.max(initial=0), values, 0)) @ vectors.T
    )


def _from_result(result: Result, random: np.random.Generator) -> pd.DataFrame:
    fits = by_imputation(record_of(result))
    # The covariates that were missing come from one of their imputations.
    record = fits[random.integers(len(fits)) if fits[1:] else 0]
    spec, rows = record.spec, redraw(record.spec, record.structure, record.estimates, random)
    return pd.DataFrame(spec.family.columns(spec.response, rows), spec.design.index)
