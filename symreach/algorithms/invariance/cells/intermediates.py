"""The zonotopes through which winning sets pass on their way back into winning cells.

A cell may be outside the winning cells for some steps. With these added, the union maps into itself
at every step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.invariance.cells import moves
from symreach.algorithms.invariance.cells.examine import batch_size
from symreach.algorithms.invariance.cells.refinement import Refinement
from symreach.algorithms.invariance.cells.trajectories import Aim, CellPropagation, CellTrajectories
from symreach.algorithms.invariance.game import Side
from symreach.algorithms.invariance.options import SubdivisionOptions
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError, spend
from symreach.kernel.induction import by_choice
from symreach.sets.unions import ZonotopeUnion

MOST_RETRIES = 3  # of a winning cell whose way was not found, each time in smaller parts


class IntermediateSets(NamedTuple):
    zonotopes: ZonotopeUnion
    owners: Array  # for each, the set that it came from
    steps: Array  # since then
    failed: Array  # the sets whose way was not found; none of their zonotopes is kept

    @staticmethod
    def join(parts: Sequence[IntermediateSets], dim: int) -> IntermediateSets:
        width = max((part.zonotopes.generators.shape[2] for part in parts), default=0)
        flat, nothing = np.zeros((0, dim)), np.zeros(0, dtype=int)
        rows: list[tuple[Array, ...]] = [
            (flat, np.zeros((0, dim, width)), flat, flat, nothing, nothing, nothing)
        ]
        for own, *rest in parts:
            generators = np.pad(
                own.generators, ((0, 0), (0, 0), (0, width - own.generators.shape[2]))
            )
            rows.append((own.centres, generators, own.lower, own.upper, *rest))
        *arrays, owners, steps, failed = map(np.concatenate, zip(*rows, strict=True))
        return IntermediateSets(ZonotopeUnion(*arrays), owners, steps, failed)


def trace(
    side: Side, trajectories: CellTrajectories, enough: Array, horizon: int, deadline: Deadline
) -> IntermediateSets:
    """Of cell trajectories with one choice, until each set's value is `enough`."""
    game, each, side = side.game, math.prod(trajectories.shape), replace(side, rough=False)
    aim = Aim(side, enough, np.zeros(len(side.tree), dtype=bool))
    propagation, parts = CellPropagation(game, trajectories, [aim], closed=True, traced=True), []
    finished = propagation.run(horizon, deadline)
    arrives = (
        by_choice(propagation.values[0].reshape(-1, *trajectories.shape))[:, 0] <= enough
    ) & finished
    for step, numbers, models in propagation.intermediates:
        own = models.take(kept := np.flatnonzero(arrives[numbers // each]))
        table = own.coefficients.transpose(2, 0, 1)
        generators = table[..., 1:][..., table[..., 1:].any(axis=(0, 1))]
        zonotopes = ZonotopeUnion(table[..., 0], generators, own.bounds.lo.T, own.bounds.hi.T)
        parts.append(
            IntermediateSets(zonotopes, numbers[kept] // each, np.full(len(kept), step), kept[:0])
        )
    return IntermediateSets.join(parts, game.dim)._replace(failed=np.flatnonzero(~arrives))


@quietly
def intermediates_of(
    search: Refinement, cells: Array, options: SubdivisionOptions, deadline: Deadline
) -> IntermediateSets:
    """From winning cells of a closed search, under the inputs that won them."""
    game, tree, side, parts = search.game, search.tree, search.sides[0], []
    keys = np.column_stack([search.finenesses[cells], search.inputs[cells]])
    plans, which = np.unique(keys, axis=0, return_inverse=True)
    for index, (fineness, *inputs) in enumerate(plans):
        spend()
        held = moves.real(game, range(game.controls), np.reshape(inputs, (-1, 1)))
        tried, group = moves.winning(game, held, int(fineness), True), cells[which.ravel() == index]
        for own in np.array_split(group, -(-len(group) // batch_size(game, tried, options))):
            trajectories = tried.trajectories(
                Interval(tree.lower[own], tree.upper[own]), closed=True
            )
            found = trace(
                side, trajectories, np.maximum(side.values[own], 0), search.horizon, deadline
            )
            parts.append(found._replace(owners=own[found.owners], failed=own[found.failed]))
    return IntermediateSets.join(parts, game.dim)


def all_intermediates(
    search: Refinement, options: SubdivisionOptions, deadline: Deadline
) -> IntermediateSets:
    """Of every winning cell. Enclosures vary with the batch, so a cell's way may not be found
    again. It is then split, and at last withdrawn, with all the cells whose ways needed it."""
    while True:
        cells, parts = search.tree.cells[search.won[search.tree.cells]], []
        for attempt in range(1 + MOST_RETRIES):
            try:
                parts.append(intermediates_of(search, cells, options, deadline))
            except OutOfBudgetError:
                failed = np.arange(len(search.tree))
                break
            if not len(failed := parts[-1].failed):
                return IntermediateSets.join(parts, search.game.dim)._replace(failed=failed)
            if attempt < MOST_RETRIES:
                count = len(search.tree)
                search.split(failed, len(search.game.continuous), by_width=True)
                cells = np.r_[failed, np.arange(count, len(search.tree))]
                cells = cells[search.tree.first[cells] < 0]
        values = search.sides[0].values.copy()
        values[failed] = np.inf
        search.sides[0] = replace(search.sides[0], values=values)
