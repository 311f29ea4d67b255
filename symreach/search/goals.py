"""What a search is after. It says which bounds are still open, and learns from trajectories."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from symreach.common.arrays import Array
from symreach.search.extremes import Extremes
from symreach.search.trajectories import Batch

SHAPE = 4  # times the tolerance on the bounds: how far a piece may stray from the true set


class Goal(ABC):
    """Immutable, so that a task can take a copy. Bounds are (steps + 1, outputs, regions)."""

    attained: Extremes

    @property
    def least(self) -> Array:
        return self.attained.least

    @property
    def greatest(self) -> Array:
        return self.attained.greatest

    @abstractmethod
    def pressure(self, lower: Array, upper: Array) -> Array:
        """(objectives, regions): above 1 where a bound is open, and more if it is far off."""

    @property
    @abstractmethod
    def enough(self) -> Array:
        """For each objective, an upper bound that would close it."""

    @abstractmethod
    def seeing(self, batch: Batch) -> Self:
        """With these real trajectories known."""

    @abstractmethod
    def joined(self, other: Any) -> Self:
        """With what a copy of it has learnt."""

    def under(self, lower: Array, upper: Array) -> Self:
        """With these bounds proven for all regions together."""
        return self

    @property
    def is_decided(self) -> bool:
        """Whether a trajectory has settled the matter."""
        return False

    @property
    def stray(self) -> Array | None:
        """(steps + 1, outputs): how far a piece may stray from the true set, if that matters."""
        return None

    def aim(self, paths: Array, objectives: Array) -> tuple[Array, Array]:
        """The merit of each trajectory for its objective, and the objective to push it along."""
        steps, side, output = np.unravel_index(objectives, (len(paths), 2, paths.shape[1]))
        return paths[steps, output, np.arange(len(steps))] * (1 - 2 * side), objectives


@dataclass(frozen=True)
class Tolerance(Goal):
    """Bounds on the first outputs within atol + rtol · width of what trajectories attain."""

    rtol: float
    atol: Array | None
    states: int
    attained: Extremes
    gaps: Array  # (steps + 1, 2, outputs): of the proven bounds, above and below

    @staticmethod
    def of(rtol: float, atol: Array | None, states: int, attained: Extremes) -> Tolerance:
        return Tolerance(rtol, atol, states, attained, np.full_like(attained.values, np.inf))

    @property
    def allowed(self) -> Array:
        widths = np.maximum(self.greatest - self.least, 0.0)
        size = np.maximum(np.maximum(-self.least, self.greatest), 0.0).max(axis=0)
        # By default a state need not be known better than to a hundredth of rtol of its widest.
        floor = (
            0.01 * self.rtol * widths.max(axis=0)
            + 1e-9 * size
            + 1e-12 * size.max() * (size == 0)
            + 1e-100
        )
        if self.atol is not None:
            floor[: self.states] = self.atol + 1e-11 * size[: self.states] + 1e-100
        floor[self.states :] = np.inf
        return floor + self.rtol * widths

    @property
    def stray(self) -> Array:
        return SHAPE * self.allowed

    @cached_property
    def _shares(self) -> Array:
        """What one side leaves unused of the tolerance, the other may have."""
        allowed = self.allowed[:, None]
        return 0.999 * np.fmax(0.5 * allowed, allowed - self.gaps[:, ::-1])

    @property
    def enough(self) -> Array:
        return (np.stack([self.greatest, -self.least], axis=1) + 0.97 * self._shares).ravel()

    def pressure(self, lower: Array, upper: Array) -> Array:
        share = self._shares
        beyond = np.stack([upper - self.greatest[..., None], self.least[..., None] - lower], axis=1)
        ratio = np.where(np.isinf(share)[..., None], 0.0, beyond / share[..., None])
        return ratio.reshape(-1, lower.shape[2]) if lower.shape[2] else np.zeros((share.size, 0))

    def seeing(self, batch: Batch) -> Tolerance:
        return replace(self, attained=self.attained.joined(batch.extremes))

    def joined(self, other: Tolerance) -> Tolerance:
        return replace(self, attained=self.attained.joined(other.attained))

    def under(self, lower: Array, upper: Array) -> Tolerance:
        # Floats may stray past a bound. Whether a real trajectory does is checked at the end.
        return replace(
            self,
            gaps=np.maximum(np.stack([upper - self.greatest, self.least - lower], axis=1), 0.0),
        )

    def gap(self, lower: Array, upper: Array) -> Array:
        """Of the states: how much wider the bounds are than what is attained."""
        beyond = (upper - self.greatest) + (self.least - lower)
        return np.fmin(beyond, upper - lower)[:, : self.states]
