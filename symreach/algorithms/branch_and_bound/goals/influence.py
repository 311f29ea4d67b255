"""What each quantity is made of, which gives one that cancels to 0 a scale in its own unit."""

from __future__ import annotations

import numpy as np

from symreach.algorithms.falsification.trajectories import traces_of
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.errors import DomainError


def influence(problem: ReachProblem) -> Array | None:
    """About how much each output reads of each other value in one step; last, of the signals."""
    if not problem.steps:
        return None
    step, n, corner = problem.transition, problem.dim, np.ones((problem.choices, 1))
    try:
        (trace,) = traces_of(problem, np.zeros(1, dtype=int), corner, 1)
        slopes = step.slopes(trace)
    except (DomainError, OutOfBudgetError):  # the search meets either again
        return None
    slopes = np.nan_to_num(slopes[: n + len(problem.signals)].T, posinf=0.0, neginf=0.0)
    slopes = step.gains_within(np.abs(slopes))
    slopes[range(n), range(n)] = 0.0
    return np.column_stack([slopes[:, :n], slopes[:, n:] @ problem.signals.outer.magnitude])
