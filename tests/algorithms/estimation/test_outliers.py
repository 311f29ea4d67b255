"""Estimates with outliers, against brute force over the readings that are dropped."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
import sympy as sp

import symreach as sr

a, b, v, w, y, z = sp.symbols("a b v w y z")
NOISE = {v: (-0.25, 0.25), w: (-0.25, 0.25)}
WALK = sr.System({a: a + w}, outputs={y: a + v}, disturbances=NOISE)
SWING = sr.System({a: a + b / 4, b: b - sp.sin(a) / 4}, outputs={y: a + v}, disturbances=NOISE)
SQUARE = {a: (-1, 1), b: (-1, 1)}


def walk_hull(readings, outliers):
    """Of the last step, by intervals; empty if no choice of outliers leaves a state."""
    lower, upper = np.inf, -np.inf
    for dropped in combinations(range(len(readings)), min(outliers, len(readings))):
        lo, hi = -9, 9
        for k, reading in enumerate(readings):
            lo, hi = (lo - 0.25, hi + 0.25) if k else (lo, hi)
            if k not in dropped:
                lo, hi = max(lo, reading - 0.25), min(hi, reading + 0.25)
            if lo > hi:
                break
        else:
            lower, upper = min(lower, lo), max(upper, hi)
    return lower, upper


@pytest.mark.parametrize(("outliers", "conflict"), [(1, 3), (2, 5), (3, 8), (4, None)])
def test_a_walk_has_the_bounds_and_the_conflict_of_brute_force(outliers, conflict):
    readings = [0.1, 5, 0.3, np.inf, -0.1, -1e308, 0.2, 0.6, 3, 0.4]
    tube = WALK.estimate({a: (-9, 9)}, readings, outliers)
    expected = [walk_hull(readings[: k + 1], outliers) for k in range(len(readings))]
    assert np.hstack(tube.bounds()) == pytest.approx(np.array(expected))
    assert tube.conflict == conflict


def test_the_gap_between_two_explanations_stays_open():
    observer = WALK.observer({a: (-9, 9)}, outliers=1)
    observer.update([0])
    observer.predict()
    assert observer.update([4]).contains([[0], [2], [4]]).tolist() == [True, False, True]
    assert observer.update([-np.inf]).is_empty()


@pytest.mark.parametrize("is_linear", [True, False])
def test_bounds_are_near_those_of_the_starts_that_miss_few_readings(is_linear):
    def step(a, b, sin=np.sin):
        return a + b / 4, b - (a if is_linear else sin(a)) / 4

    dynamics = dict(zip((a, b), step(a, b, sp.sin), strict=True))
    system = sr.System(dynamics, outputs={y: a + v}, disturbances=NOISE)
    rng, truth = np.random.default_rng(0), [(0.5, -0.25)]
    while len(truth) < 14:
        truth.append(step(*truth[-1]))
    readings = np.array(truth)[:, 0] + rng.uniform(-0.25, 0.25, 14)
    readings[3] += 0.6
    tube = system.estimate(SQUARE, readings, outliers=2)
    cloud, misses = np.mgrid[-1:1:400j, -1:1:400j].reshape(2, -1), 0
    for reading, lower, upper in zip(readings, *tube.bounds(), strict=True):
        misses = misses + (abs(cloud[0] - reading) > 0.25)
        fitting, misses = cloud[:, misses <= 2], misses[misses <= 2]
        assert (lower <= fitting.min(axis=1)).all()
        assert (upper >= fitting.max(axis=1)).all()
        assert (upper - lower <= 1.15 * np.ptp(fitting, axis=1)).all()
        cloud = np.array(step(*fitting))
    assert tube[13].contains([truth[-1], *fitting.T]).all()


def test_each_output_counts_alone_and_keeps_the_noise_that_it_shares():
    system = sr.System({a: a}, outputs={y: a + v, z: a - v}, disturbances=NOISE)
    tube = system.estimate({a: (-9, 9)}, [[np.inf, np.nan], [1, 1], [5, 5]], outliers=1)
    assert np.hstack(tube.bounds())[1] == pytest.approx([1, 1])
    assert tube.conflict == 2
    assert system.estimate({a: (-9, 9)}, [[1, 1], [5, 5]], outliers=2).conflict is None


def test_workers_share_the_levels_and_change_nothing():
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *task):
            self.tasks += 1
            return super().submit(*task)

    def bounds(**options):
        return SWING.estimate(SQUARE, [0.5, 0.4, 2, 0.2], 2, **options).bounds()

    with Counting(2) as executor:
        assert np.array_equal(bounds(executor=executor), bounds(workers=2))
    assert executor.tasks
    assert np.array_equal(bounds(workers=2), bounds())


def test_a_seed_moves_the_grid_that_merges_pieces():
    start, log = {a: (-3, 3), b: (-2, 2)}, [0.5, None, None, None, None, None, 1]
    first, again, other = (SWING.estimate(start, log, seed=s).bounds() for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_time_limit_leaves_sound_bounds(monkeypatch):
    monkeypatch.setattr("symreach.algorithms.limits.LAST_GRACE", -1e9)
    monkeypatch.setattr("symreach.algorithms.estimation.loop.LAST_GRACE", 1e9)
    with pytest.warns(sr.LooseResultWarning, match="infinite from step 1"):
        tube = WALK.estimate({a: (-9, 9)}, [0, 0, 0], 2, workers=2, time_limit=1e6)
    assert np.isinf(tube.bounds().upper[:, 0]).tolist() == [False, True, True]


@pytest.mark.parametrize("outliers", [-1, 0.5, True, None, 101])
def test_the_number_of_outliers_is_checked(outliers):
    with pytest.raises(sr.ModelError, match="outliers"):
        WALK.estimate({a: (-9, 9)}, [0], outliers)
