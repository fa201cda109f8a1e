"""Missing covariates in the E-step, drawn in turn with the random effects.

Each imputation is a chain of stochastic EM: an M-step on its present values, a draw of the effects,
and a draw of the missing values given those. The E-step is taken at a draw around the estimate, so
that the imputations differ as much as Rubin's rules need.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mixbayes.inference.estimates import Fitted, describe
from mixbayes.inference.imputation.resampling import Draw
from mixbayes.inference.imputation.sampler import Chain
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Fit
from mixbayes.inference.outcome import Outcome, Task
from mixbayes.inference.penalties import Penalty
from mixbayes.inference.problem import Params, Problem
from mixbayes.inference.selection.mcem.em import Engine, converge
from mixbayes.models.completion import completed_models

# The chains start from valid imputations, so these rounds refine them and need not forget a start.
_ROUNDS = 3
_WORST: dict[str, Callable[..., float]] = {
    "mc_error": max,
    "r_hat": max,
    "ess": min,
    "n_divergent": sum,
}


def redrawn(
    task: Task, start: Fit, penalty: Penalty | None, make_engine: Callable[[Task], Engine]
) -> Iterator[tuple[Engine, Fit]]:
    """Renew the imputations under one model. Yield each one's engine and final estimate."""
    spec = task.problem.spec
    assert spec.gaps
    chain, donors, fits = Chain(spec, task.seed + 1), [], []

    def engine_for(problem: Problem) -> Engine:
        seed = int(chain.random.integers(2**32))
        return make_engine(Task(problem.scaled_as(task.problem), task.keep, seed))

    for k in range(spec.gaps.n_imputations):
        chain.move_to(spec.gaps.sources(k))
        fit = start
        for _ in range(_ROUNDS):
            engine = engine_for(chain.problem())
            fit = _maximised(engine, fit, penalty, final=False)
            chain.renew(_e_step(chain, engine, fit))
            task.tick()
        donors.append(chain.donors)
        fits.append(fit)
    gaps = spec.gaps.with_donors(donors)
    first, *others = completed_models(replace(spec, gaps=gaps))
    for completed, fit in zip([replace(first, gaps=gaps), *others], fits):
        engine = engine_for(Problem(completed))
        yield engine, _maximised(engine, fit, penalty, final=True)
        task.tick()


def _maximised(engine: Engine, start: Fit, penalty: Penalty | None, final: bool) -> Fit:
    """Run EM on the values that an engine has. The fit's `loglik` is not evaluated."""
    layout = Layout(engine.likelihood.problem, start.structure, whiten=penalty is None)
    theta = layout.pack(engine.likelihood.start_from(start))
    solution = converge(engine, layout, theta, penalty, final)
    params = layout.unpack(solution.theta)
    return Fit(start.structure, params, np.nan, solution.converged, solution.iterations)


def _e_step(chain: Chain, engine: Engine, fit: Fit) -> Draw:
    """Draw coefficients around a fit, and the effects given those: by sampling, unless normal."""
    likelihood, problem = engine.likelihood, engine.likelihood.problem
    outcome = Outcome("", fit.structure, fit.params, likelihood, True, [])
    fitted = Fitted(problem.spec, fit.structure, describe(outcome)[0])
    draw = chain.draw(fitted, likelihood.row_noise(fit.params)[0] * problem.y_scale)
    layout = Layout(problem, fit.structure)
    (origin, matrix), coef = problem.user_map(layout.coef), fit.params.coef.copy()
    user = np.append(draw.fixed, draw.nuisance)[layout.coef]
    coef[layout.coef] = np.linalg.solve(matrix, user - origin)
    effects = engine.sample_effects(layout, layout.pack(Params(coef, fit.params.roots)))
    return draw if effects is None else replace(draw, effects=effects)


def gathered(each: list[Outcome]) -> Outcome:
    """Join the outcomes of all imputations. The sampler's checks are those of the worst."""
    first, *others = each
    worst = {
        name: pick(own.diagnostics[name] for own in each)
        for name, pick in _WORST.items()
        if all(name in own.diagnostics for own in each)
    }
    return replace(
        first,
        converged=all(own.converged for own in each),
        diagnostics=first.diagnostics | worst,
        notes=max(each, key=lambda own: own.diagnostics.get("mc_error", 0)).notes,
        others=tuple(others),
    )
