"""Sets up an estimation from a `Problem`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from symreach.algorithms.estimation.estimate import (
    Estimate,
    Estimation,
    initial_estimate,
    output_ranges,
    updated,
)
from symreach.algorithms.estimation.options import EstimationOptions
from symreach.algorithms.estimation.outliers import MOST_OUTLIERS, Levels, after_reading, on_each
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.workers import WorkerPool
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
from symreach.sets.arguments import whole_number

MOST_SENSOR_MAPS = 256  # kept, one for each pattern of missing values
DEFAULTS = EstimationOptions()
PIECE_BYTES = 200_000  # about what one takes while it is worked on


def _with_shared_noise(problem: Problem, one_by_one: bool) -> tuple[Problem, list[Expr]]:
    """A disturbance that both an output and the step read becomes a state, drawn anew each step.
    What a reading says of it then counts in the step too. Likewise one that two outputs read, if
    their readings are taken `one_by_one`."""
    both = problem.behind(problem.outputs) & problem.behind(problem.formulas)
    if one_by_one:
        readers = Counter(w for output in problem.outputs for w in problem.behind([output]))
        both |= {w for w, count in readers.items() if count > 1}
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
        outliers: int = 0,
        seed: int = 0,
        options: EstimationOptions = DEFAULTS,
    ) -> Filter:
        if (outliers := whole_number(outliers, "outliers", 0)) > MOST_OUTLIERS:
            raise ModelError(
                f"outliers is {outliers:,}, and the limit is {MOST_OUTLIERS}. Write NaN for the "
                "readings that are known to be bad, or estimate from a part of the log."
            )
        augmented_problem, shared = _with_shared_noise(problem, one_by_one=outliers > 0)
        if shared:
            roots = roots.times(InitialSet.of_box(*boxes(problem.disturbances[w] for w in shared)))
        dynamics = dynamics_of(augmented_problem, Request(searched=False, start_whole=roots.whole))
        outputs = _readout(augmented_problem, list(problem.outputs), dynamics.step.layout.discrete)
        most = max(4, int(min(options.pieces / rtol, memory / PIECE_BYTES / (outliers + 1))))
        signals = len(augmented_problem.signals)
        offset = np.random.default_rng(seed).random() if seed else 0.0
        estimation = Estimation(
            dynamics.step, outputs, rtol, most, signals, options, outliers, offset
        )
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
        self, step: int, levels: Levels, signals: Interval, readings: Array, pool: WorkerPool | None
    ) -> tuple[Levels, tuple[str, ...]]:
        """Also the outputs at fault, if no state is left: those that alone leave none, else all."""
        estimation = self.estimation

        def cut(before: Levels, rows: Array) -> Levels:
            if np.isinf(readings[rows]).any():
                return [Estimate(level.pieces.take(np.arange(0))) for level in before]
            sensors, values = self._sensors(rows), Interval.of(readings[rows])
            update = partial(updated, estimation, sensors, step, signals=signals, readings=values)
            return on_each(update, before, pool)

        def fitting(rows: Array) -> Levels:
            if not estimation.outliers:
                return cut(levels, rows)
            found = levels
            for row in rows[:, None]:
                found = after_reading(estimation, step, found, cut(found, row))
            return found

        rows = np.flatnonzero(~np.isnan(readings))
        if not len(rows):
            return levels, ()
        if (found := fitting(rows))[-1].pieces.size:
            return found, ()
        alone = [row for row in rows if not fitting(np.array([row]))[-1].pieces.size]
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
