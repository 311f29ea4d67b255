"""Compiled models of differential equations, against SciPy and closed forms."""

import itertools

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import symreach as sr

x, v, u, w, p, t, m = sp.symbols("x v u w p t m", real=True)


def exact(rates, dt, **declared):
    return sr.System.discretize(rates, dt, method="exact", **declared)


def flowed(rates, state, end, start=0.0):
    return solve_ivp(rates, (start, end), state, rtol=1e-11, atol=1e-12).y[:, -1]


def assert_near(model, state, truth, inputs=None):
    """The successor of a point holds the truth, and keeps to the model's error."""
    given = inputs and {symbol: (value, value) for symbol, value in inputs.items()}
    lower, upper = model.successor(sr.box(state, state), given).bounds()
    assert (lower <= truth + 1e-9).all() and (truth - 1e-9 <= upper).all()
    assert (np.maximum(upper - truth, truth - lower) <= np.asarray(model.error) + 1e-6).all()


def test_a_stiff_linear_plant_needs_no_mesh():
    system = exact({x: v, v: -1e4 * x - 1e4 * v + u}, 0.5, inputs={u: (-1, 1)})
    model = system.compile({x: (-1, 1), v: (-1, 1)}, tol=1e-7)
    assert not model.leaves and max(model.error) <= 1e-7
    step = expm(0.5 * np.array([[0, 1, 0], [-1e4, -1e4, 1], [0, 0, 0]]))
    assert_near(model, [0.7, -0.4], (step @ [0.7, -0.4, 0.3])[:2], {u: 0.3})


def test_a_pendulum_is_compiled_to_its_tolerance_and_can_be_saved(tmp_path):
    system = exact({x: v, v: -4 * sp.sin(x) + u}, 0.25, inputs={u: (-1, 1)})
    system.compile({x: (-2, 2), v: (-2, 2)}, tol=0.02).save(tmp_path / "model.npz")
    model = sr.load(tmp_path / "model.npz")
    assert max(model.error) <= 0.02 and model.psi.names == ("x", "v", "u", "x⁺", "v⁺")
    inside = np.random.default_rng(0).uniform(-1, 1, (8, 3))
    for *state, push in [2, 2, 1] * np.vstack([inside, *itertools.product([-1, 1], repeat=3)]):
        truth = flowed(lambda _, y, a=push: [y[1], a - 4 * np.sin(y[0])], state, 0.25)
        assert_near(model, state, truth, {u: push})


def test_every_query_allows_for_the_error_of_the_formula():
    # On so fine a mesh, nearly all of the error is the formula's.
    model = exact({x: -(x**2)}, 0.02).compile({x: (0, 1)}, cells=200)
    for start in np.linspace(0.05, 0.95, 7):
        end = start / (1 + 0.02 * start)
        assert_near(model, [start], np.array([end]))
        assert [start, end] in model.phi and [start] in model.precursor({x: (end, end)})
        assert [start / (1 + 0.06 * start)] in model.reach({x: start}, 3)[3]


def test_a_disturbance_that_switches_within_a_step_is_covered():
    system = exact({x: v, v: -x + w}, 2 * sp.pi, disturbances={w: (-1, 1)})
    model = system.compile({x: (-1, 1), v: (-1, 1)}, tol=1.5)
    assert max(model.error) <= 1.5 and model.phi.names == ("x", "v", "x⁺", "v⁺")
    assert 4 <= model.successor({x: 0, v: 0}).support([1, 0]) <= 4 + model.error[x]


def test_a_closed_loop_holds_runs_with_a_disturbance_a_parameter_and_a_memory():
    system = exact(
        {x: -p * sp.tanh(x) + u + w},
        0.2,
        control={u: -m + w},
        updates={m: x / 2},
        parameters={p: (0.9, 1.1)},
        disturbances={w: (-0.1, 0.1)},
    )
    model = system.compile({x: (-2, 2), m: (-1, 1)}, tol=0.1)
    tube, random = model.reach({x: 1, m: 0}, 2), np.random.default_rng(0)
    assert max(model.error) <= 0.1
    for gain in (0.9, 1.1, 0.9, 1.1):
        state, memory = 1.0, 0.0
        for step in (1, 2):
            held, memory = random.choice([-0.1, 0.1]) - memory, state / 2
            for push in held + random.choice([-0.1, 0.1], 3):
                rates = lambda _, y, a=gain, b=push: b - a * np.tanh(y)  # noqa: E731
                (state,) = flowed(rates, [state], 0.2 / 3)
            assert [state, memory] in tube[step]


def test_time_moves_on_within_a_step():
    model = exact({x: 2 * t}, 1, time=t).compile({x: (-1, 1), t: (0, 1)}, tol=1e-6)
    lower, upper = model.successor({x: 0}).bounds()
    assert lower[0] == pytest.approx(1, abs=1e-5) and upper[0] == pytest.approx(3, abs=1e-5)


def test_a_solution_that_is_lost_within_the_step_is_a_domain_error():
    with pytest.raises(sr.DomainError, match="blows up"):
        exact({x: x**2}, 1).compile({x: (0, 2)}, tol=0.1)
    with pytest.raises(sr.DomainError, match="log"):
        exact({x: sp.log(x)}, 1).compile({x: (0.1, 2)}, tol=0.1)


def test_a_tolerance_that_no_formula_meets_is_refused():
    with pytest.raises(sr.ModelError, match="cannot be reached"):
        exact({x: -x}, 1).compile({x: (-1, 1)}, tol=1e-18)
