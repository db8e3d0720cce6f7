"""The flags and the type that a section has by its name alone, as in GNU as."""

from __future__ import annotations

import re

from spanfit.model.diagnostics import BadInput

_SUFFIX = r"(?P<suffix>\..*)?"
_LINK_ONCE = r"gnu\.linkonce\."
# The first pattern that matches the name after its dot counts.
_ANY_MACHINE = [
    (f"text{_SUFFIX}", "ax", "progbits"),
    ("init|fini|plt", "ax", "progbits"),
    (f"rodata{_SUFFIX}|rodata1", "a", "progbits"),
    (r"persistent\.bss", "aw", "nobits"),
    (f"(?:data|persistent|{_LINK_ONCE}p){_SUFFIX}|data1|got", "aw", "progbits"),
    (f"(?:bss|noinit|{_LINK_ONCE}[bn]){_SUFFIX}", "aw", "nobits"),
    (f"tdata{_SUFFIX}", "awT", "progbits"),
    (f"tbss{_SUFFIX}", "awT", "nobits"),
    *((f"{kind}{_SUFFIX}", "aw", kind) for kind in ("init_array", "fini_array", "preinit_array")),
    (r"note\.GNU-stack", "", "progbits"),
    ("note.*", "", "note"),
    (r"gnu\.lto_.*", "e", "progbits"),
]
_LARGE_MODEL = [
    (f"{_LINK_ONCE}lt{_SUFFIX}", "axl", "progbits"),
    (f"(?:lrodata|{_LINK_ONCE}lr){_SUFFIX}", "al", "progbits"),
    (f"ldata{_SUFFIX}", "awl", "progbits"),
    (f"(?:lbss|{_LINK_ONCE}lb){_SUFFIX}", "awl", "nobits"),
]
_LINKERS_OWN = (
    r"\.(?:dyn(?:amic|str|sym)|hash|relr\.dyn|rela?(?:\..*)?"
    r"|gnu\.(?:version(?:_[dr])?|liblist|conflict|hash))"
)


def attributes(name: str, flags: str, kind: str, bits: int) -> tuple[str, str]:
    """The flags and the type of a new section, given those that the source states.

    The usual flags are added, unless the source states one that the name does not have.
    """
    if not kind and re.fullmatch(_LINKERS_OWN, name):
        raise BadInput(f"'{name}' is a table that a linker writes, and is not supported", name)
    for pattern, usual_flags, usual_kind in _ANY_MACHINE + _LARGE_MODEL * (bits == 64):
        if found := re.fullmatch(rf"\.(?:{pattern})", name):
            harmless = "Rel" + "MS" * bool(found.groupdict().get("suffix"))
            if set(flags) <= {*usual_flags, *harmless}:
                flags = usual_flags + flags
            # Old compilers call these @progbits.
            is_fixed = usual_kind.endswith("_array") or "l" in usual_flags
            return flags, usual_kind if is_fixed or not kind else kind
    return flags, kind or "progbits"
