"""Runs a program on Taylor models, each node compiled as one cell over the range that it meets.

Outside its branch a node's model stands for no true value. The forward pass bears that, since any
value will do for the side of a choice that is not taken. No other use of such a node does.
"""

from __future__ import annotations

from collections.abc import Set
from typing import Annotated, NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS
from symreach.arithmetic.scalars import greater, lesser, magnitude
from symreach.arithmetic.vectors import clear, norm
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.jit import compiled, inlined, routine, view
from symreach.jit.metering import charge
from symreach.jit.types import ArrayType, Matrices, MatricesView, Matrix, MatrixView, Vector
from symreach.kernel.caps import CappedModels, range_in_cap
from symreach.kernel.composition import node_model, row_model
from symreach.kernel.layers import WideLayer, add_errors, begin_layer, layer_sums, weights_of
from symreach.kernel.ranges import node_range, on_lattice, row_range
from symreach.kernel.status import PieceStatus, Status, exclude, lose, reset
from symreach.kernel.tapes import Assumed, Tape, Workspace, tape_bytes, tape_of_run
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.program.code import Code, Kind
from symreach.program.lattices import Lattices
from symreach.program.schedule import Schedule

NO_BASIS = Basis(0, 0)
NO_LIMITS, NO_CAP = np.zeros((1, 0, 2)), (np.zeros((1, 0)), np.zeros(1))


class Recording(NamedTuple):
    """What a run on some pieces leaves."""

    code: Code
    tape: Tape
    findings: Array
    status: Status
    limits: Array | None  # as they were given
    nbytes: int  # about what it holds

    def _by_piece(self, records: Array, each: int) -> Array:
        return records.reshape(len(self.findings), each, *records.shape[1:])

    @property
    def nodes(self) -> Array:
        """Their records, with a column for each piece; and so for the next two."""
        return self._by_piece(self.tape.nodes, len(self.code.nodes)).T

    @property
    def arguments(self) -> Array:
        return self._by_piece(self.tape.arguments, len(self.code.arguments)).T

    @property
    def rows(self) -> Array:
        return self._by_piece(self.tape.rows, len(self.code.rows)).T

    @property
    def linear(self) -> Array:
        """Shaped (rows, factors, pieces)."""
        return self._by_piece(self.tape.linear, len(self.code.rows)).transpose(1, 2, 0)


class Evaluator:
    def __init__(self, schedule: Schedule, whole_inputs: Set[int] = frozenset()) -> None:
        """The `whole_inputs` must be whole numbers at every point of every piece."""
        code, lattices = schedule.code, Lattices(schedule.program, whole_inputs)
        rows = code.rows.copy()
        rows["lattice"] = list(map(lattices.of, schedule.forms))
        self.schedule, self.code = schedule, code._replace(rows=rows)

    def on_intervals(self, inputs: Interval) -> tuple[Interval, Array]:
        """The outputs, and the pieces that may be undefined or unbounded."""
        outputs, status = self.ranges(inputs)
        return outputs, ~status.is_defined

    def ranges(self, inputs: Interval) -> tuple[Interval, Status]:
        """The outputs where they are defined."""
        count, pieces = inputs.lo.shape
        nothing = TaylorModels(np.empty((count, 0, pieces)), inputs.lo, inputs)
        outputs, recording = self.on_models(nothing, NO_BASIS)
        return outputs.bounds, recording.status

    def on_models(
        self,
        inputs: TaylorModels,
        basis: Basis,
        limits: Array | None = None,
        compiles: bool = True,
        clock: int | None = None,
    ) -> tuple[TaylorModels, Recording]:
        """`limits` is shaped (pieces, nodes, 2): for each piece, as in `Assumed`. With a `clock`,
        that is the last input."""
        code, (count, width, pieces) = self.code, inputs.coefficients.shape
        if count + (clock is not None) != code.inputs or 0 < width < basis.width:
            raise ValueError(f"{count} models of {width} columns do not fit the program")
        most, outputs = width and width + len(code.nodes), len(code.outputs)
        runs = pieces if width else 1
        nbytes = runs * tape_bytes(
            len(code.rows), len(code.arguments), len(code.nodes), basis.factors
        )
        spend(nbytes + 8 * most * (self.schedule.size + len(code.rows) + outputs * pieces))
        work = Workspace.of(self.schedule.size, len(code.rows), most, basis)
        tape, findings = Tape.of(code, runs, basis.factors), PieceStatus.empty(pieces)
        coefficients, ends = np.empty((pieces, outputs, most)), np.empty((3, outputs, pieces))
        cap = inputs.cap if isinstance(inputs, CappedModels) else None
        assumed = _AssumedOfAll(
            NO_LIMITS if limits is None else limits, *(NO_CAP if cap is None else cap.by_piece)
        )
        given = (
            inputs.coefficients,
            inputs.remainder,
            inputs.bounds.lo,
            inputs.bounds.hi,
            float(clock or 0),
        )
        run = _run_pieces if compiles else _run_pieces.interpreted
        width = run(code, basis, *given, assumed, work, tape, findings, coefficients, ends)
        found = TaylorModels.by_piece(coefficients[:, :, :width], ends)
        return found, Recording(code, tape, findings, Status.of(findings), limits, nbytes)


