"""Flows that need a higher degree, or polynomials and short sub-steps at a kink, against SciPy."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import sympy as sp
from posing import posed
from scipy.integrate import solve_ivp

import symreach as sr
from symreach.algorithms.branch_and_bound.bounds.bounding import Bounding
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.sweep import Sweep
from symreach.arithmetic.interval import quietly

x, y, z = sp.symbols("x y z")
pytestmark = pytest.mark.slow


@quietly
def excess_of_one_sweep(rates, start, steps, field=None, **changes):
    problem = posed(sr.System.discretize(rates, 0.2, method="exact"), start, steps)
    problem = replace(problem, **changes)
    bounding = Bounding(problem, Regions.roots_of(problem), 16)
    bounding.forward()
    field = field or sp.lambdify([list(rates)], list(rates.values()))
    found = bounding.regions.hull[-1]
    corners = np.array(list(product(*start.values())))
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, "max_step": 0.01}
    span = 0, 0.2 * steps
    ends = np.array(
        [solve_ivp(lambda _, s: field(s), span, c, **options).y[:, -1] for c in corners]
    )
    assert ((found.lo <= ends + 1e-10) & (ends - 1e-10 <= found.hi)).all()
    return ((found.hi - found.lo) / np.ptp(ends, axis=0)).max() - 1


THIN = {x: (1, 1.001), y: (0, 0.001)}


@pytest.mark.parametrize(
    "spring",
    [
        sr.saturate(2 * x, -0.5, 0.5),
        sp.Piecewise((sp.sin(x), x > 0), (2 * x, True)),
        x + 0.3 * y * sp.Abs(y),
    ],
)
def test_a_thin_piece_crosses_kinks_and_loses_little(spring):
    assert excess_of_one_sweep({x: y, y: -y / 5 - spring}, THIN, 40) < 0.05


@pytest.mark.parametrize("points", [13, 601, 3001])
def test_a_thin_piece_crosses_a_table_and_loses_little(points):
    grid = np.linspace(-3, 3, points)

    def field(state):
        return state[1], -np.interp(state[0], grid, np.sin(grid)), 0

    rates = {x: y, y: -sr.interp(x, grid, np.sin(grid)), z: 0 * z}
    assert excess_of_one_sweep(rates, THIN | {z: (0, 1)}, 4, field) < 0.005


def test_a_state_that_rests_on_a_kink_leaves_the_others_their_order():
    rates = {x: y, y: sp.Max(z, 0) - sp.sin(x), z: -z}
    assert excess_of_one_sweep(rates, THIN | {z: (-1e-6, 1e-6)}, 20) < 0.01


def test_a_kink_that_only_the_box_of_the_states_meets_costs_little():
    rates = {x: z - x, y: z - y + sr.saturate(x - y, -0.002, 0.002), z: -z / 10}
    assert excess_of_one_sweep(rates, {x: (1, 1), y: (1, 1), z: (0.5, 1.5)}, 20) < 2e-3


def test_a_thin_piece_leaves_the_foot_of_a_root_and_loses_little():
    rates = {x: 0.5 - sp.sqrt(x), y: sp.sqrt(x) - y}
    assert excess_of_one_sweep(rates, {x: (1e-5, 2e-5), y: (0, 0.001)}, 2) < 0.1


@pytest.mark.parametrize("unit", [1e-12, 1e10])
def test_a_kink_in_any_unit_is_crossed(unit):
    rates = {x: x * sp.Min(0.5, 1 - x / unit)}
    system = sr.System.discretize(rates, 1, method="exact")
    lower, upper = (
        end[-1, 0] / unit for end in system.reach({x: (unit / 4, unit / 2)}, 2).bounds()
    )
    # From 1/4 it takes 2 log 2 to reach 1/2, and is logistic from there.
    least, greatest = 1 / (1 + 4 * np.exp(-2)), 1 / (1 + np.exp(-2))
    assert least - 0.005 < lower <= least and greatest <= upper < greatest + 0.005


def test_a_higher_degree_does_in_one_sweep_what_the_second_cannot():
    given = {x: y, y: (1 - x * x) * y - x}, {x: (1.25, 1.45), y: (2.3, 2.4)}, 15
    assert excess_of_one_sweep(*given) < 0.1 * excess_of_one_sweep(*given, most_columns=0)


@quietly
def test_a_backward_bound_holds_though_another_thread_has_left_fewer_levels():
    w = sp.Symbol("w")
    system = sr.System.discretize({x: 50 * w - x**3}, 1, method="exact", disturbances={w: (-1, 1)})
    problem, first = posed(system, {x: (4, 4.01)}, 1), np.zeros(1, int)
    *_, (_, tape) = Sweep(problem, Regions.roots_of(problem), 4)
    flow = problem.transition
    given = tape, np.ones((1, 1)), first, flow.simulate(0, tape.inputs.hi), first
    bound = flow.pull_back(*given).over(tape.inputs)
    zonotopes = flow.field.disturbed()
    shorter = (part[:1].copy() for part in zonotopes)
    flow.field._cache["disturbed"] = type(zonotopes)(*shorter)
    assert flow.pull_back(*given).over(tape.inputs) == bound > 50 ** (1 / 3)
