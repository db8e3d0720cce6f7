"""Passing arguments and receiving them, variable ones included.

The bytes of the arguments go in `ARGUMENTS`. If they are too many, the last two of those point to
the rest, in a block of the caller's locals. A variadic call always has the block, with room in
front of the rest:

    room for the first 20 bytes | the rest | copies of `byval` arguments
                                ^ the pointer

The callee stores its variable arguments in that room. They then lie in one row, and a va_list is
only a pointer to the next. No byte's place depends on how many of the arguments are named.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from spanfit.frontends.llvm.ir import Function, Integer, Pointer, Type, Value
from spanfit.frontends.llvm.layout import round_up
from spanfit.targets.mcs51.llvm import intrinsics
from spanfit.targets.mcs51.llvm.abi import ARGUMENTS, XDATA
from spanfit.targets.mcs51.llvm.code import Byte, Bytes, Callee, split
from spanfit.targets.mcs51.llvm.memory import Address

if TYPE_CHECKING:
    from spanfit.targets.mcs51.llvm.function import Context, Lowering

_DIRECT = len(ARGUMENTS) - 2
"""The bytes that come before the pointer."""


class Calls:
    def __init__(self, lowering: Lowering, function: Function, context: Context) -> None:
        self._f, self._function, self._context = lowering, function, context
        self._layout, self._code, self._memory = context.layout, lowering.code, lowering.memory
        self._block: Address | None = None
        self._first_variable: Bytes = ()
        """The address that a va_list starts with."""

    # The callee

    def receive(self) -> None:
        f, function = self._f, self._function
        total = sum(f.width(argument.type) for argument in function.arguments)
        has_pointer = total > (_DIRECT if "..." in function.words else len(ARGUMENTS))
        reads_list = intrinsics.starts_list(function)
        count = len(ARGUMENTS) if has_pointer or reads_list else total
        values: list[Byte] = [*self._code.copy(ARGUMENTS[:count])]
        rest = Address.of_bytes(values[_DIRECT:])
        if reads_list:
            first, variable = rest.plus(total - _DIRECT), values[total:_DIRECT]
            self._first_variable = self._memory.bytes(first)
            room = Address.of_bytes(self._first_variable)
            self._memory.store(XDATA, room, range(len(variable)), variable)
        if has_pointer:
            values[_DIRECT:] = self._memory.load(XDATA, rest, range(total - _DIRECT), False)
        for argument in function.arguments:
            width = f.width(argument.type)
            value, values = values[:width], values[width:]
            if argument.inner:
                room = self._memory.reserve(*self._shape(argument))
                f.define(argument, room)
                self._copy(f.bytes(argument), value, argument.inner)
            else:
                f.define(argument, value)

    def start_list(self, pointer: Value) -> None:
        self._f.store(pointer, Pointer(), self._first_variable)

    def next_argument(self, it: Value) -> Bytes:
        """The instruction va_arg."""
        f, (pointer,), width = self._f, it.operands, self._f.width(it.type)
        place = Address.of_bytes(f.load(pointer, Pointer()))
        value = self._memory.load(XDATA, place, range(width), False)
        f.store(pointer, Pointer(), self._memory.bytes(place.plus(width)))
        return f.arithmetic.mask(value, it.type.bits) if isinstance(it.type, Integer) else value

    # The caller

    def call(self, it: Value) -> Bytes:
        f, target = self._f, it.operands[-1]
        parts = list(map(f.bytes, it.operands[:-1]))
        for index, offset in self._plan(it)[1].items():
            parameter = it.parameters[index]
            assert parameter.inner is not None
            room = self._memory.bytes(self._shared_block().plus(offset))
            copy = self._memory.aligned(room, self._shape(parameter)[1])
            self._copy(copy, parts[index], parameter.inner)
            parts[index] = copy
        values = [byte for part in parts for byte in part]
        cells = ARGUMENTS[: len(values)]
        if (is_variadic := self._is_variadic(it)) or len(values) > len(ARGUMENTS):
            place, rest = self._shared_block().plus(_DIRECT * is_variadic), values[_DIRECT:]
            self._memory.store(XDATA, place, range(len(rest)), rest)
            values[_DIRECT:] = self._memory.bytes(place)
            cells = [*cells[:_DIRECT], *ARGUMENTS[_DIRECT:]]
        if target.op == "global":
            symbol = self._context.constants.symbol(target.name)
            callee = self._context.callees.get(target.name) or Callee(symbol)
            return self._code.call(callee, values, f.width(it.type), cells=cells)
        anywhere = Callee(f.runtime.helper("call").symbol)
        return self._code.call(anywhere, values, f.width(it.type), f.bytes(target), cells)

    def _is_variadic(self, it: Value) -> bool:
        """A definition knows better than a call that was made without a prototype."""
        target = it.operands[-1]
        callee = self._context.functions.get(target.name) if target.op == "global" else None
        return "..." in (callee if callee and callee.blocks else it).words

    def _plan(self, it: Value) -> tuple[int, dict[int, int]]:
        """The size of a call's block, and where in it the copy of each `byval` argument starts.

        A callee cannot copy an argument that it has no name for, so a variadic call does.
        """
        total = sum(self._f.width(argument.type) for argument in it.operands[:-1])
        if not self._is_variadic(it):
            return total - _DIRECT if total > len(ARGUMENTS) else 0, {}
        end, copies = max(total, _DIRECT), {}
        for index, parameter in enumerate(it.parameters):
            if parameter.inner:
                size, alignment = self._shape(parameter)
                copies[index], end = end, end + round_up(size, alignment) + alignment - 1
        return end, copies

    def _shared_block(self) -> Address:
        """One serves all the calls of a function, since only one is under way at a time."""
        if self._block is None:
            calls = (it for it in self._function.instructions() if it.op == "call")
            sizes = (self._plan(it)[0] for it in calls if not intrinsics.name_of(it))
            self._block = self._memory.reserve(max(sizes), 1)
        return self._block

    # Arguments that are passed by value

    def _shape(self, parameter: Value) -> tuple[int, int]:
        assert parameter.inner is not None
        size, alignment, _ = self._layout.shape(parameter.inner)
        return size, parameter.number or alignment

    def _copy(self, to: Bytes, source: Bytes, type: Type) -> None:
        size = split(self._layout.size(type), 2)
        self._code.call(self._f.runtime.helper("copy"), [*to, *source, *size])
