"""Proposes fewer vertices for a convex piece. The kernel proves how well they hold the old ones.

In a frame where the piece is round, the point that stands out most joins a hull until that has
enough (Barber, Dobkin and Huhdanpaa, 1996). The corners of the facet below each other point are
then moved out from the centre, until it is covered.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from symreach.arithmetic.scalars import greater
from symreach.arithmetic.vectors import add_scaled, clear, copy, dot, set_scaled
from symreach.common.arrays import Array
from symreach.jit import inlined, routine
from symreach.jit.types import ArrayType, Matrix
from symreach.kernel.vertices import ConvexPiece, extent, note_miss, put_box, take_spare, widen

MOST_AXES = 4
FLAT = 1e-7  # of a piece's extent: a thinner direction goes into its margin
JOGGLE = 1e-9  # in a piece's own frame, so that no facet has more corners than a simplex
EXACT = 1e-6  # in that frame: a point that stands out less is on the facet but for rounding
SLIGHT = 1e-7  # a corner's share in a point, below which the corner need not move for it
POOR = 0.25  # of a piece's extent: a proposal that misses by more is worse than its box
FACETS = 16  # for which there is room, for each vertex
BITS = 16  # of a vertex's number in the key of a ridge

KEPT, LIVE, OWNER, RIDGES, VISIBLE, STAMPS = range(6)  # the rows of `Thinning.lists`
HEIGHT, SCALE = MOST_AXES, MOST_AXES + 1  # the last rows of `Thinning.work`


class Thinning(NamedTuple):
    """Room for thinning one piece."""

    local: Matrix  # the points in the round frame, as columns
    work: Matrix
    gauges: Matrix  # of each facet, as a column: the function that is 1 on it; then 1 / its slope
    corners: Annotated[Array, ArrayType(int, 2)]  # of each facet, rising; -1 first if it is gone
    lists: Annotated[Array, ArrayType(int, 2)]
    system: Matrix  # linear equations; then a row for weights, and one for misses

    @staticmethod
    def of(room: int, most: int) -> Thinning:
        facets = FACETS * most
        size = max(room, MOST_AXES * facets)
        floats = (MOST_AXES, size), (MOST_AXES + 2, size), (MOST_AXES + 1, facets)
        whole = np.empty((facets + 1, MOST_AXES + 1), np.int64), np.empty((6, size), np.int64)
        local, work, gauges = map(np.empty, floats)
        return Thinning(local, work, gauges, *whole, np.empty((MOST_AXES + 2, MOST_AXES + 1)))


@routine
def thin(piece: ConvexPiece, count: int, most: int, room: Thinning) -> int:
    """To at most so many points, which must be no fewer than a box has. They are in no order."""
    dim = len(piece.margins)
    rank = _put_local(piece.points, count, room.local) if dim <= MOST_AXES else 0
    if not rank:
        return put_box(piece, count)
    _begin_hull(rank, count, room)
    vertices, facets = _grow_hull(rank, count, min(most - 1, 1 << BITS), room)
    _find_facets(rank, count, vertices, facets, room)
    _cover(piece, rank, count, vertices, room)
    misses = room.system[MOST_AXES + 1]
    for axis in range(dim):
        lo, hi = extent(piece.points, 0, count, axis)
        if not misses[axis] <= POOR * (hi - lo) + FLAT * greater(-lo, hi) + FLAT**40:
            return put_box(piece, count)
    for axis in range(dim):
        widen(piece.margins, axis, misses[axis])
    return take_spare(piece, vertices + 1)


@routine
def _put_local(points: Array, count: int, local: Array) -> int:
    """It gives the number of directions in which the points spread (Gram and Schmidt)."""
    rank, seed = 0, 1
    for axis in range(points.shape[1]):
        row, (lo, hi), total = local[rank], extent(points, 0, count, axis), 0.0
        if not hi > lo:
            continue
        for k in range(count):
            row[k] = (points[k, axis] - lo) / (hi - lo)
            total += row[k]
        for k in range(count):
            row[k] -= total / count
        for earlier in range(rank):
            add_scaled(row, -dot(row, local[earlier], count) / count, local[earlier], count)
        spread = np.sqrt(dot(row, row, count) / count)
        if spread > FLAT:
            set_scaled(row, 1 / spread, row, count)
            rank += 1
    for axis in range(rank):
        for k in range(count):
            seed = (seed * 48271) & 0x7FFFFFFF
            local[axis, k] += JOGGLE * (seed / 2**30 - 1)
    return rank


@routine
def _begin_hull(rank: int, count: int, room: Thinning) -> None:
    """A wide simplex, whose centre becomes the origin."""
    local, rest, kept = room.local, room.work, room.lists[KEPT]
    lengths, along = rest[HEIGHT], rest[SCALE]
    for axis in range(rank):
        copy(rest[axis], local[axis], count)
    for vertex in range(rank + 1):
        clear(lengths, 0, count)
        for axis in range(rank):
            for k in range(count):
                lengths[k] += rest[axis, k] * rest[axis, k]
        far = 0
        for k in range(count):
            far = k if lengths[k] > lengths[far] else far
        kept[vertex] = far
        for k in range(count):
            along[k] = 0.0 if vertex else 1.0
        for axis in range(rank if vertex else 0):
            add_scaled(along, rest[axis, far] / lengths[far], rest[axis], count)
        for axis in range(rank):
            add_scaled(rest[axis], -rest[axis, far], along, count)
    _centre(rank, count, rank + 1, room)


@routine
def _centre(rank: int, count: int, vertices: int, room: Thinning) -> None:
    for axis in range(rank):
        row, total = room.local[axis], 0.0
        for vertex in range(vertices):
            total += row[room.lists[KEPT, vertex]]
        for k in range(count):
            row[k] -= total / vertices


@routine
def _solve(system: Array, size: int) -> None:
    """In place, into the column after the matrix (Gauss and Jordan)."""
    for i in range(size):
        best = i
        for j in range(i + 1, size):
            best = j if abs(system[j, i]) > abs(system[best, i]) else best
        scale = 1 / system[best, i]
        for k in range(i, size + 1):
            system[best, k], system[i, k] = system[i, k], system[best, k] * scale
        for j in range(size):
            factor = system[j, i] if j != i else 0.0
            for k in range(i + 1, size + 1):
                system[j, k] -= factor * system[i, k]


@routine
def _put_gauge(rank: int, facet: int, room: Thinning) -> None:
    system, total = room.system, 0.0
    for i in range(rank):
        system[i, rank] = 1.0
        for axis in range(rank):
            system[i, axis] = room.local[axis, room.lists[KEPT, room.corners[facet, i]]]
    _solve(system, rank)
    for axis in range(rank):
        room.gauges[axis, facet], total = system[axis, rank], total + system[axis, rank] ** 2
    room.gauges[MOST_AXES, facet] = 1 / np.sqrt(total)


@inlined
def _height(rank: int, facet: int, point: int, room: Thinning) -> float:
    total = -1.0
    for axis in range(rank):
        total += room.gauges[axis, facet] * room.local[axis, point]
    return total * room.gauges[MOST_AXES, facet]


@routine
def _grow_hull(rank: int, count: int, most: int, room: Thinning) -> tuple[int, int]:
    """It gives the numbers of vertices and of facets, some of which may be gone."""
    lists, heights = room.lists, room.work[HEIGHT]
    live, owner, fresh, stamps = lists[LIVE], lists[OWNER], lists[VISIBLE], lists[STAMPS]
    vertices = facets = made = rank + 1
    for facet in range(facets):
        for i in range(rank):
            room.corners[facet, i] = i + (i >= facet)
        fresh[facet], stamps[facet] = facet, vertices
        _put_gauge(rank, facet, room)
    for k in range(count):
        live[k], owner[k] = k, 0
    while True:
        left, far = 0, -1
        for k in live[:count]:
            if stamps[owner[k]] == vertices:  # its facet has just gone
                heights[k] = 0.0
                for facet in fresh[:made]:
                    height = _height(rank, facet, k, room)
                    if height > heights[k]:
                        heights[k], owner[k] = height, facet
            if heights[k] > EXACT:
                live[left], left = k, left + 1
                far = k if far < 0 or heights[k] > heights[far] else far
        if far < 0 or vertices >= most:
            return vertices, facets
        lists[KEPT, vertices], count = far, left
        made, facets = _add_vertex(rank, vertices, facets, room)
        if not made:
            return vertices, facets
        vertices += 1


@routine
def _add_vertex(rank: int, vertex: int, facets: int, room: Thinning) -> tuple[int, int]:
    """The facets that it sees give way to a cone over their rim. It gives how many are new, which
    it lists as `VISIBLE`, and how many there are now."""
    corners, gauges, sums = room.corners, room.gauges, room.work[SCALE]
    visible, ridges, seen, rim = room.lists[VISIBLE], room.lists[RIDGES], 0, 0
    clear(sums, 0, facets)
    for axis in range(rank):
        add_scaled(sums, room.local[axis, room.lists[KEPT, vertex]], gauges[axis], facets)
    for facet in range(facets):
        if sums[facet] > 1:
            visible[seen], seen = facet, seen + 1
    for facet in visible[:seen]:
        for missing in range(rank):
            key, twin = 0, 0
            for i in range(rank):
                key = key if i == missing else key << BITS | corners[facet, i]
            while twin < rim and ridges[twin] != key:
                twin += 1
            if twin < rim:  # two visible facets share it
                ridges[twin], rim = ridges[rim - 1], rim - 1
            else:
                ridges[rim], rim = key, rim + 1
    if not rim or facets + rim - seen > gauges.shape[1]:
        return 0, facets
    for place in range(max(seen, rim)):
        if place >= seen:
            visible[place], facets = facets, facets + 1
        facet = visible[place]
        room.lists[STAMPS, facet] = vertex + 1
        if place >= rim:
            corners[facet, 0] = -1
            for axis in range(rank):
                gauges[axis, facet] = 0.0
            continue
        for i in range(rank - 1):
            corners[facet, rank - 2 - i] = ridges[place] >> (BITS * i) & ((1 << BITS) - 1)
        corners[facet, rank - 1] = vertex
        _put_gauge(rank, facet, room)
    return rim, facets


@routine
def _find_facets(rank: int, count: int, vertices: int, facets: int, room: Thinning) -> None:
    """For each point, as its `OWNER`: the one that the ray to it from the centre meets."""
    _centre(rank, count, vertices, room)
    best, sums, owner = room.work[HEIGHT], room.work[SCALE], room.lists[OWNER]
    for k in range(count):
        best[k], owner[k] = -np.inf, -1
    for facet in range(facets):
        if room.corners[facet, 0] < 0:
            continue
        _put_gauge(rank, facet, room)
        set_scaled(sums, room.gauges[0, facet], room.local[0], count)
        for axis in range(1, rank):
            add_scaled(sums, room.gauges[axis, facet], room.local[axis], count)
        for k in range(count):
            value, known, other = sums[k], best[k], owner[k]
            best[k], owner[k] = value if value > known else known, facet if value > known else other


@routine
def _put_shares(rank: int, point: int, room: Thinning) -> float:
    """Of its facet's corners in a point, into its column of `work`. It gives their sum."""
    system, facet, total = room.system, room.lists[OWNER, point], 0.0
    for axis in range(rank):
        system[axis, rank] = room.local[axis, point]
        for i in range(rank):
            system[axis, i] = room.local[axis, room.lists[KEPT, room.corners[facet, i]]]
    _solve(system, rank)
    for i in range(rank):
        room.work[i, point] = greater(system[i, rank], 0.0)
        total += room.work[i, point]
    return total


