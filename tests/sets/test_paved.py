"""Unions of cells, and of very many zonotopes, against brute force."""

import pickle

import numpy as np
import pytest
from pavings import MODES, public, random_tree, random_zonotopes
from scipy.optimize import linprog

import symreach as sr
from symreach.arithmetic.interval import Interval
from symreach.sets import bulk, unions
from symreach.sets.boxes import BoxIndex, joined
from symreach.sets.derived import Union
from symreach.sets.paved import Paved

SHAPES = [(1, False), (2, False), (2, True), (3, True), (4, False), (12, False)]


def paving(dim, listed, rounds=8):
    random = np.random.default_rng(dim)
    tree = random_tree(random, dim, rounds, listed)
    chosen = random.random(len(tree)) < 0.7
    cells = chosen & (tree.first < 0)
    return random, tree, Paved(tree, chosen), tree.lower[cells], tree.upper[cells]


def in_boxes(points, lower, upper):
    return ((points[:, None] >= lower) & (points[:, None] <= upper)).all(axis=2)


@pytest.mark.parametrize(("dim", "listed"), SHAPES)
def test_a_paving_holds_exactly_its_closed_cells(dim, listed):
    random, tree, paved, lower, upper = paving(dim, listed)
    points = random.uniform(-1.1, 1.1, (600, dim))
    if listed:
        points[:400, -1] = random.choice(MODES, 400)
    corners = np.where(random.random(tree.lower.shape) < 0.5, tree.lower, tree.upper)
    points = np.vstack([points, corners, corners + 1e-8])
    expected = in_boxes(points, lower, upper).any(axis=1)
    assert 0 < expected.sum() < len(points)
    for given in (public(paved), pickle.loads(pickle.dumps(public(paved)))):
        assert np.array_equal(given.contains(points), expected)
    assert [point in given for point in points[::3]] == expected[::3].tolist()
    assert np.array_equal(in_boxes(points, paved.boxes.lo, paved.boxes.hi).any(axis=1), expected)
    assert given.contains(upper + 1e-13).all() and upper[0] + 1e-13 in given


@pytest.mark.parametrize(("dim", "listed"), SHAPES)
def test_a_paving_measures_and_samples_its_cells(dim, listed):
    random, _, paved, lower, upper = paving(dim, listed)
    given = public(paved)
    assert np.array_equal(given.bounds(), [lower.min(axis=0), upper.max(axis=0)])
    assert given.volume() == pytest.approx((upper - lower).prod(axis=1).sum())
    direction = random.normal(size=dim)
    most = (np.where(direction > 0, upper, lower) @ direction).max()
    assert most <= given.support(direction) <= most + 1e-12
    assert in_boxes(given.sample(300, seed=0), lower, upper).any(axis=1).all()
    target = np.full(dim, 1.5)
    least = np.linalg.norm(np.clip(target, lower, upper) - target, axis=1).min()
    assert np.linalg.norm(given.nearest(target) - target) == pytest.approx(least)


def test_whole_nodes_become_cells_but_not_across_listed_values():
    for listed, cells in ((False, 1), (True, len(MODES))):
        tree = random_tree(np.random.default_rng(0), 2, 6, listed)
        whole = Paved(tree, np.ones(len(tree), dtype=bool))
        assert len(whole.tree.cells) == whole.count == cells
        assert ([0, 0] in public(whole)) != listed


def test_a_paving_of_no_cell_is_empty():
    tree = random_tree(np.random.default_rng(0), 2, 4)
    nothing = public(paved := Paved(tree, tree.first >= 0))
    assert len(paved.tree) == 1 and nothing.is_empty() and nothing.volume() == 0
    assert not nothing.contains(np.zeros((20, 2))).any() and not nothing.pieces()
    assert sr.HybridZonotope(nothing.Gc, nothing.Gb, nothing.c, b=nothing.b).is_empty()
    with pytest.raises(sr.ModelError, match="empty"):
        nothing.sample()


@pytest.mark.parametrize(("dim", "listed"), [(2, False), (3, True)])
def test_the_matrices_are_the_same_set_and_have_the_stated_sizes(dim, listed):
    random, tree, paved, lower, upper = paving(dim, listed, rounds=4)
    given = public(paved)
    plain = sr.HybridZonotope(given.Gc, given.Gb, given.c, given.Ac, given.Ab, given.b)
    points = 0.5 * (tree.lower + tree.upper)[tree.cells]
    assert np.array_equal(plain.contains(points), in_boxes(points, lower, upper).any(axis=1))
    assert plain.nb == paved.count < len(lower)
    zonotopes = random_zonotopes(random, dim, 5, 0.1)
    for part in (paved, zonotopes, Union((paved, zonotopes)), Union((zonotopes,))):
        assert part.sizes == part.matrices.sizes


