"""Proves by an enclosure that a solution, or each trajectory from a small box, breaks a claim."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.analyses.specification import Specification
from symreach.analyses.verify import Failure
from symreach.api.precise import Precise, to_float
from symreach.api.starting import exact_start
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.errors import DomainError
from symreach.kernel.factors import or_whole
from symreach.kernel.interval import Interval, quietly
from symreach.model.problem import Problem
from symreach.model.programs import variables_watch, watched_step
from symreach.propagate.problem import ReachProblem
from symreach.propagate.validated import enclose_from
from symreach.steps.flow import Flow
from symreach.steps.map import Map


@dataclass(frozen=True)
class ValidatedRun:
    """Called like a `Replay`."""

    problem: Problem
    task: ReachProblem
    wanted: Specification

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
        flow, wanted, count = self.task.transition, self.wanted, len(self.problem.carried)
        assert isinstance(flow, Flow)
        if (paths := self._failing(start, error, signals)) is None:
            return None
        unsafe = ~wanted.holds(wanted.safe, paths.hi)[:, 0]
        step = int(unsafe.argmax()) if unsafe.any() else len(signals) - 1
        carried = np.where(np.isfinite(paths.hi - paths.lo), paths.mid, np.nan)[:-1, :count, 0]
        within = start[count] if flow.watch and unsafe.any() and step < len(signals) - 1 else 0.0
        inputs, outputs = self._watched(carried, signals)
        states, time = carried[:, : len(self.problem.states)], (step + within) * flow.dt
        failure = Failure(start[:count], signals, states, inputs, outputs, step, bool(unsafe.any()))
        return failure._replace(
            time=time if np.isfinite(time) else None,
            pushes=self._pushes(flow, signals),
            at_instant=self._at_instant(flow, signals, step) if unsafe.any() else (),
        )

    def _at_instant(self, flow: Flow, signals: Array, step: int) -> tuple[tuple[str, float], ...]:
        """No solution feels a disturbance's value at one instant, so it need not be held."""
        problem, found = self.problem, []
        read = problem.behind([problem.safe], problem.control)
        for own in flow.disturbances:
            if (w := list(problem.signals)[own.sampled - self.task.carried]) in read:
                column = own.sampled if step == len(signals) - 1 else own.inputs[0]
                place = signals[step, column - self.task.carried]
                value = problem.value_at(w, place) if w in problem.finite else place
                found.append((w.name, float(value)))
        return tuple(found)

    def _start(self, start: Array, error: Array) -> Interval | None:
        """A box that holds a real start."""
        count = len(self.problem.carried)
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

    def _watched(self, carried: Array, signals: Array) -> tuple[Array, Array]:
        """The inputs and the outputs at each sample; NaN where they are undefined."""
        problem = self.problem
        symbols = [*problem.inputs, *problem.outputs]
        schedule, _ = watched_step(problem, variables_watch(symbols), moves=False)
        watch = Map((schedule,), -1, timed=problem.time is not None)
        rows, own = np.full((len(signals), len(symbols)), np.nan), len(problem.signals)
        for step, (state, values) in enumerate(zip(carried, signals, strict=True)):
            with suppress(DomainError):
                found = watch.simulate(step, np.r_[state, values[:own]][:, None])
                rows[step] = found.outputs[len(state) :, 0]
        return rows[:, : len(problem.inputs)], rows[:, len(problem.inputs) :]

    def _pushes(self, flow: Flow, signals: Array) -> Array:
        """Each disturbance over each part of each step."""
        problem, first = self.problem, self.task.carried
        parts = len(flow.disturbances[0].inputs) if flow.disturbances else 1
        symbols = list(problem.signals)
        flowing = {self.task.names[own.inputs[0]]: own.inputs - first for own in flow.disturbances}
        columns: list[Any] = []
        for w in problem.disturbances:
            places = signals[:-1, flowing.get(w.name, [symbols.index(w)] * parts)].ravel()
            listed = w in problem.finite
            columns.append([float(problem.value_at(w, x)) for x in places] if listed else places)
        return np.reshape(columns, (len(columns), parts * (len(signals) - 1))).T
