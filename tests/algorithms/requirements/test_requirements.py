"""Named requirements, their margins, their messages, and what is refused."""

import math
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import sympy as sp
from certificates import certified

import symreach as sr

x, y, v, k, t, w = sp.symbols("x y v k t w")
HALVING, START = sr.System({x: x / 2}), {x: (4, 8)}


@pytest.fixture(scope="module")
def named():
    safe = {
        "below <b>": x < 9,
        "above": x > 1,
        "falls": sp.Implies(x > 3, sr.eventually(x < 2.5, 2)),
    }
    return HALVING.verify(START, 4, safe=safe, goal={"settles": sr.always(x < 1.25, 1)})


def test_each_name_has_its_own_verdict_and_the_worst_is_that_of_all(named):
    statuses = [own.status for own in named.requirements.values()]
    assert list(named.requirements) == ["below <b>", "above", "falls", "settles"]
    assert statuses == ["verified", "violated", "verified", "verified"]
    assert named.status == "violated" and "1 of 4" in named.message and "'above'" in named.message
    assert named.counterexample.states[named.step, 0] <= 1
    assert named.requirements["falls"].counterexample is None


def test_a_margin_is_just_below_the_least_slack(named):
    for own, slack in zip(named.requirements.values(), (1, -0.75, 0.5, 0.25), strict=True):
        assert slack - 0.02 <= own.margin <= slack
    assert named.margin == named.requirements["above"].margin


@pytest.mark.parametrize("steps", [30, math.inf])
def test_a_margin_holds_for_every_disturbance(steps):
    system = sr.System({x: x / 2 + sp.sin(w)}, disturbances={w: (0, 3)})
    assert 0.25 <= system.verify({x: 0}, steps, safe=x < 2.5).margin <= 0.5 + 1e-8


def test_a_margin_counts_what_happens_between_samples_and_not_the_clock():
    system = sr.System.discretize({x: v, v: -x}, 1, method="exact", time=t)
    verdict = system.verify({x: 0, v: 1}, 2, safe=sp.Implies(t >= 0.5, x < 3))
    assert 1.9 <= verdict.margin <= 2


def test_the_table_escapes_its_names(named):
    html = named._repr_html_()
    assert "below &lt;b&gt;" in html and "<b>" not in html.split("requirement<")[1]
    assert html.count("<tr>") == 5 and "below <b>" in repr(named)


def test_files_and_pickles_keep_each_requirement(named, tmp_path):
    named.save(tmp_path / "verdict.npz")
    for again in (sr.load(tmp_path / "verdict.npz"), pickle.loads(pickle.dumps(named))):
        assert repr(again) == repr(named)
        for name in ("above", "falls"):
            certified(again.requirements[name], tmp_path)


def test_a_picture_has_a_panel_against_time_for_each_name(named):
    axes = named.plot()
    titles = [f"{name}: {own.status}" for name, own in named.requirements.items()]
    assert [ax.get_title("left") for ax in axes] == titles
    crosses = [
        [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "X"] for ax in axes
    ]
    assert crosses == [[], [named.step], [], []]


def test_a_plain_goal_beside_named_requirements_is_named_goal():
    assert list(HALVING.verify(START, 4, safe={"a": x > 0}, goal=x < 1).requirements) == [
        "a",
        "goal",
    ]
    assert HALVING.verify(START, 4, safe=x > 0).requirements == {}


def test_each_entry_of_a_list_is_required_as_far_as_its_own_windows_allow():
    late, soon = x > 0.3, sr.eventually(x < 5, 1)
    assert HALVING.verify(START, 4, safe=[late, soon]).status == "violated"
    assert HALVING.verify(START, 4, safe=late & soon).status == "verified"


def test_a_window_is_in_the_units_of_dt_as_they_were_typed():
    system = sr.System({x: x + 1}, dt=0.1)
    answers = [system.verify({x: 0}, 3, safe=sr.eventually(x >= 3, T)).status for T in (0.3, 0.29)]
    assert answers == ["verified", "violated"]


