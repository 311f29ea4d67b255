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
from symreach.dynamics.flow.disturbances import Disturbance, DisturbanceBounds
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.instant import AtInstant, states_at
from symreach.dynamics.flow.integrator import Integration
from symreach.dynamics.flow.nodes import FlowNodes
from symreach.dynamics.flow.orbits import Orbits, StoppedError
from symreach.dynamics.flow.step_size import FLOORS, StepAccuracy, StepSizeOptions
from symreach.dynamics.flow.substeps import Substep
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import (
    ErrorSource,
    Layout,
    Modes,
    Poles,
    StepTape,
    Trace,
    Transition,
)
from symreach.errors import DomainError
from symreach.kernel import flow
from symreach.kernel.guards import Guard
from symreach.kernel.majorants import AffineBound
from symreach.kernel.taylor import Basis, TaylorModels, blanked, reduce_order, stacked

INSTANT_SHARE = 0.3  # of the error at the instant, that counts towards splitting it
LAW_ORDER = 12  # generators that are kept of the laws' errors, for each law but one
SLIGHT = 1e-4  # of a state's size: a smaller error does not make it worth splitting


class _FlowTape(NamedTuple):
    sample: StepTape
    held: Interval
    substeps: list[Substep]
    monitor: tuple[StepTape, AtInstant] | None
    shares: Array  # (factors, 2, pieces): of the states' spread, and of the instant's


class _FlowTrace(NamedTuple):
    sample: Trace
    orbits: Orbits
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
        return FlowNodes(self.sample, self.field.terms(1), self.monitor)

    @cached_property
    def layout(self) -> Layout:
        sample, monitor = self.sample.layout, [self.monitor.layout] if self.monitor else []
        stages = [sample, self.field.terms(3).layout, *monitor]
        outputs = self._from_sample + sum(own.outputs for own in monitor)
        curved, read = sample.curved_inputs, frozenset(range(self._sampled))
        if self.field.rates.nodes or monitor:
            curved = read - {int(i) for own in self.disturbances for i in own.inputs}
        return sample._replace(
            outputs=outputs,
            variables=sum(own.variables for own in stages),
            nodes=sum(own.nodes for own in stages),
            depth=sum(own.depth for own in stages),
            curved_inputs=curved | {self.inputs} if monitor else curved,
            reads=(read,) * outputs,
            is_formula=False,
            is_total=all(own.is_total for own in (sample, self.field.terms(1).layout, *monitor)),
            is_affine=False,
        )

    # What proves.

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        sampled, tape = self.sample.enclose(step, models.first(self._sampled), basis, modes)
        sampled = _lean(blanked(sampled, tape.status.unbounded), models.coefficients.shape[1])
        inputs, instant = sampled.rows(self._field_rows), models.rows(slice(self.inputs, None))
        disturbances = DisturbanceBounds.of(self.disturbances, models.bounds)
        instants = instant.bounds[0].clip(0.0, 1.0) if self.monitor else None
        path = Integration(self.field, inputs, disturbances, instants, ~tape.status.has_numbers)
        path.run(basis, self.accuracy, self.options)
        unmoved = sampled.rows(slice(self.moving, self._from_sample))
        outputs = path.states.first(self.moving).above(unmoved)
        held = inputs.rows(np.s_[self.field.dim :])
        status, monitor = copy(tape.status), None
        status.follow(path.status, self._nodes.first_of_rates)
        if self.monitor:
            # The monitor's new columns must come after those that the flow has added.
            wide = instant.padded(outputs.coefficients.shape[1])
            seen, at_instant = self._monitor_inputs(path, held, disturbances.ranges, wide)
            status.exclude((seen.bounds.lo > seen.bounds.hi).any(axis=0))
            values, own = self.monitor.enclose(step, seen, basis)
            status.follow(own.status, self._nodes.first_of_monitor)
            outputs, monitor = outputs.above(values), (own, at_instant)
        outputs = outputs._replace(bounds=status.settled(outputs.bounds))
        status.blame(self._nodes.lost)
        shares = _shares(inputs.first(self.field.dim), instant, basis, self.field)
        details = _FlowTape(tape, held.bounds, path.substeps, monitor, shares)
        nbytes = tape.nbytes + path.nbytes
        return outputs, StepTape(step, models.bounds, outputs.bounds, status, details, nbytes)

    def _monitor_inputs(
        self, path: Integration, held: TaylorModels, disturbances: Interval, instant: TaylorModels
    ) -> tuple[TaylorModels, AtInstant]:
        """A disturbance is monitored at its value in the first part: no solution feels its value
        at one instant, so it may have that one there.
        """
        anywhere = Interval(disturbances.lo.min(axis=0), disturbances.hi.max(axis=0))
        states, record = states_at(self.field, path, instant, stacked(held.bounds, anywhere))
        columns = states.coefficients.shape[1] + np.arange(len(self.disturbances))
        return states.above(held).extended(disturbances[0], columns).above(instant), record

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        details, n, count = tape.details, self.field.dim, len(pieces)
        held, size = details.held[:, pieces], len(self._field_rows)
        on_held = AffineBound(np.zeros((size - n, count)), np.zeros(count))

        def on_states(found: AffineBound, inputs: Interval) -> Array:
            """Of a bound on the field's `inputs`. The rest of it goes into `on_held`."""
            nonlocal on_held
            found = found.without(inputs[size:, pieces])
            total = flow.summed(on_held.weights, found.weights[n:], held)
            on_held = total.plus(on_held.constant).plus(found.constant)
            return found.weights[:n]

        middle = np.zeros((n, count))
        on_instant = AffineBound(np.zeros((0, count)), np.zeros(count))
        if self.monitor:
            (own, at_instant), along = details.monitor, direction[self._from_sample :]
            direct = self.monitor.pull_back(own, along, pieces, hint.details.monitor, guides)
            seen = on_states(direct._replace(weights=direct.weights[:-1]), own.inputs[:-1])
            spread = at_instant.pull_back(seen, pieces)
            on_instant = flow.summed(
                direct.weights[-1:], spread.weights[n:], own.inputs[-1:, pieces]
            )
            middle, on_instant = spread.weights[:n], on_instant.plus(spread.constant)
        states = np.zeros((n, count))
        states[: self.moving] = direction[: self.moving]
        for substep in reversed(details.substeps):
            states = on_states(substep.pull_back(states, middle, pieces), substep.tape.inputs)
        weights = self._on_sample(direction, np.vstack([states, on_held.weights]))
        found = self.sample.pull_back(details.sample, weights, pieces, hint.details.sample, guides)
        bound = AffineBound(self._on_inputs(found.weights, on_instant.weights), found.constant)
        return bound.plus(on_held.constant).plus(on_instant.constant)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        return self.sample.guards(tape.details.sample)

    def coarsened(self, floor: float) -> Flow:
        floors = np.maximum(self.accuracy.floor, min(floor, FLOORS[1]))
        return replace(self, accuracy=self.accuracy._replace(floor=floors))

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
        orbits = Orbits(self.field, start, disturbances, instants, self.accuracy.sizes)
        try:
            orbits.run()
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

    def error_sources(
        self, tape: StepTape, direction: Array, pieces: Array
    ) -> tuple[Array, list[ErrorSource]]:
        details, n, size, sources = tape.details, self.field.dim, len(self._field_rows), []
        weights, middle = np.zeros((size, len(pieces))), np.zeros((n, len(pieces)))
        weights[: self.moving], loss = direction[: self.moving], np.zeros((2, len(pieces)))
        if self.monitor:
            own, at_instant = details.monitor
            seen, found = self.monitor.error_sources(own, direction[self._from_sample :], pieces)
            middle, sources = seen[:n], _renumbered(found, self._nodes.first_of_monitor)
            weights[n:] += seen[n:size]
            loss[1] = (np.abs(middle) * at_instant.rest.radius[:, pieces]).sum(axis=0)
        for substep in reversed(details.substeps):
            on_terms = substep.on_terms(weights[:n], middle, pieces).weights
            back, found = substep.terms.error_sources(substep.tape, on_terms, pieces)
            weights[:n], weights[n:] = back[:n], weights[n:] + back[n:size]
            sources += _renumbered(found, self._nodes.first_of_rates)
        # Where the solution is lost, any factor that spreads the states may be at fault.
        nodes = np.array([self._nodes.lost, -1])
        sources.append(ErrorSource(nodes, loss, details.shares[..., pieces], None))
        on_sample = self._on_sample(direction, weights)
        back, found = self.sample.error_sources(details.sample, on_sample, pieces)
        on_instant = np.zeros((int(self.monitor is not None), len(pieces)))
        return self._on_inputs(back, on_instant), sources + found

    def jacobian(self, inputs: Array) -> Array:
        """Of the field, at the start of a step."""
        sample = self.sample.simulate(0, inputs[: self._sampled, None]).outputs[self._field_rows]
        disturbances = DisturbanceBounds.of(self.disturbances, Interval.of(inputs[:, None]))
        terms, n = self.field.terms(1), self.field.dim
        trace = terms.simulate(0, np.vstack([sample, disturbances.held.mid[0]]))
        slopes = terms.gradient(trace, np.eye(2 * n, n, -n), np.zeros(n, int))
        return np.asarray(self.field.A + slopes[:n].T)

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


