"""What a verdict says was proven, or was broken."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from symreach.algorithms.falsification.replay.failure import Failure
from symreach.model.expressions import TRUE, Expr, conjuncts, every
from symreach.model.problem import Problem, Requirement
from symreach.model.requirements.windows import horizon, in_steps

MOST_NAMED = 8  # outputs, or parameters
LONGEST_FORMULA = 60  # characters of an output's, for it to be shown


def _last_step(own: Requirement, problem: Problem) -> str:
    return f"{float(problem.steps - horizon(in_steps(own.condition, problem))):.9g}"


def claim(problem: Problem) -> str:
    claims = []
    for own in (own for own in problem.requirements if own.written is not TRUE):
        if math.isinf(problem.steps):
            during, by = "for ever", "at some step"
        else:
            when = "at all times from step" if problem.is_flow else "at every step from"
            during, by = (
                f"{words} {_last_step(own, problem)}" for words in (f"{when} 0 to", "by step")
            )
        is_safe = own.kind == "safe"
        claims.append(
            f"{own.written} holds {during}"
            if is_safe
            else f"every trajectory meets {own.written} {by}"
        )
    return (", and ".join(claims) or "the condition always holds") + "."


def breach(problem: Problem, failure: Failure) -> str:
    own = problem.requirements[failure.requirement]
    broken = _broken(own, failure)
    details = "".join(f", {words}" for words in _details(problem, broken, failure))
    if failure.unsafe:
        when = "" if failure.time is None else f"time {failure.time:.6g}, from "
        return f"a real trajectory breaks {broken} at {when}step {failure.step}{details}."
    if math.isinf(problem.steps):
        held = ", with its signals held," * bool(problem.signals)
        return (
            f"a real trajectory{held} is proven never to meet {broken}{details}. Its first "
            f"{failure.step} steps are given."
        )
    return f"a real trajectory never meets {broken} in {failure.step} steps{details}."


def _broken(own: Requirement, failure: Failure) -> Expr:
    clauses = conjuncts(own.written)
    if not (failure.unsafe and failure.clauses) or len(clauses) != len(conjuncts(own.condition)):
        return own.written
    return every(*(clauses[i] for i in failure.clauses))


def _details(problem: Problem, broken: Expr, failure: Failure) -> Iterator[str]:
    at_sample = failure.unsafe and not (failure.instant or failure.at_instant or broken.is_temporal)
    row = [*failure.outputs[failure.step], *failure.inputs[failure.step]]
    values = dict(zip((*problem.outputs, *problem.inputs), row, strict=True))
    read, named = problem.behind([broken]), []
    for symbol, formula in problem.definitions.items():
        if symbol in read and at_sample and math.isfinite(values[symbol]):
            named.append(f"{symbol} = {values[symbol]:.6g}")
        elif symbol in read and symbol in problem.outputs and len(str(formula)) <= LONGEST_FORMULA:
            named.append(f"{symbol} = {formula}")
    if named:
        yield f"where {_listed(named)}"
    if failure.at_instant:
        yield f"with {_listed([f'{w} = {x:.9g}' for w, x in failure.at_instant])} at that instant"
    if parameters := list(
        zip(problem.uncertain, failure.start[len(problem.states) :], strict=True)
    ):
        yield f"for {_listed([f'{p} = {x:.6g}' for p, x in parameters])}"


def _listed(parts: Sequence[str]) -> str:
    return ", ".join(parts[:MOST_NAMED]) + f" and {len(parts) - MOST_NAMED} more" * bool(
        parts[MOST_NAMED:]
    )


def tally(statuses: Mapping[str, str], messages: Mapping[str, str]) -> str:
    """Of named requirements. It ends with the message of the first that is violated or open."""
    count = len(statuses)
    for status, words in (("violated", "violated"), ("unknown", "open")):
        if names := [name for name, own in statuses.items() if own == status]:
            return (
                f"{len(names)} of {count} requirements {'are' if names[1:] else 'is'} {words}. "
                f"For {names[0]!r}, {messages[names[0]]}"
            )
    return f"all {count} requirements hold." if count > 1 else next(iter(messages.values()))
