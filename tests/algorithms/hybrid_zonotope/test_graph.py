"""Envelopes: true points are in, and points farther than the tolerance are out."""

import numpy as np
import pytest
import sympy as sp
from examples import JUMPING, KINKED, SMOOTH, random_formula, random_points, x, y, z
from oracles import holds, in_arb, milp_support, plain

import symreach as sr

pytestmark = pytest.mark.slow


def true_points(formula, domain, count=60, seed=0, extra=()):
    points = np.vstack([random_points(np.random.default_rng(seed), domain.values(), count), *extra])
    return np.column_stack(
        [points, [float(in_arb(formula, dict(zip(domain, row, strict=True)))) for row in points]]
    )


def check_envelope(formula, domain, tol, extra=(), continuous=True, **options):
    envelope = sr.graph(formula, domain, tol=tol, **options)
    points = true_points(sp.sympify(formula), domain, extra=extra)
    assert envelope.contains(points).all()
    if continuous:
        shift = 1.02 * tol * np.eye(len(domain) + 1)[-1]
        assert not envelope.contains(np.vstack([points + shift, points - shift])).any()
    return envelope


@pytest.mark.parametrize("seed", range(60))
def test_random_continuous_formulas_are_enclosed_within_tol(seed):
    random = np.random.default_rng(seed)
    symbols = (x, y, z)[: 1 + seed % 3]
    formula = random_formula(random, symbols, 1 + seed % 4 % 3 + (seed > 40), SMOOTH + KINKED)
    domain = {s: tuple(np.sort(random.uniform(-2, 2, 2))) for s in symbols}
    check_envelope(formula, domain, random.choice([0.1, 0.03]))


@pytest.mark.parametrize("seed", range(30))
def test_random_formulas_with_jumps_are_enclosed(seed):
    random = np.random.default_rng(100 + seed)
    symbols = (x, y)[: 1 + seed % 2]
    formula = random_formula(random, symbols, 2 + seed % 2, SMOOTH[:6] + KINKED + 2 * JUMPING)
    check_envelope(formula, dict.fromkeys(symbols, (-1.3, 1.7)), 0.1, continuous=False)


@pytest.mark.parametrize("seed", range(12))
def test_the_matrices_alone_hold_the_true_points(seed):
    random = np.random.default_rng(200 + seed)
    formula = random_formula(random, (x, y), 2, SMOOTH + KINKED + JUMPING)
    domain = {x: (-1, 0.5), y: (0, 1)}
    envelope = sr.graph(
        formula, domain, cells=3, products=("squares", "delaunay")[seed % 2] if seed < 8 else "auto"
    )
    assert plain(envelope).contains(true_points(formula, domain, 8)).all()
    assert envelope.support([0.3, -0.2, 1]) == pytest.approx(
        milp_support(envelope, np.array([0.3, -0.2, 1])), abs=1e-5
    )


@pytest.mark.parametrize(
    ("formula", "span", "tol", "special"),
    [
        (sp.sqrt(x), (0, 4), 0.01, [0, 1e-9]),
        (x ** sp.Rational(1, 3), (0, 1), 0.02, [0]),
        (sp.asin(x), (-1, 1), 0.01, [-1, 1]),
        (sp.acos(x) + sp.sqrt(1 - x**2), (-1, 1), 0.01, [-1, 1]),
        (sp.acosh(x), (1, 3), 0.01, [1]),
        (sp.atanh(x), (-0.999, 0.999), 0.01, [0]),
        (sp.log(x), (1e-6, 1e6), 0.01, [1e-5, 1]),
        (sp.tan(x), (-1.5, 1.5), 0.05, [0]),
        (sp.sinc(x), (-10, 10), 0.005, [0]),
        (sp.cosh(x) - sp.sinh(2 * x), (-2, 2), 0.01, [0]),
        (x**sp.pi + 2**x + x**x, (0.1, 2), 0.01, [1]),
        (x * sp.Abs(x), (-1, 2), 0.001, [0]),
        (sp.sqrt(sp.Abs(x - 0.3)), (-1, 1), 0.02, [0.3]),
        (sp.exp(-1e8 * (x - 0.123) ** 2), (-1, 1), 0.05, [0.123, 0.12305]),
        (1e6 * sp.sin(x / 1e6), (-3e6, 3e6), 1e3, [0]),
        (1e-6 * sp.sin(x * 1e6), (-3e-6, 3e-6), 1e-9, [0]),
        (sp.sin(x), (1e6, 1e6 + 5), 0.01, [1e6]),
        (sp.exp(-8750 / (x + 350)), (-50, 50), 1e-13, [0]),
        (sp.sin(x), (1, 1), 1e-6, [1]),
        (sp.sqrt(x), (0, 0), 1e-6, [0]),
        (sp.Integer(3), (0, 1), 1e-6, [0]),
    ],
)
def test_hard_functions_of_one_argument(formula, span, tol, special):
    check_envelope(formula, {x: span}, tol, extra=[[value] for value in special])


