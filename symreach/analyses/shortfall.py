"""What to tell the user when a search falls short."""

from __future__ import annotations

import numpy as np

from symreach.search.search import Search

REMEDIES = {
    "time": ("The time limit was reached", "Raise time_limit"),
    "memory": ("The memory limit was reached", "Raise memory_limit"),
    "resolution": ("No part is left that could be split", "Take fewer steps"),
    "rounding": (
        "Rounding hides where the extreme trajectories go, through chaos, cancellation or a jump "
        "that they meet exactly, and the search ended",
        "Take fewer steps, move the jump off them",
    ),
}


def open_requirement(search: Search) -> str | None:
    """What could not be shown of the functions' domains."""
    problem, troubles = search.problem, search.cover.troubles
    for step, node in np.unique(troubles[:, troubles[0] >= 0], axis=1).T.tolist():
        if requirement := problem.transition.requirement(step, node):
            return (
                f"At step {step + problem.first_step}, {requirement}; "
                "no trajectory was found to break that, but it was not proven."
            )
    return None
