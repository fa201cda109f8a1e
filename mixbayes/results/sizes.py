"""The weights or trials of new rows, on which the spread of an observation depends."""

from typing import Any

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError, listing
from mixbayes.models import frames
from mixbayes.models.families.base import Rows
from mixbayes.models.families.response import is_whole
from mixbayes.models.formula.model_frame import wanted_columns
from mixbayes.models.formula.parser import parse
from mixbayes.models.recipe import Recipe
from mixbayes.models.specification import Specification


def weights_move_mean(spec: Specification) -> bool:
    """Tell whether weights divide a variance on a transformed scale, and so change the mean."""
    return "precision" in spec.design.rows and spec.family.underlying is not spec.family


def new_sizes(spec: Specification, data: Any) -> Rows:
    """Read them from `data`. If it has none, those that all fitted rows share still hold."""
    rows = spec.design.rows
    name = next((name for name in ("precision", "trials") if name in rows), None)
    if name is None:
        return {}
    what = "trials" if name == "trials" else "weights"
    values, advice = _read(spec, data, what)
    if values is None:
        if np.ptp(rows[name]):
            moves_mean = weights_move_mean(spec)
            raise InputError(
                f"The {'mean' if moves_mean else 'spread'} of a new observation depends on its "
                f"{what}, which differ between the fitted rows. {advice}"
                + ("." if moves_mean else ", or use kind='mean'.")
            )
        return {}
    known = values[~np.isnan(values)]
    if not (np.isfinite(known) & (known > 0)).all() or (what == name and not is_whole(known).all()):
        need = "positive whole numbers" if what == name else "positive"
        raise InputError(f"The {what} of new observations must be {need}.")
    return {name: values.round() if what == name else values}


def _read(spec: Specification, data: Any, what: str) -> tuple[Array | None, str]:
    """Return what `data` gives, if anything, and how it could."""
    column = spec.options.get("weights")
    if spec.recipe is None:
        # With no trials of its own, a proportion's weights are its trials.
        keys = [what, *["weights"] * (spec.design.weights is None)]
        if (key := next((key for key in keys if key in data), None)) is None:
            return None, f"Add the key {what!r}"
        frames.check_lengths({"X": data["X"], key: data[key]})
        return frames.numbers(key, frames.as_vector(key, data[key])), ""
    if len(counts := parse(spec.recipe.formula).response) == 2:
        return _total(spec.recipe, counts, data), f"Give the columns of {listing(counts)}"
    if not isinstance(column, str) or spec.design.weights is not None:
        return None, "Build the model with weights='column', so that new data can give them"
    if column not in frames.column_names(data, [column]):
        return None, f"Give the column {column!r}"
    return frames.numbers(column, frames.column(frames.as_frame(data, [column]), column)), ""


def _total(recipe: Recipe, counts: tuple[str, ...], data: Any) -> Array | None:
    """Add successes and failures. A column that cancels, as k in cbind(k, n - k), may be absent."""
    wanted = wanted_columns(counts, data)
    present = [name for name in wanted if name in frames.column_names(data, wanted)]
    if not present:
        return None
    frame = frames.as_frame(data, present).reindex(columns=wanted)
    totals: list[Any] = []
    for guess in (0, 1):
        # Unequal guesses keep two unknown columns from cancelling each other.
        filled = frame.assign(
            **{
                name: frames.column(frame, name)
                .astype(object)
                .where(frame[name].notna(), guess * k)
                for k, name in enumerate(wanted, 1)
                if frame[name].isna().any()
            }
        ).infer_objects()
        totals.append(sum(frames.numbers(s, recipe.evaluate(s, filled)) for s in counts))
    is_known = np.isclose(totals[0], totals[1], rtol=0)
    return np.where(is_known, totals[0], np.nan) if is_known.any() or present == wanted else None
