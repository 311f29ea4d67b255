"""A flow whose every step is monitored at all instants, for games, which cannot split an instant.

The monitored values come once for each of `PARTS` ranges of the instant. In each piece, the
condition is proven at every instant that lies in none of them. Each range has some width, so a
condition that fails all through one fails at an instant before the next sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.flow.step import Flow
from symreach.dynamics.protocol import Layout, Modes, StepTape, Trace, Transition
from symreach.kernel.flow import flattened
from symreach.kernel.guards import Guard
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.model.monitors import MonitoredCondition

PARTS = 8  # a power of two, so that their ends are exact
ZOOMS = 3  # times that the instants which are still undecided are cut into parts
WORTH = 0.25  # of a monitored value's own spread: where the step adds less, parts gain little


@dataclass(frozen=True, eq=False)
class Throughout(Transition):
    """It takes no instant. The flow's `condition` is on its last outputs."""

    flow: Flow
    condition: MonitoredCondition

    @cached_property
    def _count(self) -> int:
        return len(self.condition.outputs)

    @property
    def in_all_parts(self) -> MonitoredCondition:
        """The condition on this step's outputs."""
        parts = (self.condition.shifted(k * self._count) for k in range(PARTS))
        return MonitoredCondition.all_of(parts)

    @cached_property
    def _rows(self) -> Array:
        """The output of the flow for each of this step."""
        count = self.flow.layout.outputs
        first = count - self._count
        return np.r_[:first, np.tile(np.arange(first, count), PARTS)]

    @cached_property
    def layout(self) -> Layout:
        own, every = self.flow.layout, frozenset(range(self.flow.inputs))
        reads = (every,) * len(self._rows)
        return own._replace(
            outputs=len(reads), curved_inputs=every, guarded_inputs=every, reads=reads
        )

    def _at(self, models: TaylorModels, instants: Interval) -> TaylorModels:
        return models.with_factors(instants[None])

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        _, width, count = models.coefficients.shape
        instants = Interval(np.zeros(count), np.ones(count))
        found, tape = self.flow.enclose(step, self._at(models, instants), basis, modes)
        seen = found.rows(self._rows[-PARTS * self._count :])
        seen = flattened(seen, width, seen.bounds)
        surely, maybe = self._truth(seen.bounds)
        own = np.flatnonzero(maybe[0] & ~surely[0] & tape.status.has_numbers)
        for _ in range(ZOOMS):
            if not len(own := own[_is_blurred(seen.take(own))]):
                break
            edges = np.linspace(instants.lo[own], instants.hi[own], PARTS + 1)
            parts = Interval(edges[:-1].ravel(), edges[1:].ravel())
            inputs = self._at(models.take(np.tile(own, PARTS)), parts)
            copied = modes and modes.repeated(own, count, PARTS)
            finer, known = self._in_parts(step, inputs, basis, copied, width)
            own, edges, finer = own[known], edges[:, known], finer.take(np.flatnonzero(known))
            seen.coefficients[..., own], seen.remainder[:, own] = finer[:2]
            seen.bounds.lo[:, own], seen.bounds.hi[:, own] = finer.bounds.lo, finer.bounds.hi
            surely, maybe = self._truth(finer.bounds)
            first, last = surely.argmin(axis=0), PARTS - surely[::-1].argmin(axis=0)
            columns = np.arange(len(own))
            instants.lo[own], instants.hi[own] = edges[first, columns], edges[last, columns]
            own = own[maybe.all(axis=0) & (2 * (last - first) <= PARTS)]
        outputs = found.rows(self._rows[: -len(seen.remainder)]).above(seen)
        return outputs, tape._replace(inputs=models.bounds, outputs=outputs.bounds)

    def _in_parts(
        self, step: int, inputs: TaylorModels, basis: Basis, modes: Modes | None, width: int
    ) -> tuple[TaylorModels, Array]:
        """From the pieces of one part after another; also the pieces for which it holds."""
        found, tape = self.flow.enclose(step, inputs, basis, modes)
        found = found.rows(slice(-self._count, None))
        # Past the inputs' own, its columns are other factors than those of the states.
        found = flattened(found, width, found.bounds)

        def as_rows(array: Array) -> Array:
            return np.concatenate(np.split(array, PARTS, axis=-1))

        bounds = Interval(as_rows(found.bounds.lo), as_rows(found.bounds.hi))
        defined = tape.status.is_defined.reshape(PARTS, -1)
        models = TaylorModels(as_rows(found.coefficients), as_rows(found.remainder), bounds)
        return models, np.asarray(defined.all(axis=0))

    def _truth(self, seen: Interval) -> tuple[Array, Array]:
        """(parts, pieces): where the condition holds surely, and where it may."""
        shape = PARTS, self._count, seen.lo.shape[1]
        own = self.condition.shifted(self._count - self.flow.layout.outputs)
        return own.truth(Interval(seen.lo.reshape(shape), seen.hi.reshape(shape)))

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        return self.flow.guards(tape)

    def simulate(self, step: int, inputs: Array) -> Trace:
        """It only guides, and monitors the middle of the step for every part."""
        trace = self.flow.simulate(step, np.vstack([inputs, np.full(inputs.shape[1], 0.5)]))
        return trace._replace(inputs=inputs, outputs=trace.outputs[self._rows])


def _is_blurred(seen: TaylorModels) -> Array:
    is_open = (seen.bounds.lo <= 0) & (seen.bounds.hi >= 0)
    return np.asarray((is_open & (seen.remainder > WORTH * seen.radius_past(1))).any(axis=0))
