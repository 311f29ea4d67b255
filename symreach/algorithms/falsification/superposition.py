"""What an affine map attains from a box, by superposition of a few enclosed trajectories.

A search finds and encloses one trajectory for each bound, which costs the square of the steps. In
an affine map each start coordinate and each signal at each step adds an effect of its own, and a
signal's effect depends only on how long ago it acted. So the trajectory that takes just the changes
that raise an output is real, and its value is known without running it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symreach.algorithms.falsification.enclosures import enclose, enclosing_bytes
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, fits
from symreach.dynamics.map import Map
from symreach.kernel.superposition import greatest


def superposed(problem: ReachProblem, deadline: Deadline) -> Array | None:
    """Proven values, as in `Extremes`; None where superposition does not apply."""
    step, factors = problem.transition, problem.initial.factors
    if not isinstance(step, Map) or step.layout.nodes or not problem.initial.is_box:
        return None
    steps = problem.steps if len(step.schedules) == 1 else min(problem.steps, step.last)
    count = 1 + factors + len(problem.varying)
    if steps < 1 or deadline.passed or not fits(enclosing_bytes(problem, steps, count)):
        return None
    own = replace(problem, steps=steps)
    # The first has every choice at its low end. Each other raises one, at the start or at step 0.
    choices = 2 * np.eye(own.choices, count, k=1) - 1
    paths = enclose(own, np.zeros(count, dtype=int), choices, deadline)
    reached = slice(np.count_nonzero(np.isfinite(paths.hi[:, 0, 0])))
    values = np.full((problem.steps + 1, 2, problem.outputs), -np.inf)
    values[reached, 0] = greatest(paths[reached], factors)
    values[reached, 1] = greatest(-paths[reached], factors)
    return values
