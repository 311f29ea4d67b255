"""The parameters that were asked about, and their places among a trajectory's choices."""

from __future__ import annotations

import math
from collections.abc import Set
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.algorithms.propagation.initial import InitialSet
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.errors import ModelError
from symreach.model.declarations import Source, check_symbols
from symreach.model.expressions import Expr
from symreach.model.formulas import entries
from symreach.model.problem import Problem, names_of
from symreach.program.ranges import boxes

MOST_PARAMETERS = 8


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """Its box lies between `inner` and `outer`. A `listed` axis has only some values."""

    names: tuple[str, ...]
    rows: Array  # of each in the augmented state
    outer: Interval
    inner: Interval
    listed: dict[int, Array]

    @staticmethod
    def of(problem: Problem, source: Source, given: Any) -> ParameterSpace:
        if math.isinf(problem.steps):
            raise ModelError(
                "safe_parameters needs a finite number of steps. For all time, make each parameter "
                "a state that stays as it is, and use invariant."
            )
        named = sorted(given, key=str) if isinstance(given, Set) else entries(given)
        check_symbols({"symbols": named})
        if not 0 < len(named) <= MOST_PARAMETERS:
            raise ModelError(
                f"safe_parameters takes 1 to {MOST_PARAMETERS} symbols, not {len(named)}."
            )
        symbols = [_uncertain(problem, source.reader.variable(own), own) for own in named]
        listed = {i: _floats(problem, p) for i, p in enumerate(symbols) if p in problem.finite}
        rows = np.array(list(map(problem.augmented.index, symbols)))
        return ParameterSpace(
            names_of(symbols), rows, *boxes(problem.uncertain[p] for p in symbols), listed
        )

    @property
    def continuous(self) -> Array:
        return np.array([i for i in range(len(self.rows)) if i not in self.listed], dtype=int)

    def factors(self, roots: InitialSet) -> Array:
        """The one that moves each continuous parameter. It moves nothing else, in any root."""
        moves = np.abs(roots.generators[0, self.rows[self.continuous]])
        return moves.argmax(axis=1) if len(moves) else np.zeros(0, dtype=int)

    def in_factors(self, cells: Interval, roots: InitialSet) -> Interval:
        """Ranges of the `factors`, as columns, that cover some cells, which are rows."""
        rows = self.rows[self.continuous]
        radii = Interval.of(roots.generators[0, rows, self.factors(roots)])
        found = (cells[:, self.continuous] - Interval.of(roots.centres[0, rows])) / radii
        return Interval(np.maximum(found.lo.T, -1.0), np.minimum(found.hi.T, 1.0))

    def roots_in(self, cells: Interval, roots: InitialSet) -> tuple[Array, Array]:
        """Pairs of a cell and a root that has its listed values."""
        axes = list(self.listed)
        values = roots.outer.lo[:, self.rows[axes]]
        which, where = np.nonzero((cells.lo[:, None, axes] == values).all(axis=2))
        return which, where


def _uncertain(problem: Problem, p: Expr, symbol: Any) -> Expr:
    if p in problem.uncertain:
        return p
    if p in problem.signals:
        raise ModelError(
            f"{symbol} takes a new value at each step, so it is no parameter. To ask how large it "
            f"may be, write size * {symbol} in its place, and give size a range in parameters=."
        )
    raise ModelError(f"{symbol} needs a range in parameters=, to be searched over.")


def _floats(problem: Problem, p: Expr) -> Array:
    if odd := [value for value in problem.finite[p] if Fraction(float(value)) != value]:
        raise ModelError(
            f"{p} has the value {odd[0]}, which no float has. Give it floats, or a range."
        )
    return np.array(problem.finite[p], dtype=float)
