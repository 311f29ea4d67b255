"""A union of cells of a subdivision, which answers through its tree."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.subdivision import Subdivision
from symreach.kernel.supports import box_supports
from symreach.kernel.tolerances import tolerance
from symreach.kernel.zonotopes import centred_box
from symreach.sets import matrices
from symreach.sets.boxes import joined
from symreach.sets.clusters import cluster_labels
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.lazy import Answer, Cover, Query
from symreach.sets.matrices import Matrices
from symreach.sets.unions import PieceUnion, ZonotopeUnion
from symreach.sets.unions.base import BATCH_ENTRIES

FEW_POINTS = 8  # so many go down the tree faster one by one
BATCH_POINTS = 32_768  # whose arrays stay in the cache


@dataclass(frozen=True, eq=False)
class Paved(PieceUnion):
    """The cells of `tree` whose entries in `chosen`, which has one for each node, are set.

    It keeps a pruned copy of both. Its pieces are those cells, with neighbours joined.
    """

    tree: Subdivision
    chosen: Array

    def __post_init__(self) -> None:
        vars(self).update(zip(("tree", "chosen"), _pruned(self.tree, self.chosen), strict=True))

    @property
    def dim(self) -> int:
        return self.tree.dim

    @cached_property
    def _cells(self) -> Interval:
        return Interval(self.tree.lower[self.chosen], self.tree.upper[self.chosen])

    @cached_property
    def _boxes(self) -> Interval:
        return joined(self._cells)

    @property
    def boxes(self) -> Interval:
        """The pieces, one to a row. They overlap only in their faces."""
        return self._boxes

    @property
    def count(self) -> int:
        return len(self.boxes.lo)

    @cached_property
    def _extent(self) -> Interval:
        cells = self._cells
        return Interval(cells.lo.min(axis=0, initial=np.inf), cells.hi.max(axis=0, initial=-np.inf))

    @cached_property
    def _slack(self) -> Array:
        low, high = self._extent.lo, self._extent.hi
        return tolerance(0.5 * high - 0.5 * low, np.maximum(-low, high))

    @property
    def volume(self) -> float:
        return float((self._cells.hi - self._cells.lo).prod(axis=1).sum())

    @property
    def sizes(self) -> tuple[int, int, int]:
        if self.count < 2:
            return self.matrices.sizes
        sides = int((self.boxes.hi > self.boxes.lo).sum())
        return 2 * sides, self.count, sides + 1

    def build(self) -> Matrices:
        lower, upper = self.boxes.lo, self.boxes.hi
        if self.count < 2:
            return matrices.box(lower[0], upper[0]) if self.count else matrices.empty(self.dim)
        (middle, radius), (owner, axis) = centred_box(lower, upper), np.nonzero(upper > lower)
        entries = (radius[owner, axis], (axis, np.arange(len(axis))))
        sides = sparse.csr_array(entries, shape=(self.dim, len(axis)))
        return matrices.union_of_zonotopes(sides, middle.T, owner)

    def _list(self) -> list[Convex]:
        if self.dim == 2 and self.count:
            return ZonotopeUnion.of_boxes(self.boxes)._list()
        return list(map(ConstrainedZonotope.between, self.boxes.lo, self.boxes.hi))

    def _places(self, deadline: Deadline) -> Array:
        return self.boxes.mid

    def _enclosed(self, labels: Array, deadline: Deadline) -> ZonotopeUnion:  # type: ignore[override]
        return _around(self.boxes, labels)

    def projected(self, coordinates: list[int]) -> Interval:
        """Boxes, which may overlap, whose union is the projection on these coordinates."""
        if coordinates == list(range(self.dim)):
            return self.boxes
        return joined(Interval(self._cells.lo[:, coordinates], self._cells.hi[:, coordinates]))

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        boxes = self.projected(coordinates)
        if not (exact := len(boxes.lo) <= limit):
            groups = _around(boxes, cluster_labels(boxes.mid, limit))
            boxes = Interval(groups.lower, groups.upper)
        return Cover(list(map(ConstrainedZonotope.between, boxes.lo, boxes.hi)), exact)

    def support(self, directions: Array, query: Query) -> Answer:
        cells, values = self._cells, np.full(len(directions), -np.inf)
        if not len(cells.lo):
            return Answer(values)
        axial = (np.count_nonzero(directions, axis=1) <= 1) & np.isin(directions, (-1, 0, 1)).all(1)
        ends = np.where(directions[axial] > 0, self._extent.hi, self._extent.lo)
        values[axial] = (directions[axial] * ends).sum(axis=1)
        rest = np.flatnonzero(~axial)
        for part in np.array_split(rest, 1 + len(rest) * len(cells.lo) // BATCH_ENTRIES):
            if len(part):
                values[part] = box_supports(cells.lo, cells.hi, directions[part]).max(axis=0)
        return Answer(values)

    def contains(self, points: Array, query: Query) -> Answer:
        found, tree = np.zeros(len(points), dtype=bool), self.tree
        if not len(self._cells.lo):
            return Answer(found)
        low, high = points - self._slack, points + self._slack
        if len(points) <= FEW_POINTS:
            return Answer(np.array(list(map(self._meets, low, high)), dtype=bool))
        for start in range(0, len(points), BATCH_POINTS):
            part = slice(start, start + BATCH_POINTS)
            which, where = self._cells_met(low[part], high[part])
            which, where = start + which[self.chosen[where]], where[self.chosen[where]]
            # The tree knows nothing of points outside its root, or between listed values.
            near = (low[which] <= tree.upper[where]) & (high[which] >= tree.lower[where])
            found[which[near.all(axis=1)]] = True
        return Answer(found)

    def _cells_met(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Pairs of a small box, which is a row, and a cell on its side of every cut."""
        tree, lows, highs = self.tree, low.ravel(), high.ravel()
        own, nodes, found = np.arange(len(low)), np.zeros(len(low), dtype=int), []
        while len(own):
            if (ends := (below := tree.first[nodes]) < 0).any():
                found.append(np.stack([own[ends], nodes[ends]]))
                own, nodes, below = own[~ends], nodes[~ends], below[~ends]
            places, cuts = own * self.dim + tree.axis[nodes], tree.cut[nodes]
            above = highs[places] >= cuts
            nodes = below + above
            if len(both := np.flatnonzero(above & (lows[places] <= cuts))):
                own, nodes = np.r_[own, own[both]], np.r_[nodes, below[both]]
        which, where = np.hstack(found)
        return which, where

    def _meets(self, low: Array, high: Array) -> bool:
        """Whether one small box meets a chosen cell."""
        tree, pending, lows, highs = self.tree, [0], low.tolist(), high.tolist()
        while pending:
            node = pending.pop()
            if (below := tree.first.item(node)) >= 0:
                axis, cut = tree.axis.item(node), tree.cut.item(node)
                if highs[axis] >= cut:
                    pending.append(below + 1)
                if lows[axis] <= cut:
                    pending.append(below)
            elif (
                self.chosen[node] and ((low <= tree.upper[node]) & (high >= tree.lower[node])).all()
            ):
                return True
        return False


