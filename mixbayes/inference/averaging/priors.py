"""The priors on a model's parameters. None depends on units, origins or reference levels."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special

from mixbayes._arrays import Array, chunks
from mixbayes.inference.layout import Block, Layout
from mixbayes.inference.likelihood.base import Fit, Likelihood
from mixbayes.inference.selection.auto.moves import ERRORS, FIXED, Moves
from mixbayes.models.terms.grouped import RandomTerm

# The random terms of one kind share a log-normal scale. Now and then one has its own, around that.
_SLOPE_SCALE, _INTERCEPT_SCALE, _OWN_SHARE = 0.25, 0.5, 0.1
# Most of a curve's prior variance is in its broadest bend, so finer ones need a larger scale.
_CURVE_SCALE = 1.0
_STEPS = np.arange(-9, 6, 0.25)
_SHARED = np.arange(-3.5, 3.6, 0.25)
_SHARED_PRIOR = special.softmax(-0.5 * _SHARED**2)
_OWN_PRIOR = _OWN_SHARE * special.softmax(-0.5 * (_STEPS[:, None] - _SHARED) ** 2, axis=0)
_OWN_PRIOR += (1 - _OWN_SHARE) * np.equal.outer(_STEPS, _SHARED)
_FAMILY_SPREAD = 5.0


class Priors:
    """Their unit is the spread that the fixed terms of a reference `fit` leave unexplained."""

    def __init__(self, likelihood: Likelihood, moves: Moves, fit: Fit) -> None:
        self._problem, problem, reference = likelihood.problem, likelihood.problem, fit.params
        design, self._reference = problem.design, reference.coef
        variance = likelihood.row_noise(reference) ** 2
        for factor, gram, root in zip(design.factors, problem.z_grams, reference.roots):
            if not factor.is_smooth:
                np.add.at(variance, factor.effects.slots, (root * (gram @ root)).sum(axis=1))
        self.unit = np.sqrt(variance)
        """For each predictor."""

        slots, parts = design.fixed.slots, chunks(problem.n_obs, problem.n_fixed)
        gram = sum((X := problem.X(rows)).T @ X for rows in parts) / problem.n_obs
        basis = _orthonormal(gram * (slots[:, None] == slots), moves, FIXED) * self.unit[slots]
        self.typical_se = _typical_se(likelihood, fit, basis)
        """As a share of the unit."""
        self.basis = basis * self.typical_se
        """Maps coefficients with independent priors of one width to the standard ones."""
        kept = design.fixed.columns(k for side, k in moves.protected if side == FIXED)
        self.is_slab = ~np.isin(np.arange(problem.n_fixed), kept)
        """The other columns are always in, with a flat prior."""

        self._error_root = np.eye(problem.n_errors)
        if problem.n_errors:
            E = problem.E(np.arange(problem.n_errors))
            self._error_root = _orthonormal(E.T @ E / problem.n_obs, moves, ERRORS)
        for part in design.predictors():
            self._error_root[:, part.columns] *= part.prior_sd

    def first_sampled(self, layout: Layout) -> int:
        """Return where the sampled parameters begin. Thresholds and hazards act as intercepts."""
        return len(layout.fixed) if self._problem.family.has_intercept else layout.n_coef

    def normal_part(self, layout: Layout) -> tuple[Array, Array]:
        """Return a normal prior's mean and whitener for the error terms and the family."""
        problem, errors = self._problem, layout.errors
        mean = np.append(
            problem.error_start[errors],
            self._reference[problem.first_free :][: layout.n_coef - self.first_sampled(layout)],
        )
        whitener = np.eye(len(mean)) / _FAMILY_SPREAD
        whitener[: len(errors), : len(errors)] = np.linalg.inv(self._error_root[errors][:, errors])
        return mean, np.delete(whitener, _correlation_places(layout), axis=0)

    def positive(self, layout: Layout) -> Array:
        """Mark the sampled parameters whose sign is taken as positive."""
        nuisance = np.zeros(layout.n_coef - self.first_sampled(layout), bool)
        if layout.correlation:
            nuisance[_correlation_places(layout)] = layout.correlation.bounds[0] == 0
        return np.concatenate([nuisance, *(b.free[0] == b.free[1] for b in layout.blocks)])

    def log_density(self, layout: Layout, draws: Array) -> Array:
        """Return the log-prior of draws of the sampled parameters."""
        mean, whitener = self.normal_part(layout)
        nuisance, entries = np.split(draws, [len(mean)], axis=1)
        used = whitener.any(axis=0)
        total = np.linalg.slogdet(whitener[:, used])[1] - used.sum() * np.log(2 * np.pi) / 2
        total = total - 0.5 * (((nuisance - mean) @ whitener.T) ** 2).sum(axis=1)
        if layout.correlation:
            total += layout.correlation.log_prior(nuisance[:, _correlation_places(layout)])
        kinds: dict[float, list[Array]] = {}
        for factor, (block, span) in zip(self._problem.design.factors, layout.spans()):
            for centre, by_scale in self._terms(factor, block, entries[:, span]):
                kinds.setdefault(centre, []).append(by_scale)
        for by_scale in map(np.array, kinds.values()):
            top = by_scale.max(axis=2, keepdims=True)
            by_shared = (np.log(np.exp(by_scale - top) @ _OWN_PRIOR + 1e-300) + top).sum(axis=0)
            total += special.logsumexp(by_shared, axis=1, b=_SHARED_PRIOR)
        return total

    def _terms(
        self, factor: RandomTerm, block: Block, entries: Array
    ) -> Iterable[tuple[float, Array]]:
        """Yield each term's usual scale, and the log-density of its rows of L at each scale.

        By Bartlett's decomposition of a Wishart matrix, the entries are independent: chi on the
        diagonal and normal below it. With q + 1 degrees of freedom, correlations are uniform.
        """
        effects = factor.effects
        (rows, columns), owner = block.free, effects.owner[block.columns]
        is_full = block.rank == block.size
        df = block.pattern.sum(axis=1) + 1 if is_full else np.full(block.size, block.rank)
        chi = np.where(rows == columns, (df - np.tril(block.pattern, -1).sum(axis=1))[rows], 1)
        shape = special.xlogy(chi - 1, np.abs(entries)) - special.gammaln(chi / 2)
        shape -= (chi / 2 - (rows == columns)) * np.log(2)
        for k in np.unique(owner):
            own, first = owner[rows] == k, np.argmax(owner == k)
            centre = _INTERCEPT_SCALE if effects.terms[k].is_intercept else _SLOPE_SCALE
            centre = _CURVE_SCALE if factor.is_smooth else centre
            unit = self.unit[effects.slots[block.columns[first]]]
            scales = centre * unit * np.exp(_STEPS) / np.sqrt(df[first])
            squares = (entries[:, own] ** 2).sum(axis=1, keepdims=True) / scales**2
            constant = shape[:, own].sum(axis=1, keepdims=True)
            yield centre, constant - chi[own].sum() * np.log(scales) - squares / 2


