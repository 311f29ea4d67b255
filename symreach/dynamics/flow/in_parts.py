"""A flow whose every step is monitored over each of some equal parts.

A search that splits the instant knows, in one region, only some instants of each step. A condition
that must hold all through one step or else all through another needs them all at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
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
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.program.ranges import Range, boxes


class _PartsTape(NamedTuple):
    whole: StepTape  # of the flow, with each piece at all instants
    parts: StepTape | None  # with the pieces that were cut in the first part, then in the next...
    places: Array  # (parts, pieces): the column of each in that, or -1


def _by_part(values: Array, columns: Array) -> Array:
    """The rows at the `columns` of the first part, then at those of the next, and so on."""
    return np.concatenate([values[..., own] for own in columns])


@dataclass(frozen=True, eq=False)
class InParts(Transition, PickledByFields):
    """It takes no instant. What the flow monitors at its instant comes once for each part.

    If it `seeks_signs`, a piece whose values stay well clear of 0 has the whole step for each part.
    """

    flow: Flow
    parts: int
    seeks_signs: bool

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
        copies = 1 + self.parts // 8 if self.seeks_signs else self.parts  # about
        return own._replace(
            outputs=len(self._rows),
            reads=tuple(own.reads[row] for row in self._rows),
            curved_inputs=own.curved_inputs - {self.flow.inputs},
            variables=copies * own.variables,
            nodes=copies * own.nodes,
            repeated=copies * own.repeated,
        )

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
        instants = Interval(np.zeros((1, count)), np.ones((1, count)))
        found, whole = self.flow.enclose(step, models.with_factors(instants), basis, modes)
        seen, status = self._monitored(found, width), copy(whole.status)
        is_near = (seen.bounds.lo <= 2 * seen.bounds.radius) & (
            seen.bounds.hi >= -2 * seen.bounds.radius
        )
        is_wanted = is_near.any(axis=0) | (not self.seeks_signs)
        cut = np.flatnonzero(is_wanted & status.is_defined & (self.parts > 1))
        places, finer = np.full((self.parts, count), -1), None
        if len(cut):
            places[:, cut] = np.arange(self.parts * len(cut)).reshape(self.parts, len(cut))
            instants = self._instants[None, np.arange(self.parts).repeat(len(cut))]
            inputs = models.take(np.tile(cut, self.parts)).with_factors(instants)
            copies, finer = self.flow.enclose(
                step, inputs, basis, modes and modes.repeated(cut, count, self.parts)
            )
            places[:, cut] = np.where(finer.status.is_defined[places[:, cut]], places[:, cut], -1)
            seen = TaylorModels.join([seen, self._monitored(copies, width)])
        columns = np.where(places < 0, np.arange(count), count + places)
        arrays = seen.coefficients, seen.remainder, seen.bounds.lo, seen.bounds.hi
        coefficients, remainder, *ends = (_by_part(array, columns) for array in arrays)
        outputs = found.first(self._first).above(
            TaylorModels(coefficients, remainder, Interval(*ends))
        )
        outputs = outputs._replace(bounds=status.settled(outputs.bounds))
        details, nbytes = (
            _PartsTape(whole, finer, places),
            whole.nbytes + (finer.nbytes if finer else 0),
        )
        return outputs, StepTape(step, models.bounds, outputs.bounds, status, details, nbytes)

    def _monitored(self, found: TaylorModels, width: int) -> TaylorModels:
        """Past the inputs' own, the columns of one copy are other factors than those of another."""
        own = found.rows(slice(self._first, None))
        return flattened(own, width, own.bounds)

    def _copies(
        self, tape: StepTape, part: Array, pieces: Array
    ) -> Iterator[tuple[StepTape, Array, Array]]:
        """Each tape of the flow, which of these parts of pieces it has, and in which columns."""
        whole, finer, places = tape.details
        columns = places[part, pieces]
        for own, is_in, there in ((whole, columns < 0, pieces), (finer, columns >= 0, columns)):
            if is_in.any():
                yield own, np.flatnonzero(is_in), there[is_in]

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        part, along, left = self._routed(direction)
        guides = guides + part * hint.inputs.shape[1]
        rest = AffineBound(left, np.zeros(len(pieces))).over(tape.outputs[self._first :, pieces])
        weights, constant = np.zeros((self.flow.inputs, len(pieces))), np.zeros(len(pieces))
        for own, chosen, columns in self._copies(tape, part, pieces):
            found = self.flow.pull_back(
                own, along[:, chosen], columns, hint.details, guides[chosen]
            )
            weights[:, chosen], constant[chosen] = found.without(own.inputs[-1:, columns])
        return AffineBound(weights, constant).plus(rest)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        return self.flow.guards(tape.details.whole)

    def coarsened(self, floor: float) -> InParts:
        return replace(self, flow=self.flow.coarsened(floor))

    # What only guides.

    def simulate(self, step: int, inputs: Array) -> Trace:
        """It monitors the middle of each part."""
        instants = self._instants.mid.repeat(inputs.shape[1])
        copies = self.flow.simulate(step, np.vstack([np.tile(inputs, self.parts), instants]))
        places = np.arange(len(instants)).reshape(self.parts, inputs.shape[1])
        outputs = [
            copies.outputs[: self._first, places[0]],
            _by_part(copies.outputs[self._first :], places),
        ]
        return Trace(step, inputs, np.vstack(outputs), copies, copies.nbytes)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        part, own, _ = self._routed(direction)
        return self.flow.gradient(trace.details, own, columns + part * trace.inputs.shape[1])[:-1]

    def losses(self, tape: StepTape, direction: Array, pieces: Array, suspects: Array) -> Losses:
        part, along, _ = self._routed(direction)
        result = None
        for own, chosen, columns in self._copies(tape, part, pieces):
            found = self.flow.losses(own, along[:, chosen], columns, suspects[chosen])
            result = result or Losses.none(self.flow.inputs, len(found.by_factor), len(pieces))
            for whole, some in zip(result, found._replace(weights=found.weights[:-1]), strict=True):
                whole[:, chosen] = some
        return result or Losses.none(self.flow.inputs, 0, 0)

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
