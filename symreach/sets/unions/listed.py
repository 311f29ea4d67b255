"""A union of convex pieces that are separate objects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from symreach.common.arrays import Array, axis_directions
from symreach.common.budget import Deadline
from symreach.sets import matrices
from symreach.sets.convex import ConstrainedZonotope, Convex, Polytope
from symreach.sets.lazy import out_of_time, support_of_pieces
from symreach.sets.matrices import Matrices
from symreach.sets.unions.base import PieceUnion

PLANE_DIRECTIONS = 32
LEAST_VARIANCE = 1e-8  # of the greatest: a thinner group gets the directions of one this thin


@dataclass(frozen=True, eq=False)
class Listed(PieceUnion):
    """Convex sets of any kind. A group is enclosed by its supports along a few directions."""

    members: tuple[Convex, ...]
    space: int

    @property
    def dim(self) -> int:
        return self.space

    @property
    def count(self) -> int:
        return len(self.members)

    def build(self) -> Matrices:
        parts = [member.section.matrices() for member in self.members]
        return matrices.union(parts) if parts else matrices.empty(self.space)

    def _list(self) -> list[Convex]:
        return list(self.members)

    def _marked(self, deadline: Deadline) -> list[tuple[Convex, Array]]:
        """The members that are not empty, each with some of its extreme points."""
        known = vars(self).setdefault("_landmarks", {})
        for member in self.members:
            if member not in known:
                if deadline.passed:
                    raise out_of_time()
                known[member] = _landmarks(member, self.dim)
        return [(member, points) for member, points in known.items() if len(points)]

    def _places(self, deadline: Deadline) -> Array:
        return np.array([points.mean(axis=0) for _, points in self._marked(deadline)])

    def _enclosed(self, labels: Array, deadline: Deadline) -> Self:
        marked, polytopes = self._marked(deadline), []
        for label in np.unique(labels):
            if deadline.passed:
                raise out_of_time()
            group, points = zip(*(marked[k] for k in np.flatnonzero(labels == label)), strict=True)
            polytopes.append(_around(list(group), _template(np.vstack(points))))
        return type(self)(tuple(polytopes), self.dim)


def _landmarks(piece: Convex, dim: int) -> Array:
    if isinstance(piece, Polytope):
        return piece.corners
    extremes = piece.section.extremes(axis_directions(dim))
    return np.array([optimum.point for optimum in extremes if optimum.point is not None])


def _template(points: Array) -> Array:
    """The axes, then directions that suit the shape of `points`."""
    dim = points.shape[1]
    scale = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    unit = (points - points.mean(axis=0)) / scale
    variances, axes = np.linalg.eigh(unit.T @ unit)
    variances = np.maximum(variances, LEAST_VARIANCE * variances.max() or 1.0)
    whiten = axes.T / np.sqrt(variances)[:, None] / scale
    if dim == 2:
        angles = np.linspace(0, np.pi, PLANE_DIRECTIONS // 2, endpoint=False)
        whiten = np.column_stack([np.cos(angles), np.sin(angles)]) @ whiten
    return np.vstack([np.eye(dim), whiten / np.abs(whiten).max(axis=1, keepdims=True)])


def _around(pieces: list[Convex], normals: Array) -> ConstrainedZonotope:
    """A polytope around the pieces, with two planes for each normal; the axes come first."""
    dim = normals.shape[1]
    high, low = np.split(support_of_pieces(pieces, np.vstack([normals, -normals])), 2)
    low, high = np.minimum(-low, high), np.maximum(-low, high)
    box = ConstrainedZonotope.between(low[:dim], high[:dim])
    return box.cut(normals[dim:], low[dim:], high[dim:])
