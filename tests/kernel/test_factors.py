"""Signals, cuts on factors and frames, against fractions and SciPy's LP solver."""

from fractions import Fraction

import numpy as np
import pytest
from rationals import assert_just_above, exact, scattered, solved, unit_points
from scipy.optimize import linprog

from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.factors import FactorCuts, Signals, framed, on_factors, or_whole, rows_as_cuts

ABOVE_ONE = np.nextafter(1.0, 2.0)


@pytest.fixture(params=range(8))
def random(request):
    return np.random.default_rng(request.param)


def some_signals(random):
    """The second is a constant. The others have ends that are no floats."""
    lower, upper = np.sort([scattered(random, 2) for _ in range(5)]).T
    outer = Interval(np.nextafter(lower, -np.inf), np.nextafter(upper, np.inf))
    outer.lo[1] = outer.hi[1] = upper[1] = lower[1]
    return Signals(outer, Interval(lower, upper))


def signal_at(signals, choices):
    """The varying signals, in fractions."""
    middles, radii = exact(signals.outer.mid), exact(signals.outer.radius)
    return middles[[0, 2, 3, 4], None] + radii[[0, 2, 3, 4], None] * exact(choices)


def test_values_follow_their_choices_and_stay_in_the_real_range(random):
    signals = some_signals(random)
    choices = np.hstack([np.tile([-1.0, 1.0], (4, 1)), random.uniform(-1, 1, (4, 10))])
    found, inner = signals.values(choices), signals.inner
    assert (len(signals), signals.varying.tolist()) == (5, [0, 2, 3, 4])
    assert ((inner.lo[:, None] <= found) & (found <= inner.hi[:, None])).all()
    assert (found[1] == inner.lo[1]).all()
    missed = abs(exact(found[signals.varying]) - signal_at(signals, choices))
    assert (missed <= exact(signals.choice_error * signals.radii)).all()
    around = signals.around(choices)
    assert (around.lo == found).all() and (around.hi == found).all()


def test_ranges_hold_the_signals_of_all_choices_between_their_ends(random):
    signals = some_signals(random)
    low, high = np.sort(random.uniform(-0.99, 0.99, (2, 4, 20)), axis=0)
    high[:, :5] = low[:, :5]
    found, own = signals.ranges(low, high), signals.varying
    spare = 1e-14 * signals.outer.magnitude[own, None]
    assert_just_above(found.hi[own], signal_at(signals, high), spare)
    assert_just_above(-found.lo[own], -signal_at(signals, low), spare)
    whole = signals.ranges(-np.ones((4, 1)), np.ones((4, 1)))[:, 0]
    assert (whole.lo == signals.outer.lo).all() and (whole.hi == signals.outer.hi).all()


def test_a_signal_whose_range_holds_no_float_is_enclosed_by_its_neighbours():
    signals = Signals(Interval(np.ones(1), np.array([ABOVE_ONE])), Interval.of([1.0]))
    found = signals.around(np.array([[-1.0, 0.3, 1.0]]))
    assert (found.lo == 1).all() and (found.hi == ABOVE_ONE).all()


def test_constant_signals_need_no_choices():
    signals, none = Signals(Interval.of([2.0]), Interval.of([2.0])), np.zeros((0, 3))
    assert signals.values(none).tolist() == signals.ranges(none, none).hi.tolist() == [[2, 2, 2]]


def test_only_a_range_with_no_float_inside_is_taken_whole():
    outer = Interval(np.ones(3), np.array([1, ABOVE_ONE, np.nextafter(ABOVE_ONE, 2)]))
    found = or_whole(Interval.of([1, ABOVE_ONE, ABOVE_ONE]), outer)
    assert found.lo.tolist() == [1, 1, ABOVE_ONE]
    assert found.hi.tolist() == [1, ABOVE_ONE, ABOVE_ONE]


