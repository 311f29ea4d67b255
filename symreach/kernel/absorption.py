"""Order reduction that does not wrap: generators are absorbed by those that stay.

If D = K·A + R, the zonotope of [K, D] lies in that of K, with each generator stretched by the sum
of its row of |A|, plus the box of R. That holds for any A. Boxing in a frame (Lohner, 1987) is the
case of a square K. Here the box is kept to the size of the newest errors, so that losses add up
where those of boxing alone multiply.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import greater
from symreach.arithmetic.vectors import add_scaled, clear, copy, dot, norm, set_scaled
from symreach.common.arrays import Array
from symreach.jit import blas, compiled, routine
from symreach.jit.metering import charge
from symreach.jit.types import Matrices, MatricesView, Matrix
from symreach.kernel.boxing import kth_greatest, reduce_order
from symreach.kernel.taylor import TaylorModels

FLAT = 1e-8  # a direction in which the squared extent is less, relatively, is left to the box
FEEDBACK = 2.0  # times the newest errors: a larger box is feeding on itself
GOLDEN = 0.618034
BLOCK = 32  # columns whose products with all others are taken at once
LENGTH, RANK, BEST, NEAREST, SCALE, METER = range(6)


class Absorbing(NamedTuple):
    """Room for one piece. The first five have a row for each variable."""

    pool: Matrix
    unit: Matrix  # the pool, scaled or made round
    axes: Matrix  # its columns, of length 1
    kept: Matrix  # with just the columns that are kept
    product: Matrix
    shares: Matrix  # (kept, dropped)
    across: Matrix  # a block of columns, as rows
    block: Matrix
    spare: Matrix  # by the rows named above

    @staticmethod
    def of(count: int, pool: int, keep: int) -> Absorbing:
        """For so many variables, generators, and generators to keep."""
        shapes = *[(count, pool)] * 3, (count, keep), (count, pool), (keep, pool - keep)
        return Absorbing(*map(np.zeros, (*shapes, (BLOCK, count), (BLOCK, pool), (6, pool))))


def absorbed(models: TaylorModels, fixed: int, keep: int) -> TaylorModels:
    """With at most `keep` columns past the `fixed` ones, and then one for each variable.

    Columns past those are taken to be the errors that are new since the last call.
    """
    count, width, pieces = models.coefficients.shape
    models = reduce_order(models, fixed, width if keep else 0)
    if width <= fixed + keep or not keep:
        return models
    room = Absorbing.of(count, width + count - fixed, keep)
    out = np.empty((pieces, count, fixed + keep + count))
    _absorb_pieces(models.coefficients, fixed, room, out)
    return models._replace(coefficients=out.transpose(1, 2, 0))


@compiled
def _absorb_pieces(coefficients: MatricesView, fixed: int, room: Absorbing, out: Matrices) -> None:
    for piece in range(len(out)):
        absorb(coefficients[:, fixed:, piece], room, out[piece, :, fixed:])
        for i in range(len(coefficients)):
            for j in range(fixed):
                out[piece, i, j] = coefficients[i, j, piece]


@routine
def absorb(generators: Array, room: Absorbing, out: Array) -> None:
    """Of one zonotope: `out` gets those that are kept, and then a box."""
    (count, pool), keep, scales = room.pool.shape, len(room.shares), room.spare[SCALE]
    for by_all in range(2):
        newest = boxed = 0.0
        for i in range(count):
            copy(room.pool[i], generators[i], pool)
            scales[i] = 1 / (norm(room.pool[i], 0, pool) + TINY)
            set_scaled(room.unit[i], scales[i], room.pool[i], pool)
            newest += norm(room.unit[i], keep + count, pool)
        if by_all:
            _make_round(room.unit, pool)
        _by_nearest(room)
        if by_all:
            _share_the_rest(room)
        stretch(room.pool, room.shares, room.kept, room.product, out)
        for i in range(count):
            boxed += out[i, keep + i] * scales[i]
        charge(room.spare[METER], float(pool * pool * (count + 4)))
        if not boxed > FEEDBACK * newest:
            break


@routine
def stretch(pool: Array, shares: Array, kept: Array, product: Array, out: Array) -> None:
    """The first generators of a zonotope and then those of a box, whose sum holds it.

    `shares` is any (first columns, others). `kept` and `product` are room.
    """
    (count, width), (keep, dropped) = pool.shape, shares.shape
    _mix(pool, shares, kept, product)
    for j in range(keep):
        factor = 1 + norm(shares[j], 0, dropped)
        for i in range(count):
            out[i, j] = kept[i, j] = kept[i, j] * factor
    for i in range(count):
        add_scaled(product[i], -1.0, pool[i, keep:], dropped)
        rest, size = norm(product[i], 0, dropped), norm(kept[i], 0, keep)
        for j in range(count):
            out[i, keep + j] = 0.0
        out[i, keep + i] = rest + (width + 8) * EPS * (rest + 2 * size) + TINY


@routine
def _mix(pool: Array, shares: Array, kept: Array, product: Array) -> None:
    for i in range(len(pool)):
        copy(kept[i], pool[i], len(shares))
    blas.product(product, kept, shares, (len(pool), len(shares), shares.shape[1]), False)


# The proposals of an order and shares, which prove nothing.


@routine
def _by_nearest(room: Absorbing) -> None:
    """Each column that is dropped goes to the one that is most nearly parallel."""
    (count, pool), (keep, dropped), spare = room.pool.shape, room.shares.shape, room.spare
    lengths, ranks, best, nearest = spare[LENGTH], spare[RANK], spare[BEST], spare[NEAREST]
    _find_axes(room)
    for j in range(pool):
        # Longer ones come first, but shuffled, so that a fan of like ones is thinned out evenly.
        ranks[j], best[j] = lengths[j] * (1 + 3 * (GOLDEN * j - np.floor(GOLDEN * j))), 0.0
    for first in range(0, pool, BLOCK):
        for k in range(_cosines(room, first, pool)):
            row, rank = room.block[k], ranks[first + k]
            for j in range(pool):
                best[j] = greater(abs(row[j]) * (rank > ranks[j]), best[j])
    for j in range(pool):
        best[j] = ranks[j] = greater(lengths[j] ** 2 * (1.000001 - best[j] ** 2), 0.0)
    least, chosen = kth_greatest(ranks, pool, keep), 0
    for j in range(pool):
        if best[j] > least:  # swaps, so that each generator is counted once
            for i in range(count):
                room.pool[i, j], room.pool[i, chosen] = room.pool[i, chosen], room.pool[i, j]
                room.unit[i, j], room.unit[i, chosen] = room.unit[i, chosen], room.unit[i, j]
            chosen += 1
    _find_axes(room)
    clear(best, 0, pool)
    clear(nearest, 0, pool)
    for first in range(0, keep, BLOCK):
        for k in range(_cosines(room, first, keep)):
            row = room.block[k]
            clear(room.shares[first + k], 0, dropped)
            for j in range(pool):
                cosine, known, number = row[j], best[j], nearest[j]
                is_nearer = abs(cosine) > abs(known)
                best[j] = cosine if is_nearer else known
                nearest[j] = first + k if is_nearer else number
    for j in range(keep, pool):
        own = int(nearest[j])
        room.shares[own, j - keep] = best[j] * lengths[j] / lengths[own]


@routine
def _find_axes(room: Absorbing) -> None:
    (count, pool), lengths = room.unit.shape, room.spare[LENGTH]
    clear(lengths, 0, pool)
    for i in range(count):
        for j in range(pool):
            lengths[j] += room.unit[i, j] * room.unit[i, j]
    for j in range(pool):
        lengths[j] = np.sqrt(lengths[j]) + FLAT * FLAT
    for i in range(count):
        for j in range(pool):
            room.axes[i, j] = room.unit[i, j] / lengths[j]


@routine
def _cosines(room: Absorbing, first: int, past: int) -> int:
    """Of a block of columns with all. It gives how many the block has."""
    (count, pool), size = room.axes.shape, min(BLOCK, past - first)
    for k in range(size):
        for i in range(count):
            room.across[k, i] = room.axes[i, first + k]
    blas.product(room.block, room.across, room.axes, (size, count, pool), False)
    return size


@routine
def _share_the_rest(room: Absorbing) -> None:
    """What the shares leave goes to all, by least squares."""
    unit, (keep, dropped) = room.unit, room.shares.shape
    _mix(unit, room.shares, room.kept, room.product)
    for i in range(len(unit)):
        add_scaled(unit[i, keep:], -1.0, room.product[i], dropped)
    _make_round(unit, keep)
    for j in range(keep):
        for i in range(len(unit)):
            add_scaled(room.shares[j], unit[i, j], unit[i, keep:], dropped)


@routine
def _make_round(rows: Array, columns: int) -> None:
    """In place: makes them orthonormal in their first columns (Gram and Schmidt)."""
    for i in range(len(rows)):
        for k in range(i):
            add_scaled(rows[i], -dot(rows[i], rows[k], columns), rows[k], rows.shape[1])
        scale = 1 / np.sqrt(dot(rows[i], rows[i], columns) + FLAT)
        set_scaled(rows[i], scale, rows[i], rows.shape[1])
