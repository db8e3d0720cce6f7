"""From an object's relaxation records back to the stream that they were made of."""

from __future__ import annotations

from collections.abc import Callable, Container
from itertools import accumulate
from typing import Any, TypeVar

from spanfit.formats.elf import constants as elf
from spanfit.formats.elf.reader import Object
from spanfit.formats.elf.sections import add_section, where_in, whole_file
from spanfit.formats.records import envelope, upgrade
from spanfit.host.session import Session
from spanfit.model import limits
from spanfit.model.classes import NamedTuple
from spanfit.model.constraints import Cause, Reason
from spanfit.model.diagnostics import BadInput, Error
from spanfit.model.editor import label_at
from spanfit.model.expr import OPERATORS, Linkage, Op, Symbol, Value
from spanfit.model.line_rows import LineRows
from spanfit.model.sites import CFA_ADVANCE, SLEB128, ULEB128, Align, Branch, Nops, Site, Space
from spanfit.model.stream import BLOCK, GAP, Check, Fixup, Section, Unit, counts
from spanfit.model.target import BranchKind, Field, Form

Json = Any
T = TypeVar("T")

_VARINTS = {each.name: each for each in (ULEB128, SLEB128, CFA_ADVANCE)}


class Records(NamedTuple):
    body: Json
    is_stale: bool
    version: int
    """The one in the file. The body has been brought up to the current one."""


def find(file: Object) -> Records | None:
    """None for an object that another assembler made."""
    header = next((each for each in file.sections if each.name == envelope.SECTION), None)
    if header is None:
        return None
    version, body, matches = envelope.unwrap(file.data, header.sh_offset, header.sh_size)
    if not isinstance(body, dict) or not isinstance(body.get("target"), str):
        raise BadInput(envelope.CORRUPT)
    try:
        return Records(upgrade.to_current(version, body), not matches, version)
    except (AttributeError, LookupError, TypeError) as fault:
        raise BadInput(envelope.CORRUPT) from fault


def load(unit: Unit, file: Object, body: Json, session: Session) -> dict[Section, list[int]]:
    """Fill an empty unit. Return each section's `shift` table, as it is in the object."""
    try:
        return _Loader(unit, file, body, session).load()
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as fault:
        raise BadInput(envelope.CORRUPT) from fault
    except Error as fault:
        raise BadInput(f"its records need a plugin: {fault.diagnostics[0].message}") from fault


def _typed(value: Json, kind: type[T]) -> T:
    if type(value) is not kind:
        raise TypeError
    return value


def _among(value: T, allowed: Container[T]) -> T:
    if value not in allowed:
        raise ValueError
    return value


def _at(table: list[T], number: Json) -> T:
    if number < 0:
        raise IndexError
    return table[_typed(number, int)]


