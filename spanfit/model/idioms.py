"""What a target tells the analysis: what its instructions do, and its processor's own idioms.

The defaults know nothing. With them any address that is taken may be indexed, which costs bytes
and is never wrong.
"""

from __future__ import annotations

from typing import Any

from spanfit.model.effects import InstructionSet
from spanfit.model.stream import Fixup, Section


class Idioms:
    instructions: InstructionSet | None = None
    can_move_code = False
    """Whether the graph is sure enough of this processor's code for a pass to rearrange it."""
    can_share_code = False
    """Whether packing may add calls. It then also leaves alone the code that may count cycles."""
    reads_compiled_code = False
    """Whether the graph has the instructions of compiled code, or one statement for all of it."""
    main_sections: tuple[str, ...] = ("code",)
    """Where ordinary code goes. Elsewhere, the parts from several modules may be one table."""

    def missing_decoder(self) -> str | None:
        """The package that `instructions` needs, if it is not installed."""
        return None

    def is_branch_field(self, section: Section, fixup: Fixup) -> bool:
        """Whether a field is the target of a branch, in an object whose branches are bytes."""
        return False

    def may_count_bytes(self, section: Section) -> bool:
        """A quick test of whether a section may rely on a size that no expression shows."""
        return False

    def may_compute_a_jump(self, section: Section) -> bool:
        """A quick test of whether a section may jump to an address in a register."""
        return False

    def keep_sizes(self, recorder: Any) -> None:
        """Tell the analysis's `Recorder` what the processor assumes, such as a table of vectors."""

    def keep_order(self, recorder: Any) -> None:
        """Record what matters only to a pass that moves code."""

    def may_pack(self, section: Section) -> bool:
        """Whether packing may change a section. Any other is kept, and kept whole."""
        return f"{section.name}.".startswith(tuple(f"{name}." for name in self.main_sections))

    def has_separate_constants(self, section: Section) -> bool:
        """Whether a compiler reaches each constant in a section by its own label alone."""
        return False

    def stack_room(self, graph: Any) -> int | None:
        """The bytes that the stack can take, if the program shows them."""
        return None
