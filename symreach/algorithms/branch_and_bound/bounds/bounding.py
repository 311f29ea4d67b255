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
from symreach.kernel.bernstein import bernstein_size, subdivided_peaks
from symreach.kernel.quadratic import model_ranges, peak_within

BOUND_BYTES = 300  # that a search holds for each output at each step, besides its models
BLOCK_ENTRIES = 1_000_000  # of the models whose ranges are taken at once
LARGEST_BOX, PEAKS_AT_ONCE = 700, 16  # Bernstein coefficients; polynomials that share the boxes


class Bounding:
    """After `forward`, `regions` has the bounds so far, and the other methods tighten them.

    `polynomials` and `rest` are the outputs' Taylor models, as (steps + 1, outputs, ..., regions).
    `peaks` has, for each objective and region, the factors near which its bound is attained.
    Only the first `taped` stages keep their tapes. For the last two arguments, see `Sweep`.
    """

    def __init__(
        self,
        problem: ReachProblem,
        regions: Regions,
        order: int,
        taped: float = np.inf,
        error_limits: Array | None = None,
        funnel: Funnel | None = None,
    ) -> None:
        self.problem, self.regions, self.order = problem, regions, order
        self.sweep = Sweep(problem, regions, order, error_limits=error_limits, funnel=funnel)
        self._taped, self._funnel = taped, funnel

    @property
    def empty(self) -> Array:
        """The regions that are proven to hold no trajectory."""
        return self.regions.empty

    @property
    def traceable(self) -> Array:
        """For each region, the greatest depth from which a backward pass can start."""
        return np.minimum(self.sweep.horizon, len(self.swept.tapes))

    def forward(self, partial: bool = False) -> None:
        """If `partial`, it ends when the budget does, and later stages keep the bounds they had."""
        problem = self.problem
        given = self.regions
        width = self.problem.basis.width
        tapes = []
        held = 0
        shape = problem.steps + 1, problem.outputs
        spend(math.prod(shape) * (16 * (width + 3) * len(given) + BOUND_BYTES))
        self.polynomials = np.zeros((shape[0], len(given), shape[1], width)).transpose(0, 2, 3, 1)
        self.rest, lower, upper = np.zeros((3, *shape, len(given)))
        for depth, (models, tape) in enumerate(self._steps(partial)):
            at = problem.entries(depth - 1) if depth else np.s_[0, : problem.dim]
            self.polynomials[at] = models.coefficients[:, :width]
            self.rest[at] = models.radius_past(width)
            lower[at], upper[at] = models.bounds.lo, models.bounds.hi
            if tape is None:
                start = models
            elif depth <= self._taped and fits(2 * (held := held + tape.nbytes)):
                tapes.append(tape)
            if (self.sweep.horizon < depth).all():
                break
        self.swept = Swept(given, start, tapes, self.sweep.cuts.boxes())
        self._take_in(Interval(lower, upper))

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
        for first in range(0, min(rows, 1 + self.sweep.horizon.max(initial=0)), block):
            own = slice(first, first + block)
            ranges, *places = model_ranges(self.polynomials[own], self.rest[own], basis)
            peaks[own, 0], peaks[own, 1] = places
            bounds.lo[own] = np.fmax(bounds.lo[own], ranges.lo)
            bounds.hi[own] = np.fmin(bounds.hi[own], ranges.hi)
        self.peaks = peaks.reshape(2 * rows * outputs, basis.factors, count)
        self.sound = self.problem.depths[..., None] <= self.sweep.horizon
        lower = np.where(self.sound, bounds.lo, given.lower)
        upper = np.where(self.sound, bounds.hi, given.upper)
        if self._funnel:
            later, taken = self._funnel.bounds[..., None], self.sweep.in_funnel
            lower[..., taken] = np.maximum(lower[..., taken], later.lo)
            upper[..., taken] = np.minimum(upper[..., taken], later.hi)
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
        steps, signs, outputs, _ = self.problem.objectives(objectives)
        polynomials = self.polynomials[steps, outputs, :, owners] * signs[:, None]
        bounds, self.peaks[objectives, :, owners] = peak_within(
            polynomials, self.rest[steps, outputs, owners], self.problem.basis, cuts, owners
        )
        self._tighten(
            objectives, owners, np.where(self.sound[steps, outputs, owners], bounds, np.inf)
        )

    def subdivide(self, wanted: Array, cutoffs: Array) -> None:
        """The wanted (objectives, regions) again, where the range of a polynomial that folds is
        all that keeps them from their cutoffs."""
        basis, (objectives, owners) = self.problem.basis, np.nonzero(wanted)
        if bernstein_size(basis) > LARGEST_BOX:
            return
        steps, signs, outputs, _ = self.problem.objectives(objectives)
        polynomials = self.polynomials[steps, outputs, :, owners] * signs[:, None]
        rest, enough = self.rest[steps, outputs, owners], cutoffs[objectives]
        is_hopeful = self.sound[steps, outputs, owners] & (polynomials[:, 0] + rest < enough)
        hopeful, most = np.flatnonzero(is_hopeful), BLOCK_ENTRIES // bernstein_size(basis)
        for first in range(0, len(hopeful), PEAKS_AT_ONCE):
            own = hopeful[first : first + PEAKS_AT_ONCE]
            found = subdivided_peaks(polynomials[own], rest[own], basis, enough[own], most)
            self._tighten(objectives[own], owners[own], found)

    def can_go_back(self, objectives: Array) -> Array:
        """(objectives, regions)."""
        depths = self.problem.objectives(objectives).depths[:, None]
        return (depths > 0) & (depths <= self.traceable)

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
        steps, signs, outputs, _ = self.problem.objectives(objectives)
        at = steps, outputs, owners
        np.fmin.at(self.regions.upper, at, np.where(signs > 0, bounds, np.inf))
        np.fmax.at(self.regions.lower, at, np.where(signs < 0, -bounds, -np.inf))
