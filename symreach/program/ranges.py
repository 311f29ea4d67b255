"""Ranges as users write them, and the floats that enclose them."""

from __future__ import annotations

from collections.abc import Set
from fractions import Fraction
from typing import Any, NamedTuple

from symreach.common.ranges import read_number
from symreach.errors import ModelError
from symreach.kernel.rounding import round_down, round_up

MOST_VALUES = 1000


class Range(NamedTuple):
    """A closed range of reals."""

    low: Fraction
    high: Fraction

    @property
    def outer(self) -> tuple[float, float]:
        """The narrowest floats that enclose the range."""
        return round_down(self.low), round_up(self.high)

    @property
    def inner(self) -> tuple[float, float]:
        """The widest floats within the range; the nearest one if it holds none."""
        low, high = round_up(self.low), round_down(self.high)
        return (low, high) if low <= high else (float(self.low), float(self.low))


def read_values(value: Any, name: str) -> tuple[Fraction, ...] | None:
    """A Python set or a SymPy FiniteSet, in rising order; None for anything else."""
    is_empty_set = type(value).__name__ == "EmptySet"
    if not (isinstance(value, Set) or getattr(value, "is_FiniteSet", False) or is_empty_set):
        return None
    if not len(value):
        raise ModelError(f"The set of values of {name} is empty. Give it at least one.")
    if len(value) > MOST_VALUES:
        raise ModelError(f"{name} has {len(value):,} values, and the limit is {MOST_VALUES:,}.")
    return tuple(sorted({read_number(entry, f"Each value of {name}") for entry in value}))


def read_range(value: Any, name: str) -> Range:
    """A `(low, high)` pair, a SymPy interval or one number, as the range of `name`."""
    if getattr(value, "is_Interval", False):
        value = (value.start, value.end)
    if isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0:
        value = (value, value)
    ends = tuple(value) if hasattr(value, "__len__") else (value, value)
    if len(ends) != 2:
        raise ModelError(f"The range of {name} must be (low, high) or one number, not {value!r}.")
    low, high = (read_number(end, f"Each end of the range of {name}") for end in ends)
    if low > high:
        raise ModelError(f"The range of {name} is reversed: {value!r}. Write it as (low, high).")
    return Range(low, high)
