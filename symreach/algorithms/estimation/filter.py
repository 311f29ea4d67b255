"""Sets up an estimation from a `Problem`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from symreach.algorithms.estimation.estimate import (
    Estimate,
    Estimation,
    initial_estimate,
    output_ranges,
    updated,
)
from symreach.algorithms.estimation.options import EstimationOptions
from symreach.algorithms.propagation.initial import InitialSet
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.kinds import dynamics_of
from symreach.dynamics.map import Map
from symreach.dynamics.request import Request
from symreach.errors import ModelError
from symreach.kernel.constrained import CutZonotopes
from symreach.model.expressions import Expr, auxiliary, variable
from symreach.model.monitors import monitors_of
from symreach.model.problem import Problem, names_of
from symreach.model.programs import readout_program
from symreach.program.ranges import boxes

MOST_SENSOR_MAPS = 256  # kept, one for each pattern of missing values
DEFAULTS = EstimationOptions()
PIECE_BYTES = 200_000  # about what one takes while it is worked on


def _with_shared_noise(problem: Problem) -> tuple[Problem, list[Expr]]:
    """A disturbance that both an output and the step read becomes a state, drawn anew each step.
    What a reading says of it then counts in the step too."""
    both = problem.behind(problem.outputs) & problem.behind(problem.formulas)
    if problem.is_flow:
        both -= problem.behind(problem.rates.values(), problem.control)
    shared = [w for w in problem.disturbances if w in both and problem.varies(w)]
    fresh = {w: auxiliary(f"the next {w}") for w in shared}
    disturbances = {fresh.get(w, w): span for w, span in problem.disturbances.items()}
    declared = {fresh[w]: own for w, own in problem.assumptions.items() if w in fresh}
    augmented_problem = problem.with_parameters_as_states()
    return replace(
        augmented_problem,
        updates=augmented_problem.updates | fresh,
        disturbances=disturbances,
        finite={},
        assumptions=problem.assumptions | declared,
    ), shared


def _readout(problem: Problem, symbols: Sequence[Expr], whole: tuple[int, ...]) -> Map:
    return Map.readout(
        problem, readout_program(problem, monitors_of(symbols), searched=False), whole
    )


@dataclass(frozen=True, eq=False)
class Filter:
    """The augmented state has the states, the uncertain parameters, and any shared noise."""

    problem: Problem  # as they were given
    augmented_problem: Problem
    estimation: Estimation
    start: Estimate
    signals: Interval
    sensors: dict[tuple[int, ...], Map] = field(default_factory=dict)

    @staticmethod
    def of(
        problem: Problem,
        roots: InitialSet,
        rtol: float,
        memory: float,
        options: EstimationOptions = DEFAULTS,
    ) -> Filter:
        augmented_problem, shared = _with_shared_noise(problem)
        if shared:
            roots = roots.times(InitialSet.of_box(*boxes(problem.disturbances[w] for w in shared)))
        dynamics = dynamics_of(augmented_problem, Request(searched=False, start_whole=roots.whole))
        outputs = _readout(augmented_problem, list(problem.outputs), dynamics.step.layout.discrete)
        most = max(4, int(min(options.pieces / rtol, memory / PIECE_BYTES)))
        signals = len(augmented_problem.signals)
        estimation = Estimation(dynamics.step, outputs, rtol, most, signals, options)
        start = initial_estimate(roots)
        return Filter(problem, augmented_problem, estimation, start, dynamics.signals.outer)

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return names_of(self.problem.outputs)

    def _sensors(self, rows: Array) -> Map:
        """These outputs alone: one that was not measured need not even be defined."""
        key = tuple(rows.tolist())
        if key not in self.sensors:
            if len(self.sensors) >= MOST_SENSOR_MAPS:
                self.sensors.clear()
            symbols = [variable(self.outputs[row]) for row in key]
            self.sensors[key] = _readout(
                self.augmented_problem, symbols, self.estimation.step.layout.discrete
            )
        return self.sensors[key]

    def with_inputs(self, values: Array, step: int) -> Interval:
        """The signals' ranges, with each free input at its value unless that is NaN."""
        lo, hi, count = self.signals.lo.copy(), self.signals.hi.copy(), len(values)
        if (outside := (values < lo[:count]) | (values > hi[:count])).any():
            i = int(outside.argmax())
            raise ModelError(
                f"The input {self.problem.signature.free[i]} is {values[i]:g} at step {step}, "
                f"outside its declared range [{lo[i]:g}, {hi[i]:g}]."
            )
        known = np.flatnonzero(~np.isnan(values))
        lo[known] = hi[known] = values[known]
        return Interval(lo, hi)

    def update(
        self, step: int, estimate: Estimate, signals: Interval, readings: Array
    ) -> tuple[Estimate, tuple[str, ...]]:
        """Also the outputs at fault, if no state is left: those that alone leave none, else all."""

        def fitting(rows: Array) -> Estimate:
            values = Interval.of(readings[rows])
            return updated(self.estimation, self._sensors(rows), step, estimate, signals, values)

        rows = np.flatnonzero(~np.isnan(readings))
        if not len(rows):
            return estimate, ()
        if (found := fitting(rows)).pieces.size:
            return found, ()
        alone = [row for row in rows if not fitting(np.array([row])).pieces.size]
        return found, tuple(self.outputs[row] for row in alone or rows)

    def ranges(
        self, names: Sequence[str], steps: Iterable[tuple[CutZonotopes, Interval]]
    ) -> Iterator[Interval]:
        """Of outputs and laws, at each step."""
        monitor = _readout(
            self.augmented_problem, list(map(variable, names)), self.estimation.step.layout.discrete
        )
        own = len(self.augmented_problem.signals)
        for step, (pieces, signals) in enumerate(steps):
            yield output_ranges(monitor, step, pieces, signals[:own])
