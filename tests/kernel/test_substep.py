"""Each rule for a sub-step of a differential equation, against closed forms and quadrature."""

from fractions import Fraction
from itertools import product
from math import factorial

import numpy as np
import pytest
from linear_flows import MILD, kernel, matrix, over
from rationals import exact, scattered, unit_points

from symreach.kernel import substep
from symreach.kernel.majorants import support
from symreach.kernel.substep import DRIVE, REMAINDER, TOTAL, PieceModels


def phi(A, length):
    return np.array(over(np.asarray(A, dtype=float), length))


def spare():
    return np.empty((5, 8))


@pytest.mark.parametrize("name", MILD)
def test_the_sweep_holds_the_worst_rates_at_every_instant(name):
    A, start, way = matrix(name), np.array([[1, -2], [1.5, -2]]), np.empty((2, 2))
    weights = kernel(A, 0.5)[1]
    for lo, hi in ([(1, -3), (2, -1)], [(-1, 0), (2, 0)], [(1, 1), (1, 1)]):
        drift = np.ones((2, 2))
        assert substep.sweep(start, drift, np.array([lo, hi]) - drift, phi(A, 0.5), way, spare())
        for sign, end, first in ((1, way[1], start[1]), (-1, way[0], start[0])):
            gains = np.maximum(sign * weights * lo, sign * weights * hi).sum(axis=2)
            worst = np.maximum(gains[::-1].cumsum(axis=0).max(axis=0), 0)
            room = sign * (end - first)
            assert (worst <= room * (1 + 1e-6)).all()
            if name in ("zero", "chain") and lo == hi:
                assert room == pytest.approx(worst, abs=1e-9)


def test_a_box_that_touches_is_not_strictly_within():
    outer, inner = np.array([[0.0], [1]]), np.array([[0, 0.1, 0.1, np.nan], [0.9, 1, 0.9, 0.5]])
    found = [substep.is_strictly_within(box[:, None], outer, 1) for box in inner.T]
    assert found == [False, False, True, False]


@pytest.mark.parametrize("name", MILD)
@pytest.mark.parametrize(("kept", "last"), [(0, 0), (1, 1), (1, 3), (3, 3)])
def test_the_remainder_holds_what_the_kept_terms_leave_out(name, kept, last):
    A, speeds, length = matrix(name), np.array([1.0, -2.0]), 0.5  # g = exp(speeds σ)
    (times, weights), ends, found = kernel(A, length), np.exp(speeds * length), np.zeros((2, 2))
    series = np.array([speeds**k / factorial(k) for k in range(4)])
    at_start = np.stack([series, series], axis=1)
    on_the_way = np.sort(np.stack([series, series * ends], axis=1), axis=1)
    substep.add_remainder(at_start, on_the_way, (kept, last), phi(A, length), found, spare())
    left = np.exp(times[:, None] * speeds) - times[:, None] ** np.arange(kept) @ series[:kept]
    true = np.einsum("tij,tj->i", weights, left)
    assert (found[0] < true).all() and (true < found[1]).all()
    worst = np.einsum("t,tij,j->i", times**last, np.abs(weights), np.ptp(on_the_way[last], axis=0))
    assert (worst <= np.ptp(found, axis=0) * (1 + 1e-6)).all()  # the last term may change at will
    assert (np.ptp(found, axis=0) < 3 * worst).all()


def deviation(a, E, slopes):
    found = np.empty((3, 1))
    given = np.array([[E]]), np.array([slopes]), np.array([0.1]), phi([[a]], 1.0)
    return substep.put_deviation(*given, found, spare()), found[:, 0]


@pytest.mark.parametrize(("a", "slope"), [(0, 0), (0, 0.4), (-3, 1.5), (1, 0.2)])
def test_the_deviation_bounds_the_fastest_growth(a, slope):
    """ż = (a + slope) z + (2 + 0.5) 0.1 at the worst."""
    is_bounded, bound = deviation(a, -2.0, [slope, 0.5])
    z = 0.25 * (np.expm1(a + slope) / (a + slope) if a + slope else 1)
    assert is_bounded
    assert 0.05 + slope * z <= bound[DRIVE] <= 0.05 + 2 * slope * z + 1e-12
    assert 0.25 + slope * z <= bound[TOTAL] <= 0.25 + 2 * slope * z + 1e-12


