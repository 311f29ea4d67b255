"""Carries directions back through the stages: for bounds, gradients and branching scores alike."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array

# From a stage, the columns that have begun and their weights on its outputs: those on its inputs.
StepBack = Callable[[int, Array, Array], Array]


def reverse_pass(problem: ReachProblem, depths: Array, directions: Array, back: StepBack) -> Array:
    """The weights on the initial state. Each column begins after so many stages as its depth."""
    order, n = np.argsort(-depths, kind="stable"), problem.dim
    weights = directions[:, order]
    for step in reversed(range(depths.max(initial=0))):
        count, first = np.count_nonzero(depths > step), n * (step == problem.steps)
        weights[:n, :count] = back(step, order[:count], weights[first:, :count])[:n]
        weights[n:, :count] = 0.0
    return weights[:n, np.argsort(order)]
