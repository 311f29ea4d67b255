"""The inputs that are proven to work in each winning cell, as a table."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from operator import le

import numpy as np

from symreach.algorithms.invariance.cells import moves
from symreach.algorithms.invariance.cells.examine import batch_size
from symreach.algorithms.invariance.cells.intermediates import IntermediateSets
from symreach.algorithms.invariance.cells.refinement import Refinement
from symreach.algorithms.invariance.cells.trajectories import Aim, CellPropagation
from symreach.algorithms.invariance.options import SubdivisionOptions
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.common.pickling import PickledByFields
from symreach.kernel.subdivision import Subdivision
from symreach.kernel.tolerances import tolerance
from symreach.sets.lazy import LazySet
from symreach.sets.unions import ZonotopeUnion

PARTS = 32  # into which the inputs' box is cut
TABLE_CELLS = 16_000  # that may be added, so that large cells allow more
FLOW_CELLS = 128  # the same where each step is integrated, and monitored throughout
ROOMY = 1e-6  # of its size: far more than the tolerance of `contains`
REMEMBERED = 4096  # answers

Point = list[float]


@dataclass(frozen=True, eq=False)
class CellPolicy(PickledByFields):
    """A rank bounds the steps that are left to a target, and is infinite off the inner set."""

    tree: Subdivision
    ranks: Array  # for each node, like the next two
    plans: Array  # inputs that work
    allowed: Array  # (nodes, parts): whether all inputs of a part do
    lower: Array  # (parts, inputs)
    upper: Array
    intermediates: ZonotopeUnion
    intermediate_ranks: Array
    intermediate_plans: Array

    def inputs(self, state: Array) -> LazySet:
        """Those of the cells of least rank; or of the intermediate sets, if theirs is less."""
        cells, is_exact = self._holding(state.tolist())
        best = min(map(self.ranks.item, cells), default=np.inf)
        below = best if is_exact else best + 1
        if below > self._least_intermediate_rank:
            nearer = self.intermediates.holding(state, self._candidates(state, below))
            if len(nearer):
                ranks = self.intermediate_ranks[nearer]
                plans = self.intermediate_plans[nearer[ranks == ranks.min()]]
                return self._inputs((), tuple(sorted({*map(tuple, plans.tolist())})))
        cells = [cell for cell in cells if self.ranks.item(cell) == best < np.inf]
        return self._inputs(tuple(cells), tuple(sorted({tuple(self.plans[c]) for c in cells})))

    def prepare(self) -> CellPolicy:
        """So that the first call is as quick as the others."""
        self.inputs(self.tree.upper[0])
        return self

    @cached_property
    def _least_intermediate_rank(self) -> float:
        return float(self.intermediate_ranks.min(initial=np.inf))

    @cached_property
    def _by_rank(self) -> tuple[Array, Array, Array]:
        """The intermediate sets in that order: their numbers, ranks, and roomy boxes as columns."""
        order, own = np.argsort(self.intermediate_ranks, kind="stable"), self.intermediates
        ends = np.hstack([-own.lower, own.upper])[order].T
        ends = ends + ROOMY * np.abs(ends).max(axis=1, keepdims=True) + ROOMY**40
        return order, self.intermediate_ranks[order], np.ascontiguousarray(ends)

    def _candidates(self, state: Array, below: float) -> Array:
        order, ranks, ends = self._by_rank
        count = ranks.searchsorted(below)
        is_near = (ends[:, :count] >= np.concatenate([-state, state])[:, None]).all(axis=0)
        return np.asarray(order[:count][is_near])

    @cached_property
    def _inputs(self) -> Callable[[tuple[int, ...], tuple[tuple[float, ...], ...]], LazySet]:
        return lru_cache(REMEMBERED)(self._inputs_of)

    def _inputs_of(self, cells: tuple[int, ...], plans: tuple[tuple[float, ...], ...]) -> LazySet:
        parts = self.allowed[list(cells)].any(axis=0)
        boxes = _joined(self.lower[parts].tolist(), self.upper[parts].tolist())
        for plan in map(list, plans):
            if not any(all(map(le, low + plan, plan + high)) for low, high in boxes):
                boxes.append((plan, plan))
        ends: Array = np.reshape(boxes, (-1, 2, self.plans.shape[1]))
        return ZonotopeUnion.of_boxes(Interval(ends[:, 0], ends[:, 1]))

    def _holding(self, state: list[float]) -> tuple[list[int], bool]:
        """The cells that hold it, to the tolerance of `contains`; but only those that hold it
        exactly if one of them has won, since one that is only near may lie past a jump. Also
        whether that is so."""
        tree, near, nodes = self.tree, [], [0]
        slack = tolerance(0.5 * tree.upper[0] - 0.5 * tree.lower[0], np.abs(state)).tolist()
        first_of, axis_of, cut_of = tree.first.item, tree.axis.item, tree.cut.item
        while nodes:
            node = nodes.pop()
            while (first := first_of(node)) >= 0:
                axis, cut = axis_of(node), cut_of(node)
                node = first + (state[axis] + slack[axis] > cut)
                if node > first and state[axis] - slack[axis] < cut:
                    nodes.append(first)
            sides = zip(tree.lower[node].tolist(), tree.upper[node].tolist(), state, strict=True)
            outside = [max(low - x, x - high) for low, high, x in sides]
            if all(map(le, outside, slack)):
                near.append((node, max(outside) <= 0))
        exact = [cell for cell, is_exact in near if is_exact and self.ranks.item(cell) < np.inf]
        return exact or [cell for cell, _ in near], bool(exact)


def _joined(lower: list[Point], upper: list[Point]) -> list[tuple[Point, Point]]:
    """With those that follow one another along the last axis made one."""
    boxes: list[tuple[Point, Point]] = []
    for low, high in zip(lower, upper, strict=True):
        if boxes and boxes[-1][1][:-1] == high[:-1] and boxes[-1][1][-1] == low[-1]:
            low = boxes.pop()[0]
        boxes.append((low, high))
    return boxes


@quietly
def tabulate(
    search: Refinement,
    intermediates: IntermediateSets,
    values: dict[int, Array],
    options: SubdivisionOptions,
) -> CellPolicy:
    """`values` has those of each input that has only some."""
    game, search, before = search.game, copy(search), len(search.tree)
    parts = moves.parts(game, range(game.controls), max(PARTS, 3 ** min(game.controls, 4)))
    allowed = np.zeros((before, parts.lo.shape[1]), dtype=bool)
    cells = search.tree.cells[search.won[search.tree.cells]]
    allowed[cells] = _working(search, cells, parts, allowed[cells], options)
    most = TABLE_CELLS if game.between.always_holds else FLOW_CELLS
    while (room := most - (len(search.tree) - before) // 2) > 0:
        cells = search.tree.cells[search.won[search.tree.cells]]
        cells = cells[~allowed[cells].all(axis=1)]
        sizes = search.tree.widths[cells][:, game.continuous].prod(axis=1)
        cells, count = cells[sizes >= sizes.max(initial=0) / 4][:room], len(search.tree)
        if not len(cells) or not search.split(cells, 1, by_width=True):
            break
        cells = cells[search.tree.first[cells] >= 0]
        halves = np.repeat(allowed[cells], 2, axis=0)
        try:
            halves = _working(search, np.arange(count, len(search.tree)), parts, halves, options)
        except OutOfBudgetError:
            most = 0
        allowed = np.vstack([allowed, halves])

    def actual(inputs: Array) -> Array:
        inputs = np.clip(
            inputs, game.signals.inner.lo[: game.controls], game.signals.inner.hi[: game.controls]
        )
        for i, own in values.items():
            inputs[:, i] = own[np.clip(inputs[:, i], 0, len(own) - 1).astype(int)]
        return inputs

    # A part that holds several of an input's listed values is no box of inputs.
    single = (parts.lo == parts.hi)[list(values)].all(axis=0)
    ranks = np.maximum(search.sides[0].values, 0)
    return CellPolicy(
        search.tree,
        ranks,
        actual(search.inputs),
        allowed & single,
        actual(parts.lo.T),
        actual(parts.hi.T),
        intermediates.zonotopes,
        ranks[intermediates.owners] - intermediates.steps * search.sides[0].cost,
        actual(search.inputs[intermediates.owners]),
    ).prepare()


def _working(
    search: Refinement, cells: Array, parts: Interval, known: Array, options: SubdivisionOptions
) -> Array:
    """(cells, parts): whether one step leads into winning cells, and nearer to any target; or is
    `known` to."""
    game, tree, side = search.game, search.tree, replace(search.sides[0], rough=False)
    tried = moves.winning(game, parts, min(search.fineness, 2), closed=True)
    found, none, cases = known.copy(), np.zeros(len(tree), dtype=bool), tried.shape[1]
    size, pairs = batch_size(game, tried, options) * tried.shape[0], np.argwhere(~known)
    one = tried._replace(first=tried.first[:, :0], later=tried.later[:, :0], shape=(1, cases, 1))
    for first in range(0, len(pairs), size):
        places, chosen = pairs[first : first + size].T
        own, columns = cells[places], (cases * chosen[:, None] + np.arange(cases)).ravel()
        trajectories = one.trajectories(Interval(tree.lower[own], tree.upper[own]), closed=True)
        trajectories = trajectories._replace(
            first=tried.first[:, columns], later=tried.later[:, columns]
        )
        ranks = np.maximum(side.values[own], 0)
        aims = [Aim(side, ranks, none)]
        propagation = CellPropagation(game, trajectories, aims, True)
        propagation.run(1, Deadline(None))
        found[places, chosen] = propagation.values[0].reshape(-1, cases).max(axis=1) <= ranks
    return found
