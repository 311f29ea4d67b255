"""How far a function strays from its interpolant, against fractions."""

import numpy as np
import pytest
from rationals import exact, scattered

from symreach.kernel import bands


@pytest.fixture(params=range(20))
def random(request):
    return np.random.default_rng(request.param)


def test_a_product_changes_by_no_more_than_its_bound(random):
    sizes, moves = np.abs(scattered(random, 2)), np.abs(scattered(random, 2))
    change = (exact(sizes) + exact(moves)).prod() - exact(sizes).prod()
    assert change <= float(bands.product_change(sizes, moves)) <= change * (1 + 1e-14)
