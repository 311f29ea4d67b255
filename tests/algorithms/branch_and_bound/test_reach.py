"""`System.reach`: sound at any limit, and within its tolerance when it says so."""

import _thread
import math
import warnings

import numpy as np
import pytest
import sympy as sp
from examples import (
    JUMPING,
    KINKED,
    SMOOTH,
    START,
    numeric,
    p,
    pendulum,
    pendulum_paths,
    random_formula,
    random_points,
    u,
    w,
    x,
    y,
    z,
)
from oracles import plain
from scipy.spatial import KDTree

import symreach as sr
from benchmarks import problems
from symreach.algorithms.branch_and_bound import strategy
from symreach.algorithms.branch_and_bound.methods.cutoff import CutoffTightening
from symreach.algorithms.branch_and_bound.methods.merging import GridMerging
from symreach.algorithms.branch_and_bound.options import SearchOptions
from symreach.algorithms.branch_and_bound.strategy import Strategy

pytestmark = pytest.mark.slow


def assert_holds(tube, paths, members=40):
    lower, upper = tube.bounds()
    spare = 1e-11 * (1 + np.abs(paths))  # the simulation is rounded too
    assert ((lower[:, None] - spare <= paths) & (paths <= upper[:, None] + spare)).all()
    for k in sorted({0, 1, len(tube) // 2, len(tube) - 1}):
        assert tube[k].contains(paths[k, :members]).all()


def random_problem(seed):
    random = np.random.default_rng(seed)
    states, unary = (x, y, z)[: 1 + seed % 3], SMOOTH + KINKED + (JUMPING if seed % 2 else [])
    others = ((), (w,), (p,), (w, p))[seed // 3 % 4]
    rows = {
        s: 0.4 * random_formula(random, states, 0, unary)
        + 0.3 * sp.tanh(random_formula(random, states + others, 2, unary))
        for s in states
    }
    rows[x] += (
        0.3
        * random_formula(random, states + others, 1, [*unary[:5], *KINKED[:2]])
        / (1 + sum(s**2 for s in states))
    )
    start = {s: tuple(np.sort(random.uniform(-1, 1, 2))) for s in states}
    steps, count = int(random.integers(3, 9)) + 50 * (seed % 10 == 5), 400
    update, path, constant = (
        numeric((*states, w, p), rows.values()),
        [random_points(random, start.values(), count)],
        random_points(random, [(0.5, 0.8)], count),
    )
    for _ in range(steps):
        path.append(
            update(np.hstack([path[-1], random_points(random, [(-0.2, 0.1)], count), constant]))
        )
    system = sr.System(
        rows,
        disturbances={w: (-0.2, 0.1)} if w in others else None,
        parameters={p: (0.5, 0.8)} if p in others else None,
    )
    return system, start, steps, np.array(path)


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize("seed", range(48))
def test_no_trajectory_of_a_random_system_escapes_whatever_the_time_limit(seed, clock):
    clock.tick = 0.01
    system, start, steps, paths = random_problem(seed)
    for time_limit in (0, 0.03, 0.5):
        assert_holds(system.reach(start, steps, time_limit=time_limit), paths)


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize(
    "methods",
    [(GridMerging(12, math.inf), GridMerging(20)), (CutoffTightening(),)],
    ids=["merge", "cutoff"],
)
@pytest.mark.parametrize("seed", range(100, 124))
def test_each_method_for_a_stalled_search_is_sound(seed, methods, monkeypatch, clock):
    clock.tick = 0.01
    forced = Strategy(when_stalled=methods, options=SearchOptions(patience=0))
    monkeypatch.setattr(strategy, "GENERAL", forced)
    system, start, steps, paths = random_problem(seed)
    assert_holds(system.reach(start, steps, rtol=0.002, time_limit=0.6), paths)


@pytest.mark.parametrize("make", problems.FROM_THE_LITERATURE + problems.FURTHER)
def test_real_models_converge_around_their_trajectories(make):
    problem = make()
    paths = problem.simulate(*problem.draw(2000, seed=0))
    atol = 1e-4 * np.ptp(paths[-1], axis=0).max()
    tube = problem.system().reach(problem.initial, problem.steps, atol=atol, time_limit=None)
    lower, upper = tube.bounds()
    assert tube.converged and (tube.gap <= 1.001 * atol + 0.01 * (upper - lower)).all()
    assert_holds(tube, paths)


def test_the_gap_is_honest():
    tube, paths = pendulum().reach(START, 12, rtol=0.002), pendulum_paths(400_000, 12)
    lower, upper = tube.bounds()
    excess = upper - lower - np.ptp(paths, axis=1)
    assert (excess <= tube.gap + 2e-4 * (upper - lower)).all() and (excess >= 0).all()
    assert upper[12] == pytest.approx([0.0953, 0.2522], abs=6e-4)


@pytest.mark.parametrize(
    "make",
    [problems.henon, problems.two_equilibria, problems.van_der_pol, problems.predator_prey],
)
def test_the_last_set_follows_the_shape(make):
    problem = make()
    cloud = problem.simulate(*problem.draw(20_000, seed=0))[-1]
    last, low, width = (
        problem.system().reach(problem.initial, problem.steps)[-1],
        cloud.min(axis=0),
        np.ptp(cloud, axis=0),
    )
    grid = np.random.default_rng(0).random((2000, 2))
    far = grid[KDTree((cloud - low) / width).query(grid)[0] > 0.12]
    assert len(far) > 100 and not last.contains(low + far * width).any()


@pytest.mark.parametrize(
    "make", [problems.reactor, problems.two_equilibria, problems.shaken_friction, problems.lorenz]
)
def test_a_tubes_matrices_describe_the_same_set(make):
    problem = make()
    states = problem.system().reach(problem.initial, problem.steps, rtol=0.05)[problem.steps // 3]
    random = np.random.default_rng(0)
    points = np.vstack(
        [states.sample(3, seed=0), random.uniform(*states.bounds(), (5, states.dim))]
    )
    bare = plain(states)  # HiGHS has a clock of its own
    assert bare.contains(points, time_limit=None).tolist() == states.contains(points).tolist()
    d = random.normal(size=states.dim)
    assert bare.support(d, time_limit=None) == pytest.approx(states.support(d), abs=1e-5)


@pytest.mark.parametrize(
    "start",
    [
        sr.polytope(vertices=[[0, 0], [1, 0], [0, 1]]),
        sr.zonotope([[0.5, 0.1, 0], [0.5, 0, 0.2]], [0, 0]),
        sr.polytope(vertices=[[0, 1], [1, 0]]),
        sr.box([0, 0], [0.2, 0.2]) | sr.box([-1, -1], [-0.8, -0.9]),
    ],
)
def test_an_initial_set_of_any_shape(start):
    system = sr.System({x: x + 0.3 * y, y: y + 0.3 * (x * y - sp.sin(2 * x))})
    corners = np.vstack(start.vertices())
    edges = [
        a + t * (b - a)
        for part in start.vertices()
        for a, b in zip(part, np.roll(part, 1, axis=0), strict=True)
        for t in np.linspace(0, 1, 200)
    ]
    tube, paths = (
        system.reach(start, 6),
        system.simulate(np.vstack([corners, start.sample(500, seed=0), edges]), 6),
    )
    assert_holds(tube, paths)
    assert (np.subtract(*tube.bounds()[::-1]) <= 1.012 * np.ptp(paths, axis=1) + 1e-4).all()


def test_a_root_that_a_real_trajectory_leaves_is_a_domain_error():
    h = sp.Symbol("h")
    with pytest.raises(
        sr.DomainError, match=r"At step 2, sqrt\(h\) in the update of h needs h >= 0"
    ):
        sr.System({h: h - sp.sqrt(h) / 2}).reach({h: (0.04, 1)}, 3)


@pytest.mark.parametrize(
    ("row", "shown"),
    [
        (1 / (x - 0.3217), "pole"),
        (sp.tan(3 * x + y), "poles"),
        (1 / ((x - 0.3217) ** 2 + (y - 0.1) ** 2), "pole"),
        (sp.log((x - 0.3217) ** 2), "log"),
        (sp.Piecewise((x, x < 0.4), (y, x > 0.4001)), "one of its conditions"),
        (sp.exp(9 * x), "grows past"),
    ],
)
def test_a_pole_or_gap_that_a_real_trajectory_meets_is_a_domain_error(row, shown):
    with pytest.raises(sr.DomainError, match=shown):
        sr.System({x: row, y: y}).reach({x: (0, 1), y: (0, 1)}, 3 if shown == "grows past" else 1)


def test_a_pole_that_only_the_approximation_touches_is_refined_away():
    system = sr.System(
        {
            x: 1 / (1.05 + sp.sin(3 * x) * sp.cos(3 * x) + x * (1 - x) - 0.6),
            y: sp.sqrt(x * x * x - x + 0.39),
        }
    )
    tube = system.reach({x: (0, 1), y: 0}, 1)
    assert tube.converged
    assert_holds(tube, system.simulate({x: np.linspace(0, 1, 1001), y: 0}, 1), 1001)
    assert sr.System({x: sp.sqrt(x) * u}, inputs={u: (0, 1)}).reach({x: (0, 1)}, 5).converged


def test_at_a_limit_the_tube_is_sound_and_the_warning_names_the_remedy():
    problem = problems.henon()
    problem.steps = 40
    paths = problem.simulate(*problem.draw(500, seed=0))
    for limits, remedy in (
        ({"time_limit": 0}, "Raise time_limit"),
        ({"memory_limit": 1000}, "Raise memory_limit"),
    ):
        with pytest.warns(sr.LooseResultWarning, match=remedy) as caught:
            tube = problem.system().reach(problem.initial, 40, **limits)
        assert not tube.converged and caught[0].filename == __file__
        assert_holds(tube, paths)


def test_no_steps_and_no_uncertainty():
    assert pendulum().reach(START, 0).bounds().upper == pytest.approx(np.array([[np.pi, 0.1]]))
    tube = sr.System({x: sp.cos(x), y: 2}).reach({x: 1, y: 0}, 30)
    assert tube.converged and tube[30].bounds().upper == pytest.approx([0.739087, 2], abs=1e-5)


def test_a_seeded_run_is_reproducible_with_any_number_of_workers():
    problem = problems.enzymes()
    runs = [
        problem.system().reach(problem.initial, 40, rtol=0.002, workers=workers, time_limit=None)
        for workers in (None, 2)
    ]
    assert (np.array(runs[0].bounds()) == np.array(runs[1].bounds())).all() and (
        runs[0].gap == runs[1].gap
    ).all()


@pytest.mark.parametrize("workers", [None, 2])
def test_ctrl_c_stops_a_search_that_has_no_limit(workers, clock):
    problem = problems.lorenz()
    clock.on_reading = lambda: clock.readings == 20 and _thread.interrupt_main()
    with pytest.raises(KeyboardInterrupt):
        problem.system().reach(problem.initial, 2000, time_limit=None, workers=workers)
    assert pendulum().reach(START, 12, workers=workers, time_limit=None).converged


def test_a_bar_is_shown_on_request_and_nothing_otherwise(capfd):
    pendulum().reach(START, 12)
    assert capfd.readouterr() == ("", "")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pendulum().reach(START, 12, progress=True)
    assert "refining" in capfd.readouterr().err


def test_a_disturbed_model_whose_first_sweeps_overflow_is_split_until_they_do_not():
    cells, food, feed, rate = sp.symbols("X S S_in mu")
    growth, flow = rate * food / (0.2 + food), sr.saturate(0.45 - 0.5 * food, 0, 0.6)
    reactor = sr.System.discretize(
        {cells: (growth - flow) * cells, food: flow * (feed - food) - 2 * growth * cells},
        0.05,
        disturbances={feed: (4.8, 5.2)},
        parameters={rate: (0.48, 0.52)},
    )
    start = {cells: (1, 1.5), food: (1, 2)}
    lower, upper = reactor.reach(start, 200, rtol=0.1).bounds()
    paths = reactor.simulate(sr.box(start).sample(500, seed=0), 200, seed=0)
    assert ((lower[:, None] <= paths) & (paths <= upper[:, None])).all() and lower[-1, 1] > 0.25
