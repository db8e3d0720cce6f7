"""Walks one function of IR, and emits the instructions for each of its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from spanfit.frontends.llvm.ir import Array, Function, Integer, Pointer, Struct, Type, Value
from spanfit.frontends.llvm.layout import DataLayout
from spanfit.frontends.llvm.tokens import BINARY, CASTS
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Symbol
from spanfit.targets.mcs51.llvm import abi, intrinsics, lifetimes, shape
from spanfit.targets.mcs51.llvm.abi import ARGUMENTS, XDATA, Cell
from spanfit.targets.mcs51.llvm.arithmetic import Arithmetic
from spanfit.targets.mcs51.llvm.calls import Calls
from spanfit.targets.mcs51.llvm.code import (
    Byte,
    Bytes,
    Callee,
    Code,
    known,
    resized,
    size_of,
    split,
)
from spanfit.targets.mcs51.llvm.conditions import Conditions
from spanfit.targets.mcs51.llvm.constants import Constants, steps
from spanfit.targets.mcs51.llvm.memory import Address, Memory
from spanfit.targets.mcs51.llvm.runtime import Runtime
from spanfit.targets.mcs51.llvm.support import refusal

_LOGIC = {"and": "anl", "or": "orl", "xor": "xrl"}
_INLINE_FILL = 8


class Context(NamedTuple):
    """What the functions of a module share. `callees` has those that are finished."""

    layout: DataLayout
    constants: Constants
    runtime: Runtime
    callees: Mapping[str, Callee]
    functions: Mapping[str, Function]


class Lowering:
    """The locals that are in memory start `start` bytes past `fixed`, or else in a frame."""

    def __init__(
        self, function: Function, context: Context, fixed: Symbol | None, start: int
    ) -> None:
        self._function = function
        self._layout, self._constants, self.runtime, *_ = context
        self.code: Code = Code(function.where)
        self.arithmetic: Arithmetic = Arithmetic(self.code, self.runtime)
        self.conditions = Conditions(self.code, self.arithmetic)
        self.memory: Memory = Memory(
            self.code, self.arithmetic, self.runtime, self._constants, fixed, start
        )
        self.calls: Calls = Calls(self, function, context)

        self._blocks = shape.ordered(function)
        self._block = ""
        self._labels = {name: Symbol() for name in self._blocks}
        self._repeated = shape.repeated(self._blocks)
        self._uses = Counter(operand for it in function.instructions() for operand in it.operands)
        self._bytes: dict[Value, Bytes] = {}
        self._addresses: dict[Value, Address] = {}
        self._variables = shape.variables(self._blocks, self._layout)
        self._rooms = lifetimes.shared_rooms(self._blocks, self._layout, self._variables)
        self._reserved: dict[lifetimes.Room, Address] = {}
        self._held: dict[Cell, Byte] = {}
        """What each cell of a variable is equal to, as far as this block has seen."""
        self._arrivals: dict[Value, list[Cell]] = {}
        """For each phi, the cells in which the blocks before it leave its value."""

    def run(self) -> None:
        """Raises `BadInput`, with `code.where` at the instruction to blame."""
        self.calls.receive()
        for name, block in self._blocks.items():
            self._block = name
            self.code.label(self._labels[name])
            self.conditions.forget()
            self._held.clear()
            for it in block:
                self.code.where = it.where
                try:
                    self._lower(it)
                except BadInput as fault:
                    raise type(fault)(refusal(self._function, it, fault)) from None

    def _lower(self, it: Value) -> None:
        if it in self._variables:
            return
        kind = "binary" if it.op in BINARY else "cast" if it.op in CASTS else it.op
        result: Bytes | Address | None = getattr(self, f"_{kind}")(it)
        if result is not None:
            self.define(it, result)

    def define(self, value: Value, result: Bytes | Address) -> None:
        """If only loads and stores use an address, its bytes are never read, and are dropped."""
        if isinstance(result, Address):
            self._addresses[value], self._bytes[value] = result, self.memory.bytes(result)
        else:
            self._bytes[value] = result
            if self._uses[value] > 1:
                self.conditions.forget(result)

    # Operands

    def bytes(self, value: Value) -> Bytes:
        return self._bytes[value] if value in self._bytes else self._constants.bytes(value)

    def signed(self, value: Value, size: int = 0) -> Bytes:
        bits = self.bits(value)
        return self.arithmetic.extend(self.bytes(value), bits, size or size_of(bits))

    def bits(self, value: Value) -> int:
        return self._layout.bits(value.type)

    def space(self, pointer: Value) -> int:
        assert isinstance(pointer.type, Pointer)
        return pointer.type.space

    def address(self, pointer: Value) -> Address:
        if pointer in self._bytes:
            return self._addresses.get(pointer) or Address.of_bytes(self._bytes[pointer])
        return Address.of_constant(self._constants.number(pointer))

    def width(self, type: Type) -> int:
        return len(self._layout.offsets(type))

    # Computing

    def _binary(self, it: Value) -> Bytes:
        do, bits = self.arithmetic, self.bits(it)
        left, right = map(self.signed if it.op in ("sdiv", "srem") else self.bytes, it.operands)
        if it.op in _LOGIC and bits == 1:
            return [self.conditions.logic(_LOGIC[it.op], left[0], right[0])]
        if it.op in _LOGIC:
            return do.logic(_LOGIC[it.op], left, right)
        if it.op == "lshr":
            return do.shift_right(left, right, signed=False)
        if it.op == "ashr":
            return do.mask(do.shift_right(self.signed(it.operands[0]), right, signed=True), bits)
        if it.op[1:] in ("div", "rem"):
            return do.mask(do.divide(left, right, it.op[0] == "s")[it.op[1:] == "rem"], bits)
        operations = {"add": do.add, "sub": do.subtract, "mul": do.multiply, "shl": do.shift_left}
        return do.mask(operations[it.op](left, right), bits)

    def _cast(self, it: Value) -> Bytes | Address:
        (source,), bits = it.operands, self.bits(it)
        if it.op == "bitcast" and isinstance(it.type, Pointer):
            return self.address(source)
        if it.op == "sext":
            return self.arithmetic.mask(self.signed(source, size_of(bits)), bits)
        value = resized(self.bytes(source), size_of(bits))
        return self.arithmetic.mask(value, bits) if bits < self.bits(source) else value

    def _freeze(self, it: Value) -> Bytes:
        return self.bytes(it.operands[0])

    def compare(self, predicate: str, left: Value, right: Value) -> Byte:
        read = self.signed if predicate[0] == "s" else self.bytes
        return self.conditions.compare(predicate, read(left), read(right))

    def _icmp(self, it: Value) -> Bytes:
        return [self.compare(it.name, *it.operands)]

    def _select(self, it: Value) -> Bytes:
        (truth,), chosen, otherwise = map(self.bytes, it.operands)
        if it.type == Integer(1) and otherwise[0] == 0:
            return [self.conditions.logic("anl", truth, chosen[0])]
        if it.type == Integer(1) and chosen[0] == 1:
            return [self.conditions.logic("orl", truth, otherwise[0])]
        return self.conditions.select(truth, chosen, otherwise)

    def _extractvalue(self, it: Value) -> Bytes:
        whole, *indices = it.operands
        return self.bytes(whole)[self._member(whole.type, indices)]

    def _insertvalue(self, it: Value) -> Bytes:
        whole, part, *indices = it.operands
        result = list(self.bytes(whole))
        result[self._member(whole.type, indices)] = self.bytes(part)
        return result

    def _member(self, type: Type, indices: Sequence[Value]) -> slice:
        start = 0
        for index in (each.number for each in indices):
            if isinstance(type, Array):
                start, type = start + index * self.width(type.element), type.element
            else:
                assert isinstance(type, Struct)
                start, type = start + sum(map(self.width, type.fields[:index])), type.fields[index]
        return slice(start, start + self.width(type))

    # Memory

    def _alloca(self, it: Value) -> Address:
        if room := self._rooms.get(it):
            if room not in self._reserved:
                self._reserved[room] = self.memory.reserve(room.size, room.alignment)
            return self._reserved[room]
        assert it.inner is not None
        size, count = self._layout.size(it.inner), self.bytes(it.operands[0])
        if (number := known(count)) is not None and self._block not in self._repeated:
            return self.memory.reserve(size * number, it.number)
        abi.check_fits_xdata(size * (number or 1), "it takes")
        needed = self.arithmetic.multiply(resized(count, 2), split(size, 2))
        return self.memory.take(needed, it.number)

    def _getelementptr(self, it: Value) -> Address:
        address, offset = self.address(it.operands[0]), 0
        for index, scale in steps(self._layout, it):
            if index is None:
                offset += scale
                continue
            step = self.arithmetic.multiply(self.signed(index, 2), split(scale, 2))
            if (number := known(step)) is not None:
                offset += number
            elif isinstance(address.base, tuple):
                base = self.arithmetic.add(address.base, step)
                address = Address.of_bytes(base).plus(address.offset)
            else:
                address = self.memory.element(address, step)
        return address.plus(offset)

    def _load(self, it: Value) -> Bytes:
        return self.load(it.operands[0], it.type, it.is_volatile)

    def load(self, pointer: Value, type: Type, volatile: bool = False) -> Bytes:
        offsets = self._layout.offsets(type)
        if pointer in self._variables:
            cells = [self._variables[pointer][offset] for offset in offsets]
            unseen = [cell for cell in cells if cell not in self._held]
            self._held.update(zip(unseen, self.code.copy(unseen)))
            return [self._held[cell] for cell in cells]
        value = self.memory.load(self.space(pointer), self.address(pointer), offsets, volatile)
        return self.arithmetic.mask(value, type.bits) if isinstance(type, Integer) else value

    def _store(self, it: Value) -> None:
        source, pointer = it.operands
        size = self._layout.size(source.type)
        if source.op == "zero" and size > _INLINE_FILL and pointer not in self._variables:
            abi.check_fits_xdata(size, "it takes")
            self.fill(pointer, 0, split(size, 2))
        else:
            self.store(pointer, source.type, self.bytes(source))

    def store(self, pointer: Value, type: Type, value: Bytes) -> None:
        offsets = self._layout.offsets(type)
        if pointer in self._variables:
            cells = [self._variables[pointer][offset] for offset in offsets]
            self.code.move(cells, value)
            self._held.update(zip(cells, value))
        else:
            self.memory.store(self.space(pointer), self.address(pointer), offsets, value)

    def fill(self, pointer: Value, byte: Byte, count: Bytes) -> None:
        if (size := known(count)) is not None and size <= _INLINE_FILL:
            self.memory.store(
                self.space(pointer), self.address(pointer), range(size), [byte] * size
            )
        elif self.space(pointer) != XDATA:
            raise BadInput("only XDATA can be filled")
        else:
            self.code.call(self.runtime.helper("fill"), [*self.bytes(pointer), byte, *count])

    # Calls

    def _call(self, it: Value) -> Bytes:
        name = intrinsics.name_of(it)
        if name in intrinsics.IGNORED or it.operands[-1].op == "asm":
            return [0] * self.width(it.type)
        return intrinsics.LOWERED[name](self, it) if name else self.calls.call(it)

    def _va_arg(self, it: Value) -> Bytes:
        return self.calls.next_argument(it)

    def _ret(self, it: Value) -> None:
        value = self.bytes(it.operands[0]) if it.operands else []
        self.code.move(ARGUMENTS, value)
        self.code.emit("ret").reads = set(ARGUMENTS[: len(value)])

    # Control

    def _phi(self, it: Value) -> Bytes:
        """Its own cells are apart from those that its value arrives in, so phis may swap values."""
        return self.code.copy(self._arrival(it))

    def _arrival(self, phi: Value) -> list[Cell]:
        if phi not in self._arrivals:
            self._arrivals[phi] = [Cell() for _ in range(self.width(phi.type))]
        return self._arrivals[phi]

    def _br(self, it: Value) -> None:
        edges = {name: Symbol() for name in it.labels}
        first, *others = map(edges.__getitem__, it.labels)
        if it.op == "switch":
            cases = {case.number: edge for case, edge in zip(it.operands[1:], others)}
            self.conditions.switch(self.bytes(it.operands[0]), cases, first)
        elif others:
            self.conditions.branch(self.bytes(it.operands[0])[0], first, others[0])
        for name, edge in edges.items():
            self.code.label(edge)
            for phi in self._blocks[name]:
                if phi.op != "phi":
                    break
                value = phi.operands[phi.labels.index(self._block)]
                self.code.move(self._arrival(phi), self.bytes(value))
            self.code.jump(self._labels[name])

    _switch = _br

    def _unreachable(self, it: Value) -> None:
        self.code.halt()
