"""Which states can be reached: bounds within a tolerance of real trajectories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.tolerance import ToleranceGoal, Tolerances
from symreach.algorithms.branch_and_bound.loop import BranchAndBound
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.branch_and_bound.shortfall import diagnosis, open_requirement
from symreach.algorithms.branch_and_bound.tube_sets import sets_of
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.limits import Limits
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
def reach(problem: ReachProblem, tolerances: Tolerances, limits: Limits) -> Reached:
    search, warning = refined(problem, tolerances, limits)
    sets = sets_of(search, tolerances.states)
    return Reached(sets, search.partition.bounds, _gaps(search)[0], not warning, warning)


@quietly
def refined(
    problem: ReachProblem, tolerances: Tolerances, limits: Limits
) -> tuple[Search[ToleranceGoal], str]:
    """The search at its end, and a warning if it fell short."""
    with enforced(limits.deadline.share(GLANCE)):
        tolerances = tolerances.fitted_to(problem)
    loop = BranchAndBound(problem, ToleranceGoal.of(tolerances, Extremes.none(problem)), limits)
    search = loop.search
    if not problem.transition.layout.is_formula:
        loop.keep_time_for_a_sweep()  # enclosing the trajectories that it finds takes as long
    loop.run()
    # Where a limit has left the bounds infinite, so is the gap, whatever is attained.
    bounded = np.isfinite(search.partition.bounds.radius)[:, None] | (not search.stopped_by)
    seen = search.goal.attained
    known = -np.inf if search.goal.known is None else search.goal.known
    wanted = bounded & ((seen.values > known) | np.isinf(known))
    proven = seen.proven(search.goal.coarsened(problem), limits.last_deadline, wanted)
    search.goal = replace(search.goal, attained=proven.at_least(known), is_proven=True)
    is_coarse = not problem.transition.layout.is_formula
    if is_coarse and not search.stopped_by and (is_wide := np.greater(*_gaps(search))).any():
        # A flow that stretches has magnified the errors that its steps could seem to spare.
        finer = seen.proven(problem, limits.last_deadline, wanted & is_wide[:, None])
        search.goal = replace(search.goal, attained=search.goal.attained.joined(finer))
    if not search.stopped_by and np.greater(*_gaps(search)).any():
        loop.distrust_floats()
        loop.run()
    bounds = search.partition.bounds
    search.goal.attained.check_within(bounds)
    gap, allowed = _gaps(search)
    notes = [] if (gap <= allowed).all() else [_what_is_loose(search)]
    if search.partition.domain_violations.size:
        requirement = open_requirement(search)
        notes.append(f"{requirement} The tube holds every trajectory as far as it is defined.")
    return search, " ".join(notes)


def _gaps(search: Search[ToleranceGoal]) -> tuple[Array, Array]:
    """Each output's gap, and the most that it may be."""
    return search.goal.attained.gap(search.partition.bounds), search.goal.allowed


def _what_is_loose(search: Search[ToleranceGoal]) -> str:
    gap, allowed = _gaps(search)
    step, output = np.unravel_index(np.argmax(np.where(gap > allowed, gap / allowed, 0)), gap.shape)
    (cause, remedy), shortfall = diagnosis(search), "are infinite"
    if np.isfinite(excess := gap[step, output]):
        shortfall = f"may be {excess:.3g} too wide, where {allowed[step, output]:.3g} was asked for"
    name = search.goal.tolerances.names[output]
    return (
        f"The tolerance was not met: at step {step}, the bounds of {name} {shortfall}. {cause} "
        f"The tube is sound. {remedy}, loosen rtol or atol, or narrow the initial set."
    )
