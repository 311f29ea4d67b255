"""Backward linear bounds through all the stages of a sweep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.reverse import reverse_pass
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.dynamics.protocol import StepTape, Trace
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.majorants import AffineBound
from symreach.kernel.taylor import TaylorModels


class Targets(NamedTuple):
    """Bounds to be tightened: an objective, in a region, tight at a trajectory."""

    objectives: Array
    regions: Array
    guides: Array

    def take(self, chosen: Array) -> Targets:
        return Targets(*(part[chosen] for part in self))


class Swept(NamedTuple):
    """What a backward pass needs of a sweep."""

    regions: Regions  # as they went in
    start: TaylorModels
    tapes: Sequence[StepTape]
    cuts: CutBoxes | None = None


class BackwardBounds(NamedTuple):
    """For each target, in the last axis: objective <= totals[k] + adjoints[k] · state at step k."""

    bound: Array
    adjoints: Array
    totals: Array
    linear: Array  # the bound of an affine function of the choices, whose slopes are these:
    slopes: Array

    def take(self, chosen: Array) -> BackwardBounds:
        return BackwardBounds(*(part.take(chosen, axis=-1) for part in self))


def backward_bounds(
    problem: ReachProblem, swept: Swept, targets: Targets, hints: Sequence[Trace]
) -> BackwardBounds:
    """Each target's depth must be above 0, and within the horizon of its region."""
    n, f, count = problem.dim, problem.initial.factors, len(targets.regions)
    objectives = problem.objectives(targets.objectives)
    last, total, best = objectives.depths.max(), np.zeros(count), np.full(count, np.inf)
    adjoints, totals = np.zeros((last, n, count)), np.full((last, count), np.inf)
    slopes = np.zeros((problem.choices, count))

    def back(step: int, columns: Array, direction: Array) -> Array:
        tape, own = swept.tapes[step], targets.take(columns)
        found = problem.stage(step).pull_back(tape, direction, own.regions, hints[step], own.guides)
        inputs = tape.inputs[:, own.regions]
        bound = found.plus(total[columns]).without(inputs[n:])
        adjoints[step][:, columns] = bound.weights
        total[columns] = totals[step, columns] = bound.constant
        best[columns] = np.fmin(best[columns], bound.over(inputs[:n]))
        on_choices = found.weights[n + problem.exogenous.varying] * problem.exogenous.radii
        slopes[problem.choices_at(step)[:, None], columns] += on_choices
        return bound.weights

    weights = reverse_pass(problem, objectives.depths, problem.directions(objectives), back)
    at_start = AffineBound(weights, total).through(
        swept.start, f, lambda array: array.take(targets.regions, axis=-1)
    )
    slopes[:f] = ratio(at_start.weights, swept.regions.box[:f].radius[:, targets.regions])
    linear = at_start.over_factors()
    if swept.cuts:
        best = np.fmin(best, at_start.over_factors(swept.cuts, targets.regions))
    return BackwardBounds(np.fmin(best, linear), adjoints, totals, linear, slopes)
