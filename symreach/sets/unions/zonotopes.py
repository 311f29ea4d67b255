"""A union of zonotopes, each cut to a box, in bulk arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array, overlaps
from symreach.common.budget import Deadline
from symreach.kernel import polygons, supports, zonotopes
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.tolerances import tolerance
from symreach.sets import matrices
from symreach.sets.boxes import BoxIndex
from symreach.sets.convex import ConstrainedZonotope, Convex, unstacked
from symreach.sets.lazy import Answer, Cover, Query
from symreach.sets.matrices import Matrices
from symreach.sets.unions.base import BATCH_ENTRIES, PieceUnion
from symreach.solve.membership import Membership, membership

SOLID_COST = 50  # parallelotopes whose faces are found in the time that one zonotope's take
MANY = 1000  # zonotopes: more are searched through an index, and are not listed for a support
MOST_LAYERS = 64  # of boxes over a typical point in the plane, for the index to pay
BATCH_POINTS = 16_384


@dataclass(frozen=True, eq=False)
class ZonotopeUnion(PieceUnion):
    """Zonotopes, each cut to a box. Arrays have a leading axis for the pieces."""

    centres: Array
    generators: Array
    lower: Array
    upper: Array

    @property
    def count(self) -> int:
        return len(self.centres)

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    @property
    def are_boxes(self) -> bool:
        return bool((np.count_nonzero(self.generators, axis=1) <= 1).all())

    @cached_property
    def fills_boxes(self) -> bool:
        """Whether each piece is all of its box."""
        reach = np.maximum(self.upper - self.centres, self.centres - self.lower)
        is_filled = (reach <= self._reach + self._slack) & (self.lower <= self.upper)
        return self.are_boxes and bool(is_filled.all())

    @staticmethod
    def of_intervals(parts: Interval) -> ZonotopeUnion:
        """From a column of them, with those that meet joined."""
        order = np.argsort(parts.lo[:, 0])
        low, high = parts.lo[order], np.maximum.accumulate(parts.hi[order])
        gaps = np.flatnonzero(low[1:, 0] > high[:-1, 0])
        joined = Interval(low[np.r_[0, gaps + 1]], high[np.r_[gaps, -1]])
        return ZonotopeUnion(joined.mid, joined.radius[..., None], joined.lo, joined.hi)

    @staticmethod
    def of_boxes(boxes: Interval) -> ZonotopeUnion:
        """From one to a row."""
        sides = boxes.radius[..., None] * np.eye(boxes.lo.shape[1])
        return ZonotopeUnion(boxes.mid, sides, boxes.lo, boxes.hi)

    def projected(self, coordinates: list[int]) -> ZonotopeUnion:
        """Outer: it forgets the limits of the other coordinates."""
        if coordinates == list(range(self.dim)):
            return self
        parts = (self.centres, self.generators, self.lower, self.upper)
        return ZonotopeUnion(*(part[:, coordinates] for part in parts))

    def take(self, which: Array) -> ZonotopeUnion:
        parts = (self.centres, self.generators, self.lower, self.upper)
        return ZonotopeUnion(*(part[which] for part in parts))

    @property
    def sizes(self) -> tuple[int, int, int]:
        if self.count < 2:
            return self.matrices.sizes
        radius = zonotopes.offset_from_box(self.centres, self.lower, self.upper)[1]
        width = int(self.generators.any(axis=1).sum() + np.count_nonzero(radius))
        return 2 * width, self.count, width + 1 + self.dim

    def _piece_at(self, i: int) -> ConstrainedZonotope:
        whole = ConstrainedZonotope(
            self.centres[i], self.generators[i][:, self.generators[i].any(axis=0)]
        )
        return whole.cut(np.eye(self.dim), self.lower[i], self.upper[i])

    def build(self) -> Matrices:
        """The union of the zonotopes, within the union of the boxes under the same binaries."""
        count, dim, _ = self.generators.shape
        if count < 2:
            return self._piece_at(0).matrices() if count else matrices.empty(dim)
        # Lifted by x - y, with y in the box, each piece is a zonotope that must meet x - y = 0.
        offsets, radius = zonotopes.offset_from_box(self.centres, self.lower, self.upper)
        sides = np.concatenate(
            [np.zeros((count, dim, dim)), radius[:, :, None] * np.eye(dim)], axis=1
        )
        generators = np.concatenate([np.tile(self.generators, (1, 2, 1)), sides], axis=2)
        owner, factor = np.nonzero(generators.any(axis=1))
        centres = np.hstack([self.centres, offsets])
        lifted = matrices.union_of_zonotopes(generators[owner, :, factor].T, centres.T, owner)
        joined = lifted.constrained(lifted.G[dim:], -lifted.c[dim:])
        return joined.mapped(matrices.selector(np.arange(dim), 2 * dim))

    @cached_property
    def _polygons(self) -> Polytopes:
        return zonotopes.boxed_zonogons(self.centres, self.generators, self.lower, self.upper)

    @property
    def polytopes(self) -> Polytopes:
        """In the plane alone."""
        return self._polygons

    def _list(self) -> list[Convex]:
        if self.dim == 2:
            return unstacked(self.polytopes)
        return [piece for piece in map(self._piece_at, range(self.count)) if not piece.is_empty]

    def _places(self, deadline: Deadline) -> Array:
        return 0.5 * (self.lower + self.upper)

    def _enclosed(self, labels: Array, deadline: Deadline) -> Self:
        parts = (self.centres, self.generators, self.lower, self.upper)
        return type(self)(*zonotopes.parallelotopes(*parts, labels))

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        """Without the little that the other coordinates' limits cut off, which would take LPs."""
        flat = self.projected(coordinates)
        if self.count and len(coordinates) == 1:
            joined = self.of_intervals(Interval(flat.lower, flat.upper))
            return Cover(list(map(ConstrainedZonotope.between, joined.lower, joined.upper)), True)
        if len(coordinates) == 3 and SOLID_COST * self.count > limit:
            return Cover(flat.merged(limit).pieces(limit, query), False)
        return flat.cover(limit, query)

    def support(self, directions: Array, query: Query) -> Answer:
        if self.count > MANY:
            values, settled = map(
                np.array, zip(*(self._most(d, query) for d in directions), strict=True)
            )
        else:
            values, settled = super().support(directions, query).values, np.array(True)
        ceilings = (
            self.upper @ np.maximum(directions, 0).T + self.lower @ np.minimum(directions, 0).T
        )
        axial = np.abs(directions).sum(axis=1) == np.abs(directions).max(axis=1)
        exact = axial & (np.abs(directions).sum(axis=1) == 1)
        sides = np.where(exact, ceilings.max(axis=0, initial=-np.inf), np.inf)
        return Answer(np.minimum(values, sides), bool(settled.all()))

    @cached_property
    def _reach(self) -> Array:
        return np.abs(self.generators).sum(axis=2)

    def _most(self, direction: Array, query: Query) -> tuple[float, bool]:
        """A support, and whether it is tight. Only the pieces that could win take an LP."""
        width = self.generators.shape[2]
        whole = self.centres @ direction + np.abs(direction @ self.generators).sum(axis=1)
        whole += zonotopes.image_error(direction, self.centres.T, self._reach.T, width)
        boxed = supports.box_supports(self.lower, self.upper, direction[None])[:, 0]
        ceilings, best = np.minimum(whole, boxed), -np.inf
        enough = np.abs(direction) @ self._slack  # so that pieces that tie do not each take an LP
        for piece in np.argsort(-ceilings):
            if (tight := ceilings[piece] <= best + enough) or query.deadline.passed:
                return max(best, ceilings[piece]), tight
            best = max(best, min(ceilings[piece], self._piece_at(piece).extreme(direction).bound))
        return best, True

    @cached_property
    def _slack(self) -> Array:
        low, high = self.lower.min(axis=0), self.upper.max(axis=0)
        return tolerance(0.5 * high - 0.5 * low, np.maximum(-low, high))

    @cached_property
    def _index(self) -> BoxIndex:
        return BoxIndex(self.lower - self._slack, self.upper + self._slack)

    @cached_property
    def _is_layered(self) -> bool:
        """Whether very many boxes lie over a typical point."""
        extent = self.upper.max(axis=0) - self.lower.min(axis=0) + self._slack
        return bool(((self.upper - self.lower) / extent).prod(axis=1).sum() > MOST_LAYERS)

    def _candidates(self, points: Array) -> tuple[Array, Array]:
        """The pairs of a point and a piece whose box holds it."""
        if self.count > MANY:
            return self._index.holding(points)
        return overlaps(points, points, self.lower - self._slack, self.upper + self._slack)

    def _membership(self, points: Array, pieces: Array) -> Membership:
        offsets = points - self.centres[pieces]
        slack = np.broadcast_to(self._slack, offsets.shape)
        return membership(self.generators[pieces], offsets, slack)

    def holding(self, point: Array, among: Array) -> Array:
        """Those among some pieces that hold one point."""
        if not len(among):
            return among
        low, high, slack = self.lower[among], self.upper[among], self._slack
        if not len(near := among[((low <= point + slack) & (point - slack <= high)).all(axis=1)]):
            return near
        inside, outside, _ = self._membership(point, near)
        for k in np.flatnonzero(~(inside | outside)):
            inside[k] = self._piece_at(near[k]).contains(point[None])[0]
        return near[inside]

    def contains(self, points: Array, query: Query) -> Answer:
        if not self.count:
            return Answer(np.zeros(len(points), dtype=bool))
        if self.dim == 2 and (self.count <= MANY or self._is_layered):
            room = self._slack + self.polytopes.margins.max(axis=0, initial=0.0)
            return Answer(polygons.contains(self.polytopes, points, room))
        batches = np.array_split(points, 1 + len(points) // BATCH_POINTS)
        return Answer(np.concatenate(list(map(self._contains, batches))))

    def _contains(self, points: Array) -> Array:
        found = np.zeros(len(points), dtype=bool)
        i, j = self._candidates(points)
        reach = self._reach[j] + self._slack
        order = np.lexsort((np.abs((points[i] - self.centres[j]) / reach).max(axis=1), i))
        i, j = i[order], j[order]
        tiers = np.frexp(np.arange(len(i)) - np.searchsorted(i, i))[1]
        undecided = np.zeros(len(i), dtype=bool)
        for tier in np.unique(tiers):  # each point's likeliest pieces first
            pairs = np.flatnonzero((tiers == tier) & ~found[i])
            for part in np.array_split(
                pairs, 1 + len(pairs) * self.generators[0].size // BATCH_ENTRIES
            ):
                answer = self._membership(points[i[part]], j[part])
                found[i[part[answer.inside]]] = True
                undecided[part] = ~(answer.inside | answer.outside)
        for point, piece in zip(i[undecided].tolist(), j[undecided].tolist(), strict=True):
            found[point] = found[point] or self._piece_at(piece).contains(points[point, None])[0]
        return found
