"""Interval arithmetic through a program, one row or node at a time (Moore, 1966).

Contract: a node's range holds at each point that takes the node's branch, meets what is assumed,
and at which the program is defined. It says nothing of any other point. No range ends in NaN.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic import grids
from symreach.arithmetic.rounding import EDGE_SLACK, EPS, HUGE, TINY
from symreach.arithmetic.scalars import (
    EVERYTHING,
    Pair,
    clipped,
    greater,
    least_magnitude,
    lesser,
    magnitude,
    squared,
    times,
)
from symreach.common.arrays import Array
from symreach.jit import inlined, routine
from symreach.kernel.bivariate import angle_image, power_image
from symreach.kernel.status import PieceStatus, exclude, has_numbers, lose, suspect
from symreach.kernel.tapes import ArgumentRecord, RowRecord, Tape, Workspace
from symreach.program import elementary
from symreach.program.code import Code, CodeRow, CodeStage, Kind
from symreach.program.points import holds_pole, jump_value, may_be_undefined, slope_range

Sums = tuple[float, float, float, float, float]  # as `layers.layer_sums` gives them


@inlined
def row_range(
    row: CodeRow, terms: Array, first: int, sums: Sums, slots: Array, found: RowRecord
) -> None:
    """The terms before the `first` are in the `sums` already."""
    down, up = sums[0] - row.constant, sums[1] + row.constant
    down_size, up_size = sums[2] + abs(row.constant), sums[3] + abs(row.constant)
    for t in range(first, row.past):
        slot, weight = slots[terms[t].slot], terms[t].weight
        a, b = (slot.down, slot.up) if weight > 0 else (slot.up, slot.down)
        a, b = abs(weight) * a, abs(weight) * b
        down, down_size, up, up_size = down + a, down_size + abs(a), up + b, up_size + abs(b)
    if row.is_plain:  # one rounding, and none with no constant: a bound that is met stays so
        if not row.is_homogeneous:
            down, up = down + EPS * abs(down), up + EPS * abs(up)
    else:
        rounding = 2 * (row.past - row.first + 3) * EPS
        below, above = down + (rounding * down_size + TINY), up + (rounding * up_size + TINY)
        # No positive term, no positive sum: x / 2 keeps x >= 0.
        if row.is_homogeneous and (down <= 0 < below or up <= 0 < above):
            down_peak, up_peak = _peaks(row, terms, slots)
            below = lesser(below, 0.0) if down_peak <= 0 else below
            above = lesser(above, 0.0) if up_peak <= 0 else above
        down, up = below, above
    found.lo, found.hi = 0.0 - lesser(down, np.inf), lesser(up, np.inf)
    found.size = lesser(down_size + up_size, np.inf)


@routine
def _peaks(row: CodeRow, terms: Array, slots: Array) -> Pair:
    """The greatest of the slots' ends that go into each end of a row."""
    down = up = -np.inf
    for t in range(row.first, row.past):
        slot = slots[terms[t].slot]
        a, b = (slot.down, slot.up) if terms[t].weight > 0 else (slot.up, slot.down)
        down, up = greater(down, a), greater(up, b)
    return down, up


@routine
def on_lattice(end: float, denominator: float) -> float:
    """An upper end, brought down to the greatest multiple of 1 / denominator that it allows."""
    scaled = end * denominator
    count = np.floor(scaled + EPS * abs(scaled))
    lowered = count / denominator
    return lesser(lowered + (EPS * abs(lowered) if count % denominator else 0.0), end)


@inlined
def node_range(
    code: Code,
    stage: CodeStage,
    number: int,
    limits: Array,
    work: Workspace,
    tape: Tape,
    findings: PieceStatus,
) -> None:
    """From the ranges of its rows. It fills in its records and its slot.

    A smooth function leaves in `work.points` what `elementary.image` does.
    """
    node, found, kind = code.nodes[number], tape.nodes[number], stage.kind
    first, last = node.first_argument, node.first_argument + stage.arity - 1
    for k in range(first, last + 1):
        given, own = code.arguments[k], tape.arguments[k]
        own.row, row = given.row, tape.rows[given.row]
        own.lo, own.hi = greater(row.lo, given.low), lesser(row.hi, given.high)
    x, y, values = tape.arguments[first], tape.arguments[last], EVERYTHING
    if len(limits) and Kind.CLIP <= kind <= Kind.INDEX:
        values = _assume(stage, code.grids, code.numbers, x, (limits[number, 0], limits[number, 1]))
    # A side of a choice that is not taken may be anything.
    impossible = x.lo > x.hi or (y.lo > y.hi and kind != Kind.SELECT) or values[0] > values[1]
    for k in range(first, last + 1):
        tape.arguments[k].lo = lesser(tape.arguments[k].lo, tape.arguments[k].hi)
    found.is_live = found.is_taken = True
    if node.active >= 0:
        indicator = tape.rows[node.active]
        found.is_live, found.is_taken = indicator.hi > 0.5 and not impossible, indicator.lo > 0.5
    elif impossible:
        exclude(findings)
    found.may_be_undefined = False
    if stage.is_partial:
        if found.is_live and has_numbers(findings):
            row = code.rows[x.row]
            found.may_be_undefined = _leaves(stage, node.hole, row, code.terms, work.slots, x, y)
        if found.may_be_undefined:
            suspect(findings, node.variable)
        if stage.arity == 1:
            x.lo, x.hi = clipped(x.lo, stage.low, stage.high), clipped(x.hi, stage.low, stage.high)

    if kind == Kind.MULTIPLY:
        lo, hi = times((x.lo, x.hi), (y.lo, y.hi))
    elif kind == Kind.SQUARE:
        lo, hi = squared((x.lo, x.hi))
    elif kind == Kind.CLIP or kind == Kind.WITHIN or kind == Kind.GAP:
        lo, hi = clipped(x.lo, stage.low, stage.high), clipped(x.hi, stage.low, stage.high)
    elif kind == Kind.SELECT:
        lo, hi = _choice(x, tape.arguments[first + 1], y)
    elif Kind.STEP <= kind <= Kind.INDEX and len(limits):
        lo, hi = values
    else:
        lo, hi = _image(stage, code.grids, code.numbers, (x.lo, x.hi), (y.lo, y.hi), work.points)

    is_fine = -HUGE <= lo <= hi <= HUGE
    found.is_blank = not (is_fine and found.is_live)
    found.is_unbounded = found.is_live and not (is_fine or impossible)
    found.lo, found.hi = (0.0, 0.0) if found.is_blank else (lo, hi)
    slot = work.slots[code.inputs + number]
    slot.down, slot.up = -found.lo, found.hi
    if found.is_unbounded:
        slot.down = greater(-lo, -HUGE) if -lo <= HUGE else np.inf
        slot.up = greater(hi, -HUGE) if hi <= HUGE else np.inf
        if found.may_be_undefined:
            lose(findings)
        if findings.first_overflow < 0:
            findings.first_overflow = node.variable


