"""Products of Chebyshev models, against their values in fractions."""

import numpy as np
import pytest
from model_runs import monomials
from rationals import exact, unit_points

from symreach.kernel.products import MOST_DEGREE, add_product, left_out, product_terms
from symreach.kernel.taylor import Basis

BASES = [Basis(3, squared, degree=degree) for squared in (0, 1, 2, 3) for degree in (2, 3, 4, 5)]


def multiplied(basis, x, y):
    out = np.zeros(len(x))
    add_product(1.0, x, y, product_terms(basis), out)
    spreads = np.abs(x).sum(), np.abs(y).sum()
    return out, *left_out(basis, x, y, spreads, np.empty(2 * MOST_DEGREE))


@pytest.mark.parametrize("basis", BASES, ids=str)
def test_a_product_is_within_what_is_left_out_of_its_columns(basis):
    random = np.random.default_rng(basis.width)
    for share in (0.1, 0.3, 1):
        x, y = random.integers(-9, 10, (2, basis.width)) * (random.random((2, basis.width)) < share)
        x[0] = y[0] = 0
        out, radius, _ = multiplied(basis, 1.0 * x, 1.0 * y)
        for point in unit_points(random, 3):
            columns = monomials(point, basis.squared, basis.degree)
            assert abs((x @ columns) * (y @ columns) - exact(out) @ columns) <= radius


@pytest.mark.parametrize("basis", BASES, ids=str)
def test_a_square_leaves_out_no_more_below_than_its_cross_terms(basis):
    """What is not multiplied out with itself has a square that is not negative."""
    random = np.random.default_rng(basis.width)
    for share in (0.1, 0.3, 1):
        x = random.integers(-9, 10, basis.width) * (random.random(basis.width) < share)
        x[0] = 0
        out, radius, rest = multiplied(basis, 1.0 * x, 1.0 * x)
        for point in unit_points(random, 3):
            columns = monomials(point, basis.squared, basis.degree)
            assert rest * rest - radius <= (x @ columns) ** 2 - exact(out) @ columns <= radius


def test_nothing_is_left_out_while_the_degrees_fit():
    basis = Basis(2, 2, degree=4)
    x, y = np.zeros((2, basis.width))
    x[1:6], y[1:6] = [1, -2, 3, 4, -5], [2, 1, -1, 7, 3]
    assert multiplied(basis, x, y)[1] == 0


@pytest.mark.parametrize("degree", range(2, MOST_DEGREE + 1))
@pytest.mark.parametrize("squared", [1, 2, 3, 4])
def test_no_column_is_a_sum_of_more_terms_than_the_rounding_allows_for(squared, degree):
    basis = Basis(squared, squared, degree=degree)
    assert np.bincount(product_terms(basis)["target"]).max() <= basis.width


@pytest.mark.parametrize("basis", [Basis(1, 2), Basis(2, 2, degree=1), Basis(1, 1, degree=9)])
def test_a_basis_that_the_loops_have_no_room_for_is_refused(basis):
    with pytest.raises(ValueError, match="is no basis"):
        product_terms(basis)
