"""Reads line tables with llvm-dwarfdump, and says which instruction each row is for."""

import os
import re
from bisect import bisect_left, bisect_right
from typing import NamedTuple

from elftools.elf.elffile import ELFFile
from iced_x86 import Decoder, Mnemonic

from support.tools import run


class Row(NamedTuple):
    address: int
    file: str
    line: int
    rest: str
    """The column, the instruction set, the discriminator and the flags."""
    folder: str
    """Assemblers divide a path between a table's directory and its name in different ways."""


def rows(path):
    dump = run("llvm-dwarfdump", "--debug-line", path)
    assert dump.stderr == ""
    found = []
    for table in dump.stdout.split("debug_line[")[1:]:
        folders = dict(re.findall(r'include_directories\[ *(\d+)\] = "(.*)"', table))
        files = re.findall(r'file_names\[ *(\d+)\]:\n +name: "(.*)"\n +dir_index: (\d+)', table)
        paths = {
            number: os.path.join(folders.get("0", ""), folders.get(folder, ""), name)
            for number, name, folder in files
        }
        for row in re.findall(r"(?m)^0x(\w{16}) +(\d+) +(\d+) +(\d+) (.*)", table):
            rest = " ".join([row[2], *row[4].split()])
            folder, name = os.path.split(paths[row[3]])
            found.append(Row(int(row[0], 16), name, int(row[1]), rest, os.path.normpath(folder)))
    return found


def instructions(path):
    """Those of a linked program, without its padding."""
    with open(path, "rb") as file:
        elf = ELFFile(file)
        text = elf.get_section_by_name(".text")
        decoded = list(Decoder(elf.elfclass, text.data(), ip=text["sh_addr"]))
    found, after_jump = [], None
    for each in decoded:
        if not _is_padding(each):
            if after_jump == each.ip:  # GNU as jumps over a long run of padding.
                found.pop()
            found.append(each)
            is_far = each.mnemonic == Mnemonic.JMP and each.near_branch_target > each.next_ip + 15
            after_jump = each.near_branch_target if is_far and elf.elfclass == 32 else None
    return found


def _is_padding(it):
    is_idle = it.memory_base == it.op0_register and not (it.memory_index or it.memory_displacement)
    return it.mnemonic in (Mnemonic.NOP, Mnemonic.INT3) or (it.mnemonic == Mnemonic.LEA and is_idle)


def rows_by_instruction(path):
    """Each row with the number of its instruction, which no choice of branch forms changes."""
    starts = [each.ip for each in instructions(path)]
    live = (row for row in rows(path) if starts[0] <= row.address <= starts[-1] + 16)
    return sorted(
        ((bisect_left(starts, row.address), *row[1:]) for row in live), key=lambda r: r[0]
    )


def lines_of_instructions(path):
    """Each instruction that has a line, with that line."""
    table = sorted(rows(path), key=lambda row: (row.address, "end_sequence" not in row.rest))
    addresses = [row.address for row in table]
    for each in instructions(path):
        row = table[after - 1] if (after := bisect_right(addresses, each.ip)) else None
        if row and "end_sequence" not in row.rest:
            yield each, row.line


def debug(program, *commands):
    options = (part for command in commands for part in ("-ex", command))
    return run("gdb", "-batch", "-nx", *options, program).stdout
