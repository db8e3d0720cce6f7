"""Links: reads the modules, resolves their symbols, joins their sections, and runs the passes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations

from spanfit.formats import flat
from spanfit.formats.elf.constants import STACK_NOTE
from spanfit.host import pipeline
from spanfit.host.hooks import Format, Input
from spanfit.host.job import Job, Request
from spanfit.host.session import Session
from spanfit.linker_stub import final
from spanfit.linker_stub.inputs import Modules
from spanfit.linker_stub.sections import gather
from spanfit.linker_stub.symbols import merge
from spanfit.model import editor
from spanfit.model.classes import replace
from spanfit.model.diagnostics import NOWHERE, suggestion
from spanfit.model.expr import Symbol
from spanfit.model.sites import Branch
from spanfit.model.stream import Section, Unit
from spanfit.model.target import Target

_RESET = "code.reset"
_PROPERTIES = ".note.gnu.property"
_USUAL_PRIORITY = 65536


def usual_format(session: Session, target: Target) -> str:
    """What `link` writes if nothing says: a finished program, where `asm` writes an object."""
    if not session.plugins.formats.get(target.format).relocatable:
        return target.format
    return "exe" if target.elf and target.elf.bits == target.address_bits else "bin"


def link(
    session: Session,
    target: Target,
    inputs: Sequence[Input],
    request: Request,
    addresses: Mapping[str, int],
    syntax: str | None = None,
) -> Job:
    """`addresses` says where sections start, by name."""
    format = session.plugins.formats.get(request.format)
    roots = [request.entry or "_start"] if format.executable or request.entry else []
    modules = Modules(session, target, syntax).read(inputs, roots)
    first = _first_section(modules, request.origin or 0)
    program = merge(modules)
    _merge_notes(program, modules, format)
    if not format.relocatable:
        _dissolve_groups(program)
        _order_constructors(program)
        final.allocate_commons(program)
    gather(program, addresses, first)
    if format.relocatable:
        _bind_jumps(program)
    else:
        final.settle(program)
    job = pipeline.run(program, session, request)
    _check_variables(job, addresses)
    if request.entry and not format.executable:
        _check_entry(job, request.entry)
    job.diagnostics.check()
    return job


def _first_section(modules: Sequence[Unit], origin: int) -> Section | None:
    """The one to go at the origin with nothing joined to it, if blocks follow at fixed addresses.

    Those are most likely interrupt vectors, and the section the reset jump before them.
    """
    fixed = [
        (module, section)
        for module in modules
        for section in module.sections
        if section.address is not None and section.space == "code" and not section.empty
    ]
    if any(section.address == origin for _, section in fixed):
        name, kind = next(iter(modules[0].target.sections.items()))
        return Section(name, kind.space, kind.flags, kind.type)
    sections = (section for module in modules for section in module.sections)
    reset = next((section for section in sections if section.name == _RESET), None)
    leads = (module.sections[0] for module in [*dict(fixed), *modules] if module.sections)
    free = (each for each in leads if fixed and each.address is None and not each.empty)
    return reset or next(free, None)


def _merge_notes(program: Unit, modules: Sequence[Unit], format: Format) -> None:
    """The stack is executable if any module asks. A property holds only if all modules have it."""
    stacks = [section for section in program.sections if section.name == STACK_NOTE]
    stacks.sort(key=lambda section: "x" not in section.flags)
    if format.executable and stacks and "x" in stacks[0].flags:
        message = (
            "this asks for an executable stack, and no memory of an exe is both that and writable"
        )
        program.diagnostics.error(stacks[0].where, message)
    notes = [section for section in program.sections if section.name == _PROPERTIES]
    agreed = len(notes) == len(modules) and all(each.data == notes[0].data for each in notes)
    spare = {each for each in (*stacks[1:], *notes[agreed:]) if not each.labels or each in notes}
    editor.drop_sections(program, spare)


def _dissolve_groups(program: Unit) -> None:
    for section in program.sections:
        section.group, section.flags = "", section.flags.replace("G", "")


def _order_constructors(program: Unit) -> None:
    """They run in the order of the numbers in their sections' names."""
    arrays = sorted((s for s in program.sections if s.type.endswith("_array")), key=_priority)
    for section in arrays:
        section.name, section.entry_size = f".{section.type}", 0
    program.sections = [s for s in program.sections if not s.type.endswith("_array")] + arrays


def _priority(section: Section) -> int:
    found = re.search(r"\.([0-9]{1,9})$", section.name)
    return int(found[1]) if found else _USUAL_PRIORITY


def _bind_jumps(program: Unit) -> None:
    """A jump to a definition that is here need not go through the PLT, and so can be short."""
    bound = cache(lambda branch: replace(branch, field=None, held=branch.kind.forms[-1]))
    for section in program.sections:
        for index, (site, value) in enumerate(zip(section.sites, section.site_values)):
            if isinstance(site, Branch) and site.field and len(site.kind.forms) > 1:
                if isinstance(value, Symbol) and value.section is section:
                    if value.binding == "global" and value.link().type != "ifunc":
                        editor.replace_site(section, index, bound(site))


def _check_variables(job: Job, addresses: Mapping[str, int]) -> None:
    """Placement keeps clear of fixed addresses, but an address that the user gives may not."""
    given = [each for each in job.placed if each.name in addresses]
    fixed = [each for each in job.placed if each.address is not None]
    for one, other in combinations(fixed, 2) if given else ():
        if (one in given or other in given) and not (one.has_bytes and other.has_bytes):
            (space, low, high), (its_space, its_low, its_high) = _bits(job, one), _bits(job, other)
            if space == its_space and max(low, its_low) < min(high, its_high):
                job.diagnostics.error(other.where, f"'{other.name}' overlaps '{one.name}'")


def _bits(job: Job, section: Section) -> tuple[str, int, int]:
    """The memory that a section is in, and its bounds there, counted in bits."""
    view, (start, end) = job.target.overlays.get(section.space), job.span(section)
    if view is None:
        return section.space, 8 * start, 8 * end
    base, unit = 8 * view.base, 8 // view.per_byte
    return view.host, base + start * unit, base + end * unit


def _check_entry(job: Job, name: str) -> None:
    """A raw binary cannot say where it starts: it runs from its first byte."""
    symbol = job.unit.find(name)
    if symbol is None or not symbol.defined:
        message = f"the entry point '{name}' is not defined{suggestion(name, job.unit.names)}"
        job.diagnostics.error(NOWHERE, message)
    elif job.format.write is flat.intel_hex:
        return
    elif job.evaluator()(symbol) != min((each.start for each in job.extents()), default=0):
        message = f"the format '{job.format.name}' has no entry point, and '{name}' is not first"
        job.diagnostics.warning(symbol.where, message)
