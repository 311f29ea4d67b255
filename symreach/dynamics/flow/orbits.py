"""Trajectories of a vector field over one step in floats, with their gradients.

No bound rests on them, but one that ends within the step is reported as an error.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import greater, lesser
from symreach.arithmetic.vectors import add_scaled, clear, copy, norm, set_scaled
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.flow.field import (
    RESCALE,
    SOON,
    FieldCode,
    VectorField,
    length_of,
    phi_of_length,
    phi_of_level,
)
from symreach.dynamics.flow.orbit_scales import (
    FIRST,
    FIRST_SIZES,
    HAD,
    INPUTS,
    LANES,
    NEXT,
    SECOND,
    SIZES,
    Lanes,
    evaluate_at,
    find_sizes,
    output,
)
from symreach.dynamics.flow.stiff_orbits import GivenUpError, StiffOrbits
from symreach.jit import Record, blas, compiled, routine
from symreach.jit.metering import charge
from symreach.jit.types import (
    ArrayType,
    Indices,
    IndicesView,
    Matrices,
    MatricesView,
    Matrix,
    MatrixView,
    Vector,
    VectorView,
)
from symreach.kernel.exponential import ABSOLUTE, MID
from symreach.program import points
from symreach.program.code import Code

ACCURACY = 1e-7  # of each state's size, over one step
DEEPEST = 44  # level
CRAWLING = 32  # sub-steps to a step, from which trajectories are tested for stiffness
MOST_SUBSTEPS = 20_000
CAREFUL_SUBSTEPS = 32  # later ones are coarser: each trajectory meets a kink at its own time
COARSEST = 1e-2
PROBES = 8  # parts of a sub-step, at whose ends a gap is sought
ESCAPED = 1e6  # times its size at the start: a solution that needs such short steps has blown up
DONE, NEEDS_ROOM, STOPPED, TOO_STIFF, PAUSED = range(5)


class StoppedError(Exception):
    """A trajectory ends at `done`: a node is undefined, or with none it blows up."""

    def __init__(self, done: float, node: int, inputs: Array, stiff: bool = False) -> None:
        self.done, self.node, self.inputs, self.stiff = done, node, inputs, stiff


class _StiffError(Exception):
    pass


class _Leg(Record):
    """A sub-step of some lanes."""

    done: float
    level: int


class _Legs(NamedTuple):
    firsts: Indices  # of each group of lanes, and one more
    legs: Annotated[Array, ArrayType(_Leg)]
    inputs: Matrices  # of the field, at the start of each

    def resized(self, room: int) -> _Legs:
        other = _Legs(self.firsts, _Leg.empty(room), np.empty((room, *self.inputs.shape[1:])))
        kept = min(room, len(self.legs))
        other.legs[:kept], other.inputs[:kept] = self.legs[:kept], self.inputs[:kept]
        return other


class _Stop(NamedTuple):
    outcome: int
    lane: int
    node: int


def orbits_of(
    field: VectorField,
    inputs: Array,
    disturbances: Array,
    instants: Array | None,
    sizes: Array | float = 0.0,
) -> Orbits | StiffOrbits:
    """`disturbances` is shaped (parts, disturbances, trajectories). `sizes` are some that the
    states have had. It raises a `StoppedError` if a trajectory does not get through the step."""
    instants = np.full(inputs.shape[1], 2.0) if instants is None else instants
    given = field, inputs, disturbances, instants, np.zeros(field.dim) + np.ravel(sizes)
    blow_up = None
    try:
        return Orbits(*given, refuses_stiff=True)
    except _StiffError:
        pass
    except StoppedError as stop:
        if stop.stiff or stop.node >= 0:
            raise
        blow_up = stop  # or so it seems: an unstable method looks the same
    try:
        return StiffOrbits(*given, ACCURACY)
    except GivenUpError as error:
        if blow_up:
            raise blow_up from None
        last = error
    try:
        return Orbits(*given, refuses_stiff=False)
    except StoppedError as stop:
        if stop.stiff:
            _seek_end(field, last, len(disturbances), given[-1])
        raise


def _seek_end(field: VectorField, last: GivenUpError, parts: int, sizes: Array) -> None:
    """Raises the cause if the solution ends there, where Taylor series did not come."""
    held = field.code.held
    try:
        Orbits(field, last.inputs[:held], last.inputs[None, held:], np.full(1, 2.0), sizes, False)
    except StoppedError as stop:
        stop.done += last.done
        if not stop.stiff and int(stop.done * parts) == int(last.done * parts):
            raise stop from None


class Orbits:
    """By Taylor series."""

    states: Array  # at the end
    between: Array  # at the instants
    rates: Array  # there

    def __init__(
        self,
        field: VectorField,
        inputs: Array,
        disturbances: Array,
        instants: Array,
        sizes: Array,
        refuses_stiff: bool,
    ) -> None:
        code, count, groups = field.code, inputs.shape[1], -(-inputs.shape[1] // LANES)
        self._field, self._parts, self._instants = field, len(disturbances), instants
        found, lanes = np.empty((3, field.dim, count)), Lanes.of(code)
        given = code, field.has_gaps, inputs, disturbances, instants, sizes
        room, group = 4 * groups * self._parts, 0
        patience = 1 if refuses_stiff else MOST_SUBSTEPS + 1
        legs = _Legs(np.zeros(groups + 1, dtype=np.int64), _Leg.empty(0), lanes.states[:0])
        while True:
            spend(room * lanes.states[0].nbytes)
            legs = legs.resized(room)
            group, done, stop = _follow_all(*given, patience, group, lanes, legs, found)
            if stop.outcome == PAUSED:
                if field.is_stiff_at(lanes.states[INPUTS, :, : min(LANES, count - group * LANES)]):
                    raise _StiffError
                patience *= 6
            elif stop.outcome == NEEDS_ROOM:
                room = max(4 * room, int(1.5 * legs.firsts[group] * groups / max(group, 1)))
            else:
                break
        if stop.outcome != DONE:
            at = lanes.states[INPUTS, :, stop.lane]
            raise StoppedError(done, stop.node, at, stop.outcome == TOO_STIFF)
        self._legs: _Legs = legs.resized(legs.firsts[-1])
        self.states, self.between, self.rates = found[0], found[1], found[2]
        self.nbytes: int = self._legs.inputs.nbytes

    def gradient(self, at_end: Array, between: Array, columns: Array) -> tuple[Array, Array]:
        """Of at_end · states + between · those at the instants, along inputs and disturbances."""
        spend()
        code, (n, count) = self._field.code, self._field.E.shape
        lanes, held = Lanes.of(code), code.held
        found = np.zeros((held + self._parts * count, len(columns)))
        found[:n], weights = at_end, np.zeros(len(lanes.values) + 3)
        order = np.argsort(columns, kind="stable")
        _gradients(code, self._legs, self._instants, between, columns, order, lanes, weights, found)
        return found[:held], found[held:].reshape(self._parts, count, len(columns))


@compiled
def _follow_all(
    field: FieldCode,
    has_gaps: bool,
    inputs: MatrixView,
    disturbances: MatricesView,
    instants: VectorView,
    sizes: Vector,
    patience: int,
    first: int,
    lanes: Lanes,
    legs: _Legs,
    found: Matrices,
) -> tuple[int, float, _Stop]:
    """The groups of lanes from the `first` on. It gives the last, and how far that has come.

    It may pause once a group has taken `patience` sub-steps.
    """
    n, states, longest = len(field.E), lanes.states, int(np.log2(len(disturbances)) + 0.5)
    for group in range(first, len(legs.firsts) - 1):
        start, number, done, level = group * LANES, legs.firsts[group], 0.0, longest
        count = min(LANES, inputs.shape[1] - start)
        for i in range(len(inputs)):
            for c in range(count):
                states[INPUTS, i, c] = inputs[i, start + c]
                states[HAD, i, c] = greater(abs(inputs[i, start + c]), 0.1 * sizes[min(i, n - 1)])
        while done < 1:
            if number == len(legs.legs):
                return group, done, _Stop(NEEDS_ROOM, 0, -1)
            taken, part = number - legs.firsts[group], disturbances[int(done * len(disturbances))]
            for j in range(len(part)):
                for c in range(count):
                    states[INPUTS, len(inputs) + j, c] = part[j, start + c]
            if not taken % RESCALE:
                find_sizes(field, lanes, count)
            for i in range(0 if taken else n):
                copy(states[FIRST_SIZES, i], states[SIZES, i], count)
            stop, excess = _find_terms(field, lanes, count), 0.0
            if stop.outcome == DONE:
                level, excess, stop = _step(field, has_gaps, level, taken, lanes, count)
            if stop.outcome != DONE:
                return group, done, stop
            if taken >= patience and taken > CRAWLING * done:
                return group, done, _Stop(PAUSED, 0, -1)
            legs.legs[number].done, legs.legs[number].level = done, level
            for c in range(count):
                if _passes(instants[start + c], done, level):
                    _put_between(
                        field, instants[start + c] - done, lanes.terms[:, c], found, start + c
                    )
            for i in range(states.shape[1]):
                copy(legs.inputs[number, i], states[INPUTS, i], count)
                copy(states[INPUTS, i], states[NEXT, i], count if i < n else 0)
            number, done = number + 1, done + length_of(level)
            order = field.order if taken + 1 < CAREFUL_SUBSTEPS else 1
            if (
                level > longest
                and excess < length_of(order + 1)
                and not done % length_of(level - 1)
            ):
                level -= 1
            charge(lanes.meter, 4.0 * lanes.values.size)
        legs.firsts[group + 1] = number
        for i in range(n):
            copy(found[0, i, start:], states[INPUTS, i], count)
    return 0, 1.0, _Stop(DONE, 0, -1)


@routine
def _passes(instant: float, done: float, level: int) -> bool:
    return done <= instant < done + length_of(level) or instant == done + length_of(level) == 1


@routine
def _find_terms(field: FieldCode, lanes: Lanes, count: int) -> _Stop:
    """Where the higher ones have no value, they are 0."""
    n, terms, is_fine = len(field.E), lanes.terms, True
    evaluate_at(field.series, n, lanes.states[INPUTS], lanes, lanes.values, count)
    for i in range(len(terms)):
        copy(terms[i], output(field.series, lanes.values, i), count)
        is_fine = is_fine and norm(terms[i], 0, count) <= HUGE
    singular = lanes.states[FIRST, 0]
    for c in range(count):
        singular[c] = lanes.undefined[c] >= 0
        for i in range(0 if is_fine else len(terms)):
            singular[c] += not abs(terms[i, c]) <= HUGE
    if norm(singular, 0, count):
        evaluate_at(field.rates, n, lanes.states[INPUTS], lanes, lanes.rates, count)
        for c in range(count):
            if lanes.undefined[c] >= 0:
                return _Stop(STOPPED, c, lanes.undefined[c])
            for i in range(len(terms) if singular[c] else 0):
                terms[i, c] = output(field.rates, lanes.rates, i)[c] if i < 2 * n else 0.0
    return _Stop(DONE, 0, -1)


@routine
def _move(field: FieldCode, phi: Array, lanes: Lanes, count: int) -> None:
    """To the `NEXT` states, and the rates there."""
    n, moved = len(field.E), lanes.states[NEXT]
    for k in range(field.order + 2):
        blas.product(moved, phi[MID, k], lanes.terms[k * n :], (n, n, count), k > 0)
    evaluate_at(field.rates, n, moved, lanes, lanes.rates, count)


@routine
def _step(
    field: FieldCode, has_gaps: bool, level: int, taken: int, lanes: Lanes, count: int
) -> tuple[int, float, _Stop]:
    """From this level on, the first that is accurate; and its error over what is allowed."""
    accuracy = min(ACCURACY * max(1.0, taken / CAREFUL_SUBSTEPS) ** 8.0, COARSEST)
    while True:
        worst, excess = _gap_within(field, level, lanes, count) if has_gaps else -1, np.inf
        if worst < 0:
            worst, excess = _worst_lane(field, level, accuracy, lanes, count)
        if excess <= 1:
            return level, excess, _Stop(DONE, 0, -1)
        if level >= DEEPEST or taken >= MOST_SUBSTEPS:
            node, has_escaped = lanes.undefined[worst], False
            for i in range(len(field.E)):
                size = greater(
                    abs(lanes.states[INPUTS, i, worst]), abs(lanes.states[NEXT, i, worst])
                )
                has_escaped = (
                    has_escaped or 0 < ESCAPED * lanes.states[FIRST_SIZES, i, worst] < size
                )
            if node < 0 and taken >= MOST_SUBSTEPS:
                return level, excess, _Stop(TOO_STIFF, worst, node)
            goes_on = node < 0 and not has_escaped and excess < np.inf
            return level, excess, _Stop(DONE if goes_on else STOPPED, worst, node)
        level += int(np.ceil(min(np.log2(excess) / (field.order + 1), 3.0)))


@routine
def _gap_within(field: FieldCode, level: int, lanes: Lanes, count: int) -> int:
    """A lane that meets a gap in a Piecewise, of which no derivative warns; or -1."""
    for probe in range(1, PROBES):
        phi = phi_of_length(field.responses, length_of(level) * probe / PROBES, False)
        _move(field, phi, lanes, count)
        for c in range(count):
            if lanes.undefined[c] >= 0:
                return c
    return -1


@routine
def _worst_lane(
    field: FieldCode, level: int, accuracy: float, lanes: Lanes, count: int
) -> tuple[int, float]:
    """And its excess. The error is judged by how far g at the end is from its polynomial."""
    n, length, states = len(field.E), length_of(level), lanes.states
    phi, misses, errors = phi_of_level(field.responses, level), states[FIRST], states[SECOND]
    _move(field, phi, lanes, count)
    for i in range(n):
        set_scaled(misses[i], -1.0, output(field.rates, lanes.rates, n + i), count)
        power = 1.0
        for k in range(field.order + 1):
            add_scaled(misses[i], power, lanes.terms[(k + 1) * n + i], count)
            power *= length
        for c in range(count):
            misses[i, c] = abs(misses[i, c]) / (field.order + 2)
    blas.product(errors, phi[ABSOLUTE, 1], misses, (n, n, count), False)
    worst, excess, soon = 0, 0.0, min(SOON * length, 1.0)
    for c in range(count):
        for i in range(n):
            size = greater(abs(states[INPUTS, i, c]), abs(states[NEXT, i, c]))
            # A state may come to rest at 0, or start there.
            least = 0.1 * greater(states[HAD, i, c], soon * states[SIZES, i, c])
            allowed = accuracy * max(length, 0.01) * greater(size, least) + 1 / HUGE
            is_fine = size <= HUGE and lanes.undefined[c] < 0
            ratio = lesser(errors[i, c] / allowed, np.inf) if is_fine else np.inf
            if ratio > excess:
                worst, excess = c, ratio
    return worst, excess


@routine
def _put_between(field: FieldCode, length: float, terms: Array, found: Array, column: int) -> None:
    """The states and their rates, so far into a leg."""
    n, mid = len(field.E), phi_of_length(field.responses, length, False)[MID]
    for i in range(n):
        state = g = 0.0
        for k in range(field.order + 1, -1, -1):
            g = g * length + terms[k * n + i] if k else g
            for j in range(n):
                state += mid[k, i, j] * terms[k * n + j]
        found[1, i, column], found[2, i, column] = state, g
    for i in range(n):
        for j in range(n):
            found[2, i, column] += field.linear[MID, 0, i, j] * found[1, j, column]


@compiled
def _gradients(
    field: FieldCode,
    legs: _Legs,
    instants: VectorView,
    between: MatrixView,
    columns: IndicesView,
    order: Indices,
    lanes: Lanes,
    weights: Vector,
    found: Matrix,
) -> None:
    """`order` sorts the `columns`. `found` starts with the weights on the last states."""
    (n, disturbances), code, first = field.E.shape, field.series, 0
    held, stages = field.held, field.stages[field.order]
    parts = (len(found) - held) // max(disturbances, 1)
    while first < len(order):
        group, past = columns[order[first]] // LANES, first
        while past < len(order) and columns[order[past]] // LANES == group:
            past += 1
        count = columns[order[past - 1]] % LANES + 1
        for number in range(legs.firsts[group + 1] - 1, legs.firsts[group] - 1, -1):
            leg = legs.legs[number]
            for i in range(code.inputs):
                copy(lanes.values[i], legs.inputs[number, i], count)
            points.run(code, stages, lanes.values, count, lanes.undefined)
            for column in order[first:past]:
                instant, lane = instants[columns[column]], columns[column] % LANES
                clear(weights, 0, len(weights))
                _weigh(code, phi_of_level(field.responses, leg.level), found[:, column], weights)
                if _passes(instant, leg.done, leg.level):
                    phi = phi_of_length(field.responses, instant - leg.done, False)
                    _weigh(code, phi, between[:, column], weights)
                points.reverse(code, stages, lanes.values, lane, weights)
                for i in range(code.inputs):
                    row = i if i < held else i + int(leg.done * parts) * disturbances
                    found[row, column] = weights[i] + (found[row, column] if i >= n else 0.0)
            charge(lanes.meter, 20.0 * len(weights) * (past - first))
        first = past


@routine
def _weigh(code: Code, phi: Array, direction: Array, weights: Array) -> None:
    """From weights on the states at the length of `phi`, to those on the rows of the terms."""
    n, slots = phi.shape[2], code.inputs + len(code.nodes)
    for k in range(phi.shape[1]):
        for j in range(n):
            weight = 0.0
            for i in range(n):
                weight += direction[i] * phi[MID, k, i, j]
            weights[slots + code.outputs[k * n + j]] += weight