@pytest.mark.parametrize("dt", [sp.pi / 4, np.pi / 4, 2 * np.pi / 100])
def test_a_window_of_whole_steps_has_its_last_sample_whatever_dt_is(dt):
    system = sr.System({x: x + 1}, dt=dt)
    for steps in (1, 3, 4, 5, 7, 50):
        goal = sr.always(x < steps - 0.5, steps * dt)
        assert system.verify({x: 0}, steps, goal=goal).status == "violated"


@pytest.mark.parametrize("dt", [sp.pi / 4, np.pi / 4])
def test_a_flow_takes_a_window_of_one_irrational_step(dt, tmp_path):
    system = sr.System.discretize({x: 1}, dt, method="exact")
    proven, broken = (
        system.verify({x: 0}, 2, goal=sr.always(x < c, sp.pi / 4)) for c in (0.8, 0.7)
    )
    assert (proven.status, broken.status) == ("verified", "violated")
    with nullcontext() if isinstance(dt, float) else pytest.raises(sr.ModelError, match="a ratio"):
        certified(proven, tmp_path)


@pytest.mark.parametrize(
    ("ask", "status"),
    [
        ({"safe": sp.Implies(t < 0.04, sr.always(x < 0.11, 0.1))}, "violated"),
        ({"safe": sp.Implies(t < 0.04, sr.always(x < 0.145, 0.1))}, "verified"),
        ({"goal": sr.always((t < 0.02) | (t > 0.03), 0.3)}, "violated"),
        ({"safe": {"a": sr.always(x > -1, 0.1), "b": (t < 0.02) | (t > 0.03)}}, "violated"),
        ({"safe": sp.Implies(t > 0.07, sr.always(x > 0.065, 0.1))}, "verified"),
        ({"safe": sp.Implies(t > 0.07, sr.always(x > 0.075, 0.1))}, "violated"),
    ],
)
def test_a_time_between_samples_is_read_where_it_lies(ask, status):
    system = sr.System.discretize({x: 1}, 0.1, method="exact", time=t)
    assert system.verify({x: 0}, 3, **ask).status == status


def test_a_huge_slack_is_not_infinite():
    assert 0.99e31 < HALVING.verify(START, 2, safe=x < 1e31).margin <= 1e31


def test_a_deep_formula_with_shared_parts_is_traced_once():
    formula = x > 3
    for i in range(24):
        formula = sp.Xor(sr.always(formula, 0), x > 9 + i)
    assert HALVING.verify(START, 0, safe=formula).status == "verified"
    formula = x > 0.3  # only a formula that is still open gets traced
    for i in range(24):
        formula = sp.Xor(sr.always(formula, 1), x > i / 30)
    chaotic = sr.System({x: 3.9 * x * (1 - x)})
    assert chaotic.verify({x: (0.1, 0.2)}, 30, safe=formula).status == "violated"


def test_a_response_holds_for_ever_by_a_counter():
    """The heater comes on a step late, and then adds about 0.55 a step."""
    on = sp.Symbol("on")
    rows = {x: x + 0.05 * (10 - x) + on + w, on: sp.Piecewise((1, x < 19), (0, x > 21), (on, True))}
    system, start = sr.System(rows, disturbances={w: (-0.05, 0.05)}), {x: (19.5, 20), on: 0}
    proven, broken = (
        system.verify(start, math.inf, safe=sp.Implies(x < 19, sr.eventually(x > 20, wait)))
        for wait in (8, 4)
    )
    assert proven.status == "verified" and proven.invariant.names == ("x", "on", "counter 1")
    heat = broken.counterexample.states[broken.step : broken.step + 5, 0]
    assert heat[0] < 19 and len(heat) == 5 and (heat <= 20).all()


def test_a_flow_that_settles_meets_a_response_for_ever():
    """|x| first falls below 0.3 after about 1.5, and never rises past 0.2 again."""
    system, start = (
        sr.System.discretize({x: v, v: -x - v}, 0.25, method="exact"),
        {x: (0.9, 1), v: 0},
    )
    verdicts = (
        system.verify(
            start, math.inf, safe=sp.Implies(abs(x) > 0.5, sr.eventually(abs(x) < 0.3, T))
        )
        for T in (2, 1.5)
    )
    assert [own.status for own in verdicts] == ["verified", "violated"]


