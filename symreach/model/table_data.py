"""The numbers of a lookup table."""

from __future__ import annotations

import hashlib
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise, product

from symreach.errors import ModelError
from symreach.program.affine import Affine, as_fraction
from symreach.program.builder import Builder
from symreach.program.tables import Exact, linear_table, stepped_table


@dataclass(frozen=True)
class TableData:
    """A table in exact numbers. Each is a float if it can be, so equal tables read alike."""

    axes: tuple[tuple[Exact, ...], ...]
    values: tuple[Exact, ...]  # row by row
    method: str

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.axes, self.values, self.method)).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def summary(self) -> str:
        size = " x ".join(str(len(axis)) for axis in self.axes)
        return f"<{size} points{'' if self.method == 'linear' else f', {self.method}'}>"

    def as_typed(self, convert: Callable[[float], Fraction], wanted: Sequence[bool]) -> TableData:
        """The same table with `convert` of each float point on the `wanted` axes."""
        axes = tuple(
            rising([convert(p) if own and isinstance(p, float) else p for p in axis], "points")
            for axis, own in zip(self.axes, wanted, strict=True)
        )
        return replace(self, axes=axes)

    def at(self, point: Sequence[Fraction]) -> Fraction:
        """The value, with no rounding."""
        parts = [(0, Fraction(1))]
        for axis, x in zip(self.axes, point, strict=True):
            i, share = max(bisect_right(axis, x) - 1, 0), Fraction(0)
            if self.method == "linear" and axis[0] < x < axis[-1]:
                share = (x - as_fraction(axis[i])) / (
                    as_fraction(axis[i + 1]) - as_fraction(axis[i])
                )
            parts = [
                (place * len(axis) + j, weight * own)
                for place, weight in parts
                for j, own in ((i, 1 - share), (i + 1, share))
                if own
            ]
        return sum((weight * as_fraction(self.values[i]) for i, weight in parts), Fraction(0))

    def extremes(self, box: Sequence[Sequence[Fraction]]) -> tuple[Fraction, Fraction]:
        """The least and the greatest value, with each argument between two ends."""
        cuts = [
            {
                low,
                high,
                *(as_fraction(p) for p in axis[bisect_left(axis, low) : bisect_right(axis, high)]),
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


def plain(number: Exact) -> Exact:
    return float(number) + 0.0 if float(number) == number else number


def rising(points: Sequence[Exact], name: str) -> tuple[Exact, ...]:
    if len(points) < 2:
        raise ModelError(f"interp has too few {name}: it needs at least two, not {len(points)}.")
    for place, (a, b) in enumerate(pairwise(points), 1):
        if not a < b:
            fault = "is repeated" if a == b else f"follows {float(a):g}, so they are unsorted"
            raise ModelError(
                f"The {name} of interp must rise strictly, but {float(b):g} at [{place}] {fault}."
            )
    return tuple(map(plain, points))
