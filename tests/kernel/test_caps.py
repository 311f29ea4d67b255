"""Caps and the ranges of models on them, against fractions and SciPy's LP solver."""

from fractions import Fraction

import numpy as np
import pytest
from rationals import assert_just_above, exact, scattered, unit_points
from scipy.optimize import linprog

from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.caps import Cap, CappedModels, within
from symreach.kernel.taylor import TaylorModels, box_models


@pytest.fixture(params=range(5))
def random(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize("rest", [0, 0.1])
def test_a_cap_holds_the_factors_at_which_the_objective_may_reach_the_cutoff(random, rest):
    table, weights = scattered(random, 3, 4, 5), random.normal(size=(3, 5))
    size = np.abs(table).sum(axis=(0, 1))
    remainder, (constant, cutoff) = np.tile(rest * size, (3, 1)), random.normal(size=(2, 5)) * size
    cap = Cap.of(TaylorModels(table, remainder, None), weights, constant, cutoff)
    for factors in unit_points(random, 3, 0):
        values = (exact(table) * np.r_[1, factors][:, None]).sum(axis=1)
        best = (exact(weights) * values + abs(exact(weights)) * exact(remainder)).sum(axis=0)
        true = exact(constant) + best - exact(cutoff) - factors @ exact(cap.along)
        assert_just_above(-cap.level, true, 1e-13 * size)


def test_a_cap_is_empty_only_past_its_best_corner(random):
    along = scattered(random, 9, 40)
    top = abs(exact(along)).sum(axis=0)
    level = top.astype(float)
    level = np.where(exact(level) > top, np.nextafter(level, 0), level)
    assert not Cap(along, level).is_empty.any()
    assert Cap(along, level * (1 + 1e-13)).is_empty.all()


def greatest_on_cap(row, along, level):
    """In fractions. The dual of this LP is least at a price of 0, or where a term changes sign."""
    prices = [0, *(-g / a for g, a in zip(row, along, strict=True) if g * a < 0)]
    return min(abs(row + price * along).sum() - price * level for price in prices)


def test_the_exact_optimum_on_a_cap_is_that_of_an_lp(random):
    row, along = random.normal(size=(2, 5))
    best = -linprog(-row, -along[None], [-0.3], bounds=(-1, 1)).fun
    assert float(greatest_on_cap(exact(row), exact(along), Fraction(0.3))) == pytest.approx(best)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_ranges_hold_the_optimum_and_gain_most_of_what_the_cap_offers(random, scale):
    along, table = random.normal(size=(12, 6)) / scale**0.5, random.normal(size=(2, 15, 6)) * scale
    level = np.abs(along).sum(axis=0) * [-2, -1, 0, 0.6, 0.9, 1 - 1e-12]
    remainder = np.full((2, 6), 0.1 * scale)
    found, gained, offered = Cap(along, level).ranges(table, remainder), 0, 0
    for i, piece, side in np.ndindex(2, 6, 2):
        own, sign = exact(table[i, :, piece]), 1 - 2 * side
        rest = sign * own[0] + abs(own[13:]).sum() + Fraction(remainder[i, piece])
        cap = exact(along[:, piece]), Fraction(level[piece])
        true, plain = rest + greatest_on_cap(sign * own[1:13], *cap), rest + abs(own[1:13]).sum()
        end = Fraction((found.hi, -found.lo)[side][i, piece])
        assert true <= end <= plain + Fraction(1e-12 * scale)
        gained, offered = gained + plain - end, offered + plain - true
    assert gained > 0.7 * offered


def test_a_cap_with_no_direction_or_no_level_leaves_the_plain_range():
    cap = Cap(np.array([[0.0, 1, 1]]), np.array([0.0, -np.inf, -1]))
    found = quietly(cap.ranges)(np.tile([[1.0], [2.0]], (1, 1, 3)), np.zeros((1, 3)))
    assert np.r_[found.lo, found.hi] == pytest.approx(np.array([[-1] * 3, [3] * 3]))


def test_models_within_a_cap_are_narrowed_and_an_empty_piece_keeps_its_bounds():
    models = box_models(-np.ones((2, 3)), np.ones((2, 3)))
    models.bounds.hi[0, 2] = -0.9
    capped, empty = within(models, Cap(np.ones((2, 3)), np.array([1.75, 2.5, 1.75])))
    assert empty.tolist() == [False, True, True]
    assert ((capped.bounds.lo[:, 0] > 0) & (capped.bounds.lo[:, 0] <= 0.75)).all()
    assert (capped.bounds.lo[:, 1:] == -1).all()
    assert (capped.bounds.hi == models.bounds.hi).all()


def test_only_new_variables_keep_the_cap():
    cap = Cap(np.ones((1, 2)), np.zeros(2))
    capped = CappedModels.of(box_models(-np.ones((1, 2)), np.ones((1, 2))), cap)
    assert capped.extended(Interval(np.zeros((1, 2)), np.ones((1, 2))), np.array([2])).cap is cap
    for other in (capped.take(np.array([1, 0])), capped.narrowed(), capped.padded(5)):
        assert getattr(other, "cap", None) is None
