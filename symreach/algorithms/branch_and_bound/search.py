"""The state of a branch and bound, and what any method may do with it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from symreach.algorithms.branch_and_bound.advice import AdviceTable, SplitAdvice
from symreach.algorithms.branch_and_bound.bounds.funnel import Funnel
from symreach.algorithms.branch_and_bound.bounds.partition import Partition
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.tree import Splits
from symreach.algorithms.branch_and_bound.examine import Examined, Task, examine
from symreach.algorithms.branch_and_bound.goals.influence import influence
from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.branch_and_bound.options import SearchOptions
from symreach.algorithms.falsification.enclosures import enclose
from symreach.algorithms.falsification.trajectories import simulate
from symreach.algorithms.limits import Limits
from symreach.algorithms.merging.pieces import Flowpipe
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.workers import WorkerPool
from symreach.common.arrays import Array

AnyGoal = TypeVar("AnyGoal", bound=Goal)
Cause = Literal["time", "memory", "resolution", "rounding", "threshold"]


class Agenda(NamedTuple):
    """For each open region."""

    gaps: Array  # the worst, normalised
    extra: Array  # whether it is open only for its shape, or to prove that it is defined

    @property
    def worst(self) -> float:
        return float(self.gaps[~self.extra].max(initial=0.0))


class Search(Generic[AnyGoal]):
    """`partition` has all that is proven. The rest only guides, and methods may change it."""

    pool: WorkerPool  # while the loop runs

    def __init__(
        self, problem: ReachProblem, goal: AnyGoal, limits: Limits, options: SearchOptions
    ) -> None:
        self.problem, self.goal, self.limits, self.options = problem, goal, limits, options
        self.partition = Partition(problem)
        self.advice = AdviceTable(problem.basis.factors, len(self.partition.open))
        self.flowpipe: Flowpipe | None = None  # the finest that has pieces for each step needed
        self.funnel: Funnel | None = None
        self.has_signals = len(problem.varying) > 0
        self.set_order(options.sweeping.order_for(problem))
        # Regions that may still be made for the sets' shape, and for proving the model defined.
        self.shape_budget = options.branching.shape_rounds * self.free
        self.domain_budget = options.branching.domain_regions
        self.examined = self.rounds = 0
        self.history: list[tuple[int, float]] = []  # the regions examined, and the worst gap
        self.is_stalled = self.cuts_off = self.distrusts_floats = False
        self.stopped_by: Cause | None = None

    def set_order(self, order: int) -> None:
        """A small batch has `free` regions, and a task takes at `most` so many."""
        self.order = order
        self.free, self.most = self.options.batching.sizes(self.problem, order)

    @property
    def is_long(self) -> bool:
        return self.examined > self.options.patience * self.free

    @property
    def is_stagnant(self) -> bool:
        """Whether the last three quarters of a long search left the worst gap about as it was."""
        earlier = [gap for examined, gap in self.history if 4 * examined <= self.examined]
        return len(earlier) > 3 and not self.history[-1][1] < self.options.stagnant * earlier[-1]

    def gaps(self) -> Array:
        """Of each objective over all regions."""
        bounds = self.partition.bounds
        return self.goal.under(bounds).gaps(bounds[..., None])[:, 0]

    def agenda(self) -> Agenda:
        """Close the regions that need no more, and say why the others are open."""
        self.goal, regions = self.goal.under(self.partition.bounds), self.partition.open
        gaps, advice = self.goal.gaps(regions.bounds).max(axis=0), self.advice.of(regions)
        loose, splittable = gaps > 1, advice.can_split(regions)
        self._refuse_poles(~splittable & regions.maybe_undefined & np.isinf(gaps))
        if (loose & ~splittable).any():
            self.stopped_by = "resolution"
        wish = advice.stray * (self.shape_budget > 0)
        wish = np.maximum(wish, 2.0 * regions.maybe_undefined * (self.domain_budget > 0))
        gaps = np.where(loose, gaps, np.where(wish > 1, 2 - 1 / wish, 0.0))
        stay = (gaps > 1) & splittable
        self.partition.close(~stay)
        return Agenda(gaps[stay], ~loose[stay])

    def _refuse_poles(self, specks: Array) -> None:
        """A region as small as floats allow that is still unbounded has a pole within rounding."""
        problem = self.problem
        if specks.any() and problem.tracks_signals:
            speck = self.partition.open[specks][:1]
            step, node = speck.domain_violation[:, 0].tolist()
            if node >= 0 and problem.stage(step).requirement(step, node):
                others = problem.exogenous.values(speck.low[problem.choices_at(step)])
                inputs = np.vstack([speck.bounds.mid[step, : problem.dim], others])[:, 0]
                how = "comes within rounding of breaking that"
                raise problem.stage(step).undefined(step, node, inputs, how)

    def tasks(self, regions: Regions, advice: SplitAdvice) -> list[Task]:
        """One more round, which examines these regions."""
        self.rounds, self.examined = self.rounds + 1, self.examined + len(regions)
        count, falsifying = max(1, -(-len(regions) // self.most)), self.options.falsifying
        if len(regions) > 4 * self.free:
            count += count % 2  # so that two workers are both busy
        parts = np.array_split(np.arange(len(regions)), min(count, len(regions)) or 1)
        is_first = self.rounds == 1
        task = partial(
            Task,
            problem=self.problem,
            goal=self.goal,
            options=self.options,
            order=self.order,
            samples=falsifying.first_samples if is_first else falsifying.samples * self.has_signals,
            ascents=falsifying.ascents * (self.has_signals or self.is_stalled),
            cutoffs=min(self.most, 4 * self.free) * self.cuts_off,
            validate=self.distrusts_floats,
            taped=math.inf
            if is_first
            else self.options.batching.taped(self.problem, len(parts[0])),
            error_limits=None if is_first else self._error_limits(),
            funnel=self.funnel,
        )
        return [
            task(
                regions=regions[own],
                advice=advice.take(own),
                seed=(self.limits.seed, self.rounds, i),
            )
            for i, own in enumerate(parts)
        ]

    def examine(self, tasks: list[Task]) -> list[Examined]:
        return self.learn(tasks, list(self.pool.run(examine, tasks)))

    def learn(self, tasks: list[Task], results: list[Examined | None]) -> list[Examined]:
        """A task that was not done keeps the bounds and the advice that it came with."""
        for found in filter(None, results):
            self.goal = self.goal.joined(found.goal)
        pairs = zip(tasks, results, strict=True)
        return [found or Examined(task.regions, task.advice, task.goal) for task, found in pairs]

    def refine(
        self, chosen: Array, tasks: list[Task], found: list[Examined], splits: Splits | None = None
    ) -> None:
        """Put what these tasks found in place of the chosen open regions."""
        for task, own in zip(tasks, found, strict=True):
            self.advice.store(task.regions.nodes, own.advice)
        self.partition.refine(chosen, [own.regions for own in found], splits)

    def examine_roots(self, samples: int) -> None:
        """All trajectories afresh, under the bounds known by now."""
        roots = Regions.roots_of(self.problem).within(self.partition.bounds)
        tasks = self.tasks(roots, SplitAdvice.none(self.problem.basis.factors, len(roots)))
        found = self.examine([replace(task, samples=samples) for task in tasks])
        self.partition.prove(Regions.join([own.regions for own in found]).hull)

    def try_trajectories(self, roots: Array, choices: Array) -> None:
        problem, deadline = self.problem, self.limits.deadline
        entries = (problem.steps + 1) * problem.outputs
        size = max(16, self.options.batching.batch_entries // entries)
        for first in range(0, len(roots), size):
            if deadline.passed or self.goal.is_decided:
                return
            part = roots[first : first + size], choices[:, first : first + size]
            batch = simulate(problem, *part)
            if self.distrusts_floats:
                batch.enclosure = enclose(problem, *part, deadline)
            self.goal = self.goal.seeing(batch)

    @cached_property
    def _influence(self) -> Array | None:
        return influence(self.problem)

    def _error_limits(self) -> Array | None:
        """The range seen of each state; infinite if it hardly moves, for its size or that of its
        terms. It grows in the end, since there are errors that no split removes."""
        sweeping, n = self.options.sweeping, self.problem.dim
        if not sweeping.ends_when_error_dominates:
            return None
        ranges = (self.goal.greatest - self.goal.least).max(axis=0)[:n]
        sizes = np.abs(self.goal.attained.values).max(axis=(0, 1))[:n]
        if self._influence is not None:
            sizes = np.fmax(sizes, sweeping.still * self._influence[:n, :n] @ sizes)
        growth = 4.0 ** min(max(0, self.rounds - self.options.patience), 100)
        return np.where(ranges > sweeping.still * sizes, growth * ranges, np.inf)
