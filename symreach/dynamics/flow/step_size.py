"""Chooses the level and the terms of each sub-step. It proves nothing: see `substeps`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import greater, lesser, magnitude, middle, radius
from symreach.arithmetic.vectors import clear, dot, norm
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import (
    RESCALE,
    SOON,
    STIFF,
    FieldCode,
    SmoothedField,
    length_of,
    phi_of_level,
    within_a_step,
)
from symreach.dynamics.flow.scratch import Part, Scratch, SubstepBounds
from symreach.dynamics.flow.smoothing import meets_knots, smooth
from symreach.dynamics.flow.substeps import (
    a_priori_enclosure,
    copy_box,
    find_bounds,
    find_enclosure,
    read_outputs,
    run_on_box,
    run_on_models,
)
from symreach.jit import routine
from symreach.jit.types import Vector
from symreach.kernel.evaluator import row_coefficients
from symreach.kernel.exponential import ABSOLUTE
from symreach.kernel.status import has_numbers
from symreach.kernel.substep import FEEDBACK, HI, LO, REMAINDER, TOTAL
from symreach.kernel.taylor import Basis, columns_up_to

FLOORS = 1e-9, 1e-7  # of a state's size, for each step: from a point, and from a wide range
OUTRUN = 1.5  # times its width: a piece that sweeps more than this moves by much of it
START_SIZE, SIZE, RADIUS = range(3)  # the rows of the box `SCALES`


class StepAccuracy(NamedTuple):
    """The error that one step may add to a state: a share of its width, and one of its size.

    No state is measured against another, so their units do not matter. Arrays are columns.
    """

    share: float
    floor: Array | float
    lost: float = 0.0  # and a share of what its models have lost already
    sizes: Array | float = 0.0  # that the states are known to have had
    spare: float = 0.0  # a share of its size that may go too, where accuracy is costly


class StepSizeOptions(NamedTuple):
    curved_share: float = 0.05  # of what the Taylor models lose to curvature: it may be lost again
    rough_share: float = 30.0  # times as much error in a sub-step of low order, which is rare
    halvings: int = 3  # for accuracy, past the first length with an enclosure; twice for points
    kink_halvings: int = 10  # more, which close in on where a thin piece crosses a kink
    singular_excess: float = 100.0  # they do the same where it has so many times the error allowed
    kinked_substeps: int = 1024  # about so many to a step, past which they no longer close in
    singular_substeps: int = 128  # the same, where there is no kink or no slope
    width_cost: int = 3  # a piece that needs so many levels more than its middle is given up
    point: float = 1e-5  # of each state's size: a narrower piece is one trajectory
    deepest: int = 40  # level
    most_substeps: int = 2**15

    # For linearised sub-steps, which cost more and are of lower order:
    crawling: int = 128  # explicit ones to a step, from which they are tried
    linearised_gain: int = 5  # levels by which they must be longer
    rescue_level: int = 12  # down to which they are tried, where an explicit one has failed
    rescue_excess: float = 8.0  # or has so many times the error that is allowed
    spread_share: float = 2e-3  # of the change in a piece's shape, or for a while of its width
    move_share: float = 4.0  # times the floor: the same, of the way that it goes
    resting_share: float = 0.3  # of what the models lose at any length
    passing_share: float = 100.0  # times the floor, for what the fast modes soon forget
    careful_substeps: int = 512  # past so many, each may err more and more


class StepSizeControl(NamedTuple):
    share: float  # these four are as in `StepAccuracy`
    floors: Vector
    lost: float
    spare: float
    longest: int  # the level of one part of the disturbances
    most_terms: int  # for which there is memory
    options: StepSizeOptions


@routine
def begin_step(
    field: FieldCode, control: StepSizeControl, basis: Basis, width: int, scratch: Scratch
) -> None:
    """Finds the states' scales, a guess of g, and about what the models lose over a whole step."""
    n, bounds, states, boxes = len(field.E), scratch.bounds[0], scratch.states, scratch.boxes
    scales, guess, spare = boxes[Part.SCALES], boxes[Part.GUESS], boxes[Part.SPARE, 0]
    bounds.level, bounds.taken, bounds.wait, bounds.deepest = control.longest, 0, 0, -1
    pauses = scratch.pauses[0]
    pauses.due, pauses.last, pauses.linearised, pauses.is_stiff = 0, -1.0, 0, False
    bounds.excess, bounds.order = np.inf, 0
    fixed = columns_up_to(basis, basis.degree)
    for i in range(n):
        scales[START_SIZE, i] = magnitude(states.ends[LO, i], states.ends[HI, i])
        scales[RADIUS, i] = np.inf
        spare[i] = control.lost * (norm(states.forms[i], fixed, width) + states.ends[REMAINDER, i])
    _rescale(field, scratch)
    copy_box(guess, boxes[Part.G], n)
    if not len(field.rates.nodes) or _is_point(n, control.options.point, scratch):
        return
    if has_numbers(run_on_models(field, 1, basis, (width, width), scratch, scratch.tape)):
        read_outputs(field.series, scratch.tape, n, n, guess)
        _narrow_radii(field, guess, scratch)
        for i in range(n):
            number = field.series.outputs[n + i]
            row, form = (
                scratch.tape.rows[number],
                row_coefficients(field.series, scratch.work, number),
            )
            spare[i] += control.options.curved_share * (
                norm(form, width, row.width) + row.remainder
            )


