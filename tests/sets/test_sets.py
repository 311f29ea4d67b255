"""Set algebra and queries, against brute force over the binaries."""

import re
import sys

import numpy as np
import pytest
from examples import x, y, z
from hypothesis import given
from hypothesis import settings as with_settings
from hypothesis import strategies as st
from oracles import Brute, milp_support, plain, random_set
from scipy import sparse

import symreach as sr
from benchmarks import by_hand

pytestmark = pytest.mark.slow

SEEDS = range(6)
# A scale for each axis and a shift: plain, far from the origin, and badly scaled.
FRAMES = [((1, 1), (0, 0)), ((1, 1), (1e6, -3e6)), ((1e-5, 1e5), (0, 2e5))]


def framed(given, frame):
    return np.diag(frame[0]) @ given + frame[1]


def check_against(result, distance, frame, random, spread=3.0):
    """`distance` is zero on the right set, before it is put in its frame."""
    points = random.uniform(-spread, spread, (25, 2))
    if not result.is_empty():
        points = np.vstack([points, (result.sample(10, seed=0) - frame[1]) / frame[0]])
    for point, found in zip(points, result.contains(points * frame[0] + frame[1]), strict=True):
        assert distance(point) < 1e-6 if found else distance(point) > 0


@pytest.fixture(params=["matrices", "pieces"])
def held(request):
    """Each test runs on bare matrices, and on sets that know their pieces."""

    def hold(given):
        first, *rest = given.pieces()
        return given if request.param == "matrices" else first.union(*rest)

    return hold


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("seed", SEEDS)
def test_queries_match_brute_force(seed, frame):
    random = np.random.default_rng(seed)
    base = random_set(random, nb=3, nc=seed % 3)
    brute, moved = Brute(base), framed(base, frame)
    assert len(moved.pieces()) == len(brute.parts)
    for solver in ("auto", "certified", "highs", "scip"):
        d = random.normal(size=2)
        found = (
            moved.support(d / frame[0], solver=solver, time_limit=None) - (d / frame[0]) @ frame[1]
        )
        assert -1e-8 <= found - brute.support(d) <= 1e-5
    check_against(moved, brute.distance, frame, random)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("seed", range(3))
def test_operations_match_brute_force(seed, frame, held):
    random = np.random.default_rng(10 + seed)
    A, B = random_set(random), random_set(random, nb=1)
    a, b, first, second = Brute(A), Brute(B), held(framed(A, frame)), held(framed(B, frame))
    H, h = random.normal(size=(2, 2)), random.uniform(0, 1, 2)
    cut = first.intersect_halfspaces(H / frame[0], h + (H / frame[0]) @ frame[1])
    check_against(first & second, lambda q: max(a.distance(q), b.distance(q)), frame, random)
    check_against(first | second, lambda q: min(a.distance(q), b.distance(q)), frame, random)
    check_against(cut, lambda q: max(a.distance(q), *(H @ q - h)), frame, random)
    check_against(first.reduce(), a.distance, frame, random)
    check_against(plain(first.reduce()), a.distance, frame, random)
    d, e = random.normal(size=(2, 2))
    scaled, shift = d / frame[0], (d / frame[0]) @ frame[1]
    assert (first + second).support(scaled) - 2 * shift == pytest.approx(
        a.support(d) + b.support(d), abs=1e-6
    )
    assert first.product(B).support(np.r_[scaled, e]) - shift == pytest.approx(
        a.support(d) + b.support(e), abs=1e-6
    )
    hull = (first | second).convex_hull()
    assert hull.nb == 0 and hull.support(scaled) - shift == pytest.approx(
        max(a.support(d), b.support(d)), abs=1e-6
    )
    assert first.convex_relaxation().support(scaled) - shift >= a.support(d) - 1e-8
    assert first.project([1]).bounds().upper[0] == pytest.approx(
        a.support(np.array([0, 1])) * frame[0][1] + frame[1][1], abs=1e-6 * frame[0][1]
    )
    outer = first.enclosure(2)
    assert outer.nb <= 2 and first.is_subset(outer)


