"""Finite sets of values, conditions, open ranges and corners, wherever a set is asked for."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import symreach as sr
from symreach.algorithms.falsification.replay.precise import Precise
from symreach.algorithms.falsification.replay.start import exact_start
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.simulation.simulate import Sampler
from symreach.program.ranges import read_range

x, y, m, u, p, t = sp.symbols("x y m u p t")
STILL = sr.System({x: x, y: y})
SQUARE = sr.box({x: (0, 2), y: (0, 2)})
SMALL = {"memory_limit": 2**23}


def ends(states):
    return np.array(states.bounds()).T


def close(found, wanted, atol=1e-6):
    return np.allclose(found, wanted, rtol=0, atol=atol)


@pytest.mark.parametrize("values", [{0, 1}, frozenset({0, 1}), sp.FiniteSet(0, 1)])
def test_a_set_of_values_is_never_a_range(values):
    both = sr.box({x: (0, 1), m: values})
    assert both.contains([[0.5, 0], [0.5, 0.5], [0.5, 1]]).tolist() == [True, False, True]
    with pytest.raises(sr.ModelError, match="set of values"):
        read_range(values, "m")


def test_sets_of_values_are_a_product_and_not_a_list(tmp_path):
    bits = sr.box({f"b{i}": {0, 0.1} for i in range(40)})
    assert bits.nb <= 80
    assert bits.contains([[0.1] * 40, [0.05] * 40]).tolist() == [True, False]
    sr.box({m: {0, 1}, x: (0, 1)}).save(tmp_path / "set.npz")
    assert [0.5, 0.5] not in sr.load(tmp_path / "set.npz")


def test_graph_and_region_take_values():
    line = sr.graph(x + m, {x: (0, 1), m: {0, 4}})
    assert line.contains([[1, 4, 5], [1, 2, 3]]).tolist() == [True, False]
    assert close(ends(sr.region(m > 0.5, {m: {0, 2, 3}})), [[2, 3]])


def test_each_combination_of_values_is_an_exact_root():
    system = sr.System({x: x + p, m: m}, parameters={p: {-1, 0, 1}})
    problem, roots = starting(system._problem, {x: (0, 1), m: {0.1, Fraction(1, 3)}})
    outer = roots.outer
    assert len(outer.lo) == 6
    assert (outer.lo[:, 2] == outer.hi[:, 2]).all()
    assert sorted(outer.lo[outer.lo[:, 1] == outer.hi[:, 1], 1]) == [0.1] * 3
    assert exact_start(problem, Precise(200), np.array([0.5, 1 / 3, 1.0]), True)[1] == Fraction(
        1, 3
    )


def test_the_search_starts_only_at_the_values():
    system = sr.System({x: m * (1 - m) + p**2, m: m}, parameters={p: {-1, 1}})
    tube = system.reach({x: 0, m: {0, 1}}, 1, **SMALL)
    assert close(ends(tube[1])[0], [1, 1])
    verdict = system.verify({x: 0, m: {0, 1, 3}}, 1, safe=x > -1, **SMALL)
    assert verdict.counterexample.states[0, m] == 3


def test_too_many_combinations_are_refused():
    bits = sp.symbols("b:40")
    with pytest.raises(sr.ModelError, match="combinations"):
        sr.System({b: b for b in bits}).reach({b: {0, 1} for b in bits}, 1)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (sr.box({x: (0, 1), y: 0.1}), [0.1]),
        (sr.box({x: (0, 1), y: {0.1, 0.7}}), [0.1, 0.7]),
        (sr.box({x: (0, 1), y: 3}) | sr.box({x: (2, 3), y: 4}), [3, 4]),
        (sr.box({x: (0, 1), y: 3}).intersect_halfspaces([[1, 0]], [0.1]), [3]),
        ([x >= 0, x < 1, sp.Eq(y, 3) | sp.Eq(y, 4)], [3, 4]),
    ],
)
def test_a_coordinate_that_is_one_number_stays_that_number(given, values):
    roots = starting(STILL._problem, given)[1]
    assert sorted(roots.outer.lo[:, 1]) == sorted(roots.outer.hi[:, 1]) == values
    assert roots.error[1] == 0


def test_values_are_binary_factors_of_a_model(tmp_path):
    system = sr.System({x: x + u + p}, inputs={u: {-1, 0, 1}}, parameters={p: {0, 10}})
    system.compile({x: (-50, 50)}).save(tmp_path / "model.npz")
    model = sr.load(tmp_path / "model.npz")
    assert model.psi.nb == 4
    points = [[0, 1, 1], [0, 1, 11], [0, 0.5, 0.5], [0, 1, 6]]
    assert model.psi.contains(points).tolist() == [True, True, False, False]
    found = model.reach({x: 0}, 2)[2].contains([[2], [0.5], [10], [19]])
    assert found.tolist() == [True, False, False, True]
    assert [11] in model.successor({x: 0}, {u: {0, 1}})
    with pytest.raises(sr.DomainError, match="other values"):
        model.successor({x: 0}, {u: (0, 1)})


def test_a_domain_takes_values():
    model = sr.System({x: x / 2 + m, m: 1 - m}).compile({x: (-4, 4), m: {0, 1}})
    assert [0, 0.5, 0.5, 0.5] not in model.phi
    assert close(ends(model.reach({x: (0, 1), m: 0}, 3)[3]), [[0.5, 0.625], [1, 1]])
    assert close(ends(model.reach({x: 0, m: 0}, 3)[3]), [[0.5, 0.5], [1, 1]])
    with pytest.raises(sr.DomainError, match="leaves the domain"):
        model.successor({x: 0, m: 0.5})


@pytest.mark.parametrize("target", [{x: (1, sp.oo)}, {"x": (1, np.inf)}, x >= 1, [x > 1, x > 0]])
def test_an_open_target_reaches_past_the_domain(target, tmp_path):
    sr.System({x: 2 * x, y: 3 * y}).compile({x: (-4, 4), y: (-1, 1)}).save(tmp_path / "m.npz")
    assert close(ends(sr.load(tmp_path / "m.npz").precursor(target)), [[0.5, 4], [-1, 1]])


@pytest.mark.parametrize(
    ("other", "area"),
    [
        ({x: (1, sp.oo)}, 2),
        ({x: (5, sp.oo)}, 0),
        (x + y <= 2, 2),
        ([{y: (-np.inf, 1)}, x >= y], 1.5),
        ((np.array([1, -np.inf]), np.array([np.inf, 1])), 1),
        (sr.box([1, 1], [3, 3]).bounds(), 1),
    ],
)
def test_operands_may_be_unbounded(other, area):
    assert close(SQUARE.intersect(other).volume(), area)
    assert close(SQUARE.difference(other).volume(), 4 - area)


def test_a_curved_operand_is_outer_or_refused():
    assert np.pi <= (SQUARE & (x**2 + y**2 <= 4)).volume() <= 1.02 * np.pi
    assert SQUARE.is_subset(abs(x - y) <= 2)
    with pytest.raises(sr.ModelError, match="piecewise affine"):
        SQUARE.is_subset(x**2 + y**2 <= 7.99)


@pytest.mark.parametrize(
    ("given", "box"),
    [
        (([0, 1], [2, 3]), [[0, 2], [1, 3]]),
        ([x >= 0, y > 0, x + y <= 1], [[0, 1], [0, 1]]),
        (abs(x - 1) + abs(y) <= 1, [[0, 2], [-1, 1]]),
        (x**2 + y**2 <= 1, [[-1, 1], [-1, 1]]),
        (sp.sqrt((x - 3) ** 2 + y**2) < 2, [[1, 5], [-2, 2]]),
        (x**2 + x * y + y**2 <= 0.75, [[-1, 1], [-1, 1]]),
        ([{x: (0, 3)}, y >= 0, y <= sp.sin(x)], [[0, 3], [0, 1]]),
        ([sp.Eq(x + y, 1), x >= 0, y >= 0], [[0, 1], [0, 1]]),
    ],
)
def test_a_bounded_condition_is_an_initial_set(given, box):
    tube = STILL.reach(given, 1, **SMALL)
    (lower, upper), (low, high) = (side[1] for side in tube.bounds()), np.array(box).T
    assert tube.converged
    assert (lower <= low).all() and (high <= upper).all()
    assert (upper - lower <= 1.011 * (high - low)).all()


def test_a_disc_converges_and_its_gap_is_honest():
    turn = sr.System({x: 0.6 * x - 0.8 * y, y: 0.8 * x + 0.6 * y + 0 * p}, parameters={p: {0, 1}})
    tube = turn.reach(x**2 + y**2 < 1, 5, **SMALL)
    lower, upper = tube.bounds()
    assert tube.converged
    assert (lower <= -1).all() and (upper >= 1).all()
    assert (upper - lower - tube.gap <= 2).all()


def test_roots_hold_the_set_and_starts_lie_in_it():
    problem, roots = starting(STILL._problem, [x**2 + y**2 < 1, x**2 + y**2 > 0.25, x > 0])
    random = np.random.default_rng(0)
    chosen = np.repeat(np.arange(len(roots.centres)), 4)
    for a, b in roots.states(chosen, random.choice([-1.0, 1.0], (2, len(chosen)))).T.tolist():
        assert a > 0 and 0.25 < Fraction(a) ** 2 + Fraction(b) ** 2 < 1
    angles = random.uniform(-np.pi / 2, np.pi / 2, 500)
    edge = np.c_[np.cos(angles), np.sin(angles)] * random.choice([0.5, 1], (500, 1))
    factors = (edge[:, None] - roots.centres) / roots.generators.sum(axis=2)
    cut = ((roots.normals * factors[:, :, None]).sum(axis=3) <= roots.offsets).all(axis=2)
    assert (cut & (np.abs(factors) <= 1).all(axis=2)).any(axis=1).all()
    assert exact_start(problem, Precise(200), np.array([1.0, 0.0]), True) is None


def test_a_counterexample_meets_the_initial_condition():
    verdict = STILL.verify(x**2 + y**2 < 1, 1, safe=x + y < 1.41, **SMALL)
    assert (verdict.counterexample.states[0] ** 2).sum() < 1
    half_open = [x >= 0, x < 1, sp.Eq(y, 0)]
    assert STILL.verify(half_open, 1, safe=x < 1, **SMALL).status != "violated"


def test_a_condition_is_a_domain():
    model = sr.System({x: x / 2, y: y / 2}).compile([x >= 0, y >= 0, x + y <= 1])
    assert model.phi.contains([[1, 0, 0.5, 0], [1, 1, 0.5, 0.5]]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({x: set(), y: 0}, "empty"),
        ({x: (0, sp.oo), y: 0}, "range of x .* unbounded above"),
        ([x >= 0, x <= 1, y >= x], "limits y from above"),
        (x**2 - y**2 <= 1, "limits x"),
        ([x**2 + y**2 <= 1, u > 0], "reads u"),
        ([x > 1, x < 0, sp.Eq(y, 0)], "empty"),
        ([x > 0, x == y], "already False"),
        (([0], [1]), "dimension 1"),
        ([(0, 1), (2, 3)], "must be a HybridZonotope"),
    ],
)
def test_what_is_no_bounded_set_is_refused(given, complaint):
    for use in (lambda: STILL.reach(given, 1), lambda: STILL.compile(given)):
        with pytest.raises(sr.ModelError, match=complaint):
            use()


def test_compile_takes_the_range_of_time():
    system = sr.System({x: x + t}, time=t, dt=0.1)
    with pytest.raises(sr.ModelError, match="needs its range"):
        system.compile({x: (-5, 5)})
    model = system.compile({x: (-5, 5), t: (0, 0.3)})
    assert close(ends(model.reach({x: 0}, 4)[4]), [[0, 1.2]])
    with pytest.raises(sr.DomainError, match="At step 4, the time"):
        model.reach({x: 0}, 5, check=False)
    with pytest.raises(sr.DomainError, match="At step 0"):
        system.compile({x: (-5, 5), t: (1, 2)}).reach({x: 0}, 1)


def test_a_time_that_is_not_read_needs_no_range():
    system = sr.System({x: x / 2}, time=t)
    for domain in ({x: (-1, 1)}, {x: (-1, 1), t: (0, 1)}):
        assert close(ends(system.compile(domain).reach({x: 1}, 3)[3]), [[0.125, 0.125]])


def test_a_law_reads_only_the_values_of_a_disturbance():
    system = sr.System({x: u}, control={u: 2 * m}, disturbances={m: {0, 1}})
    model = system.compile({x: (-3, 3)})
    assert model.theta.contains([[0, 2], [0, 1]]).tolist() == [True, False]
    assert model.phi.contains([[0, 2], [0, 1]]).tolist() == [True, False]


def test_an_irrational_value_is_not_lost():
    tube = STILL.reach([sp.Eq(x, sp.pi) | sp.Eq(x, 0), sp.Eq(y, 0.1)], 1, **SMALL)
    assert close(ends(tube[1]), [[0, np.pi], [0.1, 0.1]])


def test_a_start_from_conditions_is_pickled_and_sampled():
    problem, roots = pickle.loads(pickle.dumps(starting(STILL._problem, x**2 + y**2 <= 1)))
    assert (roots.states(np.array([0]), np.ones((2, 1))) ** 2).sum() <= 1
    assert (Sampler(problem, roots, 0)(5)[0] ** 2).sum(axis=1).max() <= 1.01