@routine
def _rescale(field: FieldCode, scratch: Scratch) -> None:
    """From what g is by now, which it leaves in the box `G`."""
    n, ends, g = len(field.E), scratch.states.ends, scratch.boxes[Part.G]
    scales, sizes, rates = scratch.boxes[Part.SCALES], scratch.spare[0], scratch.spare[1]
    if has_numbers(run_on_box(field.rates, n, ends, scratch.boxes[Part.HELD], scratch)):
        read_outputs(field.rates, scratch.tape, n, n, g)
    else:
        clear(g[LO], 0, n)
        clear(g[HI], 0, n)
    for i in range(n):
        sizes[i] = greater(magnitude(ends[LO, i], ends[HI, i]), scales[START_SIZE, i])
        rates[i] = magnitude(g[LO, i], g[HI, i])
    for i in range(n):
        scales[SIZE, i] = within_a_step(field.gains, field.linear, i, sizes, rates)
    _narrow_radii(field, g, scratch)


@routine
def _narrow_radii(field: FieldCode, g: Array, scratch: Scratch) -> None:
    n, ends, known = len(field.E), scratch.states.ends, scratch.boxes[Part.SCALES, RADIUS]
    radii, rates = scratch.spare[0], scratch.spare[1]
    for i in range(n):
        radii[i], rates[i] = radius(ends[LO, i], ends[HI, i]), radius(g[LO, i], g[HI, i])
    for i in range(n):
        known[i] = lesser(within_a_step(field.gains, field.linear, i, radii, rates), known[i])


@routine
def _is_point(n: int, share: float, scratch: Scratch) -> bool:
    ends, is_point = scratch.states.ends, True
    for i in range(n):
        size = greater(magnitude(ends[LO, i], ends[HI, i]), scratch.boxes[Part.SCALES, SIZE, i])
        is_point = is_point and radius(ends[LO, i], ends[HI, i]) <= share * size + 1 / HUGE
    return is_point


