"""Does to many convex pieces what a merged sweep needs, one piece after another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.algorithms.merging.hulls import Thinning, thin
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE, ratio
from symreach.arithmetic.scalars import greater
from symreach.arithmetic.vectors import clear
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.jit import compiled, routine
from symreach.jit.metering import charge
from symreach.jit.types import Indices, Matrices, Matrix, Vector
from symreach.kernel import vertices
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.vertices import ConvexPiece

LOOSE = 4  # times the vertices: what a piece may have between two thinnings
MOST_POINTS = 3_000_000  # within one step


class TooLargeError(Exception):
    """The pieces are too many or unbounded, or the time has run out."""


class AffineMaps(NamedTuple):
    """offsets + matrices · (x - origins), one for each piece. A matrix may be one rounding off."""

    matrices: Matrices
    origins: Matrix
    offsets: Matrix

    @staticmethod
    def of(matrices: Array, offsets: Array, frames: Interval | None = None) -> AffineMaps:
        """With `frames`, the matrices are on the factors of those boxes."""
        if frames is None:
            origins = np.zeros((len(matrices), matrices.shape[2]))
        else:
            matrices, origins = ratio(matrices, frames.radius[:, None]), frames.mid
        return AffineMaps(*(np.array(x, float, order="C") for x in (matrices, origins, offsets)))

    @staticmethod
    def slabs(limits: Interval) -> AffineMaps:
        """Those that are not positive within a box for each piece."""
        count, dim = limits.lo.shape
        sides = np.broadcast_to(np.vstack([np.eye(dim), -np.eye(dim)]), (count, 2 * dim, dim))
        return AffineMaps.of(sides, np.hstack([-limits.hi, limits.lo]))


NO_MAPS = AffineMaps(np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0)))


class Sums(NamedTuple):
    """A zonotope for each piece. Margins grow like intervals under maps, so one that passes
    `small` becomes part of the shape; a generator below that joins the margin."""

    generators: Matrices  # (pieces, count, dim)
    small: Vector


NO_SUMS = Sums(np.zeros((0, 0, 0)), np.zeros(0))


class _Runs(NamedTuple):
    """As `Polytopes`."""

    points: Matrix
    firsts: Indices  # and one more
    margins: Matrix

    @staticmethod
    def of(shapes: Polytopes) -> _Runs:
        firsts = np.zeros(len(shapes) + 1, dtype=np.int64)
        np.cumsum(shapes.counts, out=firsts[1:])
        return _Runs(np.ascontiguousarray(shapes.points), firsts, shapes.margins.copy())


class _Recipe(NamedTuple):
    sources: Indices
    firsts: Indices  # of each result's sources, and one more
    maps: AffineMaps
    sums: Sums
    cuts: AffineMaps
    most: int  # points, to which a piece is thinned
    allowed: int  # in a result


class Reshaper:
    """A piece is thinned to `most` points."""

    def __init__(self, most: int) -> None:
        self._most, self._pieces = most, dict[int, ConvexPiece]()
        self._room = most * most // 2 + 4 * LOOSE * most
        self._thinning = Thinning.of(self._room, most)

    def changed(
        self,
        shapes: Polytopes,
        sources: Array,
        maps: AffineMaps = NO_MAPS,
        sums: Sums = NO_SUMS,
        cuts: AffineMaps = NO_MAPS,
    ) -> tuple[Polytopes, Array]:
        """These pieces mapped, plus their sums, where no cut is positive; and which are left."""
        firsts = np.arange(len(sources) + 1)
        return self._run(
            shapes,
            _Recipe(sources.copy(), firsts, maps, sums, cuts, self._most, LOOSE * self._most),
        )

    def merged(self, shapes: Polytopes, sources: Array, firsts: Array) -> Polytopes:
        """The hull of the `sources` from each of `firsts` up to the next."""
        firsts, most = np.append(firsts, len(sources)), self._most
        return self._run(shapes, _Recipe(sources, firsts, NO_MAPS, NO_SUMS, NO_MAPS, most, most))[0]

    def _run(self, shapes: Polytopes, recipe: _Recipe) -> tuple[Polytopes, Array]:
        count, given = len(recipe.firsts) - 1, _Runs.of(shapes)
        dim = recipe.maps.matrices.shape[1] if len(recipe.maps.matrices) else shapes.dim
        if dim not in self._pieces:
            self._pieces[dim] = ConvexPiece.of(dim, max(self._room, 2 << dim))
        if shapes.counts.max(initial=0) > self._room // 2 or 1 << dim > recipe.most:
            raise TooLargeError
        size = min(count * recipe.allowed, MOST_POINTS if dim <= 2 else MOST_POINTS // dim)
        spend()
        out = _Runs(np.empty((size, dim)), np.zeros(count + 1, np.int64), np.empty((count, dim)))
        if not _reshape(given, recipe, self._pieces[dim], self._thinning, np.zeros(1), out):
            raise TooLargeError
        left = np.flatnonzero(counts := np.diff(out.firsts))
        return Polytopes(out.points[: out.firsts[-1]].copy(), counts[left], out.margins[left]), left


def value_ranges(shapes: Polytopes, sources: Array, maps: AffineMaps) -> Interval:
    """Of each map over its piece among the `sources`, shaped (pieces, rows)."""
    ends, values = np.empty((2, *maps.offsets.shape)), np.empty((shapes.counts.max(initial=0), 1))
    _find_ranges(_Runs.of(shapes), sources.copy(), maps, values, ends)
    return Interval(ends[0], ends[1])


@routine
def _put_row(given: _Runs, source: int, maps: AffineMaps, own: int, row: int, out: Array) -> float:
    points = given.points[given.firsts[source] : given.firsts[source + 1]]
    weights, origin, offset = maps.matrices[own, row], maps.origins[own], maps.offsets[own, row]
    return vertices.put_values(weights, origin, offset, points, given.margins[source], out)


@compiled
def _find_ranges(
    given: _Runs, sources: Indices, maps: AffineMaps, values: Matrix, ends: Matrices
) -> None:
    for own in range(len(sources)):
        count = given.firsts[sources[own] + 1] - given.firsts[sources[own]]
        for row in range(ends.shape[2]):
            error = _put_row(given, sources[own], maps, own, row, values.reshape(-1))
            lo, hi = vertices.extent(values, 0, count, 0)
            if not error <= HUGE:
                lo, hi, error = 0.0, 0.0, np.inf
            ends[0, own, row], ends[1, own, row] = lo - error, hi + error


@compiled
def _reshape(
    given: _Runs, recipe: _Recipe, piece: ConvexPiece, room: Thinning, meter: Vector, out: _Runs
) -> bool:
    """It tells whether all were bounded, and had room."""
    dim = len(piece.margins)
    for own in range(len(out.margins)):
        count = _load(given, recipe, own, piece, room)
        if count < 0:
            return False
        charge(meter, 50.0 * count * dim**3)
        is_single = recipe.firsts[own + 1] - recipe.firsts[own] == 1
        is_ordered = is_single and not (len(recipe.maps.matrices) or len(recipe.sums.generators))
        if len(recipe.sums.generators):
            count = _add_sum(recipe, own, piece, count, room)
            if count < 0:
                return False
        if dim <= 2 and not is_ordered:
            count = vertices.put_in_order(piece, count)
        for row in range(recipe.cuts.offsets.shape[1]):
            count = _cut(recipe, own, row, piece, count, room)
        if count > recipe.allowed:
            count = _thinned(piece, count, recipe.most, room)
        first = out.firsts[own]
        if first + count > len(out.points):
            return False
        for axis in range(dim):
            out.margins[own, axis] = piece.margins[axis]
            for k in range(count):
                out.points[first + k, axis] = piece.points[k, axis]
        out.firsts[own + 1] = first + count
    return True


@routine
def _thinned(piece: ConvexPiece, count: int, most: int, room: Thinning) -> int:
    """In the plane, in order."""
    is_flat = len(piece.margins) <= 2
    count = vertices.put_in_order(piece, count) if is_flat else count
    if count <= most:
        return count
    count = thin(piece, count, most // 2 if is_flat else most, room)
    return vertices.put_in_order(piece, count) if is_flat else count


@routine
def _load(given: _Runs, recipe: _Recipe, own: int, piece: ConvexPiece, room: Thinning) -> int:
    """The points of all its sources, mapped; or -1 if they are unbounded."""
    count, dim, maps = 0, len(piece.margins), recipe.maps
    clear(piece.margins, 0, dim)
    for source in recipe.sources[recipe.firsts[own] : recipe.firsts[own + 1]]:
        first, size = given.firsts[source], given.firsts[source + 1] - given.firsts[source]
        if count + size > len(piece.points):
            count = _thinned(piece, count, recipe.most, room)
        for axis in range(dim):
            margin = given.margins[source, min(axis, given.margins.shape[1] - 1)]
            if len(maps.matrices):
                margin = _put_row(given, source, maps, own, axis, piece.values)
            total = margin
            for k in range(size):
                value = piece.values[k] if len(maps.matrices) else given.points[first + k, axis]
                piece.points[count + k, axis], total = value, total + abs(value)
            if not total <= HUGE * size:
                return -1
            piece.margins[axis] = greater(piece.margins[axis], margin)
        count += size
    return count


@routine
def _add_sum(recipe: _Recipe, own: int, piece: ConvexPiece, count: int, room: Thinning) -> int:
    """Or -1, if it is unbounded."""
    (generators, small), dim, side = recipe.sums, len(piece.margins), piece.small[2]
    for generator in generators[own]:
        axes, is_small = 0, True
        for axis in range(dim):
            if not abs(generator[axis]) <= HUGE:
                return -1
            axes += generator[axis] != 0
            is_small &= abs(generator[axis]) <= small[axis]
        if axes > 1 and not is_small:
            count = vertices.sweep(piece, _halved(recipe, piece, count, room), generator)
            continue
        for axis in range(dim if axes else 0):
            vertices.widen(piece.margins, axis, abs(generator[axis]))
    for axis in range(dim):
        if piece.margins[axis] > small[axis]:
            count = _halved(recipe, piece, count, room)
            clear(side, 0, dim)
            side[axis], piece.margins[axis] = piece.margins[axis], 0.0
            count = vertices.sweep(piece, count, side)
    return count


@routine
def _halved(recipe: _Recipe, piece: ConvexPiece, count: int, room: Thinning) -> int:
    """With so few points that it may be swept."""
    if len(piece.margins) <= 2 and count > 16:
        count = vertices.put_in_order(piece, count)
    return _thinned(piece, count, recipe.most, room) if count > recipe.allowed else count


@routine
def _cut(
    recipe: _Recipe, own: int, row: int, piece: ConvexPiece, count: int, room: Thinning
) -> int:
    normal, origin = recipe.cuts.matrices[own, row], recipe.cuts.origins[own]
    offset, heights = recipe.cuts.offsets[own, row], piece.values
    for may_thin in (True, False):
        if not (count and abs(offset) < np.inf):
            return count
        points = piece.points[:count]
        error = vertices.put_values(normal, origin, offset, points, piece.margins, heights)
        outside = 0
        for k in range(count):
            heights[k] -= error
            outside += heights[k] > 0
        most = recipe.most * (1 + vertices.is_prism(points, count))
        if not (may_thin and len(normal) > 2 and count > most and 0 < outside < count):
            break
        count = _thinned(piece, count, recipe.most, room)
    return vertices.cut(piece, count, normal)
