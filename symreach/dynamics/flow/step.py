"""A step that is the flow of a differential equation under a sampled controller.

It has three stages: a map at the sample, the flow, and a map that monitors the state at the step's
instant. The instant is the last input, so a search splits its range as it splits any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.flow import reverse
from symreach.dynamics.flow.disturbances import Disturbance, DisturbanceBounds
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.instant import AtInstant
from symreach.dynamics.flow.integrator import integrate
from symreach.dynamics.flow.nodes import FlowNodes
from symreach.dynamics.flow.orbits import Orbits, StoppedError, orbits_of
from symreach.dynamics.flow.records import PathRecords
from symreach.dynamics.flow.step_size import FLOORS, StepAccuracy, StepSizeOptions
from symreach.dynamics.flow.stiff_orbits import StiffOrbits
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import (
    Layout,
    Modes,
    Poles,
    StepTape,
    Trace,
    Transition,
)
from symreach.errors import DomainError
from symreach.kernel import flow
from symreach.kernel.attribution import Losses
from symreach.kernel.boxing import reduce_order
from symreach.kernel.guards import Guard
from symreach.kernel.majorants import AffineBound
from symreach.kernel.taylor import Basis, TaylorModels, blanked

INSTANT_SHARE = 0.3  # of the error at the instant, that counts towards splitting it
LAW_ORDER = 12  # generators that are kept of the laws' errors, for each law but one
LATER_NODES = 6  # about so many in the later coefficients that are models, for each of g
REPEATS = 5  # about so many times, a step runs the field
UNRECORDED = 0.01  # of a piece's width: about what a step loses in linearised sub-steps
MOST_SPARED = 1e-4  # of a state's size, in one step of one trajectory
SLIGHT = 1e-4  # of a state's size: a smaller error does not make it worth splitting


class _FlowTape(NamedTuple):
    sample: StepTape
    inputs: TaylorModels  # of the field but for its disturbances, and then any instant
    basis: Basis
    records: PathRecords
    monitor: tuple[StepTape, AtInstant] | None


class _FlowTrace(NamedTuple):
    sample: Trace
    orbits: Orbits | StiffOrbits
    monitor: Trace | None


@dataclass(frozen=True, eq=False)
class Flow(Transition, PickledByFields):
    """`sample` gives the step's first outputs, with the `moving` states that lead them still at
    their start; then the field's other inputs but for its disturbances. `monitor` takes the field's
    inputs and the instant, and gives the step's other outputs."""

    sample: Map
    field: VectorField
    monitor: Map | None
    moving: int
    inputs: int  # without the instant
    disturbances: tuple[Disturbance, ...]
    accuracy: StepAccuracy
    dt: float  # NaN if it is not known
    options: StepSizeOptions = StepSizeOptions()

    @cached_property
    def _from_sample(self) -> int:
        """How many of the step's outputs the sample gives."""
        others = len(self.field.rates.inputs) - self.field.disturbances - self.moving
        return self.sample.layout.outputs - others

    @cached_property
    def _field_rows(self) -> Array:
        """The outputs of the sample that are inputs of the field."""
        return np.r_[: self.moving, self._from_sample : self.sample.layout.outputs]

    @cached_property
    def _sampled(self) -> int:
        """How many inputs the sample reads."""
        return self.sample.schedule.inputs - self.sample.timed

    @cached_property
    def _nodes(self) -> FlowNodes:
        return FlowNodes(self.sample, self.field.plain, self.monitor)

    @property
    def is_smooth(self) -> bool:
        return self.sample.layout.is_smooth and self.field.plain.layout.is_smooth

    @cached_property
    def layout(self) -> Layout:
        sample, monitor = self.sample.layout, [self.monitor.layout] if self.monitor else []
        stages = [sample, self.field.plain.layout, *monitor]
        outputs = self._from_sample + sum(own.outputs for own in monitor)
        later_nodes = LATER_NODES * len(self.field.rates.nodes)
        curved, read = sample.curved_inputs, frozenset(range(self._sampled))
        if self.field.rates.nodes or monitor:
            curved = read - {int(i) for own in self.disturbances for i in own.inputs}
        return sample._replace(
            outputs=outputs,
            variables=sum(own.variables for own in stages) + later_nodes,
            nodes=sum(own.nodes for own in stages) + later_nodes,
            depth=sum(own.depth for own in stages) + 2 * self.field.plain.layout.depth,
            curved_inputs=curved | {self.inputs} if monitor else curved,
            reads=(read,) * outputs,
            affine_inputs=frozenset(),
            is_formula=False,
            is_total=all(own.is_total for own in (sample, self.field.plain.layout, *monitor)),
            is_affine=False,
            is_smooth=self.is_smooth,
            repeated=REPEATS * (self.field.plain.layout.variables + later_nodes),
        )

    # What proves.

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        sampled, tape = self.sample.enclose(step, models.first(self._sampled), basis, modes)
        sampled = _lean(blanked(sampled, tape.status.unbounded), models.coefficients.shape[1])
        inputs, n = sampled.rows(self._field_rows), self.field.dim
        if self.monitor:
            inputs = inputs.above(models.rows(slice(self.inputs, None)))
        disturbances, status = (
            DisturbanceBounds.of(self.disturbances, models.bounds),
            copy(tape.status),
        )
        choices = basis, self.accuracy, self.options
        path = integrate(self.field, inputs, disturbances, ~status.has_numbers, *choices)
        outputs, monitor = path.states.first(self.moving), None
        if self._from_sample > self.moving:
            outputs = outputs.above(sampled.rows(slice(self.moving, self._from_sample)))
        status.follow(path.status, self._nodes.first_of_rates)
        if self.monitor and path.at_instants:
            states, at_instant = path.at_instants
            seen = _monitor_inputs(states, inputs.rows(slice(n, None)), disturbances.ranges[0])
            status.exclude((seen.bounds.lo > seen.bounds.hi).any(axis=0))
            values, own = self.monitor.enclose(step, seen, basis)
            status.follow(own.status, self._nodes.first_of_monitor)
            outputs = outputs.beside(values, inputs.coefficients.shape[1])
            monitor = own, at_instant
        outputs = outputs._replace(bounds=status.settled(outputs.bounds))
        status.blame(self._nodes.lost)
        details = _FlowTape(tape, inputs, basis, path.records, monitor)
        nbytes = tape.nbytes + path.nbytes + inputs.coefficients.nbytes
        return outputs, StepTape(step, models.bounds, outputs.bounds, status, details, nbytes)

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        details, n, count = tape.details, self.field.dim, len(pieces)
        size, on_states = len(self._field_rows), np.zeros((2 * n, count))
        held, on_instant = details.inputs.bounds[n:size], np.zeros((0, count))
        on_states[: self.moving] = direction[: self.moving]
        if self.monitor:
            (own, at_instant), along = details.monitor, direction[self._from_sample :]
            direct = self.monitor.pull_back(own, along, pieces, hint.details.monitor, guides)
            seen = direct._replace(weights=direct.weights[:-1]).without(own.inputs[size:-1, pieces])
            spread = at_instant.pull_back(seen.weights[:n], pieces)
            on_states[n:] = spread.weights[:n]
        found = reverse.pull_back(self.field, details.records, on_states, pieces, held)
        if self.monitor:
            first = np.vstack([found.weights[n:], spread.weights[n:]])
            second = np.vstack([seen.weights[n:], direct.weights[-1:]])
            both = flow.summed(first, second, details.inputs.bounds[n:, pieces])
            found.weights[n:], on_instant = both.weights[:-1], both.weights[-1:]
            found = found.plus(both.constant).plus(seen.constant).plus(spread.constant)
        weights = self._on_sample(direction, found.weights)
        back = self.sample.pull_back(details.sample, weights, pieces, hint.details.sample, guides)
        bound = AffineBound(self._on_inputs(back.weights, on_instant), back.constant)
        return bound.plus(found.constant)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        return self.sample.guards(tape.details.sample)

    def coarsened(self, floor: float) -> Flow:
        floors = np.maximum(self.accuracy.floor, min(floor, FLOORS[1]))
        return replace(
            self, accuracy=self.accuracy._replace(floor=floors, spare=min(floor, MOST_SPARED))
        )

    def _on_sample(self, direction: Array, on_field: Array) -> Array:
        weights = np.zeros((self.sample.layout.outputs, direction.shape[1]))
        weights[: self._from_sample] = direction[: self._from_sample]
        weights[self._field_rows] = on_field
        return weights

    def _on_inputs(self, on_sample: Array, on_instant: Array) -> Array:
        unread = np.zeros((self.inputs - self._sampled, on_sample.shape[1]))
        return np.vstack([on_sample[: self._sampled], unread, on_instant])

    # What only guides.

    def simulate(self, step: int, inputs: Array) -> Trace:
        sample, monitor = self.sample.simulate(step, inputs[: self._sampled]), None
        start, instants = sample.outputs[self._field_rows], inputs[-1] if self.monitor else None
        disturbances = DisturbanceBounds.of(self.disturbances, Interval.of(inputs)).held.mid
        try:
            orbits = orbits_of(self.field, start, disturbances, instants, self.accuracy.sizes)
        except StoppedError as stop:
            raise self._nodes.stopped(step, stop, self.dt, self.moving) from None
        outputs = [orbits.states[: self.moving], sample.outputs[self.moving : self._from_sample]]
        if self.monitor:
            seen = np.vstack([orbits.between, start[self.field.dim :], disturbances[0], inputs[-1]])
            monitor = self.monitor.simulate(step, seen)
            outputs.append(monitor.outputs)
        nbytes = sum(part.nbytes for part in (sample, orbits, monitor) if part)
        return Trace(step, inputs, np.vstack(outputs), _FlowTrace(sample, orbits, monitor), nbytes)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        (sample, orbits, monitor), n, size = trace.details, self.field.dim, len(self._field_rows)
        end = size + len(self.disturbances)
        at_end, seen = np.zeros((n, len(columns))), np.zeros((end, len(columns)))
        at_end[: self.moving] = direction[: self.moving]
        if self.monitor:
            seen = self.monitor.gradient(monitor, direction[self._from_sample :], columns)[
                : end + 1
            ]
            seen[end] += (seen[:n] * orbits.rates[:, columns]).sum(axis=0)
        on_field, on_parts = orbits.gradient(at_end, seen[:n], columns)
        on_field[n:] += seen[n:size]
        on_parts[0] += seen[size:end]
        on_sample = self.sample.gradient(sample, self._on_sample(direction, on_field), columns)
        result = self._on_inputs(on_sample, seen[end:])
        for j, own in enumerate(self.disturbances):
            result[own.inputs] += on_parts[:, j]
        return result

    def losses(self, tape: StepTape, direction: Array, pieces: Array, suspects: Array) -> Losses:
        """Only the sample's jumps can be split."""
        details, n, size, nodes = tape.details, self.field.dim, len(self._field_rows), self._nodes
        on_states, by_factor = np.zeros((2 * n, len(pieces))), np.zeros((1, len(pieces)))
        on_states[: self.moving] = direction[: self.moving]
        if self.monitor:
            (own, at_instant), along = details.monitor, direction[self._from_sample :]
            seen = self.monitor.losses(own, along, pieces, suspects - nodes.first_of_monitor)
            on_states[n:] = seen.weights[:n]
            blur = (np.abs(on_states[n:]) * at_instant.rest.radius[:, pieces]).sum(axis=0)
            shares = _instant_shares(details.inputs, details.basis, self.field)
            by_factor = seen.by_factor + blur * shares[:, pieces]
        own = np.where(suspects < nodes.first_of_monitor, suspects - nodes.first_of_rates, -1)
        path = reverse.losses(self.field, details.records, on_states, pieces, own)
        by_factor = by_factor + path.by_factor
        if self.monitor:
            path.weights[n:size] += seen.weights[n:size]
        # Where the solution is lost or left no record, any factor that spreads it may be at fault.
        states = details.inputs.first(n)
        spread = (np.abs(on_states[:n]) * states.bounds.radius[:, pieces]).sum(axis=0)
        blame = (suspects == nodes.lost) + UNRECORDED * spread * ~details.records.is_complete[
            pieces
        ]
        if blame.any():
            by_factor += blame * _shares(states, details.basis).mean(axis=0)[:, pieces]
        on_sample = self._on_sample(direction, path.weights[:size])
        found = self.sample.losses(details.sample, on_sample, pieces, suspects)
        weights = self._on_inputs(found.weights, np.zeros((int(bool(self.monitor)), len(pieces))))
        return Losses(weights, by_factor + found.by_factor, found.jumps)

    def jacobian(self, inputs: Array) -> Array:
        """Of the field, at the start of a step."""
        sample = self.sample.simulate(0, inputs[: self._sampled, None]).outputs[self._field_rows]
        disturbances = DisturbanceBounds.of(self.disturbances, Interval.of(inputs[:, None]))
        inputs = np.vstack([sample, disturbances.held.mid[0]])
        return self.field.slopes_at(inputs)[0, :, : self.field.dim]

    def poles(self, trace: Trace) -> Poles:
        return self.sample.poles(trace.details.sample)

    @property
    def error_floors(self) -> Array:
        own = np.broadcast_to(self.accuracy.floor, (self.field.dim, 1))[: self.moving, 0]
        floors = np.zeros(self.layout.outputs)
        floors[: self.moving], floors[self.layout.states :] = own, own.min()
        return floors

    def gains_within(self, gains: Array) -> Array:
        gains, moving = gains.copy(), np.s_[: self.moving, : self.moving]
        gains[moving] = np.maximum(gains[moving], self.field.swing[moving])
        return gains

    # What explains.

    def requirement(self, step: int, node: int) -> str | None:
        return self._nodes.requirement(step, node)

    def describe(self, step: int, node: int) -> str:
        return self._nodes.describe(step, node)

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        if node < self._nodes.first_of_rates:
            return self.sample.undefined(step, node, inputs, how)
        return super().undefined(step, node, inputs, how)


