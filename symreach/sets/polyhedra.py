"""Sets that are given by half-spaces, and the inputs that lead from one of them into another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, axis_directions
from symreach.kernel.tolerances import CLOSE, in_halfspaces, touching_distance
from symreach.sets import matrices
from symreach.sets.convex import ConstrainedZonotope
from symreach.sets.derived import Clipped
from symreach.sets.lazy import LazySet, Plain
from symreach.sets.unions import Listed, ZonotopeUnion
from symreach.solve import LinearProgram, LinearSystem

Halfspaces = tuple[Array, Array]  # H x <= h
NEAR = 100  # times a box's size: from farther away, least squares would lose too many digits
ON_EDGE = 100  # times the touching distance: how far a lone input may miss its half-spaces
DEEP = 1e-7  # of a box's size


def nothing(dim: int) -> LazySet:
    return Plain(matrices.empty(dim))


def cut_box(lower: Array, upper: Array, halfspaces: Halfspaces) -> LazySet:
    return Clipped(Plain(matrices.box(lower, upper)), *halfspaces)


@dataclass(frozen=True, eq=False)
class ClippedBox(Clipped):
    """Its base is this box, so that a nearest point needs no linear program."""

    lower: Array
    upper: Array

    def nearest(self, target: Array, depth: float = 0.0) -> Array | None:
        """By least squares (Lawson and Hanson, 1974), or None if that fails. With `depth`, among
        the points that are so far inside each half-space, as a share of the box's size."""
        from scipy.optimize import nnls

        dim, size = len(target), (self.upper - self.lower).max()
        lengths = np.sqrt((self.H * self.H).sum(axis=1))
        scales = 1 / np.where(lengths > 0, lengths, 1.0)
        excess = (self.H @ target - self.h) * scales + depth * size * (lengths > 0)
        excess = np.concatenate([excess, self.lower - target, target - self.upper])
        if (worst := excess.max()) <= 0:
            return target
        if not worst < NEAR * size:
            return None
        normals = np.concatenate([self.H * -scales[:, None], axis_directions(dim)])
        system = np.concatenate([normals.T, np.maximum(excess[None] / size, -NEAR * NEAR)])
        try:
            residual = system @ nnls(system, np.eye(dim + 1)[-1])[0]
        except RuntimeError:  # too many iterations
            return None
        if not 1 - residual[-1] > 1 / (NEAR * NEAR):
            return None
        move = residual[:-1] * (size / (1 - residual[-1]))
        point = np.minimum(np.maximum(target + move, self.lower), self.upper)
        # Each row and each side is judged in its own units.
        room = 0.1 * CLOSE * (self.upper - self.lower)
        is_inside = (self.H @ point - self.h <= np.abs(self.H) @ room).all()
        return point if is_inside and (np.abs(target + move - point) <= room).all() else None


def deepest(lower: Array, upper: Array, halfspaces: Halfspaces) -> tuple[Array, float]:
    """The point of the box where the least of h - H x is greatest, and that; neither is proven.

    Each row counts in its own range over the box, so that the units do not matter.
    """
    box, ones = Interval(lower, upper), np.ones(len(lower))
    H, h = halfspaces[0] * box.radius, halfspaces[1] - halfspaces[0] @ box.mid
    sizes = np.abs(H).sum(axis=1) + np.abs(h)
    H, h = ratio(H, sizes[:, None]), np.where(sizes > 0, ratio(h, sizes), 1.0)
    rows = np.column_stack([H, np.ones(len(H))])
    problem = LinearSystem(rows, np.full(len(h), -np.inf), h, np.r_[-ones, -2], np.r_[ones, 2])
    found = LinearProgram(problem).maximise(np.eye(len(lower) + 1)[-1]).point
    unit = 0 * ones if found is None else found[:-1]
    point = np.clip(box.mid + box.radius * unit, lower, upper)
    return point, float((h - H @ unit).min(initial=2))


def _interval(lower: float, upper: float, slopes: list[float], limits: list[float]) -> Array:
    """The ends of what the rows leave of a range. If they cross, a point between them, twice."""
    rows = list(zip(slopes, limits, strict=True))
    low = max([lower, *(limit / slope for slope, limit in rows if slope < 0)])
    high = min([upper, *(limit / slope for slope, limit in rows if slope > 0)])
    point = min(max(0.5 * low + 0.5 * high, lower), upper)
    return np.array([low, high] if low <= high else [point, point])


@dataclass(frozen=True, eq=False)
class PolytopicPolicy:
    """A state takes the moves of the first region that holds it."""

    regions: tuple[Halfspaces, ...]  # on the state
    moves: tuple[Halfspaces, ...]  # on the state and then the input
    size: Array  # of the domain
    lower: Array  # of the inputs
    upper: Array

    @cached_property
    def _box(self) -> LazySet:
        return Plain(matrices.box(self.lower, self.upper))

    def prepare(self) -> PolytopicPolicy:
        """So that the first call is as quick as the others."""
        sides = np.zeros((0, len(self.lower))), np.zeros(0)
        ClippedBox(self._box, *sides, self.lower, self.upper).nearest(2 * self.upper - self.lower)
        return self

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
        sizes = np.concatenate([self.size, self.upper - self.lower])
        touching = touching_distance(rows, np.concatenate([state, self.upper]), sizes)
        if len(self.lower) == 1:
            ends = _interval(self.lower.item(), self.upper.item(), H[:, 0].tolist(), h.tolist())
            if (H * ends - h[:, None] <= touching[:, None]).all():
                return ZonotopeUnion.of_boxes(Interval(ends[None, :1], ends[None, 1:]))
        allowed = ClippedBox(self._box, H, h, self.lower, self.upper)
        if allowed.nearest(0.5 * self.lower + 0.5 * self.upper, DEEP) is not None:
            return allowed
        point, depth = deepest(self.lower, self.upper, (H, h))
        is_near = H @ point - h <= ON_EDGE * touching
        if depth <= 0 and is_near.all():  # where rounding can lose the one input that works
            return Listed((ConstrainedZonotope.between(point, point),), len(point))
        return allowed
