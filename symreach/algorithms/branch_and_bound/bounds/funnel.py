"""A box at some step from which all later bounds are known.

Where a loop contracts, regions that had to be small at first all end in one small box. The rest of
the horizon then takes one sweep, and not one for each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.absorption import absorbed
from symreach.kernel.local import HUGE
from symreach.kernel.taylor import Basis, TaylorModels, box_models

ORDER = 6


class Funnel(NamedTuple):
    """A trajectory that is in `mouth` at `step` stays defined, and within the later `bounds`."""

    step: int
    mouth: Interval
    bounds: Interval  # (steps + 1, outputs)

    def takes(self, boxes: Interval) -> Array:
        """For boxes of carried values, as columns."""
        inside = (self.mouth.lo <= boxes.lo.T) & (self.mouth.hi >= boxes.hi.T)
        return np.asarray(inside.all(axis=1))


def funnels(
    problem: ReachProblem, steps: Array, mouths: Interval, deadline: Deadline
) -> list[Funnel]:
    """Those that stay bounded. `mouths` are columns, and the problem's signals do not vary."""
    n, count, signals = problem.augmented, len(steps), problem.signals.outer
    start, basis = box_models(mouths.lo, mouths.hi), Basis(n, 0)
    fixed = Interval(*(np.repeat(end[:, None], count, axis=1) for end in (signals.lo, signals.hi)))
    upper = np.full((problem.steps + 1, problem.outputs, count), np.inf)
    lower, models, failed = -upper, start, np.zeros(count, dtype=bool)
    for step in range(steps.min(), problem.steps):
        if deadline.passed or failed.all():
            return []
        inputs = models.extended(fixed, np.full(len(fixed.lo), -1)) if len(fixed.lo) else models
        outputs, tape = problem.transition.enclose(step, inputs, basis)
        begun = steps <= step
        failed |= begun & ~tape.status.is_defined
        failed |= begun & ~(outputs.bounds.magnitude <= HUGE).all(axis=0)
        lower[step + 1][:, begun], upper[step + 1][:, begun] = (
            outputs.bounds.lo[:, begun],
            outputs.bounds.hi[:, begun],
        )
        moved = absorbed(outputs.first(n), basis.width, ORDER * n)
        # One that has not begun waits in its mouth, and one that has failed in the last.
        waiting = start.take(np.where(failed, count - 1, np.arange(count)))
        models = TaylorModels.join([moved, waiting]).take(
            np.arange(count) + count * (failed | ~begun)
        )
    return [
        Funnel(int(steps[i]), mouths[:, i], Interval(lower[..., i], upper[..., i]))
        for i in np.flatnonzero(~failed)
    ]
