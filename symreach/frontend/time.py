"""Time is step × dt in decimals: with dt=0.1, both t <= 0.3 and t >= 0.3 hold at step 3."""

from __future__ import annotations

from collections.abc import Container, Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import sympy as sp

JUMPS = (sp.Rel, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Mod, sp.frac)
LAST_DIGITS = 5e-16  # a float this near a simple ratio was typed as it, like 1/30 or t/0.3
SIMPLE = 10**6


def as_typed(number: Fraction | float) -> Fraction:
    """The decimal or simple ratio that a float stands for. Other numbers stay as they are."""
    if float(number) != number:
        return number  # type: ignore[return-value]
    simple = Fraction(number).limit_denominator(SIMPLE)
    near = abs(simple - Fraction(number)) <= LAST_DIGITS * abs(float(number))
    return simple if near else Fraction(repr(float(number)))


def variables_in(expression: Any, declared: Container[Any]) -> set[Any]:
    """The declared variables that it reads. The t in a state q(t) is not one."""
    return {part for part in _parts(expression, declared) if part in declared}


def _parts(expression: Any, declared: Container[Any]) -> set[Any]:
    seen, stack = {expression}, [expression]
    while stack:
        if (part := stack.pop()) not in declared:
            fresh = set(part.args) - seen
            seen |= fresh
            stack.extend(fresh)
    return seen


def with_typed_times(
    expression: Any, time: Any, declared: Container[Any], fixed: Mapping[Any, Fraction]
) -> Any:
    """With the decimals that were typed in each comparison, jump or table of the time alone."""
    changes = {}
    for part in _parts(expression, declared):
        if isinstance(part, JUMPS) or hasattr(part, "as_typed"):
            reads = variables_in(part, declared)
            if time in reads and hasattr(part, "as_typed"):
                changes[part] = _typed(part, declared, fixed, reads).as_typed(
                    as_typed, partial(_reads, time, declared)
                )
            elif time in reads and reads - {time} <= fixed.keys():
                changes[part] = _typed(part, declared, fixed, reads)
    changes = {old: new for old, new in changes.items() if old != new}
    if not changes:
        return expression
    # One of them may lie inside another, which hides it from one pass.
    return with_typed_times(expression.xreplace(changes), time, declared, fixed)


def _reads(time: Any, declared: Container[Any], argument: Any) -> bool:
    return time in variables_in(argument, declared)


def _typed(
    part: Any, declared: Container[Any], fixed: Mapping[Any, Fraction], reads: set[Any]
) -> Any:
    if len(reads - fixed.keys()) > 1:
        return part
    numbers = {
        x: Fraction(float(x)) for x in _parts(part, declared) if getattr(x, "is_Float", False)
    }
    numbers |= {p: fixed[p] for p in reads & fixed.keys() if float(fixed[p]) == fixed[p]}
    return part.xreplace({x: sp.Rational(as_typed(value)) for x, value in numbers.items()})
