"""Constants and constant expressions: as numbers, or as expressions that layout will finish."""

from __future__ import annotations

from collections.abc import Iterator

from spanfit.frontends.llvm.ir import Module, Value
from spanfit.frontends.llvm.layout import DataLayout
from spanfit.model import expr
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Symbol, combine
from spanfit.model.stream import Unit
from spanfit.targets.mcs51.llvm.abi import MOVED, SFR
from spanfit.targets.mcs51.llvm.code import Byte, size_of, split
from spanfit.targets.mcs51.registers import REGISTERS

_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "xor": "^"}
_CASTS = ("bitcast", "inttoptr", "ptrtoint", "ptrtoaddr", "trunc")


class Constants:
    def __init__(self, unit: Unit, module: Module, layout: DataLayout) -> None:
        self._unit, self._module, self._layout = unit, module, layout
        self._images: dict[str, list[Byte]] = {}
        self._moved = {
            _plain(it.name): it.value for it in module.variables.values() if MOVED in it.words
        }

    def symbol(self, name: str) -> Symbol:
        return self._unit.symbol(_plain(name))

    def used(self, name: str) -> Symbol | None:
        """The symbol, if anything has asked for it."""
        return self._unit.names.get(_plain(name))

    def bytes(self, value: Value) -> list[Byte]:
        """In the order of `DataLayout.offsets`."""
        if value.op == "zero":
            return [0] * len(self._layout.offsets(value.type))
        if value.op == "string":
            return list(value.data)
        if value.op == "aggregate":
            return [byte for member in value.operands for byte in self.bytes(member)]
        number = self.number(value)
        bits = self._layout.bits(value.type)
        if isinstance(number, int):
            return list((number % 2**bits).to_bytes(size_of(bits), "little"))
        return split(number & 2**bits - 1 if bits % 8 else number, size_of(bits))

    def image(self, value: Value) -> list[Byte]:
        """As it is in memory, with zeros for padding."""
        image: list[Byte] = [0] * self._layout.size(value.type)
        if value.op != "zero":
            for offset, byte in zip(self._layout.offsets(value.type), self.bytes(value)):
                image[offset] = byte
        return image

    def byte_at(self, base: object, offset: int) -> Byte | None:
        """A byte of the constant whose symbol is `base`, if it is one that cannot change."""
        if not isinstance(base, Symbol) or (value := self._moved.get(base.name)) is None:
            return None
        if base.name not in self._images:
            self._images[base.name] = self.image(value)
        image = self._images[base.name]
        return image[offset] if 0 <= offset < len(image) else None

    def number(self, value: Value) -> expr.Value:
        """Of an integer or a pointer. The bits above its width may be anything."""
        if value.op in ("int", "zero"):
            return value.number
        if value.op == "global":
            return self._address(value.name)
        if value.op in _OPERATORS:
            return combine(_OPERATORS[value.op], *map(self.number, value.operands))
        if value.op in _CASTS:
            number, bits = self.number(value.operands[0]), self._layout.bits(value.operands[0].type)
            return number & 2**bits - 1 if self._layout.bits(value.type) > bits else number
        if value.op == "getelementptr":
            total = self.number(value.operands[0])
            for index, scale in steps(self._layout, value):
                total += scale if index is None else self._signed(index) * scale
            return total
        what = value.name if value.op == "other" else value.op
        raise BadInput(f"the constant '{what}' is not supported")

    def _signed(self, index: Value) -> expr.Value:
        sign = 1 << min(self._layout.bits(index.type), 16) - 1
        return (self.number(index) + sign) % (2 * sign) - sign

    def _address(self, name: str) -> expr.Value:
        variable = self._module.variables.get(name)
        if variable and variable.space == SFR and variable.value is None:
            return REGISTERS.get(name.upper()) or self.symbol(name)
        return self.symbol(name)


def steps(layout: DataLayout, value: Value) -> Iterator[tuple[Value | None, int]]:
    """What a getelementptr adds: each index with its scale, or None with a number of bytes."""
    type = value.inner
    assert type is not None
    for position, index in enumerate(value.operands[1:]):
        is_known = index.op in ("int", "zero")
        bits = layout.bits(index.type)
        number = index.number - (index.number >> bits - 1 << bits) if is_known else 1
        if position:
            type, scale = layout.member(type, number)
        else:
            scale = number * layout.size(type)
        yield None if is_known else index, (scale + 0x8000) % 0x10000 - 0x8000


def _plain(name: str) -> str:
    """A front end starts a name with the byte 1 to keep LLVM from mangling it."""
    return name.removeprefix("\x01") or name