def _correlation_places(layout: Layout) -> Array:
    """Return the places of a correlation's parameters among the sampled ones."""
    return len(layout.errors) + np.arange(
        -layout.correlation.n_parameters if layout.correlation else 0, 0
    )


def _typical_se(likelihood: Likelihood, fit: Fit, basis: Array) -> float:
    """Return the median over terms of a coefficient's standard error, if the others were known."""
    problem, fixed = likelihood.problem, likelihood.problem.design.fixed
    slopes = [k for k, term in enumerate(fixed.terms) if term.product]
    if not slopes:
        return 1.0
    layout = Layout(problem, replace(fit.structure, fixed=frozenset(range(len(fixed.terms)))))
    (information,) = likelihood.quadratics(layout, layout.pack(fit.params)[None], problem.n_fixed)[
        2
    ]
    by_term = np.bincount(fixed.owner, (basis * (information @ basis)).sum(axis=0)) / np.bincount(
        fixed.owner
    )
    return float(np.median(by_term[slopes]) ** -0.5)


def _orthonormal(gram: Array, moves: Moves, side: int) -> Array:
    """Return the basis that makes each term's columns orthonormal, apart from those it needs."""
    effects, basis = moves.sides[side], np.zeros(gram.shape)
    for k in range(len(effects.terms)):
        own = effects.columns([k])
        before = effects.columns(
            j for where, j in moves.needs((side, k)) if where == side and j != k
        )
        regression = np.linalg.lstsq(gram[before][:, before], gram[before][:, own])[0]
        rest = gram[own][:, own] - gram[own][:, before] @ regression
        inverse = np.linalg.inv(np.linalg.cholesky(rest + 1e-13 * np.eye(len(own)))).T
        basis[np.ix_(own, own)], basis[np.ix_(before, own)] = inverse, -regression @ inverse
    return basis
