"""Ranges of quadratic models, against their values in fractions and SciPy's LP solver."""

from fractions import Fraction

import numpy as np
import pytest
from model_runs import monomials
from rationals import assert_just_above, exact, unit_points
from scipy.optimize import linprog

from symreach.arithmetic.interval import quietly
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.quadratic import model_ranges, peak, peak_within
from symreach.kernel.taylor import Basis


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize("bend", [0, 1e-3, 1, 100])
@pytest.mark.parametrize("squared", [0, 1, 3])
def test_a_range_holds_the_polynomial_and_is_attained_if_that_is_nearly_linear(
    squared, bend, scale
):
    random, basis = np.random.default_rng(squared), Basis(3, squared)
    table = random.normal(size=(basis.width, 6)) * scale
    table[basis.quadratic] *= bend
    rest = random.choice([0, 0.1], 6) * scale
    found, top_at, bottom_at = quietly(model_ranges)(table, rest, basis)
    assert np.abs([top_at, bottom_at]).max() <= 1
    points = np.vstack([unit_points(random, 3, 10), exact(top_at.T), exact(bottom_at.T)])
    values = np.array([monomials(point, squared) for point in points]) @ exact(table)
    spare = 1e-12 * np.abs(table).sum(axis=0) + np.abs(table[basis.quadratic]).sum(
        axis=0
    ) * 2 * min(bend, 1)
    assert_just_above(found.hi, values.max(axis=0) + exact(rest), spare)
    assert_just_above(-found.lo, exact(rest) - values.min(axis=0), spare)


def test_the_peak_of_a_parabola_is_its_vertex():
    random = np.random.default_rng(0)
    slopes, bends = random.uniform(-1, 1, 50), random.uniform(-3, -0.3, 50)
    found, place = peak(np.array([np.zeros(50), slopes, bends]), Basis(1, 1))
    b, a = exact(slopes), 2 * exact(bends)  # a ξ² + b ξ - a / 2
    assert_just_above(found, -b * b / (4 * a) - a / 2, 1e-13)
    assert place[0] == pytest.approx(-slopes / (4 * bends))


@pytest.mark.parametrize("squared", [0, 2])
def test_a_peak_within_cuts_holds_each_point_that_meets_them(squared):
    random, basis = np.random.default_rng(1), Basis(3, squared)
    cuts = CutBoxes(random.normal(size=(2, 2, 3)), random.uniform(0.1, 0.5, (2, 2)))
    table, pieces = random.normal(size=(4, basis.width)), np.array([1, 0, 0, 1])
    table[:, basis.quadratic] *= 0.01
    found = peak_within(table, np.full(4, 0.25), basis, cuts, pieces)
    for row, piece, bound, place in zip(table, pieces, *found, strict=True):
        normals, offsets = cuts.normals[piece], cuts.offsets[piece]
        best = linprog(-row[1:4], normals, offsets, bounds=(-1, 1))
        assert bound == pytest.approx(row[0] - best.fun + np.abs(row[4:]).sum() + 0.25)
        assert place == pytest.approx(best.x)
        for point in [exact(best.x * (1 - 1e-9)), *unit_points(random, 3, 10)]:
            if (exact(normals) @ point <= exact(offsets)).all():
                assert exact(row) @ monomials(point, squared) + Fraction(1, 4) <= Fraction(bound)
