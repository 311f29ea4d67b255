"""What is proven of a linear system without a solver, against fractions and SciPy's LP solver."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from rationals import exact
from scipy import sparse
from scipy.optimize import linprog

from symreach.arithmetic.interval import quietly
from symreach.kernel.duality import LinearSystem

in_both_forms = pytest.mark.parametrize("stored", [np.asarray, sparse.csr_matrix])
seeds = pytest.mark.parametrize("seed", range(6))


def system_through(random, point, stored, width, scales=1.0):
    """In the unit box. With no `width`, the point is within one float of each limit."""
    matrix = random.normal(size=(4, len(point))) * (random.random((4, len(point))) < 0.7) * scales
    values = (exact(matrix) @ exact(point)).astype(float)
    low, high = np.nextafter(values - width, -np.inf), np.nextafter(values + width, np.inf)
    return LinearSystem(stored(matrix), low, high, np.zeros(len(point)), np.ones(len(point)))


def by_hand(rows, low, high, binary=None):
    rows, width = np.array(rows, dtype=float), len(rows[0])
    limits = np.array(low, dtype=float), np.array(high, dtype=float)
    return LinearSystem(rows, *limits, np.zeros(width), np.ones(width), binary and np.array(binary))


@seeds
@in_both_forms
def test_any_duals_give_a_bound_and_those_of_an_lp_its_optimum(seed, stored):
    random = np.random.default_rng(seed)
    system, objective = system_through(random, random.random(6), stored, 0.2), random.normal(size=6)
    rows, box = sparse.csr_matrix(system.matrix).toarray(), (system.lower, system.upper)
    limits = np.r_[system.row_upper, -system.row_lower]
    best = linprog(-objective, np.vstack([rows, -rows]), limits, bounds=(0, 1))
    duals = best.ineqlin.marginals[4:] - best.ineqlin.marginals[:4]
    assert system.bound(objective, duals, *box) == pytest.approx(-best.fun)
    for wrong in random.normal(size=(10, 4)) * 10.0 ** random.integers(-3, 3, (10, 1)):
        assert system.bound(objective, duals + wrong, *box) >= -best.fun - 1e-9
    for useless in (np.nan, np.inf, 1e308):
        assert quietly(system.bound)(objective, np.full(4, useless), *box) > 1e300


@seeds
def test_a_bound_covers_its_own_rounding(seed):
    random = np.random.default_rng(seed)
    for point in random.random((10, 6)):
        system, duals = system_through(random, point, np.asarray, 0), random.normal(size=4)
        objective = duals @ system.matrix
        found = system.bound(objective, duals, system.lower, system.upper)
        assert 0 <= Fraction(found) - exact(objective) @ exact(point) < 1e-12


@seeds
@in_both_forms
def test_a_scaled_system_has_rows_of_unit_size_and_keeps_its_points(seed, stored):
    random = np.random.default_rng(seed)
    scales = 10.0 ** random.uniform(-100, 100, (4, 1)) * [1, 1, 1, 1e-15, 1, 1]
    point = random.random(6)
    system = system_through(random, point, stored, 0, scales)
    system.row_lower[0], system.row_upper[1] = -np.inf, np.inf
    scaled = system.scaled
    rows = scaled.matrix.toarray()
    values, largest = exact(rows) @ exact(point), np.abs(rows).max(axis=1)
    assert ((exact(scaled.row_lower) <= values) & (values <= exact(scaled.row_upper))).all()
    assert ((largest >= 0.5) & (largest < 1)).all() and np.abs(rows[rows != 0]).min() >= 1e-13
    assert (scaled.row_upper - scaled.row_lower)[2:].max() < 1e-12


@seeds
@in_both_forms
def test_propagation_keeps_a_solution_that_has_no_room_to_spare(seed, stored):
    random = np.random.default_rng(seed)
    for point in np.clip(random.uniform(-1, 2, (10, 4)), 0, 1):
        system = system_through(random, point, stored, 0)
        lower, upper = system.propagate(system.lower, system.upper)
        assert ((lower <= point) & (point <= upper)).all()


@seeds
def test_propagation_keeps_every_choice_of_binaries_that_meets_the_rows(seed):
    random, choices = np.random.default_rng(seed), np.array(list(product([0, 1], repeat=5)))
    for _ in range(10):
        rows, low = random.integers(-3, 4, (3, 5)), random.integers(-3, 3, 3)
        system = by_hand(rows, low, low + 2, [True] * 5)
        feasible = choices[(abs(choices @ rows.T - low - 1) <= 1).all(axis=1)]
        found = system.propagate(system.lower, system.upper)
        if len(feasible):
            assert ((found[0] <= feasible) & (feasible <= found[1])).all()


def test_propagation_follows_a_chain_of_rows_and_finds_a_contradiction():
    system = by_hand([[1, -2, 0], [0, 1, -1]], [0, -1], [0, -0.25], [False, False, True])
    lower, upper = system.propagate(np.array([0.5, 0, 0]), system.upper)
    assert np.r_[lower, upper] == pytest.approx([0.5, 0.25, 1, 1, 0.5, 1])
    assert system.propagate(system.lower, np.array([1.0, 1, 0])) is None


@pytest.mark.parametrize(
    ("row", "low", "high", "groups"),
    [
        ([1, 1, 1, 0], 1, 1, [[0, 1, 2]]),
        ([-3, 0, -3, 0], -3.1, -2.9, [[0, 2]]),
        ([1, 1, 1, 0], 0, 2, []),
        ([1, 1, 1, 0], 0, 1, []),
        ([1, 1, 1, 0], 2, 2, []),
        ([1, 2, 1, 0], 1, 1, []),
        ([1, 1, 0, 1], 1, 1, []),  # the last is no binary
    ],
)
def test_a_group_is_a_row_that_allows_exactly_one_of_its_binaries(row, low, high, groups):
    system = by_hand([row], [low], [high], [True, True, True, False])
    assert [group.tolist() for group in system.one_hot_groups] == groups
    assert by_hand([row], [low], [high]).one_hot_groups == []
