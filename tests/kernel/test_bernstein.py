"""Peaks by Bernstein subdivision, against values in fractions."""

import numpy as np
import pytest
from model_runs import monomials
from rationals import exact, unit_points

from symreach.kernel.bernstein import subdivided_peaks
from symreach.kernel.taylor import Basis


@pytest.mark.parametrize("scale", [1e-200, 1, 1e100])
@pytest.mark.parametrize("most_boxes", [0, 3000])
@pytest.mark.parametrize(("squared", "degree"), [(1, 2), (1, 8), (2, 5), (3, 3), (3, 5)])
def test_a_peak_is_above_every_value_whatever_would_be_enough(squared, degree, most_boxes, scale):
    random, basis = np.random.default_rng(degree), Basis(3, squared, degree=degree)
    table, rest = random.normal(size=(6, basis.width)) * scale, random.choice([0, scale], 6)
    columns = np.array([monomials(point, squared, degree) for point in unit_points(random, 3, 60)])
    seen = (columns @ exact(table.T)).max(axis=0) + exact(rest)
    enough = seen.astype(float) + scale * np.array([-np.inf, -1, 0, 0.1, 3, np.inf])
    assert (exact(subdivided_peaks(table, rest, basis, enough, most_boxes)) >= seen).all()


def test_a_slanted_ridge_comes_down_to_what_is_enough_and_never_below_its_height():
    """-(a + b + c - 1/2)², which is 0 on a plane."""
    ridge = np.array([[-1.75, 1, 1, 1, -0.5, -2, -2, -0.5, -2, -0.5]] * 2)
    found = subdivided_peaks(ridge, np.zeros(2), Basis(3, 3), np.array([0.01, -0.01]), 20_000)
    assert 0 <= found[0] <= 0.01 and found[1] >= 0


def test_a_polynomial_with_no_numbers_has_no_peak():
    table = np.array([[0, np.nan, 1], [0, np.inf, -np.inf], [0, 1, 1.0]])
    with np.errstate(all="ignore"):
        found = subdivided_peaks(table, np.array([0, 0, np.inf]), Basis(1, 1), np.zeros(3), 10)
    assert (found == np.inf).all()