@pytest.mark.parametrize("seed", SEEDS)
def test_maps_and_generalized_intersection(seed, held):
    random = np.random.default_rng(20 + seed)
    A, B, R = random_set(random, dim=3, ng=5), random_set(random), random.normal(size=(2, 3))
    a, b, d = Brute(A), Brute(B), random.normal(size=2)
    assert (R @ held(A)).support(d) == pytest.approx(a.support(d @ R), abs=1e-7)
    assert (sparse.csr_array(R) @ (-2 * A)).support(d) == pytest.approx(
        a.support(-2 * d @ R), abs=1e-7
    )
    both, points = held(A).intersect(B, R), A.sample(20, seed=0)
    assert both.contains(points).tolist() == [b.distance(R @ q) < 1e-9 for q in points]
    assert both.support(d @ R) == pytest.approx(milp_support(both, d @ R), abs=1e-6)


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("seed", range(4))
def test_differences_match_brute_force(seed, frame):
    random = np.random.default_rng(30 + seed)
    A, B = random_set(random, nb=1), random_set(random, nb=1)
    a, b, first, second = Brute(A), Brute(B), framed(A, frame), framed(B, frame)
    frame_box, points = framed(sr.box([-2, -2], [2, 2]), frame), random.uniform(-2.5, 2.5, (60, 2))
    inside_a, inside_b = (np.array([part.distance(q) < 1e-9 for q in points]) for part in (a, b))
    moved, rest = points * frame[0] + frame[1], first.difference(second)
    assert (rest.contains(moved) == inside_a & ~inside_b).all()
    assert (
        first.complement(frame_box).contains(moved) == (np.abs(points).max(axis=1) <= 2) & ~inside_a
    ).all()
    assert rest.volume() + (first & second).volume() == pytest.approx(first.volume(), rel=1e-6)
    assert (
        (first & second).is_subset(second)
        and rest.is_subset(first)
        and first.difference(first).is_empty()
    )
    assert first.is_subset(second) == rest.is_empty()


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("seed", range(4))
def test_pontryagin_difference_is_where_the_zonotope_fits(seed, frame):
    random = np.random.default_rng(40 + seed)
    A = sr.zonotope(random.normal(size=(2, 3)), [0, 0])
    A = A | sr.zonotope(random.normal(size=(2, 2)), [1, 1]) if seed else A
    W = sr.zonotope(0.25 * random.normal(size=(2, 1 + seed % 2)), [0.2, -0.1])
    eroded = framed(A, frame).pontryagin_difference(np.diag(frame[0]) @ W)
    points = A.sample(25, seed=0)
    fits = [(W + q).is_subset(A) for q in points]
    assert eroded.contains(points * frame[0] + frame[1]).tolist() == fits
    assert 0 < sum(fits) < len(fits)
    assert all(Brute(A).distance(q + v) < 1e-7 for q in points[fits][:3] for v in W.vertices()[0])


def test_pontryagin_difference_keeps_flat_results_and_sees_gaps():
    unit = sr.box([-1], [1])
    assert np.ravel(sr.box([0], [2]).pontryagin_difference(unit).bounds()) == pytest.approx([1, 1])
    assert sr.box([0], [1.9]).pontryagin_difference(unit).is_empty()
    assert (sr.box([0], [1]) | sr.box([1], [3])).pontryagin_difference(
        unit
    ).volume() == pytest.approx(1)
    assert (sr.box([0], [1.4]) | sr.box([1.6], [3])).pontryagin_difference(unit).is_empty()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_nearest_point_is_in_the_set_and_no_point_is_nearer(seed):
    random = np.random.default_rng(50 + seed)
    A, target = random_set(random, dim=2 + seed % 2, ng=5), random.normal(size=2 + seed % 2) * 3
    best, brute = A.nearest(target), Brute(A)
    assert brute.distance(best) < 1e-8
    # Each piece's own nearest point is certified by the plane through it.
    distances = []
    for piece in A.pieces():
        point = piece.nearest(target)
        assert milp_support(piece, target - point) <= (target - point) @ point + 1e-7
        distances.append(np.linalg.norm(point - target))
    assert np.linalg.norm(best - target) == pytest.approx(min(distances))


@with_settings(max_examples=40)
@given(
    st.lists(st.lists(st.integers(0, 4), min_size=6, max_size=6), min_size=1, max_size=4),
    st.integers(1, 3),
)
def test_the_volume_of_a_union_of_boxes_counts_unit_cells(corners, dim):
    ends = np.sort(np.reshape(corners, (-1, 2, 3))[..., :dim], axis=1)
    filled = np.zeros((4,) * dim)
    for low, high in ends:
        filled[tuple(map(slice, low, high))] = 1
    first, *rest = (sr.box(low, high) for low, high in ends)
    assert first.union(*rest).volume() == pytest.approx(filled.sum(), abs=1e-7)


