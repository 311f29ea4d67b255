"""What a search is after. It says which bounds are still open, and learns from trajectories."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.falsification.trajectories import Batch
from symreach.algorithms.propagation.problem import Objectives, ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline


class Goal(ABC):
    """Immutable, so that a task can take a copy. Bounds are (steps + 1, outputs, regions)."""

    attained: Extremes

    @property
    def wants_all(self) -> bool:
        """Whether each bound is of use by itself, and not only as part of a proof."""
        return True

    @property
    def least(self) -> Array:
        return self.attained.least

    @property
    def greatest(self) -> Array:
        return self.attained.greatest

    @abstractmethod
    def gaps(self, bounds: Interval) -> Array:
        """(objectives, regions), normalised: above 1 where a bound is open, by how far."""

    @property
    @abstractmethod
    def cutoffs(self) -> Array:
        """For each objective, an upper bound that would close it."""

    @abstractmethod
    def seeing(self, batch: Batch) -> Self:
        """With these real trajectories known."""

    @abstractmethod
    def joined(self, other: Any) -> Self:
        """With what a copy of it has learnt."""

    def foreseeing(self, problem: ReachProblem, deadline: Deadline) -> Self:
        """With what is known to be attained without any search."""
        return self

    def under(self, bounds: Interval) -> Self:
        """With these bounds proven for all regions together."""
        return self

    @property
    def is_decided(self) -> bool:
        """Whether a trajectory has settled the matter."""
        return False

    def is_tied(self, bounds: Interval) -> bool:
        """Whether all that is open hangs on rounding."""
        return False

    @property
    def stray(self) -> Array | None:
        """(steps + 1, outputs): how far a piece may stray from the true set, if that matters."""
        return None

    def starts(self, paths: Array, objectives: Objectives) -> Array:
        """For each objective, the trajectory from which to ascend."""
        values = paths[objectives.steps, objectives.outputs] * objectives.signs[:, None]
        return np.asarray(values.argmax(axis=1))

    def aim(self, paths: Array, objectives: Array) -> tuple[Array, Array]:
        """The merit of each trajectory for its objective, and the objective to push it along."""
        steps, side, output = np.unravel_index(objectives, (len(paths), 2, paths.shape[1]))
        return paths[steps, output, np.arange(len(steps))] * (1 - 2 * side), objectives
