"""The states over a range of instants within a step, as Taylor models in the instant."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.integrator import Integration
from symreach.kernel import flow
from symreach.kernel.flow import Linear
from symreach.kernel.local import HUGE
from symreach.kernel.majorants import AffineBound
from symreach.kernel.ranges import zero_unless
from symreach.kernel.taylor import TaylorModels, meet, stacked


class AtInstant(NamedTuple):
    """states = spread · (the states at the middle of the instants, the instant) + rest."""

    middle: Interval  # of those
    spread: Linear
    rest: Interval

    def pull_back(self, direction: Array, pieces: Array) -> AffineBound:
        spread = Linear(*(part[pieces] for part in self.spread))
        return spread.pull_back(direction, self.middle[:, pieces], self.rest[:, pieces])


def states_at(
    field: VectorField, path: Integration, instant: TaylorModels, others: Interval
) -> tuple[TaylorModels, AtInstant]:
    """By the mean value theorem. `others` holds the field's inputs after the states."""
    rates = zero_unless(path.status.has_numbers, path.rates)
    a_priori = zero_unless(path.status.has_numbers, path.a_priori)
    middle, instants = path.between.above(instant), instant.bounds.clip(0.0, 1.0)[0]
    spread, rest = flow.around_instant(rates, instants)
    if (instants.lo < instants.hi).any():
        near = meet(spread.on_boxes(middle.bounds) + rest, a_priori)
        spread, rest = flow.around_instant(rates_within(field, near, others, rates), instants)
    states = spread.on_models(middle, rest)
    record = AtInstant(middle.bounds, spread, rest)
    return states._replace(bounds=meet(states.bounds, a_priori)), record


def rates_within(
    field: VectorField, states: Interval, others: Interval, known: Interval
) -> Interval:
    """Over a box that holds the states at some instants. What is `known` is of whole sub-steps,
    and does not shrink with the instants."""
    inputs = stacked(states, others)
    fine = np.asarray(((inputs.lo <= inputs.hi) & (inputs.magnitude <= HUGE)).all(axis=0))
    inputs, n = zero_unless(fine, inputs), field.dim
    values, status = field.terms(1).ranges(inputs)
    found = meet(Linear.rounded(field.A).on_boxes(inputs[:n]) + values[n:], known)
    fine &= status.is_defined & (found.lo <= found.hi).all(axis=0)
    return Interval(np.where(fine, found.lo, known.lo), np.where(fine, found.hi, known.hi))
