"""How GNU as spells floating-point constants."""

from __future__ import annotations

import re
from fractions import Fraction

from spanfit.model.diagnostics import BadInput
from spanfit.model.patterns import regex
from spanfit.targets.x86 import floats

_FLOAT = regex(
    r"(?:0[fdrt])?([-+]?)\s*(?:0[fdrt](?=[\d.]))?"
    r"(?:(inf(?:inity)?)|(q?nan)|((?:\d{1,2000}\.?\d{0,2000}|\.\d{1,2000})(?:e[-+]?\d{1,4})?))",
    re.ASCII,
)


def encode(text: str, size: int) -> bytes:
    found = _FLOAT.fullmatch(text.lower())
    if found is None:
        raise BadInput(f"'{text}' is not a floating-point number", text)
    sign, infinite, nan, digits = found.groups()
    if infinite or nan:
        return floats.not_finite(sign == "-", -1 if nan else 0, size)
    return floats.finite(sign == "-", Fraction(digits), size, text)
