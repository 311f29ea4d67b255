"""Hulls, sweeps, clips and merged unions, each against exact arithmetic."""

from itertools import combinations

import numpy as np
import pytest
from exact_geometry import FRAMES, cloud, exact, holds, hull, signs

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS
from symreach.common.budget import Deadline
from symreach.kernel.polygons import HULL_ERROR, convex_hulls, zonogons
from symreach.sets.convex import Polygon
from symreach.sets.lazy import Query
from symreach.sets.unions import PolytopeUnion, ZonotopeUnion

QUERY = Query(Deadline(None))
in_every_frame = pytest.mark.parametrize("frame", FRAMES)


def polygons(random, frame, count=16):
    clouds = [(cloud(random, random.integers(1, 9)) + frame[1]) * frame[0] for _ in range(count)]
    owner = np.repeat(np.arange(count), list(map(len, clouds)))
    return clouds, convex_hulls(np.vstack(clouds), owner, owner >= 0)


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
    least, most = (end[:, axis] for end in shapes.ranges(shapes.points))
    left = set(shapes.between(axis, low, high)[1].tolist())
    assert set(np.flatnonzero((least < high) & (most > low) & (low < high))) <= left
    assert left <= set(np.flatnonzero((least <= high) & (most >= low)))


def zonotopes(random, frame, count, factors=4):
    lengths = random.choice([0, 1e-13, 0.2, 1], (count, 1, factors))
    generators = np.array([cloud(random, factors).T for _ in range(count)]) * lengths
    centres = (random.uniform(-2, 2, (count, 2)) + frame[1]) * frame[0]
    generators = generators * np.array(frame[0])[:, None]
    return centres, generators


def corners_of(centre, generators):
    return exact(centre) + signs(generators.shape[1]) @ exact(generators).T


@in_every_frame
def test_a_zonogon_is_the_hull_of_all_sums_of_its_generators(frame):
    centres, generators = zonotopes(np.random.default_rng(3), frame, 12)
    shapes, margins = zonogons(centres, generators)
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
        found = shapes.take(np.array([k])).contains(np.vstack([others, corners, middles]), slack)
        assert found[6:].all()
        assert found[:6].tolist() == [holds(exact(corners), [q], slack) for q in exact(others)]


@in_every_frame
def test_a_polygons_support_is_at_least_that_of_each_corner(frame):
    random = np.random.default_rng(5)
    for _ in range(60):
        edge = random.normal(size=2)
        corners = (np.outer([0, 1, -1e3], edge) + frame[1]) * frame[0]
        across = edge[::-1] * [1, -1] / frame[0]
        bound = Polygon(corners, np.zeros(2)).extreme(across).bound
        assert max(exact(corners) @ exact(across)) <= bound


@in_every_frame
@pytest.mark.parametrize("most", [1, 3])
def test_merged_polygons_hold_each_polygon(frame, most):
    _, shapes = polygons(np.random.default_rng(6), frame)
    margin = np.array(frame[0]) * 1e-3
    cover = PolytopeUnion(shapes.points, shapes.counts, margin).cover(most, QUERY)
    assert len(cover.pieces) <= most and not cover.exact
    for corners in shapes.split():
        widened = hull((exact(corners)[:, None] + signs(2) * exact(margin)).reshape(-1, 2))
        assert any(holds(exact(p.corners), widened, p.margin) for p in cover.pieces)


@in_every_frame
@pytest.mark.parametrize("most", [1, 3, 12])
def test_merged_zonotopes_hold_each_zonotope(frame, most):
    centres, generators = zonotopes(np.random.default_rng(7), frame, 12, 3)
    reach = np.abs(generators).sum(axis=2)
    lower, upper = centres - reach, centres + reach
    merged = ZonotopeUnion(centres, generators, lower, upper).merged(most)
    frames = list(map(corners_of, merged.centres, merged.generators))
    assert len(frames) <= most
    for k, corners in enumerate(map(corners_of, centres, generators)):
        boxed = ((merged.lower <= lower[k]) & (upper[k] <= merged.upper)).all(axis=1)
        assert any(holds(frames[i], corners, [0, 0]) for i in np.flatnonzero(boxed))


@pytest.mark.parametrize("seed", range(10))
def test_joined_intervals_are_the_same_set(seed):
    random = np.random.default_rng(seed)
    low = random.integers(0, 30, (8, 1)).astype(float)
    high = low + random.choice([0, 1, 2, 12], (8, 1))
    joined, grid = ZonotopeUnion.of_intervals(Interval(low, high)), np.arange(0, 45, 0.5)
    truth = ((low <= grid) & (grid <= high)).any(axis=0)
    assert (joined.contains(grid[:, None], QUERY).values == truth).all()
