"""Irrational constants that stay right under exact arithmetic, however much of them cancels.

One is held as a fraction of its leading bits, which lies on its side of every float, together with
its formula. Where the bits do not settle a result, that is worked out again from the formula.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import mpmath

from symreach.common.ranges import DIGITS, GOOD_BITS, leading_bits
from symreach.errors import ModelError
from symreach.model.expressions import Expr, as_tree, parts_of, tree

LEAST_BITS = 130  # with fewer right, a result is worked out again from its formula
NEAR_BITS = 110  # as is one that agrees with a float to so many, since it may equal it
LARGEST_BITS = 10_000  # of a constant's binary exponent
MOST_JOINED = 256  # terms of one node, which is copied for each term that it gains


class NotRealError(ArithmeticError):
    """Its argument says what the constant is instead."""


def is_irrational(number: object) -> bool:
    return isinstance(number, _Irrational)


def is_foldable(head: str) -> bool:
    return head == "Pow" or hasattr(mpmath.mp, head)


def folded(head: str, *args: Fraction) -> Fraction:
    """A smooth function or a power of constants."""
    if head == "Pow" and args[1].denominator == 1 and not is_irrational(args[0]):
        if not args[0] and args[1] < 0:
            raise NotRealError("not a finite real number")
        if abs(args[1]) * max(args[0].as_integer_ratio(), key=abs).bit_length() < LARGEST_BITS:
            return args[0] ** int(args[1])
    return value_of(tree(head, *map(as_tree, args)))


def value_of(formula: Expr) -> Fraction:
    """Of a formula in constants and smooth functions."""
    rough, fine = (_digits(formula, _context(digits)) for digits in DIGITS)
    try:
        value, is_exact = leading_bits(rough, fine)
    except OverflowError:
        raise NotRealError("not a finite real number") from None
    return value if is_exact else _Irrational.of(value, GOOD_BITS, formula)


@cache
def _context(digits: int) -> Any:
    context = mpmath.mp.clone()
    context.dps = digits
    return context


def _digits(formula: Expr, context: Any) -> Fraction:
    known: dict[Expr, Any] = {}
    for part in parts_of(formula):
        try:
            known[part] = value = _at(part, [known[arg] for arg in part.args], context)
        except (ZeroDivisionError, ValueError):
            raise NotRealError("not a finite real number") from None
        if not isinstance(value, context.mpf):
            raise NotRealError("complex")
        if not context.isfinite(value) or (value and abs(context.mag(value)) > LARGEST_BITS):
            raise NotRealError("not a finite real number")
    return Fraction(*map(int, mpmath.libmp.to_rational(known[formula]._mpf_)))


def _at(part: Expr, args: list[Any], context: Any) -> Any:
    if part.head == "Constant" and isinstance(part.data, str):
        return +getattr(context, part.data.lower())
    if (value := part.data[1] if part.head == "Constant" else part.value) is not None:
        return context.mpf(value.numerator) / value.denominator
    if part.head == "atan2" and not any(args):
        raise ValueError
    rules = {"Add": lambda *x: sum(x), "Mul": lambda *x: math.prod(x), "Pow": context.power}
    return (rules.get(part.head) or getattr(context, part.head))(*args)


def _size(number: Fraction | int) -> int:
    """Its binary exponent, to within one."""
    return number.numerator.bit_length() - number.denominator.bit_length() if number else -(10**9)


def _plain(number: Any) -> Any:
    return Fraction(number) if is_irrational(number) else number


def _flattened(formula: Expr) -> Expr:
    """Of a sum or a product, so that a long one does not nest once for each of its terms."""
    groups = (
        arg.args if arg.head == formula.head and len(arg.args) < MOST_JOINED else (arg,)
        for arg in formula.args
    )
    return formula.with_args(part for group in groups for part in group)


def _operate(operation: Any, a: Any, b: Any) -> Any:
    value, adds = operation(_plain(a), _plain(b)), operation in (operator.add, operator.sub)
    if not isinstance(value, Fraction) or not (value or adds):
        return value
    bits = min(x.bits - 2 + (_size(value) - _size(x)) * adds for x in (a, b) if is_irrational(x))
    formula = _flattened(operation(as_tree(a), as_tree(b)))
    if (
        bits >= LEAST_BITS
        and abs(_size(value)) <= 1000
        and _size(value - Fraction(float(value))) >= _size(value) - NEAR_BITS
    ):
        return _Irrational.of(value, min(bits, GOOD_BITS), formula)
    try:
        return value_of(formula)
    except NotRealError:
        raise ModelError(
            f"A coefficient of the model must be a finite real number, not {formula!s:.80}."
        ) from None


def _both_ways(operation: Any) -> tuple[Any, Any]:
    return lambda a, b: _operate(operation, a, b), lambda a, b: _operate(operation, b, a)


def _by_difference(relation: Callable[[Any, Any], bool]) -> Any:
    def holds(a: _Irrational, b: Any) -> bool:
        if isinstance(b, Fraction) and _size(_plain(a) - _plain(b)) < _size(a) - NEAR_BITS:
            return relation(_plain(a - b), 0)
        return relation(_plain(a), _plain(b))

    return holds


class _Irrational(Fraction):
    """Its leading `bits`, and the formula that it stands for."""

    bits: int
    formula: Expr

    @staticmethod
    def of(digits: Fraction, bits: int, formula: Expr) -> _Irrational:
        number = _Irrational(digits)
        number.bits, number.formula = bits, formula
        return number

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __lt__, __le__ = _by_difference(operator.lt), _by_difference(operator.le)
    __gt__, __ge__ = _by_difference(operator.gt), _by_difference(operator.ge)

    def __neg__(self) -> Fraction:
        return _Irrational.of(-Fraction(self), self.bits, -self.formula)

    def __abs__(self) -> Fraction:
        return -self if self < 0 else self

    def __copy__(self) -> _Irrational:
        return self

    def __deepcopy__(self, _: Any) -> _Irrational:
        return self

    def __reduce__(self) -> Any:
        """As a tree is pickled by recursion, its formula goes as a list."""
        places = {part: i for i, part in enumerate(parts_of(self.formula))}
        rows = [(part.head, [places[arg] for arg in part.args], part.data) for part in places]
        return _unpickled, (Fraction(self), self.bits, rows)


def _unpickled(digits: Fraction, bits: int, rows: list[Any]) -> _Irrational:
    parts: list[Expr] = []
    for head, places, data in rows:
        parts.append(tree(head, *(parts[i] for i in places), data=data))
    return _Irrational.of(digits, bits, parts[-1])
