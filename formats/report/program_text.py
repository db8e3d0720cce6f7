"""Finds the rows of a listing for the text that a `Program` was given.

All the lines of one text have the position of its call, so they are matched to rows by their order.
"""

from __future__ import annotations

import re
from bisect import bisect_left
from collections.abc import Sequence

from spanfit.host.job import Job
from spanfit.model.stream import Section
from spanfit.results.rows import Row

_EMITS_NOTHING = re.compile(r"(?:[#;].*|\S+:)?").fullmatch


def texts_by_address(job: Job, section: Section, rows: Sequence[Row]) -> dict[int, list[str]]:
    """The line of each row. If a text's lines and rows do not pair off, its first row gets all."""
    placed, addresses = job.placed[section], [row.address for row in rows]
    starts = [
        (bisect_left(addresses, job.address(section, offset, index)), where, text)
        for home, index, offset, where, text in job.unit.texts
        if home is section and offset <= placed.bytes and index <= placed.sites
    ]
    found: dict[int, list[str]] = {}
    for (first, where, text), stop in zip(starts, [*(it[0] for it in starts[1:]), len(rows)]):
        made = [row for row in rows[first:stop] if row.where == where]
        lines = [line for each in text.split("\n") if not _EMITS_NOTHING(line := each.strip())]
        if len(lines) == len(made):
            found |= {row.address: [line] for row, line in zip(made, lines)}
        elif made and lines:
            found[made[0].address] = lines
    return found
