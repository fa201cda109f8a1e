"""Saved results: a ZIP archive of one JSON document and its arrays. See docs/files.md.

The names in `_TYPES`, and the fields of those classes, are the format. Changing either takes a
new `VERSION` and a migration in `load`.
"""

import dataclasses
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from mixbayes._arrays import Array
from mixbayes._errors import ConvergenceWarning, DataWarning, EstimateWarning, InputError
from mixbayes._limits import check_memory
from mixbayes._version import __version__
from mixbayes.inference._estimates import Estimates, RandomEstimates
from mixbayes.models._design import Column, Design, Effects, Factor, Structure, Term
from mixbayes.models._specification import Specification
from mixbayes.models.families._base import Family
from mixbayes.models.formula._encoding import Variable
from mixbayes.models.formula._recipe import Recipe
from mixbayes.results._record import Record
from mixbayes.results._summary import sections

FORMAT, VERSION = "mixbayes-result", 1
_DOCUMENT = "result.json"
_TYPES: dict[str, Any] = {
    "result": Record,
    "model": Specification,
    "design": Design,
    "effects": Effects,
    "term": Term,
    "column": Column,
    "factor": Factor,
    "family": Family,
    "recipe": Recipe,
    "variable": Variable,
    "structure": Structure,
    "estimates": Estimates,
    "random_estimates": RandomEstimates,
}
_TAGS = {kind: tag for tag, kind in _TYPES.items()}
_WARNINGS = {kind.__name__: kind for kind in (DataWarning, EstimateWarning, ConvergenceWarning)}
# Code, and the licence to run it, never come from a file.
_NOT_STORED: dict[str, dict[str, Any]] = {"family": {"define": None}, "recipe": {"trusted": False}}


def write_atomically(path: str | os.PathLike[str], write: Callable[[IO[bytes]], Any]) -> None:
    """Write a file beside `path`, and only then move it into place."""
    target = Path(path).expanduser().resolve()
    temporary = target.parent / f".mixbayes-{uuid.uuid4().hex}.tmp"
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {str(path)!r}: it exists and is not a plain file.")
        try:
            with temporary.open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from error


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a record."""
    arrays: list[Array] = []
    document = {"format": FORMAT, "version": VERSION, "written_by": f"mixbayes {__version__}"}
    text = json.dumps(document | {"result": _encode(record, arrays)}, allow_nan=False)

    def write(file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_DOCUMENT, text)
            for k, array in enumerate(arrays):
                with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    write_atomically(path, write)


def load(path: str | os.PathLike[str]) -> Record:
    """Read a record, or say why the file does not hold one."""
    name = repr(str(path))
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_memory(size / 8, f"Reading {name}", "Open it on a larger machine.")
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT or document["version"] < 1:
                raise ValueError("another format")
            if document["version"] > VERSION:
                raise InputError(
                    f"{name} has format version {document['version']}, from a newer mixbayes; "
                    f"this one reads up to version {VERSION}. Upgrade mixbayes."
                )
            record = _decode(document["result"], archive)
            sections(record)  # Touches every part, so that an inconsistent file fails here.
            return record
    except InputError:
        raise
    except (
        zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError,
        AttributeError, RuntimeError, MemoryError,
    ) as error:  # fmt: skip
        raise InputError(
            f"{name} is not a result saved by mixbayes, or is truncated or damaged ({error})."
        ) from error


def _encode(value: Any, arrays: list[Array]) -> Any:
    """Return JSON data. Every JSON object has one key, which names the type of its value."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, Warning):
        return {"warning": [type(value).__name__, str(value)]}
    if isinstance(value, pd.Index):
        levels = [_level(value.get_level_values(k)) for k in range(value.nlevels)]
        return {"index": _encode(levels, arrays)}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, frozenset):
        return {"set": _encode(sorted(value), arrays)}
    if isinstance(value, dict):
        return {"map": [_encode(list(pair), arrays) for pair in value.items()]}
    tag = _TAGS[type(value)]
    names = (f.name for f in dataclasses.fields(value) if f.name not in _NOT_STORED.get(tag, {}))
    return {tag: {name: _encode(getattr(value, name), arrays) for name in names}}


def _level(index: pd.Index) -> list[Any]:
    """Return a level's name, values and time zone. Labels of any other type become text."""
    name = None if index.name is None else str(index.name)
    if isinstance(index, pd.DatetimeIndex) and index.tz:
        return [name, index.tz_convert(None).to_numpy(), str(index.tz)]
    values = np.asarray(index)
    if values.dtype.kind in "biufmM":
        return [name, values, None]
    return [name, [x if isinstance(x, str | int | float) else str(x) for x in values], None]


def _decode(data: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(data, list):
        return [_decode(item, archive) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if tag == "array":
        with archive.open(f"arrays/{content}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)
    if tag in _TYPES:
        fields = {name: _decode(value, archive) for name, value in content.items()}
        return _TYPES[tag](**fields | _NOT_STORED.get(tag, {}))
    builders: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "tuple": tuple,
        "set": frozenset,
        "map": dict,
        "index": _index,
        "warning": lambda pair: _WARNINGS[pair[0]](pair[1]),
    }
    return builders[tag](_decode(content, archive))


def _index(levels: list[Any]) -> pd.Index:
    parts = [
        pd.DatetimeIndex(values, tz="UTC", name=name).tz_convert(zone)
        if zone
        else pd.Index(values, name=name)
        for name, values, zone in levels
    ]
    return pd.MultiIndex.from_arrays(parts) if parts[1:] else parts[0]
