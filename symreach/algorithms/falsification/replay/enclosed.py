"""Proves by an enclosure that a solution, or each trajectory from a small box, breaks a claim."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from symreach.algorithms.falsification.enclosures import enclose_from
from symreach.algorithms.falsification.replay.exact import ExactReplay
from symreach.algorithms.falsification.replay.failure import Failure, Replay
from symreach.algorithms.falsification.replay.precise import Precise, to_float
from symreach.algorithms.falsification.replay.start import exact_start
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.dynamics.map import Map
from symreach.errors import DomainError
from symreach.kernel.factors import or_whole
from symreach.model.expressions import Expr
from symreach.model.monitors import MonitoredCondition, monitors_of
from symreach.model.problem import Problem
from symreach.model.programs import readout_program


@dataclass(frozen=True)
class EnclosedReplay:
    """A `Replay`. The conditions are on the outputs of `posed`."""

    problem: Problem
    posed: ReachProblem
    safe: MonitoredCondition
    goal: MonitoredCondition

    def fails(self, start: Array, error: Array, exogenous: Array) -> bool:
        return self._failing(start, error, exogenous) is not None

    @quietly
    def _failing(self, start: Array, error: Array, exogenous: Array) -> Interval | None:
        """An enclosure of the trajectories from around the start, if they all fail."""
        if (box := self._start(start, error)) is None:
            return None
        posed = replace(self.posed, steps=len(exogenous) - 1)
        real = or_whole(Interval.of(exogenous[..., None]), posed.exogenous.outer[:, None])
        paths = enclose_from(posed, box[:, None], real, Deadline(None))
        may_pass = self.safe.holds(paths.hi).all() and self.goal.holds(paths.hi).any()
        return None if may_pass else paths

    @quietly
    def __call__(self, start: Array, error: Array, exogenous: Array) -> Failure | None:
        if (paths := self._failing(start, error, exogenous)) is None:
            return None
        unsafe, last = ~self.safe.holds(paths.hi)[:, 0], len(exogenous) - 1
        step = int(unsafe.argmax()) if unsafe.any() else last
        signals = exogenous[:, : len(self.posed.signals)]
        is_between = self.posed.has_instant and unsafe.any() and step < last
        instant = float(exogenous[step, -1]) if is_between else 0.0
        time = (step + instant) * self.problem.period
        middles = np.where(np.isfinite(paths.hi - paths.lo), paths.mid, np.nan)[:, : len(start), 0]
        return Failure(
            start,
            signals,
            middles[:, : len(self.problem.states)],
            *self._inputs_and_outputs(middles, signals),
            step,
            bool(unsafe.any()),
            time if np.isfinite(time) else None,
            self._disturbances(signals),
            self._at_instant(signals, step) if unsafe.any() else (),
            instant,
        )

    def _value(self, signal: Expr, place: float) -> float:
        is_listed = signal in self.problem.finite
        return float(self.problem.value_at(signal, place) if is_listed else place)

    def _at_instant(self, signals: Array, step: int) -> tuple[tuple[str, float], ...]:
        """No solution feels a disturbance's value at one instant, so it need not be held."""
        problem, found = self.problem, []
        read = problem.behind([problem.safe], problem.control)
        for sampled, parts in self.posed.dynamics.parts.items():
            if (w := list(problem.signals)[sampled]) in read:
                column = sampled if step == len(signals) - 1 else parts[0]
                found.append((w.name, self._value(w, signals[step, column])))
        return tuple(found)

    def _start(self, start: Array, error: Array) -> Interval | None:
        """A box that holds a real start."""
        if (exact := exact_start(self.problem, Precise(200), start, not error.any())) is None:
            return None
        near = np.array(list(map(to_float, exact)))
        is_float = [isinstance(x, Fraction) and x == to_float(x) for x in exact]
        around = Interval.around(near, near)
        box = Interval(np.where(is_float, near, around.lo), np.where(is_float, near, around.hi))
        return box + Interval(-error, error) if error.any() else box

    def _inputs_and_outputs(self, states: Array, signals: Array) -> tuple[Array, Array]:
        """At each sample; NaN where they are undefined."""
        problem = self.problem
        symbols = [*problem.inputs, *problem.outputs]
        readout = Map.readout(problem, readout_program(problem, monitors_of(symbols)))
        rows = np.full((len(signals), len(symbols)), np.nan)
        for step, inputs in enumerate(np.hstack([states, signals[:, : len(problem.signals)]])):
            with suppress(DomainError):
                rows[step] = readout.simulate(step, inputs[:, None]).outputs[:, 0]
        return rows[:, : len(problem.inputs)], rows[:, len(problem.inputs) :]

    def _disturbances(self, signals: Array) -> Array:
        """Each disturbance over each part of each step."""
        problem, parts, columns = self.problem, self.posed.dynamics.parts, []
        count = max(map(len, parts.values()), default=1)
        for i, w in enumerate(problem.signals):
            if w in problem.disturbances:
                places = signals[:-1, parts.get(i, [i] * count)].ravel()
                columns.append([self._value(w, place) for place in places])
        return np.reshape(columns, (len(columns), count * (len(signals) - 1))).T


def replay_of(problem: Problem, posed: ReachProblem) -> Replay:
    """For a problem that monitors its goal, and then its safety."""
    goal, safe = posed.dynamics.conditions
    enclosed = EnclosedReplay(problem, posed, safe, goal)
    return ExactReplay(problem, enclosed.fails) if posed.transition.layout.is_formula else enclosed
