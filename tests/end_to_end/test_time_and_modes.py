"""Time, counters, modes, finite sets of values, outputs, and what a loose result says."""

import numpy as np
import pytest
import sympy as sp
from examples import p, u, w, x, y

import symreach as sr

pytestmark = pytest.mark.slow

t, k, m = sp.symbols("t k m")
AT_ONCE = {"memory_limit": 1}  # which allows the first sweep alone
BRIEFLY = {"memory_limit": 300_000}


def when(condition, then=1, otherwise=0):
    return sp.Piecewise((then, condition), (otherwise, True))


def last(tube, state=0):
    return tuple(end[-1, state] for end in tube.bounds())


@pytest.mark.parametrize(
    ("formula", "hits"),
    [
        (when((t <= 0.3) & (t >= 0.3)), [3]),
        (when(sp.Eq(t, 0.7)), [7]),
        (when(t >= p), [6, 7, 8]),
        (sp.Heaviside(t - 0.7, 1), [7, 8]),
        (when(sp.Eq(sp.Mod(t, 0.3), 0)), [0, 3, 6]),
        (when(sp.floor(t / 0.3) > 1), [6, 7, 8]),
    ],
)
def test_times_are_the_decimals_that_were_typed(formula, hits):
    system = sr.System({x: formula}, time=t, dt=0.1, parameters={p: 0.6})
    true = np.isin(np.arange(9), hits)
    tube = system.reach({x: 0}, 9, **AT_ONCE)
    assert tube.converged and all((end[1:, 0] == true).all() for end in tube.bounds())
    assert (system.simulate([0], 9)[1:, 0] == true).all()
    assert system.verify({x: 0}, 9, safe=x < 1).step == hits[0] + 1


def test_a_condition_may_read_the_time():
    system, start = sr.System({x: x / 2}, time=t, dt=0.1), {x: (0, 1)}
    assert system.verify(start, 9, safe=sp.Implies(t >= 0.3, x < 0.13)).status == "verified"
    assert system.verify(start, 9, safe=sp.Implies(t >= 0.3, x < 0.12)).step == 3
    assert system.verify(start, 9, goal=(t <= 0.3) & (x < 0.13)).status == "verified"
    assert system.verify(start, 9, goal=(t < 0.3) & (x < 0.13)).status == "violated"


@pytest.mark.parametrize(
    ("method", "substeps", "true"), [("euler", 1, 0.25), ("euler", 5, 0.45), ("rk4", 2, 0.5)]
)
def test_the_time_moves_on_within_a_step(method, substeps, true):
    system = sr.System.discretize({x: t}, 0.5, method=method, substeps=substeps, time=t)
    assert last(system.reach({x: 0}, 2)) == pytest.approx((true, true))


def test_substeps_hold_the_input_and_updates_change_only_at_samples():
    system = sr.System.discretize(
        {x: u + m - y}, 1, control={u: x}, outputs={y: 2 * x}, updates={m: m + 1}, substeps=4
    )
    true = 1.0
    for counter in range(2):
        held = true
        for _ in range(4):
            true += (held + counter - 2 * true) / 4
    assert system.simulate({x: 1, m: 0}, 2)[-1] == pytest.approx([true, 2])


def test_counters_are_carried_exactly():
    delayed = sr.System({x: x + when(k < 2, 0, 1), k: k + 1})
    assert last(delayed.reach({x: (0, 0.1), k: 0}, 3, **AT_ONCE)) == pytest.approx((1, 1.1))
    resetting = sr.System({y: when(sp.Eq(sp.Mod(k, 5), 0), 0, y + 1), k: k + 1})
    assert last(resetting.reach({y: 0, k: 0}, 20, **AT_ONCE)) == (4, 4)
    halving, safe = sr.System({y: y / 2, k: k + 1}), sp.Implies(k > 2, y < 0.2)
    assert halving.verify({y: (0, 1), k: 0}, 9, safe=safe, **AT_ONCE).status == "verified"
    mixed = sr.System({k: sp.Mod((2 * k + 1) * k + abs(k - 3) + k**2, 11)})
    assert last(mixed.reach({k: 2}, 30, **AT_ONCE)) == (mixed.simulate([2], 30)[-1, 0],) * 2


