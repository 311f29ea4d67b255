"""The temporal operators, as conditions that SymPy can join and print."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean, BooleanFunction

from symreach.common.types import Conditions, Formula, Symbolic
from symreach.errors import ModelError
from symreach.model.formulas import formula

Time = Formula | tuple[Formula, Formula]


class TemporalOperator(BooleanFunction):
    """Its arguments are its conditions, and then the ends of its window."""

    sign: ClassVar[str]

    def to_nnf(self, *_: Any, **__: Any) -> Any:
        return self

    def _eval_simplify(self, **_: Any) -> Any:
        return self

    def _sympystr(self, printer: Any) -> str:
        *parts, first, last = map(printer._print, self.args)
        time = last if self.args[-2].is_zero else f"({first}, {last})"
        return f"{type(self).__name__.lower()}({', '.join(parts)}, {time})"

    def _latex(self, printer: Any) -> str:
        *parts, first, last = map(printer._print, self.args)
        *before, after = (rf"\left({part}\right)" for part in parts)
        return rf"{''.join(before)} {self.sign}_{{[{first}, {last}]}} {after}"


class Always(TemporalOperator):
    sign = r"\square"


class Eventually(TemporalOperator):
    sign = r"\lozenge"


class Until(TemporalOperator):
    sign = r"\mathbin{\mathcal{U}}"


def _condition(given: Any, what: str) -> Any:
    parts = given if isinstance(given, list | tuple) else [given]
    for part in parts:
        if isinstance(part, bool | np.bool_):
            raise ModelError(
                f"A condition in {what} was already {part} when it was passed. Write Eq(a, b) and "
                "Ne(a, b), not == and !=."
            )
        if not isinstance(part, Boolean) or isinstance(part, sp.Symbol):
            raise ModelError(f"{what} needs a condition, such as x > 0, not {part!r:.80}.")
    return sp.And(*parts)


def _window(time: Any, what: str) -> tuple[Any, Any]:
    ends = tuple(time) if isinstance(time, list | tuple) or np.ndim(time) else (0, time)
    if len(ends) != 2:
        raise ModelError(f"The time of {what} is T or a pair (first, last), not {time!r:.80}.")
    if any(end is sp.oo or (isinstance(end, float) and math.isinf(end)) for end in ends):
        raise ModelError(
            f"The time of {what} must be finite. `safe` holds at every step and `goal` at some "
            "step, also with steps=math.inf."
        )
    first, last = (formula(end, f"the time of {what}") for end in ends)
    if not (isinstance(first, sp.Expr) and isinstance(last, sp.Expr)):
        raise ModelError(f"The time of {what} must be a number or a pair, not {time!r:.80}.")
    if first.is_negative or (last - first).is_negative:
        raise ModelError(f"The time of {what} needs 0 <= first <= last, not {time!r:.80}.")
    return first, last


def always(condition: Conditions, time: Time) -> Symbolic:
    """That a condition holds all through a window of time from now.

    With `method="exact"` it must hold between the samples too.

    Parameters
    ----------
    condition
        A SymPy condition, or a list of them. It may have temporal operators itself.
    time
        T for the window [0, T], or a pair; in the units of `dt`, or in steps if there is none.

    Returns
    -------
    sympy.logic.boolalg.Boolean
        A condition for `safe` or `goal`, which joins with `&`, `|`, `~` and `Implies`.

    Raises
    ------
    ModelError
        If `condition` is none, or `time` is no finite window from 0 or later.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sr.System({x: -x / 2}).verify({x: (1, 2)}, 8, goal=sr.always(abs(x) < 0.1, 3)).status
    'verified'
    """
    return Always(_condition(condition, "always"), *_window(time, "always"))


def eventually(condition: Conditions, time: Time) -> Symbolic:
    """That a condition holds at some sample within a window of time from now.

    Parameters
    ----------
    condition, time
        As for `always`.

    Returns
    -------
    sympy.logic.boolalg.Boolean
        A condition for `safe` or `goal`.

    Raises
    ------
    ModelError
        As for `always`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> response = sp.Implies(x > 1, sr.eventually(x < 0.6, 3))
    >>> sr.System({x: x / 2}).verify({x: (0, 4)}, 10, safe=response).status
    'verified'
    """
    return Eventually(_condition(condition, "eventually"), *_window(time, "eventually"))


def until(a: Conditions, b: Conditions, time: Time) -> Symbolic:
    """That `b` holds at some sample within a window of time, and `a` from now until just before.

    With `method="exact"`, `a` must hold between the samples too.

    Parameters
    ----------
    a, b
        Conditions, as for `always`.
    time
        As for `always`.

    Returns
    -------
    sympy.logic.boolalg.Boolean
        A condition for `safe` or `goal`.

    Raises
    ------
    ModelError
        As for `always`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sr.System({x: x + 1}).verify({x: (0.1, 0.9)}, 3, safe=sr.until(x < 3, x > 3, 3)).status
    'verified'
    """
    return Until(_condition(a, "until"), _condition(b, "until"), *_window(time, "until"))
