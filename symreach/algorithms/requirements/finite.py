"""Requirements with a last step.

A region's bounds at all steps decide a temporal formula. Merging forgets which trajectory was
where, so a search with counters takes turns with that one wherever merging could help.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.verify import Findings, Verification
from symreach.algorithms.falsification.enclosures import enclose
from symreach.algorithms.falsification.trajectories import simulate
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.specification import Specification
from symreach.algorithms.requirements.counting import Counting
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.budget import OutOfBudgetError
from symreach.model.problem import Problem
from symreach.model.requirements.windows import divisions
from symreach.sets.lazy import LazySet

COUNTER_ROUNDS = 16  # times those of the windows, and one more
FINER = 4  # times the parts of a flow's step, each time that they prove too long
MOST_PARTS = 256
BLUR = 0.5  # of a trajectory's slack: parts that lose more are too long


class Decision(NamedTuple):
    """A requirement has no finding if another of its name is violated."""

    findings: Findings
    sets: Sequence[LazySet]
    bounds: Interval


def decide(problem: Problem, roots: InitialSet, limits: Limits) -> Decision:
    findings: Findings = {}
    search = Verification(Specification.of(problem, roots, int(problem.steps)), limits, findings)
    if not any(own.condition.is_temporal for own in problem.requirements):
        search.run()
    elif problem.is_flow:
        search = _in_parts(search, roots, limits)
    else:
        _in_turns(search, roots, limits)
    return Decision(findings, *search.concluded(len(problem.states)))


def _in_turns(windows: Verification, roots: InitialSet, limits: Limits) -> None:
    posed, problem = windows.search.problem, windows.specification.problem
    rounds, counters = 0 if posed.has_jumps else 2, None
    has_ended = windows.run(rounds)
    can_merge = (posed.has_jumps or len(posed.varying)) and not limits.deadline.passed
    if windows.open and can_merge and (counting := Counting.of(problem, roots)):
        counted = Specification.of(counting.problem, counting.roots, posed.steps)
        counters = Verification(counted, limits, windows.findings, counting.replay_for)
    while counters and windows.open and not limits.deadline.passed:
        if counters.run(COUNTER_ROUNDS * (rounds + 1)) or counters.was_misled:
            break
        rounds = 2 * rounds + 1
        has_ended = has_ended or windows.run(rounds)
    if not has_ended:
        windows.run()


def _in_parts(search: Verification, roots: InitialSet, limits: Limits) -> Verification:
    """The search begins again whenever the parts of a step prove too long."""
    problem, rounds = search.specification.problem, 1
    while 0 < search.specification.parts * FINER <= MOST_PARTS:
        has_ended = search.run(rounds)
        if not search.open or search.search.stopped_by in ("time", "memory"):
            return search
        if not (has_ended or search.was_misled or _is_blurred(search, limits)):
            rounds *= 2
            continue
        fineness = FINER * search.specification.parts // divisions(problem)
        finer = Specification.of(problem, roots, int(problem.steps), fineness)
        if limits.deadline.passed:
            search.search.stopped_by = "time"
            return search
        try:
            search = Verification(finer, limits, search.findings)
        except OutOfBudgetError as error:
            search.search.stopped_by = error.cause
            return search
    search.run()
    return search


@quietly
def _is_blurred(search: Verification, limits: Limits) -> bool:
    """Whether the parts hide much of the slack of even a single trajectory."""
    with suppress(OutOfBudgetError):
        if not (suspects := search.borderline(search.open)):
            return False
        posed, roots = search.search.problem, np.array([own.root for own in suspects])
        choices = np.column_stack([own.choice for own in suspects])
        paths = simulate(posed, roots, choices).paths
        lower = enclose(posed, roots, choices, limits.deadline).lo
        for monitor in (search.specification.monitors[i] for i in search.open):
            proven = monitor.slack(lower)
            if (np.isfinite(proven) & (proven < (1 - BLUR) * monitor.slack(paths))).any():
                return True
    return False
