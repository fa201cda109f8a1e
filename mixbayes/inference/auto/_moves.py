"""The moves between models, which respect protected terms and the hierarchy of terms."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

from mixbayes._errors import InputError
from mixbayes.models._design import Design, Effects, Structure

Key = tuple[int, int]
"""A candidate: its grouping factor (FIXED for a fixed term), and its term there."""

FIXED = -1


def keys_of(structure: Structure) -> set[Key]:
    """Return the terms of a structure."""
    sides = enumerate([structure.fixed, *structure.random], start=FIXED)
    return {(side, term) for side, terms in sides for term in terms}


class Moves:
    """An interaction needs its margins; with `hierarchy`, a random slope needs its fixed effect."""

    def __init__(self, design: Design, keep: Structure, hierarchy: bool) -> None:
        self.design, self.hierarchy = design, hierarchy
        self._needs: dict[Key, set[Key]] = defaultdict(set)
        self._needed_by: dict[Key, set[Key]] = defaultdict(set)
        sides = [design.fixed, *(factor.effects for factor in design.factors)]
        links = [
            ((side, term), (side, margin))
            for side, effects in enumerate(sides, start=FIXED)
            for term, margin in _margins(effects)
        ]
        for key, needed in [*links, *(_fixed_twins(design) if hierarchy else ())]:
            self._needs[key].add(needed)
            self._needed_by[needed].add(key)
        self.candidates = sorted(keys_of(Structure.full(design)))
        self.protected = _closure(keys_of(keep), self._needs)

    def build(self, keys: Iterable[Key], correlated: tuple[bool, ...]) -> Structure:
        """Return the smallest allowed structure that has `keys`."""
        sides: list[set[int]] = [set() for _ in range(len(correlated) + 1)]
        for side, term in _closure(self.protected.union(keys), self._needs):
            sides[side - FIXED].add(term)
        fixed, *random = map(frozenset, sides)
        structure = Structure(fixed, tuple(random), correlated)
        # One model has one structure: the flag is off wherever nothing can be correlated.
        patterns = (structure.pattern(self.design, k) for k in range(len(random)))
        return replace(structure, correlated=tuple(bool(p.sum() > len(p)) for p in patterns))

    def switch(self, structure: Structure, key: Key) -> list[Structure]:
        """Add or drop a term, with its dependants; a random term with and without correlations."""
        keys = keys_of(structure)
        keys = keys - _closure({key}, self._needed_by) if key in keys else keys | {key}
        changed = self.build(keys, structure.correlated)
        return [changed] if key[0] == FIXED else [changed, *self.recorrelate(changed, key[0])]

    def recorrelate(self, structure: Structure, side: int) -> list[Structure]:
        """Return the structure with a factor's correlations switched, if it can have any."""
        flags = tuple(flag != (k == side) for k, flag in enumerate(structure.correlated))
        changed = self.build(keys_of(structure), flags)
        return [] if changed == structure else [changed]


def _closure(keys: set[Key], links: dict[Key, set[Key]]) -> set[Key]:
    found, frontier = set(keys), keys
    while frontier := {other for key in frontier for other in links.get(key, ())} - found:
        found |= frontier
    return found


def _margins(effects: Effects) -> Iterator[tuple[int, int]]:
    """Pair each interaction with the candidates that it contains."""
    index = {frozenset(term.product): k for k, term in enumerate(effects.terms) if term.product}
    for product, k in index.items():
        parts: Iterable[frozenset[str]] = index
        if 2 ** len(product) <= len(index):
            sizes = range(1, len(product))
            parts = (frozenset(c) for n in sizes for c in itertools.combinations(product, n))
        yield from ((k, index[part]) for part in parts if part < product and part in index)


def _fixed_twins(design: Design) -> Iterator[tuple[Key, Key]]:
    """Pair each random slope with the fixed term that hierarchy keeps for it."""
    for side, (factor, twins) in enumerate(zip(design.factors, design.fixed_twins)):
        for k, term in enumerate(factor.effects.terms):
            if term.is_intercept:
                continue
            twin = twins.get(k)
            if twin is None:
                raise InputError(
                    f"hierarchy=True needs a fixed candidate for the random slope {term.name!r}. "
                    "Add it to the fixed terms."
                )
            yield (side, k), (FIXED, twin)
