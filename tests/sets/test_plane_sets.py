"""Supports of polygons and merged unions, each against exact arithmetic."""

import numpy as np
import pytest
from exact_geometry import exact, holds, hull, signs
from plane_shapes import corners_of, in_every_frame, polygons, zonotopes

from symreach.arithmetic.interval import Interval
from symreach.common.budget import Deadline
from symreach.sets.convex import Polytope
from symreach.sets.lazy import Query
from symreach.sets.unions import PolytopeUnion, ZonotopeUnion

QUERY = Query(Deadline(None))


@in_every_frame
def test_a_polygons_support_is_at_least_that_of_each_corner(frame):
    random = np.random.default_rng(5)
    for _ in range(60):
        edge = random.normal(size=2)
        corners = (np.outer([0, 1, -1e3], edge) + frame[1]) * frame[0]
        across = edge[::-1] * [1, -1] / frame[0]
        bound = Polytope(corners, np.zeros(2)).extreme(across).bound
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
