"""The second half of double selection: the covariates that predict the tested terms."""

from dataclasses import replace

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.inference.layout import Layout
from mixbayes.inference.likelihood.base import Likelihood
from mixbayes.inference.outcome import require_estimable
from mixbayes.inference.selection.auto.moves import FIXED, Moves
from mixbayes.inference.selection.tested.keys import adding, intercept
from mixbayes.models.design import Design, Structure
from mixbayes.models.terms.smooth import Smooth

_MAX_ELIMINATED = 100


def predictors(
    likelihood: Likelihood, keep: Structure, targets: frozenset[int], moves: Moves
) -> list[int]:
    """Select the candidates that predict the tested columns, in the metric of the estimates."""
    problem, design = likelihood.problem, likelihood.problem.design
    fixed, everything = design.fixed, frozenset(range(len(design.fixed.terms)))
    free = {k: fixed.columns([k]) for k in sorted(everything - keep.fixed)}
    if not free:
        return []
    intercepts = [(side, k) for side, f in design.groupings.items() for k in intercept(f)]
    require_estimable(problem, keep)
    pilot = likelihood.fit(Moves(problem.spec, adding(keep, intercepts)).smallest, None, 1e-3)
    layout = Layout(problem, replace(pilot.structure, fixed=everything))
    gram = likelihood.working_model(layout, *layout.split(layout.pack(pilot.params))).information
    gram, tested = gram[: problem.n_fixed, : problem.n_fixed], fixed.columns(targets)
    for k in keep.fixed - targets:
        gram = _adjusted(gram, fixed.columns([k]))

    n, n_candidates = problem.n_obs, sum(map(len, free.values()))
    is_wide = n_candidates > n / 4 or len(free) > _MAX_ELIMINATED
    for factor, level in zip(design.factors, design.group_level):
        if targets & level and len(fixed.columns(level - keep.fixed)) > factor.n_groups / 2:
            # Keeping whatever happens to correlate would use up the groups.
            n, is_wide = min(n, factor.n_groups), True
    tail = min(0.05, 0.5 / len(free))

    def merit(matrix: Array, columns: Array) -> float:
        return (
            n
            * _association(matrix, columns, tested)
            / special.chdtri(len(columns) * len(tested), tail)
        )

    # Backward from all where they fit, which also finds terms that predict only together.
    chosen = {} if is_wide else dict(free)
    while is_wide and free and sum(map(len, chosen.values())) < n / 3:
        best = max(free, key=lambda k: merit(gram, free[k]))
        if merit(gram, free[best]) < 1:
            break
        chosen[best] = free.pop(best)
        gram = _adjusted(gram, chosen[best])
    if not is_wide:
        used = np.ix_(*[np.concatenate([tested, *chosen.values()])] * 2)
        inverse = np.zeros(gram.shape)
        inverse[used] = np.linalg.inv(gram[used])
        while chosen:
            needed = {j for k in chosen for _, j in moves.needs((FIXED, k)) if j != k}
            worst = min(sorted(chosen.keys() - needed), key=lambda k: merit(inverse, chosen[k]))
            if merit(inverse, chosen[worst]) >= 1:
                break
            inverse = _adjusted(inverse, chosen.pop(worst))
    return sorted(chosen)


def curve_predicts(design: Design, smooth: Smooth, targets: frozenset[int]) -> bool:
    """Tell whether a curve predicts the tested columns beyond its line, in all or within groups.

    A treatment that starts part-way through a study is such a column, for the curve in time.
    """
    fixed = design.fixed
    parts = [fixed.matrix[:, fixed.columns(each)] for each in (smooth.lines(fixed), targets)]
    matrix = np.hstack([parts[0], smooth.effects.matrix, parts[1]])
    line, wiggles, tested = np.split(
        np.arange(matrix.shape[1]), [parts[0].shape[1], -parts[1].shape[1]]
    )
    overall = matrix - matrix.mean(axis=0)
    within = (np.column_stack([*map(f.centred, matrix.T)]) for f in design.groupings.values())
    for each in (overall, *within):
        gram = (each.T @ each) / np.outer(*[np.linalg.norm(overall, axis=0).clip(1e-150)] * 2)
        gram = _adjusted(gram + 1e-9 * np.eye(len(gram)), line)
        evidence = design.n_obs * _association(gram, wiggles, tested)
        if evidence > special.chdtri(len(wiggles) * len(tested), 0.05):
            return True
    return False


def _adjusted(matrix: Array, columns: Array) -> Array:
    """Adjust a Gram matrix for `columns`; or, the same step, drop them from its inverse."""
    return (
        matrix
        - matrix[:, columns] @ np.linalg.lstsq(matrix[np.ix_(columns, columns)], matrix[columns])[0]
    )


def _association(matrix: Array, first: Array, second: Array) -> float:
    """Return -log of Wilks' lambda for two sets of columns: partial if `matrix` is an inverse."""
    both = np.concatenate([first, second])
    block, inner = matrix[np.ix_(both, both)], np.arange(len(first))
    if block.diagonal()[inner].max() < 1e-9 * block.diagonal().max():
        return 0.0
    before, after = (
        np.linalg.slogdet(m[len(first) :, len(first) :])[1]
        for m in (block, _adjusted(block, inner))
    )
    return float(before - after)