@routine
def choose(
    field: FieldCode,
    smoothed: SmoothedField,
    control: StepSizeControl,
    scratch: Scratch,
) -> None:
    """Finds the bounds of the longest accurate sub-step from here.

    They have failed if the piece had better be split than followed.
    """
    n, bounds, options = len(field.E), scratch.bounds[0], control.options
    level, excesses = bounds.level, scratch.spare[4]
    if bounds.taken:
        if not bounds.taken % RESCALE:
            _rescale(field, scratch)
        is_easy = bounds.excess < length_of(_growth(bounds))
        has_closed_in = field.has_corners and level > bounds.deepest
        is_too_deep = has_closed_in and not _may_close_in(options, scratch)
        may_grow = bounds.wait <= 0 and level > control.longest and (is_easy or is_too_deep)
        if may_grow and not scratch.progress[0].done % length_of(level - 1):
            level -= 1
    first, may_smooth = level, len(smoothed.places) > 0
    while True:
        if not find_enclosure(field, level, scratch):
            # A stiff piece's middle may have an enclosure only because its fast modes decay.
            longer = -1 if scratch.pauses[0].is_stiff else level - options.width_cost
            if level >= options.deepest or _is_too_wide(field, longer, scratch):
                return
            level += 1
            continue
        if not (may_smooth and meets_knots(field, smoothed, scratch)):
            find_bounds(field, scratch)
        elif not smooth(field, smoothed, scratch):
            may_smooth = False
            continue
        if bounds.has_failed:
            return
        # A stiff term may have an enclosure long before its series in time converges.
        diverges = _find_excesses(field, control, scratch, excesses)
        if (
            diverges
            and field.responses.series.scale * length_of(level) > 1
            and level < options.deepest
        ):
            level, bounds.deepest = level + 1, -1
            continue
        if bounds.deepest < 0:
            halvings = options.halvings * (1 + _is_point(n, options.point, scratch))
            bounds.deepest = min(options.deepest, level + halvings)
        bounds.excess = excesses[bounds.order]
        deepest = bounds.deepest
        if _should_close_in(field, options, scratch) and _may_close_in(options, scratch):
            deepest = min(options.deepest, max(level + 1, deepest), deepest + options.kink_halvings)
        if bounds.excess <= 1 or level >= deepest:
            break
        halvings = int(np.ceil(np.log2(lesser(bounds.excess, HUGE)) / _growth(bounds)))
        level = min(deepest, level + max(1, halvings))
    bounds.has_failed = bounds.taken >= options.most_substeps
    bounds.wait, bounds.taken = 4 if level > first else bounds.wait - 1, bounds.taken + 1
    copy_box(scratch.boxes[Part.GUESS], scratch.throughout[0], n)
    bounds.terms = min(bounds.order, control.most_terms)
    while bounds.terms > 1 and excesses[bounds.terms - 1] <= greater(2 * bounds.excess, 1.0):
        bounds.terms -= 1


@routine
def _growth(bounds: SubstepBounds) -> int:
    """About the power of the length by which the excess grows."""
    return 2 if bounds.is_smoothed else max(bounds.order, 1)


@routine
def _should_close_in(field: FieldCode, options: StepSizeOptions, scratch: Scratch) -> bool:
    """On a kink, a change of case or the foot of a root, which shorter sub-steps are soon past.

    If the piece moves by little of its width, a kink loses less in time than in the models.
    """
    bounds = scratch.bounds[0]
    if not field.has_corners:
        return False
    if bounds.is_smoothed:
        return bounds.stride > 1 - 1 / OUTRUN
    if bounds.order < 2:
        return not field.is_rough and _outruns_its_width(len(field.E), scratch)
    return bounds.excess > options.singular_excess and not _has_stiff_part(field)


@routine
def _has_stiff_part(field: FieldCode) -> bool:
    return field.responses.series.scale > STIFF and len(field.rates.nodes) > 0


@routine
def _may_close_in(options: StepSizeOptions, scratch: Scratch) -> bool:
    """The sub-steps that this may take are spread over the step."""
    bounds = scratch.bounds[0]
    if bounds.is_smoothed or bounds.order == 1:
        return bounds.taken < options.kinked_substeps * (0.25 + scratch.progress[0].done)
    return bounds.taken < options.singular_substeps * (0.25 + scratch.progress[0].done)


@routine
def should_linearise(field: FieldCode, options: StepSizeOptions, scratch: Scratch) -> bool:
    """Whether to try linearised sub-steps before the one that was chosen. If they fail, it waits
    twice as long for the next try."""
    bounds, pauses, done = scratch.bounds[0], scratch.pauses[0], scratch.progress[0].done
    has_stiff_part = _has_stiff_part(field)
    if bounds.has_failed:
        may_be_stiff = has_stiff_part or STIFF * length_of(bounds.level) < 2
        pauses.is_rescue = is_due = may_be_stiff and done > pauses.last
    elif has_stiff_part and bounds.excess > options.rescue_excess:
        pauses.is_rescue = is_due = bounds.taken >= pauses.due
    else:
        pauses.is_rescue = False
        is_slow = bounds.taken > options.crawling * done and bounds.taken >= pauses.due
        is_far = 1 - done > options.crawling * length_of(bounds.level)
        is_due = is_slow and is_far and not done % length_of(bounds.level - options.linearised_gain)
    if not is_due:
        return False
    pauses.due, pauses.last = 2 * bounds.taken, done
    return True


