"""How far a kink or a table strays from a polynomial, over a box of its arguments.

Lines through its knots cut the box into cells, on each of which it is affine along each axis. So
the difference is the interpolant of its values at the corners, plus the polynomial's own error of
interpolation. Along each axis, that is its second derivative times at most length² / 8.

A function of one argument has 0 for its second. A polynomial is the inputs of `program.smoothing`.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic import grids
from symreach.arithmetic.scalars import Pair, greater, lesser, plus, squared, times
from symreach.common.arrays import Array
from symreach.jit import routine
from symreach.jit.metering import charge
from symreach.program.code import Code, CodeStage, Kind
from symreach.program.points import kink_value
from symreach.program.smoothing import CENTRE, POWERS, TERMS

PARTS = 12  # at least, along each axis


@routine
def knotted_value(code: Code, stage: CodeStage, x: float, y: float) -> Pair:
    """An enclosure of a kink, or of a table's interpolant."""
    if stage.kind != Kind.TABLE:
        return kink_value(stage, x), kink_value(stage, x)
    value, noise = grids.height(code.grids[stage.grid], code.numbers, x, y)
    return plus((value, value), (-noise, noise))


@routine
def next_knot(code: Code, stage: CodeStage, axis: int, x: float) -> float:
    """The first along an axis that lies above `x`, or infinity."""
    if stage.kind != Kind.TABLE:
        return stage.low if x < stage.low else stage.high if x < stage.high else np.inf
    grid = code.grids[stage.grid]
    first, count = (grid.y, grid.y_count) if axis else (grid.x, grid.x_count)
    place = grids.count_up_to(code.numbers, first, count, x)
    return code.numbers[first + place] if place < count else np.inf


@routine
def _next_corner(code: Code, stage: CodeStage, axis: int, at: float, span: Pair) -> float:
    further = at + (span[1] - span[0]) / PARTS
    end = lesser(further, span[1]) if further > at else span[1]
    return lesser(next_knot(code, stage, axis, at), end)


@routine
def _polynomial_range(polynomial: Array, terms: int, x: Pair, y: Pair, bent: int) -> Pair:
    """Over a box. If `bent` is an axis, that of its second derivative along it."""
    dx, dy = plus(x, (-polynomial[0], -polynomial[0])), plus(y, (-polynomial[1], -polynomial[1]))
    total = 0.0, 0.0
    for k in range(terms):
        term = polynomial[CENTRE + k], polynomial[CENTRE + k]
        for axis in range(2):
            power = POWERS[k, axis]
            if axis == bent:
                factor = float(power * (power - 1))
                term, power = times(term, (factor, factor)), power - 2
            for _ in range(power):
                term = times(term, dy if axis else dx)
        total = plus(total, term)
    return total


@routine
def residual_range(
    code: Code, stage: CodeStage, polynomial: Array, x: Pair, y: Pair, meter: Array
) -> Pair:
    """Of the stage's function less the polynomial, over a finite box."""
    terms, lo, hi = TERMS[stage.arity], np.inf, -np.inf
    at_x = x[0]
    while True:
        at_y = y[0]
        while True:
            fitted = _polynomial_range(polynomial, terms, (at_x, at_x), (at_y, at_y), -1)
            gap = plus(knotted_value(code, stage, at_x, at_y), (-fitted[1], -fitted[0]))
            lo, hi = lesser(lo, gap[0]), greater(hi, gap[1])
            charge(meter, 100.0 * terms)
            if not at_y < y[1]:
                break
            at_y = _next_corner(code, stage, 1, at_y, y)
        if not at_x < x[1]:
            break
        at_x = _next_corner(code, stage, 0, at_x, x)
    found = lo, hi
    for axis in range(stage.arity):
        sag = times(squared(_longest_cell(code, stage, axis, y if axis else x)), (0.0, 0.125))
        found = plus(found, times(_polynomial_range(polynomial, terms, x, y, axis), sag))
    slack = code.grids[stage.grid].slack if stage.kind == Kind.TABLE else 0.0
    return plus(found, (-slack, slack))


@routine
def _longest_cell(code: Code, stage: CodeStage, axis: int, span: Pair) -> Pair:
    at, longest = span[0], 0.0
    while at < span[1]:
        end = _next_corner(code, stage, axis, at, span)
        at, longest = end, greater(longest, plus((end, end), (-at, -at))[1])
    return 0.0, longest
