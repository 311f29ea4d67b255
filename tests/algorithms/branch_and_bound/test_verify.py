"""Verdicts: proofs, real counterexamples, and an honest "unknown"."""

import numpy as np
import pytest
import sympy as sp
from examples import START, p, pendulum, u, w, x, x1, x2, y

import symreach as sr

pytestmark = pytest.mark.slow


def test_the_pendulum_is_decided_on_both_sides_of_its_true_peak():
    assert pendulum().verify(START, 12, safe=abs(x2) <= 6.51).status == "verified"
    verdict = pendulum().verify(START, 12, safe=abs(x2) <= 6.48)
    assert verdict.status == "violated"
    states, found = verdict.counterexample.states, verdict.counterexample
    a, b = states[:-1].T
    law = np.clip(-17.6 * a - 5.61 * b, -20, 20)
    assert states[1:] == pytest.approx(
        np.column_stack([a + 0.1 * b, np.sin(a) + b + 0.1 * law]), abs=1e-12
    )
    assert found.inputs[u] == pytest.approx(law)
    assert states.shape == (13, 2) and (np.abs(states[0]) <= [np.pi, 0.1]).all()
    assert abs(states[x2][found.step]) > 6.48 and verdict.tube[found.step].contains(
        states[found.step]
    )


@pytest.mark.parametrize("seed", range(20))
def test_thresholds_around_a_known_extreme(seed):
    """x falls monotonically in x and w, so its extremes are known; y peaks inside its range."""
    random = np.random.default_rng(seed)
    a, b, peak, steps = (
        random.uniform(0.5, 0.9),
        random.uniform(0.1, 0.4),
        random.uniform(-0.5, 0.5),
        int(random.integers(2, 70)),
    )
    system = sr.System(
        {x: a * x + b * sp.tanh(x) + w, y: sp.cos(3 * (y - peak)) / 4 + peak},
        disturbances={w: (-0.1, 0.2)},
    )
    top = [0.3]
    for _ in range(steps):
        top.append(a * top[-1] + b * np.tanh(top[-1]) + 0.2)
    margin = 10.0 ** random.uniform(-5, -2)
    for value, extreme, start in (
        (x, max(top), (-1, 0.2)),
        (y, peak + 0.25, (peak - 0.5, peak + 0.1)),
    ):
        for sign, status in ((1, "verified"), (-1, "violated")):
            verdict = system.verify(
                {x: (-0.3, 0.3), y: start}, steps, safe=value <= extreme + sign * margin
            )
            assert verdict.status == status


def test_a_violation_in_a_sliver_of_the_initial_set_is_found():
    bump = sp.exp(-1e10 * ((x - 0.31415) ** 2 + (y + 0.2718) ** 2))
    verdict = sr.System({x: x / 2, y: y / 2 + 2 * bump}).verify(
        {x: (-1, 1), y: (-1, 1)}, 3, safe=y < 1.5
    )
    assert verdict.counterexample.states[verdict.step - 1] == pytest.approx(
        [0.31415, -0.2718], abs=1e-5
    )


def test_a_violation_by_one_sequence_of_disturbances_is_found():
    """A combination lock: x counts the steps for as long as each disturbance fits."""
    fits = sp.Abs(w - sp.sin(5 * x)) < 0.05
    system = sr.System({x: sp.Piecewise((x + 1, fits), (0, True))}, disturbances={w: (-1, 1)})
    found = system.verify({x: 0}, 8, safe=x < 7.5).counterexample
    assert found.disturbances[w] == pytest.approx(np.sin(5 * np.arange(8)), abs=0.05)


def test_a_violation_by_resonance_is_found():
    system = sr.System(
        {x: 0.8 * x + 0.59 * y, y: 0.8 * y - 0.59 * sp.sin(x) + u}, inputs={u: (-0.005, 0.005)}
    )
    assert np.abs(system.simulate(np.zeros((2000, 2)), 100, seed=0)).max() < 0.1
    assert system.verify({x: 0, y: 0}, 100, safe=x < 0.2).status == "violated"


