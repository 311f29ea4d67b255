"""The LP certificate, propagation, pruning and `reduce`, against fractions and brute force."""

from itertools import combinations

import numpy as np
import pytest
from exact_geometry import exact
from oracles import milp_support, random_set
from scipy import sparse

import symreach as sr
from symreach.common.budget import Deadline
from symreach.sets import reduction
from symreach.sets.disaggregation import disaggregated
from symreach.sets.lazy import Plain
from symreach.solve import CertifiedSearch, LinearProgram, LinearSystem, pruning

NEVER = Deadline(None)


def around_a_point(random, rows, width):
    """A badly scaled problem whose rows are as tight around one point as floats allow."""
    columns = 10.0 ** random.choice([-8, 0, 0, 8], width)
    lower = (random.choice([0, 0, 1e6], width) - random.random(width)) * columns
    upper = lower + columns
    point = np.choose(random.integers(3, size=width), [lower, upper, 0.5 * (lower + upper)])
    matrix = random.normal(size=(rows, width)) * random.choice([0, 1e-15, 1, 1], (rows, width))
    matrix *= 10.0 ** random.choice([-140, 0, 0, 140], (rows, 1))
    values = exact(matrix) @ exact(point)
    near = values.astype(float)
    low = np.where(exact(near) > values, np.nextafter(near, -np.inf), near)
    high = np.where(exact(near) < values, np.nextafter(near, np.inf), near)
    low -= random.choice([0, 0, 1], rows) * (np.abs(matrix) @ columns)
    return LinearSystem(matrix, low, high, lower, upper), point


@pytest.mark.parametrize("seed", range(4))
def test_any_multipliers_bound_at_least_as_high_as_they_do_exactly(seed):
    random = np.random.default_rng(seed)
    for _ in range(50):
        problem, _ = around_a_point(random, *random.integers(1, 5, 2))
        A = problem.matrix
        duals = random.normal(size=len(A)) / (np.abs(A).max(axis=1) + 1e-150)
        objective = duals @ A * random.choice([0, 1, 1 + 1e-15, -3])  # 1 cancels all but rounding
        y, reduced = exact(duals), exact(objective) - exact(duals) @ exact(A)
        truth = np.maximum(y * exact(problem.row_lower), y * exact(problem.row_upper)).sum()
        truth += np.maximum(reduced * exact(problem.lower), reduced * exact(problem.upper)).sum()
        bound = problem.bound(objective, duals, problem.lower, problem.upper)
        terms = (np.abs(duals) @ np.abs(A) + np.abs(objective)) @ (
            np.abs(problem.lower) + np.abs(problem.upper)
        )
        assert truth <= bound <= float(truth) + 1e-13 * terms + 1e-290


@pytest.mark.parametrize("dual", [np.nan, np.inf, -1e308])
def test_multipliers_that_overflow_prove_nothing(dual):
    ones = np.ones(2)
    problem = LinearSystem(np.array([[4.0, -4.0]]), -ones[:1], ones[:1], -ones, ones)
    with np.errstate(all="ignore"):
        assert problem.bound(ones, np.array([dual]), -ones, ones) >= 2


@pytest.mark.parametrize("seed", range(3))
def test_no_scaling_propagation_or_lp_loses_a_feasible_point(seed):
    random = np.random.default_rng(seed)
    for _ in range(50):
        problem, point = around_a_point(random, *random.integers(1, 5, 2))
        lower, upper = problem.scaled.propagate(problem.lower, problem.upper)
        assert (lower <= point).all() and (point <= upper).all()
        objective = random.normal(size=len(point)) * 10.0 ** random.choice([-100, 0, 100])
        assert exact(objective) @ exact(point) <= LinearProgram(problem).maximise(objective).bound


def test_a_row_of_subnormal_numbers_still_constrains():
    ones = np.ones(2)
    problem = LinearSystem(np.array([[1e-310, 1e-310]]), -ones[:1], np.zeros(1), -ones, ones)
    assert 0 <= LinearProgram(problem).maximise(ones).bound <= 2 + 1e-9


def test_a_row_that_allows_two_binaries_is_no_one_hot_group():
    ones, row = np.ones(3), np.ones((1, 3))
    assert not LinearSystem(
        row, 0 * ones[:1], 2 * ones[:1], 0 * ones, ones, ones > 0
    ).one_hot_groups
    assert LinearSystem(row, ones[:1], ones[:1], 0 * ones, ones, ones > 0).one_hot_groups


