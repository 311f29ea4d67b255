"""Proves one sub-step of one piece, of a given level, by the rules of `kernel.substep`.

Nothing here chooses: it is sound for any level, guess, order and number of terms.
"""

from __future__ import annotations

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import greater, lesser, magnitude
from symreach.arithmetic.vectors import clear, copy, norm
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import FieldCode, InputZonotopes, phi_of_level
from symreach.dynamics.flow.scratch import Part, Scratch
from symreach.jit import inlined, routine
from symreach.kernel import substep
from symreach.kernel.evaluator import load, rounding_of, row_coefficients, run, settle
from symreach.kernel.exponential import ABSOLUTE
from symreach.kernel.status import (
    PieceStatus,
    exclude,
    has_numbers,
    is_defined,
    lose,
    reset,
    suspect,
)
from symreach.kernel.substep import DRIVE, HI, LO, REMAINDER, PieceModels
from symreach.kernel.tapes import Tape, Workspace
from symreach.kernel.taylor import Basis
from symreach.program.code import Code

PICARD_TRIES = 6


@inlined
def copy_box(out: Array, box: Array, count: int) -> None:
    for i in range(count):
        out[LO, i], out[HI, i] = box[LO, i], box[HI, i]


@routine
def take_disturbances(field: FieldCode, part: Array, scratch: Scratch) -> None:
    """Those of one part of the step, as `DisturbanceBounds` packs them."""
    count, held, boxes = field.E.shape[1], field.held, scratch.boxes
    for j in range(count):
        for end in range(2):
            boxes[Part.ANYWHERE, end, held + j] = part[end, j]
            boxes[Part.HELD, end, held + j] = part[2 + end, j]
        boxes[Part.RADII, 0, j] = part[4, j]


@routine
def copy_outputs(
    code: Code, work: Workspace, tape: Tape, count: int, width: int, out: PieceModels
) -> None:
    """The models of a run's first outputs, with so many columns."""
    for i in range(count):
        row = tape.rows[code.outputs[i]]
        copy(out.forms[i], row_coefficients(code, work, code.outputs[i]), row.width)
        clear(out.forms[i], row.width, width)
        out.ends[LO, i], out.ends[HI, i], out.ends[REMAINDER, i] = row.lo, row.hi, row.remainder


@routine
def run_on_box(code: Code, n: int, states: Array, others: Array, scratch: Scratch) -> PieceStatus:
    """On the first `n` entries of one box, and the later ones of another."""
    work, findings = scratch.work, scratch.findings[0]
    reset(findings)
    for i in range(code.inputs):
        box = states if i < n else others
        load(work, i, box[LO, i], box[HI, i], 0, 0.0, 0.0)
    none = Basis(0, 0, False, 2)
    run(code, len(code.stages), none, 0.0, 0, scratch.unassumed, work, scratch.tape, findings)
    settle(code, len(code.outputs), scratch.tape, findings)
    return findings


@inlined
def read_outputs(code: Code, tape: Tape, first: int, count: int, out: Array) -> None:
    for i in range(count):
        row = tape.rows[code.outputs[first + i]]
        out[LO, i], out[HI, i] = row.lo, row.hi


@inlined
def varies(code: Code, tape: Tape, first: int, past: int) -> bool:
    """Whether any of some outputs has more than one value."""
    found = False
    for i in range(first, past):
        found = found or tape.rows[code.outputs[i]].lo < tape.rows[code.outputs[i]].hi
    return found


@routine
def load_models(
    field: FieldCode, widths: tuple[int, int], rounding: float, others: Array, scratch: Scratch
) -> None:
    """The states and the held values, which have these widths; and the later entries of a box."""
    work, states = scratch.work, scratch.states
    for i in range(field.held):
        width = widths[0] if i < len(field.E) else widths[1]
        copy(work.table[i], states.forms[i], width)
        lo, hi = states.ends[LO, i], states.ends[HI, i]
        load(work, i, lo, hi, width, states.ends[REMAINDER, i], rounding)
    for i in range(field.held, field.rates.inputs):
        work.table[i, 0], remainder = substep.as_model(others[LO, i], others[HI, i])
        load(work, i, others[LO, i], others[HI, i], 1, remainder, rounding)