class _AssumedOfAll(NamedTuple):
    """Each has an entry for each piece, or one for all."""

    limits: Matrices
    along: Matrix
    levels: Vector


@compiled
def _run_pieces(
    code: Code,
    basis: Basis,
    coefficients: MatricesView,
    remainder: MatrixView,
    lo: MatrixView,
    hi: MatrixView,
    clock: float,
    assumed: _AssumedOfAll,
    work: Workspace,
    tapes: Tape,
    all_findings: Annotated[Array, ArrayType(PieceStatus)],
    out: Matrices,
    ends: Matrices,
) -> int:
    """With no columns, on intervals alone. It gives the number of the outputs' columns."""
    width = widest = coefficients.shape[1]
    rounding = rounding_of(code, len(code.stages), width)
    for piece in range(len(all_findings)):
        findings, tape = all_findings[piece], tape_of_run(tapes, code, piece if width else 0)
        reset(findings)
        if len(lo) < code.inputs:
            clear(work.table[len(lo)], 0, width)
            if width:
                work.table[len(lo), 0] = clock
            load(work, len(lo), clock, clock, width, 0.0, rounding)
        for i in range(len(lo)):
            for j in range(width):
                work.table[i, j] = coefficients[i, j, piece]
            load(work, i, lo[i, piece], hi[i, piece], width, remainder[i, piece], rounding)
        own = min(piece, len(assumed.levels) - 1)
        limits = assumed.limits[min(piece, len(assumed.limits) - 1)]
        of_piece = Assumed(limits, assumed.along[own], assumed.levels[own])
        run(code, len(code.stages), basis, rounding, width, of_piece, work, tape, findings)
        settle(code, len(code.outputs), tape, findings)
        widest = max(widest, findings.columns)
        for i in range(len(code.outputs)):
            row, form = tape.rows[code.outputs[i]], row_coefficients(code, work, code.outputs[i])
            filled = row.width if width and row.spread < np.inf else 0
            for j in range(filled):
                out[piece, i, j] = form[j]
            clear(out[piece, i], filled, findings.columns)
            ends[2, i, piece] = row.remainder if filled else 0.0
            ends[0, i, piece] = -np.inf if findings.is_unbounded else row.lo
            ends[1, i, piece] = np.inf if findings.is_unbounded else row.hi
    for piece in range(len(all_findings)):
        for i in range(len(code.outputs)):
            clear(out[piece, i], all_findings[piece].columns, widest)
    return widest


@inlined
def rounding_of(code: Code, stages: int, width: int) -> float:
    """Relative, for any one sum in a run of so many stages on inputs of this width."""
    return (code.longest + width + code.stages[stages - 1].past_node + 16) * EPS


