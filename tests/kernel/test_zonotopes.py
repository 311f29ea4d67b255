"""Each rule for zonotopes, against fractions and SciPy's LP solver."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from exact_geometry import holds, hull
from plane_shapes import corners_of, in_every_frame
from plane_shapes import zonotopes as plane_zonotopes
from rationals import assert_just_above, exact, scattered, solved, unit_points
from scipy.optimize import linprog

from symreach.kernel import zonotopes


@pytest.fixture(params=range(8))
def random(request):
    return np.random.default_rng(request.param)


def some_zonotope(random, width=5):
    """With axes at any scale and at times far from the origin; and directions to look along."""
    dim = random.integers(1, 5)
    scale = 10.0 ** random.uniform(-100, 100, dim)
    centre = (random.normal(size=dim) * random.choice([0, 1, 1e9])) * scale
    generators = random.normal(size=(dim, width)) * random.choice([0, 1e-12, 1, 1], width)
    generators *= scale[:, None]
    return centre, generators, np.abs(generators).sum(axis=1), random.normal(size=(8, dim)) / scale


@pytest.mark.parametrize("width", [0, 1, 6])
def test_the_error_of_an_image_covers_any_factors(random, width):
    centre, generators, size, directions = some_zonotope(random, width)
    factors = np.vstack([random.choice([-1.0, 1], (6, width)), random.uniform(-1, 1, (6, width))]).T
    computed = (directions @ centre)[:, None] + (directions @ generators) @ factors
    true = exact(directions) @ (exact(centre)[:, None] + exact(generators) @ exact(factors))
    assert_just_above(
        zonotopes.image_error(directions, centre, size, width),
        abs(exact(computed) - true).max(axis=1),
        1e-14 * np.abs(directions) @ (np.abs(centre) + size),
    )


@pytest.mark.parametrize("width", [0, 1, 40])
def test_a_bounding_box_just_holds_the_zonotope(random, width):
    centre, generators, size, _ = some_zonotope(random, width)
    lower, upper = zonotopes.bounding_box(centre, size, width)
    reach, spare = abs(exact(generators)).sum(axis=1), 2e-14 * (np.abs(centre) + size)
    assert_just_above(upper, exact(centre) + reach, spare)
    assert_just_above(-lower, reach - exact(centre), spare)


def test_a_centred_box_just_holds_the_box(random):
    ends = scattered(random, 2, 60) * 10.0 ** random.choice([0, 0, -17, 5], (2, 60))
    lower, upper = np.sort(ends, axis=0)
    upper[:10] = np.nextafter(lower[:10], np.inf)
    middle, radius = zonotopes.centred_box(lower, upper)
    true = np.maximum(exact(upper) - exact(middle), exact(middle) - exact(lower))
    assert_just_above(radius, true, 1e-15 * (upper - lower))
    assert (radius <= (upper - lower) / 2 + 1e-15 * np.maximum(-lower, upper)).all()


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-1, 1), (0, 3), (0.1, 0.1), (-0.1, 0.1), (5e-324, 5e-324), (1e308, 1e308), (-1e308, 1e308)],
)
def test_a_centred_box_is_the_same_box_where_floats_allow_it(lower, upper):
    (middle,), (radius,) = map(exact, zonotopes.centred_box(*np.array([[lower], [upper]], float)))
    assert (middle - radius, middle + radius) == (lower, upper)


def test_an_offset_from_a_box_holds_that_from_either_end(random):
    centres, *ends = scattered(random, 3, 30) * 10.0 ** random.choice([0, 0, -9, 9], (3, 30))
    lower, upper = np.sort(ends, axis=0)
    upper[:5] = lower[:5]
    middle, radius = zonotopes.offset_from_box(centres, lower, upper)
    true = abs(exact(centres) - exact([lower, upper]) - exact(middle)).max(axis=0)
    assert_just_above(radius, true, 1e-14 * np.abs([centres, lower, upper]).max(axis=0))


def test_slabs_on_the_factors_hold_wherever_those_on_the_points_do(random):
    centre, generators, size, normals = some_zonotope(random, 4)
    generators[:, 0] = 1 / np.abs(normals).max(axis=0)
    size = np.abs(generators).sum(axis=1)
    reach = np.abs(normals @ generators).sum(axis=1)
    low, high = normals @ centre + reach * np.sort(random.uniform(-0.9, 0.9, (2, 8)), axis=0)
    rows, lower, upper = zonotopes.slab_constraints(centre, generators, size, normals, low, high)
    spare = 1e-14 * np.abs(normals) @ (np.abs(centre) + size)
    for factors in unit_points(random, 4):
        shift = exact(normals) @ (exact(centre) + exact(generators) @ factors)
        shift -= exact(rows) @ factors
        assert_just_above(upper, exact(high) - shift, spare)
        assert_just_above(-lower, shift - exact(low), spare)


def test_only_slabs_that_cut_the_zonotope_are_kept():
    normals = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1], [0, 0], [0, 0]])
    low, high = np.array([[0, -np.inf, 3, -np.inf, -1, 1], [2, 2.5, np.inf, np.inf, 1, 2]])
    box = np.array([1.0, 2.0]), np.eye(2), np.ones(2)
    rows, lower, upper = zonotopes.slab_constraints(*box, normals, low, high)
    assert rows.tolist() == [[0, 1], [1, 1], [0, 0]]
    assert np.r_[lower, upper] == pytest.approx([-np.inf, 0, 1, 0.5, np.inf, 2])


@pytest.mark.parametrize("count", [1, 2, 7])
def test_mixtures_are_the_hull_of_their_points(random, count):
    points = random.normal(size=(count, 3)) + random.choice([0, 1e3])
    centre, generators, row, low, high = zonotopes.mixtures(points)
    for point, factors in zip(points, 2 * np.eye(count) - 1, strict=True):
        assert low < row @ factors < high
        assert centre + generators @ factors == pytest.approx(point, rel=0, abs=1e-11)
    direction, rows = random.normal(size=3), np.vstack([row, -row])
    best = linprog(-direction @ generators, rows, np.r_[high, -low], bounds=(-1, 1))
    assert direction @ centre - best.fun == pytest.approx((points @ direction).max(), abs=1e-8)


@pytest.mark.parametrize(
    ("length", "give", "slack", "is_free"),
    [
        (1, 0, 0, False),
        (1, 1e-12, 0, False),
        (1, 1e-9, 1, True),
        (0, 1e-9, 0, True),
        (1e6, 1e-12, 0, True),  # a sliver of it is far more than rounding beside the other
        (1e6, 1e-12, 1e-12, False),
        (1e30, 0, 0, False),
    ],
)
def test_a_factor_is_fixed_only_where_that_moves_no_point_noticeably(length, give, slack, is_free):
    generators = np.array([[1.0, -length], [1e9, 0.0]])
    found = zonotopes.free_factors(generators, np.array([2.0, give]), np.array([0.0, slack]))
    assert found.tolist() == [True, is_free]


def cut_exactly(points, halfplanes):
    """The corners of the part of their hull where each normal @ x <= limit."""
    for normal, limit in halfplanes:
        if not len(points):
            break
        ring = np.array(hull(points))
        heights = ring @ exact(normal) - Fraction(limit)
        pairs = combinations(zip(ring, heights, strict=True), 2)
        points = [a + (b - a) * g / (g - h) for (a, g), (b, h) in pairs if g * h < 0]
        points += list(ring[heights <= 0])
    return points


def sides_of(lower, upper):
    return list(zip(np.vstack([np.eye(2), -np.eye(2)]), np.r_[upper, -lower], strict=True))


@in_every_frame
def test_a_cut_zonogon_holds_the_part_that_meets_the_halfplanes_and_little_more(frame):
    random, answers = np.random.default_rng(0), set()
    for centre, generators in zip(*plane_zonotopes(random, frame, 10, 3), strict=True):
        normals = random.normal(size=(2, 2)) / frame[0]
        limits = normals @ centre + np.abs(normals @ generators).sum(1) * random.uniform(-1.3, 1, 2)
        halfplanes = list(zip(normals, limits, strict=True))
        corners, margin = zonotopes.cut_zonogon(centre, generators, halfplanes)
        whole = corners_of(centre, generators)
        true = cut_exactly(whole, halfplanes)
        answers.add(bool(true))
        assert not true or holds(exact(corners), true, margin)
        assert (margin <= 1e-12 * (np.abs(centre) + np.abs(generators).sum(axis=1))).all()
        if len(corners):
            assert holds(whole, exact(corners), margin)
            assert (corners @ normals.T <= limits + 2 * np.abs(normals) @ margin).all()
    assert answers == {True, False}


def test_a_halfplane_that_only_touches_a_zonogon_keeps_that_corner(random):
    for _ in range(5):
        centre, generators, normal = (random.normal(size=shape) for shape in (2, (2, 4), 2))
        corner = min(corners_of(centre, generators), key=lambda point: point @ exact(normal))
        limit = float(corner @ exact(normal))
        limit = limit if limit >= corner @ exact(normal) else np.nextafter(limit, np.inf)
        corners, margin = zonotopes.cut_zonogon(centre, generators, [(normal, limit)])
        assert len(corners) and holds(exact(corners), [corner], margin)


@pytest.mark.parametrize(("limit", "count"), [(-np.inf, 0), (-2.0, 0), (np.inf, 4)])
def test_a_limit_beyond_a_zonogon_keeps_all_or_nothing(limit, count):
    halfplanes = [(np.array([1.0, 0.0]), limit), (np.array([0.0, 1.0]), 5.0)]
    assert zonotopes.cut_zonogon(np.zeros(2), np.eye(2), halfplanes)[0].shape == (count, 2)


@in_every_frame
def test_a_boxed_zonogon_holds_its_part_in_the_box_and_little_more(frame):
    random = np.random.default_rng(1)
    centres, generators = plane_zonotopes(random, frame, 8, 3)
    reach = np.abs(generators).sum(axis=2)
    lower = centres - reach * random.choice([0, 0.1, 0.5, 2], (8, 2))
    upper = centres + reach * random.choice([0, 0.1, 0.5, 2], (8, 2))
    lower[3] = upper[3] = centres[3] + 2 * reach[3] + frame[0]  # it misses its zonotope
    shapes = zonotopes.boxed_zonogons(centres, generators, lower, upper)
    for k, corners, margin in zip(
        [0, 1, 2, 4, 5, 6, 7], shapes.split(), shapes.margins, strict=True
    ):
        whole = corners_of(centres[k], generators[k])
        assert holds(exact(corners), cut_exactly(whole, sides_of(lower[k], upper[k])), margin)
        assert holds(whole, exact(corners), margin)
        assert ((lower[k] - margin <= corners) & (corners <= upper[k] + margin)).all()


def test_a_box_that_only_touches_a_zonogon_keeps_it(random):
    centres, generators = random.normal(size=(20, 2)), random.normal(size=(20, 2, 5))
    farthest = exact(centres[:, 0]) + abs(exact(generators[:, 0])).sum(axis=1)
    lower = np.full((20, 2), -100.0)
    lower[:, 0] = [t if (t := float(f)) <= f else np.nextafter(t, -np.inf) for f in farthest]
    assert len(zonotopes.boxed_zonogons(centres, generators, lower, lower + 200)) == 20


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_parallelotope_holds_every_corner_of_its_group(random, dim):
    scale, labels = 10.0 ** random.uniform(-50, 50, dim), np.array([1, 0, 2, 1, 0])
    centres = (random.normal(size=(5, dim)) + random.choice([0, 1e6])) * scale
    generators = random.normal(size=(5, dim, 2)) * random.choice([0, 1e-12, 1, 1], (5, 1, 2))
    generators *= scale[:, None]
    reach = np.abs(generators).sum(axis=2)
    lower, upper = centres - reach, centres + reach
    middles, sides, low, high = zonotopes.parallelotopes(centres, generators, lower, upper, labels)
    for label in range(3):
        own = labels == label
        assert (low[label] == lower[own].min(axis=0)).all()
        assert (high[label] == upper[own].max(axis=0)).all()
        offsets = np.vstack(list(map(corners_of, centres[own], generators[own])))
        offsets -= exact(middles[label])
        factors = abs(np.array([solved(exact(sides[label]), offset) for offset in offsets]))
        assert (factors <= 1).all()
        assert label == 2 or (factors.max(axis=0) > 0.99).any()


def test_a_parallelotope_follows_a_slanted_group():
    centres, generators = np.outer([0.0, 1, 2], [1, 1]), np.tile([[1, 1e-3], [1, -1e-3]], (3, 1, 1))
    given = centres, generators, centres - 1.001, centres + 1.001, np.zeros(3, dtype=int)
    middles, sides, _, _ = zonotopes.parallelotopes(*given)
    assert middles[0] == pytest.approx([1, 1])
    assert abs(np.linalg.det(sides[0])) == pytest.approx(4e-3)


def systems_at_a_corner(random, dim, count=30):
    """Points in zonotopes, within a rounding of the corner that is farthest along each normal."""
    scale = 10.0 ** random.uniform(-100, 100, (count, dim))
    generators = random.normal(size=(count, dim, 9)) * scale[..., None]
    slack = random.choice([0, 0, 0.1], (count, 1)) * scale
    normals = random.normal(size=(count, dim)) / scale
    factors = np.sign(normals[:, None] @ generators)
    corners = (exact(generators) * exact(factors)).sum(axis=2) + exact(slack * np.sign(normals))
    nearest = corners.astype(float)
    # The slack grows by what rounding moves the point, so that it still solves the system.
    needed = exact(slack) + abs(exact(nearest) - corners)
    return generators, nearest, np.nextafter(needed.astype(float), np.inf), normals


def test_unit_equations_are_the_same_equations_in_rows_of_size_one(random):
    generators, offsets, slack, _ = systems_at_a_corner(random, 3, 5)
    rows, points, spare = zonotopes.unit_equations(generators, offsets, slack)
    assert np.abs(rows).sum(axis=2) + spare == pytest.approx(np.ones((5, 3)), rel=1e-14)
    scale = offsets / points
    assert np.allclose(rows * scale[..., None], generators, rtol=1e-14, atol=0)
    assert np.allclose(spare * scale, slack, rtol=1e-14, atol=1e-300)


def test_one_row_refutes_a_point_only_if_it_is_past_the_corner(random):
    generators, offsets, slack, _ = systems_at_a_corner(random, 1)
    for stretch, is_out in ((1, False), (1 + 1e-13, True)):
        points = zonotopes.unit_equations(generators, stretch * offsets, slack)[1]
        assert (zonotopes.beyond_reach(points, 9) == is_out).all()


@pytest.mark.parametrize("dim", [1, 3])
def test_a_normal_separates_a_point_only_if_it_is_past_the_corner(random, dim):
    generators, offsets, slack, normals = systems_at_a_corner(random, dim)
    normals = normals * (np.abs(generators).sum(axis=2) + slack)
    for stretch, is_out in ((1, False), (1 + 1e-12, True)):
        system = zonotopes.unit_equations(generators, stretch * offsets, slack)
        assert (zonotopes.separates(normals, *system) == is_out).all()
        assert not zonotopes.separates(-normals, *system).any()
        for useless in (0.0, np.nan):
            assert not zonotopes.separates(np.full_like(normals, useless), *system).any()


def test_a_flat_coordinate_admits_only_its_own_value():
    offsets = np.array([[0.0], [1e-100], [-1.0]])
    system = zonotopes.unit_equations(np.zeros((3, 1, 2)), offsets, np.zeros((3, 1)))
    assert zonotopes.beyond_reach(system[1], 2).tolist() == [False, True, True]
    assert zonotopes.separates(np.sign(offsets), *system).tolist() == [False, True, True]
    assert not zonotopes.beyond_reach(np.zeros((1, 0)), 2).any()
