"""The format "exe": a static executable for Linux, with no segment both writable and executable."""

from __future__ import annotations

from itertools import pairwise

from spanfit.formats.elf import constants as elf
from spanfit.formats.elf.container import Header, Segment, header_for, machine_of, pack
from spanfit.formats.elf.symtab import SymbolTable
from spanfit.formats.entry import entry_address
from spanfit.host.job import Job
from spanfit.model.classes import dataclass
from spanfit.model.diagnostics import Diagnostics, Error
from spanfit.model.evaluate import Evaluator
from spanfit.model.stream import Section, Start

_PAGE = 0x1000
_USUAL_ORIGIN = {32: 0x8049000, 64: 0x401000}
_USUAL_ENTRY = "_start"


def arrange(job: Job) -> list[Start]:
    """Code, constants, then variables. Each change of permissions starts a new page."""
    machine = machine_of(job)
    if machine.own_linker or job.target.address_bits != machine.bits:
        raise Error(f"Linux cannot run code for {job.target.name}; write bin or ihex")
    loaded = [section for section in job.unit.sections if section.loaded]
    for section in loaded:
        if "w" in section.flags and "x" in section.flags:
            job.diagnostics.error(
                section.where, f"'{section.name}' is both writable and executable"
            )
        if "T" in section.flags:
            message = (
                f"'{section.name}' is thread-local, and an exe has no C library to set that up"
            )
            job.diagnostics.error(section.where, f"{message}; write elf, and link that with gcc")
    loaded.sort(key=lambda each: ("x" not in each.flags, "w" in each.flags, not each.has_bytes))

    origin = next((it.address for it in loaded[:1] if it.address is not None), job.request.origin)
    if origin is None:
        origin = _USUAL_ORIGIN[machine.bits]
        origin += -origin % (loaded[0].alignment if loaded else 1)
    # Sections that followed one which is put below the code would run into the code.
    loaded[1:] = sorted(loaded[1:], key=lambda it: it.address is not None and it.address < origin)
    starts = [Start(each, origin) for each in loaded[:1]]
    for before, section in pairwise(loaded):
        page = _PAGE if _permissions(before) != _permissions(section) else 1
        starts.append(Start(section, section.address, max(page, section.alignment)))
    return starts + [Start(each, 0, floating=True) for each in job.unit.sections if not each.loaded]


def write(job: Job) -> bytes:
    machine = machine_of(job)
    kept = [each for each in job.placed if each.loaded and len(range(*job.span(each)))]
    headers = {each: header_for(job, each) for each in sorted(kept, key=job.span)}
    segments = _segments(headers)
    debugging = (it for it in job.placed if it.name.startswith(".debug_") and not it.loaded)
    headers |= {section: _debugging_header(job, section) for section in debugging}
    numbers = {section: number for number, section in enumerate(headers, 1)}
    diagnostics = Diagnostics(job.diagnostics.sources)
    symbols = SymbolTable(job, numbers, (), diagnostics)
    diagnostics.check()
    tables = symbols.headers(len(headers) + 1)
    stack = Segment(elf.PT_GNU_STACK, elf.PF_R | elf.PF_W)
    out = pack(
        machine,
        elf.ET_EXEC,
        [*headers.values(), *tables],
        [*segments, stack],
        _entry(job, segments),
        symbols.uses_gnu_extensions,
    )
    return bytes(out)


def _debugging_header(job: Job, section: Section) -> Header:
    """Such a section has no address, so a label in one stands for its offset."""
    header, evaluate = header_for(job, section), Evaluator(lambda it: (None, job.locate(it)[1]))
    data = header.data = bytearray(header.data)
    for offset, sites, field, value, _, addend in section.fixups:
        if not (field.relative or field.linked) and isinstance(number := evaluate(value), int):
            at, number = (
                job.address(section, offset, sites),
                (number + addend) % (1 << 8 * field.size),
            )
            data[at : at + field.size] = number.to_bytes(field.size, job.target.byteorder)
    return header


def _permissions(section: Section) -> int:
    return elf.PF_R | elf.PF_W * ("w" in section.flags) | elf.PF_X * ("x" in section.flags)


@dataclass
class _Load:
    """Neighbours in memory that one segment maps."""

    flags: int
    start: int
    filled: int
    end: int
    headers: list[Header]


def _loads(headers: dict[Section, Header]) -> list[_Load]:
    loads: list[_Load] = []
    for section, header in headers.items():
        start, flags = header.sh_addr, _permissions(section)
        last = loads[-1] if loads else None
        if last is None or start // _PAGE > (last.end - 1) // _PAGE + (flags == last.flags):
            loads.append(last := _Load(flags, start, start, start, []))
        elif flags != last.flags or start < last.end:
            raise Error(
                f"'{section.name}' at {start:#x} overlaps '{last.headers[-1].name}', "
                "or shares a page with it and needs other permissions"
            )
        last.headers.append(header)
        last.end = start + (header.sh_size or 0)
        last.filled = last.end if section.has_bytes else last.filled
    return loads


def _segments(headers: dict[Section, Header]) -> list[Segment]:
    """Also gives each section its place in the file, which mirrors its place in its page."""
    loads, segments = _loads(headers), []
    offset = _PAGE * (1 + len(loads) // 64)  # Past the program headers.
    for load in loads:
        offset += (load.start - offset) % _PAGE
        for header in load.headers:
            header.sh_offset = offset + min(header.sh_addr, load.filled) - load.start
            header.sh_flags &= ~elf.SHF_GNU_RETAIN
            if header.sh_addr % header.sh_addralign:
                header.sh_addralign = 1
        sizes = load.filled - load.start, load.end - load.start
        segments.append(Segment(elf.PT_LOAD, load.flags, offset, load.start, *sizes, _PAGE))
        offset += sizes[0]
    return segments


def _entry(job: Job, segments: list[Segment]) -> int:
    name = job.request.entry or _USUAL_ENTRY
    address = entry_address(job, name)
    code = (each for each in segments if each.p_flags & elf.PF_X)
    if not any(0 <= address - each.p_vaddr < each.p_memsz for each in code):
        raise Error(f"the entry point '{name}' is not in executable code")
    return address
