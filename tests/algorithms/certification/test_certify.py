"""Each kind of verdict gets a certificate that is accepted, or an error that says why not."""

import math
import pickle
import sys
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
import sympy as sp
from certificates import certified, claim, network, status
from examples import START, pendulum, u, w, x, x2, y
from scipy import optimize
from scipy.special import sici

import symreach as sr
from symreach.algorithms.certification import certify
from symreach.algorithms.certification.bench import Bench
from symreach.algorithms.certification.subjects import Subject
from symreach.algorithms.certification.trials import Trial
from symreach.algorithms.initial_set.roots import starting
from symreach.algorithms.limits import Limits
from symreach.checker.proving.cells import Grid
from symreach.checker.proving.sweep import Course
from symreach.checker.reading.proof import Accuracy
from symreach.checker.semantics.nodes import Graph
from symreach.checker.semantics.scope import Scope
from symreach.common.budget import Deadline

pytestmark = pytest.mark.slow

t, m, k = sp.symbols("t m k")
level, count = sp.Symbol("level", positive=True), sp.Symbol("count", integer=True)
third, S = sp.Rational(1, 3), sr.System
BOX = {x: (-1, 1), y: (-1, 1)}


def exact(rates, dt, **parts):
    return S.discretize(rates, dt, method="exact", **parts)


def thermostat():
    relay = sp.Piecewise((1, x < 0), (0, x > 1), (m, True))
    return S({x: x + 0.3 * m - 0.11 + w, m: relay}, disturbances={w: (-0.01, 0.02)})


def turning():
    return S({x: 0.6 * x - 0.7 * y, y: 0.7 * x + 0.6 * y + w}, disturbances={w: (-0.01, 0.01)})


