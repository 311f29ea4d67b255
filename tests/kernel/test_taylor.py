"""Each rule for Taylor models, against fractions."""

from fractions import Fraction

import numpy as np
import pytest
from model_runs import monomials
from rationals import assert_just_above, exact, scattered, unit_points

from symreach.arithmetic.interval import Interval
from symreach.kernel import taylor
from symreach.kernel.local import LocalModel
from symreach.kernel.taylor import Arguments, Basis, TaylorModels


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
    pairs = ["abc"[i] + "abc"[j] for i, j in zip(basis.first, basis.second, strict=True)]
    assert names[basis.quadratic].tolist() == pairs


def test_models_that_are_put_together_come_apart_unchanged_but_for_columns_of_zeros(random):
    narrow, wide = some_models(random, 2, 3, 4), some_models(random, 2, 5, 4)
    padded = narrow._replace(coefficients=np.pad(narrow.coefficients, ((0, 0), (0, 2), (0, 0))))
    joined, stacked = TaylorModels.join([narrow, wide]), narrow.above(wide)
    for found in (joined.take(np.arange(4)), stacked.first(2), narrow.padded(5)):
        assert parts(found) == parts(padded)
    for found in (joined.take(np.arange(4, 8)), stacked.rows(slice(2, 4)), wide.padded(2)):
        assert parts(found) == parts(wide)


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


@pytest.mark.parametrize("keep", [0, 3, 20])
def test_a_reduced_zonotope_holds_the_whole_and_has_its_bounding_box(random, keep):
    models, scale = some_models(random, 3, 10, 2), 10.0 ** random.uniform(-50, 50, (3, 1))
    models = TaylorModels(models[0] * scale[..., None], models[1] * scale, models.bounds)
    found = taylor.reduce_order(models, 2, keep)
    assert found.coefficients.shape[1] == 2 + min(keep, 8) + 3
    assert (found.coefficients[:, :2] == models.coefficients[:, :2]).all()
    directions = exact(np.vstack([np.eye(3), random.normal(size=(6, 3))]) / scale.T)
    before, after = (
        abs(np.tensordot(directions, exact(m.coefficients[:, 2:]), 1)).sum(axis=1)
        + abs(directions) @ exact(m.remainder)
        for m in (models, found)
    )
    assert (before <= after).all() and (after - before < 1e-13)[:3].all()


def test_reduction_keeps_the_generator_that_a_box_would_enclose_worst():
    coefficients = np.array([[0.0, 5, 1, 0.01], [0, 0, -1, 5]])[..., None]
    found = taylor.reduce_order(TaylorModels(coefficients, np.zeros((2, 1)), None), 1, 1)
    assert found.coefficients[..., 0] == pytest.approx(np.array([[0, 1, 5.01, 0], [0, -1, 0, 5]]))


def arguments_and_model(random, arity, basis, curved):
    """Six nodes in one piece. Their arguments have two error columns, large or small."""
    table = random.normal(size=(arity, 6, basis.width + 2, 1))
    table[:, ::2, 1 + basis.squared :] *= 1e-3
    remainder = np.full((arity, 6, 1), 1e-4)
    spread = np.abs(table[:, :, 1:]).sum(axis=2) + remainder
    args = Arguments(table, remainder, table[:, :, 0], table[:, :, basis.linear], spread)
    centre, radius = args.centre + 0.1 * spread * random.uniform(-1, 1, spread.shape), 1.11 * spread
    value, curvature = random.normal(size=(2, 6, 1))
    slopes, error = random.normal(size=centre.shape), np.full((6, 1), 1e-5)
    box = Interval(centre - radius, centre + radius)
    model = LocalModel(
        box, None, centre, radius, value, slopes, error, curvature if curved else None
    )
    return args, model


@pytest.mark.parametrize("squared", [0, 1, 2])
@pytest.mark.parametrize("kind", ["line", "parabola", "product", "product with diagonals"])
def test_a_composition_holds_the_local_model_at_the_true_arguments(kind, squared):
    random, basis, arity = (
        np.random.default_rng(squared),
        Basis(2, squared),
        1 + ("product" in kind),
    )
    args, model = arguments_and_model(random, arity, basis, kind != "line")
    if "diagonals" in kind:
        model.diagonals = taylor.diagonals(model, args, 1e-14)
    result, error, remainder = (exact(x[..., 0]) for x in taylor.compose(model, args, basis, 1e-14))
    table, centre, value, slopes = (
        exact(x[..., 0]) for x in (args.coefficients, model.centre, model.value, model.slopes)
    )
    curvature = 0 if kind == "line" else exact(model.curvature[:, 0])
    for factors in unit_points(random, 4):
        columns = np.r_[monomials(factors[:2], squared), factors[2:]]
        d = table @ columns + Fraction(1e-4) * random.choice([-1, 1], (arity, 6)) - centre
        true = value + (slopes * d).sum(axis=0) + curvature * d[0] * d[-1]
        assert (abs(true - result @ columns) + Fraction(1e-5) <= error + remainder).all()
    assert (remainder < 0.01).all()
    if kind == "line" or squared == 2:
        assert (error[::2] < 0.1).all()


def test_diagonals_are_narrow_where_two_arguments_move_together():
    table = np.array([[5.0, 2, 0], [-1, 2.7, 0.3]])[:, None, :, None]
    radius, centre = np.array([2.0, 3])[:, None, None], table[:, :, 0]
    args = Arguments(table, 0 * radius, centre, table[:, :, 1:], radius)
    model = LocalModel(None, None, centre, radius, None, None, None)
    found = taylor.diagonals(model, args, 1e-14)
    assert np.r_[found.lo, found.hi].ravel() == pytest.approx([-2, -0.2, 2, 0.2])


def test_variables_on_new_factors_share_none():
    models = taylor.box_models(np.zeros((1, 1)), np.full((1, 1), 2.0))
    found = models.with_factors(Interval(np.array([[0.0], [-3.0]]), np.array([[4.0], [3.0]])))
    assert np.allclose(found.coefficients[..., 0], [[1, 1, 0, 0], [2, 0, 2, 0], [0, 0, 0, 3]])
