"""The ranges that the real trajectories of each step keep to, within a compiled step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from symreach.algorithms.fitting.reference import Reference
from symreach.algorithms.hybrid_zonotope.compiled_system import CompiledSystem
from symreach.algorithms.hybrid_zonotope.successors.tightened import StepRanges
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.compiled.step import CompiledStep
from symreach.dynamics.compiled.tightening import argument_ranges
from symreach.kernel.taylor import TaylorModels
from symreach.program.ranges import Range
from symreach.sets.unions import ZonotopeUnion

BATCH_ENTRIES = 2_000_000  # of the models of all variables


def step_ranges(
    system: CompiledSystem, step: CompiledStep, reference: Reference, sets: Sequence[ZonotopeUnion]
) -> StepRanges:
    """`sets` hold the augmented states from which each step starts."""
    pipeline, inputs = system.loop, _input_boxes(system, reference)
    lower = np.full((len(sets), sum(len(stage.args) for stage in pipeline.stages)), np.inf)
    upper = -lower
    n = len(system.signature.augmented)
    columns = pipeline.size + max((own.generators.shape[2] for own in sets), default=0)
    for steps, states in _batches(sets, 1 + BATCH_ENTRIES // (pipeline.size * columns)):
        signals = Interval(inputs.lo[steps, n:].T, inputs.hi[steps, n:].T)
        found = argument_ranges(pipeline, step, states.with_factors(signals))
        np.minimum.at(lower, steps, found.lo.T)
        np.maximum.at(upper, steps, found.hi.T)
    return StepRanges(np.array([inputs.lo, inputs.hi]), np.array([lower, upper]))


def _input_boxes(system: CompiledSystem, reference: Reference) -> Interval:
    """(steps + 1, inputs): the bounds of the states, the ranges of the signals, and the time."""
    problem, bounds, pipeline = reference.problem, reference.bounds, system.loop
    rows, n = bounds.lo.shape
    lower, upper = (np.tile(end, (rows, 1)) for end in (pipeline.lower, pipeline.upper))
    lower[:, :n], upper[:, :n] = bounds.lo, bounds.hi
    if problem.time is not None and problem.reads_time:
        (place,) = system.signature.indices((problem.time.name,))
        times = [Range(k * problem.dt, k * problem.dt).outer for k in range(rows)]
        lower[:, place], upper[:, place] = np.transpose(times)
    return Interval(lower, upper)


def _batches(sets: Sequence[ZonotopeUnion], size: int) -> Iterator[tuple[Array, TaylorModels]]:
    """The pieces of all steps, about so many at a time, with the step of each."""
    steps, parts = list[int](), []
    for step, union in enumerate(sets):
        for first in range(0, union.count, size):
            own = union.take(np.arange(first, min(first + size, union.count)))
            terms = np.concatenate([own.centres[..., None], own.generators], axis=2)
            bounds = Interval(own.lower.T, own.upper.T)
            parts.append(TaylorModels(terms.transpose(1, 2, 0), np.zeros_like(bounds.lo), bounds))
            steps += [step] * own.count
            if len(steps) >= size:
                yield np.array(steps), TaylorModels.join(parts)
                steps, parts = [], []
    if parts:
        yield np.array(steps), TaylorModels.join(parts)
