"""What a run of a program's `Code` works on, and what it records of one piece."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.jit import Record, inlined
from symreach.jit.types import ArrayType, Indices, Matrix, Vector
from symreach.kernel.products import ProductTerm, product_terms
from symreach.kernel.taylor import Basis
from symreach.program.code import Code


class RowRecord(Record):
    """An affine form. Ends that cross prove that no point is both defined and as assumed."""

    lo: float
    hi: float
    size: float  # at least the sum of its terms' magnitudes; infinite if it has no model
    centre: float
    spread: float  # the radius of its model; infinite if it has none
    remainder: float  # the part of that which has no column
    width: int  # its columns


class ArgumentRecord(Record):
    """Its range, within the node's branch and domain, lies within `radius` of `centre`."""

    row: int
    lo: float
    hi: float
    centre: float
    radius: float
    slope: float


class NodeRecord(Record):
    """y ∈ value + Σ slope · d + curvature · d[0] · d[-1] ± error, where d = arguments - centres.

    That holds in the arguments' ranges, and not outside them. The diagonals are the ranges of
    u = e[0] + e[-1] and v = e[0] - e[-1] for e = d / radius, where the radii are not 0. They bound
    a product of arguments that move together, as 4 · e[0] · e[-1] = u² - v².
    """

    lo: float  # its image; zero where it is blank
    hi: float
    value: float
    curvature: float
    error: float
    u_lo: float
    u_hi: float
    v_lo: float
    v_hi: float
    lost: float  # what its Taylor model lost
    is_live: bool  # False if it is certainly outside its branch
    is_taken: bool  # True if it is certainly inside
    is_blank: bool  # outside its branch, or unbounded
    is_unbounded: bool
    may_be_undefined: bool
    is_opaque: bool  # only the image holds of the true value, and not the model


class Tape(NamedTuple):
    """The records of some runs, one after another."""

    rows: Annotated[Array, ArrayType(RowRecord)]
    arguments: Annotated[Array, ArrayType(ArgumentRecord)]
    nodes: Annotated[Array, ArrayType(NodeRecord)]
    linear: Matrix  # each row's coefficients on the first factors

    @staticmethod
    def empty(rows: int, arguments: int, nodes: int, factors: int) -> Tape:
        records = RowRecord.empty(rows), ArgumentRecord.empty(arguments), NodeRecord.empty(nodes)
        return Tape(*records, np.empty((rows, factors)))

    @staticmethod
    def of(code: Code, runs: int, factors: int) -> Tape:
        counts = len(code.rows), len(code.arguments), len(code.nodes)
        return Tape.empty(runs * counts[0], runs * counts[1], runs * counts[2], factors)


def tape_bytes(rows: int, arguments: int, nodes: int, factors: int) -> int:
    on_rows = (RowRecord.dtype.itemsize + 8 * factors) * rows
    return on_rows + ArgumentRecord.dtype.itemsize * arguments + NodeRecord.dtype.itemsize * nodes


@inlined
def tape_from(tape: Tape, row: int, argument: int, node: int) -> Tape:
    return Tape(tape.rows[row:], tape.arguments[argument:], tape.nodes[node:], tape.linear[row:])


@inlined
def tape_of_run(tape: Tape, code: Code, run: int) -> Tape:
    return tape_from(tape, run * len(code.rows), run * len(code.arguments), run * len(code.nodes))


class SlotRecord(Record):
    """A variable. Its range is (-down, up), so that both ends round the same way."""

    down: float
    up: float
    remainder: float  # which includes the rounding of any sum that it may become part of
    width: int  # its columns in the table
    column: int  # a later one that holds its own `error`, or -1
    error: float


class Workspace(NamedTuple):
    slots: Annotated[Array, ArrayType(SlotRecord)]
    table: Matrix  # the coefficients of each slot, and then of each row
    points: Vector  # a few values of a function
    meter: Vector
    layer: Matrix  # the slots of a wide layer, as `layers` gathers them
    sources: Indices  # those among them that have a column of their own
    products: Annotated[Array, ArrayType(ProductTerm)]  # of the basis

    @staticmethod
    def of(slots: int, rows: int, columns: int, basis: Basis) -> Workspace:
        table, small = np.empty((slots + rows, columns)), (np.empty(16), np.zeros(1))
        layer = np.empty((4, slots)), np.empty(slots, dtype=np.int64)
        return Workspace(SlotRecord.empty(slots), table, *small, *layer, product_terms(basis))


class Assumed(NamedTuple):
    """What is assumed of one piece. Either array may be empty."""

    limits: Matrix  # for each node, the least and greatest of a kink's argument or a jump's value
    along: Vector  # a `Cap` of its factors
    level: float
