"""The selected model as a Bayesian NumPyro model."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro import handlers

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes.inference.estimates import Fitted
from mixbayes.inference.sampling.predictive import draw_responses
from mixbayes.inference.sampling.site_names import effects_name, family_names
from mixbayes.models.effects import bar_name
from mixbayes.models.numpyro.row_model import row_model
from mixbayes.models.priors import WIDTH, Priors
from mixbayes.models.rows import predictors
from mixbayes.models.terms.grouped import RandomTerm


class FamilyValues(NamedTuple):
    """One draw of the parameters of the family and the error structure."""

    params: dict[str, Any]
    """As a result reports them."""
    nuisance: Any
    """As in `Estimates`."""


class BayesianModel:
    """A NumPyro model that holds its data. Sites: ``fixed``, ``sd_<g>`` and ``random_<g>``."""

    def __init__(self, fit: Fitted, priors: Mapping[str, Any] | None) -> None:
        fit.spec.design.require_independent("The model in NumPyro, for NUTS or the prior,")
        self._fit, self._priors = fit, Priors(priors)
        spec, estimates = fit.spec, fit.estimates
        # The spread of each predictor: the response's, 1 on a link scale, or else the fitted one.
        spread = np.ones(len(spec.family.starts))
        if spec.family.underlying.link == "identity":
            y = spec.family.transform(spec.design.y)
            spread *= (y - (0 if spec.design.offset is None else spec.design.offset)).std()
        elif not spec.family.is_built_in:
            effects = [each.mean for each in estimates.random]
            spread = predictors(spec, fit.structure, estimates.fixed, effects).std(axis=0).clip(1)
        with jax.enable_x64(True):
            self._fixed = _Fixed(fit, self._priors, spread)
            self._random = [
                (_Wiggles if k in spec.design.smooths else RandomEffects)(
                    fit, k, self._priors, spread
                )
                for k, kept in enumerate(fit.structure.random)
                if kept
            ]
            self._rows = _Rows(fit, self._priors, spread[0], self._fixed.means)
        self._priors.check_keys()
        self.priors, self.start = self._priors.priors, self._priors.start

    def __call__(self, y: Any = ...) -> None:
        """Run the model. With ``y=None``, or under ``Predictive``, it draws new responses."""
        if y is not None and y is not ...:
            raise InputError("The model holds its data. Give y=None to draw responses, or no y.")
        offset = self._fit.spec.design.offset
        fixed, eta = self._fixed()
        family = self._rows.sample(fixed)
        eta = self._add_effects(eta if offset is None else eta + offset[:, None], fixed, family)
        if y is None or numpyro.get_mask() is False:
            self._rows.draw(eta, family)
        else:
            self._rows.observe(eta, family)

    def _add_effects(self, eta: Any, fixed: Any, family: FamilyValues) -> Any:
        return eta + sum(term.predictor(term.effects(*term.sample())) for term in self._random)


class _Fixed:
    """The kept coefficients. The intercept's default prior is at the covariates' means."""

    def __init__(self, fit: Fitted, priors: Priors, spread: Array) -> None:
        family, fixed, columns = fit.spec.family, fit.spec.design.fixed, fit.fixed_columns
        self._priors, self._X = priors, fixed.matrix[:, columns]
        self._slots = np.eye(len(spread))[fixed.slots[columns]]
        self._intercept = columns == fixed.intercept
        centred = self._intercept.any() or not family.has_intercept
        self.means = self._X.mean(axis=0) * ~self._intercept * centred
        taken = {"fixed", "sd", *family_names(fit)}
        names = [fixed.names[j] for j in columns]
        self._keys = [f"fixed[{name}]" if name in taken else name for name in names]

        beta = fit.estimates.fixed[columns]
        widths = (
            WIDTH * (self._slots @ spread) / np.sqrt(((self._X - self.means) ** 2).mean(axis=0))
        )
        ses = np.sqrt(fit.estimates.fixed_cov.diagonal())
        for j, (key, value, width, se) in enumerate(zip(self._keys, beta, widths, ses)):
            if self._intercept[j] and key not in priors.given:
                value = value + self.means @ beta / self._X[0, j]
                priors.declare(key, "Normal", (value, width), value, width / 10)
            elif family.is_written_in_full:
                priors.declare(
                    key, "Normal", (value, max(width, WIDTH * abs(value))), value, se, "fixed"
                )
            else:
                priors.declare(key, "Normal", (0.0, width), value, min(se, width), "fixed")

    def __call__(self) -> tuple[Any, Any]:
        fixed = jnp.array([self._priors.sample(key) for key in self._keys])
        if self._intercept.any() and "Intercept" not in self._priors.given:
            fixed -= self._intercept * (self.means @ fixed) / self._X[0, self._intercept]
        return fixed, self._X @ (numpyro.deterministic("fixed", fixed)[:, None] * self._slots)


class RandomEffects:
    """One grouping factor's covariance and effects."""

    def __init__(self, fit: Fitted, k: int, priors: Priors, spread: Array) -> None:
        design, columns = fit.spec.design, fit.random_columns(k)
        self._priors, self._factor = priors, (factor := design.factors[k])
        self.k, self.site = k, f"scaled {effects_name(factor)}"
        self.group_index, self.n_groups = factor.group_index, factor.n_groups
        self.size = factor.n_groups * len(columns)
        self.has_independent_groups = type(factor) is RandomTerm or factor.is_smooth
        self.Z = factor.effects.matrix[:, columns]
        self._slots = np.eye(len(spread))[factor.effects.slots[columns]]
        self._declare(fit, spread)

    def _declare(self, fit: Fitted, spread: Array) -> None:
        priors, factor, k = self._priors, self._factor, self.k
        names, root = fit.random_names(k), fit.estimates.random[k].root
        sizes = np.where(np.ptp(self.Z, axis=0) > 0, self.Z.std(axis=0), np.abs(self.Z[0]))
        self._widths = WIDTH * (self._slots @ spread) / sizes
        self._sds = [f"sd({bar_name(name, factor.name)})" for name in names]
        sds = np.maximum(np.linalg.norm(root, axis=1), self._widths / 100)
        for key, width, sd in zip(self._sds, self._widths, sds):
            priors.declare(key, "HalfNormal", (width,), sd, width, "sd")

        self._covariance = fit.structure.covariance(fit.spec.design, k)
        self._names = [bar_name(name, factor.name) for name in names]
        self._covariance.declare(priors, factor.name, self._names, root / sds[:, None])

    def sample(self) -> tuple[Any, Any]:
        """Draw a root of the covariance, and standard normal noise for each group."""
        name, sd = self._factor.name, jnp.array([self._priors.sample(key) for key in self._sds])
        root = self._covariance.sample(self._priors, name, self._names, jnp)
        root = numpyro.deterministic(f"sd_{name}", sd)[:, None] * root
        numpyro.deterministic(f"cholesky_{name}", root)
        standard = dist.Normal().expand([self._factor.n_groups, root.shape[1]]).to_event(2)
        return root, numpyro.sample(self.site, standard)

    def effects(self, root: Any, standard: Any) -> Any:
        """Return the effects that standard normal values stand for."""
        return numpyro.deterministic(f"random_{self._factor.name}", standard @ root.T)

    def predictor(self, effects: Any) -> Any:
        """Return what the effects add to each row's predictors."""
        return (self.Z * effects[self.group_index]) @ self._slots


