"""The program as the packing passes see it: a list of nodes, in which a branch names a node.

Every operation here keeps the list, the branches and the labels in step. `writer.py` then turns
the list into a stream.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from copy import copy
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import product
from typing import Any

from spanfit.model.copying import Tables
from spanfit.model.diagnostics import Where
from spanfit.model.effects import InstructionSet
from spanfit.model.expr import Symbol, Value
from spanfit.model.packing import SHARED, Dropped
from spanfit.model.sites import Branch
from spanfit.model.stream import Place, Section
from spanfit.model.target import Flow, SamePage, Target

SHORT_REACH = 128
"""About how far a short branch reaches. Only estimates rest on it."""
_ANOTHER_PAGE = 0.5
"""How likely a branch is to miss its page, once the code has been reordered."""
_UNLINKED: Any = None


class Kind(Enum):
    INSTRUCTION = auto()
    BRANCH = auto()
    WHOLE = auto()
    """A stretch in which nothing may change."""
    ALIGNMENT = auto()
    EDGE = auto()
    """The start or the end of a section."""


# Loops over all the nodes use these, since a member of an enum is slow to look up.
INSTRUCTION, WHOLE, EDGE = Kind.INSTRUCTION, Kind.WHOLE, Kind.EDGE
FREE = (Kind.INSTRUCTION, Kind.BRANCH)


@dataclass(eq=False, slots=True, repr=False)
class Node:
    kind: Kind
    where: Where
    group: Hashable
    """Code is shared only within a group, since each may be loaded or erased on its own."""
    origin: Place | None = None
    """Where it stands in the program as it was read."""
    text: tuple[Place, Place] | None = None
    """The slice of that program which it holds. A new branch or instruction has none."""
    flow: Flow = "next"
    passes: bool = True
    key: Hashable = None
    """Two nodes with one key do the same, apart from where they go."""
    region: int = 0
    """It is the same for nodes that are unwound alike."""
    branch: Branch | None = None
    value: Value = 0
    target: Node | None = None
    """Where a branch goes. If this is None, `value` is all that is known of that."""
    sources: dict[Node, None] = field(default_factory=dict)
    """The branches that have it as their target."""
    needs: tuple[Node, ...] = ()
    """What else has to stay if it does."""
    close: tuple[Node, ...] = ()
    """Where the pinned branches of a whole stretch go. These must not get far."""
    labels: tuple[Symbol, ...] = ()
    is_entered: bool = False
    """Something that cannot be changed leads here, so it can be replaced but not removed."""
    is_root: bool = False
    is_removed: bool = False
    is_shareable: bool = False
    """It may go into a shared routine. For a call, that is as the routine's last instruction."""
    is_shared: bool = False
    """It is in a shared routine."""
    may_be_tail_call: bool = False
    code: bytes = b""
    """The bytes of a new instruction that is no return."""
    heat: int = 0
    address: int = 0
    size: int = 0
    """Both are as in the last layout."""
    reached_in: int = 0
    """The last search from the roots that came to it. This is much quicker than a set."""
    before: Node = _UNLINKED
    after: Node = _UNLINKED

    @property
    def is_free(self) -> bool:
        return self.kind in FREE

    @property
    def is_jump(self) -> bool:
        """Whether it does nothing but go to another node."""
        return self.flow == "jump" and self.target is not None

    @property
    def is_only_branched_to(self) -> bool:
        return not (self.is_entered or self.before.passes)


_EDITED = (
    *("kind", "text", "flow", "passes", "key", "branch", "value", "target"),
    *("labels", "is_removed", "is_shareable", "is_shared", "may_be_tail_call"),
    *("code", "heat", "address", "size", "before", "after"),
)
"""The fields of a node that a pass may change, beside `sources`. An undo restores only these."""


