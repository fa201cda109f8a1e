"""The archive: one JSON document of plain data, and the arrays that it points to."""

import json
import math
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from mixbayes._arrays import Array
from mixbayes._errors import InputError
from mixbayes._limits import check_memory
from mixbayes._version import __version__
from mixbayes.export.saved import version1, version2
from mixbayes.export.writing import PathLike, write_atomically

FORMAT, VERSION = "mixbayes-result", 3
_DOCUMENT = "result.json"
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError,
    AttributeError, RuntimeError, MemoryError,
)  # fmt: skip

T = TypeVar("T")
Reader = Callable[[dict[str, Any]], T]
"""Builds an object from the content of a file of the present version."""


def save(content: dict[str, Any], path: PathLike, read: Reader[Any]) -> None:
    """Write plain data, having checked that `read` will be able to use it."""
    arrays: list[Array] = []
    header = {"format": FORMAT, "version": VERSION, "written_by": f"mixbayes {__version__}"}
    try:
        text = json.dumps(header | {"content": _encode(content, arrays)}, allow_nan=False)
        read(_decode(json.loads(text)["content"], arrays.__getitem__))
    except _DAMAGE as error:
        raise InputError(f"This could not be loaded again, so it is not saved: {error}") from error

    def write(file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr(_DOCUMENT, text)
            for k, array in enumerate(arrays):
                with archive.open(f"arrays/{k}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    write_atomically(path, write)


def load(path: PathLike, read: Reader[T]) -> T:
    """Read a file of any version, or say why it cannot be read."""
    name = repr(str(path))
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_memory(size / 8, f"Reading {name}", "Open it on a larger machine.")
            return read(_content(archive, name))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{name} is not a result saved by mixbayes, or is truncated or damaged ({error})."
        ) from error


def _content(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    def array(number: int) -> Array:
        with archive.open(f"arrays/{number}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] != FORMAT or document["version"] < 1:
        raise ValueError("another format")
    if document["version"] > VERSION:
        raise InputError(
            f"{name} has format version {document['version']}, from a newer mixbayes; "
            f"this one reads up to version {VERSION}. Upgrade mixbayes."
        )
    if document["version"] == 1:
        content = version1.migrate(document["result"], array)
    else:
        content = _decode(document["content"], array)
    return version2.migrate(content) if document["version"] <= 2 else content


def _encode(value: Any, arrays: list[Array]) -> Any:
    """Return JSON data. What JSON lacks becomes an object whose one key starts with a dollar."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value)
        return {"$array": len(arrays) - 1}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if not isinstance(value, dict):
        raise TypeError(f"a {type(value).__name__} is not plain data")
    if all(isinstance(key, str) and not key.startswith("$") for key in value):
        return {key: _encode(item, arrays) for key, item in value.items()}
    return {"$map": _encode(list(value.items()), arrays)}


def _decode(data: Any, array: Callable[[int], Array]) -> Any:
    if isinstance(data, list):
        return [_decode(item, array) for item in data]
    if not isinstance(data, dict):
        return data
    fields = {key: _decode(value, array) for key, value in data.items()}
    builders: dict[str, Callable[[Any], Any]] = {"$array": array, "$float": float, "$map": dict}
    return next((build(fields[key]) for key, build in builders.items() if key in fields), fields)
