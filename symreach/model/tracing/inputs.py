"""The arguments of a traced function: as traced values, and as floats at random points."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symreach.common.arrays import Array
from symreach.common.ranges import name_of, read_number
from symreach.errors import ModelError
from symreach.model.assumptions import POSITIVE, ZERO, Assumption
from symreach.model.declarations import check_symbols
from symreach.model.expressions import Expr, auxiliary, variable
from symreach.model.formulas import VECTORS, entries, is_variable
from symreach.model.tracing.values import TracedArray, TracedNumber

Points = dict[Expr, Array]  # each variable's value at every point
DECADES = (0, -1, 1, 0, -3, 2, 0, -2, 3, 5)  # of the points' sizes, in turn


class Inputs:
    """`symbols` has the SymPy object for each variable. A formula, or a number that is no float,
    gets one too."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self.symbols: dict[Expr, Any] = {}
        self._arguments = [self._read(given, k) for k, given in enumerate(arguments, 1)]

    def _read(self, given: Any, place: int) -> Any:
        if not isinstance(given, VECTORS):
            return self._entry(given, place)
        if isinstance(given, sp.MatrixBase | sp.MatrixExpr):
            shape = given.shape if given.shape[1] > 1 else (-1,)  # a column is a vector
            array = np.array(entries(given), dtype=object).reshape(shape)
        else:
            array = np.array(given, dtype=object)
        read = [self._entry(entry, place) for entry in array.flat]
        return np.array(read, dtype=object).reshape(array.shape)

    def _entry(self, given: Any, place: int) -> Any:
        if isinstance(given, sp.Integer):
            return int(given)
        if isinstance(given, int | float | np.integer | np.floating | np.bool_):
            return given
        if is_variable(given):
            leaf = variable(name_of(given))
            if self.symbols.setdefault(leaf, given) != given:
                check_symbols({"one argument": [self.symbols[leaf]], f"argument {place}": [given]})
            return leaf
        if isinstance(given, sp.Expr) and given.free_symbols:
            self.symbols[leaf := auxiliary(str(len(self.symbols)))] = given
            return leaf
        if not (isinstance(given, numbers.Real) or getattr(given, "is_number", False)):
            raise ModelError(
                f"Argument {place} of trace must be a symbol, a formula, a number or a list of "
                f"those, but has {given!r:.80}. Bind anything else with a lambda."
            )
        value = read_number(given, f"Argument {place} of trace")
        self.symbols[leaf := auxiliary(str(len(self.symbols)))] = (
            given if isinstance(given, sp.Expr) else sp.Rational(value)
        )
        return leaf

    def _filled(self, value_of: Callable[[Expr], Any], wrap: Callable[[Any], Any]) -> list[Any]:
        def entry(x: Any) -> Any:
            return value_of(x) if isinstance(x, Expr) else x

        return [
            wrap(np.frompyfunc(entry, 1, 1)(given))
            if np.ndim(given)
            else entry(np.array(given).item())
            for given in self._arguments
        ]

    def traced(self) -> list[Any]:
        return self._filled(TracedNumber, TracedArray)

    def at(self, points: Points, k: int) -> list[Any]:
        return self._filled(lambda leaf: points[leaf][k], lambda array: array.astype(float))

    def text(self, points: Points, k: int) -> str:
        named = {
            leaf: leaf.name if is_variable(own) else "a formula"
            for leaf, own in self.symbols.items()
            if own.free_symbols
        }
        return (
            ", ".join(f"{x} = {points[leaf][k]:.6g}" for leaf, x in named.items()) or "no symbols"
        )

    def sample(self, count: int, landmarks: Sequence[float] = ()) -> Points:
        """Of many sizes and both signs. Some are near the `landmarks`, and some are whole."""
        random, shape = np.random.default_rng(0), (len(self.symbols), count)
        kinds = random.integers(8, size=count)
        decades = np.where(kinds == 0, random.choice(DECADES, shape), np.resize(DECADES, count))
        values = random.uniform(-1, 1, shape) * np.where(kinds % 2, 1, 4) * 10.0**decades
        values = np.where(kinds >= 6, abs(values), values)
        values = np.where(kinds == 1, random.integers(-2, 4, shape), values)
        if len(landmarks):
            offsets = random.normal(size=shape) * 10.0 ** random.integers(-4, 0, shape)
            near = random.choice(landmarks, shape) * (1 + offsets)
            is_near = np.isin(kinds, (2, 3, 6)) & (random.random(shape) < 0.7)
            values = np.where(is_near, np.where(kinds == 3, -near, near), values)
        return {
            leaf: _values_for(own, row)
            for (leaf, own), row in zip(self.symbols.items(), values, strict=True)
        }


def _values_for(given: Any, drawn: Array) -> Array:
    if is_variable(given):
        return _fitted(drawn, Assumption.of(given))
    return drawn if given.free_symbols else np.full(len(drawn), float(given))


def _fitted(values: Array, assumption: Assumption) -> Array:
    """Moved to where the assumption holds."""
    step, rest = assumption.lattice or (1, 0)
    if assumption.lattice:
        values = np.round(values / step) * step + rest
    if ZERO not in assumption.signs:
        values = np.where(values == 0, step, values)
    sides = assumption.signs - {ZERO}
    if len(sides) < 2:
        values = abs(values) * (1 if POSITIVE in sides else -len(sides))
    return values + 0.0  # no negative zero
