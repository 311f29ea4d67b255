"""A sub-step across kinks and tables, at the full order of the series in time.

While the states stay in their a priori enclosure, each kink or table equals a polynomial whose
constant term varies within a range. So each solution is also one of the smoothed field, with those
terms as more disturbances. `smooth` proves that for any polynomial; `_fit` only proposes one.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import Pair, greater, magnitude, middle, radius
from symreach.arithmetic.vectors import clear
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import FieldCode, SmoothedField, SmoothedPlace, phi_of_level
from symreach.dynamics.flow.scratch import Part, Scratch
from symreach.dynamics.flow.substeps import copy_box, find_bounds, find_enclosure, load_models
from symreach.jit import routine
from symreach.kernel import substep
from symreach.kernel.evaluator import load, rounding_of, run, settle
from symreach.kernel.residuals import knotted_value, next_knot, residual_range
from symreach.kernel.status import is_defined, reset
from symreach.kernel.substep import HI, LO, REMAINDER
from symreach.kernel.taylor import Basis
from symreach.program.code import Code, CodeStage
from symreach.program.smoothing import CENTRE, DEGREE, POWERS, TERMS

SAMPLES = 7  # along each axis
PLACES = np.cos(np.linspace(np.pi, 0, SAMPLES)).round(12)
STEEPEST = 1e100  # coefficient
LEAST_TERM = 1e-14  # of the values: a smaller term fits only their rounding
NARROW = 4.0  # times as wide as the arguments' ranges: over such a box, a cubic would grow wild


def _least_squares(arity: int, most: int) -> Array:
    """From the samples to the coefficients of the terms of at most this power in each argument.

    It is rounded, so that each machine has the same.
    """
    y, x = (own.ravel() for own in np.meshgrid(PLACES if arity == 2 else [0.0], PLACES))
    kept = np.flatnonzero(POWERS[: TERMS[arity]].max(axis=1) <= most)
    values = x[:, None] ** POWERS[kept, 0] * y[:, None] ** POWERS[kept, 1]
    found = np.zeros((len(POWERS), SAMPLES**2))
    found[kept, : len(x)] = np.linalg.pinv(values).round(15)
    return found


FITS = np.array([[_least_squares(arity, most) for most in (DEGREE, 1)] for arity in (1, 2)])


@routine
def meets_knots(field: FieldCode, smoothed: SmoothedField, scratch: Scratch) -> bool:
    """After `find_enclosure`: whether smoothing is worth its cost."""
    is_met = False
    for place in smoothed.places:
        for axis in range(field.rates.stages[place.stage].arity):
            is_met = is_met or _knotted_row(field.rates, place, axis, scratch) >= 0
    return is_met


@routine
def _knotted_row(code: Code, place: SmoothedPlace, axis: int, scratch: Scratch) -> int:
    """That of an argument, if it meets a knot in the latest run; else -1."""
    x = scratch.tape.arguments[code.nodes[place.node].first_argument + axis]
    knot = next_knot(code, code.stages[place.stage], axis, x.lo)
    return x.row if knot <= x.hi else -1


@routine
def _stride(code: Code, places: Array, scratch: Scratch) -> float:
    """As in `SubstepBounds`, after `_run_along_the_way`, whose remainders hold the moves."""
    found = 0.0
    for place in places:
        for axis in range(code.stages[place.stage].arity):
            row = _knotted_row(code, place, axis, scratch)
            if row >= 0:
                own = scratch.tape.rows[row]
                found = greater(own.remainder / own.spread, found)
    return found


@routine
def smooth(field: FieldCode, smoothed: SmoothedField, scratch: Scratch) -> bool:
    """After `find_enclosure`: the bounds of the same sub-step of the smoothed field.

    If it tells that there are none, the enclosure must be found again.
    """
    n, bounds, boxes = len(field.E), scratch.bounds[0], scratch.boxes
    places, spans = smoothed.places, boxes[Part.SPANS]
    for i in range(len(places)):
        x, y = _arguments(field.rates, places[i], scratch)
        spans[0, i], spans[1, i] = x[1] - x[0], y[1] - y[0]
    if bounds.domain_violation >= 0 or not _run_along_the_way(field, scratch):
        return False
    bounds.stride = _stride(field.rates, places, scratch)
    for i in range(len(places)):
        if not _put_polynomial(field, places[i], (spans[0, i], spans[1, i]), scratch):
            return False
    copy_box(boxes[Part.UNSMOOTHED], boxes[Part.A_PRIORI], n)
    if not find_enclosure(smoothed.code, bounds.level, scratch) or bounds.domain_violation >= 0:
        return False
    find_bounds(smoothed.code, scratch)
    copy_box(boxes[Part.A_PRIORI], boxes[Part.UNSMOOTHED], n)  # it too holds the true solutions
    return not bounds.has_failed and bounds.domain_violation < 0 and bounds.order == field.order


@routine
def _put_polynomial(field: FieldCode, place: SmoothedPlace, spans: Pair, scratch: Scratch) -> bool:
    """Among the smoothed field's inputs, for the arguments' ranges in the latest run."""
    code, boxes, first = field.rates, scratch.boxes, place.first_input
    stage, (x, y) = code.stages[place.stage], _arguments(code, place, scratch)
    if not magnitude(x[0], x[1]) + magnitude(y[0], y[1]) <= HUGE:
        return False
    anywhere, held, radii = boxes[Part.ANYWHERE], boxes[Part.HELD], boxes[Part.RADII, 0]
    is_narrow = spans[0] > NARROW * (x[1] - x[0]) or spans[1] > NARROW * (y[1] - y[0])
    polynomial, constant = held[LO, first:], first + CENTRE
    _fit(code, stage, x, y, FITS[stage.arity - 1, int(is_narrow)], polynomial)
    polynomial[CENTRE] = 0.0
    lo, hi = residual_range(code, stage, polynomial, x, y, scratch.work.meter)
    polynomial[CENTRE] = middle(lo, hi)
    for i in range(first, constant + TERMS[stage.arity]):
        held[HI, i] = anywhere[LO, i] = anywhere[HI, i] = held[LO, i]
        radii[i - field.held] = 0.0
    anywhere[LO, constant], anywhere[HI, constant] = lo, hi
    radii[constant - field.held] = radius(lo, hi)
    return magnitude(lo, hi) <= HUGE


@routine
def _arguments(code: Code, place: SmoothedPlace, scratch: Scratch) -> tuple[Pair, Pair]:
    """Their ranges in the latest run."""
    first, arity = code.nodes[place.node].first_argument, code.stages[place.stage].arity
    x, y = scratch.tape.arguments[first], scratch.tape.arguments[first + arity - 1]
    return (x.lo, x.hi), (y.lo, y.hi) if arity == 2 else (0.0, 0.0)


@routine
def _run_along_the_way(field: FieldCode, scratch: Scratch) -> bool:
    """Runs the rates on the states' models, plus any move that the sub-step can make.

    A difference of two states may be far narrower so than over their box.
    """
    n, code, boxes = len(field.E), field.rates, scratch.boxes
    moves, work, findings = boxes[Part.REST], scratch.work, scratch.findings[0]
    clear(moves[LO], 0, n)
    clear(moves[HI], 0, n)
    phi = phi_of_level(field.responses, scratch.bounds[0].level)
    if not substep.sweep(moves, boxes[Part.DRIFT], boxes[Part.G], phi, moves, scratch.spare):
        return False
    widths = width, _ = scratch.progress[0].width, scratch.progress[0].fixed
    stages, box = len(code.stages), boxes[Part.A_PRIORI]
    rounding = rounding_of(code, stages, width)
    load_models(field, widths, rounding, boxes[Part.ANYWHERE], scratch)
    for i in range(n):
        remainder = scratch.states.ends[REMAINDER, i]
        remainder = substep.add_interval(work.table[i], remainder, moves[LO, i], moves[HI, i])
        load(work, i, box[LO, i], box[HI, i], width, remainder, rounding)
    reset(findings)
    linear = Basis(0, 0, False, 2)
    run(code, stages, linear, rounding, width, scratch.unassumed, work, scratch.tape, findings)
    settle(code, len(code.outputs), scratch.tape, findings)
    return is_defined(findings)


@routine
def _fit(code: Code, stage: CodeStage, x: Pair, y: Pair, weights: Array, out: Array) -> None:
    """By least squares, at Chebyshev's points."""
    terms, across, size = TERMS[stage.arity], SAMPLES if stage.arity == 2 else 1, 0.0
    reaches = radius(x[0], x[1]), radius(y[0], y[1])
    out[0], out[1] = middle(x[0], x[1]), middle(y[0], y[1])
    clear(out, CENTRE, CENTRE + terms)
    for sample in range(SAMPLES * across):
        at_x = out[0] + reaches[0] * PLACES[sample // across]
        at_y = out[1] + reaches[1] * PLACES[sample % across]
        value = knotted_value(code, stage, at_x, at_y)[0]
        size = greater(size, abs(value))
        for k in range(terms):
            out[CENTRE + k] += weights[k, sample] * value
    for k in range(terms):
        coefficient = out[CENTRE + k] if abs(out[CENTRE + k]) > LEAST_TERM * size else 0.0
        for axis in range(2):
            for _ in range(POWERS[k, axis]):
                coefficient /= reaches[axis]
        out[CENTRE + k] = coefficient if abs(coefficient) < STEEPEST else 0.0
