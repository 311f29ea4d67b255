"""Containment in cells, induction over them and their margins, against brute force."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from symreach.arithmetic.interval import Interval
from symreach.kernel.induction import Links, coinductive, inductive
from symreach.kernel.margins import Margins, factors_within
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


class RandomGame:
    """Seven open cells among ten, with their lanes and links as plain lists."""

    def __init__(self, seed, known, cost):
        random, self.shape = np.random.default_rng(seed), (7, 2, 2, 2)
        self.tree = Subdivision.of(Interval(np.zeros(1), np.full(1, 9.0)), {0: np.arange(10.0)})
        self.cells = random.permutation(self.tree.cells)[:7]
        self.values = random.choice(known, len(self.tree))
        low, high, leaves = self.tree.lower[:, 0], self.tree.upper[:, 0], self.tree.cells
        self.under = [leaves[(a <= low[leaves]) & (low[leaves] <= b)] for a, b in np.c_[low, high]]
        self.values[self.cells] = np.inf
        self.trajectories = np.where(random.random(self.shape) < 0.1, random.choice(known), np.inf)
        self.listed = [
            (
                random.integers(self.trajectories.size),
                random.choice([-np.inf, -np.inf, *known]),
                cost * random.integers(1, 4),
                random.choice(np.flatnonzero(high - low < 2), random.integers(1, 3)),
            )
            for _ in range(80)
        ]

    def links(self):
        """Joined from two parts, of which the second counts its lanes from 5."""

        def part(rows, before):
            trajectories, floors, costs, ends = zip(*rows, strict=True)
            sources = np.repeat(np.arange(len(rows)), list(map(len, ends)))
            own = np.array(trajectories) - before, np.array(floors), np.array(costs)
            return Links(*own, sources, np.concatenate(ends))

        return Links.join([part(self.listed[:20], 0), part(self.listed[20:], 5)], [0, 5])

    def worth(self, index, choice, values):
        def lane(case, reply):
            number = np.ravel_multi_index((index, choice, case, reply), self.shape)
            linked = (
                max(floor, cost + max(values[self.under[end]].max() for end in ends))
                for own, floor, cost, ends in self.listed
                if own == number
            )
            return min([self.trajectories[index, choice, case, reply], *linked])

        return max(min(lane(case, 0), lane(case, 1)) for case in (0, 1))


def test_induction_finds_the_least_steps_and_nothing_from_a_cycle():
    finite = []
    for seed in range(25):
        game = RandomGame(seed, [0.0, 2.0, np.inf], cost=1)
        expected = game.values.copy()
        for _, (i, cell) in itertools.product(range(8), enumerate(game.cells)):
            expected[cell] = min(game.worth(i, choice, expected) for choice in (0, 1))
        given = game.tree, game.values, game.cells, game.trajectories, game.links()
        values, chosen = inductive(*given, -np.inf, 64)
        assert values.tolist() == expected.tolist()
        for early, choices in (inductive(*given, 4.0, 64), inductive(*given, 0.0, 2)):
            assert (early >= expected).all()
            for i in np.flatnonzero(choices >= 0):
                assert game.worth(i, choices[i], early) <= early[game.cells[i]]
        finite += list(values[game.cells] < np.inf)
        assert ((chosen >= 0) == (values[game.cells] < np.inf)).all()
    assert 0.2 < np.mean(finite) < 0.8


@pytest.mark.parametrize(("claim", "cost"), [(0.0, 0), (-np.inf, -1)])
def test_coinduction_finds_the_largest_set_that_supports_itself(claim, cost):
    held = []
    for seed in range(12):
        game, largest = RandomGame(seed, [claim, np.inf], cost), set()
        for size in range(1, 8):
            for subset in itertools.combinations(range(7), size):
                assumed = game.values.copy()
                assumed[game.cells[list(subset)]] = claim
                if all(any(game.worth(i, c, assumed) <= claim for c in (0, 1)) for i in subset):
                    largest |= set(subset)
        given = game.tree, game.values, game.cells, game.trajectories, game.links()
        values, chosen = coinductive(*given, claim)
        expected = game.values.copy()
        expected[game.cells[sorted(largest)]] = claim
        assert values.tolist() == expected.tolist()
        assert set(np.flatnonzero(chosen >= 0)) == largest
        assert all(game.worth(i, chosen[i], values) <= claim for i in largest)
        held.append(len(largest) / 7)
    assert 0.2 < np.mean(held) < 0.8


@SEEDS
def test_a_margin_holds_its_exact_extremes_over_a_part_of_a_cell(seed):
    random, count, exact = np.random.default_rng(seed), 40, np.vectorize(Fraction)
    ends = np.sort(random.random((4, count, 2)), axis=0) * 10.0**-seed + random.normal(size=2)
    cells, parts = Interval(ends[0], ends[3]), Interval(ends[1], ends[2])
    terms, rest = random.normal(size=(count, 5)), random.random(count) * (seed % 2)
    terms[::2, 1:3] *= 1e-6  # so that the slopes' own rounding hides no other
    limits, signs = np.sort(random.normal(size=(2, count)), axis=0), random.choice([-1, 1], count)
    margins = Margins.of(terms, rest, Interval(*limits), signs, 2)
    found = margins.over(*factors_within(parts, cells))
    own = exact(terms)
    linear = own[:, 1:3] * (exact(ends[1:3]) - exact(cells.mid)) / exact(cells.radius)
    others = np.abs(own[:, 3:]).sum(axis=1) + exact(rest)
    low = own[:, 0] + linear.min(axis=0).sum(axis=1) - others - exact(limits[1])
    high = own[:, 0] + linear.max(axis=0).sum(axis=1) + others - exact(limits[0])
    low, high = np.where(signs > 0, low, -high), np.where(signs > 0, high, -low)
    for spare in (low - exact(found.lo), exact(found.hi) - high):
        assert ((spare >= 0) & (spare < 1e-8)).all()
