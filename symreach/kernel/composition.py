"""Taylor models through a program, one row or node at a time.

A row's model is the sum of its terms'. A node's is its local model at its arguments' models, and
may take a new column for its error. `rounding` is relative, and covers any one sum of a run.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import greater, lesser
from symreach.arithmetic.vectors import (
    add_scaled,
    clear,
    norm,
    norm_of_sum,
    set_combined,
    set_scaled,
)
from symreach.common.arrays import Array
from symreach.jit import inlined, routine
from symreach.kernel.local import centred, flatten, local_model, select_model
from symreach.kernel.products import add_product, left_out
from symreach.kernel.tapes import ArgumentRecord, NodeRecord, RowRecord, Tape, Workspace
from symreach.kernel.taylor import Basis
from symreach.program.code import Code, CodeRow, CodeStage, Kind

WORTH_A_COLUMN = 100  # times a remainder: most kinks and jumps are decided, and err less


@inlined
def row_model(
    row: CodeRow,
    terms: Array,
    first: int,
    remainder: float,
    widths: tuple[int, int],
    work: Workspace,
    out: Array,
    found: RowRecord,
) -> None:
    """`out` has the first of the `widths` from any wide layer, and gets at least the second.

    The terms before the `first` have added their errors to it too, and have this `remainder`.
    """
    (width, needed), rest = widths, row.past_block
    remainder += (row.past - row.first + 3) * EPS * abs(row.constant) + TINY
    for t in range(first, row.past):
        slot = work.slots[terms[t].slot]
        needed = max(needed, slot.width, slot.column + 1)
        remainder += abs(terms[t].weight) * slot.remainder
    if not width and rest < row.past:
        width = work.slots[terms[rest].slot].width
        set_scaled(out, terms[rest].weight, work.table[terms[rest].slot], width)
        rest += 1
    clear(out, width, needed)
    for t in range(rest, row.past):
        source = terms[t].slot
        add_scaled(out, terms[t].weight, work.table[source], work.slots[source].width)
    for t in range(first, row.past):
        slot = work.slots[terms[t].slot]
        if slot.column >= 0:
            out[slot.column] += terms[t].weight * slot.error
    out[0] += row.constant
    found.centre, found.remainder, found.width = out[0], remainder, max(width, needed)
    found.spread = norm(out, 1, found.width) + remainder
    if found.size + found.spread + abs(found.centre) < np.inf:
        found.lo = greater(found.lo, found.centre - found.spread)
        found.hi = lesser(found.hi, found.centre + found.spread)
    else:
        found.size = found.spread = np.inf


@inlined
def node_model(
    code: Code,
    stage: CodeStage,
    number: int,
    basis: Basis,
    rounding: float,
    work: Workspace,
    tape: Tape,
    columns: int,
) -> int:
    """After its `node_range`. It gives how many columns there are now."""
    node, forms = tape.nodes[number], work.table[code.inputs + len(code.nodes) :]
    first = code.nodes[number].first_argument
    past, width = first + stage.arity, 0
    node.is_opaque, node.u_lo, node.u_hi, node.v_lo, node.v_hi = False, -2.0, 2.0, -2.0, 2.0
    for k in range(first, past):
        centred(tape.arguments[k])
        row = tape.rows[tape.arguments[k].row]
        node.is_opaque, width = node.is_opaque or row.spread == np.inf, max(width, row.width)
    for k in range(first, past):
        row = tape.rows[tape.arguments[k].row]
        clear(forms[tape.arguments[k].row], row.width, width)
        row.width = width
    # For a choice, x and y are its two sides.
    x, y = tape.arguments[max(first, past - 2)], tape.arguments[past - 1]
    a, b, on_x, on_y = tape.rows[x.row], tape.rows[y.row], forms[x.row], forms[y.row]
    slot, out = work.slots[code.inputs + number], work.table[code.inputs + number]

    if node.is_opaque or node.is_blank:
        flatten(node, x, y)
        node.is_opaque = True
    elif stage.kind == Kind.SELECT:
        switch = tape.arguments[first]
        spread = norm_of_sum(1.0, on_x, -1.0, on_y, width) + a.remainder + b.remainder
        select_model(node, switch, x, y, a.centre - b.centre, spread)
        node.is_opaque = code.nodes[number].reads_branch and switch.lo <= 0.5 <= switch.hi
    else:
        local_model(stage, code.grids, code.numbers, node, x, y, work.points)
        if stage.kind == Kind.MULTIPLY and basis.diagonals:
            _find_diagonals(node, x, y, a, b, on_x, on_y, rounding)

    slot.width, slot.column = width, -1
    is_unary = stage.arity == 1
    slot.remainder = compose(node, is_unary, x, y, a, b, on_x, on_y, basis, rounding, work, out)
    if stage.kind == Kind.SELECT and tape.arguments[first].slope != 0:
        switch = tape.arguments[first]
        own, form = tape.rows[switch.row], forms[switch.row]
        slot.remainder += _add_switch(switch, own, form, rounding, out)
    is_curved = stage.kind <= Kind.SQUARE or stage.kind >= Kind.POWER or node.curvature != 0
    if node.lost > (0.0 if is_curved else WORTH_A_COLUMN * slot.remainder):
        slot.column, slot.error = columns, node.lost
        return columns + 1
    slot.remainder += node.lost * (1 + rounding)
    return columns


@inlined
def _find_diagonals(
    node: NodeRecord,
    x: ArgumentRecord,
    y: ArgumentRecord,
    a: RowRecord,
    b: RowRecord,
    on_x: Array,
    on_y: Array,
    rounding: float,
) -> None:
    """From the models of the two arguments."""
    if not lesser(x.radius, y.radius) > TINY:
        return
    s, t = 1 / x.radius, 1 / y.radius
    first, second = (a.centre - x.centre) * s, (b.centre - y.centre) * t
    sizes = abs(first) + abs(second) + a.spread * s + b.spread * t + 2
    spare = a.remainder * s + b.remainder * t + 2 * rounding * sizes
    u = norm_of_sum(s, on_x, t, on_y, a.width) + spare
    v = norm_of_sum(s, on_x, -t, on_y, a.width) + spare
    node.u_lo = lesser(greater(first + second - u, -2.0), 2.0)
    node.u_hi = greater(lesser(first + second + u, 2.0), -2.0)
    node.v_lo = lesser(greater(first - second - v, -2.0), 2.0)
    node.v_hi = greater(lesser(first - second + v, 2.0), -2.0)


@inlined
def compose(
    node: NodeRecord,
    is_unary: bool,
    x: ArgumentRecord,
    y: ArgumentRecord,
    a: RowRecord,
    b: RowRecord,
    on_x: Array,
    on_y: Array,
    basis: Basis,
    rounding: float,
    work: Workspace,
    out: Array,
) -> float:
    """A local model at the models `a` and `b` of its arguments, whose coefficients are `on_x` and
    `on_y`. For one argument, `y` is `x`. It sets `node.lost`, and gives the remainder.

    It holds wherever the true arguments lie in their ranges.
    """
    node.lost = node.error
    value, size = node.value, abs(node.value) + node.error
    if x.slope == 0 and y.slope == 0 and node.curvature == 0:  # an argument may have no model
        clear(out, 1, a.width)
        out[0] = value
        return 3 * rounding * size + TINY
    x_slope, y_slope = x.slope, 0.0 if is_unary else y.slope
    dx, dy = a.centre - x.centre, b.centre - y.centre
    x_reach, y_reach = abs(dx) + a.spread, abs(dy) + b.spread
    value += x_slope * dx + y_slope * dy
    size += abs(x_slope) * x_reach + abs(y_slope) * y_reach
    bend, keeps = abs(node.curvature), False
    if bend:
        # The radius of d[0] · d[-1] as a constant, and of what multiplying it out leaves.
        coarse, shift = x.radius * y.radius, 0.0
        fine, x_rest = left_out(basis, on_x, on_y, (a.spread, b.spread), work.points)
        if is_unary:
            coarse_shift = coarse = 0.5 * coarse
            shift = 0.5 * x_rest * x_rest
            fine -= shift
        else:
            u, v = greater(-node.u_lo, node.u_hi), greater(-node.v_lo, node.v_hi)
            up, down = coarse * u * u / 8, coarse * v * v / 8
            coarse_shift, coarse = up - down, up + down
        keeps = basis.squared > 0 and fine < coarse
        value += (dx * dy + shift if keeps else coarse_shift) * node.curvature
        node.lost += bend * (fine if keeps else coarse)
        size += bend * (2 * coarse + (x_reach * y_reach if keeps else 0.0))
        if keeps and is_unary:
            x_slope += node.curvature * (2 * dx)
        elif keeps:
            x_slope, y_slope = x_slope + node.curvature * dy, y_slope + node.curvature * dx
    set_combined(out, x_slope, on_x, y_slope, on_y, a.width)
    out[0] = value
    if keeps:
        add_product(node.curvature, on_x, on_y, work.products, out)
    passed_on = (abs(x_slope) * a.remainder + abs(y_slope) * b.remainder) * (1 + rounding)
    # A product that underflows may yet be multiplied by an argument or by the curvature.
    return 3 * rounding * size + passed_on + TINY * (1 + x_reach + y_reach + bend)


@routine
def _add_switch(
    switch: ArgumentRecord, row: RowRecord, form: Array, rounding: float, out: Array
) -> float:
    """The term that an open choice has besides its two sides. It gives its remainder."""
    offset, constant = row.centre - switch.centre, out[0]
    add_scaled(out, switch.slope, form, row.width)
    out[0] = constant + switch.slope * offset
    reach = abs(offset) + row.spread
    return (
        abs(switch.slope) * (3 * rounding * reach + row.remainder * (1 + rounding)) + TINY * reach
    )
