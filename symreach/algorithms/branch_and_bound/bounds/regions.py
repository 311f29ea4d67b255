"""Parts of the space of trajectories: a box of choices, with the case taken at some guards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from symreach.algorithms.propagation.cases import padded, split_cases
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array, ragged_range
from symreach.common.budget import spend
from symreach.kernel.taylor import meet

WORKING_COPIES = 10  # of one region's bounds, that a search holds besides its regions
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
    domain_violation: (
        Array  # (2, regions): the first step that may be undefined, and its node; or -1
    )
    # The search's advice on how to split each:
    scores: Array  # (tracked factors, regions): how much of its looseness is due to each
    guard: Array  # (3, regions): a step, or -1; a jump; the greatest value on its lower side
    stray: Array  # how far its zonotopes stray from its true sets, against the tolerance

    @staticmethod
    def roots_of(problem: ReachProblem) -> Regions:
        count = len(problem.initial.centres)
        entries = (problem.steps + 1) * problem.outputs
        spend(16 * (count * (problem.choices + entries) + WORKING_COPIES * entries))
        ones, start = np.ones((problem.choices, count)), problem.initial.outer
        upper = np.full((problem.steps + 1, problem.outputs, count), np.inf)
        lower, domain_violation = -upper, np.full((2, count), -1)
        lower[0] = upper[0] = 0.0
        lower[0, : problem.augmented], upper[0, : problem.augmented] = start.lo.T, start.hi.T
        if problem.steps and not problem.transition.layout.is_total:
            domain_violation[0] = 0  # until a sweep has shown otherwise
        return Regions(
            roots=np.arange(count),
            low=-ones,
            high=ones,
            cases=np.zeros((0, 4, count)),
            lower=lower,
            upper=upper,
            domain_violation=domain_violation,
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

    @property
    def empty(self) -> Array:
        """Those that are proven to hold no trajectory, defined or not.

        A row's bounds hold of the trajectories that are defined up to there. Where they cross
        after a step that may be undefined, the trajectories may all have ended at that step.
        """
        crossed, steps = (self.lower > self.upper).any(axis=1), self.domain_violation[0]
        rows = np.arange(len(self.lower))[:, None]
        return (crossed & ((rows <= steps) | (steps < 0))).any(axis=0)

    def without_empty(self, earlier: Interval) -> Regions:
        """The only place where a region is dropped. In the others, crossed bounds get `earlier`."""
        crossed = (self.lower > self.upper).any(axis=1, keepdims=True)
        if not crossed.any():
            return self
        lower, upper = (
            np.where(crossed, earlier.lo, self.lower),
            np.where(crossed, earlier.hi, self.upper),
        )
        return replace(self, lower=lower, upper=upper)[~self.empty]

    def within(self, bounds: Interval) -> Regions:
        """Under bounds that hold for every trajectory, as far as it is defined."""
        both = meet(self.bounds, bounds[..., None])
        return replace(self, lower=both.lo, upper=both.hi).without_empty(self.bounds)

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


class Partition:
    """Regions, open and closed, that hold every trajectory at all times."""

    def __init__(self, problem: ReachProblem) -> None:
        self.open = Regions.roots_of(problem)
        self._proven = self.open.hull  # for all regions at once
        self._closed: list[Regions] = []
        self._all: Regions | None = None
        self._closed_hull, self._closed_bytes = self.open[:0].hull, 0

    @property
    def regions(self) -> Regions:
        """All of them. They are kept until the cover changes, as a copy is large."""
        if self._all is None:
            parts = [part for part in (self.open, *self._closed) if len(part)] or [self.open]
            self._all = (Regions.join(parts) if parts[1:] else parts[0]).within(self._proven)
        return self._all

    @property
    def bounds(self) -> Interval:
        return meet(self.open.hull.hull(self._closed_hull), self._proven)

    @property
    def nbytes(self) -> int:
        return self.open.nbytes + self._closed_bytes

    @property
    def domain_violations(self) -> Array:
        return np.hstack([part.domain_violation for part in (self.open, *self._closed)])

    def prove(self, bounds: Interval) -> None:
        """Take in bounds that hold for every trajectory."""
        self._proven = meet(self._proven, bounds)
        self.open, self._all = self.open.within(self._proven), None

    def refine(self, chosen: Array, parts: Sequence[Regions]) -> None:
        """Put in place of some open regions others that cover them."""
        others = self.open[np.delete(np.arange(len(self.open)), chosen)]
        self.open, self._all = Regions.join([others, *parts]), None

    def close(self, done: Array) -> None:
        if done.any():
            closed, self.open = self.open[done], self.open[~done]
            self._closed.append(closed)
            self._closed_hull = self._closed_hull.hull(closed.hull)
            self._closed_bytes += closed.nbytes

    def reopen(self) -> None:
        self.open, self._closed = self.regions, []
        self._closed_hull, self._closed_bytes = self.open[:0].hull, 0
