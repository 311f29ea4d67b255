"""Sets up the search behind `System.verify` with no last step, and builds its verdict."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from symreach.algorithms.branch_and_bound.options import Limits
from symreach.algorithms.invariance.forever.loop import (
    CAUSES,
    MOST_STEPS,
    Claim,
    ForeverDecision,
    ForeverQuestion,
    forever,
)
from symreach.algorithms.invariance.game import Game
from symreach.algorithms.invariance.posing import game_of, refuse_time
from symreach.algorithms.propagation.initial import InitialSet
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.errors import DomainError
from symreach.model.expressions import TRUE, tree
from symreach.model.problem import Problem, names_of
from symreach.model.programs import Monitored, parser_of
from symreach.program.conditions import Comparison, conjuncts
from symreach.program.ranges import Range
from symreach.results.reaching import Exploration
from symreach.results.verdict import Verdict
from symreach.results.verifying import (
    areas,
    breach,
    claim,
    counterexample,
    posed,
    replay_of,
    verdict_of,
)
from symreach.sets import HybridZonotope

TUBE_STEPS = 10
TUBE_MEMORY = 2**20  # bytes for the search over those steps, which must not hold up the rest
TUBE_SHARE = 0.2  # of the time limit, likewise


def verify_forever(problem: Problem, roots: InitialSet, limits: Limits) -> Verdict:
    refuse_time(problem, "verify with steps=math.inf")

    def safety(steps: int, limits: Limits) -> Verdict:
        shorter = replace(problem.asking(safe=problem.safe), steps=steps)
        return replace(verdict_of(Exploration(shorter, roots, limits)), _areas=areas(problem))

    brief = limits.deadline.share(TUBE_SHARE)
    brief_limits = replace(limits, deadline=brief, memory=min(limits.memory, TUBE_MEMORY))
    first = safety(TUBE_STEPS, brief_limits)
    if first.status == "violated":
        return first
    try:
        outcome = _outcome(problem, roots, limits)
    except DomainError as error:
        # A trajectory often stops being defined just after it has stopped being safe.
        if error.step and problem.safe is not TRUE:
            earlier = safety(error.step, limits)
            if earlier.status == "violated":
                return earlier
        raise
    verdict = replace(first, status=outcome.status, message=outcome.reason, step=None)
    if failure := outcome.failure:
        message = breach(problem, failure)
        if not failure.unsafe:
            held = ", with its signals held," * bool(problem.signals)
            message = (
                f"a real trajectory{held} is proven never to meet {problem.goal}. Its first "
                f"{failure.step} steps are given."
            )
        found = counterexample(problem, failure)
        return replace(verdict, message=message, counterexample=found, step=failure.step)
    if outcome.status == "unknown":
        return verdict
    invariant = None
    if (structure := outcome.invariant) is not None:
        names = names_of(problem.augmented)[: structure.dim]
        invariant = HybridZonotope._of(structure, names)
    return replace(verdict, message=claim(problem, None), invariant=invariant)


def _outcome(problem: Problem, roots: InitialSet, limits: Limits) -> ForeverDecision:
    allowed, dims = _limits_of(problem), (len(problem.states), len(problem.augmented))
    try:
        with limits.enforced(limits.options.last_grace):
            task, wanted = posed(
                problem, roots, 2 * MOST_STEPS
            )  # a last step that is never reached
            games, has_safe = partial(_game, problem), "safe" in problem.conditions
            setting = ForeverQuestion(task, *dims, games, allowed, limits, has_safe)
            return forever(setting, wanted, replay_of(problem, task, wanted))
    except OutOfBudgetError as error:
        return ForeverDecision(
            "unknown", reason=f"the search could not begin. {CAUSES[error.cause]}."
        )


def _limits_of(problem: Problem) -> Interval:
    """The limits that `safe` plainly sets on each carried value. They only guide the search."""
    count = len(problem.augmented)
    lo, hi = np.full(count, -np.inf), np.full(count, np.inf)
    parser = parser_of(problem, [*problem.augmented, *problem.signals])
    for part in conjuncts(*Monitored.read(problem, parser, [("safe", problem.safe)]).conditions):
        if isinstance(part, Comparison) and len(part.form.terms) == 1:
            ((axis, weight),) = part.form.terms.items()
            end = -part.form.constant / weight
            if axis < count and weight > 0:
                lo[axis] = max(lo[axis], Range(end, end).outer[1])
            elif axis < count:
                hi[axis] = min(hi[axis], Range(end, end).outer[0])
    return Interval(lo, hi)


def _game(problem: Problem, kind: Claim, box: Interval, listed: dict[int, Array]) -> Game:
    """Free inputs are disturbances in it."""
    if len(box.lo) > len(problem.states):
        problem = problem.with_parameters_as_states()
    sides = [
        [Range(Fraction(x), Fraction(x)) for x in listed[axis]]
        if axis in listed
        else [Range(Fraction(low), Fraction(high))]
        for axis, (low, high) in enumerate(zip(box.lo, box.hi, strict=True))
    ]
    claims = {
        "safe": {"safe": problem.safe},
        "goal": {"goal": problem.goal},
        "never": {"safe": tree("Not", problem.goal)},
    }
    between = problem.safe if kind == "safe" else TRUE  # a goal counts only at the samples
    return replace(game_of(problem.asking(**claims[kind]), sides, between), controls=0)
