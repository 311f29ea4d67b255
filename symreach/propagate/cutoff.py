"""Cutoff tightening: closes a bound by looking only at the trajectories that could break it.

The backward bound shows that such a trajectory keeps, at every step, to a thin cap of the reachable
set. Over those caps the leaves are far more exact, so the next backward bound is tighter and its
caps are thinner still.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.kernel.factors import FACTOR_ERROR
from symreach.kernel.interval import Interval
from symreach.kernel.majorants import AffineBound, choices_past, states_past
from symreach.kernel.taylor import TaylorModels
from symreach.propagate.backward import BackwardBounds, Swept, Targets, backward_bounds
from symreach.propagate.problem import ReachProblem
from symreach.propagate.regions import Regions
from symreach.propagate.sweep import Sweep
from symreach.steps.protocol import Trace

MOST_PASSES = 8
PROGRESS = 0.85  # a bound is given up when a pass leaves more than this of its excess


@dataclass(frozen=True)
class Caps:
    """One region for each target, with only the trajectories whose objective passes its cutoff."""

    regions: Regions
    targets: Targets
    cutoffs: Array
    found: BackwardBounds

    def take(self, chosen: Array) -> Caps:
        parts = self.targets.take(chosen), self.cutoffs[chosen], self.found.take(chosen)
        return Caps(self.regions[chosen], *parts)

    def contracted(self, problem: ReachProblem) -> Regions:
        on_signals = np.tile(2 * problem.signals.choice_error, (problem.steps, 1))
        error = np.vstack([np.full((problem.initial.factors, 1), FACTOR_ERROR), on_signals])
        box = choices_past(
            self.cutoffs, self.found.linear, self.found.slopes, self.regions.box, error
        )
        return replace(self.regions, low=box.lo, high=box.hi)

    def states(self, step: int, models: TaylorModels) -> Interval:
        bound = AffineBound(self.found.adjoints[step], self.found.totals[step])
        return states_past(self.cutoffs, bound, models)


def tighten(
    problem: ReachProblem, caps: Caps, order: int, hints: Sequence[Trace], deadline: Deadline
) -> Array:
    """A bound for each target, never below its cutoff."""
    bounds, open_ = caps.found.bound.copy(), np.arange(len(caps.cutoffs))
    for _ in range(MOST_PASSES):
        if (result := _one_pass(problem, caps, order, hints, deadline)) is None:
            break
        caps, found, whole = result
        excess, before = found - caps.cutoffs, bounds[open_] - caps.cutoffs
        bounds[open_] = np.fmin(bounds[open_], np.maximum(found, caps.cutoffs))
        stay = np.flatnonzero((excess > 0) & (excess < PROGRESS * before) & whole)
        if not len(stay):
            break
        open_, caps = open_[stay], caps.take(stay)
    return bounds


def _one_pass(
    problem: ReachProblem, caps: Caps, order: int, hints: Sequence[Trace], deadline: Deadline
) -> tuple[Caps, Array, Array] | None:
    """Thinner caps, the bound within each, and which stayed bounded. None if time ran out."""
    regions, steps = caps.contracted(problem), problem.objectives(caps.targets.objectives).steps
    sweep, tapes, n = Sweep(problem, regions, order, caps.states), [], problem.carried
    for models, tape in islice(sweep, steps.max() + 1):
        if deadline.passed:
            return None
        if tape is None:
            start = models
        else:
            tapes.append(tape)
    for step, tape in enumerate(tapes):
        regions.lower[step, :n], regions.upper[step, :n] = tape.inputs.lo[:n], tape.inputs.hi[:n]
    targets = caps.targets._replace(regions=np.arange(len(regions)))
    found = backward_bounds(problem, Swept(regions, start, tapes), targets, hints)
    bounds = np.where(sweep.empty, -np.inf, np.where(sweep.horizon >= steps, found.bound, np.inf))
    return Caps(regions, targets, caps.cutoffs, found), bounds, sweep.horizon == problem.steps