@routine
def _assume(
    stage: CodeStage, tables: Array, numbers: Array, x: ArgumentRecord, limit: Pair
) -> Pair:
    """Narrows the argument of a kink or a jump. For a jump, it gives the values that are left."""
    if stage.kind < Kind.STEP:
        x.lo, x.hi = greater(x.lo, limit[0]), lesser(x.hi, limit[1])
        return EVERYTHING
    least = greater(jump_value(stage, tables, numbers, x.lo), limit[0])
    greatest = lesser(jump_value(stage, tables, numbers, x.hi), limit[1])
    if stage.kind == Kind.FLOOR:
        lo, hi = least, greatest + 1 if abs(greatest) < 2.0**53 else np.inf
    elif stage.kind == Kind.INDEX:
        count = tables[stage.grid].x_count
        lo = numbers[stage.edges + int(clipped(least, 0.0, count))]
        hi = numbers[stage.edges + count + 1 + int(clipped(greatest + 1, 0.0, count))]
    else:
        lowest = 0.0 if stage.kind == Kind.STEP else -1.0
        lo, hi = 0.0 if least > lowest else -np.inf, 0.0 if greatest < 1 else np.inf
    x.lo, x.hi = greater(x.lo, lo), lesser(x.hi, hi)
    return least, greatest


@routine
def _leaves(
    stage: CodeStage,
    hole: float,
    row: CodeRow,
    terms: Array,
    slots: Array,
    x: ArgumentRecord,
    y: ArgumentRecord,
) -> bool:
    """Whether the arguments may leave the domain. `row` is that of the first."""
    # An end that a strict guard excludes moves to the next float.
    lo = np.nextafter(x.lo, np.inf) if x.lo == hole else x.lo
    hi = np.nextafter(x.hi, -np.inf) if x.hi == hole else x.hi
    if not may_be_undefined(stage, (lo, hi), (y.lo, y.hi), 0.0):
        return False
    # Each point is forgiven the rounding of its own terms, so the least of them count.
    size = abs(row.constant)
    for t in range(row.first, row.past):
        slot = slots[terms[t].slot]
        size += abs(terms[t].weight) * least_magnitude(-slot.down, slot.up)
    slack = EDGE_SLACK * size if size < np.inf else 0.0
    return may_be_undefined(stage, (lo, hi), (y.lo, y.hi), slack)


@routine
def _choice(switch: ArgumentRecord, on: ArgumentRecord, off: ArgumentRecord) -> Pair:
    first = on if switch.hi > 0.5 else off
    second = off if switch.lo < 0.5 else on
    return lesser(first.lo, second.lo), greater(first.hi, second.hi)


@routine
def _image(stage: CodeStage, tables: Array, numbers: Array, x: Pair, y: Pair, work: Array) -> Pair:
    """From the ranges of the first and last arguments."""
    kind, (lo, hi) = stage.kind, x
    if kind >= Kind.POWER:
        return EVERYTHING if holds_pole(stage, lo, hi) else elementary.image(stage, lo, hi, work)
    if kind == Kind.MAGNITUDE:
        return least_magnitude(lo, hi), magnitude(lo, hi)
    if kind <= Kind.INDEX:
        return jump_value(stage, tables, numbers, lo), jump_value(stage, tables, numbers, hi)
    if kind == Kind.VARIABLE_POWER:
        return power_image(x, y)
    if kind == Kind.ANGLE:
        return angle_image(x, y)
    y = y if stage.arity == 2 else (0.0, 0.0)
    if kind == Kind.TABLE:
        nothing = grids.Bilinear(0.0, 0.0, 0.0, 0.0, 0.0)
        lo, hi = grids.residual(tables[stage.grid], numbers, x, y, nothing)
        return greater(lo, stage.least), lesser(hi, stage.greatest)
    return slope_range(stage, tables, numbers, x, y)