def _monitor_inputs(states: TaylorModels, others: TaylorModels, given: Interval) -> TaylorModels:
    """`others` has the held values and the instant. A disturbance is monitored at its value in the
    first part: no solution feels its value at one instant, so it may have that one there."""
    if not len(given.lo):
        return states.above(others)
    return (
        states.above(others.rows(slice(-1))).with_factors(given).above(others.rows(slice(-1, None)))
    )


def _lean(models: TaylorModels, width: int) -> TaylorModels:
    """A network leaves a column for each neuron on a few rows; each would go through the flow."""
    touched = np.count_nonzero(models.coefficients[:, width:].any(axis=(1, 2)))
    keep = LAW_ORDER * int(touched - 1)
    if not touched or models.coefficients.shape[1] <= width + 2 * keep + len(models.remainder):
        return models
    return reduce_order(models, width, keep)


def _shares(models: TaylorModels, basis: Basis) -> Array:
    """(variables, factors, pieces): how much of each model's spread each factor makes."""
    return ratio(np.abs(models.coefficients[:, basis.linear]), models.radius_past(1)[:, None])


def _instant_shares(inputs: TaylorModels, basis: Basis, field: VectorField) -> Array:
    """Parts of the instants each repeat the whole sweep, and cannot mend states that are mostly
    error."""
    states = inputs.first(field.dim)
    scales = states.radius_past(1) + SLIGHT * states.bounds.magnitude
    scales = field.within_a_step(scales, np.zeros_like(scales))
    fresh = 1 - ratio(states.radius_past(basis.width), scales).max(axis=0)
    return INSTANT_SHARE * fresh**2 * _shares(inputs.rows(slice(-1, None)), basis)[0]
