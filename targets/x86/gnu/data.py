"""The directives that emit data, reserve space and pad."""

from __future__ import annotations

import binascii
from collections.abc import Callable
from functools import cache, partial

from spanfit.frontends.lines import Lines
from spanfit.host import files
from spanfit.model.diagnostics import BadInput, Where
from spanfit.model.evaluate import Evaluator, Sum
from spanfit.model.expr import Value, symbols_in
from spanfit.model.sites import SLEB128, ULEB128, Align, Varint
from spanfit.model.stream import Unit
from spanfit.targets.x86.gnu import fields, grammar, lexer
from spanfit.targets.x86.gnu.actions import Action, DataBytes, Directive
from spanfit.targets.x86.gnu.sections import Sections
from spanfit.targets.x86.gnu.values import Values, split_modifier

_INTEGERS = {
    1: ".byte .dc.b",
    2: ".word .short .value .hword .2byte .dc .dc.w",
    4: ".long .int .4byte .dc.l",
    8: ".quad .8byte",
}
_FLOATS = {2: ".hfloat", 4: ".float .single .dc.s", 8: ".double .dc.d", 10: ".tfloat .dc.x"}
_ARRAYS = {1: ".skip .space .zero .ds.b .dcb.b", 2: ".ds .ds.w .dcb .dcb.w", 4: ".ds.l .dcb.l"}
_STRINGS = {0: ".ascii", 1: ".asciz .string .string8", 2: ".string16", 4: ".string32"}
_PATTERN_SUFFIXES = {"": 1, "w": 2, "l": 4}
_NOP = b"\x90"
_REMEMBERED_BYTES = 256

_shared_align = cache(Align)


def pack(value: int, size: int) -> bytes:
    """As in GNU as, `~0x80` is a byte: only the magnitude has to fit."""
    if abs(value) >> 8 * size and value != -1 << 8 * size:
        return fields.DATA[size].pack(value, "little")
    return (value % (1 << 8 * size)).to_bytes(size, "little")


