"""Ranges of quadratic models, against their values in fractions and SciPy's LP solver."""

from fractions import Fraction

import numpy as np
import pytest
from model_runs import monomials
from rationals import assert_just_above, exact, unit_points
from scipy.optimize import linprog

from symreach.arithmetic.interval import quietly
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.quadratic import factor_terms, fix, is_monotone, model_ranges, peak_within
from symreach.kernel.taylor import Basis


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize("bend", [0, 1e-3, 1, 100])
@pytest.mark.parametrize(("squared", "degree"), [(0, 2), (1, 2), (3, 2), (1, 5), (2, 4), (3, 3)])
def test_a_range_holds_the_polynomial_and_is_attained_if_that_is_nearly_linear(
    squared, degree, bend, scale
):
    random, basis = np.random.default_rng(squared), Basis(3, squared, degree=degree)
    table = random.normal(size=(basis.width, 6)) * scale
    table[basis.nonlinear] *= bend
    rest = random.choice([0, 0.1], 6) * scale
    found, top_at, bottom_at = quietly(model_ranges)(table, rest, basis)
    assert np.abs([top_at, bottom_at]).max() <= 1
    points = np.vstack([unit_points(random, 3, 10), exact(top_at.T), exact(bottom_at.T)])
    values = np.array([monomials(point, squared, degree) for point in points]) @ exact(table)
    # Past the second degree, terms in factors that are not monotone count by their sizes.
    share = 2 * min(bend, 1) if degree == 2 else 2
    spare = 1e-12 * np.abs(table).sum(axis=0) + share * np.abs(table[basis.nonlinear]).sum(axis=0)
    assert_just_above(found.hi, values.max(axis=0) + exact(rest), spare)
    assert_just_above(-found.lo, exact(rest) - values.min(axis=0), spare)


def test_the_peak_of_a_parabola_is_its_vertex():
    random = np.random.default_rng(0)
    slopes, bends = random.uniform(-1, 1, 50), random.uniform(-3, -0.3, 50)
    found, place, _ = model_ranges(np.array([0 * slopes, slopes, bends]), 0 * slopes, Basis(1, 1))
    b, a = exact(slopes), 2 * exact(bends)  # a ξ² + b ξ - a / 2
    assert_just_above(found.hi, -b * b / (4 * a) - a / 2, 1e-13)
    assert place[0] == pytest.approx(-slopes / (4 * bends))


@pytest.mark.parametrize("factor", [0, 1])
def test_fixing_a_factor_at_an_end_keeps_the_values_there(factor):
    random, basis = np.random.default_rng(factor), Basis(3, 2, degree=5)
    for point in unit_points(random, 3):
        point[factor] = end = random.choice([-1, 1])
        form = 1.0 * random.integers(-9, 10, basis.width)
        true = exact(form) @ monomials(point, 2, 5)
        fix(form, 1 + factor, factor_terms(basis)[factor], end)
        point[factor] = Fraction(1, 3)
        assert exact(form) @ monomials(point, 2, 5) == true


@pytest.mark.parametrize("power", [2, 3, 4, 5])
def test_a_polynomial_is_monotone_just_while_its_slope_outweighs_that_of_chebyshev(power):
    basis, form = Basis(1, 1, degree=5), np.zeros(6)
    form[power], steepest = -1, np.polynomial.Chebyshev.basis(power).deriv()(1)
    for slope, expected in ((steepest + 0.01, True), (steepest - 0.01, False)):
        form[1] = slope
        assert is_monotone(form, 1, factor_terms(basis)[0]) == expected


@pytest.mark.parametrize("squared", [0, 2])
def test_a_peak_within_cuts_holds_each_point_that_meets_them(squared):
    random, basis = np.random.default_rng(1), Basis(3, squared)
    cuts = CutBoxes(random.normal(size=(2, 2, 3)), random.uniform(0.1, 0.5, (2, 2)))
    table, pieces = random.normal(size=(4, basis.width)), np.array([1, 0, 0, 1])
    table[:, basis.nonlinear] *= 0.01
    found = peak_within(table, np.full(4, 0.25), basis, cuts, pieces)
    for row, piece, bound, place in zip(table, pieces, *found, strict=True):
        normals, offsets = cuts.normals[piece], cuts.offsets[piece]
        best = linprog(-row[1:4], normals, offsets, bounds=(-1, 1))
        assert bound == pytest.approx(row[0] - best.fun + np.abs(row[4:]).sum() + 0.25)
        assert place == pytest.approx(best.x)
        for point in [exact(best.x * (1 - 1e-9)), *unit_points(random, 3, 10)]:
            if (exact(normals) @ point <= exact(offsets)).all():
                assert exact(row) @ monomials(point, squared) + Fraction(1, 4) <= Fraction(bound)