def test_a_bound_that_is_met_exactly():
    square, start = sr.System({x: x**2}), {x: (-1, 1)}
    assert square.verify({x: (0, 1)}, 5, safe=x > -0.001).status == "verified"
    assert square.verify({x: (0, 1)}, 5, safe=x >= 0).status == "verified"
    assert square.verify({x: (0, 1)}, 5, safe=x > 0).status == "violated"
    assert square.verify(start, 5, goal=x > -0.001).status == "verified"
    assert square.verify(start, 5, safe=x > -0.001).step == 0
    assert square.reach(start, 5).bounds().lower[1:].min() == 0


def test_a_goal_may_be_met_at_a_different_step_by_each_trajectory():
    system, start = sr.System({x: x + p}, parameters={p: (0.9, 1)}), {x: (0, 3)}
    assert system.verify(start, 6, goal=(x > 4) & (x < 5.1)).status == "verified"
    found = system.verify(start, 6, goal=(x > 4) & (x < 4.95)).counterexample
    assert not ((found.states > 4) & (found.states < 4.95)).any()
    assert np.diff(found.states[x]) == pytest.approx(found.parameters[p])
    assert system.verify(start, 6, goal=x > 4, safe=x < 8.9).status == "violated"


def test_conditions_may_be_nonlinear_joined_or_about_a_law():
    assert (
        pendulum()
        .verify(
            START,
            12,
            safe=(x1**2 + (x2 / 2) ** 2 < 16) & ~((x1 > 0.5) & (x2 > 0.5)),
            goal=sp.sqrt(x1**2 + x2**2) < 0.3,
        )
        .status
        == "verified"
    )
    assert (
        pendulum().verify(START, 12, safe=[abs(u) <= 20, (x1 < 1) | (x2 > -6)]).status == "violated"
    )
    assert pendulum().verify({x1: (-0.5, 0.5), x2: 0}, 12, safe=abs(u) <= 9).status == "verified"
    assert pendulum().verify(START, 2, safe=sp.true).status == "verified"
    assert pendulum().verify(START, 2, safe=sp.false).status == "violated"


def test_a_violation_is_reported_though_the_model_is_undefined_after_it():
    drain = sr.System({x: x - sp.sqrt(x) / 2})
    assert drain.verify({x: (0.04, 1)}, 5, safe=x > 0).step == 1
    with pytest.raises(sr.DomainError, match="step 2"):
        drain.verify({x: (0.04, 1)}, 5, safe=x < 2)


def test_a_failure_that_is_only_rounding_is_no_violation():
    system = sr.System({x: x, y: sp.sin(x) ** 2 + sp.cos(x) ** 2 - 1})
    assert (
        system.verify({x: (0, 1), y: 0}, 1, safe=y <= 1e-30, memory_limit=100_000).status
        == "unknown"
    )


def test_unknown_says_where_by_how_much_and_what_to_try():
    verdict = pendulum().verify(START, 12, safe=abs(x2) <= 6.51, time_limit=0)
    assert verdict.status == "unknown" and verdict.counterexample is None
    assert f"open at step {verdict.step}, where the bounds miss the condition by" in str(verdict)
    assert "Raise time_limit" in str(verdict)
    with pytest.raises(TypeError, match="status"):
        bool(verdict)


def test_a_condition_that_python_or_sympy_has_already_settled_is_refused():
    level, start = sp.Symbol("h", positive=True), {x: (0.5, 1)}
    with pytest.raises(sr.ModelError, match=r"already True.*Ne\(a, b\)"):
        sr.System({x: x / 2}).verify(start, 3, safe=x != 1)
    draining = sr.System({level: level - 1})
    for safe in (level > 0, (level > 0) & (level < 2)):
        with pytest.raises(sr.DomainError, match="positive, as h was declared"):
            draining.verify({level: (0.5, 1)}, 3, safe=safe)
    verdict = draining.verify({level: (4, 5)}, 3, safe=level > 0)
    with pytest.raises(TypeError, match="status"):
        assert verdict == "verified"
