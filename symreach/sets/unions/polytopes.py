"""A union of polytopes, by their vertices, in bulk arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from symreach.common.arrays import Array, overlaps
from symreach.common.budget import Deadline
from symreach.kernel import polygons, supports
from symreach.kernel.polytopes import Polytopes, convex_hulls
from symreach.kernel.tolerances import tolerance
from symreach.sets import matrices
from symreach.sets.convex import Convex, Polytope, unstacked
from symreach.sets.lazy import Answer, Cover, Query
from symreach.sets.matrices import Matrices
from symreach.sets.unions.base import BATCH_ENTRIES, PieceUnion


@dataclass(frozen=True, eq=False)
class PolytopeUnion(PieceUnion):
    """The hulls of runs of `points`, of lengths `counts`, each widened by `margin` along the axes.

    A piece may be flat. In the plane each run is its hull's corners, counter-clockwise.
    """

    points: Array
    counts: Array
    margin: Array

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def count(self) -> int:
        return len(self.counts)

    @cached_property
    def _shapes(self) -> Polytopes:
        return Polytopes(self.points, self.counts, np.tile(self.margin, (self.count, 1)))

    @property
    def polytopes(self) -> Polytopes:
        return self._shapes

    def _hulls(self, points: Array, owner: Array, margin: Array) -> Self:
        """A piece for each owner, from its points in any order."""
        if points.shape[1] != 2:
            return type(self)(points[np.argsort(owner, kind="stable")], np.bincount(owner), margin)
        hulls = convex_hulls(points, owner)
        return type(self)(hulls.points, hulls.counts, supports.hull_margin(points, margin))

    def build(self) -> Matrices:
        """A weight for each vertex; those of a piece sum to its binary."""
        if not self.count:
            return matrices.empty(self.dim)
        count, origin = self.count, self.points.mean(axis=0)
        picks = matrices.beside(
            [
                matrices.selector(self._shapes.owner, count).T,
                -matrices.selector(range(count), count),
            ]
        )
        one_hot = matrices.diagonal([matrices.zeros(0, len(self.points)), np.ones((1, count))])
        offsets = np.pad((self.points - origin).T, ((0, 0), (0, count)))
        binary = np.arange(offsets.shape[1]) >= len(self.points)
        core = matrices.from_weights(
            offsets,
            origin,
            matrices.above([picks, one_hot]),
            np.eye(1, count + 1, count)[0],
            binary,
        )
        margin = supports.mixture_margin(offsets, self.margin, len(self.points))
        return matrices.minkowski_sum(core, matrices.box(-margin, margin))

    def _list(self) -> list[Convex]:
        return unstacked(self._shapes)

    def _places(self, deadline: Deadline) -> Array:
        return self.points[self._shapes.starts]

    def _enclosed(self, labels: Array, deadline: Deadline) -> Self:
        return self._hulls(self.points, labels[self._shapes.owner], self.margin)

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        if self.dim == 2 or not self.count:
            return super().shadow(coordinates, limit, query)
        flat = self._hulls(
            self.points[:, coordinates], self._shapes.owner, self.margin[coordinates]
        )
        return flat.cover(limit, query)

    def support(self, directions: Array, query: Query) -> Answer:
        batches = np.array_split(
            directions, 1 + len(directions) * len(self.points) // BATCH_ENTRIES
        )
        values = [supports.vertex_support(self.points, self.margin, batch) for batch in batches]
        return Answer(np.concatenate(values))

    def contains(self, points: Array, query: Query) -> Answer:
        found = np.zeros(len(points), dtype=bool)
        if not self.count:
            return Answer(found)
        slack = tolerance(np.ptp(self.points, axis=0), np.abs(self.points).max(axis=0))
        room = self.margin + slack
        if self.dim == 2:
            return Answer(polygons.contains(self._shapes, points, room))
        lower, upper, starts = self._shapes.extent.lo, self._shapes.extent.hi, self._shapes.starts
        i, j = overlaps(points, points, lower - room, upper + room)
        depth = np.minimum(points[i] - lower[j], upper[j] - points[i]) + room
        order = np.argsort(-(depth / (upper - lower + 2 * room)[j]).min(axis=1))  # likeliest first
        for point, piece in zip(i[order].tolist(), j[order].tolist(), strict=True):
            if not found[point]:
                corners = self.points[starts[piece] : starts[piece] + self.counts[piece]]
                found[point] = Polytope(corners, room).holds(points[point])
        return Answer(found)
