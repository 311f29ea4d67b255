"""Carries Taylor models along a vector field for one step, each piece in sub-steps of its own."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import clipped, magnitude
from symreach.arithmetic.vectors import clear, copy
from symreach.common.arrays import Array
from symreach.common.budget import fits, spend
from symreach.dynamics.flow.disturbances import DisturbanceBounds
from symreach.dynamics.flow.field import (
    MOST_PARTS,
    FieldCode,
    InputZonotopes,
    SmoothedField,
    VectorField,
    is_aligned,
    length_of,
)
from symreach.dynamics.flow.instant import AtInstant, pass_instants, spread_over_instants
from symreach.dynamics.flow.records import PathRecords, make_room, record_bytes, tape_of
from symreach.dynamics.flow.scratch import Part, Scratch
from symreach.dynamics.flow.step_size import (
    StepAccuracy,
    StepSizeControl,
    StepSizeOptions,
    begin_step,
    choose,
    should_linearise,
)
from symreach.dynamics.flow.stiff import StiffRoom, follow_stiff
from symreach.dynamics.flow.substeps import (
    begin_substep,
    copy_box,
    end_substep,
    expand,
    take_disturbances,
)
from symreach.errors import ContradictionError
from symreach.jit import compiled, routine
from symreach.jit.types import ArrayType, FlagsView, Matrices, MatricesView, MatrixView
from symreach.kernel.boxing import box_the_least
from symreach.kernel.status import PieceStatus, Status, has_numbers, lose, reset
from symreach.kernel.substep import HI, LO, REMAINDER, PieceModels
from symreach.kernel.taylor import Basis, TaylorModels

ORDER = 8  # generators for each state that are kept of the sub-steps' errors
DONE, NEEDS_ROOM, NEEDS_LEVELS, MISALIGNED, PAUSED = range(5)


class Integration(NamedTuple):
    states: TaylorModels  # at the end of the step; zeros where there are no numbers
    status: Status
    records: PathRecords
    at_instants: tuple[TaylorModels, AtInstant] | None  # the states there, on the inputs' columns
    nbytes: int


class _Results(NamedTuple):
    """The first axis of each is for the pieces, but the last of `ends`."""

    findings: Annotated[Array, ArrayType(PieceStatus)]
    forms: Matrices
    ends: Matrices
    instant_forms: Matrices  # with no piece if there is no instant
    instant_ends: Matrices
    instant_parts: Matrices


def integrate(
    field: VectorField,
    inputs: TaylorModels,
    disturbances: DisturbanceBounds,
    dead: Array,
    basis: Basis,
    accuracy: StepAccuracy,
    options: StepSizeOptions,
) -> Integration:
    """`inputs` are the field's but for its disturbances, and then any instant."""
    (count, width, pieces), n, code = inputs.coefficients.shape, field.dim, field.code
    watched = pieces * (count > code.held)
    terms, columns = _most_terms(field, width)
    floors = np.zeros(n) + np.ravel(accuracy.floor)
    longest = disturbances.parts.bit_length() - 1
    control = StepSizeControl(
        accuracy.share, floors, accuracy.lost, accuracy.spare, longest, terms, options
    )
    results = _Results(
        PieceStatus.empty(pieces),
        np.empty((pieces, n, columns)),
        np.empty((3, n, pieces)),
        np.empty((watched, n, width)),
        np.empty((3, n, watched)),
        np.empty((watched, 3, n)),
    )
    zonotopes, smoothed, reached = field.disturbed(longest + 1), field.smoothed, 0
    scratch = Scratch.kept(field, columns, basis)
    between = PieceModels(np.zeros((2 * n, width)), np.zeros((3, 2 * n)))
    whole = np.array([1, len(code.series.rows), len(code.series.arguments), len(code.series.nodes)])
    usual = field.usual_room * fits(record_bytes(field.usual_room * pieces, basis.factors))
    records = PathRecords.of(smoothed.code, pieces, basis.factors, whole + usual * pieces)
    given = inputs.coefficients, inputs.remainder, inputs.bounds.lo, inputs.bounds.hi, dead
    spend(scratch.work.table.nbytes + results.forms.nbytes)
    outcome, stiff_room = DONE, None
    while True:
        fixed = code, smoothed, zonotopes, control, basis, disturbances.packed
        at = reached, outcome
        reached, outcome = _integrate(*fixed, *given, at, scratch, between, records, results)
        if outcome == DONE:
            break
        if outcome == MISALIGNED:
            raise ContradictionError("a sub-step was chosen that does not fit where it begins")
        if outcome == PAUSED:
            if field.is_stiff_at(scratch.middle(code)):
                stiff_room = stiff_room or StiffRoom.of(code, basis, width, ORDER)
                path = disturbances.packed[reached], scratch, stiff_room
                records.is_complete[reached] &= not follow_stiff(code, control, basis, *path)
            continue
        if outcome == NEEDS_LEVELS:
            zonotopes = field.disturbed(int(scratch.bounds[0].level) + 1)
            continue
        used, had = (
            records.used(reached),
            np.array([len(records.rests), *map(len, records.tape[:3])]),
        )
        spend(record_bytes(had, basis.factors))
        room = np.maximum(2 * had, 1.25 * used * pieces / max(reached, 1) * (reached > 8))
        old = records
        records = PathRecords.of(smoothed.code, pieces, basis.factors, room.astype(int))
        records.take_over(old, reached)
    used = records.used(pieces)
    spend(nbytes := record_bytes(used, basis.factors))
    field.usual_room[:] = 1.25 * used / max(pieces, 1) + 1
    widest = results.findings["columns"].max(initial=width)
    states, at_instants = TaylorModels.by_piece(results.forms[:, :, :widest], results.ends), None
    if count > code.held:
        seen = TaylorModels.by_piece(results.instant_forms, results.instant_ends)
        at_instants = seen, AtInstant(results.instant_parts, inputs.bounds[-1])
    return Integration(states, Status.of(results.findings), records, at_instants, nbytes)


