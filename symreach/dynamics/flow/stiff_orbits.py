"""`Orbits` of a stiff field, by extrapolating the linearly implicit Euler method (Deuflhard, 1985).

Each trajectory takes sub-steps of its own.
"""

from __future__ import annotations

import itertools

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.flow.field import VectorField

COUNTS = np.arange(1.0, 7)  # of Euler steps in each try at a sub-step
MOST_ROUNDS, FIRST_LENGTH, LEAST_LENGTH = 400, 2.0**-6, 1e-14


def _weights(counts: Array) -> Array:
    """Of the tries, in Lagrange's polynomial in 1 / count, at 0."""
    return np.array([np.prod(own / (own - counts[counts != own])) for own in counts])


WEIGHTS = _weights(COUNTS)
ERROR_WEIGHTS = WEIGHTS - np.r_[0.0, _weights(COUNTS[1:])]


class GivenUpError(Exception):
    """A trajectory needs very short sub-steps, as it does near the end of a solution.

    It has come to `done`, where the field's inputs are this column.
    """

    def __init__(self, done: float, inputs: Array) -> None:
        self.done, self.inputs = done, inputs


class StiffOrbits:
    """The arguments and results are those of `Orbits`."""

    def __init__(
        self,
        field: VectorField,
        inputs: Array,
        disturbances: Array,
        instants: Array,
        sizes: Array,
        accuracy: float,
    ) -> None:
        self._field, self._accuracy = field, accuracy
        (held, count), n, (self._parts, varying, _) = inputs.shape, field.dim, disturbances.shape
        self._held, self.states = held, inputs[:n].copy()
        self.between, self.rates = np.zeros((2, n, count))
        self._least = 0.1 * np.maximum(np.abs(self.states), 0.1 * sizes[:, None])
        # Along the inputs and the parts of the disturbances: at the end, and at the instants.
        self._slopes = np.zeros((2, count, n, held + self._parts * varying))
        self._slopes[0, :, :, :n], self.nbytes = np.eye(n), self._slopes.nbytes
        done, lengths = np.zeros(count), np.full(count, FIRST_LENGTH)
        # No error warns of a short stay outside a domain.
        longest = 1.0 if field.plain.layout.is_total else FIRST_LENGTH
        for rounds in itertools.count():
            spend(self.nbytes + 24 * len(COUNTS) * count * n * n)
            parts = np.minimum(done * self._parts, self._parts - 1).astype(int)
            at = np.vstack([self.states, inputs[n:], disturbances[parts, :, np.arange(count)].T])
            if (own := np.flatnonzero(done == instants)).size:
                self.between[:, own], self.rates[:, own] = at[:n, own], field.at_points(at[:, own])
                self._slopes[1, own] = self._slopes[0, own]
            if not (own := np.flatnonzero(done < 1)).size:
                return
            worst = own[lengths[own].argmin()]
            if rounds == MOST_ROUNDS or lengths[worst] < LEAST_LENGTH:
                raise GivenUpError(done[worst], at[:, [worst]])
            stops = np.minimum((parts + 1) / self._parts, np.where(instants > done, instants, 1))
            ends = np.minimum(done + np.minimum(lengths, longest), stops)[own]
            taken = ends - done[own]
            excess = self._try(own, at[:, own], taken, parts[own])
            change = np.clip(0.8 * excess ** (-1 / len(COUNTS)), 0.1, 4.0)
            is_cut_short = (excess <= 1) & (ends == stops[own])
            lengths[own] = np.maximum(taken * change, lengths[own] * is_cut_short)
            done[own] = np.where(excess <= 1, ends, done[own])

    def _try(self, own: Array, inputs: Array, lengths: Array, parts: Array) -> Array:
        """Moves those whose sub-steps are accurate. It gives each error over what is allowed."""
        field, n, count = self._field, self._field.dim, len(own)
        slopes, steps = field.slopes_at(inputs), lengths / COUNTS[:, None]
        try:
            damping = np.linalg.inv(np.eye(n) - steps[..., None, None] * slopes[:, :, :n])
        except np.linalg.LinAlgError:
            return np.full(count, np.inf)
        tries = np.repeat(inputs[:, None], len(COUNTS), axis=1)
        for k in range(len(COUNTS)):
            rates = field.at_points(tries[:, k:].reshape(len(inputs), -1)).reshape(n, -1, count)
            tries[:n, k:] += np.einsum("kpij,jkp->ikp", damping[k:], rates * steps[k:])
        moves = tries[:n] - inputs[:n, None]
        found, errors = inputs[:n] + WEIGHTS @ moves, np.abs(ERROR_WEIGHTS @ moves)
        sizes = np.maximum(np.maximum(np.abs(inputs[:n]), np.abs(found)), self._least[:, own])
        excess = (errors / (self._accuracy * sizes + 1 / HUGE)).max(axis=0)
        is_defined = np.abs(field.at_points(np.vstack([found, inputs[n:]]))) + sizes <= HUGE
        excess = np.where(np.isfinite(excess) & is_defined.all(axis=0), excess, np.inf)
        fine = np.flatnonzero(excess <= 1)
        self.states[:, own[fine]] = found[:, fine]
        forcing = steps[-1, fine, None, None] * slopes[fine, :, n:]
        self._carry_slopes(own[fine], damping[-1, fine], forcing, parts[fine])
        return np.asarray(excess)

    def _carry_slopes(self, own: Array, damping: Array, forcing: Array, parts: Array) -> None:
        """By the Euler steps of the last try."""
        n, held, found = self._field.dim, self._held, self._slopes[0, own]
        is_now = (parts[:, None] == np.arange(self._parts))[:, None, :, None]
        by_part = (forcing[:, :, None, held - n :] * is_now).reshape(found[..., held:].shape)
        added = np.concatenate([forcing[..., : held - n], by_part], axis=2)
        for _ in COUNTS:
            found[..., n:] += added
            found = damping @ found
        self._slopes[0, own] = found

    def gradient(self, at_end: Array, between: Array, columns: Array) -> tuple[Array, Array]:
        found = np.einsum("kip,kpij->jp", np.array([at_end, between]), self._slopes[:, columns])
        shape = self._parts, self._field.disturbances, len(columns)
        return found[: self._held], found[self._held :].reshape(shape)
