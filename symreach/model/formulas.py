"""What counts as a formula or a variable. Text never does."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from symreach.common.arrays import Array
from symreach.common.ranges import read_number
from symreach.common.types import Formula, Formulas
from symreach.errors import ModelError
from symreach.model.sympy_functions import Argmax

MATRICES = (sp.MatrixBase, sp.MatrixExpr, sp.NDimArray, np.ndarray)
VECTORS = (*MATRICES, list, tuple, sp.Tuple)


def is_variable(thing: Any) -> bool:
    """A symbol, an entry such as x[0], a function of time such as q(t), or a derivative of one."""
    if isinstance(thing, sp.Derivative):
        named = isinstance(thing.expr, sp.Symbol | AppliedUndef)
        counts = thing.variable_count
        return named and all(along != thing.expr and order.is_Integer for along, order in counts)
    if isinstance(thing, sp.Indexed | MatrixElement):
        base, *indices = thing.args
        named = isinstance(base, sp.IndexedBase | sp.MatrixSymbol)
        return named and all(index.is_Integer for index in indices)
    return isinstance(thing, sp.Symbol | AppliedUndef)


def entries(thing: Any) -> list[Any]:
    """Of a matrix, a matrix expression, an array or a list, row by row; else just the thing."""
    if isinstance(thing, sp.MatrixExpr) and not isinstance(thing, sp.MatrixBase):
        if not all(sp.S(side).is_Integer for side in thing.shape):
            raise ModelError(f"{thing} has shape {thing.shape}, but its sizes must be numbers.")
        return _multiplied_out(thing)
    if isinstance(thing, np.ndarray) or hasattr(thing, "iloc"):
        return np.asarray(thing).ravel().tolist()
    if isinstance(thing, sp.NDimArray):
        return list(thing.reshape(math.prod(thing.shape)))
    return list(thing) if isinstance(thing, VECTORS) else [thing]


def _multiplied_out(matrix: Any) -> list[Any]:
    """With symbols standing in for its inexact coefficients meanwhile, which SymPy would round."""
    stand_ins: dict[Any, Any] = {}

    def shielded(part: Any) -> Any:
        if isinstance(part, sp.MatrixBase):
            return part.applyfunc(shielded)
        if isinstance(part, sp.MatrixExpr):
            return part.func(*map(shielded, part.args)) if part.has(sp.Float) else part
        if isinstance(part, sp.Expr) and not isinstance(part, sp.Lambda) and part.has(sp.Float):
            return stand_ins.setdefault(part, sp.Dummy())
        return part

    def restored(part: Any) -> Any:
        if part in originals or not part.has(*originals):
            return originals.get(part, part)
        with sp.evaluate(False):
            return part.func(*map(restored, part.args))

    explicit = list(shielded(matrix).as_explicit())
    originals = {symbol: part for part, symbol in stand_ins.items()}
    return list(map(restored, explicit))


def by_entry(given: Mapping[Any, Any], what: str) -> dict[Any, Any]:
    """The mapping, with a key for each entry of a key that is a matrix of variables.

    Its value is a matrix or list with one item for each entry, or one value or range for them all.
    Either end of a range (low, high) may be a vector.
    """
    pairs: list[tuple[Any, Any]] = []
    for key, value in given.items():
        if not isinstance(key, MATRICES):
            pairs.append((key, value))
            continue
        keys, name = entries(key), f"The value of {key} in {what}"
        if isinstance(value, tuple):
            values: list[Any] = list(
                zip(*(_spread(v, len(keys), name) for v in value), strict=True)
            )
        else:
            values = _spread(value, len(keys), name)
            pair = isinstance(value, list | np.ndarray) and len(entries(value)) == 2
            if pair and all(isinstance(v, numbers.Number) for v in values):
                raise ModelError(
                    f"{name} could be a range or two values. "
                    "Give a range as a tuple (low, high), and values as a Matrix."
                )
        pairs += zip(keys, values, strict=True)
    if repeated := [key for key, n in Counter(key for key, _ in pairs).items() if n > 1]:
        raise ModelError(f"{repeated[0]} is given twice in {what}.")
    return dict(pairs)


def _spread(thing: Any, size: int, what: str) -> list[Any]:
    if len(items := entries(thing)) not in (1, size):
        raise ModelError(f"{what} has {len(items)} entries, but 1 or {size} are needed.")
    return items if len(items) == size else items * size


def formula(thing: Any, place: str, range_hint: str = "") -> Any:
    """A SymPy formula from a SymPy object or a plain number, and from nothing else.

    `range_hint` is the advice for someone who gives a range here.
    """
    if isinstance(thing, MATRICES) and len(items := entries(thing)) == 1:
        thing = items[0]
    if isinstance(thing, sp.Basic) and not isinstance(thing, MATRICES):
        return thing
    if isinstance(thing, bool) or getattr(thing, "dtype", None) == "bool":
        return sp.true if thing else sp.false
    if isinstance(thing, timedelta | np.timedelta64):
        raise ModelError(f"Give {place} as a number, such as of seconds, and not as {thing!r}.")
    if isinstance(thing, numbers.Number):
        exact = read_number(thing, place.capitalize())
        return sp.Float(thing) if isinstance(thing, float) else sp.Rational(exact)
    hint = " Text is never parsed: build it from SymPy symbols." if isinstance(thing, str) else ""
    if isinstance(thing, tuple) and range_hint:
        hint = f" {range_hint}"
    raise ModelError(f"{place[0].upper()}{place[1:]} must be a SymPy formula, not {thing!r}.{hint}")


def argmax(scores: Formulas) -> sp.Expr:
    """The index of the first greatest score, counted from 0.

    Parameters
    ----------
    scores
        A list, Matrix or array of formulas, such as the outputs of a network.

    Returns
    -------
    sympy.Expr
        A whole number, for use in `Eq(argmax(scores), k)` or `Array(table)[argmax(scores)]`.

    Raises
    ------
    ModelError
        If there are no scores, or one is no formula.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sr.argmax([-x, 1, x]).subs(x, 3)
    2
    """
    if not isinstance(scores, VECTORS) or not (items := entries(scores)):
        raise ModelError(f"argmax needs a list of at least one score, not {scores!r:.80}.")
    return Argmax(*(formula(score, "each score of argmax") for score in items))


def saturate(
    value: Formula | Formulas, low: Formula | Formulas, high: Formula | Formulas
) -> sp.Expr | sp.Matrix | Array:
    """A value limited to [low, high], or each entry of a vector.

    Parameters
    ----------
    value
        A SymPy expression or a number, or a Matrix, array or list of them.
    low, high
        The limits: expressions or numbers, which may be infinite. For a vector, each may be one
        for all entries or a vector too.

    Returns
    -------
    sympy.Expr, sympy.Matrix or ndarray
        `Max(low, Min(high, value))`. It is piecewise affine, so it adds no error to a model.
        A NumPy array gives an array, and any other vector of several entries a Matrix.

    Raises
    ------
    ModelError
        If an argument is no formula, the sizes differ, or the limits are numbers with low > high.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sr.saturate(2 * x, -1, 1).subs(x, 3)
    1
    >>> sr.saturate([x, -x], -1, [2, 1]).subs(x, 3).T
    Matrix([[2, -1]])
    """
    values = entries(value)
    limits = (_spread(limit, len(values), "A limit of saturate") for limit in (low, high))
    limited = list(map(_saturated, values, *limits))
    if isinstance(value, np.ndarray) and value.ndim:
        return np.array(limited, dtype=object).reshape(value.shape)
    if len(limited) == 1:
        return limited[0]
    shape = getattr(value, "shape", ())
    return sp.Matrix(*(shape if len(shape) == 2 else (len(limited), 1)), limited)


def _saturated(value: Any, low: Any, high: Any) -> Any:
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
