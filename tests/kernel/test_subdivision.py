"""Containment in cells, against brute force."""

import itertools
import math

import numpy as np
import pytest

from symreach.arithmetic.interval import Interval
from symreach.kernel.subdivision import Ceilings, Subdivision

SIDE, VALUES = 8, np.array([0.0, 1.0, 3.0, 4.0, 8.0])
# Cuts and boxes have whole ends, so these points meet every face and every interior.
POINTS = np.array(list(itertools.product(*[np.arange(0, SIDE + 0.5, 0.5)] * 2, VALUES)))
SEEDS = pytest.mark.parametrize("seed", range(6))


def random_tree(random):
    tree = Subdivision.of(Interval(np.zeros(3), np.full(3, float(SIDE))), {2: VALUES})
    for _ in range(6):
        axes = random.integers(2, size=len(tree.cells))
        low, high = tree.lower[tree.cells, axes], tree.upper[tree.cells, axes]
        own = (high - low >= 2) & (random.random(len(axes)) < 0.7)
        tree = tree.split(
            tree.cells[own], axes[own], 1.0 * random.integers(low[own] + 1, high[own])
        )
    return tree


def random_boxes(random):
    """Some are flat, and some stand out of the space."""
    low = 1.0 * random.integers(-1, SIDE + 1, size=(150, 3))
    return Interval(low, low + random.integers(0, 4, size=low.shape))


def holding(lower, upper):
    """(boxes, points)"""
    return ((lower[:, None] <= POINTS) & (upper[:, None] >= POINTS)).all(axis=2)


@SEEDS
def test_cells_cover_the_space_once_and_each_point_is_located(seed):
    tree = random_tree(np.random.default_rng(seed))
    sides = tree.widths[tree.cells]
    assert set(tree.lower[tree.cells, 2]) == set(VALUES)
    assert not sides[:, 2].any()
    assert sides[:, :2].prod(axis=1).sum() == SIDE**2 * len(VALUES)
    found = tree.locate(POINTS)
    assert (tree.first[found] < 0).all()
    assert ((tree.lower[found] <= POINTS) & (tree.upper[found] >= POINTS)).all()


@SEEDS
@pytest.mark.parametrize("most", [3, 12, math.inf])
def test_the_nodes_that_a_box_meets_cover_it_unless_it_fails(seed, most):
    random = np.random.default_rng(seed)
    tree, boxes = random_tree(random), random_boxes(random)
    stops, fails = random.random((2, len(tree))) < [[0.1], [0.05]]
    stops[0] = False
    fails &= stops | (tree.first < 0)
    which, where, failed = tree.met(boxes, stops, fails, most)
    every, anywhere, none = tree.met(boxes, stops)
    assert (stops | (tree.first < 0))[anywhere].all()
    assert not fails[where[~failed[which]]].any()
    assert not failed.all()
    assert not none.any()
    nodes = holding(tree.lower, tree.upper)
    for box, points in enumerate(holding(boxes.lo, boxes.hi)):
        needed = anywhere[every == box]
        assert nodes[needed].any(axis=0)[points].all()
        if failed[box]:
            assert fails[needed].any() or len(needed) > most
        else:
            assert nodes[where[which == box]].any(axis=0)[points].all()
            assert (which == box).sum() <= most


@SEEDS
@pytest.mark.parametrize("rough", [False, True])
def test_a_ceiling_bounds_some_cell_at_each_point_of_a_box(seed, rough):
    random = np.random.default_rng(seed)
    tree, boxes = random_tree(random), random_boxes(random)
    values = random.choice([-np.inf, 0, 1, 2, np.inf], len(tree), p=[0.1, 0.4, 0.2, 0.2, 0.1])
    found = Ceilings(tree, values, rough).over(boxes)
    own = values[tree.cells, None]
    cells, inside = holding(tree.lower, tree.upper)[tree.cells], holding(boxes.lo, boxes.hi)
    least, most = np.where(cells, own, np.inf).min(0), np.where(cells, own, -np.inf).max(0)
    assert (found >= np.where(inside, least, -np.inf).max(axis=1)).all()
    within = np.isin(boxes.lo[:, 2], VALUES) & np.isin(boxes.hi[:, 2], VALUES) & inside.any(axis=1)
    touched = np.where(inside, most, -np.inf).max(axis=1)
    assert ((found < np.inf) | (touched == np.inf))[within].all()
    assert rough or (found <= touched)[within].all()
