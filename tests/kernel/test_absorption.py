"""Order reduction by absorption, against supports in fractions."""

import numpy as np
import pytest
from rationals import exact

from symreach.kernel.absorption import absorbed, stretch
from symreach.kernel.taylor import TaylorModels


def supports(directions, generators):
    return abs(directions @ exact(generators)).sum(axis=1)


def stretched(pool, shares):
    out = np.empty((2, len(shares) + 2))
    stretch(pool, shares, np.empty((2, len(shares))), np.empty_like(pool), out)
    return out


def assert_holds_in_the_plane(outer, inner):
    """A zonogon holds another if it reaches as far along the normal of each of its sides."""
    normals = exact(np.vstack([outer[::-1].T * [1, -1], np.eye(2)]))
    assert (supports(normals, inner) <= supports(normals, outer)).all()


@pytest.mark.parametrize("size", [0, 1e-3, 1, 1e6])
def test_stretched_generators_and_their_box_hold_the_zonotope_for_any_shares(size):
    random = np.random.default_rng(0)
    pool = random.normal(size=(10, 2, 7)) * 10.0 ** random.uniform(-80, 80, (10, 2, 1))
    for own in pool:
        assert_holds_in_the_plane(stretched(own, size * random.normal(size=(3, 4))), own)


def test_shares_that_are_right_leave_only_rounding_to_the_box():
    random = np.random.default_rng(1)
    first, shares = random.normal(size=(20, 2, 2)), random.normal(size=(20, 2, 5))
    pool = np.concatenate([first, first @ shares], axis=2)
    for own, right in zip(pool, shares, strict=True):
        found = stretched(own, right)
        assert found[:, 2:].max() < 1e-12
        assert_holds_in_the_plane(found, own)


@pytest.mark.parametrize("newest", [0, 1], ids=["by all", "by nearest"])
@pytest.mark.parametrize("shape", ["round", "thin", "flat", "one axis"])
def test_absorbed_models_hold_the_zonotope_and_little_more(shape, newest):
    random = np.random.default_rng(2)
    table = random.normal(size=(2, 22, 3))
    if shape != "round":
        table[1] = table[0] * (shape != "one axis") + table[1] * 1e-6 * (shape == "thin")
    table[:, 10:] *= newest
    table *= 10.0 ** random.uniform(-50, 50, (2, 1, 3))
    models = TaylorModels(table, 1e-9 * np.abs(table[:, 0]), None)
    found = absorbed(models, 2, 6)
    assert found.coefficients.shape == (2, 2 + 6 + 2, 3) and not found.remainder.any()
    assert (found.coefficients[:, :2] == table[:, :2]).all()
    for piece in range(3):
        before = np.c_[table[:, 2:, piece], np.diag(models.remainder[:, piece])]
        after = found.coefficients[:, 2:, piece]
        assert_holds_in_the_plane(after, before)
        assert (np.abs(after).sum(axis=1) <= 1.6 * np.abs(before).sum(axis=1) + 1e-290).all()


def test_few_columns_stay_as_they_are():
    table = np.arange(8.0).reshape(2, 4, 1)
    found = absorbed(TaylorModels(table, np.array([[1.0], [2.0]]), None), 1, 3)
    assert found.coefficients[..., 0].tolist() == [[0, 1, 2, 3, 1, 0], [4, 5, 6, 7, 0, 2]]


def test_errors_add_up_under_a_rotation_and_do_not_multiply():
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    models, whole = TaylorModels(np.zeros((2, 1, 1)), np.zeros((2, 1)), None), np.zeros((2, 0))
    for _ in range(150):
        turned = np.tensordot(turn, models.coefficients, 1)
        models = absorbed(TaylorModels(turned, np.ones((2, 1)), None), 1, 8)
        whole = np.c_[turn @ whole, np.eye(2)]
    true, found = np.abs(whole).sum(axis=1), models.radius_past(1)[:, 0]
    assert (true <= found).all() and (found < 2 * true).all()
