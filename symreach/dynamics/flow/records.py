"""What the integrator records of each sub-step of each piece, for backward passes."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.dynamics.flow.field import FieldCode
from symreach.jit import Record, inlined
from symreach.jit.types import ArrayType, Flags, Indices, Matrices
from symreach.kernel.tapes import Tape, tape_bytes, tape_from


class SubstepRecord(Record):
    level: int
    terms: int  # coefficients of g that were Taylor models
    deviates: bool
    is_smoothed: bool
    largest: float  # as in `PieceStatus`
    passing: float  # how far into it the middle of the instants lies, or -1
    row: int  # where its tape begins
    argument: int
    node: int


class PathRecords(NamedTuple):
    """A piece's sub-steps are those from its entry of `firsts` up to the next."""

    firsts: Indices
    is_complete: Flags  # False for a piece that took linearised sub-steps, which leave no record
    substeps: Annotated[Array, ArrayType(SubstepRecord)]  # and one more, where the next would begin
    rests: Matrices  # for each: a box of what had no model, and the same at the instant
    disturbances: Matrices  # for each: a box of their held values and any coefficients; their radii
    tape: Tape

    @staticmethod
    def of(field: FieldCode, pieces: int, factors: int, room: Array) -> PathRecords:
        """`field` is the smoothed one. `room` counts sub-steps, rows, arguments and nodes."""
        n, disturbances = len(field.E), field.rates.inputs - field.held
        count, rows, arguments, nodes = room.tolist()
        substeps = SubstepRecord.empty(count + 1)
        substeps[0] = np.zeros((), SubstepRecord.dtype)
        boxes = np.empty((count, 4, n)), np.empty((count, 3, disturbances))
        firsts = np.zeros(pieces + 1, dtype=np.int64)
        tape = Tape.empty(rows, arguments, nodes, factors)
        return PathRecords(firsts, np.empty(pieces, dtype=bool), substeps, *boxes, tape)

    def used(self, pieces: int) -> Array:
        """The room that so many pieces have taken."""
        count = self.firsts[pieces]
        return np.array([count, *self.substeps[count].tolist()[-3:]])

    def take_over(self, other: PathRecords, pieces: int) -> None:
        count, rows, arguments, nodes = other.used(pieces).tolist()
        sizes = pieces + 1, pieces, count + 1, count, count, rows, arguments, nodes, rows
        for own, old, size in zip(
            (*self[:-1], *self.tape), (*other[:-1], *other.tape), sizes, strict=True
        ):
            own[:size] = old[:size]


def record_bytes(room: Array, factors: int) -> int:
    """About what so much room takes."""
    _, rows, arguments, nodes = room.tolist()
    return tape_bytes(rows, arguments, nodes, factors)


@inlined
def tape_of(records: PathRecords, substep: int) -> Tape:
    own = records.substeps[substep]
    return tape_from(records.tape, own.row, own.argument, own.node)


@inlined
def make_room(field: FieldCode, records: PathRecords, substep: int, terms: int) -> bool:
    """For the tape of a sub-step with so many terms, at least one. It tells whether there was."""
    if substep >= len(records.rests):
        return False
    code, own, later = field.series, records.substeps[substep], records.substeps[substep + 1]
    last = code.stages[field.stages[terms - 1] - 1]
    is_all = last.past_node == len(code.nodes)
    arguments = len(code.arguments) if is_all else code.nodes[last.past_node].first_argument
    later.row, later.node = own.row + last.past_row, own.node + last.past_node
    later.argument, tape = own.argument + arguments, records.tape
    fits = later.row <= len(tape.rows) and later.node <= len(tape.nodes)
    return fits and later.argument <= len(tape.arguments)