def _around(boxes: Interval, labels: Array) -> ZonotopeUnion:
    """A box for each label."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    lower = np.minimum.reduceat(boxes.lo[order], starts)
    return ZonotopeUnion.of_boxes(Interval(lower, np.maximum.reduceat(boxes.hi[order], starts)))


def _pruned(tree: Subdivision, chosen: Array) -> tuple[Subdivision, Array]:
    """A node becomes a cell if none of its cells is chosen, or if those chosen fill its box."""
    full = np.asarray(chosen, dtype=bool) & (tree.first < 0)
    some = full.copy()
    for nodes in reversed(tree.levels):
        below, axes = tree.first[nodes], tree.axis[nodes]
        abut = tree.upper[below, axes] == tree.lower[below + 1, axes]  # not along a listed axis
        full[nodes] = full[below] & full[below + 1] & abut
        some[nodes] = some[below] | some[below + 1]
    mixed, kept = some & ~full, np.zeros(len(tree), dtype=bool)
    kept[0] = True
    for nodes in tree.levels:
        mixed[nodes] &= kept[nodes]
        below = tree.first[nodes[mixed[nodes]]]
        kept[below] = kept[below + 1] = True
    if kept.all():
        return tree, full
    first = np.where(mixed, np.cumsum(kept)[tree.first] - 1, -1)
    fields = tree.lower, tree.upper, first, tree.axis * mixed, np.where(mixed, tree.cut, 0.0)
    return Subdivision(*(field[kept] for field in fields)), full[kept]
