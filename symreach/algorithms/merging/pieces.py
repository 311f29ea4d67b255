"""The pieces of a merged sweep: those of one step, and those of all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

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
    offsets: Interval  # (pieces, followers): see `followers`
    dwelt: Array  # (pieces, `longest_dwells`): at least so many steps in a row have taken each
    cases: Array  # taken within this step
    families: Array  # a number that is shared by those whose images stand for their hull

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, chosen: Array, shapes: Polytopes) -> Pieces:
        known = self.ranges[chosen], self.offsets[chosen], self.dwelt[chosen]
        return Pieces(shapes, *known, self.cases[..., chosen], self.families[chosen])

    @staticmethod
    def of(shapes: Polytopes, ranges: Interval, offsets: Interval, dwelt: Array) -> Pieces:
        count = len(shapes)
        return Pieces(shapes, ranges, offsets, dwelt, np.zeros((0, 4, count)), np.arange(count))

    @staticmethod
    def join(parts: Sequence[Pieces]) -> Pieces:
        if len(parts) == 1:
            return parts[0]
        ranges, offsets = (
            Interval(np.vstack([x.lo for x in own]), np.vstack([x.hi for x in own]))
            for own in zip(*((part.ranges, part.offsets) for part in parts), strict=True)
        )
        shapes = Polytopes.join([part.shapes for part in parts])
        joined = Pieces.of(shapes, ranges, offsets, np.vstack([part.dwelt for part in parts]))
        return replace(joined, families=np.concatenate([part.families for part in parts]))

    def cut(self, reshaper: Reshaper, sources: Array, cuts: AffineMaps) -> tuple[Pieces, Array]:
        """The `sources`, each where none of its cuts is positive; and which of them are left."""
        shapes, left = reshaper.changed(self.shapes, sources, cuts=cuts)
        return self.take(sources[left], shapes), left

    def merged(self, reshaper: Reshaper, groups: Array) -> Pieces:
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        ranges, offsets = (
            Interval(np.minimum.reduceat(x.lo, starts), np.maximum.reduceat(x.hi, starts))
            for x in (self.ranges[order], self.offsets[order])
        )
        dwelt = np.minimum.reduceat(self.dwelt[order], starts)
        return Pieces.of(reshaper.merged(self.shapes, order, starts), ranges, offsets, dwelt)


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
