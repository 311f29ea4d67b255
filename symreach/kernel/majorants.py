"""Backward linear bounds (as in CROWN: Zhang et al., 2018), and tightening by a cutoff.

A Taylor model must allow each leaf's error on both sides. One bound needs only one side, and there
the leaf can be replaced by its tangent at the worst trajectory known, which loses nothing on it.
Each column is one direction in one piece.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.evaluator import Tape
from symreach.kernel.local import LocalModel, corners
from symreach.kernel.taylor import TaylorModels
from symreach.program.affine import Rows
from symreach.program.operations import Kinked, Operation
from symreach.program.schedule import Group, Schedule
from symreach.program.tables import Table

Pick = Callable[[Array], Array]  # from an array over the pieces to one over the columns


class AffineBound(NamedTuple):
    """The objective is at most constant + weights · variables."""

    weights: Array
    constant: Array

    def plus(self, constant: Array) -> AffineBound:
        total = self.constant + constant
        return AffineBound(self.weights, total + 2 * EPS * np.abs(total))

    def over(self, box: Interval) -> Array:
        """An upper bound, where the variables lie in a finite box."""
        terms = np.maximum(self.weights * box.lo, self.weights * box.hi)
        size = np.abs(terms).sum(axis=0) + np.abs(self.constant)
        return self.constant + terms.sum(axis=0) + (len(terms) + 2) * (EPS * size + TINY)

    def without(self, box: Interval) -> AffineBound:
        """With the last variables, which lie in `box`, taken into the constant."""
        kept = len(self.weights) - len(box.lo)
        return AffineBound(
            self.weights[:kept], AffineBound(self.weights[kept:], self.constant).over(box)
        )

    def through(self, models: TaylorModels, factors: int, pick: Pick) -> AffineBound:
        """On the first factors of the variables' Taylor models, which have no other terms."""
        coefficients = pick(models.coefficients[:, : 1 + factors])
        along = (self.weights[:, None] * coefficients).sum(axis=0)
        rounding = (len(coefficients) + factors + 2) * EPS * np.abs(coefficients).sum(axis=1)
        spare = (np.abs(self.weights) * (pick(models.remainder) + rounding)).sum(axis=0)
        return AffineBound(along[1:], self.constant).plus(along[0] + spare + TINY)

    def over_factors(self, cuts: CutBoxes | None = None, pieces: Array | None = None) -> Array:
        """An upper bound, where the variables are factors in [-1, 1], within any cuts."""
        if cuts is None or pieces is None:
            ones = np.ones_like(self.weights)
            return self.over(Interval(-ones, ones))
        weights = np.pad(self.weights, ((0, cuts.factors - len(self.weights)), (0, 0)))
        return self.plus(cuts.support(weights.T, pieces)[0]).constant


def pull_back(
    schedule: Schedule, tape: Tape, direction: Array, pick: Pick, near: Sequence[Array]
) -> AffineBound:
    """A bound on direction · outputs, in the inputs, at each point for which the tape holds.

    Weight reaches a node of a branch only through a choice that is decided, so each majorant is
    used only where its branch is taken. `near` has each group's arguments at which to be tight.
    """
    magnitudes = tape.variables.magnitude
    gain = schedule.outputs.constant @ direction
    size = (np.abs(direction) * pick(_terms(schedule.outputs, magnitudes))).sum(axis=0)
    largest = pick(magnitudes.max(axis=0))

    def slopes_of(index: int, group: Group, own: Array) -> Array:
        nonlocal gain, size, largest
        record = tape.records[index]
        model, terms = record.model, _terms(group.args, magnitudes)
        slopes, constant = _majorant(group.operation, model, pick, own, near[index])
        if record.opaque is not None:
            opaque = pick(record.opaque)
            ceiling = np.maximum(own * pick(model.image.lo), own * pick(model.image.hi))
            slopes, constant = np.where(opaque, 0.0, slopes), np.where(opaque, ceiling, constant)
        shift = pick(group.split(group.args.constant[:, None]) - model.centre)
        gain = gain + constant.sum(axis=0) + (slopes * shift).sum(axis=(0, 1))
        values = np.abs(own) * pick(magnitudes[group.variables] + model.error) + np.abs(constant)
        size += (np.abs(slopes) * pick(2 * group.split(terms))).sum(axis=(0, 1)) + values.sum(
            axis=0
        )
        largest = np.maximum(largest, np.abs(own).max(axis=0) + pick(terms.max(axis=0)))
        return slopes

    weights = schedule.reverse(direction, slopes_of)
    # A product that underflows may yet be multiplied by a weight, an argument or a variable.
    rounding = (2 * schedule.size + 32) * (EPS * size + TINY * (1 + largest))
    return AffineBound(weights, gain + rounding)


