"""An estimate as a set, whose polytopes are found when they are first asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.algorithms.estimation.estimate import hull
from symreach.algorithms.estimation.templates import polytopes
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array, within
from symreach.kernel.constrained import CutZonotopes
from symreach.kernel.tolerances import tolerance
from symreach.sets.compact import Deferred
from symreach.sets.convex import ConstrainedZonotope
from symreach.sets.lazy import Answer, LazySet, Query
from symreach.sets.unions import Listed


@dataclass(frozen=True, eq=False)
class EstimatedSet(Deferred):
    """`normals` says how many a polytope gets in so many dimensions."""

    estimate: CutZonotopes
    normals: Callable[[int], int]

    @property
    def dim(self) -> int:
        return len(self.estimate.models.remainder)

    @cached_property
    @quietly
    def box(self) -> Interval:
        pieces = self.estimate
        return hull(pieces.ranges(pieces.models)[0] if pieces.size else pieces.models.bounds)

    @cached_property
    @quietly
    def _polytopes(self) -> list[tuple[Array, Interval]]:
        if not self.estimate.size:
            return []
        each = np.arange(self.estimate.size)
        normals, limits = polytopes(self.estimate.boxed(), each, self.normals(self.dim))
        return [(own, limits[:, i]) for i, own in enumerate(normals)]

    @cached_property
    def made(self) -> LazySet:
        n = self.dim
        members = (
            ConstrainedZonotope.between(ends.lo[:n], ends.hi[:n]).cut(
                normals[n:], ends.lo[n:], ends.hi[n:]
            )
            for normals, ends in self._polytopes
        )
        return Listed(tuple(members), n)

    def support(self, directions: Array, query: Query) -> Answer:
        if not (
            (np.count_nonzero(directions, axis=1) == 1)
            & np.isin(directions, (-1, 0, 1)).all(axis=1)
        ).all():
            return super().support(directions, query)
        axes = np.abs(directions).argmax(axis=1)
        return Answer(np.where(directions.sum(axis=1) > 0, self.box.hi[axes], -self.box.lo[axes]))

    def contains(self, points: Array, query: Query) -> Answer:
        found = np.zeros(len(points), dtype=bool)
        for normals, ends in self._polytopes:
            box = ends[: self.dim]
            slack = tolerance(self.box.radius, box.magnitude)
            near = np.flatnonzero(~found & within(points, box.lo - slack, box.hi + slack))
            room = np.abs(normals) @ slack
            found[near] = within(points[near] @ normals.T, ends.lo - room, ends.hi + room)
        return Answer(found)
