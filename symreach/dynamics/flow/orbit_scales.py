"""How large the states of some trajectories get within a step, which scales their accuracy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import greater, lesser
from symreach.arithmetic.vectors import copy
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import FieldCode, within_a_step
from symreach.jit import routine, view
from symreach.jit.types import Indices, Matrices, Matrix, Vector
from symreach.program import points
from symreach.program.code import Code

LANES = 32  # trajectories that take their sub-steps together, so that the loops vectorise
NUDGE = 1e-9  # of each input, to see how large the terms of g are
RESTING = 1e-3  # of what a state may come to: a smaller value gives it no scale

# The planes of `Lanes.states`. The last three are spare.
INPUTS, HAD, SIZES, FIRST_SIZES, NEXT, FIRST, SECOND = range(7)


class Lanes(NamedTuple):
    """The arrays of some trajectories, with a column for each."""

    states: Matrices  # each plane has a row for each of the field's inputs
    terms: Matrix  # the states, then the coefficients of g
    values: Matrix  # of the field's series, as `points` lays them out
    rates: Matrix  # the same of its rates
    undefined: Indices
    meter: Vector

    @staticmethod
    def of(field: FieldCode) -> Lanes:
        values, rates = (
            np.empty((code.inputs + len(code.nodes) + len(code.rows), LANES))
            for code in (field.series, field.rates)
        )
        terms = np.empty(((field.order + 2) * len(field.E), LANES))
        states = np.empty((7, field.rates.inputs, LANES))
        return Lanes(states, terms, values, rates, np.empty(LANES, dtype=np.int64), np.zeros(1))


@view
def output(code: Code, values: Array, i: int) -> Array:
    return values[code.inputs + len(code.nodes) + code.outputs[i]]


@routine
def evaluate_at(code: Code, n: int, states: Array, lanes: Lanes, values: Array, count: int) -> None:
    """At these states, with the lanes' other inputs."""
    for i in range(code.inputs):
        copy(values[i], states[i] if i < n else lanes.states[INPUTS, i], count)
    points.run(code, len(code.stages), values, count, lanes.undefined)


@routine
def _uneven(i: int, size: int) -> float:
    """A factor for each input, so that no two move alike."""
    return np.sqrt(0.5 + 0.5 * i / max(size - 1, 1))


@routine
def _magnitude(x: float) -> float:
    return lesser(greater(abs(x), 0.0), HUGE)


@routine
def find_sizes(field: FieldCode, lanes: Lanes, count: int) -> None:
    """The `SIZES`. Terms of g that cancel count a little, as they round."""
    n, code, states, rates = len(field.E), field.rates, lanes.states, lanes.rates
    inputs, sizes, magnitudes, terms = states[INPUTS], states[SIZES], states[FIRST], states[SECOND]
    evaluate_at(code, n, inputs, lanes, rates, count)
    for i in range(n):
        copy(terms[i], output(code, rates, n + i), count)
    for i in range(code.inputs):
        for c in range(count):
            rates[i, c] = inputs[i, c] * (1 + NUDGE * _uneven(i, code.inputs))
    points.run(code, len(code.stages), rates, count, lanes.undefined)
    for i in range(n):
        near = output(code, rates, n + i)
        for c in range(count):
            slope = _magnitude((near[c] - terms[i, c]) / NUDGE)
            terms[i, c], magnitudes[i, c] = (
                _magnitude(terms[i, c]) + 0.001 * slope,
                abs(inputs[i, c]),
            )
    for i in range(n):
        for c in range(count):
            sizes[i, c] = within_a_step(field.gains, field.linear, i, magnitudes[:, c], terms[:, c])
    for _ in range(n):
        if not _wake(field, lanes, count):
            break
    for i in range(n):
        for c in range(count):
            sizes[i, c] = greater(sizes[i, c], states[HAD, i, c])


@routine
def _wake(field: FieldCode, lanes: Lanes, count: int) -> bool:
    """A state at rest may be set moving by others that are at rest too. It tells if one was."""
    n, code, states, rates = len(field.E), field.rates, lanes.states, lanes.rates
    inputs, sizes, moved, forcing = states[INPUTS], states[SIZES], states[FIRST], states[SECOND]
    any_rests = is_woken = False
    for i in range(n):
        for c in range(count):
            rests = RESTING * sizes[i, c] >= abs(inputs[i, c])
            moved[i, c] = inputs[i, c] + 0.1 * _uneven(i, code.inputs) * sizes[i, c] * rests
            any_rests = any_rests or rests
    if not any_rests:
        return False
    evaluate_at(code, n, moved, lanes, rates, count)
    for i in range(n):
        for c in range(count):
            forcing[i, c] = 0.1 * _magnitude(output(code, rates, n + i)[c])
    for i in range(n):
        is_forced = False
        for c in range(count):
            is_forced = is_forced or RESTING * forcing[i, c] > sizes[i, c]
        if is_forced:  # its own term may only hold it back
            for j in range(n):
                copy(states[NEXT, j], inputs[j] if j == i else moved[j], count)
            evaluate_at(code, n, states[NEXT], lanes, rates, count)
            for c in range(count):
                forcing[i, c] = 0.1 * _magnitude(output(code, rates, n + i)[c])
    for c in range(count):
        for i in range(n):
            moved[i, c] = 0.1 * sizes[i, c]
        for i in range(n):
            later = within_a_step(field.gains, field.linear, i, moved[:, c], forcing[:, c])
            if RESTING * later > sizes[i, c] and later < HUGE:
                sizes[i, c], is_woken = later, True
    return is_woken