def _terms(rows: Rows, magnitudes: Array) -> Array:
    return np.abs(rows.weights) @ magnitudes[rows.used] + np.abs(rows.constant)[:, None]


def _majorant(
    operation: Operation, model: LocalModel, pick: Pick, weight: Array, near: Array
) -> tuple[Array, Array]:
    """Slopes and a constant with weight · leaf <= constant + slopes · (args - centre).

    It holds on `model.args`, and is tightest at `near`.
    """
    slopes, constant = _from_model(operation, model, pick, weight, near)
    if not isinstance(operation, Table):
        return slopes, constant
    # Where a table bends away from the bound, its tangent does better than its model.
    box, centre = Interval(pick(model.args.lo), pick(model.args.hi)), pick(model.centre)
    near = np.minimum(np.maximum(near, box.lo), box.hi)
    box = Interval(*(np.broadcast_to(end, near.shape) for end in (box.lo, box.hi)))
    tangent = operation.lookup.tangent(near)
    rest = operation.lookup.residual(box, np.broadcast_to(centre, near.shape), tangent)
    touching = np.maximum(weight * rest.lo, weight * rest.hi)
    better = touching + ((weight * tangent - slopes) * (near - centre)).sum(axis=0) < constant
    return np.where(better, weight * tangent, slopes), np.where(better, touching, constant)


def _from_model(
    operation: Operation, model: LocalModel, pick: Pick, weight: Array, near: Array
) -> tuple[Array, Array]:
    centre, radius = pick(model.centre), pick(model.radius)
    slopes = weight * pick(model.slopes)
    constant = weight * pick(model.value) + np.abs(weight) * pick(model.error)
    if model.curvature is not None:
        bend = weight * pick(model.curvature)
        offset = np.minimum(np.maximum(near - centre, -radius), radius)
        if len(near) == 1:
            down = np.minimum(bend, 0.0)
            bulge = (bend - down) * radius[0] ** 2 - down * offset[0] ** 2
            return slopes + 2 * down * offset, constant + bulge
        sign, size = np.sign(bend), np.abs(bend)
        a, b, top = _over_product(model, pick, sign, offset / (radius + TINY))
        turn = np.stack([size * a * radius[1], bend * b * radius[0]])
        return slopes + turn, constant + size * top * radius[0] * radius[1]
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


def _over_product(
    model: LocalModel, pick: Pick, sign: Array, near: Array
) -> tuple[Array, Array, Array | float]:
    """a, b and top with x · y <= a · x + b · y + top, for x = e[0] and y = sign · e[1].

    Any mixture of McCormick's two planes is such. So is (x + y)² / 4 - (x - y)² / 4, with a chord
    for the first square and a tangent for the second.
    """
    x, y = near[0], sign * near[1]
    across = x - y
    tilt = np.clip(-2 * across, -1.0, 1.0)
    if model.diagonals is None:
        return tilt, -tilt, 1.0
    ends = pick(model.diagonals.lo), pick(model.diagonals.hi)
    lo, hi = (np.where(sign > 0, end[0], end[1]) for end in ends)
    a, b, top = (lo + hi - 2 * across) / 4, (lo + hi + 2 * across) / 4, (across**2 - lo * hi) / 4
    better = a * x + b * y + top < 1 + tilt * across
    return np.where(better, a, tilt), np.where(better, b, -tilt), np.where(better, top, 1.0)


def choices_past(
    cutoff: Array, bound: Array, slopes: Array, box: Interval, error: Array
) -> Interval:
    """The part of a box where an affine function that peaks at `bound` can pass `cutoff`.

    No choice can be farther from its best end than the whole excess would pay for. The slopes must
    be good to nine digits, and each choice to `error`.
    """
    excess = bound - cutoff + 8 * EPS * (np.abs(bound) + np.abs(cutoff))
    reach = np.maximum(excess, 0.0) / np.abs(slopes) * (1 + 1e-9) + error
    return Interval(
        np.where(slopes > 0, np.fmax(box.lo, box.hi - reach), box.lo),
        np.where(slopes < 0, np.fmin(box.hi, box.lo + reach), box.hi),
    )
