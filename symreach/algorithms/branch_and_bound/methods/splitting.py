"""Splits the regions with the worst gaps, each into as many parts as its gap calls for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.advice import SplitAdvice
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.methods.protocol import Method, Queue
from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.propagation.initial import NARROWEST
from symreach.common.arrays import Array


@dataclass(frozen=True)
class Splitting(Method):
    round_tasks: int = 8  # in one round
    score_decay: float = 2.6  # what halving a factor does to the error that is due to it
    # With signals each region costs a backward pass for every bound, and so counts as this many.
    signal_cost: int = 8

    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        most = max(1, self.round_tasks * search.most // 2)
        chosen = np.sort(np.argsort(-agenda.gaps, kind="stable")[:most])
        parents, extra = search.partition.open[chosen], agenda.extra[chosen]
        advice = search.advice.of(parents)
        excess = np.where(extra, np.maximum(advice.stray, 2.0), agenda.gaps[chosen])
        parts = self.parts_for(parents, advice, self._halvings(search, excess))
        splits = search.partition.tree.proposed(parents, parts, advice.jumps)
        children, parent = splits.children_of(parents)
        search.shape_budget -= int((extra[parent] & ~children.maybe_undefined).sum())
        search.domain_budget -= int((extra[parent] & children.maybe_undefined).sum())
        tasks = search.tasks(children, advice.take(parent))
        search.refine(chosen, tasks, search.examine(tasks), splits)

    def parts_for(self, regions: Regions, advice: SplitAdvice, halvings: Array) -> Array:
        """Into how many parts to cut each factor. Splitting a jump counts as one halving."""
        scores, columns = advice.scores.copy(), np.arange(len(regions))
        widths, parts = (regions.high - regions.low)[: len(scores)], np.ones(scores.shape, int)
        for done in range(int(halvings.max()) if len(scores) else 0):
            scores[widths <= NARROWEST * parts] = 0.0
            best = scores.argmax(axis=0)
            more = (done + advice.has_jump < halvings) & (scores[best, columns] > 0)
            parts[best[more], columns[more]] *= 2
            scores[best, columns] /= self.score_decay
        return parts

    def _halvings(self, search: Search[Any], excess: Array) -> Array:
        """As many as would close each gap, while the children cost no more than their parents."""
        free = search.options.batching.cheap(search.problem, search.order)
        free = min(free, search.free) / (self.signal_cost if search.has_signals else 1)
        room = int(np.log2(max(2.0, free / len(excess))))
        axes = min(search.problem.basis.factors, 3)
        wanted = np.ceil(np.log2(np.minimum(2 * excess, 1e6)) * 0.5 * axes)
        return np.clip(wanted, 1, max(room, 1)).astype(int)
