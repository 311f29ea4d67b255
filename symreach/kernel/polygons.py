"""Many convex polygons in flat arrays, so that one NumPy call works on all of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array, overlaps, ragged_range


@dataclass(frozen=True, eq=False)
class Polygons:
    """Each polygon is a run of `points` in counter-clockwise order; it may be a segment or a point.

    A point's `mark` is kept as long as the point is.
    """

    points: Array
    counts: Array
    marks: Array

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def owner(self) -> Array:
        return np.repeat(np.arange(len(self)), self.counts)

    @cached_property
    def following(self) -> Array:
        """The index of the next point around each point's polygon."""
        following = np.arange(1, len(self.points) + 1)
        following[self.starts + self.counts - 1] = self.starts
        return following

    def ranges(self, values: Array) -> tuple[Array, Array]:
        """The least and greatest, in each polygon, of values given per point."""
        return np.minimum.reduceat(values, self.starts), np.maximum.reduceat(values, self.starts)

    def split(self) -> list[Array]:
        ends = (self.starts + self.counts).tolist()
        return [self.points[a:b] for a, b in zip(self.starts.tolist(), ends, strict=True)]

    def take(self, chosen: Array) -> Polygons:
        run, place = ragged_range(self.counts[chosen])
        source = self.starts[chosen][run] + place
        return Polygons(self.points[source], self.counts[chosen], self.marks[source])

    def clip(self, heights: Array, new_marks: Array | None = None) -> tuple[Polygons, Array]:
        """The parts where an affine function, given at each point, is not positive.

        Also which polygons are left. New points take their polygon's entry of `new_marks`.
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
        points, marks, slots = (
            self.points[source],
            self.marks[source],
            np.cumsum(emitted)[crossing] - 1,
        )
        points[slots] = start + share[:, None] * (self.points[after] - start)
        if new_marks is not None:
            marks[slots] = new_marks[self.owner[crossing]]
        counts = np.add.reduceat(emitted, self.starts)
        left = np.flatnonzero(counts)
        return Polygons(points, counts[left], marks), left

    def between(self, axis: int, low: Array, high: Array) -> tuple[Polygons, Array]:
        """Each polygon within its own range of one coordinate; also which are left."""
        shapes, left = self.clip(self.points[:, axis] - high[self.owner])
        shapes, kept = shapes.clip(low[left][shapes.owner] - shapes.points[:, axis])
        return shapes, left[kept]

    def swept(self, generator: Array) -> Polygons:
        """Each polygon plus the segment ±generator, which has a row for each."""
        shift = generator[self.owner]
        points = np.vstack([self.points - shift, self.points + shift])
        return convex_hulls(points, np.tile(self.owner, 2), np.tile(self.marks, 2))

    def contains(self, points: Array, slack: Array) -> Array:
        """Whether each point is within `slack`, per axis, of some polygon."""
        found = np.zeros(len(points), dtype=bool)
        lower, upper = self.ranges(self.points)
        scale = _unit_scale(np.vstack([self.points, slack]))
        edges = (self.points[self.following] - self.points) * scale
        spare = np.abs(edges[:, ::-1]) @ (slack * scale)
        # Large polygons first, and in growing batches: most points are settled early.
        order, done = np.argsort(-((upper - lower) * scale).prod(axis=1)), 0
        while done < len(self) and not found.all():
            batch, open_ = order[done : 2 * done + 8], np.flatnonzero(~found)
            done += len(batch)
            for part in np.array_split(open_, 1 + len(open_) * len(batch) // 500_000):
                i, j = overlaps(
                    points[part], points[part], lower[batch] - slack, upper[batch] + slack
                )
                pair, place = ragged_range(self.counts[batch[j]])
                edge = self.starts[batch[j]][pair] + place
                offsets = (points[part[i]][pair] - self.points[edge]) * scale
                # Rounding may have turned a short edge, which tells the more the farther the point.
                turned = 2 * np.abs(offsets[:, ::-1]) @ (slack * scale)
                beyond = _cross(offsets, edges[edge]) > spare[edge] + turned
                found[part[i[np.bincount(pair, beyond, len(i)) == 0]]] = True
        return found

    def area(self) -> float:
        """Of the union, by Green's theorem over the parts of edges that nothing else covers."""
        scale = np.ptp(self.points, axis=0)
        if not scale.all():
            return 0.0
        unit = Polygons((self.points - self.points.mean(axis=0)) / scale, self.counts, self.marks)
        areas = np.add.reduceat(_cross(unit.points, unit.points[unit.following]), unit.starts)
        solid = unit.take(np.flatnonzero(areas > 1e-14))
        if not len(solid):
            return 0.0
        # Each is shifted a little, differently, so that no two edges coincide.
        shifts = np.random.default_rng(0).uniform(-1e-11, 1e-11, (len(solid), 2))
        apart = Polygons(solid.points + shifts[solid.owner], solid.counts, solid.marks)
        start, end = solid.points, solid.points[solid.following]
        chunks = np.array_split(np.arange(len(start)), 1 + len(start) * len(solid) // 400_000)
        exposed = np.concatenate([1 - apart._covered(chunk) for chunk in chunks])
        return float(0.5 * exposed @ _cross(start, end) * scale.prod())

    def _covered(self, edges: Array) -> Array:
        """The share of each of these edges that lies within other polygons."""
        start, end = self.points[edges], self.points[self.following[edges]]
        i, j = overlaps(np.minimum(start, end), np.maximum(start, end), *self.ranges(self.points))
        i, j = i[self.owner[edges[i]] != j], j[self.owner[edges[i]] != j]
        if not len(i):
            return np.zeros(len(edges))
        pair, place = ragged_range(self.counts[j])
        side = self.starts[j][pair] + place
        along = self.points[self.following[side]] - self.points[side]
        a, b = (_cross(x[i][pair] - self.points[side], along) for x in (start, end))
        with np.errstate(all="ignore"):
            enter = np.where(a > 0, np.where(b > 0, 1.0, a / (a - b)), 0.0)
            leave = np.where(b > 0, np.where(a > 0, 0.0, a / (a - b)), 1.0)
        first = np.flatnonzero(place == 0)
        enter, leave = (
            np.maximum.reduceat(enter, first) + 2 * i,
            np.minimum.reduceat(leave, first) + 2 * i,
        )
        order = np.argsort(enter)
        enter, leave = enter[order], np.maximum(leave, enter)[order]
        reached = np.concatenate([[0.0], np.maximum.accumulate(leave)[:-1]])
        return np.bincount(i[order], np.maximum(leave - np.maximum(enter, reached), 0), len(edges))


def _unit_scale(points: Array) -> Array:
    """Powers of two that bring each axis to about 1, where products stay within floats."""
    return np.ldexp(1.0, -np.frexp([np.abs(axis).max(initial=TINY) for axis in points.T])[1])


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


HULL_ERROR = 64 * EPS  # of the points' extent: how far inside rounding may leave a hull's edge


def _ranks(values: Array) -> Array:
    """Equal for equal values. Four plain sorts are several times faster than one `lexsort`."""
    order = np.argsort(values)
    ordered, ranks = values[order], np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(ordered[1:] != ordered[:-1])
    return ranks


def convex_hulls(points: Array, owner: Array, marks: Array) -> Polygons:
    """The hull of each owner's points; owners are numbered from 0 without gaps."""
    vertices, counts = hull_vertices(points, owner, marks)
    return Polygons(points[vertices], counts, marks[vertices])


def hull_vertices(points: Array, owner: Array, marks: Array) -> tuple[Array, Array]:
    """The indices of the points around each hull, and how many each has."""
    place = _ranks(_ranks(points[:, 0]) * len(points) + _ranks(points[:, 1]))
    keys = (owner * len(points) + place) * 2 + ~marks  # of equal points, a marked one comes first
    order = np.argsort(keys)
    order = order[np.diff(keys[order] >> 1, prepend=-1) > 0]
    (x, y), owner = (points[order] * _unit_scale(points)).T.copy(), owner[order]
    # Andrew's two chains, each of which turns left throughout, for all owners at once.
    forward = np.arange(len(order))
    index, chain = (
        np.concatenate([forward, forward[::-1]]),
        np.concatenate([2 * owner, 2 * owner[::-1] + 1]),
    )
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


def zonogons(centres: Array, generators: Array) -> tuple[Polygons, Array]:
    """Zonotopes in the plane, `generators` being (count, 2, factors), and their rounding errors."""
    count, _, factors = generators.shape
    upward = np.where(generators[:, 1:] < 0, -generators, generators) + 0.0
    reach = np.abs(generators).sum(axis=2)
    unit = upward / (reach[..., None] + 1e-300)  # so that both axes weigh alike in the angles
    order = np.argsort(np.arctan2(unit[:, 1], unit[:, 0]), axis=1)
    steps = np.take_along_axis(upward, order[:, None], axis=2).transpose(0, 2, 1)
    side = np.cumsum(np.concatenate([-steps.sum(axis=1, keepdims=True), 2 * steps], axis=1), axis=1)
    points = (centres[:, None] + np.concatenate([side, -side], axis=1)).reshape(-1, 2)
    owner = np.repeat(np.arange(count), 2 * factors + 2)
    margins = (factors + 4) * HULL_ERROR * reach + 8 * EPS * np.abs(centres)
    return convex_hulls(points, owner, owner >= 0), margins
