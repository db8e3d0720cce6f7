"""The pass "shorten": gives each instruction the shortest encoding that does the same.

The target knows those encodings, such as `xor %eax,%eax` for `xor %rax,%rax`. Unlike an assembler's
option for this, the pass leaves alone the code whose bytes the program counts.
"""

from __future__ import annotations

from spanfit.passes.pack.code import INSTRUCTION, Code


def shorten(code: Code, wanted: int | None) -> None:
    for node in code:
        if node.kind is INSTRUCTION and isinstance(node.key, tuple):
            old, fields = node.key
            new = None if fields else code.isa.shorten(old)
            if new and len(new) < len(old):
                node.text, node.code, node.key, node.size = None, new, (new, fields), len(new)
                code.edits += 1
