"""Outward maps, cuts, thinning and containment of convex pieces, against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.spatial
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from symreach.algorithms.merging.hulls import thinned
from symreach.kernel.polytopes import Polytopes

exact = np.frompyfunc(Fraction, 1, 1)
seeds = pytest.mark.parametrize("seed", range(16))


def piece(seed, count=9):
    """One piece of 1 to 4 dimensions, with axes of any scale, and directions to look along."""
    random, dim = np.random.default_rng(seed), 1 + seed % 4
    scale = 10.0 ** random.integers(-20, 20, dim)
    points = (random.normal(size=(count, dim)) + random.choice([0, 1e6])) * scale
    shapes = Polytopes(points, np.array([count]), 1e-3 * scale[None] * (seed % 3 == 0))
    directions = np.vstack([np.eye(dim), random.normal(size=(12, dim))]) / scale
    return random, shapes.merged(np.zeros(1, dtype=int)), scale, exact(directions)


def support(shapes, directions):
    tops = (directions @ exact(shapes.points).T).max(axis=1)
    return tops + np.abs(directions) @ exact(shapes.margins[0])


def assert_just_holds(found, true, spare=1e-6):
    assert (found >= true).all() and (found - true < spare).all()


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


@seeds
@pytest.mark.parametrize("prism", [False, True])
def test_a_cut_holds_every_crossing_and_no_more(seed, prism):
    random, shapes, scale, directions = piece(4 * seed + 3 if prism else seed)
    seed = 4 * seed + 3 if prism else seed
    if prism:
        shapes.points[:, -1] = shapes.points[0, -1]
        shapes = shapes.swept(np.array([[0, 0, 0, scale[-1]]]))
    normal = random.normal(size=shapes.dim) / scale
    offset = shapes.points.mean(axis=0) @ normal
    found = shapes.cut(shapes.heights(normal[None], np.array([offset])), normal[None])[0]
    points = exact(shapes.points)
    heights = points @ exact(normal) - Fraction(offset)
    inside, outside = (
        [(p, h) for p, h in zip(points, heights, strict=True) if (h > 0) == o] for o in (0, 1)
    )
    left = [p for p, _ in inside] + [
        p + (q - p) * a / (a - b) for p, a in inside for q, b in outside
    ]
    true = (directions @ np.array(left).T).max(axis=1)
    assert_just_holds(support(found, directions), true, 0.1 if seed % 3 == 0 else 1e-5)


@seeds
@pytest.mark.parametrize("flat", [False, True])
def test_a_thinned_piece_holds_all_the_points_that_were_dropped(seed, flat):
    _, shapes, scale, directions = piece(seed, 150)
    if flat:
        shapes.points[:, -1] = shapes.points[:, 0] * (scale[-1] / scale[0])
    found = thinned(shapes, 2 * (shapes.dim > 2) * 50 + 3, 0.05)
    assert found.counts[0] <= 104
    assert_just_holds(
        support(found, directions), support(shapes, directions), 2.5 if shapes.dim == 2 else 0.8
    )


@seeds
def test_containment_is_proven_only_where_a_linear_program_agrees(seed):
    random, dim = np.random.default_rng(seed), 2 + seed % 3
    vertices, points = random.normal(size=(12, dim)), 0.7 * random.normal(size=(40, dim))
    outer = Polytopes(np.tile(vertices, (40, 1)), np.full(40, 12), np.full((40, dim), 1e-9))
    mesh = Delaunay(vertices)
    corners = mesh.simplices[mesh.find_simplex(points)]
    lifted = np.c_[vertices, np.ones(12)][corners].transpose(0, 2, 1)
    proposal = corners, np.linalg.solve(lifted, np.c_[points, np.ones(40)][..., None])[..., 0]
    rows = np.vstack([vertices.T, np.ones(12)])
    true = np.array(
        [linprog(np.zeros(12), A_eq=rows, b_eq=np.r_[p, 1]).status == 0 for p in points]
    )
    assert (Polytopes.at(points).within(outer, *proposal) == true).all()
    nonsense = random.integers(-50, 50, (40, 3)), random.normal(size=(40, 3))
    assert not Polytopes.at(points).within(outer, *nonsense)[~true].any()


def test_a_piece_stays_whole_where_qhull_fails(monkeypatch):
    def fail(*_, **__):
        raise scipy.spatial.QhullError

    _, shapes, _, directions = piece(2, 150)
    monkeypatch.setattr(scipy.spatial, "ConvexHull", fail)
    found = thinned(Polytopes.join([shapes, shapes]), 10, 0.05)
    assert found.counts.tolist() == [shapes.counts[0]] * 2
    assert (support(found, directions) == support(shapes, directions)).all()
