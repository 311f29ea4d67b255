"""One stage of a pipeline, for a step: which cells a box meets, and one affine map for them all.

A path whose arguments are in no cell ends there. A `filled` mesh lets it go on instead, at the
nearest point of the mesh. That only adds paths.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, ragged_range
from symreach.dynamics.compiled.cells import Cells
from symreach.kernel.flow import Linear
from symreach.kernel.relaxation import CellMaps, offsets_from

ROUNDED = 1e-9  # of a leaf: a smaller jump is not worth its cases
TOUCHING = 1e-6  # the weight, in a mean of slopes, of a cell that is only touched


class Met(NamedTuple):
    """Pairs of a box and a cell that it may meet, sorted by the box. Each box has some."""

    counts: Array  # for each box
    cells: Array
    parts: Interval  # (pairs, arguments): what the cell has of the box
    bands: Interval  # (pairs, leaves)
    overshoot: Interval  # (boxes, arguments): from the nearest point of the mesh

    @property
    def firsts(self) -> Array:
        return np.asarray(np.cumsum(self.counts) - self.counts)

    def take(self, boxes: Array) -> Met:
        box, place = ragged_range(self.counts[boxes])
        own = self.firsts[boxes][box] + place
        pairs = self.cells[own], self.parts[own], self.bands[own]
        return Met(self.counts[boxes], *pairs, self.overshoot[boxes])


class Relaxation(NamedTuple):
    """For each box, leaves = slopes @ arguments + gains · bands + offsets."""

    slopes: Array  # (boxes, leaves, arguments)
    gains: Array
    offsets: Interval  # (boxes, leaves)

    def take(self, boxes: Array) -> Relaxation:
        return Relaxation(self.slopes[boxes], self.gains[boxes], self.offsets[boxes])

    @property
    def matrix(self) -> Linear:
        """On the arguments, and then the bands."""
        gains = self.gains[..., None] * np.eye(self.gains.shape[1])
        matrix = np.concatenate([self.slopes, gains], axis=2)
        return Linear(matrix, np.zeros_like(matrix))

    @property
    def rest(self) -> Interval:
        return Interval(self.offsets.lo.T, self.offsets.hi.T)


@dataclass(frozen=True, eq=False)
class CellMesh:
    """If its cells lie `in_a_row` along the first argument, they are in that order, and a case of
    the mesh is a run of them."""

    cells: Cells
    in_a_row: bool
    real: Cells  # as they were before any filling
    is_filled: bool = False

    @staticmethod
    def of(cells: Cells) -> CellMesh:
        if in_a_row := cells.normals.shape[1] <= 2:
            cells = cells.take(np.lexsort((cells.upper[:, 0], cells.lower[:, 0])))
        return CellMesh(cells, in_a_row, cells)

    def filled(self) -> CellMesh | None:
        """None for a mesh of two arguments that may have holes."""
        if not self.in_a_row:
            return replace(self, is_filled=True) if self.cells.is_whole else None
        lower, upper = (np.tile(end, (len(self), 1)) for end in (self.extent.lo, self.extent.hi))
        lower[:, 0] = self.cells.lower[:, 0]
        upper[:-1, 0] = np.maximum(self.cells.upper[:-1, 0], lower[1:, 0])
        return replace(self, cells=replace(self.cells, lower=lower, upper=upper), is_filled=True)

    def __len__(self) -> int:
        return len(self.cells.lower)

    @cached_property
    def extent(self) -> Interval:
        return Interval(self.cells.lower.min(axis=0), self.cells.upper.max(axis=0))

    @cached_property
    def is_exact(self) -> bool:
        """Whether it has leaves, and they have no bands."""
        return self.cells.radii.size > 0 and not self.cells.radii.any()

    @cached_property
    def has_jumps(self) -> bool:
        """Whether the bands of some neighbours do not meet, so that it pays to take cases."""
        real = self.real
        if not self.in_a_row or real.lower.shape[1] > 1:
            return self.in_a_row
        ends = (real.upper[:-1], real.lower[1:])
        left, right = map(real.values, (slice(-1), slice(1, None)), ends)
        sizes = real.radii + real.remainder + ROUNDED * np.abs(real.centres)
        return bool((np.abs(left - right) > 2 * (sizes[:-1] + sizes[1:])).any())

    def allowed(self, runs: Interval) -> Interval:
        """(arguments, boxes): where the arguments lie in these runs of cells."""
        ends = self.extent.repeated(len(runs.lo))
        if self.is_filled:
            ends = ends.unbounded_where(np.ones(len(runs.lo), dtype=bool))
        if self.in_a_row:
            first, last = (np.clip(end, 0, len(self) - 1).astype(int) for end in (runs.lo, runs.hi))
            highest = np.maximum.accumulate(self.cells.upper[:, 0])
            # Past the end of a filled mesh, any cell that reaches the end is the nearest.
            low, high = self.cells.lower[first, 0], highest[last]
            ends.lo[0] = np.where(low > self.extent.lo[0], low, ends.lo[0])
            ends.hi[0] = np.where(high < self.extent.hi[0], high, ends.hi[0])
        return ends

    def met(self, boxes: Interval, bands: Interval, runs: Interval) -> tuple[Met, Array]:
        """For boxes as rows; also those that meet no cell, which are given the first."""
        cells, near = self.cells, boxes.clip(self.extent.lo, self.extent.hi)
        box, cell = cells.meeting(near.lo, near.hi)
        kept = (runs.lo[box] <= cell) & (cell <= runs.hi[box])
        box, cell = box[kept], cell[kept]
        missed = np.bincount(box, minlength=len(near.lo)) == 0
        if missed.any():
            box, cell = np.r_[box, np.flatnonzero(missed)], np.r_[cell, np.zeros(missed.sum(), int)]
            box, cell = (own[np.argsort(box, kind="stable")] for own in (box, cell))
        parts = near[box].clip(cells.lower[cell], cells.upper[cell])
        below = Interval.of(boxes.lo) - self.extent.lo
        above = Interval.of(boxes.hi) - self.extent.hi
        overshoot = Interval(np.minimum(below.lo, 0.0), np.maximum(above.hi, 0.0))
        return Met(np.bincount(box), cell, parts, bands[box], overshoot), missed

    def chords(self, met: Met) -> Relaxation:
        """With the mean slopes, which for one argument are those of the chord."""
        firsts, widths = met.firsts, met.parts.hi - met.parts.lo
        whole = np.repeat(np.maximum.reduceat(widths, firsts), met.counts, axis=0)
        weights = (ratio(widths, whole) + TOUCHING).prod(axis=1)
        weights /= np.repeat(np.add.reduceat(weights, firsts), met.counts)
        slopes = np.add.reduceat(self.cells.slopes[met.cells] * weights[:, None, None], firsts)
        if (outside := met.overshoot.hi - met.overshoot.lo).any():  # where the leaves are flat
            lowest = np.minimum.reduceat(met.parts.lo, firsts)
            inside = np.maximum.reduceat(met.parts.hi, firsts) - lowest
            slopes *= 1 - ratio(outside, inside + outside)[:, None]
        gains = np.add.reduceat(self.cells.radii[met.cells] * weights[:, None], firsts)
        return self.relaxed(met, slopes, gains)

    def relaxed(self, met: Met, slopes: Array, gains: Array) -> Relaxation:
        """With any slopes and gains."""
        cells, own, firsts = self.cells, met.cells, met.firsts
        maps = cells.anchors, cells.centres, cells.slopes, cells.radii, 2 * cells.remainder
        by_pair = (np.repeat(part, met.counts, axis=0) for part in (slopes, gains))
        each = offsets_from(
            next(by_pair), next(by_pair), met.parts, met.bands, CellMaps(*(x[own] for x in maps))
        )
        offsets = Interval(
            np.minimum.reduceat(each.lo, firsts), np.maximum.reduceat(each.hi, firsts)
        )
        if met.overshoot.magnitude.any():
            for argument in range(slopes.shape[2]):
                offsets = offsets - met.overshoot[:, argument, None] * slopes[..., argument]
        return Relaxation(slopes, gains, offsets)

    @cached_property
    def middle_and_radius(self) -> tuple[Array, Array]:
        return self.extent.mid, self.extent.radius

    def located(self, points: Array) -> tuple[Array, Array, Array]:
        """For points as rows: the nearest of the mesh, its cell, and whether that is a real one."""
        real, near = self.real, np.clip(points, self.extent.lo, self.extent.hi)
        if self.in_a_row:
            cell = np.maximum(np.searchsorted(real.lower[:, 0], near[:, 0], "right") - 1, 0)
            return near, cell, near[:, 0] <= real.upper[cell, 0] + real.slack[0]
        point, met = real.meeting(near - real.slack, near + real.slack)
        cell = np.full(len(near), -1)
        cell[point] = met
        return near, np.maximum(cell, 0), cell >= 0
