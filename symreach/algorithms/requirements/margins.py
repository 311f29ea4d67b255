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
from symreach.algorithms.requirements.endless import decide_endless
from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.errors import DomainError
from symreach.model.problem import Problem
from symreach.model.requirements.windows import divisions, steps_ahead, stricter

ROUNDS = 12
PARTS = 4  # of a flow's step, at least
ENDLESS_STEPS = 200  # whose margins are the first guess of those for all time
ENDLESS_SHARES = 0.9, 0.5  # of that guess, tried in turn


@quietly
def finite_margins(problem: Problem, roots: InitialSet, limits: Limits) -> Array:
    """-inf where nothing is proven."""
    margins = np.full(len(problem.requirements), -np.inf)
    # A comparison may be defined only where another one guards it.
    with suppress(OutOfBudgetError, DomainError), limits.enforced(LAST_GRACE):
        fineness = math.ceil(PARTS / max(1, divisions(problem)))
        wanted = Specification.of(problem, roots, int(problem.steps), fineness, in_units=True)
        loop = BranchAndBound(wanted.posed, MarginGoal.of(wanted), limits)
        loop.run(ROUNDS)
        if not (partition := loop.search.partition).domain_violations.size:
            lower = partition.regions.lower
            margins[:] = [own.slack(lower).min(initial=np.inf) for own in wanted.monitors]
    if problem.angles:  # in two charts, a condition that fails may seem to fail by less
        margins[margins < 0] = -np.inf
    return np.where(np.abs(margins) < SWITCH / 2, margins, np.sign(margins) * np.inf)


def endless_margins(problem: Problem, roots: InitialSet, limits: Limits) -> Array:
    """A margin is proven by verifying the requirement with each comparison that much stricter."""
    ahead = max(steps_ahead(own, problem) for own in problem.requirements)
    brief = replace(limits, deadline=limits.deadline.share(0.3))
    guesses = finite_margins(replace(problem, steps=ENDLESS_STEPS + ahead), roots, brief)
    margins = np.full(len(guesses), -np.inf)
    for share in ENDLESS_SHARES:
        numbers = np.flatnonzero((guesses > 0) & (guesses < np.inf) & (margins < 0))
        if not len(numbers) or limits.deadline.passed:
            break
        wanted, findings = share * guesses[numbers], Findings()
        requirements = [
            own._replace(condition=stricter(own.condition, by, problem), name=str(i))
            for i, by in zip(numbers, wanted, strict=True)
            for own in [problem.requirements[i]]
        ]
        with suppress(DomainError):
            own = replace(limits, deadline=limits.deadline.share(0.6))
            decide_endless(problem.only(requirements), roots, own, findings)
        for place, finding in findings.items():
            if finding.status == "verified":
                margins[numbers[place]] = wanted[place]
    return margins
