"""One task: bound a batch of regions, try their worst trajectories, and say how to split them."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.advice import SplitAdvice
from symreach.algorithms.branch_and_bound.bounds.backward import BackwardBounds, Targets
from symreach.algorithms.branch_and_bound.bounds.bounding import Bounding
from symreach.algorithms.branch_and_bound.bounds.cutoff import Effort
from symreach.algorithms.branch_and_bound.bounds.funnel import Funnel
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.branching import advised
from symreach.algorithms.branch_and_bound.falsifier import Falsifier, Tried
from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.branch_and_bound.options import SearchOptions
from symreach.algorithms.falsification.enclosures import enclose
from symreach.algorithms.falsification.trajectories import Batch
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError, enforced, fits, spend

AT_REST = 0.01  # of the way to its cutoff: a smaller move of an objective is not worth a round
CUTOFF_WITHIN = 1000  # the greatest normalised gap that cutoff tightening takes on
NEARLY_CLOSED = 2.0  # a normalised gap that a backward pass is likely to close


@dataclass(frozen=True)
class Task:
    problem: ReachProblem
    regions: Regions
    advice: SplitAdvice  # that of their parents
    goal: Goal
    options: SearchOptions
    order: int
    seed: tuple[int, ...]
    samples: int  # random trajectories to try
    ascents: int  # rounds of local ascent
    cutoffs: int  # bounds to take on in one sweep of cutoff tightening; 0 for none
    validate: bool  # whether a trajectory counts only once it is enclosed
    taped: float = math.inf  # these three are as for `Bounding`
    error_limits: Array | None = None
    funnel: Funnel | None = None


class Examined(NamedTuple):
    regions: Regions  # those that are not empty
    advice: SplitAdvice  # for all of the task's
    goal: Goal


@quietly
def examine(task: Task, deadline: Deadline, grace: float = 0.0) -> Examined:
    """With `grace`, the sweep has so much more time, and keeps the stages that it finishes."""
    limits = task.taped, task.error_limits, task.funnel
    order = max(task.order, task.options.sweeping.free_order(task.problem, len(task.regions)))
    bounding, advice = Bounding(task.problem, task.regions, order, *limits), task.advice
    with enforced(deadline.later(grace)):
        bounding.forward(partial=grace > 0)
        examination = _Examination(task, bounding, deadline)
        with suppress(OutOfBudgetError):  # each bound is proven as it is found
            examination.run()
        goal = examination.goal
        with suppress(OutOfBudgetError):
            spend()
            advice = advised(
                bounding, advice, examination.gaps(), goal.stray, task.options.branching
            )
    return Examined(bounding.regions.without_empty(task.regions.bounds), advice, goal)


class _Examination:
    """Lets the falsifier and the bounds guide each other."""

    def __init__(self, task: Task, bounding: Bounding, deadline: Deadline) -> None:
        self._task, self._bounding, self._deadline, self.goal = task, bounding, deadline, task.goal
        each = (task.problem.stages + 1) * task.problem.transition.layout.variables
        self._size = max(
            task.options.batching.batch_entries // each, 16 if fits(1000 * each) else 2
        )
        window = task.options.falsifying.window_steps
        is_long = task.problem.steps > 2 * window and task.goal.wants_all
        self._window = 2 * task.problem.outputs * window if is_long else self._size
        random = np.random.default_rng(task.seed)
        self._falsifier = Falsifier(bounding, self._size, self._window, random)

    def gaps(self) -> Array:
        """(objectives, regions), normalised."""
        return np.where(self._bounding.empty, 0.0, self.goal.gaps(self._bounding.regions.bounds))

    @property
    def _is_over(self) -> bool:
        return self._deadline.passed or self.goal.is_decided or self.goal.attained.fills_memory

    def run(self) -> None:
        spend()
        task = self._task
        self.goal = self.goal.foreseeing(task.problem, self._deadline)
        if self._bounding.swept.cuts:
            self._bounding.within_cuts(~(self.gaps() <= 1))
        if task.funnel and not task.ascents:  # the whole horizon would cost more than the bounds
            return
        if (tried := self._falsifier.first_batch(self.gaps(), task.samples)) is None:
            return
        self._see(tried)
        if task.problem.basis.degree > 2 and not self.goal.is_decided:
            self._bounding.subdivide(self.gaps() > 1, self.goal.cutoffs)
        if task.ascents:
            # The latest go first. Their trajectories often settle the earlier bounds on the way.
            self._work_on(np.flatnonzero(self.gaps().max(axis=1) > 1)[::-1])

    def _work_on(self, open_: Array) -> None:
        """Ascents, and then backward bounds that are tight where they end, a window at a time."""
        task, count = self._task, min(self._window, self._size)
        repeats = self._window < min(self._size, len(open_)) and len(task.problem.varying)
        open_ = self._without_holes(open_) if repeats else open_
        settled = 0.0  # a gap that ascents could not narrow, so that their repeats will do
        batches = task.options.falsifying.most_batches
        while len(open_) and batches > 0 and not self._is_over:
            objectives, open_, before = open_[:count], open_[count:], self.goal
            batches -= 1
            is_settled = 1 < settled < NEARLY_CLOSED and self.gaps()[objectives].max() <= settled
            best = self._ascend(objectives, 0 if is_settled else task.ascents)
            if repeats and count == self._window and (self.gaps()[open_[: 2 * count]] > 1).any():
                settled = (1 + AT_REST) * self.gaps()[objectives].max()
                self._repeat(best, objectives, before)
            if not self._is_over and (len(task.problem.varying) or task.cutoffs):
                self._bound_backward(objectives, best.batch)
            if len(open_):
                open_, count = open_[self.gaps().max(axis=1)[open_] > 1], min(2 * count, self._size)

    def _without_holes(self, open_: Array) -> Array:
        """With every step of each bound that is open at most steps, so that repeats cover all."""
        is_open = np.zeros(self.goal.attained.values.shape, dtype=bool)
        is_open.flat[open_] = True
        return np.flatnonzero(is_open | (is_open.mean(axis=0) > 0.5))[::-1]

    def _repeat(self, best: Tried, objectives: Array, before: Goal) -> None:
        """Each trajectory kept must be enclosed, so the repeats replace the best if they can."""
        steps = self._task.problem.objectives(objectives).steps
        batch = self._falsifier.repeated(best, objectives, 1 + int(np.ptp(steps)))
        self._see(batch)
        both, left = self.goal, np.count_nonzero(self.gaps() > 1)
        if not self._task.validate:
            self.goal = before.seeing(batch)
            self.goal = self.goal if np.count_nonzero(self.gaps() > 1) <= left else both

    def _ascend(self, objectives: Array, rounds: int) -> Tried:
        """Until each objective has come to rest at its best. The last batch."""
        last, highest = np.full((2, len(objectives)), -np.inf)
        for tried in self._falsifier.ascents(objectives, self.goal, rounds):
            self._see(tried.batch)
            values = self.goal.aim(tried.batch.paths, objectives)[0]
            highest = np.maximum(highest, values)
            margins = (self.goal.cutoffs - self.goal.attained.values.ravel())[objectives]
            left = highest - np.minimum(values, last)
            if self._is_over or (left < AT_REST * margins).all():
                break
            last = values
        return tried

    def _see(self, batch: Batch) -> None:
        if self._task.validate:
            enclosure = enclose(self._task.problem, batch.roots, batch.choices, self._deadline)
            batch = replace(batch, enclosure=enclosure)
        self.goal = self.goal.seeing(batch)

    def _bound_backward(self, objectives: Array, best: Batch) -> None:
        """Each bound that is still open, tight at the best trajectory for it."""
        problem, bounding = self._task.problem, self._bounding
        guides, owners = np.nonzero(
            (self.gaps()[objectives] > 1) & bounding.can_go_back(objectives)
        )
        targets = Targets(objectives[guides], owners, guides)
        each = problem.transition.layout.variables * 20 + problem.stages * (problem.dim + 2)
        batches = 1 + len(guides) * each // self._task.options.batching.batch_entries
        for part in np.array_split(np.arange(len(guides)), batches):
            if self._deadline.passed or not len(part):
                return
            found = bounding.backward(targets.take(part), best.traces)
            if self._task.cutoffs:
                self._cut_off(targets.take(part), found, best)

    def _cut_off(self, targets: Targets, found: BackwardBounds, best: Batch) -> None:
        """The worst first: if they stay open the region has to be split anyway."""
        gaps, count = self.gaps()[targets.objectives, targets.regions], self._task.cutoffs
        near = np.flatnonzero((gaps > 1) & (gaps < CUTOFF_WITHIN))
        near = near[np.argsort(-gaps[near])]
        # A whole root's bounds serve every later region, so there any gain is worth having.
        regions = self._task.regions
        roots = bool((regions.high - regions.low == 2).all()) and not len(regions.cases)
        effort = Effort(self._bounding.order, count, settles=roots)
        for part in np.split(near, [count]):
            if not len(part):
                return
            own, cutoffs = targets.take(part), self.goal.cutoffs[targets.objectives[part]]
            left = self._bounding.cut_off(
                own, found.take(part), cutoffs, effort, best.traces, self._deadline
            )
            if left.mean() > 0.7 if effort.settles else (left <= 0).mean() < 0.3:
                return
