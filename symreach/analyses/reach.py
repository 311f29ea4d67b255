"""`System.reach`: a tube whose bounds are within a tolerance of real trajectories."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from symreach.analyses.shapes import Outlines, Shapes
from symreach.api.tube import Simulator, Tube
from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.common.errors import LooseResultWarning
from symreach.kernel.interval import Interval, quietly
from symreach.propagate.problem import ReachProblem
from symreach.search.extremes import Extremes
from symreach.search.goals import Tolerance
from symreach.search.search import Limits, Search
from symreach.sets import Bounds
from symreach.sets.lazy import LazySet

REMEDIES = {
    "time": ("The time limit was reached", "Raise time_limit"),
    "memory": ("The memory limit was reached", "Raise memory_limit"),
    "resolution": ("No part is left that could be split", "Take fewer steps"),
    "rounding": (
        "Rounding hides where the extreme trajectories go, through chaos, cancellation or a jump "
        "that they meet exactly, and the search ended",
        "Take fewer steps, move the jump off them",
    ),
}
GRACE = 5.0  # seconds past the time limit in which to enclose the extreme trajectories


def tube_of(
    search: Search, names: tuple[str, ...], simulator: Simulator, first: int = 0, **found: Any
) -> Tube:
    n, (lower, upper) = len(names), search.bounds
    shapes: Sequence[LazySet]
    if search.atlas:
        shapes = Outlines(search.atlas, Interval(lower, upper), n, first)
    else:
        shapes = Shapes(search.course, search.regions, search.order, n, first)
    return Tube(
        shapes,
        names,
        bounds=Bounds(lower[first:, :n], upper[first:, :n]),
        simulator=simulator,
        **found,
    )


def open_doubt(search: Search) -> str | None:
    """What could not be shown of the functions' domains."""
    course = search.course
    doubts = np.hstack([part.doubt for part in (search.open, *search.closed)])
    for step, variable in np.unique(doubts[:, doubts[0] >= 0], axis=1).T.tolist():
        node = course.schedule(step).program.node(variable)
        if node.operation.is_partial:
            return (
                f"At step {step + course.first_step}, {node.complaint()}; "
                "no trajectory was found to break that, but it was not proven."
            )
    return None


def _shortfall(search: Search[Tolerance]) -> tuple[Array, Array]:
    """Each state's gap, and the most that it may be."""
    return search.goal.gap(*search.bounds), search.goal.allowed[:, : search.goal.states]


@quietly
def reach(
    course: ReachProblem,
    names: tuple[str, ...],
    rtol: float,
    atol: Array | None,
    limits: Limits,
    simulator: Simulator,
) -> Tube:
    search = Search(course, Tolerance.of(rtol, atol, len(names), Extremes.none(course)), limits)
    search.run()
    seen = search.goal.attained
    proven = seen.proven(course, Deadline(limits.deadline.remaining + GRACE))
    search.goal = replace(search.goal, attained=proven)
    if not search.stopped_by and np.greater(*_shortfall(search)).any():
        search.distrust_floats()
        search.run()
    search.goal.attained.check_within(*search.bounds, course.first_step)
    gap, allowed = _shortfall(search)
    converged, notes = bool((gap <= allowed).all()), []
    if not converged:
        step, state = np.unravel_index(np.argmax(gap / allowed), gap.shape)
        cause, remedy = REMEDIES[search.stopped_by or "resolution"]
        excess, asked, shortfall = gap[step, state], allowed[step, state], "are infinite"
        if np.isfinite(excess):
            shortfall = f"may be {excess:.3g} too wide, where {asked:.3g} was asked for"
        notes.append(
            f"{cause} before the tolerance was met: at step {step}, "
            f"the bounds of {names[state]} {shortfall}. The tube is sound. "
            f"{remedy}, loosen rtol or atol, or narrow the initial set."
        )
    if doubt := open_doubt(search):
        notes.append(
            f"{doubt} The tube holds every trajectory that is defined. "
            "Guard the term with Piecewise or Max."
        )
    if notes:
        warnings.warn(" ".join(notes), LooseResultWarning, stacklevel=4)
    return tube_of(search, names, simulator, gap=gap, converged=converged)
