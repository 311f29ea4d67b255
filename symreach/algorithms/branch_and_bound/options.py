"""The settings that all methods of a search share. None of them can make a result unsound.

Work is counted in array entries and in regions, never in seconds, so that runs repeat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from symreach.algorithms.propagation.problem import ReachProblem

VALUE_ENTRIES = 150  # columns that cost as much as the range and the local model of one value


@dataclass(frozen=True)
class Batching:
    """How many regions, or trajectories, go in one task."""

    call_entries: int = 150_000  # that compiled loops get through while Python prepares one step
    free_entries: int = 24_000  # in one step's table: a search counts its work in such batches
    task_entries: int = 250_000  # in one step's table
    record_entries: int = 10_000_000  # that a task may keep of all its steps
    batch_entries: int = 4_000_000  # of one batch of trajectories or backward bounds
    least_regions: int = 1  # in a task, which then keeps the tapes of fewer steps

    def sizes(self, problem: ReachProblem, order: int) -> tuple[int, int]:
        """How many regions make a small batch, and how many one task should take."""
        layout, least = problem.transition.layout, self.least_regions
        table = layout.variables * _columns(problem, order) / (layout.depth + 1)
        by_record = self.record_entries / ((problem.stages + 1) * _tape_entries(problem))
        by_table = self.task_entries / table
        most = max(1, int(min(max(by_table, min(least, 4 * by_table)), max(least, by_record))))
        return min(most, max(2, int(self.free_entries / table))), most

    def cheap(self, problem: ReachProblem, order: int) -> float:
        """How many regions cost no more than the calls of a sweep."""
        layout = problem.transition.layout
        each = (layout.variables + layout.repeated) * (_columns(problem, order) + VALUE_ENTRIES)
        return self.call_entries * (1 if layout.is_formula else 3) / each

    def taped(self, problem: ReachProblem, regions: int) -> float:
        """The stages whose tapes a task of so many regions keeps."""
        if self.least_regions == 1:
            return math.inf
        return max(1, self.record_entries // (_tape_entries(problem) * max(1, regions)))


def _columns(problem: ReachProblem, order: int) -> int:
    """About so many, in the models of one step."""
    return problem.basis.width + (order + 1) * problem.dim + problem.transition.layout.nodes // 2


def _tape_entries(problem: ReachProblem) -> int:
    """Of one step of one region."""
    layout, basis = problem.transition.layout, problem.basis
    return layout.nodes * (24 + 2 * basis.factors) + problem.outputs * (5 * basis.width + 20)


@dataclass(frozen=True)
class Sweeping:
    order: int = 4  # generators kept for each state
    order_with_signals: int = 12
    flow_generators: int = 64  # in all, up to which a flow has four times the order
    order_with_network: int = 6  # for a flow whose law takes most of the work, column by column
    network_nodes: int = 100
    free_generators: int = 160  # over all regions of a task: so many cost next to nothing
    # Whether a region's sweep ends once its error is larger than the range of real trajectories.
    # That pays where splitting alone mends any region.
    ends_when_error_dominates: bool = False
    still: float = 1e-4  # of its size: a state that moves less sets no such limit

    def order_for(self, problem: ReachProblem) -> int:
        """A step of a flow makes many more errors than one of a map, and they wrap if boxed."""
        if len(problem.varying):
            return self.order_with_signals
        layout = problem.transition.layout
        if layout.is_formula:
            return self.order
        if layout.nodes > self.network_nodes and layout.variables > layout.repeated:
            return self.order_with_network
        return max(self.order, min(4 * self.order, self.flow_generators // problem.dim))

    def free_order(self, problem: ReachProblem, regions: int) -> int:
        """Signals without columns of their own wrap at a low order, over a long horizon."""
        return 0 if problem.tracks_signals else self.free_generators // (problem.dim * regions)


@dataclass(frozen=True)
class Falsifying:
    first_samples: int = 256  # random trajectories in the first round
    samples: int = 64  # in each later task, if there are signals
    ascents: int = 5  # rounds of local ascent, with signals or once splitting has stalled
    window_steps: int = 64  # of a long horizon, whose bounds the first ascents go for
    most_batches: float = math.inf  # of bounds, that one task takes ascents and passes for


@dataclass(frozen=True)
class BranchingOptions:
    far_off: float = 40  # past this gap the earliest step is mended first: later ones follow
    guard_share: float = 0.3  # of the best factor's score, from which a jump is split too
    fallback_share: float = 0.02  # of the best score, given by width in case the scores are wrong
    slanted_factors: int = 3  # boxes cannot follow a cut that slants across more
    shape_rounds: int = 12  # worth of free regions that may go to the sets' shape alone
    domain_regions: int = 20_000  # that may go to proving that the model is defined


@dataclass(frozen=True)
class SearchOptions:
    batching: Batching = Batching()
    sweeping: Sweeping = Sweeping()
    falsifying: Falsifying = Falsifying()
    branching: BranchingOptions = BranchingOptions()
    most_regions: float = math.inf  # that it examines before it gives up
    patience: int = 12  # rounds' worth of free regions, after which a search counts as long
    stagnant: float = 0.9  # with more of the gap left by the last 3/4 of the work, time won't help
