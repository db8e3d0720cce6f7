"""The helpers that compiled code calls. Only those that it does call are written out.

Each is assembly text, with its lines joined by semicolons and its labels numbered. The registers
have their usual names, and s0, s1 ... are the scratch bytes, of which the first six are R2..R7.
A helper takes its arguments as a function would, unless it says otherwise.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable

from spanfit.model.expr import Symbol
from spanfit.model.stream import Unit
from spanfit.targets.mcs51.llvm import abi
from spanfit.targets.mcs51.llvm.code import Callee, Direct, Op, Operand
from spanfit.targets.mcs51.registers import REGISTERS

SFRS = range(0x80, 0x100)
_LOOP_OPERANDS = len(abi.REGISTERS[2:])
"""The first of the scratch bytes that lie in one row."""
WIDEST_PRODUCT = (len(abi.SCRATCH) - _LOOP_OPERANDS) // 2
WIDEST_QUOTIENT = len(abi.SCRATCH) // 3
"""In bytes, for the helpers."""

_CELLS = (
    {cell.home: cell for cell in (*abi.WORKING, *abi.REGISTERS)}
    | {f"s{index}": cell for index, cell in enumerate(abi.SCRATCH)}
    | dict(zip(("top0", "top1", "frame0", "frame1"), (*abi.TOP, *abi.FRAME)))
)


def _values(bits: int, count: int) -> list[list[str]]:
    size = bits // 8
    return [[f"s{size * value + byte}" for byte in range(size)] for value in range(count)]


def _each(template: str, *values: list[str]) -> str:
    return "; ".join(template.format(*names) for names in zip(*values))


def _mul(bits: int) -> str:
    """From the top down, each byte of the left operand gives way to the sum of its products."""
    (left, right), lines = _values(bits, 2), []
    for i in reversed(range(len(left))):
        for j in reversed(range(len(left) - i)):
            low, *above = left[i + j :]
            lines.append(f"mov a,{left[i]}; mov b,{right[j]}; mul ab")
            lines.append(f"add a,{low}; mov {low},a" if j else f"mov {low},a")
            # A multiplication clears the carry.
            lines.append(_each("mov a,{1}; addc a,{0}; mov {0},a", above, ["b", *["#0"] * bits]))
    return "; ".join([*lines, "ret"])


def _mul_loop(bits: int) -> str:
    """As `_mul`, but with pointers, so the operands start at `_LOOP_OPERANDS`.

    R3 points to a byte of the left operand, which has R2 products. R5 is the carry between them.
    """
    size = bits // 8
    return f"""
        mov r2,#1; mov r3,#scratch+{size - 1}
    1:  mov r0,r3; clr a; xch a,@r0; jz 3
        mov r4,a; mov r5,#0; mov r6,r2; mov r1,#scratch+{size}
    2:  mov a,@r1; mov b,r4; mul ab; add a,r5; xch a,b; addc a,#0; xch a,b
        add a,@r0; mov @r0,a; clr a; addc a,b; mov r5,a; inc r0; inc r1; djnz r6,2
    3:  dec r3; inc r2; cjne r2,#{size + 1},1; ret
    """


def _udiv(bits: int) -> str:
    """The quotient takes the place of the dividend, and the remainder follows the divisor."""
    left, right, rest = _values(bits, 3)
    return f"""
        clr a; {_each("mov {},a", rest)}; mov r0,#{bits}
    1:  mov a,s0; add a,s0; mov s0,a; {_each("mov a,{0}; rlc a; mov {0},a", left[1:] + rest)}
        {_each("mov a,{}; subb a,{}", rest, right)}; jc 2
        {_each("mov a,{0}; subb a,{1}; mov {0},a", rest, right)}; inc {left[0]}
    2:  djnz r0,1; ret
    """


def _sdiv(bits: int) -> str:
    left, right, rest = _values(bits, 3)

    def negate_if(sign: str, value: list[str], label: int) -> str:
        steps = _each("clr a; subb a,{0}; mov {0},a", value)
        return f"mov a,{sign}; rlc a; jnc {label}; clr c; {steps}; {label}:"

    return f"""
        mov a,{left[-1]}; mov r1,a; xrl a,{right[-1]}; mov b,a
        {negate_if("r1", left, 1)}; {negate_if(right[-1], right, 2)}; call udiv{bits}
        {negate_if("b", left, 3)}; {negate_if("r1", rest, 4)}; ret
    """


def _repeat(low: str, high: str, body: str) -> str:
    return f"inc {low}; inc {high}; jmp 9; 8: {body}; 9: djnz {low},8; djnz {high},8; ret"


def _fill() -> str:
    """Address, byte, count."""
    return "mov dpl,r2; mov dph,r3; mov a,r4;" + _repeat("r5", "r6", "movx @dptr,a; inc dptr")


def _copy(read: str) -> str:
    """To, from, count."""
    body = f"""
        mov dpl,r4; mov dph,r5; {read}; inc dptr; mov r4,dpl; mov r5,dph
        mov dpl,r2; mov dph,r3; movx @dptr,a; inc dptr; mov r2,dpl; mov r3,dph
    """
    return _repeat("r6", "r7", body)


def _move() -> str:
    """As `_copy`, but from the end if the copy would run into its own source."""
    point = "mov a,{}; add a,r6; mov dpl,a; mov a,{}; addc a,r7; mov dph,a".format
    return f"""
        clr c; mov a,r4; subb a,r2; mov a,r5; subb a,r3; jnc copy
    1:  mov a,r6; jnz 2; mov a,r7; jz 3; dec r7
    2:  dec r6; {point("r4", "r5")}; movx a,@dptr; mov r0,a
        {point("r2", "r3")}; mov a,r0; movx @dptr,a; jmp 1
    3:  ret
    """


def _enter() -> str:
    """Start a frame with the caller's return address, and R1 bytes from `abi.FRAME` on."""
    return """
        mov dpl,top0; mov dph,top1; pop b; pop r0
        pop a; movx @dptr,a; inc dptr; pop a; movx @dptr,a; inc dptr
        push r0; push b; mov r0,#kept
    1:  mov a,@r0; movx @dptr,a; inc dptr; inc r0; djnz r1,1
        mov frame0,dpl; mov frame1,dph; mov top0,dpl; mov top1,dph; ret
    """


