"""Invariant sets, basins and proofs for all time, of differential equations."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symreach as sr
from symreach.algorithms.invariance.cells import moves
from symreach.algorithms.invariance.posing import over_domain
from symreach.arithmetic.interval import Interval

pytestmark = pytest.mark.slow

x, v, u, w, p = sp.symbols("x v u w p", real=True)
SQUARE = {x: (-1, 1), v: (-1, 1)}


def exact(rates, dt, **declared):
    return sr.System.discretize(rates, dt, method="exact", **declared)


def starts(count, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, (count, 2))


def follow(rates, states, end, points=60):
    """(states, starts, times), by SciPy."""
    shape, times = states.T.shape, np.linspace(0, end, points)
    flat = lambda t, y: np.ravel(rates(*y.reshape(shape)))  # noqa: E731
    found = solve_ivp(flat, (0, end), states.T.ravel(), t_eval=times, rtol=1e-9, atol=1e-11)
    return found.y.reshape(*shape, points)


def test_an_invariant_set_keeps_to_the_domain_between_samples():
    # A quarter turn in each step maps the square onto itself, though its corners swing out.
    bracket = exact({x: v, v: -x - v / 5}, 1.5).invariant(SQUARE, rtol=0.15)
    points = starts(1500)
    peaks = np.abs(follow(lambda x, v: (v, -x - v / 5), points, 8, 800)).max(axis=(0, 2))
    assert bracket.converged and bracket.halfspaces is None
    assert (peaks[bracket.inner.contains(points)] <= 1).all()
    assert bracket.outer.contains(points[peaks < 0.9999]).all()
    assert not bracket.outer.contains([0.9, 0.9])


def test_a_target_counts_at_the_samples_and_what_has_arrived_need_not_stay():
    bracket = exact({x: 1}, 1).basin({x: (2.5, 3)}, {x: (0, 3)}, rtol=0.05)
    assert bracket.inner.contains([[0.75], [1.75], [2.75]]).all()
    assert not bracket.outer.contains([[0.25], [1.25], [2.25]]).any()


def test_a_basin_does_not_jump_over_what_is_unsafe():
    safe = sp.Abs(x - 1.25) >= 0.2
    bracket = exact({x: 1}, 1).basin({x: (2, 3)}, {x: (0, 3)}, safe=safe, rtol=0.05)
    assert bracket.inner.contains([1.6]) and not bracket.outer.contains([0.7])


@pytest.mark.parametrize("values", [(-1, 1), {-1, 1}])
def test_a_disturbance_may_switch_within_a_step(values):
    # Held at either value, w brings x to rest near 0.3. In time with the swing, it does more.
    system = exact({x: v, v: -4 * x - v + 1.2 * w}, 6, disturbances={w: values})
    problem, domain = system._asked(math.inf), {x: (-0.7, 0.7), v: (-3, 3)}
    *_, game = over_domain(problem, domain)
    tried = moves.winning(game, moves.choices(game, 2), 2, closed=True)
    cells = tried.trajectories(Interval.of(np.zeros((1, 2))), closed=True)
    inputs = cells.start.extended(cells.first, np.array([-1]))
    found = game.transition.enclose(0, inputs, cells.basis)[0].bounds[0]
    state, half = np.zeros((1, 2)), math.pi / math.sqrt(3.75)
    for push, length in ((-1, 6 - 3 * half), (1, half), (-1, half), (1, half)):
        state = follow(lambda x, v, a=push: (v, 1.2 * a - 4 * x - v), state, length)[..., -1].T
    assert state[0, 0] > 0.7 and found.hi.max() >= state[0, 0]


def test_chosen_inputs_keep_a_disturbed_plant_in_its_domain():
    system = exact({x: x + u + w}, 0.25, inputs={u: (-0.7, 0.7)}, disturbances={w: (-0.2, 0.2)})
    bracket = system.invariant({x: (-1, 1)}, rtol=0.1)
    edge, random = 0.5, np.random.default_rng(0)
    assert bracket.inner.contains([0.85 * edge]) and not bracket.inner.contains([1.001 * edge])
    assert bracket.outer.contains([0.999 * edge])
    state = np.array([[0.85 * edge]])
    for _ in range(6):
        (chosen,) = bracket.inputs(state[0]).nearest([0.7])
        for push in random.choice([-0.2, 0.2, 0.2], 4):
            way = follow(lambda x, rest=chosen + push: x + rest, state, 0.25 / 4, 5)
            assert np.abs(way).max() <= 1
            state = way[..., -1]
        assert bracket.inner.contains(state[0])


def test_safety_for_ever_is_judged_between_samples():
    system = exact({x: v, v: p - x - v / 2}, 3, parameters={p: (0, 0.01)})
    initial = {x: (-0.01, 0.01), v: (0.99, 1)}  # x peaks at 0.71, and is below 0.2 at the samples
    verdict = system.verify(initial, math.inf, safe=x <= 0.8)
    assert verdict.status == "verified"
    assert system.verify(initial, math.inf, safe=x <= 0.6).status == "violated"


def test_a_late_failure_between_samples_has_its_time():
    verdict = exact({x: v, v: -x + v / 50}, 3).verify({x: 0, v: 1}, math.inf, safe=x <= 1.6)
    time = verdict.counterexample.time
    way = follow(lambda x, v: (v, -x + v / 50), np.array([[0.0, 1.0]]), time)
    assert verdict.status == "violated" and time > 30 and way[0, 0, -1] > 1.6


def test_a_goal_that_is_met_only_between_samples_is_never_met():
    system = exact({x: -x + w}, 1.5, disturbances={w: (-0.01, 0.01)})
    assert system.verify({x: 1}, math.inf, goal=sp.Abs(x - 0.5) <= 0.1).status == "violated"
    assert system.verify({x: 1}, math.inf, goal=x <= 0.02).status == "verified"
