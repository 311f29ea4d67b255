"""One task: try a witness against the cell of each region, and bound those that may be proven.

Most cells of a round lie across the boundary, and neither can succeed. A few simulations of the
witness tell which those are.
"""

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
from symreach.arithmetic.rounding import HUGE, ratio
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
    witnesses: Array  # the choices that come nearest to failing; NaN unless they are surely defined

    def take(self, chosen: Array) -> CellRegions:
        return CellRegions(*(array[..., chosen] for array in self))

    def unbounded(self, problem: ReachProblem) -> Regions:
        whole = Regions.roots_of(problem)[self.roots]
        return replace(whole, low=self.low, high=self.high, cases=self.cases)


@dataclass(frozen=True)
class ParameterTask:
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
    witnesses: Array


def _all_hold(monitors: Sequence[Monitor], table: Array) -> Array:
    return np.asarray(np.all([monitor.holds(table) for monitor in monitors], axis=0))


@quietly
def examine_cells(task: ParameterTask, deadline: Deadline) -> CellFindings:
    problem, regions = task.problem, task.regions
    flags = np.zeros((3, len(regions.cells)), dtype=bool)
    scores, jumps, _ = SplitAdvice.none(problem.basis.factors, len(regions.cells))
    found = CellFindings(flags[0], flags[1], flags[2], scores, jumps, regions.witnesses.copy())
    if len(known := np.flatnonzero(~np.isnan(regions.witnesses).any(axis=0))):
        _screen(task, known, found, deadline)
    if len(rest := np.flatnonzero(~(found.is_lost | found.on_boundary))):
        own = replace(task, regions=regions.take(rest), boxes=task.boxes[rest])
        for whole, part in zip(found, _CellExamination(own, deadline).run(), strict=True):
            whole[..., rest] = part
    return found


def _screen(task: ParameterTask, chosen: Array, found: CellFindings, deadline: Deadline) -> None:
    """From each witness in the middle of its cell, and at the end of each of the cell's axes."""
    regions, factors = task.regions.take(chosen), task.space.factors(task.problem.initial)
    if not len(factors):
        return
    choices = np.clip(regions.witnesses, regions.low, regions.high)
    choices[factors] = Interval(regions.low, regions.high)[factors].mid
    moved = [choices.copy() for _ in factors]
    for own, factor in zip(moved, factors, strict=True):
        own[factor] = regions.high[factor]
    roots = np.tile(regions.roots, 1 + len(moved))
    middle, *ends = np.split(
        simulate(task.problem, roots, np.hstack([choices, *moved])).paths, 1 + len(moved), axis=2
    )
    spread = np.sum([np.abs(end - middle) for end in ends], axis=0)
    is_suspect = ~_all_hold(task.monitors, middle + spread)
    found.is_lost[chosen[is_suspect]] = _fails_all_over(
        task, chosen[is_suspect], choices[:, is_suspect], deadline
    )
    found.scores[:, chosen] = 0.0
    for monitor in task.monitors:
        fails = ~monitor.holds(middle - spread)
        found.on_boundary[chosen[fails]] = True
        moves = np.nan_to_num(np.abs([monitor.slack(end) - monitor.slack(middle) for end in ends]))
        found.scores[factors[:, None], chosen] += fails * ratio(moves, moves.max(axis=0))


def _fails_all_over(
    task: ParameterTask, chosen: Array, choices: Array, deadline: Deadline
) -> Array:
    """Whether each witness is proven to break a requirement all over its cell."""
    if not len(chosen):
        return np.zeros(0, dtype=bool)
    cells = Interval(task.boxes.lo[chosen].T, task.boxes.hi[chosen].T)
    roots = task.regions.roots[chosen]
    paths = enclose_over(task.problem, roots, choices, task.space.rows, cells, deadline)
    return ~_all_hold(task.monitors, paths.hi)


class _CellExamination:
    def __init__(self, task: ParameterTask, deadline: Deadline) -> None:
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
            spread = slopes[..., tame].sum(axis=2)
            is_suspect[tame] = ~_all_hold(task.monitors, batch.paths + spread / 2)
            on_boundary[tame] = ~_all_hold(task.monitors, batch.paths - spread)
            if len(self._problem.varying):
                self._bound_backward(tame, ~on_boundary[tame], batch)
        is_lost = np.zeros(self._count, dtype=bool)
        suspects = np.flatnonzero(is_suspect)
        is_lost[suspects] = _fails_all_over(task, suspects, choices[:, suspects], self._deadline)
        doubted = np.flatnonzero(is_open & ~is_tame & ~is_lost)
        self._check_defined(doubted[:: 1 + len(doubted) // DOUBTED], choices)
        none = SplitAdvice.none(self._problem.basis.factors, self._count)
        scores, jumps, _ = advised(bounding, none, self._gaps(), None, OPTIONS.branching)
        steps, _, outputs, _ = self._problem.objectives(objectives)
        across = slopes[steps, outputs, :, np.arange(self._count)].T
        scores[self._factors] = np.where(on_boundary, across, scores[self._factors])
        witnesses = np.where(is_tame, choices, np.nan)
        return CellFindings(self._is_proven(), is_lost, on_boundary, scores, jumps, witnesses)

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
