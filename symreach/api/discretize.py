"""Steps of a Runge-Kutta method, as formulas."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import Any

import sympy as sp

from symreach.api.equations import Equations
from symreach.common.ranges import name_of, read_number
from symreach.errors import ModelError
from symreach.frontend.constants import formula_of
from symreach.frontend.formulas import formula
from symreach.sets.arguments import whole_number

METHODS = ("euler", "rk4", "exact")
MOST_SUBSTEPS = 1000


class _Stepper:
    """Intermediate values stay symbols: written out, the formulas would grow with each stage."""

    def __init__(self, equations: Equations, rates: dict[Any, Any]) -> None:
        self.stages: list[tuple[Any, Any]] = []
        self._equations, self._rates = equations, rates
        # So that the t in a held input u(t) is left alone.
        self._held = {symbol: symbol for symbol in equations.declared}

    def named(self, values: dict[Any, Any], suffix: str) -> dict[Any, Any]:
        symbols = {x: sp.Dummy(f"{name_of(x)}_{suffix}", real=True) for x in values}
        self.stages.extend((symbols[x], values[x]) for x in values)
        return symbols

    def _rates_at(self, point: dict[Any, Any], share: Fraction) -> dict[Any, Any]:
        """At `share` of the way through the whole step."""
        time, changes = self._equations.time, dict(point)
        if time is not None and share:
            changes[time] = time + sp.Rational(share) * formula_of(self._equations.dt)
        if all(old == new for old, new in changes.items()):
            return self._rates
        return {x: rate.xreplace(self._held | changes) for x, rate in self._rates.items()}

    def euler(self, start: dict[Any, Any], h: Any, share: Fraction, _: Fraction) -> dict[Any, Any]:
        return {x: start[x] + h * rate for x, rate in self._rates_at(start, share).items()}

    def rk4(self, start: dict[Any, Any], h: Any, share: Fraction, span: Fraction) -> dict[Any, Any]:
        slopes = [self.named(self._rates_at(start, share), "k1")]
        for number, part in enumerate((Fraction(1, 2), Fraction(1, 2), Fraction(1)), 2):
            moved = {x: start[x] + sp.Rational(part) * h * slopes[-1][x] for x in start}
            rates = self._rates_at(self.named(moved, f"s{number}"), share + part * span)
            slopes.append(self.named(rates, f"k{number}"))
        a, b, c, d = slopes
        sums = {x: a[x] + 2 * b[x] + 2 * c[x] + d[x] for x in start}
        return {x: start[x] + h * sp.Mul(sp.Rational(1, 6), sums[x], evaluate=False) for x in start}


def discretized(
    equations: Equations, moving: list[Any], dt: Any, method: str, substeps: Any
) -> Equations:
    """From equations whose dynamics are rates for the `moving` states, and updates for the rest."""
    if method not in METHODS:
        raise ModelError(f"method must be 'euler', 'rk4' or 'exact', not {method!r}.")
    if (count := whole_number(substeps, "substeps", 1)) > MOST_SUBSTEPS:
        raise ModelError(f"substeps is {count:,}, and the limit is {MOST_SUBSTEPS:,}.")
    dt = formula(dt, "dt")
    if dt.is_number and read_number(dt, "dt") <= 0:
        raise ModelError(f"dt must be positive, not {dt}.")
    rates = {x: equations.dynamics[x] for x in moving}
    for y, output in reversed(equations.outputs.items()):  # unlike a law, an output is not held
        rates = {x: rate.xreplace({y: output}) for x, rate in rates.items()}
    if method == "exact":
        if count > 1:
            raise ModelError('method="exact" picks its own sub-steps. Leave substeps out.')
        varying = {*moving, *equations.disturbances}
        if names := sorted(map(name_of, equations.behind([dt], equations.control) & varying)):
            raise ModelError(
                f'With method="exact", dt cannot read {names[0]}, which changes within a step. To '
                f"take its value at the sample, let dt be a symbol with the law {dt} in control=."
            )
        still = {x: x for x in moving}
        return replace(equations, dynamics=equations.dynamics | still, rates=rates, length=dt)
    stepper, values = _Stepper(equations, rates), {x: x for x in moving}
    h = dt if count == 1 else sp.Mul(dt, sp.Rational(1, count), evaluate=False)
    for done in range(count):
        start = stepper.named(values, f"t{done}") if done else values
        values = getattr(stepper, method)(start, h, Fraction(done, count), Fraction(1, count))
    return replace(equations, dynamics=equations.dynamics | values, stages=tuple(stepper.stages))
