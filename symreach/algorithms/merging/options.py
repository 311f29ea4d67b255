"""How pieces are kept. No choice here can lose a state."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from symreach.algorithms.merging.pieces import Pieces
from symreach.algorithms.merging.reshaping import Reshaper
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array


class Resolution(NamedTuple):
    axes: list[int]  # the states in which pieces have a shape; the others have ranges
    regroup: Callable[[Pieces, Array, Reshaper], Pieces]  # given a number for each one's mode
    signal_parts: int = 1  # of each signal that enters a curve
    vertices: int = 90  # past which a piece is thinned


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
