"""Backward passes through the recorded sub-steps of one step: bounds, and the blame for errors."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.scalars import magnitude, upward
from symreach.arithmetic.vectors import clear, copy
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.flow.field import (
    FieldCode,
    InputZonotopes,
    VectorField,
    phi_of_length,
    phi_of_level,
)
from symreach.dynamics.flow.records import PathRecords, tape_of
from symreach.jit import compiled, routine
from symreach.jit.metering import charge
from symreach.jit.types import IndicesView, Matrix, MatrixView
from symreach.kernel.attribution import Losses, attribute
from symreach.kernel.majorants import AffineBound, bound_back, support, weigh
from symreach.kernel.substep import accumulate, generator_support, transposed
from symreach.kernel.tapes import Tape

WEIGHTS, BLAME, AT_END, AT_INSTANT, METER = range(5)  # the rows of the room for a pass


def _room(field: VectorField) -> Array:
    spend()
    codes = field.code.series, field.smoothed.code.series
    return np.zeros((5, max(code.inputs + len(code.nodes) + len(code.rows) for code in codes)))


def pull_back(
    field: VectorField, records: PathRecords, directions: Array, pieces: Array, held: Interval
) -> AffineBound:
    """On the field's inputs but for its disturbances; those after the states lie in `held`.

    `directions` has weights on the states at the end, and then on those amid the instants.
    """
    codes = field.code, field.smoothed.code
    found = np.zeros((field.dim + len(held.lo) + 1, len(pieces)))
    given = directions, pieces, held.magnitude
    deepest = records.substeps["level"][: records.firsts[-1]].max(initial=0)
    _pull_back(*codes, field.disturbed(deepest + 1), records, *given, _room(field), found)
    return AffineBound(found[:-1], found[-1])


def losses(
    field: VectorField, records: PathRecords, directions: Array, pieces: Array, suspects: Array
) -> Losses:
    code = field.code
    found = Losses.none(code.rates.inputs, records.tape.linear.shape[1], len(pieces))
    _attribute(
        code, field.smoothed.code, records, directions, pieces, suspects, _room(field), *found
    )
    return found


@routine
def _weigh_terms(
    field: FieldCode, records: PathRecords, substep: int, tape: Tape, room: Array
) -> tuple[float, float]:
    """Starts a pass through one sub-step's tape. It gives a constant, and what `weigh` does."""
    n, code, own = len(field.E), field.series, records.substeps[substep]
    weights, slots, constant, size = room[WEIGHTS], code.inputs + len(code.nodes), 0.0, 0.0
    last = code.stages[field.stages[max(own.terms, 1) - 1] - 1]
    clear(weights, 0, code.inputs + last.past_node)
    clear(weights, slots, slots + last.past_row)
    charge(room[METER], 100.0 * last.past_row)
    for is_passing in range(1 + (own.passing >= 0)):
        direction = room[AT_END + is_passing]
        if is_passing:
            phi = phi_of_length(field.responses, own.passing, True)
        else:
            phi = phi_of_level(field.responses, own.level)
        constant = upward(constant, support(direction, records.rests[substep, 2 * is_passing :], n))
        for term in range((own.terms + 1) * n):
            row = tape.rows[code.outputs[term]]
            weight, lost = transposed(
                phi, term // n, term % n, direction, magnitude(row.lo, row.hi)
            )
            constant = upward(constant, lost)
            size += weigh(tape, code.outputs[term], weight, weights, slots)
    return constant, size


@routine
def _begin(directions: Array, column: int, n: int, room: Array) -> None:
    for i in range(n):
        room[AT_END, i], room[AT_INSTANT, i] = directions[i, column], directions[n + i, column]


@compiled
def _pull_back(
    plain: FieldCode,
    smoothed: FieldCode,
    zonotopes: InputZonotopes,
    records: PathRecords,
    directions: MatrixView,
    pieces: IndicesView,
    held_sizes: MatrixView,
    room: Matrix,
    found: Matrix,
) -> None:
    n, weights, held = len(plain.E), room[WEIGHTS], len(held_sizes)
    for column in range(len(pieces)):
        piece, constant, on_held = pieces[column], 0.0, room[BLAME]
        _begin(directions, column, n, room)
        clear(on_held, 0, held)
        for substep in range(records.firsts[piece + 1] - 1, records.firsts[piece] - 1, -1):
            own, tape = records.substeps[substep], tape_of(records, substep)
            field, given = smoothed if own.is_smoothed else plain, records.disturbances[substep]
            if own.deviates:
                generators = zonotopes.generators[own.level, : zonotopes.parts[own.level]]
                constant = upward(constant, generator_support(room[AT_END], generators, given[2]))
            rest, size = _weigh_terms(field, records, substep, tape, room)
            stages, sizes = field.stages[max(own.terms, 1) - 1], (size, own.largest)
            gain = bound_back(
                field.series, stages, tape, directions, -1, weights[:0], sizes, weights
            )
            constant = upward(upward(constant, rest), gain)
            others = field.series.inputs - field.held
            constant = upward(constant, support(weights[n + held :], given, others))
            for i in range(held):
                lost = accumulate(on_held, i, weights[n + i], held_sizes[i, piece])
                constant = upward(constant, lost)
            copy(room[AT_END], weights, n)
        for i in range(n + held):
            found[i, column] = room[AT_END, i] if i < n else on_held[i - n]
        is_complete = (
            records.is_complete[piece] and records.firsts[piece + 1] > records.firsts[piece]
        )
        found[n + held, column] = constant if is_complete else np.inf


@compiled
def _attribute(
    plain: FieldCode,
    smoothed: FieldCode,
    records: PathRecords,
    directions: MatrixView,
    pieces: IndicesView,
    suspects: IndicesView,
    room: Matrix,
    on_inputs: Matrix,
    by_factor: Matrix,
    jumps: Matrix,
) -> None:
    n, weights = len(plain.E), room[WEIGHTS]
    for column in range(len(pieces)):
        piece, found = pieces[column], (by_factor, jumps, column)
        _begin(directions, column, n, room)
        for substep in range(records.firsts[piece + 1] - 1, records.firsts[piece] - 1, -1):
            own, tape = records.substeps[substep], tape_of(records, substep)
            field, suspect = (smoothed, -1) if own.is_smoothed else (plain, suspects[column])
            _weigh_terms(field, records, substep, tape, room)
            stages = field.stages[max(own.terms, 1) - 1]
            attribute(field.series, stages, tape, suspect, weights, room[BLAME], found)
            for i in range(n, len(on_inputs)):
                on_inputs[i, column] += weights[i]
            copy(room[AT_END], weights, n)
        for i in range(n):
            on_inputs[i, column] = room[AT_END, i]
