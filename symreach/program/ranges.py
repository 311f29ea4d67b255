"""Ranges as users write them, and the floats that enclose them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Set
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


class OpenRange(NamedTuple):
    """A range whose infinite ends are None."""

    low: Fraction | None
    high: Fraction | None

    @staticmethod
    def around(ranges: Iterable[OpenRange]) -> OpenRange:
        lows, highs = zip(*ranges, strict=True)
        return OpenRange(None if None in lows else min(lows), None if None in highs else max(highs))

    @property
    def is_closed(self) -> bool:
        return None not in self

    @property
    def is_empty(self) -> bool:
        return self.low is not None and self.high is not None and self.low > self.high

    def meet(self, other: OpenRange) -> OpenRange:
        lows, highs = ([x for x in ends if x is not None] for ends in zip(self, other, strict=True))
        return OpenRange(max(lows, default=None), min(highs, default=None))

    def closed(self, low: float, high: float) -> Range:
        """With these for the ends that it lacks, or its other end if they lie past that."""
        ends = [Fraction(low), Fraction(high), *(end for end in self if end is not None)]
        return Range(
            min(ends) if self.low is None else self.low,
            max(ends) if self.high is None else self.high,
        )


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


def read_open_range(value: Any, name: str) -> OpenRange:
    """As `read_range`, but it may run to infinity on either side."""
    if read_values(value, name):
        raise ModelError(f"{name} needs a range (low, high) here, not the set of values {value}.")
    if getattr(value, "is_Interval", False):
        value = (value.start, value.end)
    if isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0:
        value = (value, value)
    ends = tuple(value) if hasattr(value, "__len__") else (value, value)
    if len(ends) != 2:
        raise ModelError(f"The range of {name} must be (low, high) or one number, not {value!r}.")
    span = OpenRange(
        *(
            None if _is(end, far) else read_number(end, f"Each end of the range of {name}")
            for end, far in zip(ends, (-math.inf, math.inf), strict=True)
        )
    )
    if span.is_empty:
        raise ModelError(f"The range of {name} is reversed: {value!r}. Write it as (low, high).")
    return span


def _is(end: Any, infinity: float) -> bool:
    return isinstance(end, numbers.Number) and bool(end == infinity)


def read_range(value: Any, name: str) -> Range:
    """A `(low, high)` pair, a SymPy interval or one number, as the range of `name`."""
    low, high = read_open_range(value, name)
    if low is None or high is None:
        raise ModelError(
            f"Each end of the range of {name} must be a finite real number here, but {value!r} is "
            f"unbounded {'below' if low is None else 'above'}."
        )
    return Range(low, high)


def read_choices(value: Any, name: str) -> tuple[Range, ...]:
    """A range, or one of no width for each of a set of values."""
    if values := read_values(value, name):
        return tuple(Range(v, v) for v in values)
    return (read_range(value, name),)


def hull_of(ranges: Iterable[Range]) -> Range:
    lows, highs = zip(*ranges, strict=True)
    return Range(min(lows), max(highs))
