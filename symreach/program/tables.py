"""Lookup tables as operations."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.lookup import Lookup
from symreach.arithmetic.rounding import round_down, round_up
from symreach.common.arrays import Array
from symreach.errors import ModelError
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.operations import Jump, Operation, Within
from symreach.program.program import Node, Program

Exact = float | Fraction  # a float stands for its own binary value
MOST_SCALE = 2**24  # by which an argument is multiplied to make breakpoints whole


@dataclass(frozen=True)
class Table(Operation):
    """Linear between the points of a grid of one or two axes, and constant past its ends."""

    key: object  # equal only for the same function, which its floats alone do not settle
    lookup: Lookup = field(compare=False)
    stepped: bool = False  # whether it is read only at the points of its grid
    name = "interp"

    @property
    def arity(self) -> int:  # type: ignore[override]
        return len(self.lookup.axes)

    def value(self, *args: Array) -> Array:
        return self.lookup.value(*args)

    def enclose(self, *args: Interval) -> Interval:
        ends = np.array(np.broadcast_arrays(*(x.lo for x in args), *(x.hi for x in args)))
        return self.lookup.image(Interval(ends[: self.arity], ends[self.arity :]))

    def derivatives(self, *args: Interval) -> tuple[Sequence[Interval], Sequence[Interval]]:
        """None are claimed: tables have rules of their own, in `arithmetic.lookup`."""
        anything = args[0].unbounded_where(np.array(True))
        return [anything] * self.arity, [anything] * (2 * self.arity - 1)


@dataclass(frozen=True)
class TableSlope(Operation):
    """A table's derivative along one axis, or along both. It has only a range."""

    table: Table
    axes: frozenset[int]
    name = "slope"

    @property
    def arity(self) -> int:  # type: ignore[override]
        return self.table.arity


@dataclass(frozen=True)
class TableCell(Operation):
    """The cell along one axis. Its range is one number only where no point of the grid is met."""

    table: Table
    axes: frozenset[int]
    name = "cell"


@dataclass(frozen=True)
class Index(Jump):
    """The place of the last of the rising `points` that is at most the argument, or else 0."""

    points: tuple[Exact, ...]
    name = "index"

    def __hash__(self) -> int:
        return hash((len(self.points), self.points[0], self.points[-1]))

    @cached_property
    def edges(self) -> Interval:
        """Around where each value starts, and where the last one ends."""
        inner = enclosed(self.points[1:])
        return Interval(np.r_[-np.inf, inner.lo, np.inf], np.r_[-np.inf, inner.hi, np.inf])

    @cached_property
    def ramp(self) -> Lookup:
        """The table of which this is the floor."""
        return _lookup([self.points], np.arange(float(len(self.points))).tolist(), Fraction(0))

    def value(self, *args: Array) -> Array:
        return self.edges.hi[1:-1].searchsorted(args[0], "right").astype(float)

    def exact(self, x: Fraction) -> Fraction:
        return Fraction(max(bisect_right(self.points, x) - 1, 0))

    def preimage(self, values: Interval) -> Interval:
        first, last = (
            np.fmin(np.fmax(place, 0), len(self.points)).astype(int)
            for place in (values.lo, values.hi + 1)
        )
        return Interval(self.edges.lo[first], self.edges.hi[last])


@dataclass(frozen=True, eq=False)
class Steps(Index):
    """A table of an index, as one function for the compiler to mesh. Only `exact` applies."""

    heights: Array

    def exact(self, x: Fraction) -> Fraction:
        return Fraction(self.heights[int(super().exact(x))])


def as_steps(program: Program, node: Node) -> Node:
    """A stepped table of one argument, joined with its index. Any other node stays as it is."""
    table = node.operation
    if not (isinstance(table, Table) and table.stepped and table.arity == 1):
        return node
    variable = max(node.args[0].terms, default=0)
    if program.is_input(variable) or node.args[0] != Affine.variable(variable):
        return node
    place = program.node(variable)
    if not isinstance(place.operation, Index) or place.args[0].is_constant:
        return node
    steps = Steps(place.operation.points, table.lookup.values)
    return replace(node, operation=steps, args=place.args)


@dataclass(frozen=True)
class Covered(Within):
    """The argument of a table made from a Piecewise that has no case outside `domain`."""

    checked: bool = True

    def requirement(self, subject: str) -> str:
        return f"one of its conditions to hold, that is {self.domain.text(subject)}"


def enclosed(numbers: Sequence[Exact]) -> Interval:
    """Each between the nearest floats."""
    lower, upper = (
        np.array([x if isinstance(x, float) else rounded(x) for x in numbers])
        for rounded in (round_down, round_up)
    )
    return Interval(lower, upper)


def linear_table(
    builder: Builder,
    key: object,
    args: Sequence[Affine],
    axes: Sequence[Sequence[Exact]],
    values: Sequence[Exact],
    slack: Fraction = Fraction(0),
) -> Affine:
    """The function `key`, which is within `slack` of the table with these values, row by row."""
    scaled = [
        (x, axis) if _are_floats(axis) else _made_whole(x, axis)
        for x, axis in zip(args, axes, strict=True)
    ]
    lookup = _lookup([axis for _, axis in scaled], values, slack)
    return builder.apply(Table(key, lookup), *(x for x, _ in scaled))


def stepped_table(
    builder: Builder,
    key: object,
    args: Sequence[Affine],
    axes: Sequence[Sequence[Exact]],
    values: Sequence[Exact],
) -> Affine:
    """The value at the last point that is at most the argument, along each axis."""
    places = []
    for x, axis in map(_made_whole, args, axes):
        _check_apart(enclosed(axis))
        places.append(builder.jump(Index(tuple(axis)), x))
    lookup = _lookup([np.arange(float(len(axis))).tolist() for axis in axes], values, Fraction(0))
    return builder.apply(Table(key, lookup, stepped=True), *places)


def _are_floats(axis: Sequence[Exact]) -> bool:
    return all(float(point) == point for point in axis)


def _made_whole(x: Affine, axis: Sequence[Exact]) -> tuple[Affine, Sequence[Exact]]:
    """Both scaled so that points such as 1/10 are whole, and an argument can meet them exactly."""
    if _are_floats(axis) and len(x.terms) == 1 and abs(x.lead) == 1:
        return x, axis  # the range of a plain variable is exact, and scaling would round it
    scale = 1
    for denominator in sorted({point.as_integer_ratio()[1] for point in axis}):
        if (common := math.lcm(scale, denominator)) <= MOST_SCALE:
            scale = common
    return (x, axis) if scale == 1 else (x * scale, [Fraction(point) * scale for point in axis])


def _lookup(axes: Sequence[Sequence[Exact]], values: Sequence[Exact], slack: Fraction) -> Lookup:
    points, flat, shape = list(map(enclosed, axes)), enclosed(values), list(map(len, axes))
    for axis in points:
        _check_apart(axis)
    grid = Interval(flat.lo.reshape(shape), flat.hi.reshape(shape))
    return Lookup.rounded(points, grid, round_up(slack))


def _check_apart(points: Interval) -> None:
    if not (np.diff(points.lo) > 0).all():
        raise ModelError("Two points of a table are closer than floats can tell apart. Drop one.")
