"""Irrational constants that stay right under exact arithmetic, however much of them cancels."""

from __future__ import annotations

import operator
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any

import sympy as sp

from symreach.common.ranges import GOOD_BITS, read_number

LEAST_BITS = 130  # with fewer right, a result is worked out again from its formula
NEAR_BITS = 110  # as is one that agrees with a float to so many, since it may equal it


def constant(value: Any, what: str) -> Fraction:
    """A SymPy or Python number. Unless exact, it is on the right side of every float."""
    digits = read_number(value, what)
    if not isinstance(value, sp.Expr) or value.is_Number or float(digits) == digits:
        return digits
    return _Irrational.of(digits, GOOD_BITS, lambda: value)


def formula_of(number: Fraction | int) -> Any:
    return number.formula if isinstance(number, _Irrational) else sp.Rational(number)


def _size(number: Fraction | int) -> int:
    """Its binary exponent, to within one."""
    return number.numerator.bit_length() - number.denominator.bit_length() if number else -(10**9)


def _operate(operation: Any, a: Any, b: Any) -> Any:
    plain = [Fraction(x) if isinstance(x, _Irrational) else x for x in (a, b)]
    value, adds = operation(*plain), operation in (operator.add, operator.sub)
    if not isinstance(value, Fraction) or not (value or adds):
        return value
    bits = min(
        x.bits - 2 + (_size(value) - _size(x)) * adds for x in (a, b) if isinstance(x, _Irrational)
    )

    def formula() -> Any:
        return operation(formula_of(a), formula_of(b))

    if (
        bits < LEAST_BITS
        or abs(_size(value)) > 1000
        or _size(value - Fraction(float(value))) < _size(value) - NEAR_BITS
    ):
        return constant(formula(), "A coefficient of the model")
    return _Irrational.of(value, min(bits, GOOD_BITS), formula)


def _both_ways(operation: Any) -> tuple[Any, Any]:
    return lambda a, b: _operate(operation, a, b), lambda a, b: _operate(operation, b, a)


class _Irrational(Fraction):
    """Its leading `bits`, and the formula that it stands for."""

    bits: int
    _make: Callable[[], Any]

    @staticmethod
    def of(digits: Fraction, bits: int, formula: Callable[[], Any]) -> _Irrational:
        number = _Irrational(digits)
        number.bits, number._make = bits, formula
        return number

    @cached_property
    def formula(self) -> Any:
        return self._make()

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)

    def __neg__(self) -> Fraction:
        return _Irrational.of(-Fraction(self), self.bits, lambda: -self.formula)

    def __abs__(self) -> Fraction:
        return -self if self < 0 else self

    def __reduce__(self) -> Any:
        """Other processes only turn it into floats."""
        return Fraction, (self.numerator, self.denominator)
