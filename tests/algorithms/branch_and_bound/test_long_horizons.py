"""Order reduction by absorption: it loses no point, and a stable loop's bounds do not grow."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from posing import posed
from scipy.linalg import block_diag

import symreach as sr
from symreach.algorithms.branch_and_bound import falsifier
from symreach.algorithms.branch_and_bound.bounds import bounding
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.sweep import Sweep
from symreach.algorithms.falsification import extremes
from symreach.algorithms.falsification.enclosures import enclose
from symreach.algorithms.falsification.trajectories import ascend, simulate
from symreach.algorithms.merging.sweep import MergedSweep
from symreach.common.budget import Deadline
from symreach.kernel.absorption import absorbed, stretch
from symreach.kernel.taylor import TaylorModels

pytestmark = pytest.mark.slow

STEPS = 3000
fractions = np.frompyfunc(Fraction, 1, 1)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def in_frame(frame, *blocks):
    return np.round(frame @ block_diag(*blocks) @ np.linalg.inv(frame), 6)


LOOPS = {
    "slow rotation": in_frame(np.eye(2), 0.999 * rotation(0.02)),
    "non-normal": in_frame(np.array([[1, 1], [1, 1.05]]), 0.995 * rotation(0.3)),
    "many rates": in_frame(
        np.random.default_rng(0).normal(size=(6, 6)),
        *(0.998 * rotation(0.05), 0.99 * rotation(0.7), 0.9, 0.997),
    ),
}


def problem_for(matrix, spread, noise):
    """x⁺ = matrix · x + w, from 1 ± spread."""
    x, w = sp.symbols(f"x:{len(matrix)}"), sp.Symbol("w")
    rows = sp.Matrix(matrix) * sp.Matrix(x) + sp.ones(len(x), 1) * w
    system = sr.System(dict(zip(x, rows, strict=True)), disturbances={w: noise})
    return posed(system, dict.fromkeys(x, (1 - spread, 1 + spread)), STEPS)


def supports(directions, generators):
    return np.abs(directions @ fractions(generators)).sum(axis=1)


def facets(generators):
    """Every facet of a zonotope in space is normal to two of its generators."""
    exact = fractions(generators).T
    return np.array([np.cross(a, b) for i, a in enumerate(exact) for b in exact[:i]])


@pytest.mark.parametrize("seed", range(20))
def test_stretched_generators_hold_the_zonotope_whatever_the_shares(seed):
    random = np.random.default_rng(seed)
    kept, shares = random.normal(size=(3, 2)), random.normal(size=(2, 6))
    dropped = kept @ shares + random.normal(size=(3, 6)) * [0, 1e-15, 1e-3, 1][seed % 4]
    pool = np.hstack([kept, dropped]) * 10.0 ** random.choice([-310, -40, 0, 40], (3, 1))
    after = np.empty((3, 5))
    stretch(pool, shares, np.empty((3, 2)), np.empty((3, 8)), after)
    assert (supports(facets(after), pool) <= supports(facets(after), after)).all()


@pytest.mark.parametrize("newest", [1e-9, 1])
@pytest.mark.parametrize("seed", range(10))
def test_absorption_loses_no_point_and_keeps_the_fixed_columns(seed, newest):
    random, keep = np.random.default_rng(seed), seed % 5 + 1
    scale = 10.0 ** random.integers(-40, 40, (3, 1, 1))
    coefficients = random.normal(size=(3, 14, 2)) * scale * 10.0 ** random.integers(-4, 1, (14, 1))
    coefficients[0] *= seed % 3 > 0
    coefficients[:, 6 + keep :] *= newest
    remainder = 1e-3 * random.random((3, 2)) * scale[:, 0] * (seed % 2)
    result = absorbed(TaylorModels(coefficients, remainder, None), 3, keep).coefficients
    assert (result[:, :3] == coefficients[:, :3]).all() and result.shape[1] == 6 + keep
    for piece in range(2):
        before = np.hstack([coefficients[:, 3:, piece], np.diag(remainder[:, piece])])
        after = result[:, 3:, piece]
        assert (supports(facets(after), before) <= supports(facets(after), after)).all()


@pytest.mark.parametrize("name", LOOPS)
def test_a_disturbed_stable_loop_has_bounds_that_settle(name):
    matrix = LOOPS[name]
    problem = problem_for(matrix, 0.5, (-0.125, 0.125))
    with np.errstate(all="ignore"):
        radii = [m.bounds.radius[:, 0] for m, _ in Sweep(problem, Regions.roots_of(problem), 12)]
    power, exact = np.eye(len(matrix)), 0.0
    for _ in range(STEPS):
        exact, power = exact + 0.125 * np.abs(power.sum(axis=1)), matrix @ power
    exact += 0.5 * np.abs(power).sum(axis=1)
    assert (radii[-1] > exact * (1 - 1e-9)).all() and (radii[-1] < 1.3 * radii[2000]).all()
    assert len(matrix) > 2 or (radii[-1] < 1.1 * exact).all()


@pytest.mark.parametrize("name", LOOPS)
def test_rounding_does_not_grow_in_a_sweep_of_a_stable_loop(name):
    problem = problem_for(LOOPS[name], 1e-12, (0.25, 0.25))
    with np.errstate(all="ignore"):
        radii = [m.bounds.radius for m, _ in Sweep(problem, Regions.roots_of(problem), 4)]
    assert problem.tracks_signals and np.max(radii[2000:]) < 3 * np.max(radii[:2000]) < 1e-3


@pytest.mark.parametrize("name", LOOPS)
def test_one_trajectory_of_a_stable_loop_is_enclosed_sharply_to_the_end(name):
    problem = problem_for(LOOPS[name], 0.5, (0, 0.25))
    with np.errstate(all="ignore"):
        found = enclose(problem, np.zeros(1, int), np.ones((problem.choices, 1)), Deadline(None))
    state = np.full(problem.dim, 1.5)
    for _ in range(STEPS):
        state = LOOPS[name] @ state + 0.25
    assert np.abs(np.stack([found.lo, found.hi])[:, -1, :, 0] - state).max() < 1e-5


def test_merging_ends_with_the_transient_that_needs_it(monkeypatch):
    run, ends = MergedSweep.run, []

    def recorded(*args):
        flowpipe = run(*args)
        ends.append(flowpipe.steps_done)
        return flowpipe

    monkeypatch.setattr(MergedSweep, "run", recorded)
    x, v, w = sp.symbols("x v w")
    rows = {x: x + v / 10, v: v + (w + sp.Max(-1, sp.Min(1, -x - 2 * v))) / 10}
    system = sr.System(rows, disturbances={w: (-0.05, 0.05)})
    tube = system.reach(dict.fromkeys(rows, (0.4, 0.6)), 1000, time_limit=None)
    assert tube.converged and 0 < max(ends) < 100
    random, (lower, upper) = np.random.default_rng(0), tube.bounds()
    states = random.uniform(0.4, 0.6, (2, 50))
    for step in range(1001):
        assert ((lower[step] <= states.T) & (upper[step] >= states.T)).all()
        assert step not in (7, 150) or tube[step].contains(states.T).all()
        push = random.uniform(-0.05, 0.05, 50) + np.clip(-states[0] - 2 * states[1], -1, 1)
        states = states + np.array([states[1], push]) / 10


def test_witnesses_are_enclosed_in_groups_of_bounded_size_and_prove_as_much(monkeypatch):
    problem = replace(problem_for(LOOPS["slow rotation"], 0.5, (0, 0.25)), steps=30)
    choices = np.random.default_rng(0).uniform(-1, 1, (problem.choices, 200))
    seen, sizes = simulate(problem, np.zeros(200, int), choices).extremes, []

    def recorded(*args):
        sizes.append((paths := enclose(*args)).lo.size)
        return paths

    monkeypatch.setattr(extremes, "enclose", recorded)
    monkeypatch.setattr(extremes, "room", lambda: 45_000)
    with np.errstate(all="ignore"):
        proven = seen.proven(problem, Deadline(None))
    assert len(sizes) > 3 and max(sizes) <= 300
    assert proven.values == pytest.approx(seen.values, abs=1e-9)


def test_models_have_the_same_ranges_in_blocks_of_any_size(monkeypatch):
    x, v = sp.symbols("x v")
    system = sr.System({x: x + v / 4, v: v - sp.sin(x) / 4})
    problem, found = posed(system, dict.fromkeys((x, v), (0, 0.5)), 9), []
    for entries in (1, 50, 10**6):
        monkeypatch.setattr(bounding, "BLOCK_ENTRIES", entries)
        own = bounding.Bounding(problem, Regions.roots_of(problem), 4)
        with np.errstate(all="ignore"):
            own.forward()
        found.append(np.r_[own.regions.lower, own.regions.upper, own.peaks.reshape(-1, 2, 1)])
    assert np.array(found[:2]) == pytest.approx(np.array(found[2:] * 2), rel=1e-12)


def test_a_search_ends_when_its_witnesses_fill_the_memory(monkeypatch):
    monkeypatch.setattr(extremes, "room", lambda: 20_000)
    x, v, w = sp.symbols("x v w")
    rows = {x: x + v / 10, v: v + (w - sp.sin(x) - v / 2) / 10}
    system = sr.System(rows, disturbances={w: (-0.05, 0.05)})
    with pytest.warns(sr.LooseResultWarning, match="memory limit"):
        tube = system.reach(dict.fromkeys(rows, (0.04, 0.06)), 60, time_limit=None)
    assert np.isfinite(tube.bounds()).all()


def test_ascents_are_not_done_again_where_their_repeats_are_as_good(monkeypatch):
    rounds = []
    monkeypatch.setattr(falsifier, "ascend", lambda *args: rounds.append(args[-1]) or ascend(*args))
    x, v, w = sp.symbols("x v w")
    rows = {x: 0.5 * x + 0.4 * v + x * v / 20, v: 0.6 * v - 0.4 * x + w}
    system = sr.System(rows, disturbances={w: (-0.05, 0.05)})
    tube = system.reach(dict.fromkeys(rows, (0.4, 0.6)), 400, time_limit=None)
    assert tube.converged and rounds[0] > 0 and rounds[1] == 0


def test_one_sweep_settles_a_long_disturbed_linear_loop_with_no_ascent(monkeypatch):
    ascents = []
    monkeypatch.setattr(falsifier, "ascend", lambda *args: ascents.append(args) or ascend(*args))
    x, v, w = sp.symbols("x v w")
    rows = {x: x + v / 8, v: v + (w - x - v / 2) / 8}
    system = sr.System(rows, disturbances={w: (-0.05, 0.05)})
    tube = system.reach(dict.fromkeys(rows, (0.4, 0.6)), 600, time_limit=None)
    assert tube.converged and len(ascents) == 0
