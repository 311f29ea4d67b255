"""Each rule of the checker's arithmetic, against exact fractions and Arb."""

import itertools
import math
import operator
from fractions import Fraction

import numpy as np
import pytest
from certificates import point, random_model
from flint import arb, ctx, fmpq
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from symreach.checker.arithmetic import layers, models
from symreach.checker.arithmetic.functions import FUNCTIONS, applied, power
from symreach.checker.arithmetic.intervals import Interval, float_above, float_below
from symreach.checker.arithmetic.models import Model
from symreach.checker.arithmetic.reduction import reduced
from symreach.checker.arithmetic.spans import LowerLimit, Span
from symreach.checker.arithmetic.tables import Table

ctx.prec = 256
doubles = st.floats(allow_nan=False, allow_infinity=False)


@pytest.fixture(autouse=True)
def _quietly():
    with np.errstate(all="ignore"):
        yield


def holds(interval, exact):
    return float(interval.lo[0]) <= exact <= float(interval.hi[0])


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul])
@given(doubles, doubles)
def test_an_end_is_the_next_double_outwards_and_exact_if_it_can_be(operation, a, b):
    found, exact = operation(point(a), point(b)), operation(Fraction(a), Fraction(b))
    assert holds(found, exact)
    if all(1e-100 < abs(x) < 1e100 for x in (a, b)):
        assert (found.lo[0], found.hi[0]) == (float_below(exact), float_above(exact))


@given(doubles, doubles)
def test_quotients_roots_and_balls_hold_their_values(a, b):
    size = point(abs(a))
    low, high = size.root().lo[0], size.root().hi[0]
    assert Fraction(low) ** 2 <= abs(a) <= Fraction(high) ** 2
    if b:
        assert holds(point(a).divided(abs(b)), Fraction(a) / abs(Fraction(b)))
        assert holds(point(b).reciprocal(), 1 / Fraction(b))
    centre, radius = point(min(a, b), max(a, b)).ball()
    assert all(abs(Fraction(x) - Fraction(centre[0])) <= float(radius[0]) for x in (a, b))


def test_infinite_and_undefined_ends_bound_nothing():
    assert holds(point(0.0) * point(-np.inf, np.inf), 0) and (point(0.0) * point(1, np.inf)).hi == 0
    for found in (
        point(-1, 1).reciprocal(),
        Interval.around(np.array([np.inf]), 0.0),
        point(np.nan),
    ):
        assert (found.lo[0], found.hi[0]) == (-np.inf, np.inf)
    assert (point(3).divided(3.0).lo, point(4).root().hi, point(0, 2).reciprocal().lo) == (
        1,
        2,
        0.5,
    )


def test_spans_hold_every_value_and_keep_an_end_open_only_if_it_is():
    ends = [Fraction(k) for k in (-1, 0, 2)]
    spans = [
        (
            Span(LowerLimit(a, open_a), LowerLimit(-b, open_b)),
            [x for x in (a, b, (a + b) / 2) if not ((open_a and x == a) or (open_b and x == b))],
        )
        for a, b in itertools.combinations_with_replacement(ends, 2)
        for open_a, open_b in itertools.product([False, True], repeat=2)
    ]
    for (s, xs), (t, ys) in itertools.product(spans, repeat=2):
        for x, y in itertools.product(xs, ys):
            rules = s.plus(t), s.sign_of_product(t), s.maximum(t), s.hull(t), s.scaled(y), s.sign()
            for found, exact in zip(rules, (x + y, x * y, max(x, y), x, x * y, x / 7), strict=True):
                assert Span.of(exact).is_within(found)
    positive = Span(LowerLimit(Fraction(0), True))
    assert positive.sign_of_product(positive) == positive and not Span.of(Fraction(0)).is_within(
        positive
    )


def columns(random, d, width):
    """Of one trajectory, exactly; most factors are at an end."""
    factors = [Fraction(x) for x in np.clip(random.uniform(-2, 2, width + d), -1, 1)]
    xi = factors[:d]
    second = [
        2 * xi[i] ** 2 - 1 if i == j else xi[i] * xi[j] for i in range(d) for j in range(i, d)
    ]
    return [1, *xi, *second, *factors[d:]]


def polynomial(model, piece, at):
    return sum(Fraction(c) * x for c, x in zip(model.terms[:, piece], at, strict=False))


def member(random, model, piece, at):
    return polynomial(model, piece, at) + Fraction(model.error[piece]) * int(random.choice([-1, 1]))


def ball(x):
    return arb(fmpq(x.numerator, x.denominator))


def assert_models(found, piece, at, exact):
    if np.isfinite(found.size[piece]):
        assert abs(exact - polynomial(found, piece, at)) <= Fraction(found.error[piece])


