"""NASM's spellings of floating-point constants: 1.5, 1.e10, 0x1.8p+1 and `__?Infinity?__`."""

from __future__ import annotations

from fractions import Fraction

from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86 import floats

_DIGITS = regex(
    r"(?:(0[xhoqby]|\$)([0-9a-f]{0,2000})(?:\.([0-9a-f]{0,2000}))?(?:p([-+]?\d{1,5}))?)"
    r"|(?:0[dt])?(\d{1,2000}\.?\d{0,2000}(?:e[-+]?\d{1,4})?)"
).fullmatch
_SPECIAL = regex(r"([-+]?)\s*__\??(Infinity|[QS]?NaN)\??__").fullmatch
_RADIXES = {"x": 16, "h": 16, "$": 16, "o": 8, "q": 8, "b": 2, "y": 2}


def is_special(text: str) -> bool:
    return _SPECIAL(text) is not None


def encode(text: str, size: int) -> bytes:
    if size not in floats.SHAPES:
        raise BadInput(f"a float of {size} byte{'s' * (size > 1)} is not supported", text)
    is_negative = text.startswith("-")
    if special := _SPECIAL(text):
        quiet = 1 << floats.SHAPES[size][1] - 1
        fraction = {"Infinity": 0, "SNaN": 1}.get(special[2], quiet)
        return floats.not_finite(is_negative, fraction, size)
    found = _DIGITS(text.lower().replace("_", "").lstrip("+- \t"))
    try:
        if found and found[5]:
            return floats.finite(is_negative, Fraction(found[5]), size, text)
        if found:
            radix, fraction_digits = _RADIXES[found[1][-1]], found[3] or ""
            digits = Fraction(int(found[2] + fraction_digits, radix), radix ** len(fraction_digits))
            return floats.finite(
                is_negative, digits * Fraction(2) ** int(found[4] or 0), size, text
            )
    except ValueError:
        pass
    raise BadInput(f"'{text}' is not a floating-point number", text)
