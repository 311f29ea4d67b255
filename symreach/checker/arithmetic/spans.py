"""Ranges with exact ends that may be open. They settle the ties that doubles cannot, such as
t < 1/10 up to that very time, or Min(x, 1/3) <= 1/3."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

from .intervals import Interval, float_above, float_below

MOST_BITS = 4000  # a longer fraction is given up for an enclosure


def is_short(x: Fraction) -> bool:
    return x.numerator.bit_length() + x.denominator.bit_length() <= MOST_BITS


class LowerLimit(NamedTuple):
    """The value is at least `end`, or above it if that is open. The greater one says more."""

    end: Fraction | float  # a float only if it is -inf
    is_open: bool = False

    @property
    def is_finite(self) -> bool:
        return isinstance(self.end, Fraction)

    def plus(self, other: LowerLimit) -> LowerLimit:
        if not (self.is_finite and other.is_finite and is_short(Fraction(self.end))):
            return UNLIMITED
        return LowerLimit(self.end + other.end, self.is_open or other.is_open)

    def times(self, positive: Fraction) -> LowerLimit:
        return LowerLimit(self.end * positive, self.is_open) if self.is_finite else self

    @property
    def outer(self) -> float:
        return float_below(self.end) if isinstance(self.end, Fraction) else -math.inf


UNLIMITED = LowerLimit(-math.inf)
NONNEGATIVE, POSITIVE = LowerLimit(Fraction(0)), LowerLimit(Fraction(0), True)


class Span(NamedTuple):
    """A lower limit on a value, and one on its negative."""

    low: LowerLimit = UNLIMITED
    negated: LowerLimit = UNLIMITED

    @staticmethod
    def of(x: Fraction) -> Span:
        return Span(LowerLimit(x), LowerLimit(-x))

    @property
    def outer(self) -> Interval:
        end = self.negated.end
        return Interval(
            self.low.outer, float_above(-end) if isinstance(end, Fraction) else math.inf
        )

    def __neg__(self) -> Span:
        return Span(self.negated, self.low)

    def plus(self, other: Span) -> Span:
        return Span(self.low.plus(other.low), self.negated.plus(other.negated))

    def scaled(self, factor: Fraction) -> Span:
        if not factor:
            return Span.of(factor)
        own = Span(self.low.times(abs(factor)), self.negated.times(abs(factor)))
        return own if factor > 0 else -own

    def sign(self) -> Span:
        """All that it says of the sign."""
        return Span(
            *(min(limit, POSITIVE) if limit >= NONNEGATIVE else UNLIMITED for limit in self)
        )

    def sign_of_product(self, other: Span) -> Span:
        a, b = self.sign(), other.sign()
        alike = max(min(a.low, b.low), min(a.negated, b.negated))
        return Span(alike, max(min(a.low, b.negated), min(a.negated, b.low)))

    def maximum(self, other: Span) -> Span:
        return Span(max(self.low, other.low), min(self.negated, other.negated))

    def hull(self, other: Span) -> Span:
        return Span(min(self.low, other.low), min(self.negated, other.negated))

    def meet(self, other: Span) -> Span:
        return Span(max(self.low, other.low), max(self.negated, other.negated))

    def is_within(self, other: Span) -> bool:
        return self.low >= other.low and self.negated >= other.negated


def side(threshold: Fraction, is_strict: bool, holds: bool) -> Span:
    """Where x > threshold, or x >= threshold, holds; or where it does not."""
    if holds:
        return Span(low=LowerLimit(threshold, is_strict))
    return Span(negated=LowerLimit(-threshold, not is_strict))
