"""Carries a batch of regions through every stage as Taylor models."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.funnel import Funnel
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.propagation.cases import Enclosed, modes_at
from symreach.algorithms.propagation.initial import NARROWEST
from symreach.algorithms.propagation.models import Propagation, StageInputs
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.reduction import Periodic
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.dynamics.protocol import StepTape
from symreach.kernel.caps import Cap, within
from symreach.kernel.factors import FactorCuts
from symreach.kernel.guards import Guard
from symreach.kernel.status import Status
from symreach.kernel.taylor import TaylorModels, meet

FEW_STEPS = 100  # over which boxing the errors costs less than absorbing them
MOSTLY = 0.7  # of a model's radius


class StepResult(NamedTuple):
    """The outputs of one stage, and its tape; or the start, with None."""

    models: TaylorModels
    tape: StepTape | None


class Sweep:
    """Iterate over it for the start and the stages. Its attributes are complete once that is done.

    `order` is the number of generators kept for each state and any instant. From a step's models,
    `cap` gives a cap of their factors to which the sweep keeps. A region ends where its models are
    mostly error, and that passes `error_limits` in half of the states. All end at a `funnel`.
    """

    def __init__(
        self,
        problem: ReachProblem,
        regions: Regions,
        order: int,
        cap: Callable[[int, TaylorModels], Cap] | None = None,
        error_limits: Array | None = None,
        funnel: Funnel | None = None,
    ) -> None:
        self._problem, self._regions, self._order = problem, regions, order
        self._cap, self._error_limits, self._funnel = cap, error_limits, funnel
        self.cuts = FactorCuts(problem.basis.factors, len(regions))
        self.status = Status(len(regions))
        self.horizon = np.full(len(regions), problem.stages)  # later stages mean nothing
        self.in_funnel = np.zeros(len(regions), dtype=bool)  # so defined past the horizon
        self._violation_steps = np.full(len(regions), -1)
        self._case_steps = set(np.unique(regions.cases[:, 0]).tolist())

    def __iter__(self) -> Iterator[StepResult]:
        problem, n, funnel = self._problem, self._problem.dim, self._funnel
        absorbs = not problem.tracks_signals or problem.steps > FEW_STEPS
        absorbs |= problem.basis.degree > 2  # or else wrapping would undo what the degree gains
        keep = self._order * (n + problem.has_instant)
        reduction = Periodic(problem.basis.width, keep, absorbs)
        propagation = Propagation(problem.stage, self._start(), problem.basis, reduction)
        yield StepResult(propagation.models, None)
        steps = range(funnel.step if funnel else problem.stages)
        for step, found in enumerate(propagation.run(steps, self._inputs)):
            outputs = self._taken_in(step, found)
            propagation.models = outputs.first(n)
            yield StepResult(outputs, found.tape)
        if funnel:
            self.in_funnel = funnel.takes(propagation.models.bounds) & (self.horizon >= funnel.step)
            self.end(funnel.step, np.ones(len(self._regions), dtype=bool))

    def _start(self) -> TaylorModels:
        initial, roots = self._problem.initial, self._regions.roots
        box = self._regions.box[: initial.factors]
        initial.add_cuts(self.cuts, roots, box)
        self.status.exclude(self.cuts.empty)
        return initial.models(roots, box, self._problem.basis.width)

    def _inputs(self, step: int, models: TaylorModels) -> StageInputs:
        if self._cap:
            models, empty = within(models, self._cap(step, models))
            self.status.exclude(empty)
        modes = modes_at(self._regions.cases, step) if step in self._case_steps else None
        return StageInputs(self._with_exogenous(step, models), modes)

    def _taken_in(self, step: int, found: Enclosed) -> TaylorModels:
        stage, status = self._problem.stage(step), self.status
        status.follow(found.status)
        self._violation_steps[(status.domain_violation >= 0) & (self._violation_steps < 0)] = step
        if self._error_limits is not None and stage.layout.states:
            states = found.outputs.first(stage.layout.states)
            self.end(step, self._error_dominates(states, self._error_limits))
        is_cut = step in self._case_steps or stage.layout.has_constraints
        for guard in stage.guards(found.tape) if is_cut else ():
            self._cut_at(guard)
        return self._within_known(step, found.outputs)

    def _error_dominates(self, models: TaylorModels, limits: Array) -> Array:
        errors = models.radius_past(self._problem.basis.width)
        lost = (errors > limits[:, None]) & (errors > MOSTLY * models.radius_past(1))
        return np.asarray(lost.sum(axis=0) >= max(1, 0.5 * np.isfinite(limits).sum()))

    def end(self, step: int, regions: Array | np.bool_) -> None:
        """From this step on, nothing is found of these."""
        self.status.lose(regions)
        self.horizon[self.status.unbounded & (self.horizon > step)] = step

    @property
    def domain_violation(self) -> Array:
        """As in `Regions`. Past a region's horizon, it is as it was known before."""
        steps, nodes = self._regions.domain_violation
        before = np.stack([np.where(steps < 0, -1, np.maximum(steps, self.horizon)), nodes])
        unknown = (
            (self.horizon < self._problem.stages) & ~self.in_funnel & (self._violation_steps < 0)
        )
        return np.where(
            unknown, before, np.stack([self._violation_steps, self.status.domain_violation])
        )

    def _with_exogenous(self, step: int, models: TaylorModels) -> TaylorModels:
        """A tracked choice has its own column. Any other gets a new one."""
        problem, exogenous = self._problem, self._problem.exogenous
        if not exogenous:
            return models
        own, columns = problem.choices_at(step), np.full(len(exogenous), -1)
        fresh = models.coefficients.shape[1] + np.arange(len(own))
        columns[exogenous.varying] = np.where(own < problem.basis.factors, 1 + own, fresh)
        ranges = exogenous.ranges(self._regions.low[own], self._regions.high[own])
        return models.extended(ranges, columns)

    def _cut_at(self, guard: Guard) -> None:
        """A trajectory that is undefined before a guard takes neither case, and must not be cut."""
        if guard.assumed is None:
            return
        for sign, ends in ((1, guard.assumed.hi), (-1, guard.assumed.lo)):
            limited = np.isfinite(ends) & self.status.is_defined
            for place in np.flatnonzero(limited.any(axis=1)):
                pieces = np.flatnonzero(limited[place])
                places, signs = np.full(len(pieces), place), np.full(len(pieces), sign)
                self.cuts.add(*guard.halfspaces(places, pieces, signs, ends[place, pieces]), pieces)
        self.status.exclude(self.cuts.empty)

    def _within_known(self, step: int, outputs: TaylorModels) -> TaylorModels:
        """Meet the bounds known before, and blank the regions that have no numbers left."""
        coefficients, remainder, _ = outputs
        bounds = meet(outputs.bounds, self._regions.bounds[self._problem.entries(step)])
        lo, hi = bounds.lo, bounds.hi
        self.status.exclude((lo > hi).any(axis=0))
        self.end(step, ~((lo >= -HUGE) & (hi <= HUGE)).all(axis=0))
        if (gone := ~self.status.has_numbers).any():
            lo[:, gone] = hi[:, gone] = remainder[:, gone] = coefficients[:, :, gone] = 0.0
        return TaylorModels(coefficients, remainder, bounds)

    def contracted(self) -> Interval:
        """The regions' boxes, without the parts that their cuts rule out."""
        low, high, tracked = self._regions.low.copy(), self._regions.high.copy(), len(self.cuts.low)
        own = self._regions.box[:tracked]
        left = self.cuts.contract(own)
        self.status.exclude((left.lo > left.hi).any(axis=0) & self.status.is_defined)
        # The bounds are still those of the whole box, so what is left must stay fit to split.
        room = np.maximum(own.radius / 16, 4 * NARROWEST)
        low[:tracked] = np.maximum(own.lo, np.minimum(left.lo, left.hi - room))
        high[:tracked] = np.minimum(own.hi, np.maximum(left.hi, left.lo + room))
        return Interval(low, high)
