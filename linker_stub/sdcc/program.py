"""From a link script to one unit, with its variables placed and its code ready to be."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from spanfit.linker_stub.sdcc import inputs, modules, rel
from spanfit.linker_stub.sdcc.script import Script
from spanfit.linker_stub.sdcc.script_constraints import Original, ScriptConstraints
from spanfit.linker_stub.symbols import merge
from spanfit.model import editor
from spanfit.model.diagnostics import NOWHERE, BadInput, Diagnostics, count, unknown
from spanfit.model.expr import Symbol, is_of_interest, symbols_in
from spanfit.model.sites import Branch
from spanfit.model.stream import GAP, Section, Unit
from spanfit.model.target import Target
from spanfit.targets.mcs51.sdas import placement, syntax
from spanfit.targets.mcs51.sdas.areas import (
    Area,
    Attribute,
    Counter,
    Piece,
    make_variables,
)
from spanfit.targets.mcs51.sdas.terms import Terms
from spanfit.targets.mcs51.sdas.variables import IRAM, Variables

_MEMORY = 0x10000


class Program(NamedTuple):
    unit: Unit
    original: Original
    constraints: ScriptConstraints
    fixed: list[Section]
    """The sections of the areas that are not movable, each with its address."""
    objects: list[rel.Object]
    from_libraries: set[Piece]
    extents: dict[Area, tuple[Symbol | None, Symbol | None]]
    """For each movable area, `s_AREA` and `l_AREA` if they are used. They have no values yet."""


def load(
    script: Script,
    target: Target,
    diagnostics: Diagnostics,
    code_size: int,
    kept: Collection[str] = (),
) -> Program:
    """`kept` has the names from `--keep`. Raises `Error`."""
    objects = inputs.read(script, diagnostics)
    pieces = [piece for made in objects for piece in made.pieces]
    areas = placement.gather(pieces)
    _set_bases(script, areas, diagnostics)
    modules.adopt_attributes(areas, objects, diagnostics)
    diagnostics.check()
    ordered, sizes = list(areas.values()), {piece: piece.size for piece in pieces}
    addresses = placement.place_code(ordered, sizes)
    units = modules.read(script, objects, areas, addresses, target, diagnostics, kept)
    diagnostics.check()

    iram, stack = (script.sizes[key].number if key in script.sizes else 0 for key in "IS")
    iram = iram if 0 < iram <= IRAM or "I" not in script.sizes else IRAM // 2
    variables = Variables(areas, diagnostics, iram, min(stack, IRAM))
    _check_external_ram(script, variables, diagnostics)
    addresses |= variables.addresses
    original = Original(ordered, pieces, addresses, placement.runs(ordered, sizes, addresses))
    _warn_if_displaced(original, diagnostics)

    linker = Unit(target, diagnostics)
    _define_symbols(linker, script)
    wanted = {name for each in (*units, linker) for name in each.names}
    extents = _define_extents(linker, original, variables, wanted)
    _define(linker, "l_IRAM", iram or IRAM)
    unit = _merge([*units, linker])
    diagnostics.check()

    start = min((run.address for run in original.runs), default=0)
    unit.memories = {f"s_{area.name}": "data" for area in variables.extents}
    unit.image_end = start + code_size
    unit.retained = {area.name for area in ordered if area.base is not None or not area.movable}
    constraints = ScriptConstraints(unit, original)
    constraints.declare()
    fixed = list(_fix(unit, original, variables))
    from_libraries = {piece for made in objects[len(script.objects) :] for piece in made.pieces}
    return Program(unit, original, constraints, fixed, objects, from_libraries, extents)


def _merge(units: list[Unit]) -> Unit:
    """sdld tells letter cases apart, even where a name given on the command line need not."""
    any_case = any(unit.any_case for unit in units)
    for unit in units:
        unit.any_case = False
    program = merge(units)
    program.any_case = any_case
    return program


def _set_bases(script: Script, areas: Mapping[str, Area], diagnostics: Diagnostics) -> None:
    for name, (address, where) in script.bases.items():
        area = areas.get(name.upper())
        if area is None:
            diagnostics.error(where, unknown("area", name, areas), name)
        elif address >= _MEMORY:
            message = (
                f"banked builds are not supported: the area '{name}' is at {address:#x}, "
                f"and the last address is {_MEMORY - 1:#x}"
            )
            diagnostics.error(where, message, name)
        else:
            area.base = address


def _warn_if_displaced(original: Original, diagnostics: Diagnostics) -> None:
    """sdld lets the vectors step over an absolute block, although the processor cannot follow."""
    home = next((it for it in original.areas if it.name == "HOME" and it.movable), Area("", 0))
    vectors = next((piece for piece in home.pieces if piece.size), None)
    if home.base is None or vectors is None or original.addresses[vectors] == home.base:
        return
    fixed = (it for it in original.areas if it.flags & Attribute.CODE and it.flags & Attribute.ABS)
    blocks = [
        it for area in fixed for it in area.pieces if it.size and it.origin + it.size > home.base
    ]
    if block := min(blocks, key=lambda piece: piece.origin, default=None):
        (section, *_), last = block.sections, block.origin + block.size - 1
        name = next((f" '{label.name}'" for label in section.labels if is_of_interest(label)), "")
        diagnostics.warning(
            block.where,
            f"the absolute block{name} at {block.origin:#x}..{last:#x} pushes the vectors from "
            f"{home.base:#x} to {original.addresses[vectors]:#x}, as it does with sdld, so the "
            "processor will not find them; move the block",
        )


def _check_external_ram(script: Script, variables: Variables, diagnostics: Diagnostics) -> None:
    used = sum(
        size for area, (_, size) in variables.extents.items() if area.flags & Attribute.XDATA
    )
    if (limit := script.sizes.get("X")) and used > limit.number:
        diagnostics.error(
            limit.where,
            f"the variables take {count(used, 'byte')} of external RAM, which is "
            f"{count(used - limit.number, 'byte')} over the limit of {limit.number:,}",
        )


def _global(unit: Unit, name: str) -> Symbol:
    symbol = unit.symbol(name)
    symbol.link().binding = "global"
    return symbol


def _define(unit: Unit, name: str, value: int) -> Symbol:
    symbol = _global(unit, name)
    unit.equate(symbol, value, NOWHERE)
    return symbol


def _define_symbols(linker: Unit, script: Script) -> None:
    for (name, where), text in script.symbols:
        try:
            written = syntax.parse(text, 10, lambda used: _global(linker, used))
            value = Terms(linker, Counter())(written, where).value
            linker.equate(_global(linker, name), value, where)
        except BadInput as fault:
            linker.diagnostics.report(where, fault)


def _define_extents(
    linker: Unit, original: Original, variables: Variables, wanted: set[str]
) -> dict[Area, tuple[Symbol | None, Symbol | None]]:
    """Define the `s_AREA` and `l_AREA` that are used, and return those that layout decides."""
    movable = {}
    for area in original.areas:
        if area in variables.extents:
            extent = variables.extents[area]
        else:
            total = max if area.flags & Attribute.OVR else sum
            extent = original.addresses[area.pieces[0]], total(each.size for each in area.pieces)
        start, length = (
            _define(linker, name, value) if name in wanted else None
            for name, value in zip((f"s_{area.name}", f"l_{area.name}"), extent)
        )
        if area.movable:
            movable[area] = start, length
    return movable


def _fix(unit: Unit, original: Original, variables: Variables) -> Iterator[Section]:
    """sdld writes an area's bytes to the image whatever memory the area says it is in."""
    called = _called_sections(unit)
    for area in original.areas:
        if area.name in ("SSEG", "XSTK") and area in variables.extents:
            _show_stack(area, variables.extents[area][1])
        for piece in area.pieces if not area.movable else ():
            is_code = area.flags & Attribute.CODE or piece.has_bytes
            for section in (each for each in piece.sections if each.labels or not each.empty):
                counter, base = Counter(), original.addresses[piece]
                if not is_code:
                    make_variables(section, area)
                    stop = unit.target.space(section.space).stop
                    if section in called or base + counter.end(section) > stop:
                        _to_numbers(section, base, counter)
                        continue
                section.name, section.address = area.name, base + (section.address or 0)
                yield section


def _called_sections(unit: Unit) -> set[Section | None]:
    return {
        label.section
        for section in unit.sections
        for site, value in zip(section.sites, section.site_values)
        if isinstance(site, Branch)
        for label in ((value,) if isinstance(value, Symbol) else symbols_in(value))
    }


def _to_numbers(section: Section, base: int, counter: Counter) -> None:
    """For labels that are only addresses: code in RAM, or the entry points of another image."""
    editor.dissolve(section, lambda label: base + counter.label(label))


def _show_stack(area: Area, size: int) -> None:
    """A module reserves one byte, and the linker adds the rest. The map should say so."""
    used = [piece for piece in area.pieces if piece.size]
    if len(used) == 1 and size > used[0].size and len(used[0].sections) == 1:
        used[0].sections[0].add_site(GAP, size - used[0].size, used[0].where)
