"""Carries one piece on by linearised sub-steps, for as long as they are much longer than its last.

`_attempt`, `_linearise` and `_end` follow the rules of `kernel.linearised`, for any level, any
guess of the moves and any J. The other routines only choose.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import greater, lesser, magnitude, plus, radius
from symreach.arithmetic.vectors import clear, copy, dot, norm, norm_of_sum
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import FieldCode, is_aligned, length_of
from symreach.dynamics.flow.instant import holds_middle, join_box, meets_instants
from symreach.dynamics.flow.scratch import Part, Scratch
from symreach.dynamics.flow.step_size import START_SIZE, StepSizeControl
from symreach.dynamics.flow.substeps import (
    PICARD_TRIES,
    copy_box,
    copy_outputs,
    meet_box,
    take_disturbances,
)
from symreach.jit import compiled, routine
from symreach.jit.metering import charge
from symreach.jit.types import Matrices, Matrix
from symreach.kernel import linearised, substep
from symreach.kernel.absorption import Absorbing, absorb
from symreach.kernel.evaluator import load, rounding_of, run, settle
from symreach.kernel.exponential import ABSOLUTE, MID
from symreach.kernel.linearised import LASTING, PASSING, LinearisedSubstep
from symreach.kernel.status import is_defined, reset
from symreach.kernel.substep import HI, LO, REMAINDER
from symreach.kernel.tapes import Tape, Workspace
from symreach.kernel.taylor import Basis

AT_REST, MOVING = range(2)


class StiffRoom(NamedTuple):
    linearised: LinearisedSubstep
    guess: Matrix  # a box of the moves
    varying: Matrix  # the part of F that varies, with the states at rest and with them moving
    pool: Matrix  # the generators past the fixed columns
    reduced: Matrix
    absorbing: Absorbing
    work: Workspace
    tape: Tape

    @staticmethod
    def of(field: FieldCode, basis: Basis, fixed: int, order: int) -> StiffRoom:
        """For states with so many generators for each past the `fixed` columns, and then a box."""
        (n, disturbances), code = field.E.shape, field.rates
        keep, pool = order * n, (order + 3) * n
        columns = fixed + pool + disturbances + len(code.nodes)
        small = np.zeros((2, n)), np.zeros((2, n)), np.zeros((n, pool)), np.zeros((n, keep + n))
        work = Workspace.of(code.inputs + len(code.nodes), len(code.rows), columns, basis)
        room = Absorbing.of(n, pool, keep), work, Tape.of(code, 1, 0)
        return StiffRoom(LinearisedSubstep.of(n, columns), *small, *room)


@compiled
def follow_stiff(
    field: FieldCode,
    control: StepSizeControl,
    basis: Basis,
    disturbances: Matrices,
    scratch: Scratch,
    room: StiffRoom,
) -> bool:
    """From where the integrator paused. It tells whether it came any further.

    It stops short of the middle of the instants, which an explicit sub-step must pass.
    """
    bounds, progress, pauses = scratch.bounds[0], scratch.progress[0], scratch.pauses[0]
    options = control.options
    began, instants = progress.done, (progress.first_instant, progress.last_instant)
    level = shortest = bounds.level - options.linearised_gain
    if pauses.is_rescue:
        level, shortest = bounds.level, max(bounds.level, options.rescue_level)
    origin, at_rest = room.linearised.origin, room.varying[AT_REST]
    wait, rested, pauses.is_stiff = 0, -1.0, True
    _scale(room.guess, room.guess, 0.0)
    while progress.done < 1 and level <= shortest and bounds.taken < options.most_substeps:
        done, end, excess = progress.done, progress.done + length_of(level), np.inf
        if is_aligned(done, level, len(disturbances)) and not holds_middle(instants, done, end):
            take_disturbances(field, disturbances[int(done * len(disturbances))], scratch)
            if rested != done and not _linearise(field, basis, origin, at_rest, scratch, room):
                break
            rested, excess = done, _attempt(field, control, basis, level, scratch, room)
        is_watched = meets_instants(instants, done, end)
        if not (excess <= 1 and _end(field, is_watched, scratch, room)):
            level, wait = level + 1, 4
            _scale(room.guess, room.guess, 0.5 if excess < np.inf else 0.0)
            continue
        progress.done, bounds.taken, wait = end, bounds.taken + 1, wait - 1
        pauses.linearised += 1
        bounds.level = max(bounds.level, level)  # so that the next explicit one fits
        grows = wait <= 0 and excess < 0.3 and is_aligned(end, level - 1, len(disturbances))
        level -= grows
        _scale(room.guess, room.linearised.moves, 1.0 + grows)
    if progress.done > began:
        pauses.due, pauses.last = bounds.taken + 2, progress.done
    return progress.done > began


@routine
def _scale(out: Array, box: Array, factor: float) -> None:
    for i in range(out.shape[1]):
        for end in range(2):
            out[end, i] = factor * box[end, i] if factor else 0.0


@routine
def _attempt(
    field: FieldCode,
    control: StepSizeControl,
    basis: Basis,
    level: int,
    scratch: Scratch,
    room: StiffRoom,
) -> float:
    """A sub-step's error over what is allowed; infinite if it is not proven."""
    own, n, box = room.linearised, len(field.E), scratch.boxes[Part.REST]
    for _ in range(PICARD_TRIES):
        charge(room.work.meter, 20_000.0 + 400.0 * n**3)
        substep.inflate(room.guess, own.origin, n, box)
        columns = _linearise(field, basis, box, room.varying[MOVING], scratch, room)
        widths = scratch.progress[0].width, columns
        if not (columns and linearised.put_responses(length_of(level), widths, own)):
            break
        if substep.is_strictly_within(own.moves, box, n):
            # The first two blocks are still A and I, with x and g.
            substep.map_blocks(own.blocks, 2, own.terms, columns, own.image, own.spare)
            copy_box(scratch.boxes[Part.G], own.image.ends, n)
            linearised.put_end(scratch.states, widths[0], own)
            return _excess(control, level, scratch, room)
        join_box(room.guess, own.moves, n)
    return np.inf