def test_polytopes_from_both_descriptions():
    corners = np.array([[0, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 1.0]])
    by_vertices = sr.polytope(vertices=np.vstack([corners, [0.1, 0.1, 0.1]]))
    by_faces = sr.polytope(np.vstack([-np.eye(3), [1 / 2, 1 / 3, 1]]), [0, 0, 0, 1])
    for simplex in (by_vertices, by_faces):
        assert sorted(map(tuple, simplex.vertices()[0].round(9) + 0.0)) == sorted(
            map(tuple, corners)
        )
        assert simplex.volume() == pytest.approx(1)
        assert simplex.slice({2: 0.5}).volume() == pytest.approx(0.75)
    assert by_faces.is_subset(by_vertices) and by_vertices.is_subset(by_faces)
    assert sr.polytope([[1], [-1]], [0, -1]).is_empty()
    far = sr.polytope([[1, 0], [-1, 0], [0, 1e6], [0, -1e6]], [1e7 + 1, -1e7, 1, 1])
    assert far.volume() == pytest.approx(2e-6, rel=1e-6)


def test_sos_is_the_union_of_its_simplices():
    roof = sr.sos([[0, 1, 2], [0, 1, 0]], [[1, 0], [1, 1], [0, 1]])
    assert (roof.ng, roof.nb, roof.nc) == (6, 2, 5)
    assert roof.contains([[0.5, 0.5], [1.5, 0.5], [1, 0.5], [1, 0]]).tolist() == [
        True,
        True,
        False,
        False,
    ]


def test_known_answers():
    square = sr.box([0, 0], [1, 1])
    assert square.intersect(sr.box([5], [5]), [[1, 1]]).is_empty()
    touching = sr.box([4], [5]).intersect_halfspaces([[-1]], [-5])
    assert not touching.is_empty() and np.ravel(touching.bounds()) == pytest.approx([5, 5])
    assert sr.zonotope([[1], [1]], [0, 0]).contains([[0.5, -0.5], [0.5, 0.5]]).tolist() == [
        False,
        True,
    ]
    two = (sr.box([-3], [-2]) | sr.box([2], [3])).intersect_halfspaces([[1]], [2.5])
    assert np.sort(np.ravel([piece.bounds() for piece in two.pieces()])) == pytest.approx(
        [-3, -2, 2, 2.5]
    )
    hexagon = sr.box([-1] * 3, [1] * 3).intersect(sr.box([0], [0]), [[1, 1, 1]])
    assert [len(corners) for corners in hexagon.vertices()] == [6]
    assert (
        len((square | sr.box([2, 2], [3, 3])).intersect_halfspaces([[1, 0]], [2 - 1e-8]).pieces())
        == 1
    )


