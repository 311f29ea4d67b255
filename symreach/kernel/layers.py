"""The sums of a wide layer, in loops over its matrix that vectorise.

They are the same sums that `ranges` and `composition` take term by term, in another order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.vectors import clear, norm
from symreach.common.arrays import Array
from symreach.jit import blas, inlined, reduction, view
from symreach.kernel.tapes import Workspace
from symreach.program.code import Code, CodeStage

DOWN, UP, REMAINDER, ERROR = range(4)  # the rows of `Workspace.layer`


class WideLayer(NamedTuple):
    """What the slots of a stage's block have in common."""

    is_finite: bool  # if not, a weight of 0 would spoil a sum, and the terms are taken one by one
    width: int  # the columns that are filled in of the rows' models
    first_column: int  # of the slots' own errors, which follow one another
    errors: int


@inlined
def begin_layer(code: Code, stage: CodeStage, has_models: bool, work: Workspace) -> WideLayer:
    """Gathers the slots, and starts the models of the stage's rows with the matrix product."""
    first, size, layer = stage.block_slot, stage.block_size, work.layer
    width = errors = column = 0
    for i in range(size):
        slot = work.slots[first + i]
        layer[DOWN, i], layer[UP, i] = slot.down, slot.up
        layer[REMAINDER, i] = slot.remainder if has_models else 0.0
        width = max(width, slot.width) if has_models else 0
        if has_models and slot.column >= 0:
            column = column if errors else slot.column
            layer[ERROR, errors], work.sources[errors], errors = slot.error, i, errors + 1
    if width:
        for slot in range(first, first + size):
            clear(work.table[slot], work.slots[slot].width, width)
        out = work.table[code.inputs + len(code.nodes) + stage.first_row :]
        shape = stage.past_row - stage.first_row, size, width
        blas.product(out, code.numbers[stage.block :], work.table[first:], shape, False)
    total = 0.0
    for row in range(ERROR + 1):
        total += norm(layer[row], 0, errors if row == ERROR else size)
    return WideLayer(size > 0 and total < np.inf, width, column, errors)


@view
def weights_of(code: Code, stage: CodeStage, row: int) -> Array:
    first = stage.block + (row - stage.first_row) * stage.block_size
    return code.numbers[first : first + stage.block_size]


@reduction
def layer_sums(weights: Array, layer: Array) -> tuple[float, float, float, float, float]:
    """Of one row's terms: their ends as in a slot, the sizes of those, and their remainders."""
    down = up = down_size = up_size = remainder = 0.0
    downs, ups, remainders = layer[DOWN], layer[UP], layer[REMAINDER]
    for i in range(len(weights)):
        size, is_positive, low, high = abs(weights[i]), weights[i] > 0, downs[i], ups[i]
        a, b = size * (low if is_positive else high), size * (high if is_positive else low)
        down, up, down_size, up_size = down + a, up + b, down_size + abs(a), up_size + abs(b)
        remainder += size * remainders[i]
    return down, up, down_size, up_size, remainder


@inlined
def add_errors(weights: Array, layer: WideLayer, work: Workspace, out: Array) -> None:
    """The slots' own columns, to one row's model."""
    own, errors = out[layer.first_column :], work.layer[ERROR]
    if layer.errors == len(weights):
        for i in range(len(weights)):
            own[i] += weights[i] * errors[i]
    else:
        for i in range(layer.errors):
            own[i] += weights[work.sources[i]] * errors[i]
