"""The rows that the checks read."""

from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array
from mixbayes.analysis.residuals import residuals
from mixbayes.models.families.response import is_whole
from mixbayes.results.record import Record

_ENOUGH_ROWS, _LEAST_SHARE, _LEAST_GROUPS = 4_000, 0.05, 20
_MAX_COPIES, _TYPICAL = 200_000, 1.15


def sampled(record: Record) -> Record:
    """Write out rows whose weights count them, and thin large data to some whole groups."""
    design = record.spec.design
    if design.weights is not None and is_whole(design.weights).all():
        scale = min(1.0, max(_MAX_COPIES, 4 * design.n_obs) / design.weights.sum())
        copies = (design.weights * scale).round().astype(int)
        record = _take(record, np.repeat(np.arange(design.n_obs), copies))
    rows = _some_groups(record)
    return _take(record, rows) if rows is not None and _is_typical(record, rows) else record


def _is_typical(record: Record, rows: Array) -> bool:
    """Tell whether some rows have their share of the residuals, and so miss no wild ones."""
    kind = "response" if record.spec.family.link == "identity" else "pearson"
    squares = residuals(record, kind) ** 2
    return bool(squares.mean() < _TYPICAL * squares[rows].mean())


def _some_groups(record: Record) -> Array | None:
    """Pick the rows of every k-th outermost group, in an order that only their data decide."""
    design = record.spec.design
    step = int(design.n_obs / max(_ENOUGH_ROWS, _LEAST_SHARE * design.n_obs))
    if step < 2 or not design.groupings or design.is_linked:
        return None
    outer = min(design.groupings.values(), key=lambda factor: factor.n_groups)
    step = min(step, outer.n_groups // _LEAST_GROUPS)
    if step < 2 or not all(f is outer or f.is_within(outer) for f in design.groupings.values()):
        return None
    if not all(each.times.is_within(outer.group_index) for each in design.correlations):
        return None
    keys = []
    for values in (design.fixed.matrix @ record.estimates.fixed, design.y):
        standard = (values - values.mean()) / (values.std() if np.ptp(values) else np.inf)
        keys.append(np.bincount(outer.group_index, standard + standard**2).round(6))
    chosen = np.zeros(outer.n_groups, bool)
    chosen[np.lexsort([*keys, outer.sizes])[step // 2 :: step]] = True
    return np.flatnonzero(chosen[outer.group_index])


def _take(record: Record, rows: Array) -> Record:
    spec, design, factors, random = record.spec, record.spec.design, [], []
    for factor, each in zip(design.factors, record.estimates.random):
        groups, index = np.unique(factor.group_index[rows], return_inverse=True)
        if factor.is_linked:
            groups, index = np.arange(factor.n_groups), factor.group_index[rows]
        labels, effects = factor.labels[groups], factor.effects.take(rows)
        factors.append(replace(factor, labels=labels, group_index=index, effects=effects))
        random.append(replace(each, mean=each.mean[groups], cov=each.cov[groups]))
    spec = replace(
        spec,
        design=design.take(rows, factors),
        data=None if spec.data is None else spec.data.iloc[rows],
    )
    return replace(record, spec=spec, estimates=replace(record.estimates, random=tuple(random)))
