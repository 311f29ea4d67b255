"""What to tell the user when a search falls short."""

from __future__ import annotations

import numpy as np

from symreach.algorithms.branch_and_bound.search import Search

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
    if search.goal.is_tied(search.cover.regions.bounds):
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
    problem, regions = search.problem, search.cover.regions
    if not len(regions):
        return "", "Take fewer steps"
    worst = regions[[search.goal.gaps(regions.bounds).max(axis=0).argmax()]]
    widths, cases = (worst.high - worst.low)[: len(worst.scores), 0], worst.cases[..., 0]
    if (cases[:, 0] >= 0).any() and widths.max(initial=0.0) < SPECK and problem.tracks_signals:
        jump = problem.transition.describe(*cases[cases[:, 0] >= 0][0, :2].astype(int).tolist())
        return f"A trajectory meets the jump of {jump} within rounding.", "Move that jump off it"
    if worst.guard[0, 0] >= 0:
        jump = problem.transition.describe(*worst.guard[:2, 0].astype(int).tolist())
        return f"It is held open by the jump of {jump}.", "Smooth that jump, take fewer steps"
    signals = [problem.names[problem.augmented + i] for i in problem.varying]
    if signals and not problem.tracks_signals:
        return f"It is held open by the ranges of {', '.join(signals)}.", "Narrow those"
    if not len(widths):
        return "", "Take fewer steps"
    factor = int(worst.scores[:, 0].argmax())
    if factor >= problem.initial.factors:
        name = signals[(factor - problem.initial.factors) % len(signals)]
    else:
        name = problem.names[np.abs(problem.initial.generators[worst.roots[0], :, factor]).argmax()]
    return f"It is held open most by the range of {name}.", "Narrow that, take fewer steps"


def open_requirement(search: Search) -> str | None:
    """What could not be shown of the functions' domains."""
    problem, domain_violations = search.problem, search.cover.domain_violations
    if (
        problem.transition.layout.is_total
        or not (domain_violations := domain_violations[:, domain_violations[0] >= 0]).size
    ):
        return None
    for step, node in np.unique(domain_violations, axis=1).T.tolist():
        if node >= 0 and (requirement := problem.transition.requirement(step, node)):
            return (
                f"{requirement}; no trajectory was found to break that, but it was not proven. "
                "Guard the term with Piecewise or Max."
            )
    return f"From step {domain_violations[0].min()} on, the model was not proven to be defined."
