"""Fills in a `Verdict` from what the searches have decided."""

from __future__ import annotations

from dataclasses import replace

from symreach.algorithms.branch_and_bound.shortfall import CAUSES
from symreach.algorithms.branch_and_bound.verify import Decision, verify, with_specification
from symreach.algorithms.falsification.replay.enclosed import replay_of
from symreach.algorithms.falsification.replay.failure import Failure
from symreach.algorithms.invariance.forever.posing import decide_forever
from symreach.algorithms.invariance.posing import refuse_time
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.common.budget import OutOfBudgetError
from symreach.errors import DomainError
from symreach.model.expressions import TRUE
from symreach.model.problem import Problem, names_of
from symreach.results.areas import areas
from symreach.results.counterexample import counterexample_of
from symreach.results.reaching import Exploration
from symreach.results.verdict import Verdict
from symreach.sets import HybridZonotope

TUBE_STEPS = 10
TUBE_MEMORY = 2**20  # bytes for the search over those steps, which must not hold up the rest
TUBE_SHARE = 0.2  # of the time limit, likewise


def verdict_of(exploration: Exploration) -> Verdict:
    problem = exploration.problem
    try:
        return _searched(exploration)
    except DomainError as error:
        # A trajectory often stops being defined just after it has stopped being safe.
        if error.step and problem.steps and problem.safe is not TRUE:
            steps = min(error.step, problem.steps) - 1
            shorter = replace(problem.asking(safe=problem.safe), steps=steps)
            try:
                earlier = verdict_of(replace(exploration, problem=shorter))
            except DomainError:
                raise error from None
            if earlier.status == "violated":
                return earlier
        raise


def breach(problem: Problem, failure: Failure) -> str:
    when = "" if failure.time is None else f"time {failure.time:.6g}, from "
    values = ", ".join(f"{name} = {value:.9g}" for name, value in failure.at_instant)
    then = f", with {values} at that instant" * bool(values)
    return f"a real trajectory breaks {problem.safe} at {when}step {failure.step}{then}."


def _searched(exploration: Exploration) -> Verdict:
    problem, limits = exploration.problem, exploration.limits
    try:
        with limits.enforced(LAST_GRACE):
            posed = with_specification(problem, exploration.roots, exploration.steps)
            answer = verify(posed, limits, replay_of(problem, posed), len(problem.states))
    except OutOfBudgetError as error:
        cause, remedy = CAUSES[error.cause]
        reason = f"no step was bounded. {cause} {remedy}."
        answer = Decision("unknown", *exploration.unreached(len(problem.states)), 0, None, reason)
    message, found = answer.reason or claim(problem, exploration.steps), None
    if failure := answer.failure:
        found = counterexample_of(problem, failure)
        message = breach(problem, failure)
        if not failure.unsafe:
            message = f"a real trajectory never meets {problem.goal} in {failure.step} steps."
    tube = exploration.tube(answer.sets, answer.bounds, {})
    verdict = Verdict(answer.status, message, tube, found, answer.step, areas(problem))
    return replace(verdict, _failure=answer.failure)


def claim(problem: Problem, steps: int | None) -> str:
    """None stands for all time."""
    during, by = f"at every step from 0 to {steps}", f"by step {steps}"
    if problem.is_flow:
        during = f"at all times from step 0 to {steps}"
    if steps is None:
        during, by = "for ever", "at some step"
    claims = [f"{problem.safe} holds {during}"] * (problem.safe is not TRUE)
    if problem.goal is not TRUE:
        claims.append(f"every trajectory meets {problem.goal} {by}")
    return (", and ".join(claims) or "the condition always holds") + "."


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
        outcome = decide_forever(problem, roots, limits)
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
        found = counterexample_of(problem, failure)
        verdict = replace(verdict, message=message, counterexample=found, step=failure.step)
        return replace(verdict, _failure=failure)
    if outcome.status == "unknown":
        return verdict
    invariant = None
    if (structure := outcome.invariant) is not None:
        names = names_of(problem.augmented)[: structure.dim]
        invariant = HybridZonotope._of(structure, names)
    return replace(verdict, message=claim(problem, None), invariant=invariant)
