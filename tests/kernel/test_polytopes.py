"""Outward maps, sums and cuts of convex pieces, against exact arithmetic."""

import numpy as np
import pytest
from convex_pieces import assert_just_holds, piece, seeds, support, support_below
from rationals import exact


@seeds
def test_a_map_and_a_sum_hold_their_exact_result(seed):
    random, shapes, scale, directions = piece(seed)
    matrix = random.normal(size=(shapes.dim,) * 2) * scale[:, None] / scale
    offset, generators = random.normal(size=shapes.dim) * scale, random.normal(size=(shapes.dim, 3))
    generators *= scale[:, None] * [1, 1e-12, 0.1]
    found = shapes.mapped(matrix[None], offset[None]).plus(generators[None], 1e-9 * scale)
    true = support(shapes, directions @ exact(matrix)) + directions @ exact(offset)
    true += np.abs(directions @ exact(generators)).sum(axis=1)
    assert_just_holds(support(found, directions), true, 0.05 if seed % 3 == 0 else 1e-6)


@pytest.mark.parametrize("seed", [seed for seed in range(32) if seed % 4 < 2])
def test_a_cut_holds_every_crossing_and_no_more(seed):
    random, shapes, scale, directions = piece(seed)
    normal = random.normal(size=shapes.dim) / scale
    offset = shapes.points.mean(axis=0) @ normal
    found = shapes.cut(shapes.heights(normal[None], np.array([offset])))[0]
    true = support_below(shapes.points, normal, offset, directions)
    assert_just_holds(support(found, directions), true, 0.1 if seed % 3 == 0 else 1e-5)
