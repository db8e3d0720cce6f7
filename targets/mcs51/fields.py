"""The operand fields of MCS-51 instructions, and their relocation types."""

from spanfit.model import editor
from spanfit.model.diagnostics import Where
from spanfit.model.expr import Value, combine
from spanfit.model.stream import Check, Fixup, Place
from spanfit.plugin import ElfMachine, Field, Unit, data_field

# As in ASM51, a byte may be given as 0..255 or as -256..-1, so that `#NOT 80h` fits.
BYTE = Field("byte", 1, -256, 255, "a byte")
WORD = Field("word", 2, -65536, 65535, "16 bits")
DIRECT = Field("direct", 1, 0, 255, "a direct address")
BIT = Field("bit", 1, 0, 255, "a bit address")

ADDR16 = Field("addr16", 2, 0, 65535, "a code address")
REL8 = Field("rel8", 1, -128, 127, "a relative offset", relative=True)
# The whole of an AJMP or ACALL: three of the address bits are in the opcode.
PAGE11 = Field("page11", 2, 0, 65535, "a code address", linked=True)

LOW = Field("low", 1, 0, 255, "a byte")
HIGH = Field("high", 1, 0, 255, "a byte")


def _split_page(unit: Unit, place: Place, target: Value, where: Where) -> None:
    """An AJMP or ACALL in an object, which has three bits of its target in its opcode."""
    section, index, offset = place
    opcode = target >> 3 & 0xE0 | section.data[offset] & 0x1F
    section.fixups.append(Fixup(offset, index, BYTE, opcode, where))
    section.fixups.append(Fixup(offset + 1, index, BYTE, target & 0xFF, where))
    following = editor.label_at(Place(section, index, offset + 2), where)
    message = "this ajmp or acall cannot reach its target, which is in another 2 KiB page"
    unit.checks.append(Check(combine("==", target >> 11, following >> 11), message, where))


# The ABI is spanfit's own: see docs/linking.md. Stored objects depend on these numbers.
EM_8051 = ElfMachine(
    number=165,
    bits=32,
    rela=True,
    relocations={
        1: WORD,
        2: BYTE,
        3: LOW,
        4: HIGH,
        5: ADDR16,
        6: PAGE11,
        7: REL8,
        8: DIRECT,
        9: BIT,
        10: data_field(4),
    },
    bytes_of={3: 0, 4: 8},
    recorded=11,
    own_linker=True,
    split_fields={PAGE11: _split_page},
)
