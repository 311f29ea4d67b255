"""The arrays in which one piece after another is carried through a step."""

from __future__ import annotations

from enum import IntEnum, auto
from typing import Annotated, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.dynamics.flow.field import FieldCode, VectorField
from symreach.jit import Record
from symreach.jit.types import ArrayType, Matrices, Matrix
from symreach.kernel.exponential import Phi
from symreach.kernel.status import PieceStatus
from symreach.kernel.substep import PieceModels
from symreach.kernel.tapes import Assumed, Tape, Workspace
from symreach.kernel.taylor import Basis

BLOCK = 64  # columns
KEPT_ENTRIES = 100_000


class Part(IntEnum):
    """The boxes of a `Scratch`. Some have three rows."""

    ANYWHERE = 0  # after the states, all that the field's inputs can be in this sub-step
    HELD = auto()  # the same with the disturbances held
    RADII = auto()  # in its first row: the most that each disturbance is off its held value
    DRIFT = auto()  # A x(0)
    GUESS = auto()  # of g
    G = auto()
    A_PRIORI = auto()
    UNSMOOTHED = auto()  # the a priori enclosure of the field itself
    DEVIATION = auto()
    REST = auto()
    # Through the sub-steps that meet the instants:
    PASSED = auto()
    RATES = auto()
    # For the choice of sub-steps:
    SCALES = auto()  # each state's size at the start, and its size and radius within the step
    SPARE = auto()  # in its first row: the error that a step may add besides its share
    SPANS = auto()  # for each smoothed place, the widths of its arguments over a box
    MIDDLE = auto()
    MIDDLE_DRIFT = auto()
    MIDDLE_GUESS = auto()
    MIDDLE_OTHERS = auto()


class SubstepBounds(Record):
    """What intervals prove of a sub-step, besides the boxes."""

    level: int
    has_failed: bool  # to find an a priori enclosure
    domain_violation: int  # a node that may be undefined in it, or -1
    is_smoothed: bool  # they are those of the smoothed field
    is_singular: bool  # a higher term may have no bound
    deviates: bool  # a disturbance varies, and is bounded by a deviation
    order: int  # of Lagrange's term. Any lower one is valid too.

    # For the choice of the next:
    taken: int
    wait: int  # sub-steps before a longer one is tried
    deepest: int  # the level past which accuracy is given up, or -1 while it is not known
    excess: float  # its error over what is allowed
    stride: float  # if it is smoothed: the share of an argument's range that is due to its move
    terms: int  # coefficients of g that need their dependence on the start


class PieceProgress(Record):
    """Where a piece stands in its step."""

    done: float  # a share of the step
    width: int  # of the states
    fixed: int  # of the held values, which is that of the states at the start
    first_instant: float
    last_instant: float


class Pauses(Record):
    """Of the explicit sub-steps, for linearised ones."""

    due: int  # sub-steps, after which there may be one; -1 before the piece begins
    last: float  # the share of the step at which there was
    is_stiff: bool  # the field was found to be
    is_rescue: bool  # the explicit sub-step has failed, or is far too coarse
    linearised: int  # sub-steps so far


class Scratch(NamedTuple):
    states: PieceModels  # the field's inputs but for its disturbances
    terms: PieceModels  # the states, then coefficients of g
    result: PieceModels
    boxes: Matrices
    at_start: Matrices  # a box for each coefficient of g
    throughout: Matrices
    slopes: Matrix
    shift: Phi  # the matrices that move the states along the instants
    spare: Matrix
    work: Workspace
    tape: Tape  # for runs on intervals
    findings: Annotated[Array, ArrayType(PieceStatus)]  # of the latest run
    bounds: Annotated[Array, ArrayType(SubstepBounds)]
    progress: Annotated[Array, ArrayType(PieceProgress)]
    pauses: Annotated[Array, ArrayType(Pauses)]
    unassumed: Assumed

    @staticmethod
    def kept(field: VectorField, columns: int, basis: Basis) -> Scratch:
        """This thread's last one, if it is small and of this size."""
        columns = -(-columns // BLOCK) * BLOCK
        key, found = getattr(field.of_thread, "scratch", (None, None))
        if found is None or key != (columns, basis):
            found = Scratch.of(field, columns, basis)
            if found.work.table.size < KEPT_ENTRIES:
                field.of_thread.scratch = (columns, basis), found
        return found

    @staticmethod
    def of(vector_field: VectorField, columns: int, basis: Basis) -> Scratch:
        fields = _, field = vector_field.code, vector_field.smoothed.code
        n, size = len(field.E), field.rates.inputs
        codes = [code for own in fields for code in (own.rates, own.series, own.slopes)]
        slots = max(code.inputs + len(code.nodes) for code in codes)
        rows = max(len(code.rows) for code in codes)
        arguments = max(len(code.arguments) for code in codes)

        def models(count: int) -> PieceModels:
            return PieceModels(np.empty((count, columns)), np.empty((3, max(count, size))))

        return Scratch(
            models(size),
            models((field.order + 2) * n),
            models(n),
            np.zeros((len(Part), 3, 2 * size)),
            np.empty((field.order + 1, 2, n)),
            np.empty((field.order + 1, 2, n)),
            np.empty((n, n + size - field.held)),
            np.zeros((2, 2, n, n)),
            np.empty((5, max(columns, field.order + 1))),
            Workspace.of(slots, rows, columns, basis),
            Tape.empty(rows, arguments, slots, 0),
            PieceStatus.empty(1),
            SubstepBounds.empty(1),
            PieceProgress.empty(1),
            Pauses.empty(1),
            Assumed(np.zeros((0, 2)), np.zeros(0), 0.0),
        )

    def middle(self, field: FieldCode) -> Array:
        """Of the field's inputs, as a column."""
        n, box = len(field.E), self.boxes[Part.HELD, :2, : field.rates.inputs]
        return np.asarray(np.hstack([self.states.ends[:2, :n], box[:, n:]]).mean(axis=0))[:, None]
