"""Whether a box of states lies within the cells of a proof."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..arithmetic.intervals import Array, Interval
from ..reading.archive import UnprovenError
from ..reading.proof import NO_GOAL, Cells

Square = tuple[int, ...]


class Grid:
    """Along each axis, square i reaches from edge i - 1 up to edge i, which is not part of it."""

    def __init__(self, edges: list[Array]) -> None:
        self.edges = edges
        self._ends = [[-math.inf, *own.tolist(), math.inf] for own in edges]

    def square_of(self, point: Array) -> Square:
        pairs = zip(self.edges, point, strict=True)
        return tuple(int(np.searchsorted(own, x, side="right")) for own, x in pairs)

    def count(self, box: Interval) -> int:
        corners = zip(self.square_of(box.lo), self.square_of(box.hi), strict=True)
        return math.prod(last - first + 1 for first, last in corners)

    def parts(self, box: Interval) -> Iterator[tuple[Square, Array, Array]]:
        """Each square that it meets, with the corners of a closed box around their common part."""
        corners = zip(self.square_of(box.lo), self.square_of(box.hi), strict=True)
        for square in itertools.product(*(range(first, last + 1) for first, last in corners)):
            lo, hi = np.array(
                [ends[i : i + 2] for ends, i in zip(self._ends, square, strict=True)]
            ).T
            yield square, np.maximum(lo, box.lo), np.minimum(hi, box.hi)


class CellIndex:
    """A cell is found by its step and by the square of its lower corner."""

    def __init__(self, cells: Cells, dimension: int) -> None:
        if len(cells.lower) and cells.lower.shape[1] != dimension:
            raise UnprovenError("its cells are not boxes of the states and uncertain parameters")
        self._cells, self._grid = cells, Grid(cells.edges)
        keys = zip(cells.steps.tolist(), map(self._grid.square_of, cells.lower), strict=True)
        self._numbers = {key: number for number, key in enumerate(keys)}

    def holds(self, step: int, box: Interval, rank: float | None) -> bool:
        """With a `rank`, only cells that lead to the goal count, and only if theirs is lower."""
        cells = self._cells
        if not self._numbers:
            return False
        for square, lo, hi in self._grid.parts(box):
            if (i := self._numbers.get((step, square))) is None:
                return False
            if not ((cells.lower[i] <= lo) & (hi <= cells.upper[i])).all():
                return False
            if rank is not None and not NO_GOAL < cells.ranks[i] < rank:
                return False
        return True
