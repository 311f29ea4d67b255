"""What a cell's margins prove of each part of it, and where that part is best cut."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from symreach.algorithms.invariance.cells.trajectories import UndecidedConstraints
from symreach.algorithms.propagation.initial import NARROWEST
from symreach.arithmetic.scalars import clipped, magnitude, middle, radius
from symreach.common.arrays import Array
from symreach.jit import Record, compiled, inlined
from symreach.jit.types import ArrayType, FlagsView, Indices, IndicesView, Matrix, MatrixView
from symreach.kernel.margins import Margins, factor_within, margin_over
from symreach.kernel.subdivision import Subdivision

LOSS_WORTH = 0.7  # of a volume that is lost, against one that is won, which narrows the gap more
THINNEST_SLAB = 0.2  # of a part: if no more can be decided by one cut, the part is halved
SLAB_SHARE = 0.999  # of the widest such slab, so that rounding does not leave it undecided


class CellPart(Record):
    node: int
    cell: int  # the node that holds it, and that the margins are of
    start: int  # from here to `stop`, a list has the constraints that it may still break
    stop: int
    may_win: bool  # whether the cell has a provisional value
    # The others are found by `judge_parts`.
    is_clear: bool  # proven to keep every constraint that is needed
    loser: int  # a side for which it is proven lost, or 0
    promise: float  # about the share of it that cuts could decide
    axis: int
    cut: float


def judge_parts(
    parts: Array, tree: Subdivision, constraints: UndecidedConstraints, listed: Array
) -> Array:
    """Fills in the parts, and gives the new list that their `start` and `stop` point into."""
    kept = np.empty((parts["stop"] - parts["start"]).sum(), dtype=int)
    _, needed, sides, margins = constraints
    factors = np.empty((2, tree.dim))
    return kept[
        : _judge(parts, tree.lower, tree.upper, margins, needed, sides, listed, factors, kept)
    ]


@compiled
def _judge(
    parts: Annotated[Array, ArrayType(CellPart)],
    lower: MatrixView,
    upper: MatrixView,
    margins: Margins,
    needed: FlagsView,
    sides: IndicesView,
    listed: IndicesView,
    factors: Matrix,
    kept: Indices,
) -> int:
    middles, radii, filled = factors[0], factors[1], 0
    for number in range(len(parts)):
        part = parts[number]
        node, cell, start = part.node, part.cell, filled
        for i in range(len(middles)):
            middles[i], radii[i] = factor_within(
                lower[node, i], upper[node, i], lower[cell, i], upper[cell, i]
            )
        part.is_clear, part.loser = True, 0
        # The constraints that leave the least of it won and the most of it lost, and those shares.
        tightest, won, broken, lost = -1, 1.0 * part.may_win, -1, 0.0
        for place in range(part.start, part.stop):
            index = listed[place]
            lo, hi = margin_over(margins, index, middles, radii)
            if lo > 0:
                continue
            kept[filled], filled = index, filled + 1
            if needed[index]:
                part.is_clear = False
                share = _share_above(lo, hi - 2 * margins.rest[index])
                if share <= won:
                    tightest, won = index, share
            if sides[index]:
                if hi < 0:
                    part.loser = sides[index]
                share = _share_above(-hi, -lo - 2 * margins.rest[index])
                if share > lost:
                    broken, lost = index, share
        part.start, part.stop, part.promise = start, filled, 0.0
        is_win = won > LOSS_WORTH * lost
        index, share, sign = (tightest, won, 1.0) if is_win else (broken, lost, -1.0)
        if index >= 0:
            part.promise = won + LOSS_WORTH * lost
            _place_cut(part, lower[node], upper[node], margins.slopes[index], radii, share, sign)
    return filled


@inlined
def _share_above(lo: float, hi: float) -> float:
    """Of a range, that is positive."""
    return clipped(hi / (hi - lo), 0.0, 1.0) if hi > 0 and hi > lo else 0.0


@inlined
def _place_cut(
    part: CellPart, lo: Array, hi: Array, slopes: Array, radii: Array, share: float, sign: float
) -> None:
    """Across the state that spreads a margin most. `share` of the margin's range is decided, at the
    end where it has this `sign`."""
    axis, steepest, spread = 0, 0.0, 0.0
    for i in range(len(radii)):
        own = abs(slopes[i]) * radii[i]
        spread += own
        if own > steepest and radius(lo[i], hi[i]) > NARROWEST * magnitude(lo[i], hi[i]):
            axis, steepest = i, own
    part.axis, part.cut = axis, middle(lo[axis], hi[axis])
    if steepest == 0:
        part.promise = 0.0
        return
    slab = SLAB_SHARE * (1 - (1 - share) * spread / steepest)
    if slab > THINNEST_SLAB:
        shift = (1 - 2 * slab) * radius(lo[axis], hi[axis])
        cut = part.cut + (shift if sign * slopes[axis] > 0 else -shift)
        part.cut = clipped(cut, lo[axis], hi[axis])