@routine
def run_on_models(
    field: FieldCode,
    count: int,
    basis: Basis,
    widths: tuple[int, int],
    scratch: Scratch,
    tape: Tape,
) -> PieceStatus:
    """So many coefficients of g, from the states and the held values, which have these widths.

    It leaves the models in the workspace.
    """
    n, code, work, findings = len(field.E), field.series, scratch.work, scratch.findings[0]
    stages = field.stages[count - 1]
    rounding = rounding_of(code, stages, widths[0])
    reset(findings)
    load_models(field, widths, rounding, scratch.boxes[Part.HELD], scratch)
    run(code, stages, basis, rounding, widths[0], scratch.unassumed, work, tape, findings)
    settle(code, (count + 1) * n, tape, findings)
    return findings


@routine
def begin_substep(field: FieldCode, width: int, scratch: Scratch) -> None:
    """Finds A x(0), which does not depend on the level."""
    substep.map_blocks(field.linear, 1, scratch.states, width, scratch.result, scratch.spare)
    copy_box(scratch.boxes[Part.DRIFT], scratch.result.ends, len(field.E))


@routine
def a_priori_enclosure(
    field: FieldCode, level: int, given: tuple[Array, Array, Array, Array], scratch: Scratch
) -> bool:
    """Whether Picard's test proves the `A_PRIORI` box. The findings are of g around it.

    The boxes that are `given` hold the states, A x(0), a guess of g and the field's other inputs.
    """
    (start, drift, guess, others), n = given, len(field.E)
    phi, spare = phi_of_level(field.responses, level), scratch.spare
    swept, g, box = scratch.boxes[Part.A_PRIORI], scratch.boxes[Part.G], spare[3:]
    reset(scratch.findings[0])
    if not substep.sweep(start, drift, guess, phi, swept, spare):
        copy_box(swept, start, n)
    for _ in range(PICARD_TRIES):
        substep.inflate(swept, start, n, box)
        if not has_numbers(run_on_box(field.rates, n, box, others, scratch)):
            return False
        read_outputs(field.rates, scratch.tape, n, n, g)
        if not substep.sweep(start, drift, g, phi, swept, spare):
            return False
        # With no nodes, g does not depend on the box.
        if substep.is_strictly_within(swept, box, n) or not len(field.rates.nodes):
            return True
    return False


@routine
def find_enclosure(field: FieldCode, level: int, scratch: Scratch) -> bool:
    """The first part of the `SubstepBounds`."""
    bounds, boxes = scratch.bounds[0], scratch.boxes
    given = scratch.states.ends, boxes[Part.DRIFT], boxes[Part.GUESS], boxes[Part.ANYWHERE]
    bounds.level, bounds.has_failed = level, not a_priori_enclosure(field, level, given, scratch)
    bounds.domain_violation = scratch.findings[0].domain_violation
    bounds.is_smoothed = field.rates.inputs > field.held + field.E.shape[1]
    return not bounds.has_failed


@routine
def find_bounds(field: FieldCode, scratch: Scratch) -> None:
    """The rest of them, and the boxes `G` and `DEVIATION`, once there is an enclosure."""
    n, code, bounds = len(field.E), field.series, scratch.bounds[0]
    boxes, box = scratch.boxes, scratch.boxes[Part.A_PRIORI]
    is_bounded = _put_coefficients(field, scratch.states.ends, scratch.at_start, scratch)
    is_bounded = _put_coefficients(field, box, scratch.throughout, scratch) and is_bounded
    kinks = n * (field.order + 2)
    is_kinked = field.is_rough or varies(code, scratch.tape, kinks, kinks + field.kinks)
    may_jump = varies(code, scratch.tape, kinks + field.kinks, len(code.outputs))
    bounds.is_singular = may_jump or not is_bounded
    is_disturbed = norm(boxes[Part.RADII, 0], 0, code.inputs - field.held) > 0
    if is_disturbed and not bounds.is_singular:
        bounds.is_singular = not _find_deviation(field, scratch)
    bounds.deviates = is_disturbed and not bounds.is_singular
    if is_disturbed or bounds.is_singular or bounds.domain_violation >= 0:
        findings = run_on_box(field.rates, n, box, boxes[Part.ANYWHERE], scratch)
        read_outputs(field.rates, scratch.tape, n, n, scratch.throughout[0])
        bounds.domain_violation = findings.domain_violation
        bounds.has_failed = not has_numbers(findings)
    bounds.order = 0 if bounds.is_singular else 1 if is_kinked else field.order


@routine
def _put_coefficients(field: FieldCode, states: Array, out: Array, scratch: Scratch) -> bool:
    """Those of g, over a box. It tells whether they are defined."""
    n = len(field.E)
    findings = run_on_box(field.series, n, states, scratch.boxes[Part.HELD], scratch)
    for k in range(field.order + 1):
        read_outputs(field.series, scratch.tape, (k + 1) * n, n, out[k])
    return is_defined(findings)


