"""Systems whose histories multiply while their states stay few."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from examples import w, x

import symreach as sr
from benchmarks import switching
from symreach.algorithms.branch_and_bound import strategy
from symreach.algorithms.branch_and_bound.methods.evolution import Evolution
from symreach.algorithms.branch_and_bound.methods.merging import ClusterMerging
from symreach.algorithms.branch_and_bound.options import SearchOptions
from symreach.algorithms.branch_and_bound.strategy import Strategy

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
