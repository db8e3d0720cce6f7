"""Has GNU as and spanfit assemble the same lines, and says where they disagree.

A line's meaning is what iced-x86 decodes once each symbol has been given an address, together with
the types of its relocations. So two encodings of one instruction agree.
"""

import re
import zlib
from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from elftools.elf.elffile import ELFFile
from iced_x86 import Decoder, Formatter, FormatterSyntax, MemorySizeOptions
from x86.shapes.generator import AFTER, BEFORE

from spanfit.targets.x86.relocations import I386, X86_64
from support.tools import run, spanfit_cli

FAULTS = ("different", "invalid accepted")
KINDS = ("same", "both refuse", "only GNU accepts", *FAULTS)

_MARK = bytes.fromhex("1122334455667799")
_ORIGIN = 0x100
# A linker may rewrite the instruction of a relaxable one, and need not.
_SAME_RELOCATION = {"got32x": "got32", "gotpcrelx": "gotpcrel", "rex_gotpcrelx": "gotpcrel"}


class Verdict(NamedTuple):
    kind: str
    line: str
    gnu: str
    ours: str
    """Each is the meaning, or the error."""


def compare(dialect, lines, folder):
    source, output = Path(folder, "shapes.s"), Path(folder, "shapes.o")

    def gnu():
        done = run("as", f"--{max(dialect.bits, 32)}", "-o", output, source, check=False)
        return done.returncode, done.stderr

    def ours():
        arguments = ("asm", source, "-t", f"x86-{dialect.bits}", "-o", output)
        status, _, said = spanfit_cli(*arguments, status=None)
        assert "failed:" not in said, said
        return status, said

    results = [_assemble(each, dialect, lines, source, output) for each in (gnu, ours)]
    for line in lines:
        (valid, theirs), (accepted, mine) = (each[line] for each in results)
        if accepted and not valid:
            # After some faults GNU as miscounts its lines, and so blames the wrong ones.
            valid, theirs = _assemble(gnu, dialect, [line], source, output)[line]
        if valid and accepted:
            kind = "same" if mine == theirs else "different"
        else:
            kind = "invalid accepted" if accepted else KINDS[1 + valid]
        yield Verdict(kind, line, theirs, mine)


def _assemble(assembler, dialect, lines, source, output):
    """For each line, whether it is accepted, and its meaning or its error."""
    head = f"{BEFORE}{dialect.directives}\n"
    mark = f".quad {int.from_bytes(_MARK, 'little'):#x}"
    results = {}
    # Ends: each round that fails takes a line out.
    while True:
        source.write_text(head + "".join(f"{line}\n{mark}\n" for line in lines) + AFTER)
        status, said = assembler()
        if status == 0:
            break
        refused = {}
        for number, message in re.findall(
            r"(?im):(\d+):\S* (?:fatal |internal )?error:? (.*)", said
        ):
            index = (int(number) - head.count("\n") - 1) // 2
            if 0 <= index < len(lines):
                refused.setdefault(lines[index], (False, message))
        if not refused:
            return results | _in_halves(assembler, dialect, lines, source, output, said.strip())
        results |= refused
        lines = [line for line in lines if line not in refused]
    meanings = _meanings(output, dialect.bits)
    if len(meanings) != len(lines):
        return results | _in_halves(assembler, dialect, lines, source, output, "a line is lost")
    return results | {line: (True, each) for line, each in zip(lines, meanings, strict=True)}


def _in_halves(assembler, dialect, lines, source, output, error):
    """Find the line that spoils a batch, when the assembler does not name it."""
    if len(lines) == 1:
        return {lines[0]: (False, error)}
    first, second = lines[: len(lines) // 2], lines[len(lines) // 2 :]
    return _assemble(assembler, dialect, first, source, output) | _assemble(
        assembler, dialect, second, source, output
    )


def _meanings(path, bits):
    with open(path, "rb") as file:
        elf = ELFFile(file)
        codes = [bytearray(each) for each in elf.get_section_by_name(".text").data().split(_MARK)]
        starts = list(accumulate((len(each) + len(_MARK) for each in codes), initial=0))
        fields = [[] for _ in codes]
        for offset, field, address, addend in _relocations(elf, bits):
            index = bisect_right(starts, offset) - 1
            code, start = codes[index], offset - starts[index]
            if addend is None:
                addend = int.from_bytes(code[start : start + field.size], "little")
            value = address + addend - (_ORIGIN + start) * field.relative
            code[start : start + field.size] = (value % 256**field.size).to_bytes(
                field.size, "little"
            )
            fields[index].append(field)
    return [_describe(code, each, bits) for code, each in zip(codes[:-1], fields)]


def _relocations(elf, bits):
    table = elf.get_section_by_name(".rela.text" if bits == 64 else ".rel.text")
    symbols = list(elf.get_section_by_name(".symtab").iter_symbols()) if table else []
    for entry in table.iter_relocations() if table else ():
        symbol, address = symbols[entry["r_info_sym"]], 0
        if entry["r_info_sym"]:
            home = symbol["st_shndx"]
            name = elf.get_section(home).name if isinstance(home, int) else symbol.name
            address = symbol["st_value"] + (home != "SHN_ABS") * (
                zlib.crc32(name.encode()) % 0x7000
            )
        field = (X86_64 if bits == 64 else I386).relocations[entry["r_info_type"]]
        is_function = symbol.name and symbol["st_shndx"] != "SHN_ABS"
        if field.name == "plt32" and bits == 64 and not (is_function and entry["r_addend"] == -4):
            field = replace(field, name="pc32")  # Only a function itself has an entry in a PLT.
        yield entry["r_offset"], field, address, entry["r_addend"] if bits == 64 else None


def _describe(code, fields, bits):
    formatter = Formatter(FormatterSyntax.INTEL)
    formatter.always_show_segment_register = True
    formatter.memory_size_options = MemorySizeOptions.ALWAYS
    formatter.show_branch_size = False
    formatter.rip_relative_addresses = not any(each.relative for each in fields)
    texts = list(map(formatter.format, Decoder(bits, bytes(code), ip=_ORIGIN)))
    if texts and texts[0].startswith("xchg "):
        texts[0] = "xchg " + ",".join(sorted(texts[0][5:].split(",")))
    return "; ".join([*texts, *(_SAME_RELOCATION.get(each.name, each.name) for each in fields)])
