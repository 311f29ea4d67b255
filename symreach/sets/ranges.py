"""Sets given coordinate by coordinate: ranges, which may be open, and finite sets of values."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from symreach.common.labels import by_name, entries_of, in_order, names_any, own_names
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.program.ranges import Range
from symreach.sets import matrices
from symreach.sets.arguments import Names, vector
from symreach.sets.derived import CartesianProduct, Union
from symreach.sets.lazy import LazySet, Plain


def product_of(sides: Sequence[Sequence[Range]]) -> LazySet:
    """Each coordinate lies in one of its ranges. The size is their sum, not their product."""
    parts: list[LazySet] = []
    for single, run in groupby(sides, key=lambda side: len(side) == 1):
        if single:
            parts.append(_box([side[0] for side in run]))
        else:  # kept lazy, since the sums in a union's matrices round its values
            parts += [Union(tuple(_box([span]) for span in side)) for side in run]
    return _joined(parts)


def _box(ranges: Sequence[Range]) -> Plain:
    return Plain(matrices.box(*np.array([span.outer for span in ranges]).T))


def _joined(parts: list[LazySet]) -> LazySet:
    if not (half := len(parts) // 2):
        return parts[0]
    return CartesianProduct(_joined(parts[:half]), _joined(parts[half:]))


def is_described(thing: Any) -> bool:
    """Whether it is a condition, or a list of conditions and ranges."""
    if isinstance(thing, list | tuple) and not _is_two_points(thing):
        return any(isinstance(part, Mapping) or is_described(part) for part in thing)
    kinds = ("is_Relational", "is_Boolean")
    return any(getattr(thing, kind, False) is True for kind in kinds)


def _is_two_points(thing: Any) -> bool:
    """Whether it is a tuple of two dicts, each with a number for the same coordinates."""
    if not (isinstance(thing, tuple) and [isinstance(p, Mapping) for p in thing] == [True] * 2):
        return False
    values = (value for point in thing for value in point.values())
    return set(map(name_of, thing[0])) == set(map(name_of, thing[1])) and all(
        map(_is_number, values)
    )


def is_point(thing: Any) -> bool:
    """Whether it is one array, list or Matrix of numbers. A plain pair may be meant as a range."""
    if type(thing) is tuple or isinstance(thing, Mapping | str):
        return False
    entries = np.asarray(thing, dtype=object) if hasattr(thing, "shape") else thing
    if isinstance(entries, np.ndarray):
        entries = entries.ravel().tolist() if entries.shape[1:] in ((), (1,)) else None
    return isinstance(entries, list) and bool(entries) and all(map(_is_number, entries))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "is_number", False)


def is_corners(thing: Any) -> bool:
    """Whether it is `(lower, upper)`. Pairs of tuples, and lists of lists, look like ranges."""
    if not (isinstance(thing, tuple | list) and len(thing) == 2):
        return False
    return _is_two_points(thing) or all(
        bool(getattr(side, "shape", ()))
        or (isinstance(side, list) and isinstance(thing, tuple))
        or (isinstance(side, tuple) and own_names(side) is not None)
        for side in thing
    )


def is_numbered(ranges: Mapping[Any, Any]) -> bool:
    return all(isinstance(key, numbers.Integral) for key in ranges)


def corner_ranges(corners: Any, names: Names, dim: int | None, what: str) -> dict[Any, Any]:
    """`(lower, upper)` as `{coordinate: (low, high)}`. With no `names`, any labels are those."""
    names = names or own_names(corners[0]) or own_names(corners[1])
    titles = f"{what}'s lower corner", f"{what}'s upper corner"
    lower, upper = map(in_order, corners, (names, names), titles)
    count = len(vector(lower, titles[0], infinite=True))
    vector(upper, titles[1], count, infinite=True)
    if (needed := len(names) if names else dim) not in (None, count):
        raise ModelError(f"{what} has dimension {count}, but {needed} is needed.")
    ends = zip(*(np.asarray(side, dtype=object).ravel() for side in (lower, upper)), strict=True)
    return dict(zip(names or range(count), ends, strict=True))


def labelled_ranges(thing: Any, names: Names) -> Any:
    """A Series, DataFrame or named tuple of ranges as a mapping, and numbered ranges in order."""
    if isinstance(thing, Mapping):
        return dict(sorted(thing.items(), key=itemgetter(0))) if is_numbered(thing) else thing
    if not names_any(thing, names):
        if hasattr(thing, "columns") and names_any(thing.T, names):
            thing = thing.T
        elif is_corners(thing) or not own_names(thing):
            return thing
    labels = own_names(thing) or tuple(name_of(label) for label, _ in entries_of(thing) or ())
    return by_name(thing, labels, "The set", "range")


def as_ranges(thing: Any, names: Sequence[str], what: str, *, whole: bool = True) -> Any:
    """`{name: range}` in the order of `names`, from any way to write a box; else as it is."""
    if is_corners(thing := labelled_ranges(thing, tuple(names))):
        return corner_ranges(thing, tuple(names), len(names), what)
    if not isinstance(thing, Mapping):
        return thing
    if thing and is_numbered(thing):
        if len(thing) != len(names):
            raise ModelError(f"{what} has dimension {len(thing)}, but {len(names)} is needed.")
        return dict(zip(names, thing.values(), strict=True))
    return by_name(thing, names, what, "range", whole=whole)
