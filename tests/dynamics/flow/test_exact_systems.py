"""What a user sees of `method="exact"`: simulation, bounds between samples, refusals, display."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.signal import StateSpace

import symreach as sr
from symreach.dynamics.flow.programs import Roles, rates_program
from symreach.program.operations import Jump
from symreach.program.schedule import Schedule

pytestmark = pytest.mark.slow

x, v, z, u, w, m, p, t, y = sp.symbols("x v z u w m p t y")


def exact(rhs, dt=1, **declared):
    return sr.System.discretize(rhs, dt, method="exact", **declared)


def test_laws_and_updates_are_held_while_time_runs():
    system = exact(
        {x: u + m + p * t}, 0.5, time=t, control={u: -x}, updates={m: m + 1}, parameters={p: (1, 3)}
    )
    path = system.simulate([1, 0], 2, parameters={p: 2})
    assert np.allclose(path, [[1, 0], [0.75, 1], [1.625, 2]], atol=1e-10)


def test_a_disturbance_is_held_over_equal_parts_of_a_step():
    system = exact({x: v, v: w}, disturbances={w: (-1, 1)})
    path = system.simulate([0, 0], 2, disturbances={w: [1, -1, 0, 1]})
    assert np.allclose(path, [[0, 0], [0.25, 0], [0.375, 0.5]], atol=1e-10)
    with pytest.raises(sr.ModelError, match="shape"):
        system.simulate([0, 0], 2, disturbances={w: [1, -1, 0]})


def test_each_of_many_trajectories_meets_its_own_kink():
    starts = np.linspace(1, 3, 2000)
    ends = exact({x: -sp.Min(x, 1)}).simulate(starts[:, None], 3)[-1, :, 0]
    assert np.allclose(ends, np.exp(starts - 4), rtol=1e-8, atol=0)


def test_stiff_equations_are_solved():
    lag = exact({x: -x, v: (x - v) * 10**6}).simulate([[1, 0], [2, 5]], 2)
    assert np.allclose(lag[-1, :, 1], np.array([1, 2]) * np.exp(-2) / (1 - 1e-6), rtol=1e-8)
    rates = [-0.04 * x + 1e4 * v * z, 0.04 * x - 1e4 * v * z - 3e7 * v**2, 3e7 * v**2]
    found = exact(rates, 10, states=[x, v, z]).simulate([1, 0, 0], 4)[-1]
    f = sp.lambdify([t, [x, v, z]], rates)
    true = solve_ivp(f, (0, 40), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    assert np.allclose(found, true, rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    ("rhs", "words"),
    [
        ({x: x**2, v: 0}, "blows up"),
        ({x: -1, v: sp.sqrt(x)}, r"sqrt\(x\) in the rate of v"),
        ({x: -1, v: sp.log(x)}, r"log\(x\) in the rate of v"),
        ({x: -1 / (2 * x), v: 0}, "blows up"),
    ],
)
def test_a_solution_that_ends_gives_its_time(rhs, words):
    with pytest.raises(sr.DomainError, match=words + ".* at time 1,") as caught:
        exact(rhs, 0.3).simulate([1, 0], 5)
    assert (caught.value.step, caught.value.time) == (4, pytest.approx(1, abs=1e-6))


def test_a_tank_may_drain_to_the_edge_of_its_domain():
    path = exact({x: -sp.sqrt(x)}, 0.75).simulate([1], 4)[:, 0]
    assert np.allclose(path, np.maximum(1 - 0.375 * np.arange(5), 0) ** 2, atol=1e-8)


@pytest.fixture(scope="module")
def swing():
    return exact(
        {x: v, v: -x}, 2, outputs={y: x + v}, control={u: x}, updates={m: m + 1}, parameters={p: 3}
    )


START = {x: 0, v: (0.9, 1), m: 0}


def test_bounds_between_samples_are_tight_and_kept(swing, tmp_path):
    tube = swing.reach(START, 2)
    times = np.linspace([0, 2], [2, 4], 2001)[..., None]
    sine, cosine, one = np.sin(times) * [0.9, 1], np.cos(times) * [0.9, 1], np.ones((2001, 2, 2))
    counter = np.array([[0, 1], [1, 2]]) * one
    true = np.stack([sine, sine + cosine, sine[:1] * one, counter, 3 * one], axis=-1)
    names = [x, y, u, m, p]
    lower, upper = found = tube.bounds(names, between=True)
    for slack in (true.min(axis=(0, 2)) - lower, upper - true.max(axis=(0, 2))):
        assert (slack >= 0).all()
        assert slack.max() < 0.05
    tube.save(tmp_path / "tube.npz")
    for kept in (
        sr.load(tmp_path / "tube.npz"),
        tube.enclosure(1),
        pickle.loads(pickle.dumps(tube)),
    ):
        assert np.array_equal(kept.bounds(names, between=True), found)
        assert kept.bounds(between=True).lower.shape == (2, 3)
    ax = tube.plot_bounds([x], trajectories=2)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == upper[0, 0]
    assert max(line.get_ydata().max() for line in ax.lines) > tube.bounds([x]).upper.max() - 0.02


def test_only_a_flow_has_bounds_between_samples(swing):
    assert swing.reach(START, 0).bounds(between=True).lower.shape == (0, 3)
    with pytest.raises(sr.ModelError, match='method="exact"'):
        sr.System({x: x / 2}).reach({x: (0, 1)}, 2).bounds(between=True)


def test_a_counterexample_replays_and_is_drawn_at_its_time():
    system = exact({x: v, v: -x + w}, 2, disturbances={w: (-0.1, 0.1)})
    verdict = system.verify({x: 0, v: (0.9, 1)}, 2, safe=x < 1.08)
    found = verdict.counterexample
    replayed = system.simulate(
        found.states[0], len(found.states) - 1, disturbances=found.disturbances
    )
    assert np.allclose(replayed, found.states, atol=1e-6)
    assert f"time {found.time:.6g}" in repr(found)
    (mark,) = [line for line in verdict.plot(x, time=True).lines if line.get_marker() == "X"]
    assert mark.get_xdata()[0] == pytest.approx(found.time)
    assert mark.get_ydata()[0] > 1.079


def test_a_counterexample_replays_when_the_controller_reads_its_disturbance():
    noisy = exact({x: u}, control={u: -y}, outputs={y: x + w}, disturbances={w: (-1, 1)})
    found = noisy.verify({x: 0}, 1, safe=y < 1.9).counterexample
    assert np.allclose(noisy.simulate([0], 1, disturbances=found.disturbances), found.states)
    cancelled = exact({x: u + w}, control={u: -w}, disturbances={w: {-1, 1}})
    found = cancelled.verify({x: 0}, 1, safe=x < 1.9).counterexample
    replayed = cancelled.simulate([0], 1, disturbances=found.disturbances, readings=found.readings)
    assert np.allclose([replayed, found.states], [[0], [2]])


DECLARED = {
    "time": t,
    "control": {u: sp.sign(x)},
    "disturbances": {w: (-1, 1)},
    "parameters": {p: (1, 2), z: 0},
    "updates": {m: 1 - m},
}


@pytest.mark.parametrize(
    "term",
    [
        sp.sign(x),
        sp.Heaviside(t - 30),
        sp.floor(w),
        sp.Mod(x, 3),
        sp.Piecewise((1, x > 500), (0, True)),
        sp.Piecewise((x, x < p), (1, True)),
        sr.interp(x, [0, 1, 2], [0, 1, 3], method="previous"),
        sr.argmax([x, v]),
    ],
    ids=str,
)
def test_a_jump_within_a_step_is_refused(term):
    with pytest.raises(sr.ModelError, match=r"in the rate of v can jump.*updates=") as caught:
        exact({x: v, v: term - x}, **DECLARED)
    assert str(term) in str(caught.value)


@pytest.mark.parametrize(
    "term",
    [
        u + sp.floor(p) * x + sp.Piecewise((x, sp.Eq(m, 1)), (v, True)),
        sp.Piecewise((x**2, x > 0), (0, True)),
        sp.Piecewise((p, x > p), (-p, x < -p), (x, True)),
        sp.Piecewise((0.3, x > 0.1), (3 * x, True)),
        sp.Piecewise((1 / x, abs(x) > 1), (x, True)),
        sp.Piecewise((x / z, sp.Ne(z, 0)), (x, True)),
        sp.sign(v) * sp.sqrt(abs(v)),
        sp.sin(sp.Mod(x, 2 * sp.pi)),
        sp.atan2(v, x) + 1 / x,
        sr.interp(x, [0, 1, 2], [0, 1, 3]),
    ],
    ids=str,
)
def test_kinks_and_jumps_of_held_values_are_accepted(term):
    assert exact({x: v, v: term}, **DECLARED).states == (x, v, m)


@pytest.mark.parametrize(
    ("term", "kinked"),
    [
        (sp.Piecewise((1, x > 1), (-1, x < -1), (x, True)), True),
        (sp.Piecewise((x - 0.1, x > 0.1), (x + 0.1, x < -0.1), (0, True)), True),
        (sp.Piecewise((sp.sin(v) + 2 * (x - v), 3 * v <= 3 * x), (sp.sin(v), True)), True),
        (sp.Piecewise((-x, x < 0), (2 * x, x < 1), (3 - x, x < 2), (1, True)), True),
        (sp.Piecewise((0.3, x > 0.1), (3 * x, True)), False),
        (sp.Piecewise((5, sp.Eq(x, 1)), (x, True)), False),
    ],
    ids=str,
)
def test_only_pieces_that_meet_exactly_become_kinks(term, kinked):
    equations = exact({x: term, v: 0})._problem
    program = rates_program(equations, Roles.of(equations))
    assert any(isinstance(node.operation, Jump) for node in program.nodes) != kinked
    points = np.random.default_rng(0).uniform(-3, 3, (2, 200))
    found = Schedule(program).evaluate(points).outputs[0]
    assert np.allclose(found, sp.lambdify([x, v], term)(*points))


def test_a_bad_rate_fails_at_once():
    with pytest.raises(sr.ModelError, match="z in the rate of x is not declared"):
        exact({x: z})


def test_it_is_shown_as_a_differential_equation(swing):
    assert {"dv/dt = -x", "m⁺ = m + 1", "sampled every 2"} <= set(repr(swing).split("\n  "))
    assert r"\frac{d{v}}{dt} &= - x" in swing._repr_latex_()


def test_a_continuous_state_space_keeps_its_equation():
    plant = StateSpace(-1, 1, 2, 0)
    loops = [
        sr.System.from_state_space(plant, x, u, y, dt=0.5, control={u: -y}, method=method)
        for method in ("zoh", "exact")
    ]
    assert np.allclose(*(loop.simulate([1], 3) for loop in loops), atol=1e-9)
    assert "dx/dt" in repr(loops[1])
    with pytest.raises(sr.ModelError, match="is discrete"):
        sr.System.from_state_space(plant.to_discrete(1), x, u, control={u: 0}, method="exact")
    with pytest.raises(sr.ModelError, match="'zoh' or 'exact'"):
        sr.System.from_state_space(plant, x, u, dt=1, method="rk4")
