"""What is done with `Polytopes` only in the plane: zonogons, membership and area.

`zonogons` puts its rounding in the margins. The others read the points alone, so their callers
allow for the margins.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symreach.arithmetic.rounding import EPS
from symreach.common.arrays import Array, overlaps, ragged_range
from symreach.kernel.polytopes import HULL_ERROR, Polytopes, convex_hulls, unit_scale


def zonogons(centres: Array, generators: Array) -> Polytopes:
    """Zonotopes in the plane, `generators` being (count, 2, factors)."""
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
    return replace(convex_hulls(points, owner), margins=margins)


def between(shapes: Polytopes, axis: int, low: Array, high: Array) -> tuple[Polytopes, Array]:
    """Each polygon within its own range of one coordinate; also which are left."""
    shapes, left = shapes.clip(shapes.points[:, axis] - high[shapes.owner])
    shapes, kept = shapes.clip(low[left][shapes.owner] - shapes.points[:, axis])
    return shapes, left[kept]


def contains(shapes: Polytopes, points: Array, slack: Array) -> Array:
    """Whether each point is within `slack`, per axis, of some polygon."""
    found = np.zeros(len(points), dtype=bool)
    lower, upper = shapes.extent.lo, shapes.extent.hi
    scale = unit_scale(np.vstack([shapes.points, slack]))
    edges = (shapes.points[shapes.following] - shapes.points) * scale
    spare = np.abs(edges[:, ::-1]) @ (slack * scale)
    # Large polygons first, and in growing batches: most points are settled early.
    order, done = np.argsort(-((upper - lower) * scale).prod(axis=1)), 0
    while done < len(shapes) and not found.all():
        batch, open_ = order[done : 2 * done + 8], np.flatnonzero(~found)
        done += len(batch)
        for part in np.array_split(open_, 1 + len(open_) * len(batch) // 500_000):
            i, j = overlaps(points[part], points[part], lower[batch] - slack, upper[batch] + slack)
            pair, place = ragged_range(shapes.counts[batch[j]])
            edge = shapes.starts[batch[j]][pair] + place
            offsets = (points[part[i]][pair] - shapes.points[edge]) * scale
            # Rounding may have turned a short edge, which tells the more the farther the point.
            turned = 2 * np.abs(offsets[:, ::-1]) @ (slack * scale)
            beyond = _cross(offsets, edges[edge]) > spare[edge] + turned
            found[part[i[np.bincount(pair, beyond, len(i)) == 0]]] = True
    return found


def area(shapes: Polytopes) -> float:
    """Of the union, by Green's theorem over the parts of edges that nothing else covers."""
    scale = np.ptp(shapes.points, axis=0)
    if not scale.all():
        return 0.0
    unit = replace(shapes, points=(shapes.points - shapes.points.mean(axis=0)) / scale)
    areas = np.add.reduceat(_cross(unit.points, unit.points[unit.following]), unit.starts)
    solid = unit.take(np.flatnonzero(areas > 1e-14))
    if not len(solid):
        return 0.0
    # Each is shifted a little, differently, so that no two edges coincide.
    shifts = np.random.default_rng(0).uniform(-1e-11, 1e-11, (len(solid), 2))
    apart = replace(solid, points=solid.points + shifts[solid.owner])
    start, end = solid.points, solid.points[solid.following]
    chunks = np.array_split(np.arange(len(start)), 1 + len(start) * len(solid) // 400_000)
    exposed = np.concatenate([1 - _covered(apart, chunk) for chunk in chunks])
    return float(0.5 * exposed @ _cross(start, end) * scale.prod())


def _covered(shapes: Polytopes, edges: Array) -> Array:
    """The share of each of these edges that lies within other polygons."""
    start, end = shapes.points[edges], shapes.points[shapes.following[edges]]
    i, j = overlaps(
        np.minimum(start, end), np.maximum(start, end), shapes.extent.lo, shapes.extent.hi
    )
    i, j = i[shapes.owner[edges[i]] != j], j[shapes.owner[edges[i]] != j]
    if not len(i):
        return np.zeros(len(edges))
    pair, place = ragged_range(shapes.counts[j])
    side = shapes.starts[j][pair] + place
    along = shapes.points[shapes.following[side]] - shapes.points[side]
    a, b = (_cross(x[i][pair] - shapes.points[side], along) for x in (start, end))
    with np.errstate(all="ignore"):
        enter = np.where(a > 0, np.where(b > 0, 1.0, a / (a - b)), 0.0)
        leave = np.where(b > 0, np.where(a > 0, 0.0, a / (a - b)), 1.0)
    first = np.flatnonzero(place == 0)
    enter = np.maximum.reduceat(enter, first) + 2 * i
    leave = np.minimum.reduceat(leave, first) + 2 * i
    order = np.argsort(enter)
    enter, leave = enter[order], np.maximum(leave, enter)[order]
    reached = np.concatenate([[0.0], np.maximum.accumulate(leave)[:-1]])
    return np.bincount(i[order], np.maximum(leave - np.maximum(enter, reached), 0), len(edges))


def _cross(a: Array, b: Array) -> Array:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
