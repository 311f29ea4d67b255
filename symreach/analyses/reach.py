"""Which states can be reached: bounds within a tolerance of real trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.analyses.shapes import sets_of
from symreach.analyses.shortfall import REMEDIES, open_requirement
from symreach.analyses.tolerance import Tolerance
from symreach.common.arrays import Array
from symreach.kernel.interval import Interval, quietly
from symreach.propagate.extremes import Extremes
from symreach.propagate.problem import ReachProblem
from symreach.search.options import Limits
from symreach.search.search import Search
from symreach.sets.lazy import LazySet


class Reached(NamedTuple):
    sets: Sequence[LazySet]
    bounds: Interval
    gap: Array
    converged: bool
    warning: str  # empty if there is nothing to say


@quietly
def reach(
    problem: ReachProblem, names: tuple[str, ...], rtol: float, atol: Array | None, limits: Limits
) -> Reached:
    search = Search(problem, Tolerance.of(rtol, atol, len(names), Extremes.none(problem)), limits)
    search.run()
    proven = search.goal.attained.proven(problem, limits.with_grace())
    search.goal = replace(search.goal, attained=proven)
    if not search.stopped_by and np.greater(*_gaps(search)).any():
        search.distrust_floats()
        search.run()
    bounds = search.cover.bounds
    search.goal.attained.check_within(bounds, problem.first_step)
    gap, allowed = _gaps(search)
    converged = bool((gap <= allowed).all())
    notes = [] if converged else [_what_is_loose(search, names)]
    if requirement := open_requirement(search):
        notes.append(
            f"{requirement} The tube holds every trajectory that is defined. "
            "Guard the term with Piecewise or Max."
        )
    sets = sets_of(search, len(names))
    return Reached(sets, bounds[:, : len(names)], gap, converged, " ".join(notes))


def _gaps(search: Search[Tolerance]) -> tuple[Array, Array]:
    """Each state's gap, and the most that it may be."""
    goal = search.goal
    return goal.attained.gap(search.cover.bounds)[:, : goal.states], goal.allowed[:, : goal.states]


def _what_is_loose(search: Search[Tolerance], names: tuple[str, ...]) -> str:
    gap, allowed = _gaps(search)
    step, state = np.unravel_index(np.argmax(gap / allowed), gap.shape)
    cause, remedy = REMEDIES[search.stopped_by or "resolution"]
    excess, asked, shortfall = gap[step, state], allowed[step, state], "are infinite"
    if np.isfinite(excess):
        shortfall = f"may be {excess:.3g} too wide, where {asked:.3g} was asked for"
    return (
        f"{cause} before the tolerance was met: at step {step}, "
        f"the bounds of {names[state]} {shortfall}. The tube is sound. "
        f"{remedy}, loosen rtol or atol, or narrow the initial set."
    )