def test_a_response_that_fails_only_late_is_not_verified_for_ever():
    system = sr.System.discretize({x: x / 70}, 1, method="exact")
    response = sp.Implies(x > 3, sr.eventually(x < 2, 2))
    verdict = system.verify({x: (0.9, 1)}, math.inf, safe=response)
    assert verdict.status == "violated" and 76 <= verdict.step <= 85


@pytest.mark.parametrize("method", [None, "exact"])
def test_a_message_names_the_clause_that_failed_with_its_outputs_and_parameters(method):
    parts = {"parameters": {k: (0.5, 1.5)}, "outputs": {y: 3 * x}}
    system = sr.System({x: k * x}, **parts)
    system = sr.System.discretize({x: k * x}, 1, method=method, **parts) if method else system
    message = system.verify({x: 1}, 5, safe=[y < 6, x > 0]).message
    assert "breaks y < 6 at" in message and "x > 0" not in message
    assert "where y = " in message and "for k = " in message


@pytest.mark.parametrize(
    ("safe", "status"),
    [
        (sr.box([-1, -1], [1, 2]), "verified"),
        (sr.box([0.2, -1], [1, 2]), "violated"),
        (sr.box({v: (0.2, 2.1), x: (0, 1.1)}), "verified"),
        (sr.zonotope([[2, 1], [-1, 3]], [0, 0]), "verified"),
        (sr.zonotope([[2, 1], [-1, 1]], [0, 0]), "violated"),
        ({x: (0, 0.9)}, "violated"),
        ({"a": sr.box([0, 0], [3, 3]), "b": [x > 0, {v: (0, 2)}]}, "verified"),
    ],
)
def test_a_set_is_a_condition_and_an_array_is_a_start(safe, status):
    assert sr.System({x: x / 2, v: v / 2}).verify(np.array([1.0, 2]), 3, safe=safe).status == status


@pytest.mark.parametrize(
    ("ask", "shown"),
    [
        (lambda: sr.always(x == 1, 2), "Eq"),
        (lambda: sr.always(x + 1, 2), "needs a condition"),
        (lambda: sr.eventually(x > 0, math.inf), "must be finite"),
        (lambda: sr.eventually(x > 0, (3, 2)), "first <= last"),
        (lambda: sr.until(x > 0, x > 1, (1, 2, 3)), "T or a pair"),
        (lambda: HALVING.verify(START, 4, safe=sr.always(x > 0, 5)), "5 steps ahead"),
        (lambda: HALVING.verify(START, 4, safe=sr.always(x > 0, x)), "must be a number"),
        (lambda: HALVING.verify(START, 4, safe=sr.always(x > 0, (0.2, 0.8))), "miss every sample"),
        (
            lambda: sr.System.discretize({x: 1}, k, parameters={k: (0.1, 0.2)}).verify(
                START, 4, safe=sr.always(x > 0, 1)
            ),
            "dt that is a number",
        ),
        (lambda: HALVING.verify(START, 4, safe={}), "empty dict"),
        (lambda: HALVING.verify(START, 4, safe={1: x > 0}), "must be text"),
        (lambda: HALVING.verify(START, 4, safe={"a": x > 0}, goal={"a": x < 1}), "Both safe"),
        (lambda: HALVING.verify(START, 4, safe={"a": y > 0}), "requirement 'a'"),
        (lambda: HALVING.verify(START, 4, safe={str(i): x > -i for i in range(201)}), "is 200"),
        (lambda: HALVING.verify(sr.always(x > 0, 1), 4, safe=x > 0), "always"),
        (lambda: HALVING.invariant({x: (0, 1)}, safe=sr.always(x > 0, 1)), "always"),
        (lambda: sr.System({x: sp.Piecewise((1, sr.always(x > 0, 1)), (0, True))}), "always"),
        (
            lambda: sr.System.discretize({x: -x}, 1, method="exact").verify(
                START, 4, safe=sr.always(x > 0, 1.001)
            ),
            "n = 1,000",
        ),
    ],
)
def test_a_requirement_that_cannot_be_used_is_refused(ask, shown):
    with pytest.raises(sr.ModelError, match=shown):
        ask()
