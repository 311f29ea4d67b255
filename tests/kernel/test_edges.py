"""The tolerance at the edge of a domain."""

import numpy as np
import pytest
from rationals import scattered

from symreach.kernel import edges


@pytest.fixture(params=range(20))
def random(request):
    return np.random.default_rng(request.param)


def test_removing_a_margin_stays_within_the_tolerance_of_an_edge(random):
    lower, upper = np.sort(scattered(random, 2, 8), axis=0)
    moved = np.array(edges.without_margin(lower, upper)) - [lower, upper]
    assert (np.abs(moved) <= edges.edge_tolerance(lower, upper)).all()


def test_an_edge_at_zero_loses_the_margin_of_a_solver():
    low, high = edges.without_margin(np.array([-1e-14]), np.array([3 + 1e-14]))
    assert (low[0], high[0]) == (0, 3)
