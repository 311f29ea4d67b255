"""Tightens one bound at a time, by carrying its direction back through the steps.

A zonotope must allow each leaf's error on both sides. One bound needs only one side, and there
the leaf can be replaced by its tangent at the worst trajectory known, which loses nothing on it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.interval import Interval
from symreach.kernel.local import LocalModel, corners
from symreach.kernel.rounding import EPS, TINY
from symreach.kernel.taylor import Tape, TaylorModels
from symreach.program.affine import Rows
from symreach.program.operations import Kinked, Operation
from symreach.program.schedule import Schedule
from symreach.propagate.problem import ReachProblem
from symreach.propagate.regions import Regions
from symreach.search.trajectories import seeds

Pick = Callable[[Array], Array]


def _majorant(
    operation: Operation, model: LocalModel, pick: Pick, weight: Array, near: Array
) -> tuple[Array, Array]:
    """Slopes and a constant with weight · leaf <= constant + slopes · (args - centre)."""
    centre, radius = pick(model.centre), pick(model.radius)
    slopes, constant = (
        weight * pick(model.slopes),
        weight * pick(model.value) + np.abs(weight) * pick(model.error),
    )
    if model.curvature is not None:
        bend = weight * pick(model.curvature)
        offset = np.minimum(np.maximum(near - centre, -radius), radius)
        if len(near) == 1:
            down = np.minimum(bend, 0.0)
            return slopes + 2 * down * offset, constant + (bend - down) * radius[
                0
            ] ** 2 - down * offset[0] ** 2
        # Any mixture of McCormick's two planes bounds a product.
        unit, sign, size = offset / (radius + TINY), np.sign(bend), np.abs(bend)
        tilt = size * np.clip(2 * (sign * unit[1] - unit[0]), -1.0, 1.0)
        return slopes + np.stack(
            [tilt * radius[1], -sign * tilt * radius[0]]
        ), constant + size * radius[0] * radius[1]
    if isinstance(operation, Kinked):
        points = pick(corners(operation, model.args[0]))
        near = np.minimum(np.maximum(near, points[0]), points[-1])
        slope = (
            weight * np.array(operation.slopes, dtype=float)[np.searchsorted(operation.kinks, near)]
        )
        touching = (weight * operation.value(points) - slope * (points - centre)).max(axis=0)
        better = (
            touching + slope[0] * (near - centre)[0] < constant + slopes[0] * (near - centre)[0]
        )
        return np.where(better, slope, slopes), np.where(better, touching, constant)
    return slopes, constant


def _terms(rows: Rows, magnitudes: Array) -> Array:
    return np.abs(rows.weights) @ magnitudes[rows.used] + np.abs(rows.constant)[:, None]


def _support(weights: Array, box: Interval) -> Array:
    return np.maximum(weights * box.lo, weights * box.hi).sum(axis=0)


class Polished(NamedTuple):
    """For each pair, in the last axis: objective <= totals[k] + adjoints[k] · state at step k."""

    bound: Array
    adjoints: Array
    totals: Array
    linear: Array  # the bound of an affine function of the choices, whose slopes are these:
    slopes: Array


def polish(
    course: ReachProblem,
    regions: Regions,
    tapes: list[Tape],
    initial: TaylorModels,
    pairs: tuple[Array, Array, Array],
    args: list[list[Array]],
    cuts: CutBoxes | None = None,
) -> Polished:
    """For each pair of a region and an objective, whose steps must be descending.

    `pairs` also has a column of `args` for each: the trajectory to be tight at.
    """
    (owners, objectives, guides), n, f = pairs, course.carried, course.start.factors
    steps, weights = seeds(course, objectives)
    total, best, adjoint = np.zeros(len(steps)), np.full(len(steps), np.inf), np.zeros((n, 0))
    adjoints, totals = np.zeros((steps[0], n, len(steps))), np.full((steps[0], len(steps)), np.inf)
    slopes = np.zeros((course.choices, len(steps)))
    for step in reversed(range(steps[0])):
        schedule, tape, count = (
            course.schedule(step),
            tapes[step],
            np.count_nonzero(steps > step),
        )
        pick = partial(_pick, owners[:count])
        outputs = weights[:, :count].copy()
        outputs[:, : adjoint.shape[1]] = 0.0
        outputs[:n, : adjoint.shape[1]] = adjoint
        near = [x.take(guides[:count], axis=-1) for x in args[step]]
        values, gain, rounding = _step_back(schedule, tape, outputs, pick, near)
        inputs = Interval(
            pick(tape.variables.lo[: schedule.inputs]),
            pick(tape.variables.hi[: schedule.inputs]),
        )
        total[:count] += gain + _support(values[n : schedule.inputs], inputs[n:]) + rounding
        total[:count] += 2 * EPS * np.abs(total[:count])
        adjoints[step, :, :count] = adjoint = values[:n]
        totals[step, :count] = total[:count]
        slopes[course.signal_slice(step), :count] = values[n + course.varying] * course.radii
        best[:count] = np.fmin(
            best[:count], total[:count] + _support(adjoint, inputs[:n]) + rounding
        )
    forms = initial.coefficients[:, : 1 + f, owners]
    along = (adjoint[:, None] * forms).sum(axis=0)
    remainder = (
        np.abs(adjoint)
        * (initial.remainder[:, owners] + (n + f + 2) * EPS * np.abs(forms).sum(axis=1))
    ).sum(axis=0)
    slopes[:f] = along[1:] / (Interval(regions.low[:f], regions.high[:f]).radius[:, owners] + TINY)
    linear = total + along[0] + np.abs(along[1:]).sum(axis=0) + remainder
    linear += EPS * np.abs(total) + TINY
    best += EPS * np.abs(best)
    if cuts is not None:
        weights = np.pad(along[1:], ((0, cuts.factors - f), (0, 0)))
        gain = cuts.support(weights.T, owners)[0] + along[0] + remainder
        best = np.fmin(best, total + gain + 2 * EPS * np.abs(total) + TINY)
    return Polished(np.fmin(best, linear), adjoints, totals, linear, slopes)


def _pick(owners: Array, array: Array) -> Array:
    return array if array.shape[-1] == 1 else array.take(owners, axis=-1)


def _step_back(
    schedule: Schedule, tape: Tape, outputs: Array, pick: Pick, near: list[Array]
) -> tuple[Array, Array, Array]:
    """Weights on the inputs and a constant that bound these on the outputs; and the rounding."""
    magnitudes = tape.variables.magnitude
    values, gain = schedule.pull_back(outputs), schedule.outputs.constant @ outputs
    size = (np.abs(outputs) * pick(_terms(schedule.outputs, magnitudes))).sum(axis=0)
    largest = pick(magnitudes.max(axis=0))
    for group, record, at in zip(
        schedule.groups[::-1], tape.records[::-1], near[::-1], strict=True
    ):
        own = values[group.variables]
        slopes, constant = _majorant(group.operation, record.model, pick, own, at)
        if record.opaque is not None:
            opaque, image = pick(record.opaque), record.model.image
            slopes = np.where(opaque, 0.0, slopes)
            ceiling = np.maximum(own * pick(image.lo), own * pick(image.hi))
            constant = np.where(opaque, ceiling, constant)
        group.pull_back(values, slopes)
        shift = pick(group.split(group.args.constant[:, None]) - record.model.centre)
        gain += constant.sum(axis=0) + (slopes * shift).sum(axis=(0, 1))
        terms = _terms(group.args, magnitudes)
        size += (np.abs(slopes) * pick(2 * group.split(terms))).sum(axis=(0, 1))
        size += (
            np.abs(own) * pick(magnitudes[group.variables] + record.model.error) + np.abs(constant)
        ).sum(axis=0)
        largest = np.maximum(largest, np.abs(own).max(axis=0) + pick(terms.max(axis=0)))
    # A product that underflows may yet be multiplied by a weight, an argument or a variable.
    return values, gain, (2 * schedule.size + 32) * (EPS * size + TINY * (1 + largest))
