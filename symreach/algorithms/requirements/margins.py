"""Proven lower bounds on the least slack of each requirement, from one search for them all.

The search of a verdict stops at the first proof, and monitors its comparisons in whatever form
proves them best. So its bounds say little of the slack, and this search is apart from it.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symreach.algorithms.branch_and_bound.goals.margins import MarginGoal
from symreach.algorithms.branch_and_bound.loop import BranchAndBound
from symreach.algorithms.branch_and_bound.verify import Findings
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.specification import SWITCH, Specification
from symreach.algorithms.requirements.endless import BRIEF_MEMORY, decide_endless
from symreach.algorithms.requirements.finite import decide
from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.errors import DomainError
from symreach.model.problem import Problem
from symreach.model.requirements.windows import divisions, steps_ahead, stricter

ROUNDS = 12
PARTS = 4  # of a flow's step, at least
ENDLESS_STEPS = 200  # over which a slack for all time is looked for
BOUNDS_SHARE = 0.5  # of the time, for bounds
SHARES = 0.9, 0.5  # of the least slack seen, which stricter requirements ask for in turn


def margins_of(problem: Problem, roots: InitialSet, is_verified: Array, limits: Limits) -> Array:
    """Where bounds fall short, a margin is proven by verifying a requirement that much stricter."""
    ahead = max(steps_ahead(own, problem) for own in problem.requirements)
    finite = replace(problem, steps=ENDLESS_STEPS + ahead) if math.isinf(problem.steps) else problem
    margins, seen = _by_bounds(
        finite, roots, replace(limits, deadline=limits.deadline.share(BOUNDS_SHARE))
    )
    if finite is not problem:
        margins[:] = -np.inf
    margins = np.where(is_verified, np.maximum(margins, 0.0), margins)
    for share in SHARES:
        numbers = np.flatnonzero(is_verified & (margins < SHARES[-1] * seen) & (seen < np.inf))
        if not len(numbers) or limits.deadline.passed:
            break
        wanted = dict(zip(numbers.tolist(), (share * seen[numbers]).tolist(), strict=True))
        brief = replace(limits, deadline=limits.deadline.share(BOUNDS_SHARE), memory=BRIEF_MEMORY)
        for number in _verified(problem, roots, wanted, brief):
            margins[number] = wanted[number]
    return margins


@quietly
def _by_bounds(problem: Problem, roots: InitialSet, limits: Limits) -> tuple[Array, Array]:
    """The proven slacks, and the least that were seen; -inf for none."""
    found = np.full((2, len(problem.requirements)), -np.inf)
    # A comparison may be defined only where another one guards it.
    with suppress(OutOfBudgetError, DomainError), limits.enforced(LAST_GRACE):
        fineness = math.ceil(PARTS / max(1, divisions(problem)))
        wanted = Specification.of(problem, roots, int(problem.steps), fineness, in_units=True)
        loop = BranchAndBound(wanted.posed, MarginGoal.of(wanted), limits)
        loop.run(ROUNDS)
        goal, partition = loop.search.goal, loop.search.partition
        found[1] = [goal.seen.get(number, -np.inf) for number in goal.monitors]
        if not partition.domain_violations.size:
            lower = partition.regions.lower
            found[0] = [own.slack(lower).min(initial=np.inf) for own in wanted.monitors]
    if problem.angles:  # in two charts, a condition that fails may seem to fail by less
        found[found < 0] = -np.inf
    found[found < -SWITCH / 2] = -np.inf
    return found[0], np.where(found[1] < SWITCH / 2, found[1], np.inf)


def _verified(
    problem: Problem, roots: InitialSet, slacks: dict[int, float], limits: Limits
) -> list[int]:
    """Those of these requirements that are proven to hold with these slacks."""
    given, findings = [problem.requirements[number] for number in slacks], Findings()
    asked = problem.only(
        own._replace(condition=stricter(own.condition, slack, problem), name=str(place))
        for place, (own, slack) in enumerate(zip(given, slacks.values(), strict=True))
    )
    with suppress(OutOfBudgetError, DomainError), limits.enforced(LAST_GRACE):
        if math.isinf(problem.steps):
            decide_endless(asked, roots, limits, findings)
        else:
            findings = decide(asked, roots, limits).findings
    return [list(slacks)[place] for place, own in findings.items() if own.status == "verified"]