# The system, the start and the steps; a claim that is true, and one that is false.
QUESTIONS = {
    "the paper's pendulum": lambda: (pendulum(), START, 12, abs(x2) <= 6.51, abs(x2) <= 6.4),
    "parameters and sets of values": lambda: (
        S({x: k * x + u}, parameters={k: (0.5, 0.9)}, inputs={u: {-1, 1}}),
        {x: {0, third}},
        3,
        x < 3,
        x < 2.9,
    ),
    "a counter": lambda: (
        S({count: sp.Mod(count + 1, 3), x: x + sp.Piecewise((1, sp.Eq(count, 0)), (0, True))}),
        {count: {0, 1}, x: 0},
        9,
        x <= 3,
        x < 3,
    ),
    "a relay for many steps": lambda: (thermostat(), {x: (0.3, 0.5), m: 0}, 40, x < 1.6, x < 1.3),
    "a saturation": lambda: (
        S({x: sr.saturate(3 * x, -third, third)}),
        {x: (-0.25, 0.25)},
        2,
        abs(x) < 0.34,
        abs(x) < third,
    ),
    "a guard": lambda: (
        S({x: sp.Piecewise((sp.sqrt(x), x > 0), (-x, True))}),
        {x: (-0.5, 0.81)},
        1,
        x < 0.91,
        x < 0.89,
    ),
    "a sign": lambda: (
        S({level: level / 2 + level**2 / 9}),
        {level: (1, 2)},
        3,
        level < 2.1,
        level > 0.3,
    ),
    "tables": lambda: (
        S(
            {
                x: sr.interp((x, y), ([0, 1], [0, 2]), [[0, 1], [2, -1]]),
                y: sr.interp(x, [0, 0.5], [0, 2], "previous"),
            }
        ),
        BOX,
        2,
        x < 2.01,
        x < 1.99,
    ),
    "a network and an argmax": lambda: (
        S({x: x / 2 + sp.Array([-1, 1])[sr.argmax([network()(x, y)[0], y])] / 4, y: x}),
        BOX,
        2,
        abs(x) < 1.01,
        abs(x) < 0.99,
    ),
    "the time": lambda: (
        S.discretize({x: 1 - x}, 0.1, method="rk4", substeps=2, time=t),
        {x: (0, 0.1)},
        5,
        (t < 0.3) | (x > 0.25),
        (t < 0.3) | (x > 0.26),
    ),
    "a flow, up to a time": lambda: (
        exact({x: 1 - x}, 0.1, time=t),
        {x: (0, 0.1)},
        5,
        (t < 0.3) | (x > 0.25),
        (t < 0.25) | (x > 0.25),
    ),
    "a flow with a kink, a law and a disturbance": lambda: (
        exact(
            {x: y, y: -abs(x) + u + w},
            1,
            control={u: -sp.sign(y) / 9},
            disturbances={w: (-0.1, 0.1)},
        ),
        {x: (-0.3, -0.2), y: 1},
        2,
        x < 1.2,
        x < 0.9,
    ),
    "a disturbance at an instant": lambda: (
        exact({x: u}, 1, control={u: w}, disturbances={w: (-1, 1)}),
        {x: 0},
        1,
        abs(u - w) <= 2.1,
        abs(u - w) <= 1,
    ),
    "a length that is a parameter": lambda: (
        exact({x: -x}, k, parameters={k: (0.5, 1)}),
        {x: 1},
        2,
        x > 0.13,
        x > 0.14,
    ),
    "a triangle": lambda: (
        S({x: x + y, y: y}),
        [x >= 0, y >= 0, x + y <= 1],
        1,
        x < 1.01,
        x < 0.99,
    ),
    "a flow from a triangle": lambda: (
        exact({x: y, y: -sp.sin(x)}, 0.5),
        [x >= 0, y >= 0, x + y <= 1],
        3,
        x < 1.1,
        x < 0.9,
    ),
    "a slanted start": lambda: (
        S({x: x / 2, y: y}),
        [y >= x / 2 - 1, y <= x / 3 + 1, x >= 0],
        2,
        x < 13,
        x < 11,
    ),
    "one trajectory for many steps": lambda: (
        S({x: 0.9 * x + 0.1 * y, y: 0.9 * y - sp.sin(x) / 9}),
        {x: third, y: third},
        120,
        x < 1,
        x > 0,
    ),
    "a quantiser": lambda: (
        S({x: x + y / 20, y: y + (sp.sin(x) + sp.floor(-16 * x - 10 * y) / 4) / 20}),
        {x: (0.3, 0.5), y: 0},
        80,
        x < 0.6,
        x > 0.2,
    ),
    "for ever, with a time that nothing reads": lambda: (
        S({x: x / 2}, time=sp.Symbol("t", nonnegative=True)),
        {x: (0, 1)},
        math.inf,
        x < 2,
        x > 0.1,
    ),
    "a flat set": lambda: (S({x: x + y, y: y}), [BOX, sp.Eq(x + y, 1)], 1, x < 1.1, x < 0.9),
    "a polytope": lambda: (
        S({x: x + y, y: y}),
        sr.polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]),
        1,
        x < 1.05,
        x < 0.95,
    ),
    "a union": lambda: (
        S({x: 1 / x}),
        sr.box([1], [2]) | sr.box([-2], [-1]),
        1,
        abs(x) > 0.45,
        x > -1.5,
    ),
    "a union of many boxes": lambda: (
        S({x: x + 0.5, y: y / 2}),
        sr.box([0, 0], [0.5, 1]).union(*(sr.box([i, 0], [i + 0.5, 1]) for i in range(1, 8))),
        3,
        x < 9.1,
        x < 8.9,
    ),
    "a piece that rounding would empty": lambda: (
        S({x: x + y, y: y}),
        sr.zonotope([[1, 1], [0, 1]], [0, 0]) | sr.polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]),
        1,
        x < 3.1,
        x < 2.9,
    ),
    "for ever": lambda: (turning(), BOX, math.inf, x < 1.4, x < 1.2),
    "for ever, at a limit": lambda: (S({x: x / 2}), {x: (4, 8)}, math.inf, x >= 0, x > 1e-30),
    "for ever, with a relay": lambda: (
        thermostat(),
        {x: (0.3, 0.5), m: 0},
        math.inf,
        x < 1.7,
        x < 1.3,
    ),
    "for ever, without bounds": lambda: (S({x: x / 2, y: y + 1}), BOX, math.inf, sp.true, y < 50),
    "a flow for ever": lambda: (
        exact({x: y, y: -x - y}, 1),
        {x: (0, 0.1), y: 1},
        math.inf,
        x < 0.7,
        x < 0.55,
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_safety_is_certified_both_ways(name, tmp_path):
    system, start, steps, *claims = QUESTIONS[name]()
    for safe, wanted in zip(claims, ("verified", "violated"), strict=True):
        verdict = system.verify(start, steps, safe=safe)
        assert verdict.status == wanted
        certified(verdict, tmp_path)


@pytest.mark.parametrize("steps", [30, math.inf])
@pytest.mark.parametrize("is_flow", [False, True])
def test_a_goal_is_certified_both_ways(steps, is_flow, tmp_path):
    system = (
        exact({x: 1 - x}, 0.5) if is_flow else S({x: 0.6 * x + w}, disturbances={w: (0.4, 0.45)})
    )
    for goal, wanted in ((x < 1.2, "verified"), (x < 0.9, "violated")):
        verdict = system.verify({x: (3, 9)}, steps, safe=x > 0, goal=goal)
        assert verdict.status == wanted
        certified(verdict, tmp_path)


@pytest.mark.parametrize("safe", [y < 0.2, y > 0.05, x < 0.9, x > 0.3, x < 0.5], ids=str)
def test_a_counterexample_may_start_at_a_corner_of_a_tubes_set(safe, tmp_path):
    start = S({x: x + y / 10, y: y / 2}).reach({x: (0.1, 0.9), y: (0, 1)}, 2)[2]
    verdict = S({x: x, y: y}).verify(start, 1, safe=safe)
    assert verdict.status == "violated"
    certified(verdict, tmp_path)


def test_a_counterexample_is_followed_in_exact_numbers(tmp_path):
    verdict = S({x: sp.Mod(2 * x, 1)}).verify({x: sp.Rational(1, 2**70)}, 80, safe=x < 0.5)
    assert verdict.step == 69
    certified(verdict, tmp_path)


@pytest.mark.parametrize(
    ("system", "start", "safe"),
    [
        (S({x: 3 * x}, control={u: sr.saturate(x, -third, third)}), {x: (-1, 1)}, abs(u) <= third),
        (S({x: x + y, y: 0}), [BOX, x + y <= 1], x <= 1),
        (S({x: 0}), {x: sp.Interval.open(0, 1)}, x < 1),
        (S({x: y, y: y}), BOX, 2 * sp.sin(x) - 2 * sr.saturate(sp.sin(x), -4, 4) >= 0),
    ],
)
def test_the_checker_proves_a_limit_that_is_attained(system, start, safe, tmp_path):
    question = starting(system._asked(1, safe=safe), start)
    entries = certify.Certification(*question, None, Limits(Deadline(None), 10**5)).entries()
    assert status(entries, tmp_path) == 0


def halving():
    return S({x: x / 2}).verify({x: (1, 2)}, 3, safe=x > 0)


def test_what_cannot_be_certified_says_why_and_leaves_the_file_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("symreach.model.custom.USER_FUNCTIONS", registered := {})
    monkeypatch.setattr("symreach.model.reader.USER_FUNCTIONS", registered)
    sr.register_function(sp.Si, value=lambda z: sici(z)[0], derivative=sp.sinc)
    (path := tmp_path / "proof.npz").write_text("earlier")
    with pytest.raises(sr.ModelError, match="Si is a registered function"):
        S({x: u}, control={u: sp.Si(x)}).verify({x: (0, 1)}, 1, safe=x < 2).certify(path)
    with pytest.raises(sr.ModelError, match='"unknown" verdict claims nothing'):
        pendulum().verify(START, 12, safe=abs(x2) <= 6.51, time_limit=0).certify(path)
    with pytest.raises(sr.SolverError, match="Raise time_limit"):
        halving().certify(path, time_limit=0)
    with pytest.raises(sr.SolverError, match="Raise memory_limit"):
        pendulum().verify(START, 12, safe=abs(x2) <= 6.51).certify(path, memory_limit=5000)
    with pytest.raises(sr.SolverError, match="at step 1, it may not be safe"):
        entropy = sp.Piecewise((x * sp.log(x), x > 0), (0, True))
        S({x: entropy}).verify({x: (0, 1)}, 1, safe=x > -1).certify(path)
    with pytest.raises(sr.FormatError, match=r"certificate as .npz"):
        halving().certify(tmp_path / "proof.json")
    with pytest.raises(FileNotFoundError):
        halving().certify(tmp_path / "none" / "proof.npz", time_limit=0)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_the_clock_is_read_at_each_step_so_a_limit_ends_a_long_proof(tmp_path, clock):
    verdict = S({x: x / 2}).verify({x: (1, 2)}, 2000, safe=x < 3)
    clock.tick, began = 1.0, clock.now
    with pytest.raises(sr.SolverError, match="time limit"):
        verdict.certify(tmp_path / "proof.npz", time_limit=100)
    assert clock.now - began < 110


def long_formula():
    terms = (sp.sin(i * x + y) / i**3 for i in range(1, 150))
    return S({x: x / 2 + sp.Add(*terms) / 9, y: y / 2}).verify(BOX, 1, safe=x < 5)


def many_cells():
    return turning().verify(BOX, math.inf, safe=x < 1.4)


@pytest.mark.parametrize("verdict_of", [long_formula, many_cells])
def test_little_is_done_between_two_readings_of_the_clock(verdict_of, clock):
    verdict, calls = verdict_of(), Counter()
    asked, limits = verdict._asked, Limits(Deadline(None))
    search = certify.Certification(asked.problem, asked.roots, None, limits)
    counted = {Graph.node.__code__, Scope._evaluated.__code__, Grid.parts.__code__}

    def count_call(frame, *_):
        calls[clock.readings] += frame.f_code in counted

    sys.settrace(count_call)
    try:
        search.entries()
    finally:
        sys.settrace(None)
    assert calls.total() > 1000 and max(calls.values()) < 100


def test_a_batch_from_a_start_of_many_variables_keeps_to_its_memory():
    start = sr.zonotope(np.random.default_rng(0).normal(size=(2, 400)), [0, 0])
    subject = Subject(claim(S({x: y, y: x}), start, 1, safe=x < 9).tobytes(), "claim")
    bench = Bench(subject, Accuracy(24, 1, np.ones(1, int)), 0, Limits(Deadline(None)).pool())
    tracemalloc.start()
    try:
        bench.run([Trial(Course(True, 0, 0, 0, False), {})] * bench.size(is_start=True))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 2**25 < peak < 2**28


def test_the_solvers_of_a_start_stop_at_the_time_limit(monkeypatch, tmp_path):
    for name in ("linprog", "milp"):
        monkeypatch.setattr(optimize, name, Mock(wraps=getattr(optimize, name)))
    for name, safe in (("a slanted start", x < 13), ("a polytope", x < 0.95)):
        system, start, steps, *_ = QUESTIONS[name]()
        system.verify(start, steps, safe=safe).certify(tmp_path / "proof.npz", time_limit=7)
    for solver in (optimize.linprog, optimize.milp):
        assert {call.kwargs["options"]["time_limit"] for call in solver.call_args_list} == {7}


def test_a_worker_asks_for_no_more_nodes_however_many_tasks_it_gets():
    sent = pickle.dumps(
        Subject(claim(S({x: x / 2}), {x: (0, 1)}, 3, safe=x < 2).tobytes(), "claim")
    )
    requests = set()
    for _ in range(3):
        subject = pickle.loads(sent)
        assert subject.owed.ranges
        requests.add(subject.dynamics.ops._requests)
    assert len(requests) == 1


def test_workers_and_progress_give_the_same_proof(tmp_path, capsys):
    verdict = pendulum().verify(START, 12, safe=abs(x2) <= 6.51)
    alone = certified(verdict, tmp_path, progress=True)
    assert "pieces" in capsys.readouterr().err
    with ThreadPoolExecutor(2) as threads:
        shared = [
            certified(verdict, tmp_path, **own) for own in ({"workers": 2}, {"executor": threads})
        ]
    assert all(np.array_equal(alone[key], own[key]) for own in shared for key in alone)


def test_verify_does_none_of_the_work_of_certify(monkeypatch, tmp_path):
    monkeypatch.setattr(certify, "claim_text", None)
    verdict = halving()
    with pytest.raises(TypeError):
        verdict.certify(tmp_path / "proof.npz")
