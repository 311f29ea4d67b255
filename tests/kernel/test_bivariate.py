"""x**y and atan2 over boxes, against Arb."""

from fractions import Fraction
from itertools import combinations_with_replacement, product

import numpy as np
import pytest
from flint import arb
from model_runs import as_fraction, one_node, range_of
from rationals import exact

from symreach.program.functions import Angle, VariablePower


def boxes(first, second):
    sides = (combinations_with_replacement(ends, 2) for ends in (first, second))
    return np.array(list(product(*sides)), dtype=float).T


def test_a_power_has_its_extremes_at_corners_even_from_zero():
    lower, upper = boxes([0, 0.25, 1, 3], [-2, -0.5, 0, 0.5, 4])
    found = range_of(VariablePower(), lower, upper)
    for low, high, lo, hi in zip(lower.T, upper.T, found.lo, found.hi, strict=True):
        if low[0] == 0 and low[1] < 0:
            assert (lo, hi) == (-np.inf, np.inf)
            continue
        grid = product(*np.linspace(low, high, 5).T)
        values = [arb(x) ** arb(y) if x else arb(int(y == 0)) for x, y in grid]
        assert all(float(lo) <= value <= float(hi) for value in values)
        assert hi - lo < float(max(values) - min(values)) + 1e-11


def test_an_angle_holds_both_sides_of_its_cut_and_is_tight_off_it():
    lower, upper = boxes([-1, -0.0, 0.0, 2], [-3, -0.5, 0, 1])
    found = range_of(Angle(), lower, upper)
    for low, high, lo, hi in zip(lower.T, upper.T, found.lo, found.hi, strict=True):
        grid = [(y, x) for y, x in product(*np.linspace(low, high, 7).T) if x or y]
        values = [arb.atan2(arb(y), arb(x)) for y, x in grid]
        assert all(float(lo) <= value <= float(hi) for value in values)
        if low[0] > 0 or low[1] > 0 or (low[0] == 0 and high[1] < 0):
            assert hi - lo < float(max(values) - min(values)) + 1e-12


@pytest.mark.parametrize("width", [1e-7, 1e-2, 0.3])
@pytest.mark.parametrize("operation", [VariablePower(), Angle()], ids=["power", "angle"])
def test_a_tangent_plane_holds_with_an_error_of_second_order(operation, width):
    random, is_angle = np.random.default_rng(0), isinstance(operation, Angle)
    lower = random.uniform(0.5, 2, (2, 20)) * random.choice([-1, 1], (2, 20))
    lower[0] = lower[0] if is_angle else abs(lower[0])
    found = one_node(operation, lower, lower + width)
    for low, node, args in zip(lower.T, found.nodes[0], found.arguments.T, strict=True):
        for point in product(*np.linspace(low, low + width, 4).T):
            true = as_fraction((arb.atan2 if is_angle else pow)(*map(arb, point)))
            fit = Fraction(node.value) + exact(args["slope"]) @ (
                exact(point) - exact(args["centre"])
            )
            assert abs(true - fit) <= Fraction(node.error) + abs(true) / 10**15
        assert node.error < 40 * width**2 + 1e-12
