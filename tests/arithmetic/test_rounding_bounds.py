"""Bounds on rounding errors, against fractions."""

from fractions import Fraction

import numpy as np
import pytest
from rationals import exact, scattered

from symreach.arithmetic.rounding import ratio, sum_error, upper_bound


@pytest.fixture(params=range(20))
def random(request):
    return np.random.default_rng(request.param)


def test_a_sum_is_within_its_rounding(random):
    a, b = scattered(random, 2, 30)
    size = np.abs(a) @ np.abs(b)
    assert abs(Fraction(a @ b) - exact(a) @ exact(b)) <= sum_error(30, size) <= 1e-14 * size
    assert abs(exact(a)) @ abs(exact(b)) <= upper_bound(size, 30) <= size * (1 + 1e-14)


def test_underflow_and_division_by_zero_are_covered():
    assert Fraction(1e-200) ** 2 <= sum_error(1, 1e-200 * 1e-200)
    assert ratio([1, 0, 3], [0, 0, 4]).tolist() == [0, 0, 0.75]
