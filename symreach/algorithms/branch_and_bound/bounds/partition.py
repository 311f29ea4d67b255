"""Regions, open and closed, that at all times hold every trajectory."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.tree import Splits, SplitTree
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.taylor import meet


class Partition:
    """A region is closed once nobody needs better bounds on it. It still counts."""

    def __init__(self, problem: ReachProblem) -> None:
        self.open = Regions.roots_of(problem)
        self.tree = SplitTree(len(self.open))
        self._is_total = problem.transition.layout.is_total
        self._proven = self.open.hull  # for all regions at once
        self._closed: list[Regions] = []
        self._all: Regions | None = None
        self._closed_hull, self._closed_bytes = self.open[:0].hull, 0

    @property
    def regions(self) -> Regions:
        """All of them. They are kept until the partition changes, as a copy is large."""
        if self._all is None:
            parts = [part for part in (self.open, *self._closed) if len(part)] or [self.open]
            self._all = (Regions.join(parts) if parts[1:] else parts[0]).within(self._proven)
        return self._all

    @property
    def bounds(self) -> Interval:
        return meet(self.open.hull.hull(self._closed_hull), self._proven)

    @property
    def nbytes(self) -> int:
        return self.open.nbytes + self._closed_bytes + self.tree.nbytes

    @property
    def domain_violations(self) -> Array:
        """Those of the regions that are not proven to be defined at every stage."""
        found = np.hstack([part.domain_violation for part in (self.open, *self._closed)])
        return found[:, (found[0] >= 0) & (not self._is_total)]

    def prove(self, bounds: Interval) -> None:
        """Take in bounds that hold for every trajectory."""
        self._proven = meet(self._proven, bounds)
        self.open, self._all = self.open.within(self._proven), None

    def refine(self, chosen: Array, parts: Sequence[Regions], splits: Splits | None = None) -> None:
        """Put in place of some open regions the same with better bounds, or their children by these
        `splits`. Those that were proven empty are left out."""
        others = self.open[np.delete(np.arange(len(self.open)), chosen)]
        self.open, self._all = Regions.join([others, *parts]), None
        if splits:
            self.tree.add(splits)

    def close(self, done: Array) -> None:
        if done.any():
            closed, self.open = self.open[done], self.open[~done]
            self._closed.append(closed)
            self._closed_hull = self._closed_hull.hull(closed.hull)
            self._closed_bytes += closed.nbytes

    def reopen(self) -> None:
        self.open, self._closed = self.regions, []
        self._closed_hull, self._closed_bytes = self.open[:0].hull, 0
