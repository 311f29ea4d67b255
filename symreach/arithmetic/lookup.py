"""Bounds on a table that is linear, or bilinear, between the points of a grid.

Every rule rests on one fact. The grid cuts a box into cells, on each of which the table less any
bilinear function is affine along each axis. So its extremes over the box are at their corners, and
the work follows the number of cells met, not the size of the table.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import EPS, TINY, upper_bound
from symreach.common.arrays import Array

BATCH = 500_000  # corners that are held at once


class CellCorners(NamedTuple):
    """Of the cells that some boxes meet, box after box."""

    starts: Array  # where each box's corners begin
    points: list[Array]  # for each axis


@dataclass(frozen=True, eq=False)
class Lookup:
    """Stands for a function that is within `slack` of the interpolant of `values`, everywhere.

    The interpolant is held constant past the ends of `axes`, which rise strictly. No entry exceeds
    1e150 in size. Boxes have a leading axis for the arguments.
    """

    axes: tuple[Array, ...]
    values: Array
    slack: float = 0.0
    shifts: tuple[Array, ...] = ()  # how far above each of these points the function's own may lie
    has_jumps: bool = False  # at its points, by no more than the slack

    @staticmethod
    def rounded(axes: Sequence[Interval], values: Interval, slack: float) -> Lookup:
        """From enclosures of the points and values. The points' lower ends must rise strictly.

        With its points moved, a table is the same table of an argument that has moved no farther.
        """
        near = Lookup(tuple(axis.lo for axis in axes), values.lo)
        shifts, has_jumps = tuple(axis.hi - axis.lo for axis in axes), slack > 0
        slack += (values.hi - values.lo).max()
        for axis, slopes in zip(axes, near._slopes, strict=True):
            if shift := (axis.hi - axis.lo).max():
                slack += shift * slopes.max() + TINY
        return Lookup(near.axes, near.values, float(upper_bound(slack, 8)), shifts, has_jumps)

    @cached_property
    def _padded(self) -> tuple[list[Array], Array]:
        """Widths and values with a level cell after the last point, so each point starts one."""
        widths = [np.append(np.diff(axis), 1.0) for axis in self.axes]
        return widths, np.pad(self.values, (0, 1), mode="edge")

    @cached_property
    def extent(self) -> Interval:
        return self._loosened(Interval(self.values.min(), self.values.max()))

    @cached_property
    @quietly
    def _slopes(self) -> list[Array]:
        """For each axis, a bound on the slope's size from each point to the next."""
        widths, padded = self._padded
        rises = [np.abs(np.diff(padded, axis=a)).swapaxes(a, -1) for a in range(len(widths))]
        return [
            upper_bound(rise / width + TINY * (rise > 0), 4).swapaxes(a, -1)
            for a, (rise, width) in enumerate(zip(rises, widths, strict=True))
        ]

    def _loosened(self, y: Interval) -> Interval:
        return y + Interval(-self.slack, self.slack) if self.slack else y

    def _locate(self, a: int, x: Array) -> tuple[Array, Array]:
        """Each argument's cell along axis `a`, and how far into it the argument lies."""
        axis = self.axes[a]
        x = np.fmin(np.fmax(x, axis[0]), axis[-1])
        cell = axis.searchsorted(x, "right") - 1
        return cell, x - axis[cell]

    def value(self, *args: Array) -> Array:
        return self._blend(args, noisy=False)[0]

    def at(self, *args: Array) -> tuple[Array, Array]:
        """The interpolant, and a bound on its rounding: none on the grid, or where it is level."""
        return self._blend(args, noisy=True)

    def _blend(self, args: Sequence[Array], noisy: bool) -> tuple[Array, Any]:
        (widths, padded), (i, past) = self._padded, self._locate(0, args[0])
        inherited: Any = 0.0
        if len(args) == 1:
            left, right = padded[i], padded[1:][i]
        else:
            j, across = self._locate(1, args[1])
            flat, stride, share = padded.ravel(), padded.shape[1], across / widths[1][j]
            corner = i * stride + j
            a, b, c, d = (flat[shift:].take(corner) for shift in (0, 1, stride, stride + 1))
            left, right = a + share * (b - a), c + share * (d - c)
            if noisy:
                inherited = np.maximum(_noise(a, b, across), _noise(c, d, across) * (past > 0))
        value = left + past / widths[0][i] * (right - left)
        return value, _noise(left, right, past) + inherited if noisy else None

    def _corners(self, lower: Array, upper: Array) -> Iterator[CellCorners]:
        """Of boxes shaped (arguments, count), in batches."""
        # Index -1 and the one past the end stand for the ends of a box that overhangs the grid.
        first = [
            axis.searchsorted(x, "right") - 1 for axis, x in zip(self.axes, lower, strict=True)
        ]
        sizes = [
            np.maximum(axis.searchsorted(x) - start + 1, 1)
            for axis, x, start in zip(self.axes, upper, first, strict=True)
        ]
        counts = sizes[0] if len(sizes) == 1 else sizes[0] * sizes[1]
        ends = counts.cumsum()
        cuts = np.flatnonzero(np.diff(ends // BATCH)) + 1 if ends[-1] > BATCH else ()
        for begin, end in pairwise([0, *cuts, len(counts)]):
            own = counts[begin:end]
            starts, owner = own.cumsum() - own, np.arange(begin, end).repeat(own)
            rank = np.arange(len(owner)) - starts.repeat(own)
            places = (rank,) if len(sizes) == 1 else np.divmod(rank, sizes[1][owner])
            points = [
                np.minimum(np.maximum(fence[start[owner] + place + 1], lo[owner]), hi[owner])
                for fence, start, place, lo, hi in zip(
                    self._fences, first, places, lower, upper, strict=True
                )
            ]
            yield CellCorners(starts, points)

    @cached_property
    def _fences(self) -> list[Array]:
        return [np.r_[-np.inf, axis, np.inf] for axis in self.axes]

    def image(self, box: Interval) -> Interval:
        """The least and greatest values, but for rounding. A box may be infinite."""
        arity, shape = len(self.axes), box.lo.shape[1:]
        if not box.lo.size:
            return Interval(np.zeros(shape), np.zeros(shape))
        lows, highs = [], []
        for starts, points in self._corners(*(x.reshape(arity, -1) for x in (box.lo, box.hi))):
            value, noise = self.at(*points)
            lows.append(np.minimum.reduceat(value - noise, starts))
            highs.append(np.maximum.reduceat(value + noise, starts))
        found = Interval(*(np.concatenate(x).reshape(shape) for x in (lows, highs)))
        return self._loosened(found).clip(self.extent.lo, self.extent.hi)

    def cuts(self, box: Interval) -> list[Array]:
        """For each axis of one box: its two ends, and the points of the grid between them."""
        return [
            np.r_[lo, axis[(lo < axis) & (axis < hi)], hi]
            for axis, lo, hi in zip(self.axes, box.lo, box.hi, strict=True)
        ]

    def steepest(self, box: Interval) -> Array:
        """For each axis, a bound on the size of the interpolant's slope over one box."""
        cells = [
            self._locate(a, np.array(x))[0] for a, x in enumerate(zip(box.lo, box.hi, strict=True))
        ]
        return np.array(
            [
                slopes[tuple(slice(i, j + 1 + (b != a)) for b, (i, j) in enumerate(cells))].max()
                for a, slopes in enumerate(self._slopes)
            ]
        )

    def mesh_noise(self, noise: Array) -> Array:
        """How far the function is from the mesh through values with this noise, besides any sag.

        The noise has a row for each cell. It moves a sag by no more than it moves a corner.
        """
        return upper_bound(2 * noise.max(axis=1) + self.slack, 4)


def sag(values: Array) -> Interval:
    """A bilinear function less its interpolant on two triangles that share the rising diagonal.

    `values` is (rectangles, 4), at (0, 0), (0, 1), (1, 0) and (1, 1). On the unit square,
    u v - min(u, v) spans [-1/4, 0].
    """
    a, b, c, d = map(Interval.of, values.T)
    return (((b - a) - (d - c)) * 0.25).hull(0.0)


def _noise(a: Array, b: Array, past: Array) -> Array:
    """The rounding of a + past / width · (b - a): under 6 EPS of the larger end."""
    return (8 * EPS * np.maximum(np.abs(a), np.abs(b)) + TINY) * ((past > 0) & (a != b))