class Data:
    def __init__(self, unit: Unit, values: Values, sections: Sections, lines: Lines) -> None:
        self.nops: Callable[[int], bytes] = unit.target.nops
        self._unit, self._values, self._sections, self._lines = unit, values, sections, lines
        families: list[tuple[Callable[[int, str, Where], None], dict[int, str]]] = [
            (self._integers, _INTEGERS),
            (self._integers, {max(unit.target.address_bits, 32) // 8: ".dc.a"}),
            (self._floats, _FLOATS),
            (self._array, _ARRAYS),
            (self._strings, _STRINGS),
        ]
        emitters: dict[str, Callable[[str, Where], None]] = {
            name: partial(method, size)
            for method, table in families
            for size, names in table.items()
            for name in names.split()
        }
        emitters |= {
            ".octa": self._octa,
            ".base64": self._base64,
            ".fill": self._fill,
            ".uleb128": partial(self._varints, ULEB128),
            ".sleb128": partial(self._varints, SLEB128),
        }
        self.directives: dict[str, Directive] = {
            **{name: partial(self._remembering, each) for name, each in emitters.items()},
            ".incbin": self._incbin,
            ".org": self.org,
            ".nops": self._nops,
            ".nop": self._nop,
            ".align": partial(self._align, False, 1),
        }
        for suffix, width in _PATTERN_SUFFIXES.items():
            self.directives[f".balign{suffix}"] = partial(self._align, False, width)
            self.directives[f".p2align{suffix}"] = partial(self._align, True, width)

    def org(self, text: str, where: Where) -> None:
        """A number counts from the start of the section."""
        unit = self._unit
        place, fill = lexer.operands(text, 1, 2)
        end = self._values.value(place, where)
        result = Evaluator()(end)
        if not isinstance(result, Sum) or not sum(result.terms.values()):
            end = self._sections.start(unit.section) + end
        unit.section.mark(where, is_data=True)
        unit.space(end - unit.here(where), self._pattern(fill, 1, where), where)

    def _remembering(
        self, emit: Callable[[str, Where], None], text: str, where: Where
    ) -> Action | None:
        """Run `emit`. If it used no name and gave a few plain bytes, they will do next time."""
        section, lookups = self._unit.section, self._values.lookups
        start, sites = len(section.data), len(section.sites)
        section.raw_marks.fromlist([start, sites, where, 1])
        emit(text, where)
        plain = lookups == self._values.lookups and sites == len(section.sites)
        if plain and 0 < len(section.data) - start <= _REMEMBERED_BYTES:
            return DataBytes(section.data[start:])
        return None

    def _integers(self, size: int, text: str, where: Where) -> None:
        unit = self._unit
        for operand in lexer.operands(text):
            if size == 1 and operand.startswith('"') and operand.endswith('"'):
                unit.emit(lexer.string(operand))
                continue
            expression, modifier = split_modifier(operand) if "@" in operand else (operand, "")
            value = self._values.value(expression, where)
            if isinstance(value, int) and not modifier:
                unit.emit(pack(value, size))
                continue
            field = fields.named(unit, modifier, size) if modifier else fields.DATA[size]
            if modifier == "plt" and len(list(symbols_in(value))) > 1:
                value += unit.here(where)  # The field is relative, and so is `f@PLT - place`.
            # This reserves the bytes, and refuses a section that has none.
            unit.field(field, value, where)
            if modifier or fields.GOT in unit.names:
                fields.add(unit, unit.section.fixups.pop().offset, 0, field, value, where)

    def _octa(self, text: str, where: Where) -> None:
        for operand in lexer.operands(text):
            wide = operand[:1].isdigit() and operand.isalnum()
            value = grammar.literal(operand) if wide else self._values.number(operand, where)
            if value >= 1 << 128:
                raise BadInput(f"{operand} is wider than 128 bits", operand)
            self._unit.emit(pack(value, 16))

    def _floats(self, size: int, text: str, where: Where) -> None:
        from spanfit.targets.x86.gnu import floats

        for operand in lexer.operands(text):
            self._unit.emit(floats.encode(operand, size))

    def _strings(self, width: int, text: str, where: Where) -> None:
        """`width` is that of a character and of the terminator, or 0 for no terminator."""
        for operand in lexer.operands(text):
            data = lexer.string(operand)
            if width > 1:
                data = b"".join(byte.to_bytes(width, "little") for byte in data)
            self._unit.emit(data + bytes(width))

    def _base64(self, text: str, where: Where) -> None:
        for operand in lexer.operands(text, 1):
            try:
                self._unit.emit(binascii.a2b_base64(lexer.string(operand), strict_mode=True))
            except binascii.Error:
                raise BadInput("this is not valid base64", operand) from None

    def _varints(self, code: Varint, text: str, where: Where) -> None:
        for operand in lexer.operands(text):
            value = self._values.value(operand, where)
            if isinstance(value, int) and code is ULEB128:
                value %= 1 << 64
            self._unit.site(code, value, where)

    def _array(self, size: int, text: str, where: Where) -> None:
        count, fill = lexer.operands(text, 1, 2)
        self._repeat(self._values.value(count, where), self._pattern(fill, size, where), where)

    def _fill(self, text: str, where: Where) -> None:
        count, size_text, fill = lexer.operands(text, 1, 3)
        size = self._values.number(size_text or "1", where)
        if not 0 <= size <= 8:
            raise BadInput(f"'.fill' repeats 0 to 8 bytes, not {size}", size_text)
        # GNU as takes four bytes of the value at most, and zeros for the rest.
        value = self._values.number(fill or "0", where)
        if size:
            pattern = pack(value, min(size, 4)).ljust(size, b"\0")
            self._repeat(self._values.value(count, where), pattern, where)

    def _repeat(self, count: Value, pattern: bytes, where: Where) -> None:
        size = count if len(pattern) == 1 else count * len(pattern)
        if isinstance(size, int) and size < 0:
            # Left as a site, it gets the message of any other fill that comes too late.
            size = (here := self._unit.here(where)) - here + size
        self._unit.space(size, pattern, where)

    def _pattern(self, text: str, size: int, where: Where) -> bytes:
        return pack(self._values.number(text or "0", where), size)

    def _incbin(self, text: str, where: Where) -> None:
        name, skip_text, count_text = lexer.operands(text, 1, 3)
        data = files.read(self._lines.find(lexer.string_text(name), where))
        skip = self._values.number(skip_text or "0", where)
        count = self._values.number(count_text, where) if count_text else len(data) - skip
        if skip < 0 or count < 0 or skip + count > len(data):
            raise BadInput(f"{name} has {len(data):,} bytes, and this asks for others")
        self._unit.section.mark(where, is_data=True)
        self._unit.emit(data[skip : skip + count])

    def _nops(self, text: str, where: Where) -> None:
        size_text, longest_text = lexer.operands(text, 1, 2)
        size = self._values.value(size_text, where)
        longest = self._values.number(longest_text or "0", where)
        section = self._unit.section
        section.mark(where)
        self._unit.space(size, _NOP, where)
        if isinstance(size, int) and size:
            whole, rest = divmod(size, longest if 0 < longest < size else size)
            section.data[-size:] = self.nops((size - rest) // whole) * whole + self.nops(rest)

    def _nop(self, text: str, where: Where) -> None:
        self._unit.section.mark(where)
        self._unit.space(max(self._values.number(text or "1", where), 1), _NOP, where)

    def _align(self, is_power: bool, width: int, text: str, where: Where) -> Action | None:
        values, lookups = self._values, self._values.lookups
        amount, fill, most = lexer.operands(text, 0, 3)
        boundary = values.number(amount or "0", where)
        if is_power and not 0 <= boundary < 64:
            raise BadInput(f"cannot align to 2 to the power of {boundary}", amount)
        boundary = 1 << boundary if is_power else boundary or 1
        max_skip = max(values.number(most or "0", where), 0) or None
        pattern = self._pattern(fill, width, where) if fill else None
        in_code = self.nops if pattern is None or pattern == _NOP else pattern
        sites = (
            _shared_align(boundary, pattern or b"\0", max_skip),
            _shared_align(boundary, in_code, max_skip),
        )
        self._pad(sites, where)
        return (self._pad, sites) if lookups == values.lookups else None

    def _pad(self, sites: tuple[Align, Align], where: Where) -> None:
        section = self._unit.section
        section.mark(where, True)
        self._unit.align(sites["x" in section.flags], where)
