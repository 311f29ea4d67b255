"""Order reduction by boxing (Girard, HSCC 2005).

Past some fixed columns, the generators that a box would enclose worst are kept, and the rest are
boxed. The remainder joins the box, and no longer grows like an interval.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import greater
from symreach.arithmetic.vectors import clear, norm
from symreach.common.arrays import Array
from symreach.jit import compiled, routine
from symreach.jit.types import Matrices, MatricesView, Matrix, MatrixView
from symreach.kernel.taylor import TaylorModels


def reduce_order(models: TaylorModels, fixed: int, keep: int) -> TaylorModels:
    """With the `fixed` columns, at most `keep` of the others, and then one for each variable."""
    count, width, pieces = models.coefficients.shape
    fixed = min(fixed, width)
    out = np.empty((pieces, count, min(width, fixed + keep) + count))
    work = np.empty((count + 3, width + count))
    _reduce_pieces(models.coefficients, models.remainder, fixed, work, out)
    return TaylorModels(out.transpose(1, 2, 0), np.zeros((count, pieces)), models.bounds)


@compiled
def _reduce_pieces(
    coefficients: MatricesView, remainder: MatrixView, fixed: int, work: Matrix, out: Matrices
) -> None:
    count, width, pieces = coefficients.shape
    past, box = out.shape[2] - count, work[count]
    for piece in range(pieces):
        for i in range(count):
            box[i] = remainder[i, piece]
            for j in range(width):
                work[i, j] = coefficients[i, j, piece]
        kept = width
        if width > past:
            kept = box_the_least(work, box, count, width, fixed, past - fixed, work[count + 1 :])
        for i in range(count):
            for j in range(kept):
                out[piece, i, j] = work[i, j]
            clear(out[piece, i], kept, past + count)
            out[piece, i, past + i] = box[i]


@routine
def box_the_least(
    forms: Array, box: Array, count: int, width: int, fixed: int, keep: int, spare: Array
) -> int:
    """In place, for the first `count` rows: adds to `box` what it drops, and gives the new width.

    A generator along an axis is always dropped, which loses nothing. `spare` has two rows.
    """
    scores, peaks, pool = spare[0], spare[1], width - fixed
    clear(scores, 0, pool)
    clear(peaks, 0, pool)
    for i in range(count):
        own = forms[i, fixed:]
        scale = 1 / (norm(own, 0, pool) + TINY)
        for j in range(pool):
            size = abs(own[j]) * scale
            scores[j], peaks[j] = scores[j] + size, greater(peaks[j], size)
    for j in range(pool):
        scores[j] = peaks[j] = greater(scores[j] - peaks[j], 0.0)
    least = kth_greatest(peaks, pool, keep) if pool > keep else 0.0
    ties, kept, sources = keep if least > 0 else 0, 0, peaks
    for j in range(pool):
        ties -= scores[j] > least
    for j in range(pool):
        is_tie = scores[j] == least and ties > 0
        if scores[j] > least or is_tie:
            sources[kept], kept, ties = j, kept + 1, ties - is_tie
    for i in range(count):
        own = forms[i, fixed:]
        for k in range(kept):  # swaps, so that each generator is counted once
            j = int(sources[k])
            own[k], own[j] = own[j], own[k]
        box[i] = (box[i] + norm(own, kept, pool)) * (1 + (pool + 2) * EPS)
    return fixed + kept


@routine
def kth_greatest(values: Array, count: int, rank: int) -> float:
    """From 0 on, among the first values, which it reorders (Hoare, 1961). None is NaN."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return values[rank]
