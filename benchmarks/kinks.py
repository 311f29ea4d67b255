"""`reach` on differential equations with kinks and tables in their rates, against SciPy's LSODA."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks.measure import conclude, table
from benchmarks.stiff import against_corners

x, y = sp.symbols("x y")
DT, STEPS = 0.2, 100
WIDTHS = 0.1, 0.001  # of the start


Spring = tuple[sp.Expr, Callable[[float, float], Any]]  # as a formula, and in floats


def sine_table(points: int) -> Spring:
    grid = np.linspace(-3, 3, points)
    heights = np.sin(grid)
    return sr.interp(x, grid, heights), lambda at, _: np.interp(at, grid, heights)


def formula(spring: sp.Expr) -> Spring:
    return spring, sp.lambdify((x, y), spring, "math")


# Each is the spring of ẍ = -ẋ / 10 - spring.
SPRINGS = {
    "sine": formula(sp.sin(x)),
    "a table of it with 61 points": sine_table(61),
    "with 601": sine_table(601),
    "with 6,001": sine_table(6001),
    "saturated": formula(sr.saturate(2 * x, -0.5, 0.5) + y / 10),
    "with quadratic drag": formula(x + 0.3 * y * sp.Abs(y)),
    "a sine on one side only": formula(sp.Piecewise((sp.sin(x), x > 0), (2 * x, True))),
}


def row(name: str, width: float) -> list[Any]:
    spring, force = SPRINGS[name]
    problem = {x: y, y: -y / 10 - spring}, DT, STEPS, {x: (1, 1 + width), y: (0, width)}
    found = against_corners(problem, lambda _, s: (s[1], -s[1] / 10 - force(*s)), "LSODA")
    return [name, width, *found]


def main() -> None:
    row("with quadratic drag", WIDTHS[0])  # so that no compiling is timed
    header = ["Spring", "Width", "Escapes", "Excess, %", "Seconds"]
    rows = table(header, (row(name, width) for name in SPRINGS for width in WIDTHS))
    conclude(
        {
            "escapes": (sum(own[2] for own in rows), 0),
            "worst excess, %": (max(own[3] for own in rows), 1),
        }
    )


if __name__ == "__main__":
    main()