@routine
def _outruns_its_width(n: int, scratch: Scratch) -> bool:
    ends, box, start, way = scratch.states.ends, scratch.boxes[Part.A_PRIORI], 0.0, 0.0
    for i in range(n):
        size = scratch.boxes[Part.SCALES, SIZE, i] + 1 / HUGE
        start = greater(start, (ends[HI, i] - ends[LO, i]) / size)
        way = greater(way, (box[HI, i] - box[LO, i]) / size)
    return way > OUTRUN * start


@routine
def _is_too_wide(field: FieldCode, level: int, scratch: Scratch) -> bool:
    """Whether the middle of the piece could take a sub-step of this level."""
    if level < 0:
        return False
    n, boxes = len(field.E), scratch.boxes
    _put_middles(boxes[Part.MIDDLE], scratch.states.ends, n)
    _put_middles(boxes[Part.MIDDLE_DRIFT], boxes[Part.DRIFT], n)
    _put_middles(boxes[Part.MIDDLE_GUESS], boxes[Part.GUESS], n)
    others = boxes[Part.MIDDLE_OTHERS]
    _put_middles(others, boxes[Part.ANYWHERE], field.rates.inputs)
    given = boxes[Part.MIDDLE], boxes[Part.MIDDLE_DRIFT], boxes[Part.MIDDLE_GUESS], others
    return a_priori_enclosure(field, level, given, scratch)


@routine
def _put_middles(out: Array, box: Array, count: int) -> None:
    for i in range(count):
        out[LO, i] = out[HI, i] = middle(box[LO, i], box[HI, i])


@routine
def _put_avoidable(field: FieldCode, scratch: Scratch, out: Array) -> None:
    """Of a deviation, what shorter sub-steps lessen: its feedback, and any polynomials' errors."""
    (n, disturbances), boxes = field.E.shape, scratch.boxes
    count = (scratch.slopes.shape[1] - n - disturbances) * scratch.bounds[0].is_smoothed
    for i in range(n):
        slopes, radii = scratch.slopes[i, n + disturbances :], boxes[Part.RADII, 0, disturbances:]
        out[i] = boxes[Part.DEVIATION, FEEDBACK, i] + dot(slopes, radii, count)


@routine
def _find_excesses(
    field: FieldCode, control: StepSizeControl, scratch: Scratch, out: Array
) -> bool:
    """For each number of terms as models, up to the order: its error over what is allowed.

    It tells whether the series diverges, so that its remainder is wider than the enclosure.
    """
    n, bounds, boxes, ends = len(field.E), scratch.bounds[0], scratch.boxes, scratch.states.ends
    gains, length = phi_of_level(field.responses, bounds.level)[ABSOLUTE], length_of(bounds.level)
    allowed, error, radii = scratch.spare[0], scratch.spare[1], scratch.spare[2]
    if bounds.deviates:
        _put_avoidable(field, scratch, radii)
    soon, scales, box = 0.1 * min(SOON * length, 1.0), boxes[Part.SCALES], boxes[Part.A_PRIORI]
    for i in range(n):
        wide = greater(radius(ends[LO, i], ends[HI, i]), soon * scales[RADIUS, i])
        size = greater(magnitude(box[LO, i], box[HI, i]), soon * scales[SIZE, i])
        allowed[i] = control.share * wide + boxes[Part.SPARE, 0, i] + control.floors[i] * size
        allowed[i] *= length if bounds.order > 1 else control.options.rough_share * np.sqrt(length)
        error[i] = 0.0
        if bounds.deviates:
            error[i] = dot(gains[1, i], radii, n)
            allowed[i] += 0.02 * dot(gains[1, i], boxes[Part.DEVIATION, TOTAL], n)
    diverges = False
    for k in range(bounds.order, -1, -1):
        term, out[k] = scratch.throughout[k] if k == bounds.order else scratch.at_start[k], 0.0
        for j in range(n):
            radii[j] = radius(term[LO, j], term[HI, j])
        for i in range(n):
            error[i] += dot(gains[k + 1, i], radii, n)
            out[k] = greater(out[k], lesser(error[i] / (allowed[i] + 1 / HUGE), np.inf))
            if k == bounds.order > 0:
                diverges = diverges or error[i] > allowed[i] + box[HI, i] - box[LO, i] + 1 / HUGE
    return diverges
