"""Gathers the landings of pieces in the cells of a grid, and proves those cells in turn."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from symreach.algorithms.certification.trees import SplitNode, TreeSearch
from symreach.checker.arithmetic.intervals import Interval
from symreach.checker.proving.cells import Grid, Square
from symreach.checker.proving.sweep import ROOT, Course
from symreach.checker.reading.proof import NO_GOAL
from symreach.checker.semantics.dynamics import behind
from symreach.checker.semantics.nodes import Node
from symreach.common.arrays import Array
from symreach.common.budget import spend

MOST_SQUARES = 4096  # that one landing may meet
FINITE_GROWTHS = 8  # of one cell; after those, a side that moves goes to the end of its square
MOST_GROWTHS = 16
WIDENING = 0.1  # of its width: the room that a cell gets each time that it has to grow
MOST_WHOLE = 1000  # values of a state that get squares of their own


class CellLayout(NamedTuple):
    """Every piece lands after `period` steps, and 0 means never."""

    period: int
    resolution: int  # squares across the range of each state
    lead: int = 0


class EscapeError(Exception):
    """The cells of this layout do not close."""


@dataclass(eq=False)
class Cell:
    step: int
    lo: Array
    hi: Array
    owes_goal: bool
    growths: int = 0
    rank: int = NO_GOAL
    root: SplitNode | None = None  # None until it has been tried as it now is


def grid_over(visited: Array, resolution: int) -> Grid:
    """Around some states. Each value of one that is always whole gets a square."""
    edges = []
    for values in visited.reshape(-1, visited.shape[-1]).T:
        low, high = values.min(), values.max()
        if (values == np.round(values)).all() and 0 < high - low < MOST_WHOLE:
            edges.append(np.arange(low - 2.5, high + 3))
        elif low < high:
            shares = np.arange(-resolution, 2 * resolution + 1) / resolution
            edges.append(np.unique(low + (high - low) * (shares + 0.37 / resolution)))
        else:
            edges.append(np.zeros(0))
    return Grid(edges)


class CellSearch:
    """`rounds` ends once the `start` and the `cells` are a proof."""

    def __init__(self, trees: TreeSearch, layout: CellLayout, visited: Callable[[], Array]) -> None:
        self.trees, self.layout, self._visited = trees, layout, visited
        self._owed = trees.bench.subject.owed
        self.start = SplitNode(self._course(True, 0, self._owed.has_goal), {})
        self.step = 0  # of the cells that are being tried
        self.cells: dict[tuple[int, Square], Cell] = {}
        self.grid = Grid([np.zeros(0)] * len(self._owed.roots(False)))
        self._landmarks = [self._landmarks_of(x) for x in self._owed.roots(False)]

    def _landmarks_of(self, x: Node) -> Array:
        """Zero, and the numbers that `safe` compares it with. Widening stops at these."""
        nodes = behind(
            self._owed.dynamics.atoms.values()
            if self._owed.timing
            else filter(None, [self._owed.safe])
        )
        edges = [
            node.data.threshold for node in nodes if node.kind == "above" and node.args[0] is x
        ]
        return np.array([0.0, *(float(edge) for edge in edges if abs(edge) < 1e300)])

    def _course(self, is_start: bool, step: int, owes_goal: bool) -> Course:
        period, last = self.layout.period, self._owed.steps
        return Course(is_start, step, period * (last is None or step + period < last), 0, owes_goal)

    def rounds(self) -> Iterator[None]:
        if self.layout.resolution > 1:
            self.grid = grid_over(self._visited(), self.layout.resolution)
        roots = [self.start]
        while roots:
            self.step = roots[0].course.first
            size = 8 * self.trees.bench.size(False)
            for first in range(0, len(roots), size):
                self.trees.add(roots[first : first + size])
                yield
                while self.trees.open:
                    self.trees.advance()
                    yield
            for root in roots:
                for step, box, has_met in self._landings(root):
                    self._receive(step, box, not has_met)
            roots = [self._root_of(cell) for cell in self.cells.values() if cell.root is None]
        self._drop_unused()
        self._rank()

    def _landings(self, root: SplitNode) -> Iterator[tuple[int, Interval, bool]]:
        step = 0 if self._owed.steps is None else root.course.first + root.course.landing
        for leaf in root.preorder():
            if leaf.report.landing:
                yield step, *leaf.report.landing

    def _receive(self, step: int, box: Interval, owes_goal: bool) -> None:
        if self.grid.count(box) > MOST_SQUARES:
            raise EscapeError
        for square, lo, hi in self.grid.parts(box):
            spend()
            self.trees.bench.work += 1
            if (cell := self.cells.get((step, square))) is None:
                self.cells[step, square] = Cell(step, lo, hi, owes_goal)
            elif (lo < cell.lo).any() or (hi > cell.hi).any() or owes_goal > cell.owes_goal:
                lo, hi = np.minimum(lo, cell.lo), np.maximum(hi, cell.hi)
                if cell.root:
                    lo, hi = self._widened(cell, square, lo, hi)
                cell.lo, cell.hi, cell.root = lo, hi, None
                cell.owes_goal |= owes_goal

    def _widened(self, cell: Cell, square: Square, lo: Array, hi: Array) -> tuple[Array, Array]:
        """With room on the sides that have moved, but within its square."""
        cell.growths += 1
        if cell.growths > MOST_GROWTHS:
            raise EscapeError
        lo, hi = lo.copy(), hi.copy()
        for i, (edges, place) in enumerate(zip(self.grid.edges, square, strict=True)):
            ends = np.r_[-math.inf, edges, math.inf][place : place + 2]
            room = WIDENING * cell.growths * (hi[i] - lo[i])
            room = room if cell.growths <= FINITE_GROWTHS else math.inf
            if np.isfinite(ends).all() and lo[i] < hi[i]:
                room = max(room, (ends[1] - ends[0]) * (cell.growths - 1) / 2)
            marks = np.r_[self._landmarks[i], ends]
            if lo[i] < cell.lo[i]:
                lo[i] = max(lo[i] - room, marks[marks <= lo[i]].max())
            if hi[i] > cell.hi[i]:
                hi[i] = min(hi[i] + room, marks[marks >= hi[i]].min())
        return lo, hi

    def _root_of(self, cell: Cell) -> SplitNode:
        names = self.trees.bench.subject.names
        sides = zip(self._owed.roots(False), cell.lo.tolist(), cell.hi.tolist(), strict=True)
        box = {(cell.step, ROOT, *names[x]): (lo, hi) for x, lo, hi in sides}
        cell.root = SplitNode(self._course(False, cell.step, cell.owes_goal), box)
        return cell.root

    def _targets(self, root: SplitNode | None, for_goal: bool) -> set[Cell]:
        assert root is not None
        landings = (own for own in self._landings(root) if not (for_goal and own[2]))
        return {
            self.cells[step, own[0]] for step, box, _ in landings for own in self.grid.parts(box)
        }

    def _drop_unused(self) -> None:
        used, pending = set[Cell](), self._targets(self.start, False)
        while pending:
            used |= pending
            pending = set().union(*(self._targets(cell.root, False) for cell in pending)) - used
        self.cells = {key: cell for key, cell in self.cells.items() if cell in used}

    def _rank(self) -> None:
        owing = [cell for cell in self.cells.values() if cell.owes_goal]
        try:
            order = TopologicalSorter({cell: self._targets(cell.root, True) for cell in owing})
            for rank, cell in enumerate(order.static_order()):
                cell.rank = rank
        except CycleError:
            raise EscapeError from None
