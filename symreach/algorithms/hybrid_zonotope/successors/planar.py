"""Carries polygons through a pipeline, all of them in each NumPy call.

It serves two states or fewer, when no mesh is laid over a signal or over an inexact leaf. A true
piece lies within its polygon's margin, which covers the rounding here and in the pipeline.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.engine import Engine, Front
from symreach.arithmetic.rows import planar_rounding, support_slack
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.dynamics.compiled.cells import Cells
from symreach.kernel import polygons
from symreach.kernel.cells import clip_margin
from symreach.kernel.polytopes import NEGLIGIBLE, Polytopes
from symreach.kernel.tolerances import tolerance
from symreach.program.affine import Rows
from symreach.sets.clusters import cluster_labels
from symreach.sets.convex import Convex, stacked_outlines, unstacked
from symreach.sets.lazy import Answer, out_of_time, too_many

MOST_ENTRIES = 20_000_000  # of the pieces' affine maps within one step
MEMORY = 24  # steps of each piece's path that are kept, to tell which pieces are alike
OUTERMOST = 256  # the most directions in which a thinned front keeps its farthest piece
TIGHT = 1e-8  # of the set's extent: a bound this near a real point is not refined further


@dataclass(frozen=True, eq=False)
class PlanarFront(Front):
    """A point is marked if it is known to be in the set, and a piece is `pure` if all of it is."""

    dim: int
    shapes: Polytopes
    pure: Array
    paths: Array  # (pieces, steps), the latest first: a hash of the cells that it went through
    exact: bool = True
    used: list[Array] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, chosen: Array) -> PlanarFront:
        return replace(
            self, shapes=self.shapes.take(chosen), pure=self.pure[chosen], paths=self.paths[chosen]
        )

    def pieces(self) -> list[Convex]:
        pieces = unstacked(self.shapes)
        return pieces if self.dim == 2 else [piece.mapped(np.eye(1, 2)) for piece in pieces]

    def support(self, directions: Array) -> Answer:
        if not len(self):
            return Answer(np.full(len(directions), -np.inf))
        points = self.shapes.points[:, : self.dim]
        margin = self.shapes.margins.max(axis=0)[: self.dim]
        values = directions @ points.T
        best, size = values.max(axis=1), np.abs(directions)
        real = values[:, self.shapes.marks].max(axis=1, initial=-np.inf)
        tight = self.exact or bool(
            (best - real <= size @ (TIGHT * np.ptp(points, axis=0) + 4 * margin)).all()
        )
        return Answer(best + support_slack(directions, points, margin), tight)

    def contains(self, points: Array) -> Array:
        if not len(self):
            return np.zeros(len(points), dtype=bool)
        corners = self.shapes.points
        slack = self.shapes.margins.max(axis=0) + tolerance(
            np.ptp(corners, axis=0), np.abs(corners).max(axis=0)
        )
        return polygons.contains(self.shapes, points @ np.eye(self.dim, 2), slack)


@dataclass
class _Parts:
    """Pieces within a step. Each variable is maps @ (x, y, 1, noise) ± remainder."""

    front: PlanarFront
    maps: Array
    remainder: Array
    cells: Array  # (pieces, stages)

    def forms(self, rows: Rows, slack: Array) -> tuple[Array, Array]:
        maps = rows.weights @ self.maps[:, rows.used]
        maps[..., 2] += rows.constant
        return maps, self.remainder[:, rows.used] @ np.abs(rows.weights).T + slack


class Planar(Engine):
    budgets = (16, 256, 4096, 50_000)

    @cached_property
    def _noise(self) -> list[int] | None:
        """The variables that have a column of noise; None if a cut depends on one."""
        noisy = np.zeros(self.pipeline.size, dtype=bool)
        noisy[self.signals] = self.signal_box.hi > self.signal_box.lo
        own = noisy.copy()
        for cells in self.cells:
            behind = (cells.args.weights != 0) @ noisy[cells.args.used]
            if (behind & cells.normals.any(axis=(0, 1))).any():
                return None
            own[cells.leaves] = cells.radii.any(axis=0)
            noisy[cells.leaves] = own[cells.leaves] | behind.any()
        return np.flatnonzero(own).tolist()

    @property
    def applies(self) -> bool:
        return (
            len(self.state_inputs) <= 2
            and len(self.pipeline.outputs) <= 2
            and self._noise is not None
        )

    def start(self, pieces: list[Convex], exact: bool) -> PlanarFront:
        dim = len(self.state_inputs)
        outlines = stacked_outlines(piece.mapped(np.eye(2, dim)) for piece in pieces)
        each = np.arange(len(outlines))
        shapes = replace(outlines, marks=np.full(len(outlines.points), exact)).merged(each)
        return PlanarFront(dim, shapes, np.full(len(shapes), exact), each[:, None], exact)

    def advance(self, front: PlanarFront, budget: int, thin: bool, deadline: Deadline) -> Front:
        parts = self.crossed(within_budget(front, budget, thin), deadline)
        used = [np.unique(parts.cells[:, index]) for index in range(len(self.cells))]
        front = replace(self._leave(parts) if len(parts.front) else parts.front, used=used)
        return replace(front, dim=len(self.pipeline.outputs))

    def crossed(self, front: PlanarFront, deadline: Deadline) -> _Parts:
        """The pieces, cut along the cells of every stage."""
        reach = np.append(
            np.abs(front.shapes.points).max(axis=0, initial=0.0)
            + front.shapes.margins.max(axis=0, initial=0.0),
            1.0,
        )
        parts = self._enter(front, reach)
        for index, cells in enumerate(self.cells):
            if deadline.passed:
                raise out_of_time()
            if len(parts.front):
                parts = self._cross(parts, index, cells, reach)
        return parts

    def output_maps(self, parts: _Parts) -> tuple[Array, Array]:
        """The outputs' maps and remainders, padded to two."""
        pad = np.eye(2, len(self.pipeline.outputs))
        outputs, remainder = parts.forms(self.pipeline.outputs, self.output_slack)
        return pad @ outputs, remainder @ pad.T

    def _enter(self, front: PlanarFront, reach: Array) -> _Parts:
        noise = self._noise or []
        maps = np.zeros((self.pipeline.size, 3 + len(noise)))
        self._check_room(len(front), maps.size)
        maps[self.state_inputs, np.arange(len(self.state_inputs))] = 1.0
        maps[self.signals, 2] = self.signal_box.mid
        for signal, radius in zip(self.signals.tolist(), self.signal_box.radius, strict=True):
            if signal in noise:
                maps[signal, 3 + noise.index(signal)] = radius
        clips = sum(cells.normals.shape[1] for cells in self.cells)
        margins = front.shapes.margins + clip_margin(clips, reach[:2])
        front = replace(front, shapes=replace(front.shapes, margins=margins))
        count = len(front)
        remainder = np.tile(planar_rounding(maps, reach, self.pipeline.size), (count, 1))
        return _Parts(
            front,
            np.tile(maps, (count, 1, 1)),
            remainder,
            np.zeros((count, len(self.cells)), dtype=int),
        )

    def _check_room(self, count: int, each: int) -> None:
        if count * (each + 60) > MOST_ENTRIES:
            raise too_many(MOST_ENTRIES // (each + 60))

    def _cross(self, parts: _Parts, index: int, cells: Cells, reach: Array) -> _Parts:
        """Cut each piece along the cells of one stage, and give it that stage's leaves."""
        front = parts.front
        args, remainder = parts.forms(cells.args, cells.slack)
        spread = remainder + (np.abs(args[..., :2]) * front.shapes.margins[:, None]).sum(axis=2)
        spans = front.shapes.ranges(_at_points(args, front.shapes))
        wide = spread + np.abs(args[..., 3:]).sum(axis=2)
        source, cell = cells.meeting(spans.lo - wide, spans.hi + wide)
        self._check_room(len(source), parts.maps[0].size)
        shapes = front.shapes.take(source)
        for side in range(cells.normals.shape[1]):
            if not len(source):
                break
            normal = cells.normals[cell, side]
            line = (normal[..., None] * args[source, :, :3]).sum(axis=1, keepdims=True)
            line[:, 0, 2] -= cells.offsets[cell, side] + (np.abs(normal) * spread[source]).sum(
                axis=1
            )
            shapes, left = shapes.clip(_at_points(line, shapes)[:, 0], front.pure[source])
            source, cell = source[left], cell[left]
        front = replace(front, shapes=shapes, pure=front.pure[source], paths=front.paths[source])
        parts = _Parts(front, parts.maps[source], parts.remainder[source], parts.cells[source])
        offsets, slopes = args[source], cells.slopes[cell]
        offsets[..., 2] -= cells.anchors[cell]
        leaves = slopes @ offsets
        leaves[..., 2] += cells.centres[cell]
        for leaf in np.flatnonzero(cells.radii.any(axis=0)).tolist():
            leaves[:, leaf, 3 + (self._noise or []).index(cells.leaves.start + leaf)] = cells.radii[
                cell, leaf
            ]
        passed_on = (np.abs(slopes) * remainder[source, None]).sum(axis=2)
        parts.maps[:, cells.leaves], parts.cells[:, index] = leaves, cell
        parts.remainder[:, cells.leaves] = (
            cells.remainder[cell]
            + 2 * passed_on
            + planar_rounding(leaves, reach, self.pipeline.size)
        )
        return parts

    def _leave(self, parts: _Parts) -> PlanarFront:
        front, pad = parts.front, np.eye(2, len(self.pipeline.outputs))
        outputs, remainder = self.output_maps(parts)
        shapes = front.shapes.mapped(outputs[..., :2], outputs[..., 2]).widened(remainder)
        noise = outputs[..., 3:]
        size = np.ptp(shapes.points, axis=0) + 2 * np.abs(noise).sum(axis=2).max(axis=0)
        image = shapes.plus(noise, NEGLIGIBLE * size + 1000 * (pad @ self.output_slack))
        if image.points is shapes.points:  # the map may have turned them over
            image = image.merged(np.arange(len(image)))
        hashes = parts.cells @ np.random.default_rng(0).integers(1, 2**40, len(self.cells))
        paths = np.column_stack([hashes, front.paths[:, : MEMORY - 1]])
        return replace(front, shapes=image, paths=paths)


def _at_points(maps: Array, shapes: Polytopes) -> Array:
    """Each polygon's affine maps at its points."""
    own, points = maps[..., :3][shapes.owner], shapes.points
    return own[..., 0] * points[:, :1] + own[..., 1] * points[:, 1:] + own[..., 2]


def within_budget(front: PlanarFront, budget: int, thin: bool) -> PlanarFront:
    if len(front) <= budget:
        return front
    return replace(_thinned(front, budget) if thin else _merged(front, budget), exact=False)


def _thinned(front: PlanarFront, budget: int) -> PlanarFront:
    """The outermost pieces all round, so that the bounds shrink little, and others at random."""
    angles = np.linspace(0, 2 * np.pi, min(budget, OUTERMOST), endpoint=False)
    whitened = np.linalg.svd(front.shapes.points - front.shapes.points.mean(axis=0), False)[0]
    farthest = [(whitened @ (np.cos(angle), np.sin(angle))).argmax() for angle in angles]
    ranks = 1 + np.random.default_rng(0).permutation(len(front))
    ranks[front.shapes.owner[farthest]] = 0
    return front.take(np.argsort(ranks, kind="stable")[:budget])


def _merged(front: PlanarFront, budget: int) -> PlanarFront:
    """Hulls of the pieces whose paths end alike, for as many steps back as the budget allows."""
    group, depth = np.zeros(len(front), dtype=int), 0
    for column in front.paths.T:
        finer = np.unique(group * 2**44 + column % 2**44, return_inverse=True)[1]
        if finer.max() >= budget and depth:
            break
        group, depth = finer, depth + 1
    if (count := group.max() + 1) > 4 * budget:  # neighbouring cells of a fine mesh
        group = cluster_labels(front.shapes.extent.lo + front.shapes.extent.hi, 4 * budget)
        count, depth = group.max() + 1, 0
    first = np.unique(group, return_index=True)[1]
    hulls = front.shapes.merged(group)
    pure = front.pure[first] & (np.bincount(group) == 1)
    paths = front.paths[first, :depth] if depth else np.arange(count)[:, None]
    return replace(front, shapes=hulls, pure=pure, paths=paths)
