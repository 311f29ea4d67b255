"""Each rule for a sub-step of a differential equation, against Arb, closed forms and SymPy."""

from fractions import Fraction
from itertools import pairwise, product
from math import factorial

import numpy as np
import pytest
import sympy as sp
from flint import arb, arb_mat, ctx
from scipy.linalg import expm

from symreach.arithmetic.interval import Interval
from symreach.kernel import exponential, flow
from symreach.kernel.exponential import phi_functions
from symreach.kernel.taylor import TaylorModels
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.functions import named, power
from symreach.program.schedule import Schedule
from symreach.program.series import DERIVATIVES, Series
from symreach.program.tables import _lookup

MATRICES = {
    "zero": [[0, 0], [0, 0]],
    "chain": [[0, 1], [0, 0]],
    "slow": [[0.001, -0.003], [0.007, 0.002]],
    "turning": [[0, 7], [-7, 0]],
    "growing": [[3, 1], [0.5, 2]],
    "stiff": [[-1e6, 1e6], [0, -1]],
    "skewed": [[-1, 1e3], [-1e-2, -2]],
}
MILD = ["zero", "chain", "turning", "growing", "skewed"]
GRID = 4000


def matrix(name):
    return np.array(MATRICES[name], dtype=float)


def over(A, length, order=3):
    return phi_functions(A, np.array([length]), order).take(0)


def kernel(A, length):
    """The middles σ of a fine grid, and exp(A (length - σ)) dσ at each."""
    h, values = length / GRID, []
    now, move = expm(A * h / 2) * h, expm(A * h)
    for _ in range(GRID):
        values.append(now)
        now = move @ now
    return (np.arange(GRID) + 0.5) * h, np.array(values[::-1])


def column(*values):
    return np.array(values, dtype=float)[:, None]


def exactly(array):
    return np.vectorize(Fraction, otypes=[object])(array)


@pytest.mark.parametrize("name", MATRICES)
def test_responses_hold_the_exponential_of_a_larger_matrix(name, monkeypatch):
    monkeypatch.setattr(ctx, "prec", 300)
    A, order, lengths = matrix(name), 4, np.array([0, 1e-9, 0.3, 1])
    found = phi_functions(A, lengths, order)
    larger = np.eye(2 * order + 4, k=2)  # Van Loan: a chain of integrators makes the powers
    larger[:2, :2] = A
    for c, length in enumerate(lengths):
        true = (arb_mat(larger.tolist()) * arb(length)).exp()
        for k, i, j in np.ndindex(found.mid.shape[1:]):
            entry = true[i, 2 * k + j] * factorial(max(k - 1, 0))
            assert abs(entry - arb(found.mid[c, k, i, j])) <= arb(found.error[c, k, i, j])
            assert abs(entry) <= arb(found.absolute[c, k, i, j])
    assert found.error.max() < 1e-11 * max(1, np.abs(A).max()) * np.abs(found.mid).max()


def test_squaring_covers_its_own_rounding(monkeypatch):
    first = np.random.default_rng(0).normal(size=(1, 2, 3, 3))  # taken as an exact E and Γ0
    given = exponential.PhiFunctions(first, 0 * first, np.abs(first))
    monkeypatch.setattr(exponential, "_series", lambda *_: given)
    found = over(np.eye(3), 3 * exponential.SHORT, order=0)
    E, integral = exactly(first[0])
    for _ in range(2):
        E, integral = E @ E, E @ integral + integral
    assert (abs(np.array([E, integral]) - exactly(found.mid)) <= found.error).all()


@pytest.mark.parametrize("name", MILD)
def test_absolute_responses_bound_the_integral_of_magnitudes(name):
    A = matrix(name)
    (times, weights), found = kernel(A, 1.0), over(A, 1.0)
    for k in range(4):
        true = np.tensordot(times**k, np.abs(weights), 1)
        assert (true <= found.absolute[1 + k] * (1 + 1e-6)).all()
        assert found.absolute[1 + k].max() < 3 * true.max()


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