def _most_terms(field: VectorField, width: int) -> tuple[int, int]:
    """For which there is memory, and the columns that a piece may come to with them."""
    code = field.smoothed.code.series
    others = (ORDER + 2) * field.dim + MOST_PARTS * field.disturbances
    for terms in range(field.order, 0, -1):
        columns = width + others + max(field.nodes_of_terms[terms - 1], len(field.code.rates.nodes))
        if fits(16 * columns * (code.inputs + len(code.nodes) + len(code.rows))):
            break
    return terms, columns


@compiled
def _integrate(
    field: FieldCode,
    smoothed: SmoothedField,
    zonotopes: InputZonotopes,
    control: StepSizeControl,
    basis: Basis,
    disturbances: Annotated[Array, ArrayType(float, 4)],
    coefficients: MatricesView,
    remainder: MatrixView,
    lo: MatrixView,
    hi: MatrixView,
    dead: FlagsView,
    left_off: tuple[int, int],
    scratch: Scratch,
    between: PieceModels,
    records: PathRecords,
    results: _Results,
) -> tuple[int, int]:
    """It gives the piece at which it stopped, and why; and goes on from such a pair."""
    (count, width, pieces), n, states = coefficients.shape, len(field.E), scratch.states
    held, widest, progress = field.held, width, scratch.progress[0]
    for piece in range(left_off[0], pieces):
        findings, resumes = results.findings[piece], piece == left_off[0] and left_off[1] == PAUSED
        if not resumes:
            reset(findings)
            findings.columns, records.firsts[piece + 1] = 0, records.firsts[piece]
            progress.done, progress.width, progress.fixed = 0.0, width, width
            scratch.pauses[0].due = -1
            records.is_complete[piece] = True
        for i in range(0 if resumes else count):
            own, row = (states, i) if i < held else (between, n)
            for j in range(width):
                own.forms[row, j] = coefficients[i, j, piece]
            own.ends[LO, row], own.ends[HI, row] = lo[i, piece], hi[i, piece]
            own.ends[REMAINDER, row] = remainder[i, piece]
            if dead[piece] or not magnitude(lo[i, piece], hi[i, piece]) <= HUGE:
                lose(findings)
        instants = (2.0, 2.0)  # none that a sub-step meets
        if count > held:
            instants = clipped(lo[held, piece], 0.0, 1.0), clipped(hi[held, piece], 0.0, 1.0)
        progress.first_instant, progress.last_instant = instants
        path = disturbances[piece], piece, findings
        if has_numbers(findings):
            outcome = _follow(
                field, smoothed, zonotopes, control, basis, path, scratch, between, records
            )
            if outcome != DONE:
                return piece, outcome
        if not has_numbers(findings):
            findings.columns = 0
        _write(states, findings.columns, results.forms[piece], results.ends, piece)
        if count > held:
            parts, columns = results.instant_parts[piece], width if findings.columns else 0
            clear(parts.reshape(-1), 0, parts.size)
            if columns:
                _allow_all(disturbances[piece], scratch.boxes[Part.ANYWHERE], held)
                spread_over_instants(field, instants, width, scratch, between, parts)
            _write(
                scratch.result, columns, results.instant_forms[piece], results.instant_ends, piece
            )
            for i in range(n):
                clear(results.instant_forms[piece, i], columns, width)
    for piece in range(pieces):
        widest = max(widest, results.findings[piece].columns)
    for piece in range(pieces):
        for i in range(n):
            clear(results.forms[piece, i], results.findings[piece].columns, widest)
    return pieces, DONE


