"""Cuts the code into functions.

Assembly has no functions. Here one starts at each named label that is exported, is typed as a
function, is called, or is jumped to from another section, and at the start of each input's part
of a section. It ends where the next one starts.

Packing turns calls into jumps, and scatters a function. So there the functions are those of the
original program, each in as many pieces as it now has, and the shared routines.
"""

from __future__ import annotations

import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import pairwise

from spanfit.host.job import Job
from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Symbol, is_of_interest
from spanfit.model.sites import Branch
from spanfit.model.stream import Section, Unit
from spanfit.results.changes import Changes
from spanfit.results.rows import input_of, was_placed

_Place = tuple[int, int]
"""So many fixed bytes and sites into a section."""


class Head(NamedTuple):
    """A function with no label has the name of its section, and of any input, in brackets."""

    name: str
    where: Where


class Piece(NamedTuple):
    head: Head
    address: int
    size: int


def pieces(job: Job, changes: Changes) -> dict[Section, list[Piece]]:
    """For each section that holds code, in ascending order. They cover all of it."""
    original = job.packing and job.packing.original
    cutter = _PackedCutter(job, original.unit, changes) if original else _Cutter(job)
    found = {}
    for section, placed in job.placed.items():
        is_code = "x" in section.flags and section.space == "code" and section.data
        if is_code or any(isinstance(site, Branch) for site in section.sites[: placed.sites]):
            heads = cutter.heads(section)
            edges = pairwise(sorted({*heads, job.span(section)[1]}))
            found[section] = [Piece(heads[low], low, high - low) for low, high in edges]
    return found


class _Cutter:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._entered = _entered((each, placed.sites) for each, placed in job.placed.items())

    def heads(self, section: Section) -> dict[int, Head]:
        """By address."""
        job = self._job
        heads = {job.address(section, *at): head for at, head in _unnamed(job, section)}
        labels = (each for each in section.labels if was_placed(job, each))
        for rank, label in _ranked(labels, self._entered):
            if rank or job.locate(label)[1] in heads:
                heads[job.locate(label)[1]] = Head(label.name, label.where)
        return heads


class _PackedCutter:
    def __init__(self, job: Job, original: Unit, changes: Changes) -> None:
        self._job, self._changes = job, changes
        self._entries: dict[Symbol, Head] = {}
        """The labels of the packed program that start a function."""
        self._owners: dict[Where, Head | None] = {}
        """The function of each source position, or None if it stands for code in several."""
        entered = _entered((each, len(each.sites)) for each in original.sections)
        for section in original.sections:
            self._read(section, entered)

    def _read(self, section: Section, entered: set[Symbol]) -> None:
        heads, labels = dict(_unnamed(self._job, section)), {}
        for rank, label in _ranked(section.labels, entered):
            if rank or (label.offset, label.index) in heads:
                heads[label.offset, label.index] = Head(label.name, label.where)
                labels[label.offset, label.index] = self._job.copies.get(label, label)
        self._entries |= {label: heads[at] for at, label in labels.items() if label.name}
        starts = sorted(heads)
        for mark in section.marks():
            head = heads[starts[bisect_right(starts, mark[:2]) - 1]]
            self._owners[mark.where] = head if self._owners.get(mark.where, head) == head else None

    def heads(self, section: Section) -> dict[int, Head]:
        job = self._job
        heads = {job.address(section, *at): head for at, head in _unnamed(job, section)}
        owners = {
            job.address(section, *it[:2]): self._owners.get(it.where) for it in section.marks()
        }
        bodies = [each for each in self._changes.routines if each.section is section]
        shared = {at for each in bodies for at in range(each.address, each.address + each.size)}
        own = {at: head for at, head in owners.items() if head}
        heads |= {at: head for at, head in own.items() if at not in shared}
        heads |= {it.address: Head(it.label.name, it.label.where) for it in bodies}
        for label in (each for each in section.labels if each in self._entries):
            # Of equal functions that have become one, the one whose code stayed names it.
            if own.get(at := job.locate(label)[1]) in (None, self._entries[label]):
                heads[at] = self._entries[label]
        ordered = pairwise([(0, None), *sorted(heads.items())])
        return {at: head for (_, before), (at, head) in ordered if head and head != before}


def _unnamed(job: Job, section: Section) -> Iterator[tuple[_Place, Head]]:
    yield (0, 0), Head(f"[{section.name}]", section.where)
    for part in section.parts:
        name = f"[{section.name} of {os.path.basename(input_of(job, part.where))}]"
        yield (part.offset, part.index), Head(name, part.where)


def _entered(sections: Iterable[tuple[Section, int]]) -> set[Symbol]:
    """The labels that a call goes to, or a branch of another section, among so many sites."""
    return {
        label
        for section, sites in sections
        for site, label in zip(section.sites[:sites], section.site_values)
        if isinstance(site, Branch) and isinstance(label, Symbol)
        if site.kind.name == "call" or label.section is not section
    }


def _ranked(labels: Iterable[Symbol], entered: set[Symbol]) -> list[tuple[int, Symbol]]:
    """Of the labels at one address, the last names the function. The rank 0 starts none."""
    named = [label for label in labels if is_of_interest(label)]
    return sorted(((_rank(it, entered), it) for it in reversed(named)), key=lambda each: each[0])


def _rank(label: Symbol, entered: set[Symbol]) -> int:
    if label.linkage and label.linkage.type == "func":
        return 3
    return 2 if label in entered else int(label.binding != "local")
