"""A leaf over a box of one or two dimensions, and how far it strays from its interpolant.

Meshes live in unit coordinates, where halving is exact; argument = origin + step · unit.
Simplices are arrays (count, corners, dimensions).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import sum_error, upper_bound
from symreach.common.arrays import Array
from symreach.kernel.bands import Remainder, can_halve, halve, interpolation_remainder
from symreach.program.jets import Jet, Part, differentiate, enclose, pairs
from symreach.program.program import Program

MOST_PARTS = 400_000


def _stack(parts: list[Part], count: int) -> Interval:
    zero = np.zeros(count)
    lo, hi = (
        np.stack([zero + (getattr(p, end) if p else 0.0) for p in parts], axis=-1)
        for end in ("lo", "hi")
    )
    return Interval(np.where(np.isnan(lo), -np.inf, lo), np.where(np.isnan(hi), np.inf, hi))


@dataclass(frozen=True)
class Patch:
    """A small program of one or two inputs, over a box."""

    program: Program
    origin: Array
    step: Array

    @staticmethod
    def over(program: Program, ranges: Interval, units: int = 1) -> Patch:
        """The box is `units` long in each unit coordinate."""
        step = np.where(ranges.hi > ranges.lo, upper_bound((ranges.hi - ranges.lo) / units, 2), 0.0)
        return Patch(program, ranges.lo, step)

    @property
    def dim(self) -> int:
        return len(self.origin)

    def place(self, points: Array) -> Array:
        return self.origin + self.step * points

    def _arguments(self, lower: Array, upper: Array) -> list[Interval]:
        return [
            Interval(lower[:, a], upper[:, a]) * self.step[a] + self.origin[a]
            for a in range(self.dim)
        ]

    def at(self, points: Array) -> Interval:
        """The leaves at points given along the last axis."""
        flat = points.reshape(-1, self.dim)
        values = _stack(list(enclose(self.program, self._arguments(flat, flat))), len(flat))
        shape = (*points.shape[:-1], -1)
        return Interval(values.lo.reshape(shape), values.hi.reshape(shape))

    def remainder(self, simplices: Array, corners: Interval) -> Remainder:
        """From the leaves' derivatives over each simplex's box; `corners` is `at(simplices)`."""
        count, axes, entries = len(simplices), range(self.dim), pairs(self.dim)
        lower, upper = simplices.min(axis=1), simplices.max(axis=1)
        inputs = [
            Jet(
                x,
                [Interval.of(self.step[a]) if a == i else None for a in axes],
                [None] * len(entries),
            )
            for i, x in enumerate(self._arguments(lower, upper))
        ]
        jets = differentiate(self.program, inputs)
        image = _stack([jet.value for jet in jets], count)
        gradient = [_stack([jet.gradient[a] for jet in jets], count) for a in axes]
        hessian = [_stack([jet.hessian[k] for jet in jets], count) for k in range(len(entries))]
        return interpolation_remainder(simplices, corners, image, gradient, hessian)


def even_simplices(dim: int, units: int) -> Array:
    """A grid of `units` cells a side; in two dimensions each square is two Delaunay triangles."""
    starts = np.stack(
        np.meshgrid(*[np.arange(float(units))] * dim, indexing="ij"), axis=-1
    ).reshape(-1, 1, dim)
    shapes = [[[0], [1]]] if dim == 1 else [[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]]
    return np.concatenate([starts + np.array(shape) for shape in shapes])


def cell_errors(patch: Patch, cells: Array, values: Array, enough: Array, rounds: int) -> Interval:
    """The leaves less the interpolant of `values`, over each cell; shaped (cells, leaves).

    Cells are cut into parts until what is only bounded, not seen at a corner, is small beside
    `enough` or beside what is seen.
    """
    dim, (count, _, width) = patch.dim, values.shape
    parts, owner = np.concatenate([cells, values], axis=2), np.arange(count)
    low, high = np.full((count, width), np.inf), np.full((count, width), -np.inf)
    seen_low, seen_high = np.zeros((2, count, width))
    for _ in range(2 * dim):
        parts, owner = halve(parts, dim), np.tile(owner, 2)
    for round_ in range(rounds + 1):
        corners = patch.at(parts[..., :dim])
        at_corners = corners - parts[..., dim:]
        seen = Interval(at_corners.lo.min(axis=1), at_corners.hi.max(axis=1))
        unseen = patch.remainder(parts[..., :dim], corners).error
        error = seen + unseen
        np.minimum.at(seen_low, owner, seen.lo)
        np.maximum.at(seen_high, owner, seen.hi)
        spare = np.maximum(enough, (0.002 if dim == 1 else 0.1) * (seen_high - seen_low))[owner]
        vague = ~(
            (error.lo >= seen_low[owner] - spare) & (error.hi <= seen_high[owner] + spare)
        ).all(axis=1)
        vague &= can_halve(parts[..., :dim]) & (
            round_ < rounds and 2 * vague.sum() < MOST_PARTS // 4
        )
        np.minimum.at(low, owner[~vague], error.lo[~vague])
        np.maximum.at(high, owner[~vague], error.hi[~vague])
        if not vague.any():
            break
        parts, owner = halve(parts[vague], dim), np.tile(owner[vague], 2)
    rounding = sum_error(round_ + 2 * dim + 2, np.abs(values).max(axis=1))  # of the halvings
    return Interval(low - rounding, high + rounding)
