"""Convex pieces in any dimension, by their vertices: outward maps, sums, cuts and hulls.

Contract: a piece is the convex hull of its points, widened by its margin along each axis. Each
operation returns pieces that hold the exact result, except `clip`, whose callers add its rounding.

This serves the set algebra, which compiles nothing. Merged sweeps use `vertices`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array, ragged_range

HULL_ERROR = 64 * EPS  # of the points' extent: how far inside rounding may leave a hull's edge
NEGLIGIBLE = 1e-9  # of a set's size: a smaller error is best left in the margin


@dataclass(frozen=True, eq=False)
class Polytopes:
    """Each piece is a run of `points`, and may be flat.

    In two dimensions or fewer the points go around it, counter-clockwise in the plane, and
    maps, sums, cuts and hulls pass the points' marks on.
    """

    points: Array
    counts: Array
    margins: Array  # (pieces, dim)
    marks: Array | None = None  # (points,)

    @staticmethod
    def at(points: Array) -> Polytopes:
        return Polytopes(points, np.ones(len(points), dtype=int), np.zeros_like(points))

    @staticmethod
    def join(parts: Sequence[Polytopes]) -> Polytopes:
        columns = zip(*((p.points, p.counts, p.margins) for p in parts), strict=True)
        return Polytopes(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def owner(self) -> Array:
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def following(self) -> Array:
        """The index of the next point around each point's piece, in two dimensions or fewer."""
        following = np.arange(1, len(self.points) + 1)
        following[self.starts + self.counts - 1] = self.starts
        return following

    def split(self) -> list[Array]:
        ends = (self.starts + self.counts).tolist()
        return [self.points[a:b] for a, b in zip(self.starts.tolist(), ends, strict=True)]

    def ranges(self, values: Array) -> Interval:
        """In each piece, of values given per point."""
        return Interval(*(f.reduceat(values, self.starts) for f in (np.minimum, np.maximum)))

    @cached_property
    def extent(self) -> Interval:
        """Of the points alone."""
        return self.ranges(self.points)

    @property
    def box(self) -> Interval:
        return self.extent + Interval(-self.margins, self.margins)

    def take(self, chosen: Array) -> Polytopes:
        run, place = ragged_range(self.counts[chosen])
        source = self.starts[chosen][run] + place
        points, marks = self.points[source], self._marks_at(source)
        return Polytopes(points, self.counts[chosen], self.margins[chosen], marks)

    def _marks_at(self, source: Array) -> Array | None:
        return None if self.marks is None else self.marks[source]

    def widened(self, margins: Array) -> Polytopes:
        return replace(self, margins=(self.margins + margins) * (1 + 2 * EPS))

    def mapped(self, matrices: Array, offsets: Array) -> Polytopes:
        """Each under its own affine map. From more dimensions into two, `merged` must follow."""
        points = offsets[self.owner] + np.einsum("pij,pj->pi", matrices[self.owner], self.points)
        rounding = (self.dim + 3) * EPS
        moved = self.margins * (1 + rounding) + rounding * self.extent.magnitude
        margins = np.einsum("pij,pj->pi", np.abs(matrices), moved) + rounding * np.abs(offsets)
        return Polytopes(points, self.counts, margins + TINY * matrices.any(axis=2), self.marks)

    def heights(self, normals: Array, offsets: Array) -> Array:
        """A number for each point, for `cut` to keep all with normals · x <= offsets."""
        values = self.mapped(normals[:, None], np.zeros((len(self), 1)))
        limits = offsets + values.margins[:, 0] * (1 + 2 * EPS) + 2 * EPS * np.abs(offsets)
        return values.points[:, 0] - limits[self.owner]

    def clip(self, heights: Array, new_marks: Array | None = None) -> tuple[Polytopes, Array]:
        """In two dimensions or fewer: `cut` without a margin for the rounding of the new points.

        Those take their piece's entry of `new_marks`.
        """
        inside = heights <= 0
        if inside.all():
            return self, np.arange(len(self))
        crossing = np.flatnonzero(inside != inside[self.following])
        after = self.following[crossing]
        share = heights[crossing] / (heights[crossing] - heights[after])
        start = self.points[crossing]
        emitted = inside.astype(int)
        emitted[crossing] += 1
        source = np.repeat(np.arange(len(heights)), emitted)
        points, marks = self.points[source], self._marks_at(source)
        slots = np.cumsum(emitted)[crossing] - 1
        points[slots] = start + share[:, None] * (self.points[after] - start)
        if marks is not None and new_marks is not None:
            marks[slots] = new_marks[self.owner[crossing]]
        counts = np.add.reduceat(emitted, self.starts)
        left = np.flatnonzero(counts)
        return Polytopes(points, counts[left], self.margins[left], marks), left

    def cut(self, heights: Array) -> tuple[Polytopes, Array]:
        """In two dimensions or fewer: the mixtures of points whose mixed height is not positive;
        and which pieces are left."""
        if (heights <= 0).all():
            return self, np.arange(len(self))
        is_cut = np.logical_or.reduceat(~(heights <= 0), self.starts)[:, None]
        margins = self.margins + 8 * EPS * self.extent.magnitude * is_cut
        shapes, left = self.clip(heights)
        return replace(shapes, margins=margins[left]), left

    def slab(self, axis: int, low: Array, high: Array) -> tuple[Polytopes, Array]:
        """Each piece within its own range of one coordinate; and which are left."""
        shapes, left = self, np.arange(len(self))
        for sign, limits in ((1, high), (-1, -low)):
            reach = (Interval.of(limits[left]) + shapes.margins[:, axis]).hi
            shapes, kept = shapes.cut(sign * shapes.points[:, axis] - reach[shapes.owner])
            left = left[kept]
        return shapes, left

    def swept(self, generators: Array) -> Polytopes:
        """Each piece plus the segment ±generator: the Minkowski sum."""
        moves = np.asarray(generators.any(axis=1))
        source = np.repeat(np.arange(len(self.points)), 1 + moves[self.owner])
        signs = np.where(np.diff(source, prepend=-1) > 0, 1.0, -1.0)[:, None]
        points = self.points[source] + signs * generators[self.owner[source]]
        rounding = EPS * (self.extent.magnitude + np.abs(generators)) * (generators != 0)
        marks = self._marks_at(source)
        result = Polytopes(points, self.counts * (1 + moves), self.margins + rounding, marks)
        return result.merged(np.arange(len(self)))

    def plus(self, generators: Array, small: Array) -> Polytopes:
        """Each piece plus a zonotope, whose generators are shaped (pieces, dim, count).

        Margins grow like intervals under maps, so one that passes `small` becomes part of the
        shape; a generator below it joins the margin.
        """
        sizes = np.abs(generators)
        upright = np.count_nonzero(generators, axis=1) == 1
        boxed = np.asarray(upright | (sizes <= small[:, None]).all(axis=1))
        sides = (self.margins + (sizes * boxed[:, None]).sum(axis=2)) * (
            1 + (sizes.shape[2] + 2) * EPS
        )
        shapes = replace(self, margins=np.where(sides > small, 0.0, sides))
        along_axes = (sides * (sides > small) * axis for axis in np.eye(self.dim))
        for generator in (*(generators * ~boxed[:, None]).transpose(2, 0, 1), *along_axes):
            if generator.any():
                shapes = shapes.swept(generator)
        return shapes

    def merged(self, groups: Array) -> Polytopes:
        """The hull of each group's pieces; groups are numbered from 0 without gaps."""
        margins = np.zeros((groups.max(initial=-1) + 1, self.dim))
        np.maximum.at(margins, groups, self.margins)
        owner = groups[self.owner]
        if self.dim > 2:
            return Polytopes(
                self.points[np.argsort(owner, kind="stable")], np.bincount(owner), margins
            )
        return convex_hulls(self.points, owner, self.marks).widened(margins)


