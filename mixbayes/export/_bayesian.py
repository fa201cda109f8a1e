"""The selected model as a Bayesian NumPyro model, and its posterior by NUTS."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_value

from mixbayes._arrays import Array
from mixbayes._errors import ConvergenceWarning, InputError, MixbayesWarning, suggestion
from mixbayes.export._draws import N_CHAINS, Draws
from mixbayes.models._row_model import row_model
from mixbayes.results._record import Record, bar_name
from mixbayes.results._rows import predictors

_WIDTH = 2.5
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
    "potential_energy": "potential_energy",
}


class BayesianModel:
    """A NumPyro model of no arguments, with the sites ``fixed``, ``sd_<g>`` and ``random_<g>``."""

    def __init__(self, record: Record, priors: Mapping[str, Any] | None) -> None:
        self._record, self._spec = record, record.spec
        self._model = row_model(self._spec.family, self._spec.design.rows)
        design, columns = self._spec.design, record.fixed_columns
        self._X, self._slots = design.fixed.matrix[:, columns], design.fixed.slots[columns]
        self._names = [design.fixed.names[j] for j in columns]
        self._intercept = columns == design.fixed.intercept
        self._means = self._X.mean(axis=0) * ~self._intercept * self._intercept.any()
        self._given = dict(priors or {})
        self.priors: dict[str, Any] = {}
        self.start: dict[str, Any] = {}
        self._units: dict[str, float] = {}
        with jax.enable_x64(True):
            self._set_priors()
        for key, prior in self._given.items():
            if key not in (*self.priors, "fixed", "sd"):
                raise InputError(
                    f"There is no parameter {key!r} for a prior. {suggestion(key, self.priors)}"
                )
            if not isinstance(prior, dist.Distribution):
                raise InputError(
                    f"The prior for {key!r} must be a NumPyro distribution; got {prior!r}."
                )
            is_sd = key == "sd" or key.startswith("sd(")
            if is_sd and (prior.support(-1e-9) or prior.shape()):
                raise InputError(f"The prior for {key!r} must be on one positive number.")

    def _declare(
        self, name: str, default: Any, start: Any, unit: float = 1.0, group: str = ""
    ) -> None:
        """Choose a prior. The sampler sees the parameter over `unit`, free of the user's units."""
        prior = self._given.get(name, self._given.get(group, default))
        self.priors[name], self._units[name] = prior, unit
        if isinstance(prior, dist.Distribution) and np.all(prior.support(start)):
            self.start[f"scaled {name}"] = jnp.asarray(start) / unit

    def _set_priors(self) -> None:
        record, design, estimates = self._record, self._spec.design, self._record.estimates
        eta = predictors(
            self._spec, record.structure, estimates.fixed, [e.mean for e in estimates.random]
        )
        # The spread of each predictor: the response's, 1 on a link scale, or else the fitted one.
        spread = np.ones(eta.shape[1])
        if self._spec.family.link == "identity":
            spread *= (design.y - (0 if design.offset is None else design.offset)).std()
        elif self._spec.family.link is None:
            spread = np.maximum(1.0, eta.std(axis=0))

        beta, sizes = (
            estimates.fixed[record.fixed_columns],
            np.sqrt(((self._X - self._means) ** 2).mean(axis=0)),
        )
        for j, (name, se) in enumerate(zip(self._names, np.sqrt(estimates.fixed_cov.diagonal()))):
            width, value = _WIDTH * spread[self._slots[j]] / sizes[j], beta[j]
            if self._intercept[j] and name not in self._given:
                value = value + self._means @ beta / self._X[0, j]
                self._declare(name, dist.Normal(value, width), value, width / 10)
            elif self._spec.family.is_written_in_full:
                self._declare(
                    name, dist.Normal(value, max(width, _WIDTH * abs(value))), value, se, "fixed"
                )
            else:
                self._declare(name, dist.Normal(0.0, width), value, min(se, width), "fixed")

        for k, factor in enumerate(design.factors):
            columns, root = record.random_columns(k), estimates.random[k].root
            widths = spread[factor.effects.slots[columns]] * _WIDTH
            for j, name, width, sd in zip(
                columns, record.random_names(k), widths, np.linalg.norm(root, axis=1)
            ):
                z = factor.effects.matrix[:, j]
                width = width / (z.std() or abs(z[0]))
                key = f"sd({bar_name(name, factor.name)})"
                self._declare(key, dist.HalfNormal(width), max(sd, width / 100), width, "sd")
            for members in self._correlated(k):
                key, size = self._correlation_key(k, members), len(members)
                self._declare(key, dist.LKJCholesky(size, 2.0), np.eye(size))

        for name, value in estimates.family_params.items():
            if self._spec.family.link == "identity" and name != "df":
                self._declare(
                    name, dist.HalfNormal(_WIDTH * max(spread[0], value)), value, float(value)
                )
            else:
                transform = dist.biject_to(self._model.constraints[name])
                free = np.asarray(transform.inv(value)).clip(-20, None)
                base = dist.Normal(free, _WIDTH).to_event(free.ndim)
                self._declare(name, dist.TransformedDistribution(base, transform), value)

    def _correlated(self, k: int) -> list[Array]:
        pattern = self._record.structure.pattern(self._spec.design, k)
        blocks = dict.fromkeys(tuple(np.flatnonzero(row)) for row in pattern if row.sum() > 1)
        return [np.array(members) for members in blocks]

    def _correlation_key(self, k: int, members: Array) -> str:
        group = self._spec.design.factors[k].name
        first = self._record.random_names(k)[members[0]]
        return f"corr({bar_name(first, group) if self._correlated(k)[1:] else group})"

    def _sample(self, name: str) -> Any:
        prior, unit = self.priors[name], self._units[name]
        if unit != 1:
            scaling = dist.transforms.AffineTransform(0.0, 1 / unit, domain=prior.support)
            prior = dist.TransformedDistribution(prior, scaling)
        return unit * numpyro.sample(f"scaled {name}", prior)

    def __call__(self) -> None:
        """Run the model."""
        record, design = self._record, self._spec.design
        slots = np.eye(len(self._spec.family.starts))
        fixed = jnp.array([self._sample(name) for name in self._names])
        if self._intercept.any() and "Intercept" not in self._given:
            # The default prior is on the predictor at the covariates' means.
            fixed -= self._intercept * (self._means @ fixed) / self._X[0, self._intercept]
        eta = self._X @ (numpyro.deterministic("fixed", fixed)[:, None] * slots[self._slots])
        if design.offset is not None:
            eta += design.offset[:, None]
        for k, factor in enumerate(design.factors):
            columns, names = record.random_columns(k), record.random_names(k)
            if not names:
                continue
            sd = jnp.array([self._sample(f"sd({bar_name(name, factor.name)})") for name in names])
            root = jnp.eye(len(names))
            for members in self._correlated(k):
                root = root.at[np.ix_(members, members)].set(
                    self._sample(self._correlation_key(k, members))
                )
            root = numpyro.deterministic(f"sd_{factor.name}", sd)[:, None] * root
            numpyro.deterministic(f"cholesky_{factor.name}", root)
            standard = dist.Normal().expand([factor.n_groups, len(names)]).to_event(2)
            effects = numpyro.sample(f"scaled random_{factor.name}", standard) @ root.T
            numpyro.deterministic(f"random_{factor.name}", effects)
            by_row = factor.effects.matrix[:, columns] * effects[factor.group_index]
            eta += by_row @ slots[factor.effects.slots[columns]]
        params = {
            name: numpyro.deterministic(name, self._sample(name))
            for name in record.estimates.family_params
        }
        with (
            handlers.scale(scale=1.0 if design.weights is None else design.weights),
            handlers.block(hide_fn=lambda site: site["type"] in ("param", "deterministic")),
            handlers.substitute(data=params),
        ):
            self._model.define(eta.T + 1e-30, jax.tree.map(jnp.asarray, design.rows))


