"""Ranges as users write them, and the floats that enclose them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import round_down, round_up
from symreach.common.ranges import read_number
from symreach.errors import ModelError

MOST_VALUES = 1000


Reading = Callable[[Any, str], Fraction]  # of a number, given what to call it in an error


@dataclass(frozen=True, order=True)
class Range:
    """A range of reals. It unpacks to its two ends, which belong to it unless they are open."""

    low: Fraction
    high: Fraction
    open_low: bool = False
    open_high: bool = False

    def __iter__(self) -> Iterator[Fraction]:
        return iter((self.low, self.high))

    def __contains__(self, x: Fraction | float) -> bool:
        above = self.low < x if self.open_low else self.low <= x
        return above and (x < self.high if self.open_high else x <= self.high)

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{float(self.low):.17g}"
        ends = f"{float(self.low):.6g}, {float(self.high):.6g}"
        return "[("[self.open_low] + ends + "])"[self.open_high]

    @property
    def opens(self) -> tuple[bool, bool]:
        return self.open_low, self.open_high

    @property
    def outer(self) -> tuple[float, float]:
        """The narrowest floats that enclose the range."""
        return round_down(self.low), round_up(self.high)

    @property
    def inner(self) -> tuple[float, float]:
        """The widest floats within the range; the nearest one if it holds none."""
        low, high = round_up(self.low, self.open_low), round_down(self.high, self.open_high)
        return (low, high) if low <= high else (float(self.low), float(self.low))


class ExtendedRange(NamedTuple):
    """A range whose infinite ends are None."""

    low: Fraction | None
    high: Fraction | None
    open_low: bool = False
    open_high: bool = False

    @staticmethod
    def around(ranges: Iterable[ExtendedRange]) -> ExtendedRange:
        lows, highs, *_ = zip(*ranges, strict=True)
        return ExtendedRange(
            None if None in lows else min(lows), None if None in highs else max(highs)
        )

    @property
    def is_bounded(self) -> bool:
        return None not in self

    @property
    def is_empty(self) -> bool:
        if self.low is None or self.high is None:
            return False
        return self.low >= self.high if self.open_low or self.open_high else self.low > self.high

    def meet(self, other: ExtendedRange) -> ExtendedRange:
        both = self, other
        low = max((own.low for own in both if own.low is not None), default=None)
        high = min((own.high for own in both if own.high is not None), default=None)
        open_low = any(own.open_low and own.low == low for own in both)
        open_high = any(own.open_high and own.high == high for own in both)
        return ExtendedRange(low, high, open_low, open_high)

    def bounded(self, low: float = 0.0, high: float = 0.0) -> Range:
        """With these for the ends that it lacks, or its other end if they lie past that."""
        ends = [Fraction(low), Fraction(high), *(end for end in self[:2] if end is not None)]
        return Range(
            min(ends) if self.low is None else self.low,
            max(ends) if self.high is None else self.high,
            self.open_low,
            self.open_high,
        )


def read_values(value: Any, name: str, read: Reading = read_number) -> tuple[Fraction, ...] | None:
    """A Python set or a SymPy FiniteSet, in rising order; None for anything else."""
    is_empty_set = type(value).__name__ == "EmptySet"
    if not (isinstance(value, Set) or getattr(value, "is_FiniteSet", False) or is_empty_set):
        return None
    if not len(value):
        raise ModelError(f"The set of values of {name} is empty. Give it at least one.")
    if len(value) > MOST_VALUES:
        raise ModelError(f"{name} has {len(value):,} values, and the limit is {MOST_VALUES:,}.")
    return tuple(sorted({read(entry, f"Each value of {name}") for entry in value}))


def read_extended_range(value: Any, name: str, read: Reading = read_number) -> ExtendedRange:
    """As `read_range`, but it may run to infinity on either side."""
    if read_values(value, name):
        raise ModelError(f"{name} needs a range (low, high) here, not the set of values {value}.")
    opens = [False, False]
    if isinstance(value, Range):
        opens, value = [value.open_low, value.open_high], tuple(value)
    elif getattr(value, "is_Interval", False):
        opens, value = [bool(value.left_open), bool(value.right_open)], (value.start, value.end)
    if isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0:
        value = (value, value)
    ends = tuple(value) if hasattr(value, "__len__") else (value, value)
    if len(ends) != 2 or isinstance(value, Mapping):
        raise ModelError(f"The range of {name} must be (low, high) or one number, not {value!r}.")
    low, high = (
        None if _is(end, far) else read(end, f"Each end of the range of {name}")
        for end, far in zip(ends, (-math.inf, math.inf), strict=True)
    )
    span = ExtendedRange(low, high, opens[0] and low is not None, opens[1] and high is not None)
    if span.is_empty:
        raise ModelError(f"The range of {name} is reversed: {value!r}. Write it as (low, high).")
    return span


def _is(end: Any, infinity: float) -> bool:
    return isinstance(end, numbers.Number) and bool(end == infinity)


def read_range(value: Any, name: str, read: Reading = read_number) -> Range:
    """A `(low, high)` pair, a SymPy interval or one number, as the range of `name`."""
    low, high, *opens = read_extended_range(value, name, read)
    if low is None or high is None:
        raise ModelError(
            f"Each end of the range of {name} must be a finite real number here, but {value!r} is "
            f"unbounded {'below' if low is None else 'above'}."
        )
    return Range(low, high, *opens)


def read_choices(value: Any, name: str, read: Reading = read_number) -> tuple[Range, ...]:
    """A range, or one of no width for each of a set of values."""
    if values := read_values(value, name, read):
        return tuple(Range(v, v) for v in values)
    return (read_range(value, name, read),)


def boxes(ranges: Iterable[Range]) -> tuple[Interval, Interval]:
    """The floats around these ranges, and the floats within them."""
    ends = np.array([(*r.outer, *r.inner) for r in ranges]).reshape(-1, 4).T
    return Interval(ends[0], ends[1]), Interval(ends[2], ends[3])


def hull_of(ranges: Iterable[Range]) -> Range:
    """An end is open if it is so in each range that has it."""
    ranges = list(ranges)
    low, high = min(own.low for own in ranges), max(own.high for own in ranges)
    return Range(low, high, *(not any(end in own for own in ranges) for end in (low, high)))
