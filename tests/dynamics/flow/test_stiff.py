"""Stiff nonlinear rates, against SciPy's implicit solver."""

from dataclasses import replace
from functools import cache
from itertools import pairwise, product

import numpy as np
import pytest
import sympy as sp
from model_runs import monomials
from posing import posed
from scipy.integrate import solve_ivp

import symreach as sr
from symreach.arithmetic.interval import quietly
from symreach.dynamics.flow.stiff_orbits import StiffOrbits
from symreach.kernel.taylor import Basis, box_models
from symreach.model.monitors import monitors_of

pytestmark = pytest.mark.slow

x, y, z, p, w, t = sp.symbols("x y z p w t")
DT, SOLVER_ERROR = 0.25, 1e-8
CASES = {
    "cubic": (-1e6 * (x**3 + x - y), -y + p * sp.sin(x)),
    "reaction": (-1e5 * (x * x - y) - p * x, 1e5 * (x * x - y)),
    "disturbed": (-1e5 * (x**3 + x - y), -y + p * x + w),
    "kinked": (-1e5 * (x * x - sp.Max(y, 0.7)), -p * x),
}
ROBERTSON = {x: -0.04 * x + 1e4 * y * z, y: 0.04 * x - 1e4 * y * z - 3e7 * y**2, z: 3e7 * y**2}


@cache
def step_of(name):
    rates, known = dict(zip((x, y), CASES[name], strict=True)), {"parameters": {p: (0, 1)}}
    system = sr.System.discretize(rates, DT, method="exact", disturbances={w: (-0.1, 0.1)}, **known)
    return posed(system, {x: (0, 1), y: (0, 1)}, 10, throughout=monitors_of(system._problem.states))


@cache
def rates_of(name):
    return sp.lambdify((t, [x, y], p, w), CASES[name], "math")


def solved(name, point, switch=1.0, disturbances=(0, 0)):
    """From x, y, p and the instant to x, y and p at the end, and x and y at the instant."""
    state = seen = point[:2]
    for a, b in pairwise(np.unique([0, 1, point[3], switch])):
        options = {"args": (point[2], disturbances[int(a >= switch)]), "rtol": 1e-11, "atol": 1e-12}
        state = solve_ivp(rates_of(name), (a * DT, b * DT), state, "LSODA", **options).y[:, -1]
        seen = state if b == point[3] else seen
    return np.r_[state, point[2], seen]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("radius", [0, 0.01])
