"""The offsets of a cell from any affine map, against fractions."""

from itertools import product

import numpy as np
import pytest
from rationals import exact

from symreach.arithmetic.interval import Interval
from symreach.kernel.relaxation import CellMaps, offsets_from


@pytest.mark.parametrize("width", [0, 1])
@pytest.mark.parametrize("far", [0, 1e9])
def test_offsets_are_the_range_over_the_corners_of_a_box_and_a_band(far, width):
    random = np.random.default_rng(2)
    slopes, own = random.normal(size=(2, 30, 3, 2))
    low, anchors = far + random.normal(size=(2, 30, 2))
    high, (centres, radii, gains, rest) = (
        low + width * random.random((30, 2)),
        random.random((4, 30, 3)),
    )
    ends, rest = np.sort(random.uniform(-1, 1, (2, 30, 3)), axis=0), width * rest
    cells = CellMaps(anchors, centres, own, radii, rest)
    found = offsets_from(slopes, gains, Interval(low, high), Interval(*ends), cells)
    values = []
    for *corner, end, sign in product([0, 1], [0, 1], [0, 1], [-1, 1]):
        x = exact(np.where(corner, high, low))[:, None]
        rise = exact(own) * (x - exact(anchors)[:, None]) - exact(slopes) * x
        band = (exact(radii) - exact(gains)) * exact(ends[end])
        values.append(exact(centres) + rise.sum(axis=2) + band + sign * exact(rest))
    for spare in (exact(found.hi) - np.max(values, 0), np.min(values, 0) - exact(found.lo)):
        assert ((spare >= 0) & (spare < 1e-12 * (1 + far))).all()
