"""The selected model as a Bayesian NumPyro model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from mixbayes._arrays import Array
from mixbayes.export.draws import family_names
from mixbayes.export.priors import Priors
from mixbayes.models.design import CORRELATION, DISPERSION, ZERO_INFLATION
from mixbayes.models.families.zero_inflated import NO_ZEROS
from mixbayes.models.numpyro.row_model import row_model
from mixbayes.results.parameters import family_params
from mixbayes.results.record import Record, bar_name
from mixbayes.results.rows import predictors

_WIDTH = 2.5


class BayesianModel:
    """A NumPyro model of no arguments, with the sites ``fixed``, ``sd_<g>`` and ``random_<g>``."""

    def __init__(self, record: Record, priors: Mapping[str, Any] | None) -> None:
        self._record, self._priors = record, Priors(priors)
        spec, estimates = record.spec, record.estimates
        # The spread of each predictor: the response's, 1 on a link scale, or else the fitted one.
        spread = np.ones(len(spec.family.starts))
        if spec.family.link == "identity":
            spread *= (
                spec.design.y - (0 if spec.design.offset is None else spec.design.offset)
            ).std()
        elif spec.family.link is None:
            effects = [each.mean for each in estimates.random]
            spread = (
                predictors(spec, record.structure, estimates.fixed, effects).std(axis=0).clip(1)
            )
        with jax.enable_x64(True):
            self._fixed = _Fixed(record, self._priors, spread)
            self._random = [
                _Random(record, k, self._priors, spread)
                for k, kept in enumerate(record.structure.random)
                if kept
            ]
            self._rows = _Rows(record, self._priors, spread[0], self._fixed.means)
        self._priors.check_keys()
        self.priors, self.start = self._priors.priors, self._priors.start

    def __call__(self) -> None:
        """Run the model."""
        design = self._record.spec.design
        fixed, eta = self._fixed()
        eta += sum(factor() for factor in self._random)
        self._rows(eta if design.offset is None else eta + design.offset[:, None], fixed)


class _Fixed:
    """The kept coefficients. The intercept's default prior is at the covariates' means."""

    def __init__(self, record: Record, priors: Priors, spread: Array) -> None:
        family, fixed, columns = record.spec.family, record.spec.design.fixed, record.fixed_columns
        self._priors, self._X = priors, fixed.matrix[:, columns]
        self._slots = np.eye(len(spread))[fixed.slots[columns]]
        self._intercept = columns == fixed.intercept
        centred = self._intercept.any() or not family.has_intercept
        self.means = self._X.mean(axis=0) * ~self._intercept * centred
        taken = {"fixed", "sd", *family_params(record)}
        names = [fixed.names[j] for j in columns]
        self._keys = [f"fixed[{name}]" if name in taken else name for name in names]

        beta = record.estimates.fixed[columns]
        widths = (
            _WIDTH * (self._slots @ spread) / np.sqrt(((self._X - self.means) ** 2).mean(axis=0))
        )
        ses = np.sqrt(record.estimates.fixed_cov.diagonal())
        for j, (key, value, width, se) in enumerate(zip(self._keys, beta, widths, ses)):
            if self._intercept[j] and key not in priors.given:
                value = value + self.means @ beta / self._X[0, j]
                priors.declare(key, dist.Normal(value, width), value, width / 10)
            elif family.is_written_in_full:
                default = dist.Normal(value, max(width, _WIDTH * abs(value)))
                priors.declare(key, default, value, se, "fixed")
            else:
                priors.declare(key, dist.Normal(0.0, width), value, min(se, width), "fixed")

    def __call__(self) -> tuple[Any, Any]:
        fixed = jnp.array([self._priors.sample(key) for key in self._keys])
        if self._intercept.any() and "Intercept" not in self._priors.given:
            fixed -= self._intercept * (self.means @ fixed) / self._X[0, self._intercept]
        return fixed, self._X @ (numpyro.deterministic("fixed", fixed)[:, None] * self._slots)


class _Random:
    """One grouping factor's covariance and effects."""

    def __init__(self, record: Record, k: int, priors: Priors, spread: Array) -> None:
        design, columns, names = (
            record.spec.design,
            record.random_columns(k),
            record.random_names(k),
        )
        self._priors, self._factor = priors, (factor := design.factors[k])
        self._Z, root = factor.effects.matrix[:, columns], record.estimates.random[k].root
        self._slots = np.eye(len(spread))[factor.effects.slots[columns]]
        sizes = np.where(np.ptp(self._Z, axis=0) > 0, self._Z.std(axis=0), np.abs(self._Z[0]))
        self._widths = _WIDTH * (self._slots @ spread) / sizes
        self._sds = [f"sd({bar_name(name, factor.name)})" for name in names]
        sds = np.maximum(np.linalg.norm(root, axis=1), self._widths / 100)
        for key, width, sd in zip(self._sds, self._widths, sds):
            priors.declare(key, dist.HalfNormal(width), sd, width, "sd")

        self._rank, self._blocks = record.structure.rank(design, k), dict[str, Array]()
        if self._rank:
            # Normal loadings, scaled to unit length, are directions with no preferred one.
            default = dist.Normal().expand([len(names), self._rank]).to_event(2)
            priors.declare(f"loadings({factor.name})", default, root / sds[:, None] + 1e-3)
            return
        rows = record.structure.pattern(design, k)
        blocks = dict.fromkeys(tuple(np.flatnonzero(row)) for row in rows if row.sum() > 1)
        for members in blocks:
            first = bar_name(names[members[0]], factor.name)
            key = f"corr({first if len(blocks) > 1 else factor.name})"
            self._blocks[key] = np.array(members)
            priors.declare(key, dist.LKJCholesky(len(members), 2.0), np.eye(len(members)))

    def __call__(self) -> Any:
        name, root = self._factor.name, jnp.eye(len(self._sds))
        sd = jnp.array([self._priors.sample(key) for key in self._sds])
        if self._rank:
            root = self._priors.sample(f"loadings({name})")
            root /= jnp.linalg.norm(root, axis=1, keepdims=True)
        for key, members in self._blocks.items():
            root = root.at[np.ix_(members, members)].set(self._priors.sample(key))
        root = numpyro.deterministic(f"sd_{name}", sd)[:, None] * root
        numpyro.deterministic(f"cholesky_{name}", root)
        standard = dist.Normal().expand([self._factor.n_groups, root.shape[1]]).to_event(2)
        effects = numpyro.sample(f"scaled random_{name}", standard) @ root.T
        numpyro.deterministic(f"random_{name}", effects)
        return (self._Z * effects[self._factor.group_index]) @ self._slots


