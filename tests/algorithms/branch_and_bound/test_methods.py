"""The heuristics of a search do what they are there for."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from posing import posed

import symreach as sr
from symreach.algorithms.branch_and_bound.loop import BranchAndBound
from symreach.algorithms.branch_and_bound.methods.degree import HigherDegree
from symreach.algorithms.branch_and_bound.methods.evolution import Evolution
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.falsification.evolution import mutated
from symreach.algorithms.falsification.trajectories import simulate
from symreach.common.budget import Deadline
from symreach.dynamics.flow.step import Flow

x, y, z, w = sp.symbols("x y z w")


def test_a_mutant_moves_its_start_or_its_signals_at_any_scale():
    problem = posed(sr.System({x: x + w}, disturbances={w: (0, 1)}), {x: (0, 1)}, 20)
    moves = mutated(problem, np.zeros((problem.choices, 2000)), np.random.default_rng(0))
    at_start, in_signals = moves[0] != 0, moves[1:].any(axis=0)
    assert (at_start ^ in_signals).all() and 0.1 < at_start.mean() < 0.5
    assert np.abs(moves).max() == 1 and np.abs(moves[0, at_start]).min() < 1e-4


def test_mutants_climb_to_a_guard_that_chance_would_not_graze(monkeypatch):
    found = []

    def climb(self, search, count, random):
        before = search.goal.attained.greatest[1, 0]
        original(self, search, count, random)
        found.append((before, search.goal.attained.greatest[1, 0]))
        search.limits.deadline.expire()

    original = Evolution._climb
    monkeypatch.setattr(Evolution, "_climb", climb)
    # The peak, 1, is where three guards meet.
    inside = (x + 0.1 * y < 0.35) & (y + 0.1 * z < 0.57) & (z + 0.1 * x < 0.73)
    system = sr.System({x: sp.Piecewise((x + y + z - 0.5, inside), (0, True)), y: 0, z: 0})
    with pytest.warns(sr.LooseResultWarning):
        system.reach(dict.fromkeys((x, y, z), (0, 1)), 1, rtol=1e-12, atol=0)
    (before, after), *_ = found
    assert 1 - after < min(2e-3, (1 - before) / 3)


def test_a_higher_degree_spares_regions(monkeypatch):
    v = sp.symbols("v:6")  # Lorenz, 1996
    rows = {
        v[i]: v[i] + 0.05 * ((v[i - 5] - v[i - 2]) * v[i - 1] - v[i] + 2) for i in range(len(v))
    }
    start = {own: (0.8 + 0.3 * i, 1.2 + 0.3 * i) for i, own in enumerate(v)}
    tasks, examined = Search.tasks, []

    def counted(self, regions, advice):
        examined[-1] += len(regions)
        return tasks(self, regions, advice)

    monkeypatch.setattr(Search, "tasks", counted)
    for applies in (HigherDegree.applies, lambda *_: False):
        monkeypatch.setattr(HigherDegree, "applies", applies)
        examined.append(0)
        assert sr.System(rows).reach(start, 20, rtol=0.003).converged
    assert examined[0] < 0.7 * examined[1]


@pytest.mark.slow
def test_trajectories_that_were_enclosed_too_coarsely_are_enclosed_again(monkeypatch):
    def coarsened(self, _):
        return replace(self, accuracy=self.accuracy._replace(floor=1.0))

    monkeypatch.setattr(Flow, "coarsened", coarsened)
    monkeypatch.setattr(BranchAndBound, "distrust_floats", lambda _: pytest.fail("it gave up"))
    system = sr.System.discretize({x: y, y: -4 * sp.sin(x)}, 1, method="exact")
    assert system.reach({x: (1, 1.0001), y: 0}, 4).converged


def test_a_witness_on_a_guard_gives_way_to_a_neighbour():
    system = sr.System({x: x + sp.Piecewise((1, 3 * x <= 1.5 * y), (0, True)), y: y})
    problem = posed(system, {x: (0, 0.6), y: (0, 1.2)}, 1)
    seen = simulate(problem, np.zeros(2, int), np.array([[0.0, -1], [0, 1]])).extremes
    assert seen.greatest[1, 0] == pytest.approx(1.3)
    with np.errstate(all="ignore"):
        assert seen.proven(problem, Deadline(None)).greatest[1, 0] == pytest.approx(1.3)
