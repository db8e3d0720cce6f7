"""Floating-point constants, rounded once, to nearest and ties to even."""

from __future__ import annotations

from fractions import Fraction

from spanfit.model.diagnostics import BadInput

SHAPES = {2: (5, 10), 4: (8, 23), 8: (11, 52), 10: (15, 63), 16: (15, 112)}
"""By size: the bits of the exponent and of the fraction. The x87's stores its leading 1 as well."""


def finite(is_negative: bool, value: Fraction, size: int, text: str) -> bytes:
    exponent_bits, point = SHAPES[size]
    top = (1 << exponent_bits) - 1
    exponent, significand = _round(value, top // 2, point)
    if exponent >= top:
        raise BadInput(f"{text} is too large for a float of {size} bytes", text)
    return _pack(is_negative, exponent, significand, size)


def not_finite(is_negative: bool, fraction: int, size: int) -> bytes:
    """Infinity, or a NaN if the fraction is not 0."""
    exponent_bits, point = SHAPES[size]
    return _pack(is_negative, (1 << exponent_bits) - 1, 1 << point | fraction % (1 << point), size)


def _pack(is_negative: bool, exponent: int, significand: int, size: int) -> bytes:
    exponent_bits, point = SHAPES[size]
    stored = point + (size == 10)
    bits = (is_negative << exponent_bits | exponent) << stored | significand % (1 << stored)
    return bits.to_bytes(size, "little")


def _round(value: Fraction, bias: int, point: int) -> tuple[int, int]:
    """The biased exponent, and the significand with its leading bit."""
    power = value.numerator.bit_length() - value.denominator.bit_length()
    power = max(power - (value < Fraction(2) ** power), 1 - bias)
    significand = round(value / Fraction(2) ** (power - point))
    if significand >> point + 1:
        power, significand = power + 1, significand >> 1
    return (power + bias if significand >> point else 0), significand
