"""Formulas, constants and ranges mean what the user wrote, whatever SymPy would make of them."""

import copy
import math
import warnings
from datetime import timedelta

import numpy as np
import pytest
import scipy.signal
import sympy as sp
from examples import p, u, w, x, y, z
from sympy.physics.mechanics import dynamicsymbols

import symreach as sr

t = sp.Symbol("t")
FEW_REGIONS = {"time_limit": None, "memory_limit": 100_000}


def exact(rates, dt, **options):
    return sr.System.discretize(rates, dt, method="exact", **options)


@pytest.mark.parametrize(
    "rate", [sp.N(-x / 3000, 3), np.float32(-1 / 3000) * x, sp.Float(-1 / 3000, 5) * x], ids=str
)
def test_euler_does_not_round_a_short_coefficient_into_the_state(rate):
    verdict = sr.System.discretize({x: rate}, 1).verify({x: 1}, 1000, goal=x < 0.7)
    assert verdict.status == "violated"
    assert verdict.counterexample.states[-1, x] == pytest.approx(math.exp(-1 / 3), abs=1e-4)


def test_euler_keeps_a_change_below_the_precision_of_floats():
    system = sr.System.discretize({x: 1e-9 * x}, 1e-8)
    assert system.verify({x: 1}, 1, safe=x <= 1).status == "violated"


def test_an_output_goes_into_a_rate_with_its_exact_coefficient():
    system = exact({x: 1e17 * y - 1e16 * z, z: 0}, 1, outputs={y: 0.1 * z})
    lower, upper = system.reach({x: 0, z: 1}, 1).bounds()
    value = float(sp.Rational(0.1) * 10**17 - 10**16)
    assert lower[1, 0] <= value <= upper[1, 0] and upper[1, 0] - lower[1, 0] < 1e-6


def test_a_derivative_is_a_state_apart_from_its_function():
    q = dynamicsymbols("q")
    r = q.diff()
    start = [{q: 0, r: (-1, 1), z: (0, 3)}, r + z <= 1]
    verdict = sr.System({q: q, r: r, z: z}).verify(start, 1, safe=z < 1.5)
    assert verdict.status == "violated"
    _, rate, height = verdict.counterexample.states[0]
    assert rate + height <= 1 and height >= 1.5


def test_rk4_does_not_fold_a_remainder_of_a_remainder():
    system = sr.System.discretize({x: sp.Mod(2 * sp.Mod(sp.floor(z), 5), 7), z: 0}, 1, method="rk4")
    verdict = system.verify({x: 0, z: 3.5}, 1, safe=x < 5)
    assert verdict.status == "violated" and verdict.counterexample.states[1, x] == 6


@pytest.mark.parametrize(
    ("assumption", "update", "start"),
    [
        ("positive", lambda s: s - 1, (1, 2)),
        ("nonnegative", lambda s: s - 1, (1, 2)),
        ("negative", lambda s: s + 1, (-2, -1)),
        ("integer", lambda s: s / 2, {1, 2}),
        ("even", lambda s: s + 1, 2),
    ],
)
def test_a_trajectory_that_breaks_an_assumption_is_an_error(assumption, update, start):
    s = sp.Symbol("s", **{assumption: True})
    with pytest.raises(sr.DomainError, match=assumption):
        sr.System({s: update(s)}).verify({s: start}, 5, safe=(s > -9) & (s < 9))


def test_an_assumption_that_holds_costs_nothing_and_one_that_is_touched_warns():
    s = sp.Symbol("s", positive=True)
    system = sr.System({s: s / 2 + sp.exp(-s)})
    assert system.verify({s: (1, 2)}, 5, safe=(s > 0) & (s < 3)).status == "verified"
    with pytest.warns(UserWarning, match="lets it be 0"):
        assert system.verify({s: (0, 2)}, 5, safe=s < 3).status == "verified"
    with pytest.raises(sr.DomainError, match="declared positive"):
        system.reach({s: (-1, 2)}, 1)


def test_a_solution_that_crosses_an_assumption_between_samples_is_an_error():
    s = sp.Symbol("s", positive=True)
    with pytest.raises(sr.DomainError, match="positive"):
        exact({s: y, y: 1 - s}, 2 * sp.pi).reach({s: 3, y: 0}, 1)


