"""`Code` at points, in floats. It proves nothing.

The values of some points are a matrix with a column for each: the slots, and then the rows.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic import grids
from symreach.arithmetic.rounding import EDGE_SLACK
from symreach.arithmetic.scalars import Pair, clipped, greater, meets, middle
from symreach.arithmetic.vectors import add_scaled, clear, norm
from symreach.common.arrays import Array
from symreach.jit import blas, compiled, inlined, routine
from symreach.jit.types import Indices, IndicesView, Matrix, MatrixView, Vector
from symreach.program import elementary
from symreach.program.code import Code, CodeStage, Kind

SATURATED = 1e150  # stands for a value that overflows; a coefficient times this is still finite
NUDGE = 1e-7  # of an argument, for slopes by differences, which only steer the search
LEAST_NUDGE = 1e-11  # for an argument near zero


@routine
def holds_pole(stage: CodeStage, lo: float, hi: float) -> bool:
    return meets(lo, hi, stage.pole, stage.period) if stage.period else lo <= stage.pole <= hi


@routine
def may_be_undefined(stage: CodeStage, x: Pair, y: Pair, slack: float) -> bool:
    """For a partial operation's first and last arguments. A closed end forgives `slack`."""
    lo, hi = x
    if stage.kind == Kind.ANGLE:
        return lo <= 0 <= hi and y[0] <= 0 <= y[1]
    if stage.kind == Kind.GAP or holds_pole(stage, lo, hi):
        return True
    if stage.kind == Kind.VARIABLE_POWER and lo <= 0 and y[0] < 0:
        return True
    if stage.is_closed:
        return lo + slack < stage.low or hi - slack > stage.high
    return lo <= stage.low or hi >= stage.high


@routine
def jump_value(stage: CodeStage, tables: Array, numbers: Array, x: float) -> float:
    if stage.kind == Kind.STEP:
        return 1.0 if x > 0 else 0.0
    if stage.kind == Kind.SIGN:
        return 1.0 if x > 0 else -1.0 if x < 0 else abs(x)
    if stage.kind == Kind.FLOOR:
        return np.floor(x)
    count = tables[stage.grid].x_count
    return float(grids.count_up_to(numbers, stage.edges + count + 2, count - 1, x))


@inlined
def kink_value(stage: CodeStage, x: float) -> float:
    return clipped(x, stage.low, stage.high) if stage.kind == Kind.CLIP else abs(x)


@inlined
def kink_slope(stage: CodeStage, x: float) -> float:
    """On the lower side of a kink."""
    if stage.kind == Kind.CLIP:
        return 1.0 if stage.low < x <= stage.high else 0.0
    return 1.0 if x > 0 else -1.0


@routine
def slope_range(stage: CodeStage, tables: Array, numbers: Array, x: Pair, y: Pair) -> Pair:
    """Of the operations that only a `Series` has."""
    if stage.kind == Kind.SLOPE:
        if stage.function == Kind.REGISTERED:
            return elementary.registered_slope(stage, x[0], x[1])
        return elementary.slope(stage.function, x[0], x[1])
    grid = tables[stage.grid]
    if stage.kind == Kind.TABLE_SLOPE:
        return grids.slope_range(grid, numbers, x, y, stage.in_x, stage.in_y)
    axis, count = (grid.x, grid.x_count) if stage.in_x else (grid.y, grid.y_count)
    first, last = grids.cells_met(numbers, axis, count, x)
    return float(first), float(last)


@routine
def _rare_value(stage: CodeStage, tables: Array, numbers: Array, x: float, y: float) -> float:
    """From the first and last arguments."""
    kind = stage.kind
    if Kind.STEP <= kind <= Kind.INDEX:
        return jump_value(stage, tables, numbers, x)
    if kind == Kind.TABLE:
        return grids.height(tables[stage.grid], numbers, x, y)[0]
    if kind == Kind.VARIABLE_POWER:
        return np.float64(greater(0.0, x)) ** y
    if kind == Kind.ANGLE:
        return np.arctan2(x + 0.0, y)
    if Kind.TABLE_SLOPE <= kind <= Kind.SLOPE:
        lo, hi = slope_range(stage, tables, numbers, (x, x), (y, y))
        return middle(lo, hi)
    return x


