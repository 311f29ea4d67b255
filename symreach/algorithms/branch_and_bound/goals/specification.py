"""The goal of a verification: a proof in every region, or one trajectory that fails.

Each comparison in the conditions is a watched output, which is positive where it holds. Row 0 of
a path watches nothing, and row k + 1 watches step k.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.falsification.trajectories import Batch
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.local import HUGE
from symreach.program.affine import Affine
from symreach.program.conditions import Comparison, Condition, comparisons, fold, holds

TIED = 1e-13  # of a comparison's size: bounds that miss by less do so only by rounding


class Suspect(NamedTuple):
    margin: float
    root: int
    choice: Array


def _pick(choose: Any, neutral: float, parts: list[tuple[Array, Array]]) -> tuple[Any, Any]:
    if not parts:
        return neutral, 0
    values, outputs = (
        np.array(np.broadcast_arrays(*side, *(p[0] for p in parts)))[: len(parts)]
        for side in zip(*parts, strict=True)
    )
    best = choose(values, axis=0)[None]
    return np.take_along_axis(values, best, axis=0)[0], np.take_along_axis(outputs, best, axis=0)[
        0
    ].astype(int)


@dataclass(frozen=True)
class SpecificationGoal(Goal):
    wants_all: ClassVar[bool] = False
    safe: Condition
    goal: Condition
    monitored: dict[Affine, int]
    attained: Extremes
    suspect: Suspect | None = None
    needed: float = (
        -np.inf
    )  # a trajectory that fails by no more than this has proven to be rounding

    def holds(self, condition: Condition, values: Array) -> Array:
        """For each step and column; given lower bounds, where it certainly holds."""
        result = holds(condition, self.monitored, values[1:])
        return np.broadcast_to(result, values[1:, 0].shape)

    def margin(self, condition: Condition, values: Array) -> tuple[Array, Array]:
        """By how much it holds, and the output that decides that."""
        value, output = fold(
            condition,
            lambda c: (values[1:, self.monitored[c.form]], self.monitored[c.form]),
            partial(_pick, np.argmin, np.inf),
            partial(_pick, np.argmax, -np.inf),
        )
        return np.broadcast_to(value, values[1:, 0].shape), np.broadcast_to(
            output, values[1:, 0].shape
        )

    def open_steps(self, bounds: Interval) -> tuple[Array, Array]:
        """Where safety is not proven; and where the goal is not, the step that comes nearest."""
        lower, upper = bounds.lo, bounds.hi
        nearest = np.nan_to_num(
            self.margin(self.goal, 0.5 * lower + 0.5 * upper)[0], nan=np.inf
        ).argmax(axis=0)
        missed = ~self.holds(self.goal, lower).any(axis=0) & (
            np.arange(len(lower) - 1)[:, None] == nearest
        )
        return ~self.holds(self.safe, lower), missed

    def gaps(self, bounds: Interval) -> Array:
        lower, upper = bounds.lo, bounds.hi
        scale = (
            np.maximum(self.least, 1e-3 * np.abs(self.greatest - self.least))[1:, :, None]
            + 1 / HUGE
        )
        excess = 1.001 + np.maximum(-lower[1:], 0.0) / np.where(np.isfinite(scale), scale, 1.0)
        gaps = np.zeros((len(lower), 2, *lower.shape[1:]))

        def mark(condition: Condition, open_: Array) -> None:
            open_ = open_ & ~self.holds(condition, lower)
            if isinstance(condition, Comparison):
                output = self.monitored[condition.form]
                gaps[1:, 1, output][open_] = excess[:, output][open_]
                return
            hopeful = [self.holds(part, upper) for part in condition.parts]
            for part, hope in zip(condition.parts, hopeful, strict=True):
                mark(
                    part,
                    open_ if condition.needs_all else open_ & (hope | ~np.any(hopeful, axis=0)),
                )
            if not condition.parts:
                gaps[1:, 1, 0][open_] = 2.0

        for condition, open_ in zip((self.safe, self.goal), self.open_steps(bounds), strict=True):
            mark(condition, open_)
        return gaps.reshape(2 * lower.shape[0] * lower.shape[1], lower.shape[2])

    @property
    def cutoffs(self) -> Array:
        return np.stack([self.greatest, -0.01 * np.abs(self.least) - 1 / HUGE], axis=1).ravel()

    def seeing(self, batch: Batch) -> SpecificationGoal:
        paths, suspect = batch.paths, None
        fails = ~self.holds(self.safe, paths).all(axis=0) | ~self.holds(self.goal, paths).any(
            axis=0
        )
        if fails.any():
            margins = np.minimum(
                self.margin(self.safe, paths)[0].min(axis=0),
                self.margin(self.goal, paths)[0].max(axis=0),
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
        margins, outputs = self.margin(self.safe, bounds.lo)
        sizes = np.abs(self.attained.values).max(axis=(0, 1))
        return bool((margins >= -TIED * sizes[outputs])[unsafe].all())

    @property
    def is_decided(self) -> bool:
        return self.suspect is not None

    def aim(self, paths: Array, objectives: Array) -> tuple[Array, Array]:
        """Towards failing: unsafe at the objective's step, or off the goal at its nearest step."""
        shape, columns = (len(paths), 2, paths.shape[1]), np.arange(len(objectives))
        rows, _, outputs = np.unravel_index(objectives, shape)
        safety, goal = self.margin(self.safe, paths), self.margin(self.goal, paths)
        for_safety = np.isin(outputs, [self.monitored[c.form] for c in comparisons(self.safe)])
        steps = np.where(for_safety, rows - 1, goal[0].argmax(axis=0))
        value, output = (
            np.where(for_safety, a[steps, columns], b[steps, columns])
            for a, b in zip(safety, goal, strict=True)
        )
        return -value, np.ravel_multi_index((steps + 1, np.ones_like(steps), output), shape)