DEGENERATE = {
    "empty": lambda: sr.box([0, 0], [1, 1]) & sr.box([2, 2], [3, 3]),
    "empty by its binaries": lambda: sr.HybridZonotope(
        np.eye(2), [[0], [0]], [0, 0], [[0, 0]], [[1]], [0]
    ),
    "point": lambda: sr.box([0.5, 0.25], [0.5, 0.25]),
    "corner": lambda: sr.box([0, 0], [0.1, 0.3]) & sr.box([0.1, 0.3], [1, 1]),
    "segment": lambda: sr.zonotope([[0.25], [0.125]], [0.5, 0.5]),
    "two points": lambda: sr.HybridZonotope([], [[0.25], [0]], [0.5, 0.5], [], [], []),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_empty_and_flat_sets_work_in_every_operation(name):
    thin, square, empty = DEGENERATE[name](), sr.box([-1, -1], [2, 2]), name.startswith("empty")
    point = sr.box([0, 0], [0, 0])
    alike = [
        thin,
        thin & square,
        thin | thin,
        thin + point,
        thin.reduce(),
        thin.product(square).project([0, 1]),
        np.eye(2) @ thin,
        thin.difference(square + np.array([9, 9])),
        thin.pontryagin_difference(point),
        thin.intersect_halfspaces([[1, 1]], [9]),
        thin.product(square).slice({2: 0, 3: 0}),
        thin.convex_hull(),
        thin.enclosure(2),
    ]
    for same in alike:
        for form in (same, plain(same)):
            assert (
                form.is_empty() == empty == (not form.pieces()) == (form.support([1, 2]) == -np.inf)
            )
            assert np.ravel(form.bounds()) == pytest.approx(np.ravel(thin.bounds()), abs=1e-7)
            assert form.volume() == pytest.approx(0, abs=1e-8) and form.is_subset(square)
            assert not form.contains([1.5, 0])
            if not empty:
                assert form.contains(form.sample(3, seed=0)).all() and form.contains(
                    form.nearest([3, 3])
                )
    assert (thin + square).is_empty() == empty
    assert (thin | square).volume() == pytest.approx(9) == thin.complement(square).volume()
    assert not square.is_subset(thin)
    if empty:
        assert thin.bounds().lower.tolist() == [np.inf] * 2
        with pytest.raises(sr.ModelError, match="empty"):
            thin.sample()


def test_coordinates_go_by_index_name_or_symbol():
    block = sr.box({x: (0, 1), y: (2, 3), z: 4})
    assert block.project([z, "x"]).names == block.project([-1, 0]).names == ("z", "x")
    assert (block & {y: (2.5, 9)}).bounds().lower == pytest.approx([0, 2.5, 4])
    assert (block + {z: 1, y: 0, x: 0}).bounds().upper == pytest.approx([1, 3, 5])
    assert block.slice({y: 2}).names == ("x", "z")


def test_a_set_is_immutable_and_owns_its_data():
    G = np.eye(2)
    square = sr.zonotope(G, [0, 0])
    G[0, 0] = 9
    assert square.support([1, 0]) == pytest.approx(1) and sparse.issparse(square.Gc)
    with pytest.raises(AttributeError):
        square.c = np.ones(2)
    for array in (square.c, square.Gc.data):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_a_time_limit_gives_a_looser_sound_answer_that_says_so(capfd, clock):
    clock.tick = 0.01
    last = by_hand.reachable_sets(12)[12]
    for solver in ("auto", "highs", "scip"):
        with pytest.warns(sr.LooseResultWarning, match="time_limit"):
            assert 0.3 <= last.support([0, 1], time_limit=0.2, solver=solver) < np.inf
    with pytest.warns(sr.LooseResultWarning):
        assert last.contains([0, 0], time_limit=0)
    with pytest.raises(sr.SolverError, match="time limit"):
        last.pieces(time_limit=0.1)
    with pytest.raises(sr.SolverError, match="more than 5 convex pieces"):
        by_hand.reachable_sets(4)[4].pieces(limit=5)
    assert capfd.readouterr() == ("", "")


def test_a_set_joins_a_mathopt_model():
    from ortools.math_opt.python import mathopt

    model, two = mathopt.Model(), sr.box({x: (0, 1), y: (0, 1)}) | sr.box([2, 2], [3, 4])
    a, b = two.add_to(model)
    two.add_to(model, [a + 0.5, b])
    model.add_linear_constraint(a <= 1.9)
    model.maximize(a + b)
    assert mathopt.solve(model, mathopt.SolverType.GSCIP).objective_value() == pytest.approx(1.5)


@pytest.mark.parametrize("add", ["addVars", "addMVar"])
def test_a_set_constrains_gurobi_s_own_containers(add):
    gurobi = pytest.importorskip("gurobipy")
    with gurobi.Env(params={"OutputFlag": 0}) as env, gurobi.Model(env=env) as model:
        point = getattr(model, add)(2, lb=-100, ub=100)
        sr.box([-2, -2], [2, 2]).add_to(model, point)
        model.setObjective(point[0] + point[1], gurobi.GRB.MAXIMIZE)
        model.optimize()
        assert model.ObjVal == pytest.approx(4)


@pytest.mark.parametrize(
    ("ng", "nb", "nc"), [(4, 2, 1), (3, 0, 1), (0, 2, 0), (2, 0, 0), (0, 0, 0), (5, 3, 2)]
)
def test_a_set_joins_a_cvxpy_problem(ng, nb, nc):
    import cvxpy as cp

    given = random_set(random := np.random.default_rng(0), 2, ng, nb, nc)
    point, constraints = given.to_cvxpy()
    for direction in random.normal(size=(3, 2)):
        found = cp.Problem(cp.Maximize(direction @ point), constraints).solve(solver="SCIPY")
        assert found == pytest.approx(milp_support(given, direction), abs=1e-5)


def test_an_empty_set_makes_a_cvxpy_problem_infeasible():
    import cvxpy as cp

    point, constraints = (sr.box([0], [1]) & sr.box([2], [3])).to_cvxpy()
    assert cp.Problem(cp.Maximize(point[0]), constraints).solve(solver="SCIPY") == -np.inf


def test_without_cvxpy_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="pip install cvxpy"):
        sr.box([0], [1]).to_cvxpy()


