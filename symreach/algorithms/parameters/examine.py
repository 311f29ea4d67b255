"""One task: bound some regions, and try a witness against the cell of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.advice import SplitAdvice
from symreach.algorithms.branch_and_bound.bounds.backward import Targets
from symreach.algorithms.branch_and_bound.bounds.bounding import Bounding
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.branching import advised
from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal
from symreach.algorithms.branch_and_bound.options import SearchOptions
from symreach.algorithms.falsification.enclosures import enclose, enclose_over
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.falsification.trajectories import Batch, ascend, simulate
from symreach.algorithms.parameters.space import ParameterSpace
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, spend
from symreach.errors import DomainError
from symreach.model.requirements.monitor import Monitor

OPTIONS = SearchOptions()
ASCENTS = 3
DOUBTED = 4  # witnesses of one task that are simulated, though they may be undefined
TARGETS = 4096  # in one backward pass


class CellRegions(NamedTuple):
    """`Regions` without their bounds, each within a cell. The last axis is for the regions."""

    cells: Array
    roots: Array
    low: Array
    high: Array
    cases: Array

    def take(self, chosen: Array) -> CellRegions:
        return CellRegions(*(array[..., chosen] for array in self))

    def unbounded(self, problem: ReachProblem) -> Regions:
        whole = Regions.roots_of(problem)[self.roots]
        return replace(whole, low=self.low, high=self.high, cases=self.cases)


@dataclass(frozen=True)
class CellTask:
    problem: ReachProblem
    monitors: Sequence[Monitor]
    space: ParameterSpace
    regions: CellRegions
    boxes: Interval  # of their cells, as rows
    seed: tuple[int, ...]


class CellFindings(NamedTuple):
    """For each region."""

    is_proven: Array
    is_lost: Array  # of its whole cell
    on_boundary: Array  # a guess that only a smaller cell can help
    scores: Array  # these two are as in `SplitAdvice`
    jumps: Array


def _all_hold(monitors: Sequence[Monitor], table: Array) -> Array:
    return np.asarray(np.all([monitor.holds(table) for monitor in monitors], axis=0))


@quietly
def examine_cells(task: CellTask, deadline: Deadline) -> CellFindings:
    return _CellExamination(task, deadline).run()


class _CellExamination:
    def __init__(self, task: CellTask, deadline: Deadline) -> None:
        self._task, self._problem, self._deadline = task, task.problem, deadline
        self._factors, self._count = (
            task.space.factors(task.problem.initial),
            len(task.regions.roots),
        )
        self._goal = SpecificationGoal(dict(enumerate(task.monitors)), Extremes.none(task.problem))
        order = OPTIONS.sweeping.order_for(task.problem)
        self._bounding = Bounding(task.problem, task.regions.unbounded(task.problem), order)

    def _is_proven(self) -> Array:
        regions = self._bounding.regions
        is_defined = ~regions.maybe_undefined | self._problem.transition.layout.is_total
        return np.asarray(
            regions.empty | is_defined & _all_hold(self._task.monitors, regions.lower)
        )

    def _gaps(self) -> Array:
        return np.where(self._bounding.empty, 0.0, self._goal.gaps(self._bounding.regions.bounds))

    def run(self) -> CellFindings:
        task, bounding = self._task, self._bounding
        bounding.forward()
        is_open, regions = ~self._is_proven(), bounding.regions
        # How much each monitored value moves with each parameter, over the cell.
        slopes = np.abs(bounding.polynomials[:, :, 1 + self._factors])
        objectives, choices = self._witnesses(slopes.sum(axis=2))
        is_tame = (
            is_open & ~regions.maybe_undefined & (bounding.sweep.horizon == self._problem.stages)
        )
        is_suspect, on_boundary = is_open & ~is_tame, np.zeros(self._count, dtype=bool)
        if len(tame := np.flatnonzero(is_tame)):
            batch = self._worst(tame, objectives[tame], choices[:, tame])
            choices[:, tame] = batch.choices
            is_suspect[tame] = ~_all_hold(task.monitors, batch.paths)
            on_boundary[tame] = ~_all_hold(
                task.monitors, batch.paths - slopes[..., tame].sum(axis=2)
            )
            if len(self._problem.varying):
                self._bound_backward(tame, ~on_boundary[tame], batch)
        is_lost = np.zeros(self._count, dtype=bool)
        if len(suspects := np.flatnonzero(is_suspect)):
            is_lost[suspects] = self._fails_all_over(suspects, choices[:, suspects])
        doubted = np.flatnonzero(is_open & ~is_tame & ~is_lost)
        self._check_defined(doubted[:: 1 + len(doubted) // DOUBTED], choices)
        none = SplitAdvice.none(self._problem.basis.factors, self._count)
        scores, jumps, _ = advised(bounding, none, self._gaps(), None, OPTIONS.branching)
        steps, _, outputs, _ = self._problem.objectives(objectives)
        across = slopes[steps, outputs, :, np.arange(self._count)].T
        scores[self._factors] = np.where(on_boundary, across, scores[self._factors])
        return CellFindings(self._is_proven(), is_lost, on_boundary, scores, jumps)

    def _witnesses(self, spread: Array) -> tuple[Array, Array]:
        """For each region, the open bound that is likeliest to fail all over its cell; and the
        choices at which its model has that bound, in the middle of the cell."""
        bounding, given = self._bounding, self._task.regions
        regions, columns = bounding.regions, np.arange(self._count)
        share = np.nan_to_num((regions.lower + spread) / (spread + 1 / HUGE), nan=HUGE, neginf=HUGE)
        share = np.repeat(np.minimum(share, HUGE)[:, None], 2, axis=1).reshape(-1, self._count)
        objectives = np.where(self._gaps() > 1, share, np.inf).argmin(axis=0)
        random = np.random.default_rng(self._task.seed)
        places = np.zeros_like(given.low) + random.choice([-1, 0, 1], self._count)
        places[: self._problem.basis.factors] = bounding.peaks[objectives, :, columns].T
        places[self._factors] = 0.0
        box = Interval(given.low, given.high)
        return objectives, np.clip(box.mid + box.radius * places, box.lo, box.hi)

    def _worst(self, chosen: Array, objectives: Array, choices: Array) -> Batch:
        problem, given = self._problem, self._task.regions.take(chosen)
        climbs = bool(len(problem.varying))
        batch = simulate(problem, given.roots, choices, traced=climbs)
        if climbs:
            given.low[self._factors] = given.high[self._factors] = choices[self._factors]
            box = Interval(given.low, given.high)
            *_, batch = ascend(problem, batch, objectives, box, self._goal.aim, ASCENTS)
        return batch

    def _bound_backward(self, chosen: Array, is_hopeful: Array, batch: Batch) -> None:
        gaps = self._gaps()[:, chosen]
        can = self._bounding.can_go_back(np.arange(len(gaps)))[:, chosen]
        objectives, guides = np.nonzero((gaps > 1) & can & is_hopeful)
        for first in range(0, len(guides), TARGETS):
            spend()
            own = slice(first, first + TARGETS)
            targets = Targets(objectives[own], chosen[guides[own]], guides[own])
            self._bounding.backward(targets, batch.traces)

    def _fails_all_over(self, chosen: Array, choices: Array) -> Array:
        task = self._task
        cells = Interval(task.boxes.lo[chosen].T, task.boxes.hi[chosen].T)
        roots = task.regions.roots[chosen]
        paths = enclose_over(self._problem, roots, choices, task.space.rows, cells, self._deadline)
        return ~_all_hold(task.monitors, paths.hi)

    def _check_defined(self, chosen: Array, choices: Array) -> None:
        """DomainError if a witness is undefined before it has failed."""
        for region in chosen[:, None]:
            witness = self._problem, self._task.regions.roots[region], choices[:, region]
            try:
                simulate(*witness)
            except DomainError:
                has_failed = not _all_hold(
                    self._task.monitors, enclose(*witness, self._deadline).hi
                )[0]
                spend()  # an enclosure that the time limit cut short shows nothing
                if not has_failed:
                    raise
