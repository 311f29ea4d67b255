"""Sets up the search behind `verify` with no last step."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from symreach.algorithms.falsification.replay.enclosed import replay_of
from symreach.algorithms.falsification.replay.failure import Replay
from symreach.algorithms.invariance.forever.loop import (
    CAUSES,
    Claim,
    ForeverDecision,
    ForeverQuestion,
    forever,
)
from symreach.algorithms.invariance.game import Game
from symreach.algorithms.invariance.options import ForeverOptions
from symreach.algorithms.invariance.posing import game_of
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.specification import Specification
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.model.expressions import TRUE, tree
from symreach.model.problem import Problem
from symreach.model.programs import monitored, parser_of
from symreach.program.ranges import Range

DEFAULTS = ForeverOptions()


def decide_forever(
    problem: Problem,
    roots: InitialSet,
    limits: Limits,
    replay: Replay | None = None,
    options: ForeverOptions = DEFAULTS,
) -> ForeverDecision:
    """Of plain requirements, with at most one goal. By default `replay` is on those."""
    allowed = _limits_of(problem)
    try:
        with limits.enforced(LAST_GRACE):
            wanted = Specification.of(problem, roots, options.most_steps)
            games, has_safe = partial(_game, problem), "safe" in problem.conditions
            states = len(problem.states)
            question = ForeverQuestion(wanted, states, games, allowed, limits, options, has_safe)
            return forever(question, replay or replay_of(wanted))
    except OutOfBudgetError as error:
        reason = f"the search could not begin. {CAUSES[error.cause]}."
        return ForeverDecision("unknown", reason=reason)


def _limits_of(problem: Problem) -> Interval:
    """The limits that `safe` plainly sets on each augmented state. They only guide the search."""
    count = len(problem.augmented)
    lo, hi = np.full(count, -np.inf), np.full(count, np.inf)
    parser = parser_of(problem, [*problem.augmented, *problem.signals])
    forms, (safe,) = monitored(problem, parser, [("safe", problem.safe)])
    for form in (forms[part.outputs[0]] for part in safe.conjuncts if part.is_comparison):
        if len(form.terms) == 1:
            ((axis, weight),) = form.terms.items()
            end = -form.constant / weight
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
