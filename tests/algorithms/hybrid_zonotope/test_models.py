"""Compiled models: their sets, their fast path, and what a system may contain."""

import numpy as np
import pytest
import sympy as sp
from examples import (
    KINKED,
    SMOOTH,
    numeric,
    p,
    paper_model,
    pendulum,
    random_formula,
    random_points,
    u,
    w,
    x,
    x1,
    x2,
    y,
    z,
)
from oracles import milp_support, plain
from sympy.physics.mechanics import dynamicsymbols

import symreach as sr
from benchmarks import problems

pytestmark = pytest.mark.slow


def test_the_update_is_simultaneous():
    system, start = sr.System({x: x + y, y: y - x}), {x: (-1, 1), y: (-1, 1)}
    for tube in (system.compile(start).reach(start, 1), system.reach(start, 1)):
        assert np.array(tube.bounds())[:, 1] == pytest.approx(np.array([[-2, -2], [2, 2]]))


def both_ways(system, domain, start, steps):
    return system.compile(domain, tol=1e-3).reach(start, steps), system.reach(
        start, steps, rtol=1e-3
    )


def test_a_cubic_over_two_steps():
    for tube in both_ways(sr.System({x: x - x**3 / 10}), {x: (-1, 1)}, {x: (-1, 1)}, 2):
        lower, upper = tube[2].bounds()
        assert 0.8271 <= upper[0] < 0.8291 and -0.8291 < lower[0] <= -0.8271


def test_a_single_point_is_a_set():
    for tube in both_ways(sr.System({x: sp.sin(x)}), {x: (0, 2)}, {x: 1}, 1):
        assert tube[1].contains([[np.sin(1)], [np.sin(1) + 2e-3]]).tolist() == [True, False]


def test_a_jump_leaves_a_gap():
    system = sr.System({x: sp.Piecewise((x - 1, x > 1), (x, True))})
    for tube in both_ways(system, {x: (0, 2)}, {x: (0.9, 1.1)}, 1):
        assert tube[1].contains([[1e-9], [0.1], [0.9], [1.0]]).all()
        assert not tube[1].contains([[0.5], [0.12], [0.88], [-0.01], [1.01]]).any()


@pytest.mark.parametrize("seed", range(16))
def test_the_fast_path_agrees_with_milp_on_the_same_matrices(seed):
    random = np.random.default_rng(seed)
    states, unary = (x, y, z)[: 1 + seed % 3], SMOOTH[:5] + KINKED[:2] + [sp.sign]
    rows = {s: 0.4 * random_formula(random, states, 0, unary) for s in states}
    rows[x] += (
        0.3
        * random_formula(random, (*states, w) if seed % 4 == 3 else states, 1 + (seed > 9), unary)
        + w
    )
    model = sr.System(rows, disturbances={w: (-0.05, 0.1)}).compile(
        dict.fromkeys(states, (-3, 3)), cells=4
    )
    last = model.reach(dict.fromkeys(states, (-0.7, 0.9)), 2, check=False)[2]
    for d in random.normal(size=(3, len(states))):
        assert last.support(d) == pytest.approx(milp_support(last, d), abs=2e-5)
        assert max(piece.support(d) for piece in last.pieces()) == pytest.approx(
            last.support(d), abs=1e-6
        )
        assert milp_support(last.reduce(), d) == pytest.approx(last.support(d), abs=2e-5)
    points = np.vstack([random.uniform(*last.bounds(), (8, len(states))), last.sample(4, seed=0)])
    assert last.contains(points).tolist() == plain(last).contains(points).tolist()
    assert last.contains(points[-4:]).all()


@pytest.mark.parametrize("make", problems.FROM_THE_LITERATURE + problems.FURTHER)
def test_real_models_compile_to_one_percent_and_hold_their_transitions(make):
    problem = make()
    start, others = problem.draw(300, seed=0)
    paths = problem.simulate(start, others)
    lower, upper = paths.min(axis=(0, 1)), paths.max(axis=(0, 1))
    tol = 0.01 * np.maximum(upper - lower, 1e-3)
    model = problem.system().compile(
        dict(zip(problem.dynamics, zip(lower, upper, strict=True), strict=True)), tol=tol
    )
    assert (model.error <= tol).all()
    step, count = np.arange(30) * problem.steps // 30, np.arange(30)
    now, after = paths[step, count], paths[step + 1, count]
    laws = (
        numeric(list(problem.dynamics), problem.control.values())(now)
        if problem.control
        else now[:, :0]
    )
    transitions = np.hstack([now, others[step, : len(problem.inputs), count], laws, after])
    assert model.psi.contains(transitions).all()
    if not (problem.disturbances or problem.parameters):
        transitions[:, -len(tol) :] += 1.02 * tol * np.eye(len(tol))[count % len(tol)]
        assert not model.psi.contains(transitions).any()


