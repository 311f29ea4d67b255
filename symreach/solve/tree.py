"""Branch and bound over the binaries. Every discarded branch has a certificate."""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.duality import LinearSystem
from symreach.solve.branching import Branching
from symreach.solve.linear import LinearProgram

GAP = 1e-9  # of the objective's range: closer than this counts as optimal
WHOLE = 1e-9  # a binary this near 0 or 1 is not split on; its bound still counts
FULL_GAIN = 0.1  # of the objective's range: a bound that falls so far is as good as none
PROPAGATE_ABOVE = 4  # binaries; with fewer, the LP alone is faster
MOST_LEVELS = 8  # of splits between two LPs, in a search for any solution


class Subproblem(NamedTuple):
    """The variables' ranges; a binary is decided where its two ends agree."""

    lower: Array
    upper: Array


class Outcome(NamedTuple):
    bound: float
    attained: float  # by a feasible point; -inf if none was found
    optimal: bool


class CertifiedSearch:
    def __init__(self, problem: LinearSystem) -> None:
        self.relaxation = LinearProgram(problem)
        self.problem = problem = self.relaxation.problem
        self.binary = (
            np.zeros(len(problem.lower), bool) if problem.binary is None else problem.binary
        )
        self.root = Subproblem(problem.lower, problem.upper)
        self._group_of = {j: group for group in problem.one_hot_groups for j in group.tolist()}
        # Any objective tests feasibility; one without ties keeps the dual simplex from stalling.
        self._arbitrary = np.cos(np.arange(len(problem.lower)) ** 2.0)
        self._branching = Branching(len(problem.lower), problem.one_hot_groups)

    def undecided(self, branch: Subproblem) -> Array:
        return np.flatnonzero(self.binary & (branch.lower < branch.upper))

    def _fractional(self, branch: Subproblem, point: Array) -> Array:
        open_ = self.undecided(branch)
        return open_[np.abs(point[open_] - 0.5) < 0.5 - WHOLE]

    def narrow(self, branch: Subproblem) -> Subproblem | None:
        ranges = self.problem.propagate(*branch)
        return ranges and Subproblem(*ranges)

    def _solve(self, objective: Array, branch: Subproblem) -> tuple[float, Array | None]:
        # Only the binaries' limits go to the solver: the others are implied, and slow to send.
        lower = np.where(self.binary, branch.lower, self.root.lower)
        upper = np.where(self.binary, branch.upper, self.root.upper)
        return self.relaxation.maximise(objective, lower, upper)

    def split(
        self, branch: Subproblem, variable: int, point: Array | None = None
    ) -> list[Subproblem]:
        """Two branches. A one-hot group is halved, at `point`'s centre of mass if given."""
        group = self._group_of.get(variable, np.array([variable]))
        group = group[branch.upper[group] > 0]
        first, second = (Subproblem(branch.lower.copy(), branch.upper.copy()) for _ in range(2))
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
        if not objective.any():
            return self._any_solution(deadline, most_nodes)
        span = np.abs(objective) @ (self.root.upper - self.root.lower)
        attained = closed = -np.inf
        order = count()
        heap: list[tuple[float, int, Subproblem, Array, Array]] = []
        fresh, ceiling, variable = [self.root], np.inf, -1
        for nodes in count():
            for candidate in fresh:
                many = nodes > 0 and self.binary.sum() > PROPAGATE_ABOVE
                branch = self.narrow(candidate) if many else candidate
                bound, point = self._solve(objective, branch) if branch else (-np.inf, None)
                bound = min(bound, ceiling)
                if nodes:
                    drop, full = ceiling - bound, FULL_GAIN * span
                    self._branching.learn(
                        variable, drop / full if drop < full else 1.0 * (drop > 0)
                    )
                if branch is None or point is None:
                    continue
                if len(fractional := self._fractional(branch, point)):
                    heapq.heappush(heap, (-bound, -next(order), branch, fractional, point))
                else:
                    attained, closed = max(attained, float(objective @ point)), max(closed, bound)
            best = -heap[0][0] if heap else -np.inf
            if (optimal := best <= attained + GAP * span) or nodes >= most_nodes or deadline.passed:
                break
            _, _, branch, fractional, point = heapq.heappop(heap)
            variable = self._branching.choose(fractional)
            fresh, ceiling = self.split(branch, variable, point), best
        return Outcome(max(best, closed), attained, bool(optimal))

    def _any_solution(self, deadline: Deadline, most_nodes: float) -> Outcome:
        """Depth first. An LP costs far more than propagation, so LPs thin out until one prunes."""
        pending, stride, nodes = [(self.root, -1, 1)], 1, 0
        while pending:
            candidate, variable, levels = pending.pop()
            branch = self.narrow(candidate)
            if branch and (levels >= stride or not len(self.undecided(branch))):
                point, levels = self._solve(self._arbitrary, branch)[1], 0
                if point is None:
                    branch, stride = None, max(stride // 2, 1)
                elif len(self._fractional(branch, point)):
                    stride = min(2 * stride, MOST_LEVELS)
                else:
                    return Outcome(0.0, 0.0, True)
            if nodes:
                self._branching.learn(variable, float(branch is None))
            if branch:
                if nodes >= most_nodes or deadline.passed:
                    return Outcome(0.0, -np.inf, False)
                variable, nodes = self._branching.choose(self.undecided(branch)), nodes + 1
                pending += [(half, variable, levels + 1) for half in self.split(branch, variable)]
        return Outcome(-np.inf, -np.inf, True)

    def feasible(self, branch: Subproblem | None) -> list[Subproblem]:
        """The branch, narrowed; or nothing if it is proven to have no solution."""
        branch = branch and self.narrow(branch)
        return [branch] if branch and self._solve(self._arbitrary, branch)[1] is not None else []

    def _halves(self, branch: Subproblem) -> list[Subproblem]:
        """Those that are feasible."""
        variable, kept = self._branching.choose(self.undecided(branch)), []
        for half in self.split(branch, variable):
            kept += (found := self.feasible(half))
            self._branching.learn(variable, 1.0 - len(found))
        return kept

    def walk(
        self,
        pending: list[Subproblem],
        deadline: Deadline,
        wanted: Callable[[list[Subproblem]], list[Subproblem]] = lambda branches: branches[::-1],
        patience: float = np.inf,
    ) -> Iterator[Subproblem]:
        """The feasible choices of all binaries, depth first. Unvisited ones stay in `pending`.

        `pending` starts with feasible branches. Of two halves, the last `wanted` is visited first.
        It stops after `patience` splits without a solution.
        """
        idle = 0
        while pending and idle < patience and not deadline.passed:
            for branch in wanted([pending.pop()]):
                if len(self.undecided(branch)):
                    pending += wanted(self._halves(branch))
                    idle += 1
                else:
                    idle = 0
                    yield branch

    def frontier(self, limit: int, deadline: Deadline) -> list[Subproblem]:
        """At most `limit` branches that between them hold every solution."""
        pending, leaves = deque(self.feasible(self.root)), list[Subproblem]()
        while pending and len(pending) + len(leaves) < limit and not deadline.passed:
            branch = pending.popleft()
            if len(self.undecided(branch)):
                pending.extend(self._halves(branch))
            else:
                leaves.append(branch)
        return [*leaves, *pending]

    def dive(self, random: np.random.Generator, deadline: Deadline) -> Subproblem | None:
        """One feasible choice of all binaries, at random."""
        leaves = self.walk(
            self.feasible(self.root), deadline, lambda halves: halves[:: random.choice([-1, 1])]
        )
        return next(leaves, None)
