"""What margins decide of the parts of cells, against fractions and a simulation in NumPy."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import symreach as sr
from symreach.algorithms.invariance.bracket import bracket
from symreach.algorithms.invariance.cells import trajectories
from symreach.algorithms.invariance.cells.parts import CellPart, judge_parts
from symreach.algorithms.invariance.cells.refinement import Refinement
from symreach.algorithms.invariance.cells.trajectories import UndecidedConstraints
from symreach.algorithms.invariance.options import BracketOptions
from symreach.arithmetic.interval import Interval
from symreach.kernel.margins import Margins
from symreach.kernel.subdivision import Subdivision

exact = np.vectorize(Fraction)


def square():
    return Subdivision.of(Interval(np.full(2, -1.0), np.full(2, 1.0)), {})


def judged(tree, terms, rest, needed, sides, each):
    """The cells of the tree as parts of its root, each with so many constraints of its own."""
    count, starts = len(terms), each * np.arange(len(tree.cells))
    margins = Margins.of(terms, rest, Interval.of(np.zeros(count)), np.ones(count), 2)
    constraints = UndecidedConstraints(np.zeros(count, dtype=int), needed, sides, margins)
    parts = CellPart.array(
        len(starts), node=tree.cells, start=starts, stop=starts + each, may_win=True
    )
    return parts, judge_parts(parts, tree, constraints, np.arange(count))


@pytest.mark.parametrize("seed", range(3))
def test_a_part_is_decided_just_where_the_corners_of_its_margins_say(seed):
    random, tree, each = np.random.default_rng(seed), square(), 3
    for axis in (0, 1) * 3:
        cuts = random.uniform(tree.lower[tree.cells, axis], tree.upper[tree.cells, axis])
        tree = tree.split(tree.cells, np.full(len(cuts), axis), cuts)
    count = each * len(tree.cells)
    terms, rest = random.normal(size=(count, 3)), 0.1 * random.random(count)
    needed, sides = random.random(count) < 0.7, random.integers(3, size=count)
    parts, listed = judged(tree, terms, rest, needed, sides, each)
    for number, (part, cell) in enumerate(zip(parts, tree.cells, strict=True)):
        own = np.arange(each * number, each * (number + 1))
        corners = list(itertools.product(*zip(tree.lower[cell], tree.upper[cell], strict=True)))
        values = exact(terms[own, :1]) + exact(terms[own, 1:]) @ exact(corners).T
        is_kept, is_broken = values.min(1) > exact(rest[own]), values.max(1) < -exact(rest[own])
        assert part.is_clear == is_kept[needed[own]].all()
        assert part.loser in (set(sides[own[is_broken]]) - {0} or {0})
        assert listed[part.start : part.stop].tolist() == own[~is_kept].tolist()
        assert tree.lower[cell, part.axis] <= part.cut <= tree.upper[cell, part.axis] or (
            part.promise == 0
        )
    assert parts["is_clear"].any() and parts["loser"].any() and parts["promise"].any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_margin_that_touches_zero_decides_nothing(sign):
    terms = sign * np.array([[0.7, 0.3, 0.7 - 0.3]])
    assert sum(exact(terms[0]) * [1, -1, -1]) == 0
    (part,), _ = judged(square(), terms, np.zeros(1), np.ones(1, bool), np.ones(1, int), 1)
    assert not part.is_clear and not part.loser


@pytest.mark.parametrize(
    ("terms", "cut"),
    [((0.5, 0.1, 1), -0.4), ((0.5, 0.1, -1), 0.4), ((-0.5, 0.1, 1), 0.4), ((0.1, 0.9, 1), 0)],
)
def test_a_decided_slab_is_cut_off_whole_and_other_parts_are_halved(terms, cut):
    flags = np.ones(1, bool), np.ones(1, int)
    (part,), _ = judged(square(), np.array([terms]), np.zeros(1), *flags, 1)
    assert (part.axis, part.cut) == (1, pytest.approx(cut, abs=0.01))


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "rtol"), [(np.inf, 0.01), (20, 0.04)])
def test_deferred_cells_and_sets_that_land_in_parts_win_only_if_they_arrive(
    steps, rtol, monkeypatch
):
    """A slow spiral in space, which may leave the domain after a turn."""
    deferred, landed, examine, land = [], [], Refinement.examine, trajectories._land

    def counted_round(search, cells, pool):
        deferred.append(len(search.deferred))
        contracted[:] = search.contracted or []
        examine(search, cells, pool)

    def counted_landing(side, step, boxes, chosen, best):
        land(side, step, boxes, chosen, best)
        if side in contracted:
            landed.append(np.count_nonzero(best[chosen] < np.inf))

    contracted, eager = [], BracketOptions(contraction_gain=100)  # so that early rounds defer
    monkeypatch.setattr(bracket, "__defaults__", (eager,))
    monkeypatch.setattr(Refinement, "examine", counted_round)
    monkeypatch.setattr(trajectories, "_land", counted_landing)

    def step(a, b, c, sin):
        return a + b / 5, 0.85 * b - sin(a) / 5 + c / 10, 0.8 * c + a / 10

    states, low, high = sp.symbols("x y z"), np.array([-1.5, -1, -1]), np.array([1, 1.2, 1])
    system = sr.System(dict(zip(states, step(*states, sp.sin), strict=True)))
    domain = {s: (a, b) for s, a, b in zip(states, low, high, strict=True)}
    found = system.basin(dict.fromkeys(states, (-0.3, 0.3)), domain, steps=steps, rtol=rtol)
    now = starts = np.random.default_rng(0).uniform(low, high, (50_000, 3))
    is_going, has_won = np.ones(len(starts), bool), np.zeros(len(starts), bool)
    for _ in range(int(min(steps, 150)) + 1):
        is_going &= ((low <= now) & (now <= high)).all(axis=1)
        has_won |= is_going & (np.abs(now) <= 0.3).all(axis=1)
        now = np.column_stack(step(*now.T, np.sin))
    assert sum(deferred) > 0 and sum(landed) > 0 and found.converged
    assert has_won[found.inner.contains(starts)].all()
    assert found.outer.contains(starts[has_won]).all()
