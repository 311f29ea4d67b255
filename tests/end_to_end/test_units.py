"""Each state is measured in its own unit, and a simulation misses no pulse."""

import math

import numpy as np
import pytest
import sympy as sp
from examples import p, x, y, z
from scipy.integrate import solve_ivp

import symreach as sr

pytestmark = pytest.mark.slow

t = sp.Symbol("t")


def exact(rates, dt, **options):
    return sr.System.discretize(rates, dt, method="exact", **options)


def test_a_tiny_state_converges_beside_a_large_parameter():
    tube = exact({x: 1e-6 * p / (1 + p**2) - 0.005 * x, p: 0}, 1).reach({x: 0, p: (0.5, 2)}, 10)
    least, greatest = 1e-6 * np.array([0.4, 0.5]) * (1 - math.exp(-0.05)) / 0.005
    lower, upper = (end[-1, 0] for end in tube.bounds())
    assert tube.converged and lower <= least and greatest <= upper
    assert upper - lower <= 1.011 * (greatest - least)


def test_a_state_that_is_back_at_zero_at_each_sample_has_the_scale_of_its_swing():
    system, start = exact({x: y, y: -x}, sp.pi), {x: 0, y: (0.9, 1)}
    assert system.reach(start, 2, memory_limit=50_000).converged
    assert system.verify(start, 2, safe=x > -1.01, memory_limit=50_000).status == "verified"


def test_a_pressure_does_not_loosen_the_pendulum_beside_it():
    system = exact({x: y, y: -sp.sin(x), z: (1e5 - z) / 10}, 0.5)
    tube = system.reach({x: (0.99, 1.01), y: 0, z: 1e5}, 6)
    ends = [
        solve_ivp(lambda _, s: [s[1], -np.sin(s[0])], (0, 3), [a, 0], rtol=1e-11, atol=1e-12).y
        for a in np.linspace(0.99, 1.01, 9)
    ]
    attained = np.ptp([path[:, -1] for path in ends], axis=0)
    lower, upper = tube.bounds()
    assert tube.converged and ((upper - lower)[-1, :2] <= 1.012 * attained).all()


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (sr.interp(t, [0, 3, 3.1, 3.2], [0, 0, 10, 0]), 1.0),
        (100 * sp.exp(-((100 * (t - 0.43)) ** 2)), math.sqrt(math.pi)),
        (1e6 * sp.exp(-((1e6 * (t - 2.37)) ** 2)), math.sqrt(math.pi)),
        (1e6 * sp.Max(0, 1e-3 - abs(t - 1.61)), 1.0),
        (1 + sr.interp(t, [4.3, 4.3001, 4.3002], [0, 1e4, 0]), 6.0),
        (sp.Max(t, 1e4 - 1e8 * abs(t - 0.437)), 12.5 + (1 - 0.437e-4) ** 2),
        (100 * sp.exp(-1e4 * t**2 + 8800 * t - 1936), math.sqrt(math.pi)),
        (1e-7 / (1e-14 + (t - 0.437) ** 2), math.pi),
    ],
    ids=["table", "bell", "needle", "tent", "on a slope", "on a ramp", "multiplied out", "pole"],
)
@pytest.mark.parametrize("decay", [0, 1e5])
def test_a_simulation_does_not_step_over_a_pulse(rate, area, decay):
    end = exact({x: rate, z: decay * (1 - z)}, 1, time=t).simulate([0, 0], 5)[-1]
    assert end[0] == pytest.approx(area, rel=1e-5)


def test_a_simulation_sees_a_pulse_in_the_difference_of_fast_states():
    system = exact({x: 1e4 * sp.exp(-1e8 * (y - z - 0.437) ** 2), y: 1001, z: 1000}, 1)
    assert system.simulate([0, 0, 0], 1)[-1, 0] == pytest.approx(math.sqrt(math.pi), rel=1e-5)


def test_a_simulation_follows_a_state_that_fades_and_grows_again():
    assert exact({x: (t - 10) * x}, 1, time=t).simulate([1], 20)[-1] == pytest.approx([1])


def test_tanks_in_a_row_drain():
    system = exact({x: sp.sqrt(y) - sp.sqrt(x), y: -sp.sqrt(y)}, 1)
    assert system.simulate([0, 1], 5)[-1] == pytest.approx([0, 0], abs=1e-9)


def test_a_simulation_resolves_a_tiny_state_beside_a_large_one():
    end = exact({x: -8 * x, z: -z / 100}, 1).simulate([1e-9, 1e5], 1)[-1]
    assert end == pytest.approx([1e-9 * math.exp(-8), 1e5 * math.exp(-0.01)], rel=1e-5, abs=0)


def test_a_stiff_cubic_is_not_taken_to_blow_up_in_a_search():
    verdict = exact({x: -1e9 * x**3}, 0.1).verify({x: (0.5, 1)}, 1, safe=x > 0.6)
    assert verdict.status == "violated"


def test_a_stiff_rate_does_not_loosen_the_tolerance():
    tube = exact({x: -1e6 * x**3}, 0.1).reach({x: 1}, 1)
    lower, upper = (end[1, 0] for end in tube.bounds())
    assert tube.converged and lower <= (1 + 2e5) ** -0.5 <= upper < lower + 2e-8


def test_a_very_stiff_plant_is_not_taken_to_blow_up():
    end = exact({x: 1 - 1e10 * x - 1e10 * y, y: x}, 0.1).simulate([0, 0], 10)[-1]
    assert end[1] == pytest.approx(1e-10 * (1 - math.exp(-1)), rel=1e-5, abs=0)


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize(
    ("system", "steps"),
    [
        (sr.System({x: 2 * x, y: x / (1 + x**2)}), 45),
        (sr.System({x: x, y: x / sp.sqrt(x**2 + 1e-30) + x * sp.sin(5 * x)}), 1),
    ],
    ids=["growing", "steep"],
)
def test_a_huge_or_steep_term_does_not_loosen_a_state_that_has_a_width(system, steps):
    tube = system.reach({x: (-3, 0), y: 0}, steps, time_limit=None)
    assert not tube.converged or tube.gap[:, 1].max() <= 0.06  # no true width is above 5
