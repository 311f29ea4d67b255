"""Plane geometry in fractions, and frames that put a shape at extreme scales and offsets."""

from fractions import Fraction
from functools import cache

import numpy as np

# A scale for each axis, and an offset in units of it.
FRAMES = [
    ((1, 1), (0, 0)),
    ((1, 1), (1e9, -3e7)),
    ((1e-9, 1e12), (5, 0)),
    ((1e-170, 1e-165), (0, 2)),
    ((1e160, 1e155), (-3, 0)),
    ((1e150, 1e-165), (0, 1e6)),
]


def exact(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, dtype=float))


def cross(origin, a, b):
    return (a[0] - origin[0]) * (b[1] - origin[1]) - (a[1] - origin[1]) * (b[0] - origin[0])


def hull(points):
    """Counter-clockwise, by gift wrapping."""
    points = sorted(set(map(tuple, points)))
    corners = points[:1]
    while True:
        here = best = corners[-1]
        for point in points:
            turn = cross(here, best, point)
            if turn < 0 or (turn == 0 and _apart(here, point) > _apart(here, best)):
                best = point
        if best == corners[0]:
            return corners
        corners.append(best)


def _apart(a, b):
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


@cache
def _sides(corners):
    ring, normals = hull(corners), [(1, 0), (-1, 0), (0, 1), (0, -1)]
    normals += [(b[1] - a[1], a[0] - b[0]) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
    return [(u, v, max(u * x + v * y for x, y in ring)) for u, v in normals]


def holds(corners, points, margin):
    """Whether the hull of `corners`, widened by `margin` along each axis, has all the points."""
    dx, dy = exact(margin)
    return all(
        max(u * x + v * y for x, y in points) <= limit + abs(u) * dx + abs(v) * dy
        for u, v, limit in _sides(tuple(map(tuple, corners)))
    )


def cloud(random, count):
    """In general position, on a grid, nearly on a line, or in tight bunches."""
    points = random.uniform(-1, 1, (count, 2))
    return [
        points,
        points.round(0),
        points[:, :1] * random.normal(size=2),
        points[random.integers(0, min(count, 3), count)] * (1 + 4e-16 * points),
    ][random.integers(4)]


def signs(count):
    return 2 * np.array(list(np.ndindex((2,) * count))) - 1
