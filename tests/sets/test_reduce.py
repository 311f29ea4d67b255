"""`reduce` keeps the set and makes it smaller."""

import numpy as np
import pytest
from oracles import milp_support

import symreach as sr
from benchmarks import by_hand

pytestmark = pytest.mark.slow


def test_reduce_removes_what_is_redundant():
    square = sr.zonotope([[1, 2, 0, 0], [0, 0, 1, 0]], [0, 0]) & sr.box([-5, -5], [5, 5])
    assert (square.reduce().ng, square.reduce().nc) == (2, 0)
    one = (sr.box([0], [1]) | sr.box([2], [3]) | sr.box([5], [6])) & sr.box([1.5], [4])
    assert (one.reduce().ng, one.reduce().nb, one.reduce().nc) == (1, 0, 0)
    assert np.ravel(one.reduce().bounds()) == pytest.approx([2, 3])


@pytest.mark.parametrize("seed", range(8))
def test_reduce_keeps_a_chain_of_steps_and_just_the_cells_it_uses(seed):
    """A random polyline map, seven times over; an interval's image is worked out directly."""
    random, grid = np.random.default_rng(seed), np.linspace(-1, 1, 7)
    values = np.clip(
        0.8 * grid * random.choice([-1, 1]) + random.uniform(-0.3, 0.3, 7), -0.99, 0.99
    )
    step, (low, high) = by_hand.polyline(grid, values), np.sort(random.uniform(-1, 1, 2))
    states, binaries = sr.box([low], [high]), 0
    for _ in range(7):
        states = step.intersect(states, [[1, 0]]).project([1])
        inner = grid[(low < grid) & (grid < high)]
        image = np.interp([low, high, *inner], grid, values)
        low, high, binaries = image.min(), image.max(), binaries + len(inner)
    reduced = states.reduce()
    assert np.ravel(reduced.bounds()) == pytest.approx([low, high], abs=1e-7)
    assert reduced.nb == binaries and reduced.contains(np.linspace(low, high, 20)[1:-1, None]).all()
    assert (states & sr.box([high + 0.005], [2])).reduce().is_empty()


def test_reduce_finds_the_cells_that_the_papers_sets_use_from_their_matrices_alone():
    reduced = by_hand.reachable_sets(7)[7].reduce(time_limit=None)
    # By the largest |x1| of steps 0 to 6, on cells 0.4 wide; the law saturates in three steps.
    assert reduced.nb == sum(cells - 1 for cells in (16, 16, 16, 14, 12, 8, 6)) + 3 * 2


def assert_same_supports(given, reduced, random):
    for d in random.normal(size=(5, given.dim)):
        assert milp_support(reduced, d) == pytest.approx(milp_support(given, d), abs=1e-5)


@pytest.mark.parametrize("cells", [2, 3, 9])
def test_a_polyline_keeps_two_weights_for_each_cell(cells):
    grid = np.linspace(0, 2, cells + 1)
    reduced = by_hand.polyline(grid, grid**2).reduce()
    assert (reduced.ng, reduced.nb, reduced.nc) == (2 * cells, cells - 1, cells)
    middles = np.column_stack([grid[1:] + grid[:-1], grid[1:] ** 2 + grid[:-1] ** 2]) / 2
    assert reduced.contains(middles).all()
    assert not reduced.contains(middles + np.array([0, 1e-4])).any()


def random_grid(random):
    """Some vertices are in no cell, and some cells have no vertex."""
    incidence = random.random((6, 4)) < 0.3
    incidence[0, 0] = True
    return sr.sos(random.normal(size=(2, 6)), incidence)


@pytest.mark.parametrize("seed", range(15))
def test_reduce_keeps_sums_and_cuts_of_grids(seed):
    random = np.random.default_rng(seed)
    summed = random_grid(random) + random_grid(random)
    corner = summed.sample(seed=0) + random.uniform(-1, 0, 2)
    for given in (summed, summed & sr.box(corner, corner + 1.1)):
        reduced = given.reduce()
        assert reduced.ng + reduced.nb <= given.ng + given.nb and reduced.nc <= given.nc
        assert_same_supports(given, reduced, random)


@pytest.mark.parametrize("change", [-0.4, 0.4])
def test_reduce_is_not_misled_by_matrices_that_are_one_entry_from_a_grid(change):
    random, grid = np.random.default_rng(0), by_hand.polyline(np.arange(3.0), np.array([0, 2, 1.0]))
    table = np.block(
        [
            [grid.Gc.toarray(), grid.Gb.toarray(), grid.c[:, None]],
            [grid.Ac.toarray(), grid.Ab.toarray(), grid.b[:, None]],
        ]
    )
    for place in np.ndindex(table.shape):
        changed = table.copy()
        changed[place] += change
        if place[0] >= 2 and place[1] < grid.ng + grid.nb:
            changed[place[0], -1] -= change  # the row still holds where that weight is zero
        top, bottom = (np.hsplit(part, [grid.ng, -1]) for part in np.vsplit(changed, [2]))
        given = sr.HybridZonotope(*top, *bottom)
        assert_same_supports(given, given.reduce(), random)
