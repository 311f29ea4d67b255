"""The goal of a compiled model's supports: bounds near what its paths attain, or below limits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.falsification.trajectories import Batch
from symreach.algorithms.propagation.problem import Objectives
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.kernel.tolerances import compiled_gap

UNKNOWN = 100.0  # the gap of a bound for which no path has been found yet


@dataclass(frozen=True)
class SupportGoal(Goal):
    """Arrays are shaped like `Extremes.values`. The last output is the step's margin.

    `real` has what the paths attain that have not left the meshes. If they are not `filled`, only
    the paths that never do count at all.
    """

    wanted: Array
    enough: Array | None  # bounds that will do; by default, those within `compiled_gap`
    magnitudes: Array  # of each output
    filled: bool
    is_start: Callable[[Array], Array]  # of states as rows
    attained: Extremes
    real: Array

    @property
    def wants_all(self) -> bool:
        return self.filled

    def targets(self, attained: Array, share: float = 1.0) -> Array:
        """The bounds that would do, given what is attained."""
        if self.enough is not None:
            return self.enough
        widths = np.maximum(attained.sum(axis=1, keepdims=True), 0.0)
        return np.asarray(attained + share * compiled_gap(widths, self.magnitudes))

    def gaps(self, bounds: Interval) -> Array:
        attained = self.attained.values[..., None]
        targets = self.targets(self.attained.values)[..., None]
        heights = np.stack([bounds.hi, -bounds.lo], axis=1)
        gaps = np.where(
            attained > -np.inf, (heights - attained) / (targets - attained + 1 / HUGE), UNKNOWN
        )
        # No bound can come below a path that was seen, real or not.
        is_hopeless = attained > self.targets(self.real)[..., None]
        is_open = self.wanted[..., None] & (heights > targets) & ~is_hopeless
        return np.where(is_open, np.fmax(gaps, 1.001), 0.0).reshape(self.wanted.size, -1)

    @property
    def cutoffs(self) -> Array:
        return self.targets(self.attained.values, 0.97).ravel()

    def _is_real(self, paths: Array) -> Array:
        """(steps + 1, paths)."""
        kept = np.vstack([self.is_start(paths[0].T), paths[:, -1] >= 0])
        so_far = np.logical_and.accumulate(kept)
        return so_far[:-1] if self.filled else np.broadcast_to(so_far[-1], paths[:, -1].shape)

    def seeing(self, batch: Batch) -> SupportGoal:
        paths = Interval.of(batch.paths).unbounded_where(~self._is_real(batch.paths)[:, None])
        real = replace(batch, enclosure=paths).extremes
        return self.joined(
            replace(self, attained=batch.extremes if self.filled else real, real=real.values)
        )

    def joined(self, other: SupportGoal) -> SupportGoal:
        attained = self.attained.joined(other.attained)
        return replace(self, attained=attained, real=np.maximum(self.real, other.real))

    def starts(self, paths: Array, objectives: Objectives) -> Array:
        """The best path that is real; or if none is, the one that comes nearest."""
        is_real = self._is_real(paths)[-1] | self.filled
        if not is_real.any():
            return np.full(len(objectives.steps), paths[:, -1].min(axis=0).argmax())
        return np.flatnonzero(is_real)[super().starts(paths[..., is_real], objectives)]

    def aim(self, paths: Array, objectives: Array) -> tuple[Array, Array]:
        """A path that has left a mesh is pushed back into it."""
        merits, aims = super().aim(paths, objectives)
        if self.filled:
            return merits, aims
        has_left, shape = paths[:, -1] < 0, (len(paths), 2, paths.shape[1])
        first = has_left.argmax(axis=0)
        back = np.ravel_multi_index((first, 0 * first, 0 * first + shape[2] - 1), shape)
        return np.where(has_left.any(axis=0), -np.inf, merits), np.where(
            has_left.any(axis=0), back, aims
        )
