"""Trajectories of a vector field over one step in floats, with their gradients. They only guide."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.flow.field import RESCALE, SOON, VectorField
from symreach.dynamics.protocol import Trace
from symreach.kernel.flow import side_by_side, times
from symreach.kernel.local import HUGE
from symreach.program.operations import Within

ACCURACY = 1e-7  # of each state's size, over one step
SHORTEST = 2.0**-44  # of a step
MOST_SUBSTEPS = 20_000
CAREFUL_SUBSTEPS = 32  # later ones are coarser: each trajectory meets a kink at its own time
COARSEST = 1e-2
KEPT_BYTES = 2**24  # of traces; those of the later sub-steps are computed again for a gradient
NUDGE = 1e-9  # of each input, to see how large the terms of g are
RESTING = 1e-3  # of what a state may come to: a smaller value gives it no scale
PROBES = np.arange(1, 8) / 8  # of a sub-step
ESCAPED = 1e6  # times its size at the start: a solution that needs such short steps has blown up


class StoppedError(Exception):
    """A trajectory ends at `done`: a node is undefined, or with none it blows up."""

    def __init__(self, done: float, node: int, inputs: Array, stiff: bool = False) -> None:
        self.done, self.node, self.inputs, self.stiff = done, node, inputs, stiff


class _Leg(NamedTuple):
    inputs: Array
    trace: Trace | None  # the first legs keep theirs
    matrix: Array
    part: int
    passing: Array  # the trajectories whose instant lies in it
    partial: Array  # for each of those, the matrix up to there


class Orbits:
    """`disturbances` has the disturbances, shaped (parts, disturbances, trajectories).

    `sizes` are some that the states have had.
    """

    def __init__(
        self,
        field: VectorField,
        inputs: Array,
        disturbances: Array,
        instants: Array | None,
        sizes: Array | float = 0.0,
    ) -> None:
        self._field, self._held, self._disturbances = field, inputs[field.dim :], disturbances
        self._instants, self._legs = instants, list[_Leg]()
        self.states = inputs[: field.dim]
        self.between, self.rates = self.states.copy(), np.zeros_like(self.states)
        self.nbytes, self._had = 0, np.maximum(np.abs(self.states), 0.1 * sizes)
        self._sizes = self._first_sizes = np.maximum(self._sizes_ahead(), self._had)
        operations = (node.operation for node in field.rates.nodes)
        self._has_gaps = any(isinstance(own, Within) and own.is_partial for own in operations)

    def run(self) -> None:
        done, length = 0.0, 1 / len(self._disturbances)
        while done < 1:
            part = int(done * len(self._disturbances))
            inputs = self._inputs(self.states, part)
            trace = self._terms(done, inputs)
            length, matrix, states, excess = self._step(done, length, part, trace.outputs)
            kept = trace if self.nbytes < KEPT_BYTES else None
            passing = self._passing(done, length, trace.outputs)
            self._legs.append(_Leg(inputs, kept, matrix, part, *passing))
            self.nbytes += trace.nbytes if kept else inputs.nbytes + matrix.nbytes
            spend(self.nbytes)
            self.states, done = states, done + length
            if done < 1 and not len(self._legs) % RESCALE:
                self._sizes = np.maximum(self._sizes_ahead(), self._had)
            order = self._field.order if len(self._legs) < CAREFUL_SUBSTEPS else 1
            if excess < 2.0 ** -(order + 1) and not done % (2 * length):
                length = min(2 * length, 1 / len(self._disturbances))

    def _inputs(self, states: Array, part: int) -> Array:
        return np.vstack([states, self._held, self._disturbances[part]])

    def _sizes_ahead(self) -> Array:
        """Of the states within this step. Terms of g that cancel count a little, as they round."""
        field, inputs, n = self._field, self._inputs(self.states, 0), self._field.dim
        uneven = np.sqrt(np.linspace(0.5, 1, len(inputs)))[:, None]

        def g_at(points: Array) -> Array:
            return np.nan_to_num(field.terms(1).schedule.evaluate(points).outputs[n:])

        g, near = np.split(g_at(np.hstack([inputs, inputs * (1 + NUDGE * uneven)])), 2, axis=1)
        terms = np.abs(g) + 0.001 * np.minimum(np.abs(near - g) / NUDGE, HUGE)
        sizes = field.within_a_step(np.abs(self.states), terms)
        # A state at rest may be set moving by others that are at rest too, and so on.
        for _ in range(n if (RESTING * sizes >= np.abs(self.states)).any() else 0):
            resting = RESTING * sizes >= np.abs(self.states)
            moved = self._inputs(self.states + 0.1 * uneven[:n] * sizes * resting, 0)
            forcing = 0.1 * np.abs(g_at(moved))
            for i in np.flatnonzero((RESTING * forcing > sizes).any(axis=1)):
                others = np.where(np.arange(len(moved))[:, None] == i, inputs, moved)
                forcing[i] = 0.1 * np.abs(g_at(others)[i])  # its own term may only hold it back
            later = field.within_a_step(0.1 * sizes, forcing)
            if not (woken := (RESTING * later > sizes) & (later < HUGE)).any():
                break
            sizes = np.where(woken, later, sizes)
        return sizes

    def _terms(self, done: float, inputs: Array) -> Trace:
        field = self._field
        found = field.all_terms.schedule.evaluate(inputs)
        terms = found.outputs[: field.dim * (field.order + 2)]
        if (singular := (found.undefined >= 0) | ~(np.abs(terms) <= HUGE).all(axis=0)).any():
            plain = field.terms(1).schedule.evaluate(inputs)
            if (plain.undefined >= 0).any():
                raise StoppedError(done, plain.undefined.max(), inputs[:, plain.undefined.argmax()])
            terms[:, singular] = 0.0
            terms[: 2 * field.dim, singular] = plain.outputs[:, singular]
        return Trace(0, inputs, terms, found, 3 * found.values.nbytes)

    def _step(
        self, done: float, length: float, part: int, terms: Array
    ) -> tuple[float, Array, Array, float]:
        """The error is judged by how far g at the end is from its polynomial."""
        field, n = self._field, self._field.dim
        accuracy = min(ACCURACY * max(1, len(self._legs) / CAREFUL_SUBSTEPS) ** 8, COARSEST)
        while True:
            found = field.over(length)
            matrix = side_by_side(found.mid, slice(None))
            states = matrix @ terms
            end = field.terms(1).schedule.evaluate(self._inputs(states, part))
            expected = np.tensordot(
                length ** np.arange(field.order + 1), terms[n:].reshape(-1, *states.shape), 1
            )
            error = found.absolute[1] @ np.abs(end.outputs[n:] - expected) / (field.order + 2)
            size = np.maximum(np.abs(self.states), np.abs(states))
            # A state may come to rest at 0, or start there.
            least = 0.1 * np.maximum(self._had, min(SOON * length, 1.0) * self._sizes)
            allowed = accuracy * max(length, 0.01) * np.maximum(size, least) + 1 / HUGE
            ratios = np.nan_to_num(error / allowed, nan=np.inf).max(axis=0)
            ratios[(end.undefined >= 0) | ~(size <= HUGE).all(axis=0)] = np.inf
            if self._has_gaps:
                ratios[self._undefined_within(length, part, terms)] = np.inf
            if (excess := ratios.max(initial=0.0)) <= 1:
                return length, matrix, states, excess
            worst = ratios.argmax()
            if length <= SHORTEST or len(self._legs) >= MOST_SUBSTEPS:
                node = end.undefined[worst]
                escaped = (size > ESCAPED * self._first_sizes)[
                    self._first_sizes[:, worst] > 0, worst
                ].any()
                if node < 0 and not escaped and len(self._legs) < MOST_SUBSTEPS and excess < np.inf:
                    return length, matrix, states, excess
                stiff = node < 0 and len(self._legs) >= MOST_SUBSTEPS
                raise StoppedError(done, node, self._inputs(self.states, part)[:, worst], stiff)
            length /= 2 ** math.ceil(min(math.log2(excess) / (field.order + 1), 3))

    def _undefined_within(self, length: float, part: int, terms: Array) -> Array:
        """No derivative warns of a gap in a Piecewise, so a long sub-step may pass over it."""
        plain, found = self._field.terms(1).schedule, self._field.phi_functions(length * PROBES)
        probes = side_by_side(found.mid, slice(None)) @ terms
        return np.any([plain.evaluate(self._inputs(x, part)).undefined >= 0 for x in probes], 0)

    def _passing(self, done: float, length: float, terms: Array) -> tuple[Array, Array]:
        field, instants, end = self._field, self._instants, done + length
        if instants is None or not len(
            own := np.flatnonzero((instants >= done) & ((instants < end) | (end == 1)))
        ):
            return np.zeros(0, dtype=int), np.zeros(0)
        lengths = instants[own] - done
        matrices = side_by_side(field.phi_functions(lengths).mid, slice(None))
        self.between[:, own] = times(matrices, terms[:, own])
        g = terms[field.dim :, own].reshape(field.order + 1, field.dim, len(own))
        powers = lengths ** np.arange(field.order + 1)[:, None, None]
        self.rates[:, own] = field.A @ self.between[:, own] + (g * powers).sum(axis=0)
        return own, matrices

    def gradient(self, at_end: Array, between: Array, columns: Array) -> tuple[Array, Array]:
        """Of at_end · states + between · those at the instants, along inputs and disturbances."""
        field, n = self._field, self._field.dim
        held = np.zeros((len(self._held), len(columns)))
        disturbances = np.zeros((*self._disturbances.shape[:2], len(columns)))
        for leg in reversed(self._legs):
            weights = np.zeros((len(field.all_terms.schedule.outputs), len(columns)))
            weights[: leg.matrix.shape[1]] = leg.matrix.T @ at_end
            if len(own := np.flatnonzero(np.isin(columns, leg.passing))):
                matrices = leg.partial[np.searchsorted(leg.passing, columns[own])]
                weights[: leg.matrix.shape[1], own] += times(
                    matrices.swapaxes(1, 2), between[:, own]
                )
            at_end, more, on_disturbances = np.split(
                field.all_terms.gradient(
                    leg.trace or self._terms(0.0, leg.inputs), weights, columns
                ),
                [n, n + len(held)],
            )
            held += more
            disturbances[leg.part] += on_disturbances
        return np.vstack([at_end, held]), disturbances
