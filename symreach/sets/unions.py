"""Unions of convex pieces that are at hand, as objects or in bulk arrays."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from symreach.arithmetic.interval import LARGEST, Interval
from symreach.common.arrays import Array, axis_directions, overlaps, within
from symreach.common.budget import Deadline
from symreach.errors import SolverError
from symreach.kernel import supports, zonotopes
from symreach.kernel.polygons import Polygons, convex_hulls
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.tolerances import tolerance
from symreach.sets import matrices
from symreach.sets.boxes import BoxIndex
from symreach.sets.clusters import cluster_labels
from symreach.sets.convex import ConstrainedZonotope, Convex, Polygon, Polytope
from symreach.sets.derived import Derived, Lister
from symreach.sets.lazy import (
    Answer,
    Cover,
    LazySet,
    PieceLimitError,
    Query,
    out_of_time,
    support_of_pieces,
    too_many,
)
from symreach.sets.matrices import Matrices
from symreach.solve.membership import Membership, membership

SOLID_COST = 50  # parallelotopes whose faces are found in the time that one zonotope's take
PLANE_DIRECTIONS = 32
LEAST_VARIANCE = 1e-8  # of the greatest: a thinner group gets the directions of one this thin
BATCH_ENTRIES = 2_000_000  # of an array that is made in one call
MANY = 1000  # zonotopes: more are searched through an index, and are not listed for a support
MOST_LAYERS = 64  # of boxes over a typical point in the plane, for the index to pay
BATCH_POINTS = 16_384


class PieceUnion(Derived):
    """A union of `count` convex pieces.

    A subclass stores them, and says how to list them, where they lie and how to enclose a group.
    Every query follows from that; it overrides one only to answer for all pieces at once.
    """

    operands = ()

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def _list(self) -> list[Convex]:
        """The pieces; those proven empty may be left out."""

    @abstractmethod
    def _places(self, deadline: Deadline) -> Array:
        """A point at or near each piece."""

    @abstractmethod
    def _enclosed(self, labels: Array, deadline: Deadline) -> Self:
        """One piece around all those whose places have the same label."""

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        if self.count > limit:
            raise too_many(limit)
        return self._list()

    def merged(self, most: int, deadline: Deadline | None = None) -> Self:
        """An outer union of at most this many pieces, each around a group of neighbours."""
        if not self.count:
            return self
        deadline = deadline or Deadline(None)
        return self._enclosed(cluster_labels(self._places(deadline), most), deadline)

    def cover(self, limit: int, query: Query) -> Cover:
        if self.count <= limit:
            return Cover(self.pieces(limit, query), True)
        try:
            return Cover(self.merged(limit, query.share(0.5).deadline)._list(), False)
        except PieceLimitError:
            return super().cover(limit, query)


@dataclass(frozen=True, eq=False)
class Listed(PieceUnion):
    """Convex sets of any kind. A group is enclosed by its supports along a few directions."""

    members: tuple[Convex, ...]
    space: int

    @property
    def dim(self) -> int:
        return self.space

    @property
    def count(self) -> int:
        return len(self.members)

    def build(self) -> Matrices:
        parts = [member.section.matrices() for member in self.members]
        return matrices.union(parts) if parts else matrices.empty(self.space)

    def _list(self) -> list[Convex]:
        return list(self.members)

    def _marked(self, deadline: Deadline) -> list[tuple[Convex, Array]]:
        """The members that are not empty, each with some of its extreme points."""
        known = vars(self).setdefault("_landmarks", {})
        for member in self.members:
            if member not in known:
                if deadline.passed:
                    raise out_of_time()
                known[member] = _landmarks(member, self.dim)
        return [(member, points) for member, points in known.items() if len(points)]

    def _places(self, deadline: Deadline) -> Array:
        return np.array([points.mean(axis=0) for _, points in self._marked(deadline)])

    def _enclosed(self, labels: Array, deadline: Deadline) -> Self:
        marked, polytopes = self._marked(deadline), []
        for label in np.unique(labels):
            if deadline.passed:
                raise out_of_time()
            group, points = zip(*(marked[k] for k in np.flatnonzero(labels == label)), strict=True)
            polytopes.append(_around(list(group), _template(np.vstack(points))))
        return type(self)(tuple(polytopes), self.dim)


def _landmarks(piece: Convex, dim: int) -> Array:
    if isinstance(piece, Polytope):
        return piece.corners
    extremes = piece.section.extremes(axis_directions(dim))
    return np.array([optimum.point for optimum in extremes if optimum.point is not None])


def _template(points: Array) -> Array:
    """The axes, then directions that suit the shape of `points`."""
    dim = points.shape[1]
    scale = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    unit = (points - points.mean(axis=0)) / scale
    variances, axes = np.linalg.eigh(unit.T @ unit)
    variances = np.maximum(variances, LEAST_VARIANCE * variances.max() or 1.0)
    whiten = axes.T / np.sqrt(variances)[:, None] / scale
    if dim == 2:
        angles = np.linspace(0, np.pi, PLANE_DIRECTIONS // 2, endpoint=False)
        whiten = np.column_stack([np.cos(angles), np.sin(angles)]) @ whiten
    return np.vstack([np.eye(dim), whiten / np.abs(whiten).max(axis=1, keepdims=True)])


def _around(pieces: list[Convex], normals: Array) -> ConstrainedZonotope:
    """A polytope around the pieces, with two planes for each normal; the axes come first."""
    dim = normals.shape[1]
    high, low = np.split(support_of_pieces(pieces, np.vstack([normals, -normals])), 2)
    low, high = np.minimum(-low, high), np.maximum(-low, high)
    box = ConstrainedZonotope.between(low[:dim], high[:dim])
    return box.cut(normals[dim:], low[dim:], high[dim:])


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
    def _polygons(self) -> tuple[Polygons, Array]:
        return zonotopes.boxed_zonogons(self.centres, self.generators, self.lower, self.upper)

    @property
    def polytopes(self) -> Polytopes:
        """In the plane alone."""
        shapes, margins = self._polygons
        return Polytopes(shapes.points, shapes.counts, margins)

    def _list(self) -> list[Convex]:
        if self.dim == 2:
            shapes, margins = self._polygons
            return list(map(Polygon, shapes.split(), margins))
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

    def holding(self, point: Array) -> Array:
        """The rising indices of the pieces that hold one point."""
        if not self.count:
            return np.zeros(0, dtype=int)
        near = np.sort(self._candidates(point[None])[1])
        inside, outside, _ = self._membership(point, near)
        for k in np.flatnonzero(~(inside | outside)):
            inside[k] = self._piece_at(near[k]).contains(point[None])[0]
        return near[inside]

    def contains(self, points: Array, query: Query) -> Answer:
        if not self.count:
            return Answer(np.zeros(len(points), dtype=bool))
        if self.dim == 2 and (self.count <= MANY or self._is_layered):
            shapes, margins = self._polygons
            return Answer(shapes.contains(points, self._slack + margins.max(axis=0, initial=0.0)))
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
    def _shapes(self) -> Polygons:
        """The runs. Its geometry holds only in the plane."""
        return Polygons(self.points, self.counts, np.ones(len(self.points), dtype=bool))

    @property
    def polytopes(self) -> Polytopes:
        return Polytopes(self.points, self.counts, np.tile(self.margin, (self.count, 1)))

    def _hulls(self, points: Array, owner: Array, margin: Array) -> Self:
        """A piece for each owner, from its points in any order."""
        if points.shape[1] != 2:
            return type(self)(points[np.argsort(owner, kind="stable")], np.bincount(owner), margin)
        hulls = convex_hulls(points, owner, owner >= 0)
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
        kind = Polygon if self.dim == 2 else Polytope
        return [kind(corners, self.margin) for corners in self._shapes.split()]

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
            return Answer(self._shapes.contains(points, room))
        (lower, upper), starts = self._boxes, self._shapes.starts
        i, j = overlaps(points, points, lower - room, upper + room)
        depth = np.minimum(points[i] - lower[j], upper[j] - points[i]) + room
        order = np.argsort(-(depth / (upper - lower + 2 * room)[j]).min(axis=1))  # likeliest first
        for point, piece in zip(i[order].tolist(), j[order].tolist(), strict=True):
            if not found[point]:
                corners = self.points[starts[piece] : starts[piece] + self.counts[piece]]
                found[point] = Polytope(corners, room).holds(points[point])
        return Answer(found)

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        return self._shapes.ranges(self.points)


@dataclass(frozen=True, eq=False)
class Unbounded(LazySet):
    """A box with an infinite side: all that a search cut short may know of a late step."""

    lower: Array
    upper: Array

    @property
    def dim(self) -> int:
        return len(self.lower)

    def build(self) -> Matrices:
        """As wide as floats allow."""
        largest = 0.5 * LARGEST
        return matrices.box(np.maximum(self.lower, -largest), np.minimum(self.upper, largest))

    def support(self, directions: Array, query: Query) -> Answer:
        return Answer(supports.open_box_support(self.lower, self.upper, directions))

    def contains(self, points: Array, query: Query) -> Answer:
        return Answer(within(points, self.lower, self.upper))

    def pieces(self, limit: int, query: Query) -> list[Convex]:
        raise SolverError(
            "No finite bounds were proven for this set. Give System.reach a longer time_limit."
        )

    def cover(self, limit: int, query: Query) -> Cover:
        return Cover(self.pieces(limit, query), True)
