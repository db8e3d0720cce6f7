"""The pseudo-instructions that emit data and reserve space, and structures.

Between `struc` and `endstruc`, and after `absolute`, nothing is emitted. Space is only counted, and
each label is a number.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

from spanfit.frontends.lines import Lines
from spanfit.host import files
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.expr import Value
from spanfit.model.patterns import regex
from spanfit.model.stream import Section, Unit
from spanfit.targets.x86.gnu import fields
from spanfit.targets.x86.nasm import floats, lexer, operands
from spanfit.targets.x86.nasm.linkage import Linkages
from spanfit.targets.x86.nasm.mnemonics import DATA_SIZES
from spanfit.targets.x86.nasm.sections import Sections
from spanfit.targets.x86.nasm.values import Values

_DUPLICATE = regex(r"([^'\"`]+?)\s+dup\s*(?:\((.*)\)|(.+))", re.IGNORECASE).fullmatch
_FLOAT = regex(rf"[-+]?\s*({lexer.NUMBER})").fullmatch


class Data:
    """`statement` reads a statement that a directive holds, and `label` defines a label."""

    def __init__(
        self,
        unit: Unit,
        values: Values,
        sections: Sections,
        linkages: Linkages,
        lines: Lines,
        statement: Callable[[str, Where], None],
        label: Callable[[str, Where], None],
    ) -> None:
        self._unit, self._values, self._sections = unit, values, sections
        self._linkages, self._lines, self._statement = linkages, lines, statement
        self._structure: tuple[str, Value, Where] | None = None
        self._label = label
        self._resumed: Value | None = None
        """What `$` was when the structure began, if space was only counted then."""
        self._instance: tuple[str, Value, Where] | None = None
        self._outside: Section | None = None
        """While space is only counted, the section to go back to."""
        sections.on_switch = self._stop_counting
        self.directives: dict[str, Callable[[str, Where], None]] = {
            **{f"d{letter}": partial(self._declare, size) for letter, size in DATA_SIZES.items()},
            **{f"res{letter}": partial(self._reserve, size) for letter, size in DATA_SIZES.items()},
            "incbin": self._include,
            "times": self._times,
            "absolute": lambda text, where: self._count_from(values.value(text, where)),
            "struc": self._begin_structure,
            "endstruc": self._end_structure,
            "istruc": self._begin_instance,
            "at": self._field,
            "iend": self._end_instance,
        }

    def finish(self) -> None:
        for unclosed, word in ((self._structure, "endstruc"), (self._instance, "iend")):
            if unclosed:
                self._unit.diagnostics.error(unclosed[2], f"this has no '{word}'")
        self._structure = self._instance = None
        self._stop_counting()

    # Data

    def _declare(self, size: int, text: str, where: Where) -> None:
        self._unit.section.mark(where, is_data=True)
        items = lexer.operands(text)
        if not items:
            self._unit.diagnostics.warning(where, "there is no data here")
        self._values.line_start, outer = self._line_start(text, where), self._values.line_start
        try:
            for item in items:
                self._item(size, item, where)
        finally:
            self._values.line_start = outer

    def _line_start(self, text: str, where: Where) -> Value | None:
        """`$` is the start of the line, wherever in the line it stands."""
        return self._values.here(where) if "$" in text else self._values.line_start

    def _item(self, size: int, text: str, where: Where) -> None:
        unit = self._unit
        if text == "?":
            return self.space(size, where)
        if lexer.is_string(text):
            data = lexer.string(text)
            return unit.emit(data + bytes(-len(data) % size))
        if ((found := _FLOAT(text)) and lexer.is_float(found[1])) or floats.is_special(text):
            return unit.emit(floats.encode(text, size))
        if "dup" in text.lower() and (found := _DUPLICATE(text)):
            word = next(f"d{letter}" for letter, each in DATA_SIZES.items() if each == size)
            return self._repeat(found[1], f"{word} {found[2] or found[3]}", where)
        expression, special = operands.split_wrt(text)
        value = self._values.value(expression, where)
        if isinstance(value, int) and not special:
            return unit.emit(self._linkages.cut(value, size, where))
        if size not in fields.DATA:
            raise BadInput(f"an address cannot be {size} bytes wide", text)
        field, addend = fields.DATA[size], 0
        if special:
            field, value, addend = self._linkages.with_respect_to(special, field, value, 0, where)
        return unit.field(field, value, where, addend)

    def _include(self, text: str, where: Where) -> None:
        name, *numbers = lexer.operands(text) or [""]
        if len(numbers) > 2:
            raise BadInput("'incbin' takes a file, the bytes to skip, and the most to take", text)
        data = files.read(self._lines.find(lexer.string_text(name), where))
        skip, most, *_ = (*(self._values.number(it, where) for it in numbers), None, None)
        if min(skip or 0, most or 0) < 0:
            raise BadInput("a count of bytes cannot be negative")
        self._unit.section.mark(where, is_data=True)
        self._unit.emit(data[skip:][:most])

    # Space

    def _reserve(self, size: int, text: str, where: Where) -> None:
        if self._values.counter is None and self._unit.section.has_bytes:
            message = f"'{self._unit.section.name}' has bytes, so this space is filled with zeros"
            self._unit.diagnostics.warning(where, message)
        self.space(self._values.value(text, where) * size, where)

    def space(self, size: Value, where: Where) -> None:
        if self._values.counter is not None:
            if isinstance(size, int) and size < 0:
                raise BadInput(f"cannot reserve {size} bytes")
            self._values.counter += size
        else:
            self._fill(size, b"\0", True, where)

    def _fill(self, size: Value, pattern: bytes, is_data: int, where: Where) -> None:
        if isinstance(size, int) and size < 0:
            # Left as a site, it gets the message of any other fill that comes too late.
            size = (here := self._unit.here(where)) - here + size
        self._unit.section.mark(where, is_data)
        self._unit.space(size, pattern, where)

    def _times(self, text: str, where: Where) -> None:
        count, statement = lexer.split_count(text)
        self._repeat(count, statement, where)

    def _repeat(self, count_text: str, statement: str, where: Where) -> None:
        values = self._values
        if ">>" in count_text:
            # NASM keeps 32 bits of a count, and so a negative number may be shifted to give -1.
            count_text = f"((({count_text}) + 0x80000000 & 0xffffffff) - 0x80000000)"
        count = values.value(count_text, where)
        values.line_start, outer = self._line_start(statement, where), values.line_start
        try:
            size, code, is_data = self.trial(statement, where) if count != 0 else (0, b"", True)
            if code is None:
                self._one_by_one(values.count(count_text, where), statement, where)
            elif code:
                self._fill(count if len(code) == 1 else count * len(code), code, is_data, where)
            else:
                self.space(count if size == 1 else count * size, where)
        finally:
            values.line_start = outer

    def _one_by_one(self, count: int, statement: str, where: Where) -> None:
        if count < 0:
            raise BadInput(f"cannot repeat something {count} times")
        self._lines.spend([statement], count)
        for _ in range(count):
            self._statement(statement, where)

    def trial(self, statement: str, where: Where) -> tuple[Value, bytes | None, int]:
        """What a statement reserves, its bytes if it has no field, and whether it is data."""
        unit, values = self._unit, self._values
        word, _, rest = statement.replace("\t", " ").partition(" ")
        if word.lower().startswith("res") and (size := DATA_SIZES.get(word.lower()[3:])):
            return values.value(rest.strip(), where) * size, b"", True
        section, counter = unit.section, values.counter
        values.start()
        unit.section, values.counter = Section(section.name, flags=section.flags), None
        values.stand_in_for(section)
        try:
            self._statement(statement, where)
            made = unit.section
        finally:
            unit.section, values.counter = section, counter
        if made.sites or made.fixups:
            return 0, None, True
        if counter is not None and not any(made.data):
            return len(made.data), b"", True
        return 0, bytes(made.data), made.raw_marks[3] if made.raw_marks else True

    # Structures

    def _count_from(self, value: Value) -> None:
        if self._outside is None:
            self._outside = self._unit.section
            self._unit.section = Section("absolute", type="nobits")
        self._values.counter = value

    def _stop_counting(self) -> None:
        counted, unit = self._unit.section, self._unit
        if self._outside is not None:
            unit.section, self._outside, self._values.counter = self._outside, None, None
            if mark := next(counted.marks(), None):
                unit.diagnostics.error(
                    mark.where, "space can only be reserved here, as with 'resb'"
                )

    def _begin_structure(self, text: str, where: Where) -> None:
        name, *start = lexer.operands(text) or [""]
        if not lexer.is_name(name) or len(start) > 1 or self._structure:
            raise BadInput("a structure has a name and perhaps an offset, and cannot be in another")
        offset = self._values.value(start[0], where) if start else 0
        self._structure, self._resumed = (name, offset, where), self._values.counter
        self._count_from(offset)
        self._label(name, where)

    def _end_structure(self, text: str, where: Where) -> None:
        if self._structure is None or self._values.counter is None:
            raise BadInput("there is no 'struc' for this to end")
        (name, start, _), self._structure = self._structure, None
        self._values.define(f"{name}_size", self._values.counter - start, where)
        if self._resumed is None:
            self._stop_counting()
        else:
            self._values.counter = self._resumed

    def _begin_instance(self, text: str, where: Where) -> None:
        if not lexer.is_name(text) or self._instance:
            raise BadInput("'istruc' takes the name of a structure, and cannot be in another", text)
        self._instance = text, self._values.here(where), where

    def _field(self, text: str, where: Where) -> None:
        field, _, statement = (part.strip() for part in text.partition(","))
        name = self._instance[0] if self._instance else ""
        self._fill_up_to(f"({name * field.startswith('.')}{field})-{name}", "at", where)
        if statement:
            self._statement(statement, where)

    def _end_instance(self, text: str, where: Where) -> None:
        self._fill_up_to(f"{self._instance[0]}_size" if self._instance else "", "iend", where)
        self._instance = None

    def _fill_up_to(self, offset: str, word: str, where: Where) -> None:
        if self._instance is None:
            raise BadInput(f"there is no 'istruc' for '{word}' to belong to", word)
        values = self._values
        size = self._instance[1] + values.value(offset, where) - values.here(where)
        self.space(values.folder.fold(size, where), where)
