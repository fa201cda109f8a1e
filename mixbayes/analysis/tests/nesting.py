"""Whether one model is a special case of another, and whether it lies on its boundary."""

from dataclasses import replace

import numpy as np

from mixbayes._arrays import Array, coordinates
from mixbayes._errors import InputError
from mixbayes.analysis.criteria import n_parameters
from mixbayes.inference.layout import Layout
from mixbayes.inference.problem import Problem
from mixbayes.models.covariances.field import Field
from mixbayes.models.terms.grouped import RandomTerm
from mixbayes.models.terms.linked import LatentTerm
from mixbayes.results.record import Record


def is_on_boundary(small: Record, large: Record) -> bool:
    """Refuse a pair that is not nested. Tell whether `small` lies on the boundary of `large`."""
    _require(n_parameters(small) < n_parameters(large), "they have equally many parameters")
    inner, family = small.spec.family.plain, large.spec.family.plain
    is_limit = family.limit == inner.name and family.link == inner.link
    # A Bernoulli model is a binomial one, and a user's function is known only by its name.
    are_binomial = all(each.is_binary and not each.has_spread for each in (inner, family))
    is_alike = are_binomial if inner.is_built_in else inner.name == family.name
    is_same = inner == family or (is_alike and inner.link == family.link)
    _require(is_limit or is_same, "their families, links or cuts differ")

    constant = np.ones((small.spec.design.n_obs, 1))
    (a, own), (b, other) = (_fixed_part(r) for r in (small, large))
    b = b if family.has_intercept else np.hstack([constant, b])
    is_within = coordinates(np.column_stack([a, own - other]), b) is not None
    _require(is_within, "the larger lacks a fixed term or the offset of the smaller")

    inner_parts, parts = (
        {p.argument: p for p in r.spec.design.parts(r.structure.errors)} for r in (small, large)
    )
    for name, part in inner_parts.items():
        _require(
            name in parts and parts[name].contains(part),
            f"the larger lacks some of the smaller's {name}",
        )
    is_limit |= any(part.is_one_sided for name, part in parts.items() if name not in inner_parts)
    is_singular = _random_nesting(small, large)
    _require(is_singular is not None, "the larger lacks a random term of the smaller")
    return is_singular or is_limit


def _require(holds: bool, reason: str) -> None:
    if not holds:
        raise InputError(
            f"The fits are not nested: {reason}. Compare their aic or bic instead, from maximum "
            "likelihood fits."
        )


def _fixed_part(record: Record) -> tuple[Array, Array]:
    design = record.spec.design
    offset = np.zeros(design.n_obs) if design.offset is None else design.offset
    return design.fixed.matrix[:, record.fixed_columns], offset


def _at_start(factor: RandomTerm) -> RandomTerm:
    """Undo a latent term's estimates, in which two fits of one term differ."""
    if not isinstance(factor, LatentTerm):
        return factor
    field = factor.between
    return replace(factor, between=Field.of(field.kind, field.series, field.places))


def _times(factor: RandomTerm, z: Array, values: Array) -> Array:
    """Multiply `values` by the covariance that a factor's effects on `z` give the rows."""
    index = factor.group_index
    return z * factor.share(np.bincount(index, z * values, factor.n_groups))[index]


def _random_nesting(small: Record, large: Record) -> bool | None:
    """Tell whether `large` matches the covariances of `small` only by a singular one of its own.

    None if it cannot match them. Comparing what the covariances do to random vectors sees through
    names, codings, and ``(1 | g) + (1 | g:f)`` as a case of ``(f | g)``.
    """
    layouts, images = [], []
    n_rows = small.spec.design.n_obs
    probes = np.random.default_rng(0).standard_normal((int(np.clip(2e4 // n_rows, 1, 30)), n_rows))
    for record in (small, large):
        problem = Problem(record.spec)
        layouts.append(Layout(problem, record.structure))
        columns = [np.zeros((probes.size, 0))]
        for k, block in enumerate(layouts[-1].blocks):
            factor = _at_start(problem.design.factors[k])
            for zs in block.covariance.directions.mT @ (problem.Z(k) @ block.basis).T:
                image = [np.sum([_times(factor, z, v) for z in zs], 0) for v in probes]
                columns.append(np.ravel(image)[:, None])
        images.append(np.hstack(columns))
    solution = coordinates(*images)
    if solution is None:
        return None
    # Every direction of the smaller model at once: a covariance inside its range.
    weights, is_singular = solution.sum(axis=1), False
    for block in layouts[1].blocks:
        units = block.covariance.directions
        own, weights = np.split(weights, [len(units)])
        values = np.linalg.eigvalsh(np.tensordot(own, units @ units.mT, 1))
        if values.min(initial=0) < -1e-6:
            return None
        is_singular |= values.min(initial=1) < 1e-6
    ranks = [sum(block.size - block.rank for block in layout.blocks) for layout in layouts]
    return bool(is_singular or ranks[0] > ranks[1])
