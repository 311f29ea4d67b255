"""Systems that switch: how tight `reach` gets, and how its cost grows with the steps."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks.measure import conclude, peak_megabytes, table, timed
from benchmarks.problems import Problem, euler

x, v, z, m, w = sp.symbols("x v z m w")
SECONDS = 30


def relay(on: Any, off: Any, mode: Any) -> Any:
    return sp.Piecewise((1, on), (0, off), (mode, True))


def pump() -> Problem:
    """A tank that drains through a valve, and a pump with hysteresis."""
    rows = euler({x: 0.5 * m - 0.2 * sp.sqrt(x) + w}, 0.2) | {m: relay(x < 1, x > 1.5, m)}
    return Problem(rows, {x: (1.1, 1.3), m: (0, 0)}, 120, disturbances={w: (-0.01, 0.01)})


def boost() -> Problem:
    """A boost converter under current-mode hysteresis: its two modes have different matrices."""
    rows = euler({x: 5 - 0.1 * x - (1 - m) * v, v: 2 * ((1 - m) * x - v / 8) + w}, 0.02)
    initial = {x: (2, 2.2), v: (8, 8.2), m: (1, 1)}
    return Problem(
        rows | {m: relay(x < 2.2, x > 2.6, m)}, initial, 100, disturbances={w: (-0.1, 0.1)}
    )


def bang_bang() -> Problem:
    """A damped mass under a relay with a dead zone."""
    force = sp.Piecewise((-1, x + 0.6 * v > 0.1), (1, x + 0.6 * v < -0.1), (0, True))
    rows = euler({x: v, v: force - 0.3 * v + w}, 0.1)
    return Problem(rows, {x: (0.8, 1.2), v: (-0.2, 0.2)}, 60, disturbances={w: (-0.05, 0.05)})


def oven() -> Problem:
    """An element, the air and a lagging sensor, under a thermostat."""
    rates = {x: 3 * m - 0.8 * (x - v), v: 0.4 * (x - v) - 0.2 * v + w, z: v - z}
    initial = {x: (5, 5.3), v: (3.8, 4), z: (3.8, 4), m: (1, 1)}
    rows = euler(rates, 0.2) | {m: relay(z < 3.9, z > 4.1, m)}
    return Problem(rows, initial, 50, disturbances={w: (-0.02, 0.02)})


PROBLEMS = [pump, boost, bang_bang, oven]


def reach(problem: Problem, **options: Any) -> sr.Tube:
    with warnings.catch_warnings(action="ignore", category=sr.LooseResultWarning):
        return problem.system().reach(problem.initial, problem.steps, **options)


def row(make: Callable[[], Problem]) -> list[Any]:
    problem = make()
    paths = problem.simulate(*problem.draw(5000, seed=1))
    seconds, tube = timed(lambda: reach(problem, time_limit=SECONDS))
    lower, upper = tube.bounds()
    escapes = int((~((lower[:, None] - 1e-10 <= paths) & (paths <= upper[:, None] + 1e-10))).sum())
    attained = (upper - lower - tube.gap)[-1]
    excess = 100 * float(np.max(tube.gap[-1] / np.maximum(attained, 0.01 * attained.max())))
    return [make.__name__, problem.steps, escapes, excess, tube.converged, seconds]


def growth(steps: int) -> list[Any]:
    problem, options = replace(boost(), steps=steps), {"rtol": 0.3, "time_limit": 120}
    seconds, tube = timed(lambda: reach(problem, **options))
    return [steps, tube.converged, seconds, peak_megabytes(lambda: reach(problem, **options))]


def main() -> None:
    heading = ["Problem", "Steps", "Escapes", "Excess, %", "Converged", "Seconds"]
    rows = table(heading, map(row, PROBLEMS))
    short, long = table(["Steps", "Converged", "Seconds", "MB"], map(growth, (100, 1000)))
    conclude(
        {
            "Escapes": (sum(r[2] for r in rows), 0.0),
            "Worst excess, %": (max(r[3] for r in rows), 5.0),
            "Runs cut short, whose times say nothing": (2 - short[1] - long[1], 0.0),
            "Time for ten times the steps": (long[2] / short[2], 15.0),
            "Memory for ten times the steps": (long[3] / short[3], 15.0),
        }
    )


if __name__ == "__main__":
    main()
