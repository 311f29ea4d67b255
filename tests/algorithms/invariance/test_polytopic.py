"""Exact polytopes of affine systems, against closed forms and simulation."""

import math
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import symreach as sr
from symreach.algorithms.invariance.polytopic import iteration as polytopic
from symreach.algorithms.invariance.polytopic.posing import exact_answer
from symreach.algorithms.limits import Limits
from symreach.common.budget import Deadline
from symreach.program.ranges import read_range

x, v, u, w, p = sp.symbols("x v u w p", real=True)
INTEGRATOR = {x: x + v, v: v + u}
ROAD = [(-10, 10), (-6, 6)]


def ask(system, domain, safe=sp.true, target=None, steps=math.inf, deadline=None):
    limits = Limits(deadline or Deadline(None), 1e9, None, None, False, 0)
    ranges = [read_range(side, "a state") for side in domain]
    goal = {} if target is None else {"goal": target}
    return exact_answer(system._asked(steps, safe=safe, **goal), ranges, limits)


def public(lazy):
    return sr.HybridZonotope._of(lazy, None)


def ends(lazy):
    return np.ravel(public(lazy).bounds())


def linear(n, seed, noise=0.0, radius=0.85):
    random = np.random.default_rng(seed)
    A, E = random.normal(size=(n, n)), noise * random.normal(size=n)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    states = sp.symbols(f"x:{n}", real=True)
    rows = dict(zip(states, A @ np.array(states) + E * w, strict=True))
    return A, E, states, rows, random


def agrees(found, points, slack):
    """`slack` is positive just inside the true set."""
    clear = np.abs(slack) > 1e-6
    assert (slack[clear] > 0).any()
    assert (slack[clear] < 0).any()
    for side in (found.inner, found.outer):
        assert (public(side).contains(points[clear]) == (slack[clear] > 0)).all()
    assert found.gap < 1e-5


@pytest.mark.parametrize("role", ["none", "disturbances", "parameters"])
@pytest.mark.parametrize("n", [2, 3, 5, 8])
def test_a_stable_loop_has_its_closed_form(n, role):
    A, E, states, rows, random = linear(n, n, 0.0 if role == "none" else 0.01)
    system = sr.System(rows, **({} if role == "none" else {role: {w: (-1, 1)}}))
    found = ask(system, [(-1, 2)] * n, sum(states) <= 1)
    H, h = np.vstack([np.eye(n), -np.eye(n), np.ones(n)]), np.r_[[2] * n, [1] * n, 1]
    points = random.uniform(-1, 2, (1500, n)) * random.uniform(0, 1, (1500, 1))
    slack, pushed = np.full(len(points), np.inf), np.zeros(len(h))
    for _ in range(200):
        slack = np.minimum(slack, (h - np.abs(pushed) - points @ H.T).min(axis=1))
        pushed, H = pushed + (H @ E if role == "parameters" else np.abs(H @ E)), H @ A
    agrees(found, points, slack)
    assert found.policy is None


def test_no_half_space_is_redundant():
    H, h = ask(sr.System(linear(3, 1, radius=0.95)[3]), [(-1, 1)] * 3).halfspaces
    assert len(h) > 6
    for i in range(len(h)):
        others = np.arange(len(h)) != i
        assert -linprog(-H[i], H[others], h[others], bounds=(-9, 9)).fun > h[i] + 1e-9


def test_the_double_integrator_has_its_braking_curve():
    found = ask(sr.System(INTEGRATOR, inputs={u: (-1, 1)}), ROAD)
    points = np.random.default_rng(0).uniform([-11, -7], [11, 7], (3000, 2))
    at, speed = points.T
    travel = sum(np.maximum(np.abs(speed) - k, 0) for k in range(8))
    slack = np.min([10 - np.abs(at), 6 - np.abs(speed), 10 - np.sign(speed) * at - travel], axis=0)
    agrees(found, points, slack)
    assert ends(found.policy.inputs(np.array([6.0, 2.0]))) == pytest.approx([-1, -0.5], abs=1e-6)
    assert public(found.policy.inputs(np.array([9.0, 2.0]))).is_empty()


@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[1, 1], [0, 1]], [[0], [1]]),
        ([[2, 0], [0, 0.5]], [[1], [0]]),
        ([[1, 1], [0, 1]], [[0.25, 0.25], [0, 1]]),
    ],
)
def test_the_most_reckless_inputs_of_the_policy_never_fail(A, B):
    A, B, random = np.array(A), np.array(B), np.random.default_rng(0)
    inputs = sp.symbols(f"u:{B.shape[1]}", real=True)
    rows = dict(zip((x, v), A @ [x, v] + B @ inputs + [w, w], strict=True))
    system = sr.System(rows, inputs=dict.fromkeys(inputs, (-1, 1)), disturbances={w: (-0.1, 0.1)})
    found = ask(system, ROAD)
    inner = public(found.inner)
    assert found.gap < 1e-5
    for state in inner.vertices()[0][:2]:
        push = random.choice([-0.1, 0.1])
        for _ in range(40):
            corners = public(found.policy.inputs(state)).vertices()[0]
            state = A @ state + B @ corners[np.argmax(push * corners.sum(axis=1))] + push
            assert state in inner


