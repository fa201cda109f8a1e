"""The models that a search may visit, and the moves between them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from mixbayes.inference.selection.hierarchy import (
    anchors,
    baselines,
    categorical,
    centred,
    margins,
)
from mixbayes.inference.selection.term_groups import require_fixed_effects
from mixbayes.models.design import Design, Structure
from mixbayes.models.effects import Effects, bar_name
from mixbayes.models.specification import Specification

Key = tuple[int, int]
"""A candidate: its side (FIXED, ERRORS or a grouping factor), and its term there."""

FIXED, ERRORS = -1, -2
# With fewer slopes than this, a reduced rank would save too little to be worth explaining.
_MANY_SLOPES = 4


def sides_of(design: Design) -> dict[int, Effects]:
    """Return the candidates of each side."""
    random = {k: factor.effects for k, factor in enumerate(design.factors)}
    return {FIXED: design.fixed, **random, ERRORS: design.errors}


def keys_of(structure: Structure) -> set[Key]:
    """Return the terms of a structure."""
    sides = enumerate([structure.errors, structure.fixed, *structure.random], start=ERRORS)
    return {(side, term) for side, terms in sides for term in terms}


def name_of(design: Design, key: Key) -> str:
    """Name a candidate, as ``keep`` would."""
    side, k = key
    term = sides_of(design)[side].terms[k]
    if side in (FIXED, ERRORS):
        return term.name
    return bar_name(term.name, design.factors[side].name)


class Moves:
    """Allows only models that mean the same whatever the origins and the reference levels.

    So a term needs its margins and lower powers, and a slope needs the intercept that it was
    written with and stays correlated with it. `near_zero` frees the slopes of centred covariates
    from that last rule. With `hierarchy`, a random slope needs its fixed effect. `strata` maps a
    grouping factor to the slope that it can replace.
    """

    def __init__(
        self,
        spec: Specification,
        keep: Structure,
        hierarchy: bool = False,
        near_zero: bool = False,
        strata: Mapping[int, Key] | None = None,
    ) -> None:
        self.spec, self.design, self.strata = spec, spec.design, dict(strata or {})
        self.sides = sides_of(self.design)
        factors = categorical(spec)
        links = list(_hierarchy_links(self.design, self.strata) if hierarchy else ())
        self.anchored: set[Key] = set()
        """The terms that need the constant of their block."""
        for side, effects in self.sides.items():
            free = centred(effects, factors) if near_zero and side >= 0 else ()
            held = {k: anchor for k, anchor in anchors(effects).items() if k not in free}
            self.anchored |= {(side, k) for k in held}
            pairs = (*margins(effects), *baselines(effects, factors), *held.items())
            links += [((side, k), (side, needed)) for k, needed in pairs]
        for side, smooth in self.design.smooths.items():
            links += [((side, 0), (FIXED, k)) for k in smooth.lines(self.design.fixed)]
        for stratum, (side, k) in self.strata.items():
            links.append(((stratum, 0), (side, anchors(self.sides[side])[k])))
        self._needs: dict[Key, set[Key]] = defaultdict(set)
        self._needed_by: dict[Key, set[Key]] = defaultdict(set)
        for key, needed in links:
            self._needs[key].add(needed)
            self._needed_by[needed].add(key)
        self._rivals = {(side, 0): slope for side, slope in self.strata.items()}
        self._rivals |= {slope: stratum for stratum, slope in self._rivals.items()}
        self.protected = _closure(keys_of(keep), self._needs)
        barred = {self._rivals[key] for key in self.protected & self._rivals.keys()}
        self._correlations = {(ERRORS, k) for k in self.design.rival_errors}
        if self.protected & self._correlations:
            barred |= self._correlations - self.protected
        self.candidates = [
            (side, k)
            for side, effects in self.sides.items()
            for k in range(len(effects.terms))
            if (side, k) not in barred
        ]

    @property
    def smallest(self) -> Structure:
        """The model of the terms that must stay."""
        return self.build((), Structure.full(self.design))

    @property
    def largest(self) -> Structure:
        """The model as it was written."""
        written = (key for key in self.candidates if key[0] not in self.strata)
        return self.build(written, Structure.full(self.design))

    def named(self, terms: Collection[str]) -> Structure:
        """Return the smallest allowed model with the candidates among `terms`, by name."""
        keys = (key for key in self.candidates if terms and name_of(self.design, key) in terms)
        return self.build(keys, Structure.full(self.design))

    def needs(self, key: Key) -> set[Key]:
        """Return a term with all that it needs."""
        return _closure({key}, self._needs)

    def build(self, keys: Iterable[Key], like: Structure) -> Structure:
        """Return the smallest allowed structure with `keys`, correlated as `like` if it may be."""
        terms: dict[int, set[int]] = {side: set() for side in self.sides}
        keys = _closure(self.protected.union(keys), self._needs)
        keys -= set(sorted(keys & self._correlations - self.protected)[1:])
        for side, term in keys:
            terms[side].add(term)
        fixed, *random, errors = map(frozenset, terms.values())
        bound = {side for side, _ in keys & self.anchored}
        flags = tuple(
            self._can_correlate(k, random[k]) and (like.correlated[k] or k in bound or bool(f.rank))
            for k, f in enumerate(self.design.factors)
        )
        structure = Structure(fixed, tuple(random), flags, errors)
        # One model has one structure: flags and ranks are off wherever they change nothing.
        ranks = tuple(
            rank if rank and rank < self._rank_limit(structure, k) else None
            for k, rank in enumerate(like.ranks)
        )
        return replace(structure, ranks=ranks) if any(ranks) else structure

    def _can_correlate(self, side: int, kept: frozenset[int]) -> bool:
        terms = (self.sides[side].terms[k] for k in kept)
        blocks = [term.block for term in terms if term.block is not None for _ in term.columns]
        return len(set(blocks)) < len(blocks)

    def _rank_limit(self, structure: Structure, side: int) -> int:
        """Return the full rank where many slopes meet few groups, and 0 where it is not to fall."""
        factor, kept = self.design.factors[side], structure.random[side]
        if factor.rank or sum(bool(factor.effects.terms[k].product) for k in kept) < _MANY_SLOPES:
            return 0
        pattern = structure.covariance(self.design, side).pattern
        size = len(pattern)
        return size if pattern.all() and size * (size + 1) / 2 > factor.n_groups else 0

    def switch(self, structure: Structure, key: Key) -> list[Structure]:
        """Add a term with what it needs, or drop it with its dependants.

        A random term is switched both with and without correlations, where both are allowed.
        """
        keys = keys_of(structure)
        if key in keys:
            keys -= _closure({key}, self._needed_by)
        else:
            rivals = {self._rivals[new] for new in self.needs(key) & self._rivals.keys()}
            rivals |= self._correlations if key in self._correlations else set()
            keys = keys - _closure(rivals, self._needed_by) | {key}
        changed = self.build(keys, structure)
        return [changed] if key[0] < 0 else [changed, *self.recorrelate(changed, key[0])]

    def recorrelate(self, structure: Structure, side: int) -> list[Structure]:
        """Return the structure with a factor's correlations switched, if that is allowed."""
        flags = tuple(flag != (k == side) for k, flag in enumerate(structure.correlated))
        changed = self.build(keys_of(structure), replace(structure, correlated=flags))
        return [] if changed == structure else [changed]

    def rerank(self, structure: Structure, side: int) -> list[Structure]:
        """Return the structures with a factor's rank one lower and one higher, where allowed."""
        limit = self._rank_limit(structure, side)
        ranks = list(structure.ranks or [None] * len(structure.random))
        now = ranks[side] or limit
        return [
            self.build(
                keys_of(structure), replace(structure, ranks=(*ranks[:side], d, *ranks[side + 1 :]))
            )
            for d in (now - 1, now + 1)
            if 1 <= d <= limit
        ]

    def reshape(self, structure: Structure) -> list[Structure]:
        """Return the structures with the same terms, and one factor's covariance changed."""
        return [
            move
            for side in range(len(structure.random))
            for move in (*self.recorrelate(structure, side), *self.rerank(structure, side))
        ]


def _closure(keys: set[Key], links: dict[Key, set[Key]]) -> set[Key]:
    found, frontier = set(keys), keys
    while frontier := {other for key in frontier for other in links.get(key, ())} - found:
        found |= frontier
    return found


def _hierarchy_links(design: Design, strata: dict[int, Key]) -> Iterator[tuple[Key, Key]]:
    """Pair each random slope, and its stratum, with the fixed term that hierarchy keeps for it."""
    require_fixed_effects(design)
    for side, fixed_of in enumerate(design.fixed_counterparts):
        yield from (((side, k), (FIXED, fixed_term)) for k, fixed_term in fixed_of.items())
    for stratum, (side, k) in strata.items():
        yield (stratum, 0), (FIXED, design.fixed_counterparts[side][k])
