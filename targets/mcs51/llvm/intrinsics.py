"""The intrinsics: each is a function from a call to the bytes of its result."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from spanfit.frontends.llvm.ir import Function, Pointer, Value
from spanfit.model.diagnostics import BadInput
from spanfit.model.expr import Symbol
from spanfit.targets.mcs51.llvm import abi
from spanfit.targets.mcs51.llvm.code import Byte, Bytes, known, resized, size_of, split

if TYPE_CHECKING:
    from spanfit.targets.mcs51.llvm.function import Lowering

_INLINE_BYTES = 4


def name_of(it: Value) -> str:
    """For a call to an intrinsic, its name without "llvm." and without the types. Or else ""."""
    callee = it.operands[-1] if it.op == "call" else it
    if callee.op != "global" or not callee.name.startswith("llvm."):
        return ""
    parts = callee.name.split(".")[1:]
    names = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
    return next((name for name in names if name in LOWERED or name in IGNORED), callee.name)


def starts_list(function: Function) -> bool:
    """Whether it looks at its variable arguments."""
    return any(name_of(it) == "va_start" for it in function.instructions())


def _copy(f: Lowering, it: Value) -> Bytes:
    to, source, length = it.operands[:3]
    count, space = resized(f.bytes(length), 2), f.space(source)
    if f.space(to) != abi.XDATA or space == abi.SFR:
        raise BadInput("memory can be copied only to XDATA, and only from there or from code")
    if (size := known(count)) is not None and size <= _INLINE_BYTES:
        value = f.memory.load(space, f.address(source), range(size), volatile=True)
        f.memory.store(abi.XDATA, f.address(to), range(size), value)
    else:
        kind = "copy_code" if space == abi.CODE else "move" if "move" in name_of(it) else "copy"
        f.code.call(f.runtime.helper(kind), [*f.bytes(to), *f.bytes(source), *count])
    return []


def _set(f: Lowering, it: Value) -> Bytes:
    to, byte, length = it.operands[:3]
    f.fill(to, f.bytes(byte)[0], resized(f.bytes(length), 2))
    return []


def _extreme(f: Lowering, it: Value) -> Bytes:
    name, (left, right) = name_of(it), it.operands[:2]
    truth = f.compare(name[0] + ("lt" if name.endswith("min") else "gt"), left, right)
    return f.conditions.select(truth, f.bytes(left), f.bytes(right))


def _three_way(f: Lowering, it: Value) -> Bytes:
    size, (left, right) = size_of(f.bits(it)), it.operands[:2]
    above, below = (f.compare(name_of(it)[0] + way, left, right) for way in ("gt", "lt"))
    difference = f.arithmetic.subtract(resized([above], size), resized([below], size))
    return f.arithmetic.mask(difference, f.bits(it))


def _abs(f: Lowering, it: Value) -> Bytes:
    value = f.signed(it.operands[0])
    signs = [f.arithmetic.sign(value[-1])] * len(value)
    result = f.arithmetic.subtract(f.arithmetic.logic("xrl", value, signs), signs)
    return f.arithmetic.mask(result, f.bits(it))


def _funnel(f: Lowering, it: Value) -> Bytes:
    do, bits, (high, low, count) = f.arithmetic, f.bits(it), map(f.bytes, it.operands[:3])
    size, amount = size_of(2 * bits), known(count)
    both = do.logic("orl", do.shift_left(resized(high, size), [bits]), resized(low, size))
    is_left = name_of(it) == "fshl"
    if amount is None:
        count = do.divide(count, split(bits, len(count)), signed=False)[1]
        both = do.shift_left(both, count) if is_left else both
        return do.mask(do.shift_right(both, [bits] if is_left else count, signed=False), bits)
    whole, rest = divmod(bits - amount % bits if is_left else amount % bits, 8)
    return do.mask(do.shift_right(both[whole : whole + len(low) + 1], [rest], signed=False), bits)


def _checked(f: Lowering, it: Value) -> tuple[Bytes, Byte, Byte]:
    """The wrapped result, whether it overflowed, and the top byte of the exact result."""
    name, do, bits = name_of(it), f.arithmetic, f.bits(it.operands[0])
    size = size_of(2 * bits if name[1:4] == "mul" else bits + 1)

    def widened(value: Bytes) -> Bytes:
        return do.extend(value, bits, size) if name[0] == "s" else resized(value, size)

    operation = {"add": do.add, "sub": do.subtract, "mul": do.multiply}[name[1:4]]
    exact = operation(*(widened(f.bytes(each)) for each in it.operands[:2]))
    result = do.mask(exact, bits)
    return result, f.conditions.compare("ne", exact, widened(result)), exact[-1]


def _with_overflow(f: Lowering, it: Value) -> Bytes:
    result, overflowed, _ = _checked(f, it)
    return [*result, overflowed]


def _saturated(f: Lowering, it: Value) -> Bytes:
    (result, overflowed, top), name, bits = _checked(f, it), name_of(it), f.bits(it)
    limit: Bytes = split(
        {"uadd": 2**bits - 1, "usub": 0}.get(name[:4], 2**bits // 2 - 1), len(result)
    )
    if name[0] == "s":
        signs = [f.arithmetic.sign(top)] * len(result)
        limit = f.arithmetic.mask(f.arithmetic.logic("xrl", limit, signs), bits)
    return f.conditions.select(overflowed, limit, result)


def _count(f: Lowering, it: Value) -> Bytes:
    """Count the steps that it takes to make the value zero."""
    name, do, bits = name_of(it), f.arithmetic, f.bits(it)
    value = f.code.copy(f.bytes(it.operands[0]))
    (count,), step, done = f.code.copy([0 if name == "ctpop" else bits]), Symbol(), Symbol()
    again = f.code.label()
    f.conditions.if_equal(value, [0] * len(value), done, step)
    f.code.label(step)
    if name == "ctpop":
        f.code.move(value, do.logic("anl", value, do.add(value, [0xFF] * len(value))))
    else:
        do.shift_once(value, value, "right" if name == "ctlz" else "left")
        f.code.move(value, do.mask(value, bits))
    f.code.emit("inc" if name == "ctpop" else "dec", count)
    f.code.jump(again)
    f.code.label(done)
    return resized([count], len(value))


def _reverse(f: Lowering, it: Value) -> Bytes:
    value = f.code.copy(f.bytes(it.operands[0]))
    counter, *result = f.code.copy([f.bits(it), *[0] * len(value)])
    again = f.code.label()
    f.arithmetic.shift_once(value, value, "right")
    f.arithmetic.shift_once(result, result, "carry")
    f.code.emit("djnz", counter, to=again)
    return result


def _restore_stack(f: Lowering, it: Value) -> Bytes:
    f.memory.set_top(f.bytes(it.operands[0]))
    return []


def _start_list(f: Lowering, it: Value) -> Bytes:
    f.calls.start_list(it.operands[0])
    return []


def _copy_list(f: Lowering, it: Value) -> Bytes:
    f.store(it.operands[0], Pointer(), f.load(it.operands[1], Pointer()))
    return []


def _trap(f: Lowering, it: Value) -> Bytes:
    f.code.halt()
    return []


def _object_size(f: Lowering, it: Value) -> Bytes:
    """It is not known, which is -1 for an upper bound and 0 for a lower one."""
    return f.arithmetic.mask(
        [0 if it.operands[1].number else 0xFF] * size_of(f.bits(it)), f.bits(it)
    )


_GROUPS: dict[str, Callable[[Lowering, Value], Bytes]] = {
    "memcpy memmove": _copy,
    "memset": _set,
    "smin smax umin umax": _extreme,
    "scmp ucmp": _three_way,
    "abs": _abs,
    "fshl fshr": _funnel,
    "sadd.with.overflow ssub.with.overflow smul.with.overflow": _with_overflow,
    "uadd.with.overflow usub.with.overflow umul.with.overflow": _with_overflow,
    "sadd.sat ssub.sat uadd.sat usub.sat": _saturated,
    "ctpop ctlz cttz": _count,
    "bitreverse": _reverse,
    "bswap": lambda f, it: f.bytes(it.operands[0])[::-1],
    "expect launder.invariant.group strip.invariant.group": lambda f, it: f.bytes(it.operands[0]),
    "ptrmask": lambda f, it: f.arithmetic.logic("anl", *map(f.bytes, it.operands[:2])),
    "is.constant": lambda f, it: [0],
    "objectsize": _object_size,
    "stacksave": lambda f, it: f.code.copy(abi.TOP),
    "stackrestore": _restore_stack,
    "va_start": _start_list,
    "va_copy": _copy_list,
    "va_end": lambda f, it: [],
    "trap debugtrap ubsantrap": _trap,
}
LOWERED = {name: lower for names, lower in _GROUPS.items() for name in names.split()}
IGNORED = frozenset(
    [
        "assume",
        "dbg",
        "donothing",
        "experimental.noalias.scope.decl",
        "fake.use",
        "invariant",
        "lifetime",
        "prefetch",
        "sideeffect",
        "var.annotation",
    ]
)
"""Hints to an optimiser or a debugger."""
