"""`System.verify`: refines only where the verdict is open."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from symreach.analyses.reach import GRACE, REMEDIES, open_doubt, tube_of
from symreach.analyses.specification import Specification
from symreach.api.tube import Simulator, Tube
from symreach.api.verdict import Areas, Counterexample, Verdict
from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.common.errors import ContradictionError
from symreach.kernel.interval import Interval, quietly
from symreach.propagate.problem import ReachProblem
from symreach.search.search import Limits, Search

REPLAYED = 1e-8  # of its size: how well a replayed trajectory is known
# From the start, its doubt and each step's signals: the counterexample and what it breaks, if any.
Replay = Callable[[Array, Array, Array], tuple[Counterexample, str] | None]


@quietly
def verify(
    course: ReachProblem,
    wanted: Specification,
    limits: Limits,
    replay: Replay,
    claim: str,
    names: tuple[str, ...],
    simulator: Simulator,
    areas: Areas,
) -> Verdict:
    search, found = Search(course, wanted, limits), None
    while not found:
        search.run()
        if (suspect := search.goal.suspect) is None:
            break
        choice = suspect.choice[:, None]
        start = course.start.states(np.array([suspect.root]), choice[: course.start.factors])[:, 0]
        signals = [
            course.signal_values(choice[course.signal_slice(step)])[:, 0]
            for step in range(1, course.steps)
        ]
        found = replay(
            start,
            course.start.doubt,
            np.reshape(signals, (course.steps - 1, len(course.signals.lo))),
        )
        search.goal = replace(search.goal, suspect=None, needed=-2 * suspect.margin + 1e-300)
    search.check_consistency(Deadline(limits.deadline.remaining + GRACE))
    tube = tube_of(search, names, simulator, first=1)
    if found:
        if not course.start.doubt.any():  # otherwise it is only near a real trajectory
            _check_within(found[0], tube)
        return Verdict("violated", found[1], tube, found[0], found[0].step, areas)
    step, doubt = _what_is_open(search)
    if doubt:
        return Verdict("unknown", doubt, tube, None, step, areas)
    return Verdict("verified", claim, tube, None, None, areas)


def _check_within(counterexample: Counterexample, tube: Tube) -> None:
    states, (lower, upper) = np.asarray(counterexample.states), tube.bounds()
    spare = REPLAYED * np.abs(states).max()
    near = Interval(states - spare, states + spare)
    if (outside := (near.lo > upper) | (near.hi < lower)).any():
        step, state = np.argwhere(outside)[0]
        raise ContradictionError(
            f"at step {step}, a counterexample takes {tube.names[state]} to "
            f"{states[step, state]:.17g}, outside its bounds "
            f"[{lower[step, state]:.17g}, {upper[step, state]:.17g}]"
        )


def _what_is_open(search: Search[Specification]) -> tuple[int | None, str | None]:
    wanted, regions = search.goal, search.regions
    cause, remedy = REMEDIES[search.stopped_by or "resolution"]
    conditions = (("safety", wanted.safe), ("the goal", wanted.goal))
    for (what, condition), open_ in zip(
        conditions, wanted.open_steps(regions.lower, regions.upper), strict=True
    ):
        if open_.any():
            shortfall = np.where(
                open_, np.maximum(-wanted.margin(condition, regions.lower)[0], 0.0), -1.0
            ).max(axis=1)
            step = int(np.argmax(shortfall >= 0))
            return step, (
                f"{what} is open at step {step}, where the bounds miss the condition by "
                f"{shortfall[step]:.3g}, "
                f"and no trajectory was found to fail. {cause}. {remedy}, "
                "leave the condition more margin, "
                "or narrow the initial set."
            )
    if doubt := open_doubt(search):
        return int(
            regions.doubt[0][regions.doubt[0] >= 0].min()
        ), f"{doubt} Guard the term with Piecewise or Max."
    return None, None
