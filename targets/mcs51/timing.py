"""How many cycles each MCS-51 instruction takes, on the classic core and on two fast ones.

A table names an instruction as the data sheets do: "add a,rn", "djnz direct", "sjmp". A branch's
target is left out. A conditional may have two figures: not taken, and taken.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

from spanfit.model.classes import NamedTuple
from spanfit.model.diagnostics import BadInput, suggestion, unknown
from spanfit.model.target import Cycles, Flow, Timing
from spanfit.targets.mcs51.decoding import decode, opcode_table

_ALU = "add addc subb anl orl xrl"


class _Core(NamedTuple):
    """Each rule has cycles, mnemonics, and any patterns of operands. A later rule wins."""

    summary: str
    rules: tuple[tuple[Cycles, str, str], ...]


_CORES = {
    "classic": _Core(
        "machine cycles of the original core, 12 clocks each",
        (
            (1, "*", "*"),
            (2, "sjmp ajmp ljmp jmp acall lcall ret reti movc movx push pop", "*"),
            (2, "jz jnz jc jnc jb jnb jbc cjne djnz", "*"),
            (2, "anl orl xrl", "direct,#data c,*"),
            (2, "mov", "direct,??* rn,direct @ri,direct dptr,* bit,c"),
            (2, "inc", "dptr"),
            (4, "mul div", "*"),
        ),
    ),
    # Silicon Labs, C8051F330/1/2/3/4/5 data sheet, revision 1.6, table 9.1.
    "cip51": _Core(
        "clocks of Silicon Labs' CIP-51 core, as in the C8051F330",
        (
            (1, "*", "*"),
            (2, "*", "*direct* *#data *bit* *@ri*"),
            (3, "*", "direct,#data direct,direct dptr,#data16"),
            (3, "sjmp ajmp acall jmp movc movx", "*"),
            (4, "ljmp lcall mul", "*"),
            (5, "ret reti", "*"),
            (8, "div", "*"),
            ((2, 3), "jz jnz jc jnc djnz", "*"),
            ((3, 4), "jb jnb jbc cjne", "*"),
            ((3, 4), "djnz", "direct"),
            ((4, 5), "cjne", "@ri,*"),
        ),
    ),
    # Nuvoton, N76E003 data sheet, revision 1.09, table 30-1.
    "n76e003": _Core(
        "clocks of Nuvoton's N76E003",
        (
            (1, "*", "*"),
            (2, f"{_ALU} xch", "a,rn a,#data"),
            (2, "mov", "a,#data rn,#data direct,a"),
            (3, "*", "a,direct c,*"),
            (3, "inc dec", "rn"),
            (3, "mov", "direct,rn direct,#data @ri,a @ri,#data dptr,*"),
            (3, "sjmp ajmp jmp jz jnz jc jnc pop", "*"),
            (4, "*", "a,@ri"),
            (4, "inc dec anl orl xrl clr setb cpl", "direct* bit"),
            (4, "mov", "rn,direct direct,direct @ri,direct bit,c"),
            (4, "ljmp acall lcall cjne djnz mul div movc movx push", "*"),
            (5, "inc dec", "@ri"),
            (5, "mov", "direct,@ri"),
            (5, "movx", "a,@ri @dptr,a"),
            (5, "cjne djnz", "*direct"),
            (5, "jb jnb jbc ret reti xchd", "*"),
            (6, "cjne movx", "@ri,*"),
        ),
    ),
}


def choose(name: str, changes: Mapping[str, Any]) -> Timing:
    """A built-in table, with the config's `cycles` over it. Raises `BadInput`."""
    if name not in _CORES:
        raise BadInput(unknown("timing", name, _CORES), "timing")
    table, summary = _Table(name), _CORES[name].summary
    if not changes:
        return Timing(name, summary, table, decode)
    changed = dict(table)
    # A mnemonic comes before its instructions, so that the more exact key wins.
    for key in sorted(changes, key=lambda key: " " in key.strip()):
        for each in _named_by(key):
            changed[each] = _figures(key, each, changes[key])
    return Timing("custom", f"the config's own cycles, over '{name}'", changed, decode)


@cache
def _flows() -> dict[str, Flow]:
    return {opcode.name: opcode.flow for opcode in opcode_table().values()}


class _Table(Mapping[str, Cycles]):
    """Works its rules out when first read: every run has a target, and few ask for cycles."""

    def __init__(self, core: str) -> None:
        self._core = core

    def __getitem__(self, name: str) -> Cycles:
        return _apply_rules(self._core)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_flows())

    def __len__(self) -> int:
        return len(_flows())


@cache
def _apply_rules(core: str) -> dict[str, Cycles]:
    table = {}
    for name in _flows():
        mnemonic, _, operands = name.partition(" ")
        for cycles, mnemonics, patterns in _CORES[core].rules:
            if mnemonics == "*" or mnemonic in mnemonics.split():
                if any(fnmatchcase(operands, pattern) for pattern in patterns.split()):
                    table[name] = cycles
    return table


def _named_by(key: str) -> list[str]:
    wanted = re.sub(r" ?, ?", ",", " ".join(key.lower().split()))
    names = [name for name in _flows() if wanted in (name, name.split()[0])]
    if not names:
        alike = [name for name in _flows() if name.split()[0] == wanted.partition(" ")[0]]
        hint = f"; choose from {' | '.join(alike)}" if alike else suggestion(wanted, _flows())
        raise BadInput(f"unknown instruction '{key}'{hint}", key)
    return names


def _figures(key: str, name: str, value: Any) -> Cycles:
    is_test = _flows()[name] == "test"
    pair = value if is_test and isinstance(value, list) and len(value) == 2 else [value]
    if not all(type(number) is int and number > 0 for number in pair):
        wanted = "a whole number, 1 or more" + ", or two: [not taken, taken]" * is_test
        raise BadInput(f"the cycles of '{key}' must be {wanted}, not {value!r}", key)
    return (pair[0], pair[1]) if len(pair) == 2 else pair[0]
