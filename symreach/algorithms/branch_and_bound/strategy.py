"""Which method a search applies next. Every choice goes by counts, never by the clock."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.branch_and_bound.methods.cutoff import CutoffTightening
from symreach.algorithms.branch_and_bound.methods.degree import HigherDegree
from symreach.algorithms.branch_and_bound.methods.evolution import Evolution
from symreach.algorithms.branch_and_bound.methods.funnel import FunnelSearch
from symreach.algorithms.branch_and_bound.methods.merging import ClusterMerging, GridMerging
from symreach.algorithms.branch_and_bound.methods.protocol import Method, Queue
from symreach.algorithms.branch_and_bound.methods.slopes import OptimisedSlopes
from symreach.algorithms.branch_and_bound.methods.splitting import Splitting
from symreach.algorithms.branch_and_bound.options import Batching, SearchOptions, Sweeping
from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.propagation.problem import ReachProblem


@dataclass(frozen=True)
class Strategy:
    """A search applies `splitting` whenever it is the turn of none of the three lists."""

    splitting: Method = Splitting()
    # Once, after the first rounds.
    early: tuple[Method, ...] = ()
    # Where jumps keep the bounds open. They take turns.
    at_jumps: tuple[Method, ...] = (ClusterMerging(), Evolution())
    # Once splitting has stalled. The first grid is too coarse to judge the others by.
    when_stalled: tuple[Method, ...] = (
        GridMerging(16, progress=math.inf),
        GridMerging(28),
        OptimisedSlopes(),
        CutoffTightening(),
        Splitting(),
        GridMerging(48),
        GridMerging(84),
        GridMerging(144),
    )

    early_rounds: int = 2
    most_axes: int = 4  # for `at_jumps`; in more, the hulls of pieces have too many vertices
    many_objectives: int = 600  # from so many bounds on, `at_jumps` goes before any splitting
    stall: float = 0.6  # with signals: a round that leaves more than this of the worst gap stalls
    stall_if_merging: float = 0.25  # the same, where there is merging to turn to
    hopeless: float = 1e4  # a fall from a gap above this is no progress to count on
    # A long search has stalled in any case, unless this is set. Then it has only once it is
    # stagnant, with a worst gap of no more than this.
    persists_above: float | None = None
    options: SearchOptions = SearchOptions()


GENERAL = Strategy(early=(HigherDegree(),))
# Without signals, splitting alone mends any region; and a proof needs no bound to be tight.
PROOF_WITHOUT_SIGNALS = Strategy(
    early=(HigherDegree(), FunnelSearch()),
    persists_above=2.0,
    options=SearchOptions(Batching(least_regions=160), Sweeping(ends_when_error_dominates=True)),
)


def strategy_for(problem: ReachProblem, goal: Goal) -> Strategy:
    return GENERAL if len(problem.varying) or goal.wants_all else PROOF_WITHOUT_SIGNALS


class Planner:
    """Follows a strategy through one search."""

    def __init__(self, strategy: Strategy, problem: ReachProblem) -> None:
        self._strategy = strategy
        self._early, self._at_jumps, self._when_stalled = (
            [method for method in methods if method.applies(problem)]
            for methods in (strategy.early, strategy.at_jumps, strategy.when_stalled)
        )
        if len(problem.continuous) + problem.has_instant > strategy.most_axes:
            self._at_jumps = []
        self._can_merge = any(isinstance(method, GridMerging) for method in self._when_stalled)
        many = 2 * problem.stages * problem.outputs >= strategy.many_objectives
        # Ascents cost the square of the steps, and are wasted while jumps are open.
        self.jumps_first = bool(self._at_jumps) and problem.has_jumps and many
        self._in_jumps, self._worst = False, math.inf

    def next(self, search: Search[Any], agenda: Agenda) -> tuple[Method, Queue]:
        """The method, and the queue that it was taken from."""
        at_jump = bool(self._at_jumps) and _is_at_jump(search, agenda)
        is_slow = self._note_progress(search, agenda.worst, at_jump)
        queue: Queue = []
        if self._early and search.rounds > self._strategy.early_rounds and not at_jump:
            queue = self._early
        elif agenda.worst:
            self._in_jumps |= at_jump and (is_slow or search.is_stalled or self.jumps_first)
            if self._in_jumps and self._at_jumps:
                queue = self._at_jumps
            elif search.is_stalled:
                queue = self._when_stalled
        return queue.pop(0) if queue else self._strategy.splitting, queue

    def _note_progress(self, search: Search[Any], worst: float, at_jump: bool) -> bool:
        """Whether the last round gained little. It also decides if splitting has stalled."""
        strategy, before, self._worst = self._strategy, self._worst, worst
        share = strategy.stall_if_merging if self._can_merge or at_jump else strategy.stall
        is_slow = search.rounds > 1 and not worst < share * min(before, strategy.hopeless)
        # Cutoff tightening needs bounds that are already near.
        if is_slow and search.has_signals and (self._can_merge or worst < strategy.hopeless):
            search.is_stalled = True
        persists = (
            strategy.persists_above is not None
            and not at_jump
            and (worst > strategy.persists_above or not search.is_stagnant)
        )
        search.is_stalled |= search.is_long and not persists
        return is_slow


def _is_at_jump(search: Search[Any], agenda: Agenda) -> bool:
    """Whether the region with the worst gap has taken a case, or is to."""
    worst = search.partition.open[[np.where(agenda.extra, 0, agenda.gaps).argmax()]]
    return bool(search.advice.of(worst).has_jump.any() or (worst.cases[:, 0] >= 0).any())
