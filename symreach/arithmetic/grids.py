"""Bounds on a `Lookup` over one box, for compiled loops. They rest on the fact stated there.

A table of one argument has a second axis of one point, along which it is constant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import (
    EVERYTHING,
    Pair,
    around,
    clipped,
    greater,
    lesser,
    plus,
    reciprocal,
    times,
)
from symreach.common.arrays import Array
from symreach.jit import Record, routine

STEEPEST = 1e100  # no fitted coefficient is larger, so that products stay finite


class TableGrid(Record):
    """Where a table lies in an array of numbers. Each axis is followed by its shifts."""

    x: int
    x_count: int
    y: int
    y_count: int
    heights: int  # row by row
    slack: float
    has_jumps: bool


class Bilinear(NamedTuple):
    """x_slope · dx + y_slope · dy + twist · dx · dy, for dx and dy from the point (x, y)."""

    x: float
    y: float
    x_slope: float
    y_slope: float
    twist: float


@routine
def count_up_to(numbers: Array, first: int, count: int, x: float) -> int:
    """How many of so many rising numbers are at most `x`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if numbers[first + middle] <= x:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def _locate(numbers: Array, axis: int, count: int, x: float) -> tuple[int, int, float]:
    """The points before and after `x`, which are one point if `x` is on it; and its share."""
    cell = max(count_up_to(numbers, axis, count, x) - 1, 0)
    start = numbers[axis + cell]
    if cell == count - 1 or not x > start:
        return cell, cell, 0.0
    return cell, cell + 1, (x - start) / (numbers[axis + cell + 1] - start)


@routine
def _blend(a: float, b: float, share: float) -> Pair:
    """With its rounding: under 6 EPS of the larger end, and none where it is level."""
    if a == b:
        return a, 0.0
    return a + share * (b - a), 8 * EPS * greater(abs(a), abs(b)) + TINY


@routine
def height(grid: TableGrid, numbers: Array, x: float, y: float) -> Pair:
    """The interpolant, and a bound on its rounding."""
    left, right, along = _locate(numbers, grid.x, grid.x_count, x)
    below, above, across = _locate(numbers, grid.y, grid.y_count, y)
    left, right = grid.heights + left * grid.y_count, grid.heights + right * grid.y_count
    start, start_noise = _blend(numbers[left + below], numbers[left + above], across)
    end, end_noise = _blend(numbers[right + below], numbers[right + above], across)
    value, noise = _blend(start, end, along)
    return value, noise + greater(start_noise, end_noise)


@routine
def _corner(numbers: Array, axis: int, count: int, place: int, x: Pair) -> float:
    """A point of an axis, brought into a range. Its ends stand for points beyond the axis."""
    if 0 <= place < count:
        return clipped(numbers[axis + place], x[0], x[1])
    return x[0] if place < 0 else x[1]


@routine
def _corners(numbers: Array, axis: int, count: int, x: Pair) -> tuple[int, int]:
    """The places of the corners of all cells that a range meets: the first, and one past them."""
    first = count_up_to(numbers, axis, count, x[0]) - 1
    return first, count_up_to(numbers, axis, count, x[1]) + 1 if x[0] < x[1] else first + 1


@routine
def residual(grid: TableGrid, numbers: Array, x: Pair, y: Pair, fit: Bilinear) -> Pair:
    """The range of the function less `fit`. Unless that is zero, the box must be finite."""
    x_first, x_past = _corners(numbers, grid.x, grid.x_count, x)
    y_first, y_past = _corners(numbers, grid.y, grid.y_count, y)
    is_fitted = fit.x_slope != 0 or fit.y_slope != 0 or fit.twist != 0
    lo, hi = np.inf, -np.inf
    for i in range(x_first, x_past):
        at_x = _corner(numbers, grid.x, grid.x_count, i, x)
        for j in range(y_first, y_past):
            at_y = _corner(numbers, grid.y, grid.y_count, j, y)
            value, noise = height(grid, numbers, at_x, at_y)
            if is_fitted:
                dx, dy = at_x - fit.x, at_y - fit.y
                a, b, c = fit.x_slope * dx, fit.y_slope * dy, fit.twist * dx * dy
                noise += 6 * EPS * (abs(a) + abs(b) + abs(c) + abs(value)) + TINY * (1 + abs(dy))
                value -= a + b + c
            if not noise < np.inf:
                return EVERYTHING
            lo, hi = lesser(lo, value - noise), greater(hi, value + noise)
    return plus((lo, hi), (-grid.slack, grid.slack)) if grid.slack else (lo, hi)


@routine
def _tame(rise: float, run: float) -> float:
    return rise / run if abs(rise) < STEEPEST * run else 0.0


