"""Padding that is safe to run through, in as few instructions as is wise."""

from __future__ import annotations

from spanfit.model.sites import Nops

# The multi-byte NOPs of Intel's manual (volume 2, "NOP"), extended to 11 bytes with prefixes.
_LONG_NOPS = """
    90  6690  0f1f00  0f1f4000  0f1f440000  660f1f440000  0f1f8000000000  0f1f840000000000
    660f1f840000000000  662e0f1f840000000000  66662e0f1f840000000000
"""
# 0F 1F needs a Pentium Pro, so the older modes use `mov` and `lea` of a register to itself.
_NOPS_32 = "90  6690  8d7600  8d742600  3e8d742600  8db600000000  8db42600000000"
_NOPS_16 = "90  89f6  8d7400  8db40000"


def table(text: str) -> tuple[bytes, ...]:
    return tuple(map(bytes.fromhex, text.split()))


NOPS = {16: Nops(table(_NOPS_16)), 32: Nops(table(_NOPS_32)), 64: Nops(table(_LONG_NOPS))}
"""By mode."""
