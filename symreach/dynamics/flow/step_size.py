"""Chooses the length and the order of each sub-step. It proves nothing: see `substeps`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import fits
from symreach.dynamics.flow.field import RESCALE, SOON
from symreach.dynamics.flow.substeps import SubstepBounds, SubstepStart, a_priori_enclosure
from symreach.kernel import flow
from symreach.kernel.evaluator import table_bytes
from symreach.kernel.local import HUGE
from symreach.kernel.ranges import zero_unless
from symreach.kernel.taylor import Basis

FLOORS = 1e-9, 1e-7  # of a state's size, for each step: from a point, and from a wide range


class StepAccuracy(NamedTuple):
    """The error that one step may add to a state: a share of its width, and one of its size.

    No state is measured against another, so their units do not matter. Arrays are columns.
    """

    share: float
    floor: Array | float
    lost: float = 0.0  # and a share of what its models have lost already
    sizes: Array | float = 0.0  # that the states are known to have had


@dataclass(frozen=True)
class StepSizeOptions:
    curved_share: float = 0.05  # of what the Taylor models lose to curvature: it may be lost again
    rough_share: float = 30  # times as much error where a kink is crossed, which is rare
    quorum: float = 0.8  # of the pieces: when so many are accurate, the others take a larger error
    halvings: int = 3  # for accuracy, past the first length with an enclosure; twice for points
    width_cost: int = 8  # a piece that needs so many times the sub-steps of its middle is given up
    point: float = 1e-5  # of each state's size: a narrower piece is one trajectory
    shortest: float = 2.0**-30  # of a step
    most_substeps: int = 4096


class ChosenSubstep(NamedTuple):
    bounds: SubstepBounds
    terms: int  # coefficients of g that need their dependence on the start
    abandoned: Array  # pieces that had better be split than followed


class StepSizeControl:
    """For one step of some pieces. `longest` is the length of one part of its disturbances."""

    def __init__(
        self,
        start: SubstepStart,
        basis: Basis,
        accuracy: StepAccuracy,
        longest: float,
        options: StepSizeOptions,
    ) -> None:
        self._field, self._accuracy, self._options = start.field, accuracy, options
        self._length = self._longest = longest
        self._least, self._taken, self._wait = 0.0, 0, 0
        self._start_sizes = start.states.bounds.magnitude
        self._radii = np.full_like(self._start_sizes, np.inf)
        self._guess = self._rescale(start)
        lost = accuracy.lost * start.states.radius_past(basis.width)
        self._spare = options.curved_share * self._lost_to_curvature(start, basis) + lost

    def choose(self, start: SubstepStart, done: float, live: Array) -> ChosenSubstep:
        """The sub-step that follows this share of the step, for the `live` pieces."""
        if self._taken and not self._taken % RESCALE:
            self._rescale(start)
        bounds, excesses, excess, wanted = self._longest_accurate(start, live)
        wanted = wanted & (self._taken < self._options.most_substeps)
        self._wait = 4 if bounds.length < self._length else self._wait - 1
        self._length = bounds.length
        self._guess = bounds.throughout[0]
        self._taken += 1
        is_aligned = not (done + self._length) % (2 * self._length)
        if self._wait <= 0 and excess < 2.0**-self._field.order and is_aligned:
            self._length = min(2 * self._length, self._longest)
        terms = self._term_count(start, bounds, excesses, wanted & ~bounds.a_priori.failed)
        return ChosenSubstep(bounds, terms, live & ~wanted)

    def _lost_to_curvature(self, start: SubstepStart, basis: Basis) -> Array:
        """About what each state's Taylor model loses over a whole step. It also learns about g."""
        field, n = self._field, self._field.dim
        if not field.rates.nodes or self._is_point(start).all():
            return np.zeros_like(start.states.remainder)
        models, tape = field.terms(1).enclose(0, start.inputs, basis)
        self._guess = zero_unless(tape.status.has_numbers, models.bounds[n:])
        self._radii = field.within_a_step(start.states.bounds.radius, self._guess.radius)
        errors = models.radius_past(start.states.coefficients.shape[1])
        return np.nan_to_num(errors[n:], posinf=0.0)

    def _rescale(self, start: SubstepStart) -> Interval:
        """Find each state's scales from what g is by now, and return that."""
        field, bounds = self._field, start.states.bounds
        values, status = field.terms(1).ranges(start.inputs.bounds)
        g = zero_unless(status.has_numbers, values[field.dim :])
        sizes = np.maximum(bounds.magnitude, self._start_sizes)
        self._sizes = field.within_a_step(sizes, g.magnitude)
        self._radii = np.minimum(self._radii, field.within_a_step(bounds.radius, g.radius))
        return g

    def _is_point(self, start: SubstepStart) -> Array:
        bounds = start.states.bounds
        sizes = np.maximum(bounds.magnitude, self._sizes)
        return np.asarray((bounds.radius <= self._options.point * sizes + 1 / HUGE).all(axis=0))

    def _longest_accurate(
        self, start: SubstepStart, live: Array
    ) -> tuple[SubstepBounds, Array, float, Array]:
        """Also its `_excesses`, the excess of the quorum, and the pieces that are still wanted."""
        options, length, retries = self._options, self._length, 0
        while True:
            a_priori = start.a_priori(length, self._guess, live)
            if options.width_cost * length <= 1 and (a_priori.failed & live).any():
                live = live & ~(a_priori.failed & self._is_too_wide(start, length, live))
            missing = a_priori.failed[live]
            if missing.any() and retries < 2 and length > options.shortest:
                retries, length = retries + (not missing.all()), length / 2
                continue
            bounds = start.bounds(length, a_priori)
            excesses = self._excesses(bounds, start)
            if not (own := live & ~a_priori.failed).any():
                return bounds, excesses, 1.0, live
            halvings = options.halvings * (1 + bool(self._is_point(start)[own].all()))
            self._least = self._least or max(options.shortest, length / 2**halvings)
            ratios = np.sort(excesses[-1, own])
            excess = float(ratios[int(options.quorum * len(ratios))])
            if excess <= 1 or length <= self._least:
                return bounds, excesses, excess, live
            halvings = math.ceil(math.log2(min(excess, HUGE)) / max(1, bounds.order[own].min()))
            length = max(self._least, length / 2**halvings)

    def _is_too_wide(self, start: SubstepStart, length: float, live: Array) -> Array:
        """Whether the middle of each piece could take a far longer sub-step."""
        boxes = start.states.bounds, start.drift, start.others, self._guess
        states, drift, others, guess = (Interval.of(box.mid) for box in boxes)
        longer = self._options.width_cost * length
        return ~a_priori_enclosure(self._field, states, drift, others, longer, guess, live).failed

    def _excesses(self, bounds: SubstepBounds, start: SubstepStart) -> Array:
        """(terms, pieces): the error with so many terms as Taylor models, over what is allowed."""
        phi, length, accuracy = self._field.over(bounds.length), bounds.length, self._accuracy
        terms = flow.taylor_terms(bounds.at_start, bounds.throughout, np.zeros(1), bounds.order)
        left = np.cumsum((phi.absolute[1:] @ terms.radius)[::-1], axis=0)[::-1]
        kept = np.minimum(np.arange(len(left))[:, None], bounds.order)
        error = np.take_along_axis(left, kept[:, None], axis=0)
        radius, size = start.states.bounds.radius, bounds.a_priori.box.magnitude
        soon = 0.1 * min(SOON * length, 1.0)
        allowed = accuracy.share * np.maximum(radius, soon * self._radii)
        allowed += self._spare + accuracy.floor * np.maximum(size, soon * self._sizes)
        allowed *= np.where(bounds.order > 1, length, self._options.rough_share * length**0.5)
        if bounds.deviation:
            error += phi.absolute[1] @ bounds.deviation.feedback
            allowed += 0.02 * phi.absolute[1] @ bounds.deviation.total
        return np.nan_to_num((error / (allowed + 1 / HUGE)).max(axis=1), nan=np.inf)

    def _term_count(
        self, start: SubstepStart, bounds: SubstepBounds, excesses: Array, live: Array
    ) -> int:
        if not live.any() or bounds.singular[live].any():
            return 1
        excess = excesses[1:, live]
        enough = (excess <= np.maximum(1.0, 2 * excess[-1])).mean(axis=1) >= self._options.quorum
        count = 1 + int(enough.argmax())
        while count > 1 and not fits(2 * table_bytes(start.states, self._field.size_of(count))):
            count -= 1
        return count
