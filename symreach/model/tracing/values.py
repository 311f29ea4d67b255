"""The numbers and arrays that a traced function computes with.

An array holds floats beside traced numbers. One of floats alone passes for a NumPy array anywhere.
"""

from __future__ import annotations

import numbers
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from symreach.errors import ModelError
from symreach.model.expressions import FALSE, TRUE, Expr, number
from symreach.model.tracing import elementwise

# Methods of an array that are NumPy's functions of the same name, and those that only move entries.
COMPUTING = {"sum", "mean", "prod", "min", "max", "any", "all", "argmax", "argmin", "std", "var"}
COMPUTING |= {"dot", "clip", "round", "cumsum", "cumprod", "trace", "conj", "conjugate"}
MOVING = {"reshape", "ravel", "flatten", "squeeze", "transpose", "swapaxes", "diagonal", "copy"}
MOVING |= {"repeat", "take", "item", "tolist"}

BRANCH = (
    "Python cannot branch on a traced value, as `if`, `while`, `and`, `or`, `not`, `a < x < b` and "
    "sorting do. Use numpy.where(condition, a, b), with &, | and ~ between conditions, or "
    "numpy.minimum, numpy.maximum and numpy.clip."
)
NO_FLOAT = (
    "A traced value cannot become a float or an int. Leave out float(), use NumPy's functions, "
    "and make any array of floats that it is stored in within the function, as by numpy.zeros."
)
NO_INDEX = "A traced value cannot be an index. Use numpy.where, numpy.select or numpy.interp."


@dataclass
class TracedRun:
    """What one run on traced values has shown, besides its result."""

    refusal: ModelError | None = None  # kept, since the function may catch it
    has_singles: bool = False  # whether the function rounds to float32


class _PerThread(threading.local):
    recording: TracedRun | None = None


this_thread = _PerThread()


def refuse(reason: str) -> NoReturn:
    error = ModelError(reason)
    if this_thread.recording and not this_thread.recording.refusal:
        this_thread.recording.refusal = error
    raise error


def _call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    from symreach.model.tracing.calls import call  # which imports this module

    return call(function, *args, **kwargs)


