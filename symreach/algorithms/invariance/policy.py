"""The inputs that are proven to work in each winning cell, as a table."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from symreach.algorithms.invariance.cells import moves
from symreach.algorithms.invariance.cells.examine import batch_size
from symreach.algorithms.invariance.cells.intermediates import IntermediateSets
from symreach.algorithms.invariance.cells.refinement import Refinement
from symreach.algorithms.invariance.cells.trajectories import Aim, CellPropagation
from symreach.algorithms.invariance.options import SubdivisionOptions
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.induction import by_choice
from symreach.kernel.subdivision import Subdivision
from symreach.kernel.tolerances import tolerance
from symreach.sets.lazy import LazySet
from symreach.sets.unions import ZonotopeUnion

PARTS = 32  # into which the inputs' box is cut
TABLE_CELLS = 16_000  # that may be added, so that large cells allow more
FLOW_CELLS = 128  # the same where each step is integrated, and monitored throughout


@dataclass(frozen=True, eq=False)
class CellPolicy:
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
        cells, intermediates = self._holding(state), self.intermediates.holding(state)
        within = ((self.tree.lower[cells] <= state) & (state <= self.tree.upper[cells])).all(axis=1)
        if (self.ranks[cells[within]] < np.inf).any():  # one that is only near may lie past a jump
            cells = cells[within]
        best = min(
            self.ranks[cells].min(initial=np.inf),
            self.intermediate_ranks[intermediates].min(initial=np.inf),
        )
        cells = cells[(self.ranks[cells] == best) & (best < np.inf)]
        intermediates = intermediates[self.intermediate_ranks[intermediates] == best]
        parts = self.allowed[cells].any(axis=0)
        boxes = _joined(self.lower[parts], self.upper[parts])
        for plan in np.unique(
            np.vstack([self.plans[cells], self.intermediate_plans[intermediates]]), axis=0
        ):
            if not any((low <= plan).all() and (plan <= high).all() for low, high in boxes):
                boxes.append((plan, plan))
        ends: Array = np.reshape(boxes, (-1, 2, self.plans.shape[1]))
        return ZonotopeUnion.of_boxes(Interval(ends[:, 0], ends[:, 1]))

    def _holding(self, state: Array) -> Array:
        """The cells that hold it, to the tolerance of `contains`."""
        tree, none = self.tree, np.zeros(len(self.tree), dtype=bool)
        slack = tolerance(0.5 * tree.upper[0] - 0.5 * tree.lower[0], np.abs(state))
        cells = tree.met(Interval(state[None] - slack, state[None] + slack), none)[1]
        return cells[
            ((tree.lower[cells] - slack <= state) & (state <= tree.upper[cells] + slack)).all(
                axis=1
            )
        ]


def _joined(lower: Array, upper: Array) -> list[tuple[Array, Array]]:
    """With those that follow one another along the last axis made one."""
    boxes: list[tuple[Array, Array]] = []
    for low, high in zip(lower, upper, strict=True):
        if boxes and (boxes[-1][1][:-1] == high[:-1]).all() and boxes[-1][1][-1] == low[-1]:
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
    allowed[cells] = _working(search, cells, parts, options)
    most = TABLE_CELLS if game.between.always_holds else FLOW_CELLS
    while (room := most - (len(search.tree) - before) // 2) > 0:
        cells = search.tree.cells[search.won[search.tree.cells]]
        cells = cells[~allowed[cells].all(axis=1)]
        sizes = search.tree.widths[cells][:, game.continuous].prod(axis=1)
        cells, count = cells[sizes >= sizes.max(initial=0) / 4][:room], len(search.tree)
        if not len(cells) or not search.split(cells, 1, by_width=True):
            break
        cells = cells[search.tree.first[cells] >= 0]
        fresh = _working(search, np.arange(count, len(search.tree)), parts, options)
        allowed = np.vstack([allowed, fresh | np.repeat(allowed[cells], 2, axis=0)])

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
    )


def _working(
    search: Refinement, cells: Array, parts: Interval, options: SubdivisionOptions
) -> Array:
    """(cells, parts): whether one step leads into winning cells, and nearer to any target."""
    game, tree, side = search.game, search.tree, replace(search.sides[0], rough=False)
    tried = moves.winning(game, parts, min(search.fineness, 2), closed=True)
    found, none = [np.zeros((0, parts.lo.shape[1]), dtype=bool)], np.zeros(len(tree), dtype=bool)
    for own in filter(
        len, np.array_split(cells, 1 + len(cells) // batch_size(game, tried, options))
    ):
        trajectories = tried.trajectories(Interval(tree.lower[own], tree.upper[own]), closed=True)
        ranks = np.repeat(np.maximum(side.values[own], 0), tried.shape[0])
        propagation = CellPropagation(
            game, trajectories._replace(shape=(1, *tried.shape[1:])), [Aim(side, ranks, none)], True
        )
        propagation.run(1, Deadline(None))
        values = by_choice(propagation.values[0].reshape(-1, *tried.shape))
        found.append(values <= ranks.reshape(values.shape))
    return np.vstack(found)
