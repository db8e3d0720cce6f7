"""Respells gcc's Intel syntax as NASM's, which gives a large and real compiler output."""

import re

from support.tools import run

_FLAGS = "-S -O0 -masm=intel -fno-pic -fno-asynchronous-unwind-tables -fcf-protection=none -w -o-"
_DIRECTIVES = {
    "text": "section .text", "data": "section .data", "bss": "section .bss", "globl": "global {}",
    "byte": "db {}", "value": "dw {}", "long": "dd {}", "quad": "dq {}", "zero": "times {} db 0",
    "align": "align {}, db 0", "ascii": "db `{}`", "string": "db `{}`, 0", "section": "section {}",
}  # fmt: skip
_OPERANDS = [
    (r"OFFSET FLAT:| PTR", ""),
    (r"XMMWORD", "oword"),
    (r"TBYTE", "tword"),
    (r"\[QWORD (.*)\]$", r"QWORD \1"),
    (r"([\w.$+-]+)\[rip(.*?)\]", r"[rel \1\2]"),
    (r"([\w.$+-]+)\[", r"[\1+"),
    (r"\bst\((\d)\)", r"st\1"),
    (r"\bmovabs\b", "mov"),
    (r"^(\t(?:sa[lr]|shr|ro[lr])\t[^,]*)$", r"\1, 1"),
]


def compile_to_nasm(*arguments):
    text = run("gcc", *_FLAGS.split(), *arguments).stdout
    return "\n".join(map(_respelt, text.splitlines())) + "\n" + _imports(text)


def _respelt(line):
    if not line.startswith(("\t.string", "\t.ascii")):
        line = re.sub(r"(?<!\w)\.L", "L", line)
    if found := re.fullmatch(r"\t\.(\w+)\s*(.*)", line):
        name, rest = found.groups()
        if name in ("ascii", "string"):
            rest = rest[1:-1].replace("`", r"\`")
        return _DIRECTIVES.get(name, "").format(rest.split(",")[0] if name == "section" else rest)
    for pattern, replacement in _OPERANDS:
        line = re.sub(pattern, replacement, line)
    return line


def _imports(text):
    used = re.findall(r"(?m)(?:\tcall\t|OFFSET FLAT:|\.quad\t|PTR )([a-z_]\w{2,})(?:$|\[rip)", text)
    names = set(used) - set(re.findall(r"(?m)^(\w+):", text))
    return "".join(f"extern {name}\n" for name in sorted(names) if not re.fullmatch("r..", name))