class _Rows:
    """The family's parameters, the error structure and the observations."""

    def __init__(self, record: Record, priors: Priors, spread: float, means: Array) -> None:
        self._record, self._priors, self._x_means = record, priors, means
        family, design, estimates = record.spec.family, record.spec.design, record.estimates
        errors, kept = design.errors, design.errors.columns(record.structure.errors)
        self._parts = {
            part: np.intersect1d(kept, errors.of_part(part))
            for part in (DISPERSION, ZERO_INFLATION, CORRELATION)
        }
        slopes, free = np.split(estimates.nuisance, [len(errors.names)])
        for j in (*self._parts[DISPERSION], *self._parts[ZERO_INFLATION][1:]):
            width = _WIDTH / errors.matrix[:, j].std()
            priors.declare(errors.names[j], dist.Normal(0.0, width), slopes[j], width / 10)
        for j in self._parts[ZERO_INFLATION][:1]:
            value = max(slopes[j] + NO_ZEROS + self._zero_shift(slopes), -8.0)
            priors.declare(errors.names[j], dist.Normal(value, _WIDTH), value)
        if design.serial and len(self._parts[CORRELATION]):
            # By default the prior is flat at the usual gap, whatever the unit of time.
            usual = design.serial.usual_gap
            self._gap, rho = 1.0 if "rho" in priors.given else usual, family_params(record)["rho"]
            start = np.sign(rho) * np.clip(abs(rho) ** self._gap, 0.01, 0.99)
            priors.declare("rho", dist.Uniform(-float(design.serial.is_signed), 1.0), start)

        if family.link is None:
            values, supports = estimates.family_params, row_model(family, design.rows).constraints
        else:
            at_means = free + self._shift(estimates.fixed[record.fixed_columns], slopes)
            values, supports = family.constrain(at_means), family.supports()
        for name, value in values.items():
            if family.link == "identity" and name == family.parameters[0]:
                default = dist.HalfNormal(_WIDTH * max(spread, float(value)))
                priors.declare(name, default, value, float(value))
            else:
                transform = dist.biject_to(supports[name])
                centre = np.asarray(transform.inv(value)).clip(
                    -20 if family.has_intercept else -np.inf
                )
                base = dist.Normal(centre, _WIDTH).to_event(centre.ndim)
                priors.declare(name, dist.TransformedDistribution(base, transform), value)

    def _moved(self, part: str, slopes: Any) -> Any:
        """Return what a part's slopes add to its predictor at the covariates' means."""
        columns = self._parts[part][part == ZERO_INFLATION :]
        return (
            self._record.spec.design.errors.matrix[:, columns].mean(axis=0) @ slopes[columns]
            if len(columns)
            else 0.0
        )

    def _zero_shift(self, slopes: Any) -> Any:
        return (
            0.0
            if f"{ZERO_INFLATION}~1" in self._priors.given
            else self._moved(ZERO_INFLATION, slopes)
        )

    def _shift(self, fixed: Any, slopes: Any) -> Any:
        """Move the family's parameters to the covariates' means, where default priors apply."""
        family = self._record.spec.family
        if not family.parameters or family.parameters[0] in self._priors.given:
            return np.zeros(family.n_free)
        return family.shift() * (self._x_means @ fixed) + np.eye(family.n_free)[0] * self._moved(
            DISPERSION, slopes
        )

    def __call__(self, eta: Any, fixed: Any) -> None:
        spec, sites = self._record.spec, family_names(self._record)
        params = {name: self._priors.sample(name) for name in self._record.estimates.family_params}
        point = eta.T + 1e-30
        if spec.family.link is not None:
            point, params = self._point(point[0], fixed, params)
        for name, value in params.items():
            numpyro.deterministic(sites[name], value)
        with (
            handlers.scale(scale=1.0 if spec.design.weights is None else spec.design.weights),
            handlers.block(hide_fn=lambda site: site["type"] in ("param", "deterministic")),
            handlers.substitute(data=params),
        ):
            spec.family.observe(point, jax.tree.map(jnp.asarray, spec.design.rows))

    def _point(self, eta: Any, fixed: Any, params: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return a built-in family's predictors, and its parameters as a result reports them."""
        family, design = self._record.spec.family, self._record.spec.design
        errors, slopes = design.errors, jnp.zeros(len(design.errors.names))
        for j in (*self._parts[DISPERSION], *self._parts[ZERO_INFLATION]):
            slopes = slopes.at[j].set(self._priors.sample(errors.names[j]))
        free = jnp.array(family.unconstrain(params, jnp)) - self._shift(fixed, slopes)
        rest = [*free, *[0.0] * (family.n_predictors - 1 - family.n_free)]
        point, params = [eta, *(jnp.full(len(eta), x) for x in rest)], family.constrain(free, jnp)
        if len(columns := self._parts[ZERO_INFLATION]):
            slopes = slopes.at[columns[0]].add(-self._zero_shift(slopes))
            point[-1] += (
                errors.matrix[:, columns] @ numpyro.deterministic(ZERO_INFLATION, slopes[columns])
                - NO_ZEROS
            )
        if len(columns := self._parts[DISPERSION]):
            point[1] += errors.matrix[:, columns] @ slopes[columns]
            numpyro.deterministic(DISPERSION, jnp.append(free[0], slopes[columns]))
        if (serial := design.serial) and len(self._parts[CORRELATION]):
            usual, follows = self._priors.sample("rho"), serial.previous >= 0
            params["rho"] = jnp.sign(usual) * jnp.abs(usual) ** (1 / self._gap)
            gap = np.where(follows, serial.gap, 1.0)
            lag = (
                follows
                * jnp.abs(usual) ** (gap / self._gap)
                * jnp.where(gap.round() % 2, jnp.sign(usual), 1)
            )
            # Each row is observed given the one before it.
            sd = jnp.exp(point[1]) / np.sqrt(design.rows.get("precision", 1.0))
            point[0] = eta + lag * sd * ((design.y - eta) / sd)[serial.previous]
            point[1] += jnp.log1p(-(lag**2)) / 2
        return point, params
