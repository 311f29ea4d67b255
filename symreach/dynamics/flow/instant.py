"""The states over a range of instants within a step, as Taylor models in the instant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import Pair, greater, lesser, magnitude, middle, plus, times
from symreach.arithmetic.vectors import clear, copy
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import FieldCode, length_of, phi_of_length
from symreach.dynamics.flow.scratch import Part, Scratch
from symreach.dynamics.flow.substeps import advance, copy_box, meet_box, read_outputs, run_on_box
from symreach.jit import inlined, routine
from symreach.kernel import substep
from symreach.kernel.exponential import ERROR, MID
from symreach.kernel.flow import Linear
from symreach.kernel.majorants import AffineBound
from symreach.kernel.status import is_defined
from symreach.kernel.substep import HI, LO, REMAINDER, TOTAL, PieceModels

SLOPE, REST_LO, REST_HI = range(3)


class AtInstant(NamedTuple):
    """states = those at the middle of the instants + slope · instant + rest."""

    parts: Array  # (pieces, 3, states), in the order above
    instants: Interval

    @property
    def rest(self) -> Interval:
        return Interval(self.parts[:, REST_LO].T, self.parts[:, REST_HI].T)

    def pull_back(self, direction: Array, pieces: Array) -> AffineBound:
        """On the states at the middle, and the instant."""
        instants, slopes = self.instants[None, pieces], self.parts[pieces, SLOPE, :, None]
        on_instant = Linear(slopes, np.zeros_like(slopes))
        found = on_instant.pull_back(direction, instants, self.rest[:, pieces])
        return found._replace(weights=np.vstack([direction, found.weights]))


@inlined
def meets_instants(instants: Pair, done: float, end: float) -> bool:
    """Of the sub-step from `done` to `end`."""
    return instants[0] <= end and done <= instants[1]


@inlined
def holds_middle(instants: Pair, done: float, end: float) -> bool:
    """Of the sub-steps that cover a step, just one does."""
    mid = middle(instants[0], instants[1])
    return done <= mid < end or mid == end == 1


@routine
def pass_instants(
    field: FieldCode,
    instants: Pair,
    done: float,
    widths: tuple[int, int],
    scratch: Scratch,
    between: PieceModels,
) -> float:
    """Notes what an expanded sub-step has of the instants.

    If their middle lies in it, the states there go into `between`, with the second of the `widths`,
    and it gives how far in that is; else -1.
    """
    n, boxes, end = len(field.E), scratch.boxes, done + length_of(scratch.bounds[0].level)
    if not meets_instants(instants, done, end):
        return -1.0
    box, rest, mid = boxes[Part.A_PRIORI], boxes[Part.REST], middle(instants[0], instants[1])
    copy_box(rest, scratch.throughout[0], n)
    A, error = field.linear[MID, 0], field.linear[ERROR, 0]
    substep.add_image(rest, A, error, A, box, scratch.spare)
    join_box(boxes[Part.RATES], rest, n)
    join_box(boxes[Part.PASSED], box, n)
    if not holds_middle(instants, done, end):
        return -1.0
    clear(rest[LO], 0, n)
    clear(rest[HI], 0, n)
    # The difference is exact, since `done` has few bits.
    phi, found = phi_of_length(field.responses, mid - done, True), scratch.result
    advance(phi, TOTAL, widths[0], scratch, found)
    substep.drop_columns(found, n, widths[0], widths[1])
    meet_box(found.ends, box, n)
    for i in range(n):
        copy(between.forms[i], found.forms[i], widths[1])
        between.ends[REMAINDER, i] = found.ends[REMAINDER, i]
    copy_box(between.ends, found.ends, n)
    return mid - done


@routine
def join_box(box: Array, other: Array, count: int) -> None:
    for i in range(count):
        box[LO, i], box[HI, i] = lesser(box[LO, i], other[LO, i]), greater(box[HI, i], other[HI, i])


@routine
def spread_over_instants(
    field: FieldCode, instants: Pair, width: int, scratch: Scratch, given: PieceModels, parts: Array
) -> None:
    """By the mean value theorem, into `scratch.result`; `parts` is as in `AtInstant`.

    `given` has the states at the middle, the instant, and then zeros. The box `ANYWHERE` must hold
    the field's other inputs all through the step.
    """
    n, boxes, found, shift = len(field.E), scratch.boxes, scratch.result, scratch.shift
    rates = boxes[Part.RATES]
    if instants[0] < instants[1]:
        _narrow_rates(field, instants, given.ends, scratch)
    for i in range(n):
        slope, lo, hi = substep.around_instant(rates[LO, i], rates[HI, i], instants[0], instants[1])
        parts[SLOPE, i], parts[REST_LO, i], parts[REST_HI, i] = slope, lo, hi
        shift[MID, 0, i, i], shift[MID, 1, i, 0] = 1.0, slope
        found.ends[LO, i], found.ends[HI, i] = lo, hi
    substep.map_models(shift, 2, given, width, found, scratch.spare)
    meet_box(found.ends, boxes[Part.PASSED], n)


@routine
def _narrow_rates(field: FieldCode, instants: Pair, at_middle: Array, scratch: Scratch) -> None:
    """What is known of them is of whole sub-steps, and does not shrink with the instants."""
    n, boxes = len(field.E), scratch.boxes
    rates, near, found = boxes[Part.RATES], boxes[Part.REST], boxes[Part.G]
    mid = middle(instants[0], instants[1])
    moves, is_fine = plus(instants, (-mid, -mid)), True
    for i in range(n):
        moved = times((rates[LO, i], rates[HI, i]), moves)
        near[LO, i], near[HI, i] = plus((at_middle[LO, i], at_middle[HI, i]), moved)
        is_fine = is_fine and magnitude(near[LO, i], near[HI, i]) <= HUGE
    if not (is_fine and meet_box(near, boxes[Part.PASSED], n)):
        return
    if is_defined(run_on_box(field.rates, n, near, boxes[Part.ANYWHERE], scratch)):
        read_outputs(field.rates, scratch.tape, n, n, found)
        A, error = field.linear[MID, 0], field.linear[ERROR, 0]
        substep.add_image(found, A, error, A, near, scratch.spare)
        if meet_box(found, rates, n):
            copy_box(rates, found, n)
