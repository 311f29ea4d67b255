"""Looks for the earliest box from which the rest of the horizon is proven: see `bounds.funnel`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.funnel import Funnel, funnels
from symreach.algorithms.branch_and_bound.methods.protocol import Method, Queue
from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.kernel.taylor import meet


@dataclass(frozen=True)
class FunnelSearch(Method):
    least_steps: int = 150
    places: tuple[float, ...] = (0.1, 0.14, 0.18, 0.22, 0.27, 0.35, 0.5)  # of the horizon
    contracted: float = 0.3  # of their greatest spread: where the trajectories are near enough
    room: float = 0.6  # of their spread, on each side

    def applies(self, problem: ReachProblem) -> bool:
        return problem.stages >= self.least_steps and not len(problem.varying)

    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        problem, seen = search.problem, Interval(search.goal.least, search.goal.greatest)
        steps = (np.array(self.places) * problem.stages).astype(int)
        widths = seen.radius[:, : problem.dim]
        moves = ~(widths == widths[0]).all(axis=0)
        is_near = widths[steps] <= self.contracted * widths.max(axis=0)
        if not len(steps := steps[is_near[:, moves].all(axis=1)]) or not np.isfinite(widths).all():
            return
        room = self.room * np.array([widths[k : k + k // 4 + 1].max(axis=0) for k in steps])
        around = seen[steps, : problem.dim] + Interval(-room, room)
        mouths = meet(around, search.partition.bounds[steps, : problem.dim])
        mouths = Interval(mouths.lo.T, mouths.hi.T)
        found = funnels(problem, steps, mouths, search.limits.deadline)
        search.funnel = next((own for own in found if _is_enough(search, own, seen)), None)


def _is_enough(search: Search[Any], funnel: Funnel, seen: Interval) -> bool:
    """Whether its bounds meet the goal, if the earlier ones come down to what was `seen`."""
    later, bounds = search.problem.depths > funnel.step, funnel.bounds
    hoped = Interval(np.where(later, bounds.lo, seen.lo), np.where(later, bounds.hi, seen.hi))
    gaps = search.goal.gaps(hoped[..., None]).reshape(len(later), 2, -1)
    return not ((gaps > 1) & later[:, None]).any()
