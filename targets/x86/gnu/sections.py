"""The directives that choose a section.

.section NAME [, "FLAGS" [, @TYPE [, ENTRY_SIZE] [, GROUP, comdat] [, unique, NUMBER]]]

With the flag "o", a symbol stands before the group, or for clang 17 and older after it.

A subsection is a `Section` of its own until the source ends, and is then joined to its parent.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from spanfit.formats.elf.constants import SECTION_FLAGS, SECTION_TYPES
from spanfit.model import editor
from spanfit.model.diagnostics import BadInput, Where, unknown
from spanfit.model.expr import Symbol
from spanfit.model.patterns import regex
from spanfit.model.sites import Align
from spanfit.model.stream import Section, Unit
from spanfit.model.target import SectionKind
from spanfit.targets.x86.gnu import fields, lexer, section_names
from spanfit.targets.x86.gnu.actions import Action, Directive
from spanfit.targets.x86.gnu.values import Values, label_at

_BARE_NAME = regex(r'[^\s"]+').fullmatch


class Sections:
    def __init__(self, unit: Unit, values: Values) -> None:
        self._unit, self._values = unit, values
        self._by_key: dict[tuple[str, str, int | None], Section] = {}
        self._adopted = 0
        self._previous: Section | None = None
        self._stack: list[tuple[Section, Section | None]] = []
        self._subsections: dict[Section, dict[int, Section]] = {}
        self._parents: dict[Section, Section] = {}
        self._starts: dict[Section, Symbol] = {}
        self.directives: dict[str, Directive] = {
            **{name: partial(self._standard, name) for name in (".text", ".data", ".bss")},
            ".section": self._section,
            ".pushsection": self._push,
            ".popsection": self._pop,
            ".previous": self._swap,
            ".subsection": self._subsection,
        }

    def get(self, name: str, where: Where, flags: str = "", entry_size: int = 0) -> Section:
        """The section of that name. The other arguments count only if it is new."""
        section = self._find(name, "", None)
        if section is None:
            section = self._add(name, flags, "", where, "", None)
            section.entry_size = entry_size
        return section

    @contextmanager
    def visiting(self, section: Section) -> Iterator[None]:
        current, self._unit.section = self._unit.section, section
        try:
            yield
        finally:
            self._unit.section = current

    def part(self, section: Section, number: int) -> Section:
        """A subsection."""
        parent = self._parents.get(section, section)
        if number < 0:
            raise BadInput("a subsection's number cannot be negative")
        if number == 0:
            return parent
        parts = self._subsections.setdefault(parent, {})
        if number not in parts:
            parts[number] = Section(parent.name, parent.space, parent.flags, parent.type)
            self._parents[parts[number]] = parent
        return parts[number]

    def start(self, section: Section) -> Symbol:
        section = self._parents.get(section, section)
        if section not in self._starts:
            self._starts[section] = label_at(section, 0, 0)
        return self._starts[section]

    def finish(self) -> None:
        for parent, parts in self._subsections.items():
            for number in sorted(parts):
                editor.append(parent, parts[number])
        self._unit.section = self._parents.get(self._unit.section, self._unit.section)
        if self._subsections:
            self._previous, self._stack = None, []
        self._subsections.clear()
        for section in self._unit.sections:
            # A linker takes only whole entries, and gcc leaves the last `long double` short.
            boundary = section.entry_size & -section.entry_size
            if boundary > 1 and (section.sites or len(section.data) % boundary):
                section.add_site(Align(boundary, b"\0"), 0, section.where)

    def _switch(self, section: Section, where: Where) -> None:
        self._previous, self._unit.section = self._unit.section, section

    def _standard(self, name: str, text: str, where: Where) -> Action | None:
        section = self.get(name, where)
        self._switch(self.part(section, self._values.number(text or "0", where)), where)
        return None if text else (self._switch, section)

    def _section(self, text: str, where: Where) -> Action | None:
        lookups = self._values.lookups
        section = self._declare(lexer.operands(text, 1), where)
        self._switch(section, where)
        return None if "?" in text or lookups != self._values.lookups else (self._switch, section)

    def _push(self, text: str, where: Where) -> None:
        parts, number = lexer.operands(text, 1), 0
        if len(parts) > 1 and not parts[1].startswith('"'):
            number = self._values.number(parts.pop(1), where)
        section = self.part(self._declare(parts, where), number)
        self._stack.append((self._unit.section, self._previous))
        self._switch(section, where)

    def _pop(self, text: str, where: Where) -> None:
        lexer.operands(text, 0, 0)
        if not self._stack:
            raise BadInput("there is no '.pushsection' for this to undo")
        self._unit.section, self._previous = self._stack.pop()

    def _swap(self, text: str, where: Where) -> None:
        lexer.operands(text, 0, 0)
        if self._previous is None:
            raise BadInput("there is no previous section to go back to")
        self._switch(self._previous, where)

    def _subsection(self, text: str, where: Where) -> None:
        self._switch(self.part(self._unit.section, self._values.number(text, where)), where)

    def _declare(self, parts: list[str], where: Where) -> Section:
        name, rest = _name(parts[0]), parts[1:]
        flags = _flags(rest.pop(0)) if rest else ""
        kind = _type(rest.pop(0)) if rest and rest[0][:1] in ("@", "%", '"') else ""
        entry_size, group, unique = 0, "", None
        if "M" in flags:
            entry_size = self._values.number(_next(rest, "M", "the size of an entry"), where)
            if not 0 < entry_size < 1 << 32:
                raise BadInput(f"an entry cannot have {entry_size} bytes")
        if "o" in flags:
            flags = self._untie(flags, rest)
        if "G" in flags:
            group = _name(_next(rest, "G", "the name of a group"))
            if _next(rest, "G", "'comdat' after the group's name") != "comdat":
                raise BadInput("only groups that are 'comdat' are supported")
        elif "?" in flags:
            group = self._parents.get(self._unit.section, self._unit.section).group
        if len(rest) == 2 and rest[0] == "unique":
            unique = self._values.number(rest[1], where)
        elif rest:
            raise BadInput(f"'{rest[0]}' is not expected here", rest[0])

        flags = flags.replace("?", "G" if group else "")
        section = self._find(name, group, unique)
        if section is None:
            section = self._add(name, flags, kind, where, group, unique)
            section.entry_size = entry_size
        elif not set(flags) <= set(section.flags):
            message = f"'{name}' keeps the flags that it had at first, \"{section.flags}\""
            self._unit.diagnostics.warning(where, message)
        return section

    def _untie(self, flags: str, rest: list[str]) -> str:
        """The section is to be kept as long as a symbol's is. Keeping it always is safe."""
        if "G" in flags and rest[1:2] == ["comdat"]:
            rest[:3] = [*rest[2:3], *rest[:2]]
        symbol = self._unit.names.get(_name(_next(rest, "o", "the name of a symbol")))
        home = symbol.section if symbol and symbol.section else self._unit.section
        if "G" not in flags and (group := self._parents.get(home, home).group):
            flags, rest[:0] = flags + "G", [group, "comdat"]
        return flags.replace("o", "R" * ("a" in flags))

    def _find(self, name: str, group: str, unique: int | None) -> Section | None:
        """The unit's first section is not made here, nor are those of `Program.section`."""
        for section in self._unit.sections[self._adopted :]:
            self._by_key[section.name, section.group, None] = section
        self._adopted = len(self._unit.sections)
        return self._by_key.get((name, group, unique))

    def _add(
        self, name: str, flags: str, kind: str, where: Where, group: str, unique: int | None
    ) -> Section:
        flags, kind = section_names.attributes(name, flags, kind, fields.machine(self._unit).bits)
        attributes = SectionKind("code", "".join(dict.fromkeys(flags)), kind)
        section = self._by_key[name, group, unique] = self._unit.add_section(
            name, attributes, None, where
        )
        section.group = group
        self._adopted += 1
        return section


def _name(text: str) -> str:
    if text.startswith('"'):
        return lexer.name(text)
    if not _BARE_NAME(text):
        raise BadInput(f"'{text}' is not a name; is a comma missing?", text)
    return text


def _flags(text: str) -> str:
    flags = lexer.string_text(text)
    for letter in flags:
        known = "".join(SECTION_FLAGS) + "o?"
        if letter not in known:
            raise BadInput(
                f"the section flag '{letter}' is not supported; these are: {known}", text
            )
    return flags


def _type(text: str) -> str:
    kind = text.strip('@%" ')
    if kind not in SECTION_TYPES:
        raise BadInput(unknown("section type", kind, SECTION_TYPES), kind)
    return kind


def _next(parts: list[str], flag: str, what: str) -> str:
    if not parts:
        raise BadInput(f"a section with the flag '{flag}' needs {what}")
    return parts.pop(0)