@routine
def _write(models: PieceModels, width: int, forms: Array, ends: Array, piece: int) -> None:
    """With no columns, zeros."""
    for i in range(len(forms)):
        copy(forms[i], models.forms[i], width)
        for end in range(3):
            ends[end, i, piece] = models.ends[end, i] if width else 0.0


@routine
def _allow_all(disturbances: Array, box: Array, first: int) -> None:
    """Widens the disturbances in a box of the field's inputs to those of every part."""
    for part in range(len(disturbances)):
        for j in range(disturbances.shape[2]):
            box[LO, first + j] = min(box[LO, first + j], disturbances[part, LO, j])
            box[HI, first + j] = max(box[HI, first + j], disturbances[part, HI, j])


@routine
def _follow(
    field: FieldCode,
    smoothed: SmoothedField,
    zonotopes: InputZonotopes,
    control: StepSizeControl,
    basis: Basis,
    path: tuple[Array, int, PieceStatus],
    scratch: Scratch,
    between: PieceModels,
    records: PathRecords,
) -> int:
    """One piece. `path` has its disturbances, its number and its findings."""
    (disturbances, piece, findings), n, progress = path, len(field.E), scratch.progress[0]
    instants, fixed = (progress.first_instant, progress.last_instant), progress.fixed
    boxes, bounds, states = scratch.boxes, scratch.bounds[0], scratch.states
    done, width, held = progress.done, progress.width, field.held
    copy_box(boxes[Part.ANYWHERE], states.ends, held)
    copy_box(boxes[Part.HELD], states.ends, held)
    for i in range(0 if done else n):
        boxes[Part.PASSED, LO, i] = boxes[Part.RATES, LO, i] = np.inf
        boxes[Part.PASSED, HI, i] = boxes[Part.RATES, HI, i] = -np.inf
    while done < 1:
        part, number = disturbances[int(done * len(disturbances))], records.firsts[piece + 1]
        take_disturbances(field, part, scratch)
        if scratch.pauses[0].due < 0:
            begin_step(field, control, basis, width, scratch)
        progress.done, progress.width = done, width
        begin_substep(field, width, scratch)
        choose(field, smoothed, control, scratch)
        if should_linearise(field, control.options, scratch):
            return PAUSED
        if not is_aligned(done, bounds.level, len(disturbances)):
            return MISALIGNED
        own = smoothed.code if bounds.is_smoothed else field
        if not bounds.has_failed:
            bounds.terms = max(0, min(bounds.terms, bounds.order, control.most_terms))
            if bounds.level >= len(zonotopes.parts):
                return NEEDS_LEVELS
            if not make_room(own, records, number, max(bounds.terms, 1)):
                return NEEDS_ROOM
        columns = expand(own, basis, (width, fixed), scratch, tape_of(records, number), findings)
        if not has_numbers(findings):
            return DONE
        record, rests = records.substeps[number], records.rests[number]
        record.level, record.terms, record.deviates = bounds.level, bounds.terms, bounds.deviates
        record.is_smoothed, record.largest = bounds.is_smoothed, scratch.findings[0].largest
        record.passing = pass_instants(field, instants, done, (columns, fixed), scratch, between)
        copy_box(rests[2:], boxes[Part.REST], n)
        width = end_substep(field, zonotopes, columns, scratch, findings)
        copy_box(rests, boxes[Part.REST], n)
        given, count = records.disturbances[number], own.rates.inputs - held
        for end in range(2):
            copy(given[end], boxes[Part.HELD, end, held:], count)
        copy(given[2], boxes[Part.RADII, 0], count)
        records.firsts[piece + 1], done = number + 1, done + length_of(bounds.level)
        if not has_numbers(findings):
            return DONE
        width = _reduce(states, n, width, fixed, ORDER * n if done < 1 else width, scratch.spare)
    findings.columns = width
    return DONE


@routine
def _reduce(states: PieceModels, n: int, width: int, fixed: int, keep: int, spare: Array) -> int:
    box = states.ends[REMAINDER]
    width = box_the_least(states.forms, box, n, width, fixed, keep, spare)
    for i in range(n):
        clear(states.forms[i], width, width + n)
        states.forms[i, width + i], box[i] = box[i], 0.0
    return width + n
