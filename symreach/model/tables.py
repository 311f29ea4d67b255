"""Lookup tables in formulas."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, Literal

import numpy as np
import sympy as sp

from symreach.common.labels import is_missing
from symreach.common.types import Formula, MatrixLike, VectorLike
from symreach.errors import ModelError
from symreach.model.formulas import formula
from symreach.model.reader import constant
from symreach.model.sympy_functions import Interpolation, TableEntries
from symreach.model.table_data import TableData, plain, rising
from symreach.program.tables import Exact

MOST_VALUES = 250_000
LARGEST_ENTRY = 1e100
METHODS = ("linear", "previous")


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
    values = _aligned(values, lists)
    axes = tuple(
        rising(_numbers(_array(axis, name, 1), name), name)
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
        TableEntries(TableData(axes, tuple(_numbers(grid, "values")), method)), *inputs
    )


def _aligned(values: Any, lists: Any) -> Any:
    """A Series or DataFrame whose labels are the points, or those of a Series of points, in their
    order."""
    if not hasattr(values, "iloc") or values.ndim != len(lists) or None in map(_length, lists):
        return values

    def places(labels: Any, points: Any) -> Any:
        own = getattr(points, "index", None) if values.ndim == 1 else None
        for wanted in [own] * hasattr(own, "get_indexer") + [list(points)]:
            if len(labels) == len(wanted) and (labels.equals(wanted) or labels.is_unique):
                found = (
                    np.arange(len(labels)) if labels.equals(wanted) else labels.get_indexer(wanted)
                )
                if (found >= 0).all():
                    return found
        return None

    if _has_row_numbers(values) and not hasattr(lists[0], "iloc"):
        order = places(values.index, lists[0])
        is_shuffled = order is not None and (np.diff(order) < 0).any()
        if is_shuffled and sorted(values.index) == list(range(len(values))):
            warnings.warn(
                "The index of the values of interp looks like row numbers left from sorting, so "
                "they are read by position. If it gives their points, pass values.sort_index().",
                stacklevel=3,
            )
            return values
    for table in (values, values.T):
        found = list(map(places, table.axes, lists))
        if not any(own is None for own in found):
            return np.asarray(table, dtype=object)[np.ix_(*found)]
    for axis, (labels, points) in enumerate(zip(values.axes, lists, strict=True)):
        if (order := places(labels, points)) is not None:
            values = values.take(order, axis=axis)
        elif list(labels) != list(range(len(labels))):
            if labels.isin(list(points)).any() and not _has_row_numbers(values):
                raise ModelError("The labels of the values of interp are only some of its points.")
            warnings.warn(
                "The labels of the values of interp are not its points, so they are read by "
                "position.",
                stacklevel=3,
            )
    return values


def _has_row_numbers(table: Any) -> bool:
    """Whether it is a Series whose index may be what sorting or dropping left of 0, 1, 2..."""
    return table.ndim == 1 and table.index.name is None and table.index.dtype.kind in "iu"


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
        found.append(plain(entry))
    return found


def _number(entry: Any, what: str) -> Fraction:
    if isinstance(entry, str | bytes):
        raise ModelError(f"{what} is the text {entry!r}. Text is never parsed: give a number.")
    if (
        entry is sp.nan
        or is_missing(entry)
        or (isinstance(entry, float | np.floating) and np.isnan(entry))
    ):
        raise ModelError(f"{what} is NaN. Fill it in, or drop its point.")
    if np.ndim(entry) == 0 and entry in (np.inf, -np.inf):
        raise ModelError(f"{what} is infinite. A table holds its end values past its ends anyway.")
    if abs(number := constant(entry, what)) > LARGEST_ENTRY:
        raise ModelError(f"{what} exceeds {LARGEST_ENTRY:g} in size. Rescale the table.")
    return number