class Traced(NDArrayOperatorsMixin):
    """Hands every operator, ufunc and NumPy function to `calls`."""

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return _call(ufunc if method == "__call__" else getattr(ufunc, method), *args, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _call(function, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in COMPUTING:
            return partial(_call, getattr(np, name), self)
        if name in MOVING:
            return lambda *args, **kwargs: lifted(getattr(objects(self), name)(*args, **kwargs))
        if name in ("shape", "ndim", "size", "T", "real", "flat"):
            return lifted(getattr(objects(self), name))
        if not (name.startswith("_") or has_formulas(self)):
            return getattr(plain(self), name)
        raise AttributeError(f"A traced value has no attribute {name!r}.")

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if all(map(is_condition, objects(self).flat)) else float)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return _call(np.array, self, dtype=dtype)

    def __deepcopy__(self, _: Any = None) -> Any:
        return self.copy()

    __copy__ = __deepcopy__


@numbers.Real.register
class TracedNumber(Traced):
    """A number or a condition, as a formula in the arguments."""

    def __init__(self, formula: Expr) -> None:
        self.formula = formula

    def __getattr__(self, name: str) -> Any:
        if name in elementwise.OF_NUMBERS and hasattr(np, name) and name not in COMPUTING:
            return partial(getattr(np, name), self)  # how a plain array of objects computes it
        return super().__getattr__(name)

    def __getitem__(self, index: Any) -> Any:
        return lifted(objects(self)[index])  # such as x[..., None]

    __iter__ = None  # which Python would otherwise make of `__getitem__`

    def __bool__(self) -> bool:
        refuse(BRANCH)

    def __float__(self) -> float:
        refuse(NO_FLOAT)

    def __int__(self) -> int:
        refuse(NO_FLOAT)

    def __round__(self, digits: int | None = None) -> Any:
        return _call(np.round, self, digits or 0)

    def __format__(self, _: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return "<traced>"  # a formula that shares its parts may be too long to write out


class TracedArray(Traced):
    def __init__(self, entries: Any) -> None:
        self.entries = entries  # an array of objects, which may be a view of another

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.entries if has_formulas(self) else plain(self), dtype)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return map(lifted, self.entries)

    def __getitem__(self, index: Any) -> Any:
        if has_formulas(index):
            refuse(NO_INDEX)
        return lifted(self.entries[plain(index)])

    def __setitem__(self, index: Any, value: Any) -> None:
        if has_formulas(index):
            is_mask = isinstance(index, Traced) and index.dtype == bool
            if not (is_mask and index.shape == self.shape and objects(value).size == 1):
                refuse(NO_INDEX)
            index, value = ..., _call(np.where, index, value, self)
        entries = cast(objects(value), self.dtype if self.size else float)
        is_one = not isinstance(self.entries[plain(index)], np.ndarray)
        self.entries[plain(index)] = entries.item() if is_one else entries

    def fill(self, value: Any) -> None:
        self[...] = value

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __float__(self) -> float:
        return float(self.entries.item())

    def __repr__(self) -> str:
        return f"TracedArray({self.entries.tolist()})"


def is_condition(entry: Any) -> bool:
    if isinstance(entry, TracedNumber):
        return entry.formula.is_condition
    return isinstance(entry, bool | np.bool_)


def formula_of(entry: Any) -> Expr:
    if isinstance(entry, TracedNumber):
        return entry.formula
    if isinstance(entry, bool | np.bool_):
        return TRUE if entry else FALSE
    if isinstance(entry, numbers.Integral):
        return number(int(entry))
    if not isinstance(entry, numbers.Real):
        refuse(f"A traced function must compute with real numbers, not with {entry!r:.80}.")
    return elementwise.from_float(float(entry))


def has_formulas(thing: Any) -> bool:
    if isinstance(thing, TracedArray):
        thing = thing.entries
    if isinstance(thing, np.ndarray):
        return thing.dtype == object and any(isinstance(x, TracedNumber) for x in thing.flat)
    if isinstance(thing, list | tuple):
        return any(map(has_formulas, thing))
    return isinstance(thing, TracedNumber)


def plain(thing: Any) -> Any:
    """Something without formulas, with NumPy's arrays in place of ours."""
    if isinstance(thing, TracedArray):
        return thing.entries.astype(thing.dtype if thing.size else float)
    return type(thing)(map(plain, thing)) if type(thing) in (list, tuple) else thing


def objects(thing: Any) -> Any:
    """A number, an array or nested lists as an array of objects. Ours are not copied."""
    if isinstance(thing, TracedArray):
        return thing.entries
    if isinstance(thing, list | tuple) and thing:
        return np.stack(list(map(objects, thing)))
    return np.asarray(thing, dtype=object)


def mapped(rule: Callable[..., Any], *things: Any) -> Any:
    """An array of objects, with the rule's result for each entry of the broadcast things."""
    return np.asarray(np.frompyfunc(rule, len(things), 1)(*map(objects, things)), dtype=object)


def cast(entries: Any, dtype: Any) -> Any:
    """A copy of an array of objects, with the values that it would have in this type."""
    kind = np.dtype(dtype).kind
    if kind not in "biufO":
        refuse(f"A traced function must compute with real numbers, not with {np.dtype(dtype)}.")
    _note_precision(np.dtype(dtype))

    def converted(entry: Any) -> Any:
        if not isinstance(entry, TracedNumber):
            return entry if kind == "O" else np.array(entry).astype(dtype).item()
        if kind == "b":
            return TracedNumber(elementwise.as_condition(entry.formula))
        if kind in "iu" and not is_condition(entry):
            return TracedNumber(elementwise.trunc(entry.formula))
        return TracedNumber(elementwise.as_number(entry.formula))

    return mapped(converted, entries)


def _note_precision(dtype: Any) -> None:
    if dtype == np.float32 and this_thread.recording:
        this_thread.recording.has_singles = True


def lifted(result: Any) -> Any:
    """What NumPy gave, with its arrays of floats or objects made able to hold traced numbers."""
    if type(result) in (list, tuple):
        return type(result)(map(lifted, result))
    if type(result) is float:
        return np.float64(result)
    if type(result) is bool:
        return np.bool_(result)
    if type(result) is not np.ndarray or result.dtype.kind not in "fO":
        return result
    if not result.ndim:
        return lifted(result.item())
    if result.dtype.kind == "f":
        _note_precision(result.dtype)
        return TracedArray(result.astype(object))
    if not all(x is None or isinstance(x, numbers.Real | np.bool_) for x in result.flat):
        return result
    is_mixed = len(set(map(is_condition, result.flat))) > 1
    return TracedArray(cast(result, float) if is_mixed else result)