@routine
def _cover(piece: ConvexPiece, rank: int, count: int, vertices: int, room: Thinning) -> None:
    """The moved vertices and their centre, as spare points; and by how much they miss."""
    scales, kept, owner = room.work[SCALE], room.lists[KEPT], room.lists[OWNER]
    weights, misses = room.system[MOST_AXES], room.system[MOST_AXES + 1, : len(piece.margins)]
    corners = room.corners[-1, : rank + 1]
    for vertex in range(vertices):
        scales[vertex] = 1.0
    for k in range(count):
        total = _put_shares(rank, k, room) if owner[k] >= 0 else 0.0
        for i in range(rank if total > 1 else 0):
            corner = room.corners[owner[k], i]
            scales[corner] = greater(total if room.work[i, k] > SLIGHT else 1.0, scales[corner])
    for axis in range(len(misses)):
        start, total, misses[axis] = piece.points[0, axis], 0.0, 0.0
        for vertex in range(vertices):
            total += piece.points[kept[vertex], axis] - start
        piece.spare[vertices, axis] = centre = start + total / vertices
        for vertex in range(vertices):
            own = piece.points[kept[vertex], axis]
            piece.spare[vertex, axis] = own + (scales[vertex] - 1) * (own - centre)
    for k in range(count):
        corners[rank], weights[rank] = vertices, 1.0
        for i in range(rank):
            corners[i] = min(max(room.corners[max(owner[k], 0), i], 0), vertices - 1)
            weights[i] = room.work[i, k] / scales[corners[i]]
            weights[rank] -= weights[i]
        note_miss(piece, k, corners, weights, misses)
