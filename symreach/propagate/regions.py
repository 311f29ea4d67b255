"""Parts of the space of trajectories: a box of choices, with the side taken at some jumps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from symreach.common.arrays import Array, ragged_range
from symreach.kernel.interval import Interval
from symreach.propagate.problem import ReachProblem

NARROWEST = 1e-13  # of a factor's range
SCORE_DECAY = 2.6  # what halving a factor does to the error that it is blamed for


@dataclass(frozen=True)
class Regions:
    """The last axis of each array is for the regions."""

    roots: Array
    low: Array  # (choices, regions)
    high: Array
    cuts: Array  # (cuts, 4, regions): a step, or -1 if unused; a jump; its least and greatest value
    lower: Array  # (steps + 1, outputs, regions): proven bounds
    upper: Array
    # What examining a region found:
    scores: Array  # (tracked factors, regions): how much of its looseness each is blamed for
    fork: Array  # (3, regions): a step, or -1; a jump; the greatest value on its lower side
    shape: Array  # how far its zonotopes stray from its true sets, against the tolerance
    doubt: Array  # (2, regions): the first step, or -1, and node that may be undefined

    @staticmethod
    def roots_of(course: ReachProblem) -> Regions:
        count = len(course.start.centres)
        ones, everything = (
            np.ones((course.choices, count)),
            np.full((course.steps + 1, course.outputs, count), np.inf),
        )
        return Regions(
            np.arange(count),
            -ones,
            ones,
            np.zeros((0, 4, count)),
            -everything,
            everything,
            ones[: course.basis.factors],
            np.full((3, count), -1.0),
            np.zeros(count),
            np.full((2, count), -1),
        )

    def __len__(self) -> int:
        return len(self.roots)

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays())

    def __getitem__(self, chosen: Any) -> Regions:
        indices = np.arange(len(self))[chosen]
        return Regions(*(array.take(indices, axis=-1) for array in self._arrays()))

    @staticmethod
    def join(parts: Sequence[Regions]) -> Regions:
        most = max(len(part.cuts) for part in parts)
        columns = zip(*(part._with_room(most)._arrays() for part in parts), strict=True)
        return Regions(*(np.concatenate(arrays, axis=-1) for arrays in columns))

    def within(self, bounds: Interval) -> Regions:
        """Under bounds that hold for every trajectory. A region that misses them holds none."""
        lower, upper = (
            np.maximum(self.lower, bounds.lo[..., None]),
            np.minimum(self.upper, bounds.hi[..., None]),
        )
        return replace(self, lower=lower, upper=upper)[(lower <= upper).all(axis=(0, 1))]

    def _with_room(self, cuts: int) -> Regions:
        if cuts <= len(self.cuts):
            return self
        return replace(
            self,
            cuts=np.concatenate([self.cuts, np.full((cuts - len(self.cuts), 4, len(self)), -1.0)]),
        )

    @property
    def can_split(self) -> Array:
        widths = (self.high - self.low)[: len(self.scores)]
        return ((widths > NARROWEST) & (self.scores > 0)).any(axis=0) | (self.fork[0] >= 0)

    def split(self, halvings: Array) -> tuple[Regions, Array]:
        """Children that cover each region, and the parent of each. A fork counts as one halving."""
        forked = self.fork[0] >= 0
        tracked, columns = len(self.scores), np.arange(len(self))
        widths, scores = (self.high - self.low)[:tracked], self.scores.copy()
        parts = np.ones((tracked, len(self)), dtype=int)
        for done in range(int(halvings.max()) if tracked else 0):
            scores[widths <= NARROWEST * parts] = 0.0
            best = scores.argmax(axis=0)
            more = (done + forked < halvings) & (scores[best, columns] > 0)
            parts[best[more], columns[more]] *= 2
            scores[best, columns] /= SCORE_DECAY
        parent, place = ragged_range(parts.prod(axis=0) * (1 + forked))
        children = self[parent]
        for factor in np.flatnonzero((parts > 1).any(axis=1)):
            count, low, high = parts[factor, parent], children.low[factor], children.high[factor]
            place, index = np.divmod(place, count)
            width = high - low
            high[:] = np.where(index + 1 == count, high, low + width * ((index + 1) / count))
            low += width * (index / count)
        return children._forked(place), parent

    def _forked(self, sides: Array) -> Regions:
        chosen = np.flatnonzero(self.fork[0] >= 0)
        if not len(chosen):
            return self
        slots = (self.cuts[:, 0, chosen] >= 0).sum(axis=0)
        result = self._with_room(slots.max() + 1)
        step, jump, value = self.fork[:, chosen]
        above = sides[chosen] > 0
        cut = [step, jump, np.where(above, value + 1, -np.inf), np.where(above, np.inf, value)]
        result.cuts[slots, :, chosen] = np.column_stack(cut)
        return result
