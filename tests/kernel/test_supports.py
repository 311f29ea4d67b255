"""Upper bounds on support functions, against fractions."""

from fractions import Fraction

import numpy as np
import pytest
from exact_geometry import FRAMES, cloud, holds, signs
from rationals import assert_just_above, exact, scattered
from scipy import sparse

from symreach.kernel import supports
from symreach.kernel.polytopes import convex_hulls

INF = np.inf


@pytest.fixture(params=range(8))
def random(request):
    return np.random.default_rng(request.param)


def points_and_directions(random, count):
    """In 1 to 5 dimensions, each at its own scale, and at times far from the origin."""
    dim = random.integers(1, 6)
    scale = 10.0 ** random.uniform(-100, 100, dim)
    points = (random.normal(size=(count, dim)) + random.choice([0, -1e9, 1e9], dim)) * scale
    directions = np.vstack([random.normal(size=(15, dim)), -np.eye(dim), np.zeros(dim)])
    return points, directions / scale, scale


def terms(points, directions):
    return np.abs(directions) @ np.abs(points).max(axis=0)


def true_support(points, margin, directions):
    return (exact(directions) @ exact(points).T).max(axis=1) + abs(exact(directions)) @ exact(
        margin
    )


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_a_product_is_within_its_error(random, stored):
    matrix, vector = (
        scattered(random, 8, 20) * (random.random((8, 20)) < 0.5),
        scattered(random, 20),
    )
    missed = abs(exact(stored(matrix) @ vector) - exact(matrix) @ exact(vector))
    found = supports.product_error(stored(matrix), vector, np.count_nonzero(matrix, axis=1))
    assert_just_above(found, missed, 1e-14 * np.abs(matrix) @ np.abs(vector))


def test_the_support_of_a_box_is_that_of_its_best_corner(random):
    points, directions, _ = points_and_directions(random, 6)
    lower, upper = np.sort(points.reshape(2, 3, -1), axis=0)
    upper[0] = lower[0]
    together = supports.box_supports(lower, upper, directions)
    for low, high, found in zip(lower, upper, together, strict=True):
        corners = np.where(signs(len(low)) > 0, high, low)
        true, spare = true_support(corners, 0 * low, directions), 1e-14 * terms(corners, directions)
        assert_just_above(found, true, spare)
        assert_just_above(supports.open_box_support(low, high, directions), true, spare)


def test_an_open_box_is_unbounded_only_along_its_open_sides():
    lower, upper = np.array([-INF, 1.0, -INF]), np.array([2.0, INF, INF])
    directions = np.array([[1.0, -3, 0], [0, 0, 0], [-1e-300, 0, 0], [1, 1, 0], [1, -1, 1]])
    found = supports.open_box_support(lower, upper, directions)
    assert found.tolist() == pytest.approx([-1, 0, INF, INF, INF])
    assert found[0] >= -1


def test_the_error_of_vertices_covers_each_of_their_products(random):
    points, directions, _ = points_and_directions(random, 6)
    points[0] *= 1e-9
    missed = abs(exact(directions @ points.T) - exact(directions) @ exact(points).T).max(axis=1)
    found = np.abs(directions) @ supports.vertex_error(points)
    assert_just_above(found, missed, 1e-14 * terms(points, directions))


@pytest.mark.parametrize("width", [0, 1e-3, 1e20])
def test_the_support_of_vertices_is_that_of_the_best_with_its_margin(random, width):
    points, directions, scale = points_and_directions(random, 5)
    margin = width * scale * random.random(len(scale))
    assert_just_above(
        supports.vertex_support(points, margin, directions),
        true_support(points, margin, directions),
        1e-14 * terms(np.vstack([points, margin]), directions),
    )


def test_no_vertices_have_the_support_of_the_empty_set():
    assert supports.vertex_error(np.zeros((0, 2))).tolist() == [0, 0]
    assert supports.vertex_support(np.zeros((0, 2)), np.ones(2), np.eye(2)).tolist() == [-INF] * 2


@pytest.mark.parametrize("width", [0, 1e-3, 1e20])
@pytest.mark.parametrize("shift", ["none", "far", "back to the origin"])
def test_mapped_vertices_hold_the_image_of_each_with_its_margin(random, width, shift):
    points, matrix, scale = points_and_directions(random, 4)
    margin = width * scale * random.random(len(scale))
    offset = {"none": 0.0, "far": 1e15 / 3}.get(shift, -matrix @ points[0])
    images, found = supports.mapped_vertices(points, margin, matrix, offset)
    missed = abs(exact(points) @ exact(matrix).T + exact(offset) - exact(images)).max(axis=0)
    spare = 1e-14 * (terms(np.vstack([points, margin]), matrix) + np.abs(offset))
    assert_just_above(found, missed + abs(exact(matrix)) @ exact(margin), spare)


@pytest.mark.parametrize("frame", FRAMES)
def test_a_hull_with_its_margin_holds_its_points_with_theirs(frame):
    random = np.random.default_rng(0)
    for width in [0, 0, 0, 1e-3] * 5:
        points, margin = (cloud(random, 7) + frame[1]) * frame[0], width * np.array(frame[0])
        corners = convex_hulls(points, np.zeros(7, dtype=int), np.ones(7, dtype=bool)).points
        found = supports.hull_margin(points, margin)
        widened = (exact(points)[:, None] + signs(2) * exact(margin)).reshape(-1, 2)
        assert holds(exact(corners), widened, found)
        assert (found <= margin + 1e-12 * np.ptp(points, axis=0)).all()


@pytest.mark.parametrize("width", [0, 0.5])
def test_a_mixture_is_within_its_margin(random, width):
    offsets, weights = scattered(random, 3, 9), random.dirichlet(np.ones(9), 10).T
    size = np.abs(offsets).sum(axis=1)
    missed = abs(exact(offsets @ weights) - exact(offsets) @ exact(weights)).max(axis=1)
    found = supports.mixture_margin(offsets, width * size, 9)
    assert_just_above(found, missed + exact(width * size), 1e-14 * size)


@pytest.mark.parametrize("size", [0, 1, 1e20])
def test_a_translation_adds_its_height_along_each_direction(random, size):
    (offset,), directions, _ = points_and_directions(random, 1)
    values = size * random.normal(size=len(directions))
    assert_just_above(
        supports.translated_support(values, directions, offset),
        exact(values) + exact(directions) @ exact(offset),
        1e-14 * (np.abs(values) + terms(offset[None], directions)),
    )


def test_a_translation_leaves_an_empty_set_empty_and_an_unbounded_one_unbounded():
    found = supports.translated_support(np.array([-INF, INF]), np.eye(2), np.array([3.0, -1e100]))
    assert found.tolist() == [-INF, INF]


def test_supports_add_up_to_no_less_than_their_sum(random):
    first, second = scattered(random, 2, 30) * 10.0 ** random.integers(-20, 20, (2, 30))
    second[:3] = -first[:3]
    spare = 1e-15 * np.abs(first + second) + 1e-320
    assert_just_above(supports.sum_of_supports(first, second), exact(first) + exact(second), spare)


def test_an_empty_set_wins_over_an_unbounded_one():
    first, second = np.array([[-INF, INF, -INF, 1, INF, INF], [INF, -INF, -INF, -INF, 1, INF]])
    assert supports.sum_of_supports(first, second).tolist() == [-INF] * 4 + [INF] * 2
    assert Fraction(supports.sum_of_supports(np.ones(1), np.array([1e-300]))[0]) > 1
