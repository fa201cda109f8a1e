"""Labels of groups and levels: how they are named, and when two spellings are one label."""

import datetime
import decimal
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import InputError

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?)?")
_NUMBER = re.compile(r"[-+]?(\d{1,40}\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_TRUTHS = {"TRUE": 1, "True": 1, "true": 1, "FALSE": 0, "False": 0, "false": 0}


def level_name(level: Any) -> str:
    """Name a level, the same whether or not missing cells turned integers into floats."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def meaning(label: Any) -> Any:
    """Return the number or the time that a label spells, or else its text."""
    if isinstance(label, str):
        text = label.strip()
        if _NUMBER.fullmatch(text):
            return int(text) if text.lstrip("+-").isdigit() else float(text)
        if not _DATE.fullmatch(text):
            return _TRUTHS.get(text, label)
    elif isinstance(label, decimal.Decimal):
        return meaning(str(label))
    elif isinstance(label, numbers.Real | np.bool_):
        return label
    elif not isinstance(label, datetime.date | np.datetime64):
        return str(label)
    try:
        return pd.Timestamp(label)
    except ValueError:
        return str(label)


def _printed(label: Any) -> Hashable:
    """Like `meaning`, but only as programs print: the texts 7 and 7.0 agree, but not 7 and 007."""
    value = meaning(label)
    if isinstance(label, str) and isinstance(value, int | float) and label not in _TRUTHS:
        return value if label in (str(value), level_name(value)) else label
    return value


def match(labels: Iterable[Any], known: Sequence[Any] | pd.Index) -> Array:
    """Return the place of each label among the `known` ones, or -1.

    A label spelt the same way comes first. Failing that, it is the only known one that means the
    same. Two texts that differ in their padding, like "7" and "007", are never one label.
    """
    labels, known = (x.tolist() if isinstance(x, pd.Index) else list(x) for x in (labels, known))
    places = [-1] * len(labels)

    def attempt(key: Callable[[Any], Hashable], both_text: bool = True) -> None:
        if not (open_ := [i for i, place in enumerate(places) if place < 0]):
            return
        found: dict[Hashable, int] = {}
        for k, value in enumerate(map(key, known)):
            found[value] = -1 if value in found else k
        for i in open_:
            k = found.get(key(labels[i]), -1)
            if k >= 0 and (both_text or isinstance(labels[i], str) != isinstance(known[k], str)):
                places[i] = k

    attempt(level_name)
    attempt(_printed)
    attempt(meaning, both_text=False)
    return np.array(places, int)


def factorize(values: pd.Series) -> tuple[Array, pd.Index]:
    """Code labels as integers, in category order or else sorted. Missing labels get -1."""
    if values.dtype == np.int64 and len(values):
        integers = np.asarray(values.values)
        low = int(integers.min())
        if int(integers.max()) - low < 4 * len(integers):
            # Counting is several times as fast as hashing and sorting.
            shifted = integers - low
            occurs = np.bincount(shifted) > 0
            return (occurs.cumsum() - 1)[shifted], pd.Index(occurs.nonzero()[0] + low, copy=False)
    if isinstance(values.dtype, pd.StringDtype):
        codes, texts = values.array.factorize()
        order = np.array(sorted(range(len(texts)), key=texts.tolist().__getitem__), int)
        return np.concatenate([order.argsort(), [-1]])[codes], pd.Index(
            texts.take(order), copy=False
        )
    try:
        codes, levels = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"{values.name!r} holds lists or other collections. Each cell must be one number or "
            "label."
        ) from None
    rank, twin = None, np.arange(len(levels))
    if isinstance(levels, pd.CategoricalIndex):
        rank, levels = levels.codes, levels.astype(levels.categories.dtype)
    if levels.dtype == object and len(set(map(type, labels := levels.tolist()))) > 1:
        twin = _twins(labels)
        order = np.array(
            sorted(set(twin), key=lambda k: _rank(labels[k]) if rank is None else rank[k])
        )
    else:
        order = (levels if rank is None else rank).argsort()
    place = np.empty(len(levels), int)
    place[order] = np.arange(len(order))
    return np.append(place[twin], -1)[codes], levels.take(order)


def _twins(labels: list[Any]) -> Array:
    """Return the label that stands for each: of 7 and "7", the number."""
    twin = np.arange(len(labels))
    texts = [k for k, label in enumerate(labels) if isinstance(label, str)]
    first: dict[Hashable, int] = {}
    for k, label in enumerate(labels):
        if not isinstance(label, str):
            twin[k] = first.setdefault(meaning(label), k)
    for k in texts:
        twin[k] = first.get(_printed(labels[k]), k)
    # A padded text joins a number only if no other text spells that number.
    lone = sorted(set(first.values()) - set(twin[texts].tolist()))
    for k, place in zip(lone, match([labels[k] for k in lone], [labels[k] for k in texts])):
        if place >= 0:
            twin[texts[place]] = k
    return twin


def _rank(label: Any) -> tuple[int, Any, str]:
    value = meaning(label)
    return (0, value, str(label)) if isinstance(value, numbers.Real) else (1, 0, str(value))


def locate(labels: Sequence[pd.Series], known: pd.Index) -> Array:
    """Return each row's place among the `known` groups, or -1. Each Series is one of its levels."""
    rows, groups = np.zeros(len(labels[0]), int), np.zeros(len(known), int)
    for k, values in enumerate(labels):
        own, levels = pd.factorize(known.get_level_values(k))
        codes, seen = factorize(values)
        places = np.append(match(seen, levels), -1)[codes]
        # Number the combinations so far, so that the codes stay small.
        groups, combinations = pd.factorize(groups * len(levels) + own)
        found = pd.Index(combinations).get_indexer(pd.Index(rows * len(levels) + places))
        rows = np.where((rows < 0) | (places < 0), -1, found)
    place = np.full(len(known) + 1, -1)
    place[groups] = np.arange(len(known))
    return place[rows]
