"""The check for groups that are unlike the others."""

import numpy as np
from scipy import special

from mixbayes._arrays import Array, apply, outer
from mixbayes.analysis.checks.finding import Finding
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.results.record import Record
from mixbayes.results.rows import fitted_point

_LEAST_GROUPS = 8


def outlying_groups(record: Record) -> Finding | None:
    """Test the most extreme group of each factor against the scatter of the others."""
    found = []
    for k, factor in record.spec.design.groupings.items():
        if factor.is_linked or (factor.sizes.max() == 1 and record.spec.design.correlations):
            continue
        effects = standard_effects(record, k)
        (n_groups, size), n_level = effects.shape, _group_level(record, k)
        df = n_groups - 1 - n_level - size
        if not size or factor.is_standard or n_groups < _LEAST_GROUPS or df < 3:
            continue
        scatter = effects.T @ effects
        if not record.spec.family.underlying.is_gaussian:
            # Small counts give predictions less scatter than a normal approximation says.
            values, vectors = np.linalg.eigh(scatter)
            scatter = vectors * np.maximum(values, n_groups - 1 - n_level) @ vectors.T
        shares = np.einsum("ga,ga->g", effects @ np.linalg.pinv(scatter, hermitian=True), effects)
        shares = (shares * n_groups / (n_groups - 1)).clip(0, 1)
        # Wilks's test: among normal vectors, one's share of the scatter has a beta distribution.
        tails = special.betaincc(size / 2, df / 2, shares).clip(1e-300)
        found.append((tails.min() * n_groups, factor, shares, tails))
    if not found:
        return None
    p_value, factor, shares, tails = min(found, key=lambda each: each[0])
    worst = np.argsort(tails, kind="stable")[: max(1, (tails * len(tails) < 0.05).sum())]
    names = ", ".join(_label(factor, j) for j in worst[:5]) + ", ..." * (len(worst) > 5)
    return Finding(
        factor.name,
        float(-special.ndtri(tails.min() / 2)),
        min(p_value * len(found), 1.0),
        float(shares[worst].sum()),
        f"The effects of {factor.name} {names} are far from those of the other groups",
        advice=f"look at {factor.name} {names}, and select again without those rows",
    )


def standard_effects(record: Record, k: int) -> Array:
    """Return factor `k`'s predicted effects, each scaled by its own covariance under the model."""
    estimates = record.estimates.random[k]
    sd = np.linalg.norm(estimates.root, axis=1)
    if not sd.any():
        return np.zeros((len(estimates.mean), 0))
    sd = np.where(sd > 0, sd, 1.0)
    left, sizes, _ = np.linalg.svd(estimates.root / sd[:, None], full_matrices=False)
    unit = (left / np.where(sizes > 1e-3, sizes, np.inf))[:, sizes > 1e-3] / sd[:, None]
    identity, unknown = np.eye(unit.shape[1]), unit.T @ estimates.cov @ unit
    if record.spec.family.is_built_in and record.spec.family.is_count:
        lacking = _shortfall(record, k, estimates.root @ estimates.root.T @ unit)
        unknown = np.linalg.solve(identity + unknown @ lacking, unknown)
    known = identity - unknown
    effects = estimates.mean @ unit
    if unit.shape[1] == 1:
        return effects / np.sqrt(np.where(known[:, 0] > 1e-6, known[:, 0], np.inf))
    values, vectors = np.linalg.eigh(known)
    scaled = apply(vectors.mT, effects) / np.sqrt(np.where(values > 1e-6, values, np.inf))
    return apply(vectors, scaled)


def _shortfall(record: Record, k: int, root: Array) -> Array:
    """Return by group the expected information about its standard effects that its rows lack.

    An overdispersed count can pull on an effect while its density has no curvature at all. By the
    curvature alone, the prediction would then seem far beyond its own small spread.
    """
    spec, design, factor = record.spec, record.spec.design, record.spec.design.factors[k]
    point = fitted_point(spec, record.structure, record.estimates)
    curvature = -spec.family.leading(point, design.rows)[2]
    gaps = (spec.family.expected_weights(point, design.rows) - curvature).clip(0)
    gaps *= 1.0 if design.weights is None else design.weights
    loadings = factor.effects.matrix[:, record.random_columns(k)] @ root
    total = np.zeros((factor.n_groups, root.shape[1], root.shape[1]))
    np.add.at(total, factor.group_index, outer(gaps[:, None] * loadings, loadings))
    return total


def _group_level(record: Record, k: int) -> int:
    design = record.spec.design
    return len(design.fixed.columns(record.structure.fixed & design.group_level[k]))


def _label(factor: RandomTerm, j: int) -> str:
    label = factor.labels[j]
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
