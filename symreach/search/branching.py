"""Traces a region's looseness back to the factors and jumps that cause it."""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.rounding import TINY
from symreach.kernel.taylor import Tape
from symreach.program.operations import Jump, Select
from symreach.propagate.problem import ReachProblem


def blame(
    course: ReachProblem, tapes: list[Tape], steps: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """For one weighted sum of outputs in each region, at that region's entry of `steps`.

    Returns the error due to each tracked factor; the jump to fork, as in `Regions.fork`; and the
    error due to that jump.
    """
    count, n = len(steps), course.carried
    scores, fork, forked = (
        np.zeros((course.basis.factors, count)),
        np.full((3, count), -1.0),
        np.zeros(count),
    )
    adjoint, columns = np.zeros_like(weights), np.arange(count)
    for step in reversed(range(steps.max())):
        schedule = course.schedule(step)
        values = schedule.pull_back(adjoint + weights * (steps == step + 1))
        for group, record in zip(schedule.groups[::-1], tapes[step].records[::-1], strict=True):
            own, slopes = values[group.variables], record.model.slopes
            loss = np.abs(own) * record.error
            if isinstance(group.operation, Jump):
                # An open jump opens later ones too, so the earliest that matters is taken.
                place, image = loss.argmax(axis=0), record.model.image
                here = loss[place, columns]
                taken = here > 0.1 * forked
                if taken.any():
                    value = np.floor(image.mid[place, columns] - 0.25)
                    fork[:, taken] = np.stack(
                        [np.full(count, step), group.variables[place], value]
                    )[:, taken]
                    forked = np.maximum(forked, here)
                loss *= 0.1
            elif isinstance(group.operation, Select):
                slopes = slopes.copy()
                slopes[0] = np.abs(slopes[0]) + 2 * record.error
            sizes = np.abs(record.linear)
            scores += np.einsum("anp,anfp->fp", loss / (len(sizes) * record.spread + TINY), sizes)
            group.pull_back(values, slopes * own)
        adjoint[:n] = values[:n]
    return np.nan_to_num(scores, posinf=1e300), fork, forked