def test_an_iteration_that_only_converges_is_bracketed():
    found = ask(sr.System({x: 2 * x + u}, inputs={u: (-1, 1)}), [(-5, 5)])
    assert 1 - 1e-6 < ends(found.inner)[1] <= 1 <= ends(found.outer)[1] < 1 + 1e-6


def test_limits_on_inputs_may_be_written_with_kinks():
    system = sr.System({x: x + u}, control={u: -x / 2}, inputs={u: (-1, 1)})
    assert ends(ask(system, [(-5, 5)], abs(u) <= 1).inner) == pytest.approx([-2, 2])
    found = ask(system, [(-5, 5)], sp.Max(x, 2 * u, -2 * x) <= 1)
    assert ends(found.inner) == pytest.approx([-0.5, 1])
    assert ask(system, [(-5, 5)]) is None  # the law leaves its range
    free = sr.System({x: 2 * x + u}, inputs={u: (-9, 9)})
    assert ends(ask(free, [(-5, 5)], abs(x) + abs(u) <= 4).inner) == pytest.approx([-2, 2])


def test_a_strict_limit_keeps_its_edge_out_of_the_inner_set():
    found = ask(sr.System({x: x / 2}), [(-2, 2)], x < 1)
    assert [1] not in public(found.inner)
    assert [1 - 1e-6] in public(found.inner)
    assert ask(sr.System({x: 0 * x}), [(0, 1)], x > 0) is None


def test_a_parameter_is_constant_and_a_disturbance_is_not():
    rows = {x: -x + p}
    assert ends(
        ask(sr.System(rows, parameters={p: (-0.5, 0.5)}), [(-1, 1)]).inner
    ) == pytest.approx([-0.5, 0.5])
    found = ask(sr.System(rows, disturbances={p: (-0.5, 0.5)}), [(-1, 1)])
    assert public(found.inner).is_empty()
    assert public(found.outer).is_empty()
    assert (found.halfspaces, found.gap) == (None, 0)


@pytest.mark.parametrize(
    ("update", "side", "point"), [(-x, (0, 1), 0), (2 * x - 1, (0, 3), 1), (x, (2, 2), 2)]
)
def test_a_single_point_is_found(update, side, point):
    found = ask(sr.System({x: update}), [side])
    assert [point] in public(found.inner)
    assert ends(found.outer) == pytest.approx([point, point], abs=1e-7)


def test_a_neutral_loop_ends_on_ties():
    found = ask(sr.System({x: v, v: v - x}), [(-1, 1)] * 2)
    assert public(found.inner).volume() == pytest.approx(3)
    assert len(found.halfspaces[1]) == 6


@pytest.mark.parametrize("steps", [0, 3, math.inf])
def test_a_basin_is_where_a_plan_exists_and_its_policy_arrives(steps):
    target = (abs(x) <= 1) & (abs(x + v) <= 1) & (abs(v) <= 1)
    found = ask(sr.System(INTEGRATOR, inputs={u: (-1, 1)}), ROAD, target=target, steps=steps)
    horizon, A = min(steps, 25), np.array([[1, 1], [0, 1]])
    goal = np.array([[1, 0], [1, 1], [0, 1]])
    points = np.random.default_rng(1).uniform([-10, -6], [10, 6], (40, 2))
    points[:20] /= 6
    slack = []
    for point in points:
        state, rows, limits = np.c_[point, np.zeros((2, horizon))], [], []
        for k in range(horizon):
            rows, limits = [*rows, *state], [*limits, 10, 6]
            state = A @ state
            state[1, k + 1] += 1
        rows, limits = np.array([*rows, *goal @ state]), np.tile([*limits, 1, 1, 1], 2)
        rows = np.vstack([rows, -rows])
        matrix, bounds = np.c_[np.ones(len(rows)), rows[:, 1:]], [(None, 1)] + [(-1, 1)] * horizon
        slack.append(
            -linprog(-np.eye(horizon + 1)[0], matrix, limits - rows[:, 0], bounds=bounds).fun
        )
    agrees(found, points, np.array(slack))
    for state in points[np.array(slack) > 0][-4:]:
        for _ in range(horizon):
            state = A @ state + [0, ends(found.policy.inputs(state))[1]]
        assert np.abs(goal @ state).max() <= 1 + 1e-9


