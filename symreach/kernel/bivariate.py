"""x**y and atan2(y, x) over one box: their images, and their tangent planes."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import LIBRARY_ERROR
from symreach.arithmetic.rounding import EPS
from symreach.arithmetic.scalars import (
    EVERYTHING,
    Pair,
    around,
    greater,
    lesser,
    middle,
    negated,
    plus,
    radius,
    reciprocal,
    squared,
    times,
)
from symreach.jit import routine
from symreach.kernel.tapes import ArgumentRecord, NodeRecord

Derivatives = tuple[Pair, Pair, Pair, Pair, Pair]  # the gradient, and the Hessian's triangle


@routine
def _product(x: Pair, y: Pair) -> Pair:
    """Not inlined, which keeps these rare rules quick to compile."""
    return times(x, y)


@routine
def _hull(a: float, b: float, c: float, d: float) -> Pair:
    """Of four values of the C library's, none of which is NaN."""
    lo, hi = lesser(lesser(a, b), lesser(c, d)), greater(greater(a, b), greater(c, d))
    return around(lo, hi, LIBRARY_ERROR)


@routine
def power_image(x: Pair, y: Pair) -> Pair:
    """Over x >= 0. It is monotone in each argument, so its extremes are at corners."""
    near, far = np.float64(greater(x[0], 0.0)), np.float64(greater(x[1], 0.0))
    lo, hi = _hull(near ** y[0], near ** y[1], far ** y[0], far ** y[1])
    return greater(lo, 0.0), hi


@routine
def _power_derivatives(x: Pair, y: Pair) -> Derivatives:
    """For x > 0."""
    logarithm, less = around(np.log(x[0]), np.log(x[1]), LIBRARY_ERROR), plus(y, (-1.0, -1.0))
    whole, once = power_image(x, y), power_image(x, less)
    twice = power_image(x, plus(y, (-2.0, -2.0)))
    return (
        _product(y, once),
        _product(logarithm, whole),
        _product(_product(y, less), twice),
        _product(once, plus((1.0, 1.0), _product(y, logarithm))),
        _product(squared(logarithm), whole),
    )


@routine
def _is_torn(y: Pair, x: Pair) -> bool:
    """Whether it holds the origin, or reaches the negative x axis from below."""
    return (x[0] < 0 and y[0] < 0 <= y[1]) or (x[0] <= 0 <= x[1] and y[0] <= 0 <= y[1])


@routine
def angle_image(y: Pair, x: Pair) -> Pair:
    low, high = y[0] + 0.0, y[1] + 0.0  # which turns -0.0 into 0.0
    a, b = np.arctan2(low, x[0]), np.arctan2(low, x[1])
    c, d = np.arctan2(high, x[0]), np.arctan2(high, x[1])
    lo, hi = EVERYTHING if _is_torn(y, x) else _hull(a, b, c, d)
    return greater(lo, -3.1416), lesser(hi, 3.1416)


@routine
def _angle_derivatives(y: Pair, x: Pair) -> Derivatives:
    """Where it is not torn."""
    x_squared, y_squared = squared(x), squared(y)
    inverse = reciprocal(plus(x_squared, y_squared))
    twice = squared(inverse)
    twist = _product(_product(plus(x, x), y), twice)
    mixed = _product(plus(y_squared, negated(x_squared)), twice)
    return _product(x, inverse), negated(_product(y, inverse)), negated(twist), mixed, twist


@routine
def tangent_plane(is_angle: bool, node: NodeRecord, a: ArgumentRecord, b: ArgumentRecord) -> None:
    """At the centre, with Lagrange's remainder. Its error is infinite if there is none."""
    first, second = (a.lo, a.hi), (b.lo, b.hi)
    at_first, at_second = (a.centre, a.centre), (b.centre, b.centre)
    if _is_torn(first, second) if is_angle else a.lo <= 0:
        node.error = np.inf
        return
    if is_angle:
        value = angle_image(at_first, at_second)
        near, all_over = _angle_derivatives(at_first, at_second), _angle_derivatives(first, second)
    else:
        value = power_image(at_first, at_second)
        near, all_over = _power_derivatives(at_first, at_second), _power_derivatives(first, second)
    along, across, half = (-a.radius, a.radius), (-b.radius, b.radius), (0.5, 0.5)
    value = plus(value, _product(all_over[2], _product(squared(along), half)))
    value = plus(value, _product(all_over[3], _product(along, across)))
    value = plus(value, _product(all_over[4], _product(squared(across), half)))
    node.value = middle(value[0], value[1])
    a.slope, b.slope = middle(near[0][0], near[0][1]), middle(near[1][0], near[1][1])
    tilt = radius(near[0][0], near[0][1]) * a.radius + radius(near[1][0], near[1][1]) * b.radius
    node.error = (radius(value[0], value[1]) + tilt) * (1 + 4 * EPS)
