"""Intervals of doubles. Each end is rounded outwards, and only if it is not exact.

So whole numbers stay whole, and a bound that is attained can be proven. An infinite end means
"no bound": the value itself is always finite.
"""

from __future__ import annotations

import math
import sys
from fractions import Fraction
from typing import Any

import numpy as np

from .assumptions import ROUNDING, UNDERFLOW

Array = Any  # of NumPy
INF = math.inf


def float_above(x: Fraction) -> float:
    """The least double that is at least x."""
    if abs(x) > sys.float_info.max:
        return INF if x > 0 else -sys.float_info.max
    nearest = float(x)
    return nearest if nearest >= x else math.nextafter(nearest, INF)


def float_below(x: Fraction) -> float:
    return -float_above(-x)


def _sum_above(a: Array, b: Array) -> Array:
    """The sum less its larger term is exact (Dekker), so one test fails if the sum fell short."""
    total = a + b
    is_enough = (total - a >= b) & (total - b >= a)
    return np.where(is_enough, total, np.nextafter(total, INF))


def _halves(x: Array) -> tuple[Array, Array]:
    """Two doubles of 26 bits that add up to x (Veltkamp); NaN if x is too large for that."""
    spread = x * (2.0**27 + 1)
    high = spread - (spread - x)
    return high, x - high


def _around_product(a: Array, b: Array) -> tuple[Array, Array]:
    """The doubles below and above a b. Dekker's product gives its rounding error exactly, unless
    a partial product may overflow or underflow."""
    product, (a1, a2), (b1, b2) = a * b, _halves(a), _halves(b)
    error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2
    size, is_zero = np.abs(product), (a == 0) | (b == 0)
    error = np.where((size > 2.0**-900) & (size < 2.0**1000), error, np.nan)
    below = np.where(error >= 0, product, np.nextafter(product, -INF))
    above = np.where(error <= 0, product, np.nextafter(product, INF))
    is_positive = (a > 0) == (b > 0)  # its sign is known even if it underflows
    below = np.where(is_zero | (is_positive & (below < 0)), 0.0, below)
    return below, np.where(is_zero | (~is_positive & (above > 0)), 0.0, above)


def _quotient_above(a: Array, b: Array) -> Array:
    """For b >= 0."""
    quotient = a / b
    return np.where(_around_product(quotient, b)[0] >= a, quotient, np.nextafter(quotient, INF))


class Interval:
    """An end that is NaN becomes infinite."""

    __slots__ = ("hi", "lo")

    def __init__(self, lo: Array, hi: Array) -> None:
        self.lo, self.hi = np.fmax(lo, -INF), np.fmin(hi, INF)

    @staticmethod
    def of(x: Fraction, shape: int | tuple[int, ...] = ()) -> Interval:
        return Interval(np.full(shape, float_below(x)), np.full(shape, float_above(x)))

    @staticmethod
    def around(centre: Array, radius: Array) -> Interval:
        """It has no bounds if either is not finite."""
        radius = np.where(np.isfinite(centre), radius, np.nan)
        return Interval(np.nextafter(centre - radius, -INF), np.nextafter(centre + radius, INF))

    def ball(self) -> tuple[Array, Array]:
        """A centre and a radius that hold it. They are not finite if it is unbounded."""
        centre = 0.5 * self.lo + 0.5 * self.hi
        return centre, np.maximum(self.hi - centre, centre - self.lo) * (1 + ROUNDING) + UNDERFLOW

    @property
    def size(self) -> Array:
        """The greatest absolute value."""
        return np.maximum(-self.lo, self.hi)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])

    def repeated(self, count: int) -> Interval:
        """One interval, for each of so many pieces."""
        return Interval(np.full(count, self.lo), np.full(count, self.hi))

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: Interval) -> Interval:
        return Interval(-_sum_above(-self.lo, -other.lo), _sum_above(self.hi, other.hi))

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        a, b, c, d = np.broadcast_arrays(self.lo, self.hi, other.lo, other.hi)
        below, above = _around_product(np.array([a, a, b, b]), np.array([c, d, c, d]))
        return Interval(below.min(axis=0), above.max(axis=0))

    def divided(self, divisor: Array) -> Interval:
        """By a positive double."""
        return Interval(-_quotient_above(-self.lo, divisor), _quotient_above(self.hi, divisor))

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0.0), self.size)

    def squared(self) -> Interval:
        size = abs(self)
        return size * size

    def reciprocal(self) -> Interval:
        """Of its values other than 0."""
        size = abs(self)
        lo = np.maximum(-_quotient_above(-1.0, size.hi), 0.0)
        positive = Interval(lo, np.where(size.lo > 0, _quotient_above(1.0, size.lo), INF))
        anything = Interval(-INF, INF)
        return where(self.lo >= 0, positive, where(self.hi <= 0, -positive, anything))

    def root(self) -> Interval:
        """The square root of its values from 0 up."""
        lo, hi = np.maximum(self.lo, 0.0), np.maximum(self.hi, 0.0)
        low, high = np.sqrt(lo), np.sqrt(hi)
        return Interval(
            np.where(_around_product(low, low)[1] <= lo, low, np.nextafter(low, 0.0)),
            np.where(_around_product(high, high)[0] >= hi, high, np.nextafter(high, INF)),
        )

    def maximum(self, other: Interval) -> Interval:
        return Interval(np.maximum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def hull(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def misses(self, other: Interval) -> Array:
        return (self.lo > other.hi) | (self.hi < other.lo)

    def meet(self, other: Interval) -> Interval:
        """Of two enclosures of one value. If they miss each other no trajectory has that value,
        so any interval would do. The first is kept, and nothing is concluded from it."""
        both = Interval(np.maximum(self.lo, other.lo), np.minimum(self.hi, other.hi))
        apart = both.lo > both.hi
        return where(apart, self, both) if apart.any() else both


def where(mask: Array, a: Interval, b: Interval) -> Interval:
    return Interval(np.where(mask, a.lo, b.lo), np.where(mask, a.hi, b.hi))