class _Wiggles(RandomEffects):
    """A curve's one standard deviation, and its wiggles."""

    def _declare(self, fit: Fitted, spread: Array) -> None:
        self._key, width = f"sd({self._factor.name})", WIDTH * spread[0]
        sd = max(abs(fit.estimates.random[self.k].root[0, 0]), width / 100)
        # Fine wiggles need a standard deviation far above the curve's size, hence the long tail.
        self._priors.declare(self._key, "HalfCauchy", (width,), sd, width)

    def sample(self) -> tuple[Any, Any]:
        name = self._factor.name
        sd = numpyro.deterministic(f"sd_{name}", self._priors.sample(self._key))
        root = numpyro.deterministic(f"cholesky_{name}", sd * jnp.eye(self.size))
        return root, numpyro.sample(self.site, dist.Normal().expand([1, self.size]).to_event(2))

    def effects(self, root: Any, standard: Any) -> Any:
        return numpyro.deterministic(effects_name(self._factor), root[0, 0] * standard[0])[None]

    def predictor(self, effects: Any) -> Any:
        return self.Z @ (effects.T * self._slots)


class _Rows:
    """The family's parameters, the error structure and the observations."""

    def __init__(self, fit: Fitted, priors: Priors, spread: float, means: Array) -> None:
        self._fit, self._priors, self._x_means = fit, priors, means
        family, design, estimates = fit.spec.family, fit.spec.design, fit.estimates
        self.parts = design.parts(fit.structure.errors)
        self._family = fit.spec.family_of(self.parts)
        for part in self.parts:
            part.declare(priors, estimates.nuisance)
        if not family.is_built_in:
            values, supports = estimates.family_params, row_model(family, design.rows).constraints
        else:
            shift = self._shift(estimates.fixed[fit.fixed_columns], estimates.nuisance)
            at_means = estimates.nuisance[len(design.errors.names) :] + shift
            values, supports = family.constrain(at_means), family.supports()
        self._supports = supports
        for name, value in values.items():
            if family.underlying.link == "identity" and name == family.parameters[0]:
                priors.declare(
                    name, "HalfNormal", (WIDTH * max(spread, float(value)),), value, float(value)
                )
            else:
                transform = dist.biject_to(supports[name])
                centre = np.asarray(transform.inv(value)).clip(
                    -20 if family.has_intercept else -np.inf
                )
                base = dist.Normal(centre, WIDTH).to_event(centre.ndim)
                priors.declare(name, "TransformedDistribution", (base, transform), value)

    def _shift(self, fixed: Any, nuisance: Any) -> Any:
        """Move the family's parameters to the covariates' means, where default priors apply."""
        family = self._family
        if not family.parameters or family.parameters[0] in self._priors.given:
            return np.zeros(family.n_free)
        by_parts = sum(part.at_means(nuisance) for part in self.parts)
        return family.shift() * (self._x_means @ fixed) + np.eye(family.n_free)[0] * by_parts

    def sample(self, fixed: Any) -> FamilyValues:
        """Draw the parameters."""
        family, design, sites = self._family, self._fit.spec.design, family_names(self._fit)
        params = {name: self._priors.sample(name) for name in self._fit.estimates.family_params}
        if family.is_built_in:
            slopes = jnp.zeros(len(design.errors.names))
            for part in self.parts:
                slopes = slopes.at[part.columns].set(part.sample(self._priors, jnp))
            free = jnp.array(family.unconstrain(params, jnp)) - self._shift(fixed, slopes)
            nuisance = numpyro.deterministic("scaled nuisance", jnp.append(slopes, free))
            params = family.constrain(free, jnp)
            params |= {part.name: part.values(nuisance, jnp) for part in self.parts}
        else:
            free = {k: dist.biject_to(self._supports[k]).inv(x) for k, x in params.items()}
            nuisance = ravel_pytree(free)[0]
        for name, value in params.items():
            numpyro.deterministic(sites[name], value)
        return FamilyValues(params, nuisance)

    def observe(self, eta: Any, values: FamilyValues, y: Any = None) -> None:
        """Observe the rows, with their own responses or else with `y`."""
        design, point = self._fit.spec.design, eta.T + 1e-30
        rows = design.rows if y is None else design.rows | {"y": y}
        if self._family.is_built_in:
            point = self._family.point(point[0], values.nuisance[len(design.errors.names) :], jnp)
            transformed = rows | {"y": self._family.transform(rows["y"], jnp)}
            for part in self.parts:
                point = part.apply(point, values.nuisance, transformed, jnp)
        with (
            handlers.scale(scale=1.0 if design.weights is None else design.weights),
            handlers.block(hide_fn=lambda site: site["type"] in ("param", "deterministic")),
            handlers.substitute(data=values.params),
        ):
            self._family.observe(point, jax.tree.map(jnp.asarray, rows))

    def draw(self, eta: Any, values: FamilyValues) -> None:
        """Draw new responses."""
        spec = self._fit.spec
        in_series = not all(part.is_within(np.arange(spec.design.n_obs)) for part in self.parts)
        draw_responses(spec, partial(self.observe, eta, values), eta, values.nuisance, in_series)