@pytest.mark.parametrize("arity", [1, 2])
def test_the_slopes_of_a_table_hold_its_differences(arity):
    rng = np.random.default_rng(arity)
    points = [Fraction(k, 3) for k in (-2, 0, 1, 4, 5)]
    values = exactly(rng.normal(size=[5] * arity)) / 3
    lookup = _lookup([points] * arity, list(values.flat), Fraction(0))

    def table(rows, at):
        if not at:
            return rows
        x = min(max(at[0], points[0]), points[-1])
        i = next(i for i in range(4) if x <= points[i + 1])
        a, b = table(rows[i], at[1:]), table(rows[i + 1], at[1:])
        return a + (b - a) * (x - points[i]) / (points[i + 1] - points[i])

    lower = rng.choice([-3, -1.0, 0.1, 0.5, 2.0, *map(float, points)], (arity, 60))
    upper = np.nextafter(lower + rng.choice([0, 0.01, 0.4, 3], lower.shape), np.inf)
    for axis in range(arity):
        found = lookup.slope_range(axis, list(map(Interval, lower, upper)))
        for box, (lo, hi) in enumerate(zip(exactly(lower.T), exactly(upper.T), strict=True)):
            ends = zip(lo, hi, strict=True)
            cuts = [[a, *(p for p in points if a < p < b), b] for a, b in ends]
            slopes = [
                (table(values, [*at[:axis], b, *at[axis + 1 :]]) - table(values, at)) / (b - a)
                for a, b in pairwise(cuts[axis])
                for at in product(*cuts[:axis], [a], *cuts[axis + 1 :])
            ]
            assert found.lo[box] <= min(slopes) <= max(slopes) <= found.hi[box]
            if arity == 1 and lower[0, box] in (-3, -1, 0.1, 0.5, 2) and upper[0, box] < 0.33:
                assert found.hi[box] - found.lo[box] < float(max(slopes) - min(slopes)) + 1e-9


FORMULAS = {"logistic": lambda x: 1 / (1 + sp.exp(-x)), "softplus": lambda x: sp.log(1 + sp.exp(x))}


@pytest.mark.parametrize("function", [*DERIVATIVES, 2, 3, -1, Fraction(1, 2), Fraction(-5, 3)])
def test_series_are_the_taylor_coefficients_along_a_curve(function):
    order, x, is_named = 6, sp.Symbol("x"), isinstance(function, str)
    curve = [1.5 if function == "acosh" else 0.375, 0.5, -0.25, 2.0, 0.0, 1.0, -3.0]
    builder = Builder(["x"])
    operation = named(function) if is_named else power(Fraction(function))
    program = builder.finish([builder.apply(operation, Affine.variable(0))])
    series = Series(program, order, lambda _, k: Affine.variable(k))
    forms = [series.coefficient(series.outputs[0], k) for k in range(order + 1)]
    found = Schedule(series.finish(forms)).evaluate(column(*curve)).outputs[:, 0]
    f = (FORMULAS.get(function) or getattr(sp, function))(x) if is_named else x ** sp.S(function)
    true, move = np.zeros(order + 1), np.polynomial.Polynomial([0, *curve[1:]])
    for k in range(order + 1):
        powers = np.pad((move**k).coef, (0, order))[: order + 1]
        true, f = true + float(f.subs(x, curve[0])) / factorial(k) * powers, f.diff(x)
    assert not series.is_rough
    assert found == pytest.approx(true, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_responses_hold_and_are_as_sharp_in_any_units(seed, monkeypatch):
    monkeypatch.setattr(ctx, "prec", 600)
    rng, n = np.random.default_rng(seed), 2 + seed % 4
    plain = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6)
    units = 10.0 ** rng.choice([-9, 0, 9], n)
    A = plain * (units[:, None] / units)
    found = over(A, 1.0, order=0)
    true = arb_mat(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]).tolist()).exp()
    for k, i, j in np.ndindex(found.mid.shape):
        assert abs(true[i, n * k + j].mid() - arb(found.mid[k, i, j])) <= arb(found.error[k, i, j])
    assert (found.error * (units / units[:, None]) < 1e-9).all()


@pytest.mark.parametrize("seed", range(8))
def test_slopes_hold_between_points_that_are_a_few_floats_apart(seed):
    rng, ulp = np.random.default_rng(seed), Fraction(2) ** -52
    places = rng.integers(2, 5, 4).cumsum().tolist()
    points = [1 + ulp * (k + Fraction(int(rng.integers(1, 10)), 10)) for k in places]
    values = list(map(Fraction, rng.normal(size=4).tolist()))
    lookup = _lookup([points], values, Fraction(0))
    for (a, b), (first, second) in zip(pairwise(points), pairwise(values), strict=True):
        inside = np.array([float((a + b) / 2)])
        found = lookup.slope_range(0, [Interval(inside, inside)])
        assert float(found.lo[0]) <= (second - first) / (b - a) <= float(found.hi[0])


def test_a_table_that_may_jump_at_its_points_has_no_slope_there():
    lookup = _lookup([[0.0, 1.0, 2.0]], [0.0, 1.0, 3.0], Fraction(1, 10**15))
    found = lookup.slope_range(0, [Interval(np.array([0.2, 0.9]), np.array([0.8, 1.1]))])
    assert (found.lo[0], found.hi[0]) == pytest.approx((1, 1))
    assert (found.lo[1], found.hi[1]) == (-np.inf, np.inf)
