"""`compile_for`, against NumPy simulations and `scipy.optimize.milp` on the raw matrices."""

import pickle

import numpy as np
import pytest
import sympy as sp
from examples import (
    KINKED,
    SMOOTH,
    START,
    numeric,
    p,
    pendulum,
    pendulum_paths,
    random_formula,
    random_points,
    u,
    w,
    x,
    y,
    z,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import milp_distance, milp_support

import symreach as sr
from benchmarks import problems

t, n = sp.Symbol("t"), sp.Symbol("n", integer=True)


def tube_for(system, start, steps, **options):
    return system.compile_for(start, steps, **options).reach(start, steps)


def assert_holds(tube, paths):
    """`paths` is shaped (steps + 1, count, states). The last set is read as raw matrices too."""
    (lower, upper), spare = tube.bounds(), 1e-12 * np.abs(paths).max()
    assert ((lower[:, None] - spare <= paths) & (paths <= upper[:, None] + spare)).all()
    for state in paths[-1, [paths[-1, :, 0].argmin(), paths[-1, :, -1].argmax()]]:
        assert milp_distance(tube[-1], state) < 1e-5


@pytest.mark.slow
@settings(max_examples=20)
@given(st.integers(0, 2**32), st.sampled_from(["sos", "incremental", "logarithmic"]))
def test_no_trajectory_of_a_random_system_is_outside_the_matrices(seed, encoding):
    random, unary = np.random.default_rng(seed), SMOOTH + KINKED
    rows = {s: s / 2 + random_formula(random, [x, y, w], 1, unary) / 3 for s in (x, y)}
    start, noise = {x: (0.2, 0.7), y: (-0.6, -0.3)}, (-0.02, 0.03)
    tube = tube_for(sr.System(rows, disturbances={w: noise}), start, 3, rtol=0.3, encoding=encoding)
    step, paths = numeric([x, y, w], rows.values()), [random_points(random, start.values(), 300)]
    for _ in range(3):
        paths.append(step(np.hstack([paths[-1], random_points(random, [noise], 300)])))
    assert_holds(tube, np.array(paths))
    assert tube[3].contains(paths[-1][:5]).all()


@pytest.mark.slow
@pytest.mark.parametrize("make", problems.FROM_THE_LITERATURE[:-1])
def test_models_from_the_literature_converge_and_their_gap_is_true(make):
    problem = make()
    problem.steps = min(problem.steps, 20)
    tube = tube_for(problem.system(), problem.initial, problem.steps, rtol=0.1)
    paths, (lower, upper) = problem.simulate(*problem.draw(2000, 0)), tube.bounds()
    assert tube.converged
    assert ((lower[:, None] - 1e-12 <= paths) & (paths <= upper[:, None] + 1e-12)).all()
    least, greatest = problem.system().reach(problem.initial, problem.steps).bounds()
    assert (upper - lower - tube.gap <= greatest - least + 1e-9).all()
    assert (tube.gap <= 0.1 * (upper - lower) + 0.0011 * (upper - lower).max(axis=0)).all()


def test_the_matrices_follow_the_shape_and_not_only_the_box():
    tube, paths = tube_for(pendulum(), START, 4), pendulum_paths(4000, 4)
    assert_holds(tube, paths)
    for direction in ([2, 1], [2, -1]):
        real = paths[4] @ direction
        found = milp_support(tube[4], direction)
        assert real.max() - 1e-6 <= found <= real.max() + 0.025 * np.ptp(real)
        assert tube[4].support(direction) == pytest.approx(found, abs=1e-5)


@pytest.mark.parametrize("rtol", [0.2, 0.02])
def test_the_meshes_meet_the_tolerance_without_the_cuts_of_each_step(rtol):
    model = pendulum().compile_for(START, 12, rtol=rtol)
    same = sr.box([-np.pi, -0.1], [np.pi, 0.1])  # given in another way, so nothing is cut
    tube, real = model.reach(same, 12), np.ptp(pendulum_paths(20_000, 12), axis=1)
    assert tube.gap is None and tube.converged is None
    excess = np.ptp(tube.bounds(), axis=0) / real - 1
    assert rtol / 20 < excess.max() <= rtol


def test_cells_go_where_the_trajectories_stay():
    model = sr.System({x: sp.sin(x) / 2}).compile_for({x: (-3, 3)}, 6)
    cells = model._system.dynamics.stages[0].vertices[..., 0]
    lengths = np.ptp(cells, axis=1)
    distances = np.abs(cells).min(axis=1)
    assert lengths[distances < 0.5].mean() < lengths[distances > 1].mean() / 2


def test_the_sets_grow_linearly_and_hold_only_the_cells_that_each_step_meets():
    model = sr.System({x: x + 0.3 + sp.sin(3 * x) / 20}).compile_for({x: (0, 0.2)}, 24, rtol=0.02)
    growth = np.diff([states.nb for states in model.reach({x: (0, 0.2)}, 24)])
    assert 0 < growth.max() < model.phi.nb / 8


def test_a_neuron_takes_a_binary_only_at_a_step_where_it_may_switch():
    system = sr.System({x: x + 1, y: sp.Max(x, 0)})
    tube = tube_for(system, {x: (-2.25, -1.5), y: 0}, 5)
    assert np.diff([states.nb for states in tube]).tolist() == [0, 0, 1, 0, 0]
    # Over [-0.25, 0.5], the least triangle is 1/6 high at 0.
    middle = tube[3].convex_relaxation().slice({x: 1})
    assert milp_support(middle, np.eye(middle.dim)[-1]) == pytest.approx(1 / 6, abs=1e-3)


MODELS = {
    "point": (sr.System({x: x + y / 10, y: y - sp.sin(x) / 10}), {x: 1, y: 0}, 30),
    "root at its edge": (sr.System({x: x + 0.2 - sp.sqrt(x) / 5}), {x: (0, 1)}, 3),
    "time": (sr.System({x: x / 2 + 1 / (5 - t)}, time=t), {x: (1, 2)}, 5),
    "one timed step": (sr.System({x: x / 2 + sp.cos(t)}, time=t), {x: (1, 2)}, 1),
    "undefined between the steps": (
        sr.System({x: y, y: x, z: sp.sqrt(x + y) + t}, time=t),
        {x: (-1, -0.9), y: (2, 2.1), z: 0},
        3,
    ),
    "counter": (sr.System({n: n + 1, x: x / 2 + sp.sin(n)}), {n: 0, x: (0.5, 1)}, 12),
    "mode": (
        sr.System({y: sp.Piecewise((1, x > 1.3), (y, True)), x: x + 0.5 - y}),
        {y: 0, x: (0, 0.5)},
        5,
    ),
    "relay": (sr.System({x: sp.sin(x) - sp.sign(x) / 3}), {x: (0.2, 0.9)}, 4),
    "parameter": (sr.System({x: p * sp.sin(x)}, parameters={p: (0.8, 1)}), {x: (0.5, 1)}, 4),
    "free input": (sr.System({x: sp.sin(x) + u}, inputs={u: {0, 0.5}}), {x: (0.5, 1)}, 3),
    "table": (sr.System({x: sr.interp(x, [0, 1, 2, 4], [1, 3, 0.5, 2])}), {x: (0.2, 0.9)}, 3),
    "two arguments": (sr.System({x: sp.atan2(y, x), y: y / 2}), {x: (1, 2), y: (1, 2)}, 2),
    "flow": (
        sr.System.discretize({x: y, y: -sp.sin(x)}, 0.2, method="exact"),
        {x: (1, 1.2), y: 0},
        3,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model_converges_and_holds_its_trajectories(name):
    system, start, steps = MODELS[name]
    ranges = [np.resize(span, 2) for span in start.values()]
    starts = random_points(np.random.default_rng(0), ranges, 30)
    tube = tube_for(system, start, steps, rtol=0.1)
    assert tube.converged
    assert_holds(tube, system.simulate(starts, steps, seed=0))


def test_a_whole_number_may_grow_past_what_can_be_counted():
    tube = tube_for(sr.System({y: 1000 * y, x: x / 2}), {y: 1, x: (0.5, 1)}, 7)
    assert tube.bounds().upper[7] == pytest.approx([1e21, 1 / 128])


def test_no_steps_give_the_start():
    tube = tube_for(sr.System({x: sp.sin(x)}), {x: (1, 2)}, 0)
    assert np.ravel(tube.bounds()) == pytest.approx([1, 2]) and tube.converged


def test_only_the_same_start_and_no_more_steps_get_the_cuts():
    model = sr.System({x: sp.sin(x)}).compile_for({x: (0.5, 2)}, 3)
    assert model.reach({"x": (0.5, 2)}, 2).gap.shape == (3, 1)
    assert model.reach({x: (0.5, 2)}, 4, check=False).gap is None
    wider = model.reach({x: (0.46, 2)}, 1)
    assert wider.gap is None and [np.sin(0.46)] in wider[1]


@pytest.mark.slow
def test_two_conditions_that_the_same_boxes_cover_are_two_starts():
    box, ripple = {x: (0, 1), y: (0, 1)}, sp.cos(1000 * x) + sp.cos(1000 * y)
    model = sr.System({x: x / 2, y: y}).compile_for([box, ripple >= 1], 1, rtol=0.5)
    assert model.reach([box, ripple >= 1], 1).converged
    assert model.reach([box, ripple <= -1], 1).gap is None


def test_a_model_keeps_its_tube_in_a_file_and_a_pickle(tmp_path):
    model = pendulum().compile_for(START, 3, encoding="logarithmic")
    model.save(tmp_path / "model.npz")
    (tube := model.reach(START, 3)).save(tmp_path / "tube.npz")
    copies = sr.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))
    for copy in (sr.load(tmp_path / "tube.npz"), *(own.reach(START, 3) for own in copies)):
        assert copy.converged and np.array_equal(copy.gap, tube.gap)
        assert not (copy[3].Ab != tube[3].Ab).nnz
        assert copy[3].support([2, 1]) == tube[3].support([2, 1])


def test_a_tolerance_past_the_limit_on_cells_names_the_leaf():
    system, start = sr.System({x: 2 * x + sp.sin(x), y: sp.tanh(y)}), {x: (1, 1.1), y: (0, 1)}
    with pytest.warns(sr.LooseResultWarning, match=r"move x by .* most by the leaf sin\(x\)"):
        tube = tube_for(system, start, 20)
    lower, upper = tube.bounds()
    assert not tube.converged
    assert (lower <= (path := system.simulate([1.05, 0.5], 20))).all() and (path <= upper).all()


@pytest.mark.parametrize("readings", [60, 100])
def test_a_time_limit_leaves_a_sound_model_that_warns(readings, clock):
    clock.on_reading = lambda: setattr(clock, "now", 10.5 * (clock.readings > readings))
    with pytest.warns(sr.LooseResultWarning, match="time limit"):
        model = pendulum().compile_for(START, 4, rtol=0.001, time_limit=10)
    tube = model.reach(START, 4)
    assert not tube.converged
    assert_holds(tube, pendulum_paths(200, 4))


def test_a_real_trajectory_that_breaks_a_formula_is_a_domain_error():
    with pytest.raises(sr.DomainError, match="log"):
        sr.System({x: sp.log(x)}).compile_for({x: (1, 2)}, 3)
