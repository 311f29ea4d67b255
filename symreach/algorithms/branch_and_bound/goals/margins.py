"""The goal of bounding each requirement's least slack, to within a share of the least seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal
from symreach.algorithms.falsification.trajectories import Batch
from symreach.algorithms.propagation.specification import SWITCH
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array

RTOL = 0.02
ATOL = 1e-4  # of the greatest slack of a comparison: a margin near 0 need not be known better


@dataclass(frozen=True)
class MarginGoal(SpecificationGoal):
    """It is the goal of the same requirements, each made stricter by nearly the slack seen."""

    seen: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        """For each output: what it must be proven to pass, and how far below the seen that is."""
        sizes = np.abs(self.attained.values).max(axis=(0, 1))
        sizes = np.where(sizes < SWITCH / 2, sizes, 0.0)
        levels, room = np.zeros((2, len(sizes)))
        for i, monitor in self.monitors.items():
            own, seen = monitor.outputs, self.seen.get(i, SWITCH / 4)
            seen = float(np.clip(seen, -SWITCH / 4, SWITCH / 4))
            room[own] = max(RTOL * abs(seen), ATOL * sizes[own].max(initial=0.0))
            levels[own] = seen - room[own]
        return levels, room

    @property
    def _scale(self) -> Array:
        return np.maximum(self.least - self._levels[0], self._levels[1])

    def gaps(self, bounds: Interval) -> Array:
        levels = self._levels[0][:, None]
        return super().gaps(Interval(bounds.lo - levels, bounds.hi - levels))

    @property
    def cutoffs(self) -> Array:
        levels, room = self._levels
        below = np.broadcast_to(-levels - 0.01 * room, self.greatest.shape)
        return np.stack([self.greatest, below], axis=1).ravel()

    def seeing(self, batch: Batch) -> Self:
        seen = {i: float(own.slack(batch.paths).min()) for i, own in self.monitors.items()}
        return self.joined(replace(self, attained=batch.extremes, seen=seen))

    def joined(self, other: Self) -> Self:
        seen = {i: min(x.seen.get(i, np.inf) for x in (self, other)) for i in self.monitors}
        return replace(self, attained=self.attained.joined(other.attained), seen=seen)

    def is_tied(self, bounds: Interval) -> bool:
        return False
