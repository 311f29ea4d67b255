"""Runs one call of a NumPy function, whose arguments may be traced."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from symreach.errors import ModelError
from symreach.model.tracing import array_functions, linear_algebra
from symreach.model.tracing.array_functions import where
from symreach.model.tracing.values import (
    Traced,
    TracedArray,
    TracedNumber,
    has_formulas,
    lifted,
    mapped,
    objects,
    plain,
    refuse,
)

RULES = array_functions.RULES | linear_algebra.RULES
# These give a view of an array or write to one, so a copy in floats will not do for it.
SHARING = {"asarray", "asanyarray", "atleast_1d", "atleast_2d", "reshape", "ravel", "squeeze"}
SHARING |= {"transpose", "swapaxes", "moveaxis", "expand_dims", "flip", "split", "array_split"}
SHARING |= {"fill_diagonal", "copyto", "put"}


def call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Floats alone are left to NumPy. The result can hold traced numbers either way."""
    if isinstance(function, np.ufunc) and len(args) > function.nin:
        args, kwargs = args[: function.nin], kwargs | {"out": args[function.nin :]}
    if (out := kwargs.pop("out", None)) is not None:
        return _stored(out[0] if isinstance(out, tuple) else out, function, args, kwargs)
    name, given = function.__name__, (*args, *kwargs.values())
    is_shared = name in SHARING and any(isinstance(x, TracedArray) for x in given)
    if not (is_shared or has_formulas(given)):
        result = function(*plain(args), **{key: plain(x) for key, x in kwargs.items()})
        return lifted(array_functions.unset(result) if name.startswith("empty") else result)
    if name in ("sum", "mean", "prod") and kwargs.get("dtype") in (float, np.float64):
        del kwargs["dtype"]
    if name in RULES and not _is_method_of_ufunc(function):
        return lifted(RULES[name](*args, **kwargs))
    if isinstance(function, np.ufunc) or _is_method_of_ufunc(function):
        return lifted(_ufunc(function, args, kwargs))
    return lifted(_on_objects(function, args, kwargs))


def _is_method_of_ufunc(function: Any) -> bool:
    return isinstance(getattr(function, "__self__", None), np.ufunc)


def _stored(out: Any, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """An array that cannot hold the result stays as it is, so `a += b` only renames."""
    mask = kwargs.pop("where", True)
    result = call(function, *args, **kwargs)
    if mask is not True:
        result = lifted(where(mask, result, out))
    if isinstance(out, TracedArray) or (isinstance(out, np.ndarray) and not has_formulas(result)):
        out[...] = result
        return out
    return result


def _ufunc(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A ufunc, or a method of one such as `reduce`."""
    if np.dtype(kwargs.pop("dtype", None)) != float:
        refuse("A ufunc of traced values takes no dtype but float. Use astype on its result.")
    if not isinstance(function, np.ufunc):
        rule = array_functions.traced_ufunc(function.__self__)
        operands = (objects(x) if has_formulas(x) else plain(x) for x in args)
        return getattr(rule, function.__name__)(*operands, **kwargs)
    if not kwargs and all(isinstance(x, TracedNumber | float | int) for x in args):
        return array_functions.at_entries(function, *args)
    return array_functions.traced_ufunc(function)(*map(objects, args), **kwargs)


def _on_objects(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """NumPy's own code serves wherever it only moves entries, adds them and multiplies them."""

    def unwrapped(thing: Any) -> Any:
        if type(thing) in (list, tuple):
            return type(thing)(map(unwrapped, thing))
        if isinstance(thing, Traced):
            return objects(thing)
        return thing

    if "dtype" in kwargs:
        dtype = kwargs.pop("dtype")
        return RULES["array"](_on_objects(function, args, kwargs), dtype)
    try:
        result = function(*unwrapped(args), **{key: unwrapped(x) for key, x in kwargs.items()})
    except (TypeError, AttributeError, ModelError) as error:
        refuse(f"{function.__name__} cannot be traced: write it with simpler functions. {error}")
    return _unboxed(result)


def _unboxed(result: Any) -> Any:
    """A traced number goes in as an array of no axes, which NumPy keeps as an entry of a list."""
    if type(result) in (list, tuple):
        return type(result)(map(_unboxed, result))
    is_objects = isinstance(result, np.ndarray) and result.dtype == object
    if is_objects and any(isinstance(entry, np.ndarray) for entry in result.flat):
        return mapped(lambda entry: objects(entry).item(), result)
    return result
