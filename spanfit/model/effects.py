"""What an instruction does to the values in registers and memory, in terms that name no processor.

The analysis follows code addresses through a program with these. A description may leave out
flags and bits, and may use `MIX` for any operation, but it must name every register and memory
location that the instruction writes a byte to.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import Enum, auto
from types import MappingProxyType

from spanfit.model.classes import NamedTuple
from spanfit.model.target import BranchKind, Flow

STACK_POINTER = "sp"
Register = str


class Constant(NamedTuple):
    """`number`, unless a fixup fills in the field that is `field` bytes into the instruction.

    A number that is `relative` counts from the end of the instruction.
    """

    number: int
    field: int | None = None
    relative: bool = False


class Memory(NamedTuple):
    space: str
    address: Operand


class Pair(NamedTuple):
    """Two bytes that hold one address."""

    high: Operand
    low: Operand


class Indexed(NamedTuple):
    """`base + index * scale`."""

    base: Operand
    index: Operand  # type: ignore[assignment]
    scale: int = 1


Operand = Register | Constant | Memory | Pair | Indexed


class Action(Enum):
    COPY = auto()
    ADD = auto()
    SUBTRACT = auto()
    ADD_HIGH = auto()
    """An addition with carry, which works on the high byte of an address."""
    MIX = auto()
    """The target gets some function of its own value and the source's."""
    COMPARE = auto()
    JUMP = auto()
    """Control goes to the address in the source. There is no target."""
    HIDE = auto()
    """The registers go out of sight, as in a switch of register banks or a system call."""


class Step(NamedTuple):
    action: Action
    target: Operand = ""
    source: Operand = ""


class Effect(NamedTuple):
    """One instruction. A return, and a jump or call to a computed address, have a `JUMP` step."""

    size: int
    flow: Flow
    steps: tuple[Step, ...] = ()
    target: Callable[[int], int] | None = None
    """From its address, the address that its own bytes name, as those of a direct branch do."""
    is_relative: bool = False
    """Whether that target moves with the instruction."""
    is_nop: bool = False
    uses_stack: bool = False
    """Whether a step names the stack pointer."""
    reads_code: bool = False
    """Whether it reads from the program in a way that needs no label."""
    pushes: int | None = 0
    """The bytes that it pushes, or pops if negative. None for any other use of the stack pointer.

    The return address of a call or a return does not count.
    """
    is_io: bool = False
    """Whether it names a register of a peripheral."""
    ends_interrupt: bool = False
    is_anchored: bool = False
    """Whether it works only where it is, or only right before the next instruction."""


class InstructionSet(NamedTuple):
    decode: Callable[[bytes], Effect | None]
    """Returns the instruction that some bytes start with, or None if there is no whole one."""
    longest: int
    register_bits: int = 0
    """It is 0 if the effects have no steps. Any address that is taken may then be indexed."""
    call_push: int = 0
    """What a call adds to the stack pointer."""
    return_address: range = range(0)
    """Where a routine's return address is, counted from the stack pointer at its entry."""
    data_pointer: Pair | None = None
    """The two registers that hold an address, on a processor whose registers are bytes."""
    has_frames: bool = False
    """Ordinary code keeps its variables on the stack, and hands out pointers to them."""
    return_code: bytes = b""
    """The instruction that ends an ordinary routine."""
    inverses: Mapping[BranchKind, BranchKind] = MappingProxyType({})
    """For each conditional branch that has one, the branch with the opposite test."""
    shorten: Callable[[bytes], bytes | None] = lambda code: None
    """For an instruction with no field to fill in, any shorter one that does the same."""
