"""Sets that are held within a tube's bounds, and their enclosures by fewer pieces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array, axis_directions
from symreach.common.budget import Deadline
from symreach.kernel import zonotopes
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.tolerances import tolerance
from symreach.sets import geometry
from symreach.sets.clusters import cluster_labels
from symreach.sets.coalescing import with_fewer_corners
from symreach.sets.convex import Convex, stacked_outlines
from symreach.sets.derived import Clipped, Lister
from symreach.sets.lazy import Answer, Cover, LazySet, Query
from symreach.sets.matrices import Matrices
from symreach.sets.unions import Listed, PolytopeUnion, Unbounded, ZonotopeUnion

FINENESS = 1 / 640  # of a set's width: a pixel in a picture of that set alone


@dataclass(frozen=True, eq=False)
class Boxed(Clipped):
    """Polytopes within a box. If only their margin reaches past it, they are left uncut."""

    base: PolytopeUnion

    @staticmethod
    def of(shapes: Polytopes, box: Interval) -> Boxed:
        union = PolytopeUnion(shapes.points, shapes.counts, shapes.margins.max(axis=0, initial=0.0))
        return Boxed(union, axis_directions(shapes.dim), np.r_[box.hi, -box.lo])

    @cached_property
    def _fits(self) -> bool:
        points = self.base.points
        if not len(points):
            return True
        slack = tolerance(np.ptp(points, axis=0), np.abs(points).max(axis=0)) + self.base.margin
        return bool(((points @ self.H.T).max(axis=0) <= self.h + np.tile(slack, 2)).all())

    def build(self) -> Matrices:
        return self.base.matrices if self._fits else super().build()

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        if self._fits:
            return self.base.combine(pieces_of, limit, query)
        return super().combine(pieces_of, limit, query)

    def support(self, directions: Array, query: Query) -> Answer:
        answer = (self.base.support if self._fits else super().support)(directions, query)
        sides = np.where((directions[:, None] == self.H).all(axis=2), self.h, np.inf)
        return answer._replace(values=np.minimum(answer.values, sides.min(axis=1)))

    def contains(self, points: Array, query: Query) -> Answer:
        return (self.base.contains if self._fits else super().contains)(points, query)

    def cover(self, limit: int, query: Query) -> Cover:
        return (self.base.cover if self._fits else super().cover)(limit, query)

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        """Without what the other coordinates' limits cut off, which would take LPs."""
        if self._fits:
            return self.base.shadow(coordinates, limit, query)
        shapes, (high, low) = self.base.polytopes, np.split(self.h, 2)
        flat = Polytopes(
            shapes.points[:, coordinates], shapes.counts, shapes.margins[:, coordinates]
        )
        if flat.dim > 2:
            return self.base.shadow(coordinates, limit, query)
        box = Interval(-low[coordinates], high[coordinates])
        return Boxed.of(cut_to(flat.merged(np.arange(len(flat))), box), box).cover(limit, query)


def clipped(base: LazySet, H: Array, h: Array) -> Clipped:
    """{x in base : H x <= h}, as the class that answers fastest."""
    if isinstance(base, PolytopeUnion) and np.array_equal(H, axis_directions(base.dim)):
        return Boxed(base, H, h)
    return Clipped(base, H, h)


def cut_to(shapes: Polytopes, box: Interval) -> Polytopes:
    """For two dimensions or fewer: in more, each cut multiplies the points."""
    for axis in range(shapes.dim):
        if len(shapes):
            low, high = (np.full(len(shapes), end[axis]) for end in (box.lo, box.hi))
            shapes = shapes.slab(axis, low, high)[0]
    return shapes


def parallelotopes_around(shapes: Polytopes, labels: Array, box: Interval) -> ZonotopeUnion:
    """One for each label, cut to its pieces' own box and to `box`."""
    groups, points = shapes.merged(labels), shapes.points
    centres, generators, _, _ = zonotopes.parallelotopes(
        points, np.zeros((*points.shape, 0)), points, points, labels[shapes.owner]
    )
    generators = np.concatenate([generators, groups.margins[:, None] * np.eye(shapes.dim)], axis=2)
    return _within(ZonotopeUnion(centres, generators, groups.box.lo, groups.box.hi), box)


def _within(union: ZonotopeUnion, box: Interval) -> ZonotopeUnion:
    lower, upper = np.maximum(union.lower, box.lo), np.minimum(union.upper, box.hi)
    met = (lower <= upper).all(axis=1)
    return ZonotopeUnion(union.centres[met], union.generators[met], lower[met], upper[met])


def enclosure(given: LazySet, count: int, box: Interval, query: Query) -> LazySet:
    """At most `count` pieces within `box`, around the part of the set that lies in it."""
    if (box.lo > box.hi).any():
        return Listed((), given.dim)
    union = given.base if isinstance(given, Boxed) else given
    if isinstance(given, Unbounded) or (
        isinstance(union, ZonotopeUnion | PolytopeUnion) and union.count <= count
    ):
        return given
    if isinstance(union, ZonotopeUnion) and union.dim != 2:
        return _within(union.merged(count), box)
    if isinstance(union, PolytopeUnion) and union.dim != 2:
        shapes = union.polytopes
        return parallelotopes_around(shapes, cluster_labels(shapes.extent.mid, count), box)
    cover = given.cover(max(8 * count, 256), query).pieces
    if given.dim == 2:
        return _in_the_plane(stacked_outlines(cover), count, box)
    around = geometry.enclosure(cover, count, given.dim, Deadline(None))
    return Listed(tuple(p.cut(np.eye(given.dim), box.lo, box.hi) for p in around), given.dim)


def _in_the_plane(shapes: Polytopes, count: int, box: Interval) -> LazySet:
    if not len(shapes):
        return Listed((), 2)
    apart = len(shapes) <= count
    hulls = shapes.merged(
        np.arange(len(shapes)) if apart else cluster_labels(shapes.extent.mid, count)
    )
    fewer = with_fewer_corners(hulls, FINENESS * np.ptp(hulls.points, axis=0))
    return Boxed.of(cut_to(fewer, box), box)
