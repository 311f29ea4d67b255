"""Carries Taylor models along a vector field for one step, choosing its sub-steps and its order.

The choices are heuristics. Whatever they are, `kernel.flow` proves each sub-step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.common.budget import fits, spend
from symreach.dynamics.flow.field import RESCALE, SOON, VectorField
from symreach.dynamics.protocol import StepTape
from symreach.kernel import flow
from symreach.kernel.evaluator import table_bytes
from symreach.kernel.exponential import PhiFunctions
from symreach.kernel.flow import Deviation, Linear
from symreach.kernel.local import HUGE
from symreach.kernel.ranges import zero_unless
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, meet, reduce_order, stacked

PICARD_TRIES = 6
FLOORS = 1e-9, 1e-7  # of a state's size, for each step: from a point, and from a wide range
SHORTEST = 2.0**-30  # of a step
MOST_SUBSTEPS = 4096
CURVED_SHARE = 0.05  # of what the Taylor models lose to curvature, which may be lost again
WIDTH_COST = 8  # a piece that needs so many times the sub-steps of its middle had better be split
POINT = 1e-5  # of each state's size: a narrower piece is one trajectory
ROUGH_SHARE = 30  # times as much error where a kink is crossed, which is rare along one trajectory
QUORUM = 0.8  # of the pieces: when so many are content, the others take a larger error
HALVINGS = 3  # for accuracy, past the first length at which Picard's test holds; twice for points
ORDER = 8  # generators for each state that are kept of the sub-steps' errors


class StepAccuracy(NamedTuple):
    """The error that one step may add to a state: a share of its width, and one of its size.

    No state is measured against another, so their units do not matter. Arrays are columns.
    """

    share: float
    floor: Array | float
    lost: float = 0.0  # and a share of what its models have lost already
    sizes: Array | float = 0.0  # that the states are known to have had


class DisturbanceBounds(NamedTuple):
    """The disturbances over equal parts of a step, each shaped (parts, disturbances, pieces)."""

    ranges: Interval
    held: Interval  # a value in each range, and the most that the disturbance is off it
    radii: Array


class Advance(NamedTuple):
    """x = matrix · (the sub-step's states and terms) + rest, in some pieces."""

    matrix: Linear
    rest: Interval
    pieces: Array


class Substep(NamedTuple):
    terms: int  # that were Taylor models
    kept: Array  # (their rows, pieces): which of them count
    tape: StepTape
    values: Interval  # of those rows
    whole: Advance
    partial: Advance | None  # to the middle of the instants
    generators: Array  # of the disturbances, with their radii
    radii: Array


class _Trial(NamedTuple):
    """What intervals say of a sub-step."""

    length: float
    a_priori: Interval
    rates: Interval
    at_start: Interval  # (orders, n, pieces): the coefficients of g
    throughout: Interval
    last: Array  # the order of Lagrange's term
    radii: Array
    deviation: Deviation | None
    singular: Array  # where a higher term may have no bound
    failed: Array
    domain_violation: Array


class Integration:
    """After `run`, `states` are those at the end, and `between` at the middle of any `instants`."""

    def __init__(
        self,
        field: VectorField,
        inputs: TaylorModels,
        basis: Basis,
        disturbances: DisturbanceBounds,
        instants: Interval | None,
        dead: Array,
    ) -> None:
        n, count = field.dim, len(dead)
        self._field, self._basis, self._disturbances, self._instants = (
            field,
            basis,
            disturbances,
            instants,
        )
        self.status, self.nbytes = Status(count), 0
        self.status.lose(dead | ~(inputs.bounds.magnitude <= HUGE).all(axis=0))
        inputs = blanked(inputs, self._ended)
        self.states, self._held = inputs.first(n), inputs.rows(slice(n, None))
        self._width, self.substeps = inputs.coefficients.shape[1], list[Substep]()
        self.between = blanked(self.states, np.ones(count, dtype=bool), copy=True)
        nothing = np.full((n, count), np.inf)
        self.a_priori = self.rates = Interval(nothing, -nothing)  # over the instants

    def run(self, accuracy: StepAccuracy) -> None:
        self._accuracy, self._least = accuracy, 0.0
        curved, self._guess = self._first_look()
        self._spare = CURVED_SHARE * curved + accuracy.lost * self.states.radius_past(
            self._basis.width
        )
        done, length, rest = 0.0, 1 / len(self._disturbances.radii), 0
        while done < 1 and not self._ended.all():
            trial, excesses, excess = self._acceptable(done, length)
            length, rest = trial.length, 4 if trial.length < length else rest - 1
            self.status.suspect(trial.domain_violation)
            self.status.lose(trial.failed | (len(self.substeps) >= MOST_SUBSTEPS))
            spend(self.nbytes)
            self._take(done, trial, self._term_count(trial, excesses))
            done, self._guess = done + length, trial.throughout[0]
            if done < 1 and not len(self.substeps) % RESCALE:
                self._rescale(done)
            if rest <= 0 and excess < 2.0**-self._field.order and not done % (2 * length):
                length = min(2 * length, 1 / len(self._disturbances.radii))

    @property
    def _ended(self) -> Array:
        return ~self.status.has_numbers

    def _inputs(self, done: float) -> TaylorModels:
        inputs, disturbances = (
            self.states.above(self._held),
            self._disturbances.held[self._part(done)],
        )
        return (
            inputs.extended(disturbances, np.full(len(disturbances.lo), -1))
            if len(disturbances.lo)
            else inputs
        )

    def _first_look(self) -> tuple[Array, Interval]:
        """About what each state's Taylor model loses over a whole step, and what g is."""
        field, n, bounds = self._field, self._field.dim, self.states.bounds
        self._start_sizes, self._radii = bounds.magnitude, np.full_like(bounds.lo, np.inf)
        g = self._rescale(0.0)
        if not field.rates.nodes or self._is_point().all():
            return np.zeros_like(self.states.remainder), g
        models, tape = field.terms(1).enclose(0, self._inputs(0.0), self._basis)
        g = zero_unless(tape.status.has_numbers, models.bounds[n:])
        self._radii = field.within_a_step(bounds.radius, g.radius)
        return np.nan_to_num(models.radius_past(self._width)[n:], posinf=0.0), g

    def _rescale(self, done: float) -> Interval:
        """Find each state's scales from what g is by now, and return that."""
        field, bounds = self._field, self.states.bounds
        values, status = field.terms(1).ranges(self._inputs(done).bounds)
        g = zero_unless(status.has_numbers, values[field.dim :])
        sizes = np.maximum(bounds.magnitude, self._start_sizes)
        self._sizes = field.within_a_step(sizes, g.magnitude)
        self._radii = np.minimum(self._radii, field.within_a_step(bounds.radius, g.radius))
        return g

    def _is_point(self) -> Array:
        bounds = self.states.bounds
        sizes = np.maximum(bounds.magnitude, self._sizes)
        return np.asarray((bounds.radius <= POINT * sizes + 1 / HUGE).all(axis=0))

    def _acceptable(self, done: float, length: float) -> tuple[_Trial, Array, float]:
        """The longest sub-step that will do, its `_excess`, and that of the quorum."""
        drift = Linear.rounded(self._field.A).on_models(self.states, Interval.of(0.0)).bounds
        retries = 0
        while True:
            a_priori, failed, domain_violation = self._a_priori(
                done, length, self.states.bounds, drift
            )
            if WIDTH_COST * length <= 1 and (failed & self.status.has_numbers).any():
                middles = Interval.of(self.states.bounds.mid), Interval.of(drift.mid)
                self.status.lose(
                    failed & ~self._a_priori(done, WIDTH_COST * length, *middles, True)[1]
                )
            if (
                (missing := failed[self.status.has_numbers]).any()
                and retries < 2
                and length > SHORTEST
            ):
                retries, length = retries + (not missing.all()), length / 2
                continue
            trial = self._trial(done, length, a_priori, failed, domain_violation)
            excesses = self._excess(trial)
            if not (own := ~(self._ended | failed)).any():
                return trial, excesses, 1.0
            halvings = HALVINGS * (1 + bool(self._is_point()[own].all()))
            self._least = self._least or max(SHORTEST, length / 2**halvings)
            ratios = np.sort(excesses[-1, own])
            excess = float(ratios[int(QUORUM * len(ratios))])
            if excess <= 1 or length <= self._least:
                return trial, excesses, excess
            halvings = math.ceil(math.log2(min(excess, HUGE)) / max(1, trial.last[own].min()))
            length = max(self._least, length / 2**halvings)

    def _part(self, done: float) -> int:
        return int(done * len(self._disturbances.radii))

    def _a_priori(
        self, done: float, length: float, start: Interval, drift: Interval, middle: bool = False
    ) -> tuple[Interval, Array, Array]:
        """A box around the sub-step; where none was found; and any node that may be undefined."""
        field, found = self._field, self._field.over(length)
        others = stacked(self._held.bounds, self._disturbances.ranges[self._part(done)])
        others, guess = (Interval.of(x.mid) if middle else x for x in (others, self._guess))
        a_priori, proven = (
            flow.swept(start, drift + guess, found),
            np.zeros(len(self._ended), dtype=bool),
        )
        box = flow.inflated(zero_unless(a_priori.magnitude <= HUGE, a_priori), start)
        for tries in range(PICARD_TRIES):
            values, status = field.terms(1).ranges(stacked(box, others))
            a_priori = flow.swept(start, drift + values[field.dim :], found)
            fine = status.has_numbers & (a_priori.magnitude <= HUGE).all(axis=0)
            # With no nodes, g does not depend on the box.
            proven = fine & (proven | flow.strictly_within(a_priori, box) | (not field.rates.nodes))
            if (proven | ~fine | self._ended).all() or tries == PICARD_TRIES - 1:
                break
            # A box that is proven stays as it is, and the next result is as good.
            wider = flow.inflated(zero_unless(fine, a_priori), start)
            box = Interval(np.where(proven, box.lo, wider.lo), np.where(proven, box.hi, wider.hi))
        return zero_unless(proven, a_priori), ~proven, status.domain_violation

    def _trial(
        self, done: float, length: float, a_priori: Interval, failed: Array, domain_violation: Array
    ) -> _Trial:
        field, n, count, part = self._field, self._field.dim, len(failed), self._part(done)
        held = stacked(self._held.bounds, self._disturbances.held[part])
        both = (stacked(box, held) for box in (self.states.bounds, a_priori))
        values, singular = field.all_terms.enclose_boxes(0, _beside(*both))
        terms, sides = values[n : n * (field.order + 2)], values[n * (field.order + 2) :, count:]
        terms = Interval(
            *(end.reshape(field.order + 1, n, 2 * count) for end in (terms.lo, terms.hi))
        )
        singular = singular[:count] | singular[count:]
        singular |= (sides.lo < sides.hi)[field.kinks :].any(axis=0)
        kinked = (sides.lo < sides.hi)[: field.kinks].any(axis=0) | field.is_rough
        radii, deviation, g = self._disturbances.radii[part], None, terms[0, :, count:]
        anywhere = stacked(a_priori, stacked(self._held.bounds, self._disturbances.ranges[part]))
        if radii.any():
            deviation, unsure = self._deviation(anywhere, radii, field.over(length))
            singular |= unsure
        if radii.any() or singular.any() or (domain_violation >= 0).any():
            values, closer = field.terms(1).ranges(anywhere)
            g, domain_violation = (
                values[n:],
                np.where(failed, domain_violation, closer.domain_violation),
            )
            failed = failed | ~closer.has_numbers
            terms.lo[0, :, count:], terms.hi[0, :, count:] = g.lo, g.hi
        if deviation:
            deviation = Deviation(*(np.where(singular | failed, 0.0, x) for x in deviation))
        last = np.where(singular, 0, np.where(kinked, 1, field.order))
        if not radii.any():  # over a wide box, a high derivative may say less than g itself
            sizes = (
                ratio(terms[:, :, count:].radius, a_priori.radius + self._radii).max(axis=1)
                * length ** np.arange(field.order + 1)[:, None]
            )
            last[sizes[0] < sizes[last, np.arange(count)] / (last + 1)] = 0
        rates = Linear.rounded(field.A).on_boxes(a_priori) + g
        at_start, throughout = terms[..., :count], terms[..., count:]
        return _Trial(
            length,
            a_priori,
            rates,
            at_start,
            throughout,
            last,
            radii * ~singular,
            deviation,
            singular,
            failed,
            domain_violation,
        )

    def _deviation(
        self, inputs: Interval, radii: Array, found: PhiFunctions
    ) -> tuple[Deviation, Array]:
        """Also the pieces for which there is no such bound."""
        field, (size, count), n = self._field, inputs.lo.shape, self._field.dim
        axes = np.r_[:n, size - field.disturbances : size]
        tiled = Interval(np.tile(inputs.lo, len(axes)), np.tile(inputs.hi, len(axes)))
        moves = Interval.of(np.repeat(np.eye(size)[:, axes], count, axis=1))
        values, unsure = field.slopes.on_intervals(stacked(tiled, moves))
        unsure |= (values.lo < values.hi)[n:].any(axis=0)
        unsure = np.asarray(unsure.reshape(len(axes), count).any(axis=0))
        slopes = values[:n].magnitude.reshape(n, len(axes), count).transpose(2, 0, 1)
        deviation = flow.deviation(field.E, slopes[..., :n], slopes[..., n:], radii, found)
        return deviation, unsure | ~(deviation.total <= HUGE).all(axis=0)

    def _excess(self, trial: _Trial) -> Array:
        """(terms, pieces): the error with so many terms as Taylor models, over what is allowed."""
        found, bounds = self._field.over(trial.length), self.states.bounds
        terms = flow.taylor_terms(trial.at_start, trial.throughout, np.zeros(1), trial.last)
        left = np.cumsum((found.absolute[1:] @ terms.radius)[::-1], axis=0)[::-1]
        kept = np.minimum(np.arange(len(left))[:, None], trial.last)
        error = np.take_along_axis(left, kept[:, None], axis=0)
        radius, size = bounds.radius, trial.a_priori.magnitude
        soon = 0.1 * min(SOON * trial.length, 1.0)
        allowed = self._accuracy.share * np.maximum(radius, soon * self._radii)
        allowed += self._spare + self._accuracy.floor * np.maximum(size, soon * self._sizes)
        allowed *= np.where(trial.last > 1, trial.length, ROUGH_SHARE * trial.length**0.5)
        if trial.deviation:
            error += found.absolute[1] @ trial.deviation.feedback
            allowed += 0.02 * found.absolute[1] @ trial.deviation.total
        return np.nan_to_num((error / (allowed + 1 / HUGE)).max(axis=1), nan=np.inf)

    def _term_count(self, trial: _Trial, excesses: Array) -> int:
        """The fewest terms that need their dependence on the start."""
        own = self.status.has_numbers
        if not own.any() or trial.singular[own].any():
            return 1
        excess = excesses[1:, own]
        enough = (excess <= np.maximum(1.0, 2 * excess[-1])).mean(axis=1) >= QUORUM
        count = 1 + int(enough.argmax())
        while count > 1 and not fits(2 * table_bytes(self.states, self._field.size_of(count))):
            count -= 1
        return count

    def _take(self, done: float, trial: _Trial, count: int) -> None:
        field, n = self._field, self._field.dim
        values, tape = field.terms(count).enclose(0, self._inputs(done), self._basis)
        self.status.exclude(tape.status.empty)  # its trouble is that of the box around the sub-step
        self.status.lose(tape.status.unbounded)
        self.nbytes += tape.nbytes
        counted = np.minimum(count, trial.last)
        kept = (np.arange(len(values.remainder))[:, None] // n <= counted) & self.status.has_numbers
        values = values if kept.all() else _masked(values, kept)
        terms = flow.taylor_terms(trial.at_start, trial.throughout, counted, trial.last)
        terms, found = zero_unless(self.status.has_numbers, terms), field.over(trial.length)
        rest, generators = flow.remainder(terms, found), np.zeros((0, n, field.disturbances))
        if trial.deviation:
            generators, box = field.disturbed(trial.length)
            for reach in (
                flow.at_most(box, trial.radii),
                flow.at_most(found.absolute[1], trial.deviation.drive),
            ):
                rest += Interval(-reach, reach)
        whole = Advance(Linear.beside(found, slice(count + 1)), rest, np.arange(len(counted)))
        states = whole.matrix.on_models(values, rest)
        states = (
            flow.with_generators(states, generators, trial.radii) if len(generators) else states
        )
        partial = self._partial(done, trial, values, terms) if self._instants else None
        self.substeps.append(
            Substep(count, kept, tape, values.bounds, whole, partial, generators, trial.radii)
        )
        states = states._replace(bounds=meet(states.bounds, trial.a_priori))
        self.status.exclude((states.bounds.lo > states.bounds.hi).any(axis=0))
        self.status.lose(~(states.radius_past(0) <= HUGE).all(axis=0))
        keep = ORDER * n if done + trial.length < 1 else states.coefficients.shape[1]
        self.states = reduce_order(blanked(states, self._ended), self._width, keep)

    def _partial(
        self, done: float, trial: _Trial, values: TaylorModels, terms: Interval
    ) -> Advance | None:
        """Notes what this sub-step has of the instants."""
        assert self._instants is not None
        instants, end = self._instants, done + trial.length
        meets = (instants.lo <= end) & (instants.hi >= done)
        self.a_priori, self.rates = (
            known.hull(Interval(np.where(meets, new.lo, np.inf), np.where(meets, new.hi, -np.inf)))
            for known, new in ((self.a_priori, trial.a_priori), (self.rates, trial.rates))
        )
        own = np.flatnonzero((instants.mid >= done) & ((instants.mid < end) | (end == 1)))
        if not len(own):
            return None
        lengths = instants.mid[own] - done  # exact, since `done` has few bits
        same = (lengths == lengths[0]).all()
        found = (
            self._field.phi_functions(lengths[:1]).take(0)
            if same
            else self._field.phi_functions(lengths)
        )
        rest = flow.remainder(terms[..., own], found)
        if trial.deviation:
            reach = flow.at_most(found.absolute[..., 1, :, :], trial.deviation.total[:, own])
            rest += Interval(-reach, reach)
        matrix = Linear.beside(found, slice(len(values.remainder) // self._field.dim))
        models = matrix.on_models(values.take(own), rest)
        models = flow.flattened(models, self._width, trial.a_priori[:, own])
        self.between.coefficients[..., own], self.between.remainder[:, own] = models[:2]
        self.between.bounds.lo[:, own], self.between.bounds.hi[:, own] = (
            models.bounds.lo,
            models.bounds.hi,
        )
        return Advance(matrix, rest, own)


def _beside(a: Interval, b: Interval) -> Interval:
    return Interval(np.hstack([a.lo, b.lo]), np.hstack([a.hi, b.hi]))


def _masked(models: TaylorModels, kept: Array) -> TaylorModels:
    coefficients = np.where(kept[:, None], models.coefficients, 0.0)
    return TaylorModels(
        coefficients, np.where(kept, models.remainder, 0.0), zero_unless(kept, models.bounds)
    )


def blanked(models: TaylorModels, pieces: Array, copy: bool = False) -> TaylorModels:
    """With zeros for pieces of which nothing is known, so that they stay finite."""
    if not (copy or pieces.any()):
        return models
    return _masked(models, np.broadcast_to(~pieces, models.remainder.shape))
