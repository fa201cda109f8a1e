"""Each draw's log-likelihood by group, with the random effects integrated out."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, listing
from mixbayes._limits import check_memory
from mixbayes.export.draws import Draws
from mixbayes.inference.likelihood.quadrature.gauss_hermite import Rule, make_rule, rule_sizes
from mixbayes.inference.likelihood.quadrature.nested import Integrand, NestedQuadrature
from mixbayes.models.effects import Effects
from mixbayes.models.error_terms import ErrorFormulas
from mixbayes.models.rows import log_densities, make_point, predictors
from mixbayes.models.specification import make_factor
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.results.curves import kept_smooths
from mixbayes.results.record import Record

_TOLERANCE = 1e-3
# No rule beyond the second may ask for more row evaluations than this, for one draw.
_MAX_WORK = 2e6


class GroupLikelihood:
    """The likelihood of each group of `factor`: the outermost, whose groups are independent."""

    def __init__(self, record: Record) -> None:
        self._record, design = record, record.spec.design
        design.require_independent("log_likelihood='group'")
        self._correlated = design.correlated(record.structure.errors)
        kept = {k: f for k, f in design.groupings.items() if record.structure.random[k]}
        self.factor = self._outermost(list(kept.values()))
        # A level is its groups, and the factors whose effects they hold, with each row's place.
        self._codes, self._levels = [self.factor.group_index], [list[tuple[int, Array]]()]
        for k in sorted(kept, key=lambda k: kept[k].n_groups):
            factor, codes = kept[k], kept[k].group_index
            is_inner = factor.n_groups > self._codes[-1].max() + 1
            if is_inner and factor.is_constant(self._codes[-1]) and self._holds_series(factor):
                self._codes.append(codes)
                self._levels.append([(k, np.ones((design.n_obs, 1)))])
            else:
                # Its groups cut across others, so each outermost group holds all their effects.
                places = pd.Series(codes).groupby(self._codes[0]).rank("dense").to_numpy()
                count = int(places.max())
                check_memory(
                    3 * design.n_obs * (count * len(record.random_columns(k))) ** 2,
                    f"Integrating over {factor.name!r} within {self.factor.name!r}",
                    "Use log_likelihood=True.",
                )
                self._levels[0].append((k, places[:, None] == 1 + np.arange(count)))

    def _holds_series(self, factor: RandomTerm) -> bool:
        return all(p.correlation.times.is_within(factor.group_index) for p in self._correlated)

    def _outermost(self, kept: list[RandomTerm]) -> RandomTerm:
        """Choose among dropped factors too, so that all selections leave out the same rows."""
        spec = self._record.spec
        factors, linked = list(spec.design.groupings.values()), [factor.name for factor in kept]
        if spec.design.correlations and spec.recipe and spec.data is not None:
            no_effects = Effects(np.zeros((spec.design.n_obs, 0)), ())
            for group in dict.fromkeys(s.group for s in ErrorFormulas.parse(spec.options).series):
                labels = spec.recipe.labels(group, spec.data)
                factors.append(make_factor(group, labels, no_effects, []))
        for factor in sorted(factors, key=lambda factor: factor.n_groups):
            if all(each.is_within(factor) for each in kept) and self._holds_series(factor):
                return factor
        linked += [spec.design.errors.terms[part.terms[0]].name for part in self._correlated]
        cause = f"{listing(linked)} are crossed" if linked else "the model has no grouping factor"
        raise InputError(
            f"log_likelihood='group' needs groups that are independent of each other, but {cause}. "
            "Use log_likelihood=True, which leaves out a row."
        )

    def __call__(self, draws: Draws) -> tuple[Array, list[MixbayesWarning]]:
        """Return the log-likelihoods (draw, group), and a warning if they are not accurate."""
        sizes = [
            sum(places.shape[1] * draws.roots[k].shape[2] for k, places in level)
            for level in self._levels
        ]
        quadrature = NestedQuadrature(self._codes, sizes)

        def integrate(picks: Any, rules: list[Rule]) -> Array:
            with np.errstate(all="ignore"):
                return np.array([quadrature(self._integrand(draws, i), rules) for i in picks])

        # One node is exact for a Gaussian model.
        rules, error = [_rule(size, None) for size in sizes], 0.0
        if not self._record.spec.family.underlying.is_gaussian and any(sizes):
            # Try the rules on draws from the least to the greatest variance, which is hardest.
            order = np.argsort(
                sum(
                    (draws.roots[k] ** 2).sum(axis=(1, 2))
                    for k in self._record.spec.design.groupings
                )
            )
            picks = order[np.linspace(0, len(order) - 1, 5).astype(int)]
            rules, error = self._refine(sizes, lambda rules: integrate(picks, rules))
        values = integrate(range(len(draws.fixed)), rules)
        if error <= _TOLERANCE and np.isfinite(values).all():
            return values, []
        error = error if np.isfinite(values).all() else np.inf
        message = (
            f"The quadrature did not settle: a group's log-likelihood may be out by {error:.2g}. "
            "Do not rely on differences in loo that such errors could explain."
        )
        return values, [EstimateWarning(message)]

    def _refine(
        self, sizes: list[int], integrate: Callable[[list[Rule]], Array]
    ) -> tuple[list[Rule], float]:
        """Return the first rules that the next ones agree with, or else the finest affordable."""
        rules, previous, error = list[Rule](), np.array(np.inf), np.inf
        for fineness in range(min(len(rule_sizes(size)) for size in sizes if size)):
            finer = [_rule(size, fineness) for size in sizes]
            work = self._record.spec.design.n_obs * math.prod(rule.size for rule in finer)
            if fineness > 1 and work > _MAX_WORK:
                break
            check_memory(
                work * (10 + 2 * sum(sizes)), "Quadrature by group", "Use log_likelihood=True."
            )
            values = integrate(finer)
            with np.errstate(invalid="ignore"):
                error = float(np.abs(values - previous).max())
            if error <= _TOLERANCE:
                break
            rules, previous = finer, values
        return rules, error

    def _integrand(self, draws: Draws, i: int) -> Integrand:
        record, spec, design = self._record, self._record.spec, self._record.spec.design
        fixed, slots = record.estimates.fixed.copy(), np.eye(len(spec.family.starts))
        fixed[record.fixed_columns] = draws.fixed[i]
        eta = predictors(spec, record.structure, fixed, [])
        # The curves are shared by all groups, so they are given, like the fixed effects.
        for k in kept_smooths(record):
            eta[:, 0] += design.factors[k].effects.matrix @ draws.effects[k][i, 0]
        blocks = [np.zeros((*eta.shape, 0))]
        for k, places in (each for level in self._levels for each in level):
            effects, columns = design.factors[k].effects, record.random_columns(k)
            Z = effects.matrix[:, None, columns] * slots[:, effects.slots[columns]]
            block = (Z @ draws.roots[k][i])[..., None] * places[:, None, None]
            blocks.append(block.reshape(*eta.shape, -1))
        loadings, rows = np.dstack(blocks), design.rows
        if spec.family.underlying.is_gaussian:
            return self._gaussian(eta[:, 0], loadings[:, 0], draws.nuisance[i])
        weights = np.ones(len(eta)) if design.weights is None else design.weights
        if spec.family.is_built_in:
            given = make_point(spec, eta[:, 0], draws.nuisance[i])[1:]
            density, derivatives = self._built_in
        else:
            given = {name: values[i] for name, values in draws.family.items()}  # type: ignore[assignment]
            density, derivatives = self._custom
        return Integrand(
            loadings,
            lambda shift: weights * density(eta + shift, given, rows),
            lambda shift: [(weights * x.T).T for x in derivatives(eta + shift, given, rows)],
        )

    def _gaussian(self, eta: Array, loadings: Array, nuisance: Array) -> Integrand:
        """Make the errors independent and standard, and the log-density is a plain quadratic."""
        spec = self._record.spec
        point, y = make_point(spec, eta, nuisance), spec.family.transform(spec.design.y)
        sd = np.sqrt(spec.family.underlying.variance(point, spec.design.rows))
        columns = np.column_stack([y - eta, loadings]) / sd[:, None]
        for part in self._correlated:
            columns = part.correlation.innovations(nuisance[part.columns], columns)
        residual, at_zero = columns[:, :1], log_densities(spec, eta, nuisance)

        def density(shift: Array) -> Array:
            return at_zero + np.vecdot(shift, residual - shift / 2)

        hessians = np.full((len(eta), 1, 1), -1.0)
        return Integrand(
            columns[:, None, 1:],
            density,
            lambda shift: (density(shift), residual - shift, hessians),
        )

    @cached_property
    def _built_in(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        family = self._record.spec.family

        def derivatives(eta: Array, rest: list[Array], rows: Any) -> tuple[Array, ...]:
            value, slope, second = np.broadcast_arrays(*family.leading([eta[:, 0], *rest], rows))
            return value, slope[:, None], second[:, None, None]

        return lambda eta, rest, rows: family.log_density([eta[..., 0], *rest], rows), derivatives

    @cached_property
    def _custom(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        import jax

        from mixbayes.models.numpyro.row_model import row_model

        log_prob = row_model(self._record.spec.family, self._record.spec.design.rows).log_prob

        def derivatives(*arguments: Any) -> tuple[Any, ...]:
            return *jax.value_and_grad(log_prob)(*arguments), jax.hessian(log_prob)(*arguments)

        def on_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
            compiled = jax.jit(function)

            def call(*arguments: Any) -> Any:
                with jax.enable_x64(True):
                    return jax.device_get(compiled(*arguments))

            return call

        density = jax.vmap(jax.vmap(log_prob, (0, None, 0)), (0, None, None))
        return on_numpy(density), on_numpy(jax.vmap(derivatives, (0, None, 0)))


def _rule(dimension: int, fineness: int | None) -> Rule:
    """Return one of ever finer rules or, with no `fineness`, Laplace's single node."""
    if fineness is None or not dimension:
        return Rule(np.zeros((1, dimension, 1)), np.zeros((1, 1)))
    return make_rule(dimension, rule_sizes(dimension)[fineness], np.zeros(1, int))