def test_an_irrational_start_is_not_lost_to_an_equation():
    start = [{x: {0, sp.pi}}, sp.Eq(sp.sin(x), 0)]
    assert sr.System({x: x}).verify(start, 1, safe=x < 2, **FEW_REGIONS).status != "verified"


@pytest.mark.parametrize("spelling", ["parameter", "table"])
def test_an_irrational_value_is_on_the_right_side_of_a_jump(spelling):
    root = sp.sqrt(6)
    system = sr.System({x: sp.floor(sr.interp(x, [0, 1], [root, root]) ** 2)})
    if spelling == "parameter":
        system = sr.System({x: sp.floor(p**2)}, parameters={p: (root, root)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.LooseResultWarning)
        lower, upper = system.reach({x: 0}, 1, **FEW_REGIONS).bounds()
    assert 5 <= lower[1, 0] <= 6 <= upper[1, 0] <= 6.001


def test_a_marginal_invariant_with_irrational_data_keeps_its_centre():
    reach = 1 / sp.sqrt(2)
    system = sr.System({x: sp.sqrt(2) * y, y: w}, disturbances={w: (-reach, reach)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.LooseResultWarning)
        bracket = system.invariant({x: (-1, 1), y: (-1, 1)}, time_limit=None, memory_limit=10**6)
    assert bracket.outer.contains([0, 0]) and not bracket.outer.contains([0, 0.9])


@pytest.mark.parametrize("index", [sp.Mod(x, 3), x], ids=str)
def test_an_index_is_rounded_however_it_is_written(index):
    system = sr.System({x: x, y: sp.Array([0, 0, 0, 9])[index]})
    assert system.verify({x: (2.6, 2.9), y: 0}, 1, safe=y < 5).status == "violated"


def test_an_open_end_is_no_counterexample():
    system, start = sr.System({x: x}), {x: sp.Interval.open(0, 1)}
    assert system.verify(start, 1, safe=x < 1, **FEW_REGIONS).status != "violated"
    assert system.verify(start, 1, safe=x < 0.999).status == "violated"


def test_a_law_and_a_condition_read_the_same_disturbance_at_a_sample():
    system = exact({x: u}, 1, control={u: w}, disturbances={w: (-1, 1)})
    assert system.verify({x: 0}, 0, safe=abs(u - w) <= 1).status == "verified"


def test_a_tiny_rational_step_is_kept_exactly():
    dt = sp.Rational(1, 2**24)
    system = sr.System({x: x}, time=t, dt=dt)
    assert system.verify({x: 0}, 1, safe=t <= dt).status == "verified"
    assert system.verify({x: 0}, 1, safe=t < dt).status == "violated"


def test_a_scipy_system_with_no_sample_time_is_still_discrete():
    system = sr.System.from_state_space(scipy.signal.dlti(0.5, 1, 1, 0, dt=None), [x], [0])
    assert system.simulate([1.0], 2)[:, 0].tolist() == [1, 0.5, 0.25]


@pytest.mark.parametrize("dt", [np.timedelta64(100, "ns"), timedelta(milliseconds=1)])
def test_a_duration_is_not_taken_for_its_count_of_units(dt):
    with pytest.raises(sr.ModelError, match="dt as a number"):
        sr.System.discretize({x: 1}, dt)


def test_a_condition_that_is_huge_at_the_start_is_violated():
    verdict = sr.System({x: x / 2}).verify({x: (0, 300)}, 2, safe=sp.exp(x) < 5)
    assert verdict.status == "violated"
    assert verdict.counterexample.states[verdict.step, x] >= math.log(5)


def test_a_bearing_rules_out_the_other_side_of_its_cut():
    system = sr.System(
        {x: x, z: z}, outputs={y: sp.atan2(z, x) + w}, disturbances={w: (-0.01, 0.01)}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.LooseResultWarning)
        lower, _ = system.estimate({x: (-2, 2), z: (-2, 2)}, {y: [math.pi / 2]}).bounds()
    assert -0.021 <= lower[0, 0] <= -2 * math.tan(0.01)


SQUARE = {x: (0, 1), y: (0, 1)}


@pytest.mark.parametrize(
    ("system", "start", "steps", "safe"),
    [
        (sr.System({x: x, y: y}), [SQUARE, sp.Eq(x + y, 1)], 1, x + y <= 1),
        (sr.System({x: 4 * x - 3 * y, y: y}), [SQUARE, sp.Eq(x, y)], 30, abs(x) < 2),
        (sr.System({x: 4 * x - 9 * y, y: y}), sr.zonotope([[3], [1]], [0, 0]), 30, abs(x) < 4),
        (exact({x: 0, y: 0}, 1), [SQUARE, sp.Eq(x, 3 * y)], 1, x <= 3 * y),
    ],
    ids=["on the limit", "unstable", "zonotope", "flow"],
)
def test_a_start_beside_a_flat_set_is_no_counterexample(system, start, steps, safe):
    assert system.verify(start, steps, safe=safe, **FEW_REGIONS).status != "violated"
    verdict = system.verify(start, steps, safe=x < 0.9)
    assert verdict.status == "violated" and verdict.counterexample.states[verdict.step, x] >= 0.9


def test_a_ball_in_many_dimensions_is_not_taken_to_be_empty():
    states = sp.symbols("s:20")
    system, ball = sr.System({s: s / 2 for s in states}), sum(s**2 for s in states) <= 1
    assert system.verify(ball, 1, safe=states[0] < 1.1).status == "verified"


POSITIVE = sp.Symbol("s", positive=True)


@pytest.mark.parametrize("steps", [3, math.inf])
@pytest.mark.parametrize("role", ["outputs", "control"])
@pytest.mark.parametrize("method", ["euler", "exact"])
def test_an_assumption_is_checked_though_sympy_has_dropped_its_symbol(method, role, steps):
    system = sr.System.discretize({x: -1 - x}, 0.25, method=method, **{role: {POSITIVE: x}})
    with pytest.raises(sr.DomainError, match="positive"):
        system.verify({x: (1, 2)}, steps, safe=(POSITIVE > 0) & (x < 3))
    assert system.verify({x: (1, 2)}, 2, safe=(POSITIVE > 0) & (x < 3)).status == "verified"


def test_an_output_keeps_its_assumption_between_samples():
    system = exact({x: y, y: 1 - x}, 2 * sp.pi, outputs={POSITIVE: x})
    with pytest.raises(sr.DomainError, match="positive"):
        system.verify({x: 3, y: 0}, 1, safe=POSITIVE > 0)


def test_a_symbol_at_its_limit_may_hand_that_value_on():
    a, b, c = sp.symbols("a b c", positive=True)
    system = sr.System({a: a / 2 + 1, b: a}, outputs={c: b**2})
    with pytest.warns(UserWarning, match="lets it be 0"):
        assert system.reach({a: (0, 1), b: (1, 2)}, 3).converged


def test_a_symbol_at_its_limit_relaxes_none_that_does_not_read_it():
    with pytest.warns(UserWarning, match="lets it be 0"):
        system = sr.System({POSITIVE: sp.Max(POSITIVE - 1, 0)}, time=sp.Symbol("t", positive=True))
    with pytest.raises(sr.DomainError, match="positive"):
        system.verify({POSITIVE: (1, 2)}, 5, safe=(POSITIVE > 0) & (POSITIVE < 3))


def test_a_target_and_a_domain_keep_their_symbols_assumptions():
    system, near = sr.System({x: x}), abs(sp.Symbol("x", positive=True)) < 1
    with pytest.raises(sr.DomainError, match="positive"):
        system.basin([near], {x: (-2, 2)})
    with pytest.raises(sr.DomainError, match="positive"):
        system.invariant([{x: (-2, 2)}, near])


@pytest.mark.parametrize("method", ["rk4", "exact"])
def test_a_time_that_moves_within_a_step_cannot_be_an_integer(method):
    k = sp.Symbol("k", integer=True)
    with pytest.raises(sr.DomainError, match="integer"):
        sr.System.discretize({x: sp.sin(sp.pi * k)}, 1, method=method, time=k)


@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_a_step_is_the_same_decimal_for_the_states_and_for_the_time(method):
    system = sr.System.discretize({x: 1}, 0.1, method=method, time=t)
    assert system.verify({x: 0}, 10, safe=sp.Eq(x, t), **FEW_REGIONS).status != "violated"


def test_a_constant_that_sympy_only_estimates_is_refused():
    area = sp.Integral(sp.Max(0, 1 - 1000 * abs(y - sp.Rational(1, 3))), (y, 0, 1))
    with pytest.raises(sr.ModelError):
        sr.System({x: area * x})


def test_a_function_at_two_times_is_two_variables():
    q = sp.Function("q")
    with pytest.raises(sr.ModelError, match="q"):
        sr.System({q(t): sp.Derivative(q(t) * q(t - 1), t), q(t).diff(t): 0})


def test_a_sum_may_apply_any_function_to_ratios_of_its_index():
    k = sp.Symbol("k")
    root = sp.Sum(x**k * sp.binomial(sp.Rational(1, 2), k), (k, 0, 3))
    assert sr.System({x: root}).simulate([2], 1)[1, 0] == 2


def test_an_output_past_the_largest_float_does_not_stop_a_replay():
    verdict = sr.System({x: x}, outputs={y: x**90}).verify({x: 10**4}, 1, safe=x < 1)
    assert verdict.status == "violated"


def test_a_long_exclusive_or_is_read():
    odd = sp.Xor(*(x > k for k in range(17)))
    assert sr.System({x: x}).verify({x: (16.2, 17)}, 1, safe=odd).status == "verified"
    assert sr.System({x: x}).verify({x: (15.2, 16)}, 1, safe=odd).status == "violated"


@pytest.mark.parametrize(
    ("options", "end"),
    [({"method": "rk4"}, 0.5), ({"substeps": 2}, 0.25), ({"method": "exact"}, 0.5)],
    ids=str,
)
def test_a_compiled_step_takes_each_stage_at_its_own_time(options, end):
    system = sr.System.discretize({x: t}, 1, time=t, **options)
    lower, upper = system.compile({x: (-9, 9), t: (0, 0.125)}, tol=0.01).reach({x: 0}, 1).bounds()
    assert end - 0.02 <= lower[1, 0] <= end <= upper[1, 0] <= end + 0.15


@pytest.mark.parametrize("top", [0.1, 0.3, 0.7])
@pytest.mark.parametrize("kind", ["table", "array", "cases"])
def test_a_schedule_attains_the_float_that_it_was_given(kind, top):
    law = {
        "table": sr.interp(t, [0, 2], [0, top]),
        "array": sp.Array([0, top / 2, top, top])[t],
        "cases": sp.Piecewise((0, t < 2), (top, True)),
    }[kind]
    system = sr.System({x: u}, control={u: law}, time=t)
    assert (
        system.verify({x: 0}, 3, safe=u <= top, goal=u >= top, **FEW_REGIONS).status != "violated"
    )
    assert (
        system.verify({x: 0}, 3, safe=x <= top, goal=x >= top, **FEW_REGIONS).status != "violated"
    )
    assert system.verify({x: 0}, 3, safe=u < top - 1e-9).status == "violated"


@pytest.mark.parametrize("level", [0.1, 0.3, 0.8])
@pytest.mark.parametrize("is_law", [True, False])
def test_a_guard_on_a_schedule_switches_at_the_value_in_it(level, is_law):
    schedule = sr.interp(t, [0, 1], [0, level], method="previous")
    rise = sp.Piecewise((1, (u if is_law else schedule) >= level), (0, True))
    system = sr.System({x: x + rise}, control={u: schedule}, time=t, dt=0.5)
    assert system.simulate([0], 4)[:, 0].tolist() == [0, 0, 0, 1, 2]
    assert system.verify({x: 0}, 4, safe=u <= level, goal=x > 1.5).status == "verified"


def test_a_table_of_a_network_of_the_time_keeps_its_points():
    network = sr.Network([[[1.0]], [[1.0]]], [[0], [0]])
    rise = sr.interp(u, [0, 0.3, 1], [0, 1, 2], method="previous")
    system = sr.System({x: x + rise}, control={u: sr.saturate(network(t + 1)[0], 0, 0.3)}, time=t)
    assert system.verify({x: 0}, 3, goal=x > 2.5).status == "verified"


def test_a_network_of_constants_compiles():
    level = sr.Network([[[1.0]], [[1.0]]], [[0], [0]], "tanh")(1)[0]
    lower, upper = sr.System({x: x / 2 + level}).compile({x: (0, 3)}).reach({x: 2}, 1).bounds()
    assert 1.7 < lower[1, 0] <= 1 + math.tanh(1) <= upper[1, 0] < 1.8


def test_a_condition_sees_a_timed_table_switch_when_the_plant_does():
    law = sr.interp(t, [0, 0.1], [0, 9], method="previous")
    system = sr.System({x: u}, control={u: law}, time=t, dt=0.1)
    assert system.simulate([0], 2)[:, 0].tolist() == [0, 0, 9]
    assert system.verify({x: 0}, 1, safe=u < 5).status == "violated"


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_an_input_does_not_take_an_open_end_in_a_polytope(sign):
    system = sr.System({x: sign * u}, inputs={u: sp.Interval.open(*sorted([0, sign]))})
    assert system.invariant({x: (1, 2)}, **FEW_REGIONS).inner.is_empty()
    assert system.invariant({x: (0.9, 2)}).inner.contains([1.5])
    basin = system.basin(x >= 1, {x: (0, 2)}, **FEW_REGIONS)
    assert basin.inner.contains([1.5]) and not basin.inner.contains([0.5])


@pytest.mark.parametrize("options", [{"method": "rk4"}, {"substeps": 2}], ids=str)
def test_a_dropped_output_keeps_its_assumption_at_each_stage(options):
    rate = sp.Piecewise((-1, POSITIVE > 0), (100, True))
    system = sr.System.discretize({x: rate}, 1, outputs={POSITIVE: x**2 - 0.01}, **options)
    with pytest.raises(sr.DomainError, match="positive"):
        system.verify({x: 0.5}, 1, safe=x < 9)
    assert system.verify({x: 2}, 1, safe=x < 9).status == "verified"


def test_a_dropped_output_that_reads_the_time_is_not_proven_for_ever():
    system = sr.System({x: x / 2}, outputs={POSITIVE: 10**4 - t}, time=t)
    with pytest.raises(sr.ModelError, match="all time"):
        system.verify({x: (0.5, 1)}, math.inf, safe=x < 2)


@pytest.mark.parametrize(("method", "low"), [("euler", -1), ("rk4", 0.25), ("exact", 0.25)])
def test_a_compiled_model_keeps_the_assumption_of_a_dropped_output(method, low):
    system = sr.System.discretize({x: -1}, 0.5, method=method, outputs={POSITIVE: x})
    with pytest.raises(sr.DomainError, match="positive"):
        system.compile({x: (low, 4)})
    assert system.compile({x: (1, 4)}).phi.contains([2, 1.5])


def test_a_verdict_gives_the_disturbance_at_the_instant_of_the_failure():
    system = exact({x: w}, 1, disturbances={w: (-1, 1)})
    verdict = system.verify({x: 0}, 1, safe=x - w < 1.5)
    found, value = verdict.counterexample, float(verdict.message.split("w = ")[1].split()[0])
    assert found.time * found.disturbances[0, 0] - value >= 1.5 - 1e-6


def test_a_constant_may_have_hundreds_of_irrational_terms():
    total = sp.Add(*map(sp.log, range(2, 400)))
    verdict = sr.System({x: p * x}, parameters={p: total}).verify({x: 1}, 1, safe=x < 2)
    assert verdict.counterexample.states[1, x] == pytest.approx(math.lgamma(400))


def test_a_deep_formula_can_be_copied():
    row = x
    for _ in range(60):
        row = sp.sin(row) / 2 + x / 3
    system = sr.System({x: row})
    assert (copy.deepcopy(system).simulate([1], 1) == system.simulate([1], 1)).all()
