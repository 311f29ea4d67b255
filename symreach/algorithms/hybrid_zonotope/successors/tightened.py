"""The sets of a model that was compiled for them: each step is cut to its own proven ranges."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.engine import Engine
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.sets import Successor
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.dynamics.compiled.tightening import tightened
from symreach.kernel.supports import box_supports
from symreach.sets import matrices
from symreach.sets.lazy import Answer, LazySet, Query, mixed_contains, mixed_support
from symreach.sets.matrices import Matrices, selector

FEW_PIECES = 16  # with more, and no polygons, a search of the small matrices is faster


@dataclass(frozen=True, eq=False)
class StepRanges:
    """Proven of every real trajectory. Each array starts with (lower and upper, steps)."""

    inputs: Array  # of the pipeline, with the augmented state first; also at the last sample
    arguments: Array  # of all its stages

    @property
    def steps(self) -> int:
        return self.arguments.shape[1]


@dataclass(frozen=True, eq=False)
class Fit:
    """The tube that a model was compiled for."""

    start: str  # the digest of its initial set
    ranges: StepRanges
    gap: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class TightenedIteration(Iteration):
    """Step k is the pipeline within row k of the ranges, and ends within the box of row k + 1."""

    ranges: StepRanges

    @property
    def is_searched(self) -> bool:
        return False

    def box(self, step: int) -> Interval:
        return Interval(*self.ranges.inputs[:, step, self.state_inputs])

    @cached_property
    def _steps(self) -> dict[int, Iteration]:
        return {}

    def _step(self, step: int) -> Iteration:
        if step not in self._steps:
            ranges = (
                Interval(*own[:, step]) for own in (self.ranges.inputs, self.ranges.arguments)
            )
            pipeline = tightened(self.pipeline, *ranges)
            self._steps[step] = Iteration(pipeline, self.state_inputs, self.initial)
        return self._steps[step]

    def engines(self, first: Engine, step: int) -> Sequence[Engine]:
        fence = Iteration(Pipeline.fence(self.box(step + 1)), self.state_inputs, self.initial)
        own = self._step(step), fence
        return [type(first)(part.pipeline, part.cells, self.state_inputs) for part in own]

    def stepped(self, states: Matrices, step: int) -> Matrices:
        """The next states get factors of their own, so that a row reads only two steps."""
        box, n = self.box(step + 1), states.dim
        after = self._step(step).lifted(states)
        return matrices.intersection(matrices.box(box.lo, box.hi), after, selector(range(n), n))


@dataclass(frozen=True, eq=False)
class TightenedSuccessor(Successor):
    """Along the axes, its support is that of its box."""

    iteration: TightenedIteration

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.matrices.sizes

    def pruned(self, query: Query) -> Matrices:
        return self.matrices if query.deadline.passed else LazySet.pruned(self, query)

    def _is_listed(self, query: Query) -> bool:
        """Whether its pieces answer faster than its matrices."""
        iteration, early = self.iteration, query.share(0.2)
        return (
            iteration.is_planar or iteration.few_pieces(self.count, FEW_PIECES, early) is not None
        )

    def contains(self, points: Array, query: Query) -> Answer:
        if query.solver != "auto":
            return mixed_contains(self.matrices, points, query)
        if self._is_listed(query):
            return super().contains(points, query)
        return mixed_contains(self.matrices, points, query._replace(solver="certified"))

    def support(self, directions: Array, query: Query, enough: Array | None = None) -> Answer:
        box = self.iteration.box(self.count)
        best = box_supports(box.lo[None], box.hi[None], directions)[0]
        is_axis = np.count_nonzero(directions, axis=1) <= 1
        if query.solver == "auto":
            if is_axis.all():
                ends = np.where(directions > 0, box.hi, box.lo)
                is_unit = np.abs(directions).sum(axis=1) == 1  # then nothing is rounded
                return Answer(np.where(is_unit, (directions * ends).sum(axis=1), best))
            if self._is_listed(query):
                return self.support_by_pieces(directions, query, best, enough)
            query = query._replace(solver="certified")
        answer = mixed_support(self.matrices, directions, query)
        return answer._replace(values=np.minimum(best, answer.values))