@pytest.mark.parametrize("scale", [1.0, 1e-160, 1e140])
@pytest.mark.parametrize("d", [0, 1, 3])
def test_each_rule_of_models_holds_its_exact_value(d, scale):
    random = np.random.default_rng(d)
    a, b, c = (random_model(random, d, 40, own) for own in (scale, 1.0, scale))
    difference = models.combination([1.0, -1.0], [c, a]).bounds
    rules = [
        (
            models.combination([0.3, -1e3], [a, c], 0.7),
            lambda x, y, z: Fraction(3, 10) * x - 1000 * z + Fraction(7, 10),
        ),
        (
            models.sum_of_products([1 / 3, 2.0], [a, c], [b, a]),
            lambda x, y, z: x * y / 3 + 2 * z * x,
        ),
        (models.square(a, a.bounds), lambda x, y, z: x * x),
        (models.maximum(a, c, difference), lambda x, y, z: max(x, z)),
        (models.either(a, c), lambda x, y, z: x),
        (models.either(a, c), lambda x, y, z: z),
    ]
    for piece in list(range(40)) * 3:
        at = columns(random, d, len(a.terms))
        values = [member(random, model, piece, at) for model in (a, b, c)]
        assert float(a.bounds.lo[piece]) <= values[0] <= float(a.bounds.hi[piece])
        for found, rule in rules:
            assert_models(found, piece, at, rule(*values))
    assert np.isfinite(rules[1][0].size).all()


