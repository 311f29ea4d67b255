"""Encloses single trajectories rigorously, so that what they attain is known and not just seen."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.kernel.interval import Interval
from symreach.kernel.local import HUGE
from symreach.kernel.taylor import Basis, Evaluator, TaylorModels, box_models, narrowed
from symreach.propagate.problem import ReachProblem
from symreach.propagate.sweep import reduce_order

SHARP = 1e-6  # of an output's spread: a wider enclosure is tried again with zonotopes
BATCH_ENTRIES = 4_000_000
ORDER = 6

# From a step and its signals: the outputs, and the trajectories of which nothing is known.
Stepper = Callable[[int, Interval], tuple[Interval, Array]]


def enclose(course: ReachProblem, roots: Array, choices: Array, deadline: Deadline) -> Interval:
    """(steps + 1, outputs, count): a real trajectory lies within each column.

    From the step at which it may be undefined, or the time ran out, a column is unbounded.
    """
    start = course.start.enclosure(roots, choices[: course.start.factors])
    paths = _run(course, start, choices, _by_intervals(course, start), deadline)
    known = np.isfinite(paths.hi - paths.lo)
    middles = np.where(known, paths.mid, np.nan)
    spread = np.fmax.reduce(middles, axis=2) - np.fmin.reduce(middles, axis=2)
    allowed = SHARP * np.fmax(np.fmax.reduce(spread), SHARP * np.fmax.reduce(np.abs(middles), None))
    blunt = np.flatnonzero(~(paths.hi - paths.lo <= allowed[:, None]).all(axis=(0, 1)))
    size = course.schedules[-1].size
    each = size * (size + 3 * ORDER * course.carried)
    for part in np.array_split(blunt, 1 + len(blunt) * each // BATCH_ENTRIES):
        if len(part):
            own = start[:, part]
            finer = _run(course, own, choices[:, part], _by_zonotopes(course, own), deadline)
            paths.lo[..., part] = np.maximum(paths.lo[..., part], finer.lo)
            paths.hi[..., part] = np.minimum(paths.hi[..., part], finer.hi)
    return paths


def _run(
    course: ReachProblem, start: Interval, choices: Array, stepper: Stepper, deadline: Deadline
) -> Interval:
    upper = np.full((course.steps + 1, course.outputs, choices.shape[1]), np.inf)
    paths, unknown = Interval(-upper, upper), np.zeros(choices.shape[1], dtype=bool)
    paths.lo[0] = paths.hi[0] = 0.0
    paths.lo[0, : course.carried], paths.hi[0, : course.carried] = start.lo, start.hi
    for step in range(course.steps):
        outputs, failed = stepper(step, course.signal_enclosure(choices[course.signal_slice(step)]))
        unknown |= failed | ~(outputs.magnitude <= HUGE).all(axis=0)
        if unknown.all() or deadline.passed:
            break
        outputs = outputs.unbounded_where(unknown)
        paths.lo[step + 1], paths.hi[step + 1] = outputs.lo, outputs.hi
    return paths


def _stacked(states: Interval, signals: Interval) -> Interval:
    return Interval(np.vstack([states.lo, signals.lo]), np.vstack([states.hi, signals.hi]))


def _by_intervals(course: ReachProblem, states: Interval) -> Stepper:
    def advance(step: int, signals: Interval) -> tuple[Interval, Array]:
        nonlocal states
        outputs, failed = course.carrier(step).enclose(_stacked(states, signals))
        states = outputs[: course.carried]
        return outputs, failed

    return advance


def _by_zonotopes(course: ReachProblem, start: Interval) -> Stepper:
    """Intervals grow with the absolute values of the Jacobians; these follow the Jacobians."""
    n, states = course.carried, box_models(start.lo, start.hi)
    carriers = {schedule: Evaluator(schedule, Basis(0, 0)) for schedule in course.schedules}

    def advance(step: int, signals: Interval) -> tuple[Interval, Array]:
        nonlocal states
        coefficients = np.pad(states.coefficients, ((0, len(signals.lo)), (0, 0), (0, 0)))
        coefficients[n:, 0] = signals.mid
        inputs = TaylorModels(
            coefficients,
            np.vstack([states.remainder, signals.radius]),
            _stacked(states.bounds, signals),
        )
        tape = carriers[course.schedule(step)].carry(inputs)
        doubts = [record.doubt.any(axis=0) for record in tape.records if record.doubt is not None]
        outputs, (coefficients, remainder, _) = narrowed(tape.outputs), tape.outputs
        coefficients = reduce_order(coefficients[:n], remainder[:n], 1, ORDER * n)
        states = TaylorModels(coefficients, np.zeros_like(remainder[:n]), outputs[:n])
        return outputs, np.any([tape.lost, *doubts], axis=0)

    return advance
