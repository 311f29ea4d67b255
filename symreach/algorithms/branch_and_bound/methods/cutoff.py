"""Turns on cutoff tightening, for bounds that disturbances keep open: see `bounds.cutoff`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from symreach.algorithms.branch_and_bound.methods.protocol import Method, Queue
from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.propagation.problem import ReachProblem


@dataclass(frozen=True)
class CutoffTightening(Method):
    most_generators: int = 160  # in all, up to which it raises the order fourfold
    samples: int = 512  # random trajectories, to find good cutoffs
    progress: float = 0.6  # if it leaves less of the gap, it goes again: the caps are thinner then

    def applies(self, problem: ReachProblem) -> bool:
        """A backward bound is of second order, and would be looser than the models."""
        return problem.basis.degree == 2

    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        search.cuts_off = True
        highest = min(4 * search.order, self.most_generators // search.problem.dim)
        search.set_order(max(search.order, highest))
        search.examine_roots(self.samples)
        if search.agenda().worst < self.progress * agenda.worst:
            queue.insert(0, self)
