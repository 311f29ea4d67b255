"""Parts of the space of trajectories: a box of choices, with the case taken at some guards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from symreach.common.arrays import Array, ragged_range
from symreach.kernel.interval import Interval
from symreach.kernel.taylor import meet
from symreach.propagate.cases import padded, split_cases
from symreach.propagate.problem import ReachProblem

NARROWEST = 1e-13  # of a factor's range: a narrower part is not split


@dataclass(frozen=True)
class Regions:
    """The last axis of each array is for the regions."""

    roots: Array
    low: Array  # (choices, regions)
    high: Array
    cases: Array  # see `propagate.cases`
    lower: Array  # (steps + 1, outputs, regions): proven bounds
    upper: Array
    trouble: Array  # (2, regions): the first step, or -1, and node that may be undefined
    # The search's advice on how to split each:
    scores: Array  # (tracked factors, regions): how much of its looseness is due to each
    guard: Array  # (3, regions): a step, or -1; a jump; the greatest value on its lower side
    stray: Array  # how far its zonotopes stray from its true sets, against the tolerance

    @staticmethod
    def roots_of(problem: ReachProblem) -> Regions:
        count = len(problem.initial.centres)
        ones = np.ones((problem.choices, count))
        everything = np.full((problem.steps + 1, problem.outputs, count), np.inf)
        return Regions(
            roots=np.arange(count),
            low=-ones,
            high=ones,
            cases=np.zeros((0, 4, count)),
            lower=-everything,
            upper=everything,
            trouble=np.full((2, count), -1),
            scores=ones[: problem.basis.factors],
            guard=np.full((3, count), -1.0),
            stray=np.zeros(count),
        )

    def __len__(self) -> int:
        return len(self.roots)

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays())

    @property
    def box(self) -> Interval:
        return Interval(self.low, self.high)

    @property
    def bounds(self) -> Interval:
        return Interval(self.lower, self.upper)

    @property
    def hull(self) -> Interval:
        """Of the bounds of them all."""
        return Interval(
            self.lower.min(axis=2, initial=np.inf), self.upper.max(axis=2, initial=-np.inf)
        )

    def __getitem__(self, chosen: Any) -> Regions:
        indices = np.arange(len(self))[chosen]
        return Regions(*(array.take(indices, axis=-1) for array in self._arrays()))

    @staticmethod
    def join(parts: Sequence[Regions]) -> Regions:
        most = max(len(part.cases) for part in parts)
        arrays = (replace(part, cases=padded(part.cases, most))._arrays() for part in parts)
        return Regions(*(np.concatenate(column, axis=-1) for column in zip(*arrays, strict=True)))

    def within(self, bounds: Interval) -> Regions:
        """Under bounds that hold for every trajectory. A region that misses them holds none."""
        both = meet(self.bounds, bounds[..., None])
        return replace(self, lower=both.lo, upper=both.hi)[(both.lo <= both.hi).all(axis=(0, 1))]

    def split(self, parts: Array) -> tuple[Regions, Array]:
        """Children that cover each region, and the parent of each.

        Each tracked factor is cut into its number of `parts`, and each region's `guard` is split.
        """
        parent, place = ragged_range(parts.prod(axis=0) * (1 + (self.guard[0] >= 0)))
        children = self[parent]
        for factor in np.flatnonzero((parts > 1).any(axis=1)):
            count, low, high = parts[factor, parent], children.low[factor], children.high[factor]
            place, index = np.divmod(place, count)
            width = high - low
            high[:] = np.where(index + 1 == count, high, low + width * ((index + 1) / count))
            low += width * (index / count)
        step, jump, below = children.guard
        cases = split_cases(children.cases, step, jump, below, below + 1, place > 0)
        return replace(children, cases=cases), parent


class Cover:
    """Regions, open and closed, that hold every trajectory at all times."""

    def __init__(self, problem: ReachProblem) -> None:
        self.open = Regions.roots_of(problem)
        self._proven = self.open.hull  # for all regions at once
        self._closed: list[Regions] = []
        self._closed_hull, self._closed_bytes = self.open[:0].hull, 0

    @property
    def regions(self) -> Regions:
        return Regions.join([self.open, *self._closed]).within(self._proven)

    @property
    def bounds(self) -> Interval:
        return meet(self.open.hull.hull(self._closed_hull), self._proven)

    @property
    def nbytes(self) -> int:
        return self.open.nbytes + self._closed_bytes

    @property
    def troubles(self) -> Array:
        return np.hstack([part.trouble for part in (self.open, *self._closed)])

    def prove(self, bounds: Interval) -> None:
        """Take in bounds that hold for every trajectory."""
        self._proven = meet(self._proven, bounds)
        self.open = self.open.within(self._proven)

    def refine(self, chosen: Array, parts: Sequence[Regions]) -> None:
        """Put in place of some open regions others that cover them."""
        others = self.open[np.setdiff1d(np.arange(len(self.open)), chosen)]
        self.open = Regions.join([others, *parts])

    def close(self, done: Array) -> None:
        if done.any():
            closed, self.open = self.open[done], self.open[~done]
            self._closed.append(closed)
            self._closed_hull = self._closed_hull.hull(closed.hull)
            self._closed_bytes += closed.nbytes

    def reopen(self) -> None:
        self.open, self._closed = self.regions, []
        self._closed_hull, self._closed_bytes = self.open[:0].hull, 0