def test_joining_keeps_a_union_of_boxes_that_overlap():
    random = np.random.default_rng(0)
    lower = random.integers(-6, 6, (150, 2)).astype(float)
    upper = lower + random.integers(0, 3, (150, 2))
    fewer, points = joined(Interval(lower, upper)), random.integers(-14, 18, (3000, 2)) / 2
    assert len(fewer.lo) < len(lower)
    assert np.array_equal(
        in_boxes(points, fewer.lo, fewer.hi).any(axis=1), in_boxes(points, lower, upper).any(axis=1)
    )


@pytest.mark.parametrize("count", [1, 8, 9, 700])
def test_the_index_finds_every_box_that_holds_a_point(count):
    random = np.random.default_rng(count)
    lower = random.integers(0, 8, (count, 3)).astype(float)
    upper, points = lower + random.integers(0, 4, (count, 3)), random.integers(0, 9, (400, 3))
    found = np.zeros((400, count), dtype=int)
    np.add.at(found, BoxIndex(lower, upper).holding(points), 1)
    assert np.array_equal(found, in_boxes(points, lower, upper))


def holders(union, point):
    near = np.flatnonzero(in_boxes(point[None], union.lower, union.upper)[0])
    costs = np.zeros(union.generators.shape[2])
    rows = ((k, union.generators[k], point - union.centres[k]) for k in near)
    return [k for k, G, b in rows if linprog(costs, A_eq=G, b_eq=b, bounds=(-1, 1)).success]


@pytest.mark.parametrize("dim", [2, 4])
def test_many_zonotopes_answer_as_linear_programs_do(dim, monkeypatch):
    monkeypatch.setattr(unions.zonotopes, "MANY", 50)
    random = np.random.default_rng(dim)
    union = random_zonotopes(random, dim, 150, 0.03)
    given, points = public(union), random.uniform(union.lower, union.upper)[:80]
    expected = [holders(union, point) for point in points]
    assert 0 < sum(map(bool, expected)) < len(points)
    assert [union.holding(point, np.arange(union.count)).tolist() for point in points] == expected
    assert given.contains(points).tolist() == list(map(bool, expected))
    assert "_index" in vars(union)

    direction, most = random.normal(size=dim), -np.inf
    for c, G, low, high in zip(
        union.centres, union.generators, union.lower, union.upper, strict=True
    ):
        best = linprog(-direction @ G, np.vstack([G, -G]), np.r_[high - c, c - low], bounds=(-1, 1))
        most = max(most, direction @ c - best.fun)
    assert given.support(direction) == pytest.approx(most, abs=1e-7)


def test_samples_of_cells_and_zonotopes_come_from_both():
    random, _, paved, lower, upper = paving(3, False)
    union = random_zonotopes(random, 3, 40, 0.05)
    points = public(Union((paved, union))).sample(100, seed=1)
    elsewhere = points[~in_boxes(points, lower, upper).any(axis=1)]
    assert 0 < len(elsewhere) < 50 and all(holders(union, point) for point in elsewhere)


@pytest.mark.parametrize("dim", [1, 2])
def test_overlaps_of_cells_and_zonotopes_count_once(dim, monkeypatch):
    monkeypatch.setattr(bulk, "TILE", 8)
    random, _, paved, _, _ = paving(dim, False)
    union = random_zonotopes(random, dim, 20 * dim**2, 0.015 * dim)
    given = public(Union((paved, union)))
    count = round(250_000 ** (1 / dim))
    axes = np.meshgrid(*[np.linspace(-1.2, 1.2, count)] * dim)
    points = np.reshape(axes, (dim, -1)).T + random.uniform(-1.2, 1.2, (count**dim, dim)) / count
    counted = given.contains(points).sum() * (2.4 / (count - 1)) ** dim
    assert given.volume() == pytest.approx(counted, abs=0.004)
    assert given.volume() > paved.volume + 0.04


def test_an_exact_volume_of_very_many_solids_is_refused_at_once():
    random, _, paved, _, _ = paving(3, False)
    with pytest.raises(sr.SolverError, match="random points"):
        public(Union((paved, random_zonotopes(random, 3, 2000, 0.02)))).volume()


def test_the_nearest_point_is_that_of_all_the_pieces():
    random, _, paved, _, _ = paving(2, False, rounds=5)
    given = public(Union((paved, random_zonotopes(random, 2, 30, 0.08))))
    listed = given.pieces()
    for target in random.uniform(-1.3, 1.3, (6, 2)):
        least = min(np.linalg.norm(piece.nearest(target) - target) for piece in listed)
        assert np.linalg.norm(given.nearest(target) - target) == pytest.approx(least, abs=1e-8)
