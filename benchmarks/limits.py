"""Calls that strain a limit of time or memory, and the cost of a long horizon."""

from __future__ import annotations

import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks.measure import apart, conclude, table, timed

TIME_LIMIT, GRACE, MOST_MEGABYTES = 2, 3, 1000
SHORT, LONG, MOST_RATIO, TURNS = 100, 1000, 15, 9
x, v, q, r, w = sp.symbols("x v q r w")
exact = partial(sr.System.discretize, method="exact")
Call = tuple[Callable[[], Any], list[float], int]  # with a state that it starts from, and its steps


def _reach(system: sr.System, start: dict[Any, tuple[float, float]], steps: int) -> Call:
    call = partial(system.reach, start, steps, time_limit=TIME_LIMIT)
    return call, [low for low, _ in start.values()], steps


def _basin() -> Call:
    basin = sr.System({x: 0.3 - x}).basin
    return partial(basin, x > 1.4, {x: (-2, 2)}, safe=x > -1.3, time_limit=TIME_LIMIT), [1.5], 0


def _ring(states: int) -> Call:
    z = sp.symbols(f"z:{states}")
    rates = {z[i]: -z[i] + sp.sin(z[i - 1]) * z[i - 2] / 2 for i in range(states)}
    return _reach(exact(rates, 0.5), dict.fromkeys(z, (0.4, 0.6)), 4)


def _estimate(states: int, readings: int) -> Call:
    z, y = sp.symbols(f"z:{states}"), sp.Symbol("y")
    dynamics = {z[i]: 0.6 * z[i] + 0.3 * sp.sin(z[i - 1]) + w / 10 for i in range(states)}
    system = sr.System(
        dynamics, outputs={y: z[0] + v}, disturbances=dict.fromkeys((w, v), (-0.1, 0.1))
    )
    start, measured = dict.fromkeys(z, (-1, 1)), {y: np.zeros(readings)}
    call = partial(system.estimate, start, measured, time_limit=TIME_LIMIT)
    return call, [0.0] * states, readings - 1


def _chain_for_ever(states: int) -> Call:
    z = sp.symbols(f"z:{states}")
    system = sr.System({z[i]: 0.9 * z[i] + z[i - 1] / 20 for i in range(states)})
    start = dict.fromkeys(z, (-1, 1))
    call = partial(system.verify, start, np.inf, safe=z[0] < 3, time_limit=TIME_LIMIT)
    return call, [0.0] * states, 0


def _many_signals(signals: int, steps: int) -> Call:
    pushes = dict.fromkeys(sp.symbols(f"w:{signals}"), (-1, 1))
    system = sr.System({x: sp.sin(x) / 2 + sum(pushes)}, disturbances=pushes)
    return _reach(system, {x: (0, 1)}, steps)


def _long_and_wide(states: int, steps: int) -> Call:
    z = sp.symbols(f"z:{states}")
    return _reach(sr.System({own: sp.sin(own) for own in z}), dict.fromkeys(z, (0, 1)), steps)


def _long_from_a_point(states: int, steps: int) -> Call:
    z = sp.symbols(f"z:{states}")
    dynamics = {z[i]: 0.6 * z[i] + 0.3 * z[i - 1] + w for i in range(states)}
    return _reach(sr.System(dynamics, disturbances={w: (-1, 1)}), dict.fromkeys(z, (0, 0)), steps)


CALLS: dict[str, Callable[[], Call]] = {
    "draining tank": lambda: _reach(
        exact({x: -1.5 * sp.sqrt(sp.Max(x, 0))}, 0.4), {x: (0.5, 0.7)}, 8
    ),
    "pendulum, dt = 9000": lambda: _reach(
        exact({x: v, v: -sp.sin(x)}, 9000), {x: (0.9, 1.1), v: (0, 0)}, 3
    ),
    "basin of a flip": _basin,
    "flow of 90 states": partial(_ring, 90),
    "steep sigmoid, 1,500 steps": lambda: _reach(
        exact({x: v, v: -x - sp.tanh(200 * v) / 10}, 0.1), {x: (0.9, 1.1), v: (0, 0)}, 1500
    ),
    "stiff cubic": lambda: _reach(exact({x: -1e9 * x**3}, 0.1), {x: (0.5, 1)}, 5),
    "estimate of 50 states": partial(_estimate, 50, 21),
    "200 states for ever": partial(_chain_for_ever, 200),
    "10 disturbances, 100,000 steps": partial(_many_signals, 10, 100_000),
    "15 states from a point, 100,000 steps": partial(_long_from_a_point, 15, 100_000),
    "26 states from a point, 100,000 steps": partial(_long_from_a_point, 26, 100_000),
    "100 states, 2,800 steps": partial(_long_and_wide, 100, 2_800),
    "100 states, 10,000 steps": partial(_long_and_wide, 100, 10_000),
    "100 states, 100,000 steps": partial(_long_and_wide, 100, 100_000),
}
DISTURBED = {
    "damped oscillator": {x: x + v / 10, v: v + (w - x - v / 2) / 10},
    "rotation": {x: 0.8 * x + 0.4 * v, v: 0.8 * v - 0.4 * x + w},
    "damped pendulum": {x: x + v / 10, v: v + (w - sp.sin(x) - 2 * v) / 10},
    "one state": {x: 0.8 * x + sp.sin(x) / 10 + w},
    "two masses": {
        x: x + v / 10,
        v: v + (q - 2 * x - v) / 10,
        q: q + r / 10,
        r: r + (w + x - 2 * q - r) / 10,
    },
    "saturated law": {x: x + v / 10, v: v + (w + sp.Max(-1, sp.Min(1, -x - 2 * v))) / 10},
    "rotation with a product": {x: 0.5 * x + 0.4 * v + x * v / 20, v: 0.6 * v - 0.4 * x + w},
}


def _measured(name: str) -> tuple[float, float]:
    """The seconds of the call, and the peak megabytes of the whole process."""
    warnings.simplefilter("ignore", sr.LooseResultWarning)
    call, began = CALLS[name]()[0], time.perf_counter()
    call()
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def _horizons(name: str) -> list[Any]:
    system = sr.System(DISTURBED[name], disturbances={w: (-0.05, 0.05)})
    start = dict.fromkeys(DISTURBED[name], (0.4, 0.6))
    shorts, longs, times = [], [], LONG // SHORT
    for _ in range(TURNS):  # in stretches of about one length, so that noise meets both alike
        shorts.append(timed(lambda: [system.reach(start, SHORT) for _ in range(times)])[0] / times)
        seconds, tube = timed(lambda: system.reach(start, LONG))
        longs.append(seconds)
    ratio = np.median(np.divide(longs, shorts))  # of neighbours, since a machine's speed drifts
    return [name, np.median(shorts), np.median(longs), ratio, tube.converged]


def main() -> None:
    calls = table(
        ["Call", "Seconds", "Peak MB"],
        ([name, *(apart(_measured, name, seconds=60) or (np.inf, np.inf))] for name in CALLS),
    )
    horizons = table(
        ["Disturbed reach", f"{SHORT} steps, s", f"{LONG:,} steps, s", "Ratio", "Converged"],
        map(_horizons, DISTURBED),
    )
    conclude(
        {
            "Seconds past the limit": (max(row[1] for row in calls) - TIME_LIMIT, GRACE),
            "Peak MB": (max(row[2] for row in calls), MOST_MEGABYTES),
            **{f"Ratio, {row[0]}": (row[3], MOST_RATIO) for row in horizons},
        }
    )


if __name__ == "__main__":
    main()