@quietly
def test_solutions_lie_in_the_models(name, radius):
    problem, random, basis = step_of(name), np.random.default_rng(0), Basis(4, 4)
    flow, centre = problem.transition, np.array([0.7, 0.8, 0.6, 0.4])
    if not radius:  # long sub-steps, so that their errors are all that holds a point
        flow = replace(flow, accuracy=flow.accuracy._replace(floor=1e-4))
    models = box_models((centre - radius)[:, None], (centre + radius)[:, None]).padded(basis.width)
    order = np.r_[:3, 4 : 4 + len(problem.signals), 3]  # the instant is the last input
    inputs = models.with_ranges(problem.signals.outer[:, None]).rows(order)
    found, tape = flow.enclose(0, inputs, basis)
    assert tape.status.is_defined.all() and not tape.details.records.is_complete.any()
    assert found.bounds.radius.max() < 0.07 and tape.details.records.firsts[1] < 2000
    directions = np.hstack([np.eye(5), random.normal(size=(5, 20))])
    along = directions.T @ found.coefficients[..., 0]
    spare = np.abs(along[:, basis.width :]).sum(axis=1)
    spare += np.abs(directions.T) @ found.remainder[:, 0] + SOLVER_ERROR
    for trial in range(8 if radius else 2):
        factors, pushes = random.choice([-1, 1, 0.3], 4), 0.1 * np.array([1, -1]) * (-1) ** trial
        true = solved(name, centre + radius * factors, [1.0, 0.6][trial // 4], pushes)
        terms = monomials(factors, basis.squared, basis.degree).astype(float)
        assert (found.bounds.lo[:, 0] - SOLVER_ERROR <= true).all()
        assert (true <= found.bounds.hi[:, 0] + SOLVER_ERROR).all()
        assert (np.abs(true @ directions - along[:, : basis.width] @ terms) <= spare).all()
    hint, first = flow.simulate(0, inputs.bounds.mid), np.zeros(1, dtype=int)
    assert flow.pull_back(tape, np.ones((5, 1)), first, hint, first).constant == np.inf


@pytest.mark.parametrize("name", ["reaction", "disturbed"])
@quietly
def test_float_runs_and_their_gradients_match_the_solver(name):
    problem, direction = step_of(name), np.array([1, -0.5, 0, 0.3, 0.8])
    inputs = np.r_[0.7, 0.8, 0.6, np.full(len(problem.signals), 0.05), 0.4]
    trace = problem.transition.simulate(0, inputs[:, None])
    assert isinstance(trace.details.orbits, StiffOrbits)

    def true(moves):
        point = np.array([0.7, 0.8, 0.6, 0.4]) + moves[:4]
        return solved(name, point, disturbances=[0.05 + moves[4]])

    assert trace.outputs[:, 0] == pytest.approx(true(np.zeros(5)), abs=1e-6)
    found = problem.transition.gradient(trace, direction[:, None], np.zeros(1, dtype=int))[:, 0]
    slopes = [direction @ (true(move) - true(-move)) / 2e-4 for move in 1e-4 * np.eye(5)]
    assert np.r_[found[:3], found[-1], found[3:-1].sum()] == pytest.approx(slopes, abs=0.05)


@pytest.mark.parametrize(
    ("rates", "dt", "start"),
    [
        (ROBERTSON, 100, {x: (0.95, 1.05), y: (0, 0), z: (0, 0)}),
        ({x: -1e9 * (x**3 + x - y), y: -y}, 0.2, {x: (0, 0.1), y: (1, 1.2)}),
        # The linear part alone gives an enclosure here, long before the series in time converges.
        ({x: -1e3 * (x**3 + x - y), y: -y}, 0.2, {x: (0, 0.1), y: (1, 1.2)}),
    ],
)
def test_a_stiff_tube_converges(rates, dt, start):
    tube = sr.System.discretize(rates, dt, method="exact").reach(start, 5)
    lower, upper = (end[-1] for end in tube.bounds())
    f = sp.lambdify((t, list(rates)), list(rates.values()))
    ends = [
        solve_ivp(f, (0, 5 * dt), corner, "Radau", rtol=1e-7, atol=1e-12).y[:, -1]
        for corner in set(product(*start.values()))
    ]
    assert tube.converged and (lower <= ends).all() and (ends <= upper).all()
    assert (upper - lower < 1.03 * np.ptp(ends, axis=0)).all()


def test_a_domain_that_is_left_along_a_slow_manifold_is_an_error():
    system = sr.System.discretize({x: -1e6 * (x**3 + x - sp.sqrt(y)), y: -1}, 1, method="exact")
    with pytest.raises(sr.DomainError, match=r"sqrt\(y\)"):
        system.reach({x: 0.5, y: (0.5, 0.51)}, 1)


q = sp.Symbol("q", positive=True)


@pytest.mark.parametrize(
    ("rates", "start", "time"),
    [({q: -1}, {q: 0.97}, 0.97), ({q: 2 * y - 1, y: 1}, {q: 0.249, y: 0}, 0.5 - 0.001**0.5)],
)
def test_an_assumption_that_is_broken_late_or_briefly_is_an_error(rates, start, time):
    system = sr.System.discretize({x: -1e3 * (x**3 + x - 1), **rates}, 1, method="exact")
    with pytest.raises(sr.DomainError) as caught:
        system.reach({x: 0.7, **start}, 1)
    assert caught.value.time == pytest.approx(time, abs=1e-4)


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
def test_a_fast_decay_towards_the_edge_of_a_domain_is_no_error():
    system = sr.System.discretize({x: -100 * x, y: sp.sqrt(x)}, 1, method="exact")
    lower, upper = system.reach({x: 1, y: 0}, 1).bounds()
    assert lower[1, 1] <= 1 / 50 <= upper[1, 1] < 1.01 / 50


def test_a_mode_that_decays_and_returns_is_not_taken_to_blow_up():
    rates = {x: -1e4 * (x**3 + x - 1), y: 1e3 * y * (1 - y) * z, z: 1}
    flow = posed(sr.System.discretize(rates, 1, method="exact"), dict.fromkeys(rates, (0, 1)), 1)
    with np.errstate(all="ignore"):
        found = flow.transition.simulate(0, np.array([[0.7], [0.5], [-0.3]])).outputs
    assert -1e-6 < found[1, 0] < 1 + 1e-6
