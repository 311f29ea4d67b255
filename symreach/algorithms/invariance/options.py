"""The settings of the questions about all time. None of them can make a result unsound."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Horizons:
    """For how many steps a cell is followed."""

    first: int = 32
    most: int = 2048
    late_share: float = 0.15  # of the open cells: if more reach the horizon, it may grow
    cheap_steps: int = 300_000  # of cells in a round: with fewer, the horizon grows on the chance
    step_overhead: int = 1000  # cells that each step is counted as, once some cell has won


@dataclass(frozen=True)
class Linking:
    """Links are the edges on which `kernel.induction` works."""

    cells: int = 6  # times 2 to the number of states: the most cells that one link leads to
    cheap: int = 16_000  # with fewer cells than this, links may be larger in proportion
    nbytes: int = 1500  # about what the links of one cell take
    rounds: int = 64  # of induction


@dataclass(frozen=True)
class Halving:
    """Which cells are split."""

    first_cells: int = 1024  # up to so many, a round costs little but Python's time for each step
    halvings: int = 2  # of each open cell, from one round to the next
    small_cell: float = 0.1  # of the typical open cell's volume: a smaller one is not yet split
    width_share: float = 0.1  # of a cell's score, given by width in case the scores are wrong
    # Of the domain: the radii of nested cells around where trajectories come to rest.
    nest: tuple[float, ...] = (0.1, 0.02, 0.004, 0.0005)


@dataclass(frozen=True)
class SubdivisionOptions:
    horizons: Horizons = Horizons()
    linking: Linking = Linking()
    halving: Halving = Halving()
    table_entries: int = 2_000_000  # in one step's table
    round_tasks: int = 8
    most_fineness: int = 4  # to which the signals are tried more finely


@dataclass(frozen=True)
class BracketOptions:
    cells: SubdivisionOptions = SubdivisionOptions()
    search_share: float = 0.8  # of the time limit, if the intermediate sets are yet to be traced
    contraction_gain: float = 2.5  # within so many times the tolerance, contraction may finish
    contraction_nodes: int = 128  # that it may add for each open cell
    quick_nodes: int = 16  # the same, in the contraction that follows every round
    landing_gap: float = 0.97  # of the gap: if that one leaves less, sets may land in its parts
    deferred_share: float = 0.5  # of the tolerance, for cells that are left to contraction
    # Of the fall in volume that smaller cells should bring. With less, the fineness rises.
    headway: float = 0.4
    thin: float = 1e-5  # of the domain, along each state: an open set so small is given up


@dataclass(frozen=True)
class FalsifierOptions:
    ensemble: int = 96  # trajectories that are followed all the way
    fresh: int = 1024  # new ones in each turn, for a few steps
    climbers: int = 16  # trajectories that ascend, for so many rounds:
    ascents: int = 5
    beam: int = 200  # of the evolutionary search
    most_climbed: int = 4096  # steps of an ascent
    most_bred: int = 1024  # steps of the evolutionary search
    replays: int = 3  # in one turn
    chaotic: int = 1024  # steps that a replay goes on for, since it may part from the floats


@dataclass(frozen=True)
class ForeverOptions:
    cells: SubdivisionOptions = SubdivisionOptions()
    falsifier: FalsifierOptions = FalsifierOptions()
    first_steps: int = 256  # of the simulations
    first_flow_steps: int = 16  # each of which costs as much as many steps of a map
    most_steps: int = 2**18
    first_work: int = 6000  # of a proof in its first turn, in cells
    growth: int = 4  # of the steps, the work and the domain's margin, from one turn to the next
    widest: int = 16  # margin of the domain, in widths of what was seen
    drifting: float = 1.5  # a range that grows by more in one turn is not worth a proof yet
