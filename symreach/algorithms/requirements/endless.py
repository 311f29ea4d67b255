"""Requirements for all time.

A temporal one may need its windows only until the loop has settled. Plain ones, and responses of
a map by their counters, get an invariant set. Any other formula is proven by the checker's cells,
which look ahead through its windows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from symreach.algorithms.branch_and_bound.verify import Finding, Findings
from symreach.algorithms.invariance.forever.posing import decide_forever
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.requirements.counting import Counting
from symreach.algorithms.requirements.finite import decide
from symreach.algorithms.requirements.settling import by_settling
from symreach.common.budget import OutOfBudgetError
from symreach.errors import ModelError, SolverError
from symreach.model.problem import Problem, names_of
from symreach.model.requirements.counters import with_counters
from symreach.model.requirements.windows import steps_ahead

FIRST_STEPS, GROWTH, MOST_STEPS = 32, 8, 20_000  # of the horizons that a formula is tried over
BRIEF_MEMORY = 2**25  # bytes for a search that others follow, which ends it even with no time limit


def decide_endless(problem: Problem, roots: InitialSet, limits: Limits, findings: Findings) -> None:
    """It adds those of the requirements that have none, unless another of that name is violated."""
    requirements = problem.requirements

    def left(numbers: Sequence[int]) -> list[int]:
        failed = {requirements[i].name for i, own in findings.items() if own.failure}
        return [i for i in numbers if i not in findings and requirements[i].name not in failed]

    everyone = range(len(requirements))
    for i in everyone:
        asked = problem.only([requirements[i]])
        if (
            left([i])
            and asked.safe.is_temporal
            and (settled := by_settling(asked, roots, _brief(limits, 4)))
        ):
            findings[i] = settled.renumbered([i])
    counted = [i for i in everyone if with_counters(problem.only([requirements[i]]))]
    # One invariant set serves all of `safe`, but a game has one goal.
    together = [i for i in counted if requirements[i].kind == "safe" or not requirements[i].name]
    while numbers := left(together):
        is_all = len({requirements[i].name for i in left(everyone)}) == 1 and numbers == left(
            everyone
        )
        found = _by_invariant(problem, numbers, roots, _shared(limits, 1 if is_all else 2))
        is_open = found[min(found)].status == "unknown"
        if is_open and len({requirements[i].name for i in numbers}) > 1:
            break
        findings |= found
    while numbers := left(everyone):
        first, own = numbers[0], _shared(limits, len(numbers))
        if first in counted:
            findings |= _by_invariant(problem, [first], roots, own)
        else:
            findings[first] = _by_windows(
                problem.only([requirements[first]]), roots, own
            ).renumbered([first])


def _shared(limits: Limits, count: int) -> Limits:
    return replace(limits, deadline=limits.deadline.share(1 / count))


def _brief(limits: Limits, count: int) -> Limits:
    return replace(_shared(limits, count), memory=min(limits.memory, BRIEF_MEMORY))


def _by_invariant(
    problem: Problem, numbers: Sequence[int], roots: InitialSet, limits: Limits
) -> Findings:
    own = problem.only(problem.requirements[i] for i in numbers)
    counting = Counting.of(own, roots)
    assert counting is not None
    replay = counting.replay_for(range(len(numbers))) if counting.roots is not roots else None
    outcome = decide_forever(counting.problem, counting.roots, limits, replay)
    if outcome.failure:
        finding = Finding.of(outcome.failure).renumbered(numbers)
        return {numbers[outcome.failure.requirement]: finding}
    names = names_of(counting.problem.augmented)[
        : outcome.invariant.dim if outcome.invariant else 0
    ]
    return dict.fromkeys(
        numbers, Finding(outcome.status, None, None, outcome.reason, outcome.invariant, names)
    )


def _by_windows(problem: Problem, roots: InitialSet, limits: Limits) -> Finding:
    """Of one requirement. A finite horizon can break `safe`, and can meet a goal."""
    (requirement,) = problem.requirements
    is_goal, steps = requirement.kind == "goal", FIRST_STEPS + 2 * steps_ahead(requirement, problem)
    reason, tried = "", 0
    while not tried or (steps <= MOST_STEPS and not limits.deadline.passed):
        brief = _brief(limits, 1 if is_goal else 4)
        try:
            with brief.enforced(LAST_GRACE):
                (found,) = decide(replace(problem, steps=steps), roots, brief).findings.values()
        except OutOfBudgetError:
            break
        if found.status == ("verified" if is_goal else "violated"):
            return found
        if not (is_goal or tried or (reason := _unproven(problem, roots, limits))):
            return Finding("verified")
        steps, tried = GROWTH * steps, steps
    if is_goal:
        said = f"the goal is open: it was not proven to be met in {tried:,} steps."
    else:
        said = f"safety is open: no trajectory was proven to fail in {tried:,} steps, {reason}"
    return Finding("unknown", reason=f"{said} Raise time_limit, or use a finite number of steps.")


def _unproven(problem: Problem, roots: InitialSet, limits: Limits) -> str:
    """Why the checker accepts no proof; empty if it does."""
    from symreach.algorithms.certification.certify import Certification  # slow to import

    own = replace(limits, deadline=limits.deadline.share(0.8))
    try:
        with own.enforced():
            search = Certification(problem, roots, None, own)
        search.entries()
    except ModelError as error:
        return f"and the proof for all time is made by the checker. {error}"
    except SolverError:
        return "and no set of cells was found that proves it for all time."
    return ""