def chain(random, groups=6, size=3):
    """One-hot groups, each tied to the next by a row of whole numbers; and all its solutions."""
    width, hot = groups * size, np.kron(np.eye(groups), np.ones(size))
    links = (hot[:-1] + hot[1:]) * random.integers(-3, 4, (groups - 1, width))
    choices = np.eye(size)[np.array(list(np.ndindex((size,) * groups)))].reshape(-1, width)
    low = links @ random.choice(choices) - random.integers(0, 2, groups - 1)
    high = low + random.integers(0, 3, groups - 1)
    solutions = choices[((low <= choices @ links.T) & (choices @ links.T <= high)).all(axis=1)]
    scale, ones = 2.0 ** random.choice([-300, 0, 300], 2 * groups - 1), np.ones(width)
    matrix = sparse.csr_array(np.vstack([hot, links]) * scale[:, None])
    limits = (np.r_[np.ones(groups), side] * scale for side in (low, high))
    return CertifiedSearch(LinearSystem(matrix, *limits, 0 * ones, ones, ones > 0)), solutions


@pytest.mark.parametrize("seed", range(16))
def test_each_way_of_pruning_keeps_every_solution(seed, monkeypatch):
    monkeypatch.setattr(pruning, "LOOK_AHEAD", seed % 4)
    tree, solutions = chain(np.random.default_rng(seed))
    groups = tree.problem.one_hot_groups
    for kept in (
        pruning._probe(tree, NEVER),
        pruning._along_the_chain(tree, tree.root, groups[-1], NEVER),
        pruning._along_the_chain(tree, tree.root, groups[0], NEVER),
        pruning._values_taken(tree, tree.root, NEVER, patience=1),
        pruning.used(tree, Deadline(0)),
    ):
        assert all(kept and (kept.lower <= z).all() and (z <= kept.upper).all() for z in solutions)
    found = pruning.used(tree, NEVER)
    if len(solutions):
        assert np.array(found).tolist() == [solutions.min(0).tolist(), solutions.max(0).tolist()]
    else:
        assert found is None
    branches = tree.frontier(3, NEVER)
    assert all(any(((b.lower <= z) & (z <= b.upper)).all() for b in branches) for z in solutions)


def redundant_set(random):
    """With parallel, repeated and idle parts, and a grid, so that each rule finds work."""
    base, twice = random_set(random, ng=3, nb=1), random.normal(size=(2, 1)) * [1, -2]
    incidence = np.eye(4, 3) + np.eye(4, 3, -1)
    total = base + sr.zonotope(twice, [0, 0]) + sr.sos(random.normal(size=(2, 4)), incidence)
    corner = total.sample(seed=0) - random.uniform(0.1, 1, 2)
    cut = total & sr.box(corner, corner + np.array([1.5, 40]))
    rows = [*range(cut.nc), 0]
    return sr.HybridZonotope(cut.Gc, cut.Gb, cut.c, cut.Ac[rows], cut.Ab[rows], cut.b[rows])


RULES = {
    "tidy": reduction._tidy,
    "narrow": reduction._narrow,
    "relax": reduction._relax_one_per_group,
    "eliminate": lambda whole: reduction._eliminate(whole, reduction._implied(whole, NEVER)),
    "merge": reduction._merge_columns,
    "rows": reduction._independent_rows,
    "disaggregate": disaggregated,
    "all": lambda whole: reduction.reduce(whole, NEVER),
}


@pytest.mark.parametrize("seed", range(3))
def test_each_rule_of_reduce_keeps_the_set(seed):
    random = np.random.default_rng(seed)
    given, directions = redundant_set(random), random.normal(size=(4, 2))
    truth = [milp_support(given, d) for d in directions]
    scale, shift = [((1, 1), 0), ((1e-90, 1e80), 0), ((1, 1e-6), 1e7)][seed]
    moved = np.diag(scale) @ (given + np.full(2, shift))
    for name, rule in RULES.items():
        result = sr.HybridZonotope._of(Plain(rule(moved._structure.matrices)), None)
        back = np.diag(1 / np.array(scale)) @ result + np.full(2, -shift)
        assert [milp_support(back, d) for d in directions] == pytest.approx(truth, abs=1e-5), name


@pytest.mark.parametrize("length", [1e6, 1e10, 2e11, 1e12])
def test_a_sliver_at_the_end_of_a_long_set_is_not_taken_for_a_point(length):
    for first, second in combinations([sr.box([0], [1]), sr.box([0], [length])] * 2, 2):
        if first is not second:
            sliver = first & second
            for same in (sliver.reduce(), sliver.pieces()[0]):
                lower, upper = same.bounds()
                assert lower[0] <= 1e-3 and 0.999 <= upper[0] <= 1.1
