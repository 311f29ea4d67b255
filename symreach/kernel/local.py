"""One-cell models: an operation over small ranges, as a quadratic with a proven error.

Each rule fills in a `NodeRecord` and its arguments' slopes, given its image and their ranges.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic import grids
from symreach.arithmetic.rounding import EPS, HUGE, TINY
from symreach.arithmetic.scalars import clipped, greater, lesser, magnitude, middle, plus, radius
from symreach.common.arrays import Array
from symreach.jit import inlined, routine
from symreach.kernel.bivariate import tangent_plane
from symreach.kernel.tapes import ArgumentRecord, NodeRecord
from symreach.program import elementary
from symreach.program.code import CodeStage, Kind
from symreach.program.points import kink_value

CUBIC_PEAK = 0.06416  # max |d (d² - 1)| / 6 on [-1, 1], rounded up
NARROWEST = 1e-250  # a radius beside which TINY is far below one rounding
WIDE = 2e-3  # of a function's range: a parabola that may err by more is fitted again
NINE = np.linspace(-1, 1, 9)
# Least squares, rounded so that each machine has the same. Any fit is sound.
FIT = np.polynomial.polynomial.polyfit(NINE, np.eye(9), 2, w=1 + 0.1 * (abs(NINE) == 1)).round(12)


@inlined
def centred(x: ArgumentRecord) -> None:
    x.centre, x.slope = 0.5 * (x.lo + x.hi), 0.0
    x.radius = greater(x.hi - x.centre, x.centre - x.lo) * (1 + 2 * EPS)


@inlined
def flatten(node: NodeRecord, x: ArgumentRecord, y: ArgumentRecord) -> None:
    """Keep only the range of values."""
    node.value, node.error = middle(node.lo, node.hi), radius(node.lo, node.hi)
    node.curvature = x.slope = y.slope = 0.0


@inlined
def local_model(
    stage: CodeStage,
    tables: Array,
    numbers: Array,
    node: NodeRecord,
    x: ArgumentRecord,
    y: ArgumentRecord,
    points: Array,
) -> None:
    """For any operation but a choice, of `centred` first and last arguments.

    `points` has what `elementary.image` left in it.
    """
    kind = stage.kind
    node.curvature = node.error = 0.0
    if kind == Kind.MULTIPLY:
        node.value, node.curvature, x.slope, y.slope = x.centre * y.centre, 1.0, y.centre, x.centre
    elif kind == Kind.SQUARE:
        node.value, node.curvature, x.slope = x.centre * x.centre, 1.0, 2 * x.centre
    elif kind <= Kind.MAGNITUDE:
        _chord(stage, node, x)
    elif kind <= Kind.FLOOR:
        _staircase(stage, node, x)
    elif kind == Kind.WITHIN or kind == Kind.GAP:
        node.value, x.slope = x.centre, 1.0
    elif kind >= Kind.POWER:
        _interpolate(stage, node, x, points)
    else:
        node.error = np.inf
        if kind == Kind.TABLE or (kind == Kind.INDEX and node.hi - node.lo > 1):
            _fit(stage, tables[stage.grid], numbers, node, x, y)
        elif kind >= Kind.VARIABLE_POWER:
            tangent_plane(kind == Kind.ANGLE, node, x, y)
        if not node.error < radius(node.lo, node.hi):
            flatten(node, x, y)


@routine
def select_model(
    node: NodeRecord,
    switch: ArgumentRecord,
    on: ArgumentRecord,
    off: ArgumentRecord,
    difference: float,
    spread: float,
) -> None:
    """(on + off) / 2 + (switch - ½)(on - off), where on - off is `difference` ± `spread`."""
    switch.centre, on.centre, off.centre = 0.5, 0.0, 0.0
    node.value = node.curvature = node.error = switch.slope = 0.0
    if switch.lo > 0.5 or switch.hi < 0.5:
        on.slope, off.slope = (1.0, 0.0) if switch.lo > 0.5 else (0.0, 1.0)
    elif 0.5 * spread <= radius(node.lo, node.hi):
        switch.slope, on.slope, off.slope, node.error = difference, 0.5, 0.5, 0.5 * spread
    else:
        flatten(node, on, off)


@routine
def _interpolate(stage: CodeStage, node: NodeRecord, x: ArgumentRecord, points: Array) -> None:
    """The parabola through both ends and the middle."""
    left, right, centre, reach = points[0], points[1], points[2], x.radius
    inverse, height = 0.5 / (reach + TINY), node.hi - node.lo
    slope, sag = (right - left) * inverse, (right + left) - 2 * centre
    # The ends sit a rounding away from centre ± radius, which moves the parabola this much.
    shift = 8 * EPS * (abs(x.centre) + reach) * (abs(slope) + 4 * abs(sag) * inverse)
    noise = 4 * (stage.relative_error * magnitude(node.lo, node.hi) + stage.absolute_error)
    # In this order, and with TINY, no factor can underflow and then be scaled up.
    cubic = (CUBIC_PEAK * elementary.third(stage, x.lo, x.hi) + TINY) * reach * reach * reach
    node.value, x.slope, node.curvature = centre, slope, 2 * sag * inverse * inverse
    node.error = cubic + shift + noise
    if WIDE * height < cubic < 100 * height and reach > greater(1 / HUGE, 1e-9 * abs(x.centre)):
        _refit(stage, node, x, cubic, noise, points)
    has_three_points = x.lo < x.centre < x.hi and reach > NARROWEST
    if not (has_three_points and node.error < 0.5 * height and abs(node.curvature) < HUGE):
        flatten(node, x, x)


@routine
def _refit(
    stage: CodeStage, node: NodeRecord, x: ArgumentRecord, cubic: float, noise: float, rest: Array
) -> None:
    """A parabola fitted to nine points, with the error that is measured there.

    On each quarter of the range, the residual is within cubic / 64 of the parabola through its
    three points. That passes the greatest of them by at most an eighth of their second difference.
    """
    for i in range(9):
        rest[i] = clipped(x.centre + x.radius * NINE[i], x.lo, x.hi)
    elementary.put_values(stage, rest, 9)
    slope = bend = sag = 0.0
    for i in range(9):
        slope, bend = slope + FIT[1, i] * rest[i], bend + FIT[2, i] * rest[i]
    top, bottom = -np.inf, np.inf
    for i in range(9):
        rest[i] -= NINE[i] * (slope + bend * NINE[i])
        top, bottom = greater(top, rest[i]), lesser(bottom, rest[i])
    for i in range(1, 9, 2):
        sag = greater(sag, abs(rest[i - 1] - 2 * rest[i] + rest[i + 1]) / 8)
    # Each point is a few roundings off its place. The residual's slope is bounded by its size and
    # its third derivative, generously.
    steepest = 16 * (top - bottom + noise) + 256 * cubic + 4 * (abs(slope) + 2 * abs(bend))
    shift = 8 * EPS * (abs(x.centre) / x.radius + 1) * steepest
    error = (0.5 * (top - bottom) + sag + cubic / 63 + 2 * (shift + noise)) * (1 + 8 * EPS)
    if error < node.error:  # never with NaN, which any value would pass on to the slope
        node.value, node.error = 0.5 * (top + bottom), error
        x.slope, node.curvature = slope / x.radius, bend / x.radius / x.radius


@inlined
def kink_offsets(stage: CodeStage, x: ArgumentRecord, slope: float) -> tuple[float, float]:
    """The least and greatest of a kink less slope · (x - centre), but for a few roundings."""
    top, bottom = -np.inf, np.inf
    for at in (x.lo, clipped(stage.low, x.lo, x.hi), clipped(stage.high, x.lo, x.hi), x.hi):
        offset = kink_value(stage, at) - slope * (at - x.centre)
        top, bottom = greater(top, offset), lesser(bottom, offset)
    return bottom, top


@inlined
def _chord(stage: CodeStage, node: NodeRecord, x: ArgumentRecord) -> None:
    x.slope = (kink_value(stage, x.hi) - kink_value(stage, x.lo)) / (x.hi - x.lo + TINY)
    bottom, top = kink_offsets(stage, x, x.slope)
    node.value, node.error = 0.5 * (top + bottom), 0.5 * (top - bottom)


@routine
def _fit(
    stage: CodeStage,
    grid: grids.TableGrid,
    numbers: Array,
    node: NodeRecord,
    x: ArgumentRecord,
    y: ArgumentRecord,
) -> None:
    """The line, or the bilinear function, through the corners: exact within one cell.

    Over many steps an index follows its ramp, to within one.
    """
    tall, level = ((y.lo, y.hi), y.centre) if stage.arity == 2 else ((0.0, 0.0), 0.0)
    fit = grids.secant(grid, numbers, (x.lo, x.hi), tall, (x.centre, level))
    lo, hi = grids.residual(grid, numbers, (x.lo, x.hi), tall, fit)
    if stage.kind == Kind.INDEX:
        lo, hi = plus((lo, hi), (-1.0, 0.0))
    node.value, node.error, node.curvature = middle(lo, hi), radius(lo, hi), fit.twist
    y.slope = fit.y_slope
    x.slope = fit.x_slope  # last, since one argument is both


@routine
def _staircase(stage: CodeStage, node: NodeRecord, x: ArgumentRecord) -> None:
    height = node.hi - node.lo
    node.value, node.error = middle(node.lo, node.hi), 0.5 * height
    if stage.kind == Kind.FLOOR:
        if height > 1:
            node.value, node.error, x.slope = x.centre - 0.5, 0.5, 1.0
        return
    # Any slope up to height / |x| leaves the error as it is. This one keeps friction dissipative.
    reach = magnitude(x.lo, x.hi) + 1 / HUGE
    x.slope = 0.5 * height * (greater(lesser(-x.lo, x.hi), 0.0) / reach) / reach
    node.value += x.slope * x.centre
