"""List every set of fixed terms, by one elimination that branches at each term."""

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes.inference.averaging.model_posterior import (
    N_CHAINS,
    N_DRAWS,
    N_LIKELIEST,
    Models,
    Target,
)
from mixbayes.inference.averaging.slab import LOG_WIDTH_PRIOR, WIDTHS

_MAX_CELLS = 2e7


def is_listable(target: Target) -> bool:
    """Tell whether the models are few enough to list."""
    space, n_terms = target.space, target.space.n_fixed
    needs, room = (
        space.needs[:n_terms, :n_terms],
        _MAX_CELLS / target.log_weights.size / len(WIDTHS),
    )
    # Interactions need their margins, which leaves far fewer sets than a power of two.
    sets = space.protected[None, :n_terms]
    for k in np.argsort(needs.sum(axis=1), kind="stable"):
        if not space.protected[k] and len(sets) <= room:
            joined = sets[sets[:, needs[k]].all(axis=1)]
            joined[:, k] = True
            sets = np.concatenate([sets, joined])
    return max(len(sets), len(target.owner) ** 2) <= room


def list_models(target: Target, random: np.random.Generator) -> Models:
    """Return the exact posterior, with independent draws from it."""
    by_part = [_branch(target, matrices) for matrices in target.matrices]
    fixed, cells = by_part[0][0], np.stack([evidence for _, evidence in by_part], axis=1)
    rows = target.models(fixed[:, None], np.arange(len(by_part)))
    priors = target.space.log_prior(rows)
    cells += priors[..., None, None] + target.log_weights[..., None]
    cells = special.softmax(cells + LOG_WIDTH_PRIOR)
    shares, rows = cells.sum(axis=(2, 3)).ravel(), rows.reshape(-1, rows.shape[2])
    cumulative = cells.cumsum()
    picks = cumulative.searchsorted(cumulative[-1] * random.random(N_CHAINS * N_DRAWS))
    sets, part, particle, width = np.unravel_index(picks, cells.shape)
    likeliest = [(rows[k], shares[k]) for k in np.argsort(-shares)[:N_LIKELIEST] if shares[k]]
    diagnostics = {"sampled": False, "n_models": int((priors > -np.inf).sum())}
    error = np.zeros(rows.shape[1])
    return Models(shares @ rows, error, likeliest, fixed[sets], part, particle, width, diagnostics)


def _branch(target: Target, matrices: Array) -> tuple[Array, Array]:
    """Return the allowed sets, and their log-evidence by (set, particle, width)."""
    space, n_terms = target.space, target.space.n_fixed
    needs = space.needs[:n_terms, :n_terms]
    # Kept terms first, and each term after those that it needs.
    order = np.lexsort((needs.sum(axis=1), ~space.protected[:n_terms]))
    columns = np.append(np.argsort(np.argsort(order)[target.owner], kind="stable"), -1)
    rest = matrices[:, columns[:, None], columns].transpose(1, 2, 0)[:, :, None, :, None]
    rest = np.broadcast_to(rest, (*rest.shape[:-1], len(WIDTHS)))
    sets, volume = np.zeros((1, n_terms), bool), np.zeros(rest.shape[2:])
    for k in order:
        own, is_slab = np.flatnonzero(target.owner == k), not space.protected[k]
        size, precision = len(own), target.slab.precisions[:, own[0]]
        able = sets[:, needs[k]].all(axis=1)
        taken, joined = rest[:, :, able], sets[able]
        grown = volume[able] - 2 * target.slab.log_heights[:, k]
        joined[:, k] = True
        for _ in range(size):
            pivot = np.maximum(taken[0, 0], 1e-10) + precision
            taken = taken[1:, 1:] - taken[1:, :1] * (taken[:1, 1:] / pivot)
            grown = grown + np.log(pivot)
        rest = np.concatenate([rest[size:, size:], taken], axis=2) if is_slab else taken
        volume = np.concatenate([volume, grown]) if is_slab else grown
        sets = np.concatenate([sets, joined]) if is_slab else joined
    target.tick()
    return sets, -(rest[0, 0] + volume) / 2
