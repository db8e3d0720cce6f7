"""What has to stay as it is in a piece of an object, because nothing shows what its author meant.

Code may count cycles, and an object does not record `.even`, although some processors take longer
to branch to an odd address. So code that shows a sign of timing keeps its instructions, their
forms and the parity of their addresses. The signs are a NOP, a gap, a loop with no call, and a
jump or a call that only takes time.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate, groupby
from typing import NamedTuple

from spanfit.linker_stub.sdcc import rel
from spanfit.linker_stub.sdcc.disassembly import Disassembly, Statement, Unexplained
from spanfit.model.constraints import TABLE_ENTRY, Cause, Reason
from spanfit.targets.mcs51.decoding import branch_target, opcode_table

_NOP = b"\0"
_HAS_NOP = Cause(Reason.TIMING, "its object has a NOP, and may count cycles")
_LOOP = Cause(Reason.TIMING, "it is in a loop of an object that may count cycles")
_IDLE = Cause(Reason.TIMING, "it does nothing but take time")
_MAY_BE_DATA = Cause(Reason.ADDRESS, "nothing in the program leads to it, so it may be data")


class Hold(NamedTuple):
    """The statements `first..last`. If its cause is timing, it starts at an even offset."""

    first: int
    last: int
    cause: Cause


class Entries(NamedTuple):
    """The global names that other modules use, and those that only the user has asked for."""

    wanted: Collection[str]
    kept: Collection[str]


def find(code: Disassembly, entries: Entries, area: str, is_entered: bool) -> list[Hold]:
    """In order and apart. `is_entered` says that control comes in at the start of the piece.

    Raises `Unexplained`.
    """
    tables = (Hold(rows[0], rows[-1], TABLE_ENTRY) for rows in code.tables)
    doubts = _unreached(code, entries, area, is_entered)
    return _merged(code.statements, [*tables, *doubts, *_timed(code.statements)])


def may_count_cycles(contents: rel.Contents) -> bool:
    """For a piece that stays rigid. Its data is read as instructions too, which errs safely."""
    statements, table = [], opcode_table()
    for start, data in contents.runs:
        at = 0
        while at < len(data):
            opcode = table.get(data[at])
            statement = Statement(start + at, bytes(data[at : at + (opcode.size if opcode else 1)]))
            statement = statement._replace(opcode=opcode)
            if statement.is_relative and statement.end - 1 not in contents.relocations:
                target = branch_target("rel", 0, statement.code[-1], statement.end)
                statement = statement._replace(target=target)
            elif statement.is_branch and (far := _own_target(contents, statement)) is not None:
                statement = statement._replace(target=far)
            statements.append(statement)
            at = statement.end - start
    return len(contents.runs) > 1 or any(_timed(statements))


def _own_target(contents: rel.Contents, branch: Statement) -> int | None:
    found = (contents.relocations.get(at) for at in range(branch.offset, branch.end))
    return next((it.addend for it in found if it and isinstance(it.base, int)), None)


def _timed(statements: Sequence[Statement]) -> Iterator[Hold]:
    index = {statement.offset: number for number, statement in enumerate(statements)}
    goals = [index.get(-1 if each.target is None else each.target) for each in statements]
    if any(each.flow == "next" and each.code in (_NOP, b"") for each in statements):
        # A person wrote some of it, and nothing shows how much. Each function stays whole.
        for number, (statement, goal) in enumerate(zip(statements, goals)):
            following = min(number + statement.passes, len(statements) - 1)
            ends = number, following, goal if goal is not None and statement.is_relative else number
            yield Hold(min(ends), max(ends), _HAS_NOP)
    calls = list(accumulate((each.flow == "call" for each in statements), initial=0))
    for number, (statement, goal) in enumerate(zip(statements, goals)):
        if goal is None or not statement.is_branch:
            continue
        if statement.flow != "test" and goal == number + 1:
            yield Hold(number, goal, _IDLE)
        elif statement.flow == "call" and _only_returns(statements, goal):
            yield Hold(number, number, _IDLE)
        elif goal + (statement.flow == "jump") <= number and calls[goal] == calls[number + 1]:
            if _leads_to(statements, goals, goal, number):
                yield Hold(goal, number, _LOOP)


def _leads_to(
    statements: Sequence[Statement], goals: Sequence[int | None], first: int, last: int
) -> bool:
    """A branch back closes no loop if it only shares an ending."""
    seen, pending = set[int](), [first]
    while pending and last not in seen:
        number = pending.pop()
        if first <= number <= last and number not in seen:
            seen.add(number)
            is_computed = (
                statements[number].flow in ("jump", "data") and not statements[number].is_branch
            )
            pending += [number + 1] * (statements[number].passes or is_computed)
            pending += (goal for goal in goals[number : number + 1] if goal is not None)
    return last in seen


def _only_returns(statements: Sequence[Statement], first: int) -> bool:
    """Whether a routine has nothing but calls into its own piece before its return."""
    rest = (statements[number] for number in range(first, len(statements)))
    busy = (each for each in rest if each.flow != "call" or each.target is None)
    return next(busy, statements[first]).flow == "return"


def _unreached(code: Disassembly, entries: Entries, area: str, is_entered: bool) -> Iterator[Hold]:
    """A function that nobody calls is free to change or to go. Anything else may be data."""
    statements = code.statements
    used = (
        offset
        for offset, names in code.names.items()
        if any(map(entries.wanted.__contains__, names))
    )
    reached = code.reached_from([*[0] * is_entered, *code.taken, *used])
    for is_reached, run in groupby(range(len(statements)), reached.__contains__):
        numbers = list(run)
        if is_reached:
            continue
        first, last = numbers[0], numbers[-1]
        if last == len(statements) - 1 and statements[last].passes:
            raise Unexplained(f"nothing leads to offset {statements[first].offset:#x}")
        near = (statements[each].target for each in numbers if statements[each].is_relative)
        ends = [
            first,
            last,
            *(code.index[at] for at in near if at is not None and at in code.index),
        ]
        names = [name for n in numbers for name in code.names.get(statements[n].offset, ())]
        is_function = area == "CSEG" and statements[first].offset in code.names
        is_closed = (min(ends), max(ends)) == (first, last)
        if not (is_function and is_closed) or any(name in entries.kept for name in names):
            yield Hold(min(ends), max(ends), _MAY_BE_DATA)


def _merged(statements: Sequence[Statement], holds: list[Hold]) -> list[Hold]:
    """Padding can keep only an even address even, so timed code reaches back to such a one."""
    merged: list[Hold] = []
    for first, last, cause in sorted(holds, key=lambda hold: hold.last):
        # Ends: each round takes in an earlier statement or an earlier hold. Offset 0 is even.
        while True:
            if merged and merged[-1].last >= first:
                before = merged.pop()
                first = min(first, before.first)
                cause = cause if cause.reason is Reason.TIMING else before.cause
            elif cause.reason is Reason.TIMING and statements[first].offset % 2:
                first -= 1
            else:
                break
        merged.append(Hold(first, last, cause))
    return merged
