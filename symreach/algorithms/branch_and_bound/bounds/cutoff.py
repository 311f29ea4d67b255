"""Cutoff tightening: closes a bound by looking only at the trajectories that could break it.

The backward bound shows that such a trajectory keeps, at every step, to a thin cap of the reachable
set. Over those caps the leaves are far more exact, so the next backward bound is tighter and its
caps are thinner still.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.backward import (
    BackwardBounds,
    Swept,
    Targets,
    backward_bounds,
)
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.sweep import Sweep
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError, enforced, spend
from symreach.dynamics.protocol import Trace
from symreach.kernel.caps import Cap
from symreach.kernel.factors import FACTOR_ERROR
from symreach.kernel.majorants import choices_past
from symreach.kernel.taylor import TaylorModels

MOST_PASSES = 12
QUICK_PASSES = 2  # at a low order, which do not count as stalled
CONCESSION = 0.2  # of its excess: how far a cutoff is raised when a pass stalls
FIRST_ORDER = 6  # most bounds close at a low order; it doubles with each pass
PROGRESS = 0.85  # a pass stalls if it leaves more than this of a bound's excess


class Effort(NamedTuple):
    order: int  # the highest
    targets: int  # in one sweep of that order
    settles: bool  # whether a bound that falls short of its cutoff is worth having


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

    def put(self, chosen: Array, thinner: Caps) -> None:
        """In place of the chosen, caps of the same targets."""
        for name in ("low", "high", "lower", "upper"):
            getattr(self.regions, name)[..., chosen] = getattr(thinner.regions, name)
        self.found.bound[chosen] = thinner.found.bound
        self.found.linear[chosen] = thinner.found.linear
        for name in ("adjoints", "totals", "slopes"):
            new = getattr(thinner.found, name)
            getattr(self.found, name)[: len(new), ..., chosen] = new

    def contracted(self, problem: ReachProblem) -> Regions:
        on_signals, on_instant = np.split(
            2 * problem.exogenous.choice_error, [len(problem.varying)]
        )
        on_start = np.full((problem.initial.factors, 1), FACTOR_ERROR)
        error = np.vstack([on_start, on_instant, np.tile(on_signals, (problem.stages, 1))])
        box = choices_past(
            self.cutoffs, self.found.linear, self.found.slopes, self.regions.box, error
        )
        return replace(self.regions, low=box.lo, high=box.hi)

    def at(self, step: int, models: TaylorModels) -> Cap:
        return Cap.of(models, self.found.adjoints[step], self.found.totals[step], self.cutoffs)


def tighten(
    problem: ReachProblem, caps: Caps, effort: Effort, hints: Sequence[Trace], deadline: Deadline
) -> Array:
    """A bound for each target, never below its cutoff."""
    bounds, depths = caps.found.bound.copy(), problem.objectives(caps.targets.objectives).depths
    # A sweep runs as deep as its deepest target, so those of like depths go together.
    open_, caps = np.argsort(depths, kind="stable"), caps.take(np.arange(len(depths)))
    for done in range(MOST_PASSES):
        order, stay = min(effort.order, FIRST_ORDER << done), np.zeros(len(depths), dtype=bool)
        size = effort.targets * (effort.order + FIRST_ORDER) // (order + FIRST_ORDER)
        for part in np.array_split(open_, -(-len(open_) // size)):
            try:
                with enforced(deadline):
                    thinner, found, whole = _one_pass(problem, caps.take(part), order, hints)
            except OutOfBudgetError:  # each earlier pass has proven its bounds
                return bounds
            excess, before = found - thinner.cutoffs, bounds[part] - thinner.cutoffs
            bounds[part] = np.fmin(bounds[part], np.maximum(found, thinner.cutoffs))
            better = np.flatnonzero(whole & (excess < before))
            caps.put(part[better], thinner.take(better))
            stalled = ~((excess < PROGRESS * before) & whole) & (done >= QUICK_PASSES)
            stay[part] = (excess > 0) & (effort.settles | ~stalled)
            # The caps of a higher cutoff lie within these, and may be thin enough to close.
            caps.cutoffs[part] += stalled * CONCESSION * (bounds[part] - thinner.cutoffs)
        if not len(open_ := open_[stay[open_]]):
            break
    return bounds


def _one_pass(
    problem: ReachProblem, caps: Caps, order: int, hints: Sequence[Trace]
) -> tuple[Caps, Array, Array]:
    """Thinner caps, the bound within each, and which stayed bounded."""
    regions, depths = caps.contracted(problem), problem.objectives(caps.targets.objectives).depths
    sweep, tapes, n = Sweep(problem, regions, order, caps.at), [], problem.dim
    held = 0
    for models, tape in islice(sweep, depths.max() + 1):
        if tape is None:
            start = models
        else:
            tapes.append(tape)
            spend(held := held + tape.nbytes)
    for step, tape in enumerate(tapes):
        regions.lower[step, :n], regions.upper[step, :n] = tape.inputs.lo[:n], tape.inputs.hi[:n]
    targets = caps.targets._replace(regions=np.arange(len(regions)))
    found = backward_bounds(problem, Swept(regions, start, tapes), targets, hints)
    bounds = np.where(sweep.horizon >= depths, found.bound, np.inf)
    bounds[sweep.status.empty] = -np.inf
    return Caps(regions, targets, caps.cutoffs, found), bounds, sweep.horizon == problem.stages
