"""Intervals one at a time, as pairs (lo, hi), for compiled loops. The rules are `Interval`'s.

Assumed of the C library, which compiled loops call, is what `interval` assumes of NumPy.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import LARGEST
from symreach.arithmetic.rounding import EPS, TINY
from symreach.jit import inlined, routine

Pair = tuple[float, float]
EVERYTHING = (-np.inf, np.inf)


@inlined
def lesser(a: float, b: float) -> float:
    """`b` if either is NaN."""
    return a if a < b else b


@inlined
def greater(a: float, b: float) -> float:
    """`b` if either is NaN."""
    return a if a > b else b


@inlined
def clipped(x: float, low: float, high: float) -> float:
    """NaN stays so."""
    return lesser(high, greater(low, x))


@inlined
def middle(lo: float, hi: float) -> float:
    return 0.5 * lo + 0.5 * hi


@inlined
def radius(lo: float, hi: float) -> float:
    """At least the distance from the `middle` to either end."""
    mid = middle(lo, hi)
    return lesser(greater(hi - mid, mid - lo) * (1 + 2 * EPS), np.inf)


@inlined
def magnitude(lo: float, hi: float) -> float:
    return greater(-lo, hi)


@inlined
def least_magnitude(lo: float, hi: float) -> float:
    return greater(greater(lo, -hi), 0.0)


@inlined
def around(lo: float, hi: float, error: float) -> Pair:
    """From two computed ends, each within a relative `error` of the true one. NaN says nothing."""
    lo, hi = lesser(LARGEST, lo), greater(-LARGEST, hi)
    lo, hi = lo - (abs(lo) * error + TINY), hi + (abs(hi) * error + TINY)
    return greater(lo, -np.inf), lesser(hi, np.inf)


@routine
def spanned(a: float, b: float, error: float) -> Pair:
    """`around` two values, in either order."""
    if np.isnan(a) or np.isnan(b):
        return EVERYTHING
    return around(lesser(a, b), greater(a, b), error)


@inlined
def plus(x: Pair, y: Pair) -> Pair:
    """A sum that underflows is exact, so zero stays zero."""
    lo, hi = lesser(LARGEST, x[0] + y[0]), greater(-LARGEST, x[1] + y[1])
    return greater(lo - abs(lo) * EPS, -np.inf), lesser(hi + abs(hi) * EPS, np.inf)


@inlined
def upward(a: float, b: float) -> float:
    """At least their sum."""
    return (a + b) + 2 * EPS * abs(a + b)


@inlined
def negated(x: Pair) -> Pair:
    return -x[1], -x[0]


@inlined
def times(x: Pair, y: Pair) -> Pair:
    """0 · ∞ is NaN and stands for 0, which may be skipped: the signs cover it."""
    a, b, c, d = x[0] * y[0], x[0] * y[1], x[1] * y[0], x[1] * y[1]
    lo = lesser(a, lesser(b, lesser(c, lesser(d, np.inf))))
    hi = greater(a, greater(b, greater(c, greater(d, -np.inf))))
    lo, hi = around(lo, hi, EPS) if lo <= hi else EVERYTHING
    may_be_negative = (x[0] < 0) & (y[1] > 0) | (x[1] > 0) & (y[0] < 0)
    may_be_positive = (x[1] > 0) & (y[1] > 0) | (x[0] < 0) & (y[0] < 0)
    return lo if may_be_negative else greater(lo, 0.0), hi if may_be_positive else lesser(hi, 0.0)


@inlined
def squared(x: Pair) -> Pair:
    near, far = least_magnitude(x[0], x[1]), magnitude(x[0], x[1])
    lo, hi = around(near * near, far * far, EPS)
    return greater(lo, 0.0), hi


@routine
def reciprocal(x: Pair) -> Pair:
    lo, hi = x
    if lo < 0 < hi or magnitude(lo, hi) == 0:
        return EVERYTHING
    return around(1 / hi if hi else -np.inf, 1 / lo if lo else np.inf, EPS)


@routine
def meets(lo: float, hi: float, phase: float, period: float) -> bool:
    """Whether it may hold phase + k * period for a whole k; True when too close to tell."""
    first, last = (lo - phase) / period, (hi - phase) / period
    margin = 4 * EPS * (1 + greater(-first, last))
    return not np.ceil(first - margin) > last + margin
