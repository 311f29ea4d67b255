"""Differential equations as users pose them, against closed forms and SciPy's solver."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import symreach as sr

pytestmark = pytest.mark.slow

x, v, m, u, w, h, t = sp.symbols("x v m u w h t")
REST, E = {x: (0, 0), v: (0, 0)}, np.e


def exact(rates, dt, **options):
    return sr.System.discretize(rates, dt, method="exact", **options)


# The system, its start, the steps, and the true range of the first state after them.
CLOSED_FORMS = {
    "logistic": (
        lambda: exact({x: x * (1 - x)}, 0.5),
        {x: (0.125, 0.25)},
        4,
        (1 / (1 + 7 / E**2), 1 / (1 + 3 / E**2)),
    ),
    "time": (
        lambda: exact({x: x * sp.cos(t)}, sp.pi / 4, time=t),
        {x: (1, 2)},
        2,
        (E, 2 * E),
    ),
    "uncertain dt": (
        lambda: exact({x: -x}, h, parameters={h: (0.5, 1)}),
        {x: (1, 1)},
        2,
        (E**-2, 1 / E),
    ),
    "dt by a law": (lambda: exact({x: 1}, h, control={h: x}), {x: (1, 2)}, 2, (4, 8)),
    "a held input": (
        lambda: exact({x: v, v: -x + u}, 3 * sp.pi / 2, inputs={u: (-1, 1)}),
        REST,
        1,
        (-1, 1),
    ),
    "a held law": (lambda: exact({x: u}, 0.5, control={u: -x}), {x: (1, 2)}, 3, (1 / 8, 1 / 4)),
    "updates": (
        lambda: exact({x: sp.Piecewise((x, m > 0), (-2 * x, True))}, 1, updates={m: 1 - m}),
        {x: (1, 2), m: (1, 1)},
        2,
        (1 / E, 2 / E),
    ),
    "a disturbance that the law reads": (
        lambda: exact({x: u + w}, 1, disturbances={w: (-1, 1)}, control={u: -w}),
        {x: (0, 0)},
        1,
        (-2, 2),
    ),
    "a set of disturbances": (
        lambda: exact({x: v, v: -x + w}, 2 * sp.pi, disturbances={w: {0, 1}}),
        REST,
        1,
        (-2, 2),
    ),
    "saturation": (
        lambda: exact({x: -sr.saturate(x, -1, 1)}, 1),
        {x: (1.5, 2.5)},
        2,
        (E**-1.5, E**-0.5),
    ),
    "stiff": (lambda: exact({x: 1e5 * (1 - x)}, 1), {x: (-3, 3)}, 1, (1, 1)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_bounds_hold_the_closed_form_and_little_more(name):
    build, start, steps, (low, high) = CLOSED_FORMS[name]
    lower, upper = (end[-1, 0] for end in build().reach(start, steps, rtol=0.05).bounds())
    room = 0.05 * (high - low) + 1e-6
    assert low - room <= lower <= low
    assert high <= upper <= high + room


@pytest.mark.parametrize("steps", [1, 12])
def test_a_disturbance_that_switches_goes_where_no_held_one_does(steps):
    system = exact({x: v, v: -x + w}, 2 * sp.pi / steps, disturbances={w: (-1, 1)})
    lower, upper = (end[-1, 0] for end in system.reach(REST, steps).bounds())
    assert -4.1 < lower <= -4
    assert 4 <= upper < 4.1
    verdict = system.verify(REST, steps, safe=x < 3.9)
    assert verdict.status == "violated"
    found, state = verdict.counterexample, [0, 0]
    pushes = np.asarray(found.disturbances)[:, 0]
    assert np.abs(pushes).max() <= 1
    edges = np.linspace(0, 2 * np.pi / steps * (len(found.states) - 1), len(pushes) + 1)
    for push, length in zip(pushes, np.diff(np.minimum(edges, found.time)), strict=True):
        run = solve_ivp(
            lambda _, y, w: [y[1], w - y[0]], (0, length), state, args=[push], rtol=1e-9
        )
        state = run.y[:, -1]
    assert state[0] >= 3.9


def test_a_violation_between_samples_is_found_with_its_time():
    system, start = exact({x: v, v: -x}, sp.pi), {x: (0, 0), v: (0.9, 1)}  # x = v(0) sin t
    assert np.abs(system.reach(start, 2, atol=1e-7).bounds()[1][:, 0]).max() < 1e-6
    assert system.verify(start, 2, safe=x > -1.01).status == "verified"
    found = system.verify(start, 2, safe=x > -0.99).counterexample
    assert found.step == 1
    assert np.pi < found.time < 2 * np.pi
    assert found.states[0, 1] * np.sin(found.time) <= -0.99


def test_a_nonlinear_peak_between_samples_is_bracketed():
    system, start = exact({x: v, v: -sp.sin(x)}, 1), {x: (0, 0), v: (0.9, 1)}
    peak = np.pi / 3  # by its energy, near time 1.69
    assert system.verify(start, 2, safe=x < peak + 0.01).status == "verified"
    found = system.verify(start, 2, safe=x < peak - 0.01).counterexample
    first = np.asarray(found.states)[0]
    run = solve_ivp(lambda _, y: [y[1], -np.sin(y[0])], (0, found.time), first, rtol=1e-10)
    assert run.y[0, -1] >= peak - 0.01


def test_a_blow_up_is_reported_with_its_time():
    with pytest.raises(sr.DomainError, match="blows up at time") as caught:
        exact({x: x**2}, 1.5).reach({x: (0.9, 1)}, 1)  # at 1 / x(0)
    assert 1 - 1e-4 < caught.value.time < 1 / 0.9 + 1e-4


@pytest.mark.parametrize("term", [sp.sqrt(x), sp.log(x), sp.Piecewise((x, x >= 0))])
def test_leaving_a_domain_between_samples_is_reported_with_its_time(term):
    start = {x: (0.24, 0.24), v: (-1, -1), m: (0, 0)}  # x = (t - 0.4) (t - 0.6)
    with pytest.raises(sr.DomainError, match=r"in the rate of m.*at time 0\.4") as caught:
        exact({x: v, v: 2, m: term}, 1).verify(start, 1, safe=m < 9)
    assert caught.value.time == pytest.approx(0.4, abs=1e-4)


@pytest.mark.parametrize("dt", [x, 1 + w])
def test_a_step_whose_length_would_change_within_it_is_refused(dt):
    with pytest.raises(sr.ModelError, match="dt cannot read"):
        exact({x: 1}, dt, disturbances={w: (0, 1)})