class Code:
    def __init__(self, target: Target, isa: InstructionSet, explicit: str | None) -> None:
        self.isa = isa
        self.jump, self.call = Branch(target.branches["jmp"]), Branch(target.branches["call"])
        self.describing: set[Symbol] = set()
        """The labels that stay in their place when the node there goes."""
        self.dead: set[Symbol] = set()
        """Those of them whose code has been dropped."""
        self.unused: list[Node] = []
        """What no root reached in the program as it was read. It stays until it is pruned."""
        self.dropped: list[Dropped] = []
        self.routines: dict[Symbol, None] = {}
        self.tables: dict[Section, Tables] = {}
        """Those of the program as it was read, once it has been written for the first time."""
        self.top = 0
        """The highest address."""
        self.is_threaded = False
        """If so, a later pass threads the jumps that it adds."""
        self.edits = 0
        """It grows with every change."""
        self._explicit, self._searches = explicit, 0
        self._head = Node(Kind.EDGE, 0, None, passes=False)
        self._head.before = self._head.after = self._head

    def __iter__(self) -> Iterator[Node]:
        head = self._head
        node = head.after
        while node is not head:
            yield node
            node = node.after

    def checkpoint(self) -> Callable[[], None]:
        """Return a function that undoes all later changes."""
        lists = copy(self.dead), copy(self.unused), copy(self.dropped), copy(self.routines)
        nodes, values = [self._head, *self], list[object]()
        for it in nodes:
            # These are `_EDITED`, spelt out since that is several times as fast as `attrgetter`.
            values += it.kind, it.text, it.flow, it.passes, it.key, it.branch, it.value, it.target
            values += it.labels, it.is_removed, it.is_shareable, it.is_shared, it.may_be_tail_call
            values += it.code, it.heat, it.address, it.size, it.before, it.after
        sources = {node: node.sources.copy() for node in nodes if node.sources}

        def undo() -> None:
            self.dead, self.unused, self.dropped, self.routines = lists
            for (node, name), value in zip(product(nodes, _EDITED), values, strict=True):
                setattr(node, name, value)
            for node in nodes:
                node.sources = sources.get(node, {})

        return undo

    def append(self, node: Node) -> None:
        self.insert(node, self._head.before)

    def insert(self, node: Node, before: Node) -> None:
        node.before, node.after = before, before.after
        before.after = node.after.before = node

    def rearrange(self, stretch: list[Node], order: list[Node], address: int) -> None:
        """Put consecutive nodes in another order."""
        before, after = stretch[0].before, stretch[-1].after
        before.after, after.before = after, before
        for node in reversed(order):
            self.insert(node, before)
        for node in order:
            node.address, address = address, address + node.size

    def retarget(self, node: Node, target: Node | None) -> None:
        self.edits += target is not node.target
        if node.target:
            del node.target.sources[node]
        node.target = target
        if target:
            target.sources[node] = None

    def remove(self, node: Node, heir: Node | None = None) -> None:
        """The `heir` does the same as the node, and takes over its labels and its branches."""
        self.retarget(node, None)
        for source in list(node.sources):
            self.retarget(source, heir)
        if node.labels:
            staying = tuple(label for label in node.labels if label in self.describing)
            node.after.labels += staying
            if heir:
                heir.labels += tuple(label for label in node.labels if label not in staying)
        node.before.after, node.after.before = node.after, node.before
        node.is_removed = True
        self.edits += 1

    def make_branch(
        self, node: Node, branch: Branch, target: Node | None, value: Value = 0
    ) -> None:
        """Turn a node into a jump or a call. With no `target`, it goes to `value`."""
        node.kind, node.text, node.branch, node.value = Kind.BRANCH, None, branch, value
        node.flow, node.passes = ("jump", False) if branch is self.jump else ("call", True)
        node.key = branch.kind, b"", (), None if target else value
        node.is_shareable = node.may_be_tail_call = False
        self.retarget(node, target)
        self.edits += 1
        node.size = math.ceil(self.cost(branch, node, target))

    def entry_of_routine(self, node: Node) -> Symbol:
        """The label by which a node is called as a shared routine."""
        label = next((each for each in node.labels if each in self.routines), None)
        if label is None:
            label = Symbol(f"{SHARED}{len(self.routines) + 1}")
            self.routines[label] = None
            node.labels += (label,)
        return label

    def cost(self, branch: Branch, source: Node, target: Node | None) -> float:
        return self.cost_between(branch, source.address, target.address if target else None)

    def cost_between(self, branch: Branch, start: int, goal: int | None) -> float:
        """The bytes that a branch can be expected to take. It is infinite if no form will do."""
        forms = branch.allowed(self._explicit)
        for form in forms:
            if isinstance(form.reach, SamePage):
                if not self.top >> form.reach.bits:
                    return form.size
                if form is not forms[-1]:
                    return form.size + _ANOTHER_PAGE * (forms[-1].size - form.size)
            elif form is forms[-1] if goal is None else form.reaches(start, goal):
                return form.size
        return math.inf

    def cost_now(self, source: Node) -> float:
        """It is finite, even if the branch does not reach."""
        assert source.branch is not None
        largest = source.branch.kind.forms[-1].size
        return min(self.cost(source.branch, source, source.target), largest)

    def cost_of_retargeting(self, source: Node, target: Node) -> float:
        assert source.branch is not None
        return self.cost(source.branch, source, target) - self.cost_now(source)

    def unreached(self) -> list[Node]:
        """The nodes that can go. An alignment stays with what follows it."""
        self._searches += 1
        search, pending = self._searches, [node for node in self if node.is_root]
        pending += (node for node in self.unused if not node.is_removed)
        while pending:
            node = pending.pop()
            while node.reached_in != search:
                node.reached_in = search
                if node.target:
                    pending.append(node.target)
                for other in node.needs:
                    if other.reached_in != search:
                        pending.append(other)
                if node.passes:
                    node = node.after
        found, node, head = [], self._head.before, self._head
        while node is not head:
            if node.reached_in != search:
                is_aligning = node.kind is Kind.ALIGNMENT and node.after.reached_in == search
                if node.kind is EDGE or is_aligning:
                    node.reached_in = search
                else:
                    found.append(node)
            node = node.before
        return found[::-1]

    def sweep(self) -> None:
        """Remove the code that nothing leads to any longer."""
        self.drop(self.unreached())

    def drop(self, unreached: list[Node]) -> None:
        for node in unreached:
            self.dead.update(node.labels)
            self.remove(node)


def destination(node: Node, hops: int) -> Node:
    """Where control first does something, unless that is more than so many jumps away."""
    while hops and node.target and node.flow == "jump":
        node, hops = node.target, hops - 1
    return node


def neighbours(node: Node, is_forward: bool) -> Iterator[Node]:
    """The nodes on one side, as far as a short branch reaches."""
    distance = 0
    while distance <= SHORT_REACH:
        node = node.after if is_forward else node.before
        if node.kind is EDGE:
            return
        yield node
        distance += node.size if node.size > 0 else 1
