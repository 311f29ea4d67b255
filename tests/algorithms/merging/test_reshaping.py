"""Convex pieces through the compiled maps, sums, cuts and hulls, against exact arithmetic."""

import numpy as np
import pytest
from convex_pieces import assert_just_holds, piece, seeds, support, support_below
from rationals import exact

from symreach.algorithms.merging.reshaping import (
    AffineMaps,
    Reshaper,
    Sums,
    TooLargeError,
    value_ranges,
)
from symreach.kernel.polytopes import Polytopes

FIRST = np.zeros(1, dtype=int)


@seeds
def test_a_map_and_a_sum_hold_their_exact_result(seed):
    random, shapes, scale, directions = piece(seed)
    matrix = random.normal(size=(shapes.dim,) * 2) * scale[:, None] / scale
    offset = random.normal(size=shapes.dim) * scale
    generators = random.normal(size=(3, shapes.dim)) * scale * [[1], [1e-12], [0.1]]
    maps, sums = AffineMaps.of(matrix[None], offset[None]), Sums(generators[None], 1e-9 * scale)
    found, _ = Reshaper(200).changed(shapes, FIRST, maps, sums)
    true = support(shapes, directions @ exact(matrix)) + directions @ exact(offset)
    tops = directions[: shapes.dim] @ exact(value_ranges(shapes, FIRST, maps).hi[0])
    assert_just_holds(tops, true[: shapes.dim])
    true += np.abs(directions @ exact(generators.T)).sum(axis=1)
    assert_just_holds(support(found, directions), true, 0.05 if seed % 3 == 0 else 1e-6)


@seeds
def test_a_cut_holds_every_crossing_and_no_more(seed):
    random, shapes, scale, directions = piece(seed)
    normal = random.normal(size=shapes.dim) / scale
    offset = shapes.points.mean(axis=0) @ normal
    cuts = AffineMaps.of(normal[None, None], -offset[None, None])
    found, _ = Reshaper(200).changed(shapes, FIRST, cuts=cuts)
    true = support_below(shapes.points, normal, offset, directions)
    assert_just_holds(support(found, directions), true, 0.1 if seed % 3 == 0 else 1e-5)


@seeds
@pytest.mark.parametrize("flat", [False, True])
def test_a_thinned_hull_holds_all_the_points_that_were_dropped(seed, flat):
    random, shapes, scale, directions = piece(seed)
    points = random.normal(size=(300, shapes.dim))
    points[:, -1] = points[:, 0] if flat else points[:, -1]
    points = points / np.linalg.norm(points, axis=1, keepdims=True) * scale + shapes.points[0]
    parts = Polytopes(points, np.full(30, 10), np.repeat(shapes.margins, 30, axis=0))
    found = Reshaper(60).merged(parts, np.arange(30), FIRST)
    assert found.counts[0] <= 60
    assert_just_holds(support(found, directions), support(parts, directions), 1.5)


@seeds
def test_thinning_a_cloud_adds_little(seed):
    _, shapes, _, directions = piece(seed, 150)
    found = Reshaper(104).merged(shapes, FIRST, FIRST)
    assert found.counts[0] <= 104
    assert_just_holds(support(found, directions), support(shapes, directions), 0.8)


@pytest.mark.parametrize("value", [np.inf, np.nan, 1e308])
def test_a_piece_that_leaves_the_floats_ends_the_sweep(value):
    shapes = Polytopes.at(np.full((1, 2), 10.0))
    with pytest.raises(TooLargeError):
        Reshaper(20).changed(
            shapes, FIRST, AffineMaps.of(np.full((1, 2, 2), value), np.ones((1, 2)))
        )
    with pytest.raises(TooLargeError):
        Reshaper(20).changed(shapes, FIRST, sums=Sums(np.full((1, 1, 2), value), np.zeros(2)))
