"""Disturbances that may change at any instant of a step.

Each has a signal for each of some equal parts of the step. Where that signal is one number, the
disturbance is held there. Any wider range stands for all that it can do.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array


class Disturbance(NamedTuple):
    inputs: Array  # the input of the step for each part of it
    sampled: int  # the input for its value at the sample itself
    span: Interval
    values: Interval | None  # if it has only some; its signals are then places among them


class DisturbanceBounds(NamedTuple):
    """Each is shaped (parts, disturbances, pieces), or for one part without the first axis."""

    ranges: Interval
    held: Interval  # a value in each range
    radii: Array  # the most that the disturbance is off that value

    @staticmethod
    def of(disturbances: Sequence[Disturbance], inputs: Interval) -> DisturbanceBounds:
        """From the inputs of the step."""
        count = len(disturbances[0].inputs) if disturbances else 1
        lo, hi, radii = np.zeros((3, count, len(disturbances), inputs.lo.shape[1]))
        for j, (rows, _, span, values) in enumerate(disturbances):
            given = inputs[rows]
            is_held = given.lo == given.hi
            if values is not None:
                given = values[np.clip(np.ceil(given.lo) - 1, 0, len(values.lo) - 1).astype(int)]
            lo[:, j] = np.where(is_held, given.lo, span.lo)
            hi[:, j] = np.where(is_held, given.hi, span.hi)
            radii[:, j] = span.radius * ~is_held
        ranges = Interval(lo, hi)
        held = Interval(*(np.where(radii > 0, ranges.mid, end) for end in (lo, hi)))
        return DisturbanceBounds(ranges, held, radii)

    @property
    def parts(self) -> int:
        return len(self.radii)

    def at(self, done: float) -> DisturbanceBounds:
        """In the part that follows this share of the step."""
        part = int(done * self.parts)
        return DisturbanceBounds(self.ranges[part], self.held[part], self.radii[part])
