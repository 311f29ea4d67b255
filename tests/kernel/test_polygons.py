"""Hulls, sweeps and clips of polygons, each against exact arithmetic."""

from itertools import combinations

import numpy as np
import pytest
from exact_geometry import exact, holds
from plane_shapes import corners_of, in_every_frame, polygons, zonotopes

from symreach.arithmetic.rounding import EPS
from symreach.kernel.polygons import between, contains, zonogons
from symreach.kernel.polytopes import HULL_ERROR, convex_hulls


def assert_same(corners, truth, margin):
    assert holds(exact(corners), truth, margin) and holds(truth, exact(corners), margin)


@in_every_frame
def test_a_hull_holds_its_points(frame):
    clouds, shapes = polygons(np.random.default_rng(0), frame, 40)
    for points, corners in zip(clouds, shapes.split(), strict=True):
        assert_same(corners, exact(points), HULL_ERROR * np.ptp(points, axis=0))


def test_a_hull_keeps_a_corner_that_is_a_bunch_of_tiny_numbers():
    points = np.array([[-1, 1], [1, 1], [-1e-200, 2e-200], [0, 0], [1e-200, 2e-200]])
    shape = convex_hulls(points, np.zeros(5, dtype=int), np.ones(5, dtype=bool))
    assert [0, 0] in shape.points.tolist()


@in_every_frame
def test_a_sweep_is_the_minkowski_sum(frame):
    random = np.random.default_rng(1)
    _, shapes = polygons(random, frame)
    generators = random.normal(size=(16, 2)) * random.choice([0, 1e-12, 1, 1e6], (16, 1)) * frame[0]
    for before, g, after in zip(
        shapes.split(), generators, shapes.swept(generators).split(), strict=True
    ):
        truth = np.vstack([exact(before) + exact(g), exact(before) - exact(g)])
        margin = HULL_ERROR * np.ptp(after, axis=0) + EPS * np.abs(after).max(axis=0)
        assert_same(after, truth, margin)


def clipped(points, heights):
    """Points whose hull is the part of the hull where the heights are not positive."""
    pairs = combinations(zip(points, heights, strict=True), 2)
    crossings = [a + (b - a) * g / (g - h) for (a, g), (b, h) in pairs if g * h < 0]
    return [*points[heights <= 0], *crossings]


@in_every_frame
@pytest.mark.parametrize("axis", [0, 1])
def test_a_clip_keeps_just_the_part_in_range(frame, axis):
    random = np.random.default_rng(2)
    _, shapes = polygons(random, frame, 30)
    ends = np.sort(random.choice([-1, -0.6, 0, 0.3, 1, 2], (2, 30)), axis=0)
    low, high = (ends + frame[1][axis]) * frame[0][axis]
    for sign, limits in ((1, high), (-1, low)):
        parts, left = shapes.clip(sign * (shapes.points[:, axis] - limits[shapes.owner]))
        found = dict(zip(left.tolist(), parts.split(), strict=True))
        for k, corners in enumerate(shapes.split()):
            truth = clipped(exact(corners), sign * (exact(corners)[:, axis] - exact(limits)[k]))
            assert (k in found) == bool(truth)
            if truth:
                assert_same(found[k], truth, 4 * EPS * np.abs(corners).max(axis=0))
    least, most = shapes.extent.lo[:, axis], shapes.extent.hi[:, axis]
    left = set(between(shapes, axis, low, high)[1].tolist())
    assert set(np.flatnonzero((least < high) & (most > low) & (low < high))) <= left
    assert left <= set(np.flatnonzero((least <= high) & (most >= low)))


@in_every_frame
def test_a_zonogon_is_the_hull_of_all_sums_of_its_generators(frame):
    centres, generators = zonotopes(np.random.default_rng(3), frame, 12)
    shapes = zonogons(centres, generators)
    margins = shapes.margins
    for c, G, corners, margin in zip(centres, generators, shapes.split(), margins, strict=True):
        assert_same(corners, corners_of(c, G), margin)


@in_every_frame
def test_a_point_is_outside_only_if_it_is(frame):
    random = np.random.default_rng(4)
    _, shapes = polygons(random, frame, 12)
    for k, corners in enumerate(shapes.split()):
        slack = 4 * EPS * np.abs(corners).max(axis=0)
        middles = 0.5 * (corners + np.roll(corners, 1, axis=0))
        others = (random.uniform(-1, 1, (6, 2)) + frame[1]) * frame[0]
        found = contains(shapes.take(np.array([k])), np.vstack([others, corners, middles]), slack)
        assert found[6:].all()
        assert found[:6].tolist() == [holds(exact(corners), [q], slack) for q in exact(others)]
