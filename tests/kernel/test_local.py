"""One-cell models of each kind of operation, against fractions and Arb."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from flint import arb
from lookup_tables import example
from model_runs import as_fraction, one_node, range_of
from rationals import exact

from symreach.arithmetic.interval import Interval
from symreach.kernel.leaf_majorants import majorant
from symreach.program.functions import Angle, Multiply, VariablePower, named, power
from symreach.program.operations import Clip, Floor, Magnitude, Select, Sign
from symreach.program.tables import Index, Table, _lookup

SCALES = [(1, 0, 1), (1e-9, 1, 1e12), (1e40, 0, 1e-60), (1e-80, 0, 1e80), (1, 1e12, 1)]


def exactly(axes, values, point):
    if not axes:
        return Fraction(values)
    axis = list(map(Fraction, axes[0]))
    x = min(max(Fraction(point[0]), axis[0]), axis[-1])
    i = next(i for i in range(len(axis) - 1) if x <= axis[i + 1])
    a, b = (exactly(axes[1:], values[j], point[1:]) for j in (i, i + 1))
    return a + (b - a) * (x - axis[i]) / (axis[i + 1] - axis[i])


def samples(axes, box, piece):
    sides = []
    for axis, lo, hi in zip(axes, box.lo[:, 0, piece], box.hi[:, 0, piece], strict=True):
        lo, hi = Fraction(lo), Fraction(hi)
        sides.append({lo, hi, (2 * lo + hi) / 3, *(Fraction(p) for p in axis if lo < p < hi)})
    return product(*sides)


@pytest.mark.parametrize("thirds", [False, True])
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("arity", [1, 2])
def test_image_model_and_majorant_hold(arity, scale, thirds):
    axes, values, table, box, rng = example(arity, *scale, thirds)
    found = one_node(table, box.lo, box.hi)
    code, args = found.code, found.arguments
    weights, near = rng.normal(size=12), rng.uniform(box.lo, box.hi)[:, 0]
    for piece, (node, weight) in enumerate(zip(found.nodes[0], weights, strict=True)):
        given = node, args[0, piece], args[-1, piece], weight, near[[0, -1], piece], np.nan
        *slopes, constant = exact(majorant(code.stages[0], code.grids, code.numbers, *given))
        seen = []
        for point in samples(axes, box, piece):
            seen.append(y := exactly(axes, values, point))
            d = point - exact(args["centre"][:, piece])
            fit = Fraction(node.value) + exact(args["slope"][:, piece]) @ d
            assert abs(y - fit - Fraction(node.curvature) * d[0] * d[-1]) <= Fraction(node.error)
            # The reverse pass adds the rounding of the majorant's own few products.
            rounding = Fraction(1e-14 * scale[2])
            assert Fraction(weight) * y <= constant + np.dot(slopes[:arity], d) + rounding
        spare = 1e-13 * scale[2] + 3 * table.lookup.slack
        for image in (
            node,
            range_of(table, box.lo, box.hi)[piece],
            table.lookup.image(box)[0, piece],
        ):
            assert 0 <= min(seen) - Fraction(image.lo) <= spare
            assert 0 <= Fraction(image.hi) - max(seen) <= spare


def test_a_model_is_exact_within_a_cell():
    table = Table("cell", _lookup([[0.0, 1.0], [0.0, 2.0]], [1.0, 2.0, 4.0, -3.0], Fraction(0)))
    assert one_node(table, [0.2, 0.2], [0.9, 0.9]).nodes["error"] < 1e-13


def test_an_index_keeps_to_points_that_are_no_floats():
    points = [Fraction(k * k, 7) for k in range(9)]
    index, rng = Index(tuple(points)), np.random.default_rng(0)
    near = np.array(points, dtype=float)
    xs = np.sort(np.r_[near, np.nextafter(near, -1), np.nextafter(near, 99), -3, 20])
    truth = np.array([sum(p <= Fraction(x) for p in points[1:]) for x in xs], dtype=float)
    assert np.array_equal(index.value(xs), truth)
    back = index.preimage(Interval(truth, truth))
    for place, lo, hi in zip(truth.astype(int), back.lo, back.hi, strict=True):
        assert float(lo) <= (points[place] if place else -np.inf)
        assert float(hi) >= (points[place + 1] if place < 8 else np.inf)
    box = Interval(*np.sort(rng.choice(xs, (2, 1, 1, 200)), axis=0))
    found = one_node(index, box.lo, box.hi)
    model, arg = found.nodes[0], found.arguments[0]
    inside = (box.lo[0] <= xs[:, None]) & (xs[:, None] <= box.hi[0])
    fit = model["value"] + arg["slope"] * (xs[:, None] - arg["centre"])
    assert (np.abs(truth[:, None] - fit) <= model["error"])[inside].all()
    assert arg["slope"].any()


OPERATIONS = {  # each with its value in Arb, and where its arguments start
    "sin": (named("sin"), arb.sin, -3),
    "exp": (named("exp"), arb.exp, -3),
    "tanh": (named("tanh"), arb.tanh, -3),
    "log": (named("log"), arb.log, 1e-3),
    "root": (power(Fraction(1, 2)), arb.sqrt, 0),
    "cube": (power(Fraction(3)), lambda x: x**3, -3),
    "square": (power(Fraction(2)), lambda x: x * x, -3),
    "product": (Multiply(), lambda x, y: x * y, -3),
    "power": (VariablePower(), lambda x, y: x**y, 0.5),
    "angle": (Angle(), arb.atan2, 0.5),
    "magnitude": (Magnitude(), abs, -3),
    "clip": (Clip(-1.0, 0.5), lambda x: min(max(x, arb(-1)), arb(0.5)), -3),
    "floor": (Floor(), arb.floor, -3),
    "sign": (Sign(), arb.sgn, -3),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_model_holds_its_operation_over_ranges_of_any_width(name):
    (operation, function, start), rng = OPERATIONS[name], np.random.default_rng(0)
    widths = np.repeat([0, 1e-15, 1e-6, 0.1, 1, 4], 3)
    lower = start + rng.uniform(0, 4, (operation.arity, 1, 18)) * (np.arange(18) % 3 > 0)
    upper = lower + widths
    found = one_node(operation, lower, upper)
    nodes, args = found.nodes[0], found.arguments
    for piece in range(18):
        value, bend, error = (Fraction(nodes[x][piece]) for x in ("value", "curvature", "error"))
        low, high = lower[:, 0, piece], upper[:, 0, piece]
        centre, slopes = args["centre"][:, piece], args["slope"][:, piece]
        for shares in product(np.linspace(0, 1, 25 if len(low) == 1 else 3), repeat=len(low)):
            point = np.clip(low + (high - low) * shares, low, high)
            d = exact(point) - exact(centre)
            assert (abs(d) <= exact(args["radius"][:, piece])).all()
            fit = value + exact(slopes) @ d + bend * d[0] * d[-1]
            # `compose` adds the rounding of the model's own few terms.
            size = abs(value) + abs(exact(slopes)) @ abs(d) + error
            assert abs(as_fraction(function(*map(arb, point))) - fit) <= error + size / 10**15
    assert (nodes["error"] <= (nodes["hi"] - nodes["lo"]) * (0.5 + 1e-12) + 1e-14).all()


@pytest.mark.parametrize(
    ("name", "low", "high", "error"),
    [
        ("exp", -0.01, 0.01, 1e-6 / (9 * 3**0.5)),  # of interpolation at the ends and the middle
        ("cube", -1, 1, 0.25),  # Chebyshev's, which no parabola improves on
        ("square", -3, 5, 0),
        ("magnitude", -1, 3, 0.75),
        ("magnitude", 1, 3, 0),
        ("floor", 0, 100, 0.5),
        ("floor", 0.1, 0.9, 0),
    ],
)
def test_an_error_is_close_to_the_one_worked_out_by_hand(name, low, high, error):
    assert error <= one_node(OPERATIONS[name][0], low, high).nodes["error"][0, 0] <= 1.3 * error


def test_a_choice_is_exact_where_its_switch_is_decided_and_holds_both_sides_elsewhere():
    lower = np.array([[1.0, 0, 0], [2] * 3, [0] * 3])
    upper = np.array([[1.0, 0, 1], [4] * 3, [1] * 3])
    found = one_node(Select(), lower, upper)
    nodes, args = found.nodes[0], found.arguments
    assert nodes["error"][:2].tolist() == [0, 0] and nodes["error"][2] == pytest.approx(0.75)
    for piece, node in enumerate(nodes):
        for switch, on, off in product(*zip(lower[:, piece], upper[:, piece], strict=True)):
            fit = node.value + args["slope"][:, piece] @ (
                [switch, on, off] - args["centre"][:, piece]
            )
            assert abs((on if switch else off) - fit) <= node.error
