"""Sample models by Markov chains, until their probabilities are known well enough."""

import numpy as np
from scipy import special
from scipy.linalg import lapack

from mixbayes._arrays import Array
from mixbayes.inference.averaging.model_posterior import (
    N_CHAINS,
    N_DRAWS,
    Models,
    Target,
    most_frequent,
)
from mixbayes.inference.averaging.slab import LOG_WIDTH_PRIOR, WIDTHS

_WARMUP, _ROUND, _MAX_ROUNDS, _ERROR = 50, 250, 8, 0.012
_PART_MOVES, _N_BATCHES, _CORRELATED = 8, 5, 0.5


class _Chain:
    """A sweep redraws each fixed term, tries some joint changes, and then parts and widths."""

    def __init__(
        self, target: Target, start: Array, proposal: Array, random: np.random.Generator
    ) -> None:
        self._target, self._proposal, self._random = target, proposal, random
        self._cell, self._width = int(proposal.argmax()), int(LOG_WIDTH_PRIOR.argmax())
        self._n_particles, space = target.log_weights.shape[1], target.space
        self._free = np.flatnonzero(~space.protected[: space.n_fixed])
        self._blocks = _blocks(target, target.matrices[divmod(self._cell, self._n_particles)])
        self._row = target.models(start, self._cell // self._n_particles)
        self._row |= space.protected | space.needs[self._row].any(axis=0)
        self._height = self._log_posterior(self._row, self._cell, self._width)
        self.states: list[tuple[Array, int, int]] = []
        self.chances: list[Array] = []
        """For each sweep, each term's probability given the rest, which varies less than it."""

    def _log_posterior(self, row: Array, cell: int, width: int) -> float:
        target, place = self._target, divmod(cell, self._n_particles)
        if (prior := float(target.space.log_prior(row))) == -np.inf:
            return prior
        matrix, columns = target.matrices[place], row[target.owner].nonzero()[0]
        explained, log_volume = 0.0, 0.0
        if len(columns):
            information = matrix.take(columns, 0).take(columns, 1)
            information.flat[:: len(columns) + 1] += target.slab.precisions[width, columns]
            lower, beta, failed = lapack.dposv(information, matrix[-1, columns])
            if failed:
                return -np.inf
            explained, log_volume = beta @ matrix[-1, columns], np.log(lower.diagonal()).sum()
        evidence = (explained - matrix[-1, -1]) / 2 - log_volume
        evidence += target.slab.log_heights[width] @ row[: target.space.n_fixed]
        return prior + evidence + target.log_weights[place] + LOG_WIDTH_PRIOR[width]

    def _try(self, row: Array, cell: int, width: int, log_hastings: float = 0.0) -> float:
        """Move with Barker's probability, which for one term is Gibbs's. Return it."""
        height = self._log_posterior(row, cell, width)
        chance = float(special.expit(height - self._height + log_hastings))
        if self._random.random() < chance:
            self._row, self._cell, self._width, self._height = row, cell, width, height
        return chance

    def _flip(self, terms: Array | int) -> float:
        row = self._row.copy()
        row[terms] = ~row[terms]
        return self._try(row, self._cell, self._width)

    def sweep(self) -> None:
        """Update everything once."""
        target, random, n_fixed = self._target, self._random, self._target.space.n_fixed
        chances = self._row.astype(float)
        for k in self._free.tolist():
            chances[k] = abs(self._row[k] - self._flip(k))
        for block in self._blocks:
            self._flip(block[random.random(len(block)) < 0.75])
        chances[n_fixed:], proposal = 0, self._proposal
        for cell in random.choice(len(proposal), _PART_MOVES, p=proposal):
            row = np.append(self._row[:n_fixed], target.rows[cell // self._n_particles])
            self._try(row, cell, self._width, np.log(proposal[self._cell] / proposal[cell]))
            chances[n_fixed:] += self._row[n_fixed:] / _PART_MOVES
        for step in random.choice([-2, -1, 1, 2], 3):
            self._try(self._row, self._cell, (self._width + step) % len(WIDTHS))
        self.states.append((self._row, self._cell, self._width))
        self.chances.append(chances)


def _blocks(target: Target, matrix: Array) -> list[Array]:
    """Return terms to change together: each with what it needs, and each with its likest rival."""
    space, n_fixed = target.space, target.space.n_fixed
    free, sd = ~space.protected[:n_fixed], np.sqrt(matrix.diagonal()[:-1])
    closeness = np.zeros((n_fixed, n_fixed))
    places = np.ix_(target.owner, target.owner)
    np.maximum.at(closeness, places, np.abs(matrix[:-1, :-1]) / np.outer(sd, sd))
    closeness *= free * (1 - np.eye(n_fixed))
    blocks = set()
    for k in np.flatnonzero(free):
        blocks.add(frozenset([k, *np.flatnonzero(space.needs[k, :n_fixed] & free)]))
        if closeness[k].max() > _CORRELATED:
            blocks.add(frozenset([k, closeness[k].argmax()]))
    return [np.array(block) for block in sorted(map(sorted, blocks)) if len(block) > 1]


def sample_models(
    target: Target, start: Array, shares: Array, random: np.random.Generator
) -> Models:
    """Run chains from around `start`. `shares` is a guess at the parts' probabilities."""
    n_particles = target.log_weights.shape[1]
    proposal = np.repeat(0.8 * shares + 0.2 * shares**0.5 / (shares**0.5).sum(), n_particles)
    starts = [start, start & False, *(start ^ (random.random((2, len(start))) < 0.2))]
    chains = [_Chain(target, row, proposal / proposal.sum(), random) for row in starts]
    for n_sweeps in _WARMUP + _ROUND * np.arange(1, _MAX_ROUNDS + 1):
        for chain in chains:
            while len(chain.states) < n_sweeps:
                chain.sweep()
            target.tick()
        chances = np.array([chain.chances[_WARMUP:] for chain in chains])
        batches = chances.reshape(N_CHAINS * _N_BATCHES, -1, chances.shape[2]).mean(axis=1)
        error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
        if error.max() < _ERROR:
            break
    states = [state for chain in chains for state in chain.states[_WARMUP:]]
    rows, cells, widths = map(np.array, zip(*states))
    by_chain = rows.reshape(N_CHAINS, -1, rows.shape[1])
    # Split R-hat. A term that is nearly always in, or out, has too little variance to divide by.
    halves = by_chain.reshape(2 * N_CHAINS, -1, rows.shape[1])
    ratio = halves.mean(axis=1).var(axis=0, ddof=1) / np.maximum(
        halves.var(axis=1).mean(axis=0), 0.02
    )
    diagnostics = {
        "sampled": True,
        "n_models": len({row.tobytes() for row in rows}),
        "n_sweeps": len(states),
        "r_hat": float(np.sqrt(1 + ratio.max())),
    }
    picks = np.linspace(0, len(rows), N_CHAINS * min(N_DRAWS, by_chain.shape[1]), False).astype(int)
    return Models(
        chances.mean(axis=(0, 1)),
        error,
        most_frequent(rows),
        rows[picks, : target.space.n_fixed],
        cells[picks] // n_particles,
        cells[picks] % n_particles,
        widths[picks],
        diagnostics,
    )
