"""Joins the modules' pieces of a section, so that a branch between them is like any other."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import islice

from spanfit.model import editor
from spanfit.model.diagnostics import NOWHERE, unknown
from spanfit.model.sites import Align
from spanfit.model.stream import BLOCK, Section, Unit
from spanfit.model.target import Target

# A section has these flags if any of its pieces has.
_ADDED = frozenset("wR")


def join(target: Target, pieces: Sequence[Section]) -> Section:
    """One section with the first piece's name and type. The pieces are used up."""
    first = pieces[0]
    joined = Section(
        first.name,
        first.space,
        first.flags,
        first.type,
        first.address,
        entry_size=first.entry_size,
        group=first.group,
        overwrites=first.overwrites,
        where=first.where,
    )
    fill = None if not joined.has_bytes else target.nops if "x" in joined.flags else b"\0"
    for piece in pieces:
        joined.flags += "".join(flag for flag in piece.flags if flag in _ADDED - {*joined.flags})
        if joined.name == ".eh_frame":
            _unpad(piece)
        elif piece.alignment > 1 and (not joined.empty or _is_rigid_code(piece)):
            joined.mark(piece.where, is_data=True)
            joined.add_site(Align(piece.alignment, fill), 0, piece.where)
        _label_start(piece)
        editor.append(joined, piece)
    return joined


def _unpad(frames: Section) -> None:
    """To an unwinder, zeros between two entries are the end of the table."""
    if frames.sites and frames.site_offsets[0] == 0 and isinstance(frames.sites[0], Align):
        editor.replace_site(frames, 0, Align(1, b"\0"))


def _is_rigid_code(piece: Section) -> bool:
    """Its padding is fixed bytes, so it has to start at its alignment, whatever the origin."""
    return "x" in piece.flags and any(mark.is_data == BLOCK for mark in islice(piece.marks(), 1))


def _label_start(piece: Section) -> None:
    if not piece.parts and not piece.empty:
        editor.begin_part(piece, piece.where or next(piece.marks(), (0, 0, NOWHERE))[2])


def gather(program: Unit, addresses: Mapping[str, int], first: Section | None = None) -> None:
    """Join the sections that have one name and one set of attributes, in the order of the inputs.

    A section that `addresses` names goes there, and takes each "NAME.anything" with it.
    `first` comes before all others, and stays on its own.
    """
    alike: dict[Hashable, list[Section]] = {}
    for section in dict.fromkeys([first, *program.sections] if first else program.sections):
        key: Hashable = section
        if section is first:
            key = (None if first.empty else _family(first.name, addresses)) or key
        elif section.address is None:
            flags = frozenset(section.flags) - _ADDED
            attributes = section.space, flags, section.type, section.entry_size, section.group
            key = _family(section.name, addresses) or (section.name, *attributes)
        alike.setdefault(key, []).append(section)
    for name in addresses:
        if name not in alike:
            names = {section.name for section in program.sections}
            program.diagnostics.error(NOWHERE, unknown("section", name, names))

    program.sections = []
    for key, pieces in alike.items():
        if isinstance(key, str):
            _check_alike(program, key, pieces)
            # A stack goes above the variables, as it does where no address is given.
            pieces.sort(key=lambda each: each.space != "code" and "stack" in each.name.lower())
        program.sections.append(joined := join(program.target, pieces))
        if isinstance(key, str):
            joined.name, joined.address = key, addresses[key]
            _check_address(program, joined, addresses[key])


def _family(name: str, addresses: Mapping[str, int]) -> str | None:
    heads = (head for head in addresses if f"{name}.".startswith(f"{head}."))
    return max(heads, key=len, default=None)


def _check_alike(program: Unit, name: str, pieces: list[Section]) -> None:
    def nature(section: Section) -> Hashable:
        return section.space, section.has_bytes, frozenset(section.flags) & frozenset("awxT")

    for piece in pieces:
        if nature(piece) != nature(pieces[0]):
            message = f"'{piece.name}' cannot be a part of '{name}': their attributes differ"
            program.diagnostics.error(piece.where, message)
            program.diagnostics.check()


def _check_address(program: Unit, section: Section, address: int) -> None:
    stop = program.target.space(section.space).stop
    if not 0 <= address < stop:
        fault = f"{section.space} memory ends at {stop - 1:#x}"
    elif address % section.alignment:
        fault = f"it is aligned to {section.alignment}"
    else:
        return
    program.diagnostics.error(NOWHERE, f"'{section.name}' cannot start at {address:#x}: {fault}")
    program.diagnostics.check()
