"""The rounding of affine rows, against fractions."""

from fractions import Fraction

import numpy as np
import pytest
from rationals import exact, scattered

from symreach.arithmetic import rows
from symreach.arithmetic.interval import Interval


@pytest.fixture(params=range(20))
def random(request):
    return np.random.default_rng(request.param)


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
