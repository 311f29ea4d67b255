"""Refitted parabolas, funnels, and regions that are given up: each on its own and forced on."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from flint import arb
from model_runs import one_node
from posing import posed, split

import symreach as sr
from benchmarks.random_systems import outside
from symreach.algorithms.branch_and_bound.bounds.bounding import Bounding
from symreach.algorithms.branch_and_bound.bounds.funnel import funnels
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.arithmetic.interval import Interval
from symreach.common.budget import Deadline
from symreach.program.functions import FUNCTIONS, power

x, y = sp.symbols("x y")
FOREVER = Deadline(None)
IN_ARB = {
    "logistic": lambda a: 1 / (1 + (-a).exp()),
    "softplus": lambda a: a.exp().log1p(),
    "exprel": lambda a: a.expm1() / a,
    "reciprocal_exprel": lambda a: a / a.expm1(),
    "xlogx": lambda a: a * a.log(),
}
POWERS = [Fraction(p) for p in ("3", "4", "7", "-1", "-2", "1/2", "3/2", "-1/3")]


@pytest.fixture(autouse=True)
def _infinities_have_a_meaning():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("name", [*FUNCTIONS, *POWERS], ids=str)
def test_a_refitted_parabola_holds_its_function_on_wide_ranges(name):
    if name in FUNCTIONS:
        function, true = FUNCTIONS[name], IN_ARB.get(name) or getattr(arb, name)
    else:
        function, true = power(name), lambda a: a ** (arb(name.numerator) / name.denominator)
    random, domain = np.random.default_rng(0), function.domain
    ends = np.sort(random.uniform(-1, 1, (2, 600)) * random.choice([1, 3, 9], 600), axis=0)
    ends += 1e6 * (np.arange(600) % 5 == 0) * (name in ("sin", "cos"))
    ends = ends[:, ~domain.left_by(Interval(*ends), 0.0)]
    found = one_node(function, *ends)
    nodes, args = found.nodes[0], found.arguments[0]
    # An interpolating parabola has the function's value in the middle, and its chord's slope.
    ends_and_middle = function.formula(np.array([ends[0], args["centre"], ends[1]]))
    is_refitted = ~np.isclose(nodes["value"], ends_and_middle[1], 1e-12, 0)
    is_refitted |= ~np.isclose(
        args["slope"], np.diff(ends_and_middle[::2].T)[:, 0] / np.diff(ends.T)[:, 0]
    )
    refitted = np.flatnonzero(is_refitted & (nodes["curvature"] != 0))
    assert len(refitted) >= 10
    for i in refitted[:20]:
        parts = args["centre"], nodes["value"], args["slope"], nodes["curvature"], nodes["error"]
        centre, value, slope, curvature, error = (arb(part[i]) for part in parts)
        for at in map(arb, np.linspace(*ends[:, i], 60)):
            d = at - centre
            assert abs(true(at) - value - d * (slope + d * curvature)) <= error


def quarters(rows, start, steps):
    """The problem, and its start cut in four along the first state."""
    system = sr.System(rows)
    problem = posed(system, start, steps)
    parts = np.ones((problem.basis.factors, 1), dtype=int)
    parts[0] = 4
    return problem, split(Regions.roots_of(problem), parts)


def orbits(step, low, high, steps):
    """(starts, steps + 1, 1)."""
    found = [list(map(arb, np.linspace(low, high, 9)))]
    for _ in range(steps):
        found.append(list(map(step, found[-1])))
    return np.array(found, dtype=object).T[..., None]


def test_a_funnel_bounds_just_the_regions_that_are_within_its_mouth():
    problem, regions = quarters({x: x**2 / 4 + x / 2}, {x: (0, 1)}, 12)
    mouths = Interval(np.array([[-0.01, -0.01]]), np.array([[0.2, 0.05]]))
    first, second = funnels(problem, np.array([2, 5]), mouths, FOREVER)
    for found, high in ((first, 0.2), (second, 0.05)):
        paths = orbits(lambda a: a * a / 4 + a / 2, -0.01, high, 12 - found.step)
        assert not outside(
            paths, found.bounds.lo[found.step :], found.bounds.hi[found.step :]
        ).any()
        assert found.bounds.hi[-1, 0] < 1e-3
    bounding = Bounding(problem, regions, 2, funnel=first)
    bounding.forward()
    assert len(bounding.swept.tapes) == 2
    lower, upper = bounding.regions.lower, bounding.regions.upper
    assert np.isfinite(upper[-1, 0]).tolist() == [True, True, False, False]
    for i in range(4):
        paths = orbits(lambda a: a * a / 4 + a / 2, i / 4, (i + 1) / 4, 12)
        assert not outside(paths, lower[..., i], upper[..., i]).any()


@pytest.mark.parametrize("row", [x**2, sp.sqrt(x) - 0.24])
def test_a_mouth_that_may_blow_up_or_leave_a_domain_is_no_funnel(row):
    problem, _ = quarters({x: row}, {x: (0.3, 0.4)}, 12)
    mouths = Interval(np.array([[0.05, 0.3]]), np.array([[2.0, 0.4]]))
    found = funnels(problem, np.array([1, 2]), mouths, FOREVER)
    assert [funnel.step for funnel in found] == [2]


def test_a_region_that_a_funnel_does_not_take_keeps_its_domain_violation():
    problem, regions = quarters({x: sp.sqrt(x) - 0.24}, {x: (0.1, 0.5)}, 12)
    mouths = Interval(np.array([[0.25]]), np.array([[0.5]]))
    (found,) = funnels(problem, np.array([1]), mouths, FOREVER)
    bounding = Bounding(
        problem, replace(regions, domain_violation=np.tile([[3], [0]], 4)), 2, funnel=found
    )
    bounding.forward()
    assert bounding.regions.domain_violation[0].tolist() == [3, 3, -1, -1]


def test_a_region_that_is_given_up_keeps_what_was_known_of_its_parent():
    problem, regions = quarters({x: sp.sin(9 * x), y: sp.sqrt(y) - 0.3}, {x: (0, 1), y: 1}, 20)
    parent = Bounding(problem, Regions.roots_of(problem), 2)
    parent.forward()
    known = parent.regions[np.zeros(4, dtype=int)]
    regions = replace(known, low=regions.low, high=regions.high)
    bounding = Bounding(problem, regions, 2, error_limits=np.array([1e-3, np.inf]))
    bounding.forward()
    found, horizon = bounding.regions, bounding.sweep.horizon
    assert (horizon < known.domain_violation[0]).all() and (
        found.domain_violation == known.domain_violation
    ).all()
    assert not bounding.empty.any()
    for i, last in enumerate(horizon):
        assert (found.lower[last + 1 :, :, i] == known.lower[last + 1 :, :, i]).all()
        assert (found.upper[last + 1 :, :, i] == known.upper[last + 1 :, :, i]).all()
        paths = orbits(lambda a: (9 * a).sin(), i / 4, (i + 1) / 4, 5)
        assert not outside(paths, found.lower[:6, :1, i], found.upper[:6, :1, i]).any()
