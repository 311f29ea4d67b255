"""Proves by an enclosure that a solution, or each trajectory from a small box, breaks a claim."""

from __future__ import annotations

import math
from collections.abc import Sequence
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
from symreach.algorithms.propagation.specification import Specification
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.dynamics.map import Map
from symreach.errors import DomainError, ModelError
from symreach.kernel.factors import or_whole
from symreach.model.expressions import Expr, conjuncts
from symreach.model.monitors import monitors_of
from symreach.model.problem import Problem
from symreach.model.programs import readout_program
from symreach.model.requirements.windows import divisions


@dataclass(frozen=True)
class EnclosedReplay:
    """A `Replay` of the requirements of these `numbers`, in that order."""

    specification: Specification
    numbers: Sequence[int]

    @property
    def problem(self) -> Problem:
        return self.specification.problem

    @property
    def posed(self) -> ReachProblem:
        return self.specification.posed

    def fails(self, number: int, start: Array, error: Array, exogenous: Array) -> bool:
        paths = self._paths(start, error, exogenous)
        return paths is not None and not self.specification.monitors[number].holds(paths.hi)[0]

    @quietly
    def _paths(self, start: Array, error: Array, exogenous: Array) -> Interval | None:
        """An enclosure of the trajectories from around the start."""
        if (box := self._start(start, error)) is None:
            return None
        posed = replace(self.posed, steps=len(exogenous) - 1)
        real = or_whole(Interval.of(exogenous[..., None]), posed.exogenous.outer[:, None])
        return enclose_from(posed, box[:, None], real, Deadline(None))

    @quietly
    def __call__(self, start: Array, error: Array, exogenous: Array) -> Failure | None:
        if (paths := self._paths(start, error, exogenous)) is None:
            return None
        monitors, last = self.specification.monitors, len(exogenous) - 1
        number = next((i for i in self.numbers if not monitors[i].holds(paths.hi)[0]), None)
        if number is None:
            return None
        monitor, step, instant = monitors[number], last, 0.0
        if unsafe := not monitor.is_goal:
            step, place = divmod(int(monitor.truths(paths.hi).argmin()), monitor.stride)
            instant = place / monitor.stride
            if self.posed.has_instant and monitor.plain and step < last:
                instant = float(exogenous[step, -1])
        signals, time = (
            exogenous[:, : len(self.posed.signals)],
            (step + instant) * self.problem.period,
        )
        middles = np.where(np.isfinite(paths.hi - paths.lo), paths.mid, np.nan)[:, : len(start), 0]
        is_read = unsafe and bool(instant or self.posed.has_instant)
        failure = Failure(
            start,
            signals,
            middles[:, : len(self.problem.states)],
            *self._inputs_and_outputs(middles, signals),
            step,
            unsafe,
            time if np.isfinite(time) else None,
            self._disturbances(signals),
            self._at_instant(number, signals, step) if is_read else (),
            instant,
            number,
            math.ceil(monitor.ahead + instant) * (unsafe and not monitor.plain),
        )
        return (
            failure._replace(clauses=self._clauses(failure, error, exogenous))
            if unsafe
            else failure
        )

    def _clauses(self, failure: Failure, error: Array, exogenous: Array) -> tuple[int, ...]:
        """It encloses the trajectory again, with each clause as a requirement of its own."""
        requirements = list(self.problem.requirements)
        whole = requirements.pop(failure.requirement)
        if whole.condition.is_temporal or len(clauses := conjuncts(whole.condition)) < 2:
            return ()
        apart = [whole._replace(condition=clause) for clause in clauses]
        problem, steps = self.problem.only(apart + requirements), self.posed.steps
        fineness = self.specification.parts // max(1, divisions(problem))
        with suppress(ModelError, OutOfBudgetError):  # a clause may need the others to guard it
            again = Specification.of(problem, self.posed.initial, steps, fineness)
            if len(again.posed.exogenous) == exogenous.shape[1]:
                rows = exogenous[: failure.step + 2]
                replay = replace(self, specification=again)
                if (paths := replay._paths(failure.start, error, rows)) is not None:
                    stride = again.monitors[0].stride
                    place = failure.step * stride + round(failure.instant * stride) * (stride > 1)
                    truths = (
                        own.truths(paths.hi)[place, 0] for own in again.monitors[: len(apart)]
                    )
                    return tuple(i for i, holds in enumerate(truths) if not holds)
        return ()

    def _value(self, signal: Expr, place: float) -> float:
        is_listed = signal in self.problem.finite
        return float(self.problem.value_at(signal, place) if is_listed else place)

    def _at_instant(self, number: int, signals: Array, step: int) -> tuple[tuple[str, float], ...]:
        """No solution feels a disturbance's value at one instant, so it need not be held."""
        problem, found = self.problem, []
        read = problem.behind([problem.requirements[number].condition], problem.control)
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


def replay_of(specification: Specification, numbers: Sequence[int] | None = None) -> Replay:
    """Of some of its requirements, or of all. Those of `safe` go first."""
    monitors = specification.monitors
    numbers = range(len(monitors)) if numbers is None else numbers
    enclosed = EnclosedReplay(specification, sorted(numbers, key=lambda i: monitors[i].is_goal))
    if not specification.posed.transition.layout.is_formula:
        return enclosed
    return ExactReplay(specification.problem, enclosed.numbers, enclosed.fails)
