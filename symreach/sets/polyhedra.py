"""Sets that are given by half-spaces, and the inputs that lead from one of them into another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.tolerances import in_halfspaces, touching_distance
from symreach.sets import matrices
from symreach.sets.convex import ConstrainedZonotope
from symreach.sets.derived import Clipped
from symreach.sets.lazy import LazySet, Plain
from symreach.sets.unions import Listed
from symreach.solve import LinearProgram, LinearSystem

Halfspaces = tuple[Array, Array]  # H x <= h


def nothing(dim: int) -> LazySet:
    return Plain(matrices.empty(dim))


def cut_box(lower: Array, upper: Array, halfspaces: Halfspaces) -> LazySet:
    return Clipped(Plain(matrices.box(lower, upper)), *halfspaces)


def deepest(lower: Array, upper: Array, halfspaces: Halfspaces) -> tuple[Array, float]:
    """The point of the box where the least of h - H x is greatest, and that; neither is proven."""
    H, h = halfspaces
    reach = 1 + float((np.abs(h) + np.abs(H) @ np.maximum(-lower, upper)).max(initial=0.0))
    rows = np.column_stack([H, np.ones(len(H))])
    problem = LinearSystem(
        rows, np.full(len(h), -np.inf), h, np.r_[lower, -reach], np.r_[upper, reach]
    )
    found = LinearProgram(problem).maximise(np.eye(len(lower) + 1)[-1]).point
    point = 0.5 * (lower + upper) if found is None else found[:-1]
    return point, float((h - H @ point).min(initial=reach))


@dataclass(frozen=True, eq=False)
class PolytopicPolicy:
    """A state takes the moves of the first region that holds it."""

    regions: tuple[Halfspaces, ...]  # on the state
    moves: tuple[Halfspaces, ...]  # on the state and then the input
    size: Array  # of the domain
    lower: Array  # of the inputs
    upper: Array

    def inputs(self, state: Array) -> LazySet:
        held = (
            i for i, region in enumerate(self.regions) if in_halfspaces(state[None], *region)[0]
        )
        if (index := next(held, None)) is None:
            (H, h), index = self.regions[-1], -1
            if (H @ state > h + touching_distance(H, state, self.size)).any():
                return nothing(len(self.lower))
        rows, limits = self.moves[index]
        H, h = rows[:, len(state) :], limits - rows[:, : len(state)] @ state
        point, depth = deepest(self.lower, self.upper, (H, h))
        if depth <= 0:  # on the edge, where rounding can lose the one input that works
            return Listed((ConstrainedZonotope.between(point, point),), len(point))
        return cut_box(self.lower, self.upper, (H, h))