@routine
def _linearise(
    field: FieldCode,
    basis: Basis,
    moves: Array,
    varying: Array,
    scratch: Scratch,
    room: StiffRoom,
) -> int:
    """Finds J and F for a box of moves. It gives F's columns, or 0 if it may be undefined."""
    (n, disturbances), code, own = field.E.shape, field.rates, room.linearised
    states, terms, work, findings = scratch.states, own.terms, room.work, scratch.findings[0]
    constant, anywhere = scratch.progress[0].width, scratch.boxes[Part.ANYWHERE]
    width, held = constant + n + disturbances, field.held
    stages = len(code.stages)
    rounding = rounding_of(code, stages, width)
    for i in range(code.inputs):
        form, lo, hi, remainder = work.table[i], anywhere[LO, i], anywhere[HI, i], 0.0
        clear(form, 0, width)
        if i < held:
            copy(form, states.forms[i], constant if i < n else scratch.progress[0].fixed)
            lo, hi, remainder = states.ends[LO, i], states.ends[HI, i], states.ends[REMAINDER, i]
        else:
            form[0], form[constant + n + i - held] = substep.as_model(lo, hi)
        if i < n:
            lo, hi, remainder = linearised.add_move(
                moves, i, (lo, hi, remainder), form, constant, own
            )
        load(work, i, lo, hi, width, remainder, rounding)
    reset(findings)
    run(code, stages, basis, rounding, width, scratch.unassumed, work, room.tape, findings)
    settle(code, 2 * n, room.tape, findings)
    if not is_defined(findings):
        return 0
    copy_outputs(code, work, room.tape, 2 * n, findings.columns, terms)
    for i in range(n):
        for j in range(n):
            slope = terms.forms[n + i, constant + j] / terms.forms[2 * n + j, constant + j]
            own.J[i, j] = field.linear[MID, 0, i, j] + slope
    linearised.put_forcing(field.linear, findings.columns, own)
    linearised.put_varying(own.forcing, (constant, findings.columns), varying)
    return findings.columns


@routine
def _excess(control: StepSizeControl, level: int, scratch: Scratch, room: StiffRoom) -> float:
    """Only the error that is due to the moves counts, since the rest stays at any length."""
    own, options, ends = room.linearised, control.options, scratch.states.ends
    n, excess, starts = len(own.J), 0.0, scratch.boxes[Part.SCALES, START_SIZE]
    hurry = greater(1.0, scratch.pauses[0].linearised / options.careful_substeps) ** 3.0
    for i in range(n):
        gains, move = own.phi[ABSOLUTE, 1, i], magnitude(own.moves[LO, i], own.moves[HI, i])
        at_rest = dot(gains, room.varying[AT_REST], n) / dot(gains, room.varying[MOVING], n)
        at_rest = lesser(at_rest, 1.0)
        size = greater(magnitude(ends[LO, i], ends[HI, i]) + move, 0.1 * starts[i])
        forms = own.image.forms[i], scratch.states.forms[i]
        spread = norm_of_sum(1.0, forms[0], -1.0, forms[1], scratch.progress[0].width)
        wide, floor = radius(ends[LO, i], ends[HI, i]), control.floors[i]
        passing = (
            options.spread_share * wide + (options.passing_share * floor + control.spare) * size
        )
        lasting = length_of(level) * (control.share * wide + floor * size)
        on_the_way = (
            options.spread_share * spread + (options.move_share * floor + control.spare) * move
        )
        for kind, own_share in ((PASSING, passing), (LASTING, lasting)):
            error, allowed = own.errors[kind, i], hurry * (own_share + on_the_way) + 1 / HUGE
            allowed += options.resting_share * at_rest * error
            excess = greater(excess, (1 - at_rest) * error / allowed)
    return excess


@routine
def _end(field: FieldCode, is_watched: bool, scratch: Scratch, room: StiffRoom) -> bool:
    """Replaces the states by those at the end, unless those are unbounded."""
    n, own, boxes, progress = len(field.E), room.linearised, scratch.boxes, scratch.progress[0]
    fixed = progress.fixed
    states, found, box = scratch.states, own.image, boxes[Part.A_PRIORI]
    for i in range(n):
        start, move = (states.ends[LO, i], states.ends[HI, i]), (own.moves[LO, i], own.moves[HI, i])
        box[LO, i], box[HI, i] = plus(start, move)
    if is_watched:
        join_box(boxes[Part.RATES], boxes[Part.G], n)
        join_box(boxes[Part.PASSED], box, n)
    width, pool, is_fine = progress.width + n, room.pool.shape[1], meet_box(found.ends, box, n)
    for i in range(n):
        is_fine = is_fine and norm(found.forms[i], 0, width) + found.ends[REMAINDER, i] <= HUGE
    if not is_fine:
        return False
    for i in range(n):
        clear(room.pool[i], 0, pool)
        copy(room.pool[i], found.forms[i, fixed:], width - fixed)
        room.pool[i, pool - n + i], states.ends[REMAINDER, i] = found.ends[REMAINDER, i], 0.0
    absorb(room.pool, room.absorbing, room.reduced)
    for i in range(n):
        copy(states.forms[i], found.forms[i], fixed)
        copy(states.forms[i, fixed:], room.reduced[i], room.reduced.shape[1])
    copy_box(states.ends, found.ends, n)
    progress.width = fixed + room.reduced.shape[1]
    return True
