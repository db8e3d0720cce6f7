"""The front end for LLVM IR, which serves several targets. They load when a run needs them."""

from __future__ import annotations

import re

from spanfit.host.hooks import Frontend, Input, hookimpl
from spanfit.model.patterns import regex
from spanfit.model.stream import Unit

_TARGET_OF = {"x86_64|amd64": "x86-64", "i[3-6]86": "x86-32", "mcs51|i?8051|msp430|avr": "mcs51"}
"""By the first part of a triple."""
_START = regex(rb"BC\xc0\xde|\xde\xc0\x17\x0b|(\xef\xbb\xbf)?; ModuleID = ")


def _read(unit: Unit, source: Input) -> None:
    if unit.target.name == "mcs51":
        from spanfit.targets.mcs51.llvm.module import read
    else:
        from spanfit.targets.x86.llvm import read
    read(unit, source)


def _target_for(source: Input) -> str | None:
    from spanfit.frontends.llvm import process

    triple, layout = process.identity(source)
    processor = "mcs51" if re.search(r"\bp0?:16\b", layout) else triple.partition("-")[0]
    return next((name for key, name in _TARGET_OF.items() if re.fullmatch(key, processor)), None)


@hookimpl
def spanfit_frontends() -> list[Frontend]:
    return [
        Frontend(
            "llvm",
            "LLVM IR, as text or as bitcode",
            ("x86-64", "x86-32", "mcs51"),
            _read,
            suffixes=(".ll", ".bc"),
            claims=lambda source: bool(_START.match(source.data)),
            target_for=_target_for,
        )
    ]
