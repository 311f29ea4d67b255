"""Proves one sub-step of a given length and order, by the rules of `kernel.flow`.

Nothing here chooses: it is sound for any length, guess, order and number of terms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.flow.disturbances import DisturbanceBounds
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.map import Map, pick
from symreach.dynamics.protocol import StepTape
from symreach.kernel import flow, majorants
from symreach.kernel.exponential import PhiFunctions
from symreach.kernel.flow import Deviation, Linear
from symreach.kernel.local import HUGE
from symreach.kernel.majorants import AffineBound
from symreach.kernel.ranges import zero_unless
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, blanked, masked, meet, stacked

PICARD_TRIES = 6


class APriori(NamedTuple):
    """A box that holds each piece's solutions all through a sub-step, unless it has `failed`."""

    box: Interval
    failed: Array
    domain_violation: Array  # a node that may be undefined in the box, or -1


def a_priori_enclosure(
    field: VectorField,
    start: Interval,
    drift: Interval,
    others: Interval,
    length: float,
    guess: Interval,
    wanted: Array,
) -> APriori:
    """By Picard's test. `drift` holds A x(0), `others` the field's other inputs, and `guess` is of
    g. It stops once the `wanted` pieces are proven."""
    phi, proven = field.over(length), np.zeros(len(wanted), dtype=bool)
    swept = flow.swept(start, drift + guess, phi)
    box = flow.inflated(zero_unless(swept.magnitude <= HUGE, swept), start)
    for tries_left in reversed(range(PICARD_TRIES)):
        values, status = field.terms(1).ranges(stacked(box, others))
        swept = flow.swept(start, drift + values[field.dim :], phi)
        fine = status.has_numbers & (swept.magnitude <= HUGE).all(axis=0)
        # With no nodes, g does not depend on the box.
        proven = fine & (proven | flow.strictly_within(swept, box) | (not field.rates.nodes))
        if (proven | ~fine | ~wanted).all() or not tries_left:
            break
        # A box that is proven stays as it is, and the next result is as good.
        wider = flow.inflated(zero_unless(fine, swept), start)
        box = Interval(np.where(proven, box.lo, wider.lo), np.where(proven, box.hi, wider.hi))
    return APriori(zero_unless(proven, swept), ~proven, status.domain_violation)


class SubstepBounds(NamedTuple):
    """What intervals prove of a sub-step."""

    length: float
    a_priori: APriori
    rates: Interval
    at_start: Interval  # (orders, n, pieces): the coefficients of g
    throughout: Interval
    order: Array  # of Lagrange's term. Any lower one is valid too.
    radii: Array  # of the disturbances, about the values at which they are held
    deviation: Deviation | None
    singular: Array  # where a higher term may have no bound


class Advance(NamedTuple):
    """x = matrix · (the sub-step's states and terms) + rest, in some pieces."""

    matrix: Linear
    rest: Interval
    pieces: Array


class Substep(NamedTuple):
    """The record of a sub-step, for backward passes."""

    terms: Map  # to the states and those coefficients of g that were Taylor models
    kept: Array  # (their rows, pieces): which of them count
    tape: StepTape
    values: Interval  # of those rows
    whole: Advance
    generators: Array  # of the disturbances, with their radii
    radii: Array
    partial: Advance | None = None  # to the middle of the instants

    def on_terms(self, at_end: Array, at_instant: Array, pieces: Array) -> AffineBound:
        """On at_end · its last states + at_instant · those at the instant, if that lies in it."""
        values, whole, part = self.values[:, pieces], self.whole, self.partial
        bound = whole.matrix.pull_back(at_end, values, whole.rest[:, pieces])
        bound = bound.plus(flow.generator_support(at_end, self.generators, self.radii[:, pieces]))
        if part is not None:
            places = np.minimum(np.searchsorted(part.pieces, pieces), len(part.pieces) - 1)
            matrix = Linear(*(own[places] if own.ndim > 2 else own for own in part.matrix))
            direction = at_instant * (part.pieces[places] == pieces)
            found = matrix.pull_back(direction, values, part.rest[:, places])
            total = flow.summed(bound.weights, found.weights, values)
            bound = total.plus(bound.constant).plus(found.constant)
        return bound._replace(weights=bound.weights * self.kept[:, pieces])

    def pull_back(self, at_end: Array, at_instant: Array, pieces: Array) -> AffineBound:
        """The same bound, on the field's inputs at its start."""
        found, tape = self.on_terms(at_end, at_instant, pieces), self.tape.details
        near = [pick(pieces, record.model.centre) for record in tape.records]
        own = partial(pick, pieces)
        back = majorants.pull_back(self.terms.schedule, tape, found.weights, own, near)
        return back.plus(found.constant)


