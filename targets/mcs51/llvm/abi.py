"""Where things are in memory, and who may destroy what. docs/llvm.md promises all of it."""

from __future__ import annotations

from spanfit.model.classes import dataclass
from spanfit.model.diagnostics import BadInput

DATA_LAYOUT = "e-p:16:8-i16:8-i32:8-i64:8-a:8-n8:16"
XDATA, CODE, SFR = range(3)
"""The address spaces."""
MOVED = "moved to code"
"""The word that a constant gets when it is moved from XDATA to code memory."""
MEMORY_BYTES = 0x10000
PREFIX = "__spanfit_"


@dataclass(eq=False, slots=True)
class Cell:
    """A byte of the processor: a register, or `offset` bytes past the symbol `home`.

    One with no home is virtual, and waits for `allocate`.
    """

    home: str = ""
    offset: int = 0


def _area(name: str, size: int) -> list[Cell]:
    return [Cell(PREFIX + name, offset) for offset in range(size)]


A, B, CARRY, DPL, DPH = map(Cell, ("a", "b", "c", "dpl", "dph"))
REGISTERS = [Cell(f"r{number}") for number in range(8)]
R0, R1 = REGISTERS[:2]

SCRATCH = [*REGISTERS[2:], *_area("scratch", 32)]
ARGUMENTS = SCRATCH[:22]
"""Arguments and results, lowest byte first. If the arguments take more, the last two of these
bytes point to the rest."""

TOP = _area("top", 2)
"""The first free byte of the stack in XDATA, which grows upwards."""
_SAVED = _area("kept", 32)
FRAME, KEPT = _SAVED[:2], _SAVED[2:]
"""A call leaves these as they were. `FRAME` points to the locals of the current function."""
FRAME_ALIGNMENT = 2
SPILLED = "spilled"
"""The home of the cells that are in the frame, for want of internal RAM."""

AREAS = {_SAVED[0].home: len(_SAVED), SCRATCH[-1].home: SCRATCH[-1].offset + 1, TOP[0].home: 2}
"""The sizes of the blocks of internal RAM that all modules share."""

WORKING = frozenset([A, B, CARRY, DPL, DPH])
"""What every call destroys."""
DESTROYED = WORKING | {R0, R1, *SCRATCH}
"""What a call may destroy."""

RETURN_ADDRESS = 2
STACK_BYTES = 24
"""The most that compiled code has on the processor's own stack, however deep the calls go."""
HELPER_STACK_BYTES = 6
"""The most that a call to a helper takes of it."""


def check_fits_xdata(size: int, what_takes: str) -> None:
    if size >= MEMORY_BYTES:
        raise BadInput(f"{what_takes} {size:,} bytes, and XDATA has 64 KiB")
