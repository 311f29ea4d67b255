"""A formula for one step of a flow, and a proven bound on how far the flow is from it.

The formula is an exponential Runge-Kutta method (Cox and Matthews, 2002), so that the linear part
is exact. Any formula would be sound: the bound comes from enclosing both on the same factors. It
holds each disturbance, over each of its sub-steps, at the mean that the true one has there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.models import Propagation, StageInputs
from symreach.algorithms.propagation.reduction import unreduced
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.step import Flow
from symreach.dynamics.flow.step_size import StepAccuracy
from symreach.dynamics.map import Map
from symreach.kernel.flow import Linear
from symreach.kernel.taylor import Basis, TaylorModels, box_models
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.schedule import Schedule

MOST_WORK = 400_000  # boxes times sub-steps, for one bound
BATCH_ENTRIES = 4_000_000
FIRST_BOXES = 128  # cost little more than one
MOST_ROUNDS = 40
MOST_SQUARED = 6  # factors that keep their second-order terms
WIDTH_SHARE = 0.05  # of a box's score, so that every side is halved in the end
FLOW_SHARE = 0.02  # of what is allowed: the error that the flow's enclosure aims for
FINEST = 1e-11  # of the states' size: the least that it is asked for
NEGLIGIBLE = 1e-30  # weights below it are left out of the formula

Forms = list[Affine]


def _times(*products: tuple[Array, Forms]) -> Forms:
    """The sum of some matrices times vectors."""
    matrix = np.hstack([matrix for matrix, _ in products])
    forms = [form for _, vector in products for form in vector]
    return [
        Affine.combine(
            (Fraction(a), form) for a, form in zip(row, forms, strict=True) if abs(a) > NEGLIGIBLE
        )
        for row in matrix.tolist()
    ]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Of order 1, 2 or 4. Its inputs are the field's, with the disturbances of each sub-step."""

    field: VectorField
    order: int
    substeps: int

    def build(self, builder: Builder, inputs: Forms) -> Forms:
        n, count = self.field.dim, self.field.disturbances
        first, states = len(self.field.rates.inputs) - count, inputs[:n]
        for k in range(self.substeps):
            others = inputs[n:first] + inputs[first + k * count :][:count]
            states = self._substep(builder, states, others)
        return states

    def _substep(self, builder: Builder, x: Forms, others: Forms) -> Forms:
        def g(states: Forms) -> Forms:
            return builder.graft(program, states + others)[len(x) :]

        program, h = self.field.plain.schedule.program, 1 / self.substeps
        E, *gains = self.field.over(h).mid
        start = g(x)
        if self.order < 4:
            end = _times((E, x), (gains[0], start))
            if self.order == 1:
                return end
            return _times((E, x), (gains[0] - gains[1] / h, start), (gains[1] / h, g(end)))
        half, gain = self.field.over(h / 2).mid[:2]
        second = g(early := _times((half, x), (gain, start)))
        third = g(_times((half, x), (gain, second)))
        last = g(_times((half, early), (2 * gain, third), (-gain, start)))
        linear, square = gains[1] / h, gains[2] / h**2
        middle = 2 * linear - 2 * square
        return _times(
            (E, x),
            (gains[0] - 3 * linear + 2 * square, start),
            (middle, second),
            (middle, third),
            (2 * square - linear, last),
        )

    @cached_property
    def step(self) -> Map:
        count = len(self.field.rates.inputs) + self.field.disturbances * (self.substeps - 1)
        builder = Builder([f"input {i}" for i in range(count)])
        outputs = self.build(builder, list(map(Affine.variable, range(count))))
        return Map(Schedule(builder.finish(outputs)))


class Defects(NamedTuple):
    sizes: Array  # (states, boxes): at least |flow - formula|; infinite if either may be undefined
    lost: Array  # the boxes in which the flow may be undefined
    scores: Array  # (sides, boxes): what halving each may gain


