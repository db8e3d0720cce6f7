"""The standard macro packages, which `%use` reads."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from spanfit.model.diagnostics import BadInput, unknown
from spanfit.targets.x86.nasm.mnemonics import ALIGN_MODE


def _numbered_registers() -> Iterator[str]:
    for number, word in enumerate(("ax", "cx", "dx", "bx", "sp", "bp", "si", "di")):
        low = f"{word.removesuffix('x')}l"
        names = {"": f"r{word}", "d": f"e{word}", "w": word, "b": low, "l": low}
        if word.endswith("x"):
            names["h"] = f"{word[0]}h"
        yield from (f"%idefine r{number}{suffix} {name}" for suffix, name in names.items())
        yield f"%idefine r{number + 8}l r{number + 8}b"


def _floats() -> Iterator[str]:
    for name in ("Inf", "NaN", "QNaN", "SNaN"):
        yield f"%define {name} __?{'Infinity' if name == 'Inf' else name}?__"
    for width in ("8", "16", "32", "64", "80m", "80e", "128l", "128h"):
        yield f"%define float{width}(x) __?float{width}?__(x)"


def _logarithms() -> Iterator[str]:
    for suffix in ("", "e", "f", "c", "w", "fw", "cw"):
        yield f"%idefine ilog2{suffix}(x) (__?ilog2{suffix or 'e'}?__(x))"


def _smart_alignment() -> Iterator[str]:
    yield f"%idefine alignmode {ALIGN_MODE}"
    yield "alignmode generic"


_PACKAGES: dict[str, Callable[[], Iterator[str]]] = {
    "altreg": _numbered_registers,
    "fp": _floats,
    "ifunc": _logarithms,
    "smartalign": _smart_alignment,
}


def lines(name: str) -> list[str]:
    if name.lower() == "masm":
        raise BadInput("the package 'masm' is not supported", name)
    if name.lower() not in _PACKAGES:
        raise BadInput(unknown("package", name, _PACKAGES), name)
    return list(_PACKAGES[name.lower()]())