@pytest.mark.parametrize("scale", [1e-250, 1, 1e250])
def test_one_cut_leaves_just_the_bounding_box_of_what_meets_it(random, scale):
    count = 12
    weights = random.normal(size=(4, count)) * 10.0 ** random.integers(-4, 1, (4, count)) * scale
    weights[1, ::3] = 0.0
    total = np.abs(weights).sum(axis=0)
    room = total * (10.0 ** random.uniform(-6, 0.3, count) - 1)
    cuts = FactorCuts(5, count)
    quietly(cuts.add)(weights, room, np.arange(count))  # a weight of 0 may reach infinitely far
    assert not cuts.empty.any()
    assert (cuts.low[4] == -1).all() and (cuts.high[4] == 1).all()
    for i, piece in np.ndindex(4, count):
        w, low, high = exact(weights[:, piece]), cuts.low[i, piece], cuts.high[i, piece]
        if not w[i]:
            assert (low, high) == (-1, 1)
            continue
        # The other factors do best at the corner that is farthest from the cut.
        farthest = min((Fraction(room[piece]) + sum(abs(w)) - abs(w[i])) / abs(w[i]), 1)
        moved, other = (high, -low) if w[i] > 0 else (-low, high)
        assert_just_above(moved, farthest, 1e-14 * total[piece] / abs(weights[i, piece]))
        assert other == 1


def test_a_cut_that_touches_only_a_corner_keeps_it(random):
    weights = scattered(random, 7, 30)
    least = -abs(exact(weights)).sum(axis=0)
    room = least.astype(float)
    room = np.where(exact(room) < least, np.nextafter(room, np.inf), room)
    touching, missing = FactorCuts(7, 30), FactorCuts(7, 30)
    touching.add(weights, room, np.arange(30))
    missing.add(weights, room * (1 + 1e-13), np.arange(30))
    assert not touching.empty.any() and missing.empty.all()
    assert ((touching.low <= -np.sign(weights)) & (-np.sign(weights) <= touching.high)).all()


def test_a_cut_with_no_weights_keeps_all_or_nothing():
    cuts = FactorCuts(2, 3)
    cuts.add(np.zeros((2, 3)), np.array([-1e-200, 0.0, np.inf]), np.arange(3))
    assert cuts.empty.tolist() == [True, False, False]
    assert (cuts.low == -1).all() and (cuts.high == 1).all()


def test_cuts_that_take_nothing_off_make_no_cut_boxes():
    cuts, without_factors = FactorCuts(2, 2), FactorCuts(0, 1)
    cuts.add(np.ones((2, 2)), np.array([2.0, np.inf]), np.arange(2))
    without_factors.add(np.zeros((0, 1)), -np.ones(1), np.arange(1))
    assert cuts.boxes() is None and without_factors.boxes() is None
    assert without_factors.empty.all()


def test_each_piece_keeps_its_own_cuts(random):
    cuts, given = FactorCuts(3, 4), [[] for _ in range(4)]
    for factors, pieces in ((3, [2, 0]), (2, [0, 1, 2]), (1, [0])):
        weights = random.normal(size=(factors, len(pieces)))
        room = np.abs(weights).sum(axis=0) * random.uniform(0, 1.2, len(pieces))
        cuts.add(weights, room, np.array(pieces))
        for piece, row, limit in zip(pieces, weights.T, room, strict=True):
            given[piece].append(np.r_[row, np.zeros(3 - factors), limit])
    boxes, points = cuts.boxes(), random.uniform(-1, 1, (3, 200))
    for piece, rows in enumerate(np.reshape(rows, (-1, 4)) for rows in given):
        meets = (rows[:, :3] @ points <= rows[:, 3:]).all(axis=0)
        kept = (boxes.normals[piece] @ points <= boxes.offsets[piece, :, None]).all(axis=0)
        assert (kept == meets).all()
        assert (cuts.low[:, [piece]] <= points[:, meets]).all()
        assert (points[:, meets] <= cuts.high[:, [piece]]).all()


def test_cuts_on_choices_keep_every_choice_that_meets_them(random):
    count = 20
    lower = random.uniform(-1, 0.5, (3, count))
    box = Interval(lower, lower + 10.0 ** random.uniform(-6, -0.4, (3, count)))
    normals = scattered(random, 3, count)
    offsets = (normals * random.uniform(box.lo, box.hi)).sum(axis=0)
    cuts = FactorCuts(3, count)
    cuts.add_on_choices(normals, offsets, box)
    found = cuts.boxes()
    weights, room = exact(found.normals[:, 0].T), found.offsets[:, 0]
    true = exact(offsets) - (exact(normals) * exact(box.mid)).sum(axis=0)
    true += abs(weights - exact(normals) * exact(box.radius)).sum(axis=0)
    assert_just_above(room, true, 1e-14 * np.abs(normals).sum(axis=0))


