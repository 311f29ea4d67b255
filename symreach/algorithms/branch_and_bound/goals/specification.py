"""The goal of a verification: a proof in every region, or one trajectory that fails."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.falsification.trajectories import Batch
from symreach.algorithms.propagation.specification import Specification
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.model.monitors import MonitoredCondition
from symreach.model.requirements.monitor import Monitor

TIED = 1e-13  # of a comparison's size: bounds that miss by less do so only by rounding


class Suspect(NamedTuple):
    margin: float
    root: int
    choice: Array


@dataclass(frozen=True)
class SpecificationGoal(Goal):
    """Its mappings go by the number of a requirement."""

    monitors: Mapping[int, Monitor]  # of those that are still wanted
    attained: Extremes
    suspects: Mapping[int, Suspect] = field(default_factory=dict)
    # A failure by no more than this has proven to be rounding.
    needed: Mapping[int, float] = field(default_factory=dict)

    @property
    def wants_all(self) -> bool:
        return False

    @classmethod
    def of(cls, specification: Specification) -> Self:
        return cls(dict(enumerate(specification.monitors)), Extremes.none(specification.posed))

    def only(self, numbers: Iterable[int]) -> Self:
        monitors = {i: self.monitors[i] for i in numbers}
        suspects = {i: own for i, own in self.suspects.items() if i in monitors}
        return replace(self, monitors=monitors, suspects=suspects)

    @property
    def _scale(self) -> Array:
        """(steps + 1, outputs): about the room that there is for each lower bound."""
        return np.maximum(self.least, 1e-3 * np.abs(self.greatest - self.least))

    def gaps(self, bounds: Interval) -> Array:
        lower, upper, scale = bounds.lo, bounds.hi, self._scale[..., None] + 1 / HUGE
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

        for place, monitor in enumerate(self.monitors.values()):
            if place and not monitor.plain:
                spend()
            for condition, open_ in monitor.undecided(bounds):
                mark(condition, open_)
            if not monitor.plain:  # the time alone may break it
                is_open = ~monitor.holds(lower) & ~gaps.any(axis=(0, 1, 2))
                gaps[0, 1, 0, is_open] = 2.0
        return gaps.reshape(2 * lower.shape[0] * lower.shape[1], lower.shape[2])

    @property
    def cutoffs(self) -> Array:
        return np.stack([self.greatest, -0.01 * np.abs(self.least) - 1 / HUGE], axis=1).ravel()

    def seeing(self, batch: Batch) -> Self:
        suspects = {}
        for i, monitor in self.monitors.items():
            if (fails := ~monitor.holds(batch.paths)).any():
                margins = monitor.slack(batch.paths)
                worst = int(np.where(fails, margins, np.inf).argmin())
                if margins[worst] < -self.needed.get(i, -np.inf):
                    choice = batch.choices[:, worst].copy()
                    suspects[i] = Suspect(float(margins[worst]), int(batch.roots[worst]), choice)
        return self.joined(replace(self, attained=batch.extremes, suspects=suspects))

    def joined(self, other: Self) -> Self:
        suspects = dict(self.suspects)
        for i, own in other.suspects.items():
            suspects[i] = min(suspects.get(i, own), own, key=lambda suspect: suspect.margin)
        return replace(self, attained=self.attained.joined(other.attained), suspects=suspects)

    def is_tied(self, bounds: Interval) -> bool:
        sizes, found = np.abs(self.attained.values).max(axis=(0, 1)), False
        for monitor in self.monitors.values():
            for condition, open_ in monitor.undecided(bounds):
                margins, outputs = condition.margin(bounds.lo)
                if (open_ & (monitor.is_goal | ~(margins >= -TIED * sizes[outputs]))).any():
                    return False
                found |= bool(open_.any())
        return found

    @property
    def is_decided(self) -> bool:
        return bool(self.suspects)

    def aim(self, paths: Array, objectives: Array) -> tuple[Array, Array]:
        """Towards failing: a plain `safe` at the objective's step, and any other requirement at
        the step that decides it."""
        shape = len(paths), 2, paths.shape[1]
        steps, _, outputs = np.unravel_index(objectives, shape)
        slack, aimed = paths[steps, outputs, np.arange(len(steps))], outputs.copy()
        for monitor in self.monitors.values():
            if not len(own := np.flatnonzero(np.isin(outputs, monitor.outputs))):
                continue
            if (plain := monitor.plain) and not monitor.is_goal:
                slack[own], aimed[own] = (x[steps[own], own] for x in plain.margin(paths))
            else:
                slack[own], steps[own], aimed[own] = monitor.deciding(paths[..., own])
        return -slack, np.ravel_multi_index((steps, np.ones_like(steps), aimed), shape)