@pytest.mark.parametrize("products", ["auto", "squares", "delaunay"])
@pytest.mark.parametrize(
    ("formula", "domain", "tol"),
    [
        (x * y, {x: (-1, 2), y: (-3, 1)}, 0.05),
        (x / y, {x: (-1, 1), y: (0.5, 2)}, 0.05),
        (x**y, {x: (0.2, 2), y: (-1, 2)}, 0.05),
        (sp.atan2(y, x), {x: (0.2, 1), y: (-1, 1)}, 0.03),
        (sp.sqrt(x**2 + y**2), {x: (-1, 1), y: (-1, 1)}, 0.05),
        (sp.sin(x + y) * sp.cos(x - y) + x * y, {x: (-1, 1), y: (0, 1)}, 0.05),
        (x * y, {x: (1e7, 1e7 + 1), y: (0, 1e-6)}, 1e-8 * 3),
        (x * y, {x: (2, 2), y: (-1, 1)}, 0.01),
        (x * y * z, {x: (-1, 1), y: (0, 2), z: (1, 2)}, 0.1),
    ],
)
def test_functions_of_several_arguments(formula, domain, tol, products):
    centre = [np.mean(span) for span in domain.values()]
    check_envelope(formula, domain, tol, extra=[centre], products=products)


def test_a_spike_narrower_than_a_cell_is_inside_an_even_grid():
    spike = sp.exp(-1e8 * (x - 0.123) ** 2)
    assert sr.graph(spike, {x: (-1, 1)}, cells=4).contains([0.123, 1.0])
    assert sr.graph(
        spike * sp.cos(y), {x: (-1, 1), y: (-1, 1)}, cells=2, products="delaunay"
    ).contains([0.123, 0, 1])


def test_sine_needs_few_binaries_and_shares_them_with_cosine():
    assert sr.graph(sp.sin(x), {x: (-4, 4)}, tol=0.04).nb <= 13
    assert sr.graph([sp.sin(x), sp.cos(x)], {x: (-4, 4)}, cells=10).nb == 10
    both = sr.graph([sp.sin(x), sp.cos(x)], {x: (-4, 4)}, tol=0.04)
    assert both.nb <= 15
    assert both.contains([1, np.sin(1), np.cos(1)])


def test_a_subtree_of_one_affine_argument_is_one_leaf():
    formula = (x + 2 * y) * sp.exp(-((x + 2 * y + 1) ** 2)) + sp.sin(3 * x + 6 * y)
    assert sr.graph(formula, {x: (0, 1), y: (0, 1)}, cells=7).nb == 7


def test_auto_takes_the_decomposition_with_fewer_binaries():
    for formula, tol in ((x * y, 0.01), (sp.sqrt(x**2 + y**2), 0.1)):
        counts = {
            p: sr.graph(formula, {x: (-1, 1), y: (-1, 1)}, tol=tol, products=p).nb
            for p in ("auto", "squares", "delaunay")
        }
        assert counts["auto"] == min(counts["squares"], counts["delaunay"]) < max(counts.values())


@pytest.mark.parametrize(
    "formula",
    [
        sp.Abs(x) - sp.Max(x, y, 0.25),
        sp.Min(sp.Abs(x - y), sp.Rational(1, 3)),
        sp.sign(x) + sp.Heaviside(y, 1),
        sp.floor(3 * x) + sp.ceiling(y),
        sp.Mod(x + y, 0.75),
        sp.Piecewise((x, (x > 0) & ~(y > x)), (2 * y, (y < -0.5) | (x < -0.5)), (1, True)),
    ],
)
def test_piecewise_affine_formulas_are_exact(formula):
    domain = {x: (-0.9, 1.1), y: (-0.8, 0.7)}
    envelope, points = sr.graph(formula, domain), true_points(formula, domain, 200)
    assert envelope.contains(points).all()
    for shift in (1e-7, -1e-7):
        assert not envelope.contains(points + np.array([0, 0, shift])).any()


