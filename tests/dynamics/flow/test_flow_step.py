"""The step of a differential equation keeps the contract of a step, against SciPy's solver."""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytest
import sympy as sp
from model_runs import monomials
from posing import posed
from scipy.integrate import solve_ivp

import symreach as sr
from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.taylor import Basis, box_models
from symreach.model.monitors import monitors_of

pytestmark = pytest.mark.slow

x, v, p, w, t = sp.symbols("x v p w t")
gudermann = sp.Function("gudermann")
XS, HEIGHTS = [-0.5, 0, 0.3, 0.8], [1, -0.5, 0.2, 0.1]
FINE, GRID = np.linspace(-2, 2, 101), np.linspace(-4, 4, 21)
SURFACE = np.sin(3 * GRID[:, None] - GRID) - GRID
NUMERIC = {
    "fine": lambda x: np.interp(x, FINE, np.cos(4 * FINE)),
    "surface": lambda x, v: np.interp(x, GRID, [np.interp(v, GRID, row) for row in SURFACE]),
    "gudermann": lambda x: np.arctan(np.sinh(x)),
    "table": lambda x: np.interp(x, XS, HEIGHTS),
    "Max": max,
    "Min": min,
}
table, fine, surface = sp.symbols("table fine surface", cls=sp.Function)
TABLES = {
    table: lambda x: sr.interp(x, XS, HEIGHTS),
    fine: lambda x: sr.interp(x, FINE, np.cos(4 * FINE)),
    surface: lambda x, v: sr.interp((x, v), (GRID, GRID), SURFACE),
}
STEP, SOLVER_ERROR = 2, 1e-9


class Case(NamedTuple):
    """The rates of x and v. They may read a held p in [-1, 1], a disturbance w and the time."""

    rates: tuple[Any, Any]
    dt: float = 0.5
    disturbances: Any = (-0.2, 0.4)


CASES = {
    "turning": Case((9 * v, -9 * x + p + w)),
    "stiff": Case((-300 * (x - v) + w, -v * v + p), 0.125),
    "pendulum": Case((v, -4 * sp.sin(x) + p)),
    "pushed": Case((v, (1 - x**2) * v - x + w)),
    "multiplied": Case((v * (1 + w), -x + w**2 * p)),
    "finite": Case((v, -x * w + w**2), disturbances={-1, 0.5, 1}),
    "saturated": Case((v, sp.Max(-0.5, sp.Min(0.5, -3 * x - v)) + p)),
    "pushed over a kink": Case((v + sp.Abs(x - w), -sp.Abs(v) * v)),
    "grazed": Case((v, 1 + 5 * sp.Max(-x, 0))),
    "table": Case((v + p, table(x) - x)),
    "fine table": Case((v + w, fine(x + v / 3) - x)),
    "table of two": Case((v, surface(x, v) + p)),
    "nested kinks": Case((v * sp.Abs(x + p), sp.exp(sp.Min(x * v, sp.Abs(v + 0.5) - 0.2)))),
    "kink and case": Case((sp.Abs(v + 0.4), sp.Piecewise((x * sp.Abs(x), x > 0), (x, True)))),
    "modes": Case((sp.Piecewise((v**2, p > 0), (sp.cos(x), True)), -x)),
    "continuous cases": Case((v, sp.Piecewise((-(x**2), x > 0), (sp.sin(3 * x), True)))),
    "registered": Case((v, -3 * gudermann(2 * x))),
    "root": Case((v, -sp.sqrt(sp.Abs(x)))),
    "timed": Case((v * sp.cos(5 * t), t * x + sp.Abs(t - 1.2))),
    "angle": Case((v, sp.atan2(x, v + 3) + sp.erf(x))),
}


@cache
def step_of(name):
    case = CASES[name]
    sr.register_function(gudermann, value=NUMERIC["gudermann"], derivative=lambda x: 1 / sp.cosh(x))
    rates = sp.Tuple(*case.rates)
    for function, lookup in TABLES.items():
        rates = rates.replace(function, lookup)
    system = sr.System.discretize(
        dict(zip((x, v), rates, strict=True)),
        case.dt,
        method="exact",
        parameters={p: (-1, 1)},
        disturbances={w: case.disturbances},
        time=t,
    )
    monitors = monitors_of(system._problem.states)
    return posed(system, {x: (-1, 1), v: (-1, 1)}, 10, throughout=monitors)


