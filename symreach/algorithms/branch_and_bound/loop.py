"""The loop of a branch and bound: close the regions that need no more, and work on the others."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Generic

import numpy as np

from symreach.algorithms.branch_and_bound.examine import Examined, examine
from symreach.algorithms.branch_and_bound.search import AnyGoal, Cause, Search
from symreach.algorithms.branch_and_bound.strategy import Planner, Strategy, strategy_for
from symreach.algorithms.limits import GRACE, LAST_GRACE, Limits
from symreach.algorithms.progress import Progress
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import quietly
from symreach.common.budget import OutOfBudgetError


class BranchAndBound(Generic[AnyGoal]):
    def __init__(
        self, problem: ReachProblem, goal: AnyGoal, limits: Limits, strategy: Strategy | None = None
    ) -> None:
        strategy = strategy or strategy_for(problem, goal)
        self.search = Search(problem, goal, limits, strategy.options)
        self._planner, self._last_region = Planner(strategy, problem), math.inf

    @quietly
    def run(self, rounds: float = math.inf) -> bool:
        """Until the goal is met or decided, or a limit is reached; False if it has only paused
        after so many rounds. It can be called again."""
        search = self.search
        search.pool = search.limits.pool()
        with search.pool, Progress(search.limits.progress) as progress, self._until_spent():
            if not search.examined:
                self._first_sweep()
            while not search.goal.is_decided and len((agenda := search.agenda()).gaps):
                if (rounds := rounds - 1) < 0:
                    return False
                search.history.append((search.examined, agenda.worst))
                progress.show(agenda.gaps.max(), search.examined)
                if cause := self._limit_reached():
                    search.stopped_by = cause
                    break
                method, queue = self._planner.next(search, agenda)
                method.run(search, agenda, queue)
        return True

    @quietly
    def keep_time_for_a_sweep(self) -> None:
        """Take the first sweep now, and end so early that another fits in after the search."""
        deadline = self.search.limits.deadline
        before = deadline.remaining
        with self._until_spent():
            self._first_sweep()
        if before < math.inf:
            needed = before - deadline.remaining - LAST_GRACE
            earlier = deadline.later(-min(max(needed, 0.0), deadline.remaining / 2))
            self.search.limits = replace(self.search.limits, deadline=earlier)

    def distrust_floats(self) -> None:
        """Open all regions again; from now on a trajectory counts only once it is enclosed.

        That costs more and may never help, so it gets only a share of the work.
        """
        search = self.search
        search.partition.reopen()
        search.distrusts_floats = True
        self._last_region = 2 * search.examined + search.options.patience * search.free

    @contextmanager
    def _until_spent(self) -> Iterator[None]:
        try:
            with self.search.limits.enforced():
                yield
        except OutOfBudgetError as error:
            self.search.stopped_by = error.cause

    def _limit_reached(self) -> Cause | None:
        search, partition = self.search, self.search.partition
        if search.limits.deadline.passed:
            return "time"
        held = partition.nbytes + search.advice.nbytes
        if held > search.limits.memory / 4 or search.goal.attained.fills_memory:
            return "memory"
        if search.examined > search.options.most_regions:
            return "resolution"
        if search.is_long and search.goal.is_tied(partition.open.bounds):
            return "threshold"
        return "rounding" if search.examined > self._last_region else None

    def _first_sweep(self) -> None:
        """It may pass the time limit a little, so that there is something to return."""
        search, roots = self.search, self.search.partition.open
        tasks = search.tasks(roots, search.advice.of(roots))
        if self._planner.jumps_first:
            tasks = [replace(task, ascents=0) for task in tasks]
        results: list[Examined | None] = [None] * len(tasks)
        with self._until_spent():
            for i, task in enumerate(tasks):
                results[i] = examine(task, search.limits.deadline, GRACE)
        search.refine(np.arange(len(roots)), tasks, search.learn(tasks, results))
        if not np.isfinite(search.goal.attained.values).any():  # so that there is a check on it
            random = np.random.default_rng(search.limits.seed)
            drawn = random.integers(len(roots), size=8)
            corners = np.sign(random.random((search.problem.choices, len(drawn))) - 0.5)
            search.try_trajectories(drawn, corners)