@routine
def _find_deviation(field: FieldCode, scratch: Scratch) -> bool:
    n, code, size, boxes = len(field.E), field.slopes, field.rates.inputs, scratch.boxes
    others, radii = boxes[Part.ANYWHERE], boxes[Part.RADII, 0, : size - field.held]
    for axis in range(n + len(radii)):
        if axis >= n and not radii[axis - n]:
            for i in range(n):
                scratch.slopes[i, axis] = 0.0
            continue
        moved = size + (axis if axis < n else axis - n + field.held)
        for i in range(size, 2 * size):
            others[LO, i] = others[HI, i] = 1.0 if i == moved else 0.0
        findings = run_on_box(code, n, boxes[Part.A_PRIORI], others, scratch)
        if not is_defined(findings) or varies(code, scratch.tape, n, len(code.outputs)):
            return False
        for i in range(n):
            row = scratch.tape.rows[code.outputs[i]]
            scratch.slopes[i, axis] = magnitude(row.lo, row.hi)
    phi, found = phi_of_level(field.responses, scratch.bounds[0].level), boxes[Part.DEVIATION]
    return substep.put_deviation(field.E, scratch.slopes, radii, phi, found, scratch.spare)


@routine
def expand(
    field: FieldCode,
    basis: Basis,
    widths: tuple[int, int],
    scratch: Scratch,
    tape: Tape,
    findings: PieceStatus,
) -> int:
    """Puts in `scratch.terms` the states and the first coefficients of g, and gives their width.

    It adds to the piece's `findings`.
    """
    n, code, bounds, terms = len(field.E), field.series, scratch.bounds[0], scratch.terms
    if bounds.domain_violation >= 0:
        suspect(findings, bounds.domain_violation)
    if bounds.has_failed:
        lose(findings)
        return 0
    own = run_on_models(field, max(bounds.terms, 1), basis, widths, scratch, tape)
    if own.is_empty:  # a domain violation shows in the a priori enclosure
        exclude(findings)
    elif own.is_unbounded:
        lose(findings)
    if has_numbers(findings):
        copy_outputs(code, scratch.work, tape, (bounds.terms + 1) * n, own.columns, terms)
    return own.columns


@routine
def advance(phi: Array, driven: int, width: int, scratch: Scratch, out: PieceModels) -> None:
    """The expanded solution at the length of `phi`, plus anything in the box `REST`.

    `driven` is the row of any deviation that is to be added. `REST` gets all that has no model.
    """
    n, bounds, rest = phi.shape[2], scratch.bounds[0], scratch.boxes[Part.REST]
    orders = bounds.terms, bounds.order
    substep.add_remainder(scratch.at_start, scratch.throughout, orders, phi, rest, scratch.spare)
    for i in range(n if bounds.deviates else 0):
        reach = substep.at_most(phi[ABSOLUTE, 1, i], scratch.boxes[Part.DEVIATION, driven], n)
        substep.widen(rest, i, -reach, reach)
    copy_box(out.ends, rest, n)
    substep.map_models(phi, bounds.terms + 1, scratch.terms, width, out, scratch.spare)


@routine
def end_substep(
    field: FieldCode, zonotopes: InputZonotopes, width: int, scratch: Scratch, findings: PieceStatus
) -> int:
    """Replaces the states by those at the end, and gives their width."""
    (n, disturbances), level, states = field.E.shape, scratch.bounds[0].level, scratch.states
    deviates, boxes = scratch.bounds[0].deviates, scratch.boxes
    rest, radii = boxes[Part.REST], boxes[Part.RADII, 0]
    for i in range(n):
        reach = substep.at_most(zonotopes.boxes[level, i], radii, disturbances) if deviates else 0.0
        rest[LO, i], rest[HI, i] = -reach, reach
    advance(phi_of_level(field.responses, level), DRIVE, width, scratch, states)
    if deviates:
        generators = zonotopes.generators[level, : zonotopes.parts[level]]
        width = substep.add_generators(states, width, generators, radii)
    if not meet_box(states.ends, boxes[Part.A_PRIORI], n):
        exclude(findings)
    for i in range(n):
        if not norm(states.forms[i], 0, width) + states.ends[REMAINDER, i] <= HUGE:
            lose(findings)
    return width


@routine
def meet_box(box: Array, other: Array, n: int) -> bool:
    """In place. It tells whether anything is left."""
    is_left = True
    for i in range(n):
        box[LO, i], box[HI, i] = greater(box[LO, i], other[LO, i]), lesser(box[HI, i], other[HI, i])
        is_left = is_left and box[LO, i] <= box[HI, i]
    return is_left
