"""Lookup tables in formulas."""

from __future__ import annotations

import hashlib
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise, product
from typing import Any, Literal

import numpy as np
import sympy as sp

from symreach.common.ranges import read_number
from symreach.common.types import Formula, MatrixLike, VectorLike
from symreach.errors import ModelError
from symreach.frontend.formulas import formula
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.tables import Exact, linear_table, stepped_table

MOST_VALUES = 250_000
LARGEST_ENTRY = 1e100
METHODS = ("linear", "previous")


@dataclass(frozen=True)
class TableData:
    """A table in exact numbers. Each is a float if it can be, so equal tables read alike."""

    axes: tuple[tuple[Exact, ...], ...]
    values: tuple[Exact, ...]  # row by row
    method: str

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.axes, self.values, self.method)).encode()).hexdigest()

    def at(self, point: Sequence[Fraction]) -> Fraction:
        """The value, with no rounding."""
        parts = [(0, Fraction(1))]
        for axis, x in zip(self.axes, point, strict=True):
            i, share = max(bisect_right(axis, x) - 1, 0), Fraction(0)
            if self.method == "linear" and axis[0] < x < axis[-1]:
                share = (x - Fraction(axis[i])) / (Fraction(axis[i + 1]) - Fraction(axis[i]))
            parts = [
                (place * len(axis) + j, weight * own)
                for place, weight in parts
                for j, own in ((i, 1 - share), (i + 1, share))
                if own
            ]
        return sum((weight * Fraction(self.values[i]) for i, weight in parts), Fraction(0))

    def extremes(self, box: Sequence[Sequence[Fraction]]) -> tuple[Fraction, Fraction]:
        """The least and the greatest value, with each argument between two ends."""
        cuts = [
            {
                low,
                high,
                *(Fraction(p) for p in axis[bisect_left(axis, low) : bisect_right(axis, high)]),
            }
            for axis, (low, high) in zip(self.axes, box, strict=True)
        ]
        values = list(map(self.at, product(*cuts)))
        return min(values), max(values)

    def build(self, builder: Builder, *args: Affine) -> Affine:
        if all(x.is_constant for x in args):
            return Affine.number(self.at([x.constant for x in args]))
        build = linear_table if self.method == "linear" else stepped_table
        return build(builder, self.digest, args, self.axes, self.values)


class _Entries(sp.AtomicExpr):
    """The first argument of an `Interpolation`."""

    __slots__ = ("data",)
    is_commutative = True
    is_number = False
    data: TableData

    def __new__(cls, data: TableData) -> Any:
        self = super().__new__(cls)
        self.data = data
        return self

    def __getnewargs__(self) -> tuple[TableData]:
        return (self.data,)

    def _hashable_content(self) -> tuple[str]:
        return (self.data.digest,)

    def _sympystr(self, printer: Any) -> str:
        return f"table_{self.data.digest[:6]}"


class Interpolation(sp.Function):
    """A table, read at one or two formulas."""

    is_real = True

    @classmethod
    def eval(cls, entries: _Entries, *inputs: Any) -> Any:
        if not all(x.is_Rational or (x.is_Float and x.is_finite) for x in inputs):
            return None
        value = sp.Rational(entries.data.at([read_number(x, "An argument") for x in inputs]))
        precisions = [x._prec for x in inputs if x.is_Float]
        if precisions or value.q > 2**32:  # the binary fraction of a float reads badly
            rounded = sp.Float(value, precision=max(precisions, default=53))
            return rounded if precisions or sp.Rational(rounded) == value else value
        return value

    @property
    def data(self) -> TableData:
        return self.args[0].data

    @property
    def inputs(self) -> tuple[Any, ...]:
        return self.args[1:]

    @property
    def is_number(self) -> bool:
        return all(x.is_number for x in self.inputs)

    def as_typed(
        self, convert: Callable[[float], Fraction], wanted: Callable[[Any], bool] | None = None
    ) -> Any:
        """The same table with `convert` of each float point, on the `wanted` axes or all."""
        points = tuple(
            _rising([convert(p) if isinstance(p, float) else p for p in axis], "points")
            if wanted is None or wanted(self.inputs[a])
            else axis
            for a, axis in enumerate(self.data.axes)
        )
        return Interpolation(_Entries(replace(self.data, axes=points)), *self.inputs)

    def _eval_evalf(self, precision: int) -> Any:
        inputs = [x._evalf(precision + 30) for x in self.inputs]
        if not all(x.is_Number and x.is_finite for x in inputs):
            return None
        value = self.data.at([read_number(x, "An argument") for x in inputs])
        return sp.Float(sp.Rational(value), precision=precision)

    def _sympystr(self, printer: Any) -> str:
        size = " x ".join(str(len(axis)) for axis in self.data.axes)
        method = "" if self.data.method == "linear" else f", {self.data.method}"
        return f"interp({', '.join(map(printer._print, self.inputs))}, <{size} points{method}>)"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        size = r" \times ".join(str(len(axis)) for axis in self.data.axes)
        inputs = ", ".join(map(printer._print, self.inputs))
        name = "interp" if self.data.method == "linear" else self.data.method
        power = "" if exp is None else f"^{{{exp}}}"
        return rf"\operatorname{{{name}}}_{{{size}}}{power}\left({inputs}\right)"


