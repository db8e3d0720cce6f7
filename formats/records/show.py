"""An object's relaxation records, as text for people."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from spanfit.model.diagnostics import count
from spanfit.model.expr import Op, Symbol, Value
from spanfit.model.line_rows import LineRows
from spanfit.model.sites import Align, Branch, Site, Space
from spanfit.model.stream import Section, Unit


class Dump:
    """`shifts` is what `load` returns."""

    def __init__(self, unit: Unit, shifts: Mapping[Section, Sequence[int]]) -> None:
        self._unit, self._shifts = unit, shifts

    def lines(self) -> Iterator[str]:
        for section, shift in self._shifts.items():
            if not section.empty:
                yield f"\n{self._heading(section, len(section.data) + shift[-1])}"
                for offset, size, text in sorted(self._rows(section), key=lambda row: row[0]):
                    yield f"  {offset:#08x} {size:>4}  {text}"
        symbols = self._unit.symbols
        extras = [
            f"size of {symbol.name} = {self._value(symbol.linkage.size)}"
            for symbol in symbols
            if symbol.linkage and not isinstance(symbol.linkage.size, int)
        ]
        extras += [
            f"{symbol.name} = {self._value(symbol.value)}"
            for symbol in symbols
            if isinstance(symbol.value, Op | Symbol)
        ]
        extras += [f"check {self._value(v)}, or else: {text}" for v, text, _ in self._unit.checks]
        if extras:
            yield "\nvalues that depend on layout"
        yield from (f"  {extra}" for extra in extras)

    def _heading(self, section: Section, size: int) -> str:
        facts = [count(size, "bit" if section.space == "bit" else "byte")]
        facts += [] if section.address is None else [f"org {section.address:#x}"]
        facts += [f"aligned to {section.alignment}"] * (section.alignment > 1)
        facts += [f"in the group {section.group}"] * bool(section.group)
        return f"section {section.name}: {', '.join(facts)}"

    def _rows(self, section: Section) -> Iterator[tuple[int, int, str]]:
        shift = self._shifts[section]
        for name, label in self._unit.cost_labels.items():
            if label.section is section:
                yield label.offset + shift[label.index], 0, f"cost    {name}"
        for index, (site, offset) in enumerate(zip(section.sites, section.site_offsets)):
            text = self._site(site, self._value(section.site_values[index]))
            yield offset + shift[index], shift[index + 1] - shift[index], text
        for offset, sites, field, value, _, addend in section.fixups:
            text = f"field   {field.name} = {self._value(value)}"
            yield offset + shift[sites], field.size, text + f", addend {addend}" * bool(addend)

    def _site(self, site: Site, value: str) -> str:
        if isinstance(site, Branch):
            text = f"branch  {site.kind.name} to {value}"
            if site.written:
                text += f", written as {site.written.name}" + ", kept" * site.keep
            return text + (f", pinned: {site.pin.text}" if site.pin else "")
        if isinstance(site, Align):
            limit = "" if site.max_skip is None else f", if that takes at most {site.max_skip}"
            return f"align   to {site.boundary}{limit}"
        if isinstance(site, Space):
            return f"{'gap ' if site.fill is None else 'fill'}    of {value}"
        if isinstance(site, LineRows):
            return f"lines   {count(len(site), 'row')} from {value}"
        return f"{site.name:<7} of {value}"

    def _value(self, value: Value, nested: bool = False) -> str:
        if isinstance(value, Op):
            left, right = self._value(value.left, True), self._value(value.right, True)
            text = f"{left} {value.operator} {right}"
            return f"({text})" if nested else text
        if not isinstance(value, Symbol):
            return str(value)
        if value.name or value.section is None:
            return value.name
        return (
            f"[{value.section.name}+{value.offset + self._shifts[value.section][value.index]:#x}]"
        )
