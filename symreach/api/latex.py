"""A system's equations in LaTeX. A name that is not plainly mathematical is spelled out."""

from __future__ import annotations

import re
from typing import Any

from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from symreach.api.equations import Equations
from symreach.common.display import MOST_ROWS, printable
from symreach.program.ranges import Range

PLAIN = re.compile(r"[^\W_]+(_[^\W_]+)*")
SPELLED = {
    "\\": r"\backslash ",
    "<": r"\lt ",
    ">": r"\gt ",
    "^": r"\wedge ",
    "~": r"\sim ",
    " ": r"\ ",
    "`": "'",
}
SPELLED |= {c: "\\" + c for c in "_{}$#%&"}


def _spelled(name: str) -> str:
    return r"\mathrm{" + "".join(SPELLED.get(c, c) for c in printable(name)) + "}"


class _Printer(LatexPrinter):
    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return (
            super()._print_Symbol(expr, style)
            if PLAIN.fullmatch(expr.name)
            else _spelled(expr.name)
        )

    _print_Dummy = _print_Symbol

    def _print_Function(self, expr: Any, exp: str | None = None) -> str:
        name = expr.func.__name__
        if isinstance(expr, AppliedUndef) and not PLAIN.fullmatch(name):
            power = "" if exp is None else f"^{{{exp}}}"
            return rf"{_spelled(name)}{power}\left({', '.join(map(self._print, expr.args))}\right)"
        return super()._print_Function(expr, exp)


def latex_of(equations: Equations) -> str:
    show = _Printer().doprint

    def limits(symbol: Any, span: Range) -> str:
        if values := equations.finite.get(symbol):
            return rf"&\in \{{{', '.join(show(round_off(value)) for value in values)}\}}"
        low, high = (show(round_off(end)) for end in span)
        return f"&= {low}" if span.low == span.high else rf"&\in [{low},\ {high}]"

    rates = equations.rates
    lines = [
        rf"\frac{{d{{{show(x)}}}}}{{dt}} &= {show(rates[x])}"
        if x in rates
        else rf"{{{show(x)}}}^{{+}} &= {show(row)}"
        for x, row in equations.dynamics.items()
    ]
    lines += [
        f"{show(s)} &= {show(value)}"
        for s, value in (*equations.stages, *equations.definitions.items())
    ]
    if rates:
        length = round_off(equations.dt) if equations.has_dt else equations.length
        lines.append(rf"\Delta t &= {show(length)}")
    ranges = equations.inputs | equations.disturbances | equations.parameters
    lines += [f"{show(s)} {limits(s, span)}" for s, span in ranges.items() if span]
    if len(lines) > 2 * MOST_ROWS:
        lines = [*lines[: 2 * MOST_ROWS], r"&\ \vdots"]
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def round_off(value: Any) -> Any:
    return int(value) if value.denominator == 1 else float(f"{float(value):.6g}")
