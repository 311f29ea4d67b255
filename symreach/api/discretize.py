"""One step of a Runge-Kutta method, as formulas."""

from __future__ import annotations

from typing import Any

import sympy as sp

from symreach.common.ranges import name_of, read_number
from symreach.errors import ModelError
from symreach.frontend.formulas import formula

METHODS = ("euler", "rk4")


def one_step(
    rates: dict[Any, Any], dt: Any, method: str
) -> tuple[dict[Any, Any], list[tuple[Any, Any]]]:
    """The next states, and the intermediate values that they read.

    Those stay symbols: written out, RK4's formulas would grow with the fourth power.
    """
    if method not in METHODS:
        raise ModelError(f"method must be 'euler' or 'rk4', not {method!r}.")
    dt = formula(dt, "dt")
    if dt.is_number and read_number(dt, "dt") <= 0:
        raise ModelError(f"dt must be positive, not {dt}.")
    if method == "euler":
        return {x: x + dt * rate for x, rate in rates.items()}, []
    stages: list[tuple[Any, Any]] = []

    def named(values: dict[Any, Any], suffix: str) -> dict[Any, Any]:
        symbols = {x: sp.Dummy(f"{name_of(x)}_{suffix}", real=True) for x in rates}
        stages.extend((symbols[x], values[x]) for x in rates)
        return symbols

    slopes = [named(rates, "k1")]
    for number, share in enumerate((sp.S.Half, sp.S.Half, sp.S.One), 2):
        point = named({x: x + share * dt * slopes[-1][x] for x in rates}, f"s{number}")
        slopes.append(named({x: rate.xreplace(point) for x, rate in rates.items()}, f"k{number}"))
    a, b, c, d = slopes
    return {
        x: x + dt * sp.Mul(sp.Rational(1, 6), a[x] + 2 * b[x] + 2 * c[x] + d[x], evaluate=False)
        for x in rates
    }, stages
