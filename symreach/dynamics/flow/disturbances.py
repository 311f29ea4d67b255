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
    packed: Array  # (pieces, parts, 5, disturbances): the `ranges`, the `held` values, the radii

    @staticmethod
    def of(disturbances: Sequence[Disturbance], inputs: Interval) -> DisturbanceBounds:
        """From the inputs of the step. A radius is the most that one is off its held value."""
        count = len(disturbances[0].inputs) if disturbances else 1
        packed = np.empty((inputs.lo.shape[1], count, 5, len(disturbances)))
        for j, (rows, _, span, values) in enumerate(disturbances):
            given = inputs[rows]
            is_held = given.lo == given.hi
            if values is not None:
                given = values[np.clip(np.ceil(given.lo) - 1, 0, len(values.lo) - 1).astype(int)]
            radius = span.radius
            held = (span.mid, span.mid) if radius else (span.lo, span.hi)
            free = np.array([span.lo, span.hi, *held, radius]).reshape(5, 1, 1)
            fixed = given.lo, given.hi, given.lo, given.hi, np.zeros(is_held.shape)
            packed[..., j] = np.where(is_held, fixed, free).T
        return DisturbanceBounds(packed)

    def _pair(self, first: int) -> Interval:
        return Interval(*(self.packed[:, :, row].transpose(1, 2, 0) for row in (first, first + 1)))

    @property
    def ranges(self) -> Interval:
        """Shaped (parts, disturbances, pieces)."""
        return self._pair(0)

    @property
    def held(self) -> Interval:
        """A value in each range."""
        return self._pair(2)

    @property
    def parts(self) -> int:
        return self.packed.shape[1]
