"""Arrays of closed intervals.

Assumed of NumPy: +, -, *, / round to nearest as IEEE 754 says, and each elementary function
is within LIBRARY_ERROR, relatively, of its true value. The tests check that against Arb.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY, round_down, round_up, upper_bound
from symreach.common.arrays import Array

LIBRARY_ERROR = 16 * EPS
ASSUMED_ACCURACY = 1e-13  # of a user's function, unless the user states another
LARGEST = float(np.finfo(float).max)

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def quietly(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For code that gives infinities and NaN a meaning, so NumPy need not warn of them."""

    @wraps(function)
    def call(*args: Parameters.args, **options: Parameters.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return call


class Interval:
    """Every result contains the exact one. An infinite end means unbounded on that side."""

    __slots__ = ("hi", "lo")
    __array_ufunc__ = None  # so that `array * interval` comes here

    def __init__(self, lo: Any, hi: Any) -> None:
        self.lo: Array = lo
        self.hi: Array = hi

    @staticmethod
    def of(value: Any) -> Interval:
        if isinstance(value, Interval):
            return value
        if isinstance(value, Fraction):
            return Interval(np.float64(round_down(value)), np.float64(round_up(value)))
        point = np.asarray(value, dtype=float)
        return Interval(point, point)

    @staticmethod
    def around(lo: Array, hi: Array, error: float = LIBRARY_ERROR) -> Interval:
        """From two computed ends, each within a relative `error` of the true one."""
        lo, hi = np.minimum(lo, LARGEST), np.maximum(hi, -LARGEST)
        return Interval(lo - (np.abs(lo) * error + TINY), hi + (np.abs(hi) * error + TINY))

    def __repr__(self) -> str:
        return f"Interval({self.lo!r}, {self.hi!r})"

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])

    @property
    def mid(self) -> Array:
        return 0.5 * self.lo + 0.5 * self.hi

    @property
    def radius(self) -> Array:
        """At least the distance from `mid` to either end."""
        mid = self.mid
        reach = np.maximum(self.hi - mid, mid - self.lo) * (1 + 2 * EPS)
        return np.where(np.isnan(reach), np.inf, reach)

    @property
    def magnitude(self) -> Array:
        return np.maximum(-self.lo, self.hi)

    @property
    def least_magnitude(self) -> Array:
        return np.maximum(np.maximum(self.lo, -self.hi), 0.0)

    def clip(self, low: Any, high: Any) -> Interval:
        return Interval(
            np.minimum(np.maximum(self.lo, low), high), np.maximum(np.minimum(self.hi, high), low)
        )

    def halved(self, axes: Array) -> Interval:
        """Boxes, as columns, each cut across its axis: all the lower halves, then the upper."""
        at, below, above = (axes, np.arange(len(axes))), self.hi.copy(), self.lo.copy()
        below[at] = above[at] = np.clip(self.mid[at], self.lo[at], self.hi[at])
        return Interval(np.hstack([self.lo, above]), np.hstack([below, self.hi]))

    def repeated(self, count: int) -> Interval:
        """One box as so many equal columns."""
        return Interval(*(np.repeat(end[:, None], count, axis=1) for end in (self.lo, self.hi)))

    def hull(self, other: Any) -> Interval:
        other = Interval.of(other)
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def unbounded_where(self, mask: Array) -> Interval:
        return Interval(np.where(mask, -np.inf, self.lo), np.where(mask, np.inf, self.hi))

    def __abs__(self) -> Interval:
        return Interval(self.least_magnitude, self.magnitude)

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: Any) -> Interval:
        other = Interval.of(other)
        lo = np.minimum(self.lo + other.lo, LARGEST)
        hi = np.maximum(self.hi + other.hi, -LARGEST)
        # A sum that underflows is exact, so zero stays zero.
        return Interval(lo - np.abs(lo) * EPS, hi + np.abs(hi) * EPS)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Interval:
        return self + -Interval.of(other)

    def __rsub__(self, other: Any) -> Interval:
        return -self + other

    def __mul__(self, other: Any) -> Interval:
        other = Interval.of(other)
        a, b = self.lo * other.lo, self.lo * other.hi
        c, d = self.hi * other.lo, self.hi * other.hi
        # 0 * inf is NaN and stands for 0, which fmin and fmax may skip: another corner covers it.
        lo, hi = np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))
        wide = Interval.around(lo, hi, EPS)
        negative = (self.lo < 0) & (other.hi > 0) | (self.hi > 0) & (other.lo < 0)
        positive = (self.hi > 0) & (other.hi > 0) | (self.lo < 0) & (other.lo < 0)
        return Interval(
            np.where(negative, wide.lo, np.fmax(wide.lo, 0.0)),
            np.where(positive, wide.hi, np.fmin(wide.hi, 0.0)),
        )

    __rmul__ = __mul__

    def reciprocal(self) -> Interval:
        # Adding 0.0 turns -0.0 into 0.0, which gives an end at zero its right infinity.
        ends = Interval.around(-1 / (0.0 - self.hi), 1 / (self.lo + 0.0), EPS)
        return ends.unbounded_where((self.lo < 0) & (self.hi > 0) | (self.magnitude == 0))

    def __truediv__(self, other: Any) -> Interval:
        return self * Interval.of(other).reciprocal()

    def __rtruediv__(self, other: Any) -> Interval:
        return self.reciprocal() * other

    def __pow__(self, exponent: int | Fraction) -> Interval:
        """A fractional power is taken over the part that is not negative."""
        if exponent.denominator == 1:
            exponent = exponent.numerator  # a Fraction is slow to compare
        if exponent == 0:
            return Interval.of(np.ones_like(self.lo))
        if exponent == 1:
            return self
        if exponent < 0:
            return (self**-exponent).reciprocal()
        power, error = float(exponent), power_error(exponent)
        if exponent % 2 == 1:
            return Interval.around(self.lo**power, self.hi**power, error)
        base = abs(self) if exponent % 2 == 0 else self.clip(0.0, np.inf)
        result = Interval.around(base.lo**power, base.hi**power, error)
        return Interval(np.maximum(result.lo, 0.0), result.hi)

    def increasing(self, function: Callable[[Array], Array]) -> Interval:
        """The image under an increasing elementary function."""
        return Interval.around(function(self.lo), function(self.hi))

    def meets(self, phase: float, period: float) -> Array:
        """Whether it may hold phase + k * period for a whole k; True when too close to tell."""
        first, last = (self.lo - phase) / period, (self.hi - phase) / period
        margin = 4 * EPS * (1 + np.maximum(-first, last))
        return ~(np.ceil(first - margin) > last + margin)

    def wave(self, function: Callable[[Array], Array], crest: float) -> Interval:
        """The image under sine or cosine, which has a maximum at `crest`."""
        a, b = function(self.lo), function(self.hi)
        ends = Interval.around(np.minimum(a, b), np.maximum(a, b))
        return Interval(
            np.where(self.meets(crest + np.pi, 2 * np.pi), -1.0, np.maximum(ends.lo, -1.0)),
            np.where(self.meets(crest, 2 * np.pi), 1.0, np.minimum(ends.hi, 1.0)),
        )


def library_error(growth: float = 1) -> float:
    """The error of a formula that magnifies an elementary function's at most `growth` times."""
    return growth * LIBRARY_ERROR


def stated_error(accuracy: float) -> float:
    """A user's claim, raised if need be so that `Interval.around` covers its own rounding."""
    return max(accuracy, 4 * EPS)


def mean_value(at_mid: Array, x: Interval, slope: float, growth: float) -> Interval:
    """f over `x`, by the mean value theorem, where |f| <= 1 and |f'| <= `slope`.

    `at_mid` is f(x.mid) to within `library_error(growth - 1)`, absolutely.
    """
    spread = upper_bound(x.radius * slope, 4) + library_error(growth)
    return Interval(at_mid - spread, at_mid + spread)


def power_error(exponent: int | Fraction) -> float:
    """Relative error of x**float(exponent). Rounding the exponent adds |log| of the result."""
    return LIBRARY_ERROR + (0.0 if float(exponent) == exponent else 750 * EPS)
