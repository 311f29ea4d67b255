"""The smooth functions of `functions` over one range, for compiled loops.

Arguments lie in the closure of a function's domain, and a range holds none of its poles.
"""

from __future__ import annotations

import math

import numpy as np

from symreach.arithmetic.interval import library_error
from symreach.arithmetic.scalars import (
    Pair,
    around,
    clipped,
    greater,
    least_magnitude,
    lesser,
    magnitude,
    meets,
    middle,
    plus,
    radius,
    spanned,
    squared,
    times,
)
from symreach.common.arrays import Array
from symreach.jit import routine
from symreach.program.code import CodeStage, Kind
from symreach.program.registered import put_registered_values, registered_bounds

VALUE_ERROR, SINC_ERROR = library_error(), library_error(512)
INVERSE_E = 0.3678794411714423, 0.3678794411714424
ERF_SLOPE = 1.128379167095512, 1.128379167095513  # 2 / √π
SECANT = 1e-7  # of an argument: about where rounding and curvature spoil a secant alike


@routine
def _power(x: float, exponent: float) -> float:
    if exponent == 0.5:
        return np.sqrt(x)
    if abs(exponent) > 4 or exponent != int(exponent):
        return x**exponent
    factor, result = 1 / x if exponent < 0 else x, 1.0
    for _ in range(int(abs(exponent))):
        result *= factor
    return result


@routine
def _exprel(x: float) -> float:
    if x < 700:
        return np.expm1(x) / x if x else 1.0
    root = np.exp(lesser(1000.0, x) / 2)  # exp(x) overflows before the quotient does
    return root * (root / lesser(1000.0, x))


@routine
def value(kind: int, exponent: float, x: float) -> float:
    """Of a function that is built in."""
    if kind == Kind.POWER:
        return _power(x, exponent)
    if kind == Kind.SIN:
        return np.sin(x)
    if kind == Kind.COS:
        return np.cos(x)
    if kind == Kind.TAN:
        return np.tan(x)
    if kind == Kind.EXP:
        return np.exp(x)
    if kind == Kind.LOG:
        return np.log(x)
    if kind == Kind.ASIN:
        return np.arcsin(x)
    if kind == Kind.ACOS:
        return np.arccos(x)
    if kind == Kind.ATAN:
        return np.arctan(x)
    if kind == Kind.SINH:
        return np.sinh(x)
    if kind == Kind.COSH:
        return np.cosh(x)
    if kind == Kind.TANH:
        return np.tanh(x)
    if kind == Kind.ASINH:
        return np.arcsinh(x)
    if kind == Kind.ACOSH:
        return np.arccosh(x)
    if kind == Kind.ATANH:
        return np.arctanh(x)
    if kind == Kind.ERF:
        return math.erf(x)
    if kind == Kind.SINC:
        return np.sin(x) / x if x else 1.0
    if kind == Kind.XLOGX:
        return x * np.log(x) if x else 0.0
    if kind == Kind.EXPREL:
        return _exprel(x)
    if kind == Kind.RECIPROCAL_EXPREL:
        return 1 / np.float64(_exprel(x))
    decay = np.exp(-abs(x))
    if kind == Kind.SECH:
        return 2 * decay / (1 + decay * decay)
    if kind == Kind.LOGISTIC:
        return (decay if x < 0 else 1.0) / (1 + decay)
    return greater(0.0, x) + np.log1p(decay) if kind == Kind.SOFTPLUS else np.nan


@routine
def put_values(stage: CodeStage, points: Array, count: int) -> None:
    """In place of the first points of a contiguous vector."""
    if stage.function == Kind.REGISTERED:
        put_registered_values(stage.key, points.ctypes.data, count)
        return
    for i in range(count):
        points[i] = value(stage.function, stage.exponent, points[i])


@routine
def third(stage: CodeStage, lo: float, hi: float) -> float:
    """A bound on the third derivative's magnitude, good to a few roundings; or NaN."""
    kind, far = stage.function, magnitude(lo, hi)
    near = np.float64(least_magnitude(lo, hi))
    room = (1 - far) * (1 + far)  # 1 - x², without cancellation near 1
    if kind == Kind.POWER:
        p = stage.exponent
        return abs(p * (p - 1) * (p - 2)) * _power(far if p >= 3 else near, p - 3)
    if kind == Kind.REGISTERED:
        return registered_bounds(stage.key, lo, hi)[2]
    if kind == Kind.SIN:
        return lesser(abs(np.cos(lo)) + (hi - lo), 1.0)
    if kind == Kind.COS:
        return lesser((abs(np.sin(lo)) + abs(np.sin(hi)) + (hi - lo)) / 2, 1.0)
    if kind == Kind.TAN:
        steepest = greater(-np.tan(lo), np.tan(hi))
        return 2 * (1 + steepest * steepest) * (1 + 3 * steepest * steepest)
    if kind == Kind.EXP:
        return np.exp(hi)
    if kind == Kind.LOG:
        return 2 / (near * near * near)
    if kind == Kind.ASIN or kind == Kind.ACOS:
        return (1 + 2 * far * far) / room**2.5
    if kind == Kind.ATAN:
        return lesser(6 / (1 + near * near) / (1 + near * near), 2.0)
    if kind == Kind.SINH:
        return np.cosh(far)
    if kind == Kind.COSH:
        return np.sinh(far)
    if kind == Kind.ASINH:
        return lesser(2 / (1 + near * near) ** 1.5, 1.0)
    if kind == Kind.ACOSH:
        return (2 + 3 / ((near - 1) * (near + 1))) / ((near - 1) * (near + 1)) ** 1.5
    if kind == Kind.ATANH:
        return (2 + 6 * far * far) / (room * room * room)
    if kind == Kind.ERF:
        return lesser(2.26 * (2 * far * far + 1) * np.exp(-near * near), 2.26)
    if kind == Kind.SINC:  # Leibniz's rule on sin(x) / x
        return lesser((1 + (3 + (6 + 6 / near) / near) / near) / near, 0.25)
    if kind == Kind.XLOGX:
        return 1 / (near * near)
    if kind == Kind.EXPREL:  # the integral of s³ exp(s x) over [0, 1], which rises with x
        if hi < 0:
            return lesser(6 / (hi * hi * hi * hi), _exprel(hi) / 4)
        return lesser(np.exp(hi) / 4, _exprel(hi))
    decay = np.exp(-near)
    if kind == Kind.TANH:
        return lesser(16 * decay * decay / (1 + decay * decay) / (1 + decay * decay), 2.0)
    if kind == Kind.SECH:
        return lesser(10 * decay / (1 + decay * decay), 2.0)
    if kind == Kind.LOGISTIC:
        return lesser(decay, 0.125)
    if kind == Kind.SOFTPLUS:
        return lesser(decay, 0.1)
    return lesser(1.1 * (near + 3) * decay, 0.05) if kind == Kind.RECIPROCAL_EXPREL else np.nan


