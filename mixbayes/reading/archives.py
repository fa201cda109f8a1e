"""Take a table's file out of an archive."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import PurePath

from mixbayes._errors import InputError, listing

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"\xfd7zXZ\x00": lzma.decompress,
    **{b"BZh%d1AY&SY" % level: bz2.decompress for level in range(1, 10)},
}
_OTHERS = (b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07", b"\x28\xb5\x2f\xfd")
SIGNATURES = (*_ZIP, *_COMPRESSED, *_OTHERS)


def unpack(content: bytes, name: str) -> tuple[str, bytes] | None:
    """Return the name and the content of the one file in an archive, or None if it is none."""
    if content.startswith(_OTHERS) or content[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("it is a tar, 7z, RAR or Zstandard archive. Unpack it first.")
    for magic, decompress in _COMPRESSED.items():
        if content.startswith(magic):
            return PurePath(name).stem, decompress(content)
    if not content.startswith(_ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # A workbook is a ZIP archive too.
        if {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()):
            return None
        # macOS adds hidden files of its own.
        files = [
            each
            for each in archive.infolist()
            if not each.is_dir() and not PurePath(each.filename).name.startswith(".")
        ]
        if len(files) != 1:
            held = listing(each.filename for each in files) or "no file"
            raise InputError(f"this ZIP archive holds {held}. Unpack it, and read one file.")
        if files[0].flag_bits & 1:
            raise InputError("this ZIP archive has a password. Unpack it first.")
        return files[0].filename, archive.read(files[0])
