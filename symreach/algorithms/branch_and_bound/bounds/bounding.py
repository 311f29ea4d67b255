"""Proven bounds on a batch of regions. The search says which bounds to work on, no more."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.backward import (
    BackwardBounds,
    Swept,
    Targets,
    backward_bounds,
)
from symreach.algorithms.branch_and_bound.bounds.cutoff import Caps, Effort, tighten
from symreach.algorithms.branch_and_bound.bounds.funnel import Funnel
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.sweep import StepResult, Sweep
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError, fits, spend
from symreach.dynamics.protocol import Trace
from symreach.kernel.quadratic import model_ranges, peak_within

BOUND_BYTES = 300  # that a search holds for each output at each step, besides its models
BLOCK_ENTRIES = 1_000_000  # of the models whose ranges are taken at once


class Bounding:
    """After `forward`, `regions` has the bounds so far, and the other methods tighten them.

    `polynomials` and `rest` are the outputs' Taylor models, as (steps + 1, outputs, ..., regions).
    `peaks` has, for each objective and region, the factors near which its bound is attained.
    Only the first `taped` steps keep their tapes; for `useless`, see `Sweep`.
    """

    def __init__(
        self,
        problem: ReachProblem,
        regions: Regions,
        order: int,
        taped: float = np.inf,
        useless: Array | None = None,
    ) -> None:
        self.problem, self.regions, self.order = problem, regions, order
        self.sweep, self._taped = Sweep(problem, regions, order, useless=useless), taped

    @property
    def empty(self) -> Array:
        """The regions that are proven to hold no trajectory."""
        return self.regions.empty

    @property
    def traceable(self) -> Array:
        """For each region, the last step from which a backward pass can start."""
        return np.minimum(self.sweep.horizon, len(self.swept.tapes))

    def forward(self, funnel: Funnel | None = None, partial: bool = False) -> None:
        """It ends at a funnel, which must have been proven. If `partial`, it also ends when the
        budget does, and the later steps keep the bounds that they had."""
        given, width, tapes, held = self.regions, self.problem.basis.width, [], 0
        shape, taken = (self.problem.steps + 1, self.problem.outputs), np.zeros(len(given), bool)
        spend(math.prod(shape) * (16 * (width + 3) * len(given) + BOUND_BYTES))
        self.polynomials = np.zeros((*shape, width, len(given)))
        self.rest, lower, upper = np.zeros((3, *shape, len(given)))
        for step, (models, tape) in enumerate(self._steps(partial)):
            rows = step, slice(len(models.remainder))
            self.polynomials[rows], self.rest[rows] = (
                models.coefficients[:, :width],
                models.radius_past(width),
            )
            lower[rows], upper[rows] = models.bounds.lo, models.bounds.hi
            if tape is None:
                start = models
            elif step <= self._taped and fits(2 * (held := held + tape.nbytes)):
                tapes.append(tape)
            if funnel and step == funnel.step:
                taken = funnel.takes(models.bounds[: self.problem.augmented]) & (
                    self.sweep.horizon >= step
                )
                self.sweep.end(step, ~taken)
                self.sweep.end(step, taken, is_defined=True)
            if (self.sweep.horizon < step + (funnel is not None and step == funnel.step)).all():
                break
        self.swept = Swept(given, start, tapes, self.sweep.cuts.boxes())
        self._take_in(Interval(lower, upper))
        if funnel and taken.any():
            self.regions.lower[..., taken] = np.maximum(
                self.regions.lower[..., taken], funnel.bounds.lo[..., None]
            )
            self.regions.upper[..., taken] = np.minimum(
                self.regions.upper[..., taken], funnel.bounds.hi[..., None]
            )

    def _steps(self, partial: bool) -> Iterator[StepResult]:
        done = -1
        try:
            for result in self.sweep:
                yield result
                done += 1
        except OutOfBudgetError:
            if not partial:
                raise
            self.sweep.end(done, np.ones(len(self.regions), dtype=bool))

    def _take_in(self, bounds: Interval) -> None:
        given, basis, (rows, outputs, count) = self.regions, self.problem.basis, self.rest.shape
        peaks = np.ones((rows, 2, outputs, basis.factors, count), dtype=np.float32)
        block = max(1, BLOCK_ENTRIES // max(1, self.polynomials[0].size))
        for first in range(0, 1 + self.sweep.horizon.max(initial=0), block):
            own = slice(first, first + block)
            ranges, *places = model_ranges(self.polynomials[own], self.rest[own], basis)
            peaks[own, 0], peaks[own, 1] = places
            bounds.lo[own] = np.fmax(bounds.lo[own], ranges.lo)
            bounds.hi[own] = np.fmin(bounds.hi[own], ranges.hi)
        self.peaks = peaks.reshape(2 * rows * outputs, basis.factors, count)
        self.sound = np.arange(rows)[:, None, None] <= self.sweep.horizon
        lower = np.where(self.sound, bounds.lo, given.lower)
        upper = np.where(self.sound, bounds.hi, given.upper)
        box, domain_violation = self.sweep.contracted(), self.sweep.domain_violation
        lower[0, :, self.sweep.status.empty], upper[0, :, self.sweep.status.empty] = np.inf, -np.inf
        self.regions = replace(
            given,
            low=box.lo,
            high=box.hi,
            lower=lower,
            upper=upper,
            domain_violation=domain_violation,
        )

    def within_cuts(self, wanted: Array) -> None:
        """The wanted (objectives, regions) again, over what the region's half-spaces leave."""
        if not (cuts := self.swept.cuts):
            return
        objectives, owners = np.nonzero(wanted & cuts.normals.any(axis=(1, 2)))
        steps, signs, outputs = self.problem.objectives(objectives)
        polynomials = self.polynomials[steps, outputs, :, owners] * signs[:, None]
        bounds, self.peaks[objectives, :, owners] = peak_within(
            polynomials, self.rest[steps, outputs, owners], self.problem.basis, cuts, owners
        )
        self._tighten(objectives, owners, np.where(self.sound[steps, 0, owners], bounds, np.inf))

    def can_go_back(self, objectives: Array) -> Array:
        """(objectives, regions)."""
        steps = self.problem.objectives(objectives).steps[:, None]
        return (steps > 0) & (steps <= self.traceable)

    def backward(self, targets: Targets, hints: Sequence[Trace]) -> BackwardBounds:
        """For targets that `can_go_back`."""
        found = backward_bounds(self.problem, self.swept, targets, hints)
        self._tighten(targets.objectives, targets.regions, found.bound)
        return found

    def cut_off(
        self,
        targets: Targets,
        found: BackwardBounds,
        cutoffs: Array,
        effort: Effort,
        hints: Sequence[Trace],
        deadline: Deadline,
    ) -> Array:
        """After `backward`. Returns the share of each bound's excess that is left."""
        given = self.swept.regions
        regions = replace(self.regions, low=given.low, high=given.high)[targets.regions]
        caps = Caps(regions, targets, cutoffs, found)
        bounds = tighten(self.problem, caps, effort, hints, deadline)
        self._tighten(targets.objectives, targets.regions, bounds)
        return np.asarray((bounds - cutoffs) / (found.bound - cutoffs))

    def _tighten(self, objectives: Array, owners: Array, bounds: Array) -> None:
        steps, signs, outputs = self.problem.objectives(objectives)
        at = steps, outputs, owners
        np.fmin.at(self.regions.upper, at, np.where(signs > 0, bounds, np.inf))
        np.fmax.at(self.regions.lower, at, np.where(signs < 0, -bounds, -np.inf))
