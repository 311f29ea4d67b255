"""Fills in a `Verdict` from what the searches have decided."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symreach.algorithms.branch_and_bound.shortfall import CAUSES
from symreach.algorithms.branch_and_bound.verify import Finding, Findings
from symreach.algorithms.invariance.posing import refuse_time
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.requirements.endless import decide_endless
from symreach.algorithms.requirements.finite import Decision, decide
from symreach.common.budget import OutOfBudgetError
from symreach.errors import DomainError
from symreach.model.expressions import TRUE
from symreach.model.problem import Problem
from symreach.model.requirements.windows import steps_ahead
from symreach.results.circle import wrapped_set
from symreach.results.counterexample import counterexample_of
from symreach.results.margins import RequirementMargins
from symreach.results.messages import breach, claim, tally
from symreach.results.question import Question
from symreach.results.reaching import Exploration
from symreach.results.tube import Tube
from symreach.results.verdict import Verdict
from symreach.sets import HybridZonotope

STATUSES = ("violated", "unknown", "verified")  # the first that any part has is that of the whole
TUBE_STEPS = 10
TUBE_MEMORY = 2**20  # bytes for the search over those steps, which must not hold up the rest
TUBE_SHARE = 0.2  # of the time limit, likewise


def verified(question: Question, limits: Limits) -> Verdict:
    problem, roots = question.problem, question.roots
    search = _endless if math.isinf(problem.steps) else _finite
    tube, findings = search(problem, roots, limits)
    is_verified = [
        findings.get(i, Finding("unknown")).status == "verified"
        for i in range(len(problem.requirements))
    ]
    margins, groups = RequirementMargins(question, np.array(is_verified)), numbers_by_name(problem)
    sets = {id(own): own for own in findings.values()}
    invariants = {key: _invariant(own, problem) for key, own in sets.items()}
    parts = {}
    for name, numbers in groups.items():
        parts[name] = own = _verdict(question, numbers, tube, findings, margins)
        safe = {id(findings.get(i)) for i in numbers if problem.requirements[i].kind == "safe"}
        if own.status == "verified" and len(safe) == 1:  # one set proves them all
            parts[name] = replace(own, invariant=invariants[safe.pop()])
    return parts[""] if "" in parts else of_named(question, parts)


def numbers_by_name(problem: Problem) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for number, own in enumerate(problem.requirements):
        groups.setdefault(own.name, []).append(number)
    return groups


def _verdict(
    question: Question,
    numbers: list[int],
    tube: Tube,
    findings: Findings,
    margins: RequirementMargins,
) -> Verdict:
    """Of the requirements of one name."""
    asked = question.only(numbers)
    own = [findings[i] for i in numbers if i in findings]
    found = min(own, key=lambda finding: STATUSES.index(finding.status))
    message, failure, example = found.reason or claim(asked.problem), found.failure, None
    if failure:
        failure = failure._replace(requirement=numbers.index(failure.requirement))
        message, example = breach(asked.problem, failure), counterexample_of(asked.problem, failure)
    return Verdict(
        found.status,
        message,
        tube,
        example,
        found.step,
        None,
        asked,
        failure,
        margins,
        tuple(numbers),
    )


def _invariant(found: Finding, problem: Problem) -> HybridZonotope | None:
    if found.invariant is None:
        return None
    own = HybridZonotope._of(found.invariant, found.coordinates)
    if not problem.angles:
        return own
    return HybridZonotope._of(
        wrapped_set(found.invariant, own.bounds(), found.coordinates, problem), found.coordinates
    )


def of_named(question: Question, parts: dict[str, Verdict]) -> Verdict:
    """The verdict on them all."""
    first = min(parts.values(), key=lambda own: STATUSES.index(own.status))
    statuses = {name: own.status for name, own in parts.items()}
    message = tally(statuses, {name: own.message for name, own in parts.items()})
    failure, example = first._failure, None
    if failure:
        failure = failure._replace(requirement=first._numbers[failure.requirement])
        example = first.counterexample
    sets = [own.invariant for own in parts.values() if "safe" in own._asked.problem.conditions]
    is_shared = first.status == "verified" and len(set(map(id, sets))) == 1
    return replace(
        first,
        message=message,
        counterexample=example,
        invariant=sets[0] if is_shared else None,
        _question=question,
        _failure=failure,
        _numbers=tuple(range(len(question.problem.requirements))),
        _named=parts,
    )


def _finite(problem: Problem, roots: InitialSet, limits: Limits) -> tuple[Tube, Findings]:
    exploration = Exploration(problem, roots, limits)
    try:
        with limits.enforced(LAST_GRACE):
            found = decide(problem, roots, limits)
    except OutOfBudgetError as error:
        cause, remedy = CAUSES[error.cause]
        open_ = Finding("unknown", 0, None, f"no step was bounded. {cause} {remedy}.")
        findings = dict.fromkeys(range(len(problem.requirements)), open_)
        found = Decision(findings, *exploration.unreached(len(problem.states)))
    except DomainError as error:
        return _before(error, min(error.step or 0, int(problem.steps)) - 1, problem, roots, limits)
    return exploration.tube(found.sets, found.bounds, {}), found.findings


def _before(
    error: DomainError, steps: int, problem: Problem, roots: InitialSet, limits: Limits
) -> tuple[Tube, Findings]:
    """A trajectory often stops being defined just after it has stopped being safe."""
    if steps < 0 or not _fitting(problem, steps):
        raise error
    try:
        tube, findings = _violations(problem, steps, roots, limits)
    except DomainError:
        raise error from None
    if not findings:
        raise error
    return tube, _open_for(error, problem) | findings


def _open_for(error: DomainError, problem: Problem) -> Findings:
    open_ = Finding("unknown", error.step, None, f"the model is undefined later. {error}")
    return dict.fromkeys(range(len(problem.requirements)), open_)


def _fitting(problem: Problem, steps: int) -> Sequence[int]:
    """The requirements that so many steps can show to be violated."""
    return [
        i
        for i, own in enumerate(problem.requirements)
        if own.kind == "safe" and own.condition is not TRUE and steps_ahead(own, problem) <= steps
    ]


def _violations(
    problem: Problem, steps: int, roots: InitialSet, limits: Limits
) -> tuple[Tube, Findings]:
    """Within fewer steps."""
    numbers, shorter = _fitting(problem, steps), replace(problem, steps=steps)
    asked = (
        shorter.only(problem.requirements[i] for i in numbers) if numbers else shorter.asking(TRUE)
    )
    tube, findings = _finite(asked, roots, limits)
    return tube, {numbers[i]: own.renumbered(numbers) for i, own in findings.items() if own.failure}


def _endless(problem: Problem, roots: InitialSet, limits: Limits) -> tuple[Tube, Findings]:
    refuse_time(problem, "verify with steps=math.inf")
    brief = limits.deadline.share(TUBE_SHARE)
    brief_limits = replace(limits, deadline=brief, memory=min(limits.memory, TUBE_MEMORY))
    tube, findings = _violations(problem, TUBE_STEPS, roots, brief_limits)
    try:
        decide_endless(problem, roots, limits, findings)
    except DomainError as error:
        if not any(own.failure for own in findings.values()):
            return _before(error, error.step or -1, problem, roots, limits)
        return tube, _open_for(error, problem) | findings
    return tube, findings