def test_a_set_joins_a_gurobi_model():
    gurobi = pytest.importorskip("gurobipy")
    two = sr.box({x: (-3, -2), y: (-3, -2)}) | sr.box([2, 2], [3, 4])
    with gurobi.Env(params={"OutputFlag": 0}) as env, gurobi.Model(env=env) as model:
        a, b = two.add_to(model)
        two.add_to(model, [a + 0.5, b])
        two.add_to(model, [2.5, 3])
        two.add_to(model)
        model.addLConstr(a <= 1.9)
        model.setObjective(a + b, gurobi.GRB.MAXIMIZE)
        model.optimize()
        assert model.ObjVal == pytest.approx(-4.5)
        names = [variable.VarName for variable in model.getVars()]
        assert (a.VarName, b.VarName, len(set(names))) == ("x", "y", len(names))


SQUARE = sr.box([0, 0], [1, 1])


@pytest.mark.parametrize(
    ("attempt", "shown"),
    [
        (
            lambda: sr.HybridZonotope(np.eye(3), [], [0, 0], [], [], []),
            "Gc has shape (3, 3), but c has 2",
        ),
        (
            lambda: sr.HybridZonotope(np.eye(2), [], [0, 0], [[1, 1, 1]], [], [0]),
            "Ac has shape (1, 3)",
        ),
        (lambda: sr.zonotope([[np.nan]], [0]), "NaN"),
        (lambda: sr.zonotope([["1"]], [0]), "real numbers"),
        (lambda: sr.zonotope([[1j]], [0]), "real numbers"),
        (lambda: sr.box([0, 2], [1, 1]), "reversed"),
        (lambda: sr.box([0], [1, 1]), "2 entries"),
        (
            lambda: sr.polytope([[1, 0], [-1, 0], [0, 1]], [1, 1, 1]),
            "unbounded: nothing limits coordinate 1 from below",
        ),
        (lambda: sr.sos([[0, 1]], [[1], [1], [1]]), "shape (3, 1)"),
        (lambda: sr.sos([[0, 1]], [[1], [2]]), "only 0 and 1"),
        (lambda: SQUARE + sr.box([0], [1]), "dimension 1, but 2"),
        (lambda: SQUARE & sr.box([0], [1]), "dimension 1, but 2"),
        (lambda: SQUARE | 3, "must be a HybridZonotope"),
        (lambda: np.eye(3) @ SQUARE, "shape (3, 3), but the set has dimension 2"),
        (lambda: SQUARE.intersect(SQUARE, np.ones((1, 2))), "R has shape (1, 2)"),
        (lambda: SQUARE.intersect_halfspaces([[1, 0]], [1, 2]), "2 entries"),
        (lambda: SQUARE.project([2]), "no coordinate 2"),
        (lambda: SQUARE.contains([1, 2, 3]), "shape (1, 3)"),
        (lambda: SQUARE.contains([np.nan, 0]), "NaN"),
        (lambda: SQUARE.support([1, 0], solver="best"), "solver must be one of"),
        (lambda: SQUARE.pontryagin_difference(SQUARE & sr.box([2, 2], [3, 3])), "W is empty"),
    ],
)
def test_bad_input_gets_the_shapes_or_the_cause(attempt, shown):
    with pytest.raises(sr.ModelError, match=re.escape(shown)):
        attempt()


def test_samples_of_a_box_are_even():
    points = sr.box([0, 0, 0, 0], [1, 1, 1, 1]).sample(20_000, seed=0)
    assert np.quantile(points, [0.1, 0.9], axis=0) == pytest.approx(
        np.array([[0.1] * 4, [0.9] * 4]), abs=0.01
    )


def test_an_enclosure_starts_from_the_pieces_themselves_when_they_are_few():
    ring = sr.region((x**2 + y**2 >= 1) & (x**2 + y**2 <= 3), {x: (-2, 2), y: (-2, 2)}, tol=0.1)
    assert np.abs(ring.enclosure(6).bounds()).max() < 3.1**0.5


def test_the_nearest_of_some_points_around_the_target():
    assert sr.box({x: {-20, 10, 30}}).nearest([-1]) == pytest.approx([10])
