"""The independent clusters of rows on which robust standard errors rest."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from mixbayes._arrays import Array, is_within
from mixbayes._errors import EstimateWarning, InputError, MixbayesWarning, listing
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import LinkedTerm
from mixbayes.results.record import Record

FEW_CLUSTERS = 8
_MAX_OPERATIONS = 3e10
_CURE = "Use se='model'."


@dataclass(frozen=True, eq=False)
class Clusters:
    """The groups of the outermost factor. Random terms are given by their places."""

    name: str
    codes: Array
    inside: tuple[int, ...]
    """The kept terms whose effects are independent between clusters."""
    crossed: tuple[int, ...]
    """The other kept terms, but for the smooths and the periods."""
    periods: tuple[int, ...]
    """Effects of a covariate's values, such as visits. Like a smooth, they describe its trend."""

    @property
    def count(self) -> int:
        """The number of clusters."""
        return int(self.codes.max()) + 1

    def warnings(self, record: Record) -> list[MixbayesWarning]:
        """Say what the robust errors do not cover."""
        notes: list[MixbayesWarning] = []
        if self.crossed:
            others = listing(record.spec.design.factors[k].name for k in self.crossed)
            notes.append(
                EstimateWarning(
                    f"The groups of {self.name} are crossed with {others}. The robust errors allow "
                    f"for any dependence within a group of {self.name}, but between those groups "
                    "only for what the model says: a random slope that it lacks there still makes "
                    "them too small."
                )
            )
        if self.count < FEW_CLUSTERS:
            notes.append(
                EstimateWarning(
                    f"The robust errors rest on only {self.count} groups of {self.name}, so they "
                    "are imprecise. Their degrees of freedom allow for that, at a cost in power, "
                    "but p-values with fewer than 4 degrees of freedom are only rough."
                )
            )
        return notes


def find_clusters(record: Record) -> Clusters:
    """Return the clusters, or say why the result cannot have robust errors.

    Of several outermost factors, the one with the most groups gives the clusters. The series of
    correlated errors count as a factor, and so do the unrelated sets of a linked term's groups.
    """
    design, kept = record.spec.design, record.structure.random
    if not record.spec.family.is_built_in:
        raise InputError(f"Robust errors need a built-in family, not a NumPyro function. {_CURE}")
    terms = {k: _renumbered(blocks(f)[f.group_index]) for k, f in design.groupings.items()}
    series = [
        (design.errors.terms[part.terms[0]].name, _renumbered(part.correlation.times.group_index))
        for part in design.correlated(record.structure.errors)
    ]
    # Rows stay grouped by the design even if a selection has dropped every random term.
    trends = {term.product for term in design.fixed.terms if len(term.columns) == 1}
    periods = [k for k in terms if design.factors[k].product in trends and len(terms) > 1]
    groups = [k for k in terms if k not in periods] or list(terms)
    named = [k for k in groups if kept[k]] or ([] if series else groups)
    options = [(design.factors[k].name, terms[k]) for k in named] + series
    options = [(name, codes) for name, codes in options if codes.any()]
    options = [each for each in options if all(is_within(s, each[1]) for _, s in series)]
    if not options:
        raise InputError(
            "Robust errors need two or more independent groups of rows, and this model has none: "
            f"it has no grouping factor, or one series, field or kinship links all rows. {_CURE}"
        )
    outermost = [
        (name, codes)
        for name, codes in options
        if not any(other.max() < codes.max() and is_within(codes, other) for _, other in options)
    ]
    name, codes = max(outermost, key=lambda each: each[1].max())
    inside = tuple(k for k in terms if kept[k] and is_within(terms[k], codes))
    outside = [k for k in terms if kept[k] and k not in inside]
    crossed, shared = (tuple(k for k in outside if (k in periods) == p) for p in (False, True))
    # A series is named as it was written, like ar1(t | g), and its clusters are the groups of g.
    name = name.rpartition("|")[2].removesuffix(")").strip() if "|" in name else name
    found = Clusters(name, codes, inside, crossed, shared)
    _check_size(record, found)
    return found


def blocks(factor: RandomTerm) -> Array:
    """Return for each group its set, whose effects are independent of all others."""
    if isinstance(factor, LinkedTerm):
        return csgraph.connected_components(factor.between.inverse != 0, directed=False)[1]
    return np.arange(factor.n_groups)


def _renumbered(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]


def _check_size(record: Record, clusters: Clusters) -> None:
    """Refuse at once what would take over about a minute."""
    rows, widths = np.bincount(clusters.codes), np.full(clusters.count, len(record.fixed_columns))
    for k, factor in enumerate(record.spec.design.factors):
        counts = np.array(factor.n_groups)
        if k in clusters.inside:
            sets, parent = blocks(factor), np.zeros(factor.n_groups, int)
            parent[sets[factor.group_index]] = clusters.codes
            counts = np.bincount(parent[sets], minlength=clusters.count)
        widths = widths + counts * len(record.random_columns(k))
    sizes = np.minimum(rows, widths).astype(float)
    if (sizes**3 + rows * widths**2.0 / 10).sum() > _MAX_OPERATIONS:
        raise InputError(
            f"Robust errors would take too long: a group of {clusters.name} has up to "
            f"{rows.max():,} rows, with {widths.max():,} coefficients and effects. {_CURE}"
        )
