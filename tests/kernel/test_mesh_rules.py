"""The kernel's rules for affine rows, mesh cells and a domain's edge, against fractions."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from symreach.arithmetic import rows
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio, sum_error, upper_bound
from symreach.kernel import bands, cells, edges

exact = np.vectorize(Fraction, otypes=[object])


@pytest.fixture(params=range(20))
def random(request):
    return np.random.default_rng(request.param)


def scattered(random, *shape):
    """At a scale of their own, and at times far from the origin."""
    return (random.normal(size=shape) + random.choice([0, 1e6])) * 10.0 ** random.uniform(-30, 30)


def test_a_sum_is_within_its_rounding(random):
    a, b = scattered(random, 2, 30)
    size = np.abs(a) @ np.abs(b)
    assert abs(Fraction(a @ b) - exact(a) @ exact(b)) <= sum_error(30, size) <= 1e-14 * size
    assert abs(exact(a)) @ abs(exact(b)) <= upper_bound(size, 30) <= size * (1 + 1e-14)


def test_underflow_and_division_by_zero_are_covered():
    assert Fraction(1e-200) ** 2 <= sum_error(1, 1e-200 * 1e-200)
    assert ratio([1, 0, 3], [0, 0, 4]).tolist() == [0, 0, 0.75]


def test_rows_are_enclosed_tightly(random):
    weights, ranges = random.normal(size=6), np.sort(scattered(random, 6, 2))
    constant = float(-weights @ ranges[:, 0])
    ends = exact(ranges) * exact(weights)[:, None]
    low, high = (side.sum() + Fraction(constant) for side in (ends.min(axis=1), ends.max(axis=1)))
    box, rounding = Interval(ranges[:, :1], ranges[:, 1:]), rows.row_rounding(np.array([6]))
    for found in (
        rows.enclose_sum(weights, constant, ranges),
        rows.enclose_rows(weights[None], np.array([constant]), rounding, box)[0, 0],
    ):
        spare = 1e-13 * abs(ends).sum()
        assert low - spare <= float(found.lo) <= low and high <= float(found.hi) <= high + spare


@pytest.mark.parametrize("dim", [1, 2])
def test_a_cell_is_covered_whatever_its_slopes_and_normals(random, dim):
    vertices, values = scattered(random, 1, dim + 1, dim), scattered(random, 1, dim + 1, 2)
    steps, rises = vertices[:, 1:] - vertices[:, :1], values[:, 1:] - values[:, :1]
    slopes = np.linalg.solve(steps, rises).transpose(0, 2, 1) * random.choice([1, 1, 0.9])
    radius = random.choice([0, 0.01]) * np.ptp(vertices, axis=1)
    normals = random.normal(size=(1, 5, dim))
    remainder = cells.cell_remainder(vertices, values, slopes, radius)[0]
    offsets = cells.cell_offsets(vertices, normals, radius)[0]
    for vertex, value in zip(exact(vertices[0]), exact(values[0]), strict=True):
        for signs in itertools.product([-1, 1], repeat=dim):
            point = vertex + exact(radius[0]) * signs
            mapped = exact(values[0, 0]) + exact(slopes[0]) @ (point - exact(vertices[0, 0]))
            assert (abs(value - mapped) <= exact(remainder)).all()
            assert (exact(normals[0]) @ point <= exact(offsets)).all()


def test_one_map_covers_several_cells(random):
    corners, values = scattered(random, 3, 4, 2), scattered(random, 3, 4, 1)
    radii = random.choice([0, 0.1]) * np.ptp(values, axis=1)
    slopes = random.normal(size=(1, 2)) * np.ptp(values) / np.ptp(corners)
    centres, wide, rounding = map(
        exact, cells.covering_map(corners, values, radii, slopes, np.zeros(2))
    )
    missed = abs(exact(values) - exact(corners) @ exact(slopes).T - centres)
    # Its user adds the rounding of applying the map.
    rounding += exact(cells.map_rounding(centres.astype(float), slopes, np.zeros(2)))
    assert (missed + exact(radii)[:, None] <= wide + rounding).all()


def test_a_product_changes_by_no_more_than_its_bound(random):
    sizes, moves = np.abs(scattered(random, 2)), np.abs(scattered(random, 2))
    change = (exact(sizes) + exact(moves)).prod() - exact(sizes).prod()
    assert change <= float(bands.product_change(sizes, moves)) <= change * (1 + 1e-14)


def test_removing_a_margin_stays_within_the_tolerance_of_an_edge(random):
    lower, upper = np.sort(scattered(random, 2, 8), axis=0)
    moved = np.array(edges.without_margin(lower, upper)) - [lower, upper]
    assert (np.abs(moved) <= edges.edge_tolerance(lower, upper)).all()


def test_an_edge_at_zero_loses_the_margin_of_a_solver():
    low, high = edges.without_margin(np.array([-1e-14]), np.array([3 + 1e-14]))
    assert (low[0], high[0]) == (0, 3)