@inlined
def _put_rows(code: Code, stage: CodeStage, values: Array, count: int) -> None:
    slots, size = code.inputs + len(code.nodes), stage.past_row - stage.first_row
    if stage.block_size and count:
        out, layer = values[slots + stage.first_row :], values[stage.block_slot :]
        shape = size, stage.block_size, count
        blas.product(out, code.numbers[stage.block :], layer, shape, False)
    for r in range(stage.first_row, stage.past_row):
        row, own = code.rows[r], values[slots + r]
        if not stage.block_size:
            clear(own, 0, count)
        for t in range(row.past_block, row.past):
            add_scaled(own, code.terms[t].numerator, values[code.terms[t].slot], count)
        numerator, denominator = row.numerator, row.denominator
        if numerator != 0 or denominator != 1:
            for i in range(count):
                own[i] = (own[i] + numerator) / denominator


@inlined
def _put_node(code: Code, stage: CodeStage, number: int, values: Array, count: int) -> None:
    slots, first = code.inputs + len(code.nodes), code.nodes[number].first_argument
    out, x = values[code.inputs + number], values[slots + code.arguments[first].row]
    y = values[slots + code.arguments[first + stage.arity - 1].row]
    kind, low, high = stage.kind, stage.low, stage.high
    if kind <= Kind.SQUARE:
        for i in range(count):
            out[i] = x[i] * y[i]
    elif kind == Kind.CLIP or kind >= Kind.POWER:
        for i in range(count):
            out[i] = clipped(x[i], low, high)
        if kind >= Kind.POWER:
            elementary.put_values(stage, out, count)
    elif kind == Kind.MAGNITUDE:
        for i in range(count):
            out[i] = abs(x[i])
    elif kind == Kind.SELECT:
        on = values[slots + code.arguments[first + 1].row]
        for i in range(count):
            out[i] = on[i] if x[i] > 0.5 else y[i]
    else:
        for i in range(count):
            out[i] = _rare_value(stage, code.grids, code.numbers, x[i], y[i])


@inlined
def _is_undefined(code: Code, stage: CodeStage, number: int, values: Array, point: int) -> bool:
    slots, first = code.inputs + len(code.nodes), code.nodes[number].first_argument
    x = values[slots + code.arguments[first].row, point]
    y = values[slots + code.arguments[first + stage.arity - 1].row, point]
    if not may_be_undefined(stage, (x, x), (y, y), 0.0):
        return False
    row = code.rows[code.arguments[first].row]
    size = abs(row.constant)
    for t in range(row.first, row.past):
        size += abs(code.terms[t].weight * values[code.terms[t].slot, point])
    return may_be_undefined(stage, (x, x), (y, y), EDGE_SLACK * size)


@routine
def run(code: Code, stages: int, values: Array, count: int, undefined: Array) -> None:
    """So many stages, from the inputs in the first `count` columns of `values`.

    A node outside its branch is given the value 0. `undefined` gets the first variable that is
    undefined at each point, or -1.
    """
    slots = code.inputs + len(code.nodes)
    for saturates in range(2):  # an infinite value would spoil all that it is added to
        total = 0.0
        for i in range(count):
            undefined[i] = -1
        for s in range(stages):
            stage = code.stages[s]
            _put_rows(code, stage, values, count)
            for number in range(stage.first_node, stage.past_node):
                _put_node(code, stage, number, values, count)
                node, out = code.nodes[number], values[code.inputs + number]
                for i in range(count if saturates or stage.is_partial or node.active >= 0 else 0):
                    if node.active >= 0 and not values[slots + node.active, i] > 0.5:
                        out[i] = 0.0
                    elif stage.is_partial and _is_undefined(code, stage, number, values, i):
                        undefined[i] = node.variable if undefined[i] < 0 else undefined[i]
                    out[i] = clipped(out[i], -SATURATED, SATURATED) if saturates else out[i]
                total += norm(out, 0, count)
        if total < np.inf:
            return


