"""What to tell the user when a search falls short."""

from __future__ import annotations

import numpy as np

from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array

SPECK = 1e-4  # of a factor's range: a region this small that still needs a case sits on a jump
CAUSES = {
    "time": ("The time limit was reached.", "Raise time_limit"),
    "memory": ("The memory limit was reached.", "Raise memory_limit"),
    "resolution": ("No part is left that could be split.", "Take fewer steps"),
    "rounding": (
        "Rounding hides where the extreme trajectories go, through chaos, cancellation or a jump "
        "that they meet exactly.",
        "Take fewer steps, move the jump off them",
    ),
    "threshold": (
        "A trajectory comes within rounding of the condition's edge, which no search can settle.",
        "Move the threshold",
    ),
}


def diagnosis(search: Search) -> tuple[str, str]:
    """Why the search ended and what holds it open, as sentences; and the start of a remedy."""
    if search.goal.is_tied(search.partition.regions.bounds):
        return CAUSES["threshold"]
    cause, remedy = CAUSES[search.stopped_by or "resolution"]
    if search.stopped_by in ("rounding", "threshold"):
        return cause, remedy
    holder, other_remedy = _holder(search)
    if search.stopped_by == "resolution" or search.is_stagnant:
        remedy = other_remedy
    if search.is_stagnant and search.stopped_by != "resolution":
        cause += " The gap had stopped shrinking, so a higher limit is unlikely to help."
    return f"{cause} {holder}".strip(), remedy


def _holder(search: Search) -> tuple[str, str]:
    """From the advice on the region with the worst gap."""
    problem, regions = search.problem, search.partition.regions
    if not len(regions):
        return "", "Take fewer steps"
    worst = regions[[search.goal.gaps(regions.bounds).max(axis=0).argmax()]]
    advice = search.advice.of(worst)
    widths, cases = (worst.high - worst.low)[: len(advice.scores), 0], worst.cases[..., 0]
    if (cases[:, 0] >= 0).any() and widths.max(initial=0.0) < SPECK and problem.tracks_signals:
        jump = _described(problem, cases[cases[:, 0] >= 0][0])
        return f"A trajectory meets the jump of {jump} within rounding.", "Move that jump off it"
    if advice.has_jump[0]:
        jump = _described(problem, advice.jumps[:, 0])
        return f"It is held open by the jump of {jump}.", "Smooth that jump, take fewer steps"
    signals = [problem.dynamics.name_of(i) for i in problem.varying]
    if signals and not problem.tracks_signals:
        return f"It is held open by the ranges of {', '.join(signals)}.", "Narrow those"
    if not len(widths):
        return "", "Take fewer steps"
    name = problem.name_of_choice(worst.roots[0], int(advice.scores[:, 0].argmax()))
    return f"It is held open most by the range of {name}.", "Narrow that, take fewer steps"


def _described(problem: ReachProblem, jump: Array) -> str:
    step, node = jump[:2].astype(int).tolist()
    return problem.stage(step).describe(step, node)


def open_requirement(search: Search) -> str:
    """Says what could not be shown of the functions' domains, given that there is something."""
    problem, violations = search.problem, search.partition.domain_violations
    for step, node in np.unique(violations, axis=1).T.tolist():
        if node >= 0 and (requirement := problem.stage(step).requirement(step, node)):
            return (
                f"{requirement}; no trajectory was found to break that, but it was not proven. "
                "Guard the term with Piecewise or Max."
            )
    return f"From step {violations[0].min()} on, the model was not proven to be defined."