class Expansion(NamedTuple):
    """The solution over a sub-step, as a polynomial in time under the φ-functions."""

    bounds: SubstepBounds
    models: TaylorModels  # the states, then the first coefficients of g
    rest: Interval  # (orders, n, pieces): the other coefficients

    def at(self, field: VectorField, lengths: Array, pieces: Array) -> tuple[TaylorModels, Advance]:
        """The states of some pieces, each so far into the sub-step."""
        is_one = (lengths == lengths[0]).all()
        phi = field.phi_functions(lengths[:1]).take(0) if is_one else field.phi_functions(lengths)
        rest = flow.remainder(self.rest[..., pieces], phi)
        if deviation := self.bounds.deviation:
            reach = flow.at_most(phi.absolute[..., 1, :, :], deviation.total[:, pieces])
            rest += Interval(-reach, reach)
        matrix = Linear.beside(phi, slice(len(self.models.remainder) // field.dim))
        return matrix.on_models(self.models.take(pieces), rest), Advance(matrix, rest, pieces)


@dataclass(frozen=True)
class SubstepStart:
    """Where a sub-step begins."""

    field: VectorField
    states: TaylorModels
    held: TaylorModels
    disturbances: DisturbanceBounds  # of one part

    @cached_property
    def inputs(self) -> TaylorModels:
        """Of the field, with the disturbances held."""
        return self.states.above(self.held).with_ranges(self.disturbances.held)

    @cached_property
    def drift(self) -> Interval:
        return Linear.rounded(self.field.A).on_models(self.states, Interval.of(0.0)).bounds

    @cached_property
    def others(self) -> Interval:
        """All that the field's inputs after the states can be."""
        return stacked(self.held.bounds, self.disturbances.ranges)

    def a_priori(self, length: float, guess: Interval, wanted: Array) -> APriori:
        boxes = self.states.bounds, self.drift, self.others
        return a_priori_enclosure(self.field, *boxes, length, guess, wanted)

    def bounds(self, length: float, a_priori: APriori) -> SubstepBounds:
        """`a_priori` must be of this length."""
        field, n, (box, failed, violation) = self.field, self.field.dim, a_priori
        at_start, throughout, kinked, singular = self._coefficients(box)
        radii, deviation, g = self.disturbances.radii, None, throughout[0]
        anywhere = stacked(box, self.others)
        if radii.any():
            deviation, unsure = self._deviation(anywhere, field.over(length))
            singular |= unsure
        if radii.any() or singular.any() or (violation >= 0).any():
            values, closer = field.terms(1).ranges(anywhere)
            g, violation = values[n:], np.where(failed, violation, closer.domain_violation)
            failed = failed | ~closer.has_numbers
            throughout.lo[0], throughout.hi[0] = g.lo, g.hi
        if deviation:
            deviation = Deviation(*(np.where(singular | failed, 0.0, x) for x in deviation))
        return SubstepBounds(
            length,
            APriori(box, failed, violation),
            Linear.rounded(field.A).on_boxes(box) + g,
            at_start,
            throughout,
            np.where(singular, 0, np.where(kinked, 1, field.order)),
            radii * ~singular,
            deviation,
            singular,
        )

    def _coefficients(self, box: Interval) -> tuple[Interval, Interval, Array, Array]:
        """Of g in time, at the start and over a box; the pieces that may cross a kink; and those
        that may cross a jump, or have no bound."""
        field, n, count = self.field, self.field.dim, box.lo.shape[1]
        held = stacked(self.held.bounds, self.disturbances.held)
        first, later = stacked(self.states.bounds, held), stacked(box, held)
        both = Interval(np.hstack([first.lo, later.lo]), np.hstack([first.hi, later.hi]))
        values, unsure = field.all_terms.enclose_boxes(0, both)
        end, shape = n * (field.order + 2), (field.order + 1, n, 2 * count)
        terms = Interval(values.lo[n:end].reshape(shape), values.hi[n:end].reshape(shape))
        crossed = values.lo[end:, count:] < values.hi[end:, count:]
        kinked = crossed[: field.kinks].any(axis=0) | field.is_rough
        singular = unsure[:count] | unsure[count:] | crossed[field.kinks :].any(axis=0)
        return terms[..., :count], terms[..., count:], np.asarray(kinked), singular

    def _deviation(self, inputs: Interval, phi: PhiFunctions) -> tuple[Deviation, Array]:
        """Also the pieces for which there is no such bound."""
        field, (size, count), n = self.field, inputs.lo.shape, self.field.dim
        axes, radii = np.r_[:n, size - field.disturbances : size], self.disturbances.radii
        tiled = Interval(np.tile(inputs.lo, len(axes)), np.tile(inputs.hi, len(axes)))
        moves = Interval.of(np.repeat(np.eye(size)[:, axes], count, axis=1))
        values, unsure = field.slopes.on_intervals(stacked(tiled, moves))
        unsure |= (values.lo < values.hi)[n:].any(axis=0)
        unsure = np.asarray(unsure.reshape(len(axes), count).any(axis=0))
        slopes = values[:n].magnitude.reshape(n, len(axes), count).transpose(2, 0, 1)
        deviation = flow.deviation(field.E, slopes[..., :n], slopes[..., n:], radii, phi)
        return deviation, unsure | ~(deviation.total <= HUGE).all(axis=0)

    def take(
        self, bounds: SubstepBounds, count: int, basis: Basis, status: Status
    ) -> tuple[TaylorModels, Expansion, Substep]:
        """The states at its end, with `count` coefficients of g as Taylor models.

        It adds its findings to `status`.
        """
        field, n, phi = self.field, self.field.dim, self.field.over(bounds.length)
        status.suspect(bounds.a_priori.domain_violation)
        status.lose(bounds.a_priori.failed)
        models, tape = field.terms(count).enclose(0, self.inputs, basis)
        status.exclude(tape.status.empty)  # a domain violation shows in the a priori enclosure
        status.lose(tape.status.unbounded)
        counted = np.minimum(count, bounds.order)
        kept = (np.arange(len(models.remainder))[:, None] // n <= counted) & status.has_numbers
        models = models if kept.all() else masked(models, kept)
        terms = flow.taylor_terms(bounds.at_start, bounds.throughout, counted, bounds.order)
        terms = zero_unless(status.has_numbers, terms)
        rest, generators = flow.remainder(terms, phi), np.zeros((0, n, field.disturbances))
        if bounds.deviation:
            generators, box = field.disturbed(bounds.length)
            driven = flow.at_most(phi.absolute[1], bounds.deviation.drive)
            for reach in (flow.at_most(box, bounds.radii), driven):
                rest += Interval(-reach, reach)
        whole = Advance(Linear.beside(phi, slice(count + 1)), rest, np.arange(len(counted)))
        states = whole.matrix.on_models(models, rest)
        if len(generators):
            states = flow.with_generators(states, generators, bounds.radii)
        states = states._replace(bounds=meet(states.bounds, bounds.a_priori.box))
        status.exclude((states.bounds.lo > states.bounds.hi).any(axis=0))
        status.lose(~(states.radius_past(0) <= HUGE).all(axis=0))
        record = Substep(
            field.terms(count), kept, tape, models.bounds, whole, generators, bounds.radii
        )
        return blanked(states, ~status.has_numbers), Expansion(bounds, models, terms), record
