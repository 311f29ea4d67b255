"""One task of a subdivision: propagate some cells for every side, and say how to split them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from symreach.algorithms.invariance.cells.moves import Moves
from symreach.algorithms.invariance.cells.trajectories import (
    Aim,
    CellPropagation,
    Provisional,
    Stops,
    UndecidedConstraints,
)
from symreach.algorithms.invariance.game import Game, Side
from symreach.algorithms.invariance.options import SubdivisionOptions
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.kernel.induction import Links, by_choice


class Findings(NamedTuple):
    cells: Array
    trajectories: list[Array]  # for each side, as in `kernel.induction`
    links: list[Links]
    scores: Array  # (cells, states): how much each side of the cell keeps it open
    ended: Array  # the last step that the cell was followed to
    constraints: list[UndecidedConstraints]  # of the cells
    provisional: Provisional  # of each cell, where no undecided constraint is broken

    @staticmethod
    def join(parts: Sequence[Findings]) -> Findings:
        cells, trajectories, links, scores, ended, constraints, provisional = zip(
            *parts, strict=True
        )
        by_side = list(zip(*trajectories, strict=True))
        joined = [
            Links.join(own, np.cumsum([0, *(x.size for x in values)]).tolist())
            for own, values in zip(zip(*links, strict=True), by_side, strict=True)
        ]
        whole = list(map(np.concatenate, by_side))
        return Findings(
            np.concatenate(cells),
            whole,
            joined,
            np.vstack(scores),
            np.hstack(ended),
            list(chain(*constraints)),
            Provisional(*map(np.hstack, zip(*provisional, strict=True))),
        )


@dataclass(frozen=True)
class CellTask:
    """The winning side comes first. If there is one entry of `moves`, all sides share it."""

    sides: list[Side]
    moves: list[Moves]
    cells: Array
    known: Provisional | None  # of each node
    contracted: list[Side] | None  # more cells in which to land, for each side
    horizon: int
    closed: bool
    link_nodes: int  # the most that one link may lead to
    options: SubdivisionOptions


def batch_size(game: Game, moves: Moves, options: SubdivisionOptions) -> int:
    """In cells."""
    layout = game.transition.layout
    table = layout.variables * (1 + 6 * game.dim + layout.nodes)
    return max(1, options.table_entries // table // math.prod(moves.shape))


@quietly
def examine_cells(task: CellTask, deadline: Deadline) -> Findings | None:
    """Of the first cells, if time runs out."""
    size = min(batch_size(task.sides[0].game, moves, task.options) for moves in task.moves)
    examiner, found = _CellExaminer(task), []
    for cells in np.array_split(task.cells, -(-len(task.cells) // size)):
        try:
            findings = examiner.examine(cells, deadline)
        except OutOfBudgetError as error:
            if error.cause == "memory":
                raise
            break
        if findings is None:
            break
        found.append(findings)
    return Findings.join(found) if found else None


class _CellExaminer:
    def __init__(self, task: CellTask) -> None:
        self._task, self._game, self._tree = task, task.sides[0].game, task.sides[0].tree
        won, *lost = (side.proven for side in task.sides)
        beaten = np.any(lost, axis=0) if lost else np.zeros_like(won)
        self._lost = [beaten, *[won & math.isinf(self._game.steps)] * len(lost)]
        # A link needs an edge to each cell whose value may yet change, and none to the others.
        fixed = beaten | (won & (not self._game.is_graded))
        self._static = self._tree.gathered(np.logical_and, fixed)
        self._ceilings = [self._tree.gathered(np.maximum, side.values) for side in task.sides]

    def examine(self, cells: Array, deadline: Deadline) -> Findings | None:
        task, tree, count = self._task, self._tree, len(self._task.sides)
        groups = [[i] for i in range(count)] if len(task.moves) == count else [list(range(count))]
        boxes, trajectories, links = Interval(tree.lower[cells], tree.upper[cells]), [], []
        scores, ended = np.zeros_like(boxes.lo), np.zeros(len(cells), dtype=int)
        decided, constraints = np.zeros(len(cells), dtype=bool), []
        for moves, group in zip(task.moves, groups, strict=True):
            own = np.flatnonzero(~decided)
            aims = [self._aim(i, cells[own]) for i in group]
            propagation = CellPropagation(
                self._game, moves.trajectories(boxes[own], task.closed), aims, task.closed
            )
            known = task.known.take(cells) if task.known and not group[0] else None
            if not propagation.run(task.horizon, deadline, known):
                return None
            each = math.prod(moves.shape)
            if not group[0]:
                provisional = Provisional(
                    by_choice(propagation.values[0].reshape(-1, *moves.shape)).min(axis=1),
                    propagation.last_limits.reshape(-1, each).max(axis=1),
                )
                propagation.values[0, propagation.conditional] = np.inf
            found = UndecidedConstraints.join(propagation.constraints, tree.dim)
            constraints.append(
                found._replace(
                    owners=cells[own[found.owners // each]], sides=found.sides * group[-1]
                )
            )
            for aim, values in zip(aims, propagation.values, strict=True):
                trajectories.append(np.full((len(cells), *moves.shape), np.inf))
                trajectories[-1][own] = values.reshape(-1, *moves.shape)
                decided[own] |= by_choice(trajectories[-1][own]).min(axis=1) <= aim.enough
            numbers = (each * own[:, None] + np.arange(each)).ravel()
            for i, stops in zip(group, propagation.stops, strict=True):
                links.append(self._links(i, stops, numbers, ~decided[numbers // each]))
            spread = propagation.spread[: tree.dim]
            shares = np.nan_to_num(spread / spread.sum(axis=0)).T
            scores[own] += shares.reshape(len(own), each, tree.dim).mean(axis=1) / len(groups)
            ended[own] = np.maximum(
                ended[own], propagation.ended.reshape(len(own), each).max(axis=1)
            )
        return Findings(cells, trajectories, links, scores, ended, constraints, provisional)

    def _aim(self, index: int, cells: Array) -> Aim:
        task = self._task
        contracted = task.contracted[index] if task.contracted else None
        return Aim(task.sides[index], self._enough(index, cells), self._lost[index], contracted)

    def _enough(self, index: int, cells: Array) -> Array:
        """Where steps count, a bound is worth having until it meets the other side's."""
        sides = self._task.sides
        if not self._game.is_graded:
            return np.full(len(cells), sides[index].proof)
        if index:
            return -sides[0].values[cells]
        return -np.min([side.values[cells] for side in sides[1:]], axis=0)

    def _links(self, index: int, stops: list[Stops], numbers: Array, wanted: Array) -> Links:
        """For the `wanted` cell trajectories, under their new `numbers`."""
        if not stops:
            return Links.none()
        side, ceilings = self._task.sides[index], self._ceilings[index]
        steps = np.concatenate([np.full(len(stop.trajectories), stop.step) for stop in stops])
        trajectories, floors, lo, hi = map(
            np.concatenate,
            zip(*((s.trajectories, s.floors, s.boxes.lo, s.boxes.hi) for s in stops), strict=True),
        )
        own = np.flatnonzero(wanted[trajectories])
        _, first, link = np.unique(
            steps[own] * len(numbers) + trajectories[own], return_index=True, return_inverse=True
        )
        trajectories = numbers[trajectories[own[first]]]
        floors = floors[own[first]]
        costs = side.cost * steps[own[first]]
        barred = self._static & (ceilings == np.inf)
        most = self._task.link_nodes
        which, nodes, failed = self._tree.met(
            Interval(lo[own], hi[own]), self._static, barred, most
        )
        floors[link[failed]] = np.inf
        which, static = link[which], self._static[nodes]
        np.maximum.at(floors, which[static], ceilings[nodes[static]] + costs[which[static]])
        return Links(trajectories, floors, costs, which[~static], nodes[~static]).take(
            floors < np.inf
        )
