"""The models that are averaged over, and the prior probability of each."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from mixbayes._arrays import Array
from mixbayes._errors import InputError, check_level, suggestion
from mixbayes.inference.methods import read_keep
from mixbayes.inference.selection.auto.moves import ERRORS, FIXED, Key, Moves, keys_of, name_of
from mixbayes.models.design import Structure

# The share of terms that are in is Beta(4, 5). A flat prior lets a few weak effects carry all in.
_COUNTS_IN, _COUNTS_OUT = np.array([[4.0, 4.0, 0.0], [5.0, 5.0, 0.0]])
_LOG_NORM = 2 * special.betaln(_COUNTS_IN[0], _COUNTS_OUT[0])


class Space:
    """A model is a row of booleans, one for each candidate: the fixed terms come first.

    A term is *open* if it is not kept regardless and all that it needs is in. The open fixed
    terms share one unknown probability, and the open random ones another. Any other open term is
    in with its own: the user's, or one half.
    """

    def __init__(self, moves: Moves, prior: Mapping[str, Any] | None) -> None:
        self.moves, self.keys, self.n_fixed = moves, moves.candidates, len(moves.design.fixed.terms)
        self.names = [name_of(moves.design, key) for key in self.keys]
        self.protected = self.row(moves.protected)
        self.needs = np.array([self.row(moves.needs(key) - {key}) for key in self.keys])
        """Whether each term (row) needs each other (column)."""
        self._dependent = np.flatnonzero(self.needs.any(axis=1))
        self._links = self.needs[self._dependent].T.astype(np.float32)
        sides = np.array([side for side, _ in self.keys])
        own = np.where(sides == ERRORS, 0.5, np.nan)
        if prior is not None and not isinstance(prior, Mapping):
            raise InputError(f"prior must be a dict of probabilities by term; got {prior!r}.")
        for name, probability in (prior or {}).items():
            check_level(probability, f"The prior probability of {name!r}")
            own[self._named(name)] = probability
        pooled = np.isnan(own)
        pools = [pooled & (sides == FIXED), pooled & (sides >= 0)]
        # One product counts the terms of both pools, and sums the others' log-probabilities.
        self._if_in = np.column_stack([*pools, np.nan_to_num(np.log(own))])
        self._if_out = np.column_stack([*pools, np.nan_to_num(np.log1p(-own))])

    def row(self, keys: set[Key]) -> Array:
        """Mark some terms."""
        return np.array([key in keys for key in self.keys], bool)

    def structure(self, row: Array) -> Structure:
        """Return the smallest allowed model with the marked terms, correlated as written."""
        keys = (key for key, is_in in zip(self.keys, row) if is_in)
        return self.moves.build(keys, Structure.full(self.moves.design))

    def _named(self, name: str) -> Array:
        try:
            marked = self.row(keys_of(read_keep(self.moves.design, [name]))) & ~self.protected
        except InputError:
            hint = suggestion(str(name), self.names)
            raise InputError(f"prior names {name!r}, which is not a term. {hint}") from None
        if not marked.any():
            raise InputError(f"prior names {name!r}, which is always kept. Remove one of the two.")
        return marked

    def log_prior(self, rows: Array) -> Array:
        """Return each model's log-probability; minus infinity if it is not allowed."""
        is_open = np.empty(rows.shape, bool)
        is_open[:] = ~self.protected
        if len(self._dependent):
            is_open[..., self._dependent] &= ~rows @ self._links == 0
        chosen = rows & is_open
        ins = (chosen.dot(self._if_in) + _COUNTS_IN).T
        outs = ((is_open ^ chosen).dot(self._if_out) + _COUNTS_OUT).T
        pooled = special.betaln(ins[0], outs[0]) + special.betaln(ins[1], outs[1]) - _LOG_NORM
        allowed = (rows == (chosen | self.protected)).all(axis=-1)
        return np.where(allowed, (pooled + ins[2] + outs[2]).T, -np.inf)
