"""The order of areas, and where sdld puts those in code memory.

Absolute areas come first. Each of the others starts at its base, or else where the one before it
ended, and each of its pieces goes in the next hole that is large enough.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from spanfit.targets.mcs51.sdas.areas import DEFAULT_AREA, Area, Attribute, Piece

BANKS = {f"REG_BANK_{bank}": 8 * bank for bank in range(4)}
BIT_BYTES = range(0x20, 0x30)
STARTUP = "GS"
"""The areas whose names start so run into each other, from GSINIT0 to GSFINAL."""
CONSTANTS = ("CONST", "XINIT")

# sdld declares these itself, so no module decides their order or their attributes.
_BUILT_IN = {
    "BSEG_BYTES": 0,
    DEFAULT_AREA: 0,
    **dict.fromkeys(BANKS, Attribute.OVR),
    "BSEG": Attribute.BIT,
    "BIT_BANK": Attribute.OVR,
    "DSEG": 0,
    "OSEG": Attribute.OVR,
    "ISEG": 0,
    "SSEG": Attribute.OVR,
}
_ROW = 32
_HORIZON = 0x20000
"""What is past this address will not fit anyway, so it need not be kept apart."""


def gather(pieces: Iterable[Piece]) -> dict[str, Area]:
    """The areas by their names in upper case, in the order in which they are placed."""
    areas = {name: Area(name, flags) for name, flags in _BUILT_IN.items()}
    for name, base in {**BANKS, "BSEG_BYTES": BIT_BYTES.start}.items():
        areas[name].base = base
    for piece in pieces:
        key = piece.name.upper()
        if key not in areas:
            areas[key] = Area(piece.name, piece.flags)
        areas[key].pieces.append(piece)
    return dict(sorted(areas.items(), key=lambda item: not item[1].flags & Attribute.ABS))


class Memory:
    """Which bytes are taken.

    sdld searches in rows of 32 bytes. After a clash it goes on from the last byte taken in that
    row, and may overshoot by as much as its start was into a row, or stop on bytes that
    are taken. `tight` finds the first hole that is large enough.
    """

    def __init__(self, tight: bool = False) -> None:
        self._taken = 0
        self._tight = tight

    def take(self, address: int, size: int) -> None:
        if address < _HORIZON:
            self._taken |= (1 << min(size, _HORIZON)) - 1 << address

    def clash(self, start: int, size: int) -> int:
        """A bit for each byte of the range that is taken."""
        return self._taken >> start & (1 << min(size, _HORIZON)) - 1

    def find(self, start: int, size: int) -> int:
        # Ends: each round passes a byte that is taken.
        while clash := self.clash(start, size):
            if self._tight:
                start += clash.bit_length()
                continue
            row = (start + (clash & -clash).bit_length() - 1) // _ROW * _ROW
            used = (self._taken >> row & (1 << _ROW) - 1).bit_length()
            if row + _ROW <= start + size:
                start = row + used + start % _ROW
            elif used <= start % _ROW:
                return row + used
            else:
                start = row + used
        return start


def place_code(
    areas: Sequence[Area], sizes: Mapping[Piece, int], origin: int = 0, tight: bool = False
) -> dict[Piece, int]:
    """What is to be added to the offsets of each piece of code. `sizes` has the movable ones."""
    code = [area for area in areas if area.flags & Attribute.CODE]
    wholes = {
        area.name: sum(sizes[piece] for piece in area.pieces)
        for area in code
        if area.movable and area.name.startswith(STARTUP)
    }
    wholes["GSINIT0"] = sum(wholes.values())
    memory, address = Memory(tight), origin
    addresses: dict[Piece, int] = {}
    for area in code:
        if area.flags & Attribute.ABS:
            addresses |= place_absolute(area, memory)
            continue
        address = address if area.base is None else area.base
        if area.flags & Attribute.OVR:
            addresses |= dict.fromkeys(area.pieces, address)
            continue
        address = memory.find(address, wholes.get(area.name, 0))
        for piece in area.pieces:
            address = addresses[piece] = memory.find(address, sizes[piece])
            memory.take(address, sizes[piece])
            address += sizes[piece]
    return addresses


def place_absolute(area: Area, memory: Memory) -> dict[Piece, int]:
    """An absolute overlay takes no room, so other areas may lie under it."""
    if area.flags & Attribute.OVR:
        return dict.fromkeys(area.pieces, area.base or 0)
    for piece in area.pieces:
        memory.take(piece.origin, piece.size)
    return dict.fromkeys(area.pieces, 0)


class Run(NamedTuple):
    """Pieces of code that follow each other from an address, whatever their sizes."""

    address: int
    members: list[tuple[Area, Piece]]


def runs(
    areas: Sequence[Area], sizes: Mapping[Piece, int], addresses: Mapping[Piece, int]
) -> list[Run]:
    """A run starts at an area's base, and wherever a piece had to step over something."""
    found: list[Run] = []
    by_end: dict[int, Run] = {}
    for area in areas:
        for piece in area.pieces if area.movable else ():
            address = addresses[piece]
            run = by_end.pop(address, None)
            if run is None or (piece is area.pieces[0] and address == area.base):
                found.append(run := Run(address, []))
            run.members.append((area, piece))
            by_end[address + sizes[piece]] = run
    return found