def solver(case):
    """From x, v, p and the instant to x, v and p at the end, and x and v at the instant."""
    rates = sp.lambdify((t, [x, v], p, w), case.rates, [NUMERIC, "math"])

    def solve(point, switches, disturbances):
        state, seen = point[:2], point[:2]
        for a, b in pairwise(np.unique([0, 1, point[3], *switches])):
            args = point[2], disturbances[np.searchsorted(switches, a, "right")]
            span = (STEP + a) * case.dt, (STEP + b) * case.dt
            state = solve_ivp(rates, span, state, "DOP853", args=args, rtol=1e-12, atol=1e-13).y
            state = state[:, -1]
            seen = state if b == point[3] else seen
        return np.r_[state, point[2], seen]

    return solve


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("radius", [0, 0.05])
@quietly
def test_solutions_lie_in_the_models_and_under_the_bounds(name, radius):
    case, problem, rng, count = CASES[name], step_of(name), np.random.default_rng(1), 4
    flow, solve, basis = problem.transition, solver(case), Basis(4, 4)
    if not radius:  # long sub-steps, so that their remainders are all that holds a point
        flow = replace(flow, accuracy=flow.accuracy._replace(floor=1e-3))
    centres = rng.uniform([-0.4, -0.9, -0.9, 0.1], [0.4, 0.9, 0.9, 0.9], (count, 4)).T
    centres[:3, 0] = 0.125, -0.5, 0.01  # it grazes x = 0, and is between the modes
    radii = radius * rng.choice([0.1, 1], centres.shape)
    models = box_models(centres - radii, centres + radii).padded(basis.width)
    signals = problem.signals.outer[:, None]
    signals = Interval(signals.lo.repeat(count, axis=1), signals.hi.repeat(count, axis=1))
    order = np.r_[:3, 4 : 4 + len(signals.lo), 3]  # the instant is the last input
    found, tape = flow.enclose(STEP, models.with_ranges(signals).rows(order), basis)
    assert not (tape.status.empty | tape.status.unbounded).any()
    assert np.median(found.bounds.radius) < 0.4
    hint = flow.simulate(STEP, np.vstack([centres, signals.mid])[order])
    directions = np.hstack([np.eye(5), -np.eye(5), rng.normal(size=(5, 20))])
    for piece in range(count):
        own = np.full(directions.shape[1], piece)
        bound = flow.pull_back(tape, directions, own, hint, own)
        bound = bound._replace(weights=bound.weights[np.argsort(order)]).without(signals[:, own])
        along = directions.T @ found.coefficients[..., piece]
        spare = np.abs(along[:, basis.width :]).sum(axis=1)
        spare += np.abs(directions.T) @ found.remainder[:, piece]
        for trial in range(3 if radius or sp.Tuple(*case.rates).has(w) else 1):
            factors = rng.choice([-1, 1, rng.uniform(-1, 1)], 4)
            point = centres[:, piece] + radii[:, piece] * factors
            switches = np.sort(rng.uniform(size=trial))
            disturbances = np.resize(rng.permutation(sorted(case.disturbances)), trial + 1)
            true = solve(point, switches, disturbances)
            terms = monomials(factors, basis.squared, basis.degree).astype(float)
            assert (found.bounds.lo[:, piece] <= true + SOLVER_ERROR).all()
            assert (found.bounds.hi[:, piece] >= true - SOLVER_ERROR).all()
            off = np.abs(true @ directions - along[:, : basis.width] @ terms)
            assert (off <= spare + SOLVER_ERROR).all()
            assert (
                true @ directions <= bound.constant + point @ bound.weights + SOLVER_ERROR
            ).all()


@pytest.mark.parametrize("name", ["turning", "pushed", "multiplied", "modes", "timed", "table"])
@quietly
def test_float_runs_and_their_gradients_match_the_solver(name):
    case, problem, rng = CASES[name], step_of(name), np.random.default_rng(2)
    flow, solve, direction = problem.transition, solver(case), rng.normal(size=5)
    inputs = np.r_[0.1, 0.8, 0.3, rng.uniform(-0.2, 0.4, len(problem.signals)), 0.6]
    rows = flow.disturbances[0].inputs if flow.disturbances else [3]

    def true(inputs):
        return solve(inputs[[0, 1, 2, -1]], np.arange(1, len(rows)) / len(rows), inputs[rows])

    trace = flow.simulate(STEP, inputs[:, None])
    assert trace.outputs[:, 0] == pytest.approx(true(inputs), abs=1e-5)
    gradient = flow.gradient(trace, direction[:, None], np.zeros(1, dtype=int))[:, 0]
    for i in {0, 1, 2, len(inputs) - 1, rows[0], rows[-1]}:
        move = 1e-4 * (np.arange(len(inputs)) == i)
        slope = direction @ (true(inputs + move) - true(inputs - move)) / 2e-4
        assert gradient[i] == pytest.approx(slope, abs=2e-3)


@quietly
def test_a_piece_that_leaves_a_domain_on_the_way_may_be_undefined():
    system = sr.System.discretize({x: v, v: 2, p: sp.sqrt(x)}, 1, method="exact")
    flow = posed(system, dict.fromkeys((x, v, p), (-1, 1)), 3).transition
    starts = np.array([[0.2, 0.5], [-1, -1], [0, 0]])  # x falls by 1/4, and comes back
    tape = flow.enclose(0, box_models(starts, starts + 0.01), Basis(3, 0))[1]
    assert "sqrt(x)" in flow.requirement(0, tape.status.domain_violation[0])
    assert tape.status.domain_violation[1] == -1


@quietly
def test_no_bound_is_given_past_a_blow_up():
    system = sr.System.discretize({x: x**2}, 1, method="exact")
    flow = posed(system, {x: (0, 1)}, 3).transition
    start = Interval(np.array([[0.1]]), np.array([[1.01]]))  # x(1) = x / (1 - x)
    assert flow.enclose_boxes(0, start)[1].all()


@quietly
def test_a_stiff_linear_system_costs_one_substep():
    system = sr.System.discretize({x: -1e6 * (x - v), v: -v}, 1, method="exact")
    flow = posed(system, {x: (1, 2), v: (1, 2)}, 3).transition
    found, tape = flow.enclose(0, box_models(np.ones((2, 1)), np.full((2, 1), 2.0)), Basis(2, 0))
    assert tape.details.records.firsts.tolist() == [0, 1]
    true = np.outer([1e6 / (1e6 - 1), 1], [1, 2]) / np.e
    assert np.hstack([found.bounds.lo, found.bounds.hi]) == pytest.approx(true, rel=1e-5)
