"""A system of linear constraints, and what can be proven of it without a solver.

A solver proposes multipliers, and `LinearSystem.bound` turns any into a proof (Neumaier and
Shcherbina, "Safe bounds in linear and mixed-integer linear programming", Mathematical Programming
2004).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array

DENSE_ENTRIES = 20_000  # below this, NumPy multiplies faster than SciPy's sparse arrays
NEGLIGIBLE = 1e-13  # a coefficient this small beside its row's largest only upsets a solver
MOST_SWEEPS = 40


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """row_lower <= matrix @ x <= row_upper and lower <= x <= upper, the latter finite."""

    matrix: Any  # dense or CSR
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    binary: Array | None = None  # which variables are 0 or 1

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values of the nonzeros, row by row."""
        if isinstance(self.matrix, np.ndarray):
            rows, columns = np.nonzero(self.matrix)
            return rows, columns, self.matrix[rows, columns]
        entries = self.matrix.tocoo()
        kept = entries.data != 0
        return entries.row[kept].astype(int), entries.col[kept].astype(int), entries.data[kept]

    def _row_sums(self, values: Array) -> Array:
        return np.bincount(self.entries[0], values, len(self.row_lower))

    @cached_property
    def scaled(self) -> LinearSystem:
        """Rows of about unit size, with finite limits and no negligible coefficient.

        It holds every point of this problem.
        """
        rows, columns, values = self.entries
        count, width = self.matrix.shape
        largest = np.zeros(count)
        np.maximum.at(largest, rows, np.abs(values))
        scale = np.ldexp(1.0, -np.frexp(largest + TINY * (largest > 0))[1])  # it rounds nothing
        values = values * scale[rows]
        terms = np.abs(values) * np.maximum(-self.lower, self.upper)[columns]
        small = np.abs(values) < NEGLIGIBLE
        spare, reach = 2 * self._row_sums(terms * small), 2 * self._row_sums(terms) + 1
        low = np.clip(self.row_lower * scale - spare, -reach, reach)
        high = np.clip(self.row_upper * scale + spare, -reach, reach)
        rows, columns, values = rows[~small], columns[~small], values[~small]
        starts = np.searchsorted(rows, np.arange(count + 1))
        # A copy, since SciPy may sort its entries in place.
        matrix = sparse.csr_matrix((values, columns, starts), shape=(count, width), copy=True)
        scaled = LinearSystem(matrix, low, high, self.lower, self.upper, self.binary)
        vars(scaled)["entries"] = rows, columns, values
        return scaled

    @cached_property
    def _transposed(self) -> tuple[Any, Array]:
        count, width = self.matrix.shape
        dense = count * width < DENSE_ENTRIES and not isinstance(self.matrix, np.ndarray)
        matrix = self.matrix.toarray() if dense else self.matrix
        _, columns, values = self.entries
        size = self._row_sums(np.abs(values) * np.maximum(-self.lower, self.upper)[columns])
        return matrix.T, size + np.maximum(np.abs(self.row_lower), np.abs(self.row_upper))

    def bound(self, objective: Array, duals: Array, lower: Array, upper: Array) -> float:
        """At least objective @ x for every feasible x, whatever `duals` holds (weak duality).

        The rows' limits must be finite, and `lower` and `upper` within the problem's own.
        """
        transposed, size = self._transposed
        reduced = objective - transposed @ duals
        value = duals @ np.where(duals > 0, self.row_upper, self.row_lower)
        value += reduced @ np.where(reduced > 0, upper, lower)
        terms = np.abs(duals) @ size + np.abs(objective) @ np.maximum(-lower, upper)
        operations = np.count_nonzero(duals) + np.count_nonzero(reduced) + 4
        value += 2 * operations * EPS * terms + TINY * (terms > 0)
        return float(value) if np.isfinite(value) else np.inf  # overflow proves nothing

    @cached_property
    def _sweep_data(self) -> tuple[Array, Array, Array, Array]:
        rows, _, values = self.entries
        margin = (np.bincount(rows, minlength=len(self.row_lower)) + 4) * EPS * self._transposed[1]
        return values > 0, np.abs(1 / values), self.row_lower - margin, self.row_upper + margin

    def propagate(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Narrow the variables' ranges row by row; None if that proves there is no solution.

        Every solution within the given ranges, which lie within the problem's own, is kept. The
        rows' limits must be finite. This is bound tightening by activities (Savelsbergh, 1994).
        """
        rows, columns, values = self.entries
        positive, inverse, row_lower, row_upper = self._sweep_data
        for _ in range(MOST_SWEEPS):
            low, high = lower[columns], upper[columns]
            above = row_upper - self._row_sums(values * np.where(positive, low, high))
            below = self._row_sums(values * np.where(positive, high, low)) - row_lower
            if len(above) and min(above.min(), below.min()) < 0:
                return None
            above, below = above[rows], below[rows]
            new_lower, new_upper = lower.copy(), upper.copy()
            np.minimum.at(new_upper, columns, low + np.where(positive, above, below) * inverse)
            np.maximum.at(new_lower, columns, high - np.where(positive, below, above) * inverse)
            if self.binary is not None:
                new_lower[self.binary] = np.ceil(new_lower[self.binary] - 1e-9)
                new_upper[self.binary] = np.floor(new_upper[self.binary] + 1e-9)
            if (new_lower > new_upper).any():
                return None
            progress = (upper - lower) - (new_upper - new_lower)
            lower, upper = new_lower, new_upper
            if progress.max(initial=0.0) < 0.05:
                break
        return lower, upper

    @cached_property
    def one_hot_groups(self) -> list[Array]:
        """Sets of binaries of which a row allows exactly one to be 1."""
        if self.binary is None:
            return []
        rows, columns, values = self.entries
        target = 0.5 * (self.row_lower + self.row_upper)[rows]
        fits = self.binary[columns] & (np.abs(values - target) < 1e-9 * np.abs(values))
        fits &= (self.row_upper - self.row_lower)[rows] < np.abs(values)  # else 0 or 2 may be 1
        starts = np.searchsorted(rows, np.arange(len(self.row_lower) + 1))
        pure = np.flatnonzero((self._row_sums(1.0 * ~fits) == 0) & (np.diff(starts) > 1))
        return [np.sort(columns[starts[row] : starts[row + 1]]) for row in pure]
