"""Bounds all trajectories at once, as convex pieces: see `algorithms.merging`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.methods.protocol import GrowingMethod, Method, Queue
from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.falsification.extremes import LONG
from symreach.algorithms.merging.grouping import by_clusters, by_grid
from symreach.algorithms.merging.options import Resolution, driving_axes, signals_in_parts
from symreach.algorithms.merging.pieces import Flowpipe
from symreach.algorithms.merging.sweep import MergedSweep
from symreach.algorithms.propagation.problem import ReachProblem

SETTLING = 4  # times the last open step: how long the shape of a transient is followed


@dataclass(frozen=True)
class GridMerging(Method):
    """For signals that make trajectories forget their start: pieces are merged on a grid."""

    cells: int  # along each axis
    progress: float = 0.85  # if it leaves more of the gap, no finer grid is tried

    def applies(self, problem: ReachProblem) -> bool:
        return len(driving_axes(problem, 2)) + problem.has_instant <= 2

    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        axes, curved = driving_axes(search.problem, 2), signals_in_parts(search.problem)
        parts = max(1, math.floor(round((self.cells / 8) ** (1 / max(1, len(curved))), 6)))
        side = self.cells if len(axes) > 1 else 8 * self.cells
        _sweep(search, Resolution(axes, partial(by_grid, side), parts))
        if not (left := search.agenda().worst) < self.progress * agenda.worst:
            queue[:] = [method for method in queue if not isinstance(method, GridMerging)]
        if left:
            search.examine_roots(32 * self.cells)


@dataclass(frozen=True)
class ClusterMerging(GrowingMethod):
    """For jumps: pieces are cut at the guards, and merged only when they are too many."""

    pieces_in_plane: int = 96  # at first
    pieces_in_space: int = 24

    def attempt(self, search: Search[Any], size: int) -> bool:
        axes = search.problem.continuous
        budget = size * (self.pieces_in_space if len(axes) > 2 else self.pieces_in_plane)
        flowpipe, is_whole = _sweep(search, Resolution(axes, partial(by_clusters, budget)))
        return is_whole and self.growth * flowpipe.nbytes < search.limits.memory


def _sweep(search: Search[Any], resolution: Resolution) -> tuple[Flowpipe, bool]:
    """Also whether it came to the last step needed."""
    problem, last = search.problem, _last_needed(search)
    sweep = MergedSweep(problem, search.partition.bounds, resolution)
    flowpipe = sweep.run(search.limits.deadline, last)
    search.partition.prove(flowpipe.bounds)
    if len(flowpipe.pieces) > last:
        search.flowpipe = flowpipe
    if len(flowpipe.pieces) > problem.steps:
        search.shape_budget = 0
    return flowpipe, flowpipe.steps_done == last


def _last_needed(search: Search[Any]) -> int:
    """Of the steps. A long horizon need not be merged far past a transient that is open."""
    steps = search.problem.steps
    last = search.problem.objectives(np.flatnonzero(search.gaps() > 1)).depths.max(initial=0)
    if steps <= LONG or not last:
        return steps
    kept = len(search.flowpipe.pieces) - 1 if search.flowpipe else 0
    return min(steps, max(kept, SETTLING * int(last)))
