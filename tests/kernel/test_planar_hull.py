"""The hull of points in the plane, against fractions."""

import numpy as np
import pytest
from rationals import exact

from symreach.kernel.planar_hull import hull_indices


def cloud(kind, random):
    t = random.normal(size=40)
    return {
        "round": random.normal(size=(40, 2)),
        "circle": np.c_[np.cos(t), np.sin(t)],
        "grid": random.integers(-2, 3, (40, 2)) * 1.0,
        "line": np.c_[t, 0.1 * t + 0.3],
        "nearly upright": np.c_[1 + 2.0**-52 * random.integers(4, size=40), t],
        "upright": np.c_[0 * t, t],
        "level": np.c_[t, 0 * t],
        "point": np.ones((40, 2)),
    }[kind] * 10.0 ** random.integers(-100, 100, 2)


def heights_at(vertices, x):
    """Where an upright line meets the sides."""
    found = [y for own, y in vertices if own == x]
    for (a, b), (c, d) in zip(vertices, np.roll(vertices, 1, axis=0), strict=True):
        if min(a, c) < x < max(a, c):
            found.append(b + (d - b) * (x - a) / (c - a))
    return found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind", ["round", "circle", "grid", "line", "nearly upright", "upright", "level", "point"]
)
def test_each_point_is_within_the_error_of_the_vertices_along_the_second_axis(kind, seed):
    points, chains = cloud(kind, np.random.default_rng(seed)), np.empty(2 * 37, int)
    count, error = hull_indices(points, (3, 40), (0, 1), chains)
    assert chains[:count].min() >= 3 and len({*chains[:count]}) == count
    assert error <= 1e-12 * np.ptp(points[:, 1])
    for x, y in exact(points[3:]):
        found = heights_at(exact(points[chains[:count]]), x)
        assert min(found) - exact(error) <= y <= max(found) + exact(error)


def test_only_the_corners_of_a_square_are_left_and_go_counter_clockwise():
    points = np.array([[1, 1], [2, 2], [0, 1], [0, 0], [1, 0], [0, 2], [2, 0], [2, 2.0]])
    chains = np.empty(16, int)
    count, _ = hull_indices(points, (0, 8), (0, 1), chains)
    assert points[chains[:count]].tolist() == [[0, 0], [2, 0], [2, 2], [0, 2]]
