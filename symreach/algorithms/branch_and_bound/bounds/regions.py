"""Parts of the space of trajectories: a box of choices, with the case taken at some guards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from symreach.algorithms.propagation.cases import padded
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.kernel.taylor import meet

WORKING_COPIES = 10  # of one region's bounds, that a search holds besides its regions


@dataclass(frozen=True)
class Regions:
    """Only what is proven. The last axis of each array is for the regions."""

    dim: int  # of the augmented state
    nodes: Array  # in the tree of splits
    roots: Array
    low: Array  # (choices, regions)
    high: Array
    cases: Array  # see `propagation.cases`
    lower: Array  # (steps + 1, outputs, regions)
    upper: Array
    domain_violation: Array  # (2, regions): the first stage that may be undefined, and its node

    @staticmethod
    def roots_of(problem: ReachProblem) -> Regions:
        count, start = len(problem.initial.centres), problem.initial.outer
        entries = (problem.steps + 1) * problem.outputs
        spend(16 * (count * (problem.choices + entries) + WORKING_COPIES * entries))
        bounds = problem.start_table(Interval(start.lo.T, start.hi.T))
        ones, violation = np.ones((problem.choices, count)), np.full((2, count), -1)
        if problem.stages and not problem.transition.layout.is_total:
            violation[0] = 0  # until a sweep has shown otherwise
        roots, cases = np.arange(count), np.zeros((0, 4, count))
        return Regions(
            problem.dim, roots, roots, -ones, ones, cases, bounds.lo, bounds.hi, violation
        )

    def __len__(self) -> int:
        return len(self.roots)

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)[1:]]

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

    @property
    def maybe_undefined(self) -> Array:
        """The others have -1 for their `domain_violation`."""
        return self.domain_violation[0] >= 0

    def __getitem__(self, chosen: Any) -> Regions:
        indices = np.arange(len(self))[chosen]
        return Regions(self.dim, *(array.take(indices, axis=-1) for array in self._arrays()))

    @staticmethod
    def join(parts: Sequence[Regions]) -> Regions:
        most = max(len(part.cases) for part in parts)
        arrays = (replace(part, cases=padded(part.cases, most))._arrays() for part in parts)
        joined = (np.concatenate(column, axis=-1) for column in zip(*arrays, strict=True))
        return Regions(parts[0].dim, *joined)

    @property
    def empty(self) -> Array:
        """Those that are proven to hold no trajectory, defined or not.

        A bound holds of the trajectories that are defined up to there. Where two cross after a
        stage that may be undefined, the trajectories may all have ended at that stage.
        """
        crossed, rows = self.lower > self.upper, np.arange(len(self.lower))[:, None]
        defined = np.where(self.maybe_undefined, self.domain_violation[0], np.inf)  # stages
        in_state = crossed[:, : self.dim].any(axis=1) & (rows <= defined)
        in_monitor = crossed[:, self.dim :].any(axis=1) & (rows < defined)
        return np.asarray((in_state | in_monitor).any(axis=0))

    def without_empty(self, earlier: Interval) -> Regions:
        """The only place where a region is dropped. In the others, crossed bounds get `earlier`."""
        crossed = (self.lower > self.upper).any(axis=1, keepdims=True)
        if not crossed.any():
            return self
        lower = np.where(crossed, earlier.lo, self.lower)
        upper = np.where(crossed, earlier.hi, self.upper)
        return replace(self, lower=lower, upper=upper)[~self.empty]

    def within(self, bounds: Interval) -> Regions:
        """Under bounds that hold for every trajectory, as far as it is defined."""
        both = meet(self.bounds, bounds[..., None])
        return replace(self, lower=both.lo, upper=both.hi).without_empty(self.bounds)
