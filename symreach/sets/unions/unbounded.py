"""The set of a step for which no finite bounds were proven."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.arithmetic.interval import LARGEST
from symreach.common.arrays import Array, within
from symreach.errors import SolverError
from symreach.kernel import supports
from symreach.sets import matrices
from symreach.sets.convex import Convex
from symreach.sets.lazy import Answer, Cover, LazySet, Query
from symreach.sets.matrices import Matrices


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
