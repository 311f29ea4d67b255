"""One side of one node: slopes and a constant with

    weight · node <= constant + slopes · (arguments - centres).

Each holds in the ranges of the node's arguments, and is tightest at the point `near`. The caller
covers its few roundings.
"""

from __future__ import annotations

from symreach.arithmetic import grids
from symreach.arithmetic.rounding import TINY
from symreach.arithmetic.scalars import Pair, clipped, greater, lesser
from symreach.common.arrays import Array
from symreach.jit import inlined, routine
from symreach.kernel.local import kink_offsets
from symreach.kernel.tapes import ArgumentRecord, NodeRecord
from symreach.program.code import CodeStage, Kind
from symreach.program.points import kink_slope

Majorant = tuple[float, float, float]  # the slopes on the first and last arguments; the constant


@inlined
def majorant(
    stage: CodeStage,
    tables: Array,
    numbers: Array,
    node: NodeRecord,
    x: ArgumentRecord,
    y: ArgumentRecord,
    weight: float,
    near: Pair,
    proposed: float,
) -> Majorant:
    """For one argument, `y` is `x`, and the second slope is 0. An open kink takes the `proposed`
    slope if that is from -1 to 1."""
    near = clipped(near[0], x.lo, x.hi), clipped(near[1], y.lo, y.hi)
    dx, dy, bend = near[0] - x.centre, near[1] - y.centre, weight * node.curvature
    a, b = weight * x.slope, 0.0 if stage.arity == 1 else weight * y.slope
    constant = weight * node.value + abs(weight) * node.error
    if node.curvature != 0:  # the bend may have underflowed
        constant += TINY * x.radius * y.radius
    if bend != 0 and stage.arity == 1:
        down = lesser(bend, 0.0)
        a += 2 * down * dx
        constant += (bend - down) * x.radius * x.radius - down * dx * dx
    elif bend != 0:
        unit = dx / (x.radius + TINY), dy / (y.radius + TINY)
        on_x, on_y, top = _over_product(node, 1.0 if bend > 0 else -1.0, unit)
        a, b = a + abs(bend) * on_x * y.radius, b + bend * on_y * x.radius
        constant += abs(bend) * top * x.radius * y.radius
    # Where a kink or a table bends away from the bound, its tangent does better than its model.
    if stage.kind == Kind.TABLE:
        tangent = _table_tangent(stage, tables[stage.grid], numbers, x, y, weight, near)
    elif Kind.CLIP <= stage.kind <= Kind.MAGNITUDE and node.error > 0:
        is_proposed = abs(proposed) <= 1
        slope = proposed if is_proposed else kink_slope(stage, near[0])
        bottom, top = kink_offsets(stage, x, slope)
        tangent = weight * slope, 0.0, weight * (top if weight > 0 else bottom)
        if is_proposed:
            return tangent
    else:
        return a, b, constant
    is_better = tangent[2] + (tangent[0] - a) * dx + (tangent[1] - b) * dy < constant
    return tangent if is_better else (a, b, constant)


@routine
def _table_tangent(
    stage: CodeStage,
    grid: grids.TableGrid,
    numbers: Array,
    x: ArgumentRecord,
    y: ArgumentRecord,
    weight: float,
    near: Pair,
) -> Majorant:
    tall, centre = (y.lo, y.hi), (x.centre, y.centre)
    if stage.arity == 1:
        tall, centre, near = (0.0, 0.0), (x.centre, 0.0), (near[0], 0.0)
    fit = grids.tangent(grid, numbers, near, centre)
    lo, hi = grids.residual(grid, numbers, (x.lo, x.hi), tall, fit)
    return weight * fit.x_slope, weight * fit.y_slope, greater(weight * lo, weight * hi)


@inlined
def _over_product(node: NodeRecord, sign: float, near: Pair) -> Majorant:
    """a, b and top with x · y <= a · x + b · y + top, for x = e[0] and y = sign · e[1].

    Any mixture of McCormick's two planes is such. So is (x + y)² / 4 - (x - y)² / 4, with a chord
    for the first square and a tangent for the second.
    """
    x, y = near[0], sign * near[1]
    across = x - y
    tilt = clipped(-2 * across, -1.0, 1.0)
    lo, hi = (node.u_lo, node.u_hi) if sign > 0 else (node.v_lo, node.v_hi)
    a, b = (lo + hi - 2 * across) / 4, (lo + hi + 2 * across) / 4
    top = (across * across - lo * hi) / 4
    return (a, b, top) if a * x + b * y + top < 1 + tilt * across else (tilt, -tilt, 1.0)
