"""Whether a specification holds. It refines only where the answer is open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.partition import Partition
from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal, Suspect
from symreach.algorithms.branch_and_bound.loop import BranchAndBound
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.branch_and_bound.shortfall import diagnosis, open_requirement
from symreach.algorithms.branch_and_bound.tube_sets import sets_of
from symreach.algorithms.falsification.replay.failure import Failure, Replay
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.dynamics.request import Request
from symreach.errors import ContradictionError
from symreach.model.expressions import TRUE
from symreach.model.monitors import MonitoredCondition
from symreach.model.problem import Problem
from symreach.sets.lazy import LazySet

MOST_BORDERLINE = 4
INTEGRATED = 1e-5  # of its size: a solution in floats may well stray so far past its bounds
REPLAYED = 1e-8  # of its size: a replayed trajectory this near its bounds raises no alarm


class Decision(NamedTuple):
    status: Literal["verified", "violated", "unknown"]
    sets: Sequence[LazySet]
    bounds: Interval
    step: int | None = None
    failure: Failure | None = None
    reason: str = ""  # why it is unknown


def with_specification(problem: Problem, roots: InitialSet, steps: int) -> ReachProblem:
    """It monitors the goal at the samples, and then safety throughout."""
    safe, goal = [("safe", problem.safe)], [("goal", problem.goal)]
    is_asked = problem.safe is not TRUE  # or else a flow needs no instant
    request = Request(goal, safe) if is_asked else Request(goal + safe)
    return ReachProblem.of(problem, roots, steps, request)


@quietly
def verify(problem: ReachProblem, limits: Limits, replay: Replay, states: int) -> Decision:
    """The problem is `with_specification`. The sets are of its first `states`."""
    loop, failure = BranchAndBound(problem, SpecificationGoal.of(problem), limits), None
    search = loop.search
    while not failure:
        loop.run()
        if (suspect := search.goal.suspect) is None:
            break
        failure = _replayed(search, [suspect], replay)
        search.goal = replace(search.goal, suspect=None, needed=-2 * suspect.margin)
    bounds = search.partition.bounds
    if not failure and search.stopped_by in ("resolution", "threshold"):
        failure = _replayed(search, _borderline(search.goal, bounds), replay)
    _check_what_was_seen(search, bounds)
    found = sets_of(search, states), bounds[:, :states]
    if failure:
        if not problem.initial.error.any() and problem.transition.layout.is_formula:
            _check_within(failure.states, found[1])  # any other is only near a real trajectory
        return Decision("violated", *found, failure.step, failure)
    if is_proven(search.partition, search.goal.safe, search.goal.goal):
        return Decision("verified", *found)
    step, reason = _what_is_open(search)
    return Decision("unknown", *found, step, None, reason)


def is_proven(partition: Partition, safe: MonitoredCondition, goal: MonitoredCondition) -> bool:
    """What "verified" means: each region is defined, safe at every step and in the goal at one."""
    lower = partition.regions.lower
    is_safe, arrives = safe.holds(lower).all(), goal.holds(lower).any(axis=0).all()
    return bool(is_safe and arrives and not partition.domain_violations.size)


def _check_what_was_seen(search: Search[SpecificationGoal], bounds: Interval) -> None:
    """A trajectory in floats that passes a bound is enclosed, in case a rule is wrong."""
    problem, seen = search.problem, search.goal.attained
    sizes = np.nan_to_num(np.abs(seen.values), posinf=0.0).max(axis=(0, 1))
    room = INTEGRATED * sizes * (not problem.transition.layout.is_formula)
    beyond = seen.beyond(Interval(bounds.lo - room, bounds.hi + room))
    seen.proven(problem, search.limits.last_deadline, beyond).check_within(bounds)


def _borderline(wanted: SpecificationGoal, bounds: Interval) -> list[Suspect]:
    """The trajectories that come nearest to the open bounds. Floats may hide that they fail."""
    seen, is_open = wanted.attained, wanted.gaps(bounds[..., None])[:, 0] > 1
    is_open &= np.isfinite(values := seen.values.ravel())
    witnesses = seen.witnesses.ravel()[is_open][np.argsort(-values[is_open], kind="stable")]
    chosen = list(dict.fromkeys(witnesses.tolist()))[:MOST_BORDERLINE]
    return [Suspect(0.0, int(seen.roots[i]), seen.choices[:, i]) for i in chosen]


def _replayed(
    search: Search[SpecificationGoal], suspects: Sequence[Suspect], replay: Replay
) -> Failure | None:
    """The first that is proven to fail."""
    problem, initial = search.problem, search.problem.initial
    try:
        for suspect in suspects:
            choice = suspect.choice[:, None]
            start = initial.states(np.array([suspect.root]), choice[: initial.factors])[:, 0]
            own = (choice[problem.choices_at(step)] for step in range(problem.stages))
            shape = problem.stages, len(problem.exogenous)
            exogenous = np.reshape(list(map(problem.exogenous.values, own)), shape)
            if failure := replay(start, initial.error, exogenous):
                return failure
    except OutOfBudgetError as error:
        search.stopped_by = error.cause
    return None


def _check_within(states: Array, bounds: Interval) -> None:
    spare, bounds = REPLAYED * np.abs(states).max(axis=0), bounds[: len(states)]
    if (outside := (states - spare > bounds.hi) | (states + spare < bounds.lo)).any():
        step, state = np.argwhere(outside)[0]
        raise ContradictionError(
            f"at step {step}, a counterexample takes quantity {state + 1} to "
            f"{states[step, state]:.17g}, outside its bounds "
            f"[{bounds.lo[step, state]:.17g}, {bounds.hi[step, state]:.17g}]"
        )


def _what_is_open(search: Search[SpecificationGoal]) -> tuple[int, str]:
    """The step and the reason, where the claim is not proven."""
    wanted, regions = search.goal, search.partition.regions
    conditions = (("safety", wanted.safe), ("the goal", wanted.goal))
    for (what, condition), open_ in zip(conditions, wanted.open_steps(regions.bounds), strict=True):
        if open_.any():
            misses = np.maximum(-condition.margin(regions.lower)[0], 0.0)
            shortfall = np.where(open_, misses, -1.0).max(axis=1)
            step = int(np.argmax(~(shortfall < 0)))
            cause, remedy = diagnosis(search)
            return step, (
                f"{what} is open at step {step}, where the bounds miss the condition by "
                f"{shortfall[step]:.3g}, and no trajectory was found to fail. {cause} {remedy}, "
                "leave the condition more margin, or narrow the initial set."
            )
    return int(search.partition.domain_violations[0].min()), open_requirement(search)