@dataclass(frozen=True, eq=False)
class Defect:
    """`flow` is one of `parts` equal parts of the step: if there are disturbances, a sub-step.

    Its states are the field's, then one for each disturbance that gains its mean over the part.
    Its signals are the field's held values, then the disturbances, which lie in `spans`.
    """

    formula: Surrogate
    flow: Flow
    parts: int
    spans: Interval

    def over(self, boxes: Interval, allowed: Array) -> Defects:
        """For boxes of the states and held values, as columns."""
        n, layout = self.formula.field.dim, self.formula.step.layout
        width = layout.nodes + len(boxes.lo) ** 2 + 40 * self.parts * len(self.spans.lo)
        count = boxes.lo.shape[1]
        batches = min(count, 1 + count * layout.variables * width // BATCH_ENTRIES)
        relative = allowed[:, None] / np.maximum(boxes.radius[:n].max(axis=0), 1 / HUGE)
        share = min(FLOW_SHARE * float(relative.min()) / self.parts, self.flow.accuracy.share)
        floor = (
            FLOW_SHARE * allowed.min() / (self.parts * boxes.magnitude[:n].max() + allowed.min())
        )
        flow = replace(self.flow, accuracy=StepAccuracy(share, max(floor, FINEST)))
        found = (
            self._batch(flow, boxes[:, own], allowed)
            for own in np.array_split(np.arange(count), batches)
        )
        return Defects(*(np.concatenate(part, axis=-1) for part in zip(*found, strict=True)))

    @quietly
    def _batch(self, flow: Flow, boxes: Interval, allowed: Array) -> Defects:
        (sides, count), n = boxes.lo.shape, self.formula.field.dim
        basis = Basis(sides, sides if sides <= MOST_SQUARED else 0)
        start = box_models(boxes.lo, boxes.hi).padded(basis.width)
        states, inputs, lost = self._flowed(flow, start, basis)
        step = self.formula.step
        values, tape = step.enclose(0, inputs.padded(states.coefficients.shape[1]), basis)
        minus = Linear.rounded(np.hstack([np.eye(n), -np.eye(n)]))
        difference = minus.on_models(states.above(values), Interval.of(np.zeros((n, count))))
        sizes = difference.bounds.magnitude
        unknown = lost | ~tape.status.is_defined | np.isnan(sizes).any(0)
        weights = np.repeat(1 / allowed[:, None], count, axis=1)
        terms = (np.abs(difference.coefficients) * weights[:, None]).sum(axis=0)
        scores = terms[basis.linear].copy()
        scores[: basis.squared] += basis.powers.T @ terms[basis.nonlinear]
        scores += step.losses(tape, weights, np.arange(count), np.full(count, -1)).by_factor
        scores = np.nan_to_num(scores / scores.sum(axis=0), posinf=0.0) * ~unknown
        return Defects(np.where(unknown, np.inf, sizes), lost, scores)

    def _flowed(
        self, flow: Flow, start: TaylorModels, basis: Basis
    ) -> tuple[TaylorModels, TaylorModels, Array]:
        """The last states, the formula's inputs, and the boxes of which nothing is known."""
        n, means, count = self.formula.field.dim, len(self.spans.lo), start.remainder.shape[1]
        held, inputs, lost = start.rows(slice(n, None)), start, np.zeros(count, dtype=bool)

        def inputs_of(part: int, models: TaylorModels) -> StageInputs:
            states = models.first(n).with_ranges(Interval.of(np.zeros((means, count))))
            return StageInputs(states.above(held).with_ranges(self.spans.repeated(count)))

        propagation = Propagation(lambda _: flow, start, basis, unreduced)
        for found in propagation.run(range(self.parts), inputs_of):
            lost |= ~found.status.is_defined
            inputs = inputs.above(found.outputs.rows(slice(n, n + means)))
        return propagation.models.first(n), inputs, lost

    def bound(
        self, domain: Interval, allowed: Array, misses: Callable[[Interval], Array]
    ) -> tuple[Array, Interval]:
        """Over a box, but for the parts that `misses` proves not to matter. It stops at `allowed`,
        or when the work is used up. Also the parts in which the flow may be undefined."""
        boxes, done, work = domain[:, None], np.zeros(len(allowed)), 0
        sizes = np.where(domain.radius > 0, domain.radius, np.inf)[:, None]
        for rounds in range(MOST_ROUNDS):
            found = self.over(boxes, allowed)
            work += boxes.lo.shape[1] * self.formula.substeps
            counts = np.asarray(np.isfinite(found.sizes).all(axis=0))
            counts[~counts] = ~misses(boxes[:, ~counts])
            is_open = counts & (found.sizes > allowed[:, None]).any(axis=0)
            done = np.maximum(done, found.sizes[:, counts & ~is_open].max(axis=1, initial=0.0))
            left = np.count_nonzero(is_open)
            spent = work + 2 * left * self.formula.substeps > MOST_WORK
            if not left or spent or rounds == MOST_ROUNDS - 1:
                break
            boxes = _halved(boxes[:, is_open], found.scores[:, is_open], sizes)
        worst = found.sizes[:, is_open].max(axis=1, initial=0.0)
        return np.maximum(done, worst), boxes[:, is_open & found.lost]


def _halved(boxes: Interval, scores: Array, sizes: Array) -> Interval:
    """Once, and again while they are few."""
    while True:
        widths = boxes.radius / sizes
        merit = scores + WIDTH_SHARE * widths / np.maximum(widths.max(axis=0), 1 / HUGE)
        axes, scores = merit.argmax(axis=0), scores.copy()
        scores[axes, np.arange(len(axes))] /= 4
        boxes, scores = boxes.halved(axes), np.tile(scores, 2)
        if 2 * scores.shape[1] > FIRST_BOXES:
            return boxes


def ladder(field: VectorField, counts: Sequence[int]) -> list[Surrogate]:
    """The formulas to try, the cheapest first."""
    orders = (1, 2, 4) if field.rates.nodes else (1,)
    counts = counts if field.rates.nodes or field.disturbances else counts[:1]
    formulas = [Surrogate(field, order, count) for count in counts for order in orders]
    return sorted(formulas, key=lambda formula: formula.order * formula.substeps)
