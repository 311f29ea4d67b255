"""A model's backward sets.

In the plane, polygons are pulled back through each cell's affine map. In more dimensions, the
bounds are searched for among the paths that end in the target.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.engine import Front
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration, Sweeps
from symreach.algorithms.hybrid_zonotope.successors.planar import (
    MEMORY,
    Planar,
    PlanarFront,
    within_budget,
)
from symreach.algorithms.hybrid_zonotope.successors.sets import FEW_FOR_A_SET, FEW_FOR_A_TUBE, Graph
from symreach.algorithms.hybrid_zonotope.successors.supports import Supports
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array, overlaps
from symreach.common.budget import Deadline
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.preimages import preimages
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.derived import PIECE_BUDGET, Image, Intersection
from symreach.sets.lazy import Answer, Cover, LazySet, PieceLimitError, Query, out_of_time


class _Backward(Planar):
    def __init__(self, step: Iteration) -> None:
        super().__init__(step.pipeline, step.cells, step.state_inputs)
        self._domain = step.initial

    @cached_property
    def _cut_domain(self) -> tuple[Polytopes, Array, Array]:
        """The polygons on which a step is affine, with their maps and remainders."""
        never = Deadline(None)
        parts = self.crossed(
            self.start(self._domain.pieces(PIECE_BUDGET, Query(never)), True), never
        )
        return replace(parts.front.shapes, marks=None), *self.output_maps(parts)

    def advance(self, front: PlanarFront, budget: int, thin: bool, deadline: Deadline) -> Front:
        if deadline.passed:
            raise out_of_time()
        sources, maps, remainder = self._cut_domain
        if not len(front) or not len(sources):
            return front.take(np.zeros(0, dtype=int))
        front = within_budget(front, budget, thin)
        images = sources.mapped(maps[..., :2], maps[..., 2]).widened(remainder)
        boxes = images.widened(2 * np.abs(maps[..., 3:]).sum(axis=2)).box, front.shapes.box
        source, target = overlaps(boxes[0].lo, boxes[0].hi, boxes[1].lo, boxes[1].hi)
        if not len(source):
            return front.take(source)
        self._check_room(len(source), maps[0].size)
        found, left = preimages(
            sources.take(source), maps[source], remainder[source], front.shapes.take(target)
        )
        front = front.take(target[left])
        return replace(
            front,
            shapes=replace(found, marks=front.pure[found.owner]),
            paths=np.column_stack([source[left], front.paths[:, : MEMORY - 1]]),
        )


@dataclass(frozen=True, eq=False)
class Precursor(Image):
    """[I 0](Φ̄ ∩_[0 I] T), which is all that it is to the matrices and to a file."""

    base: Intersection

    @cached_property
    def _origin(self) -> tuple[Iteration, LazySet, int]:
        """One step from the domain, the first target, and the number of steps back from it."""
        graph, target = self.base.base, self.base.other
        assert isinstance(graph, Graph)
        if isinstance(target, Precursor) and target.base.base is graph:
            step, first, count = target._origin
            return step, first, count + 1
        whole = graph.iteration
        return (
            replace(whole, pipeline=whole.pipeline.showing(range(self.dim, graph.dim))),
            target,
            1,
        )

    @cached_property
    def _chain(self) -> tuple[Sweeps, int] | None:
        """The sweeps from the first target, and this set's step; None if polygons will not do."""
        (step, target, count), later = self._origin, self.base.other
        if count > 1 and isinstance(later, Precursor):
            return later._chain and (later._chain[0], count)
        engine = _Backward(step)
        return (Sweeps(engine, target), 1) if engine.applies else None

    def _search(self, directions: Array, query: Query) -> Supports | None:
        """None if the pieces are few, or unless the domain and the target are boxes."""
        step, target, count = self._origin
        if not step.is_searched or query.solver != "auto" or not len(directions):
            return None
        front = step.few_pieces(1, FEW_FOR_A_TUBE, query)
        if front is not None and len(front) ** count <= FEW_FOR_A_SET:
            return None
        domain, last = (_box(part) for part in (step.initial, target))
        if domain is None or last is None:
            return None
        states = list(range(self.dim))
        shown = step.pipeline.with_inputs_shown(step.state_inputs.tolist()).limiting(
            states, *domain.box
        )
        fenced = replace(step, pipeline=replace(shown, outputs=step.pipeline.outputs))
        found = fenced.paths(query).supports_of_starts(
            count, Interval(*last.box), directions, query
        )
        return Supports(*(part[0, 0] for part in found))

    def _covers(self, query: Query, most: float = np.inf) -> Iterator[Front]:
        if self._chain is not None:
            sweeps, step = self._chain
            yield from (front for _, front in sweeps.covers(step, query, most))

    def support(self, directions: Array, query: Query) -> Answer:
        best = np.full(len(directions), np.inf)
        if (found := self._search(directions, query.share(0.7))) is not None:
            best = found.outer
            if found.met.all():
                return Answer(best)
        for front in self._covers(query.share(0.7)):
            values, tight = front.support(directions)
            best = np.minimum(best, values)
            if tight:
                return Answer(best)
        if query.deadline.passed and (best < np.inf).all():
            return Answer(best, False)
        answer = super().support(directions, query)
        return Answer(np.minimum(best, answer.values), answer.settled)

    def contains(self, points: Array, query: Query) -> Answer:
        found = np.ones(len(points), dtype=bool)
        for front in self._covers(query.share(0.7)):
            found[found] = front.contains(points[found])
            if front.exact or not found.any():
                return Answer(found)
        found[found], settled = super().contains(points[found], query)
        return Answer(found, settled)

    def pieces(self, limit: int, query: Query) -> list[Convex]:
        if self._chain is None:
            return super().pieces(limit, query)
        sweeps, step = self._chain
        return sweeps.exactly(step, limit, query).pieces()

    def cover(self, limit: int, query: Query) -> Cover:
        if self._chain is not None:
            with suppress(PieceLimitError):
                return Cover(self.pieces(limit, query.share(0.5)), True)
        if fitting := [front for front in self._covers(query, limit) if len(front) <= limit]:
            return Cover(fitting[-1].pieces(), fitting[-1].exact)
        return super().cover(limit, query)


def _box(states: LazySet) -> ConstrainedZonotope | None:
    """The set's one piece, if that is a box."""
    if states.sizes[1]:
        return None
    piece = ConstrainedZonotope.of(states.matrices)
    upright = (np.count_nonzero(piece.generators, axis=0) <= 1).all()
    return piece if upright and not len(piece.rows) else None


def recognised(structure: LazySet) -> LazySet:
    """The same set, as a `Precursor` if it is one."""
    if type(structure) is not Image or not isinstance(both := structure.base, Intersection):
        return structure
    graph, n = both.base, structure.dim
    if not isinstance(graph, Graph) or graph.dim != 2 * n or structure.offset.any():
        return structure
    step, halves = graph.iteration, np.vstack([structure.matrix, both.R])
    shown = step.pipeline.plain_inputs(step.pipeline.outputs)[:n]
    if np.array_equal(halves, np.eye(2 * n)) and np.array_equal(shown, step.state_inputs):
        return Precursor(both, structure.matrix, structure.offset)
    return structure
