"""Cuts the code into functions, to say what each one saved.

Assembly has no functions. Here one starts at each named label that is exported, is typed as a
function, is called, or is jumped to from another section, and at the start of each input's part
of a section. It ends where the next one starts.
"""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from spanfit.formats.mapfile import input_of
from spanfit.formats.report.branches import Choice
from spanfit.host.job import Job
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol, is_of_interest
from spanfit.model.stream import Section
from spanfit.results.rows import was_placed


@dataclass(eq=False)
class Function:
    """One with no label has the name of its section, and of any input, in brackets."""

    name: str
    section: Section
    address: int
    size: int
    where: Where
    branches: list[Choice] = field(default_factory=list)

    @property
    def saved(self) -> int:
        return sum(choice.saved for choice in self.branches)


def functions(job: Job, choices: Sequence[Choice]) -> list[Function]:
    """Section by section, in ascending order. Every branch is in one."""
    entered = _entered(job, choices)
    held: dict[Section, list[Choice]] = {}
    for choice in choices:
        held.setdefault(choice.section, []).append(choice)
    found = []
    for section in job.placed:
        if section in held or ("x" in section.flags and section.space == "code" and section.data):
            own = _cut(job, section, entered)
            starts = [each.address for each in own]
            for choice in held.get(section, ()):
                own[bisect_right(starts, choice.address) - 1].branches.append(choice)
            found += own
    return found


def _entered(job: Job, choices: Sequence[Choice]) -> set[Symbol]:
    """The labels that a call goes to, or a branch of another section."""
    entered = set()
    for choice in choices:
        label = choice.section.site_values[choice.site]
        if isinstance(label, Symbol):
            if choice.branch.kind.name == "call" or label.section is not choice.section:
                entered.add(label)
    return entered


def _cut(job: Job, section: Section, entered: set[Symbol]) -> list[Function]:
    start, end = job.span(section)
    names = {start: (f"[{section.name}]", section.where)}
    for part in section.parts:
        name = f"[{section.name} of {os.path.basename(input_of(job, part.where))}]"
        names[job.locate(part)[1]] = name, part.where
    ranked = sorted(
        (
            (_rank(label, entered), -position, job.locate(label)[1], label)
            for position, label in enumerate(section.labels)
            if is_of_interest(label) and was_placed(job, label)
        ),
        key=lambda row: row[:2],
    )
    for rank, _, address, label in ranked:
        if rank or address in names:
            names[address] = label.name, label.where
    return [
        Function(names[low][0], section, low, high - low, names[low][1])
        for low, high in pairwise(sorted({*names, end}))
    ]


def _rank(label: Symbol, entered: set[Symbol]) -> int:
    """Of the labels at one address, the highest names the function. 0 starts none."""
    if label.linkage and label.linkage.type == "func":
        return 3
    return 2 if label in entered else int(label.binding != "local")
