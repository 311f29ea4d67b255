"""A step that is the flow of a differential equation under a sampled controller.

It has three stages: a map at the sample, the flow, and a map that watches the state at one instant
of the step. That instant is a value like any other, so the search splits it as needed.

A disturbance of the flow has a signal for each of some equal parts of the step. Where that signal
is one number, it is held there. Any wider range stands for all that the disturbance can do.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.integrator import (
    DisturbanceBounds,
    Integration,
    StepAccuracy,
    Substep,
    blanked,
)
from symreach.dynamics.flow.orbits import Orbits, StoppedError
from symreach.dynamics.map import Map, at_step, pick
from symreach.dynamics.protocol import ErrorSource, Layout, Modes, Poles, StepTape, Trace
from symreach.errors import DomainError
from symreach.kernel import flow, majorants
from symreach.kernel.guards import Guard
from symreach.kernel.local import HUGE
from symreach.kernel.majorants import AffineBound
from symreach.kernel.ranges import zero_unless
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, box_models, meet, reduce_order, stacked

INSTANT_SHARE = 0.3  # of the error at the instant, that counts towards splitting it
LAW_ORDER = 12  # generators that are kept of the laws' errors, for each law but one
SLIGHT = 1e-4  # of a state's size: a smaller error does not make it worth splitting


class Disturbance(NamedTuple):
    inputs: Array  # the input of the step for each part of it
    sampled: int  # the input for its value at the sample itself
    span: Interval
    values: Interval | None  # if it has only some; its signals are then places among them


class _MonitorTape(NamedTuple):
    tape: StepTape
    middle: Interval  # the state at the middle of the instants, and the instant
    spread: flow.Linear  # from those to the state at the instant
    rest: Interval


class _FlowTape(NamedTuple):
    sample: StepTape
    held: Interval
    disturbances: DisturbanceBounds
    substeps: list[Substep]
    monitor: _MonitorTape | None
    shares: Array  # (factors, 2, pieces): of the states' spread, and of the instant's


class _FlowTrace(NamedTuple):
    sample: Trace
    orbits: Orbits | None
    monitor: Trace | None


@dataclass(frozen=True, eq=False)
class Flow:
    """`sample` gives the step's first outputs, with the `moving` states that lead them still at
    their start; then the field's other inputs but for its disturbances, the instant last. `monitor`
    has the field's inputs, and gives the step's other outputs."""

    sample: Map
    field: VectorField
    monitor: Map | None
    moving: int
    inputs: int
    disturbances: tuple[Disturbance, ...]
    accuracy: StepAccuracy
    dt: float  # NaN if it is not known

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def ending_at(self, last: int) -> Flow:
        sample = self.sample.ending_at(last)
        return self if sample is self.sample else replace(self, sample=sample)

    @cached_property
    def _first(self) -> int:
        """How many outputs come from the sample."""
        others = len(self.field.rates.inputs) - self.field.disturbances - self.moving
        return self.sample.layout.outputs - others

    @cached_property
    def _rows(self) -> Array:
        """The outputs of the sample that are inputs of the field."""
        return np.r_[: self.moving, self._first : self.sample.layout.outputs]

    @cached_property
    def _sampled(self) -> int:
        """How many inputs the sample reads."""
        return self.sample.schedules[0].inputs - self.sample.timed

    @cached_property
    def _offsets(self) -> tuple[int, int, int]:
        """The numbers of the field's first node, of the watch's, and of a solution that is lost."""
        first = max(schedule.size for schedule in self.sample.schedules)
        second = first + self.field.terms(1).schedules[0].size
        return first, second, second + (self.monitor.schedules[0].size if self.monitor else 0)

    @cached_property
    def layout(self) -> Layout:
        stages = [self.sample, self.field.terms(3), *[self.monitor] * (self.monitor is not None)]
        layouts = [stage.layout for stage in stages if stage]
        outputs = self._first + (self.monitor.layout.outputs if self.monitor else 0)
        _, variables, nodes, depth = np.sum([layout[:4] for layout in layouts], axis=0).tolist()
        curved, read = layouts[0].curved_inputs, frozenset(range(self._sampled))
        if self.field.rates.nodes or self.monitor:
            curved = read - {int(i) for own in self.disturbances for i in own.inputs}
        guarded, discrete = layouts[0].guarded_inputs, layouts[0].discrete
        total = all(
            own.layout.is_total for own in (self.sample, self.field.terms(1), self.monitor) if own
        )
        return Layout(
            outputs,
            variables,
            nodes,
            depth,
            curved,
            guarded,
            discrete,
            (read,) * outputs,
            False,
            total,
        )

    def _at_sample(self, inputs: Interval) -> DisturbanceBounds:
        """No time passes in the last step, so a disturbance is what the controller reads of it."""
        lo, hi = np.zeros((2, 1, len(self.disturbances), inputs.lo.shape[1]))
        for j, own in enumerate(self.disturbances):
            lo[0, j], hi[0, j] = inputs.lo[own.sampled], inputs.hi[own.sampled]
            if own.values is not None:
                lo[0, j], hi[0, j] = _at(own.values, lo[0, j]).lo, _at(own.values, hi[0, j]).hi
        return DisturbanceBounds(Interval(lo, hi), Interval(lo, hi), np.zeros_like(lo))

    def _disturbances(self, step: int, inputs: Interval) -> DisturbanceBounds:
        if step == self.sample.last:
            return self._at_sample(inputs)
        count = len(self.disturbances[0].inputs) if self.disturbances else 1
        lo, hi, radii = np.zeros((3, count, len(self.disturbances), inputs.lo.shape[1]))
        for j, (rows, _, span, values) in enumerate(self.disturbances):
            given = inputs[rows]
            held = given.lo == given.hi
            if values is not None:
                given = _at(values, given.lo)
            lo[:, j], hi[:, j] = (
                np.where(held, given.lo, span.lo),
                np.where(held, given.hi, span.hi),
            )
            radii[:, j] = span.radius * ~held
        ranges = Interval(lo, hi)
        held_values = Interval(*(np.where(radii > 0, ranges.mid, end) for end in (lo, hi)))
        return DisturbanceBounds(ranges, held_values, radii)

    # What proves.

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        own = models if len(models.remainder) == self._sampled else models.first(self._sampled)
        sampled, tape = self.sample.enclose(step, own, basis, modes)
        sampled = _lean(blanked(sampled, tape.status.unbounded), models.coefficients.shape[1])
        inputs, disturbances, n = (
            sampled.rows(self._rows),
            self._disturbances(step, models.bounds),
            self.field.dim,
        )
        instants = inputs.bounds[-1].clip(0.0, 1.0) if self.monitor else None
        path = Integration(
            self.field, inputs, basis, disturbances, instants, ~tape.status.has_numbers
        )
        moves = step != self.sample.last
        if moves:
            path.run(self.accuracy)
        outputs = path.states.first(self.moving).above(
            sampled.rows(slice(self.moving, self._first))
        )
        status, monitor = copy(tape.status), None
        status.follow(path.status, self._offsets[0])
        if self.monitor:
            wide = inputs.padded(outputs.coefficients.shape[1])
            monitored, monitor = self._monitored(
                step, path if moves else None, wide, disturbances, basis, status
            )
            outputs = outputs.above(monitored)
        outputs = outputs._replace(bounds=status.settled(outputs.bounds))
        status.blame(self._offsets[2])
        shares, nbytes = _shares(inputs, basis, self.field), tape.nbytes + path.nbytes
        details = _FlowTape(tape, inputs.bounds[n:], disturbances, path.substeps, monitor, shares)
        return outputs, StepTape(step, models.bounds, status, details, nbytes)

    def _monitored(
        self,
        step: int,
        path: Integration | None,
        inputs: TaylorModels,
        disturbances: DisturbanceBounds,
        basis: Basis,
        status: Status,
    ) -> tuple[TaylorModels, _MonitorTape]:
        """Without a path, at the sample itself. It adds its findings to `status`."""
        assert self.monitor is not None
        n, count = self.field.dim, inputs.remainder.shape[1]
        instant, states = inputs.rows(slice(-1, None)), inputs.first(n)
        rates, a_priori = Interval.of(np.zeros((n, count))), states.bounds
        if path:
            rates, a_priori = (
                zero_unless(path.status.has_numbers, x) for x in (path.rates, path.a_priori)
            )
            states = path.between
        middle = states.above(instant)
        instants = instant.bounds.clip(0.0, 1.0)[0]
        spread, rest = flow.around_instant(rates, instants)
        if path and (instants.lo < instants.hi).any():
            near = meet(spread.on_boxes(middle.bounds) + rest, a_priori)
            rates = self._rates_within(near, inputs.bounds[n:], disturbances, rates)
            spread, rest = flow.around_instant(rates, instants)
        states = spread.on_models(middle, rest) if path else states
        states = states._replace(bounds=meet(states.bounds, a_priori))
        states = states.above(inputs.rows(slice(n, None)))
        if self.disturbances:
            columns = states.coefficients.shape[1] + np.arange(len(self.disturbances))
            states = states.extended(disturbances.ranges[0], columns)
        status.exclude((states.bounds.lo > states.bounds.hi).any(axis=0))
        monitored, tape = self.monitor.enclose(step, states, basis)
        status.follow(tape.status, self._offsets[1])
        return monitored, _MonitorTape(tape, middle.bounds, spread, rest)

    def _rates_within(
        self, states: Interval, held: Interval, disturbances: DisturbanceBounds, known: Interval
    ) -> Interval:
        """Over a box that holds the states at some instants. What is `known` is of whole sub-steps,
        and does not shrink with the instants."""
        anywhere = Interval(disturbances.ranges.lo.min(axis=0), disturbances.ranges.hi.max(axis=0))
        inputs = stacked(states, stacked(held, anywhere))
        fine = np.asarray(((inputs.lo <= inputs.hi) & (inputs.magnitude <= HUGE)).all(axis=0))
        inputs, n = zero_unless(fine, inputs), self.field.dim
        values, status = self.field.terms(1).ranges(inputs)
        found = flow.Linear.rounded(self.field.A).on_boxes(inputs[:n]) + values[n:]
        found = meet(found, known)
        fine &= status.is_defined & (found.lo <= found.hi).all(axis=0)
        return Interval(np.where(fine, found.lo, known.lo), np.where(fine, found.hi, known.hi))

    def enclose_boxes(self, step: int, inputs: Interval) -> tuple[Interval, Array]:
        models, tape = self.enclose(step, box_models(inputs.lo, inputs.hi), Basis(0, 0))
        return models.bounds, ~tape.status.is_defined

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        details, n, count = tape.details, self.field.dim, len(pieces)
        held, middle = details.held[:, pieces], np.zeros((n, count))
        bound = AffineBound(np.zeros((len(held.lo), count)), np.zeros(count))  # on the held values

        def taking(found: AffineBound, disturbances: Interval) -> Array:
            """Its weights on the states, with the rest taken into `bound`."""
            nonlocal bound
            found = found.without(disturbances[:, pieces])
            total = flow.summed(bound.weights, found.weights[n:], held)
            bound = total.plus(bound.constant).plus(found.constant)
            return found.weights[:n]

        if self.monitor:
            seen, own = details.monitor, direction[self._first :]
            middle = taking(
                self.monitor.pull_back(seen.tape, own, pieces, hint.details.monitor, guides),
                details.disturbances.ranges[0],
            )
            spread = flow.Linear(*(part[pieces] for part in seen.spread))
            found = spread.pull_back(middle, seen.middle[:, pieces], seen.rest[:, pieces])
            weights = np.insert(found.weights, [n] * (len(held.lo) - 1), 0.0, axis=0)
            middle = taking(found._replace(weights=weights), details.disturbances.ranges[0, :0])
        states = np.zeros((n, count))
        states[: self.moving] = direction[: self.moving]
        for substep in reversed(details.substeps):
            found = _through_terms(substep, states, middle, pieces)
            records, schedule = (
                substep.tape.details.records,
                self.field.terms(substep.terms).schedules[0],
            )
            near = [pick(pieces, record.model.centre) for record in records]
            back = majorants.pull_back(
                schedule, substep.tape.details, found.weights, partial(pick, pieces), near
            )
            states = taking(back.plus(found.constant), substep.tape.inputs[n + len(held.lo) :])
        if not details.substeps and self.monitor:
            total = flow.summed(states, middle, details.monitor.middle[:n, pieces])
            states, bound = total.weights, bound.plus(total.constant)
        weights = self._on_sample(direction, np.vstack([states, bound.weights]))
        found = self.sample.pull_back(details.sample, weights, pieces, hint.details.sample, guides)
        return AffineBound(self._on_inputs(found.weights), found.constant).plus(bound.constant)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        return self.sample.guards(tape.details.sample)

    def _on_sample(self, direction: Array, on_field: Array) -> Array:
        weights = np.zeros((self.sample.layout.outputs, direction.shape[1]))
        weights[: self._first], weights[self._rows] = direction[: self._first], on_field
        return weights

    def _on_inputs(self, weights: Array) -> Array:
        return np.pad(weights[: self._sampled], ((0, self.inputs - self._sampled), (0, 0)))

    # What only guides.

    def simulate(self, step: int, inputs: Array) -> Trace:
        sample, n = self.sample.simulate(step, inputs[: self._sampled]), self.field.dim
        start, disturbances = (
            sample.outputs[self._rows],
            self._disturbances(step, Interval.of(inputs)).held.mid,
        )
        orbits, monitor, outputs = None, None, sample.outputs[: self._first].copy()
        if step != self.sample.last:
            orbits = Orbits(
                self.field,
                start,
                disturbances,
                start[-1] if self.monitor else None,
                self.accuracy.sizes,
            )
            try:
                orbits.run()
            except StoppedError as stop:
                raise self._stopped(step, stop) from None
            outputs[: self.moving] = orbits.states[: self.moving]
        if self.monitor:
            states = orbits.between if orbits else start[:n]
            monitor = self.monitor.simulate(step, np.vstack([states, start[n:], disturbances[0]]))
            outputs = np.vstack([outputs, monitor.outputs])
        nbytes = sum(part.nbytes for part in (sample, orbits, monitor) if part)
        return Trace(step, inputs, outputs, _FlowTrace(sample, orbits, monitor), nbytes)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        (sample, orbits, monitor), n, size = trace.details, self.field.dim, len(self._rows)
        seen, weights = np.zeros((2, size + len(self.disturbances), len(columns)))
        if self.monitor:
            seen = self.monitor.gradient(monitor, direction[self._first :], columns)[: len(seen)]
        weights[: self.moving], disturbances = direction[: self.moving], seen[None, size:]
        if orbits:
            seen[size - 1] += (seen[:n] * orbits.rates[:, columns]).sum(axis=0)
            weights[:size], disturbances = orbits.gradient(weights[:n], seen[:n], columns)
            seen[:n], disturbances[0] = 0.0, disturbances[0] + seen[size:]
        on_sample = self._on_sample(direction, (weights + seen)[:size])
        result = self._on_inputs(self.sample.gradient(sample, on_sample, columns))
        for j, own in enumerate(self.disturbances):
            result[own.inputs[: len(disturbances)] if orbits else [own.sampled]] += disturbances[
                :, j
            ]
        return result

    def error_sources(
        self, tape: StepTape, direction: Array, pieces: Array
    ) -> tuple[Array, list[ErrorSource]]:
        details, n, size, sources = tape.details, self.field.dim, len(self._rows), []
        weights, middle = np.zeros((size, len(pieces))), np.zeros((n, len(pieces)))
        weights[: self.moving], loss = direction[: self.moving], np.zeros((2, len(pieces)))

        def unsplit(found: list[ErrorSource], offset: int) -> list[ErrorSource]:
            return [source._replace(nodes=source.nodes + offset, split=None) for source in found]

        if self.monitor:
            seen, found = self.monitor.error_sources(
                details.monitor.tape, direction[self._first :], pieces
            )
            middle, sources = seen[:n], unsplit(found, self._offsets[1])
            weights[n:] += seen[n:size]
            loss[1] = (np.abs(middle) * details.monitor.rest.radius[:, pieces]).sum(axis=0)
        for substep in reversed(details.substeps):
            on_terms = _through_terms(substep, weights[:n], middle, pieces).weights
            back, found = self.field.terms(substep.terms).error_sources(
                substep.tape, on_terms, pieces
            )
            weights[:n], weights[n:] = back[:n], weights[n:] + back[n:size]
            sources += unsplit(found, self._offsets[0])
        if not details.substeps:
            weights[:n] += middle
        # Where the solution is lost, any factor that spreads the states may be at fault.
        nodes = np.array([self._offsets[2], -1])
        sources.append(ErrorSource(nodes, loss, details.shares[..., pieces], None))
        back, found = self.sample.error_sources(
            details.sample, self._on_sample(direction, weights), pieces
        )
        return self._on_inputs(back), sources + found

    def jacobian(self, inputs: Array) -> Array:
        """Of the field, at the start of a step."""
        sample = self.sample.simulate(0, inputs[: self._sampled, None]).outputs[self._rows]
        start = np.vstack([sample, self._disturbances(0, Interval.of(inputs[:, None])).held.mid[0]])
        terms, n = self.field.terms(1), self.field.dim
        slopes = terms.gradient(terms.simulate(0, start), np.eye(2 * n, n, -n), np.zeros(n, int))
        return np.asarray(self.field.A + slopes[:n].T)

    def poles(self, trace: Trace) -> Poles:
        return self.sample.poles(trace.details.sample)

    def _stage(self, node: int) -> tuple[Map | None, int]:
        """The map that has a node, and its number there."""
        stages = zip(
            (self.sample, self.field.terms(1), self.monitor, None), (0, *self._offsets), strict=True
        )
        return [(stage, node - first) for stage, first in stages if node >= first][-1]

    def requirement(self, step: int, node: int) -> str | None:
        stage, own = self._stage(node)
        if stage is self.field.terms(1):
            found = stage.schedules[0].program.node(own)
            return (
                f"Between steps {step} and {step + 1}, {found.complaint()}"
                if found.operation.is_partial
                else None
            )
        return stage.requirement(step, own) if stage else None

    def describe(self, step: int, node: int) -> str:
        stage, own = self._stage(node)
        return stage.describe(step, own) if stage else f"the solution after step {step}"

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        if node < self._offsets[0]:
            return self.sample.undefined(step, node, inputs, how)
        error = DomainError(f"{self.requirement(step, node)}, but a real trajectory {how}.")
        error.step = step + 1
        return error

    def _stopped(self, step: int, stop: StoppedError) -> DomainError:
        time = (step + stop.done) * self.dt
        when = f"at time {time:.6g}" if np.isfinite(time) else f"{stop.done:.3g} of the way there"
        program = self.field.terms(1).schedules[0].program
        where = ", ".join(
            f"{name} = {x:.6g}"
            for name, x in zip(program.inputs[: self.moving], stop.inputs, strict=False)
        )
        what, remedy = "a real solution blows up", "Take fewer steps, or narrow the states"
        if stop.node >= 0:
            what = f"{program.node(int(stop.node)).complaint()}, but a real solution breaks that"
            remedy = "Narrow the states or the signals, or guard the term with Max"
        elif stop.stiff:
            what, remedy = "a solution changes too fast to be followed", "Take a shorter dt"
        error = at_step(step + 1, f"{what} {when}, where it has come to {where}. {remedy}.")
        error.time = time if np.isfinite(time) else None
        return error


def _at(values: Interval, places: Array) -> Interval:
    return values[np.clip(np.ceil(places) - 1, 0, len(values.lo) - 1).astype(int)]


def _lean(models: TaylorModels, width: int) -> TaylorModels:
    """A network leaves a column for each neuron on a few rows; each would go through the flow."""
    touched = np.count_nonzero(models.coefficients[:, width:].any(axis=(1, 2)))
    keep = LAW_ORDER * int(touched - 1)
    if not touched or models.coefficients.shape[1] <= width + 2 * keep + len(models.remainder):
        return models
    return reduce_order(models, width, keep)


def _shares(inputs: TaylorModels, basis: Basis, field: VectorField) -> Array:
    """(factors, 2, pieces): how much each factor spreads the states, and the instant.

    Parts of the instants each repeat the whole sweep, and cannot mend states that are mostly error.
    """
    spreads, dim = inputs.radius_past(1), field.dim
    shares = ratio(np.abs(inputs.coefficients[:, basis.linear]), spreads[:, None])
    scales = spreads[:dim] + SLIGHT * inputs.bounds.magnitude[:dim]
    scales = field.within_a_step(scales, np.zeros_like(scales))
    fresh = 1 - ratio(inputs.radius_past(basis.width)[:dim], scales).max(axis=0)
    return np.stack([shares[:dim].mean(axis=0), INSTANT_SHARE * fresh**2 * shares[-1]], axis=1)


def _through_terms(substep: Substep, at_end: Array, middle: Array, pieces: Array) -> AffineBound:
    """On at_end · its last states + middle · those at the instant, if that lies in it."""
    values, whole, partial_ = substep.values[:, pieces], substep.whole, substep.partial
    bound = whole.matrix.pull_back(at_end, values, whole.rest[:, pieces])
    bound = bound.plus(flow.generator_support(at_end, substep.generators, substep.radii[:, pieces]))
    if partial_ is not None:
        places = np.minimum(np.searchsorted(partial_.pieces, pieces), len(partial_.pieces) - 1)
        matrix = flow.Linear(*(part[places] if part.ndim > 2 else part for part in partial_.matrix))
        found = matrix.pull_back(
            middle * (partial_.pieces[places] == pieces), values, partial_.rest[:, places]
        )
        bound = (
            flow.summed(bound.weights, found.weights, values)
            .plus(bound.constant)
            .plus(found.constant)
        )
    return bound._replace(weights=bound.weights * substep.kept[:, pieces])
