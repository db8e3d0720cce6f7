"""One instruction of each form that iced-x86 knows, found by decoding every opcode."""

from functools import cache
from itertools import product

from iced_x86 import Decoder, FlowControl, Formatter, MemorySizeOptions

_DIRECT = FlowControl.UNCONDITIONAL_BRANCH, FlowControl.CONDITIONAL_BRANCH, FlowControl.CALL
_IMMEDIATES = bytes([0x30, 0, 0, 0, 0, 0, 0, 0])


def _heads(is_high):
    """What comes before an opcode. `is_high` makes the last register one from 8 up."""
    for prefix, wide, escape in product(("", "66", "f2", "f3"), (0, 8), ("", "0f", "0f38", "0f3a")):
        rex = [0x40 | wide | is_high] * bool(wide or is_high)
        yield bytes.fromhex(prefix) + bytes(rex) + bytes.fromhex(escape)
    extensions = 0xC0 if is_high else 0xE0
    for wide, prefix, second in product((0, 0x80), range(4), (0x78, 0x58)):
        for length, table in product((0, 4), (1, 2, 3, 8, 9, 10)):
            yield bytes(
                [0xC4 if table < 8 else 0x8F, extensions | table, wide | second | length | prefix]
            )
        for length, table in product((0, 0x20, 0x40), (1, 2, 3)):
            yield bytes([0x62, extensions | 0x10 | table, wide | second | 4 | prefix, length | 8])


def _operands(opcode_has_group):
    for register in range(8) if opcode_has_group else (1,):
        yield bytes([0xC2 | register << 3])
        yield bytes([0x44 | register << 3, 0x33, 0x04])


@cache
def instructions(is_high=False):
    """Each form of 64-bit mode, with registers and with memory."""
    found = {}
    for head, opcode in product(_heads(is_high), range(256)):
        has_group = head[:1] not in (b"\x62", b"\xc4") or opcode in (0x71, 0x72, 0x73, 0xAE, 0xF3)
        for operands in _operands(has_group):
            it = Decoder(64, head + bytes([opcode]) + operands + _IMMEDIATES).decode()
            if it and it.flow_control not in (*_DIRECT, FlowControl.XBEGIN_XABORT_XEND):
                found.setdefault((it.code, len(operands)), it)
    return list(found.values())


def lines(syntax, is_high=False):
    formatter = Formatter(syntax)
    formatter.hex_prefix, formatter.hex_suffix = "0x", ""
    formatter.memory_size_options = MemorySizeOptions.ALWAYS
    return list(dict.fromkeys(map(formatter.format, instructions(is_high))))
