"""A flow whose every step is monitored over each of some equal parts.

A search that splits the instant knows, in one region, only some instants of each step. A condition
that must hold all through one step or else all through another needs them all at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.flow.step import Flow
from symreach.dynamics.protocol import Layout, Modes, Poles, StepTape, Trace, Transition
from symreach.errors import DomainError
from symreach.kernel.attribution import Losses
from symreach.kernel.flow import flattened
from symreach.kernel.guards import Guard
from symreach.kernel.majorants import AffineBound
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.program.ranges import Range, boxes


class _PartsTape(NamedTuple):
    copies: StepTape  # of the flow: all the pieces in the first part, then in the next, and so on
    guards: Sequence[Guard]


@dataclass(frozen=True, eq=False)
class InParts(Transition, PickledByFields):
    """It takes no instant. What the flow monitors at its instant comes once for each part."""

    flow: Flow
    parts: int

    @cached_property
    def monitored(self) -> int:
        """How many outputs each part has."""
        assert self.flow.monitor is not None
        return self.flow.monitor.layout.outputs

    @cached_property
    def _first(self) -> int:
        return self.flow.layout.outputs - self.monitored

    @cached_property
    def _instants(self) -> Interval:
        ends = (Fraction(k, self.parts) for k in range(self.parts))
        return boxes(Range(end, end + Fraction(1, self.parts)) for end in ends)[0]

    @cached_property
    def _rows(self) -> Array:
        """The output of the flow for each of this step."""
        return np.r_[: self._first, np.tile(self._first + np.arange(self.monitored), self.parts)]

    @cached_property
    def layout(self) -> Layout:
        own = self.flow.layout
        return own._replace(
            outputs=len(self._rows),
            reads=tuple(own.reads[row] for row in self._rows),
            curved_inputs=own.curved_inputs - {self.flow.inputs},
            variables=self.parts * own.variables,
            nodes=self.parts * own.nodes,
            repeated=self.parts * own.repeated,
        )

    def _as_rows(self, copies: Array) -> Array:
        """This step's outputs from those of the copies."""
        by_part = np.split(copies, self.parts, axis=-1)
        return np.concatenate([by_part[0], *(own[self._first :] for own in by_part[1:])])

    def _routed(self, direction: Array) -> tuple[Array, Array, Array]:
        """For each column: the part that it weighs most, its direction on the outputs of that
        copy, and what is left of it."""
        columns = np.arange(direction.shape[1])
        on_parts = direction[self._first :].reshape(self.parts, self.monitored, len(columns)).copy()
        part = np.abs(on_parts).sum(axis=1).argmax(axis=0)
        own = np.vstack([direction[: self._first], on_parts[part, :, columns].T])
        on_parts[part, :, columns] = 0.0
        return part, own, on_parts.reshape(-1, len(columns))

    # What proves.

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        _, width, count = models.coefficients.shape
        pieces, part = np.tile(np.arange(count), self.parts), np.arange(self.parts).repeat(count)
        inputs = models.take(pieces).with_factors(self._instants[None, part])
        copied = modes and modes.repeated(np.arange(count), count, self.parts)
        found, tape = self.flow.enclose(step, inputs, basis, copied)
        status = Status(count)
        for own in np.split(np.arange(len(pieces)), self.parts):
            status.follow(Status.of_parts([(tape.status, own)]))
        # Past the inputs' own, the columns of one copy are other factors than those of another.
        flat = flattened(found, width, found.bounds)
        bounds = Interval(self._as_rows(flat.bounds.lo), self._as_rows(flat.bounds.hi))
        seen = TaylorModels(self._as_rows(flat.coefficients), self._as_rows(flat.remainder), bounds)
        outputs = found.first(self._first).take(np.arange(count))
        outputs = outputs.above(seen.rows(slice(self._first, None)))
        outputs = outputs._replace(bounds=status.settled(outputs.bounds))
        details = _PartsTape(tape, self.flow.guards_of(step, models, basis, modes))
        return outputs, StepTape(step, models.bounds, outputs.bounds, status, details, tape.nbytes)

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        (part, own, left), copies = self._routed(direction), tape.details.copies
        chosen = pieces + part * tape.inputs.lo.shape[1]
        guides = guides + part * hint.inputs.shape[1]
        found = self.flow.pull_back(copies, own, chosen, hint.details, guides)
        rest = AffineBound(left, np.zeros(len(pieces))).over(tape.outputs[self._first :, pieces])
        return found.without(copies.inputs[-1:, chosen]).plus(rest)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        return tape.details.guards

    def coarsened(self, floor: float) -> InParts:
        return replace(self, flow=self.flow.coarsened(floor))

    # What only guides.

    def simulate(self, step: int, inputs: Array) -> Trace:
        """It monitors the middle of each part."""
        instants = self._instants.mid.repeat(inputs.shape[1])
        copies = self.flow.simulate(step, np.vstack([np.tile(inputs, self.parts), instants]))
        return Trace(step, inputs, self._as_rows(copies.outputs), copies, copies.nbytes)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        part, own, _ = self._routed(direction)
        return self.flow.gradient(trace.details, own, columns + part * trace.inputs.shape[1])[:-1]

    def losses(self, tape: StepTape, direction: Array, pieces: Array, suspects: Array) -> Losses:
        part, own, _ = self._routed(direction)
        chosen = pieces + part * tape.inputs.lo.shape[1]
        found = self.flow.losses(tape.details.copies, own, chosen, suspects)
        return found._replace(weights=found.weights[:-1])

    def poles(self, trace: Trace) -> Poles:
        nodes, arguments, sides = self.flow.poles(trace.details)
        count = trace.inputs.shape[1]
        return Poles(nodes, arguments[:, :count], sides[:, :count])

    @property
    def error_floors(self) -> Array:
        return self.flow.error_floors[self._rows]

    def gains_within(self, gains: Array) -> Array:
        return self.flow.gains_within(gains)

    # What explains.

    def requirement(self, step: int, node: int) -> str | None:
        return self.flow.requirement(step, node)

    def describe(self, step: int, node: int) -> str:
        return self.flow.describe(step, node)

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        return self.flow.undefined(step, node, inputs, how)
