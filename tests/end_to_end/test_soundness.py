"""Small systems that once got a false answer, a slice of the random ones, and the last defence."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from examples import u, w, x, y
from flint import arb
from oracles import in_arb
from trees import precise_value

import symreach as sr
from benchmarks import soundness
from symreach.algorithms.falsification.replay.precise import Precise, to_float
from symreach.errors import ContradictionError
from symreach.kernel import quadratic

pytestmark = pytest.mark.slow

loose = pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
BRIEFLY = {"time_limit": None, "memory_limit": 100_000}
RAMP = sp.Piecewise((x**2, x > 0), (0, True))


@pytest.mark.parametrize("seed", [*range(90), 5062, 5121, 5140])
def test_a_random_system_has_no_escape_wrong_verdict_or_crash(seed):
    assert soundness.check(seed)["trajectories"] > 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", soundness.KINDS)
def test_a_random_plant_of_each_kind_has_no_escape_wrong_verdict_or_crash(kind, seed):
    assert soundness.check_kind(kind, seed).keys() > {"systems"}


def test_an_estimate_with_a_pole_in_a_branch_not_taken_gives_no_numpy_warning():
    assert soundness.check_kind("estimates", 1341)["records"] == 1


def test_a_curved_branch_says_nothing_where_it_is_not_taken():
    noise, start = {w: (0, 0.01)}, {x: (-1, 1)}
    tube = sr.System({x: RAMP - x + w}, disturbances=noise).reach(start, 1)
    assert tube.converged and 1.01 <= tube.bounds().upper[1, 0] < 1.02
    spike = sp.Max(0, 0.2 - 1000 * abs(x + 0.95))
    spiked = sr.System({x: RAMP - x + w + spike}, disturbances=noise)
    found = spiked.verify(start, 1, safe=x <= 1.1).counterexample
    assert found.states[0, 0] == pytest.approx(-0.95, abs=1e-4)
    spring = sr.System.discretize(
        {x: y, y: -y / 2 - RAMP + w}, 0.5, disturbances={w: (-0.05, 0.05)}
    )
    assert -2.23 < spring.reach({x: (-1, 1), y: (-1, 1)}, 3).bounds().lower[3, 0] <= -2.190625


@loose
@pytest.mark.parametrize(
    ("row", "start", "reached"),
    [
        (1e140 * x**2, 1e-165, 4e-50),
        (1e140 * x * (x + y), 1e-165, 4e-50),
        (1e140 * x**3, 1e-110, 8e-50),
        (1e140 * x ** sp.Rational(3, 2), 1e-140, 2.82e70),
    ],
)
def test_a_value_that_underflows_is_not_taken_for_zero(row, start, reached):
    tube = sr.System({x: row, y: 1e140 * x}).reach({x: (start, 2 * start), y: 0}, 2, **BRIEFLY)
    assert tube.bounds().upper[2, 1] >= reached


@pytest.mark.parametrize(
    ("row", "ends"),
    [
        (1 / (1 + sp.exp(-240 * x)), (0, 1)),
        (1 / (1 + sp.exp(-2400 * x) + x**2), (0, 1)),
        (sp.atan(sp.sinh(900 * x)), (-np.pi / 2, np.pi / 2)),
        (sp.Min(sp.exp(900 * x), 2), (0, 2)),
    ],
)
def test_a_value_that_overflows_on_the_way_leaves_the_result_bounded(row, ends):
    tube = sr.System({x: row}).reach({x: (-1, 1)}, 1)
    assert tube.converged and np.ravel(tube.bounds())[1::2] == pytest.approx(ends, abs=0.011)


@pytest.mark.parametrize("period", [3, 5, 7, 49, 360])
def test_simulation_keeps_whole_numbers_whole(period):
    counts = sr.System({x: sp.Mod(x + 1, period), y: sp.floor((x + 1) / period)}).simulate(
        [0, 0], 800
    )
    assert (counts[:, 0] == np.arange(801) % period).all()
    assert (counts[1:, 1] == (counts[1:, 0] == 0)).all()


@loose
@pytest.mark.parametrize(
    ("rows", "start", "steps", "true"),
    [
        (
            {y: sp.Piecewise((0, sp.Eq(sp.Mod(x, 5), 0)), (y + 1, True)), x: x + 1},
            {x: 0, y: 0},
            20,
            4,
        ),
        ({x: sp.sign(x - y), y: y}, sr.polytope(vertices=[[0, 0], [1, 1]]), 1, 0),
        ({x: (1 - sp.cos(x)) / x**2}, {x: (1e-8, 1e-7)}, 1, 0.5),
        ({x: (x - sp.sin(x)) / x**3}, {x: (1e-8, 1e-7)}, 1, 1 / 6 - 5e-17),
        ({x: sp.sign(3 * x - 1)}, {x: sp.Rational(1, 3)}, 1, 0),
    ],
)
def test_the_gap_rests_only_on_real_trajectories(rows, start, steps, true):
    """The true range is a point, or nearly, so all of the width must be owned up to."""
    tube = sr.System(rows).reach(start, steps, **BRIEFLY)
    lower, upper = (end[-1, 0] for end in tube.bounds())
    assert lower <= true <= upper and tube.gap[-1, 0] >= upper - lower - 1e-14
    assert not tube.converged or upper - lower < 1e-3


def test_a_counterexample_starts_from_the_exact_number_that_was_given():
    third = sp.Rational(1, 3)
    system = sr.System({x: x, y: w}, disturbances={w: third})
    for safe in (3 * x >= 1, 3 * y >= 1):
        assert system.verify({x: third, y: 1}, 1, safe=safe, **BRIEFLY).status != "violated"


def test_a_violation_is_found_though_another_part_of_the_condition_is_undefined_there():
    safe = (x > 0) & (sp.sqrt(x) < 2)
    assert sr.System({x: x - 1}).verify({x: (0.5, 0.6)}, 1, safe=safe).step == 1


def test_no_steps_with_signals_is_the_initial_set():
    system = sr.System({x: x + u + w}, inputs={u: (0, 1)}, disturbances={w: (0, 1)})
    assert np.ravel(system.reach({x: (1, 2)}, 0).bounds()) == pytest.approx([1, 2])
    assert system.verify({x: (1, 2)}, 0, safe=x < 3).status == "verified"


def test_a_linear_system_needs_no_splitting_from_a_union_or_a_polytope():
    random, states = np.random.default_rng(0), sp.symbols("s:5")
    A, corners = 0.4 * random.normal(size=(5, 5)), random.normal(size=(12, 5))
    generators, centres = 0.1 * random.normal(size=(2, 5, 7)), random.normal(size=(2, 5))
    system, last = (
        sr.System(sp.Matrix(A) * sp.Matrix(states), states=states),
        np.linalg.matrix_power(A, 9),
    )
    first, second = map(sr.zonotope, generators, centres)
    for start, upper in (
        (first | second, (centres @ last.T + np.abs(last @ generators).sum(axis=2)).max(axis=0)),
        (sr.polytope(vertices=corners), (corners @ last.T).max(axis=0)),
    ):
        tube = system.reach(start, 9, memory_limit=1)  # which allows the first sweep alone
        assert tube.converged and tube.bounds().upper[9] == pytest.approx(upper, abs=1e-8)


@pytest.mark.parametrize("question", ["reach", "safe", "unsafe"])
def test_a_trajectory_outside_a_proven_bound_is_reported_as_a_bug(question, monkeypatch):
    def too_low(*args, right=quadratic._peaks):
        right(*args)
        args[4][:, 1:] = np.minimum(args[4][:, 1:], 1.2)

    monkeypatch.setattr(quadratic, "_peaks", too_low)
    system, start = sr.System({x: 2 * x + sp.sin(x) ** 3}), {x: (0, 1)}
    with pytest.raises(ContradictionError, match=r"bug in symreach: at step [01], a "):
        if question == "reach":
            system.reach(start, 1)
        else:
            system.verify(start, 1, safe=(x < 2.59) if question == "safe" else (x < 1.5))


FUNCTIONS = """sin cos tan cot sec csc sinh cosh tanh coth sech csch asin acos atan asinh atanh
exp log erf erfc sinc sqrt"""


@pytest.mark.parametrize(
    "formula",
    [getattr(sp, name)(x) for name in FUNCTIONS.split()]
    + [sp.atan2(x - 0.5, y), x**y, sp.Mod(7 * x, y), sp.ceiling(9 * y), sp.Max(x, y) ** -3],
)
def test_the_replay_encloses_each_function(formula):
    for a, b in np.random.default_rng(0).uniform((0.01, -1), 1, (10, 2)).tolist():
        arithmetic = Precise(100)
        exact = {s: Fraction(v) for s, v in ((x, a), (y, b))}
        found, true = precise_value(formula, exact, 100), in_arb(formula, {x: a, y: b})
        lower, upper = (
            arb((-1) ** s * int(m)) * arb(2) ** e for s, m, e, _ in arithmetic.span(found)
        )
        assert not (true < lower or true > upper) and to_float(found) == pytest.approx(float(true))


def test_a_crest_between_two_neighbouring_floats_is_not_missed():
    system, start = sr.System({x: x, y: sp.cos(x)}), {x: 2 * 1000000014253 * sp.pi, y: 0}
    with warnings.catch_warnings(action="ignore", category=sr.LooseResultWarning):
        limit = {"memory_limit": 5e7}  # no split narrows such a start, so only a limit ends it
        assert system.reach(start, 1, **limit).bounds().upper[1, 1] >= 1
        assert system.verify(start, 1, safe=y <= 1 - 5e-8, **limit).status != "verified"
