"""The smooth functions of one argument. All others are written in terms of these.

Each has a range over an interval, and a bound on its third derivative. Neither says anything of
arguments outside the function's domain, which is checked apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .assumptions import LEAST_NORMAL, LIBRARY_ERROR, ROUNDING, SAFELY, UNDERFLOW
from .intervals import INF, Array, Interval, float_above, float_below
from .models import Model, parabola

PI = Interval(np.float64(math.pi), np.nextafter(math.pi, INF))


class Smooth(NamedTuple):
    range: Callable[[Interval], Interval]
    third: Callable[[Interval, Interval], Array]  # |f'''| at most, from the argument and the range
    exact: tuple[int, int] | None  # an argument at which the value is whole, and that value


def _computed(function: Callable[[Array], Array], x: Array, exact: tuple[int, int]) -> Interval:
    """Around the library's value at a point."""
    y = function(x)
    finite = np.minimum(np.maximum(y, -1e308), 1e308)  # an overflow still bounds one side
    margin = LIBRARY_ERROR * 2 * np.abs(finite) + 2 * LEAST_NORMAL
    lo, hi = np.minimum(y, finite) - margin, np.maximum(y, finite) + margin
    is_exact = x == exact[0]
    return Interval(np.where(is_exact, exact[1], lo), np.where(is_exact, exact[1], hi))


def _rising(
    function: Callable[[Array], Array],
    third: Callable[[Interval, Interval], Array],
    exact: tuple[int, int] = (0, 0),
    domain: tuple[float, float] = (-INF, INF),
    image: tuple[float, float] = (-INF, INF),
) -> Smooth:
    def range_of(x: Interval) -> Interval:
        ends = np.minimum(np.maximum(np.array([x.lo, x.hi]), domain[0]), domain[1])
        y = _computed(function, ends, exact)
        return Interval(np.maximum(y.lo[0], image[0]), np.minimum(y.hi[1], image[1]))

    return Smooth(range_of, third, exact)


def _wave(function: Callable[[Array], Array], crest: float, at_zero: int) -> Smooth:
    """Sine or cosine. It is 1 at `crest` turns, and -1 half a turn on."""

    def range_of(x: Interval) -> Interval:
        ends = np.array([x.lo, x.hi])
        y, turns = _computed(function, ends, (0, at_zero)), ends / (2 * math.pi) - crest
        slack = 8 * ROUNDING * (1 + np.abs(turns))
        first, last = turns[0] - slack[0], turns[1] + slack[1]
        lacks_crest = np.floor(last) < first
        lacks_trough = np.floor(last - 0.5) < first - 0.5
        lo = np.where(lacks_trough, np.maximum(y.lo.min(axis=0), -1.0), -1.0)
        return Interval(lo, np.where(lacks_crest, np.minimum(y.hi.max(axis=0), 1.0), 1.0))

    def third(x: Interval, y: Interval) -> Array:
        return np.sqrt(1 + 4 * ROUNDING - abs(y).lo ** 2)  # as sin² + cos² = 1

    return Smooth(range_of, third, (0, at_zero))


def _sinc_range(x: Interval) -> Interval:
    """It is the mean of cos(s x) for s in [0, 1], so |its k-th derivative| <= 1 / (k + 1)."""
    centre, radius = x.ball()
    y = _computed(lambda z: np.sin(z) / z, centre, (0, 1)) + Interval(-radius / 2, radius / 2)
    return Interval(np.maximum(y.lo, -0.22), np.minimum(y.hi, 1.0))


def _tanh_third(x: Interval, y: Interval) -> Array:
    """It is 2 (3 tanh² - 1) / cosh²."""
    size = abs(y)
    factor = np.maximum(3 * size.hi**2 - 1, 1 - 3 * size.lo**2) + 8 * ROUNDING
    return 2 * factor / np.cosh(abs(x).lo) ** 2


def _erf_third(x: Interval, y: Interval) -> Array:
    """It is (2 / √π) (4 x² - 2) exp(-x²), which is greatest at 0 and falls past x = 2."""
    least = np.minimum(abs(x).lo, 20.0)
    return np.where(least > 2, 4.6 * least**2 * np.exp(-(least**2)), 2.26)


def _asin_third(x: Interval, y: Interval) -> Array:
    """It is (1 + 2 x²) / (1 - x²)^(5/2)."""
    return (1 + 2 * x.size**2) / np.maximum((1 - x.size) * (1 + x.size), 0.0) ** 2.5


