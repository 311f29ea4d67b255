"""Raises the degree of the Taylor models, where splitting many factors has proven slow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from symreach.algorithms.branch_and_bound.methods.protocol import Method, Queue
from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.propagation.problem import ReachProblem


@dataclass(frozen=True)
class HigherDegree(Method):
    """Halving f factors costs 2^f regions, and one more degree about f / 3 times the columns."""

    most_columns: int = 400
    least_gap: float = 10.0  # a smaller one is closed sooner by splitting

    def applies(self, problem: ReachProblem) -> bool:
        return self._raised(problem).basis.degree > problem.basis.degree

    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        if agenda.worst > self.least_gap:
            search.problem, before = self._raised(search.problem), search.free
            search.set_order(2 * search.order)
            search.shape_budget = search.shape_budget * search.free // before

    def _raised(self, problem: ReachProblem) -> ReachProblem:
        return replace(problem, most_columns=self.most_columns)