def _renumbered(sources: list[ErrorSource], first: int) -> list[ErrorSource]:
    """Only the sample's jumps can be split."""
    return [source._replace(nodes=source.nodes + first, split=None) for source in sources]


def _lean(models: TaylorModels, width: int) -> TaylorModels:
    """A network leaves a column for each neuron on a few rows; each would go through the flow."""
    touched = np.count_nonzero(models.coefficients[:, width:].any(axis=(1, 2)))
    keep = LAW_ORDER * int(touched - 1)
    if not touched or models.coefficients.shape[1] <= width + 2 * keep + len(models.remainder):
        return models
    return reduce_order(models, width, keep)


def _shares(states: TaylorModels, instant: TaylorModels, basis: Basis, field: VectorField) -> Array:
    """(factors, 2, pieces): how much each factor spreads the states, and the instant, if any.

    Parts of the instants each repeat the whole sweep, and cannot mend states that are mostly error.
    """
    of_states, of_instant = (
        ratio(np.abs(own.coefficients[:, basis.linear]), own.radius_past(1)[:, None])
        for own in (states, instant)
    )
    scales = states.radius_past(1) + SLIGHT * states.bounds.magnitude
    scales = field.within_a_step(scales, np.zeros_like(scales))
    fresh = 1 - ratio(states.radius_past(basis.width), scales).max(axis=0)
    of_instant = INSTANT_SHARE * fresh**2 * of_instant.sum(axis=0)
    return np.stack([of_states.mean(axis=0), of_instant], axis=1)
