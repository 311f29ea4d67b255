"""Unions of pieces at hand: every kind of storage answers alike, in any dimension."""

import json
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from symreach.common.budget import Deadline
from symreach.io import records
from symreach.sets.convex import ConstrainedZonotope
from symreach.sets.lazy import Plain, Query
from symreach.sets.unions import Listed, PolytopeUnion, ZonotopeUnion

QUERY = Query(Deadline(None))
# Three boxes; the last is flat.
LOWER = np.array([[0.0, 0, 0], [2, 0, 1], [9, 9, 5]])
UPPER = np.array([[1.0, 1, 1], [3, 2, 2], [10, 11, 5]])
CORNERS = np.array(
    [c for box in zip(LOWER, UPPER, strict=True) for c in product(*np.transpose(box))]
)
UNIONS = {
    "listed": Listed(tuple(map(ConstrainedZonotope.between, LOWER, UPPER)), 3),
    "zonotopes": ZonotopeUnion(
        (LOWER + UPPER) / 2, (UPPER - LOWER)[:, :, None] / 2 * np.eye(3), LOWER, UPPER
    ),
    "polytopes": PolytopeUnion(CORNERS, np.full(3, 8), np.zeros(3)),
}
every_union = pytest.mark.parametrize("union", UNIONS.values(), ids=UNIONS)
exact = np.vectorize(Fraction, otypes=[object])


@every_union
def test_supports_and_members_are_those_of_the_boxes(union):
    directions = np.random.default_rng(0).normal(size=(4, 3))
    truth = (CORNERS @ directions.T).max(axis=0)
    assert union.support(directions, QUERY).values == pytest.approx(truth)
    assert Plain(union.matrices).support(directions, QUERY).values == pytest.approx(truth)
    points = np.array([[1, 1, 1], [2.5, 1, 1.5], [9.5, 10, 5], [1.5, 0.5, 1], [9.5, 10, 5.001]])
    assert union.contains(points, QUERY).values.tolist() == [True, True, True, False, False]


@every_union
def test_merging_joins_neighbours_and_loses_no_corner(union):
    merged = union.merged(2)
    assert merged.count == 2
    assert merged.contains(np.vstack([CORNERS, [1.5, 0.5, 1]]), QUERY).values.all()
    assert not merged.contains(np.array([[6.0, 6, 3]]), QUERY).values.any()
    assert [union.cover(most, QUERY).exact for most in (2, 3)] == [False, True]


@pytest.mark.parametrize("coordinates", [[1], [2, 0], [2, 1, 0]])
def test_the_shadow_of_polytopes_is_their_projection(coordinates):
    cover = UNIONS["polytopes"].shadow(coordinates, 10, QUERY)
    boxes = np.array([piece.box for piece in cover.pieces])
    assert cover.exact
    assert boxes == pytest.approx(np.stack([LOWER, UPPER], axis=1)[..., coordinates])


def test_a_point_in_a_polytopes_box_may_be_outside_it():
    simplex = PolytopeUnion(np.eye(4, 3), np.array([4]), np.full(3, 0.01))
    points = np.array([[0.34] * 3, [0.35] * 3])
    assert simplex.contains(points, QUERY).values.tolist() == [True, False]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_union_of_no_polytopes_is_empty(dim):
    union = PolytopeUnion(np.zeros((0, dim)), np.zeros(0, dtype=int), np.zeros(dim))
    assert (union.support(np.eye(dim), QUERY).values == -np.inf).all()
    assert not union.contains(np.zeros((1, dim)), QUERY).values.any()
    assert union.shadow([0, 1], 5, QUERY).pieces == []


@pytest.mark.parametrize("seed", range(20))
def test_polytopes_round_their_supports_and_images_outwards(seed):
    random = np.random.default_rng(seed)
    points, matrix = 1e6 + random.normal(size=(5, 4)), random.normal(size=(3, 4))
    margin, offset = random.choice([0, 1e8]) * random.random(4), random.normal(size=3)
    union = PolytopeUnion(points, np.array([5]), margin)
    truth = (exact(points) @ exact(matrix).T).max(axis=0) + exact(abs(matrix)) @ exact(margin)
    assert (truth <= exact(union.support(matrix, QUERY).values)).all()
    image = union.pieces(1, QUERY)[0].mapped(matrix, offset)
    assert (truth + exact(offset) <= exact(image.corners).max(axis=0) + exact(image.margin)).all()


def test_polytopes_and_their_pieces_survive_saving():
    union = UNIONS["polytopes"]
    document, *pools = records.encode((union, Listed(tuple(union.pieces(3, QUERY)), 3)))
    for loaded in records.decode(json.loads(json.dumps(document)), *pools):
        assert loaded.support(np.eye(3), QUERY).values == pytest.approx([10, 11, 5])
