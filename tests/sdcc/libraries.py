"""Decodes every member of SDCC's libraries for the 8051."""

from pathlib import Path
from typing import NamedTuple

from spanfit.host.session import Session
from spanfit.linker_stub import archive
from spanfit.linker_stub.sdcc import from_object, holds, rel
from spanfit.model.diagnostics import Diagnostics
from spanfit.targets.mcs51.sdas.areas import Area
from support.tools import need

MODELS = ["small", "medium", "large", "huge", "small-stack-auto", "large-stack-auto"]


class Member(NamedTuple):
    name: str
    data: bytes
    size: int
    """Of all that it puts in code memory, with its constants."""
    decoded: int


def folder_of(model):
    return Path(need("sdcc")).resolve().parents[1] / "share/sdcc/lib" / model


def members(model):
    target = Session().target("mcs51")
    for library in sorted(folder_of(model).glob("*.lib")):
        for name, data in archive.members(library.read_bytes()):
            diagnostics = Diagnostics()
            made = rel.read(name, data, diagnostics)
            movable = {piece: 0 for piece in made.pieces if Area(piece.name, piece.flags).movable}
            entries = holds.Entries(made.definitions, ())
            unit = from_object.build(target, diagnostics, made, movable, entries)
            freed = {each.part for each in unit.decoded}
            decoded = sum(piece.size for piece in movable if piece.where in freed)
            yield Member(name, data, sum(piece.size for piece in movable), decoded)