def power(p: Fraction) -> Smooth:
    """x^p for x >= 0 and p > 0. It is monotone in each, so p may lie between two doubles."""
    third = float_above(abs(p * (p - 1) * (p - 2)))

    def range_of(x: Interval) -> Interval:
        if p == Fraction(1, 2):
            return x.root()
        ends = np.maximum(np.array([x.lo, x.hi]), 0.0)
        y = _computed(lambda z: z ** float_below(p), ends, (1, 1))
        y = y.hull(_computed(lambda z: z ** float_above(p), ends, (1, 1)))
        return Interval(np.maximum(y.lo[0], 0.0), np.where(ends[1] == 0, 0.0, y.hi[1]))

    def bound(x: Interval, y: Interval) -> Array:
        least = np.maximum(x.lo, 0.0)
        return (third + UNDERFLOW) * ((y.hi + UNDERFLOW) / least / least / least + UNDERFLOW)

    return Smooth(range_of, bound, (1, 1))


FUNCTIONS = {
    "exp": _rising(np.exp, lambda x, y: y.hi, (0, 1), image=(0, INF)),
    "log": _rising(np.log, lambda x, y: 2 / np.maximum(x.lo, 0.0) ** 3, (1, 0), domain=(0, INF)),
    "reciprocal": Smooth(Interval.reciprocal, lambda x, y: 6 * y.size**4, (1, 1)),
    "sin": _wave(np.sin, 0.25, 0),
    "cos": _wave(np.cos, 0.0, 1),
    "sinc": Smooth(_sinc_range, lambda x, y: 0.25, (0, 1)),
    "tanh": _rising(np.tanh, _tanh_third, image=(-1, 1)),
    "asin": _rising(np.arcsin, _asin_third, domain=(-1, 1)),
    "atan": _rising(np.arctan, lambda x, y: 2 / (1 + abs(x).lo ** 2) ** 1.5),
    "asinh": _rising(np.arcsinh, lambda x, y: 2 / (1 + abs(x).lo ** 2) ** 1.5),
    "erf": _rising(np.vectorize(math.erf, otypes=[float]), _erf_third, image=(-1, 1)),
}

# The parabola meets the function at u = -NODE, 0 and NODE, near Chebyshev's points. On [-1, 1] it
# then errs by at most |f'''| radius³ max |u (u² - NODE²)| / 6. An error in the three values moves
# it by less than twice as much.
NODE = 0.875
INTERPOLATION_ERROR = 0.043


def applied(function: Smooth, x: Model, bounds: Interval) -> tuple[Model, Interval]:
    """The function of a value that has this model and these bounds. Where the interval reaches
    past the domain, the third derivative has no bound, so the model says nothing."""
    centre, radius = bounds.ball()
    offsets = np.array([-NODE, 0.0, NODE, 0.0]).reshape(4, *[1] * centre.ndim)
    slack = 2 * ROUNDING * (np.abs(centre) + radius)
    where = Interval.around(centre + offsets * radius, np.array([slack] * 3 + [slack + radius]))
    y = function.range(where)  # at the three nodes, and over all of u in [-1, 1]
    (left, middle, right), unsure = y[:3].ball()
    coefficients: tuple[Array, ...]
    coefficients = middle, (right - left) / (2 * NODE), (right + left - 2 * middle) / (2 * NODE**2)
    third = function.third(where[3], y[3]) * SAFELY + UNDERFLOW
    error = INTERPOLATION_ERROR * third * radius * radius * radius
    error += 2 * unsure.max(axis=0) + 16 * ROUNDING * y[:3].size.max(axis=0)
    if function is FUNCTIONS["tanh"]:  # networks have many, over wide ranges
        line, band = _tanh_line(centre, radius, coefficients[1])
        lost = np.minimum(2 * x.sizes[2] / radius, 0.5) * np.abs(coefficients[2])
        is_line = band < error + lost
        coefficients = tuple(
            np.where(is_line, a, b) for a, b in zip(line, coefficients, strict=True)
        )
        error = np.where(is_line, band, error)
    return parabola(x, centre, radius, coefficients, error), function.range(bounds)


def _tanh_line(centre: Array, radius: Array, rise: Array) -> tuple[tuple[Array, ...], Array]:
    """The coefficients of a line in u, and how far tanh strays from it.

    tanh(x) - s x has its extremes at the ends, or where cosh²(x) = 1 / s. A rounding in any of
    those places changes it by no more than that, since its slope is at most 1.
    """
    slope = np.clip(rise / radius, 2.0**-100, 1.0)
    turn, lo, hi = np.arcsinh(np.sqrt((1 - slope) / slope)), centre - radius, centre + radius
    places = np.array([lo, hi, np.clip(-turn, lo, hi), np.clip(turn, lo, hi)])
    gaps = np.tanh(places) - slope * (places - centre)
    low, high = gaps.min(axis=0), gaps.max(axis=0)
    margin = 8 * LIBRARY_ERROR * (np.abs(centre) + radius)
    return ((low + high) / 2, slope * radius, 0 * slope), (high - low) / 2 + margin
