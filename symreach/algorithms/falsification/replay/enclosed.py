"""Proves by an enclosure that a solution, or each trajectory from a small box, breaks a claim."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal
from symreach.algorithms.branch_and_bound.verify import Failure
from symreach.algorithms.falsification.enclosures import enclose_from
from symreach.algorithms.falsification.replay.precise import Precise, to_float
from symreach.algorithms.initial_set.roots import exact_start
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.dynamics.flow.step import Flow
from symreach.dynamics.map import Map
from symreach.errors import DomainError
from symreach.kernel.factors import or_whole
from symreach.model.problem import Problem
from symreach.model.programs import monitored_step, monitors_of


@dataclass(frozen=True)
class ValidatedRun:
    """Called like a `Replay`."""

    problem: Problem
    task: ReachProblem
    wanted: SpecificationGoal

    def fails(self, start: Array, error: Array, signals: Array) -> bool:
        return self._failing(start, error, signals) is not None

    @quietly
    def _failing(self, start: Array, error: Array, signals: Array) -> Interval | None:
        """An enclosure of the trajectories from around the start, if they all fail."""
        step, wanted = self.task.transition, self.wanted
        assert isinstance(step, Flow | Map)
        if (box := self._start(start, error)) is None:
            return None
        task = replace(self.task, transition=step.ending_at(len(signals) - 1), steps=len(signals))
        real = or_whole(Interval.of(signals[..., None]), task.signals.outer[:, None])
        paths = enclose_from(task, box[:, None], real, Deadline(None))
        may_be_safe = wanted.holds(wanted.safe, paths.hi).all()
        return None if may_be_safe and wanted.holds(wanted.goal, paths.hi).any() else paths

    @quietly
    def __call__(self, start: Array, error: Array, signals: Array) -> Failure | None:
        flow, wanted, count = self.task.transition, self.wanted, len(self.problem.augmented)
        assert isinstance(flow, Flow)
        if (paths := self._failing(start, error, signals)) is None:
            return None
        unsafe = ~wanted.holds(wanted.safe, paths.hi)[:, 0]
        step = int(unsafe.argmax()) if unsafe.any() else len(signals) - 1
        augmented = np.where(np.isfinite(paths.hi - paths.lo), paths.mid, np.nan)[:-1, :count, 0]
        within = start[count] if flow.monitor and unsafe.any() and step < len(signals) - 1 else 0.0
        inputs, outputs = self._monitored(augmented, signals)
        states, time = augmented[:, : len(self.problem.states)], (step + within) * flow.dt
        failure = Failure(start[:count], signals, states, inputs, outputs, step, bool(unsafe.any()))
        return failure._replace(
            time=time if np.isfinite(time) else None,
            disturbances=self._disturbances(flow, signals),
            at_instant=self._at_instant(flow, signals, step) if unsafe.any() else (),
        )

    def _at_instant(self, flow: Flow, signals: Array, step: int) -> tuple[tuple[str, float], ...]:
        """No solution feels a disturbance's value at one instant, so it need not be held."""
        problem, found = self.problem, []
        read = problem.behind([problem.safe], problem.control)
        for own in flow.disturbances:
            if (w := list(problem.signals)[own.sampled - self.task.augmented]) in read:
                column = own.sampled if step == len(signals) - 1 else own.inputs[0]
                place = signals[step, column - self.task.augmented]
                value = problem.value_at(w, place) if w in problem.finite else place
                found.append((w.name, float(value)))
        return tuple(found)

    def _start(self, start: Array, error: Array) -> Interval | None:
        """A box that holds a real start."""
        count = len(self.problem.augmented)
        if (
            exact := exact_start(self.problem, Precise(200), start[:count], not error.any())
        ) is None:
            return None
        near = np.r_[list(map(to_float, exact)), start[count:]]
        off = np.pad(
            [not (isinstance(x, Fraction) and x == to_float(x)) for x in exact],
            (0, len(near) - count),
        )
        around = Interval.around(near, near)
        box = Interval(np.where(off, around.lo, near), np.where(off, around.hi, near))
        return box + Interval(-error, error) if error.any() else box

    def _monitored(self, augmented: Array, signals: Array) -> tuple[Array, Array]:
        """The inputs and the outputs at each sample; NaN where they are undefined."""
        problem = self.problem
        symbols = [*problem.inputs, *problem.outputs]
        schedule, _ = monitored_step(problem, monitors_of(symbols), moves=False)
        monitor = Map((schedule,), -1, timed=problem.time is not None)
        rows, own = np.full((len(signals), len(symbols)), np.nan), len(problem.signals)
        for step, (state, values) in enumerate(zip(augmented, signals, strict=True)):
            with suppress(DomainError):
                found = monitor.simulate(step, np.r_[state, values[:own]][:, None])
                rows[step] = found.outputs[len(state) :, 0]
        return rows[:, : len(problem.inputs)], rows[:, len(problem.inputs) :]

    def _disturbances(self, flow: Flow, signals: Array) -> Array:
        """Each disturbance over each part of each step."""
        problem, first = self.problem, self.task.augmented
        parts = len(flow.disturbances[0].inputs) if flow.disturbances else 1
        symbols = list(problem.signals)
        flowing = {self.task.names[own.inputs[0]]: own.inputs - first for own in flow.disturbances}
        columns: list[Any] = []
        for w in problem.disturbances:
            places = signals[:-1, flowing.get(w.name, [symbols.index(w)] * parts)].ravel()
            listed = w in problem.finite
            columns.append([float(problem.value_at(w, x)) for x in places] if listed else places)
        return np.reshape(columns, (len(columns), parts * (len(signals) - 1))).T