def test_a_parameter_is_constant_where_a_disturbance_is_not():
    swing = {x: -x + p}
    for kind, reach in (("parameters", 0), ("disturbances", 2)):
        for tube in both_ways(sr.System(swing, **{kind: {p: (-1, 1)}}), {x: (-3, 3)}, {x: 0}, 2):
            assert tube.bounds().upper[:, 0] == pytest.approx([0, 1, reach], abs=1e-6)
            assert tube[2].bounds().upper[0] == pytest.approx(reach, abs=1e-6)
    assert sr.System(swing, parameters={p: sp.Rational(1, 3)}).simulate([0], 1)[1, 0] == 1 / 3


def test_a_disturbance_is_the_same_in_the_law_and_the_dynamics():
    model = sr.System({x: u + w}, control={u: x / 2 - w}, disturbances={w: (-1, 1)}).compile(
        {x: (-1, 1)}
    )
    assert model.successor({x: 1}).bounds().upper == pytest.approx([0.5])
    assert model.theta.contains([[0, 1], [0, -1], [0, 1.1]]).tolist() == [True, True, False]


def test_a_law_for_only_some_inputs():
    system = sr.System({x: x + u + w}, inputs={u: (-2, 2), w: (0, 0.1)}, control={u: -sp.tanh(x)})
    for tube in both_ways(system, {x: (-2, 2)}, {x: 1}, 1):
        assert np.ravel(tube[1].bounds()) == pytest.approx(
            1 - np.tanh(1) + np.array([0, 0.1]), abs=1.1e-3
        )
    assert system.compile({x: (-2, 2)}).theta.names == ("x", "u", "w")
    with pytest.raises(sr.DomainError, match="range of w"):
        system.compile({x: (-2, 2)}).successor({x: 0}, {u: 0, w: (0, 1)})


def test_a_domain_need_not_be_a_box():
    system = sr.System({x: sp.sqrt(2.1 - x - y) / 4, y: sp.sqrt(x) / 4})
    model = system.compile(sr.polytope(vertices=[[0, 0], [2, 0], [0, 2]]), tol=0.01)
    assert model.psi.contains(
        [[1, 0.5, 0.6**0.5 / 4, 0.25], [1.5, 1.5, 0, 1.5**0.5 / 4]]
    ).tolist() == [True, False]
    assert model.reach({x: (0.5, 1), y: (0, 1)}, 3)[3].contains(system.simulate([1, 1], 3)[3])
    with pytest.raises(sr.DomainError, match="step 0 leaves the domain"):
        model.reach({x: (0.5, 1.5), y: (0, 1)}, 1)


def test_initial_sets_of_any_shape_and_order():
    model, corners = paper_model(), np.array([[0.0, 0], [1, 0], [0, 1]])
    start = sr.polytope(vertices=corners) | sr.box([-2, -1], [-1.5, -0.5])
    after = numeric(
        (x1, x2),
        [x1 + 0.1 * x2, sp.sin(x1) + x2 + 0.1 * sr.saturate(-17.6 * x1 - 5.61 * x2, -20, 20)],
    )
    assert (
        model.successor(start)
        .contains(after(np.vstack([corners, [-2, -1], [-1, 0], [1, 1]])))
        .tolist()
        == [True] * 4 + [False] * 2
    )
    assert model.successor(sr.box({x2: 1, x1: 0})).contains(after(corners[2:])).all()
    assert model.reach(start & sr.box([3, 3], [4, 4]), 2)[2].is_empty()
    assert model.successor(model.successor(start)).bounds().upper == pytest.approx(
        model.reach(start, 2).bounds().upper[2]
    )


