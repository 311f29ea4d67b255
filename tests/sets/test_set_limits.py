"""Flat, long and many-faced sets get their answer, or a documented refusal."""

from itertools import combinations

import numpy as np
import pytest
from examples import START, paper_model
from scipy.spatial import ConvexHull

import symreach as sr
from symreach.algorithms.hybrid_zonotope.successors import general, planar
from symreach.sets import difference, hull
from symreach.solve.mixed import MixedProgram

pytestmark = pytest.mark.slow


def test_equalities_may_be_pairs_of_inequalities():
    H = np.array([[1, -1, 0], [0, 1, -1], [1, 0, 0]])
    segment = sr.polytope(np.vstack([H, -H]), [0, 0, 1, 0, 0, 0])
    assert np.sort(segment.vertices()[0], axis=0) == pytest.approx(np.outer([0, 1], [1, 1, 1]))
    assert segment.contains([[0.5] * 3, [0.5, 0.5, 0.501]]).tolist() == [True, False]


@pytest.mark.parametrize("seed", range(60))
def test_a_flat_parallelotope_from_its_faces_has_its_bounds(seed):
    random = np.random.default_rng(seed)
    dim, size = 2 + seed % 4, 2.0 ** random.choice([-30, 0, 30])
    H = np.eye(dim) + np.triu(random.integers(-2, 3, (dim, dim)), 1)
    H = H[:, random.permutation(dim)]
    low = size * random.integers(-3, 4, dim) * random.choice([0, 1, 2**20])
    high = low + size * random.integers(1, 4, dim) * (random.random(dim) < 0.4)
    inverse = np.linalg.inv(H).round()
    middle, reach = inverse @ (low + high) / 2, np.abs(inverse) @ (high - low) / 2
    found = sr.polytope(np.vstack([H, -H]), np.r_[high, -low])
    assert np.array(found.bounds()) == pytest.approx(
        np.array([middle - reach, middle + reach]), abs=1e-5 * size, rel=0
    )
    assert found.contains(np.array([middle, inverse @ low, inverse @ high])).all()


TRIANGLE = sr.polytope(vertices=[[0, 0], [1, 0], [0, 1]])


def test_pontryagin_difference_by_a_triangle():
    eroded = sr.box([-2, -2], [2, 2]).pontryagin_difference(TRIANGLE)
    assert np.ravel(eroded.bounds()) == pytest.approx([-2, -2, 1, 1])
    assert eroded.volume() == pytest.approx(9)


@pytest.mark.parametrize("shift", [0, 50])
def test_pontryagin_difference_of_and_by_sets_that_are_not_convex(shift):
    corner = sr.box([0, 0], [4, 2]) | sr.box([0, 0], [2, 4])
    # The triangle clears the inner corner while x + y <= 3, which adds half a unit square.
    eroded = corner.pontryagin_difference(TRIANGLE + np.full(2, shift))
    assert eroded.volume() == pytest.approx(5.5)
    assert eroded.contains(np.array([[1.4, 1.4], [1.6, 1.6]]) - shift).tolist() == [True, False]
    ends = sr.box([shift], [shift]) | sr.box([shift + 3], [shift + 3.5])
    both = (sr.box([0], [1]) | sr.box([3], [4])).pontryagin_difference(ends)
    assert np.ravel(both.bounds()) + shift == pytest.approx([0, 0.5], abs=1e-7)


def test_a_zonotope_of_six_dimensions_has_its_volume_and_vertices():
    G = np.random.default_rng(0).normal(size=(6, 9))
    whole = sr.zonotope(G, np.zeros(6))
    tiles = sum(abs(np.linalg.det(2 * G[:, pick])) for pick in combinations(range(9), 6))
    assert whole.volume() == pytest.approx(tiles)
    # Half of it is no zonotope, so its facets are found.
    assert whole.intersect_halfspaces(np.ones((1, 6)), [0]).volume() == pytest.approx(tiles / 2)


@pytest.mark.parametrize("dim", [3, 4])
def test_the_volume_of_a_zonotope_is_that_of_its_corners(dim):
    G = np.random.default_rng(dim).normal(size=(dim, 6))
    signs = 2.0 * np.array(list(np.ndindex((2,) * 6))) - 1
    assert sr.zonotope(G, np.ones(dim)).volume() == pytest.approx(ConvexHull(signs @ G.T).volume)
    assert sr.zonotope(np.vstack([G, G[0] / 3 + G[1]]), np.ones(dim + 1)).volume() == 0


