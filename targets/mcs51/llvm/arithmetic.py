"""Integer arithmetic, a byte at a time.

The operands of an operation have the same size, and so has its result. Where a type does not fill
its top byte, the spare bits are kept zero: `mask` restores that, and `extend` fills them with the
sign for an operation that needs it.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence

from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Symbol
from spanfit.targets.mcs51.llvm.abi import CARRY, A, B, Cell
from spanfit.targets.mcs51.llvm.code import (
    Byte,
    Bytes,
    Code,
    known,
    resized,
    size_of,
    split,
    trimmed,
)
from spanfit.targets.mcs51.llvm.runtime import WIDEST_PRODUCT, WIDEST_QUOTIENT, Runtime

_LOGIC = {"anl": operator.and_, "orl": operator.or_, "xrl": operator.xor}
_ROTATIONS = ("", "rl", "rl rl", "swap rr", "swap", "swap rl", "rr rr", "rr")
"""To the left, by so many bits."""
_UNROLLED_BYTES = 4
_INLINE_PRODUCTS = 2


class Arithmetic:
    def __init__(self, code: Code, runtime: Runtime) -> None:
        self._code, self._emit, self._runtime = code, code.emit, runtime

    # Widths

    def mask(self, value: Bytes, bits: int) -> Bytes:
        """The low `bits` of a value."""
        return self.logic("anl", resized(value, size_of(bits)), split(2**bits - 1, size_of(bits)))

    def extend(self, value: Bytes, bits: int, size: int) -> Bytes:
        """A signed value of `bits`, in `size` bytes."""
        *low, top = value
        if bits % 8:
            sign = [1 << bits % 8 - 1]
            (top,) = self.subtract(self.logic("xrl", [top], sign), sign)
        fill = [self.sign(top)] * (size - len(value)) if size > len(value) else []
        return [*low, top, *fill][:size]

    def sign(self, byte: Byte) -> Byte:
        """0, or 255 if the top bit is set."""
        if isinstance(byte, int):
            return 0xFF * (byte >> 7)
        self._code.sign_to_carry(byte)
        self._emit("subb", A, A)
        return self._code.from_a()

    # Sums and logic

    def logic(self, mnemonic: str, left: Bytes, right: Bytes) -> Bytes:
        return [self._logic(mnemonic, *pair) for pair in zip(left, right)]

    def _logic(self, mnemonic: str, left: Byte, right: Byte) -> Byte:
        if isinstance(left, int):
            if isinstance(right, int):
                return int(_LOGIC[mnemonic](left, right))
            left, right = right, left
        if right == (0xFF if mnemonic == "anl" else 0):
            return left
        if (mnemonic, right) in (("anl", 0), ("orl", 0xFF)):
            return right
        self._emit("mov", A, left)
        if right == 0xFF:
            self._emit("cpl", A)
        else:
            self._emit(mnemonic, A, right)
        return self._code.from_a()

    def add(self, left: Bytes, right: Bytes) -> Bytes:
        first, second = known(left), known(right)
        if first is not None and second is not None:
            return split(first + second, len(left))
        result: list[Byte] = []
        mnemonic = "add"
        for one, other in zip(left, right):
            if isinstance(one, int):
                one, other = other, one
            if mnemonic == "add" and other == 0:
                result.append(one)
                continue
            if mnemonic == "add" and len(result) == len(left) - 1 and other in (1, 0xFF):
                self._emit("mov", A, one)
                self._emit("inc" if other == 1 else "dec", A)
            else:
                # Zero is cheaper to load than to add.
                self._emit("mov", A, 0 if other == 0 else one)
                self._emit(mnemonic, A, one if other == 0 else other)
            result.append(self._code.from_a())
            mnemonic = "addc"
        return result

    def subtract(self, left: Bytes, right: Bytes) -> Bytes:
        if (number := known(right)) is not None:
            return self.add(left, split(-number, len(left)))
        self._emit("clr", CARRY)
        result = []
        for one, other in zip(left, right):
            self._emit("mov", A, one)
            self._emit("subb", A, other)
            result.append(self._code.from_a())
        return result

    # Products and quotients

    def multiply(self, left: Bytes, right: Bytes) -> Bytes:
        size = len(left)
        for value, factor in (left, known(right)), (right, known(left)):
            if factor and factor.bit_count() == 1:
                return self.shift_left(value, [factor.bit_length() - 1])
        products = [
            (i + j, one, other)
            for i, one in enumerate(left)
            for j, other in enumerate(right[: size - i])
            if one != 0 and other != 0
        ]
        if len(products) > _INLINE_PRODUCTS:
            if size > WIDEST_PRODUCT:
                return self._shift_and_add(left, right)
            helper = self._runtime.helper("mul_loop" if size > _UNROLLED_BYTES else "mul", 8 * size)
            return self._code.call(helper, [*left, *right], size)
        total: Bytes = [0] * size
        for place, one, other in products:
            total = self.add(total, resized([*[0] * place, *self._ab("mul", one, other)], size))
        return total

    def _shift_and_add(self, left: Bytes, right: Bytes) -> Bytes:
        """For a product that is too wide for the helpers, as in a check for overflow."""
        total, factor, bits = map(self._code.copy, ([0] * len(left), left, right))
        (counter,), even = self._code.copy([8 * len(left) % 256]), Symbol()
        again = self._code.label()
        self.shift_once(bits, bits, "right")
        self._emit("jnc", to=even)
        self._code.move(total, self.add(total, factor))
        self._code.label(even)
        self.shift_once(factor, factor, "left")
        self._emit("djnz", counter, to=again)
        return total

    def divide(self, left: Bytes, right: Bytes, signed: bool) -> tuple[Bytes, Bytes]:
        """The quotient and the remainder."""
        size, divisor = len(left), known(right)
        if signed and all(isinstance(top, int) and top < 0x80 for top in (left[-1], right[-1])):
            signed = False
        if not signed and divisor and divisor.bit_count() == 1:
            quotient = self.shift_right(left, [divisor.bit_length() - 1], signed=False)
            return quotient, self.logic("anl", left, split(divisor - 1, size))
        used = size if signed else max(len(trimmed(left)), len(trimmed(right)))
        if used > WIDEST_QUOTIENT:
            raise BadInput(f"division of more than {8 * WIDEST_QUOTIENT} bits is not supported")
        if used == 1 and not signed:
            both = self._ab("div", left[0], right[0])
        else:
            helper = self._runtime.helper("sdiv" if signed else "udiv", 8 * used)
            both = self._code.call(helper, [*left[:used], *right[:used]], 3 * used)
        return resized(both[:used], size), resized(both[-used:], size)

    def _ab(self, mnemonic: str, left: Byte, right: Byte) -> list[Cell]:
        self._emit("mov", B, right)
        self._emit("mov", A, left)
        self._emit(mnemonic, "ab")
        return [self._code.from_a(), *self._code.copy([B])]

    # Shifts. A count is less than the width, or the result is poison, so its low byte is enough.

    def shift_left(self, value: Bytes, count: Bytes) -> Bytes:
        if not isinstance(count[0], int):
            return self._shift_loop(value, count[0], "left")
        whole, bits = divmod(count[0], 8)
        moved = resized([*[0] * whole, *value], len(value))
        start = next((index for index, byte in enumerate(moved) if byte != 0), len(moved))
        stop = len(trimmed(moved)) + 1
        if bits and moved[start:stop]:
            moved[start:stop] = self._shift_bits(moved[start:stop], bits, "left")
        return moved

    def shift_right(self, value: Bytes, count: Bytes, signed: bool) -> Bytes:
        signed = signed and value[-1] != 0
        way = "signed" if signed else "right"
        rest = value if signed else trimmed(value)
        if not isinstance(count[0], int):
            return resized(self._shift_loop(rest, count[0], way), len(value))
        whole, bits = divmod(count[0], 8)
        rest, fill = rest[whole:], self.sign(value[-1]) if signed else 0
        if rest and bits == 7 and (signed or len(rest) > 1):
            rest = self._shift_bits([*rest, fill], 1, "left")[1:] if rest[1:] else [fill]
        elif rest and bits:
            rest = self._shift_bits(rest, bits, way)
        return [*rest, *[fill] * (len(value) - len(rest))]

    def _shift_bits(self, value: Bytes, bits: int, way: str) -> Bytes:
        if (number := known(value)) is not None and way != "signed":
            return split(number << bits if way == "left" else number >> bits, len(value))
        if len(value) == 1 and way != "signed":
            self._emit("mov", A, value[0])
            for mnemonic in _ROTATIONS[bits if way == "left" else -bits].split():
                self._emit(mnemonic, A)
            self._emit("anl", A, 0xFF << bits & 0xFF if way == "left" else 0xFF >> bits)
            return [self._code.from_a()]
        if bits == 7 and way == "left":
            return self._shift_bits([0, *value], 1, "right")[:-1]
        if bits > 1 and bits * len(value) > _UNROLLED_BYTES:
            return self._shift_loop(value, bits, way)
        for _ in range(bits):
            self.shift_once(cells := [Cell() for _ in value], value, way)
            value = cells
        return value

    def _shift_loop(self, value: Bytes, count: Byte, way: str) -> Bytes:
        cells, (counter,), test = self._code.copy(value), self._code.copy([count]), Symbol()
        if not isinstance(count, int):
            self._emit("inc", counter)
            self._code.jump(test)
        again = self._code.label()
        self.shift_once(cells, cells, way)
        self._code.label(test)
        self._emit("djnz", counter, to=again)
        return cells

    def shift_once(self, cells: Sequence[Cell], value: Bytes, way: str) -> None:
        """`way` is "left", "right", "signed", or "carry" for left with the carry coming in."""
        if way == "signed":
            self._code.sign_to_carry(value[-1])
        elif way != "carry":
            self._emit("clr", CARRY)
        left = way in ("left", "carry")
        for cell, byte in list(zip(cells, value))[:: 1 if left else -1]:
            self._emit("mov", A, byte)
            self._emit("rlc" if left else "rrc", A)
            self._emit("mov", cell, A)
