"""Names and numbers as users write them."""

from __future__ import annotations

import numbers
from fractions import Fraction
from typing import Any

from symreach.errors import ModelError

GOOD_BITS = 200  # of an irrational constant, far below one rounding of a float
DIGITS = 300, 400  # it is worked out twice, and the difference shows how much has cancelled


def name_of(key: Any) -> str:
    """The name of a coordinate given as text, a symbol, or a function of time such as q(t)."""
    if isinstance(key, str):
        return key
    if getattr(key, "is_Derivative", False):
        return name_of(key.expr) + "'" * int(key.derivative_count)
    return str(getattr(key, "name", key))


def read_number(value: Any, what: str) -> Fraction:
    """A finite real from Python, NumPy or SymPy; exact unless it is irrational."""
    try:
        if isinstance(value, numbers.Rational):
            exact = Fraction(int(value.numerator), int(value.denominator))
        elif hasattr(value, "evalf"):
            exact = _binary_fraction(value) if value.is_Float else _irrational(value)
        elif isinstance(value, str | bytes | complex):
            raise TypeError
        else:
            exact = Fraction(float(value))
        float(exact)
    except (TypeError, ValueError, OverflowError, AttributeError):
        raise ModelError(f"{what} must be a finite real number, not {value!r}.") from None
    return exact


def _irrational(value: Any) -> Fraction:
    """The nearest float, and the leading bits of what is left, so that its side is right."""
    rough, fine = (_binary_fraction(value.evalf(n, maxn=n)) for n in DIGITS)
    noise = abs(fine - rough) + abs(fine) / 10 ** DIGITS[0]
    near = Fraction(0) if abs(fine) <= noise else Fraction(float(fine))
    if abs(rest := fine - near) <= noise:
        return near
    unit = Fraction(2) ** (rest.numerator.bit_length() - rest.denominator.bit_length() - GOOD_BITS)
    return near + round(rest / unit) * unit


def _binary_fraction(digits: Any) -> Fraction:
    if digits.is_zero:
        return Fraction(0)
    sign, mantissa, exponent, _ = digits._mpf_
    if not digits.is_finite or abs(exponent) > 10_000:
        raise ValueError
    return (-1) ** sign * int(mantissa) * Fraction(2) ** int(exponent)
