"""Sets up the search behind `System.verify` with no last step, and builds its verdict."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import sympy as sp

from symreach.analyses.forever import MOST_STEPS, Claim, Setting, forever
from symreach.api.exploring import Exploration
from symreach.api.games import game_of, refuse_time
from symreach.api.starting import Start
from symreach.api.verdict import Verdict
from symreach.api.verifying import Question
from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.common.ranges import name_of
from symreach.errors import DomainError
from symreach.kernel.interval import Interval
from symreach.program.conditions import Comparison, conjuncts
from symreach.program.ranges import Range
from symreach.propagate.game import Game
from symreach.search.options import Limits
from symreach.sets import HybridZonotope

TUBE_STEPS = 10
TUBE_MEMORY = 2**20  # bytes for the search over those steps, which must not hold up the rest
TUBE_SHARE = 0.2  # of the time limit, likewise


def verify_forever(question: Question, start: Start, limits: Limits) -> Verdict:
    equations, safety = question.equations, replace(question, goal=sp.true)
    refuse_time(equations, [question.safe, question.goal], "verify with steps=math.inf")
    brief = Deadline(TUBE_SHARE * limits.deadline.remaining)
    brief_limits = replace(limits, deadline=brief, memory=min(limits.memory, TUBE_MEMORY))
    first = safety.answer(Exploration(equations, start, TUBE_STEPS, brief_limits))
    first = replace(first, _areas=question.areas)
    if first.status == "violated":
        return first
    problem, wanted = question.posed(start, 2 * MOST_STEPS)  # a last step that is never reached
    allowed = _limits_of(question)
    dims = len(equations.dynamics), len(equations.carried)
    setting = Setting(problem, *dims, partial(_game, question), allowed, limits)
    try:
        outcome = forever(setting, wanted, question.replay(problem, wanted, start))
    except DomainError as error:
        # A trajectory often stops being defined just after it has stopped being safe.
        if error.step and question.safe is not sp.true:
            earlier = safety.answer(Exploration(equations, start, error.step, limits))
            if earlier.status == "violated":
                return replace(earlier, _areas=question.areas)
        raise
    verdict = replace(first, status=outcome.status, message=outcome.reason, step=None)
    if failure := outcome.failure:
        message = question.breach(failure)
        if not failure.unsafe:
            held = ", with its signals held," * bool(equations.signals)
            message = (
                f"a real trajectory{held} is proven never to meet {question.goal}. Its first "
                f"{failure.step} steps are given."
            )
        found = question.counterexample(failure)
        return replace(verdict, message=message, counterexample=found, step=failure.step)
    if outcome.status == "unknown":
        return verdict
    invariant = None
    if (structure := outcome.invariant) is not None:
        names = tuple(map(name_of, equations.carried))[: structure.dim]
        invariant = HybridZonotope._of(structure, names)
    return replace(verdict, message=question.claim(None), invariant=invariant)


def _limits_of(question: Question) -> Interval:
    """The limits that `safe` plainly sets on each carried value. They only guide the search."""
    equations = question.equations
    count = len(equations.carried)
    lo, hi = np.full(count, -np.inf), np.full(count, np.inf)
    parser = equations.parser_of([*equations.carried, *equations.signals])
    equations.define(parser, [question.safe])
    for part in conjuncts(parser.read_condition(question.safe, "safe")):
        if isinstance(part, Comparison) and len(part.form.terms) == 1:
            ((axis, weight),) = part.form.terms.items()
            end = -part.form.constant / weight
            if axis < count and weight > 0:
                lo[axis] = max(lo[axis], Range(end, end).outer[1])
            elif axis < count:
                hi[axis] = min(hi[axis], Range(end, end).outer[0])
    return Interval(lo, hi)


def _game(question: Question, claim: Claim, box: Interval, listed: dict[int, Array]) -> Game:
    """Free inputs are disturbances in it."""
    equations = question.equations
    if len(box.lo) > len(equations.dynamics):
        equations = replace(
            equations,
            dynamics=equations.dynamics | {p: p for p in equations.uncertain},
            parameters={p: equations.parameters[p] for p in equations.fixed},
        )
    sides = [
        [Range(Fraction(x), Fraction(x)) for x in listed[axis]]
        if axis in listed
        else [Range(Fraction(low), Fraction(high))]
        for axis, (low, high) in enumerate(zip(box.lo, box.hi, strict=True))
    ]
    safe = {"safe": question.safe, "goal": sp.true, "never": sp.Not(question.goal)}[claim]
    target = question.goal if claim == "goal" else None
    between = question.safe if claim == "safe" else sp.true  # a goal counts only at the samples
    return replace(game_of(equations, sides, (safe, target, between), np.inf), controls=0)
