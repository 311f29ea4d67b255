"""A box cut into cells by a binary tree, and proven containment of boxes in unions of them.

Cells are closed, and those of a node cover it. Along a *listed* axis the space has only some
values, and each cell has one of them. Nothing here rounds: a cut is any float, kept as it is.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.jit import compiled
from symreach.jit.types import FlagsView, Indices, IndicesView, MatrixView, VectorView

NO_NODES = np.zeros(0, dtype=bool)  # in place of a flag for each node, none of which is set


@dataclass(frozen=True, eq=False)
class Subdivision(PickledByFields):
    """Arrays have a row for each node. The root is node 0, and children follow their parent."""

    lower: Array
    upper: Array
    first: Array  # the child below the cut, or -1 for a cell; the other child is the next node
    axis: Array
    cut: Array

    @staticmethod
    def of(box: Interval, listed: Mapping[int, Array]) -> Subdivision:
        """`listed` has the rising values of each listed axis; its ends in `box` are theirs."""
        tree = Subdivision(
            box.lo[None], box.hi[None], np.full(1, -1), np.zeros(1, int), np.zeros(1)
        )
        for axis, values in listed.items():
            while len(cells := tree.cells[tree.widths[tree.cells, axis] > 0]):
                ends = tree.lower[cells, axis], tree.upper[cells, axis]
                middle = np.searchsorted(values, ends).sum(axis=0) // 2
                below, above = values[middle], values[middle + 1]
                tree = tree.split(cells, np.full(len(cells), axis), 0.5 * below + 0.5 * above)
                tree.upper[tree.first[cells], axis] = below
                tree.lower[tree.first[cells] + 1, axis] = above
        return tree

    def __len__(self) -> int:
        return len(self.first)

    @property
    def dim(self) -> int:
        return self.lower.shape[1]

    @property
    def widths(self) -> Array:
        return self.upper - self.lower

    @cached_property
    def cells(self) -> Array:
        return np.flatnonzero(self.first < 0)

    @cached_property
    def levels(self) -> list[Array]:
        """The nodes that are cut, by depth."""
        levels, nodes = [], np.zeros(1, dtype=int)
        while len(nodes := nodes[self.first[nodes] >= 0]):
            levels.append(nodes)
            nodes = (self.first[nodes, None] + [0, 1]).ravel()
        return levels

    def split(self, cells: Array, axes: Array, cuts: Array) -> Subdivision:
        """Each of these distinct cells in two, at a cut within it. The new nodes come last."""
        places, parents = 2 * np.arange(len(cells)), np.repeat(cells, 2)
        lower, upper = self.lower[parents], self.upper[parents]
        upper[places, axes] = lower[places + 1, axes] = cuts
        first, axis, cut = (
            np.concatenate([own, np.full(len(parents), fill)])
            for own, fill in ((self.first, -1), (self.axis, 0), (self.cut, 0.0))
        )
        first[cells], axis[cells], cut[cells] = len(self) + places, axes, cuts
        lower, upper = np.vstack([self.lower, lower]), np.vstack([self.upper, upper])
        return Subdivision(lower, upper, first, axis, cut)

    def gathered(self, join: np.ufunc, values: Array) -> Array:
        """From values at the cells: at each node, those of its cells joined."""
        values = values.copy()
        for nodes in reversed(self.levels):
            below = self.first[nodes]
            values[nodes] = join(values[below], values[below + 1])
        return values

    def locate(self, points: Array) -> Array:
        """For each point, which is a row, a cell that holds it if the space does."""
        return self.met(Interval(points, points), NO_NODES)[1]

    def met(
        self, boxes: Interval, stops: Array, fails: Array = NO_NODES, most: float = np.inf
    ) -> tuple[Array, Array, Array]:
        """Pairs of a box, which is a row, and a node, so that each box's nodes cover it; and which
        boxes have failed, and have no pairs.

        It is said of the points of the space: within the root, and at listed values. Each node is
        a cell or is in `stops`; with `most`, it may also be any node within the box. A box fails if
        one is in `fails`, or if it needs over `most`.
        """
        walk = self.lower, self.upper, self.first, self.axis, self.cut, stops, fails, float(most)
        counts, stack = np.empty(len(boxes.lo), dtype=int), np.empty(len(self) // 2 + 1, dtype=int)
        found, done, room = [np.zeros(0, dtype=int)], 0, len(counts)
        while done < len(counts):
            rest, nodes = boxes[done:], np.empty(room, dtype=int)
            walked, filled = _walk(*walk, rest.lo, rest.hi, stack, counts[done:], nodes)
            found.append(nodes[:filled])
            done, room = done + walked, 4 * room
        which = np.repeat(np.arange(len(counts)), counts)
        return which, np.concatenate(found), counts == 0


@compiled
def _walk(
    lower: MatrixView,
    upper: MatrixView,
    first: IndicesView,
    axis: IndicesView,
    cut: VectorView,
    stops: FlagsView,
    fails: FlagsView,
    most: float,
    lo: MatrixView,
    hi: MatrixView,
    stack: Indices,
    counts: Indices,
    nodes: Indices,
) -> tuple[int, int]:
    """Lists the nodes of one box after another, depth first, and counts 0 for a box that fails.
    It gives the number of boxes and of nodes, and ends early if `nodes` is full."""
    filled = 0
    for box in range(len(counts)):
        start, depth, stack[0] = filled, 1, 0
        while depth:
            depth -= 1
            node = stack[depth]
            is_end = first[node] < 0 or (len(stops) > 0 and stops[node])
            if not is_end and most < np.inf:
                is_end = True
                for i in range(lo.shape[1]):
                    is_end &= (lo[box, i] <= lower[node, i]) & (upper[node, i] <= hi[box, i])
            if not is_end:
                is_above = hi[box, axis[node]] > cut[node]
                if is_above:
                    stack[depth], depth = first[node] + 1, depth + 1
                if not is_above or lo[box, axis[node]] < cut[node]:
                    stack[depth], depth = first[node], depth + 1
            elif (len(fails) > 0 and fails[node]) or filled - start + 1 + depth > most:
                filled, depth = start, 0
            elif filled == len(nodes):
                return box, start
            else:
                nodes[filled], filled = node, filled + 1
        counts[box] = filled - start
    return len(counts), filled


class Ceilings:
    """For any box, an upper bound on a value that each cell has; infinite stands for none.

    With `rough`, it looks no further than a node whose cells all have finite values.
    """

    def __init__(self, tree: Subdivision, values: Array, rough: bool = False) -> None:
        self.tree, self._most = tree, tree.gathered(np.maximum, values)
        least = tree.gathered(np.minimum, values)
        self._fails = least == np.inf
        self._stops = (least == self._most) | (rough & (self._most < np.inf))

    def over(self, boxes: Interval) -> Array:
        """At least the value of some cell that holds it, for each point of the space in a box."""
        which, where, failed = self.tree.met(boxes, self._stops, self._fails)
        result = np.where(failed, np.inf, -np.inf)
        np.maximum.at(result, which, self._most[where])
        return result
