"""From the text of an expression or an operand to its value."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable
from functools import partial

from spanfit.frontends.expression import parse, split_operands
from spanfit.host import files
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Default, Symbol, Value, combine
from spanfit.model.patterns import regex
from spanfit.model.stream import Check
from spanfit.passes.memories import report_memory
from spanfit.targets.mcs51.instructions import (
    ADDRESS,
    BRANCH_MNEMONICS,
    IMMEDIATE,
    NOT_BIT,
    REGISTERS,
    Operand,
)
from spanfit.targets.mcs51.intel.grammar import DISPUTED, grammars
from spanfit.targets.mcs51.intel.lexical import NAME, Dialect, is_name, parse_number
from spanfit.targets.mcs51.intel.names import Names, Role

_REGISTERS = {name: name for name in REGISTERS} | {"@dptr+a": "@a+dptr", "@pc+a": "@a+pc"}
_BIT_RAM = range(0x20, 0x30)
_TAKE_A_BIT = ("setb", "clr", "cpl", "jb", "jnb", "jbc")
_NAME_AND_OFFSET = regex(rf"[/!]?\s*({NAME})\s*(?:[-+]\s*\d\w*)?")
_SELECTS_A_BIT = regex(r"[^'\"`]*\.")
_OPERATOR_OR_NAME = regex(r"(?<![\w?$`])(?:HIGH|LOW|NOT)(?=\s*[-+*%.])", re.I)


class Values:
    def __init__(self, names: Names, dialect: Dialect) -> None:
        self.names = names
        self.dialect = dialect
        self._unit = names.unit
        self._grammar, self._rivals = grammars(dialect, self.select_bit)
        self._atoms = {role: partial(self._atom, role) for role in Role}
        self._quoted = re.compile(rf"{dialect.string.pattern}|`[^`]*`")
        self._operands: dict[tuple[str, bool], Operand] = {}
        self._epoch = names.epoch

    def split(self, text: str) -> list[str]:
        return split_operands(text, self._quoted)

    def value(self, text: str, role: Role = Role.VALUE) -> Value:
        """`$` is the current place, so a statement reads all its values before it emits any."""
        text = _OPERATOR_OR_NAME.sub(self._name_if_defined, text)
        value = parse(text, self._grammar, self._atoms[role])
        if self._unit.any_case and DISPUTED.search(text):
            self._check_precedence(text)
        return value

    def value_with(self, text: str, name: Callable[[str], Value]) -> Value:
        """The value of an expression whose names are not the program's."""
        atom = self._atoms[Role.VALUE]
        return parse(text, self._grammar, lambda token: (name if is_name(token) else atom)(token))

    def byte(self, text: str) -> Value:
        """To ASM51, 0FF80h is -128, and so fits a byte."""
        value = self.value(text)
        return value - 0x10000 if isinstance(value, int) and value >> 8 == 0xFF else value

    def string(self, text: str) -> bytes:
        data = self.dialect.unquote(text)
        if self._unit.any_case and re.search(r"\\[nrt0]", text) and b"\\" in data:
            if not (self.dialect.as31 and text[0] == '"'):
                message = "a backslash is no escape in this string; write such a byte as a number"
                self._unit.diagnostics.warning(self.names.where, message, text)
        return data

    def register(self, text: str) -> str | None:
        text = "".join(text.split())
        if text.lower() in _REGISTERS:
            return _REGISTERS[text.lower()]
        if text[:1] == "@" and (named := self.names.register(text[1:])):
            return _REGISTERS.get(f"@{named}")
        return self.names.register(text)

    def operands(self, mnemonic: str, text: str) -> list[Operand]:
        texts = self.split(text)
        target = len(texts) if mnemonic in BRANCH_MNEMONICS else 0
        operands = [self.operand(each, n == target) for n, each in enumerate(texts, 1)]
        if "." in text or self.names.memories:
            is_bit = mnemonic in _TAKE_A_BIT or any(each.mode == "c" for each in operands)
            for each, operand in zip(texts[: target - 1] if target else texts, operands):
                if operand.mode in (ADDRESS, NOT_BIT):
                    self._check_memory(each, operand, "bit" if is_bit else "direct")
        return operands

    def operand(self, text: str, is_target: bool = False) -> Operand:
        names = self.names
        if self._epoch != names.epoch:
            self._epoch, self._operands = names.epoch, {}
        operand = self._operands.get((text, is_target))
        if operand is None:
            volatile, names.volatile = names.volatile, False
            operand = self._operand(text, is_target)
            if not names.volatile:
                self._operands[text, is_target] = operand
            names.volatile |= volatile
        return operand

    def select_bit(self, byte: Value, bit: Value) -> Value:
        """The address of `byte.bit`."""
        if isinstance(bit, int) and not 0 <= bit <= 7:
            raise BadInput(f"a byte has bits 0..7, not {bit}", ".")
        in_ram = combine("==", combine(">>", byte, 4), _BIT_RAM.start >> 4)
        in_registers = combine("==", combine("&", byte, ~0x78), 0x80)
        valid = combine("&", combine("|", in_ram, in_registers), combine("==", bit >> 3, 0))
        message = "this is no bit: only bytes 20h..2Fh, and 80h, 88h ... 0F8h, have bits 0..7"
        if valid == 0:
            raise BadInput(message, ".")
        if not isinstance(valid, int):
            self._unit.checks.append(Check(valid, message, self.names.where))
        # In RAM the address is (byte - 20h) * 8 + bit, and among the registers byte + bit.
        step = combine("*", in_ram, combine("-", combine("*", byte, 7), 8 * _BIT_RAM.start))
        return combine("+", combine("+", step, combine("&", byte, 0xFF)), bit)

    def _check_memory(self, text: str, operand: Operand, field: str) -> None:
        """`mov a,P1.3` would assemble, and read the byte at 93h. A fixup is checked later."""
        if field == "direct" and _SELECTS_A_BIT.match(text):
            raise BadInput(f"'{text}' is a bit, and this instruction takes a byte", text)
        unit, found = self._unit, _NAME_AND_OFFSET.fullmatch(text)
        memory = found and self.names.memories.get(self.names.key(found[1]))
        if found and memory and isinstance(operand.value, int):
            if memory not in unit.target.addressable[field]:
                self.names.volatile = True  # Each such line gets its message.
                report_memory(unit, unit.diagnostics, found[1], memory, field, self.names.where)

    def _name_if_defined(self, found: re.Match[str]) -> str:
        """To as31, `low` is a name like any other, and then `low+1` is not LOW(+1)."""
        if self.names.hides_an_operator(found[0]):
            return f"`{found[0]}`"
        self.names.taken_as_operators.add(self.names.key(found[0]))
        return found[0]

    def _operand(self, text: str, is_target: bool) -> Operand:
        if not text:
            raise BadInput("an operand is missing", ",")
        if (text[0] == "@" or not is_target) and (register := self.register(text)):
            return Operand(register)
        if text[0] == "@":
            message = f"'{text}' is not @r0, @r1, @dptr, @a+dptr or @a+pc"
            raise BadInput(message, text)
        text = re.sub(r"(?i)^([/!]?\s*)a(?=\.)", r"\1acc", text) if "." in text else text
        if text[0] == "#":
            return Operand(IMMEDIATE, self.byte(text[1:]))
        if text[0] in "/!":
            return Operand(NOT_BIT, self.value(text[1:], Role.ADDRESS))
        return Operand(ADDRESS, self.value(text, Role.TARGET if is_target else Role.ADDRESS))

    def _atom(self, role: Role, token: str) -> Value:
        if is_name(token):
            return self.names.look_up(token, role)
        if token in ("$", "*"):
            self.names.volatile = True
            return self._unit.here(self.names.where)
        if token[0] in "'\"":
            data = self.string(token)
            if len(data) > 2:
                raise BadInput(f"a value has two characters at most, not {len(data)} bytes", token)
            return int.from_bytes(data, "big")
        if token[0] in "0123456789" or (token[0] in "$%" and len(token) > 1):
            return parse_number(token)
        raise BadInput(f"'{token}' is not expected here; a value is", token)

    def _check_precedence(self, text: str) -> None:
        """Warn if another assembler would group the operators otherwise, to another result."""
        if len(self._grammar.token.findall(text)) < 4:
            return
        try:
            own = parse(text, self._grammar, self._sample)
            rivals = [n for n, g in self._rivals.items() if parse(text, g, self._sample) != own]
        except BadInput:
            return
        if rivals:
            mine = "as31" if self.dialect.as31 else "ASM51"
            message = f"{mine}'s precedence is used here, and {rivals[0]}'s gives another value"
            self._unit.diagnostics.warning(self.names.where, f"{message}; add parentheses", text)

    def _sample(self, token: str) -> int:
        """A token's value, or an arbitrary one if that is not known yet."""
        value = Symbol() if token in ("$", "*") else self._atom(Role.VALUE, token)
        if isinstance(value, Default):
            return value.value
        return value if isinstance(value, int) else zlib.crc32(files.encode(token.upper())) >> 17
