"""Images and slopes of lookup tables, against interpolation in fractions."""

from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
from lookup_tables import example
from model_runs import range_of
from rationals import exact as exactly

from symreach.arithmetic import lookup as tables
from symreach.program.tables import Table, TableCell, TableSlope, _lookup


def test_batches_and_infinite_boxes_give_the_same_image(monkeypatch):
    _, values, table, box, _ = example(2, 1, 0, 1)
    box.lo[..., 0], box.hi[..., 0] = -np.inf, np.inf
    whole = table.lookup.image(box)
    monkeypatch.setattr(tables, "BATCH", 7)
    parts = table.lookup.image(box)
    assert np.array_equal([whole.lo, whole.hi], [parts.lo, parts.hi])
    assert (whole.lo[0, 0], whole.hi[0, 0]) == (values.min(), values.max())


def slope_of(lookup, axes, lower, upper):
    return range_of(TableSlope(Table("example", lookup), frozenset(axes)), lower, upper)


def test_the_twist_of_a_table_is_that_of_the_cells_that_are_met():
    lookup = _lookup([[0.0, 2.0], [0.0, 1.0, 1.5]], [0.0, 1.0, 1.0, 0.0, 7.0, 5.0], Fraction(0))
    found = slope_of(
        lookup, {0, 1}, [[1, 1, 1, 3], [0.5, 1.2, 0.5, 0.5]], [[1, 1, 1, 4], [0.6, 1.3, 1.2, 0.6]]
    )
    assert np.allclose([found.lo, found.hi], [[3, -2, -2, 0], [3, -2, 3, 0]])


def test_a_range_is_in_one_cell_only_if_it_keeps_clear_of_the_points():
    table = Table("thirds", _lookup([[0.0, Fraction(1, 3), 1.0]], [0.0, 1.0, 0.0], Fraction(0)))
    above = np.nextafter(1 / 3, 1)
    lower, upper = [-2, 0.1, 0.4, 2, 0.1, 1 / 3, 0.9], [-1, 0.3, 0.9, 3, 1 / 3, above, 1.1]
    found = range_of(TableCell(table, frozenset({0})), lower, upper)
    assert (found.lo == found.hi).tolist() == [True] * 4 + [False] * 3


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
        found = slope_of(lookup, {axis}, lower, upper)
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


@pytest.mark.parametrize("seed", range(8))
def test_slopes_hold_between_points_that_are_a_few_floats_apart(seed):
    rng, ulp = np.random.default_rng(seed), Fraction(2) ** -52
    places = rng.integers(2, 5, 4).cumsum().tolist()
    points = [1 + ulp * (k + Fraction(int(rng.integers(1, 10)), 10)) for k in places]
    values = list(map(Fraction, rng.normal(size=4).tolist()))
    lookup = _lookup([points], values, Fraction(0))
    for (a, b), (first, second) in zip(pairwise(points), pairwise(values), strict=True):
        inside = np.array([float((a + b) / 2)])
        found = slope_of(lookup, {0}, inside, inside)
        assert float(found.lo[0]) <= (second - first) / (b - a) <= float(found.hi[0])


def test_a_table_that_may_jump_at_its_points_has_no_slope_there():
    lookup = _lookup([[0.0, 1.0, 2.0]], [0.0, 1.0, 3.0], Fraction(1, 10**15))
    found = slope_of(lookup, {0}, [0.2, 0.9], [0.8, 1.1])
    assert (found.lo[0], found.hi[0]) == pytest.approx((1, 1))
    assert (found.lo[1], found.hi[1]) == (-np.inf, np.inf)
