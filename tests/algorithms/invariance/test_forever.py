"""verify with no last step. The oracles are the same maps, written again in NumPy."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp

import symreach as sr

pytestmark = pytest.mark.slow

x, y, u, w, p, h, t = sp.symbols("x y u w p h t")
SMALL = {"memory_limit": 2**17}


def pendulum():
    law = sr.saturate(-17.6 * x - 5.61 * y, -20, 20)
    return sr.System({x: x + 0.1 * y, y: sp.sin(x) + y + 0.1 * u}, control={u: law})


def swing(a, b, _):
    return a + 0.1 * b, np.sin(a) + b + 0.1 * np.clip(-17.6 * a - 5.61 * b, -20, 20)


def relay(value, low, high, mode):
    return sp.Piecewise((1, value < low), (0, value > high), (mode, True))


def switch(value, low, high, mode):
    return np.where(value < low, 1, np.where(value > high, 0, mode))


# The system, its start, what is safe; then in NumPy its step under noise in [-1, 1], and safety.
CASES = {
    "a limit that is approached": lambda: (
        sr.System({x: x / 2}),
        {x: (1, 2)},
        x >= 0,
        lambda a, _: (a / 2,),
        lambda a: a >= 0,
    ),
    "pendulum": lambda: (
        pendulum(),
        {x: (-math.pi, math.pi), y: (-0.1, 0.1)},
        abs(y) <= 6.51,
        swing,
        lambda _, b: abs(b) <= 6.51,
    ),
    "quadratic": lambda: (
        sr.System({x: 2 * x * y + 0.3, y: y**2 - x**2 + 0.2}),
        {x: (0.09, 0.11), y: (0.09, 0.11)},
        x + y <= 0.6,
        lambda a, b, _: (2 * a * b + 0.3, b**2 - a**2 + 0.2),
        lambda a, b: a + b <= 0.6,
    ),
    "limit cycle": lambda: (
        sr.System({x: x + 0.1 * y, y: y + 0.1 * ((1 - x**2) * y - x)}),
        {x: (1, 1.2), y: (0, 0.2)},
        abs(y) <= 3.2,
        lambda a, b, _: (a + 0.1 * b, b + 0.1 * ((1 - a**2) * b - a)),
        lambda _, b: abs(b) <= 3.2,
    ),
    "Hénon": lambda: (
        sr.System({x: 1 - 1.4 * x**2 + y, y: 0.3 * x}),
        {x: (0, 0.1), y: (0, 0.1)},
        abs(x) <= 1.35,
        lambda a, b, _: (1 - 1.4 * a**2 + b, 0.3 * a),
        lambda a, _: abs(a) <= 1.35,
    ),
    "logistic with a free input": lambda: (
        sr.System({x: u * x * (1 - x)}, inputs={u: (3.8, 3.9)}),
        {x: (0.2, 0.3)},
        (x >= 0.08) & (x <= 0.98),
        lambda a, e: ((3.85 + 0.05 * e) * a * (1 - a),),
        lambda a: (a >= 0.08) & (a <= 0.98),
    ),
    "thermostat": lambda: (
        sr.System(
            {x: x + 0.1 * (0.15 * (w - x) + 4 * h), h: relay(x, 19, 21, h)},
            disturbances={w: (4, 6)},
        ),
        {x: (17, 18), h: (0, 0)},
        (x >= 16.56) & (x <= 21.59),
        lambda a, m, e: (a + 0.1 * (0.15 * (5 + e - a) + 4 * m), switch(a, 19, 21, m)),
        lambda a, _: (a >= 16.56) & (a <= 21.59),
    ),
}


def points_of(invariant, random):
    """From each of its cells and zonotopes, half of them at corners."""
    cells, zonotopes = invariant._structure.operands
    boxes, (count, _, width) = cells.boxes, zonotopes.generators.shape

    def drawn(*shape):
        return np.clip(random.uniform(-2, 2, shape), -1, 1)

    inside = boxes.mid + 0.5 * (boxes.hi - boxes.lo) * drawn(4, *boxes.lo.shape)
    spread = zonotopes.centres + (zonotopes.generators * drawn(4, count, 1, width)).sum(axis=3)
    spread = np.where(zonotopes.lower == zonotopes.upper, zonotopes.lower, spread)
    kept = ((spread >= zonotopes.lower) & (spread <= zonotopes.upper)).all(axis=2)
    return np.vstack([*np.clip(inside, boxes.lo, boxes.hi), spread[kept]])


@pytest.mark.parametrize("name", CASES)
def test_the_invariant_holds_the_start_is_safe_and_maps_into_itself(name):
    system, start, safe, step, is_safe = CASES[name]()
    verdict, random = system.verify(start, math.inf, safe=safe), np.random.default_rng(0)
    assert verdict.status == "verified"
    sides = [np.linspace(*side, 9) for side in start.values()]
    assert verdict.invariant.contains(np.array(list(itertools.product(*sides)))).all()
    points = points_of(verdict.invariant, random)
    assert is_safe(*points.T).all()
    images = np.column_stack(step(*points.T, random.choice([-1, 1], len(points))))
    assert verdict.invariant.contains(images).all()


def test_an_equilibrium_of_twelve_states():
    q, rows = sp.symbols("q:12"), {}
    for i in range(0, 12, 2):
        rows[q[i]] = q[i] + 0.1 * q[i + 1]
        rows[q[i + 1]] = 0.92 * q[i + 1] - 0.1 * sp.sin(q[i]) + 0.02 * q[(i + 2) % 12]
    system, start = sr.System(rows), dict.fromkeys(q, (0.2, 0.3))
    verdict = system.verify(start, math.inf, safe=[abs(state) <= 1 for state in q])
    assert verdict.status == "verified"
    assert verdict.invariant.contains(system.simulate([0.3, 0.2] * 6, 300)[::20]).all()


def test_the_pendulum_breaks_a_limit_just_below_its_peak():
    start = {x: (-sp.pi, sp.pi), y: (-0.1, 0.1)}
    verdict = pendulum().verify(start, math.inf, safe=abs(y) <= 6.48)
    assert (verdict.status, verdict.invariant) == ("violated", None)
    state = verdict.counterexample.states[0]
    for _ in range(verdict.step):
        state = swing(*state, 0)
    assert abs(state[1]) > 6.48


def test_a_slow_drift_is_followed_until_it_fails():
    verdict = sr.System({x: x + 2**-11}).verify({x: 0}, math.inf, safe=x < 1)
    assert (verdict.status, verdict.step) == ("violated", 2048)
    assert verdict.counterexample.states[-1, x] == 1


def test_a_disturbance_in_resonance_is_found():
    turn = 0.99 * np.array([[0.8, -0.6], [0.6, 0.8]])
    rows = sp.Matrix(turn) * sp.Matrix([x, y]) + sp.Matrix([w, 0])
    system = sr.System(rows, states=[x, y], disturbances={w: (-0.01, 0.01)})
    found = system.verify({x: 0, y: 0}, math.inf, safe=x < 0.55).counterexample
    state = np.zeros(2)
    for (push,) in found.disturbances:
        assert abs(push) <= 0.01
        state = turn @ state + [push, 0]
    assert state[0] >= 0.55


def test_a_failure_comes_before_the_step_that_is_undefined():
    system = sr.System({x: x - 1, y: sp.sqrt(x)})
    assert system.verify({x: 40.5, y: 0}, math.inf, safe=x > 0).step == 41
    with pytest.raises(sr.DomainError, match="sqrt"):
        system.verify({x: 40.5, y: 0}, math.inf, safe=x < 50)


def test_parameters_join_the_invariant_only_if_they_must_be_constant():
    free = sr.System({x: p * x + 1}, parameters={p: (0.4, 0.5)})
    assert free.verify({x: (0, 1)}, math.inf, safe=x < 2.1).invariant.names == ("x",)
    # If p could change, y would come to 1.
    held = sr.System({x: p, y: x - p}, parameters={p: (0, 1)})
    invariant = held.verify({x: 0.5, y: 0}, math.inf, safe=abs(y) < 0.8).invariant
    assert invariant.names == ("x", "y", "p")
    assert [1, 0, 1] in invariant
    assert [1, 0, 0] not in invariant


def test_a_goal_is_proven_with_safety_or_alone():
    system = sr.System({x: x / 2 + 1 + w}, disturbances={w: (-0.01, 0.01)})
    verdict = system.verify({x: (0, 1)}, math.inf, safe=x < 2.1, goal=x > 1.9)
    assert verdict.status == "verified"
    assert [2] in verdict.invariant
    verdict = sr.System({x: 2 * x}).verify({x: (1, 2)}, math.inf, goal=x > 1e9)
    assert (verdict.status, verdict.invariant) == ("verified", None)


def test_a_goal_is_violated_only_with_a_proof():
    verdict = sr.System({x: x / 2 + u}, inputs={u: (0, 1)}).verify({x: 1}, math.inf, goal=x > 1.5)
    assert verdict.status == "violated"
    assert 2 * verdict.counterexample.inputs.max() <= 1.5  # where it comes to rest
    late = sr.System({x: x + 1e-6}).verify({x: 0}, math.inf, goal=x > 1, **SMALL)
    assert late.status == "unknown"
    assert "none was proven never to" in late.message


@pytest.mark.parametrize(
    ("rule", "start", "safe"),
    [
        (x + 1e-9, (0, 0.5), x < 1),  # it fails, but far too late to be seen
        (x / 2 - 9 * sp.Piecewise((1, abs(x - 0.3) < 1e-12), (0, True)), (1, 1e6), x > -1),
    ],
)
def test_a_failure_that_simulation_misses_is_never_verified(rule, start, safe):
    verdict = sr.System({x: rule}).verify({x: start}, math.inf, safe=safe, **SMALL)
    assert verdict.status != "verified"
    assert verdict.invariant is None


def test_unknown_names_its_cause():
    growing = sr.System({x: 8 * x}).verify({x: (1, 2)}, math.inf, safe=x > 0, **SMALL)
    assert growing.status == "unknown"
    assert "grow past all bounds" in growing.message
    hurried = sr.System({x: x / 2}).verify({x: (1, 2)}, math.inf, safe=x < 3, time_limit=0)
    assert hurried.status == "unknown"
    assert "time_limit" in hurried.message


def test_time_is_refused():
    for rule, safe in ((x / 2 + sp.sin(t), x < 9), (x / 2, x < 9 + t)):
        with pytest.raises(sr.ModelError, match="reads t"):
            sr.System({x: rule}, time=t).verify({x: 0}, math.inf, safe=safe)


def test_a_slanted_start_on_an_executor_is_proven_and_drawn():
    system, start = sr.System({x: x / 2, y: y / 2 + x**2 / 8}), [x >= 0, y >= 0, x + y <= 1]
    assert system.verify(start, 3, safe=x + y < 1.1).invariant is None
    with ThreadPoolExecutor(2) as executor:
        verdict = system.verify(start, math.inf, safe=x + y < 1.1, executor=executor)
    assert verdict.invariant.contains([[0, 1], [0.5, 0.5], [1, 0]]).all()
    assert verdict.invariant.support([1, 1]) < 1.1
    for coordinates in (None, [x]):
        assert "invariant" in verdict.plot(coordinates).get_legend_handles_labels()[1]
