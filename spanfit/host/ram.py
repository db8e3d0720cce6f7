"""The RAM that a finished job reserves, on a target whose variables have memories of their own."""

from __future__ import annotations

from spanfit.host.job import Job
from spanfit.model.diagnostics import NOWHERE, count
from spanfit.model.stream import Section


def used(job: Job) -> dict[str, int]:
    """For each of the target's memories, how many of its addresses are taken."""
    totals = dict.fromkeys(job.target.spaces, 0)
    for space in totals:
        covered = 0
        for start, end in sorted(_spans(job, space).values()):
            totals[space] += max(end - max(start, covered), 0)
            covered = max(covered, end)
    return totals


def summary(job: Job) -> str:
    """Empty if nothing is reserved. A view of another memory is named only if it is used."""
    totals, views, parts = used(job), job.target.overlays, []
    for space, size in totals.items():
        if size or space not in views:
            unit = "bit" if space in views and views[space].per_byte == 8 else "byte"
            parts.append(f"{space} {count(size, unit) if size else 'none'}")
    return ", ".join(parts) if any(totals.values()) else ""


def check_size(job: Job, space: str, limit: int) -> None:
    """What is reserved has to fit one chip, from its first byte to its last."""
    if space not in job.target.spaces:
        message = f"a size is given for {space}, and the target '{job.target.name}' has no {space}"
        return job.diagnostics.error(NOWHERE, message)
    spans = _spans(job, space)
    first = min((start for start, _ in spans.values()), default=0)
    size = max((end for _, end in spans.values()), default=0) - first
    if not spans or size <= limit:
        return None
    sizes = {section: end - start for section, (start, end) in spans.items()}
    verdict = f"which is {count(size - limit, 'byte')} over the limit of {limit:,}"
    notes = [
        (section.where, f"the section '{section.name}' takes {count(sizes[section], 'byte')}")
        for section in sorted(sizes, key=lambda each: -sizes[each])[:4]
    ]
    return job.diagnostics.error(
        NOWHERE,
        f"the program takes {count(size, 'byte')} of {space}, "
        f"{verdict if limit else 'and the chip has none'}",
        notes=notes,
    )


def _spans(job: Job, space: str) -> dict[Section, tuple[int, int]]:
    """The sections of an object have no addresses yet, so they are counted as if in a row."""
    spans, after = {}, 0
    for section in job.placed:
        start, end = job.span(section)
        if section.space == space and end > start:
            if job.format.relocatable:
                start, end = after, after + end - start
            spans[section], after = (start, end), end
    return spans
