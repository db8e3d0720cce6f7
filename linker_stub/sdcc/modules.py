"""Makes a module of each object: from its source if that gives it, or else from the object alone.

The pieces are the object's own, whichever way it goes, so they can be placed before this is done.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

from spanfit.linker_stub.sdcc import from_object, from_source, rel
from spanfit.linker_stub.sdcc.holds import Entries
from spanfit.linker_stub.sdcc.script import Script
from spanfit.linker_stub.sdcc.script_constraints import falls_through
from spanfit.model.diagnostics import Diagnostics, count
from spanfit.model.sites import Align
from spanfit.model.stream import GAP, Unit
from spanfit.model.target import Target
from spanfit.targets.mcs51.sdas import placement
from spanfit.targets.mcs51.sdas.areas import Area, Attribute, Counter, Piece


def adopt_attributes(
    areas: Mapping[str, Area], objects: Iterable[rel.Object], diagnostics: Diagnostics
) -> None:
    """sdld gives every piece the attributes of its area's first, whatever its own module says."""
    for made in objects:
        for piece, contents in zip(made.pieces, made.contents):
            area = areas[piece.name.upper()]
            mask = Attribute.ABS | (Attribute.OVR if area.flags & Attribute.CODE else 0)
            if (piece.flags ^ area.flags) & mask:
                piece.flags, made.has_other_attributes = area.flags, True
                if not area.flags & Attribute.ABS:
                    piece.origin = 0
                    if contents.end > piece.size:
                        message = (
                            f"the area '{area.name}' is relocatable elsewhere in the program, "
                            "so it cannot have an origin here"
                        )
                        diagnostics.error(piece.where, message, piece.name)


def read(
    script: Script,
    objects: Sequence[rel.Object],
    areas: Mapping[str, Area],
    addresses: Mapping[Piece, int],
    target: Target,
    diagnostics: Diagnostics,
    kept: Collection[str],
) -> list[Unit]:
    """`addresses` are those that sdld gives the code, and `kept` has the names from `--keep`."""
    wanted = {name for made in objects for name in made.references}
    entries = Entries(wanted, {*kept, *(f"_{name}" for name in kept)})
    movable = {
        piece: addresses[piece] for it in areas.values() if it.movable for piece in it.pieces
    }
    vectors = next((it for it in areas.get("HOME", Area("", 0)).pieces if it.size), None)
    units = []
    for number, made in enumerate(objects):
        unit = None
        if number < len(script.objects) and not made.has_other_attributes:
            unit = from_source.read(target, made, script.folder, diagnostics)
        if unit is None:
            unit = from_object.build(target, diagnostics, made, movable, entries, vectors)
            _check_complete(made, movable, diagnostics)
        units.append(unit)
    _share_absolute_labels(units, objects)
    for area in areas.values():
        if area.movable:
            _restore_padding(area, addresses, target)
    return units


def _check_complete(made: rel.Object, movable: Collection[Piece], diagnostics: Diagnostics) -> None:
    """Nothing marks the end of an object, so one that was cut between two lines only lacks bytes.

    Bytes may also be missing because they are reserved, or because the build has added one.
    """
    for piece, contents in zip(made.pieces, made.contents):
        if piece not in movable or (missing := piece.size - contents.end) <= 0:
            continue
        is_code = made.is_compiled and piece.name not in placement.CONSTANTS
        is_reserved = contents.last_gap >= contents.end and not is_code
        is_padded = missing == 1 and piece.size % 2 == 0 and piece.name not in placement.CONSTANTS
        if is_padded and is_code and not piece.name.startswith(placement.STARTUP):
            is_padded = not falls_through(piece)
        if not (is_reserved or is_padded):
            message = (
                f"this object is truncated: the area '{piece.name}' "
                f"lacks its last {count(missing, 'byte')}"
            )
            return diagnostics.error(piece.where, message, piece.name)


def _restore_padding(area: Area, addresses: Mapping[Piece, int], target: Target) -> None:
    """A piece may be larger than its contents, because the build has changed its size.

    If that has made it end at an even address, the build means every module to start at one.
    """
    spare = {piece: piece.size - Counter().end(piece.sections[0]) for piece in area.pieces}
    even = {
        piece
        for piece in area.pieces
        if piece.size and spare[piece] < 2 and addresses[piece] % 2 == piece.size % 2 == 0
    }
    is_aligned = any(spare[piece] for piece in even)
    for piece in area.pieces:
        (section,) = piece.sections
        if is_aligned and piece in even:
            section.mark(piece.where, is_data=True)
            section.add_site(Align(2, None if spare[piece] else target.nops), 0, piece.where)
        elif spare[piece]:
            section.mark(piece.where, is_data=True)
            section.add_site(GAP, spare[piece], piece.where)


def _share_absolute_labels(units: Sequence[Unit], objects: Sequence[rel.Object]) -> None:
    """Modules that include one header may each define a name, at the same absolute address."""
    first: dict[str, int] = {}
    for unit, made in zip(units, objects):
        for name, (piece, value, _) in made.definitions.items():
            absolute = piece is None or made.pieces[piece].flags & Attribute.ABS
            if absolute and first.get(name) == value and name in unit.names:
                unit.names[name].linkage = None
            elif absolute:
                first.setdefault(name, value)
