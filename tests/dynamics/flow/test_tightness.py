"""Flows that need a higher degree, or short sub-steps at a kink, against SciPy."""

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

x, y = sp.symbols("x y")
pytestmark = pytest.mark.slow


@quietly
def excess_of_one_sweep(rates, start, steps, **changes):
    problem = posed(sr.System.discretize(rates, 0.2, method="exact"), start, steps)
    problem = replace(problem, **changes)
    bounding = Bounding(problem, Regions.roots_of(problem), 16)
    bounding.forward()
    field, found = sp.lambdify([list(rates)], list(rates.values())), bounding.regions.hull[-1]
    corners = np.array(list(product(*start.values())))
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, "max_step": 0.01}
    span = 0, 0.2 * steps
    ends = np.array(
        [solve_ivp(lambda _, s: field(s), span, c, **options).y[:, -1] for c in corners]
    )
    assert ((found.lo <= ends + 1e-10) & (ends - 1e-10 <= found.hi)).all()
    return ((found.hi - found.lo) / np.ptp(ends, axis=0)).max() - 1


def test_a_thin_piece_crosses_kinks_and_loses_little():
    rates = {x: y, y: -y / 5 - sr.saturate(2 * x, -0.5, 0.5)}
    assert excess_of_one_sweep(rates, {x: (1, 1.001), y: (0, 0.001)}, 40) < 0.1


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
    shorter = (part[:1].copy() for part in zonotopes[:3])
    flow.field._cache["disturbed"] = type(zonotopes)(*shorter, zonotopes.slopes)
    assert flow.pull_back(*given).over(tape.inputs) == bound > 50 ** (1 / 3)
