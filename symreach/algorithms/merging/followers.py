"""States that follow the axes of the pieces, and are not among them.

With only a range in each piece, merging would forget how they depend on the axes. So each piece
also has a range of their *offsets*: followers - slopes · axes. Any slopes are sound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.flow import Linear
from symreach.kernel.taylor import TaylorModels, meet

FAINT = 1e-6  # of the strongest: errors in a fainter direction set no slope


class Followers(NamedTuple):
    states: list[int]
    axes: list[int]
    slopes: Array  # (states, axes)

    def fitted(self, outputs: TaylorModels, fixed: int) -> Followers:
        """With the slopes that best cancel the signals and errors past the `fixed` columns."""
        axes, states = (
            outputs.coefficients[own, fixed:].reshape(len(own), -1)
            for own in (self.axes, self.states)
        )
        sizes = np.sqrt((axes * axes).sum(axis=1, keepdims=True))
        if not (np.isfinite(sizes).all() and np.isfinite(states).all() and sizes.any()):
            return self
        scales = 1 / np.where(sizes > 0, sizes, np.inf)
        unit = axes * scales
        slopes = np.linalg.lstsq(unit @ unit.T, unit @ states.T, rcond=FAINT)[0] * scales
        return self._replace(slopes=slopes.T)

    def offsets(self, states: TaylorModels) -> TaylorModels:
        return self._shifted(states, -self.slopes)

    def restored(self, models: TaylorModels, known: Interval) -> TaylorModels:
        """In place, from models with the offsets for the followers, whose ranges are `known`."""
        found = self._shifted(models, self.slopes)
        bounds = meet(found.bounds, known)
        models.coefficients[self.states], models.remainder[self.states] = found[:2]
        models.bounds.lo[self.states], models.bounds.hi[self.states] = bounds.lo, bounds.hi
        return models

    def _shifted(self, models: TaylorModels, slopes: Array) -> TaylorModels:
        matrix = np.hstack([slopes, np.eye(len(self.states))])
        nothing = Interval.of(np.zeros((len(self.states), models.remainder.shape[1])))
        own = models.rows(np.array([*self.axes, *self.states]))
        return Linear(matrix, np.zeros_like(matrix)).on_models(own, nothing)
