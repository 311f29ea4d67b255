"""The pendulum of Siefert, Bird, Koeln, Jain and Pangborn."""

import numpy as np
import pytest
import sympy as sp
from examples import DOMAIN, START, paper_model, paper_tube, pendulum, pendulum_paths, u, x1, x2
from oracles import milp_support, plain

import symreach as sr
from benchmarks import by_hand

pytestmark = pytest.mark.slow

# max |x1| and max |x2| at steps 1 to 12, with 21 vertices and a band of 0.02.
TABLE = np.array([
    [3.1516, 2.9635, 2.5763, 2.0086, 1.3604, 0.8502,
     0.5607, 0.3743, 0.2582, 0.1879, 0.1419, 0.1093],
    [2.1209, 4.1320, 5.9346, 6.5461, 5.5137, 3.8694,
     2.4220, 1.4351, 0.9040, 0.5975, 0.4140, 0.3000],
]).T  # fmt: skip


def test_the_bounds_hold_every_trajectory_and_are_no_wider_than_the_table():
    (lower, upper), paths = paper_tube().bounds(), pendulum_paths(100_000, 12)
    assert ((lower[:, None] <= paths) & (paths <= upper[:, None])).all()
    assert (np.maximum(-lower, upper)[1:] <= TABLE + 5e-5).all()
    assert all(paper_tube()[k].contains(paths[k, :5000]).all() for k in range(13))


def test_the_band_is_the_true_error_of_the_grid():
    assert 0 < paper_model().error[x1] < 1e-13  # the rounding of an affine row
    assert 2 * 0.019643 < paper_model().error[x2] < 2 * 0.0197
    sine, saturation = paper_model().leaves
    assert (sine.expression, sine.cells, saturation.cells, saturation.error) == (
        "sin(x1)",
        20,
        3,
        0,
    )
    assert sine.mesh == pytest.approx(np.linspace(-4, 4, 21))


def test_the_sets_built_by_hand_match_the_table_through_milp():
    for states, row in zip(by_hand.reachable_sets(3)[1:], TABLE, strict=False):
        lower, upper = states.bounds()
        assert np.r_[-lower, upper] == pytest.approx(np.tile(row, 2), abs=6e-5)
    assert [len(states.pieces()) for states in by_hand.reachable_sets(2)[1:]] == [18, 50]


def test_the_matrices_grow_linearly_and_stay_within_the_papers():
    sizes = np.array([(Z.ng, Z.nb, Z.nc) for Z in paper_tube()])
    assert (np.diff(sizes, 2, axis=0) == 0).all()
    assert (sizes[12] <= (700, 276, 450)).all()
    assert (*paper_tube()[12].Gc.shape, *paper_tube()[12].Ab.shape) == (2, *sizes[12][[0, 2, 1]])


def test_leaving_the_domain_names_the_step_the_state_and_the_range():
    model = pendulum().compile(DOMAIN | {x2: (-5, 5)}, cells=20, error="uniform")
    with pytest.raises(
        sr.DomainError, match=r"step 3 leaves the domain of x2, \[-5, 5\]: it needs \[-5.93"
    ):
        model.reach(START, 12)
    assert model.reach(START, 12, check=False).bounds().upper[4, 1] < 6.5


def test_a_law_that_leaves_the_input_range_is_a_domain_error():
    system = sr.System(
        {x1: x1 + 0.1 * x2, x2: sp.sin(x1) + x2 + 0.1 * u},
        control={u: -17.6 * x1 - 5.61 * x2},
        inputs={u: (-20, 20)},
    )
    model = system.compile(DOMAIN, cells=20)
    with pytest.raises(sr.DomainError, match=r"step 0, the control law leaves the range of u"):
        model.reach(START, 3)
    with pytest.raises(sr.DomainError, match="-20 <= u <= 20"):
        system.reach(START, 3)
    assert len(model.reach({x1: (-0.5, 0.5), x2: 0}, 5)) == 6
    assert not model.phi.contains([3, 0, 3, np.sin(3) - 5.28])


def test_phi_is_theorem_2_and_the_successor_is_theorems_1_and_3():
    model, start = paper_model(), sr.box([0.5, -1], [2, 1])
    phi = plain(model.psi).intersect(plain(model.theta), np.eye(3, 5)).project([0, 1, 3, 4])
    closed = phi.intersect(start, np.eye(2, 4)).project([2, 3])
    opened = (
        plain(model.psi).intersect(start.product(sr.box([-3], [5])), np.eye(3, 5)).project([3, 4])
    )
    for d in np.random.default_rng(0).normal(size=(4, 4)):
        assert model.phi.support(d) == pytest.approx(milp_support(phi, d), abs=1e-5)
        assert model.successor(start).support(d[:2]) == pytest.approx(
            milp_support(closed, d[:2]), abs=1e-5
        )
        assert model.successor(start, {u: (-3, 5)}).support(d[:2]) == pytest.approx(
            milp_support(opened, d[:2]), abs=1e-5
        )
    assert (model.psi.names, model.theta.names) == (
        ("x1", "x2", "u", "x1⁺", "x2⁺"),
        ("x1", "x2", "u"),
    )


def test_a_long_horizon_has_exact_bounds_but_too_many_pieces_to_list():
    tube, paths = paper_model().reach(START, 120), pendulum_paths(500, 120)
    lower, upper = tube.bounds()
    assert ((lower[:, None] <= paths) & (paths <= upper[:, None])).all()
    assert upper[:13] == pytest.approx(paper_tube().bounds().upper, abs=1e-7)
    assert tube[120].contains(paths[120]).all()
    assert not tube[120].contains(upper[120])
    with pytest.raises(sr.SolverError, match="more than 50,000 convex pieces"):
        tube[120].pieces()
    outer = tube[120].enclosure(4)
    assert outer.nb <= 4 and outer.contains(tube[120].sample(200, seed=0)).all()
    assert outer.bounds().upper == pytest.approx(upper[120], rel=0.01)
    assert (tube[120] & {x1: (0.5, 1)}).is_empty()


def test_bounds_from_merged_pieces_are_those_of_all_pieces():
    merged = paper_model().reach(START, 14)[14].bounds().upper
    corners = np.vstack(
        [
            piece._structure.members[0].corners
            for piece in paper_model().reach(START, 14)[14].pieces()
        ]
    )
    assert merged == pytest.approx(corners.max(axis=0), abs=1e-7)


def test_reduce_brings_the_last_set_down_to_the_papers_size():
    last = paper_tube()[12].reduce()
    assert last.ng <= 250 and last.nb <= 100 and last.nc <= 145
    fourth = paper_tube()[4]
    for d in np.array([[0, 1], [1, 0.3], [-1, -0.6]]):
        assert milp_support(fourth.reduce(), d) == pytest.approx(fourth.support(d), abs=1e-5)