def convex_hulls(points: Array, owner: Array, marks: Array | None = None) -> Polytopes:
    """In two dimensions or fewer: the hull of each owner's points, numbered from 0 without gaps."""
    flat = points if points.shape[1] == 2 else np.pad(points, ((0, 0), (0, 1)))
    vertices, counts = hull_vertices(flat, owner, marks)
    kept = None if marks is None else marks[vertices]
    hulls = Polytopes(points[vertices], counts, np.zeros((len(counts), points.shape[1])), kept)
    return replace(hulls, margins=HULL_ERROR * (hulls.extent.hi - hulls.extent.lo))


def hull_vertices(points: Array, owner: Array, marks: Array | None = None) -> tuple[Array, Array]:
    """In the plane: the indices of the points around each hull, and how many each has."""
    place = _ranks(_ranks(points[:, 0]) * len(points) + _ranks(points[:, 1]))
    unmarked = 0 if marks is None else ~marks  # of equal points, a marked one comes first
    keys = (owner * len(points) + place) * 2 + unmarked
    order = np.argsort(keys)
    order = order[np.diff(keys[order] >> 1, prepend=-1) > 0]
    (x, y), owner = (points[order] * unit_scale(points)).T.copy(), owner[order]
    # Andrew's two chains, each of which turns left throughout, for all owners at once.
    forward = np.arange(len(order))
    index = np.concatenate([forward, forward[::-1]])
    chain = np.concatenate([2 * owner, 2 * owner[::-1] + 1])
    while len(index) > 2:
        dx, dy = np.diff(x[index]), np.diff(y[index])
        length = np.abs(dx) + np.abs(dy) + TINY  # products of short edges would underflow
        dx, dy = dx / length, dy / length
        keep = np.ones(len(index), dtype=bool)
        keep[1:-1] = (dx[:-1] * dy[1:] > dy[:-1] * dx[1:]) | (chain[:-2] != chain[2:])
        if keep.all():
            break
        index, chain = index[keep], chain[keep]
    # Each chain ends where the other starts; a lone point keeps one copy.
    last = np.append(chain[1:] != chain[:-1], True)[: len(chain)]
    keep = ~last | (np.roll(last, 1) & (chain % 2 == 0))
    index = index[keep][np.argsort(chain[keep], kind="stable")]
    return order[index], np.bincount(owner[index])


def _ranks(values: Array) -> Array:
    """Equal for equal values. Four plain sorts are several times faster than one `lexsort`."""
    order = np.argsort(values)
    ordered, ranks = values[order], np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(ordered[1:] != ordered[:-1])
    return ranks


def unit_scale(points: Array) -> Array:
    """Powers of two that bring each axis to about 1, where products stay within floats."""
    return np.ldexp(1.0, -np.frexp([np.abs(axis).max(initial=TINY) for axis in points.T])[1])