def _leave() -> str:
    """Undo `_enter`, given the same R1, and return for the function that jumped here."""
    return """
        mov a,r1; inc a; cpl a; add a,frame0; mov dpl,a; mov top0,a
        mov a,#255; addc a,frame1; mov dph,a; mov top1,a
        movx a,@dptr; mov b,a; inc dptr; movx a,@dptr; push a; push b; mov r0,#kept
    1:  inc dptr; movx a,@dptr; mov @r0,a; inc r0; djnz r1,1; ret
    """


def _reserve() -> str:
    """Add DPTR bytes to the frame."""
    return "mov a,top0; add a,dpl; mov top0,a; mov a,top1; addc a,dph; mov top1,a; ret"


def _spill(page: int, access: str) -> str:
    """Move R0 to or from byte R1 of a page of the frame. Only R1 is destroyed."""
    return f"""
        push psw; push dpl; push dph; xch a,r1
        add a,frame0; mov dpl,a; mov a,#{page}; addc a,frame1; mov dph,a; {access}
        mov a,r1; pop dph; pop dpl; pop psw; ret
    """


def _switch() -> str:
    """Jump to the A'th address, low byte first, of the table at DPTR."""
    return """
        add a,a; jnc 1; inc dph
    1:  mov b,a; movc a,@a+dptr; xch a,b; inc a; movc a,@a+dptr
        mov dph,a; mov dpl,b; clr a; jmp @a+dptr
    """


def _sfr(access: str) -> str:
    """Address, byte. No instruction reaches an SFR through a pointer, so each has its own."""
    table = "; ".join(f"{access.format(address)}; ret" for address in SFRS)
    return f"""
        mov a,r2; anl a,#127; mov b,#3; mul ab; mov dptr,#1; xch a,b; add a,dph; mov dph,a
        mov a,b; jmp @a+dptr
    1:  {table}
    """


_HELPERS: dict[str, Callable[..., str]] = {
    "mul": _mul,
    "mul_loop": _mul_loop,
    "udiv": _udiv,
    "sdiv": _sdiv,
    "fill": _fill,
    "copy": lambda: _copy("movx a,@dptr"),
    "copy_code": lambda: _copy("clr a; movc a,@a+dptr"),
    "move": _move,
    "enter": _enter,
    "leave": _leave,
    "reserve": _reserve,
    "reload": lambda page: _spill(page, "movx a,@dptr; mov r0,a"),
    "spill": lambda page: _spill(page, "mov a,r0; movx @dptr,a"),
    "switch": _switch,
    "call": lambda: "clr a; jmp @a+dptr",
    "read_sfr": lambda: _sfr("mov r2,{}"),
    "write_sfr": lambda: _sfr("mov {},r3"),
}
_PURE = ("mul", "mul_loop", "udiv", "sdiv")


class Runtime:
    def __init__(self, unit: Unit) -> None:
        self._unit = unit
        self._callees: dict[str, Callee] = {}
        self.bodies: dict[Symbol, list[Op]] = {}

    def symbol(self, name: str) -> Symbol:
        return self._unit.symbol(abi.PREFIX + name)

    def helper(self, kind: str, *number: int) -> Callee:
        name = kind + "".join(map(str, number))
        if name not in self._callees:
            labels: defaultdict[str, Symbol] = defaultdict(Symbol)
            lines = re.split(r"[;\n]|(?<=:)", _HELPERS[kind](*number))
            ops = [self._parse(line.strip(), labels) for line in lines if line.strip()]
            written = abi.WORKING.union(*(op.writes for op in ops)) & abi.DESTROYED
            first = _LOOP_OPERANDS if kind == "mul_loop" else 0
            self._callees[name] = Callee(
                self.symbol(name), written, True, is_pure=kind in _PURE, first=first
            )
            self.bodies[self.symbol(name)] = ops
        return self._callees[name]

    def _parse(self, line: str, labels: dict[str, Symbol]) -> Op:
        if line.endswith(":"):
            return Op("label", (), [labels[line[:-1]]])
        mnemonic, *texts = re.split("[ ,]", line)
        if line.startswith("mov dptr,#"):
            return Op("mov", ("dptr", labels[texts[1][1:]]))
        if not re.fullmatch(r"j\w+ \w+|djnz.*|cjne.*|call.*", line):
            return Op(mnemonic, list(map(self._operand, texts)))
        *texts, to = texts
        if to.isdigit():
            return Op(mnemonic, list(map(self._operand, texts)), [labels[to]])
        kind = to.rstrip("0123456789")
        callee = self.helper(kind, *map(int, to[len(kind) :].split()))
        op = Op(mnemonic, (), [callee.symbol])
        op.writes = set(callee.destroys)
        return op

    def _operand(self, text: str) -> Operand:
        if text[0] == "#":
            name, _, offset = text[1:].partition("+")
            return int(name) if name.isdigit() else self.symbol(name) + int(offset or 0)
        if text.isdigit() or text == "psw":
            return Direct(REGISTERS.get(text.upper()) or int(text))
        return _CELLS.get(text, text)
