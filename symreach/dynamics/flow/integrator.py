"""Carries Taylor models along a vector field for one step, in sub-steps."""

from __future__ import annotations

import math

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.flow.disturbances import DisturbanceBounds
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.step_size import StepAccuracy, StepSizeControl, StepSizeOptions
from symreach.dynamics.flow.substeps import Advance, Expansion, Substep, SubstepStart
from symreach.errors import ContradictionError
from symreach.kernel import flow
from symreach.kernel.local import HUGE
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, blanked, reduce_order

SHORTEST = 2.0**-40  # of a step
ORDER = 8  # generators for each state that are kept of the sub-steps' errors


class Integration:
    """After `run`, `states` are those at the end of the step.

    With `instants`, `between` has the states at the middle of each piece's range of them, and
    `a_priori` and `rates` hold the states and their rates all through that range.
    """

    def __init__(
        self,
        field: VectorField,
        inputs: TaylorModels,
        disturbances: DisturbanceBounds,
        instants: Interval | None,
        dead: Array,
    ) -> None:
        n, count = field.dim, len(dead)
        self._field, self._disturbances, self._instants = field, disturbances, instants
        self.status, self.nbytes = Status(count), 0
        self.status.lose(dead | ~(inputs.bounds.magnitude <= HUGE).all(axis=0))
        inputs = blanked(inputs, ~self.status.has_numbers)
        self.states, self._held = inputs.first(n), inputs.rows(slice(n, None))
        self._width, self.substeps = inputs.coefficients.shape[1], list[Substep]()
        self.between = blanked(self.states, np.ones(count, dtype=bool), copy=True)
        nothing = np.full((n, count), np.inf)
        self.a_priori = self.rates = Interval(nothing, -nothing)

    def run(self, basis: Basis, accuracy: StepAccuracy, options: StepSizeOptions) -> None:
        done, start, longest = 0.0, self._start(0.0), 1 / self._disturbances.parts
        control = StepSizeControl(start, basis, accuracy, longest, options)
        while done < 1 and self.status.has_numbers.any():
            start = self._start(done) if done else start
            bounds, terms, abandoned = control.choose(start, done, self.status.has_numbers)
            check_aligned(done, bounds.length, longest)
            self.status.lose(abandoned)
            spend(self.nbytes)
            states, expansion, record = start.take(bounds, terms, basis, self.status)
            self.substeps.append(record._replace(partial=self._pass_instants(done, expansion)))
            self.nbytes, done = self.nbytes + record.tape.nbytes, done + bounds.length
            keep = ORDER * self._field.dim if done < 1 else states.coefficients.shape[1]
            self.states = reduce_order(states, self._width, keep)

    def _start(self, done: float) -> SubstepStart:
        return SubstepStart(self._field, self.states, self._held, self._disturbances.at(done))

    def _pass_instants(self, done: float, expansion: Expansion) -> Advance | None:
        """Notes what this sub-step has of the instants."""
        if (instants := self._instants) is None:
            return None
        bounds, end = expansion.bounds, done + expansion.bounds.length
        meets = (instants.lo <= end) & (instants.hi >= done)
        self.a_priori = _joined(self.a_priori, bounds.a_priori.box, meets)
        self.rates = _joined(self.rates, bounds.rates, meets)
        own = np.flatnonzero((instants.mid >= done) & ((instants.mid < end) | (end == 1)))
        if not len(own):
            return None
        lengths = instants.mid[own] - done  # exact, since `done` has few bits
        models, advance = expansion.at(self._field, lengths, own)
        models = flow.flattened(models, self._width, bounds.a_priori.box[:, own])
        known = self.between
        known.coefficients[..., own], known.remainder[:, own] = models[:2]
        known.bounds.lo[:, own], known.bounds.hi[:, own] = models.bounds.lo, models.bounds.hi
        return advance


def _joined(known: Interval, new: Interval, pieces: Array) -> Interval:
    return known.hull(Interval(np.where(pieces, new.lo, np.inf), np.where(pieces, new.hi, -np.inf)))


def check_aligned(done: float, length: float, part: float) -> None:
    """What a proof needs of a chosen sub-step: that it lies within one `part` of the disturbances,
    and that its ends have so few bits that sums of them are exact."""
    is_dyadic = math.frexp(length)[0] == 0.5 and SHORTEST <= length <= part
    if not is_dyadic or done % length:
        raise ContradictionError(f"a sub-step of {length} was chosen to begin at {done}")
