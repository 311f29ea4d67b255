"""Outward maps, cuts and containment of convex pieces, against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from convex_pieces import assert_just_holds, piece, seeds, support
from rationals import exact
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from symreach.kernel.polytopes import Polytopes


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
