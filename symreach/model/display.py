"""A system's equations as text and in LaTeX. A name that is not plain is spelled out."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from symreach.common.display import MOST_ROWS, printable
from symreach.common.ranges import name_of
from symreach.model.declarations import Source
from symreach.model.formulas import formula
from symreach.model.problem import Problem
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


def _rows(source: Source) -> Iterator[tuple[str, Any, Any]]:
    for role in ("rhs", "dynamics", "updates", "control", "outputs"):
        yield from ((role, s, formula(row, role)) for s, row in source.tables[role].items())


def _ranges(problem: Problem) -> Iterator[tuple[str, str, Range, list[Any]]]:
    """Each role, name and range, with any values."""
    roles: dict[str, Any] = {"input": problem.inputs, "disturbance": problem.disturbances}
    for role, ranges in (roles | {"parameter": problem.parameters}).items():
        for symbol, span in ranges.items():
            if span:
                yield role, symbol.name, span, list(map(round_off, problem.finite.get(symbol, ())))


def _stepping(problem: Problem) -> str:
    if problem.is_flow:
        return "sampled"
    return problem.method + f" in {problem.substeps} substeps" * (problem.substeps > 1)


def system_text(problem: Problem, source: Source) -> str:
    sides = {"rhs": "d{}/dt", "dynamics": "{}⁺", "updates": "{}⁺"}
    lines = [
        f"{sides.get(role, '{}').format(name_of(s))} = {row}" for role, s, row in _rows(source)
    ]
    if problem.rates:
        length = round_off(problem.dt) if problem.has_dt else problem.length
        lines.append(f"{_stepping(problem)} every {length}")
    if problem.time is not None and not problem.is_flow:
        lines.append(f"{problem.time} = {round_off(problem.dt)} × step")
    for role, name, span, values in _ranges(problem):
        limits = _limits(span, str, ", ")
        limits = f"{{{', '.join(map(str, values))}}}" if values else limits
        lines.append(f"{role} {name} {'=' if span.low == span.high else 'in'} {limits}")
    return "\n  ".join(["System", *map(printable, lines)])


def system_latex(problem: Problem, source: Source) -> str:
    show, symbols = _Printer().doprint, source.reader.symbols
    sides = {
        "rhs": r"\frac{{d{{{}}}}}{{dt}}",
        "dynamics": "{{{}}}^{{+}}",
        "updates": "{{{}}}^{{+}}",
    }
    lines = [
        f"{sides.get(role, '{}').format(show(s))} &= {show(row)}" for role, s, row in _rows(source)
    ]
    if problem.rates:
        length = show(round_off(problem.dt)) if problem.has_dt else _spelled(str(problem.length))
        method = "" if problem.is_flow else rf"\ \text{{({_stepping(problem)})}}"
        lines.append(rf"\Delta t &= {length}{method}")
    for _, name, span, values in _ranges(problem):
        limits = rf"\{{{', '.join(map(show, values))}\}}" if values else _limits(span, show, r",\ ")
        relation = "=" if span.low == span.high else r"\in"
        lines.append(f"{show(symbols[name])} &{relation} {limits}")
    if len(lines) > 2 * MOST_ROWS:
        lines = [*lines[: 2 * MOST_ROWS], r"&\ \vdots"]
    return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def _limits(span: Range, show: Callable[[Any], str], comma: str) -> str:
    low, high = (show(round_off(end)) for end in span)
    if span.low == span.high:
        return low
    return "[("[span.open_low] + low + comma + high + "])"[span.open_high]


def round_off(value: Any) -> Any:
    return int(value) if value.denominator == 1 else float(f"{float(value):.6g}")
