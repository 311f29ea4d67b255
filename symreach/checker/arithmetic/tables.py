"""Lookup tables of one or two arguments, which are constant past their ends."""

from __future__ import annotations

import itertools
import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from .assumptions import ROUNDING, UNDERFLOW
from .intervals import INF, Array, Interval, float_above, float_below
from .models import Model, combination

Exact = Fraction | float
MOST_ENTRIES = 2**20  # of one array of the points that some pieces meet


@dataclass(frozen=True, eq=False)
class Table:
    axes: tuple[tuple[Exact, ...], ...]  # the points of each argument, which rise also as doubles
    values: tuple[Exact, ...]  # row by row
    method: str  # "linear" or "previous"

    @cached_property
    def _points(self) -> list[Array]:
        return [np.array(axis, dtype=float) for axis in self.axes]

    @cached_property
    def _values(self) -> Interval:
        shape = [len(axis) for axis in self.axes]
        lo, hi = (
            np.reshape([y if isinstance(y, float) else way(y) for y in self.values], shape)
            for way in (float_below, float_above)
        )
        return Interval(lo, hi)

    @cached_property
    def _shifts(self) -> list[float]:
        """Rounding an axis's points is the same as moving its argument by at most so much."""
        return [
            max(0.0 if float(x) == x else math.ulp(float(x)) for x in axis) for axis in self.axes
        ]

    def exact_place(self, axis: int, x: Fraction) -> int:
        """Of the last point that is at most x; 0 if there is none."""
        return max(bisect_right(self.axes[axis], x) - 1, 0)

    def places(self, axis: int, x: Interval) -> Interval:
        """The same, over an interval."""
        x = x + Interval(-self._shifts[axis], self._shifts[axis])
        found = np.searchsorted(self._points[axis], [x.lo, x.hi], side="right") - 1
        return Interval(*np.maximum(found, 0.0))

    def exact_entry(self, places: Sequence[int]) -> Fraction:
        return Fraction(
            self.values[places[0] * len(self.axes[-1]) * (len(places) - 1) + places[-1]]
        )

    def entries(self, places: Sequence[Interval]) -> Interval:
        """The hull of the values at these places."""
        ends = np.array([[own.lo, own.hi + 1] for own in places]).astype(int)
        blocks = [tuple(itertools.starmap(slice, piece)) for piece in ends.transpose(2, 0, 1)]
        lo, hi = self._values.lo, self._values.hi
        return Interval([lo[b].min() for b in blocks], [hi[b].max() for b in blocks])

    def exact_value(self, point: Sequence[Fraction]) -> Fraction:
        """By linear or bilinear interpolation."""
        sides = []
        for axis, x in enumerate(point):
            i = min(self.exact_place(axis, x), len(self.axes[axis]) - 2)
            a, b = Fraction(self.axes[axis][i]), Fraction(self.axes[axis][i + 1])
            share = (min(max(x, a), b) - a) / (b - a)
            sides.append([(i, 1 - share), (i + 1, share)])
        total = Fraction(0)
        for corner in itertools.product(*sides):
            places, shares = zip(*corner, strict=True)
            total += math.prod(shares) * self.exact_entry(places)
        return total

    def interpolated(
        self, models: Sequence[Model], bounds: Sequence[Interval]
    ) -> tuple[Model, Interval]:
        """The same of models: a plane, and the range of the table less that plane."""
        boxes = [x + Interval(-shift, shift) for x, shift in zip(bounds, self._shifts, strict=True)]
        places = [self.places(axis, x) for axis, x in enumerate(boxes)]
        most = math.prod(int((own.hi - own.lo).max()) + 2 for own in places)
        pieces, count = len(boxes[0].lo), max(1, MOST_ENTRIES // most)
        parts = (slice(first, first + count) for first in range(0, pieces, count))
        found = np.hstack([self._plane([x[part] for x in boxes]) for part in parts])
        (lo, hi, constant, error), slopes = found[:4], list(found[4:])
        error = error + sum(
            np.abs(s) * shift for s, shift in zip(slopes, self._shifts, strict=True)
        )
        ends = (
            Interval(own.lo, np.minimum(own.hi + 1, len(axis) - 1))
            for own, axis in zip(places, self.axes, strict=True)
        )
        image = Interval(lo, hi).meet(self.entries(list(ends)))
        return combination(slopes, models, constant, error), image

    def _plane(self, boxes: Sequence[Interval]) -> Array:
        """As rows: the table's range over the boxes; then a plane's constant, error and slopes.

        The table's lines cut a box into rectangles. On each, the table less a plane is bilinear, so
        its extremes are at the corners. The arrays below have an axis for each argument's cuts.
        """
        count, cuts, sides = len(boxes), [], []
        for axis, (points, x) in enumerate(zip(self._points, boxes, strict=True)):
            first, last = np.searchsorted(points, [x.lo, x.hi])
            inner = points[np.minimum(first + np.arange((last - first).max())[:, None], last - 1)]
            cut = np.minimum(np.maximum(np.vstack([x.lo, inner, x.hi]), x.lo), x.hi)
            cuts.append(cut := np.expand_dims(cut, [k for k in range(count) if k != axis]))
            i = np.clip(np.searchsorted(points, cut, side="right") - 1, 0, len(points) - 2)
            share = (np.clip(cut, points[i], points[i + 1]) - points[i]) / (
                points[i + 1] - points[i]
            )
            sides.append([(i, 1 - share), (i + 1, share)])
        y: Array = 0.0
        size: Array = 0.0
        for corner in itertools.product(*sides):
            places, shares = zip(*corner, strict=True)
            y = y + math.prod(shares) * self._values.lo[places]
            size = size + np.abs(self._values.lo[places])
        over, rest, slopes = tuple(range(count)), y, []
        error = 32 * ROUNDING * size.max(axis=over) + UNDERFLOW
        image = Interval(y.min(axis=over), y.max(axis=over)) + Interval(-error, error)
        for axis, (cut, x) in enumerate(zip(cuts, boxes, strict=True)):
            rise = (y.take(-1, axis) - y.take(0, axis)).reshape(-1, len(x.lo))
            slopes.append(np.where(x.hi > x.lo, (rise[0] + rise[-1]) / (2 * (x.hi - x.lo)), 0.0))
            rest, error = (
                rest - slopes[-1] * cut,
                error + 4 * ROUNDING * np.abs(slopes[-1]) * x.size,
            )
        constant, radius = Interval(rest.min(axis=over), rest.max(axis=over)).ball()
        return np.array([image.lo, image.hi, constant, np.fmin(error + radius, INF), *slopes])
