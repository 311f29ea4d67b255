"""Encloses single trajectories rigorously, so that what they attain is known and not just seen."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from symreach.algorithms.propagation.models import Propagation, StageInputs
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.reduction import (
    POINT_ORDER,
    AbsorbingSeldom,
    Periodic,
    Reduction,
    absorbing_points,
    boxing_points,
)
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE, ratio
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.kernel.taylor import Basis, TaylorModels, box_models, stacked

SHARP = 1e-6  # of an output's spread: a wider enclosure is tried again with zonotopes
BATCH_ENTRIES = 1_500_000
ENTRY_BYTES = 100  # for one value of one trajectory, with the arrays that judge its sharpness
FEW_STEPS = 200  # up to which boxing, which is cheaper, is tried first
OVER_ORDER = 4  # generators for each state, where parameters have ranges
PROBED = 40, 80  # steps between which the growth of intervals is measured
MOST_WRAPPING = 1e6  # over all steps, past which they are given up


# For each stage: the outputs, and the trajectories of which nothing is known.
Stages = Iterator[tuple[Interval, Array]]


def enclosing_bytes(problem: ReachProblem, steps: int, count: int) -> int:
    """About what `enclose` holds for so many trajectories."""
    return ENTRY_BYTES * (steps + 1) * (problem.outputs + len(problem.signals)) * count


def enclose(problem: ReachProblem, roots: Array, choices: Array, deadline: Deadline) -> Interval:
    """(steps + 1, outputs, count): a real trajectory lies within each column.

    From the stage at which it may be undefined, or the time ran out, a column is unbounded.
    """
    return enclose_from(problem, *_real(problem, roots, choices), deadline)


def enclose_over(
    problem: ReachProblem,
    roots: Array,
    choices: Array,
    rows: Array,
    values: Interval,
    deadline: Deadline,
) -> Interval:
    """The same for every value that some parameters, which are these `rows` of the augmented
    state, may have in their boxes of `values`. All else is as it is chosen."""
    start, exogenous = _real(problem, roots, choices)
    start.lo[rows], start.hi[rows] = values.lo, values.hi
    basis, columns = Basis(len(rows), len(rows)), np.full(problem.dim, -1)
    columns[rows] = 1 + np.arange(len(rows))
    nothing = np.zeros((0, len(roots)))
    models = TaylorModels(np.zeros((0, basis.width, len(roots))), nothing, Interval.of(nothing))
    reduction = Periodic(basis.width, OVER_ORDER * problem.dim, absorbs=True)
    propagation = Propagation(problem.stage, models.extended(start, columns), basis, reduction)
    return _table(problem, start, _propagated(problem, propagation, exogenous), deadline)


def _real(problem: ReachProblem, roots: Array, choices: Array) -> tuple[Interval, Interval]:
    """Small boxes that hold a real start, and real values of each stage's other inputs."""
    start = problem.initial.enclosure(roots, choices[: problem.initial.factors])
    stages, count = problem.stages, len(roots)
    found = problem.exogenous.around(problem.choices_in(range(stages), choices))
    ends = (end.reshape(len(end), stages, count).swapaxes(0, 1) for end in (found.lo, found.hi))
    return start, Interval(*ends)


def enclose_from(
    problem: ReachProblem, start: Interval, exogenous: Interval, deadline: Deadline
) -> Interval:
    """The same from small boxes: of augmented states, and of the stages' other inputs, shaped
    (stages, inputs, count)."""
    if not problem.transition.layout.is_formula:  # intervals would cost as much, and fall short
        stages = _by_zonotopes(problem, start, exogenous, absorbing_points)
        return _table(problem, start, stages, deadline)
    is_long = problem.steps > FEW_STEPS
    paths = _table(problem, start, _by_intervals(problem, start, exogenous, is_long), deadline)
    if deadline.passed:
        return paths
    allowed, size = _sharp_widths(paths), problem.transition.layout.variables
    for absorbs in (False, True):
        blunt = np.flatnonzero(~(paths.hi - paths.lo <= allowed[:, None]).all(axis=(0, 1)))
        batches = 1 + len(blunt) * size * (size + 3 * POINT_ORDER * problem.dim) // BATCH_ENTRIES
        for part in filter(len, np.array_split(blunt, batches)):
            cheaper: Reduction = AbsorbingSeldom() if is_long else boxing_points
            reduction = absorbing_points if absorbs else cheaper
            stages = _by_zonotopes(problem, start[:, part], exogenous[..., part], reduction)
            finer = _table(problem, start[:, part], stages, deadline)
            paths.lo[..., part] = np.maximum(paths.lo[..., part], finer.lo)
            paths.hi[..., part] = np.minimum(paths.hi[..., part], finer.hi)
    return paths


def _sharp_widths(paths: Interval) -> Array:
    """Of each output: how wide an enclosure may be."""
    middles = np.where(np.isfinite(paths.hi - paths.lo), paths.mid, np.nan)
    spread = np.fmax.reduce(np.fmax.reduce(middles, axis=2) - np.fmin.reduce(middles, axis=2))
    return SHARP * np.fmax(spread, SHARP * np.fmax.reduce(np.abs(middles), (0, 2))) + 1 / HUGE


def _table(problem: ReachProblem, start: Interval, stages: Stages, deadline: Deadline) -> Interval:
    paths, unknown = problem.start_table(start), np.zeros(start.lo.shape[1], dtype=bool)
    with suppress(OutOfBudgetError):
        for step, (outputs, failed) in enumerate(stages):
            unknown |= failed | ~(outputs.magnitude <= HUGE).all(axis=0)
            if unknown.all() or deadline.passed:
                break
            outputs, at = outputs.unbounded_where(unknown), problem.entries(step)
            paths.lo[at], paths.hi[at] = outputs.lo, outputs.hi
    return paths


def _by_intervals(
    problem: ReachProblem, states: Interval, exogenous: Interval, gives_up: bool
) -> Stages:
    """It `gives_up` on a trajectory once zonotopes would have to do it again in any case."""
    earlier = None
    for step in range(problem.stages):
        outputs, failed = problem.stage(step).enclose_boxes(step, stacked(states, exogenous[step]))
        states = outputs[: problem.dim]
        if gives_up and step in PROBED:
            if earlier is not None:  # rounding alone makes the radii grow about like the steps
                rate = np.log(ratio(states.radius, 2 * earlier)).max(axis=0) / np.ptp(PROBED)
                failed = failed | (rate * problem.steps > math.log(MOST_WRAPPING))
            earlier = states.radius
        yield outputs, failed


def _by_zonotopes(
    problem: ReachProblem, start: Interval, exogenous: Interval, reduction: Reduction
) -> Stages:
    """Intervals grow with the absolute values of the Jacobians; these follow the Jacobians."""
    propagation = Propagation(problem.stage, box_models(start.lo, start.hi), Basis(0, 0), reduction)
    return _propagated(problem, propagation, exogenous)


def _propagated(problem: ReachProblem, propagation: Propagation, exogenous: Interval) -> Stages:
    def inputs_of(step: int, states: TaylorModels) -> StageInputs:
        return StageInputs(states.with_ranges(exogenous[step]))

    for found in propagation.run(range(problem.stages), inputs_of):
        yield found.outputs.bounds, ~found.status.is_defined
