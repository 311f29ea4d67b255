"""Sets given coordinate by coordinate: ranges, which may be open, and finite sets of values."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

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


def is_corners(thing: Any) -> bool:
    """Whether it is `(lower, upper)`. Pairs of tuples, and lists of lists, look like ranges."""
    if not (isinstance(thing, tuple | list) and len(thing) == 2):
        return False
    return all(
        bool(getattr(side, "shape", ())) or (isinstance(side, list) and isinstance(thing, tuple))
        for side in thing
    )


def corner_ranges(corners: Any, names: Names, dim: int | None, what: str) -> dict[Any, Any]:
    """`(lower, upper)` as `{coordinate: (low, high)}`."""
    count = len(vector(corners[0], f"{what}'s lower corner", infinite=True))
    vector(corners[1], f"{what}'s upper corner", count, infinite=True)
    if dim is not None and count != dim:
        raise ModelError(f"{what} has dimension {count}, but {dim} is needed.")
    ends = zip(*(np.asarray(side, dtype=object).ravel() for side in corners), strict=True)
    return dict(zip(names or range(count), ends, strict=True))
