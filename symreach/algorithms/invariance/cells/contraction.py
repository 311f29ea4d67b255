"""Decides parts of open cells from the margins of their last sweep, at no cost in steps."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from symreach.algorithms.invariance.cells.parts import CellPart, judge_parts
from symreach.algorithms.invariance.cells.refinement import Refinement, check_consistent
from symreach.algorithms.invariance.cells.trajectories import UndecidedConstraints
from symreach.common.arrays import Array
from symreach.common.budget import Deadline

SMALL_GAIN = 0.9  # of the typical part's: one that promises less volume waits for its turn
LEAST_GAIN = 0.02  # of the undecided volume: less is worth having only if it meets the tolerance
MOST_LEFT = 0.8  # of a cell, by contraction: with more, it is split and followed again


def contracted_cells(
    search: Refinement, rtol: float, most_nodes: int, deadline: Deadline
) -> Refinement:
    """A copy with more decided. It is no start for further rounds: its open cells are too many."""
    search, provisional = copy(search), search.provisional
    search.sides = [replace(side, values=side.values.copy()) for side in search.sides]
    constraints = UndecidedConstraints.join(search.constraints, search.tree.dim)
    owners = constraints.owners
    is_useful = (constraints.sides > 0) | (provisional[owners] < np.inf)
    useful = np.flatnonzero(is_useful & ~(search.won | search.lost)[owners])
    constraints = constraints.take(useful[np.argsort(owners[useful], kind="stable")])
    cells, starts, counts = np.unique(constraints.owners, return_index=True, return_counts=True)
    parts = CellPart.array(len(cells), node=cells, cell=cells, start=starts, stop=starts + counts)
    parts["may_win"], listed = provisional[cells] < np.inf, np.arange(len(useful))
    undecided, outer = search.volume(search.undecided), search.outer_volume
    while len(parts) and undecided > rtol * outer and not deadline.passed:
        listed = judge_parts(parts, search.tree, constraints, listed)
        nodes, volumes = parts["node"], search.volumes(parts["node"])
        won, lost = parts["is_clear"] & parts["may_win"], parts["loser"] > 0
        search.sides[0].values[nodes[won]] = provisional[parts["cell"][won]]
        for index, side in enumerate(search.sides[1:], 1):
            side.values[nodes[parts["loser"] == index]] = -np.inf
        undecided, outer = undecided - volumes[won | lost].sum(), outer - volumes[lost].sum()
        gains = np.where(won | lost, 0.0, parts["promise"] * volumes)
        excess = undecided - rtol * outer
        if excess <= 0 or not gains.sum() > min(LEAST_GAIN * undecided, excess):
            break
        hopeful = gains > 0
        typical = np.exp(np.average(np.log(gains[hopeful]), weights=gains[hopeful]))
        is_due = gains >= SMALL_GAIN * typical
        due = parts.take(np.flatnonzero(is_due))
        if len(search.tree) + 2 * len(due) > most_nodes:
            break
        search.cut(due["node"], due["axis"], due["cut"])
        parts = parts.repeat(hopeful.astype(int) + is_due)
        is_half = np.repeat(is_due, hopeful.astype(int) + is_due)
        parts["node"][is_half] = (search.tree.first[due["node"], None] + [0, 1]).ravel()
    check_consistent(search.sides)
    return search


def nearly_decided(search: Refinement, contracted: Refinement, allowed: float) -> Array:
    """The cells of which contraction leaves least, as many as leave at most the `allowed` gap."""
    cells, parts, left = search.undecided, contracted.undecided, np.zeros(len(contracted.tree))
    left[parts] = contracted.volumes(parts)
    left = contracted.tree.gathered(np.add, left)[cells]
    helped = np.flatnonzero(left < MOST_LEFT * search.volumes(cells))
    order = helped[np.argsort(left[helped], kind="stable")]
    return cells[order[np.cumsum(left[order]) <= allowed * contracted.outer_volume]]
