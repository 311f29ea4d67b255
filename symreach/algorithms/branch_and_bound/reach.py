"""Which states can be reached: bounds within a tolerance of real trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.tolerance import ToleranceGoal, Tolerances
from symreach.algorithms.branch_and_bound.options import Limits
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.branch_and_bound.shortfall import diagnosis, open_requirement
from symreach.algorithms.branch_and_bound.tube_sets import sets_of
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import enforced
from symreach.sets.lazy import LazySet

GLANCE = 0.1  # of the time limit, for one step of one trajectory before the search


class Reached(NamedTuple):
    sets: Sequence[LazySet]
    bounds: Interval
    gap: Array
    converged: bool
    warning: str  # empty if there is nothing to say


@quietly
def reach(problem: ReachProblem, accuracy: Tolerances, steps: int, limits: Limits) -> Reached:
    """The problem has one step more than `steps` if it watches anything."""
    with enforced(limits.deadline.share(GLANCE)):
        accuracy = accuracy.fitted_to(problem)
    search = Search(problem, ToleranceGoal.of(accuracy, Extremes.none(problem)), limits)
    if not problem.transition.layout.is_formula:
        search.keep_time_for_a_sweep()  # enclosing the trajectories that it finds takes as long
    search.run()
    # Where a limit has left the bounds infinite, so is the gap, whatever is attained.
    bounded = np.isfinite(search.cover.bounds.radius)[:, None] | (not search.stopped_by)
    seen = search.goal.attained
    known = -np.inf if search.goal.known is None else search.goal.known
    wanted = bounded & ((seen.values > known) | np.isinf(known))
    proven = seen.proven(search.goal.coarsened(problem), limits.last_deadline, wanted)
    search.goal = replace(search.goal, attained=proven.at_least(known), is_proven=True)
    if not search.stopped_by and np.greater(*_gaps(search)).any():
        search.distrust_floats()
        search.run()
    bounds = search.cover.bounds
    search.goal.attained.check_within(bounds)
    gap, allowed = _gaps(search)
    notes = [] if (gap <= allowed).all() else [_what_is_loose(search)]
    if requirement := open_requirement(search):
        notes.append(f"{requirement} The tube holds every trajectory as far as it is defined.")
    sets = sets_of(search, accuracy.states, steps)
    return Reached(sets, bounds, gap, not notes, " ".join(notes))


def _gaps(search: Search[ToleranceGoal]) -> tuple[Array, Array]:
    """Each output's gap, and the most that it may be."""
    return search.goal.attained.gap(search.cover.bounds), search.goal.allowed


def _what_is_loose(search: Search[ToleranceGoal]) -> str:
    gap, allowed = _gaps(search)
    step, output = np.unravel_index(np.argmax(np.where(gap > allowed, gap / allowed, 0)), gap.shape)
    (cause, remedy), shortfall = diagnosis(search), "are infinite"
    if np.isfinite(excess := gap[step, output]):
        shortfall = f"may be {excess:.3g} too wide, where {allowed[step, output]:.3g} was asked for"
    name, step = search.goal.accuracy.names[output], step - (output >= search.problem.augmented)
    return (
        f"The tolerance was not met: at step {step}, the bounds of {name} {shortfall}. {cause} "
        f"The tube is sound. {remedy}, loosen rtol or atol, or narrow the initial set."
    )