def test_a_value_that_starts_whole_but_does_not_stay_so_is_not_rounded():
    system = sr.System({k: k + y, y: y / 2, x: when(abs(k - 1.5) < 0.1)})
    lower, upper = system.reach({k: 0, y: 1, x: 0}, 3).bounds()
    assert lower[3, 0] <= 1.75 <= upper[3, 0] and upper[3, 2] >= 1


def test_a_mode_tested_with_eq_is_as_tight_as_with_a_threshold():
    def thermostat(is_on):
        switch = sp.Piecewise((1, x < 19), (0, x > 21), (m, True))
        system = sr.System({x: x + 0.1 * (0.15 * (5 - x) + when(is_on, 4, 0)), m: switch})
        return system.reach({x: (17.2, 17.4), m: 0}, 60)

    by_eq, by_threshold = thermostat(sp.Eq(m, 1)), thermostat(m > 0.5)
    assert by_eq.converged and by_eq.bounds().upper[1, 1] == 1 == by_eq.bounds().lower[1, 1]
    assert np.allclose(by_eq.bounds(), by_threshold.bounds(), atol=0.01)


@pytest.mark.parametrize("role", ["inputs", "disturbances"])
@pytest.mark.parametrize("values", [{-1, 0.5, 2}, sp.FiniteSet(-1, 0.5, 2)])
def test_a_signal_with_a_set_of_values_takes_just_those(role, values):
    system = sr.System({x: w * (w - 1)}, **{role: {w: values}})
    assert last(system.reach({x: 0}, 1)) == pytest.approx((-0.25, 2), abs=0.03)
    assert system.verify({x: 0}, 3, safe=(x < 0.1) | (x > 1.9)).status == "verified"
    found = system.verify({x: 0}, 1, safe=x > -0.1).counterexample
    assert getattr(found, role)[w].tolist() == [0.5]
    assert set(system.simulate([0], 50, seed=0)[1:, 0]) == {-0.25, 2}


def test_outputs_inputs_and_parameters_are_bounded_at_every_step():
    system = sr.System(
        {x: x + u},
        control={u: -p * y},
        outputs={y: x + w, m: sp.sin(3 * x) - x},
        disturbances={w: (-0.1, 0.1)},
        parameters={p: (0.4, 0.5)},
    )
    tube = system.reach({x: (0, 1)}, 2)
    lower, upper = tube.bounds([y, u, p, m])
    assert lower.shape == (3, 4) and tube.bounds().lower.shape == tube.gap.shape == (3, 1)
    assert upper[:, 0] == pytest.approx([1.1, 0.74, 0.524], abs=0.01)
    assert lower[:, 1] == pytest.approx([-0.55, -0.325, -0.2125], abs=0.01)
    assert (lower[2, 2], upper[2, 2]) == (0.4, 0.5)
    assert 0.53249 < upper[0, 3] < 0.55 and len(tube) == 3
    assert not [column for column in tube.to_frame().columns if "p" in (column[0], column)]


