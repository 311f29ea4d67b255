"""Shares each row's tolerance among the leaves behind it.

A leaf with effort C needs C / √e cells to leave an error e. The total is least when a leaf that
enters a row with weight w gets a share in proportion to its claim, (C² w)^(1/3).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from symreach.algorithms.hybrid_zonotope.leaves.plan import Plan
from symreach.algorithms.hybrid_zonotope.leaves.units import (
    LEAST_RADIUS,
    NEAR_ZERO,
    Choice,
    Corners,
    Squares,
    Unit,
)
from symreach.common.arrays import Array
from symreach.program.affine import Affine

LEAST_WIDTH = 1e-6  # of a value's size: stands for the width of a range that has next to none
PROBE = 1e-3  # of an argument's range: the move over which an unbounded slope is judged


def _shares(claims: Array) -> Array:
    """In proportion, but with something for every claim that is not zero."""
    some = claims > 0
    return 0.95 * claims / claims.sum() + 0.05 * some / some.sum() if some.any() else claims


class ErrorBudget:
    """`own[unit]` is how thick the unit's own bands may be."""

    def __init__(self, plan: Plan, tolerances: Array, guard_share: float) -> None:
        self._claims: dict[int, float] = defaultdict(float)
        self._allowed: dict[int, float] = defaultdict(lambda: np.inf)
        self.own: dict[Unit, Array] = {}
        live = [unit for unit in plan.units if not unit.is_dead]
        weighed = [self._weigh(unit) for unit in live]
        for form, tolerance in zip(plan.outputs, tolerances, strict=True):
            self._grant(form, tolerance)
        for unit, (gains, claims) in zip(live[::-1], weighed[::-1], strict=True):
            self._divide(unit, gains, claims)
            if isinstance(unit, Corners) and unit.has_jumps:
                # No tolerance speaks of where a jump lies, so it gets a share of its own range.
                size = (
                    unit.ranges.hi[0] - unit.ranges.lo[0] + LEAST_WIDTH * unit.ranges.magnitude[0]
                )
                self._grant(unit.args[0], guard_share * size + NEAR_ZERO)

    def _terms(self, form: Affine) -> Array:
        return np.array([np.cbrt(abs(float(w))) * self._claims[v] for v, w in form.terms.items()])

    def _weigh(self, unit: Unit) -> tuple[Array, Array]:
        """For each output: its gain from each argument; its own claim, then each argument's."""
        behind = np.array([self._terms(arg).sum() for arg in unit.args])
        gains = np.zeros((len(unit.slots), len(behind)))
        for axis in np.flatnonzero(behind):
            move = PROBE * (unit.ranges.hi[axis] - unit.ranges.lo[axis]) + NEAR_ZERO
            gains[:, axis] = np.minimum(
                unit.response.change(move * np.eye(len(behind))[axis]) / move, 1e100
            )
        claims = np.column_stack([unit.effort ** (2 / 3), np.cbrt(gains) * behind])
        self._claims.update(zip(unit.slots.values(), claims.sum(axis=1).tolist(), strict=True))
        return gains, claims

    def _grant(self, form: Affine, error: float) -> None:
        shares: Sequence[float] = _shares(self._terms(form)).tolist()
        for (variable, weight), share in zip(form.terms.items(), shares, strict=True):
            if share:
                self._allowed[variable] = min(
                    self._allowed[variable], error * share / abs(float(weight))
                )

    def _divide(self, unit: Unit, gains: Array, claims: Array) -> None:
        self.own[unit] = own = np.zeros(len(unit.slots))
        for leaf, slot in enumerate(unit.slots.values()):
            allowed, shares = min(self._allowed[slot], 1e100), _shares(claims[leaf])
            own[leaf] = allowed * shares[0]
            if not shares[1:].any():
                continue
            if isinstance(unit, Choice):  # only one of its values counts at a time
                moves = np.full(3, allowed)
            else:
                moves = np.where(shares[1:] > 0, shares[1:] / gains[leaf], 0.0)
                moves *= min(
                    unit.response.scale_for(leaf, moves, allowed * shares[1:].sum()), 1e100
                )
            if isinstance(unit, Squares):  # keeps the product of the two errors small
                moves = np.minimum(moves, 0.05 * (unit.ranges.magnitude + LEAST_RADIUS))
            for arg, move, share in zip(unit.args, moves, shares[1:], strict=True):
                if share:
                    self._grant(arg, max(move, NEAR_ZERO**2))