class _Loader:
    def __init__(self, unit: Unit, file: Object, body: Json, session: Session) -> None:
        self._unit, self._file, self._body, self._session = unit, file, body, session
        self._where = whole_file(unit, file)
        self._sections: dict[int, Section] = {}
        self._shifts: dict[Section, list[int]] = {}

    def load(self) -> dict[Section, list[int]]:
        unit, body = self._unit, self._body
        self._symbols = [Symbol(_typed(name, str)) for name in body["symbols"]["names"]]
        self._fields = [self._field(*entry) for entry in body["fields"]]
        self._shapes = list(map(self._shape, body["shapes"]))
        unit.sections.clear()
        for entry in body["sections"]:
            self._section(entry)
        self._define(body["symbols"])
        self._check_rows()
        unit.symbols = self._symbols[: _typed(body["symbols"]["listed"], int)]
        unit.symbols += [each for each in self._symbols[len(unit.symbols) :] if not each.section]
        unit.names = {symbol.name: symbol for symbol in unit.symbols if symbol.name}
        unit.checks = [
            Check(self._value(v), _typed(m, str), self._where) for v, m in body["checks"]
        ]
        if body.get("hides_distances") and unit.target.elf and not unit.target.elf.own_linker:
            unit.checks += [self._measure(each) for each in unit.sections if "x" in each.flags]
        for name, number in body["cost_labels"].items():
            label = unit.cost_labels[name] = _at(self._symbols, number)
            _among(label.section, unit.sections)
        unit.any_case = bool(body["any_case"])
        unit.has_source = bool(body["has_source"])
        return self._shifts

    def _check_rows(self) -> None:
        for section in self._unit.sections:
            for site, anchor in zip(section.sites, section.site_values):
                if isinstance(site, LineRows) and isinstance(anchor, Symbol) and anchor.section:
                    _among(anchor.index + site.sites, range(len(anchor.section.sites) + 1))

    def _measure(self, section: Section) -> Check:
        """Any of its code may have been measured, so the check spans it all. It cannot fail."""
        return Check(Op(">=", label_at(section.end), label_at(section.start)), "", self._where)

    def _field(self, name: str, size: int, low: int, high: int, *rest: Json) -> Field:
        what, relative, linked = rest
        own = self._unit.target.elf and self._unit.target.elf.field(name)
        if own and own.insert:
            return own
        numbers = _among(_typed(size, int), range(33)), _typed(low, int), _typed(high, int)
        return Field(_typed(name, str), *numbers, _typed(what, str), bool(relative), bool(linked))

    def _shape(self, shape: Json) -> Site:
        if shape["site"] == "branch":
            return self._branch(shape)
        if shape["site"] == "align":
            boundary = _among(_typed(shape["boundary"], int), range(1, limits.OUTPUT_BYTES + 1))
            max_skip = None if shape["max_skip"] is None else _typed(shape["max_skip"], int)
            return Align(boundary, self._fill(shape), max_skip)
        if shape["site"] == "space":
            return Space(bytes.fromhex(shape["fill"])) if shape["fill"] else GAP
        if shape["site"] == "line_rows":
            return LineRows.from_columns(shape)
        return _VARINTS[shape["site"]]

    def _fill(self, shape: Json) -> bytes | Callable[[int], bytes] | None:
        if "nops" in shape:
            return self._session.target(_typed(shape["nops"], str)).nops
        if "table" in shape:
            table = tuple(map(bytes.fromhex, shape["table"]))
            if not table or any(len(each) != size for size, each in enumerate(table, 1)):
                raise ValueError("a table of NOPs needs one of each size")
            jumps = tuple(
                (bytes.fromhex(opcode), _among(_typed(width, int), range(1, 9)))
                for opcode, width in shape["jumps"]
            )
            return Nops(table, _typed(shape["jump_above"], int), jumps)
        return bytes.fromhex(shape["fill"] or "") or None

    def _branch(self, shape: Json) -> Branch:
        kind: BranchKind = self._session.target(shape["target"]).branches[shape["kind"]]
        forms: dict[str | None, Form | None] = {None: None, **{f.name: f for f in kind.forms}}
        operands = bytes.fromhex(shape["operands"])
        _among(len(operands), [kind.operand_bytes])
        return Branch(
            kind,
            operands,
            forms[shape["written"]],
            bool(shape["keep"]),
            Cause(Reason(shape["reason"]), pin) if (pin := _typed(shape["pin"], str)) else None,
            None if shape["field"] is None else _at(self._fields, shape["field"]),
            forms[shape["held"]],
        )

    def _section(self, entry: Json) -> None:
        header = _at(self._file.sections, entry["index"])
        _among(header.type, elf.SECTION_TYPES)
        section = add_section(self._unit, self._file, header, entry["space"])
        section.group, section.overwrites = _typed(entry["group"], str), bool(entry["overwrites"])
        self._sections[entry["index"]] = section

        offsets, sizes = counts(entry["site_offsets"]), counts(entry["site_sizes"])
        shift = self._shifts[section] = list(accumulate(sizes, initial=0))
        section.site_offsets = offsets
        section.sites = [_at(self._shapes, number) for number in entry["site_shapes"]]
        section.site_values = list(map(self._value, entry["site_values"]))
        section.site_wheres.extend(where_in(section, o + s) for o, s in zip(offsets, shift))
        tables = offsets, sizes, entry["site_shapes"], section.site_values
        _among(len({*map(len, tables)}), [1])

        contents, done = self._file.contents(header), 0
        for offset, before, after in zip(offsets, shift, shift[1:]):
            section.data += contents[done : offset + before]
            _among((len(section.data), after >= before), [(offset, True)])
            done = offset + after
        section.data += contents[done:]
        _among(len(section.data) + shift[-1], [header.sh_size])

        section.fixups = [self._fixup(section, *fixup) for fixup in entry["fixups"]]
        for offset, sites, is_data in entry["statements"]:
            _among(is_data, (0, 1, BLOCK))
            section.raw_marks.extend((offset, sites, self._place(section, offset, sites), is_data))
        for low, high in entry["compiled"]:
            _among(_typed(low, int), range(_among(high, range(header.sh_size + 1)) + 1))
            self._unit.compiled.append(range(where_in(section, low), where_in(section, high)))

    def _place(self, section: Section, offset: int, index: int) -> int:
        """The position of a place, which must be one that the section has."""
        edges = section.site_offsets
        low = edges[index - 1] if index else 0
        high = edges[index] if index < len(edges) else len(section.data)
        _among(_typed(offset, int), range(low, high + 1))
        return where_in(section, offset + _at(self._shifts[section], index))

    def _fixup(self, section: Section, offset: int, sites: int, *rest: Json) -> Fixup:
        field, value, addend = _at(self._fields, rest[0]), self._value(rest[1]), rest[2]
        site = section.sites[sites] if sites < len(section.sites) else None
        start = offset
        if isinstance(site, Branch) and offset > section.site_offsets[sites]:
            start = section.site_offsets[sites]
            _among(offset + field.size - start, range(len(site.operands) + 2))
        else:
            self._place(section, offset + field.size, sites)
        where = self._place(section, start, sites) + offset - start
        return Fixup(offset, sites, field, value, where, _typed(addend, int))

    def _define(self, tables: Json) -> None:
        places = zip(tables["sections"], tables["offsets"], tables["sites"], strict=True)
        for symbol, (number, offset, index) in zip(self._symbols, places, strict=True):
            symbol.where = self._where
            if number != 0:
                section = symbol.section = self._sections[number]
                symbol.offset, symbol.index = offset, index
                symbol.where = self._place(section, offset, index)
                section.labels.append(symbol)
        for number, value in tables["equates"]:
            _among(_at(self._symbols, number).section, [None])
            self._symbols[number].value = self._value(value)
        for number, binding, kind, visibility, size, common in tables["linkages"]:
            _at(self._symbols, number).linkage = Linkage(
                _among(binding, elf.BINDINGS),
                _among(kind, elf.SYMBOL_TYPES),
                _among(visibility, elf.VISIBILITIES),
                self._value(size),
                _among(_typed(common, int), range(limits.OUTPUT_BYTES + 1)),
            )

    def _value(self, value: Json) -> Value:
        if type(value) is not list:
            return _at(self._symbols, value)
        if len(value) == 1:
            return _typed(value[0], int)
        operator, left, right = value
        return Op(_among(operator, OPERATORS), self._value(left), self._value(right))
