"""Proves that one solution of a differential equation breaks a condition, by enclosing it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.analyses.specification import Specification
from symreach.analyses.verify import Failure
from symreach.api.equations import Equations
from symreach.api.precise import Precise, to_float
from symreach.api.starting import Start
from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.common.ranges import name_of
from symreach.errors import DomainError
from symreach.kernel.factors import or_whole
from symreach.kernel.interval import Interval, quietly
from symreach.propagate.problem import ReachProblem
from symreach.propagate.validated import enclose_from
from symreach.steps.flow import Flow
from symreach.steps.map import Map


@dataclass(frozen=True)
class ValidatedRun:
    """Called like a `Replay`."""

    equations: Equations
    problem: ReachProblem
    wanted: Specification
    initial: Start

    @quietly
    def __call__(self, start: Array, error: Array, signals: Array) -> Failure | None:
        flow, wanted, count = self.problem.transition, self.wanted, len(self.equations.carried)
        assert isinstance(flow, Flow)
        if (box := self._start(start, error)) is None:
            return None
        problem = replace(
            self.problem, transition=flow.ending_at(len(signals) - 1), steps=len(signals)
        )
        real = or_whole(Interval.of(signals[..., None]), problem.signals.outer[:, None])
        paths = enclose_from(problem, box[:, None], real, Deadline(None))
        unsafe = ~wanted.holds(wanted.safe, paths.hi)[:, 0]
        if not unsafe.any() and wanted.holds(wanted.goal, paths.hi).any():
            return None
        step = int(unsafe.argmax()) if unsafe.any() else len(signals) - 1
        carried = np.where(np.isfinite(paths.hi - paths.lo), paths.mid, np.nan)[:-1, :count, 0]
        within = start[count] if flow.watch and unsafe.any() and step < len(signals) - 1 else 0.0
        inputs, outputs = self._watched(carried, signals)
        states, time = carried[:, : len(self.equations.dynamics)], (step + within) * flow.dt
        failure = Failure(start[:count], signals, states, inputs, outputs, step, bool(unsafe.any()))
        return failure._replace(
            time=time if np.isfinite(time) else None, pushes=self._pushes(flow, signals)
        )

    def _start(self, start: Array, error: Array) -> Interval | None:
        """A box that holds a real start."""
        count = len(self.equations.carried)
        if (exact := self.initial.exact(Precise(200), start[:count])) is None:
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
        equations = self.equations
        symbols = [*equations.inputs, *equations.outputs]
        watch = Map((equations.watched_step(symbols),), -1, timed=equations.time is not None)
        rows, own = np.full((len(signals), len(symbols)), np.nan), len(equations.signals)
        for step, (state, values) in enumerate(zip(carried, signals, strict=True)):
            with suppress(DomainError):
                found = watch.simulate(step, np.r_[state, values[:own]][:, None])
                rows[step] = found.outputs[len(state) :, 0]
        return rows[:, : len(equations.inputs)], rows[:, len(equations.inputs) :]

    def _pushes(self, flow: Flow, signals: Array) -> Array:
        """Each disturbance over each part of each step."""
        equations, first = self.equations, self.problem.carried
        parts = len(flow.disturbances[0].inputs) if flow.disturbances else 1
        symbols = list(equations.signals)
        flowing = {
            self.problem.names[own.inputs[0]]: own.inputs - first for own in flow.disturbances
        }
        columns: list[Any] = []
        for w in equations.disturbances:
            places = signals[:-1, flowing.get(name_of(w), [symbols.index(w)] * parts)].ravel()
            listed = w in equations.finite
            columns.append([float(equations.value_at(w, x)) for x in places] if listed else places)
        return np.reshape(columns, (len(columns), parts * (len(signals) - 1))).T