@compiled
def evaluate(code: Code, values: Matrix, undefined: Indices) -> None:
    run(code, len(code.stages), values, len(undefined), undefined)


@inlined
def spread_rows(code: Code, stage: CodeStage, weights: Array) -> None:
    """One step of a reverse pass: from weights on a stage's rows to those on the slots."""
    slots = code.inputs + len(code.nodes)
    for r in range(stage.first_row, stage.past_row):
        row, weight = code.rows[r], weights[slots + r]
        if weight == 0:
            continue
        if stage.block_size:
            block = code.numbers[stage.block + (r - stage.first_row) * stage.block_size :]
            add_scaled(weights[stage.block_slot :], weight, block, stage.block_size)
        for t in range(row.past_block, row.past):
            weights[code.terms[t].slot] += weight * code.terms[t].weight


@inlined
def _slopes(code: Code, stage: CodeStage, x: float, y: float, spare: Array) -> Pair:
    """Along the first and last arguments, by differences; 0 where there is none."""
    dx, dy = NUDGE * abs(x) + LEAST_NUDGE, NUDGE * abs(y) + LEAST_NUDGE
    if stage.kind >= Kind.POWER:
        spare[0] = clipped(x, stage.low, stage.high)
        spare[1] = clipped(x + dx, stage.low, stage.high)
        elementary.put_values(stage, spare, 2)
        a, b = (spare[1] - spare[0]) / dx, 0.0
    else:
        here = _rare_value(stage, code.grids, code.numbers, x, y)
        a = (_rare_value(stage, code.grids, code.numbers, x + dx, y) - here) / dx
        b = (_rare_value(stage, code.grids, code.numbers, x, y + dy) - here) / dy
    return a if abs(a) < np.inf else 0.0, b if abs(b) < np.inf else 0.0


@routine
def reverse(code: Code, stages: int, values: Array, point: int, weights: Array) -> None:
    """From `weights` on rows to those on the inputs, at one point. They are laid out as a column
    of `values`, with two entries to spare."""
    slots = code.inputs + len(code.nodes)
    spare = weights[slots + len(code.rows) :]
    for s in range(stages - 1, -1, -1):
        stage = code.stages[s]
        kind = stage.kind
        for number in range(stage.first_node, stage.past_node):
            weight, argument = weights[code.inputs + number], code.nodes[number].first_argument
            if weight == 0 or Kind.STEP <= kind <= Kind.INDEX:
                continue
            first = slots + code.arguments[argument].row
            last = slots + code.arguments[argument + stage.arity - 1].row
            x, y = values[first, point], values[last, point]
            if kind <= Kind.SQUARE:
                a, b = y, x
            elif kind <= Kind.MAGNITUDE:
                a, b = kink_slope(stage, x + LEAST_NUDGE), 0.0
            elif kind == Kind.SELECT:
                last = slots + code.arguments[argument + 1].row if x > 0.5 else last
                a, b = 0.0, 1.0
            else:
                a, b = _slopes(code, stage, x, y, spare)
            weights[first] += weight * a
            weights[last] += weight * b
        spread_rows(code, stage, weights)


@compiled
def gradients(
    code: Code,
    values: Matrix,
    points: IndicesView,
    directions: MatrixView,
    weights: Vector,
    out: Matrix,
) -> None:
    """Of each direction · outputs at its point, as columns. `weights` is room for `reverse`."""
    slots = code.inputs + len(code.nodes)
    for column in range(len(points)):
        clear(weights, 0, len(weights))
        for i in range(len(code.outputs)):
            weights[slots + code.outputs[i]] += directions[i, column]
        reverse(code, len(code.stages), values, points[column], weights)
        for i in range(code.inputs):
            out[i, column] = weights[i]