def test_a_contracted_box_holds_the_choices_of_the_factors_that_are_left(random):
    lower = random.uniform(-1, 0, (3, 20))
    box, cuts = Interval(lower, lower + 10.0 ** random.uniform(-9, 0, (3, 20))), FactorCuts(3, 20)
    cuts.low[:2], cuts.high[:2] = np.sort(random.uniform(-0.99, 0.99, (2, 2, 20)), axis=0)
    found, middle, radius = cuts.contract(box), exact(box.mid), exact(box.radius)
    assert_just_above(found.hi[:2], (middle + radius * exact(cuts.high))[:2], 1e-14)
    assert_just_above(-found.lo[:2], -(middle + radius * exact(cuts.low))[:2], 1e-14)
    assert (found.lo[2] == box.lo[2]).all() and (found.hi[2] == box.hi[2]).all()


def test_cuts_that_contradict_each_other_leave_ends_that_cross():
    cuts = FactorCuts(1, 1)
    for sign in (1.0, -1.0):
        cuts.add(np.array([[sign]]), np.array([-0.5]), np.arange(1))
    found = cuts.contract(Interval(np.zeros((1, 1)), np.ones((1, 1))))
    assert (found.lo[0, 0], found.hi[0, 0]) == pytest.approx((0.75, 0.25))


def test_rows_become_the_halfspaces_of_their_widened_limits(random):
    rows = scattered(random, 10, 4)
    size = np.abs(rows).sum(axis=1)
    low, high = np.sort(random.uniform(-0.8, 0.8, (2, 10)), axis=0) * size
    slack = random.choice([0, 1e-17, 0.1], 10) * size
    normals, offsets = rows_as_cuts(rows, low, high, slack)
    assert (normals == np.vstack([rows, -rows])).all()
    true = np.r_[exact(high) + exact(slack), exact(slack) - exact(low)]
    assert_just_above(offsets, true, 1e-14 * np.tile(size, 2))


def test_sides_that_take_no_more_than_rounding_off_are_left_out():
    rows = np.array([[1.0, -2], [1, 1], [0, 0], [3, 0]])
    low, high = np.array([-np.inf, -2 + 4e-16, 0, -2.5]), np.array([1.0, 2, 0, np.inf])
    normals, offsets = rows_as_cuts(rows, low, high, np.array([0, 0, 0, 0.5]))
    assert normals.tolist() == [[1, -2]]
    assert offsets == pytest.approx([1])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_frame_holds_every_corner_of_the_ranges_along_its_axes(random, dim):
    axes = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    scale = 10.0 ** random.uniform(-30, 30, dim)
    lower = random.normal(size=dim) + random.choice([0, 1e6])
    along = Interval(lower, lower + random.choice([0, 1e-9, 1], dim))
    corners = [
        exact(scale) * solved(exact(axes), exact(np.where(is_upper, along.hi, along.lo)))
        for is_upper in np.ndindex((2,) * dim)
    ]
    points = np.array(corners).astype(float)
    box = Interval.around(points.min(axis=0), points.max(axis=0))
    centre, generators, radius = framed(axes, scale, along, box)
    for corner in corners:
        assert (abs(solved(exact(generators), corner - exact(centre))) <= 1).all()
    assert (radius <= (along.hi - along.lo) / 2 + 1e-12 * (1 + np.abs(lower).max())).all()


def test_halfspaces_on_factors_hold_wherever_those_on_points_do(random):
    scale = 10.0 ** random.uniform(-30, 30, 3)
    centre = (random.normal(size=3) + random.choice([0, 1e6])) * scale
    generators = random.normal(size=(3, 4)) * scale[:, None]
    normals = random.normal(size=(8, 3)) / scale
    limits = normals @ centre + random.normal(size=8)
    rows, offsets = on_factors(normals, limits, centre, generators)
    size = np.abs(normals) @ (np.abs(centre) + np.abs(generators).sum(axis=1))
    for factors in unit_points(random, 4):
        point = exact(centre) + exact(generators) @ factors
        true = exact(limits) - exact(normals) @ point + exact(rows) @ factors
        assert_just_above(offsets, true, 1e-14 * size)


def test_a_zonotope_cut_on_its_factors_has_the_support_of_the_polytope():
    """The diamond |x - 1| + |y| <= 2, cut by x <= 2, is highest along (2, 1) at (2, 1)."""
    centre, generators = np.array([1.0, 0.0]), np.array([[1.0, 1.0], [1.0, -1.0]])
    cuts = on_factors(np.array([[1.0, 0.0]]), np.array([2.0]), centre, generators)
    best = linprog(-np.array([2, 1]) @ generators, *cuts, bounds=(-1, 1)).x
    assert centre + generators @ best == pytest.approx([2, 1])
