"""A scale for each state of a differential equation, in its own unit, for a solver's tolerance."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.evaluator import Evaluator
from symreach.program.schedule import Schedule

NUDGE = 1e-7  # of a size, for slopes by differences
AHEAD = 1e-9  # of what a rate may come to within the span, by intervals, which overstate it
OVERSTATED = 1000  # times what intervals give for the halves of the way: that says nothing
ROUNDING = 1e13  # times the rounding error of a rate, which is all there is if its terms cancel
LIMITS = 1e-100, 1e100  # so that no tolerance underflows or overflows


class Scaler:
    def __init__(self, rates: Schedule) -> None:
        self._rates, self._ranges = rates, Evaluator(rates)

    def scales(
        self, states: Array, held: Array, sizes: Array, span: Array | float
    ) -> tuple[Array, Array]:
        """Each state's size so far, or what the terms of its rate can make of it within the span.

        Also how fast each decays by itself, which holds that down.
        """
        here = np.nan_to_num(self._rates.evaluate(np.vstack([states, held])).outputs)
        sizes, own = np.maximum(sizes, np.abs(states)), np.arange(len(states))
        moves = NUDGE * np.where(sizes > 0, sizes, np.abs(here) * span) + LIMITS[0]
        slopes = self._slopes(states, held, here, moves)
        decay, slopes[own, own] = slopes[own, own], 0.0
        gain = span / (1 + decay * span)
        first = np.maximum(sizes, gain * np.abs(here))
        scales = np.maximum(first, gain * (slopes * first).sum(axis=1))
        for _ in range(0 if scales.all() else len(states) - 1):
            scales = np.where(scales > 0, scales, gain * (slopes * scales).sum(axis=1))
        scales = np.maximum(scales, gain * self._by_intervals(states, held, gain * here))
        return np.clip(scales, *LIMITS), decay

    def _slopes(self, states: Array, held: Array, here: Array, moves: Array) -> Array:
        """The magnitudes of the Jacobian, shaped (rates, states, trajectories)."""
        n, count = states.shape
        moved = (states[:, None] + np.eye(n)[..., None] * moves).reshape(n, -1)
        near = self._rates.evaluate(np.vstack([moved, np.tile(held, n)])).outputs
        return np.nan_to_num(np.abs(near.reshape(n, n, count) - here[:, None]) / moves, posinf=0.0)

    def _by_intervals(self, states: Array, held: Array, moves: Array) -> Array:
        """A floor for each rate's size, since a state may rest at 0 until a pulse comes."""
        shares = np.array([[0, 0, 0, 0.5], [0, 1, 0.5, 1]])  # here, all the way, and its halves
        ends = [np.hstack([np.vstack([states + s * moves, held]) for s in own]) for own in shares]
        found, _ = self._ranges.ranges(Interval(np.minimum(*ends), np.maximum(*ends)))
        _, whole, *halves = np.split(found.magnitude, 4, axis=1)
        is_overstated = whole > OVERSTATED * np.maximum(*halves)
        floors = ROUNDING * found.radius[:, : states.shape[1]], AHEAD * whole * ~is_overstated
        return np.nan_to_num(floors, posinf=0.0).max(axis=0)