def test_basins_of_a_point_and_of_an_unstable_plant():
    system = sr.System({x: 2 * x + u}, inputs={u: (-1, 1)})
    found = ask(system, [(-5, 5)], target=sp.Eq(x, 0), steps=2)
    assert ends(found.inner) == pytest.approx([-0.75, 0.75])
    assert ends(found.policy.inputs(np.array([0.25]))) == pytest.approx([-0.5, -0.5])
    found = ask(system, [(-5, 5)], target=abs(x) <= 0.25)
    assert 1 - 1e-6 < ends(found.inner)[1] < 1 <= ends(found.outer)[1] < 1 + 1e-6


@pytest.mark.parametrize(
    ("rows", "roles", "question"),
    [
        ({x: x * x}, {}, {}),
        ({x: abs(x) / 2}, {}, {}),
        ({x: x * p}, {"parameters": {p: (0, 1)}}, {}),
        ({x: x + u}, {"inputs": {u: {-1, 1}}}, {}),
        ({x: x + u + p}, {"inputs": {u: (-1, 1)}, "parameters": {p: (0, 1)}}, {}),
        ({x: x / 2}, {}, {"safe": abs(x) >= 1}),
        ({x: x / 2}, {}, {"safe": (x < -1) | (x > 1)}),
        ({x: x / 2}, {}, {"safe": x**2 <= 1}),
        ({x: x / 2}, {}, {"target": x >= 1, "steps": 3}),
    ],
)
def test_what_is_not_one_polytope_is_declined(rows, roles, question):
    assert ask(sr.System(rows, **roles), [(-4, 4)], **question) is None


def test_at_a_limit_the_sets_are_still_sound(monkeypatch):
    system, domain = sr.System(linear(6, 0, radius=0.95)[3]), [(-1, 1)] * 6
    truth = public(ask(system, domain).inner)
    (late := Deadline(None)).expire()
    stopped = ask(system, domain, deadline=late)
    monkeypatch.setattr(polytopic, "WORK", 3)
    for found in (stopped, ask(system, domain)):
        assert found.gap > 0.01
        assert found.halfspaces is None
        assert public(found.outer).contains(truth.sample(50, seed=0)).all()
        assert ends(found.inner) == pytest.approx(np.zeros(12))


def braking():
    found = ask(sr.System(INTEGRATOR, inputs={u: (-1, 1)}), ROAD)
    fields = {"domain": np.transpose(ROAD), "converged": True, "what": "control invariant set"}
    return sr.Bracket(names=("x", "v"), input_names=("u",), **fields, **found._asdict())


def test_a_polytope_is_saved_with_its_policy(tmp_path):
    braking().save(tmp_path / "new.npz")
    for path in (tmp_path / "new.npz", Path(__file__).parents[2] / "saved/v3-braking.npz"):
        loaded = sr.load(path)
        assert np.ravel(loaded.inputs([6, 2]).bounds()) == pytest.approx([-1, -0.5], abs=1e-6)
        assert loaded.inner.contains([[7, 1.9], [7, 2.1]]).tolist() == [True, False]
        assert len(loaded.halfspaces[1]) == 14


def test_invariant_and_basin_give_the_polytope():
    A, _, states, rows, _ = linear(12, 0)
    found = sr.System(rows).invariant(dict.fromkeys(states, (-1, 1)))
    H, h = found.halfspaces
    assert found.converged
    for normal, limit in zip(H[::10] @ A, h[::10], strict=True):
        assert -linprog(-normal, H, h, bounds=(None, None)).fun <= limit + 1e-9
    system = sr.System({x: 2 * x + u}, inputs={u: (-1, 1)})
    found = system.basin({x: (-0.5, 0.5)}, {x: (-5, 5)}, steps=2)
    assert np.ravel(found.inner.bounds()) == pytest.approx([-0.875, 0.875])
    assert np.ravel(found.inputs([0.8]).bounds()) == pytest.approx([-1, -0.85])


@pytest.mark.parametrize(("wide", "narrow", "coupling"), [(10**9, 1, 0), (10**6, 10**6, 1)])
def test_the_filter_is_safe_whatever_the_units_of_its_inputs(wide, narrow, coupling):
    a, b, p, q = sp.symbols("a b p q")
    first, second = p / wide, q * narrow
    rows = {a: 2 * a + first + coupling * second / 3, b: 2 * b + second - coupling * first / 3}
    scales = np.array([wide, 1 / narrow])
    inputs = {p: (-wide, wide), q: (-sp.Rational(1, narrow), sp.Rational(1, narrow))}
    found = sr.System(rows, inputs=inputs).invariant({a: (-1, 1), b: (-1, 1)})
    step, random = sp.lambdify([a, b, p, q], list(rows.values())), np.random.default_rng(0)
    for state in found.inner.sample(100, seed=0):
        applied = found.inputs(state).nearest(random.uniform(-1.5, 1.5, 2) * scales)
        assert np.abs(step(*state, *applied)).max() <= 1 + 1e-6
