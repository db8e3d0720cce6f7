"""The fields of x86 code, by their relocation type in the i386 and x86-64 psABIs."""

from __future__ import annotations

from spanfit.plugin import ElfMachine, Field, Unit, data_field


def _relative(name: str, size: int, wraps: bool = False) -> Field:
    """A displacement as wide as the instruction pointer wraps round, and so reaches anywhere."""
    bits = 8 * size
    low, high = (
        (1 - (1 << bits), (1 << bits) - 1) if wraps else (-1 << bits - 1, (1 << bits - 1) - 1)
    )
    return Field(name, size, low, high, f"a displacement of {bits} bits", relative=True)


def _linked(name: str, size: int = 4, relative: bool = False) -> Field:
    return Field(name, size, -1 << 8 * size, 1 << 8 * size, relative=relative, linked=True)


PC8 = _relative("pc8", 1)
PC16 = _relative("pc16", 2, wraps=True)
PC16_SIGNED = _relative("pc16", 2)
PC32 = _relative("pc32", 4)
PLT32 = _relative("plt32", 4)
PC32_WRAPPING = _relative("pc32", 4, wraps=True)


def _resolve_linked(program: Unit) -> None:
    from spanfit.targets.x86 import got  # Only a link needs it.

    got.resolve(program)


I386 = ElfMachine(
    number=3,
    bits=32,
    rela=False,
    relocations={
        1: data_field(4),
        2: PC32_WRAPPING,
        3: _linked("got32"),
        4: _relative("plt32", 4, wraps=True),
        9: _linked("gotoff"),
        10: _linked("gotpc", relative=True),
        15: _linked("tls_ie"),
        16: _linked("tls_gotie"),
        17: _linked("tls_le"),
        18: _linked("tls_gd"),
        19: _linked("tls_ldm"),
        20: data_field(2),
        21: PC16,
        22: data_field(1),
        23: PC8,
        32: _linked("tls_ldo_32"),
        33: _linked("tls_ie_32"),
        34: _linked("tls_le_32"),
        38: _linked("size32"),
        39: _linked("tls_gotdesc"),
        40: _linked("tls_desc_call", 0),
        43: _linked("got32x"),
    },
    resolve_linked=_resolve_linked,
)

X86_64 = ElfMachine(
    number=62,
    bits=64,
    rela=True,
    relocations={
        1: data_field(8),
        2: PC32,
        3: _linked("got32"),
        4: PLT32,
        9: _linked("gotpcrel", relative=True),
        10: data_field(4),
        11: Field("data32s", 4, -1 << 31, (1 << 31) - 1, "32 bits that are sign-extended"),
        12: data_field(2),
        13: PC16,
        14: data_field(1),
        15: PC8,
        17: _linked("dtpoff64", 8),
        18: _linked("tpoff64", 8),
        19: _linked("tlsgd", relative=True),
        20: _linked("tlsld", relative=True),
        21: _linked("dtpoff32"),
        22: _linked("gottpoff", relative=True),
        23: _linked("tpoff32"),
        24: _relative("pc64", 8, wraps=True),
        25: _linked("gotoff64", 8),
        26: _linked("gotpc32", relative=True),
        27: _linked("got64", 8),
        28: _linked("gotpcrel64", 8, relative=True),
        29: _linked("gotpc64", 8, relative=True),
        30: _linked("gotplt64", 8),
        31: _linked("pltoff64", 8),
        32: _linked("size32"),
        33: _linked("size64", 8),
        34: _linked("gotpc32_tlsdesc", relative=True),
        35: _linked("tlsdesc_call", 0),
        41: _linked("gotpcrelx", relative=True),
        42: _linked("rex_gotpcrelx", relative=True),
    },
    resolve_linked=_resolve_linked,
)
