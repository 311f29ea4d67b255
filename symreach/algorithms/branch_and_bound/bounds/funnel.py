"""A box at some step from which all later bounds are known.

Where a loop contracts, regions that had to be small at first all end in one small box. The rest of
the horizon then takes one sweep, and not one for each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.models import Propagation, StageInputs
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.absorption import absorbed
from symreach.kernel.taylor import Basis, TaylorModels, box_models

ORDER = 6


class Funnel(NamedTuple):
    """A trajectory that is in `mouth` at `step` stays defined, and within the later `bounds`."""

    step: int
    mouth: Interval
    bounds: Interval  # (steps + 1, outputs)

    def takes(self, boxes: Interval) -> Array:
        """For boxes of augmented states, as columns."""
        inside = (self.mouth.lo <= boxes.lo.T) & (self.mouth.hi >= boxes.hi.T)
        return np.asarray(inside.all(axis=1))


def funnels(
    problem: ReachProblem, steps: Array, mouths: Interval, deadline: Deadline
) -> list[Funnel]:
    """Those that stay bounded. `mouths` are columns, and the problem's signals do not vary."""
    n, count, start = problem.dim, len(steps), box_models(mouths.lo, mouths.hi)
    basis = Basis(n, 0)

    def inputs_of(step: int, models: TaylorModels) -> StageInputs:
        return StageInputs(problem.with_exogenous(models))

    def reduction(step: int, models: TaylorModels) -> TaylorModels:
        """One that has not begun waits in its mouth, and one that has failed in the last."""
        waiting = start.take(np.where(failed, count - 1, np.arange(count)))
        both = TaylorModels.join([absorbed(models, basis.width, ORDER * n), waiting])
        return both.take(np.arange(count) + count * (failed | (steps >= step)))

    upper = np.full((problem.steps + 1, problem.outputs, count), np.inf)
    lower, failed = -upper, np.zeros(count, dtype=bool)
    stages = range(steps.min(), problem.stages)
    for found in Propagation(problem.stage, start, basis, reduction).run(stages, inputs_of):
        bounds = found.outputs.bounds
        begun = steps <= found.tape.step
        at = problem.entries(found.tape.step)
        failed |= begun & ~(found.status.is_defined & (bounds.magnitude <= HUGE).all(axis=0))
        if deadline.passed or failed.all():
            return []
        bounds = bounds.unbounded_where(~begun)
        lower[at], upper[at] = bounds.lo, bounds.hi
    return [
        Funnel(int(steps[i]), mouths[:, i], Interval(lower[..., i], upper[..., i]))
        for i in np.flatnonzero(~failed)
    ]
