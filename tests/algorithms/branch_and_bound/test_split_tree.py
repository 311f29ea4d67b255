"""The tree of splits alone is enough to find the region of any trajectory."""

import numpy as np
import pytest
import sympy as sp
from posing import posed

import symreach as sr
from symreach.algorithms.branch_and_bound.goals.tolerance import ToleranceGoal, Tolerances
from symreach.algorithms.branch_and_bound.loop import BranchAndBound
from symreach.algorithms.branch_and_bound.strategy import Strategy
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.limits import Limits
from symreach.common.budget import Deadline

x, y = sp.symbols("x y")


def searched(system, start, steps):
    problem = posed(system, start, steps)
    tolerances = Tolerances(0.01, np.full(2, np.nan), ("x", "y"), 2)
    goal = ToleranceGoal.of(tolerances, Extremes.none(problem))
    splits_only = Strategy(at_jumps=(), when_stalled=())
    loop = BranchAndBound(problem, goal, Limits(Deadline(None)), splits_only)
    loop.run()
    return loop.search.partition


def leaf_of(tree, choice, case_at):
    """By the layout that `Splits` documents."""
    node = 0
    for splits in tree.splits:
        for i in np.flatnonzero(splits.parents == node):
            parts, (step, _, below) = splits.parts[:, i], splits.jumps[:, i]
            shares = (choice - splits.low[:, i]) / (splits.high[:, i] - splits.low[:, i])
            assert ((shares >= 0) & (shares <= 1)).all()
            index = np.ravel_multi_index((shares * parts).astype(int), parts, order="F")
            index += parts.prod() * (step >= 0 and case_at(int(step)) > below)
            node = splits.first_child + splits.counts[:i].sum() + index
    return node


@pytest.mark.parametrize("kick", [0.0, 0.25])
def test_each_trajectory_is_within_the_bounds_of_the_leaf_that_the_tree_leads_to(kick):
    relay = sp.Piecewise((kick, x > 0.1), (0, True))
    system = sr.System({x: 1 - 1.4 * x**2 + y - relay, y: 0.3 * x})
    partition = searched(system, {x: (-0.5, 0.5), y: (-0.2, 0.2)}, 4)
    tree, regions = partition.tree, partition.regions
    assert len(tree.splits) > 1
    assert any((splits.jumps[0] >= 0).any() for splits in tree.splits) == bool(kick)
    assert not np.isin(regions.nodes, np.hstack([splits.parents for splits in tree.splits])).any()
    for choice in np.random.default_rng(0).uniform(-1, 1, (300, 2)):
        path = [choice * [0.5, 0.2]]
        for _ in range(4):
            a, b = path[-1]
            path.append([1 - 1.4 * a**2 + b - kick * (a > 0.1), 0.3 * a])
        path = np.array(path)
        (own,) = np.flatnonzero(regions.nodes == leaf_of(tree, choice, (path[:, 0] > 0.1).item))
        assert (regions.lower[..., own] <= path + 1e-12).all()
        assert (path - 1e-12 <= regions.upper[..., own]).all()
