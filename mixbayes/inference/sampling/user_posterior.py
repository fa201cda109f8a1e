"""The posterior of a user's own model, in the variables in which it is easiest to sample."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from mixbayes._arrays import Array, psd_root
from mixbayes.inference.estimates import Fitted
from mixbayes.inference.sampling.potential import Potential, unconstrain
from mixbayes.inference.sampling.pseudo_likelihood import PseudoLikelihood
from mixbayes.models.numpyro.reduced import ReducedModel, standard_name
from mixbayes.models.numpyro.source import Values, only


class UserPosterior:
    """The selected model under its own priors, with its effects standardised given the data.

    It records each site of the function as ``site <name>``, and its input as ``input <name>``.
    """

    def __init__(self, fit: Fitted, values: Values) -> None:
        self._source = source = fit.spec.source
        design, self._fit = fit.spec.design, fit
        self._model = ReducedModel(source, design, fit.structure)
        self._model.decentred = set(source.program.effects)
        points = source.solve(design, fit.structure, values)[0]
        self._places = [source.places[name] for name in design.fixed.names]
        self._stand_ins = {
            k: self._stand_in(
                k, source.standardiser(design, fit.structure, k, values, points)[0], points
            )
            for k, kept in enumerate(fit.structure.random)
            if kept
        }
        # The scale of a dropped effect has only its prior, so it starts in the middle of that.
        points = np.where(np.isnan(self._model.pinned), points, 0)
        (sites,) = source.evaluate(("sites",), source.inputs(design, fit.structure, values, points))
        start = {key: x[0] for name, x in sites.items() for key in (name, f"{name}_free")}
        self._start = unconstrain(self._model, start)

    def _stand_in(
        self, k: int, to_standard: Array, points: Array
    ) -> tuple[Array, PseudoLikelihood]:
        """Return the inverse of the fitted root, and what the rows say of the standard effects.

        That is their precision given the data, less the prior's.
        """
        effects = self._fit.estimates.random[k]
        precision = np.linalg.pinv(to_standard @ effects.cov @ to_standard.T, 1e-10, hermitian=True)
        root = psd_root(precision - to_standard @ np.linalg.pinv(to_standard))
        score = precision @ to_standard @ effects.mean[:, :, None]
        cross = -precision @ to_standard @ effects.sensitivity
        fitted = self._source.roots(k, points)[0]
        return np.linalg.pinv(fitted, 1e-10), PseudoLikelihood(
            root @ root.mT, score[:, :, 0], cross.reshape(score.size, -1)
        )

    def potential(self) -> Potential:
        """Return what the sampler needs, starting from the fit."""
        local = [f"free {standard_name(name)}" for name in self._source.program.effects]
        return Potential(self, {f"free {name}": x for name, x in self._start.items()}, local)

    def __call__(self) -> None:
        """Draw every site unconstrained, and then weigh the draw by the function's density."""
        free = {
            name: numpyro.sample(
                f"free {name}", dist.ImproperUniform(dist.constraints.real, (), x.shape)
            )
            for name, x in self._start.items()
        }
        inputs: dict[str, Any] = {}

        def model() -> None:
            inputs.update(self._model.run(False, {})[1])

        with handlers.block():
            # A first run gives the coefficients and scales, on which the standardisation depends.
            constrain_fn(model, (), {}, free)
            log_jacobian = sum(self._standardise(k, free, inputs) for k in self._stand_ins)
            with handlers.trace() as sites:
                energy = potential_energy(model, (), {}, free)
        numpyro.factor("density", log_jacobian - energy)
        for name, site in self._source.program.sites.items():
            if site.kind in ("latent", "deterministic"):
                numpyro.deterministic(f"site {name}", sites[name]["value"])
        for name, value in inputs.items():
            numpyro.deterministic(f"input {name}", value)

    def _standardise(self, k: int, free: dict[str, Any], inputs: dict[str, Any]) -> Any:
        """Replace factor `k`'s noise in `free` by standard effects. Return the log Jacobian."""
        reading, estimates = self._source.reading, self._fit.estimates
        factor, (inverse, stand_in) = reading.factors[k], self._stand_ins[k]
        point, groups = self._source.point(inputs, jnp), np.unique(factor.codes)
        layouts = {standard_name(name): reading.function.groups[name] for name in factor.sites}
        tables = {name: layout.by_group(free[name], jnp) for name, layout in layouts.items()}
        noise = jnp.hstack([table[groups] for table in tables.values()])
        effects, correction = stand_in.standardise(
            inverse @ factor.root(only(factor, point, reading.owned[k], jnp)),
            (point[np.array(self._places, int)] - estimates.fixed)[self._fit.fixed_columns],
            noise,
        )
        ends = np.cumsum([table.shape[1] for table in tables.values()])[:-1]
        for (name, table), own in zip(tables.items(), jnp.split(effects, ends, axis=1)):
            free[name] = layouts[name].site(table.at[groups].set(own), jnp)
        # The function's own density has the prior of the effects.
        return correction - (noise**2 - effects**2).sum() / 2
