"""Each rule for one convex piece, against its supports in fractions."""

import numpy as np
import pytest
from convex_pieces import assert_just_holds, loaded, piece, seeds, support, support_below, unloaded
from rationals import exact
from scipy.optimize import linprog

from symreach.kernel import vertices


@seeds
def test_values_and_their_error_hold_an_affine_function_over_the_widened_piece(seed):
    random, shapes, scale, _ = piece(seed)
    weights, origin, offset = random.normal(size=len(scale)) / scale, shapes.points[0], 1e3
    values = np.empty(len(shapes.points))
    error = vertices.put_values(weights, origin, offset, shapes.points, shapes.margins[0], values)
    both = exact(np.array([weights, -weights]))
    true = support(shapes, both) - both @ exact(origin) + [exact(offset), -exact(offset)]
    assert_just_holds(exact(np.array([values.max() + error, error - values.min()])), true)


@seeds
def test_a_swept_piece_holds_the_sum(seed):
    random, shapes, scale, directions = piece(seed)
    own, count = loaded(shapes)
    generator = random.normal(size=shapes.dim) * scale
    found = unloaded(own, vertices.sweep(own, count, generator))
    true = support(shapes, directions) + abs(directions @ exact(generator))
    assert_just_holds(support(found, directions), true)


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 9, 13])
def test_ordering_drops_only_inner_points(seed):
    _, shapes, _, directions = piece(seed)
    own, count = loaded(shapes)
    own.points[count] = shapes.points.mean(axis=0)
    found = unloaded(own, vertices.put_in_order(own, count + 1))
    assert len(found.points) == count
    assert_just_holds(support(found, directions), support(shapes, directions))


@seeds
def test_a_box_has_the_extent_of_its_piece(seed):
    _, shapes, _, _ = piece(seed)
    own, count = loaded(shapes)
    found = unloaded(own, vertices.put_box(own, count))
    assert len(np.unique(found.points, axis=0)) == 2**shapes.dim
    assert ((found.points == shapes.extent.lo) | (found.points == shapes.extent.hi)).all()


@seeds
@pytest.mark.parametrize("kind", ["any", "prism", "wrong normal"])
def test_a_cut_holds_every_crossing(seed, kind):
    random, shapes, scale, directions = piece(4 * seed + 3 if kind == "prism" else seed)
    own, count = loaded(shapes)
    if kind == "prism":
        own.points[:, 3] = shapes.points[0, 3]
        count = vertices.sweep(own, count, np.array([0, 0, 0, scale[3]]))
    assert vertices.is_prism(own.points, count) == (kind == "prism")
    points, normal = own.points[:count].copy(), random.normal(size=shapes.dim) / scale
    offset = points.mean(axis=0) @ normal
    own.values[:count] = points @ normal - offset - 1e-14 * (np.abs(points) @ np.abs(normal)).max()
    hint = random.normal(size=shapes.dim) / scale if kind == "wrong normal" else normal
    found = unloaded(own, vertices.cut(own, count, hint))
    true = support_below(points, normal, offset, directions)
    assert_just_holds(support(found, directions), true, np.inf if hint is not normal else 0.02)


@pytest.mark.parametrize(("height", "left"), [(1.0, 0), (0.0, 9), (np.nan, 9), (np.inf, 9)])
def test_a_cut_drops_a_piece_only_where_every_height_is_a_positive_number(height, left):
    own, count = loaded(piece(2)[1])
    own.values[:], own.values[4] = min(1.0, height), height
    assert vertices.cut(own, count, np.ones(3)) == left


@seeds
def test_a_miss_is_at_least_the_distance_to_the_hull_for_any_weights(seed):
    random, own = np.random.default_rng(seed), vertices.ConvexPiece.of(3, 4)
    own.points[:], own.spare[:] = random.normal(size=(2, 4, 3))
    weights, misses = random.choice([-1, 0, 0.3, 1, 50, np.inf, np.nan], 4), np.zeros(3)
    vertices.note_miss(own, 1, np.arange(4), weights, misses)
    rows, limits = np.vstack([own.spare.T, -own.spare.T]), np.r_[own.points[1], -own.points[1]]
    near = linprog(np.zeros(4), rows, limits + np.tile(misses, 2), np.ones((1, 4)), [1])
    assert near.status == 0


def test_the_weights_that_mix_a_point_miss_it_by_rounding_alone():
    own, misses = vertices.ConvexPiece.of(2, 3), np.zeros(2)
    own.spare[:], own.points[0] = [[0, 0], [4, 0], [0, 8]], [1, 2]
    vertices.note_miss(own, 0, np.arange(3), np.array([0.5, 0.25, 0.25]), misses)
    assert misses.min() > 0 and misses.max() < 1e-13