def test_a_jump_holds_both_sides_and_nothing_between():
    assert sr.graph(sp.sign(x), {x: (-1, 1)}).contains(
        [[0, -1], [0, 0], [0, 1], [0, 0.5]]
    ).tolist() == [True, True, True, False]
    around = sr.graph(sp.atan2(y, x), {x: (-2, -1), y: (-1, 1)}, tol=0.02)
    assert around.contains([[-1, 0, np.pi], [-1, -1e-9, -np.pi + 1e-9], [-1, 0, 0]]).tolist() == [
        True,
        True,
        False,
    ]


@pytest.mark.parametrize(
    "formula",
    [
        sp.Piecewise((sp.sqrt(x), x > 0), (0, True)),
        sp.Piecewise((1 / x, sp.Abs(x) > 0.25), (16 * x, True)),
        sp.Piecewise((sp.log(x), x >= 0.5), (sp.Piecewise((sp.sqrt(-x), x < 0), (x, True)), True)),
        sp.Piecewise((sp.sqrt(0.5 - x**2), x**2 < 0.5), (0, True)),
    ],
)
def test_ranges_follow_branches(formula):
    check_envelope(formula, {x: (-1, 1)}, 0.03)


def test_cosine_over_a_whole_period_spans_both_extremes():
    lower, upper = sr.graph(sp.cos(2 * sp.pi * x), {x: (0.25, 1.25)}).bounds()
    assert -1.01 < lower[1] <= -1 and 1 <= upper[1] < 1.01


def test_a_steep_ramp_reaches_its_top():
    assert sr.graph(sp.Max(0, 1e5 * x), {x: (-1, 1)}).bounds().upper[1] == pytest.approx(
        1e5, rel=1e-9
    )


@pytest.mark.parametrize(
    "condition",
    [
        x + y <= 1,
        (x > 0.5) | (y < -0.5),
        x**2 + y**2 <= 1,
        ~((x * y > 0.2) & (sp.sin(3 * x) < y)),
        sp.Xor(x > 0, y > 0),
    ],
)
def test_a_region_holds_the_points_that_meet_its_condition_and_no_far_ones(condition):
    area = sr.region(condition, {x: (-1.5, 1.5), y: (-1.5, 1.5)}, tol=0.01)
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (150, 2))
    for point, found in zip(points, area.contains(points), strict=True):
        near = [
            holds(condition, {x: point[0] + a, y: point[1] + b})
            for a in (0, -0.05, 0.05)
            for b in (0, -0.05, 0.05)
        ]
        assert found if near[0] else any(near) or not found
    assert area.names == ("x", "y")


def test_regions_that_are_affine_are_exact():
    assert sr.region(
        (x + y <= 1) & (x >= 0) & (y >= 0), {x: (-2, 2), y: (-2, 2)}
    ).volume() == pytest.approx(0.5)
    assert sr.region((x < 0) | (y < 0), {x: (-1, 1), y: (-1, 1)}).volume() == pytest.approx(3)
    assert sr.region(x > 2, {x: (0, 1)}).is_empty()
    assert sr.region(sp.false, {x: (0, 1)}).is_empty()
    assert sr.region(sp.true, {x: (0, 1)}).volume() == pytest.approx(1)


def test_a_registered_function_works_everywhere():
    softplus = sp.Function("softplus")
    sr.register_function(
        softplus, value=lambda a: np.logaddexp(0, a), derivative=lambda a: 1 / (1 + sp.exp(-a))
    )
    grid = np.linspace(-3, 3, 50)
    points = np.column_stack([grid, np.log1p(np.exp(grid))])
    envelope = sr.graph(softplus(x), {x: (-3, 3)}, tol=0.01)
    assert envelope.contains(points).all()
    assert not envelope.contains(points + np.array([0, 0.011])).any()
    system = sr.System({x: softplus(x) - 1})
    assert system.reach({x: (-1, 1)}, 1).bounds().upper[1, 0] == pytest.approx(
        np.log1p(np.e) - 1, abs=0.01
    )
    assert system.verify({x: (-1, 1)}, 3, safe=x > -0.68 - 0.33).status == "verified"
    assert system.verify({x: (0, 1)}, 3, safe=x > -0.4).status == "violated"


def test_a_derivative_that_does_not_match_is_refused():
    with pytest.raises(sr.ModelError, match="does not match"):
        sr.register_function(sp.Function("wrong"), value=np.sin, derivative=sp.sin)
