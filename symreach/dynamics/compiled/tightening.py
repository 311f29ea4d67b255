"""Bound tightening: the range of each mesh's arguments over a set, and the pipeline cut to those.

A cut pipeline has only the cells that the set can meet, and its outer cells end where the range
does. So a neuron that keeps its sign needs no binary, and any other gets the least triangle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Pipeline, Stage
from symreach.dynamics.compiled.step import CompiledStep
from symreach.errors import ContradictionError
from symreach.kernel.cells import clipped_segments
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.program.affine import Rows

# Of the cells that are kept: room left past a range. HiGHS's presolve has dropped real states from
# sets in which each cut ends exactly at a real value.
SPARE = 1e-4


def argument_ranges(pipeline: Pipeline, step: CompiledStep, inputs: TaylorModels) -> Interval:
    """(arguments of all stages, pieces): where a true evaluation from each piece enters each mesh.

    `step` is the pipeline's, with its inputs in order. A piece with no evaluation gets no range.
    """
    count = inputs.remainder.shape[1]
    ones = np.ones((step.inputs - pipeline.inputs, count))
    _, tape = step.enclose(0, inputs.with_ranges(Interval(-ones, ones)), Basis(0, 0))
    lower, upper = [np.zeros((0, count))], [np.zeros((0, count))]
    for node, stage in enumerate(pipeline.stages):
        slack = pipeline.slack(stage.args)[:, None]
        own = tape.details.stages[node].args + Interval(-slack, slack)
        lower.append(own.lo)
        upper.append(own.hi)
    ranges = Interval(np.vstack(lower), np.vstack(upper)).unbounded_where(tape.status.unbounded)
    is_empty = tape.status.empty
    return Interval(np.where(is_empty, np.inf, ranges.lo), np.where(is_empty, -np.inf, ranges.hi))


def by_stage(pipeline: Pipeline, ranges: Interval) -> list[Interval]:
    """From the arguments of all stages, along the last axis."""
    ends = np.cumsum([len(stage.args) for stage in pipeline.stages], dtype=int)
    pairs = zip(pipeline.stages, ends, strict=True)
    return [ranges[..., end - len(stage.args) : end] for stage, end in pairs]


def tightened(pipeline: Pipeline, inputs: Interval, arguments: Interval) -> Pipeline:
    """It keeps every true evaluation whose inputs and `argument_ranges` lie within these."""
    stages, roundings = [], [np.zeros(pipeline.inputs)]
    for stage, ranges in zip(pipeline.stages, by_stage(pipeline, arguments), strict=True):
        own, rounding = _within(stage, ranges)
        stages.append(own)
        roundings.append(rounding)
    moved = np.concatenate(roundings)

    def widened(rows: Rows) -> Rows:
        """The cells were rounded at the size of the whole mesh, and so were their rows."""
        error = pipeline.slack(rows) + np.abs(rows.weights) @ moved[rows.used]
        return replace(rows, error=upper_bound(error, len(rows.used) + 2))

    stages = [replace(stage, args=widened(stage.args)) for stage in stages]
    return Pipeline(
        inputs.lo, inputs.hi, tuple(stages), widened(pipeline.outputs), pipeline.encoding
    )


def _within(stage: Stage, ranges: Interval) -> tuple[Stage, Array]:
    """Also how far that moves each leaf. Triangles are kept whole."""
    meets = (stage.vertices.min(axis=1) <= ranges.hi) & (stage.vertices.max(axis=1) >= ranges.lo)
    if not len(cells := np.flatnonzero(meets.all(axis=1))):
        raise ContradictionError("at some step, no trajectory meets a cell of a mesh")
    stage = stage.only(cells)
    if stage.vertices.shape[1] != 2:
        return stage, np.zeros(stage.width)
    spare = SPARE * np.ptp(stage.vertices[..., -1])
    vertices, values, rounding = clipped_segments(
        stage.vertices, stage.values, ranges.lo[-1] - spare, ranges.hi[-1] + spare
    )
    return replace(stage, vertices=vertices, values=values), rounding