@routine
def secant(grid: TableGrid, numbers: Array, x: Pair, y: Pair, centre: Pair) -> Bilinear:
    """Slopes at the middle, and a twist, that match the corners of a box. Only a guess."""
    a, b = height(grid, numbers, x[0], y[0])[0], height(grid, numbers, x[0], y[1])[0]
    c, d = height(grid, numbers, x[1], y[0])[0], height(grid, numbers, x[1], y[1])[0]
    wide, tall = x[1] - x[0], y[1] - y[0]
    x_slope, y_slope = _tame((c - a) + (d - b), 2 * wide), _tame((b - a) + (d - c), 2 * tall)
    twist = _tame((d - c) - (b - a), wide * tall)
    return Bilinear(centre[0], centre[1], x_slope, y_slope, twist)


@routine
def _cell_around(numbers: Array, axis: int, count: int, x: float) -> Pair:
    """On the upper side of a point of the axis. Beyond the axis it is a point."""
    after = count_up_to(numbers, axis, count, x)
    return numbers[axis + max(after - 1, 0)], numbers[axis + min(after, count - 1)]


@routine
def tangent(grid: TableGrid, numbers: Array, near: Pair, centre: Pair) -> Bilinear:
    """The gradient at a point. Only a guess."""
    x, y = near
    wide = _cell_around(numbers, grid.x, grid.x_count, x)
    tall = _cell_around(numbers, grid.y, grid.y_count, y)
    x_slope = secant(grid, numbers, wide, (y, y), centre).x_slope
    y_slope = secant(grid, numbers, (x, x), tall, centre).y_slope
    return Bilinear(centre[0], centre[1], x_slope, y_slope, 0.0)


@routine
def cells_met(numbers: Array, axis: int, count: int, x: Pair) -> tuple[int, int]:
    """The first and last of the function's own cells that a range may meet.

    Cell k ends at point k, so cells 0 and `count` are the level ones. The function's points are
    less than a float above the grid's, so it is enough that the range is a float wider.
    """
    lo, hi = around(x[0], x[1], 2 * EPS)
    return count_up_to(numbers, axis, count, lo), count_up_to(numbers, axis, count, hi)


@routine
def slope_range(grid: TableGrid, numbers: Array, x: Pair, y: Pair, in_x: bool, in_y: bool) -> Pair:
    """Of the function's derivative along either axis or both, almost everywhere in a box.

    Each height is off by at most twice the slack. Where the function may jump, it has no slope.
    """
    x_first, x_last = cells_met(numbers, grid.x, grid.x_count, x)
    y_first, y_last = cells_met(numbers, grid.y, grid.y_count, y)
    if grid.has_jumps and (x_first < x_last or (y_first < y_last and grid.y_count > 1)):
        return EVERYTHING
    # Along an axis that it is not taken in, its extremes are at the corners of cells.
    rows = (x_first, x_last + 1) if in_x else _corners(numbers, grid.x, grid.x_count, x)
    columns = (y_first, y_last + 1) if in_y else _corners(numbers, grid.y, grid.y_count, y)
    lo, hi = np.inf, -np.inf
    for i in range(rows[0], rows[1]):
        a, b, per_x = _span(numbers, grid.x, grid.x_count, i, x, in_x)
        for j in range(columns[0], columns[1]):
            c, d, per_y = _span(numbers, grid.y, grid.y_count, j, y, in_y)
            rise = _rise(grid, numbers, (a, d if in_x else c), (b, d))
            if in_x and in_y:
                rise = plus(rise, _rise(grid, numbers, (b, c), (a, c)))
            slope = times(times(rise, per_x), per_y)
            lo, hi = lesser(lo, slope[0]), greater(hi, slope[1])
    return lo, hi


@routine
def _span(
    numbers: Array, axis: int, count: int, place: int, x: Pair, is_cell: bool
) -> tuple[float, float, Pair]:
    """The ends of a cell, and 1 over the width of the function's own; or twice a corner, and 1."""
    if not is_cell:
        corner = _corner(numbers, axis, count, place, x)
        return corner, corner, (1.0, 1.0)
    if not 0 < place < count:
        return 0.0, 0.0, (0.0, 0.0)
    start, end, shifts = numbers[axis + place - 1], numbers[axis + place], axis + count + place
    run = plus(around(end - start, end - start, EPS), (-numbers[shifts - 1], numbers[shifts]))
    return start, end, reciprocal(run) if run[0] > 0 else EVERYTHING


@routine
def _rise(grid: TableGrid, numbers: Array, start: Pair, end: Pair) -> Pair:
    first, first_noise = height(grid, numbers, start[0], start[1])
    last, last_noise = height(grid, numbers, end[0], end[1])
    noise = 2 * (first_noise + last_noise) + EPS * abs(last - first) + 4 * grid.slack
    return plus((last - first, last - first), (-noise, noise))
