"""What a program assumes about its addresses, as records that every pass and the verifier read.

Most of them are found by `passes/analysis`. A front end or a linker declares those that only it
can know: a size in `Branch.pin`, and the others in `Unit.declared`.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from types import MappingProxyType
from typing import TYPE_CHECKING

from spanfit.model.classes import NamedTuple, dataclass, field
from spanfit.model.diagnostics import NOWHERE, Where
from spanfit.model.target import Form

if TYPE_CHECKING:
    from spanfit.model.stream import Anchor, Place, Section


class Reason(Enum):
    """The values are stored in objects."""

    COUNTED = "counted"
    """The source counts the bytes, as in `jz $+5`."""
    TABLE = "table"
    """The code is an entry of a jump table."""
    INDEX = "index"
    """The program may add to an address near the code as it runs."""
    ADDRESS = "address"
    """The program, another program or the hardware knows an address as a number."""
    REQUEST = "request"
    """The user asked, with `--pin`."""
    ORDER = "order"
    """The code runs into its neighbour, or is found from there."""
    TIMING = "timing"
    """The program may rely on how long the code takes."""


class Cause(NamedTuple):
    """`text` continues the sentence "this must not change, because ...".

    `where` is the line that makes the assumption.
    """

    reason: Reason
    text: str
    where: Where = NOWHERE


TABLE_ENTRY = Cause(Reason.TABLE, "it is an entry of a jump table")


class KeepSize(NamedTuple):
    """A branch takes one of these forms, which all have one size."""

    forms: tuple[Form, ...]
    cause: Cause


class KeepTogether(NamedTuple):
    """Nothing is put between two places, or taken from between them.

    With no `last`, the code from `first` on stays at the end of its run of sections.
    """

    first: Anchor
    last: Anchor | None
    cause: Cause
    extent: tuple[int, int] = (0, 0)
    """The fixed bytes and the sites that lie between them. The analysis counts these."""


class KeepWhole(NamedTuple):
    """Packing may drop `low..high` of a section as a whole, but may change nothing in it."""

    low: Place
    high: Place
    passes: bool
    """Whether control, or an index, may go on past its end."""
    cause: Cause


class KeepAddress(NamedTuple):
    place: Anchor
    address: int
    cause: Cause


class Root(NamedTuple):
    """Code that may be entered with no label, and so has to stay in the program."""

    place: Place
    cause: Cause


class Finding(NamedTuple):
    """A message about the program, for the job that assembles it to report."""

    is_error: bool
    where: Where
    message: str


@dataclass(frozen=True)
class Constraints:
    """Nothing in it can be changed, so a pass cannot release what the analysis has frozen."""

    sizes: Mapping[tuple[Section, int], KeepSize] = field(
        default_factory=lambda: MappingProxyType({})
    )
    """By the section and the index of the branch."""
    together: tuple[KeepTogether, ...] = ()
    addresses: tuple[KeepAddress, ...] = ()
    roots: tuple[Root, ...] = ()
    findings: tuple[Finding, ...] = ()
    whole: tuple[KeepWhole, ...] = ()
    """Found only for packing. All that lies outside them is instructions and alignment."""
    openings: tuple[Place, ...] | None = None
    """The places at which a label leads into code that nothing runs into, if they are known."""
    rigid: Mapping[Where, str] = field(default_factory=lambda: MappingProxyType({}))
    """By its position, why a part that was decoded is frozen from end to end."""
