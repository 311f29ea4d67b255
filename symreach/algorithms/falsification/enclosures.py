"""Encloses single trajectories rigorously, so that what they attain is known and not just seen."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.kernel.absorption import absorbed
from symreach.kernel.flow import flattened
from symreach.kernel.local import HUGE
from symreach.kernel.taylor import Basis, TaylorModels, box_models, reduce_order, stacked

SHARP = 1e-6  # of an output's spread: a wider enclosure is tried again with zonotopes
BATCH_ENTRIES = 1_500_000
ENTRY_BYTES = 100  # for one value of one trajectory, with the arrays that judge its sharpness
ORDER = 3
FEW_STEPS = 200  # up to which boxing, which is cheaper, is tried first
PROBED = 40, 80  # steps between which the growth of intervals is measured
MOST_WRAPPING = 1e6  # over all steps, past which they are given up
SELDOM, GROWTH = 16, 1000  # steps for which new errors may grow like intervals, and by how much

# From a step and its signals: the outputs, and the trajectories of which nothing is known.
Stepper = Callable[[int, Interval], tuple[Interval, Array]]


def enclosing_bytes(problem: ReachProblem, steps: int, count: int) -> int:
    """About what `enclose` holds for so many trajectories."""
    return ENTRY_BYTES * (steps + 1) * (problem.outputs + len(problem.signals)) * count


def enclose(problem: ReachProblem, roots: Array, choices: Array, deadline: Deadline) -> Interval:
    """(steps + 1, outputs, count): a real trajectory lies within each column.

    From the step at which it may be undefined, or the time ran out, a column is unbounded.
    """
    start = problem.initial.enclosure(roots, choices[: problem.initial.factors])
    steps, count = problem.steps, len(roots)
    own = choices[problem.initial.factors : problem.signal_slice(steps).start]
    by_signal = own.reshape(steps, len(problem.varying), count).swapaxes(0, 1)
    found = problem.signals.around(by_signal.reshape(len(by_signal), steps * count))
    ends = (end.reshape(len(end), steps, count).swapaxes(0, 1) for end in (found.lo, found.hi))
    return enclose_from(problem, start, Interval(*ends), deadline)


def enclose_from(
    problem: ReachProblem, start: Interval, signals: Interval, deadline: Deadline
) -> Interval:
    """The same from small boxes of carried values, and signals shaped (steps, signals, count)."""
    if not problem.transition.layout.is_formula:  # intervals would cost as much, and fall short
        return _run(problem, start, signals, _by_zonotopes(problem, start, _absorbed), deadline)
    is_long = problem.steps > FEW_STEPS
    paths = _run(problem, start, signals, _by_intervals(problem, start, is_long), deadline)
    if deadline.passed:
        return paths
    known = np.isfinite(paths.hi - paths.lo)
    middles = np.where(known, paths.mid, np.nan)
    spread = np.fmax.reduce(middles, axis=2) - np.fmin.reduce(middles, axis=2)
    allowed = SHARP * np.fmax(
        np.fmax.reduce(spread), SHARP * np.fmax.reduce(np.abs(middles), (0, 2))
    )
    allowed += 1 / HUGE
    size, n = problem.transition.layout.variables, problem.augmented
    for reduced in (_Seldom() if is_long else _boxed, _absorbed):
        blunt = np.flatnonzero(~(paths.hi - paths.lo <= allowed[:, None]).all(axis=(0, 1)))
        batches = 1 + len(blunt) * size * (size + 3 * ORDER * n) // BATCH_ENTRIES
        for part in filter(len, np.array_split(blunt, batches)):
            own = start[:, part]
            stepper = _by_zonotopes(problem, own, reduced)
            finer = _run(problem, own, signals[..., part], stepper, deadline)
            paths.lo[..., part] = np.maximum(paths.lo[..., part], finer.lo)
            paths.hi[..., part] = np.minimum(paths.hi[..., part], finer.hi)
    return paths


def _run(
    problem: ReachProblem, start: Interval, signals: Interval, stepper: Stepper, deadline: Deadline
) -> Interval:
    upper = np.full((problem.steps + 1, problem.outputs, start.lo.shape[1]), np.inf)
    paths, unknown = Interval(-upper, upper), np.zeros(start.lo.shape[1], dtype=bool)
    paths.lo[0] = paths.hi[0] = 0.0
    paths.lo[0, : problem.augmented], paths.hi[0, : problem.augmented] = start.lo, start.hi
    for step in range(problem.steps):
        try:
            outputs, failed = stepper(step, signals[step])
        except OutOfBudgetError:
            break
        unknown |= failed | ~(outputs.magnitude <= HUGE).all(axis=0)
        if unknown.all() or deadline.passed:
            break
        outputs = outputs.unbounded_where(unknown)
        paths.lo[step + 1], paths.hi[step + 1] = outputs.lo, outputs.hi
    return paths


def _by_intervals(problem: ReachProblem, states: Interval, gives_up: bool) -> Stepper:
    """It `gives_up` on a trajectory once zonotopes would have to do it again in any case."""
    earlier = None

    def advance(step: int, signals: Interval) -> tuple[Interval, Array]:
        nonlocal states, earlier
        outputs, failed = problem.transition.enclose_boxes(step, stacked(states, signals))
        states = outputs[: problem.augmented]
        if gives_up and step in PROBED:
            if earlier is not None:  # rounding alone makes the radii grow about like the steps
                rate = np.log(ratio(states.radius, 2 * earlier)).max(axis=0) / np.ptp(PROBED)
                failed = failed | (rate * problem.steps > math.log(MOST_WRAPPING))
            earlier = states.radius
        return outputs, failed

    return advance


def _by_zonotopes(
    problem: ReachProblem, start: Interval, reduced: Callable[[int, TaylorModels], TaylorModels]
) -> Stepper:
    """Intervals grow with the absolute values of the Jacobians; these follow the Jacobians."""
    n, states, basis = problem.augmented, box_models(start.lo, start.hi), Basis(0, 0)

    def advance(step: int, signals: Interval) -> tuple[Interval, Array]:
        nonlocal states
        inputs = (
            states.extended(signals, np.full(len(signals.lo), -1)) if len(signals.lo) else states
        )
        outputs, tape = problem.transition.enclose(step, inputs, basis)
        states = reduced(step, outputs.first(n))
        return outputs.bounds, ~tape.status.is_defined

    return advance


def _boxed(step: int, states: TaylorModels) -> TaylorModels:
    """It wraps, but over a few steps rounding errors can afford that."""
    n, width, _ = states.coefficients.shape
    due = step % 4 == 0 or width > (2 * ORDER + 1) * n
    return reduce_order(states, 1, 2 * n) if due else states


class _Seldom:
    """Rounding errors are so small that the newest can wait before they become generators."""

    def __init__(self) -> None:
        self._width, self._waited, self._first = 0, 0, np.zeros(0)

    def __call__(self, step: int, states: TaylorModels) -> TaylorModels:
        if step:  # each run starts afresh
            states, self._waited = flattened(states, self._width, states.bounds), self._waited + 1
            self._first = states.remainder if self._waited == 1 else self._first
            if (
                self._waited < SELDOM
                and not (states.remainder > GROWTH * self._first + 1 / HUGE).any()
            ):
                return states
        states = _absorbed(step, states)
        self._width, self._waited = states.coefficients.shape[1], 0
        return states


def _absorbed(step: int, states: TaylorModels) -> TaylorModels:
    n, width, _ = states.coefficients.shape
    if width > (2 * ORDER + 1) * n:
        return absorbed(states, 1, ORDER * n)
    return reduce_order(states, 1, width)  # only the remainder, which grows like an interval
