"""The stated resolution of the set algebra, against fractions and values worked out by hand."""

import numpy as np
import pytest
from rationals import assert_just_above, exact, scattered
from scipy import sparse

from symreach.kernel import tolerances

seeds = pytest.mark.parametrize("seed", range(5))


@seeds
@pytest.mark.parametrize("dim", [1, 3, 200])
def test_a_point_on_a_plane_is_in_and_one_just_past_it_is_out(seed, dim):
    random = np.random.default_rng(seed)
    point, H = scattered(random, 1, dim), scattered(random, 8, dim)
    true = exact(H) @ exact(point[0])
    h = true.astype(float)
    h = np.where(exact(h) < true, np.nextafter(h, np.inf), h)
    assert tolerances.in_halfspaces(point, H, h).all()
    h[3] -= 1e-11 * np.abs(H[3]) @ np.abs(point[0])
    assert not tolerances.in_halfspaces(point, H, h).any()


@seeds
def test_the_slack_of_a_row_covers_one_evaluation_of_it(seed):
    random = np.random.default_rng(seed)
    rows, factors = scattered(random, 5, 60), random.uniform(-1, 1, 60)
    size, missed = np.abs(rows).sum(axis=1), exact(rows @ factors) - exact(rows) @ exact(factors)
    assert_just_above(tolerances.row_slack(60, size), abs(missed), 1e-13 * size)


@pytest.mark.parametrize("position", [0, 1e-100, -1, 1e100])
def test_a_set_of_no_size_still_admits_the_next_float_but_no_visible_step(position):
    position, step = np.array([float(position)]), np.spacing(abs(float(position)))
    assert step < tolerances.tolerance(np.zeros(1), position) <= 1e-14 * abs(position) + 1e-280
    assert step * position.any() <= tolerances.position_noise(position) <= 1e-13 * abs(position)


@pytest.mark.parametrize("unit", [2.0**-300, 2.0**300])
def test_tolerances_follow_the_units_of_the_set(unit):
    size, centre, normals = np.array([2.0, 3.0]), np.array([-5.0, 1e6]), np.array([[1.0, -2.0]])
    for rule in (
        lambda u: tolerances.tolerance(u * size, u * centre),
        lambda u: tolerances.compiled_gap(u * size, u * np.abs(centre)),
        lambda u: tolerances.touching_distance(normals, u * centre, u * size),
    ):
        assert (rule(unit) == unit * rule(1)).all() and (rule(1) > 0).all()


def test_a_factor_may_stray_as_far_as_its_firmest_row_allows():
    A = sparse.csr_array(np.array([[2.0, 1, 0], [-4, 0, 0]]))
    first, second, unheld = tolerances.factor_slack(A, np.array([1e-10, 1e-12]))
    assert 1 <= first / (1e-12 / 4) <= 10 and 1 <= second / 1e-10 <= 10 and unheld > 2


def test_the_word_of_a_solver_is_widened_past_its_tolerance():
    assert 4e-8 < tolerances.trusted_bound(-2.0, np.array([1.0, -3.0])) + 2 < 1e-6
    lower, upper = np.array([-1.0, 1e6]), np.array([3.0, 1e6])
    low, high = tolerances.trusted_box(lower, upper)
    for room in (lower - low, high - upper):
        assert ((room > 1e-3) & (room < 1)).all()
