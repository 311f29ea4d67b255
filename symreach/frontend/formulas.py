"""What counts as a formula or a variable. Text never does."""

from __future__ import annotations

import math
import numbers
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from symreach.common.ranges import read_number
from symreach.common.types import Formula
from symreach.errors import ModelError


def is_variable(thing: Any) -> bool:
    """A symbol, a function of time such as q(t), or a derivative of one."""
    if isinstance(thing, sp.Derivative):
        thing = thing.expr
    return isinstance(thing, sp.Symbol | AppliedUndef)


def formula(thing: Any, place: str, range_hint: str = "") -> Any:
    """A SymPy object from a SymPy object or a plain number, and from nothing else.

    `range_hint` is the advice for someone who gives a range here.
    """
    if isinstance(thing, sp.MatrixBase) and thing.shape == (1, 1):
        return thing[0]
    if isinstance(thing, sp.Basic) and not thing.is_Matrix:
        return thing
    if isinstance(thing, bool) or getattr(thing, "dtype", None) == "bool":
        return sp.true if thing else sp.false
    if isinstance(thing, numbers.Number):
        exact = read_number(thing, place.capitalize())
        return sp.Float(thing) if isinstance(thing, float) else sp.Rational(exact)
    hint = " Text is never parsed: build it from SymPy symbols." if isinstance(thing, str) else ""
    if isinstance(thing, tuple) and range_hint:
        hint = f" {range_hint}"
    raise ModelError(f"{place[0].upper()}{place[1:]} must be a SymPy formula, not {thing!r}.{hint}")


def saturate(value: Formula, low: Formula, high: Formula) -> sp.Expr:
    """A value limited to [low, high].

    Parameters
    ----------
    value
        A SymPy expression or a number.
    low, high
        The limits: expressions or numbers, which may be infinite.

    Returns
    -------
    sympy.Expr
        `Max(low, Min(high, value))`. It is piecewise affine, so it adds no error to a model.

    Raises
    ------
    ModelError
        If an argument is no formula, or the limits are numbers with low > high.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sr.saturate(2 * x, -1, 1).subs(x, 3)
    1
    """
    inner, floor, cap = (
        sp.oo * int(math.copysign(1, x))
        if isinstance(x, float) and math.isinf(x)
        else formula(x, "each argument of saturate")
        for x in (value, low, high)
    )
    if floor.is_number and cap.is_number and floor > cap:
        raise ModelError(f"saturate needs low <= high, but got {floor} and {cap}.")
    # SymPy's own attempt to order the arguments takes milliseconds and gains nothing.
    settle = inner.is_number and floor.is_number and cap.is_number
    capped = inner if cap is sp.oo else sp.Min(cap, inner, evaluate=settle)
    return capped if floor is -sp.oo else sp.Max(floor, capped, evaluate=settle)
