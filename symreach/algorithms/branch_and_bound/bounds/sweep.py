"""Carries a batch of regions through every step as Taylor models."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.regions import NARROWEST, Regions
from symreach.algorithms.propagation.cases import modes_at
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.protocol import StepTape
from symreach.kernel.absorption import absorbed
from symreach.kernel.caps import Cap, within
from symreach.kernel.factors import FactorCuts
from symreach.kernel.guards import Guard
from symreach.kernel.local import HUGE
from symreach.kernel.status import Status
from symreach.kernel.taylor import TaylorModels, affine_models, meet, reduce_order

REMAINDER_STEPS = 6  # before remainders, which grow like intervals, become generators
REMAINDER_GROWTH = 50  # times, after which they do so at once, over a long horizon
FEW_STEPS = 100  # over which boxing the errors costs less than absorbing them
USELESS = 1e4  # times its interval: a model so wide is replaced by the interval
MOSTLY = 0.7  # of a model's radius
SLIVER = 1e-6  # of a value: an interval narrower than this says nothing against its model


class StepResult(NamedTuple):
    """The outputs at one step, and the tape that led to them (None at the start)."""

    models: TaylorModels
    tape: StepTape | None


class Sweep:
    """Iterate over it for the steps. Its attributes are complete once that is done.

    `order` is the number of generators kept for each carried value. `cap` gives, from a step's
    models, a cap of their factors to which the sweep keeps. A region ends where its models are
    mostly error, and that passes `useless` in about half of the carried values.
    """

    def __init__(
        self,
        problem: ReachProblem,
        regions: Regions,
        order: int,
        cap: Callable[[int, TaylorModels], Cap] | None = None,
        useless: Array | None = None,
    ) -> None:
        self._useless = useless
        self._problem, self._regions, self._order, self._cap = problem, regions, order, cap
        self.cuts = FactorCuts(problem.basis.factors, len(regions))
        self.status = Status(len(regions))
        self.horizon = np.full(len(regions), problem.steps)  # past it, models mean nothing
        self._violation_steps = np.full(len(regions), -1)
        self._proven = np.zeros(len(regions), dtype=bool)  # to be defined past the horizon
        self._case_steps = set(np.unique(regions.cases[:, 0]).tolist())

    def __iter__(self) -> Iterator[StepResult]:
        problem, n = self._problem, self._problem.augmented
        models, fixed = self._start(), problem.basis.width
        yield StepResult(models, None)
        keep, since = self._order * n, 0
        boxes = problem.tracks_signals and problem.steps <= FEW_STEPS
        for step in range(problem.steps):
            outputs, tape = self._step(step, models)
            yield StepResult(outputs, tape)
            models, since = outputs.first(n), since + 1
            remainder = models.remainder.sum(axis=0)
            if since == 1:
                most = REMAINDER_GROWTH * remainder
            due = since >= REMAINDER_STEPS or (not boxes and (remainder > most).any())
            if due or models.coefficients.shape[1] > fixed + 2 * keep + n:
                models, since = (reduce_order if boxes else absorbed)(models, fixed, keep), 0

    def _start(self) -> TaylorModels:
        initial, roots = self._problem.initial, self._regions.roots
        box, outer = self._regions.box[: initial.factors], initial.outer[roots]
        for normals, offsets in zip(
            initial.normals[roots].transpose(1, 2, 0), initial.offsets[roots].T, strict=True
        ):
            self.cuts.add_on_choices(normals, offsets, box)
        self.status.exclude(self.cuts.empty)
        centres, generators = initial.centres[roots].T, initial.generators[roots].transpose(1, 2, 0)
        bounds = Interval(outer.lo.T, outer.hi.T)
        return affine_models(centres, generators, box, bounds, self._problem.basis.width)

    def _step(self, step: int, models: TaylorModels) -> tuple[TaylorModels, StepTape]:
        problem, status = self._problem, self.status
        if self._cap:
            models, empty = within(models, self._cap(step, models))
            status.exclude(empty)
        modes = modes_at(self._regions.cases, step) if step in self._case_steps else None
        inputs = self._with_signals(step, models)
        outputs, tape = problem.transition.enclose(step, inputs, problem.basis, modes)
        status.follow(tape.status)
        self._violation_steps[(status.domain_violation >= 0) & (self._violation_steps < 0)] = step
        if self._useless is not None:
            self._give_up(step, outputs.first(problem.augmented), self._useless)
        for guard in problem.transition.guards(tape) if modes else ():
            self._cut_at(guard)
        return self._within_known(step, outputs), tape

    def _give_up(self, step: int, models: TaylorModels, useless: Array) -> None:
        errors = models.radius_past(self._problem.basis.width)
        lost = (errors > useless[:, None]) & (errors > MOSTLY * models.radius_past(1))
        self.end(step, lost.sum(axis=0) > max(0, 0.5 * np.isfinite(useless).sum() - 1))

    def end(self, step: int, regions: Array | np.bool_, is_defined: bool = False) -> None:
        """From this step on, nothing is found of these; unless it is that they stay defined."""
        self._proven |= regions & is_defined
        self.status.lose(regions)
        self.horizon[self.status.unbounded & (self.horizon > step)] = step

    @property
    def domain_violation(self) -> Array:
        """As in `Regions`. Past a region's horizon, it is as it was known before."""
        steps, nodes = self._regions.domain_violation
        before = np.stack([np.where(steps < 0, -1, np.maximum(steps, self.horizon)), nodes])
        unknown = (self.horizon < self._problem.steps) & ~self._proven & (self._violation_steps < 0)
        return np.where(
            unknown, before, np.stack([self._violation_steps, self.status.domain_violation])
        )

    def _with_signals(self, step: int, models: TaylorModels) -> TaylorModels:
        problem, signals = self._problem, self._problem.signals
        if not len(signals):
            return models
        own, columns = problem.signal_slice(step), np.full(len(signals), -1)
        first = 1 + own.start if problem.tracks_signals else models.coefficients.shape[1]
        columns[signals.varying] = first + np.arange(len(signals.varying))
        return models.extended(
            signals.ranges(self._regions.low[own], self._regions.high[own]), columns
        )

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
        """Meet the bounds known before; put a plain box where a model has grown useless."""
        coefficients, remainder, _ = outputs
        bounds = meet(outputs.bounds, self._regions.bounds[step + 1])
        lo, hi = bounds.lo, bounds.hi
        self.status.exclude((lo > hi).any(axis=0))
        self.end(step, ~((lo >= -HUGE) & (hi <= HUGE)).all(axis=0))
        if (gone := ~self.status.has_numbers).any():
            lo[:, gone] = hi[:, gone] = remainder[:, gone] = coefficients[:, :, gone] = 0.0
        models = TaylorModels(coefficients, remainder, bounds)
        if step % 2:
            useless = ~(models.radius_past(1) <= USELESS * (hi - lo) + SLIVER * bounds.magnitude)
            return models.boxed_where(useless) if useless.any() else models
        return models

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
