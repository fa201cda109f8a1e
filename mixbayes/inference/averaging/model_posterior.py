"""The posterior over fixed terms, parts and slab widths: listed if it is small, else sampled."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes.inference.averaging.model_space import Space
from mixbayes.inference.averaging.slab import Slab

N_CHAINS, N_DRAWS, N_LIKELIEST = 4, 1000, 20


@dataclass(frozen=True, eq=False)
class Target:
    """All that the posterior over models depends on."""

    space: Space
    rows: Array
    """Each part's terms, after the fixed ones."""
    matrices: Array
    """Its quadratics, by (part, particle)."""
    log_weights: Array
    slab: Slab
    owner: Array
    """The term of each fixed column."""
    tick: Callable[[], Any]

    def models(self, fixed: Array, parts: Array | int) -> Array:
        """Join rows of fixed terms to those of some parts."""
        rest = self.rows[parts]
        shape = np.broadcast_shapes(fixed.shape[:-1], rest.shape[:-1])
        both = (np.broadcast_to(each, (*shape, each.shape[-1])) for each in (fixed, rest))
        return np.concatenate(list(both), axis=-1)


@dataclass(frozen=True, eq=False)
class Models:
    """The posterior over models, with draws that run through the chains in turn."""

    probability: Array
    error: Array
    """Its Monte Carlo error from sampling models."""
    likeliest: list[tuple[Array, float]]
    fixed: Array
    part: Array
    particle: Array
    width: Array
    diagnostics: dict[str, Any]


def most_frequent(rows: Array) -> list[tuple[Array, float]]:
    """Return the commonest rows of booleans, with their shares."""
    counts = Counter(row.tobytes() for row in rows).most_common(N_LIKELIEST)
    return [(np.frombuffer(row, bool), count / len(rows)) for row, count in counts]
