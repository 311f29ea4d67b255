"""How pieces are kept. No choice here can lose a state."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from symreach.algorithms.merging.pieces import Pieces
from symreach.algorithms.merging.reshaping import Reshaper
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array

MOST_AT_ENDS = 3  # signals; each doubles the combinations of ends


class Resolution(NamedTuple):
    axes: list[int]  # the states in which pieces have a shape; the others have ranges
    regroup: Callable[[Pieces, Array, Reshaper], Pieces]  # given a number for each one's mode
    signal_parts: int = 1  # of each signal that enters a curve
    vertices: int = 90  # past which a piece is thinned


def signals_at_ends(problem: ReachProblem) -> list[int]:
    """The inputs of a step for which the ends of their ranges will do. No hull may span a jump."""
    layout, signals = problem.transition.layout, (problem.dim + problem.varying).tolist()
    affine = [i for i in signals if i in layout.affine_inputs & layout.curved_inputs]
    return [] if layout.guarded_inputs else affine[:MOST_AT_ENDS]


def signals_in_parts(problem: ReachProblem) -> list[int]:
    """The other inputs of a step that have a range and enter a curve."""
    signals, at_ends = (problem.dim + problem.exogenous.varying).tolist(), signals_at_ends(problem)
    return [i for i in signals if i in problem.transition.layout.curved_inputs and i not in at_ends]


def driving_axes(problem: ReachProblem, most: int) -> list[int]:
    """The continuous axes; while they are more than `most`, without one that no other reads."""
    axes, reads = problem.continuous, problem.transition.layout.reads
    read_by = [*axes, *problem.transition.layout.discrete]
    while len(axes) > most:
        followers = [i for i in axes if not any(i in reads[j] for j in read_by if j != i)]
        if not followers:
            break
        axes, read_by = ([i for i in own if i != followers[-1]] for own in (axes, read_by))
    return axes