@routine
def _sinc_slope(lo: float, hi: float) -> Pair:
    """From the midpoint, since the second derivative is at most 1 / 3.

    The division by |t| >= 0.1 magnifies an error about twenty times. Nearer to zero, the series
    leaves out less than ten library errors.
    """
    t = middle(lo, hi)
    if abs(t) < 0.1:
        at_middle = -t / 3 * (1 - t * t / 10 * (1 - t * t / 28 * (1 - t * t / 54)))
    else:
        at_middle = (np.cos(t) - np.sin(t) / t) / t
    spread = 0.3334 * radius(lo, hi) + SINC_ERROR
    return greater(at_middle - spread, -0.5), lesser(at_middle + spread, 0.5)


@routine
def _secant(kind: int, a: float, b: float) -> Pair:
    """The slope of a positive function from `a` to `b`."""
    start, end = value(kind, 0.0, a), value(kind, 0.0, b)
    rise = plus(around(end, end, VALUE_ERROR), around(-start, -start, VALUE_ERROR))
    return times(rise, around(1 / (b - a), 1 / (b - a), VALUE_ERROR))


@routine
def slope(kind: int, lo: float, hi: float) -> Pair:
    """The range of the slope of a function that has no formula for it in the others."""
    if kind == Kind.SINC:
        return _sinc_slope(lo, hi)
    if kind == Kind.ERF:
        near, far = squared((lo, hi))
        return times(ERF_SLOPE, around(np.exp(-far), np.exp(-near), VALUE_ERROR))
    # The rest are convex, so secants just outside the range bound it.
    if not magnitude(lo, hi) < 1e300:
        return -np.inf, np.inf
    before, after = lo - SECANT * (1 + abs(lo)), hi + SECANT * (1 + abs(hi))
    return _secant(kind, before, lo)[0], _secant(kind, hi, after)[1]


@routine
def image(stage: CodeStage, lo: float, hi: float, values: Array) -> Pair:
    """It leaves in `values` those at `lo`, at `hi` and in the middle."""
    kind, noise = stage.function, (-stage.absolute_error, stage.absolute_error)
    values[0], values[1], values[2] = lo, hi, clipped(0.5 * (lo + hi), lo, hi)
    put_values(stage, values, 3)
    low, high = spanned(values[0], values[1], stage.relative_error)
    if kind == Kind.SIN or kind == Kind.COS:
        crest = np.pi / 2 if kind == Kind.SIN else 0.0
        low = -1.0 if meets(lo, hi, crest + np.pi, 2 * np.pi) else low
        high = 1.0 if meets(lo, hi, crest, 2 * np.pi) else high
    elif kind == Kind.POWER or kind == Kind.COSH:  # an even one is least at 0
        is_even = kind == Kind.COSH or stage.exponent % 2 == 0
        low = stage.least if is_even and lo < 0 < hi else low
    elif kind == Kind.SECH:
        high = 1.0 if lo < 0 < hi else high
    elif kind == Kind.XLOGX:  # it is convex, and least at 1 / e, where it is -1 / e
        low = -INVERSE_E[1] if lo <= INVERSE_E[1] and hi >= INVERSE_E[0] else low
        high = lesser(high, 0.0) if hi <= 1 else high
    elif kind == Kind.SINC or kind == Kind.REGISTERED:
        slopes = _sinc_slope(lo, hi) if kind == Kind.SINC else registered_slope(stage, lo, hi)
        if not (slopes[0] >= 0 or slopes[1] <= 0):
            reach = (hi - lo) * (0.5 + VALUE_ERROR) + VALUE_ERROR * magnitude(lo, hi)
            at_middle = around(values[2], values[2], stage.relative_error)
            low, high = plus(at_middle, times(slopes, (-reach, reach)))
        low, high = plus((low, high), noise)
        if kind == Kind.SINC and not lo <= 0 <= hi:
            decay = (1 + VALUE_ERROR) / least_magnitude(lo, hi)
            low, high = greater(low, -decay), lesser(high, decay)
    return greater(low, stage.least), lesser(high, stage.greatest)


@routine
def registered_slope(stage: CodeStage, lo: float, hi: float) -> Pair:
    least, greatest, _ = registered_bounds(stage.key, lo, hi)
    return least, greatest
