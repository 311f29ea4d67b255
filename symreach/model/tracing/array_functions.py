"""The NumPy functions whose own code would compare or convert a traced number.

Each takes its arguments as NumPy's does, and gives an array of objects or an entry of one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from symreach.model import tables
from symreach.model.expressions import Expr, tree
from symreach.model.tracing import elementwise
from symreach.model.tracing.values import (
    TracedNumber,
    cast,
    formula_of,
    has_formulas,
    lifted,
    mapped,
    objects,
    plain,
    refuse,
)


def at_entries(ufunc: Any, *entries: Any) -> Any:
    if not any(isinstance(x, TracedNumber) for x in entries):
        return ufunc(*entries).item()
    formula = elementwise.applied(ufunc.__name__, *map(formula_of, entries))
    if formula is None:
        refuse(f"{ufunc.__name__} of a traced number is not supported. Use simpler functions.")
    return TracedNumber(formula)


def traced_ufunc(ufunc: Any) -> Any:
    """For arrays of objects. With `identity=None`, it may reduce several axes at once."""
    return np.frompyfunc(partial(at_entries, ufunc), ufunc.nin, 1, identity=None)


def by_formulas(rule: Callable[..., Expr], *things: Any) -> Any:
    return mapped(lambda *entries: TracedNumber(rule(*map(formula_of, entries))), *things)


def exact(thing: Any) -> Any:
    """With its floats traced too, so that no sum or product of them is rounded."""
    return by_formulas(elementwise.as_number, thing)


def unset(array: Any) -> Any:
    """NaN in place of whatever `empty` left, so that an entry that is never set shows."""
    return np.full_like(array, np.nan) if array.dtype.kind == "f" else array


def _asarray(a: Any, dtype: Any = None, order: Any = None, *, copy: bool | None = None) -> Any:
    entries = objects(a)
    is_kept = dtype is None or np.dtype(dtype) == np.dtype(object)
    if is_kept or np.dtype(dtype) == getattr(a, "dtype", object):
        return entries.copy() if copy else entries
    return cast(entries, dtype)


def _array(
    a: Any, dtype: Any = None, *, copy: bool = True, order: Any = None, ndmin: int = 0
) -> Any:
    return np.array(_asarray(a, dtype, copy=copy), ndmin=ndmin, copy=None)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return _array(np.broadcast_to(objects(fill_value), shape), dtype)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    dtype = lifted(objects(a)[None]).dtype if dtype is None else dtype
    return _full(objects(a).shape if shape is None else shape, fill_value, dtype)


def _filled_like(fill_value: float, a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full_like(a, fill_value, dtype, shape=shape)


def where(condition: Any, x: Any = None, y: Any = None) -> Any:
    if x is None or y is None:
        refuse("numpy.where of a traced condition needs both values: where(condition, a, b).")
    if not has_formulas(condition):
        return np.where(plain(condition), objects(x), objects(y))
    return by_formulas(elementwise.choice, cast(objects(condition), bool), x, y)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = objects(default)
    for condition, value in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, value, result)
    return result


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    """The last condition that holds counts, and a value beyond the conditions is the default."""
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    values = [f(x) if callable(f) else f for f in funclist]
    cases = values[: len(conditions)]
    return _select(conditions[::-1], cases[::-1], *values[len(conditions) :])


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low = next(limit for limit in (a_min, min, -math.inf) if limit is not None)
    high = next(limit for limit in (a_max, max, math.inf) if limit is not None)
    return by_formulas(elementwise.OF_NUMBERS["clip"], exact(a), exact(low), exact(high))


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    if has_formulas((xp, fp)) or period is not None:
        refuse("numpy.interp needs a table of fixed numbers, and no period: take x % period first.")
    points, values = (np.asarray(plain(column), dtype=float) for column in (xp, fp))
    table = tables.interp(sp.Dummy(), points, values).data
    result = by_formulas(partial(tree, "Table", data=table), exact(x))
    if left is not None:
        result = where(lifted(exact(x)) < points[0], left, result)
    return result if right is None else where(lifted(exact(x)) > points[-1], right, result)


def _round(a: Any, decimals: int = 0) -> Any:
    scale, x = 10 ** abs(decimals), lifted(exact(a))
    return np.rint(x * scale) / scale if decimals >= 0 else np.rint(x / scale) * scale


def _sinc(x: Any) -> Any:
    return by_formulas(partial(tree, "sinc"), np.pi * lifted(exact(x)))


def _isclose(a: Any, b: Any, rtol: float = 10**-5, atol: float = 10**-8) -> Any:
    a, b = lifted(exact(a)), lifted(exact(b))
    return abs(a - b) <= atol + rtol * abs(b)


def _polyval(p: Any, x: Any) -> Any:
    result, x = 0, lifted(exact(x))
    for coefficient in objects(plain(p) if not has_formulas(p) else p):
        result = result * x + coefficient
    return result


def reduced(ufunc: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    is_logical = ufunc in (np.logical_and, np.logical_or)
    entries = cast(objects(a), bool) if is_logical else exact(a)
    return traced_ufunc(ufunc).reduce(entries, axis, keepdims=keepdims)


def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = objects(reduced(np.add, a, axis, keepdims=keepdims))
    return lifted(total) / (objects(a).size // total.size)


def _variance(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    squares = (lifted(exact(a)) - _mean(a, axis, keepdims=True)) ** 2
    total = objects(reduced(np.add, squares, axis, keepdims=keepdims))
    return lifted(total) / (objects(a).size // total.size - ddof)


def _argmax(a: Any, axis: int | None = None) -> Any:
    scores = exact(a).ravel() if axis is None else np.moveaxis(exact(a), axis, 0)
    return by_formulas(partial(tree, "Argmax"), *scores)


RULES: dict[str, Callable[..., Any]] = {
    "array": _array,
    **dict.fromkeys(("asarray", "asanyarray", "ascontiguousarray"), _asarray),
    "full": _full,
    "full_like": _full_like,
    "zeros_like": partial(_filled_like, 0.0),
    "ones_like": partial(_filled_like, 1.0),
    "empty_like": partial(_filled_like, math.nan),
    "isscalar": lambda x: isinstance(x, TracedNumber),
    "where": where,
    "select": _select,
    "piecewise": _piecewise,
    "clip": _clip,
    "interp": _interp,
    **dict.fromkeys(("round", "around"), _round),
    "divmod": lambda a, b: (np.floor_divide(a, b), np.remainder(a, b)),
    "sinc": _sinc,
    "isclose": _isclose,
    "polyval": _polyval,
    "sum": partial(reduced, np.add),
    "prod": partial(reduced, np.multiply),
    **dict.fromkeys(("max", "amax"), partial(reduced, np.maximum)),
    **dict.fromkeys(("min", "amin"), partial(reduced, np.minimum)),
    "all": partial(reduced, np.logical_and),
    "any": partial(reduced, np.logical_or),
    "cumsum": lambda a, axis=None: np.cumsum(exact(a), axis),
    "count_nonzero": lambda a, axis=None: reduced(np.add, cast(objects(a), bool), axis),
    "mean": _mean,
    "var": _variance,
    "std": lambda *args, **kwargs: np.sqrt(_variance(*args, **kwargs)),
    "argmax": _argmax,
    "argmin": lambda a, axis=None: _argmax(-lifted(exact(a)), axis),
}
