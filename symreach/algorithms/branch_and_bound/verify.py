"""Whether a specification holds. It refines only where the answer is open."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal, Suspect
from symreach.algorithms.branch_and_bound.options import Limits
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.branch_and_bound.shortfall import diagnosis, open_requirement
from symreach.algorithms.branch_and_bound.tube_sets import sets_of
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.errors import ContradictionError
from symreach.sets.lazy import LazySet

MOST_BORDERLINE = 4
INTEGRATED = 1e-5  # of its size: a solution in floats may well stray so far past its bounds
REPLAYED = 1e-8  # of its size: a replayed trajectory this near its bounds raises no alarm


class Failure(NamedTuple):
    """A trajectory that is proven to break the specification."""

    start: Array  # the carried values
    signals: Array  # (steps + 1, signals), like the next three
    states: Array
    inputs: Array
    outputs: Array
    step: int
    unsafe: bool  # whether it is safety that fails, and not the goal
    time: float | None = None  # these three are of a flow
    disturbances: Array | None = None  # the disturbances, with a row for each part of each step
    at_instant: tuple[tuple[str, float], ...] = ()  # those that `safe` reads, just as it fails


# From the start, how far a real start may be from it, and each step's signals.
Replay = Callable[[Array, Array, Array], Failure | None]


class Decision(NamedTuple):
    status: Literal["verified", "violated", "unknown"]
    sets: Sequence[LazySet]
    bounds: Interval
    step: int | None = None
    failure: Failure | None = None
    reason: str = ""  # why it is unknown


@quietly
def verify(
    problem: ReachProblem, wanted: SpecificationGoal, limits: Limits, replay: Replay, states: int
) -> Decision:
    """The problem's last step only watches."""
    search, failure = Search(problem, wanted, limits), None
    while not failure:
        search.run()
        if (suspect := search.goal.suspect) is None:
            break
        failure = _replayed(search, [suspect], replay)
        search.goal = replace(search.goal, suspect=None, needed=-2 * suspect.margin)
    bounds, seen = search.cover.bounds, search.goal.attained
    if not failure and search.stopped_by in ("resolution", "threshold"):
        failure = _replayed(search, _borderline(search.goal, bounds), replay)
    sizes = np.nan_to_num(np.abs(seen.values), posinf=0.0).max(axis=(0, 1))
    room = INTEGRATED * sizes * (not problem.transition.layout.is_formula)
    strays = seen.proven(
        problem, limits.last_deadline, seen.beyond(Interval(bounds.lo - room, bounds.hi + room))
    )
    strays.check_within(bounds)
    found = sets_of(search, states, problem.steps - 1), bounds[:-1, :states]
    if failure:
        if (
            not problem.initial.error.any() and failure.disturbances is None
        ):  # else it is only near one
            _check_within(failure.states, found[1])
        return Decision("violated", *found, failure.step, failure)
    step, reason = _what_is_open(search)
    return (
        Decision("unknown", *found, step, None, reason) if reason else Decision("verified", *found)
    )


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
            own = (choice[problem.signal_slice(step)] for step in range(problem.steps))
            shape = problem.steps, len(problem.signals)
            signals = np.reshape(list(map(problem.signals.values, own)), shape)
            if failure := replay(start, initial.error, signals):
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


def _what_is_open(search: Search[SpecificationGoal]) -> tuple[int | None, str]:
    wanted, regions = search.goal, search.cover.regions
    conditions = (("safety", wanted.safe), ("the goal", wanted.goal))
    for (what, condition), open_ in zip(conditions, wanted.open_steps(regions.bounds), strict=True):
        if open_.any():
            misses = np.maximum(-wanted.margin(condition, regions.lower)[0], 0.0)
            shortfall = np.where(open_, misses, -1.0).max(axis=1)
            step = int(np.argmax(~(shortfall < 0)))
            cause, remedy = diagnosis(search)
            return step, (
                f"{what} is open at step {step}, where the bounds miss the condition by "
                f"{shortfall[step]:.3g}, and no trajectory was found to fail. {cause} {remedy}, "
                "leave the condition more margin, or narrow the initial set."
            )
    if requirement := open_requirement(search):
        steps = search.cover.domain_violations[0]
        return int(steps[steps >= 0].min()), requirement
    return None, ""
