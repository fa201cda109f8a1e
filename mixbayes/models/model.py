"""The public Model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mixbayes._errors import InputError, check_choice, check_flag, issue
from mixbayes.models.from_arrays import from_arrays
from mixbayes.models.from_formula import OPTIONS, from_formula
from mixbayes.models.specification import Specification


class Model:
    """A mixed model and its data, ready for `fit`, `select` or `average`.

    Write the largest model that you would consider, because its terms are the candidates for
    selection. A model cannot be changed once it is built.

    A call in the formula that is not one of the built-in functions runs as Python, so use only
    formulas that you trust.

    Parameters
    ----------
    formula : str
        An lme4-style formula, such as ``"y ~ x * f + (1 + x | subject) + (1 | item)"``.
    data : table
        A pandas or polars frame, an Arrow table, or a dict of arrays.
    family : str or callable, optional
        ``"gaussian"``, ``"bernoulli"``, ``"binomial"``, ``"poisson"``, ``"negative_binomial"``,
        ``"nbinom1"``, ``"truncated_poisson"``, ``"truncated_negative_binomial"``,
        ``"beta_binomial"``, ``"lognormal"``, ``"gamma"``, ``"student_t"``, ``"beta"``,
        ``"ordinal"``, ``"survival"``, or a NumPyro function ``fn(eta, y)`` that samples a site with
        ``obs=y``. The default is Gaussian, except that a boolean or two-level response is
        Bernoulli, ``cbind(successes, failures)`` is binomial and ``Surv(time, event)`` is survival.
    link : str, optional
        For Bernoulli, binomial, beta-binomial and ordinal models: ``"logit"`` (default) or
        ``"probit"``. The first three also take ``"cloglog"``. Every other family has one link.
    weights : str or array, optional
        A column's name, or one value per row. As in lme4, they divide a Gaussian row's residual
        variance (a lognormal one's, on the log scale), count the trials behind a binomial
        proportion, and otherwise multiply the row's log-density. Rows of weight 0 are dropped. A
        lognormal mean depends on the weight, so its predictions read that column of new rows too.
    dispersion : str, optional
        A linear model, like ``"~ x"``, for the log of the family's spread parameter: sigma, the t
        scale, the negative binomial or gamma shape, phi, or a beta precision.
    correlation : str or list of str, optional
        The correlation of Gaussian errors within a group, or of the errors of log y in a lognormal
        model. Under ``"ar1(time | group)"`` it is rho to the power of the gap between two times,
        and rho can be negative only if the gaps are whole numbers and not all even. With ``cs`` in
        place of ``ar1``, all pairs have the same correlation. With ``toep`` each lag has its own,
        and with ``us`` each pair of visits does. The time may be a number, text or a category.
        Given a list, `select` chooses one structure or none; `fit` and `average` take only one.
    zero_inflation : str, optional
        A logit model, like ``"~ 1"``, for extra zeros among Poisson or negative binomial counts.
        With a truncated family it is the model for all zeros, which makes a hurdle model.
    cuts : sequence of float, optional
        For survival times, makes the baseline hazard constant between these times. Each piece
        includes its right end. By default the baseline takes its shape from the data, and the
        coefficients are close to those of a Cox model.
    group_cov : dict, optional
        For a grouping factor, a known covariance between its levels, as in ``{"animal": A}``. `A`
        is a dense or sparse DataFrame, with the levels as its index and its columns. It must be
        symmetric and positive semi-definite. If it is singular, a millionth of its mean variance is
        added to the diagonal.
    missing : {"drop", "impute"}
        By default, rows with a missing value in any variable of the formula are dropped, with a
        warning. ``"impute"`` keeps those that lack only covariates, and results then allow for
        what is unknown by multiple imputation. That assumes that values are missing at random.

    Raises
    ------
    InputError
        If the formula or the data cannot be used.

    Examples
    --------
    >>> import mixbayes as mb
    >>> data = mb.datasets.load("epilepsy")
    >>> model = mb.Model("y ~ log(base) + trt + (period | subject)", data, "poisson")
    >>> model.fixed_terms
    ['Intercept', 'log(base)', 'trt']
    >>> model.random_terms
    {'subject': ['Intercept', 'period']}
    """

    __slots__ = ("_spec",)
    _spec: Specification

    def __init__(
        self,
        formula: str,
        data: Any,
        family: str | Callable[..., None] | None = None,
        link: str | None = None,
        weights: Any = None,
        *,
        dispersion: str | None = None,
        correlation: str | Sequence[str] | None = None,
        zero_inflation: str | None = None,
        cuts: Sequence[float] | None = None,
        group_cov: Mapping[str, Any] | None = None,
        missing: str = "drop",
    ) -> None:
        check_choice("missing", missing, ("drop", "impute"))
        values = (family, link, weights, dispersion, correlation, zero_inflation, cuts)
        known: dict[str, Any] = {} if group_cov is None else {"group_cov": group_cov}
        known |= {} if missing == "drop" else {"missing": missing}
        self.__setstate__(from_formula(formula, data, dict(zip(OPTIONS, values)) | known))
        issue(self._spec.notes)

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        X: Any,
        Z: Any,
        groups: Any,
        family: str | Callable[..., None] | None = None,
        link: str | None = None,
        weights: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        correlated: bool = True,
    ) -> "Model":
        """Build a model from design matrices, in place of a formula.

        No column is added, so include a column of ones if you want an intercept.

        Parameters
        ----------
        y : array
            The response.
        X, Z : matrix or table
            The fixed and the random candidates, one row per row of `y`. A constant column is the
            intercept. Unnamed columns are called ``x0, x1, ...`` and ``z0, z1, ...`` by position.
        groups : array
            The group of each row. The grouping factor is called ``"group"``.
        family, link, weights
            As for `Model`.
        offset : array, optional
            Added to the linear predictor.
        trials : array, optional
            For a binomial model, the trials out of which `y` counts the successes.
        correlated : bool
            Whether the random effects may be correlated.

        Returns
        -------
        Model

        Examples
        --------
        >>> import mixbayes as mb
        >>> data = mb.datasets.load("epilepsy").assign(Intercept=1)
        >>> X, Z = data[["Intercept", "base", "age"]], data[["Intercept"]]
        >>> mb.Model.from_arrays(data["y"], X, Z, data["subject"], "poisson")
        Model(family='poisson', n_obs=236, groups={'group': 59})
        """
        check_flag("correlated", correlated)
        spec = from_arrays(y, X, Z, groups, family, link, weights, offset, trials, correlated)
        issue(spec.notes)
        return wrap(spec)

    @classmethod
    def from_numpyro(
        cls,
        fn: Callable[..., None],
        data: Any,
        *,
        fixed: Sequence[str] = (),
        random: Sequence[str] = (),
        groups: str | Sequence[str] | None = None,
        labels: Mapping[str, Sequence[Any]] | None = None,
        correlated: bool = True,
    ) -> "Model":
        """Build a model from a NumPyro function, as it is written for NUTS.

        If it is a generalised linear mixed model, it is fitted as quickly as a formula. Otherwise
        JAX differentiates it, and its random effects keep the distribution that it gives them.

        Parameters
        ----------
        fn : callable
            A hierarchical NumPyro model. It may also be written as if for one group, with
            ``numpyro.param`` sites and no priors on scales.
        data : dict or table
            The keyword arguments that ``mcmc.run`` would get, or a table with them as columns.
        fixed : sequence of str
            The sites whose elements are candidates. One that acts as an intercept is always kept.
        random : sequence of str
            The sites that vary by group, centred or not. Each column of one is a candidate, and
            dropping it sets its scale to 0. Any other latent site is estimated by its own name.
        groups : str or sequence of str, optional
            The arguments that hold group codes. By default they are found. In a table, these
            columns may hold any labels, and the function gets codes from 0.
        labels : dict, optional
            Names for the elements of a site, or for the groups of a site or a plate.
        correlated : bool
            If False, random effects are uncorrelated even where the function allows otherwise.

        Returns
        -------
        Model

        Raises
        ------
        InputError
            If the function has a discrete latent site, a scan across rows or subsampling, or if
            its groups' effects are not independent.
        """
        from mixbayes.models.from_numpyro import from_numpyro

        check_flag("correlated", correlated)
        spec = from_numpyro(fn, data, groups, fixed, random, labels, correlated)
        issue(spec.notes)
        return wrap(spec)

    @property
    def formula(self) -> str | None:
        """The formula as given; None for a model built without one."""
        return self._spec.recipe.formula if self._spec.recipe else None

    @property
    def family(self) -> str:
        """The family's name, or the name of the user's function."""
        return self._spec.family.name

    @property
    def link(self) -> str | None:
        """The link's name; None for a user's function."""
        return self._spec.family.link

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return self._spec.design.n_obs

    @property
    def n_groups(self) -> dict[str, int]:
        """The number of groups of each grouping factor."""
        return {factor.name: factor.n_groups for factor in self._spec.design.groupings.values()}

    @property
    def fixed_terms(self) -> list[str]:
        """The names of the fixed candidates, followed by those of the smooths."""
        design = self._spec.design
        return [term.name for term in design.fixed.terms] + [
            s.name for s in design.smooths.values()
        ]

    @property
    def random_terms(self) -> dict[str, list[str]]:
        """The names of the random candidates of each grouping factor."""
        return {
            f.name: [term.name for term in f.effects.terms]
            for f in self._spec.design.groupings.values()
        }

    def __repr__(self) -> str:
        formula = f"{self.formula!r}, " if self.formula else ""
        return f"Model({formula}family={self.family!r}, n_obs={self.n_obs}, groups={self.n_groups})"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model is immutable; build a new one.")

    def __getstate__(self) -> Specification:
        return self._spec

    def __setstate__(self, spec: Specification) -> None:
        object.__setattr__(self, "_spec", spec)


def wrap(spec: Specification) -> Model:
    """Make a Model of a finished specification."""
    model = object.__new__(Model)
    model.__setstate__(spec)
    return model


def unwrap(model: Model) -> Specification:
    """Return what a Model holds, refusing anything else."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a mixbayes.Model, as from Model(formula, data); got {type(model).__name__}."
        )
    spec = model._spec
    # A result's model holds its imputations, which a new analysis must draw from its own seed.
    return replace(spec, gaps=spec.gaps.undrawn()) if spec.gaps else spec
