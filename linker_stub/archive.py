"""The members of an `ar` archive, in the GNU or the BSD flavour."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex

_MAGIC, _THIN = b"!<arch>\n", b"!<thin>\n"
_HEADER = struct.Struct("16s32x10s2s")
# The symbol index in each of its flavours, and GNU ar's list of the libraries that this one needs.
_BOOKKEEPING = regex(rb"/|/SYM64/|(__\.SYMDEF(_64)?( SORTED)?|__\.LIBDEP)/?")


def is_archive(data: bytes) -> bool:
    return data.startswith((_MAGIC, _THIN))


def members(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Each member's name and contents, less the archive's own. Raises `BadInput`."""
    if data.startswith(_THIN):
        raise BadInput("thin archives are not supported; make it without the modifier T")
    long_names = b""
    for name, body in _entries(data):
        if name == b"//":
            long_names = body
            continue
        if name.startswith(b"#1/") and name[3:].isdigit():
            name, body = body[: int(name[3:])].rstrip(b"\0"), body[int(name[3:]) :]
        elif name.startswith(b"/") and name[1:].isdigit():
            name = long_names[int(name[1:]) :].partition(b"\n")[0]
        if not _BOOKKEEPING.fullmatch(name):
            yield name.removesuffix(b"/").decode(errors="replace"), body


def _entries(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    position = len(_MAGIC)
    while position < len(data):
        start = position + _HEADER.size
        name, size, mark = _HEADER.unpack(data[position:start].ljust(_HEADER.size))
        if mark != b"`\n" or not size.strip().isdigit() or start + int(size) > len(data):
            raise BadInput(f"this archive is truncated or corrupt at byte {position:,}")
        end = start + int(size)
        yield name.rstrip(), data[start:end]
        position = end + end % 2
