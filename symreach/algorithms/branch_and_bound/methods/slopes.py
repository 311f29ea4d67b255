"""Optimised slopes in backward bounds, for saturated and disturbed maps: see `bounds.slopes`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from symreach.algorithms.branch_and_bound.bounds.stepwise import StepwiseSweep, kinks_of
from symreach.algorithms.branch_and_bound.methods.protocol import Method, Queue
from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.budget import fits
from symreach.dynamics.map import Map


@dataclass(frozen=True)
class OptimisedSlopes(Method):
    rounds: int = 4  # gradient steps for each bound
    most_work: float = 5e8  # in values that its backward passes go through
    least_gap: float = 10.0  # a smaller one is closed sooner by cutoffs

    def applies(self, problem: ReachProblem) -> bool:
        step, layout = problem.transition, problem.transition.layout
        if not (isinstance(step, Map) and layout.is_total and len(problem.varying)):
            return False
        kinks = len(kinks_of(step.schedule.code))
        values = 2 * (kinks + problem.outputs) * problem.steps * layout.variables
        is_affordable = values * problem.steps / 2 * self.rounds <= self.most_work
        return kinks > 0 and is_affordable and fits(32 * values)

    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        step = search.problem.transition
        if agenda.worst > self.least_gap and isinstance(step, Map):
            sweep = StepwiseSweep(search.problem, step, search.partition.bounds, self.rounds)
            search.partition.prove(sweep.run(search.order))
