"""The global offset table of a static x86 program.

Position-independent code reaches other modules' names through this table. With nothing left to
a dynamic linker it is plain constant data, and each relocation that names it a plain expression.
"""

from __future__ import annotations

from functools import partial

from spanfit.formats.elf.relocations import alias_in
from spanfit.model import editor
from spanfit.model.classes import replace
from spanfit.model.diagnostics import BadInput
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Symbol, Value
from spanfit.model.stream import Fixup, Section, Unit
from spanfit.model.target import SectionKind, data_field

_NAME = "_GLOBAL_OFFSET_TABLE_"
_NO_BASE_REGISTER = 0b00_000_101


def resolve(program: Unit) -> None:
    table = _Table(program)

    def resolved(section: Section, fixup: Fixup) -> Fixup:
        if not fixup.field.linked:
            return fixup
        try:
            value = table.plain_value(section, fixup)
        except BadInput as fault:
            program.diagnostics.report(fixup.where, fault)
            value = 0
        return fixup._replace(field=replace(fixup.field, linked=False), value=value)

    for section in [each for each in program.sections if each.loaded]:
        editor.rewrite_fixups(section, partial(resolved, section))
    if _NAME in program.names and not program.names[_NAME].defined:
        table.start()


class _Table:
    def __init__(self, program: Unit) -> None:
        self._program = program
        self._section: Section | None = None
        self._slots: dict[Value, Symbol] = {}

    def start(self) -> Symbol:
        program = self._program
        if self._section is None:
            program.section = self._section = program.add_section(".got", SectionKind(flags="a"))
            self._section.alignment = program.target.address_bits // 8
            program.label(program.symbol(_NAME), 0)
            program.symbol(_NAME).link().type = "object"
        return program.symbol(_NAME)

    def plain_value(self, section: Section, fixup: Fixup) -> Value:
        """In the psABI's words, less the A and the P that any fixup has."""
        name = fixup.field.name
        if "gotpcrel" in name:
            return self._slot(fixup)  # G + GOT
        if name in ("got32", "got32x", "got64", "gotplt64"):
            modrm = section.data[fixup.offset - 1] if "x" in section.flags else 0
            if self._program.target.address_bits == 32 and modrm & 0xC7 == _NO_BASE_REGISTER:
                return self._slot(fixup)
            return self._slot(fixup) - self.start()  # G
        if name in ("gotoff", "gotoff64", "pltoff64"):
            return fixup.value - self.start()  # S - GOT
        if name.startswith("gotpc") and "tls" not in name:
            symbol, offset = _symbol_and_offset(fixup.value, strict=False)
            return fixup.value if symbol is self.start() else self.start() + offset  # GOT
        if name.startswith("size"):
            symbol, offset = _symbol_and_offset(fixup.value)
            return (symbol.link().size if isinstance(symbol, Symbol) else 0) + offset  # Z
        raise BadInput(
            f"thread-local storage ('{name}') needs a C library to set it up; "
            "write elf, and link that with gcc"
        )

    def _slot(self, fixup: Fixup) -> Value:
        symbol, offset = _symbol_and_offset(fixup.value)
        if symbol not in self._slots:
            program = self._program
            program.section = self.start().section or program.section
            self._slots[symbol] = program.here(fixup.where)
            program.field(data_field(program.section.alignment), symbol, fixup.where)
        return self._slots[symbol] + offset


def _symbol_and_offset(value: Value, strict: bool = True) -> tuple[Value, int]:
    if strict and (alias := alias_in(value)):
        return alias
    result = Evaluator()(value)
    if isinstance(result, int):
        return result, 0
    if isinstance(result, Sum):
        named = next((each for each in result.terms if each.name == _NAME), None)
        if symbol := result.single() if strict else named or result.single():
            return symbol, result.constant
    raise BadInput("this relocation needs one symbol, and perhaps a constant")
