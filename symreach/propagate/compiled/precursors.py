"""A model's backward sets in the plane: polygons pulled back through each cell's affine map."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symreach.common.arrays import Array, overlaps
from symreach.common.deadline import Deadline
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.preimages import preimages
from symreach.propagate.compiled.engine import Front
from symreach.propagate.compiled.iteration import Iteration, Sweeps
from symreach.propagate.compiled.planar import MEMORY, Planar, PlanarFront, within_budget
from symreach.propagate.compiled.successors import Graph
from symreach.sets.convex import Convex
from symreach.sets.derived import PIECE_BUDGET, Image, Intersection
from symreach.sets.lazy import Answer, Cover, LazySet, PieceLimitError, Query, out_of_time


class _Backward(Planar):
    def __init__(self, step: Iteration) -> None:
        super().__init__(step.pipeline, step.cells, step.carried)
        self._domain = step.initial

    @cached_property
    def _cut_domain(self) -> tuple[Polytopes, Array, Array]:
        """The polygons on which a step is affine, with their maps and remainders."""
        never = Deadline(None)
        parts = self.crossed(
            self.start(self._domain.pieces(PIECE_BUDGET, Query(never)), True), never
        )
        return replace(parts.front.polytopes, marks=None), *self.output_maps(parts)

    def advance(self, front: PlanarFront, budget: int, thin: bool, deadline: Deadline) -> Front:
        if deadline.passed:
            raise out_of_time()
        sources, maps, remainder = self._cut_domain
        if not len(front) or not len(sources):
            return front.take(np.zeros(0, dtype=int))
        front = within_budget(front, budget, thin)
        images = sources.mapped(maps[..., :2], maps[..., 2]).widened(remainder)
        boxes = images.widened(2 * np.abs(maps[..., 3:]).sum(axis=2)).box, front.polytopes.box
        source, target = overlaps(boxes[0].lo, boxes[0].hi, boxes[1].lo, boxes[1].hi)
        if not len(source):
            return front.take(source)
        self._check_room(len(source), maps[0].size)
        found, left = preimages(
            sources.take(source), maps[source], remainder[source], front.polytopes.take(target)
        )
        front = front.take(target[left])
        return replace(
            front,
            shapes=replace(found.polygons, marks=front.pure[found.owner]),
            margin=found.margins,
            paths=np.column_stack([source[left], front.paths[:, : MEMORY - 1]]),
        )


@dataclass(frozen=True, eq=False)
class Precursor(Image):
    """[I 0](Φ̄ ∩_[0 I] T), which is all that it is to the matrices and to a file."""

    base: Intersection

    @cached_property
    def _chain(self) -> tuple[Sweeps, int] | None:
        """The sweeps from the first target, and this set's step; None if polygons will not do."""
        graph, target = self.base.base, self.base.other
        assert isinstance(graph, Graph)
        if isinstance(target, Precursor) and target.base.base is graph:
            return target._chain and (target._chain[0], target._chain[1] + 1)
        step = graph.iteration
        pipeline = step.pipeline.showing(range(self.dim, 2 * self.dim))
        engine = _Backward(Iteration(pipeline, step.carried, step.initial))
        return (Sweeps(engine, target), 1) if engine.applies else None

    def _covers(self, query: Query, most: float = np.inf) -> Iterator[Front]:
        if self._chain is not None:
            sweeps, step = self._chain
            yield from (front for _, front in sweeps.covers(step, query, most))

    def support(self, directions: Array, query: Query) -> Answer:
        best = np.full(len(directions), np.inf)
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


def recognised(structure: LazySet) -> LazySet:
    """The same set, as a `Precursor` if it is one in two dimensions or fewer."""
    if type(structure) is not Image or not isinstance(both := structure.base, Intersection):
        return structure
    graph, n = both.base, structure.dim
    if not isinstance(graph, Graph) or n > 2 or graph.dim != 2 * n or structure.offset.any():
        return structure
    step, halves = graph.iteration, np.vstack([structure.matrix, both.R])
    shown = step.pipeline.plain_inputs(step.pipeline.outputs)[:n]
    if np.array_equal(halves, np.eye(2 * n)) and np.array_equal(shown, step.carried):
        return Precursor(both, structure.matrix, structure.offset)
    return structure
