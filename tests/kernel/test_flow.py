"""Each rule for a sub-step of a differential equation, against closed forms and quadrature."""

from itertools import product
from math import factorial

import numpy as np
import pytest
from linear_flows import MILD, column, kernel, matrix, over
from rationals import exact as exactly

from symreach.arithmetic.interval import Interval
from symreach.kernel import flow
from symreach.kernel.exponential import phi_functions
from symreach.kernel.taylor import TaylorModels


@pytest.mark.parametrize("name", MILD)
def test_the_sweep_holds_the_worst_rates_at_every_instant(name):
    A, start = matrix(name), Interval(column(1, -2), column(1.5, -2))
    weights = kernel(A, 0.5)[1]
    for lo, hi in ([(1, -3), (2, -1)], [(-1, 0), (2, 0)], [(1, 1), (1, 1)]):
        way = flow.swept(start, Interval(column(*lo), column(*hi)), over(A, 0.5))
        for sign, end, first in ((1, way.hi, start.hi), (-1, way.lo, start.lo)):
            gains = np.maximum(sign * weights * lo, sign * weights * hi).sum(axis=2)
            worst = np.maximum(gains[::-1].cumsum(axis=0).max(axis=0), 0)
            room = sign * (end - first)[:, 0]
            assert (worst <= room * (1 + 1e-6)).all()
            if name in ("zero", "chain") and lo == hi:
                assert room == pytest.approx(worst, abs=1e-9)


def test_a_box_that_touches_is_not_strictly_within():
    outer = Interval(np.zeros((1, 3)), np.ones((1, 3)))
    inner = Interval(np.array([[0, 0.1, 0.1]]), np.array([[0.9, 1, 0.9]]))
    assert flow.strictly_within(inner, outer).tolist() == [False, False, True]


@pytest.mark.parametrize("name", MILD)
@pytest.mark.parametrize(("kept", "last"), [(0, 0), (1, 1), (1, 3), (3, 3)])
def test_the_remainder_holds_what_the_kept_terms_leave_out(name, kept, last):
    A, speeds, length = matrix(name), np.array([1.0, -2.0]), 0.5  # g = exp(speeds σ)
    (times, weights), ends = kernel(A, length), np.exp(speeds * length)
    series = np.array([speeds**k / factorial(k) for k in range(4)])
    at_start = Interval.of(series[..., None])
    on_the_way = at_start.hull((series * ends)[..., None])
    terms = flow.taylor_terms(at_start, on_the_way, np.array([kept]), np.array([last]))
    found = flow.remainder(terms, over(A, length))
    left = np.exp(times[:, None] * speeds) - times[:, None] ** np.arange(kept) @ series[:kept]
    true = np.einsum("tij,tj->i", weights, left)
    assert (found.lo[:, 0] < true).all()
    assert (true < found.hi[:, 0]).all()
    worst = np.einsum("t,tij,j->i", times**last, np.abs(weights), on_the_way.radius[last, :, 0])
    assert (worst <= found.radius[:, 0] * (1 + 1e-6)).all()  # the last term may change at will
    assert (found.radius[:, 0] < 3 * worst).all()


@pytest.mark.parametrize(("a", "slope"), [(0, 0), (0, 0.4), (-3, 1.5), (1, 0.2)])
def test_the_deviation_bounds_the_fastest_growth(a, slope):
    """ż = (a + slope) z + (2 + 0.5) 0.1 at the worst."""
    one, found = np.ones((1, 1, 1)), over(np.array([[float(a)]]), 1.0)
    bound = flow.deviation(np.array([[-2.0]]), slope * one, 0.5 * one, column(0.1), found)
    z = 0.25 * (np.expm1(a + slope) / (a + slope) if a + slope else 1)
    assert 0.05 + slope * z <= bound.drive[0, 0] <= 0.05 + 2 * slope * z + 1e-12
    assert 0.25 + slope * z <= bound.total[0, 0] <= 0.25 + 2 * slope * z + 1e-12


def test_a_deviation_that_feeds_itself_has_no_bound():
    one = np.ones((1, 1, 1))
    bound = flow.deviation(one[0], 1.5 * one, 0 * one, column(0.1), over(0 * one[0], 1.0))
    assert bound.drive[0, 0] == bound.total[0, 0] == np.inf


@pytest.mark.parametrize(("name", "parts"), list(product(MILD, [1, 4, 32])))
def test_the_input_zonotope_holds_every_switching_signal(name, parts):
    A, E, radii = matrix(name), np.array([[0.0, 1], [1, -0.5]]), column(1, 0.3)
    grid = phi_functions(A, np.arange(parts + 1) * (0.5 / parts), 0)
    generators, box = flow.input_zonotope(A, E, grid, 0.5 / parts)
    angles = np.linspace(0, np.pi, 60)
    directions = np.array([np.cos(angles), np.sin(angles)])
    true = np.abs(directions.T @ (kernel(A, 0.5)[1] @ E)).sum(axis=0) @ radii[:, 0]
    found = flow.generator_support(directions, generators, radii.repeat(60, axis=1))
    found += np.abs(directions.T) @ box @ radii[:, 0]
    assert (true <= found * (1 + 1e-6)).all()
    if parts == 32:
        assert found.max() < 1.15 * true.max()


def test_a_linear_map_covers_its_error_and_its_rounding():
    rng = np.random.default_rng(0)
    for error in (0.0, 1e-3):
        mid, points = rng.normal(size=(3, 4)), rng.normal(size=(4, 20)) * [[1e8], [1], [1e8], [1]]
        linear, boxes = flow.Linear(mid, np.full_like(mid, error)), Interval.of(points)
        rest, direction = Interval.of(rng.normal(size=(3, 20))), rng.normal(size=(3, 20))
        moved = exactly(mid) + exactly(linear.error * rng.choice([-1, 1], mid.shape))
        true = moved @ exactly(points)
        image = linear.on_boxes(boxes)
        assert ((image.lo <= true) & (true <= image.hi)).all()
        true += exactly(rest.lo)
        models = linear.on_models(TaylorModels(points[:, None], 0 * points, boxes), rest)
        assert (abs(true - exactly(models.coefficients[:, 0])) <= models.remainder).all()
        bound = linear.pull_back(direction, boxes, rest)
        claimed = (exactly(bound.weights) * exactly(points)).sum(axis=0) + exactly(bound.constant)
        assert ((exactly(direction) * true).sum(axis=0) <= claimed).all()


def test_the_state_near_an_instant_follows_any_of_its_rates():
    instants = Interval(np.array([0.25]), np.array([0.75]))
    linear, rest = flow.around_instant(Interval(column(1), column(3)), instants)
    for instant, rate in product([0.25, 0.6, 0.75], [1, 3]):
        left = 7 + rate * (instant - 0.5) - linear.mid[0, 0] @ [7, instant]
        assert rest.lo[0, 0] <= left <= rest.hi[0, 0]
    assert rest.radius[0, 0] == pytest.approx(0.25)