def test_a_disturbance_that_has_no_linear_part_drives_by_its_slope():
    found, radii = np.empty((3, 1)), np.array([0.1, 0.25])
    given = np.array([[-2.0]]), np.array([[0, 0.5, 4]]), radii, phi([[0]], 1.0)
    assert substep.put_deviation(*given, found, spare())
    assert found[[DRIVE, TOTAL], 0] == pytest.approx([1.05, 1.25], rel=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_an_interval_that_is_added_to_a_model_is_covered_with_its_rounding(seed):
    random = np.random.default_rng(seed)
    form, ends = scattered(random, 2), np.sort(scattered(random, 2))
    true, had = exact(form)[0] + exact(ends), abs(form[1])
    remainder = substep.add_interval(form, had, *ends)
    needed = abs(true - exact(form)[0]).max() + Fraction(had)
    assert needed <= remainder <= needed + 1e-14 * (abs(true).max() + abs(ends).max() + had)


def test_a_deviation_that_feeds_itself_has_no_bound():
    assert not deviation(0, 1.0, [1.5, 0])[0]


@pytest.mark.parametrize("error", [0, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_matrices_on_models_cover_their_error_and_their_rounding_both_ways(seed, error):
    random = np.random.default_rng(seed)
    mid, forms = random.normal(size=(2, 3, 3)), random.normal(size=(6, 4)) * [[1e8], [1]][seed % 2]
    matrices, reach = np.array([mid, error * abs(mid)]), abs(forms[:, 1:]).sum(axis=1) * 1.001 + 0.1
    ends = np.array([forms[:, 0] - reach, forms[:, 0] + reach, np.full(6, 0.1)])
    rest, direction = np.sort(random.normal(size=(2, 3)), axis=0), random.normal(size=3)
    out = PieceModels(np.empty((3, 4)), np.vstack([rest, np.zeros(3)]))
    substep.map_models(matrices, 2, PieceModels(forms, ends), 4, out, spare())
    sizes = abs(ends[:2]).max(axis=0)
    back = [substep.transposed(matrices, i // 3, i % 3, direction, sizes[i]) for i in range(6)]
    weights, lost = exact(back).T
    for factors in unit_points(random, 3):
        moved = exact(mid) + exact(matrices[1]) * random.choice([-1, 1], mid.shape)
        values = exact(forms) @ np.r_[1, factors] + Fraction(0.1) * random.choice([-1, 1], 6)
        true = np.hstack(moved) @ values + exact(rest[random.integers(2, size=3), range(3)])
        assert (abs(true - exact(out.forms) @ np.r_[1, factors]) <= out.ends[REMAINDER]).all()
        assert ((out.ends[0] <= true) & (true <= out.ends[1])).all()
        constant = Fraction(support(direction, rest, 3)) + lost.sum()
        assert exact(direction) @ true <= weights @ values + constant


def test_generators_and_dropped_columns_leave_nothing_out():
    random = np.random.default_rng(0)
    generators, radii, forms = scattered(random, 2, 3, 2), random.random(2), np.zeros((3, 5))
    models = PieceModels(forms, np.zeros((3, 3)))
    assert substep.add_generators(models, 1, generators, radii) == 5
    true = abs(exact(generators) * exact(radii)).sum(axis=(0, 2))
    assert (true <= abs(exact(forms)).sum(axis=1) + exact(models.ends[REMAINDER])).all()
    assert (true <= models.ends[1]).all() and (models.ends[0] <= -true).all()
    substep.drop_columns(models, 3, 5, 1)
    assert (true <= models.ends[REMAINDER]).all()
    assert (models.ends[REMAINDER] < true * Fraction(1 + 1e-13)).all()


def test_the_state_near_an_instant_follows_any_of_its_rates():
    slope, lo, hi = substep.around_instant(1.0, 3.0, 0.25, 0.75)
    for instant, rate in product([0.25, 0.6, 0.75], [1, 3]):
        assert lo <= rate * (instant - 0.5) - slope * instant <= hi
    assert hi - lo == pytest.approx(0.5)
