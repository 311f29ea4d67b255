"""Induction and coinduction over cells, against brute force."""

import itertools

import numpy as np
import pytest

from symreach.arithmetic.interval import Interval
from symreach.kernel.induction import Links, coinductive, inductive
from symreach.kernel.subdivision import Subdivision


class RandomGame:
    """Seven open cells among ten, with their trajectories and links as plain lists."""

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
        """Joined from two parts, of which the second counts its trajectories from 5."""

        def part(rows, before):
            trajectories, floors, costs, ends = zip(*rows, strict=True)
            sources = np.repeat(np.arange(len(rows)), list(map(len, ends)))
            own = np.array(trajectories) - before, np.array(floors), np.array(costs)
            return Links(*own, sources, np.concatenate(ends))

        return Links.join([part(self.listed[:20], 0), part(self.listed[20:], 5)], [0, 5])

    def worth(self, index, choice, values):
        def trajectory(case, reply):
            number = np.ravel_multi_index((index, choice, case, reply), self.shape)
            linked = (
                max(floor, cost + max(values[self.under[end]].max() for end in ends))
                for own, floor, cost, ends in self.listed
                if own == number
            )
            return min([self.trajectories[index, choice, case, reply], *linked])

        return max(min(trajectory(case, 0), trajectory(case, 1)) for case in (0, 1))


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