def posterior_draws(
    record: Record, priors: Mapping[str, Any] | None, n_draws: int, warmup: int, seed: int
) -> tuple[Draws, list[MixbayesWarning]]:
    """Sample the selected model's posterior, and check the chains."""
    model = BayesianModel(record, priors)
    with jax.enable_x64(True):
        kernel = NUTS(
            model, target_accept_prob=0.9, init_strategy=init_to_value(values=model.start)
        )
        sampler = MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=n_draws,
            num_chains=N_CHAINS,
            chain_method=lambda chain: lambda inputs: jax.lax.map(chain, inputs),
            progress_bar=False,
        )
        sampler.run(jax.random.key(seed % 2**63), extra_fields=tuple(_STATISTICS))
        values, fields = jax.device_get((sampler.get_samples(), sampler.get_extra_fields()))
    total, factors = N_CHAINS * n_draws, record.spec.design.factors
    statistics = {new: fields[old] for old, new in _STATISTICS.items()}
    statistics["lp"] = -statistics.pop("potential_energy")
    description = (
        "A posterior sample of the selected model, by NUTS in NumPyro. It is conditional on the "
        "selection, and its default priors are scaled to the data."
    )
    draws = Draws(
        "posterior",
        description,
        values["fixed"],
        [values.get(f"cholesky_{f.name}", np.zeros((total, 0, 0))) for f in factors],
        [values.get(f"random_{f.name}", np.zeros((total, f.n_groups, 0))) for f in factors],
        {name: values[name] for name in record.estimates.family_params},
        statistics,
    )
    sds = [np.linalg.norm(root, axis=2) for root in draws.roots]
    main = np.column_stack(
        [
            each.reshape(total, -1)
            for each in (draws.fixed, *sds, *draws.family.values())
            if each.size
        ]
    )
    with np.errstate(all="ignore"):
        r_hat = float(split_gelman_rubin(main.reshape(N_CHAINS, n_draws, -1)).max())
    n_divergent, notes = int(statistics["diverging"].sum()), list[MixbayesWarning]()
    if n_divergent or not r_hat <= 1.05:
        notes.append(
            ConvergenceWarning(
                f"NUTS had {n_divergent} divergence(s) and a largest R-hat of {r_hat:.2f}. "
                "Use more warm-up and draws, centred covariates, or tighter priors."
            )
        )
    return draws, notes
