"""The numbers that ELF gives to what the stream calls by name."""

MAGIC = b"\x7fELF"

SECTION_HEADER = {32: "IIIIIIIIII", 64: "IIQQQQIIQQ"}
SYMBOL = {32: "IIIBBH", 64: "IBBHQQ"}
"""The fields of an entry in each class, as `struct` spells them."""

ET_REL, ET_EXEC = 1, 2

SHT_PROGBITS, SHT_SYMTAB, SHT_STRTAB, SHT_RELA, SHT_NOBITS, SHT_REL, SHT_GROUP = (
    1,
    2,
    3,
    4,
    8,
    9,
    17,
)
SHT_SYMTAB_SHNDX = 18
SECTION_TYPES = {
    "progbits": SHT_PROGBITS,
    "note": 7,
    "nobits": SHT_NOBITS,
    "init_array": 14,
    "fini_array": 15,
    "preinit_array": 16,
    "unwind": 0x70000001,
}

SHF_INFO_LINK, SHF_LINK_ORDER, SHF_GROUP, SHF_EXCLUDE = 0x40, 0x80, 0x200, 0x80000000
SHF_GNU_RETAIN = 0x200000
SHF_FIXED = 0x10000000
"""Processor-specific, and only in objects that spanfit alone links: `sh_addr` is binding."""
SECTION_FLAGS = {
    "w": 0x1,
    "a": 0x2,
    "x": 0x4,
    "M": 0x10,
    "S": 0x20,
    "G": SHF_GROUP,
    "T": 0x400,
    "R": SHF_GNU_RETAIN,
    "l": 0x10000000,
    "e": SHF_EXCLUDE,
}
GRP_COMDAT = 1

SHN_UNDEF, SHN_LORESERVE, SHN_ABS, SHN_COMMON = 0, 0xFF00, 0xFFF1, 0xFFF2
SHN_XINDEX = PN_XNUM = 0xFFFF
"""The number is too large for its field, and is in section 0 or in .symtab_shndx."""
ABSOLUTE, COMMON = -SHN_ABS, -SHN_COMMON
"""Outside the file a reserved index is negative, since a section may have the same number."""
STT_SECTION = 3
BINDINGS = {"local": 0, "global": 1, "weak": 2, "unique": 10}
SYMBOL_TYPES = {"notype": 0, "object": 1, "func": 2, "file": 4, "tls": 6, "ifunc": 10}
VISIBILITIES = {"default": 0, "internal": 1, "hidden": 2, "protected": 3}

PT_LOAD, PT_GNU_STACK = 1, 0x6474E551
PF_X, PF_W, PF_R = 1, 2, 4

STACK_NOTE = ".note.GNU-stack"
