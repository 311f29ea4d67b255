"""Unions of many simple pieces, held in arrays: the sets that `System.reach` produces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.common.arrays import Array, overlaps, within
from symreach.common.errors import SolverError
from symreach.kernel.interval import Interval
from symreach.kernel.polygons import HULL_ERROR, Polygons, convex_hulls, zonogons
from symreach.kernel.rounding import EPS
from symreach.sets import matrices
from symreach.sets.clusters import cluster_labels
from symreach.sets.convex import ConstrainedZonotope, Convex, Polygon, tolerance
from symreach.sets.derived import Derived, Lister
from symreach.sets.lazy import Answer, Cover, LazySet, Query, too_many
from symreach.sets.matrices import Matrices
from symreach.solve.membership import membership

SOLID_COST = 50  # parallelotopes whose faces are found in the time that one zonotope's take


@dataclass(frozen=True, eq=False)
class ZonotopeUnion(Derived):
    """Zonotopes, each cut to a box. Arrays have a leading axis for the pieces."""

    centres: Array
    generators: Array
    lower: Array
    upper: Array

    operands = ()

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

    def _section(self, i: int) -> ConstrainedZonotope:
        whole = ConstrainedZonotope(
            self.centres[i], self.generators[i][:, self.generators[i].any(axis=0)]
        )
        return whole.cut(np.eye(self.dim), self.lower[i], self.upper[i])

    def build(self) -> Matrices:
        """The union of the zonotopes, within the union of the boxes under the same binaries."""
        count, dim, _ = self.generators.shape
        if count < 2:
            return self._section(0).matrices() if count else matrices.empty(dim)
        # Lifted by x - y, with y in the box, each piece is a zonotope that must meet x - y = 0.
        middle, radius = 0.5 * (self.lower + self.upper), 0.5 * (self.upper - self.lower)
        radius = radius + 4 * EPS * (radius + np.abs(middle) + np.abs(self.centres))
        sides = np.concatenate(
            [np.zeros((count, dim, dim)), radius[:, :, None] * np.eye(dim)], axis=1
        )
        generators = np.concatenate([np.tile(self.generators, (1, 2, 1)), sides], axis=2)
        owner, factor = np.nonzero(generators.any(axis=1))
        centres = np.hstack([self.centres, self.centres - middle])
        lifted = matrices.union_of_zonotopes(generators[owner, :, factor].T, centres.T, owner)
        joined = lifted.constrained(lifted.G[dim:], -lifted.c[dim:])
        return joined.mapped(matrices.selector(np.arange(dim), 2 * dim))

    @cached_property
    def _polygons(self) -> tuple[Polygons, Array]:
        shapes, margin = zonogons(self.centres, self.generators)
        left = np.arange(len(shapes))
        for axis in range(2):
            shapes, kept = shapes.between(
                axis, (self.lower - margin)[left, axis], (self.upper + margin)[left, axis]
            )
            left = left[kept]
        return shapes, 2 * margin[left]

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        if len(self.centres) > limit:
            raise too_many(limit)
        if self.dim == 2:
            shapes, margins = self._polygons
            return list(map(Polygon, shapes.split(), margins))
        sections = map(self._section, range(len(self.centres)))
        return [section for section in sections if not section.is_empty]

    def cover(self, limit: int, query: Query) -> Cover:
        exact = len(self.centres) <= limit
        return Cover((self if exact else self.merged(limit)).pieces(limit, query), exact)

    def merged(self, most: int) -> ZonotopeUnion:
        """Each group of neighbours within one parallelotope along its principal axes."""
        _, dim, factors = self.generators.shape
        labels = cluster_labels(0.5 * (self.lower + self.upper), most)
        order = np.argsort(labels, kind="stable")
        labels, starts = labels[order], np.searchsorted(labels[order], np.arange(labels.max() + 1))
        lower, upper = (
            np.minimum.reduceat(self.lower[order], starts),
            np.maximum.reduceat(self.upper[order], starts),
        )
        origin, scale = (
            0.5 * (lower + upper),
            upper - lower + 1e-9 * np.maximum(-lower, upper) + 1e-100,
        )
        offsets = ((self.centres[order] - origin[labels]) / scale[labels])[..., None]
        spans = np.concatenate([offsets, self.generators[order] / scale[labels, :, None]], axis=2)
        axes = np.linalg.eigh(np.add.reduceat(spans @ spans.transpose(0, 2, 1), starts))[1]
        along = axes[labels].transpose(0, 2, 1) @ spans
        reach = np.abs(along[..., 1:]).sum(axis=2)
        sides = Interval(
            np.minimum.reduceat(along[..., 0] - reach, starts),
            np.maximum.reduceat(along[..., 0] + reach, starts),
        )
        rounding = (
            16
            * (dim + factors)
            * EPS
            * (sides.magnitude.sum(axis=1) + (np.abs(origin) / scale).sum(axis=1))
        )
        centres = origin + scale * (axes @ sides.mid[..., None])[..., 0]
        return ZonotopeUnion(
            centres,
            scale[..., None] * axes * (sides.radius + rounding[:, None])[:, None],
            lower,
            upper,
        )

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        """Without the little that the other coordinates' limits cut off, which would take LPs."""
        parts = (self.centres, self.generators, self.lower, self.upper)
        flat = ZonotopeUnion(*(part[:, coordinates] for part in parts))
        if len(self.centres) and len(coordinates) == 1:
            joined = self.of_intervals(Interval(flat.lower, flat.upper))
            return Cover(list(map(ConstrainedZonotope.between, joined.lower, joined.upper)), True)
        if len(coordinates) == 3 and SOLID_COST * len(self.centres) > limit:
            return Cover(flat.merged(limit).pieces(limit, query), False)
        return flat.cover(limit, query)

    def support(self, directions: Array, query: Query) -> Answer:
        values = super().support(directions, query).values
        ceilings = (
            self.upper @ np.maximum(directions, 0).T + self.lower @ np.minimum(directions, 0).T
        )
        axial = np.abs(directions).sum(axis=1) == np.abs(directions).max(axis=1)
        exact = axial & (np.abs(directions).sum(axis=1) == 1)
        return Answer(
            np.where(exact, np.minimum(values, ceilings.max(axis=0, initial=-np.inf)), values)
        )

    def contains(self, points: Array, query: Query) -> Answer:
        found = np.zeros(len(points), dtype=bool)
        if not len(self.centres):
            return Answer(found)
        low, high = self.lower.min(axis=0), self.upper.max(axis=0)
        slack = tolerance(0.5 * high - 0.5 * low, np.maximum(-low, high))
        if self.dim == 2:
            shapes, margins = self._polygons
            return Answer(shapes.contains(points, slack + margins.max(axis=0, initial=0.0)))
        i, j = overlaps(points, points, self.lower - slack, self.upper + slack)
        reach = np.abs(self.generators).sum(axis=2) + slack
        order = np.lexsort((np.abs((points[i] - self.centres[j]) / reach[j]).max(axis=1), i))
        i, j = i[order], j[order]
        rank = np.arange(len(i)) - np.searchsorted(i, i)
        undecided = np.zeros(len(i), dtype=bool)
        for tier in np.unique(np.frexp(rank)[1]):  # each point's likeliest pieces first
            pairs = np.flatnonzero((np.frexp(rank)[1] == tier) & ~found[i])
            for part in np.array_split(
                pairs, 1 + len(pairs) * self.generators[0].size // 2_000_000
            ):
                offsets = points[i[part]] - self.centres[j[part]]
                answer = membership(
                    self.generators[j[part]], offsets, np.broadcast_to(slack, offsets.shape)
                )
                found[i[part[answer.inside]]] = True
                undecided[part] = ~(answer.inside | answer.outside)
        for point, piece in zip(i[undecided].tolist(), j[undecided].tolist(), strict=True):
            found[point] = found[point] or self._section(piece).contains(points[point, None])[0]
        return Answer(found)


