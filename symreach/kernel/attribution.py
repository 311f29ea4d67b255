"""Which factors and jumps are to blame for the error of a bound. It proves nothing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.vectors import clear
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.jit import compiled, routine
from symreach.jit.types import IndicesView, Matrix, MatrixView, Vector
from symreach.kernel.evaluator import Recording
from symreach.kernel.tapes import Tape, tape_of_run
from symreach.program.code import Code, Kind
from symreach.program.points import spread_rows

JUMP_SHARE = 0.1  # of a jump's loss, that goes to the factors: its two cases mend it better


class Losses(NamedTuple):
    """What one step adds to a bound in each of some pieces, which are the columns."""

    weights: Array  # the bound's direction, pulled back to the inputs
    by_factor: Array  # each node's loss, shared among the factors that spread its arguments
    jumps: Array  # the jump to split, or -1; the greatest value on its lower side; its loss

    @staticmethod
    def none(inputs: int, factors: int, count: int) -> Losses:
        jumps = np.zeros((3, count))
        jumps[0] = -1
        return Losses(np.zeros((inputs, count)), np.zeros((factors, count)), jumps)


def losses(recording: Recording, directions: Array, pieces: Array, suspects: Array) -> Losses:
    """Each piece's node among the `suspects`, or -1 for none, counts as losing 1 more."""
    spend()
    code, tape = recording.code, recording.tape
    found = Losses.none(code.inputs, tape.linear.shape[1], len(pieces))
    work = np.empty((2, code.inputs + len(code.nodes) + len(code.rows)))
    _attribute_pieces(code, tape, directions, pieces, suspects, work, *found)
    return found


@compiled
def _attribute_pieces(
    code: Code,
    tapes: Tape,
    directions: MatrixView,
    pieces: IndicesView,
    suspects: IndicesView,
    work: Matrix,
    on_inputs: Matrix,
    by_factor: Matrix,
    jumps: Matrix,
) -> None:
    weights, slots = work[0], code.inputs + len(code.nodes)
    for column in range(len(pieces)):
        clear(weights, 0, len(weights))
        for i in range(len(code.outputs)):
            weights[slots + code.outputs[i]] += directions[i, column]
        tape, found = tape_of_run(tapes, code, pieces[column]), (by_factor, jumps, column)
        attribute(code, len(code.stages), tape, suspects[column], weights, work[1], found)
        for i in range(code.inputs):
            on_inputs[i, column] = weights[i]


@routine
def attribute(
    code: Code,
    stages: int,
    tape: Tape,
    suspect: int,
    weights: Vector,
    blame: Vector,
    found: tuple[Matrix, Matrix, int],
) -> None:
    """A reverse pass along the local models' slopes, which adds to one column of `Losses`.

    `weights` is as for `points.reverse`, and `blame` is room for each row's.
    """
    (by_factor, jumps, column), slots = found, code.inputs + len(code.nodes)
    clear(blame, 0, code.stages[stages - 1].past_row)
    for s in range(stages - 1, -1, -1):
        stage = code.stages[s]
        is_jump, worst = Kind.STEP <= stage.kind <= Kind.INDEX, 0.0
        due = jumps[2, column]
        for number in range(stage.first_node, stage.past_node):
            node, given = tape.nodes[number], code.nodes[number]
            weight = weights[code.inputs + number]
            loss = abs(weight) * node.lost
            # An open jump opens later ones too, so the earliest that matters is taken.
            if is_jump and loss > max(worst, JUMP_SHARE * due):
                jumps[0, column], jumps[2, column], worst = given.variable, max(due, loss), loss
                jumps[1, column] = np.floor(0.5 * node.lo + 0.5 * node.hi - 0.25)
            loss = loss * (JUMP_SHARE if is_jump else 1.0) + (given.variable == suspect)
            for k in range(given.first_argument, given.first_argument + stage.arity):
                x = tape.arguments[k]
                is_switch = stage.kind == Kind.SELECT and k == given.first_argument
                # An open switch costs the whole error.
                slope = abs(x.slope) + 2 * node.lost if is_switch else x.slope
                weights[slots + x.row] += weight * slope
                blame[x.row] += loss / stage.arity
        spread_rows(code, stage, weights)
        for r in range(stage.first_row, stage.past_row):
            if blame[r] > 0 and 0 < tape.rows[r].spread < np.inf:
                for j in range(len(by_factor)):
                    by_factor[j, column] += abs(tape.linear[r, j]) / tape.rows[r].spread * blame[r]
