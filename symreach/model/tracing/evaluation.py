"""Traced formulas in floats, as NumPy would compute them, and how much rounding may move them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.model.expressions import UNDEFINED, Expr
from symreach.model.tracing.elementwise import HEADS
from symreach.model.tracing.outputs import every_part

PAIRS = 3  # of runs with opposite errors, so that one of each lands on either side of a jump
EXACT = ("Max", "Min", "Abs", "sign", "floor", "ceiling", "Heaviside", "Piecewise", "Argmax")


class FloatFormat(NamedTuple):
    noise: float  # the relative error put on each operation, well above its rounding
    largest: float  # of the values that count as safe from overflow


DOUBLE = FloatFormat(1e-13, 1e150)  # a norm's squares may be taken in another order
SINGLE = FloatFormat(1e-6, 1e19)  # likewise


class Evaluated(NamedTuple):
    values: Array  # (formulas, points)
    spreads: Array  # how far the noise moves each value; infinite where that is not known


def _folding(ufunc: Any, *first: Any) -> Callable[..., Any]:
    return lambda *args: reduce(ufunc, (*first, *args))


def _argmax(*scores: Array) -> Array:
    return np.argmax(np.broadcast_arrays(*scores), axis=0).astype(float)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{head: getattr(np, name) for name, head in HEADS.items() if hasattr(np, name)},
    "erf": np.vectorize(math.erf, otypes=[float]),
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "sinc": lambda x: np.sinc(x / np.pi),
    "Add": _folding(np.add),
    "Mul": _folding(np.multiply),
    "Max": _folding(np.maximum),
    "Min": _folding(np.minimum),
    "And": _folding(np.logical_and, True),
    "Or": _folding(np.logical_or, False),
    "Not": np.logical_not,
    "ITE": np.where,
    "Heaviside": np.heaviside,
    "Piecewise": lambda *args: np.select(args[1::2], args[::2]),
    "Argmax": _argmax,
}


def _value(part: Expr, args: list[Any]) -> Any:
    if part.value is not None:
        return np.float64(part.value)
    if part is UNDEFINED or part.head == "Infinity":
        return np.float64(np.nan if part is UNDEFINED else part.data * np.inf)
    if part.head == "Table":
        return np.interp(args[0], part.data.axes[0], part.data.values)
    return np.asarray(FUNCTIONS[part.head](*args))


def evaluate(
    formulas: Sequence[Expr], points: Mapping[Expr, Array], count: int, floats: FloatFormat
) -> Evaluated:
    """Row 0 of each value is plain. In the others each operation errs at random, as in CESTAC."""
    random, parts = np.random.default_rng(0), every_part(formulas)
    readers = Counter([*formulas, *(arg for part in parts for arg in part.args)])
    known: dict[Expr, Any] = {}
    overflows = np.zeros(count, dtype=bool)
    for part in parts:
        args = [known[arg] for arg in part.args]
        value = points[part] if part in points else _value(part, args)
        if part.variables and not part.is_condition and part.head not in EXACT:
            size = sum(map(abs, args)) if part.head == "Add" else abs(value)
            size = size + 1 if part.head == "sinc" else size
            errors = random.uniform(-1, 1, (PAIRS, count)) * floats.noise
            if args or floats is SINGLE:
                errors = np.concatenate([np.zeros((1, count)), errors, -errors])
                value = value + errors * (size + floats.largest**-2)
            overflows |= np.atleast_2d(size > floats.largest).any(axis=0)
        known[part] = value
        readers.subtract(part.args)
        for arg in part.args:
            if not readers[arg]:
                known.pop(arg, None)
    runs = np.array([np.broadcast_to(known[f], (1 + 2 * PAIRS, count)) for f in formulas], float)
    is_undefined = np.isnan(runs)
    spreads = np.where(is_undefined.all(axis=1), 0.0, np.ptp(runs, axis=1))
    return Evaluated(runs[:, 0], np.where(overflows | np.isnan(spreads), np.inf, spreads))
