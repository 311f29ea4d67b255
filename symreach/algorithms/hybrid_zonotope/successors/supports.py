"""Supports of a compiled model's sets, by the branch and bound of `System.reach`.

The model is a step like any other, except that a path ends where it leaves a mesh. One search
serves all steps if such paths are let go on, which only adds paths. A step at which those matter
then gets a search of its own, over the paths that last until there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.supports import SupportGoal
from symreach.algorithms.branch_and_bound.loop import BranchAndBound
from symreach.algorithms.branch_and_bound.methods.cutoff import CutoffTightening
from symreach.algorithms.branch_and_bound.methods.splitting import Splitting
from symreach.algorithms.branch_and_bound.options import Falsifying, SearchOptions, Sweeping
from symreach.algorithms.branch_and_bound.strategy import Strategy
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.compiled.cells import Cells, cells_of
from symreach.dynamics.compiled.meshes import CellMesh
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.dynamics.compiled.step import CompiledStep
from symreach.dynamics.request import Dynamics
from symreach.kernel.factors import Signals
from symreach.program.affine import Rows
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.lazy import LazySet, Query, in_pieces
from symreach.sets.matrices import csr, selector

INITIAL_PIECES = 64  # a search starts from at most this many
CUTS = 16  # a piece with more constraints, or with many factors, is searched within its box
# Such a step has no curvature, so small regions soon settle it, and they cost little.
STRATEGY = Strategy(
    splitting=Splitting(signal_cost=1),
    at_jumps=(),
    when_stalled=(CutoffTightening(),),
    stall=1.0,
    options=SearchOptions(falsifying=Falsifying(ascents=2), most_regions=50_000, patience=8),
)


# Each bound takes ascents and backward passes as long as its step, so those of all steps would cost
# the square of their number. Here only the last few get them, and the sweep keeps many generators.
ONE_SWEEP = replace(
    STRATEGY,
    options=SearchOptions(
        sweeping=Sweeping(free_generators=640),
        falsifying=Falsifying(ascents=2, most_batches=1),
        most_regions=0,
    ),
)


class Supports(NamedTuple):
    """Each is shaped (steps, 2, quantities): along each quantity, and then against it."""

    outer: Array  # proven
    inner: Array  # attained, to within rounding
    met: Array  # whether the outer bound meets its goal

    def improve(self, rows: Array, other: Supports) -> None:
        """In place, by another search of these steps."""
        self.outer[rows] = np.minimum(self.outer[rows], other.outer)
        self.inner[rows] = np.maximum(self.inner[rows], other.inner)
        self.met[rows] |= other.met


@dataclass(frozen=True, eq=False)
class Paths:
    """Of a pipeline from a set. `state_inputs` are the inputs that its outputs feed."""

    pipeline: Pipeline
    cells: list[Cells]
    state_inputs: Array
    start: InitialSet | None  # None if it is empty
    is_start: Callable[[Array], Array]  # of its states, as rows

    @staticmethod
    def of(
        pipeline: Pipeline, cells: list[Cells], state_inputs: Array, initial: LazySet, query: Query
    ) -> Paths:
        cover, dim = initial.cover(INITIAL_PIECES, query.share(0.2)), len(state_inputs)
        sections = [piece.section for piece in cover.pieces if not piece.section.is_empty]
        simple: list[Convex] = list(map(_simple, sections))
        is_same = all(a is b for a, b in zip(simple, sections, strict=True))

        def is_start(points: Array) -> Array:
            if is_same or not cover.exact:
                return np.full(len(points), cover.exact)
            return in_pieces(cover.pieces, points[:, :dim])

        start = InitialSet.of_pieces(simple) if simple else None
        return Paths(pipeline, cells, state_inputs, start, is_start)

    def along(self, directions: Array) -> Rows:
        """Of the states, as rows of the pipeline's variables."""
        matrix = np.zeros((len(directions), self.pipeline.size))
        matrix[:, self.state_inputs] = directions
        return Rows(csr(matrix), np.zeros(len(directions)))

    def supports_by_one_sweep(self, steps: Array, directions: Array, query: Query) -> Supports:
        """As `supports`, at a cost that is linear in the last step. Most may stay open."""
        rows, last = self.along(directions), int(steps.max())
        return self._search(rows, steps, last, query, None, filled=True, strategy=ONE_SWEEP)

    def supports(
        self, steps: Array, directions: Array, query: Query, enough: Array | None = None
    ) -> Supports:
        """Of the sets at these steps. `enough`, shaped (2, directions), has bounds that will do."""
        rows = self.along(directions)
        found = self._search(rows, steps, int(steps.max()), query.share(0.5), enough, filled=True)
        is_settled = found.met if enough is None else found.met | (found.inner > enough)
        # The earliest go first, since they leave most of their share of the time to the others.
        open_ = sorted(np.flatnonzero(~is_settled.all(axis=(1, 2))), key=steps.item)
        for done, i in enumerate(open_):
            if query.deadline.passed:
                break
            share = query.share(1 / (len(open_) - done))
            own = self._search(rows, steps[[i]], int(steps[i]), share, enough, filled=False)
            found.improve(np.array([i]), own)
        return found

    def supports_of_starts(
        self, steps: int, target: Interval, directions: Array, query: Query
    ) -> Supports:
        """Of the starts from which a path is in the target after so many steps."""
        rows, first = self.along(directions), np.zeros(1, dtype=int)
        return self._search(rows, first, steps, query, None, filled=False, target=target)

    def keeps(self, rows: Rows, steps: int, limits: Interval, query: Query) -> Array:
        """(steps, rows): where one search proves these to stay within the limits."""
        enough = np.stack([limits.hi, -limits.lo])
        found = self._search(rows, np.arange(steps), steps, query, enough, filled=True)
        return np.asarray(found.met.all(axis=1))

    def _search(
        self,
        rows: Rows,
        wanted_steps: Array,
        steps: int,
        query: Query,
        enough: Array | None,
        filled: bool,
        target: Interval | None = None,
        strategy: Strategy = STRATEGY,
    ) -> Supports:
        nothing = np.full((len(wanted_steps), 2, len(rows)), -np.inf)
        if self.start is None:
            return Supports(nothing, nothing.copy(), np.ones(nothing.shape, dtype=bool))
        reads_out = target is not None or wanted_steps.max() == steps
        if (dynamics := self._dynamics(rows, filled, reads_out, target)) is None:
            return Supports(-nothing, nothing, np.zeros(nothing.shape, dtype=bool))
        problem, n = ReachProblem(dynamics, self.start, steps, ()), len(self.state_inputs)
        attained, own = Extremes.none(problem), np.s_[wanted_steps, :, n:-1]
        wanted = np.zeros(attained.values.shape, dtype=bool)
        limits = np.zeros(attained.values.shape)
        wanted[own], limits[own] = True, 0.0 if enough is None else enough
        magnitudes = np.pad(abs(rows.matrix) @ self.pipeline.magnitudes, (n, 1))
        goal = SupportGoal(
            wanted,
            None if enough is None else limits,
            magnitudes,
            filled,
            self.is_start,
            attained,
            attained.values,
        )
        loop = BranchAndBound(problem, goal, Limits(query.deadline, progress=False), strategy)
        loop.run()
        bounds, goal = loop.search.partition.bounds, loop.search.goal
        outer = np.stack([bounds.hi, -bounds.lo], axis=1)
        return Supports(outer[own], goal.real[own], (outer <= goal.targets(goal.real))[own])

    def _dynamics(
        self, rows: Rows, filled: bool, reads_out: bool, target: Interval | None
    ) -> Dynamics | None:
        """It monitors the rows. None if the meshes cannot be filled."""
        pipeline = self.pipeline
        found = [mesh.filled() if filled else mesh for mesh in map(CellMesh.of, self.cells)]
        if len(meshes := tuple(mesh for mesh in found if mesh is not None)) < len(found):
            return None
        signals = np.setdiff1d(np.arange(pipeline.inputs), self.state_inputs)
        order = np.r_[self.state_inputs, signals]
        step, readout = CompiledStep.of(pipeline, meshes, order, rows), None
        if reads_out:
            limits = () if target is None else tuple(map(CellMesh.of, self._limits(target)))
            no_bands = step.band_inputs[:0]
            readout = CompiledStep(limits, order, rows, rows.errors, 0, step.inputs, no_bands)
        ones = np.ones(step.inputs - pipeline.inputs)
        box = Interval(np.r_[pipeline.lower[signals], -ones], np.r_[pipeline.upper[signals], ones])
        return Dynamics(step, readout, signals=Signals(box, box))

    def _limits(self, box: Interval) -> list[Cells]:
        """Meshes with no leaves, which hold the states to a box."""
        lower, upper = self.pipeline.lower.copy(), self.pipeline.upper.copy()
        lower[self.state_inputs], upper[self.state_inputs] = box.lo, box.hi
        states = Rows(selector(self.state_inputs, len(lower)), np.zeros(len(box.lo)))
        return cells_of(
            Pipeline(lower, upper, (), states).limiting(range(len(box.lo)), box.lo, box.hi)
        )


def _simple(piece: ConstrainedZonotope) -> ConstrainedZonotope:
    is_simple = len(piece.rows) <= CUTS and piece.generators.shape[1] <= 2 * len(piece.centre)
    return (
        piece
        if is_simple or not len(piece.rows)
        else ConstrainedZonotope.between(*piece.compact.box)
    )
