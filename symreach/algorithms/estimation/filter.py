"""Sets up the estimation behind `System.estimate` and `observer`, and reads their data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from symreach.algorithms.estimation.estimate import (
    Estimate,
    Estimation,
    initial_estimate,
    monitored,
    updated,
)
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.propagation.initial import InitialSet
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.labels import (
    is_missing,
    named,
    names_any,
    own_names,
    rows_in_order,
    upright,
)
from symreach.common.ranges import name_of
from symreach.common.step_index import by_step, in_step_order
from symreach.dynamics.flow.building import flow_of, in_parts
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import Transition
from symreach.errors import ModelError
from symreach.kernel.constrained import CutZonotopes
from symreach.model.expressions import Expr, auxiliary, variable
from symreach.model.problem import Problem, names_of
from symreach.model.programs import Monitored, loop_parser, monitored_step, monitors_of
from symreach.program.ranges import boxes
from symreach.program.schedule import Schedule

MOST_SENSOR_MAPS = 256  # kept, one for each pattern of missing values
PIECES = 20  # over rtol: the most that an estimate may have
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
    carrying = problem.with_parameters_as_states()
    return replace(
        carrying,
        updates=carrying.updates | fresh,
        disturbances=disturbances,
        finite={},
        assumptions=problem.assumptions | declared,
    ), shared


def _monitoring(problem: Problem, symbols: Sequence[Expr], whole: tuple[int, ...]) -> Map:
    parser = loop_parser(problem, searched=False)
    program = parser.builder.finish(Monitored.read(problem, parser, monitors_of(symbols)).forms)
    return Map((Schedule(program),), -1, whole, problem.time is not None)


@dataclass(frozen=True, eq=False)
class Filter:
    """The carried values are the states, the uncertain parameters, and any shared noise."""

    problem: Problem  # as they were given
    carrying: Problem
    estimation: Estimation
    start: Estimate
    signals: Interval
    sensors: dict[tuple[int, ...], Map] = field(default_factory=dict)

    @staticmethod
    def of(problem: Problem, initial: Any, rtol: float, memory: float) -> Filter:
        if not problem.outputs:
            raise ModelError(
                "This system has nothing to measure. Declare each sensor with its noise, as in "
                "outputs={y: x + v}, disturbances={v: (-0.1, 0.1)}."
            )
        problem, roots = starting(problem, initial)
        carrying, shared = _with_shared_noise(problem)
        if shared:
            roots = roots.times(InitialSet.of_box(*boxes(problem.disturbances[w] for w in shared)))
        step: Transition
        ranges, first = list(carrying.signals.values()), len(carrying.augmented)
        if problem.is_flow:
            step, like = in_parts(flow_of(carrying, ((), None), -1, roots.whole)[0], 1)
            ranges += [ranges[i - first] for i in like]
        else:
            loop, _ = monitored_step(carrying, searched=False)
            step = Map.of((loop,), -1, roots.whole, problem.time is not None)
        outputs = _monitoring(carrying, list(problem.outputs), step.layout.discrete)
        most = max(4, int(min(PIECES / rtol, memory / PIECE_BYTES)))
        estimation = Estimation(step, outputs, rtol, most, len(carrying.signals))
        return Filter(problem, carrying, estimation, initial_estimate(roots), boxes(ranges)[0])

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
            self.sensors[key] = _monitoring(
                self.carrying, symbols, self.estimation.step.layout.discrete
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
        monitor = _monitoring(
            self.carrying, list(map(variable, names)), self.estimation.step.layout.discrete
        )
        own = len(self.carrying.signals)
        for step, (pieces, signals) in enumerate(steps):
            yield monitored(monitor, step, pieces, signals[:own])


def columns_of(
    given: Any, names: Sequence[str], what: str, kind: str, dt: float | None = None
) -> dict[str, Array]:
    """By name, from labelled input or an array with a last axis for them.

    With `dt` it is a record, whose rows are steps.
    """
    if given is None:
        return {}
    given = upright(given, names)
    record, is_series = dt is not None, hasattr(given, "iloc") and not hasattr(given, "columns")
    if is_series and record and name_of(given.name) in names:
        given = {given.name: given}
    elif is_series and record and len(names) == 1 and not names_any(given, names):
        given = {names[0]: given}
    if isinstance(given, Mapping) or own_names(given):
        values = named(given, names, what, kind)
    else:
        ordered = given if dt is None else in_step_order(given, what, dt)
        array = _numbers(rows_in_order(ordered, names, what), what)
        if len(names) == 1 and (array.shape[-1:] != (1,) or (record and array.ndim == 1)):
            array = array[..., None]
        if array.shape[-1:] != (len(names),):
            raise ModelError(
                f"{what} has shape {array.shape}, but its last axis must have an entry for each "
                f"{kind}: {', '.join(names) or 'there is none'}."
            )
        values = {name: array[..., i] for i, name in enumerate(names)}
    columns: dict[str, Array] = {}
    for name, column in (values if dt is None else by_step(values, what, dt)).items():
        columns[name] = _numbers(column, f"{name} in {what}")
        if (infinite := np.isinf(columns[name])).any():
            where = f" at step {infinite.argmax()}" * bool(infinite.ndim)
            raise ModelError(f"{name} in {what} is infinite{where}. Write NaN for a missing value.")
    return columns


def _numbers(values: Any, what: str) -> Array:
    """None, pandas's NA and masked entries are NaN. Text and dates are refused, not parsed."""
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(x, str | bytes) for x in array.flat):
            entries = [np.nan if is_missing(x) else float(x) for x in array.flat]
            array = np.reshape(entries, array.shape)
        if array.dtype.kind not in "biuf":
            raise TypeError
        masked = values.mask if isinstance(values, np.ma.MaskedArray) else False
        return np.where(masked, np.nan, array.astype(float))
    except (TypeError, ValueError, OverflowError):
        shown = values.tolist() if hasattr(values, "iloc") and values.ndim == 1 else values
        raise ModelError(f"{what} must be real numbers, not {shown!r:.80}.") from None


def sample_of(given: Any, names: Sequence[str], what: str, kind: str) -> Array:
    """One value for each name; NaN for those that are not given."""
    columns = columns_of(given, names, what, kind)
    for name, values in columns.items():
        if values.size != 1:
            raise ModelError(f"{name} in {what} must be one number, but has shape {values.shape}.")
    return np.array([columns[name].item() if name in columns else np.nan for name in names])


def table_of(
    columns: dict[str, Array], names: Sequence[str], lengths: Sequence[int], what: str
) -> Array:
    """(the first of the `lengths`, names). A column may have any of them; the rest is NaN."""
    table = np.full((lengths[0], len(names)), np.nan)
    for name, values in columns.items():
        if values.ndim != 1 or len(values) not in lengths:
            has = f"{len(values)} values" if values.ndim == 1 else f"shape {values.shape}"
            raise ModelError(
                f"{name} in {what} has {has}, but needs {' or '.join(map(str, lengths))}: one for "
                "each step from 0, with NaN for a missing one."
            )
        table[: len(values), names.index(name)] = values
    return table