def test_noise_in_an_output_is_the_same_as_in_the_step_that_follows():
    system = sr.System({x: w, m: y}, outputs={y: w}, disturbances={w: (-1, 1)})
    assert system.verify({x: 0, m: 0}, 3, safe=abs(x - m) < 0.01).status == "verified"
    found = system.verify({x: 0, m: 0}, 1, safe=y - x < 1.9).counterexample
    assert found.outputs[y] == pytest.approx(found.disturbances[w]) and found.step == 1
    assert found.outputs[1, 0] - found.states[1, 0] >= 1.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": x}, "x is declared twice: in dynamics and in time"),
        ({"time": "t"}, "not a SymPy symbol"),
        ({"time": t, "dt": 0}, "dt must be positive"),
        ({"time": t, "dt": p, "parameters": {p: (1, 2)}}, "dt must be a number, not p"),
        ({"outputs": {y: y + x}}, "output y reads itself"),
        ({"outputs": {y: u}, "control": {u: y}}, "in a circle"),
        ({"outputs": {y: m}}, "m in the output y is not declared"),
        ({"disturbances": {w: set()}}, "values of w is empty"),
    ],
)
def test_a_bad_declaration_is_refused_by_name(options, message):
    with pytest.raises(sr.ModelError, match=message):
        sr.System({x: x}, **options)


def test_a_threshold_that_is_met_exactly_is_named_and_more_time_is_not_advised():
    system = sr.System({x: sp.sin(x) ** 2 + sp.cos(x) ** 2})
    verdict = sr.System({x: x / 3}).verify(
        {x: (0, 1)}, 2, safe=sp.Or(9 * x <= 9, x > 2) & (sp.exp(x) <= sp.E)
    )
    assert verdict.status == "unknown" and "within rounding" in verdict.message
    assert "time_limit" not in verdict.message
    assert "Raise time_limit" in system.verify({x: (0, 1)}, 1, safe=x < 1.001, time_limit=0).message


def test_a_jump_that_a_trajectory_meets_exactly_is_named():
    system = sr.System({x: x + sp.Rational(1, 10), y: when(x > sp.Rational(3, 10))})
    with pytest.warns(sr.LooseResultWarning, match=r"jump of x > 3/10 in the update of y") as said:
        system.reach({x: 0, y: 0}, 4)
    assert "time_limit" not in str(said[0].message)


def test_a_matrix_symbol_may_be_a_key_of_any_declaration():
    X, U, W = (sp.MatrixSymbol(name, 2, 1) for name in "XUW")
    system = sr.System(X + U + W, states=X, control={U: -X / 2}, disturbances={W: (0, 1)})
    assert last(system.reach({X[0, 0]: 4, X[1, 0]: (0, 2)}, 1), 1) == pytest.approx((0, 2))


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize(("method", "substeps", "true"), [("euler", 2, 0.5), ("rk4", 1, 5 / 6)])
def test_an_irrational_step_keeps_its_formula_within_the_step(method, substeps, true):
    rates = {x: when(t >= sp.pi / 2)}
    system = sr.System.discretize(rates, sp.pi, method=method, substeps=substeps, time=t)
    lower, upper = last(system.reach({x: 0}, 1, **BRIEFLY))
    assert lower <= true * np.pi <= upper


def test_a_step_worked_out_from_a_parameter_is_the_typed_decimal():
    system = sr.System({x: when(sp.Eq(t, 0.3))}, time=t, dt=3 * p, parameters={p: 0.1})
    assert last(system.reach({x: 0}, 2)) == (1, 1)


@pytest.mark.parametrize("value", [sp.sqrt(2), sp.sqrt(3), sp.sqrt(5)])
def test_an_irrational_value_in_a_set_gives_no_false_counterexample(value):
    system = sr.System({x: w**2}, disturbances={w: {1, value}})
    safe = (x <= value**2) & sp.Implies(x > 1.5, x >= value**2)
    assert system.verify({x: 0}, 1, safe=safe, memory_limit=20_000).status != "violated"


def test_a_jump_across_a_pole_does_not_meet_it():
    tube = sr.System({x: 1 / w}, disturbances={w: {-1, 1}}).reach({x: 0}, 2)
    assert last(tube) == pytest.approx((-1, 1))


def test_a_strict_guard_keeps_a_logarithm_in_a_condition_defined():
    system = sr.System({x: when((x > 0) & (sp.log(x) < 0), 1, 2)})
    assert last(system.reach({x: (-1, 2)}, 1)) == pytest.approx((1, 2))
