"""Half-spaces in whole numbers, so that preimages and projections round nothing.

A row (a, b) is a·z <= b. A list of rows is the points of the box [-1, 1]ⁿ that meet them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY, round_down, round_up, sum_error
from symreach.common.arrays import Array

Row = tuple[int, ...]


def row_of(values: Iterable[Fraction | int]) -> Row:
    """The same half-space in lowest terms."""
    values = list(values)
    common = math.lcm(*(value.denominator for value in values))
    whole = [value.numerator * (common // value.denominator) for value in values]
    divisor = math.gcd(*whole) or 1
    return tuple(value // divisor for value in whole)


def sides(dim: int, axes: Iterable[int]) -> list[Row]:
    """Those of the box, along these axes."""
    return [(*(s * (i == axis) for i in range(dim)), 1) for axis in axes for s in (1, -1)]


def moved(row: Row, distance: Fraction, axes: int) -> Row:
    """Moved out by `distance` along each of the first `axes`. `Floats` gives the same normal."""
    *normal, limit = (value * distance.denominator for value in row)
    return (*normal, limit + distance.numerator * sum(map(abs, row[:axes])))


@dataclass(frozen=True, eq=False)
class AffineMap:
    """z → matrix z + offset + noise w, with w in [-1, 1]. The arrays hold exact rationals.

    An image counts as meeting a row that it misses by `leeway` along each axis.
    """

    matrix: Any
    offset: Any
    noise: Any
    leeway: Fraction = Fraction(0)

    @cached_property
    def _whole(self) -> tuple[Any, int]:
        table = np.column_stack([self.matrix, self.offset, self.noise])
        common = math.lcm(*(value.denominator for value in table.flat))
        whole = [int(value * common) for value in table.flat]
        return np.array(whole, dtype=object).reshape(table.shape), common

    def preimages(self, rows: Sequence[Row]) -> list[Row]:
        """For each row, just the z whose image meets it for every w."""
        if not rows:
            return []
        (table, common), width = self._whole, self.matrix.shape[1]
        rows = [moved(row, self.leeway, len(row) - 1) for row in rows] if self.leeway else rows
        given = np.array(rows, dtype=object)
        terms = given[:, :-1] @ table
        limits = given[:, -1] * common - terms[:, width] - np.abs(terms[:, width + 1 :]).sum(axis=1)
        return [row_of([*a, b]) for a, b in zip(terms[:, :width], limits, strict=True)]


def eliminated(rows: Sequence[Row], dim: int) -> list[Row]:
    """Just the projection that drops the last coordinate (Fourier and Motzkin)."""
    rows = [*rows, *sides(dim, [dim - 1])]
    above, below = ([row for row in rows if sign * row[-2] > 0] for sign in (1, -1))
    sums = (
        [a[-2] * y - b[-2] * x for x, y in zip(a, b, strict=True)] for a in above for b in below
    )
    level = (row for row in rows if not row[-2])
    return [row_of([*row[:-2], row[-1]]) for group in (level, sums) for row in group]


def solution(table: Sequence[Sequence[Fraction | int]]) -> list[Fraction] | None:
    """Some y with a·y = b for each line (a, b) of the table; None if there is none."""
    lines, width = [row_of(line) for line in table], len(table[0]) - 1
    pivots: dict[int, int] = {}
    for column in range(width):
        at = next((i for i, line in enumerate(lines) if line[column] and i not in pivots), None)
        if at is None:
            continue
        pivots[at], pivot = column, lines[at]
        for i, line in enumerate(lines):
            if i != at and line[column]:
                pairs = zip(line, pivot, strict=True)
                lines[i] = row_of(x * pivot[column] - y * line[column] for x, y in pairs)
    if any(line[-1] for i, line in enumerate(lines) if i not in pivots):
        return None
    values = {column: Fraction(lines[at][-1], lines[at][column]) for at, column in pivots.items()}
    return [values.get(column, Fraction(0)) for column in range(width)]


def follows(row: Row, others: Sequence[Row]) -> bool:
    """True only if `row` holds wherever the others do: it is a positive mixture of them."""
    weights = solution(list(zip(*others, row, strict=True))[:-1])
    if weights is None or any(weight < 0 for weight in weights):
        return False
    return sum(y * other[-1] for y, other in zip(weights, others, strict=True)) <= row[-1]


class Floats(NamedTuple):
    """In the box, H z <= low implies each row, and the row implies H z <= high."""

    H: Array
    low: Array
    high: Array

    @staticmethod
    def of(rows: Sequence[Row], dim: int) -> Floats:
        """The largest entry of each normal is ±1, unless all are 0."""
        table, rounded = np.zeros((len(rows), dim + 1)), np.zeros(len(rows))
        for i, (*normal, limit) in enumerate(rows):
            size = max(map(abs, normal)) or 1
            reach = (dim + 1) * size  # farther out, a plane misses the box all the same
            exact = (*normal, min(max(limit, -reach), reach))
            table[i] = near = [value / size for value in exact]
            ratios = zip(map(float.as_integer_ratio, near), exact, strict=True)
            rounded[i] = sum(top * size != value * bottom for (top, bottom), value in ratios)
        # Division of whole numbers rounds correctly, so an entry of a normal is off by EPS / 4.
        h = table[:, -1]
        error = np.where(rounded > 0, EPS * (0.5 * rounded + 2 * np.abs(h)) + TINY, 0.0)
        return Floats(table[:, :-1], h - error, h + error)

    def ceilings(self, normals: Array, chosen: Array, weights: Array) -> Array:
        """Bounds on each normal over the chosen rows, from any line of weights for it.

        This is weak duality, in bulk. A bound that overflows is NaN or infinite.
        """
        y, H, h = np.maximum(weights, 0.0), self.H[chosen], self.high[chosen]
        size = y @ (np.abs(h) + np.abs(H).sum(axis=1)) + np.abs(normals).sum(axis=1)
        rest = np.abs(normals - y @ H).sum(axis=1)
        return y @ h + rest + sum_error(sum(H.shape) + 4, size)

    def in_frame(self, centre: Array, scale: Array, inward: bool) -> tuple[Array, Array]:
        """H and h on x = centre + scale z, within the rows or around them.

        The scales are powers of two. It holds for the x whose z is in the box.
        """
        negligible = (np.abs(self.H) < EPS**2) & (self.H != 0)  # they could underflow
        H = np.where(negligible, 0.0, self.H) / scale
        factors = np.ldexp(1.0, 1 - np.frexp(np.abs(H).max(axis=1, initial=0.0))[1])
        shift, h = list(map(Fraction, centre)), np.zeros(len(H))
        for i, limit in enumerate(self.low if inward else self.high):
            exact = Fraction(limit) + sum(Fraction(a) * c for a, c in zip(H[i], shift, strict=True))
            lost = Fraction(EPS**2) * int(negligible[i].sum())
            factor = Fraction(factors[i])
            h[i] = (
                round_down((exact - lost) * factor) if inward else round_up((exact + lost) * factor)
            )
        return H * factors[:, None], h
