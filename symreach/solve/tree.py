"""Branch and bound over the binaries. Every discarded branch has a certificate."""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from symreach.arrays import Array
from symreach.deadline import Deadline
from symreach.solve.linear import LinearProgram
from symreach.solve.problem import Problem

GAP = 1e-9  # of the objective's range: closer than this counts as optimal
WHOLE = 1e-9
PROPAGATE_ABOVE = 4  # binaries; with fewer, the LP alone is faster


class Branch(NamedTuple):
    """The variables' ranges; a binary is decided where its two ends agree."""

    lower: Array
    upper: Array


class Outcome(NamedTuple):
    bound: float
    attained: float  # by a feasible point; -inf if none was found
    optimal: bool


class Tree:
    def __init__(self, problem: Problem) -> None:
        self.relaxation = LinearProgram(problem)
        self.problem = problem = self.relaxation.problem
        self.binary = (
            np.zeros(len(problem.lower), bool) if problem.binary is None else problem.binary
        )
        self.root = Branch(problem.lower, problem.upper)
        self._group_of = {j: group for group in problem.one_hot_groups for j in group.tolist()}
        self._nothing = np.zeros(len(problem.lower))

    def undecided(self, branch: Branch) -> Array:
        return np.flatnonzero(self.binary & (branch.lower < branch.upper))

    def narrow(self, branch: Branch) -> Branch | None:
        ranges = self.problem.propagate(*branch)
        return ranges and Branch(*ranges)

    def _solve(self, objective: Array, branch: Branch) -> tuple[float, Array | None]:
        # Only the binaries' limits go to the solver: the others are implied, and slow to send.
        lower = np.where(self.binary, branch.lower, self.root.lower)
        upper = np.where(self.binary, branch.upper, self.root.upper)
        return self.relaxation.maximise(objective, lower, upper)

    def split(self, branch: Branch, variable: int, point: Array | None = None) -> list[Branch]:
        """Two branches. A one-hot group is halved, at `point`'s centre of mass if given."""
        group = self._group_of.get(variable, np.array([variable]))
        group = group[branch.upper[group] > 0]
        first, second = (Branch(branch.lower.copy(), branch.upper.copy()) for _ in range(2))
        if len(group) < 2 or branch.lower[group].any():
            first.upper[variable], second.lower[variable] = 0.0, 1.0
            return [first, second]
        cut = len(group) // 2
        if point is not None:
            cut = int(np.clip(point[group] @ np.arange(len(group)), 0, len(group) - 2)) + 1
        first.upper[group[cut:]] = second.upper[group[:cut]] = 0.0
        return [first, second]

    def maximise(self, objective: Array, deadline: Deadline, most_nodes: float) -> Outcome:
        """Best first, then deepest first."""
        gap = GAP * np.abs(objective) @ (self.root.upper - self.root.lower)
        attained = closed = -np.inf
        order = count()
        heap: list[tuple[float, int, Branch, int, Array]] = []
        fresh, ceiling = [self.root], np.inf
        for nodes in count():
            for candidate in fresh:
                many = nodes > 0 and self.binary.sum() > PROPAGATE_ABOVE
                branch = self.narrow(candidate) if many else candidate
                bound, point = self._solve(objective, branch) if branch else (-np.inf, None)
                if branch is None or point is None:
                    continue
                bound, open_ = min(bound, ceiling), self.undecided(branch)
                fractional = open_[np.abs(point[open_] - 0.5) < 0.5 - WHOLE]
                if len(fractional):
                    heapq.heappush(heap, (-bound, -next(order), branch, int(fractional[0]), point))
                else:
                    attained, closed = max(attained, float(objective @ point)), max(closed, bound)
            best = -heap[0][0] if heap else -np.inf
            if best <= attained + gap or nodes >= most_nodes or deadline.passed:
                break
            _, _, branch, variable, point = heapq.heappop(heap)
            fresh, ceiling = self.split(branch, variable, point), best
        bound = max(best, closed)
        return Outcome(bound, attained, best <= attained + gap)

    def walk(
        self,
        pending: deque[Branch],
        deadline: Deadline,
        skip: Callable[[Branch], bool] | None = None,
    ) -> Iterator[Branch]:
        """The feasible choices of all binaries, depth first. Unvisited ones stay in `pending`."""
        while pending and not deadline.passed:
            branch = self.narrow(pending.pop())
            if branch and not (skip and skip(branch)) and self.is_feasible(branch):
                open_ = self.undecided(branch)
                if len(open_):
                    pending.extend(reversed(self.split(branch, int(open_[0]))))
                else:
                    yield branch

    def is_feasible(self, branch: Branch) -> bool:
        return self._solve(self._nothing, branch)[1] is not None

    def frontier(self, limit: int, deadline: Deadline) -> list[Branch]:
        """At most `limit` branches that between them hold every solution."""
        pending = deque([self.root] if self.is_feasible(self.root) else [])
        leaves: list[Branch] = []
        while pending and len(pending) + len(leaves) < limit and not deadline.passed:
            branch = pending.popleft()
            open_ = self.undecided(branch)
            if len(open_):
                halves = map(self.narrow, self.split(branch, int(open_[0])))
                pending.extend(half for half in halves if half and self.is_feasible(half))
            else:
                leaves.append(branch)
        return [*leaves, *pending]

    def dive(self, random: np.random.Generator, deadline: Deadline) -> Branch | None:
        """One feasible choice of all binaries, at random."""
        pending = deque([self.root])
        while pending and not deadline.passed:
            branch = self.narrow(pending.pop())
            if branch and self.is_feasible(branch):
                open_ = self.undecided(branch)
                if not len(open_):
                    return branch
                pending.extend(self.split(branch, int(open_[0]))[:: random.choice([-1, 1])])
        return None

    def used(self, deadline: Deadline) -> Branch | None:
        """The root with each binary decided that takes one value in every solution.

        When time runs out, fewer are decided. None if there is no solution.
        """
        root = self._probe(deadline)
        if root is None:
            return None
        lower, upper = np.ones_like(root.lower), np.zeros_like(root.upper)

        def nothing_new(branch: Branch) -> bool:
            return not (self.binary & ((branch.lower < lower) | (branch.upper > upper))).any()

        pending, found = deque([root]), False
        for branch in self.walk(pending, deadline, nothing_new if self.binary.any() else None):
            lower, upper, found = (
                np.minimum(lower, branch.lower),
                np.maximum(upper, branch.upper),
                True,
            )
        for branch in pending:
            lower, upper, found = (
                np.minimum(lower, branch.lower),
                np.maximum(upper, branch.upper),
                True,
            )
        if not found:
            return None
        return Branch(
            np.where(self.binary, lower, self.root.lower),
            np.where(self.binary, upper, self.root.upper),
        )

    def _probe(self, deadline: Deadline) -> Branch | None:
        """Try each value of each binary alone."""
        root = self.narrow(self.root)
        for variable in np.flatnonzero(self.binary).tolist():
            for value in (1.0, 0.0):
                if root is None or deadline.passed or root.lower[variable] == root.upper[variable]:
                    break
                trial = Branch(root.lower.copy(), root.upper.copy())
                trial.lower[variable] = trial.upper[variable] = value
                narrowed = self.narrow(trial)
                if not (narrowed and self.is_feasible(narrowed)):
                    trial.lower[variable] = trial.upper[variable] = 1 - value
                    root = self.narrow(trial)
        return root