SMOOTH = {name: (f, getattr(arb, name, lambda x: 1 / x)) for name, f in FUNCTIONS.items()}
SMOOTH |= {
    f"power {p}": (power(p), lambda x, p=p: x ** ball(p))
    for p in map(Fraction, ("1/2", "1/3", "7/3"))
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_function_is_within_its_model_and_its_range(name):
    (function, oracle), random, pieces = SMOOTH[name], np.random.default_rng(1), 300
    centres = random.normal(size=pieces) * 10.0 ** random.choice(
        [0, 0, 0, 0.5, 2, -3, -120, 120], pieces
    )
    centres = (
        np.tanh(centres)
        if name == "asin"
        else abs(centres)
        if name[:3] in ("log", "pow")
        else centres
    )
    x = random_model(
        random, 2, pieces, np.minimum(abs(centres), 3) * 10 ** random.uniform(-6, 0, pieces)
    )
    x = Model(np.vstack([centres, x.terms[1:]]), x.error, 2)
    (found, image), tried = applied(function, x, x.bounds), 0
    for piece in list(range(pieces)) * 3:
        at = columns(random, 2, len(x.terms))
        if (exact := oracle(ball(member(random, x, piece, at)))).is_finite():
            assert not (exact < float(image.lo[piece]) or exact > float(image.hi[piece]))
            if np.isfinite(found.size[piece]):
                assert not abs(exact - ball(polynomial(found, piece, at))) > float(
                    found.error[piece]
                )
                tried += 1
    assert tried > pieces
    narrow = Model(np.array([[0.5], [1e-3], [0.0]]), np.zeros(1), 1)
    assert applied(function, narrow, narrow.bounds)[0].error < 1e-8  # of third order


@pytest.mark.parametrize("name", SMOOTH)
def test_the_bound_on_a_third_derivative_holds(name):
    (function, oracle), random, h = SMOOTH[name], np.random.default_rng(2), arb(2) ** -50
    lo = random.uniform(
        -0.98 if name == "asin" else 0.01 if name[:3] in ("log", "pow") else -6,
        0.9 if name == "asin" else 6,
        200,
    )
    x = Interval(
        lo, lo + 0.09 * random.random(200) * random.choice([1, 1 if name == "asin" else 30], 200)
    )
    bounds = np.broadcast_to(function.third(x, function.range(x)), 200)
    for low, high, bound in zip(x.lo, x.hi, bounds, strict=True):
        for z in map(arb, np.linspace(low, high, 7).tolist()):
            third = (oracle(z + 2 * h) - 3 * oracle(z + h) + 3 * oracle(z) - oracle(z - h)) / h**3
            assert not abs(third) > float(bound) * (1 + 1e-9) + 1e-12


@pytest.mark.parametrize("keep", [0, 2, 6])
def test_a_reduced_zonotope_holds_each_vertex_of_the_original(keep):
    random = np.random.default_rng(keep)
    terms = random.normal(size=(14, 8, 3)) + 4 * random.normal(size=(14, 8, 1)) * random.normal(
        size=(8, 3)
    )
    x = Model(terms * [1, 1e-9, 1e9], np.full((8, 3), [0.1, 1e-10, 1e8]), 1)
    found = reduced(x, keep)
    assert len(found.terms) == 3 + keep + 3 and (found.terms[:3] == x.terms[:3]).all()
    for piece in list(range(8)) * 4:
        old, new = (own.terms[3:, piece] / [1, 1e-9, 1e9] for own in (x, found))
        way = random.normal(size=3)
        vertex = np.sign(old @ way) @ old + 0.1 * np.sign(way)
        assert linprog(np.zeros(len(new)), A_eq=new.T, b_eq=vertex, bounds=(-1, 1)).success
    broken = Model(np.where(np.arange(3) == 1, np.nan, x.terms), x.error, 1)
    assert np.isinf(reduced(broken, keep).bounds.hi).tolist() == [[False, True, False]] * 8


def table_value(table, at):
    """By the weight of each point."""
    rest = np.array(list(map(Fraction, table.values)), dtype=object).reshape(
        list(map(len, table.axes))
    )
    for axis, x in zip(table.axes, at, strict=True):
        pairs = itertools.pairwise(map(Fraction, axis))
        passed = [
            min(max((x - a) / (b - a), 0), 1) if table.method == "linear" else int(x >= b)
            for a, b in pairs
        ]
        rest = (
            np.array([a - b for a, b in itertools.pairwise([1, *passed, 0])], dtype=object) @ rest
        )
    return rest


@pytest.mark.parametrize("sizes", [(7,), (2,), (4, 5)])
@pytest.mark.parametrize("method", ["linear", "previous"])
def test_a_table_is_within_its_model_and_its_range(sizes, method):
    random = np.random.default_rng(3)
    axes = tuple(
        tuple(Fraction(int(k), 7) for k in np.sort(random.permutation(21)[:n]) - 10) for n in sizes
    )
    table = Table(
        axes, tuple(Fraction(int(k), 3) for k in random.integers(-9, 9, math.prod(sizes))), method
    )
    args = [random_model(random, 2, 60) for _ in sizes]
    places = [table.places(k, x.bounds) for k, x in enumerate(args)]
    found, image = table.interpolated(args, [x.bounds for x in args])
    image = image if method == "linear" else table.entries(places)
    for piece in list(range(60)) * 4:
        at = columns(random, 2, len(args[0].terms))
        values = [member(random, x, piece, at) for x in args]
        exact = table_value(table, values)
        assert float(image.lo[piece]) <= exact <= float(image.hi[piece])
        if method == "linear":
            assert_models(found, piece, at, exact)
            assert table.exact_value(values) == exact
        else:
            assert (
                table.exact_entry([table.exact_place(*own) for own in enumerate(values)]) == exact
            )
    narrow = [
        Model(x.terms * np.where(np.arange(len(x.terms)), 1e-4, 1)[:, None], 0 * x.error, 2)
        for x in args
    ]
    assert np.median(table.interpolated(narrow, [x.bounds for x in narrow])[0].error) < 1e-6


ACTIVATIONS = {
    "linear": lambda x: x,
    "relu": lambda x: x.max(0),
    "leaky_relu": lambda x: x.max(0) + x.min(0) * 1.5,
    "tanh": arb.tanh,
    "sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "clip": lambda x: x.max(-0.25).min(0.5),
}


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_the_outputs_of_layers_are_within_their_zonotope(name):
    random, chain = np.random.default_rng(4), []
    for a, b in itertools.pairwise((2, 5, 4, 2)):
        limits = np.full(b, -0.25), np.full(b, 0.5)
        chain.append(
            layers.Layer(
                random.normal(size=(b, a)),
                random.normal(size=b),
                np.full(b, 3.0),
                name,
                1.5,
                *limits,
            )
        )
    args = [random_model(random, 2, 30, 2.0) for _ in range(2)]
    width = len(args[0].terms)
    found, image = layers.through(chain, models.vector(args), width)
    for piece in list(range(30)) * 3:
        at = columns(random, 2, width)[:width]
        values = [ball(member(random, x, piece, at)) for x in args]
        for layer in chain:
            rows = zip(layer.weights.tolist(), layer.biases.tolist(), strict=True)
            values = [
                ACTIVATIONS[name]((sum(map(operator.mul, values, row)) + bias) / 3)
                for row, bias in rows
            ]
        for i, y in enumerate(values):
            assert not (y < float(image.lo[piece, i]) or y > float(image.hi[piece, i]))
        way = random.normal(size=2)
        gaps = [y - ball(polynomial(found.entry(i), piece, at)) for i, y in enumerate(values)]
        reach = np.abs(found.terms[width:, piece] @ way).sum() + found.error[piece] @ np.abs(way)
        assert abs(np.array(gaps, dtype=float) @ way) <= reach * (1 + 1e-9)
