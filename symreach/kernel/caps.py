"""Caps: the factors at which an objective can pass a cutoff, and the ranges of models there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.taylor import TaylorModels, meet

ROUNDS = 3


class Cap(NamedTuple):
    """The factors ξ in [-1, 1] with along · ξ >= level. Any later factors are free."""

    along: Array  # (columns after the constant, pieces)
    level: Array

    @staticmethod
    def of(models: TaylorModels, weights: Array, constant: Array, cutoff: Array) -> Cap:
        """It holds each point at which constant + weights · variables is at least `cutoff`."""
        terms = np.einsum("np,ncp->cp", weights, models.coefficients)
        rounding = (sum(models.coefficients.shape[:2]) + 8) * EPS
        spare = (np.abs(weights) * (models.remainder + rounding * models.radius_past(0))).sum(0)
        spare += rounding * (np.abs(constant) + np.abs(cutoff)) + TINY
        return Cap(terms[1:], cutoff - constant - terms[0] - spare)

    @property
    def is_empty(self) -> Array:
        return self.level > np.abs(self.along).sum(axis=0) * (1 + (len(self.along) + 2) * EPS)

    def ranges(self, coefficients: Array, remainder: Array) -> Interval:
        """Of models on the same factors. Ends that cross prove that the cap is empty.

        By weak duality g · ξ <= Σ|g + price · along| - price · level, for any price of at least 0.
        A few rounds of adjusting the price come close to the best.
        """
        along, level = self
        centre, generators = coefficients[:, 0], coefficients[:, 1 : 1 + len(along)]
        rounding, total = (coefficients.shape[1] + 8) * EPS, np.abs(along).sum(axis=0)
        depth, size = total - level, np.abs(generators).sum(axis=1)
        signs = np.array([-1.0, 1.0])[:, None, None]
        vertex = signs * np.einsum("ncp,cp->np", generators, np.sign(along))
        price = 0.25 * np.abs(size - vertex) / np.sqrt(total * np.abs(depth) + TINY)
        reach = np.stack([size, size])
        for left in reversed(range(ROUNDS)):
            tilted = (signs * price)[:, :, None] * along
            tilted += generators
            found = np.abs(tilted).sum(axis=2) - price * level
            reach = np.fmin(reach, found + 2 * rounding * price * (total + np.abs(level)))
            if left:
                used = total - signs * np.einsum("sncp,cp->snp", np.sign(tilted), along)
                price *= np.clip(np.sqrt(np.abs(used / depth)), 0.6, 1.7)
        free = np.abs(coefficients[:, 1 + len(along) :]).sum(axis=1) + remainder
        reach += free + 2 * rounding * (np.abs(centre) + size + free) + TINY
        return Interval(np.fmax(centre - reach[0], -np.inf), np.fmin(centre + reach[1], np.inf))


class CappedModels(TaylorModels):
    """Models whose factors lie in a cap. Only the two methods below pass it on."""

    cap: Cap | None = None

    @staticmethod
    def of(models: TaylorModels, cap: Cap | None) -> CappedModels:
        capped = CappedModels(*models)
        capped.cap = cap
        return capped

    def first(self, count: int) -> TaylorModels:
        return CappedModels.of(super().first(count), self.cap)

    def extended(self, ranges: Interval, columns: Array) -> TaylorModels:
        return CappedModels.of(super().extended(ranges, columns), self.cap)


def within(models: TaylorModels, cap: Cap) -> tuple[CappedModels, Array]:
    """The models in a cap of their factors, and the pieces of which that leaves nothing."""
    bounds = meet(models.bounds, cap.ranges(models.coefficients, models.remainder))
    empty = (bounds.lo > bounds.hi).any(axis=0) | cap.is_empty
    lo, hi = np.where(empty, [models.bounds.lo, models.bounds.hi], [bounds.lo, bounds.hi])
    return CappedModels.of(models._replace(bounds=Interval(lo, hi)), cap), empty
