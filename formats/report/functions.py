"""Gives each function its branches, to say what it saved."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from spanfit.formats.report.branches import Choice
from spanfit.host.job import Job
from spanfit.model.diagnostics import Where
from spanfit.model.stream import Section
from spanfit.results.changes import Changes
from spanfit.results.functions import pieces


@dataclass(eq=False)
class Function:
    """A function, or in a packed program one piece of it."""

    name: str
    section: Section
    address: int
    size: int
    where: Where
    branches: list[Choice] = field(default_factory=list)

    @property
    def saved(self) -> int:
        return sum(choice.saved for choice in self.branches)


def functions(job: Job, choices: Sequence[Choice], changes: Changes) -> list[Function]:
    """Section by section, in ascending order. Every branch is in one."""
    found = {
        section: [Function(head.name, section, at, size, head.where) for head, at, size in own]
        for section, own in pieces(job, changes).items()
    }
    for choice in choices:
        own = found[choice.section]
        after = bisect_right(own, choice.address, key=lambda each: each.address)
        own[after - 1].branches.append(choice)
    return [function for own in found.values() for function in own]


def joined(job: Job, functions: Sequence[Function]) -> list[Function]:
    """Each function of a packed program as one, at the address of its entry."""
    found: dict[tuple[str, Where], Function] = {}
    for piece in functions:
        whole = found.setdefault((piece.name, piece.where), replace(piece, size=0, branches=[]))
        whole.size += piece.size
        whole.branches += piece.branches
    for section in job.placed:
        for label in section.labels:
            if function := found.get((label.name, label.where)):
                function.section, function.address = section, job.locate(label)[1]
    return list(found.values())
