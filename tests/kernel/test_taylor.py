"""Each rule for Taylor models, against fractions."""

import numpy as np
import pytest
from rationals import assert_just_above, exact, scattered, unit_points

from symreach.arithmetic.interval import Interval
from symreach.kernel import taylor
from symreach.kernel.taylor import Basis, TaylorModels


@pytest.fixture(params=range(5))
def random(request):
    return np.random.default_rng(request.param)


def some_models(random, count, columns, pieces):
    coefficients = random.normal(size=(count, columns, pieces))
    bounds = Interval(*np.sort(9 * random.normal(size=(2, count, pieces)), axis=0))
    return TaylorModels(coefficients, random.random((count, pieces)), bounds)


def parts(models):
    return [x.tolist() for x in (*models[:2], models.bounds.lo, models.bounds.hi)]


def test_a_basis_has_a_column_for_each_factor_and_each_pair_of_the_squared_ones():
    basis, names = Basis(3, 2), np.array(["1", "a", "b", "c", "aa", "ab", "bb", "error"])
    assert (basis.width, Basis(3, 0).width) == (7, 4)
    assert names[basis.linear].tolist() == ["a", "b", "c"]
    pairs = ["a" * i + "b" * j for i, j in basis.powers]
    assert names[basis.nonlinear].tolist() == pairs


def test_models_that_are_put_together_come_apart_unchanged_but_for_columns_of_zeros(random):
    narrow, wide = some_models(random, 2, 3, 4), some_models(random, 2, 5, 4)
    padded = narrow._replace(coefficients=np.pad(narrow.coefficients, ((0, 0), (0, 2), (0, 0))))
    joined, stacked = TaylorModels.join([narrow, wide]), narrow.above(wide)
    for found in (joined.take(np.arange(4)), stacked.first(2), narrow.padded(5)):
        assert parts(found) == parts(padded)
    for found in (joined.take(np.arange(4, 8)), stacked.rows(slice(2, 4)), wide.padded(2)):
        assert parts(found) == parts(wide)


def test_models_side_by_side_share_only_their_first_columns(random):
    first, second = some_models(random, 2, 5, 4), some_models(random, 1, 4, 4)
    both = first.beside(second, 3)
    assert parts(both.first(2)) == parts(first.padded(6))
    assert not both.coefficients[2, 3:5].any()
    assert (both.coefficients[2:, [0, 1, 2, 5]] == second.coefficients).all()


def test_narrowing_cuts_each_interval_to_its_polynomial():
    coefficients = np.tile(np.array([1.0, -2, 0.5])[:, None], (1, 1, 3))
    bounds = Interval(np.array([[-9.0, 0, 5]]), np.array([[9.0, 9, 9]]))
    found = TaylorModels(coefficients, np.full((1, 3), 0.5), bounds).narrowed().bounds
    assert (found.lo.tolist(), found.hi.tolist()) == ([[-2, 0, 5]], [[4, 4, 4]])


def test_a_model_of_a_box_just_reaches_both_ends(random):
    lower, upper = np.sort(scattered(random, 2, 3, 8), axis=0)
    upper[:, 0] = lower[:, 0]
    models = taylor.box_models(lower, upper)
    assert not models.coefficients[:, 1:][~np.eye(3, dtype=bool)].any()
    centres = exact(models.coefficients[:, 0])
    true = np.maximum(exact(upper) - centres, centres - exact(lower))
    assert_just_above(models.radius_past(1), true, 1e-15 * (upper - lower))


def test_new_variables_take_the_column_that_is_named_or_the_remainder():
    models = taylor.box_models(np.zeros((1, 1)), np.full((1, 1), 2.0)).padded(3)
    ranges = Interval(np.array([[1.0], [-4], [0]]), np.array([[5.0], [4], [6]]))
    found = models.extended(ranges, np.array([2, -1, 4]))
    expected = [[1, 1, 0, 0, 0], [3, 0, 2, 0, 0], [0, 0, 0, 0, 0], [3, 0, 0, 0, 3]]
    assert found.coefficients[..., 0] == pytest.approx(np.array(expected))
    assert found.remainder[:, 0] == pytest.approx([0, 0, 4, 0])
    assert found.bounds.hi[:, 0].tolist() == [2, 5, 4, 6]


def test_affine_models_hold_their_map_over_a_box_of_choices(random):
    centres, generators = scattered(random, 2, 4), scattered(random, 2, 3, 4)
    box = Interval(*np.sort(random.uniform(-1, 1, (2, 3, 4)), axis=0))
    everything = Interval(np.full((2, 4), -np.inf), np.full((2, 4), np.inf))
    models = taylor.affine_models(centres, generators, box, everything, 6)
    own, size = exact(models.coefficients), np.abs(centres) + np.abs(generators).sum(axis=1)
    assert own.shape == (2, 6, 4) and not models.coefficients[:, 4:].any()
    for factors in unit_points(random, 3):
        choices = exact(box.mid) + exact(box.radius) * factors[:, None]
        true = exact(centres) + (exact(generators) * choices).sum(axis=1)
        fit = own[:, 0] + (own[:, 1:4] * factors[:, None]).sum(axis=1)
        assert_just_above(models.remainder, abs(true - fit), 1e-14 * size)
        assert ((exact(models.bounds.lo) <= true) & (true <= exact(models.bounds.hi))).all()


def test_variables_on_new_factors_share_none():
    models = taylor.box_models(np.zeros((1, 1)), np.full((1, 1), 2.0))
    found = models.with_factors(Interval(np.array([[0.0], [-3.0]]), np.array([[4.0], [3.0]])))
    assert np.allclose(found.coefficients[..., 0], [[1, 1, 0, 0], [2, 0, 2, 0], [0, 0, 0, 3]])
