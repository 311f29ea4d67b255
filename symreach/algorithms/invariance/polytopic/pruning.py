"""Which half-spaces the others imply. An LP proves the clear cases, and whole numbers the ties."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.halfspaces import Floats, Row, eliminated, follows
from symreach.solve import LinearProgram, LinearSystem

TIE = 1e-10  # a plane this near an LP's optimum may pass through it
ROWS_PER_UNIT = 100  # an LP costs one unit of work, and one more for each so many rows
PAIRS_PER_UNIT = 8  # of rows that are added up in a projection
BITS_PER_UNIT = 60_000  # of rows that are rounded; they lengthen with every step


class ExhaustedError(Exception):
    """The work or the time has run out."""


@dataclass
class WorkLimit:
    work: float
    deadline: Deadline

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < 0 or self.deadline.passed:
            raise ExhaustedError


class Polyhedron:
    """Rows in a solver. If they are `removable`, each has a slack that can switch it off."""

    def __init__(self, rows: Sequence[Row], dim: int, budget: WorkLimit, removable: bool = False):
        bits = sum(value.bit_length() for row in rows for value in row)
        budget.spend(bits / BITS_PER_UNIT)
        self.rows, self.dim, self.budget = rows, dim, budget
        self.floats, self.on = Floats.of(rows, dim), np.ones(len(rows), dtype=bool)
        slacks = len(rows) * removable
        self._lower = np.r_[-np.ones(dim), np.zeros(slacks)]
        self._upper = np.r_[np.ones(dim), np.full(slacks, 2.0 * dim + 2)]
        matrix = np.hstack([self.floats.H, -np.eye(len(rows), slacks)])
        unlimited = np.full(len(rows), -np.inf)
        problem = LinearSystem(matrix, unlimited, self.floats.high, self._lower, self._upper)
        self._program = LinearProgram(problem)

    def support(self, normal: Array) -> tuple[float, Array | None]:
        """A proven bound over the rows that are on, and a point near it."""
        self.budget.spend(1 + len(self.rows) / ROWS_PER_UNIT)
        objective, upper = np.zeros(len(self._upper)), self._upper.copy()
        objective[: self.dim] = normal
        upper[self.dim :] *= ~self.on[: len(upper) - self.dim]
        bound, point = self._program.maximise(objective, self._lower, upper)
        return bound, None if point is None else point[: self.dim]

    @property
    def is_empty(self) -> bool:
        """True is a proof."""
        return self.support(np.zeros(self.dim))[1] is None

    def may_cut(self, row: Row) -> bool:
        """False is a proof."""
        (normal,), (limit,), _ = Floats.of([row], self.dim)
        return not self.proves(row, normal, limit, *self.support(normal))

    def proves(self, row: Row, normal: Array, low: float, bound: float, at: Array | None) -> bool:
        """Whether a row holds, given its floats and its `support`."""
        return at is None or bound <= low or (bound <= low + TIE and self._ties(row, normal, at))

    def cuts(self, rows: Iterable[Row]) -> dict[Row, float]:
        """The rows that may cut it, each with a bound on its normal in `Floats`."""
        waiting, found = list(rows), {}
        H, low, _ = Floats.of(waiting, self.dim)
        open_ = np.ones(len(waiting), dtype=bool)
        for i, row in enumerate(waiting):
            if open_[i]:
                bound, point = self.support(H[i])
                if not self.proves(row, H[i], low[i], bound, point):
                    found[row] = bound
                if point is not None:
                    open_[open_] = ~self.clears(H[open_], low[open_], point)
        return found

    def clears(self, H: Array, low: Array, vertex: Array) -> Array:
        """Which of H z <= low are proven by the rows that meet at a vertex. It saves their LPs."""
        self.budget.spend(0.5 + len(H) / (10 * ROWS_PER_UNIT))
        nearest = np.argsort(self.floats.high - self.floats.H @ vertex)
        nearest = nearest[self.on[nearest]][: self.dim]
        weights = H @ np.linalg.pinv(self.floats.H[nearest])
        return self.floats.ceilings(H, nearest, weights) <= low

    def implies(self, rows: Iterable[Row]) -> bool:
        """True is a proof."""
        return not any(map(self.may_cut, rows))

    def _ties(self, row: Row, normal: Array, point: Array) -> bool:
        from scipy.optimize import nnls

        active = np.flatnonzero(self.on & (self.floats.H @ point >= self.floats.high - TIE))
        with suppress(RuntimeError):  # which is how nnls gives up
            if len(active):
                weights = nnls(self.floats.H[active].T, normal)[0]
                self.budget.spend(np.count_nonzero(weights) ** 2 / 4)
                return follows(row, [self.rows[i] for i in active[weights > 0]])
        return False


def no_point(dim: int) -> list[Row]:
    return [(0,) * dim + (-1,)]


def pruned(rows: Iterable[Row], dim: int, budget: WorkLimit) -> list[Row]:
    """The same set, without the rows that are proven redundant; `no_point` if proven empty."""
    distinct = [row for row in dict.fromkeys(rows) if sum(map(abs, row[:-1])) > row[-1]]
    polyhedron = Polyhedron(distinct, dim, budget, removable=True)
    if polyhedron.is_empty:
        return no_point(dim)
    for i, (row, normal, low) in enumerate(zip(distinct, *polyhedron.floats[:2], strict=True)):
        polyhedron.on[i] = False
        polyhedron.on[i] = not polyhedron.proves(row, normal, low, *polyhedron.support(normal))
    return [row for row, on in zip(distinct, polyhedron.on, strict=True) if on]


def met(kept: list[Row], rows: Iterable[Row], dim: int, budget: WorkLimit) -> list[Row]:
    """`pruned` for many rows of which few matter. Each LP has only those found to matter so far."""
    waiting = list(dict.fromkeys(rows))
    H, low, _ = Floats.of(waiting, dim)
    open_, kept = np.ones(len(waiting), dtype=bool), list(kept)
    polyhedron = Polyhedron(kept, dim, budget)
    for i, row in enumerate(waiting):
        while open_[i]:
            bound, point = polyhedron.support(H[i])
            if point is None:
                return no_point(dim)
            if polyhedron.proves(row, H[i], low[i], bound, point):
                open_[i] = False
                open_[open_] = ~polyhedron.clears(H[open_], low[open_], point)
                continue
            worst = int(np.argmax(np.where(open_, H @ point - low, -np.inf)))
            open_[worst] = False
            kept.append(waiting[worst])
            budget.spend(len(kept) / 8)
            polyhedron = Polyhedron(kept, dim, budget)
    return pruned(kept, dim, budget)


def shadow(rows: Sequence[Row], dim: int, onto: int, budget: WorkLimit) -> list[Row]:
    """Rows, some redundant, of just the projection on the first coordinates."""
    for width in range(dim, onto, -1):
        rows = rows if width == dim else met([], rows, width, budget)
        budget.spend(sum(r[-2] > 0 for r in rows) * sum(r[-2] < 0 for r in rows) / PAIRS_PER_UNIT)
        rows = eliminated(rows, width)
    return list(rows)
