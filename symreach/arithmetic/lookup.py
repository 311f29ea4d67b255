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
STEEPEST = 1e100  # no fitted coefficient is larger, so that products stay finite


class CellCorners(NamedTuple):
    """Of the cells that some boxes meet, box after box."""

    owner: Array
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
    def _extent(self) -> Interval:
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
            yield CellCorners(owner, starts, points)

    @cached_property
    def _fences(self) -> list[Array]:
        return [np.r_[-np.inf, axis, np.inf] for axis in self.axes]

    def image(self, box: Interval) -> Interval:
        """The least and greatest values, but for rounding. A box may be infinite."""
        return self.residual(box).clip(self._extent.lo, self._extent.hi)

    def residual(
        self, box: Interval, centre: Any = None, slopes: Any = None, twist: Any = None
    ) -> Interval:
        """The range over each box of the function less slopes · d + twist · d[0] · d[1].

        Here d is the arguments less `centre`. With slopes, the boxes must be finite.
        """
        arity, shape = len(self.axes), box.lo.shape[1:]
        if not box.lo.size:
            return Interval(np.zeros(shape), np.zeros(shape))
        lows, highs = [], []
        for owner, starts, points in self._corners(
            *(x.reshape(arity, -1) for x in (box.lo, box.hi))
        ):
            value, noise = self.at(*points)
            if slopes is not None:
                moves = np.array(points) - centre.reshape(arity, -1).take(owner, axis=1)
                terms = slopes.reshape(arity, -1).take(owner, axis=1) * moves
                fitted, size = terms.sum(axis=0), np.abs(terms).sum(axis=0)
                if twist is not None:
                    cross = twist.ravel()[owner] * moves[0] * moves[1]
                    fitted, size = fitted + cross, size + np.abs(cross)
                    noise += TINY * np.abs(moves[1])
                noise += 6 * EPS * (size + np.abs(value)) + TINY
                value = value - fitted
            lows.append(np.minimum.reduceat(value - noise, starts))
            highs.append(np.maximum.reduceat(value + noise, starts))
        return self._loosened(Interval(*(np.concatenate(x).reshape(shape) for x in (lows, highs))))

    @quietly
    def secant(self, box: Interval) -> tuple[Array, Array | None]:
        """Slopes at the middle, and a twist, that match the corners of each box. Only a guess."""
        widths = box.hi - box.lo
        ends = np.stack([box.lo, box.hi], axis=1)
        if len(self.axes) == 1:
            low, high = self.value(ends[0])
            return _tame((high - low) / widths), None
        (a, b), (c, d) = self.value(ends[0][:, None], ends[1][None])
        slopes = np.stack([(c - a) + (d - b), (b - a) + (d - c)]) / (2 * widths)
        return _tame(slopes), _tame(((d - c) - (b - a)) / widths[0] / widths[1])

    @quietly
    def tangent(self, point: Array) -> Array:
        """The gradient, on the upper side of a kink. Only a guess."""
        slopes = np.empty_like(point)
        for a, (axis, x) in enumerate(zip(self.axes, point, strict=True)):
            cell = self._locate(a, x)[0]
            ends = axis.take(np.stack([cell, cell + 1]), mode="clip")
            low, high = self.value(*point[:a], ends, *point[a + 1 :])
            slopes[a] = (high - low) / (ends[1] - ends[0]) * (x >= axis[0])
        return _tame(slopes)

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

    @quietly
    def slope_range(self, a: int, args: Sequence[Interval]) -> Interval:
        """Of the function itself along one axis, which is linear between its own points.

        Each of those is less than a float above the grid's. So a box can meet no other cells of the
        function than those of the grid that it meets once it is a float wider. A cell's slope is
        its rise, which is off by at most twice the slack, over its run, which is off by the shifts
        of its ends. Where the function may jump, it has no slope.
        """
        widths, padded = self._padded
        shifts = self.shifts[a] if self.shifts else np.zeros(len(widths[a]))
        runs = Interval.around(widths[a], widths[a], EPS) + Interval(-shifts, np.r_[shifts[1:], 0])
        runs = runs[tuple(slice(None) if b == a else None for b in range(len(widths)))]
        rises = np.diff(padded, axis=a)
        rises_within = Interval.around(rises, rises, EPS) + Interval(
            -4 * self.slack, 4 * self.slack
        )
        slopes = (rises_within / runs).unbounded_where(runs.lo <= 0)
        ends = np.broadcast_arrays(
            *(
                np.nextafter(end, side)
                for x in args
                for end, side in ((x.lo, -np.inf), (x.hi, np.inf))
            )
        )
        cells = [self._locate(i // 2, end.ravel())[0] for i, end in enumerate(ends)]
        distinct, places = np.unique(np.array(cells), axis=1, return_inverse=True)
        found = np.empty((2, distinct.shape[1]))
        for i, own in enumerate(distinct.T.reshape(-1, len(args), 2)):
            window = tuple(slice(low, high + 1 + (b != a)) for b, (low, high) in enumerate(own))
            found[:, i] = slopes.lo[window].min(), slopes.hi[window].max()
        lo, hi = found[:, places.ravel()].reshape(2, *ends[0].shape)
        lo, hi = np.where(ends[2 * a + 1] < self.axes[a][0], 0.0, [lo, hi])
        level = ends[2 * a] <= self.axes[a][0]
        first = self.axes[a].searchsorted(ends[2 * a], "left")
        last = self.axes[a].searchsorted(ends[2 * a + 1], "right")
        return Interval(
            np.where(level, np.minimum(lo, 0.0), lo), np.where(level, np.maximum(hi, 0.0), hi)
        ).unbounded_where((first < last) & self.has_jumps)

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


def _tame(guess: Array) -> Array:
    return np.where(np.abs(guess) < STEEPEST, guess, 0.0)
