"""From a NumPy function to its formulas."""

from __future__ import annotations

import linecache
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from symreach.common.arrays import Array
from symreach.common.types import Formula, Formulas
from symreach.errors import ModelError
from symreach.model.tracing.comparison import FloatRuns
from symreach.model.tracing.evaluation import DOUBLE, SINGLE
from symreach.model.tracing.inputs import Inputs
from symreach.model.tracing.outputs import entries_by_place, in_sympy, rebuilt
from symreach.model.tracing.stand_ins import UserCode, standing_in
from symreach.model.tracing.values import NO_INDEX, TracedRun, formula_of


def trace(function: Callable[..., object], *arguments: Formula | Formulas) -> sp.Expr | Array:
    """The formulas of a NumPy function.

    They are its operations in real numbers, on its constants as floats. The function is also called
    at some hundreds of random points, where it must agree with them.

    Parameters
    ----------
    function
        Its result must depend on its arguments alone. It chooses between values with
        `numpy.where`, and not with `if`.
    *arguments
        For each of its arguments a symbol, a formula or a number; or a list of those, which it gets
        as an array.

    Returns
    -------
    sympy.Expr or ndarray
        A formula for a number, and an array of formulas for an array or a list of numbers. A dict,
        or a tuple of several results, gives the same of formulas.

    Raises
    ------
    ModelError
        If the function branches on a value, uses something that has no formula, or differs from
        its formulas at a point; or if it is undefined at every point.

    Examples
    --------
    >>> def pendulum(state, torque):
    ...     rates = np.zeros(2)
    ...     rates[0] = state[1]
    ...     rates[1] = np.clip(torque, -1, 1) - np.sin(state[0])
    ...     return rates
    >>> x, v, u = sp.symbols("x v u")
    >>> rates = sr.trace(pendulum, [x, v], u)
    >>> rates[1]
    -sin(x) + Max(-1, Min(1, u))
    >>> sr.System.discretize(rates, 0.1, states=[x, v], control={u: -v}).states
    (x, v)
    """
    if not callable(function):
        raise ModelError(f"trace needs a function, not {function!r:.80}.")
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    inputs, recording = Inputs(arguments), TracedRun()
    runs = FloatRuns(function, name, inputs)
    with np.errstate(all="ignore"):
        runs.require_repeatable()
        # A copy, since the function may write to the same array when it is called again.
        result = rebuilt(_recorded(function, name, inputs, recording), lambda _, entry: entry)
        formulas = {place: formula_of(x) for place, x in entries_by_place(result).items()}
        if not formulas:
            raise ModelError(f"{name} returns no number.")
        runs.require_agreement(formulas, SINGLE if recording.has_singles else DOUBLE)
    written = in_sympy(formulas.values(), inputs.symbols)
    return rebuilt(result, lambda place, _: written[formulas[place]])


def _recorded(function: Any, name: str, inputs: Inputs, recording: TracedRun) -> Any:
    """The result on traced values. A refusal counts even if the function catches it."""
    try:
        with standing_in(function, recording) as run:
            result = run(*inputs.traced())
    except MemoryError:
        raise
    except Exception as error:
        cause = error if isinstance(error, ModelError) else recording.refusal or error
        place, reason = _place(error, function), _reason(cause)
        raise ModelError(f"{name} cannot be traced{place}. {reason}") from error
    if error_caught := recording.refusal:
        raise ModelError(
            f"{name} cannot be traced{_place(error_caught, function)}, where it caught this error: "
            f"{error_caught}"
        ) from error_caught
    return result


def _reason(error: Exception) -> str:
    if isinstance(error, ModelError):
        return str(error)
    is_index = isinstance(error, IndexError | TypeError) and "indices" in str(error)
    return f"It raised {type(error).__name__}: {error}" + f". {NO_INDEX}" * is_index


def _place(error: Exception, function: Any) -> str:
    """The user's last line on the way to the error."""
    users = UserCode(function)
    steps = [step for step in traceback.walk_tb(error.__traceback__) if step[0].f_globals in users]
    if not steps:
        return ""
    frame, line = steps[-1]
    source = linecache.getline(frame.f_code.co_filename, line).strip()
    return f" at line {line} of {frame.f_code.co_filename}" + f" (`{source}`)" * bool(source)
