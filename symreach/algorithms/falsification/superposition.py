"""What an affine map attains from a box, by superposition of a few enclosed trajectories.

A search finds and encloses one trajectory for each bound, which costs the square of the steps. In
an affine map each start coordinate and each signal at each step adds an effect of its own, and a
signal's effect depends only on how long ago it acted. So the trajectory that takes just the changes
that raise an output is real, and its value is known without running it.
"""

from __future__ import annotations

import numpy as np

from symreach.algorithms.falsification.enclosures import enclose, enclosing_bytes
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, fits
from symreach.kernel.superposition import greatest


def superposed(problem: ReachProblem, deadline: Deadline) -> Array | None:
    """Proven values, as in `Extremes`; None where superposition does not apply."""
    if not problem.transition.layout.is_affine or not problem.initial.is_box:
        return None
    if problem.outputs > problem.dim and problem.stages == problem.steps:
        return None  # its last row is not real
    factors, count = problem.shared, 1 + problem.shared + len(problem.varying)
    if (
        not problem.steps
        or deadline.passed
        or not fits(enclosing_bytes(problem, problem.steps, count))
    ):
        return None
    # The first has every choice at its low end. Each other raises one, at the start or at step 0.
    choices = 2 * np.eye(problem.choices, count, k=1) - 1
    paths = enclose(problem, np.zeros(count, dtype=int), choices, deadline)
    reached = slice(np.count_nonzero(np.isfinite(paths.hi[:, 0, 0])))
    values = np.full((problem.steps + 1, 2, problem.outputs), -np.inf)
    values[reached, 0] = greatest(paths[reached], factors)
    values[reached, 1] = greatest(-paths[reached], factors)
    return values