def test_matrices_and_functions_of_time():
    q = dynamicsymbols("q")
    speed = q.diff()
    system = sr.System.discretize(
        sp.Matrix([speed, -sp.sin(q) - speed**3]), 0.1, states=sp.Matrix([q, speed])
    )
    assert system.simulate({q: 1, speed: 2}, 1)[1] == pytest.approx(
        [1.2, 2 - 0.1 * (np.sin(1) + 8)]
    )
    tube = system.compile({q: (-2, 2), speed: (-3, 3)}).reach({q: 1, speed: 2}, 1)
    assert tube.names == ("q", "q'")
    assert tube[1].project(q).contains([1.2])
    assert system.verify({q: 1, speed: (1, 2)}, 2, safe=q < 1.25).status == "violated"


def test_rk4_is_the_classical_method_with_the_input_held():
    system = sr.System.discretize({x: y, y: u - sp.sin(x)}, 0.3, method="rk4", control={u: -y})

    def step(state):
        def rate(s):
            return np.array([s[1], -state[1] - np.sin(s[0])])

        a = rate(state)
        b = rate(state + 0.15 * a)
        c = rate(state + 0.15 * b)
        return state + 0.05 * (a + 2 * b + 2 * c + rate(state + 0.3 * c))

    start = np.array([1.0, -0.5])
    assert system.simulate(start, 2)[2] == pytest.approx(step(step(start)), abs=1e-14)
    for tube in both_ways(system, {x: (-2, 2), y: (-2, 2)}, {x: 1, y: -0.5}, 2):
        assert tube[2].contains([step(step(start)), step(step(start)) + 0.01]).tolist() == [
            True,
            False,
        ]


def test_simulate_takes_given_signals_and_draws_the_rest():
    system = sr.System(
        {x: p * x + u + w}, inputs={u: (0, 1)}, disturbances={w: (0, 0.1)}, parameters={p: (1, 2)}
    )
    assert system.simulate(
        [1], 2, inputs={u: [1, 0]}, disturbances={w: 0}, parameters={p: 2}
    ).ravel().tolist() == [1, 3, 6]
    batch = system.simulate(np.zeros((50, 1)), 3, seed=0)
    assert batch.shape == (4, 50, 1) and 0 <= batch[1].min() < batch[1].max() <= 1.1
    assert (batch == system.simulate(np.zeros((50, 1)), 3, seed=0)).all()
    with pytest.raises(sr.DomainError, match=r"step 2, sqrt\(x\)"):
        sr.System({x: sp.sqrt(x) - 1}).simulate([0.25], 2)


def test_many_pieces_in_three_dimensions_stay_sound_at_a_time_limit(clock):
    clock.tick = 0.001
    system = sr.System(
        {x: 0.5 * x + 0.3 * sp.sin(y), y: 0.5 * y + 0.4 * sp.cos(2 * z), z: 0.5 * z + 0.2 * x * y}
    )
    start = dict.fromkeys((x, y, z), (-1, 1))
    tube = system.compile(dict.fromkeys((x, y, z), (-2, 2)), tol=0.002).reach(start, 8)
    paths = system.simulate(random_points(np.random.default_rng(0), start.values(), 500), 8)
    with pytest.warns(sr.LooseResultWarning, match="time_limit"):
        lower, upper = tube.bounds(time_limit=0.003)
    assert ((lower[:, None] <= paths) & (paths <= upper[:, None])).all()
    assert (upper - lower < 2.5).all()
    assert tube[8].enclosure(3, time_limit=2).contains(paths[8]).all()


def test_the_precursor_holds_every_state_that_leads_to_the_target():
    model, target = paper_model(), {x1: (-0.5, 0.5), x2: (-1, 1)}
    points = np.random.default_rng(0).uniform([-1.5, -5], [1.5, 5], (400, 2))
    paths, tube = (
        sr.System(
            {
                x1: x1 + 0.1 * x2,
                x2: sp.sin(x1) + x2 + 0.1 * sr.saturate(-17.6 * x1 - 5.61 * x2, -20, 20),
            }
        ).simulate(points, 3),
        model.backward(target, 3),
    )
    for k, states in ((1, model.precursor(target)), (3, tube[3])):
        excess, found = (np.abs(paths[k]) - [0.5, 1]).max(axis=1), states.contains(points)
        assert found[excess <= 0].all() and not found[excess > 0.1].any()
        assert 20 < found.sum() < 380
    assert model.precursor(target).support([1, 0.2]) == pytest.approx(
        milp_support(model.precursor(target), np.array([1, 0.2])), abs=1e-5
    )


