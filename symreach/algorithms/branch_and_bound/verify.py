"""Whether some requirements hold. One search serves them all, and refines where one is open."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.partition import Partition
from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal, Suspect
from symreach.algorithms.branch_and_bound.loop import BranchAndBound
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.branch_and_bound.shortfall import diagnosis, open_requirement
from symreach.algorithms.branch_and_bound.tube_sets import sets_of
from symreach.algorithms.falsification.replay.enclosed import replay_of
from symreach.algorithms.falsification.replay.failure import Failure, Replay
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation.specification import Specification
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.errors import ContradictionError
from symreach.model.requirements.monitor import Monitor
from symreach.sets.lazy import LazySet

UNEXPLAINED = "it is open, since the time ran out. Raise time_limit, or ask fewer requirements."
MOST_BORDERLINE = 4
INTEGRATED = 1e-5  # of its size: a solution in floats may well stray so far past its bounds
REPLAYED = 1e-8  # of its size: a replayed trajectory this near its bounds raises no alarm


class Finding(NamedTuple):
    """Of one requirement."""

    status: Literal["verified", "violated", "unknown"]
    step: int | None = None
    failure: Failure | None = None
    reason: str = ""  # why it is unknown
    invariant: LazySet | None = None  # that proves it for all time
    coordinates: tuple[str, ...] = ()  # the names of those of the invariant

    @staticmethod
    def of(failure: Failure) -> Finding:
        return Finding("violated", failure.step, failure)

    def renumbered(self, numbers: Sequence[int]) -> Finding:
        """From a problem that had only the requirements of these numbers."""
        if not (failure := self.failure):
            return self
        return Finding.of(failure._replace(requirement=numbers[failure.requirement]))


Findings = dict[int, Finding]  # by the number of a requirement


def is_proven(partition: Partition, monitor: Monitor) -> bool:
    """What "verified" means: each region is defined, and its lower bounds meet the requirement."""
    return bool(
        monitor.holds(partition.regions.lower).all() and not partition.domain_violations.size
    )


class Verification:
    """It enters what it decides in `findings`, which other searches may share.

    Once a requirement is violated, the others of that name are of no more interest.
    """

    def __init__(
        self,
        specification: Specification,
        limits: Limits,
        findings: Findings,
        replay_for: Callable[[Sequence[int]], Replay] | None = None,
    ) -> None:
        self.specification, self.findings = specification, findings
        self._loop = BranchAndBound(
            specification.posed, SpecificationGoal.of(specification), limits
        )
        self._replay_for = replay_for or partial(replay_of, specification)
        self.search = self._loop.search
        self.was_misled = False  # by a trajectory that fails in floats, and is not proven to

    @property
    def open(self) -> list[int]:
        requirements = self.specification.problem.requirements
        failed = {requirements[i].name for i, own in self.findings.items() if own.failure}
        return [
            i
            for i, own in enumerate(requirements)
            if i not in self.findings and own.name not in failed
        ]

    @quietly
    def run(self, rounds: float = math.inf) -> bool:
        """Whether it has ended within so many rounds. If not, it can be called again."""
        search, has_ended = self.search, True
        while self.open:
            search.goal = search.goal.only(self.open)
            has_ended = self._loop.run(rounds)
            if not (suspects := search.goal.suspects):
                break
            for number, suspect in suspects.items():
                if number in self.open and not self._replays([suspect], number):
                    self.was_misled = True
            needed = {number: -2 * own.margin for number, own in suspects.items()}
            search.goal = replace(search.goal, suspects={}, needed={**search.goal.needed, **needed})
            if self.was_misled and rounds < math.inf:
                has_ended = False
                break
        for number in self.open:
            if is_proven(search.partition, search.goal.monitors[number]):
                self.findings[number] = Finding("verified")
        for number in self.open if search.stopped_by in ("resolution", "threshold") else ():
            if has_ended and number in self.open:
                self._replays(self.borderline([number]), number)
        return has_ended

    def borderline(self, numbers: Iterable[int]) -> list[Suspect]:
        """The trajectories that come nearest to the open bounds. Floats may hide that they fail."""
        wanted, bounds = self.search.goal.only(numbers), self.search.partition.bounds
        seen, is_open = wanted.attained, wanted.gaps(bounds[..., None])[:, 0] > 1
        is_open &= np.isfinite(values := seen.values.ravel())
        witnesses = seen.witnesses.ravel()[is_open][np.argsort(-values[is_open], kind="stable")]
        chosen = list(dict.fromkeys(witnesses.tolist()))[:MOST_BORDERLINE]
        return [Suspect(0.0, int(seen.roots[i]), seen.choices[:, i]) for i in chosen]

    def _replays(self, suspects: Sequence[Suspect], number: int) -> bool:
        """Whether one of them is proven to break that requirement, or one before it of its name."""
        problem, initial = self.search.problem, self.search.problem.initial
        requirements = self.specification.problem.requirements
        replay = self._replay_for(
            [i for i in self.open if requirements[i].name == requirements[number].name]
        )
        try:
            for suspect in suspects:
                choice = suspect.choice[:, None]
                start = initial.states(np.array([suspect.root]), choice[: initial.factors])[:, 0]
                exogenous = problem.exogenous_in(range(problem.stages), choice)[..., 0]
                if failure := replay(start, initial.error, exogenous):
                    self.findings[failure.requirement] = Finding.of(failure)
                    return True
        except OutOfBudgetError as error:
            self.search.stopped_by = error.cause
        return False

    @quietly
    def concluded(self, states: int) -> tuple[Sequence[LazySet], Interval]:
        """The sets and the bounds of the first `states`. What is still open becomes unknown."""
        search, problem = self.search, self.search.problem
        bounds = search.partition.bounds
        _check_what_was_seen(search, bounds)
        # Any other is only near a real trajectory.
        if not problem.initial.error.any() and problem.transition.layout.is_formula:
            for failure in filter(None, (own.failure for own in self.findings.values())):
                _check_within(failure.states, bounds[:, :states])
        wanted = search.goal
        for place, number in enumerate(self.open):
            if place and search.limits.last_deadline.passed:
                self.findings[number] = Finding("unknown", reason=UNEXPLAINED)
                continue
            search.goal = wanted.only([number])
            step, reason = _what_is_open(search, wanted.monitors[number])
            self.findings[number] = Finding("unknown", step, None, reason)
        return sets_of(search, states), bounds[:, :states]


def _check_what_was_seen(search: Search[SpecificationGoal], bounds: Interval) -> None:
    """A trajectory in floats that passes a bound is enclosed, in case a rule is wrong."""
    problem, seen = search.problem, search.goal.attained
    sizes = np.nan_to_num(np.abs(seen.values), posinf=0.0).max(axis=(0, 1))
    room = INTEGRATED * sizes * (not problem.transition.layout.is_formula)
    beyond = seen.beyond(Interval(bounds.lo - room, bounds.hi + room))
    seen.proven(problem, search.limits.last_deadline, beyond).check_within(bounds)


def _check_within(states: Array, bounds: Interval) -> None:
    spare, bounds = REPLAYED * np.abs(states).max(axis=0), bounds[: len(states)]
    if (outside := (states - spare > bounds.hi) | (states + spare < bounds.lo)).any():
        step, state = np.argwhere(outside)[0]
        raise ContradictionError(
            f"at step {step}, a counterexample takes quantity {state + 1} to "
            f"{states[step, state]:.17g}, outside its bounds "
            f"[{bounds.lo[step, state]:.17g}, {bounds.hi[step, state]:.17g}]"
        )


def _what_is_open(search: Search[SpecificationGoal], monitor: Monitor) -> tuple[int, str]:
    """The step and the reason, where the requirement is not proven."""
    regions = search.partition.regions
    if monitor.holds(regions.lower).all():
        return int(search.partition.domain_violations[0].min()), open_requirement(search)
    shortfall = np.full(len(regions.lower), -1.0)
    for condition, open_ in monitor.undecided(regions.bounds):
        misses = np.maximum(-condition.margin(regions.lower)[0], 0.0)
        shortfall = np.maximum(shortfall, np.where(open_, misses, -1.0).max(axis=1))
    step, (cause, remedy) = int(np.argmax(~(shortfall < 0))), diagnosis(search)
    return step, (
        f"{'the goal' if monitor.is_goal else 'safety'} is open at step {step}, where the bounds "
        f"miss the condition by {max(shortfall[step], 0):.3g}, and no trajectory was found to "
        f"fail. {cause} {remedy}, leave the condition more margin, or narrow the initial set."
    )
