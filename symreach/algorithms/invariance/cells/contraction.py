"""Decides parts of open cells from the margins of their last sweep, at no cost in steps."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from symreach.algorithms.invariance.cells.refinement import Refinement, check_consistent
from symreach.algorithms.invariance.cells.trajectories import UndecidedConstraints
from symreach.algorithms.propagation.initial import NARROWEST
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.margins import factors_within

WORTH = 0.5  # of a margin's error: a part that spreads it less is not cut


def contracted_cells(
    search: Refinement, rtol: float, most_nodes: int, deadline: Deadline
) -> Refinement:
    """A copy with more decided. It is no start for further rounds: its open cells are too many."""
    search, whole = copy(search), search.tree
    search.sides = [replace(side, values=side.values.copy()) for side in search.sides]
    constraints = UndecidedConstraints.join(search.constraints, whole.dim)
    constraints = constraints.take(~(search.won | search.lost)[constraints.owners])
    sources, part = np.unique(constraints.owners, return_inverse=True)
    cells, provisional = sources, search.provisional
    pending = np.arange(len(part))  # with `part`, the pairs that are still undecided
    while len(cells) and search.gap > rtol and len(search.tree) + 2 * len(cells) <= most_nodes:
        if deadline.passed:
            break
        tree, own = search.tree, constraints.take(pending)
        boxes = Interval(tree.lower[cells], tree.upper[cells])
        middles, radii = factors_within(boxes, Interval(whole.lower[sources], whole.upper[sources]))
        margins = own.margins.over(middles[part], radii[part])
        for side in np.unique(own.sides[own.sides > 0]):
            search.sides[side].values[cells[part[(margins.hi < 0) & (own.sides == side)]]] = -np.inf
        left = ~(margins.lo > 0)
        clear = np.bincount(part[left & own.needed], minlength=len(cells)) == 0
        search.sides[0].values[cells[clear]] = provisional[sources[clear]]
        left &= ~(search.won | search.lost)[cells[part]]
        left &= (own.sides > 0) | (provisional[sources[part]] < np.inf)
        part, pending, own = part[left], pending[left], own.take(left)
        spreads = np.abs(own.margins.slopes) * radii[part]
        spreads *= (boxes.radius > NARROWEST * boxes.magnitude)[part]
        chosen, axes = _cuts(spreads, own.margins.rest, part, len(cells))
        search.cut(cells[chosen], axes, boxes.mid[chosen, axes])
        number = np.full(len(cells), -1)
        number[chosen] = np.arange(len(chosen))
        kept = number[part] >= 0
        part, pending = (2 * number[part[kept], None] + [0, 1]).ravel(), np.repeat(pending[kept], 2)
        cells = (search.tree.first[cells[chosen], None] + [0, 1]).ravel()
        sources = np.repeat(sources[chosen], 2)
    check_consistent(search.sides)
    return search


def _cuts(spreads: Array, errors: Array, part: Array, count: int) -> tuple[Array, Array]:
    """The parts that are worth cutting, and the axis that spreads their margins most."""
    totals = spreads.sum(axis=1)
    shares = np.where((totals > WORTH * errors)[:, None], spreads / totals[:, None], 0.0)
    scores = np.stack([np.bincount(part, column, count) for column in shares.T], axis=1)
    chosen = np.flatnonzero(scores.max(axis=1) > 0)
    return chosen, scores[chosen].argmax(axis=1)
