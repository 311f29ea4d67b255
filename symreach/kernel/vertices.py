"""One convex piece by its vertices, for compiled loops: outward maps, sums, cuts and hulls.

Contract: as in `polytopes`, a piece is the hull of its points, widened by its margin along each
axis. Each rule leaves one that holds the exact result, and gives the number of its points.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import Pair, greater, lesser
from symreach.common.arrays import Array
from symreach.jit import inlined, routine
from symreach.jit.types import Indices, Matrix, Vector
from symreach.kernel.planar_hull import hull_indices


class ConvexPiece(NamedTuple):
    points: Matrix
    margins: Vector
    spare: Matrix  # as many points again
    values: Vector  # one for each point
    chains: Indices  # two for each
    small: Matrix  # three points

    @staticmethod
    def of(dim: int, room: int) -> ConvexPiece:
        points, spare = np.empty((2, room, dim))
        rest = np.empty(room), np.empty(2 * room, dtype=np.int64), np.zeros((3, dim))
        return ConvexPiece(points, np.zeros(dim), spare, *rest)


@inlined
def widen(margins: Array, axis: int, more: float) -> None:
    margins[axis] = (margins[axis] + more) * (1 + 4 * EPS)


@routine
def extent(points: Array, first: int, past: int, axis: int) -> Pair:
    lo, hi = np.inf, -np.inf
    for k in range(first, past):
        lo, hi = lesser(lo, points[k, axis]), greater(hi, points[k, axis])
    return lo, hi


@routine
def _magnitude(points: Array, count: int, axis: int) -> float:
    lo, hi = extent(points, 0, count, axis)
    return greater(-lo, hi)


@routine
def put_values(
    weights: Array, origin: Array, offset: float, points: Array, margins: Array, out: Array
) -> float:
    """offset + weights · (x - origin) at each point, for weights that are within one rounding.

    It gives how far the true function may be from a mixture of those, over the widened piece. That
    leaves room for adding it to a value.
    """
    rounding = (len(weights) + 6) * EPS
    error = rounding * abs(offset)
    for k in range(len(points)):
        out[k] = offset
    for axis in range(len(weights)):
        weight, start, reach = weights[axis], origin[axis], 0.0
        for k in range(len(points)):
            move = points[k, axis] - start
            out[k], reach = out[k] + weight * move, greater(reach, abs(move))
        error += abs(weight) * (margins[axis] + rounding * reach)
        error += TINY * (1 + reach + margins[axis])
    return error * (1 + rounding)


@routine
def sweep(piece: ConvexPiece, count: int, generator: Array) -> int:
    """Plus the segment ±generator. Each point is followed by its twin."""
    points = piece.points
    for axis in range(len(generator)):
        move = generator[axis]
        if move:
            widen(piece.margins, axis, EPS * (_magnitude(points, count, axis) + abs(move)))
        for k in range(count - 1, -1, -1):
            points[2 * k + 1, axis], points[2 * k, axis] = (
                points[k, axis] - move,
                points[k, axis] + move,
            )
    return 2 * count


@routine
def take_spare(piece: ConvexPiece, count: int) -> int:
    points, spare = piece.points.reshape(-1), piece.spare.reshape(-1)
    for i in range(count * len(piece.margins)):
        points[i] = spare[i]
    return count


@inlined
def _copy_point(out: Array, place: int, points: Array, k: int) -> int:
    for axis in range(points.shape[1]):
        out[place, axis] = points[k, axis]
    return place + 1


@routine
def put_in_order(piece: ConvexPiece, count: int) -> int:
    """In two dimensions or fewer: only its vertices, counter-clockwise."""
    points = piece.points
    if len(piece.margins) == 1:
        points[0, 0], points[1, 0] = extent(points, 0, count, 0)
        return 1 + (points[0, 0] < points[1, 0])
    count, error = hull_indices(points, (0, count), (0, 1), piece.chains)
    widen(piece.margins, 1, error)
    for k in range(count):
        _copy_point(piece.spare, k, points, piece.chains[k])
    return take_spare(piece, count)


@routine
def put_box(piece: ConvexPiece, count: int) -> int:
    """The corners of its box in place of its points."""
    dim = len(piece.margins)
    for axis in range(dim):
        lo, hi = extent(piece.points, 0, count, axis)
        for k in range(1 << dim):
            piece.spare[k, axis] = hi if (k >> axis) & 1 else lo
    return take_spare(piece, 1 << dim)


@routine
def is_prism(points: Array, count: int) -> bool:
    """Whether it is a piece in space times a range of a fourth axis, as `sweep` leaves it."""
    if points.shape[1] != 4 or count % 2:
        return False
    for k in range(count):
        is_twin = points[k, 3] == points[k & 1, 3]
        for axis in range(3):
            is_twin &= points[k, axis] == points[k ^ 1, axis]
        if not is_twin:
            return False
    return True


@routine
def cut(piece: ConvexPiece, count: int, normal: Array) -> int:
    """Keeps where an affine function, which is at least the `values` at the points, is not
    positive. In the plane the points must be in order. If there is no room, it keeps all.

    What is left is the hull of the points inside, and of the crossings from each of them to each
    point outside. `normal` is about that of the function, and lets most crossings be dropped.
    """
    points, heights, dim, inside = piece.points, piece.values, len(piece.margins), 0
    for k in range(count):
        if not abs(heights[k]) < np.inf:
            return count
        inside += heights[k] <= 0
    if inside == 0 or inside == count:
        return inside
    # A prism's edges lie in its two ends, or join a point of one to its twin in the other.
    ends, size = 2 if is_prism(points, count) else 1, 0
    pairs = 0 if dim <= 2 else inside * (count - inside) if ends == 1 else count * count // 8
    if pairs + 2 * count > len(points):
        return count
    for k in range(count):
        if heights[k] <= 0:
            size = _copy_point(piece.spare, size, points, k)
        other = k + 1 if k + 1 < count else 0
        if (dim <= 2 or (ends == 2 and not k & 1)) and (heights[k] <= 0) != (heights[other] <= 0):
            size = _add_crossing(piece, size, k, other)
    for end in range(ends if dim > 2 else 0):
        first = size
        for a in range(end, count, ends):
            for b in range(end, count if heights[a] <= 0 else 0, ends):
                if heights[b] > 0:
                    size = _add_crossing(piece, size, a, b)
        if dim - ends == 2 and size > first:
            size = _outline(piece, first, size, normal)
    for axis in range(dim):
        widen(piece.margins, axis, 8 * EPS * _magnitude(points, count, axis) + TINY)
    return take_spare(piece, size)


@inlined
def _add_crossing(piece: ConvexPiece, place: int, a: int, b: int) -> int:
    share = piece.values[a] / (piece.values[a] - piece.values[b])
    for axis in range(len(piece.margins)):
        start = piece.points[a, axis]
        piece.spare[place, axis] = start + share * (piece.points[b, axis] - start)
    return place + 1


@routine
def _outline(piece: ConvexPiece, first: int, past: int, normal: Array) -> int:
    """Of some spare points that differ in three axes, those on the hull of their shadow in two.

    A dropped point's shadow is a mixture of kept ones. Along the third axis it then misses that
    mixture by at most the spread of all of them about a plane.
    """
    points, tilts, widths = piece.spare, piece.small[0], piece.small[1]
    third, best = 0, -1.0
    for axis in range(3):
        lo, hi = extent(points, first, past, axis)
        widths[axis] = hi - lo
        score = abs(normal[axis]) * (hi - lo + EPS * greater(-lo, hi) + TINY)
        if score > best:
            third, best = axis, score
    x, y, lowest, highest = (third + 1) % 3, (third + 2) % 3, 0.0, 0.0
    for axis in range(3):
        tilts[axis] = normal[axis] / normal[third] if normal[third] else 0.0
    for k in range(first, past):
        level = points[k, third] - points[first, third]
        level += tilts[x] * (points[k, x] - points[first, x])
        level += tilts[y] * (points[k, y] - points[first, y])
        lowest, highest = lesser(lowest, level), greater(highest, level)
    size = widths[third] + abs(tilts[x]) * widths[x] + abs(tilts[y]) * widths[y]
    if not size < np.inf:
        return past
    count, error = hull_indices(points, (first, past), (x, y), piece.chains)
    widen(piece.margins, y, error)
    widen(piece.margins, third, highest - lowest + abs(tilts[y]) * error + 8 * EPS * size + TINY)
    # Those that are kept are marked, and move down in order.
    marks, place = piece.chains[len(points) :], first
    for k in range(first, past):
        marks[k] = 0
    for k in range(count):
        marks[piece.chains[k]] = 1
    for k in range(first, past):
        if marks[k]:
            place = _copy_point(points, place, points, k)
    return place


@routine
def note_miss(
    piece: ConvexPiece, point: int, corners: Array, weights: Array, misses: Array
) -> None:
    """Raises `misses` to at least a point's distance from the hull of some spare points.

    Any weights give a true answer, and those that mix the corners into the point a small one.
    """
    total = 0.0
    for i in range(len(corners)):
        weights[i] = lesser(greater(weights[i], 0.0), 2.0) + TINY
        total += weights[i]
    for axis in range(len(misses)):
        miss = reach = 0.0
        for i in range(len(corners)):
            offset = piece.spare[corners[i], axis] - piece.points[point, axis]
            miss, reach = miss + weights[i] / total * offset, reach + abs(offset)
        miss = abs(miss) + 2 * (len(corners) + 2) * EPS * reach + TINY
        misses[axis] = greater(misses[axis], lesser(miss, np.inf))
