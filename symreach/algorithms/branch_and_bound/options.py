"""Every constant of the search. None of them can make a result unsound."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from symreach.common.budget import Deadline, enforced


@dataclass(frozen=True)
class Options:
    """Work is counted in array entries and in regions, never in seconds, so that runs repeat."""

    # The size of a task.
    free_entries: int = 24_000  # in one step's table: up to here a sweep costs only NumPy's calls
    task_entries: int = 250_000  # in one step's table
    record_entries: int = 10_000_000  # that a task may keep of all its steps
    batch_entries: int = 4_000_000  # of one batch of trajectories or backward bounds
    least_task: int = 160  # regions, for a proof without signals; it may keep fewer steps' tapes
    round_tasks: int = 8  # in one round of splitting

    # Generators kept for each carried value.
    order: int = 4
    order_with_signals: int = 12
    most_generators: int = 160  # in all, when cutoff tightening raises the order

    # Branching.
    score_decay: float = 2.6  # what halving a factor does to the error that is due to it
    far_off: float = 40  # past this gap the earliest step is mended first: later ones follow
    guard_share: float = 0.3  # of the best factor's score, from which a jump is split too
    fallback_share: float = 0.02  # of the best score, given by width in case the scores are wrong
    shape_rounds: int = 12  # worth of free regions that may go to the sets' shape alone
    slanted_factors: int = 3  # boxes cannot follow a cut that slants across more
    trouble_regions: int = 20_000  # that may go to proving that the model is defined

    # Falsification.
    first_samples: int = 256  # random trajectories in the first round
    samples: int = 64  # in each later task, if there are signals
    ascents: int = 5  # rounds of local ascent
    settling: int = 4  # times the last open step: how long the shape of a transient is followed
    window_steps: int = 64  # of a long horizon, whose bounds the first ascents go for
    nearest_bounds: int = 16  # that they go for, in a proof without signals

    # When splitting has stalled, and what is tried then.
    stall: float = 0.6  # with signals: a round that leaves more than this of the worst gap
    stall_if_merging: float = 0.25  # the same, where there is merging to turn to
    hopeless: float = 1e4  # a fall from a gap above this is no progress to count on
    still: float = 1e-4  # of its size: a state that moves less is no reason to give up
    near: float = 2.0  # for a proof without signals, splitting cannot stall above this gap
    patience: int = 12  # rounds' worth of free regions, after which it has stalled anyway
    cutoff_within: float = 1000  # the greatest gap that cutoff tightening takes on
    grids: tuple[int, ...] = (16, 28, 48, 84, 144)  # cells along each axis, for merging in turn
    merging_progress: float = 0.85  # a finer grid that leaves more of the gap is the last
    methods: tuple[str, ...] = ("merge", "merge", "cutoff", "split", "merge", "merge", "merge")

    # A funnel, for a proof without signals over many steps.
    funnel_steps: int = 150  # from so many on
    funnel_rounds: int = 2  # of splitting, before one is sought
    funnel_places: tuple[float, ...] = (0.1, 0.14, 0.18, 0.22, 0.27, 0.35, 0.5)  # of the horizon
    contracted: float = 0.3  # of their greatest spread: where the trajectories are near enough
    funnel_room: float = 0.6  # of their spread, on each side

    # Where jumps keep the bounds open, these go first. Each returns, larger, while it helps.
    jump_methods: tuple[str, ...] = ("cluster", "evolve")
    many_objectives: int = 600  # from so many bounds on, they go before any splitting
    first_pieces: tuple[int, int] = (
        96,
        24,
    )  # of a sweep that merges clusters: in a plane, in space
    first_beam: int = 800  # trajectories of the evolutionary search
    mutations: int = 6  # generations of it, where only the initial state can change
    growth: int = 4  # of those two, from one turn to the next
    helpful: float = 0.3  # the least fall of some normalised gap for which a method returns
    most_turns: int = 5
    second_chances: int = 1  # turns in a row that a method may fail to help
    most_axes: int = 4  # of the pieces; in more, their hulls have too many vertices
    beam_entries: int = 20_000_000  # of the evolutionary search's ancestry
    vertices: int = 90  # past which a merged piece is thinned
    depth: float = 0.002  # of a piece's size: how far the vertices that are then dropped stand out

    # Subdivision, for questions about all time.
    table_entries: int = 2_000_000  # in one step's table
    first_cells: int = 1024  # up to so many, a round costs only NumPy's calls
    halvings: int = 2  # of each open cell, from one round to the next
    small_cell: float = 0.1  # of the typical open cell's volume: a smaller one is not yet split
    stage_cells: int = 2000  # the fewest in one stage of a round
    most_stages: int = 6
    contraction_gain: float = 2.5  # within so many times the tolerance, carving may finish the job
    contraction_nodes: int = 128  # nodes that carving may add for each open cell
    width_share: float = 0.1  # of a cell's score, given by width in case the scores are wrong
    nest: tuple[float, ...] = (
        0.1,
        0.02,
        0.004,
        0.0005,
    )  # of the domain: radii around an equilibrium
    first_horizon: int = 32  # steps for which a cell is followed
    most_horizon: int = 2048
    cheap_steps: int = 300_000  # of cells in a round: with fewer, the horizon grows on the chance
    step_overhead: int = 1000  # cells that each step is counted as, once some cell has won
    late_share: float = 0.15  # of the open cells: if more reach the horizon, it may grow
    link_cells: int = 6  # times 2 to the number of states: the most cells that one link leads to
    cheap_links: int = 16_000  # with fewer cells than this, links may be larger in proportion
    link_yield: float = 0.01  # of the cells: links that decide fewer are left out for two rounds
    link_bytes: int = 1500  # about what the links of one cell take
    induction_rounds: int = 64
    headway: float = 0.4  # of the fall in volume that smaller cells should bring; with less,
    most_fineness: int = 4  # ... the signals are tried more finely, up to this
    thin: float = 1e-5  # of the domain, along each state: an open set so small is given up

    stagnant: float = 0.9  # with more of the gap left by the last 3/4 of the work, time won't help
    # Seconds past the time limit. A call has 3 to end in.
    grace: float = 1.0  # for a first sweep, and for concluding from what was found
    last_grace: float = 2.0  # for proving what the trajectories that were found attain


DEFAULTS = Options()


@dataclass(frozen=True)
class Limits:
    """What the user sets."""

    deadline: Deadline
    memory: float  # bytes
    workers: int | None
    executor: Any
    progress: bool | None
    seed: int
    options: Options = field(default_factory=lambda: DEFAULTS)

    def enforced(self, grace: float = 0.0) -> AbstractContextManager[None]:
        return enforced(self.deadline.later(grace), self.memory)

    @property
    def last_deadline(self) -> Deadline:
        return self.deadline.later(self.options.last_grace)
