"""The fixed header of the records, and the digest that ties them to one file.

The digest covers the whole object. Whatever another tool changes (bytes, symbols, relocations,
the numbering of sections), the records no longer match, and are not used.
"""

from __future__ import annotations

import json
import struct
import zlib
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

from spanfit.model import limits
from spanfit.model.diagnostics import BadInput

SECTION = ".spanfit"
VERSION = 2
CORRUPT = "its relaxation records are corrupt"

_LARGE = 1 << 21
_MAGIC = b"SPANFIT\0"
_HEADER = struct.Struct("<8sII32s")
_DIGEST = slice(16, 48)


def wrap(body: dict[str, Any]) -> bytes:
    text = json.dumps(body, separators=(",", ":"), check_circular=False)
    del body  # The bytes can take its memory.
    packed = zlib.compress(text.encode("ascii"), 1)
    return _HEADER.pack(_MAGIC, VERSION, len(packed), b"") + packed


def seal(file: bytearray, offset: int) -> None:
    """Fill in the digest of a finished object whose records start at `offset`."""
    file[offset + _DIGEST.start : offset + _DIGEST.stop] = _digest(file, offset)


def unwrap(file: bytes, offset: int, size: int) -> tuple[int, Any, bool]:
    """The version, the body, and whether that is of the file as it is now. Raises `BadInput`."""
    section = file[offset : offset + size]
    if len(section) < _HEADER.size or not section.startswith(_MAGIC):
        raise BadInput(CORRUPT)
    _, version, length, digest = _HEADER.unpack_from(section)
    if not 1 <= version <= VERSION:
        advice = "upgrade spanfit, or assemble it again" if version else "it is corrupt"
        raise BadInput(
            f"its relaxation records have version {version}, "
            f"and this spanfit reads versions 1 to {VERSION}; {advice}"
        )
    try:
        inflater = zlib.decompressobj()
        text = inflater.decompress(section[_HEADER.size :][:length], limits.INPUT_BYTES)
        if not inflater.eof:
            raise ValueError
        return version, json.loads(text), digest == _digest(file, offset)
    except (zlib.error, ValueError, RecursionError):
        raise BadInput(CORRUPT) from None


@cache
def _sha256(is_large: bool) -> Any:
    """`hashlib` loads OpenSSL, which is worth its time only for a large file."""
    for name in ("_sha2", "_sha256") if not is_large else ():
        with suppress(ImportError):
            return import_module(name).sha256
    return import_module("hashlib").sha256


def _digest(file: bytes | bytearray, offset: int) -> bytes:
    with memoryview(file) as view:
        digest = _sha256(len(view) > _LARGE)()
        digest.update(view[: offset + _DIGEST.start])
        digest.update(view[offset + _DIGEST.stop :])
    return bytes(digest.digest())
