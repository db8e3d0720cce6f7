"""The JSON report. `schema.json` and docs/reports.md describe it."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from spanfit import __version__
from spanfit.formats.report.branches import Choice, choices
from spanfit.formats.report.functions import Function, functions, joined
from spanfit.host.job import Job
from spanfit.model.diagnostics import Where
from spanfit.model.stream import Section
from spanfit.model.target import SamePage
from spanfit.results.changes import Changes
from spanfit.results.costs import CostMap
from spanfit.results.packing import CallerInfo, DroppedInfo, PackingInfo, summarise, total_saved

SCHEMA = 1
"""It changes when a key goes or changes its meaning. A new key does not change it."""

Json = dict[str, Any]

_SURROGATE = re.compile("[\ud800-\udfff]")


def render(job: Job) -> bytes:
    """One line for each item of a list, so that the file can be searched and compared."""
    encode = json.JSONEncoder(ensure_ascii=False, check_circular=False).encode
    entries = []
    for key, value in Report(job).document().items():
        text = encode(value) if not (value and isinstance(value, list)) else ""
        text = text or "[\n    " + ",\n    ".join(map(encode, value)) + "\n  ]"
        entries.append(f'  "{key}": {text}')
    return utf8("{\n" + ",\n".join(entries) + "\n}\n")


def utf8(text: str) -> bytes:
    """A byte of a legacy code page, which a source keeps as a surrogate, becomes U+FFFD."""
    return _SURROGATE.sub("\ufffd", text).encode()


def page_size(job: Job) -> int | None:
    """The smallest page that any form of the target is confined to."""
    reaches = (form.reach for kind in job.target.branches.values() for form in kind.forms)
    return min((1 << each.bits for each in reaches if isinstance(each, SamePage)), default=None)


class Report:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.choices = list(choices(job))
        self.packing, self.changes = summarise(job), Changes(job)
        self.functions = functions(job, self.choices, self.changes)
        shown = (each for each in job.placed if each.labels or not each.empty)
        self._numbers = {section: number for number, section in enumerate(shown)}

    @cached_property
    def whole_functions(self) -> list[Function]:
        return joined(self.job, self.functions) if self.packing else self.functions

    @cached_property
    def cost_map(self) -> CostMap:
        return CostMap(self.job)

    @cached_property
    def branch_cycles(self) -> dict[tuple[Section, int | None], tuple[int | None, int | None]]:
        sections = self.cost_map.rows.items() if self.job.target.timing else ()
        return {
            (section, row.site): (row.cycles, row.taken)
            for section, rows in sections
            for row in rows
            if row.kind == "branch"
        }

    def summary(self) -> Json:
        job, problem, timing = self.job, self.job.problem, self.job.target.timing
        assert job.layout is not None
        return {
            "schema": SCHEMA,
            "spanfit": __version__,
            "target": job.target.name,
            "format": job.format.name,
            "strategy": job.strategy.name,
            "timing": timing and {"name": timing.name, "summary": timing.summary},
            "page_size": page_size(job),
            "size": problem.size(job.shift),
            "saved": total_saved(job),
            "lower_bound": job.layout.lower_bound,
        }

    def document(self) -> Json:
        return self.summary() | {
            "sections": list(map(self._section, self._numbers)),
            "forms": self.forms(),
            "functions": list(map(self._function, self.functions)),
            "branches": [
                self._branch(choice, number)
                for number, function in enumerate(self.functions)
                for choice in function.branches
            ],
            "instructions": list(self._instructions()) if self.job.target.timing else [],
            "cost_labels": list(self._cost_labels()) if self.job.target.timing else [],
            **(_packing(self.packing) if self.packing else {}),
        }

    def is_made(self, choice: Choice) -> bool:
        """Whether packing made a branch, or gave it another test or target."""
        return (choice.section, choice.address) in self.changes.made

    def forms(self) -> list[Json]:
        """By kind, the commonest first, and within a kind from the smallest form."""
        kinds = Counter(choice.branch.kind.name for choice in self.choices)
        uses = Counter(
            (each.branch.kind.name, each.form.size, each.form.name) for each in self.choices
        )
        return [
            {"kind": kind, "form": form, "size": size, "count": uses[kind, size, form]}
            for kind, size, form in sorted(uses, key=lambda key: (-kinds[key[0]], key))
        ]

    def _place(self, where: Where) -> Json:
        file, line = self.job.diagnostics.sources.file_and_line(where)
        return {"file": file or None, "line": line or None}

    def _section(self, section: Section) -> Json:
        start, end = self.job.span(section)
        return {
            "name": section.name,
            "space": section.space,
            "address": start,
            "size": end - start,
            "relocatable": self.job.placed[section].floating,
        }

    def _function(self, function: Function) -> Json:
        return {
            "name": function.name,
            "section": self._numbers[function.section],
            "address": function.address,
            "size": function.size,
            "branches": len(function.branches),
            "saved": function.saved,
            **self._place(function.where),
        }

    def _branch(self, choice: Choice, function: int) -> Json:
        cycles, taken = self.branch_cycles.get((choice.section, choice.site), (None, None))
        written = choice.branch.written
        return {
            "section": self._numbers[choice.section],
            "function": function,
            "address": choice.address,
            "size": choice.form.size,
            "kind": choice.branch.kind.name,
            "form": choice.form.name,
            "written": written and written.name,
            "symbol": choice.symbol or None,
            "target": choice.target,
            "cycles": cycles,
            "taken": taken,
            "saved": choice.saved,
            "reason": choice.reason,
            "why": choice.why,
            "misses": [
                {"form": form.name, "size": form.size, "by": by} for form, by, _ in choice.misses
            ],
            **({"made_by_packing": self.is_made(choice)} if self.packing else {}),
            **self._place(choice.where),
        }

    def _instructions(self) -> Iterator[Json]:
        for section, rows in self.cost_map.rows.items():
            for row in rows:
                if row.cycles is not None:
                    yield {
                        "section": self._numbers[section],
                        "address": row.address,
                        "size": row.size,
                        "cycles": row.cycles,
                        "taken": row.taken,
                        **self._place(row.where),
                    }

    def _cost_labels(self) -> Iterator[Json]:
        for name, cost in self.cost_map.costs.items():
            label = self.job.unit.cost_labels[name]
            assert label.section is not None
            yield {
                "name": name,
                "section": self._numbers[label.section],
                "address": cost.address,
                "least": cost.least,
                "most": cost.most,
                "unbounded": cost.unbounded or None,
                "paths": [path._asdict() for path in cost.paths],
                **self._place(label.where),
            }


def _packing(packing: PackingInfo) -> Json:
    return {
        "packing": {
            "sizing": packing.sizing,
            "passes": packing.passes,
            "added_stack": packing.added_stack,
            "added_interrupt_stack": packing.added_interrupt_stack,
        },
        "dropped": list(map(_with_nulls, packing.dropped)),
        "routines": [
            each._asdict() | {"callers": list(map(_with_nulls, each.callers))}
            for each in packing.routines
        ],
    }


def _with_nulls(item: CallerInfo | DroppedInfo) -> Json:
    fields = item._asdict()
    return fields | {key: None for key in ("name", "file", "line") if not fields.get(key, True)}
