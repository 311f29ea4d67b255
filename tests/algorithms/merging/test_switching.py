"""Systems whose histories multiply while their states stay few."""

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import sympy as sp
from examples import w, x
from posing import posed

import symreach as sr
from benchmarks import switching
from symreach.algorithms.branch_and_bound import strategy
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.methods.evolution import Evolution
from symreach.algorithms.branch_and_bound.methods.merging import ClusterMerging
from symreach.algorithms.branch_and_bound.options import SearchOptions
from symreach.algorithms.branch_and_bound.strategy import Strategy
from symreach.algorithms.merging.grouping import by_clusters, by_grid
from symreach.algorithms.merging.options import Resolution, signals_at_ends
from symreach.algorithms.merging.sweep import MergedSweep
from symreach.arithmetic.interval import quietly
from symreach.common.budget import Deadline

m = sp.Symbol("m")


def test_a_thermostat_knows_that_it_is_tight_where_trajectories_graze_its_guards():
    """A run that just misses a guard goes on for two more steps."""
    rows = {x: x + 0.3117 * m - 0.1093 + w, m: switching.relay(x < 0, x > 1, m)}
    system = sr.System(rows, disturbances={w: (-0.0113, 0.0171)})
    tube = system.reach({x: (0.313, 0.457), m: 0}, 80)
    lower, upper = tube.bounds()
    assert tube.converged and (lower[-1, 0], upper[-1, 0]) == pytest.approx(
        (-0.2412, 1.439), abs=0.02
    )
    assert system.verify({x: (0.313, 0.457), m: 0}, 80, safe=x < 1.43).status == "violated"
    assert system.verify({x: (0.313, 0.457), m: 0}, 80, safe=x < 1.45).status == "verified"


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize("make", switching.PROBLEMS)
def test_one_merged_sweep_holds_the_trajectories_closely(make, monkeypatch):
    problem = replace(make(), steps=30)
    once = ClusterMerging(most_turns=1), Evolution(most_turns=1)
    forced = Strategy(at_jumps=once, when_stalled=(), options=SearchOptions(patience=0))
    monkeypatch.setattr(strategy, "GENERAL", forced)
    tube = problem.system().reach(problem.initial, problem.steps, memory_limit=40_000)
    paths, (lower, upper) = problem.simulate(*problem.draw(3000, seed=0)), tube.bounds()
    assert ((lower[:, None] - 1e-12 <= paths) & (paths <= upper[:, None] + 1e-12)).all()
    assert tube[30].contains(paths[30, :20]).all()
    assert (upper - lower)[30, 0] < 1.5 * np.ptp(paths[30, :, 0])
    between_modes = paths[30, 0] + np.eye(paths.shape[2])[-1] * (0.5 - paths[30, 0, -1])
    assert m not in problem.dynamics or not tube[30].contains(between_modes)


def test_sticking_friction_is_bounded_by_a_trajectory_that_meets_its_jump_exactly():
    """Each side swings about a point on the guard, where no trajectory can stay."""
    v, h = sp.Symbol("v"), sp.Rational(1, 20)
    system = sr.System({x: x + h * v, v: v - h * (2 * x + v / 5 + 3 * sp.sign(v) / 5)})
    problem = posed(system, {x: (1.5, 2), v: (-0.2, 0.2)}, 150)
    resolution = Resolution([0, 1], partial(by_clusters, 200))
    known = Regions.roots_of(problem).hull
    upper = quietly(MergedSweep(problem, known, resolution).run)(Deadline(None)).bounds.hi

    def path(position, speed, sides=None):
        for k in range(150):
            side = (speed > 0) - (speed < 0) if sides is None else sides[k]
            yield position, speed, side
            position, speed = (
                position + speed / 20,
                speed - (10 * position + speed + 3 * side) / 100,
            )
        yield position, speed, 0

    # The speed at step 133 is affine in the first, for as long as the same sides are taken.
    start, near = Fraction(17095609, 10**7), Fraction(1850051, 10**7)
    sides = [side for *_, side in path(start, near)]
    at_zero, at_one = (list(path(start, Fraction(own), sides))[133][1] for own in (0, 1))
    *earlier, (last, _, _) = path(start, at_zero / (at_zero - at_one))
    assert earlier[133][1] == 0 and 0.281 < last <= upper[-1, 0] < 0.284


def test_a_signal_that_enters_affinely_and_a_state_that_follows_are_bounded_closely():
    y = sp.Symbol("y")
    rows = {x: x + w * x / (1 + x) / 4 - x / 5, y: 0.7 * y + w * x / (1 + x)}
    problem = posed(sr.System(rows, disturbances={w: (1, 2)}), {x: (1, 2), y: (0, 1)}, 12)
    assert signals_at_ends(problem) == [2]
    resolution, known = Resolution([0], partial(by_grid, 100)), Regions.roots_of(problem).hull
    found = quietly(MergedSweep(problem, known, resolution).run)(Deadline(None)).bounds[-1]
    for ends, a, b, signal in ((found.lo, 1, 0, 1), (found.hi, 2, 1, 2)):  # the map is monotone
        for _ in range(12):
            rate = signal * a / (1 + a)
            a, b = a + rate / 4 - a / 5, 0.7 * b + rate
        outwards = (ends - [a, b]) * (1 if signal == 2 else -1)
        assert (outwards > 0).all() and (outwards < 0.02).all()
