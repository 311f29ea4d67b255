"""`reach` on differential equations with stiff nonlinear terms, against SciPy's Radau."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import symreach as sr
from benchmarks.measure import conclude, table, timed

x, y, z = sp.symbols("x y z")
SOLVER_ERROR = 1e-7  # relative


def cubic(rate: float) -> tuple[Any, ...]:
    rates = {x: -rate * (x**3 + x - y), y: sp.sin(x) / 2 - y}
    return rates, 0.2, 10, {x: (0, 0.1), y: (1, 1.2)}


# The rates, dt, the steps and the start.
PROBLEMS = {
    "cubic lag, rate 1e6": cubic(1e6),
    "cubic lag, rate 1e9": cubic(1e9),
    "Robertson, 1966": (
        {x: -0.04 * x + 1e4 * y * z, y: 0.04 * x - 1e4 * y * z - 3e7 * y**2, z: 3e7 * y**2},
        100,
        40,
        {x: (0.95, 1.05), y: (0, 0), z: (0, 0)},
    ),
    "van der Pol, 1e5": (
        {x: y, y: 1e5 * ((1 - x**2) * y - x)},
        0.05,
        10,
        {x: (1.95, 2.05), y: (0, 0)},
    ),
    "diode": (
        {x: 1e5 * (y - x - 0.01 * (sp.exp(8 * x) - 1)), y: x - y},
        0.2,
        10,
        {x: (0, 0), y: (1, 1.1)},
    ),
    "fast reversible reaction": (
        {x: -1e6 * (x * y - z) - 0.1 * x, y: -1e6 * (x * y - z), z: 1e6 * (x * y - z) - z},
        0.2,
        10,
        {x: (1, 1.1), y: (0.5, 0.55), z: (0, 0)},
    ),
}


def against_corners(problem: tuple[Any, ...], f: Callable[..., Any], solver: str) -> list[Any]:
    """The escapes of solutions from the corners of the start, the excess in %, and the seconds."""
    rates, dt, steps, start = problem
    system = sr.System.discretize(rates, dt, method="exact")
    seconds, tube = timed(partial(system.reach, start, steps), 3)
    ends = np.array(
        [
            solve_ivp(f, (0, steps * dt), corner, solver, rtol=1e-10, atol=1e-14).y[:, -1]
            for corner in set(product(*start.values()))
        ]
    )
    (lower, upper), slack = (end[-1] for end in tube.bounds()), SOLVER_ERROR * np.abs(ends)
    escapes = int(np.sum((ends < lower - slack) | (ends > upper + slack)))
    return [escapes, 100 * np.max((upper - lower) / np.ptp(ends, axis=0) - 1), seconds]


def row(name: str) -> list[Any]:
    rates = PROBLEMS[name][0]
    f = sp.lambdify((sp.Symbol("t"), list(rates)), list(rates.values()))
    return [name, *against_corners(PROBLEMS[name], f, "Radau")]


def main() -> None:
    row("diode")  # so that no compiling is timed
    rows = table(["Problem", "Escapes", "Excess, %", "Seconds"], map(row, PROBLEMS))
    conclude(
        {
            "escapes": (sum(own[1] for own in rows), 0),
            "worst excess, %": (max(own[2] for own in rows), 2),
            "time at 1,000 times the rate, over that at the rate": (rows[1][3] / rows[0][3], 3),
        }
    )


if __name__ == "__main__":
    main()