def interp(
    x: Formula | Sequence[Formula],
    points: VectorLike | Sequence[VectorLike],
    values: MatrixLike,
    method: Literal["linear", "previous"] = "linear",
) -> sp.Expr:
    """A lookup table of one or two arguments, held constant past its ends like `numpy.interp`.

    Parameters
    ----------
    x
        A formula, or a pair of them.
    points
        At least two numbers that rise strictly; for two arguments, a pair of such lists.
    values
        One for each point. For two arguments, `values[i][j]` belongs to `points[0][i]` and
        `points[1][j]`. There may be 250,000 in all.
    method
        `"linear"` joins the values by lines, or bilinearly. `"previous"` takes the value at the
        last point that is at most the argument.

    Returns
    -------
    sympy.Expr
        For use in any formula.

    Raises
    ------
    ModelError
        If the points do not rise, an entry is no finite number, the shapes do not match, the table
        is too large, or the method is unknown.

    Examples
    --------
    >>> x, y = sp.symbols("x y")
    >>> sr.interp(x, [0, 1, 3], [0, 10, 20]).subs(x, 2)
    15
    >>> sr.interp((x, y), ([0, 2], [0, 2]), [[0, 0], [0, 8]]).subs({x: 1, y: 1})
    2
    """
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"The method of interp must be 'linear' or 'previous', not {method!r}.")
    several = isinstance(x, tuple | list | sp.Tuple | sp.MatrixBase) or np.ndim(x) > 0  # type: ignore[arg-type]
    inputs = [formula(part, "the argument of interp") for part in (x if several else [x])]  # type: ignore[union-attr]
    if len(inputs) not in (1, 2):
        raise ModelError(f"interp takes one or two arguments, not {len(inputs)}.")
    for part in inputs:
        if not isinstance(part, sp.Expr):
            raise ModelError(f"The argument of interp must have a number as its value, not {part}.")
    lists: Any = [points]
    if len(inputs) == 2 or (isinstance(x, tuple | list) and _length(points) == 1):
        if _length(points) != len(inputs):
            raise ModelError("interp of two arguments needs a pair of lists of points, (xs, ys).")
        lists = points
    names = ["points"] if len(inputs) == 1 else ["first points", "second points"]
    axes = tuple(
        _rising(_numbers(_array(axis, name, 1), name), name)
        for axis, name in zip(lists, names, strict=True)
    )
    grid, shape = _array(values, "values", len(axes)), tuple(map(len, axes))
    if grid.shape != shape:
        hint = " Transpose them." if grid.shape == shape[::-1] else ""
        raise ModelError(
            f"The values of interp must have the shape {shape} of its points, "
            f"not {grid.shape}.{hint}"
        )
    return Interpolation(
        _Entries(TableData(axes, tuple(_numbers(grid, "values")), method)), *inputs
    )


def _length(thing: Any) -> int | None:
    try:
        return None if isinstance(thing, str | bytes | dict | set) else len(thing)
    except TypeError:
        return None


def _array(thing: Any, name: str, dimensions: int) -> Any:
    """Of objects. Its size is checked before any entry is read."""
    if isinstance(thing, sp.MatrixBase):
        thing = list(thing) if dimensions == 1 and 1 in thing.shape else thing.tolist()
    if (size := _length(thing)) is None:
        kind = "text" if isinstance(thing, str | bytes) else f"of type {type(thing).__name__}"
        raise ModelError(f"The {name} of interp must be a list or array of numbers, not {kind}.")
    if hasattr(thing, "shape"):
        size = int(np.prod(thing.shape))
    elif size <= MOST_VALUES:
        lengths = list(map(_length, thing))
        if len(set(lengths)) > 1:
            raise ModelError(f"The {name} of interp are ragged: their rows differ in length.")
        size = sum(length or 1 for length in lengths)
    if size > MOST_VALUES:
        raise ModelError(
            f"interp has {size:,} {name}, and the limit is {MOST_VALUES:,}. Thin the table."
        )
    if np.ma.is_masked(thing):
        raise ModelError(f"The {name} of interp have masked entries. Fill them in.")
    array = np.array(thing, dtype=object)
    if array.ndim != dimensions:
        wanted = "one list of numbers" if dimensions == 1 else "rows of numbers"
        raise ModelError(
            f"The {name} of interp must be {wanted}, but have the shape {array.shape}."
        )
    return array


def _numbers(array: Any, name: str) -> list[Exact]:
    found: list[Exact] = []
    for place, entry in enumerate(array.flat):
        if not (type(entry) is float and abs(entry) <= LARGEST_ENTRY):
            index = ", ".join(map(str, np.unravel_index(place, array.shape)))
            entry = _number(entry, f"Entry [{index}] of the {name} of interp")
        found.append(_plain(entry))
    return found


def _number(entry: Any, what: str) -> Fraction:
    if isinstance(entry, str | bytes):
        raise ModelError(f"{what} is the text {entry!r}. Text is never parsed: give a number.")
    if entry is sp.nan or (isinstance(entry, float | np.floating) and np.isnan(entry)):
        raise ModelError(f"{what} is NaN. Fill it in, or drop its point.")
    if np.ndim(entry) == 0 and entry in (np.inf, -np.inf):
        raise ModelError(f"{what} is infinite. A table holds its end values past its ends anyway.")
    if abs(number := read_number(entry, what)) > LARGEST_ENTRY:
        raise ModelError(f"{what} exceeds {LARGEST_ENTRY:g} in size. Rescale the table.")
    return number


def _plain(number: Exact) -> Exact:
    return float(number) + 0.0 if float(number) == number else number


def _rising(points: Sequence[Exact], name: str) -> tuple[Exact, ...]:
    if len(points) < 2:
        raise ModelError(f"interp has too few {name}: it needs at least two, not {len(points)}.")
    for place, (a, b) in enumerate(pairwise(points), 1):
        if not a < b:
            fault = "is repeated" if a == b else f"follows {float(a):g}, so they are unsorted"
            raise ModelError(
                f"The {name} of interp must rise strictly, but {float(b):g} at [{place}] {fault}."
            )
    return tuple(map(_plain, points))
