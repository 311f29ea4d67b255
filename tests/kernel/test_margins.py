"""The margins of a cell over its parts, against fractions."""

from fractions import Fraction

import numpy as np
import pytest

from symreach.arithmetic.interval import Interval
from symreach.kernel.margins import Margins, factor_within, margin_over

SEEDS = pytest.mark.parametrize("seed", range(6))


@SEEDS
def test_a_margin_holds_its_exact_extremes_over_a_part_of_a_cell(seed):
    random, count, exact = np.random.default_rng(seed), 40, np.vectorize(Fraction)
    ends = np.sort(random.random((4, count, 2)), axis=0) * 10.0**-seed + random.normal(size=2)
    cells, parts = Interval(ends[0], ends[3]), Interval(ends[1], ends[2])
    terms, rest = random.normal(size=(count, 5)), random.random(count) * (seed % 2)
    terms[::2, 1:3] *= 1e-6  # so that the slopes' own rounding hides no other
    limits, signs = np.sort(random.normal(size=(2, count)), axis=0), random.choice([-1, 1], count)
    margins = Margins.of(terms, rest, Interval(*limits), signs, 2)
    middles, radii = np.vectorize(factor_within)(parts.lo, parts.hi, cells.lo, cells.hi)
    found = [margin_over(margins, i, middles[i], radii[i]) for i in range(count)]
    found = Interval(*np.transpose(found))
    own = exact(terms)
    linear = own[:, 1:3] * (exact(ends[1:3]) - exact(cells.mid)) / exact(cells.radius)
    others = np.abs(own[:, 3:]).sum(axis=1) + exact(rest)
    low = own[:, 0] + linear.min(axis=0).sum(axis=1) - others - exact(limits[1])
    high = own[:, 0] + linear.max(axis=0).sum(axis=1) + others - exact(limits[0])
    low, high = np.where(signs > 0, low, -high), np.where(signs > 0, high, -low)
    for spare in (low - exact(found.lo), exact(found.hi) - high):
        assert ((spare >= 0) & (spare < 1e-8)).all()


def test_a_state_that_a_cell_holds_at_one_value_has_no_factor():
    assert factor_within(2.0, 2.0, 2.0, 2.0) == (0, 0)
