"""Names and numbers as users write them."""

from __future__ import annotations

import numbers
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.errors import ModelError

GOOD_BITS = 200  # of an irrational constant, far below one rounding of a float
DIGITS = 300, 400  # it is worked out twice, and the difference shows how much has cancelled
SIMPLE = 10**20  # the greatest denominator of a ratio that it may turn out to be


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
        if isinstance(value, str | bytes | complex | np.complexfloating | np.timedelta64):
            raise TypeError
        if isinstance(value, Fraction):  # it may be an irrational's, which keeps its formula
            exact = value
        elif isinstance(value, numbers.Rational):
            exact = Fraction(int(value.numerator), int(value.denominator))
        elif getattr(value, "is_Float", False):
            exact = binary_value(value)
        elif hasattr(value, "evalf"):
            exact = leading_bits(*(binary_value(value.evalf(n, maxn=n)) for n in DIGITS))[0]
        elif hasattr(value, "as_integer_ratio"):  # a long double or a Decimal is no float
            exact = Fraction(*value.as_integer_ratio())
        else:
            exact = Fraction(float(value))
        float(exact)
    except (TypeError, ValueError, OverflowError, AttributeError):
        raise ModelError(f"{what} must be a finite real number, not {value!r}.") from None
    return exact


def leading_bits(rough: Fraction, fine: Fraction) -> tuple[Fraction, bool]:
    """From a constant worked out to each of `DIGITS`: a fraction on its side of every float, and
    whether that is its value. OverflowError at a pole."""
    noise = abs(fine - rough) + abs(fine) / 10 ** DIGITS[0]
    if noise * 2**GOOD_BITS > abs(fine) > 1:
        raise OverflowError
    if abs(fine) <= noise:
        return Fraction(0), True
    near = Fraction(float(fine))
    for simple in (near, fine.limit_denominator(SIMPLE)):
        if abs(fine - simple) <= noise:
            return simple, True
    rest = fine - near
    unit = Fraction(2) ** (rest.numerator.bit_length() - rest.denominator.bit_length() - GOOD_BITS)
    return near + round(rest / unit) * unit, False


def binary_value(digits: Any) -> Fraction:
    """Of a SymPy Float."""
    if digits.is_zero:
        return Fraction(0)
    sign, mantissa, exponent, _ = digits._mpf_
    if not digits.is_finite or abs(exponent) > 10_000:
        raise ValueError
    return (-1) ** sign * int(mantissa) * Fraction(2) ** int(exponent)