@dataclass(frozen=True, eq=False)
class PolygonUnion(Derived):
    """The arrays of `Polygons`, each widened by `margin` along the axes."""

    points: Array
    counts: Array
    margin: Array

    operands = ()
    dim = 2

    @cached_property
    def _shapes(self) -> Polygons:
        return Polygons(self.points, self.counts, np.ones(len(self.points), dtype=bool))

    def build(self) -> Matrices:
        """A weight for each vertex; those of a polygon sum to its binary."""
        count, origin = len(self.counts), self.points.mean(axis=0)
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
        margin = self.margin + len(self.points) * EPS * np.abs(offsets).sum(axis=1)
        return matrices.minkowski_sum(core, matrices.box(-margin, margin))

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        if len(self.counts) > limit:
            raise too_many(limit)
        return [Polygon(corners, self.margin) for corners in self._shapes.split()]

    def cover(self, limit: int, query: Query) -> Cover:
        shapes = self._shapes
        if len(shapes) <= limit:
            return Cover(self.pieces(limit, query), True)
        labels = cluster_labels(shapes.points[shapes.starts], limit)
        shapes = convex_hulls(shapes.points, labels[shapes.owner], shapes.marks)
        margin = self.margin + HULL_ERROR * np.ptp(self.points, axis=0)
        return Cover([Polygon(corners, margin) for corners in shapes.split()], False)

    def contains(self, points: Array, query: Query) -> Answer:
        slack = tolerance(np.ptp(self.points, axis=0), np.abs(self.points).max(axis=0))
        return Answer(self._shapes.contains(points, self.margin + slack))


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
        largest = 0.5 * np.finfo(float).max
        return matrices.box(np.maximum(self.lower, -largest), np.minimum(self.upper, largest))

    def support(self, directions: Array, query: Query) -> Answer:
        ends = np.where(directions > 0, self.upper, np.where(directions < 0, self.lower, 0.0))
        return Answer(
            (directions * ends + (self.dim + 1) * EPS * np.abs(directions * ends)).sum(axis=1)
        )

    def contains(self, points: Array, query: Query) -> Answer:
        return Answer(within(points, self.lower, self.upper))

    def pieces(self, limit: int, query: Query) -> list[Convex]:
        raise SolverError(
            "No finite bounds were proven for this set. Give System.reach a longer time_limit."
        )

    def cover(self, limit: int, query: Query) -> Cover:
        return Cover(self.pieces(limit, query), True)