@pytest.mark.parametrize("query", ["volume", "vertices"])
def test_too_many_facets_are_refused_before_qhull_gets_a_large_job(query, monkeypatch):
    sizes = []

    def monitored(points, **options):
        sizes.append(len((found := ConvexHull(points, **options)).simplices))
        return found

    monkeypatch.setattr("scipy.spatial.ConvexHull", monitored)
    large = sr.zonotope(np.random.default_rng(0).normal(size=(7, 40)), np.zeros(7))
    with pytest.raises(sr.SolverError, match="20,000 facets"):
        getattr(large, query)(time_limit=2)
    assert max(sizes) < 3 * hull.MOST_FACETS


@pytest.mark.parametrize("query", ["volume", "vertices"])
def test_volume_and_vertices_keep_to_their_time_limit(query, clock):
    clock.tick = 0.1
    given = sr.zonotope(np.random.default_rng(0).normal(size=(7, 28)), np.zeros(7))
    with pytest.raises(sr.SolverError, match="time limit"):
        getattr(given, query)(time_limit=2)
    assert clock.now < 2.5


SQUARE = sr.box([-1, -1], [1, 1])
LISTING = {
    "pieces": lambda given: given.pieces(time_limit=0),
    "pieces by count": lambda given: given.pieces(limit=2),
    "vertices": lambda given: given.vertices(time_limit=0),
    "volume": lambda given: given.volume(time_limit=0),
    "nearest": lambda given: given.nearest([0, 0], time_limit=0),
    "convex_hull": lambda given: given.convex_hull(time_limit=0),
    "is_subset": lambda given: given.is_subset(2 * given, time_limit=0),
    "difference": lambda given: SQUARE.difference(given, time_limit=0),
    "complement": lambda given: given.complement(SQUARE, time_limit=0),
    "pontryagin": lambda given: given.pontryagin_difference(SQUARE, time_limit=0),
    "subtraction": lambda _: SQUARE.pieces()[0].difference(TRIANGLE.pieces()[0], time_limit=0),
}


@pytest.mark.parametrize("name", LISTING)
def test_a_limit_on_pieces_is_a_plain_solver_error(name):
    with pytest.raises(sr.SolverError) as caught:
        LISTING[name](paper_model().reach(START, 3, check=False)[3])
    assert caught.type is sr.SolverError


@pytest.mark.parametrize("query", ["bounds", "sample", "reduce"])
def test_so_is_a_step_with_no_room_for_any_method(query, monkeypatch):
    for engine in (planar, general):
        monkeypatch.setattr(engine, "MOST_ENTRIES", -1)
    with pytest.raises(sr.SolverError) as caught:
        getattr(paper_model().reach(START, 3, check=False)[3], query)()
    assert caught.type is sr.SolverError


def test_is_subset_answers_where_it_need_not_list_every_piece(monkeypatch):
    monkeypatch.setattr(difference, "PIECE_LIMIT", 20)
    tube = paper_model().reach(START, 6)
    assert not tube[3].is_subset(tube[6]) and not tube[3].is_subset(SQUARE)
    assert tube[6].is_subset(20 * SQUARE) and tube[6].is_subset(tube[6])
    with pytest.raises(sr.SolverError, match="more than 20 convex pieces") as caught:
        tube[6].is_subset(1 * tube[6])
    assert caught.type is sr.SolverError


def test_a_models_set_trusts_a_milp_solver_only_by_name(monkeypatch):
    asked = []
    monkeypatch.setattr(planar.Planar, "budgets", (1,))
    monkeypatch.setattr(planar, "TIGHT", -1.0)  # so that no cover settles the query
    monkeypatch.setattr("symreach.solve.mixed.TREE_NODES", 0)
    monkeypatch.setattr(MixedProgram, "_ask", lambda *_: asked.append(1) or (np.inf, True))
    states = paper_model().reach(START, 2, check=False)[2]
    points = np.array(np.meshgrid(np.linspace(-3, 3, 4), np.linspace(-3, 3, 4))).reshape(2, -1).T
    states.bounds(), states.contains(points)
    assert not asked
    states.bounds(solver="highs")
    assert asked
