"""`safe_parameters` against closed forms, and against a simulation that shares no code with it."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import symreach as sr

pytestmark = pytest.mark.slow

x, v, a, b, c, w, u = sp.symbols("x v a b c w u")


def assert_brackets(found, points, is_safe, rtol=0.02):
    assert found.converged and found.gap <= rtol
    assert not (found.inner.contains(points) & ~is_safe).any()
    assert not (~found.outer.contains(points) & is_safe).any()
    assert 0.03 < is_safe.mean() < 0.97


def assert_interval(found, low, high):
    (inner_low, inner_high), (outer_low, outer_high) = (
        np.ravel(own.bounds()) for own in (found.inner, found.outer)
    )
    assert outer_low <= low <= inner_low + 1e-9 and inner_high - 1e-9 <= high <= outer_high
    assert found.converged and inner_high - inner_low >= 0.979 * (high - low)


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_loop_gets_the_region_of_its_closed_form(seed):
    """The largest x at step k is |a|^k + b (1 + |a| + ... + |a|^(k-1))."""
    random = np.random.default_rng(seed)
    steps, limit = int(random.integers(2, 7)), float(random.uniform(1.3, 2.5))
    ranges = {a: (-random.uniform(0.2, 1.5), random.uniform(1, 1.5)), b: (0, random.uniform(1, 2))}
    system = sr.System({x: a * x + b * w}, disturbances={w: (-1, 1)}, parameters=ranges)
    found = system.safe_parameters({x: (-1, 1)}, steps, [a, b], safe=x <= limit, rtol=0.05)
    points = random.uniform(*np.transpose(list(ranges.values())), (3000, 2))
    powers = np.abs(points[:, :1]) ** np.arange(steps + 1)
    tops = powers[:, 1:] + points[:, 1:] * np.cumsum(powers[:, :-1], axis=1)
    assert_brackets(found, points, (tops <= limit).all(axis=1), 0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_saturated_loop_with_deadlines_gets_the_region_of_its_simulations(seed):
    random = np.random.default_rng(seed)
    top, drag, wait = random.uniform(1.1, 1.3), random.uniform(0, 0.1), int(random.integers(5, 8))
    system = sr.System(
        {x: x + (u - x) / 4 - drag * x**2, v: v + (1 - x) / 4},
        control={u: sr.saturate(a * (1 - x) + b * v, -2, 2)},
        parameters={a: (0, 4), b: (0, 4)},
    )
    near = abs(1 - x) <= 0.15
    safe = {"overshoot": x <= top, "recovery": sp.Implies(~near, sr.eventually(near, wait))}
    found = system.safe_parameters(
        {x: 0, v: 0}, 16, [a, b], safe=safe, goal=sr.always(near, 5), rtol=0.1
    )
    points = random.uniform(0, 4, (3000, 2))
    path, total = [np.zeros(len(points))], 0
    for _ in range(16):
        now = path[-1]
        drive = np.clip(points[:, 0] * (1 - now) + points[:, 1] * total, -2, 2)
        path.append(now + (drive - now) / 4 - drag * now**2)
        total = total + (1 - now) / 4
    is_near = np.abs(1 - np.array(path)) <= 0.15
    recovers = np.all([is_near[k : k + wait + 1].any(axis=0) for k in range(17 - wait)], axis=0)
    settles = np.any([is_near[k : k + 6].all(axis=0) for k in range(12)], axis=0)
    assert_brackets(found, points, (np.max(path, axis=0) <= top) & recovers & settles, 0.1)


def test_the_size_of_a_disturbance_holds_for_every_value_of_another_parameter():
    ranges = {a: (0.25, 0.5), b: (0, 2)}
    system = sr.System({x: a * x + b * w}, disturbances={w: (-1, 1)}, parameters=ranges)
    assert_interval(system.safe_parameters({x: 0}, 4, b, safe=abs(x) <= 1), 0, 8 / 15)


def test_a_flow_must_be_safe_between_its_samples():
    """x = a sin(t), whose peak no sample sees."""
    system = sr.System.discretize({x: a * v, v: -x / a}, 1, method="exact", parameters={a: (1, 2)})
    assert_interval(system.safe_parameters({x: 0, v: 1}, 2, a, safe=x <= 1.5), 1, 1.5)


def test_a_listed_parameter_is_decided_value_by_value():
    system = sr.System({x: a * x + b}, parameters={a: {0.5, 1, 2}, b: (0, 1)})
    found = system.safe_parameters({x: (0, 1)}, 2, [a, b], safe=x <= 2)
    assert found.inner.contains([[0.5, 0.99], [1, 0.45]]).all()
    assert not found.outer.contains([[1, 0.55], [2, 0], [0.75, 0]]).any()


def test_a_bracket_of_gains_has_their_names_plots_and_saves(tmp_path):
    system = sr.System({x: a * x + b}, parameters={a: (0, 1), b: (0, 1)})
    found = system.safe_parameters({x: 1}, 1, [b, a], safe=x <= 1, rtol=0.1)
    found.save(tmp_path / "gains.npz")
    loaded = sr.load(tmp_path / "gains.npz")
    assert loaded.inner.volume() == found.inner.volume() < 0.5 < loaded.outer.volume()
    ax = loaded.plot()
    assert (ax.get_xlabel(), ax.get_ylabel(), repr(loaded)) == ("b", "a", repr(found))


def test_a_limit_leaves_sound_sets_and_a_warning():
    system = sr.System({x: a * x + b}, parameters={a: (0, 1), b: (0, 1)})
    with pytest.warns(sr.LooseResultWarning, match="memory"):
        found = system.safe_parameters({x: 1}, 1, [a, b], safe=x <= 1, rtol=1e-9, memory_limit=3e6)
    assert not found.converged and found.inner.volume() < 0.5 < found.outer.volume()


def test_gains_that_are_all_safe_or_all_unsafe_are_decided_at_once():
    system = sr.System({x: a * x}, parameters={a: (0, 1)})
    assert_interval(system.safe_parameters({x: 1}, 3, a, safe=x < 2), 0, 1)
    assert system.safe_parameters({x: 1}, 3, a, goal=x > 2).outer.is_empty()


@pytest.mark.parametrize(
    ("steps", "symbols", "shown"),
    [
        (math.inf, a, "finite number of steps"),
        (2, w, r"size \* w"),
        (2, x, "x needs a range"),
        (2, [], "1 to 8 symbols"),
        (2, [a, a], "a"),
        (2, b, "1/3, which no float has"),
    ],
)
def test_what_cannot_be_searched_is_refused(steps, symbols, shown):
    ranges = {a: (0, 1), b: {Fraction(1, 3), 1}}
    system = sr.System({x: a * x + b * w}, disturbances={w: (0, 1)}, parameters=ranges)
    with pytest.raises(sr.ModelError, match=shown):
        system.safe_parameters({x: 0}, steps, symbols, safe=x < 1)