@inlined
def load(
    work: Workspace, slot: int, lo: float, hi: float, width: int, remainder: float, rounding: float
) -> None:
    """An input, whose first `width` coefficients are in the table."""
    own = work.slots[slot]
    own.down, own.up, own.width, own.column = lesser(-lo, np.inf), lesser(hi, np.inf), width, -1
    own.remainder = remainder + rounding * (norm(work.table[slot], 0, width) + remainder)


@view
def row_coefficients(code: Code, work: Workspace, row: int) -> Array:
    return work.table[code.inputs + len(code.nodes) + row]


@routine
def run(
    code: Code,
    stages: int,
    basis: Basis,
    rounding: float,
    width: int,
    assumed: Assumed,
    work: Workspace,
    tape: Tape,
    findings: PieceStatus,
) -> None:
    """So many stages of one piece, whose inputs were loaded with `width` columns, or with none."""
    columns, findings.largest = width, 0.0
    for i in range(code.inputs if width else 0):
        own = work.slots[i]
        findings.largest = greater(findings.largest, magnitude(-own.down, own.up))
    for s in range(stages):
        stage = code.stages[s]
        layer = WideLayer(False, 0, 0, 0)
        if stage.block_size:
            layer = begin_layer(code, stage, width > 0, work)
        for r in range(stage.first_row, stage.past_row):
            row, found = code.rows[r], tape.rows[r]
            first, sums, filled = row.first, (0.0, 0.0, 0.0, 0.0, 0.0), layer.width
            if layer.is_finite:
                first, sums = row.past_block, layer_sums(weights_of(code, stage, r), work.layer)
            row_range(row, code.terms, first, sums, work.slots, found)
            if width:
                form = row_coefficients(code, work, r)
                if layer.is_finite:
                    filled = max(filled, layer.first_column + layer.errors)
                    clear(form, layer.width, filled)
                    add_errors(weights_of(code, stage, r), layer, work, form)
                row_model(row, code.terms, first, sums[4], (filled, width), work, form, found)
                for j in range(tape.linear.shape[1]):
                    tape.linear[r, j] = form[1 + j]
            if row.lattice:
                found.lo = 0.0 - on_lattice(-found.lo, row.lattice)
                found.hi = on_lattice(found.hi, row.lattice)
        # A cap is worth its cost where it may decide a case.
        is_capped = len(assumed.along) > 0 and Kind.CLIP <= stage.kind <= Kind.INDEX
        for number in range(stage.first_node, stage.past_node):
            if is_capped:
                r = code.arguments[code.nodes[number].first_argument].row
                _within_cap(code, r, assumed, work, tape)
            node_range(code, stage, number, assumed.limits, work, tape, findings)
            if width:
                columns = node_model(code, stage, number, basis, rounding, work, tape, columns)
        rows = stage.past_row - stage.first_row + stage.past_node - stage.first_node
        charge(work.meter, rows * (100 + columns * (4 + stage.block_size / 8)))
    findings.columns = columns


@inlined
def _within_cap(code: Code, number: int, assumed: Assumed, work: Workspace, tape: Tape) -> None:
    row, form = tape.rows[number], row_coefficients(code, work, number)
    if row.spread < np.inf:
        lo, hi = range_in_cap(assumed.along, assumed.level, form, row.width, row.remainder)
        lattice = code.rows[number].lattice
        if lattice:
            lo, hi = 0.0 - on_lattice(-lo, lattice), on_lattice(hi, lattice)
        row.lo, row.hi = greater(row.lo, lo), lesser(row.hi, hi)


@inlined
def settle(code: Code, outputs: int, tape: Tape, findings: PieceStatus) -> None:
    """After a run, for so many outputs: they are bounded and uncrossed, or the findings say so."""
    for i in range(outputs):
        if tape.rows[code.outputs[i]].size == np.inf:
            lose(findings)
    for i in range(outputs):
        if tape.rows[code.outputs[i]].lo > tape.rows[code.outputs[i]].hi:
            exclude(findings)
