"""The directives that choose a section, and where the sections of a raw binary go.

section NAME (ATTRIBUTE ["=" VALUE])*

In a raw binary, `.text` comes first, at the origin. The other sections follow in the order in which
they were first named, each at a multiple of 4, and those that only reserve space come last.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise

from spanfit.model import editor
from spanfit.model.classes import dataclass
from spanfit.model.diagnostics import BadInput, Diagnostics, Where, unknown
from spanfit.model.editor import label_at
from spanfit.model.expr import Value, combine
from spanfit.model.patterns import regex
from spanfit.model.stream import Section, Start, Unit, place_of
from spanfit.model.target import SectionKind
from spanfit.targets.x86.nasm.values import Values

_POINTER = 0
"""Stands for the alignment of an address."""
_KNOWN = {
    ".text": ("ax", "progbits", 16),
    ".rodata": ("a", "progbits", 4),
    ".lrodata": ("a", "progbits", 4),
    ".data": ("aw", "progbits", 4),
    ".ldata": ("aw", "progbits", 4),
    ".bss": ("aw", "nobits", 4),
    ".lbss": ("aw", "nobits", 4),
    ".tdata": ("awT", "progbits", 4),
    ".tbss": ("awT", "nobits", 4),
    ".comment": ("", "progbits", 1),
    ".note": ("", "note", 4),
    **{f".{kind}_array": ("a", f"{kind}_array", _POINTER) for kind in ("preinit", "init", "fini")},
}
_FLAGS = {"alloc": "a", "exec": "x", "write": "w", "tls": "T", "merge": "M", "strings": "S"}
_TYPES = ("progbits", "nobits", "note", "preinit_array", "init_array", "fini_array")
_ENTRY_SIZES = {"byte": 1, "word": 2, "dword": 4, "qword": 8, "tword": 10, "oword": 16}
_FOR_BINARIES = ("start", "vstart", "follows", "vfollows", "valign")
_ATTRIBUTE = regex(r"(\w+)\s*(?:=\s*(\((?:[^()]|\([^()]*\))*\)|\S+))?\s*").match
_USUAL_ALIGNMENT = 4


@dataclass
class _Placement:
    alignment: int | None = None
    start: int | None = None
    follows: str = ""


class Sections:
    def __init__(self, unit: Unit, values: Values, is_flat: bool) -> None:
        self.on_switch: Callable[[], None] = lambda: None
        self.usual = ".text"
        """The last that was chosen without brackets, for `__SECT__`."""
        self._unit, self._values, self._is_flat = unit, values, is_flat
        self._placements: dict[Section, _Placement] = {}
        self._origin: int | None = None

    def switch(self, text: str, where: Where) -> None:
        name, *rest = text.split(None, 1) or [""]
        if not name:
            raise BadInput("the name of a section is missing")
        self.on_switch()
        unit = self._unit
        section = next((each for each in unit.sections if each.name == name), None)
        is_new = section is None or (section.empty and section not in self._placements)
        unit.section = section = section or unit.add_section(name, SectionKind(), None, where)
        if is_new:
            self._set_defaults(section)
        placement = self._placements.setdefault(section, _Placement())
        for word, value in _attributes("".join(rest)):
            self._apply(section, placement, word, value, where, is_new)

    def set_origin(self, text: str, where: Where) -> None:
        origin = self._values.number(text, where) % (1 << 64)
        if not self._is_flat:
            raise BadInput("'org' is only for a raw binary; give -f bin", "org")
        if self._origin not in (None, origin):
            raise BadInput(f"the origin is {self._origin:#x} already; fill up with 'times'", text)
        self._origin = origin

    def align(self, boundary: int) -> None:
        """The section has to start at a multiple of what its contents are aligned to."""
        check_boundary(boundary)
        section = self._unit.section
        placement = self._placements.setdefault(section, _Placement())
        placement.alignment = max(placement.alignment or 1, boundary)
        section.alignment = max(section.alignment, boundary)

    def finish(self) -> None:
        text = self._unit.sections[0]
        if self._is_flat:
            self._unit.arrange = self._arrange
            if self._values.virtual_starts:
                self._reserve_after_virtual_ends()
        elif text not in self._placements and text.name == ".text" and not text.empty:
            text.alignment = max(text.alignment, _KNOWN[".text"][2])

    def _reserve_after_virtual_ends(self) -> None:
        """Space is reserved after the place where the section before it runs."""
        end: Value | None = None
        for section in self._in_order(self._unit.diagnostics):
            it, start = self._placements.get(section, _Placement()), label_at(section.start)
            base: Value | None = self._values.virtual_starts.get(section)
            if end is not None and not section.has_bytes and it.start is None:
                boundary = it.alignment or _USUAL_ALIGNMENT
                base = combine("&", end + (boundary - 1), -boundary)
                for label in [each for each in section.labels if each is not start]:
                    editor.make_equate(label, base + (label_at(place_of(label)) - start))
            end = None if base is None else base + (label_at(section.end) - start)

    def _set_defaults(self, section: Section) -> None:
        flags, section.type, alignment = _KNOWN.get(section.name, ("a", "progbits", 1))
        if self._is_flat:  # Any section may hold code.
            is_data = section.name in (".data", ".rodata", ".bss")
            section.flags = flags if is_data else "ax"
            section.type = "nobits" if section.name == ".bss" else "progbits"
        else:
            section.flags = flags
            section.alignment = alignment or max(self._unit.target.address_bits, 32) // 8

    def _apply(
        self, section: Section, it: _Placement, word: str, value: str, where: Where, is_new: bool
    ) -> None:
        before = section.flags, section.type
        if word == "align" or (word == "valign" and self._is_flat):
            if is_new:
                section.alignment = 1
            self.align(self._values.number(value, where))
        elif word in _TYPES:
            section.type = word
        elif word in _FOR_BINARIES and self._is_flat:
            self._place(section, it, word, value, where)
        elif word.removeprefix("no") in _FLAGS and not self._is_flat:
            flag = _FLAGS[word.removeprefix("no")]
            section.flags = section.flags.replace(flag, "") + flag * (not word.startswith("no"))
            section.entry_size = section.entry_size or int(flag == "M")
        elif word in _ENTRY_SIZES and not self._is_flat:
            section.entry_size = _ENTRY_SIZES[word]
        else:
            known = [*_TYPES, "align", *(_FOR_BINARIES if self._is_flat else _FLAGS)]
            message = f"{unknown('attribute', word, known)}; it has no effect, as in NASM"
            self._unit.diagnostics.warning(where, message, word)
        if not is_new and (set(before[0]), before[1]) != (set(section.flags), section.type):
            section.flags, section.type = before
            message = f"'{section.name}' keeps the attributes that it had at first"
            self._unit.diagnostics.warning(where, message)

    def _place(self, section: Section, it: _Placement, word: str, value: str, where: Where) -> None:
        if word == "follows" or (word == "vfollows" and not section.has_bytes):
            it.follows = value
        elif word == "vfollows":
            raise BadInput("'vfollows' is supported only for a section that is 'nobits'", word)
        elif word == "start" or not section.has_bytes:
            it.start = self._values.number(value, where) % (1 << 64)
        elif section.empty and not section.labels[1:]:
            self._values.virtual_starts[section] = self._values.number(value, where)
        elif self._values.virtual_starts.get(section) != self._values.number(value, where):
            raise BadInput("'vstart' has to come before all that is in its section", word)

    def _arrange(self, origin: int, diagnostics: Diagnostics) -> list[Start]:
        origin = origin if self._origin is None else self._origin
        starts = []
        for section in self._in_order(diagnostics):
            it = self._placements.get(section, _Placement())
            boundary = it.alignment or _USUAL_ALIGNMENT
            if it.start is not None:
                starts.append(Start(section, it.start))
            elif starts:
                starts.append(Start(section, None, boundary))
            else:
                starts.append(Start(section, origin + -origin % (it.alignment or 1)))
        return starts

    def _in_order(self, diagnostics: Diagnostics) -> list[Section]:
        sections = sorted(self._unit.sections, key=lambda each: not each.has_bytes)
        leaders = {each: self._placements.get(each, _Placement()).follows for each in sections}
        ordered = [each for each in sections if not leaders[each]]
        # Ends: each section that follows another is put in once.
        for position, section in enumerate(ordered):
            followers = [each for each in sections if leaders[each] == section.name]
            ordered[position + 1 : position + 1] = followers
        for section in sections:
            if section not in ordered:
                message = (
                    f"'{section.name}' follows '{leaders[section]}', which has no place itself"
                )
                diagnostics.error(section.where, message)
        for section, following in pairwise(ordered):
            if following.has_bytes and not section.has_bytes:
                message = f"space for '{section.name}' between sections with bytes is not supported"
                diagnostics.error(section.where, message)
        diagnostics.check()
        return ordered


def check_boundary(boundary: int) -> None:
    if boundary < 1 or boundary & boundary - 1:
        raise BadInput(f"cannot align to {boundary}: it must be a power of two")


def _attributes(text: str) -> Iterator[tuple[str, str]]:
    position = 0
    while position < len(text):
        found = _ATTRIBUTE(text, position)
        if found is None:
            raise BadInput("an attribute of the section is expected here", text[position:])
        position = found.end()
        yield found[1].lower(), found[2] or ""