def test_a_backward_set_of_hundreds_of_pieces_agrees_with_its_matrices():
    last = paper_model().backward({x1: (-0.5, 0.5), x2: (-1, 1)}, 5)[5]
    assert len(last.pieces()) > 200
    assert last.support([1, 0.3]) == pytest.approx(milp_support(last, np.array([1, 0.3])), abs=1e-5)
    paths = pendulum().simulate(np.random.default_rng(0).uniform([-3, -8], [3, 8], (500, 2)), 5)
    excess, found = (np.abs(paths[5]) - [0.5, 1]).max(axis=1), last.contains(paths[0])
    arrives = (excess <= 0) & (np.abs(paths) <= [4, 8]).all(axis=(0, 2))
    assert arrives.sum() > 50 and found[arrives].all() and not found[excess > 0.2].any()


@pytest.mark.parametrize("seed", range(8))
def test_random_steps_with_a_free_input_are_found_forwards_and_backwards(seed):
    random, unary = np.random.default_rng(seed), SMOOTH + KINKED
    rows = {s: 0.3 * random_formula(random, (x, y), 0, unary) for s in (x, y)}
    rows[x] += 0.3 * random_formula(random, (x, y, u), 1, unary) + w
    rows[y] += 0.2 * u
    system = sr.System(rows, inputs={u: (-1, 1)}, disturbances={w: (-0.05, 0.1)})
    model = system.compile(dict.fromkeys(rows, (-3, 3)), cells=4)
    step, path = numeric((x, y, u, w), rows.values()), [random_points(random, [(-1, 1)] * 2, 60)]
    for _ in range(2):
        signals = random_points(random, [(-0.5, 0.2), (-0.05, 0.1)], 60)
        path.append(step(np.hstack([path[-1], signals])))
    after = model.successor(dict.fromkeys(rows, (-1, 1)), {u: (-0.5, 0.2)})
    assert after.contains(path[1]).all() and not after.contains([0, 3])
    inside = np.abs(path).max(axis=(0, 2)) <= 3
    chosen = inside & (path[2] <= np.median(path[2][inside], axis=0) + 0.1).all(axis=1)
    tube = model.backward(sr.box(path[2][chosen].min(axis=0), path[2][chosen].max(axis=0)), 2)
    for k in range(3):
        assert tube[k].contains(path[2 - k][chosen]).all()


def test_the_precursor_with_free_inputs_and_parameters():
    model = sr.System({x: -x + p + u}, inputs={u: (0, 0.25)}, parameters={p: (0, 1)}).compile(
        {x: (-3, 3)}
    )
    assert np.array(model.backward({x: 0}, 2).bounds())[..., 0] == pytest.approx(
        np.array([[0, 0, -0.25], [0, 1.25, 0.25]]), abs=1e-8
    )


def test_a_long_chain_is_compiled_in_slices_as_tightly_as_a_short_one():
    def compiled(count):
        problem = problems.pendulum_chain(count, steps=1)
        return problem, problem.system().compile(dict.fromkeys(problem.dynamics, (-2, 2)), tol=0.01)

    (_, short), (problem, long) = compiled(6), compiled(60)
    assert {tuple(leaf.range.round(9)) for leaf in long.leaves} == {(-2, 2), (-4, 4)}
    assert long.error.max() == pytest.approx(short.error.max())
    assert long.psi.contains(np.hstack(problem.simulate(*problem.draw(50, seed=0)))).all()


def test_a_pole_in_one_slice_of_a_large_model_is_found_and_a_domains_shape_still_counts():
    states = sp.symbols("s:80")
    *others, a, b = states
    system = sr.System({s: sp.sin(s) for s in others} | {a: 1 / (a + b), b: b})
    with pytest.raises(sr.DomainError, match=r"1/\(s78 \+ s79\)"):
        system.compile(dict.fromkeys(states, (0, 1)), cells=2)
    corner = sr.box([0] * 80, [1] * 80).intersect_halfspaces([[0] * 78 + [-1, -1]], [-0.5])
    assert np.isfinite(system.compile(corner, cells=2).error).all()
