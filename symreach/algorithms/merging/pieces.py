"""The pieces of a merged sweep: those of one step, and those of all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from symreach.algorithms.merging.reshaping import AffineMaps, Reshaper
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.polytopes import Polytopes


@dataclass(frozen=True)
class Pieces:
    """Each is a polytope in some inputs of a step, times a box in the others."""

    shapes: Polytopes
    ranges: Interval  # (pieces, inputs): of the others, and what is known of the polytope's own
    cases: Array  # taken within this step

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, chosen: Array, shapes: Polytopes) -> Pieces:
        return Pieces(shapes, self.ranges[chosen], self.cases[..., chosen])

    @staticmethod
    def of(shapes: Polytopes, ranges: Interval) -> Pieces:
        return Pieces(shapes, ranges, np.zeros((0, 4, len(shapes))))

    @staticmethod
    def join(parts: Sequence[Pieces]) -> Pieces:
        arrays = ((part.ranges.lo, part.ranges.hi) for part in parts)
        low, high = map(np.vstack, zip(*arrays, strict=True))
        return Pieces.of(Polytopes.join([p.shapes for p in parts]), Interval(low, high))

    def cut(self, reshaper: Reshaper, sources: Array, cuts: AffineMaps) -> tuple[Pieces, Array]:
        """The `sources`, each where none of its cuts is positive; and which of them are left."""
        shapes, left = reshaper.changed(self.shapes, sources, cuts=cuts)
        return self.take(sources[left], shapes), left

    def merged(self, reshaper: Reshaper, groups: Array) -> Pieces:
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        low = np.minimum.reduceat(self.ranges.lo[order], starts)
        high = np.maximum.reduceat(self.ranges.hi[order], starts)
        return Pieces.of(reshaper.merged(self.shapes, order, starts), Interval(low, high))


@dataclass
class Flowpipe:
    """Bounds on every output; and for the first steps, or all, pieces in the `continuous` axes."""

    bounds: Interval
    continuous: list[int]
    pieces: list[Pieces] = field(default_factory=list)
    steps_done: int = 0

    @property
    def nbytes(self) -> int:
        return sum(part.shapes.points.nbytes for part in self.pieces)

    def polytopes(self, step: int, states: int) -> Polytopes:
        """In the first `states` of the augmented state."""
        pieces = self.pieces[step]
        others = [i for i in range(states) if i not in self.continuous]
        matrix = np.eye(pieces.ranges.lo.shape[1])[:states, self.continuous]
        return _lifted(pieces.shapes, matrix, pieces.ranges[:, :states], others)


def _lifted(shapes: Polytopes, matrix: Array, ranges: Interval, added: list[int]) -> Polytopes:
    """Placed by `matrix`, and with the `added` coordinates over their `ranges`."""
    axes = np.eye(len(matrix))[added]
    centres = ranges.mid[:, added] @ axes
    shapes = shapes.mapped(np.broadcast_to(matrix, (len(shapes), *matrix.shape)), centres)
    for axis, radii in zip(axes, ranges.radius[:, added].T, strict=True):
        shapes = shapes.swept(radii[:, None] * axis) if radii.any() else shapes
    return shapes.merged(np.arange(len(shapes)))
