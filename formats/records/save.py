"""From a finished job to the body of its relaxation records."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from itertools import chain, compress
from operator import ne, sub
from typing import Any

from spanfit.formats.elf.container import machine_of
from spanfit.host.job import Job
from spanfit.model.authorship import Authorship
from spanfit.model.classes import replace
from spanfit.model.constraints import Reason
from spanfit.model.diagnostics import Error
from spanfit.model.evaluate import Evaluator
from spanfit.model.expr import Default, Op, Symbol, Value
from spanfit.model.line_rows import LineRows
from spanfit.model.sites import Align, Branch, Nops, Site, Space
from spanfit.model.stream import Section
from spanfit.model.target import BranchKind, Field, Form

Json = Any


def describe(job: Job, numbers: Mapping[Section, int]) -> dict[str, Json]:
    """`numbers` gives each section's index in the ELF file."""
    return _Saver(job, numbers).body()


class _Saver:
    def __init__(self, job: Job, numbers: Mapping[Section, int]) -> None:
        self._job, self._numbers = job, numbers
        used = (each for each in job.unit.symbols if each.defined or each.linkage)
        self._symbols = list(used)
        self._listed = len(self._symbols)
        self._symbol_numbers = {symbol: number for number, symbol in enumerate(self._symbols)}
        self._authorship = Authorship(job.unit)
        self._fields: dict[Field, int] = {}
        self._shapes: dict[str | LineRows, tuple[int, Json]] = {}
        self._field_numbers: dict[int, int] = {}

    def body(self) -> dict[str, Json]:
        unit = self._job.unit
        sections = [self._section(section) for section in self._numbers]
        # A link that reorders code may move any two labels apart.
        evaluate = Evaluator(lambda label: (label, 0))
        open_checks = (each for each in unit.checks if not isinstance(evaluate(each.value), int))
        checks = [[self._value(value), message] for value, message, _ in open_checks]
        cost_labels = {name: self._value(label) for name, label in unit.cost_labels.items()}
        symbols = self._symbol_tables()
        return {
            "target": self._job.target.name,
            "any_case": unit.any_case,
            "has_source": unit.has_source,
            "sections": sections,
            "shapes": [shape for _, shape in self._shapes.values()],
            "fields": list(map(_columns, self._fields)),
            "symbols": symbols,
            "checks": checks,
            "cost_labels": cost_labels,
        }

    def _section(self, section: Section) -> dict[str, Json]:
        job, value = self._job, self._value
        first, count = job.placed[section].first, len(section.sites)
        shapes = list(map(cache(self._shape), section.sites))
        for (owner, index), (forms, cause) in job.pins.items():
            branch = section.sites[index] if owner is section else None
            # What an index may reach is found again by the link, which sees more of the program.
            if isinstance(branch, Branch) and (cause.reason is not Reason.INDEX or job.unit.linked):
                shapes[index] = self._shape(replace(branch, pin=cause, held=forms[0]))
        shift = job.shift[first : first + count + 1]
        fixups = [
            [offset, sites, self._field(field), value(expression), addend]
            for offset, sites, field, expression, _, addend in section.fixups
        ]
        marks, compiled = self._statements(section, shift)
        return {
            "index": self._numbers[section],
            "space": section.space,
            "group": section.group,
            "overwrites": section.overwrites,
            "site_offsets": section.site_offsets.tolist(),
            "site_sizes": list(map(sub, shift[1:], shift)),
            "site_shapes": shapes,
            "site_values": self._values(section.site_values),
            "fixups": fixups,
            "statements": marks,
            "compiled": compiled,
        }

    def _statements(self, section: Section, shift: Sequence[int]) -> tuple[list[Json], list[Json]]:
        """The marks that a linker needs, and the ranges of bytes that a compiler wrote.

        One that rearranges code needs every mark. Any other decodes the instructions if it must,
        and needs only those at which code gives way to data, or one author to another.
        """
        unit, needs_all = self._job.unit, machine_of(self._job).own_linker
        size = len(section.data) + shift[-1] - shift[0]
        if not needs_all and "x" not in section.flags:
            return [], []
        if not needs_all and self._authorship.is_all_compiled(section):
            return [], [[0, size]]
        if not (needs_all or unit.compiled or section.packed_marks):
            # A linker has no cause to decode a section that calls nothing and takes no address.
            kinds = {site.kind.name for site in set(section.sites) if isinstance(site, Branch)}
            return _changes_of_kind(section) if section.fixups or "call" in kinds else [], []
        is_compiled = self._authorship.is_compiled
        marks, edges, before = [], list[int](), (0, False)
        for mark in section.marks():
            now = mark.is_data, is_compiled(mark.where)
            if needs_all or now != before:
                marks.append([mark.offset, mark.sites, mark.is_data])
            if now[1] != before[1]:
                edges.append(mark.offset + shift[mark.sites] - shift[0])
            before = now
        return marks, [list(each) for each in zip(edges[::2], [*edges[1::2], size])]

    def _field(self, field: Field) -> int:
        # Looked up by identity first, because hashing a Field is slow.
        if id(field) not in self._field_numbers:
            self._field_numbers[id(field)] = self._fields.setdefault(field, len(self._fields))
        return self._field_numbers[id(field)]

    def _shape(self, site: Site) -> int:
        shape: dict[str, Json]
        if isinstance(site, LineRows):
            shape = {"site": "line_rows", **site.columns()}
            return self._shapes.setdefault(site, (len(self._shapes), shape))[0]
        if isinstance(site, Branch):
            shape = self._branch(site)
        elif isinstance(site, Align):
            shape = {"site": "align", "boundary": site.boundary, "max_skip": site.max_skip}
            shape |= self._fill(site.fill)
        elif isinstance(site, Space):
            shape = {"site": "space", **self._fill(site.fill)}
        else:
            shape = {"site": site.name}
        return self._shapes.setdefault(repr(shape), (len(self._shapes), shape))[0]

    def _branch(self, branch: Branch) -> dict[str, Json]:
        target, kind = self._home_of(branch.kind)
        return {
            "site": "branch",
            "target": target,
            "kind": kind,
            "operands": branch.operands.hex(),
            "written": _name(branch.written),
            "keep": branch.stands(self._job.request.explicit),
            "pin": branch.pin.text if branch.pin else "",
            "reason": branch.pin.reason.value if branch.pin else None,
            "held": _name(branch.held),
            "field": None if branch.field is None else self._field(branch.field),
        }

    def _home_of(self, kind: BranchKind) -> tuple[str, str]:
        if target := self._job.session.home_of(kind):
            return target.name, next(key for key, it in target.branches.items() if it is kind)
        raise Error(f"an object cannot hold the branch '{kind.name}': no target lists it")

    def _fill(self, fill: bytes | Callable[[int], bytes] | None) -> dict[str, Json]:
        if fill is None or isinstance(fill, bytes):
            return {"fill": fill.hex() if fill else None}
        for target in (self._job.target, *self._job.session.targets()):
            if target.nops is fill:
                return {"nops": target.name}
        if isinstance(fill, Nops):
            return {
                "table": [each.hex() for each in fill.table],
                "jump_above": fill.jump_above,
                "jumps": [[opcode.hex(), width] for opcode, width in fill.jumps],
            }
        raise Error("an object cannot hold padding that is neither a pattern nor a target's NOPs")

    def _values(self, values: list[Value]) -> list[Json]:
        """Nearly all are labels that have their numbers already."""
        known = map(self._symbol_numbers.get, values)  # type: ignore[arg-type]
        return [self._value(each) if n is None else n for each, n in zip(values, known)]

    def _value(self, value: Value) -> Json:
        if isinstance(value, Symbol):
            number = self._symbol_numbers.setdefault(value, len(self._symbols))
            if number == len(self._symbols):
                self._symbols.append(value)
            return number
        if isinstance(value, Op):
            return [value.operator, self._value(value.left), self._value(value.right)]
        return self._value(value.meaning()) if isinstance(value, Default) else [value]

    def _symbol_tables(self) -> dict[str, Json]:
        """In columns, which for a million labels is several times quicker than in rows."""
        symbols, value, equates, linkages = self._symbols, self._value, [], []
        # The list grows as it is read: an equate may name a label that has no number yet.
        for number, symbol in enumerate(symbols):
            if symbol.value is not None:
                equates.append([number, value(symbol.value)])
            if it := symbol.linkage:
                linkages.append(
                    [number, it.binding, it.type, it.visibility, value(it.size), it.common]
                )
        return {
            "names": [each.name for each in symbols],
            "sections": [self._numbers[each.section] if each.section else 0 for each in symbols],
            "offsets": [each.offset for each in symbols],
            "sites": [each.index for each in symbols],
            "equates": equates,
            "linkages": linkages,
            "listed": self._listed,
        }


def _changes_of_kind(section: Section) -> list[Json]:
    raw = section.raw_marks
    kinds = raw[3::4]
    changes = map(ne, kinds, chain([0], kinds))
    return list(compress(zip(raw[::4], raw[1::4], kinds), changes))


def _columns(it: Field) -> list[Json]:
    return [it.name, it.size, it.low, it.high, it.what, it.relative, it.linked]


def _name(form: Form | None) -> str | None:
    return form.name if form else None
