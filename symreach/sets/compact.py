"""A refined tube's set without the pieces that add little, made when a query first needs that."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.tolerances import tolerance
from symreach.sets.boxed import FINENESS, Boxed, cut_to, parallelotopes_around
from symreach.sets.clusters import cluster_labels
from symreach.sets.coalescing import coalesced
from symreach.sets.convex import Convex
from symreach.sets.lazy import Answer, Cover, LazySet, Query
from symreach.sets.matrices import Matrices
from symreach.sets.unions import PolytopeUnion, ZonotopeUnion

MOST_ENTRIES = 8000  # of polytopes' points in more than two dimensions; past it they are merged
STRAY_SHARE = 1 / 16  # of the search's shape tolerance, which merging in the plane may add


def compact(given: LazySet, box: Interval, stray: Array) -> LazySet:
    """An outer set, within `box` if the given one is. `stray` is the search's shape tolerance."""
    union = given.base if isinstance(given, Boxed) else given
    if isinstance(union, PolytopeUnion | ZonotopeUnion) and union.dim == 2 and union.count > 1:
        return Compact(given, union, box, stray)
    if isinstance(union, PolytopeUnion) and union.dim > 2 and union.points.size > MOST_ENTRIES:
        return Compact(given, union, box, stray)
    return given


class Deferred(LazySet):
    """A set that is computed on first need, as `made`, and passes its queries on to that."""

    @cached_property
    @abstractmethod
    def made(self) -> LazySet: ...

    def build(self) -> Matrices:
        return self.made.matrices

    def support(self, directions: Array, query: Query) -> Answer:
        return self.made.support(directions, query)

    def pieces(self, limit: int, query: Query) -> list[Convex]:
        return self.made.pieces(limit, query)

    def cover(self, limit: int, query: Query) -> Cover:
        return self.made.cover(limit, query)

    def some_pieces(self, count: int, random: np.random.Generator, query: Query) -> list[Convex]:
        return self.made.some_pieces(count, random, query)

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        return self.made.shadow(coordinates, limit, query)


@dataclass(frozen=True, eq=False)
class Compact(Deferred):
    """The set `made`, which holds `fine`: the part of `union` within `box`."""

    fine: LazySet
    union: PolytopeUnion | ZonotopeUnion
    box: Interval
    stray: Array

    @property
    def dim(self) -> int:
        return self.fine.dim

    @cached_property
    @quietly
    def made(self) -> LazySet:
        if not len(shapes := self.union.polytopes):
            return self.fine
        if self.dim > 2:
            return parallelotopes_around(shapes, _groups(shapes), self.box)
        widths = np.ptp(shapes.points, axis=0)
        fineness = np.minimum(STRAY_SHARE * self.stray, FINENESS * widths)
        fineness += tolerance(widths, np.abs(shapes.points).max(axis=0))
        return Boxed.of(cut_to(coalesced(shapes, fineness), self.box), self.box)

    def contains(self, points: Array, query: Query) -> Answer:
        if self.dim == 2 and "made" not in vars(self):
            answer = self.fine.contains(points, query)
            if answer.values.all():
                return answer
        return self.made.contains(points, query)

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        """In the plane the two sets differ by about a pixel, so the one at hand is drawn."""
        at_hand = self.dim == 2 and self.union.count <= limit
        return (self.fine if at_hand else self.made).shadow(coordinates, limit, query)


def resolved(given: LazySet) -> LazySet:
    return given.made if isinstance(given, Deferred) else given


def _groups(shapes: Polytopes) -> Array:
    """Of neighbours in one mode. A coordinate that is constant in most pieces is a mode."""
    n, extent = shapes.dim, shapes.extent
    constant = (extent.lo == extent.hi).mean(axis=0) > 0.5
    most = max(64, MOST_ENTRIES // (n * (n + 3)))
    modes = np.unique(extent.mid[:, constant], axis=0, return_inverse=True)[1].ravel()
    if modes.max() >= most:
        modes[:] = 0
    places = cluster_labels(extent.mid, most) if len(shapes) > most else np.arange(len(shapes))
    return np.unique(modes * most + places, return_inverse=True)[1]
