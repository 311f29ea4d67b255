"""A program in flat arrays, for compiled loops.

Each variable has a *slot*: the inputs first, then the nodes in the order in which they run. Each
distinct affine form is one *row*. A *stage* computes the rows that no earlier one has, and then
some nodes of one operation, none of which reads another.
"""

from __future__ import annotations

from enum import IntEnum, auto
from typing import Annotated, NamedTuple

from symreach.arithmetic.grids import TableGrid
from symreach.common.arrays import Array
from symreach.jit import Record
from symreach.jit.types import ArrayType, Indices, Vector


class Kind(IntEnum):
    """Of operation. Those from `POWER` on are smooth functions of one argument."""

    NOTHING = 0  # a stage of rows alone
    MULTIPLY = auto()
    SQUARE = auto()
    CLIP = auto()
    MAGNITUDE = auto()
    STEP = auto()
    SIGN = auto()
    FLOOR = auto()
    INDEX = auto()
    SELECT = auto()
    WITHIN = auto()
    GAP = auto()
    TABLE = auto()
    TABLE_SLOPE = auto()
    TABLE_CELL = auto()
    SLOPE = auto()
    VARIABLE_POWER = auto()
    ANGLE = auto()
    POWER = auto()
    REGISTERED = auto()  # or any other that Python computes
    SIN = auto()
    COS = auto()
    TAN = auto()
    EXP = auto()
    LOG = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()
    ERF = auto()
    SINC = auto()
    SECH = auto()
    LOGISTIC = auto()
    SOFTPLUS = auto()
    EXPREL = auto()
    RECIPROCAL_EXPREL = auto()
    XLOGX = auto()


class CodeStage(Record):
    kind: int
    arity: int
    first_row: int
    past_row: int
    first_node: int
    past_node: int

    # A wide layer: the rows' weights on `block_size` slots of one stage, as a matrix in `numbers`.
    block: int
    block_slot: int
    block_size: int

    # As in `Domain`, with NaN for no pole and 0 for no period. For a kink, where it bends.
    is_partial: bool
    is_closed: bool
    low: float
    high: float
    pole: float
    period: float

    # Of a smooth function. For `SLOPE`, `function` is the kind of that whose slope it is.
    function: int
    least: float  # of all its values
    greatest: float
    exponent: float
    relative_error: float
    absolute_error: float
    key: int  # of a registered one

    # Of a table. An index has its ramp, and in `numbers` the lower and then the upper ends of the
    # ranges in which its values start; it has one more of each than the ramp has points.
    grid: int
    edges: int
    in_x: bool  # the axes of a slope or a cell
    in_y: bool


class CodeRow(Record):
    """Its terms that are in the stage's block come before `past_block`."""

    first: int
    past_block: int
    past: int
    constant: float
    is_plain: bool  # ±x + c, with no coefficient rounded
    is_homogeneous: bool  # its constant is exactly 0
    lattice: float  # its value times this is whole, unless this is 0
    # So that (c + 1) / 5 is exact in floats where it is whole:
    numerator: float  # of the constant
    denominator: float


class CodeTerm(Record):
    slot: int
    weight: float  # within one rounding of exact
    numerator: float


class CodeNode(Record):
    variable: int  # its number in the program
    first_argument: int
    active: int  # the row of its branch's indicator, or -1
    hole: float  # an open end or pole of the domain that the branch excludes, or NaN
    reads_branch: bool  # whether it reads a node of a branch other than its own


class CodeArgument(Record):
    row: int
    low: float  # what the node's branch says of it
    high: float


class Code(NamedTuple):
    inputs: int
    longest: int  # the most terms that a row has
    stages: Annotated[Array, ArrayType(CodeStage)]
    rows: Annotated[Array, ArrayType(CodeRow)]
    terms: Annotated[Array, ArrayType(CodeTerm)]
    nodes: Annotated[Array, ArrayType(CodeNode)]
    arguments: Annotated[Array, ArrayType(CodeArgument)]
    grids: Annotated[Array, ArrayType(TableGrid)]
    numbers: Vector
    outputs: Indices  # the row of each
