"""The goal of a verification: a proof in every region, or one trajectory that fails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.falsification.trajectories import Batch
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.model.monitors import MonitoredCondition

TIED = 1e-13  # of a comparison's size: bounds that miss by less do so only by rounding


class Suspect(NamedTuple):
    margin: float
    root: int
    choice: Array


@dataclass(frozen=True)
class SpecificationGoal(Goal):
    safe: MonitoredCondition
    goal: MonitoredCondition
    attained: Extremes
    suspect: Suspect | None = None
    needed: float = -np.inf  # a failure by no more than this has proven to be rounding

    @property
    def wants_all(self) -> bool:
        return False

    @staticmethod
    def of(problem: ReachProblem) -> SpecificationGoal:
        """For a problem that monitors its goal, and then its safety."""
        goal, safe = problem.dynamics.conditions
        return SpecificationGoal(safe, goal, Extremes.none(problem))

    def open_steps(self, bounds: Interval) -> tuple[Array, Array]:
        """Where safety is not proven; and where the goal is not, the step that comes nearest."""
        nearest = np.nan_to_num(self.goal.margin(bounds.mid)[0], nan=np.inf).argmax(axis=0)
        is_missed = ~self.goal.holds(bounds.lo).any(axis=0)
        is_nearest = np.arange(len(bounds.lo))[:, None] == nearest
        return ~self.safe.holds(bounds.lo), is_missed & is_nearest

    def gaps(self, bounds: Interval) -> Array:
        lower, upper = bounds.lo, bounds.hi
        scale = (
            np.maximum(self.least, 1e-3 * np.abs(self.greatest - self.least))[..., None] + 1 / HUGE
        )
        excess = 1.001 + np.maximum(-lower, 0.0) / np.where(np.isfinite(scale), scale, 1.0)
        gaps = np.zeros((len(lower), 2, *lower.shape[1:]))

        def mark(condition: MonitoredCondition, open_: Array) -> None:
            """Of alternatives, only those that may yet hold, if any may."""
            open_, parts = open_ & ~condition.holds(lower), condition.parts
            if condition.is_comparison:
                (output,) = condition.outputs
                gaps[:, 1, output][open_] = excess[:, output][open_]
            elif not parts:
                gaps[:, 1, 0][open_] = 2.0
            hopeful = [part.holds(upper) for part in parts]
            for part, hope in zip(parts, hopeful, strict=True):
                mark(
                    part,
                    open_ if condition.needs_all else open_ & (hope | ~np.any(hopeful, axis=0)),
                )

        for condition, open_ in zip((self.safe, self.goal), self.open_steps(bounds), strict=True):
            mark(condition, open_)
        return gaps.reshape(2 * lower.shape[0] * lower.shape[1], lower.shape[2])

    @property
    def cutoffs(self) -> Array:
        return np.stack([self.greatest, -0.01 * np.abs(self.least) - 1 / HUGE], axis=1).ravel()

    def seeing(self, batch: Batch) -> SpecificationGoal:
        paths, suspect = batch.paths, None
        fails = ~self.safe.holds(paths).all(axis=0) | ~self.goal.holds(paths).any(axis=0)
        if fails.any():
            margins = np.minimum(
                self.safe.margin(paths)[0].min(axis=0),
                self.goal.margin(paths)[0].max(axis=0),
            )
            worst = int(np.where(fails, margins, np.inf).argmin())
            if margins[worst] < -self.needed:
                suspect = Suspect(
                    float(margins[worst]), int(batch.roots[worst]), batch.choices[:, worst].copy()
                )
        return self.joined(replace(self, attained=batch.extremes, suspect=suspect))

    def joined(self, other: SpecificationGoal) -> SpecificationGoal:
        suspect = min(
            filter(None, (self.suspect, other.suspect)), key=lambda s: s.margin, default=None
        )
        return replace(self, attained=self.attained.joined(other.attained), suspect=suspect)

    def is_tied(self, bounds: Interval) -> bool:
        unsafe, missed = self.open_steps(bounds)
        if missed.any() or not unsafe.any():
            return False
        margins, outputs = self.safe.margin(bounds.lo)
        sizes = np.abs(self.attained.values).max(axis=(0, 1))
        return bool((margins >= -TIED * sizes[outputs])[unsafe].all())

    @property
    def is_decided(self) -> bool:
        return self.suspect is not None

    def aim(self, paths: Array, objectives: Array) -> tuple[Array, Array]:
        """Towards failing: unsafe at the objective's step, or off the goal at its nearest step."""
        shape, columns = (len(paths), 2, paths.shape[1]), np.arange(len(objectives))
        rows, _, outputs = np.unravel_index(objectives, shape)
        safety, goal = self.safe.margin(paths), self.goal.margin(paths)
        for_safety = np.isin(outputs, self.safe.outputs)
        steps = np.where(for_safety, rows, goal[0].argmax(axis=0))
        value, output = (
            np.where(for_safety, a[steps, columns], b[steps, columns])
            for a, b in zip(safety, goal, strict=True)
        )
        return -value, np.ravel_multi_index((steps, np.ones_like(steps), output), shape)
