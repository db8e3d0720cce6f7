"""Holds what spanfit makes of NASM source against what NASM makes of it."""

import re
from pathlib import Path

from elftools.elf.elffile import ELFFile

from support.tools import run, spanfit_cli

_TARGETS = {"bin": "x86-16", "elf32": "x86-32", "elf64": "x86-64"}
_SHF_ALLOC = 2


def theirs(source, format="bin", *options):
    Path("in.asm").write_text(source)
    run("nasm", "-f", format, "-o", "nasm.out", "-w-all", *options, "in.asm")
    return Path("nasm.out").read_bytes()


def refused_by_nasm(source, format):
    """The numbers of the lines that it refuses."""
    Path("in.asm").write_text(source)
    said = run("nasm", "-f", format, "-o", "nasm.out", "in.asm", check=False).stderr
    return {int(n) for n in re.findall(r"(?m)^in\.asm:(\d+): error", said)}


def attempt(source, format="bin", *options, status=None):
    Path("in.asm").write_text(source)
    kind = "bin" if format == "bin" else "elf"
    arguments = "--syntax", "nasm", "-t", _TARGETS[format], "-f", kind, "-o", "ours.out"
    return spanfit_cli("asm", "in.asm", *arguments, *options, status=status)


def ours(source, format="bin", *options):
    attempt(source, format, *options, status=0)
    return Path("ours.out").read_bytes()


def errors(source, format="bin"):
    """Each as (line, message). There must be no output file."""
    Path("ours.out").unlink(missing_ok=True)
    said = attempt(source, format, status=1).stderr
    assert not Path("ours.out").exists() and "failed:" not in said, said
    return [(int(n), text) for n, text in re.findall(r"(?m)^in\.asm:(\d+):\S* error: (.*)", said)]


def assert_like_nasm(source, format="bin"):
    want, got = theirs(source, format), ours(source, format)
    if format == "bin":
        assert got.hex(" ") == want.hex(" ")
    else:
        assert contents("ours.out") == contents("nasm.out")


def contents(path):
    """All of an object that a linker acts on: its sections, relocations and global symbols."""
    with open(path, "rb") as file:
        elf = ELFFile(file)
        sections = list(elf.iter_sections())
        symbols = list(elf.get_section_by_name(".symtab").iter_symbols())

        def home(symbol):
            index = symbol["st_shndx"]
            return sections[index].name if isinstance(index, int) else index

        loaded = [each for each in sections if each["sh_flags"] & _SHF_ALLOC and each["sh_size"]]
        data = {each.name: bytearray(each.data()) for each in loaded}
        relocations = {each.name: [] for each in loaded}
        for table in (each for each in sections if each["sh_type"] in ("SHT_REL", "SHT_RELA")):
            name = sections[table["sh_info"]].name
            for it in table.iter_relocations() if name in data else ():
                symbol, offset = symbols[it["r_info_sym"]], it["r_offset"]
                addend = it["r_addend"] if it.is_RELA() else _take_addend(data[name], it)
                is_local = symbol["st_info"]["bind"] == "STB_LOCAL"
                target = home(symbol) if is_local else symbol.name
                addend += symbol["st_value"] * is_local
                relocations[name].append((offset, _kind(it["r_info_type"], elf), target, addend))
        found = {
            it.name: [
                *(it["sh_type"], it["sh_flags"], it["sh_addralign"], data[it.name].hex(" ")),
                *sorted(relocations[it.name]),
            ]
            for it in loaded
        }
        found["globals"] = sorted(
            (it.name, *it["st_info"].values(), it["st_other"]["visibility"],
             home(it), it["st_value"], it["st_size"])
            for it in symbols
            if it["st_info"]["bind"] != "STB_LOCAL"
        )  # fmt: skip
        return found


def _take_addend(data, relocation):
    start = relocation["r_offset"]
    size = {20: 2, 21: 2, 22: 1, 23: 1}.get(relocation["r_info_type"], 4)
    addend = int.from_bytes(data[start : start + size], "little", signed=True)
    data[start : start + size] = bytes(size)
    return addend


def _kind(number, elf):
    """spanfit lets a linker do more: use the PLT for any call, and bypass the GOT."""
    same = {4: 2, 41: 9, 42: 9} if elf.elfclass == 64 else {43: 3}
    return same.get(number, number)
