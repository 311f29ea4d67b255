"""Caps: the factors at which an objective can pass a cutoff, and the ranges of models there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import Pair, clipped, greater, lesser
from symreach.arithmetic.vectors import norm
from symreach.common.arrays import Array
from symreach.jit import compiled, reduction, routine
from symreach.jit.types import Matrices, MatricesView, Matrix, MatrixView, Vector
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

    @property
    def by_piece(self) -> tuple[Array, Array]:
        return np.ascontiguousarray(self.along.T), np.ascontiguousarray(self.level)

    def ranges(self, coefficients: Array, remainder: Array) -> Interval:
        """Of models on the same factors. Ends that cross prove that the cap is empty."""
        ends, form = np.empty((2, *remainder.shape)), np.empty(coefficients.shape[1])
        _ranges_in_caps(*self.by_piece, coefficients, remainder, form, ends)
        return Interval(ends[0], ends[1])


@compiled
def _ranges_in_caps(
    along: Matrix,
    levels: Vector,
    coefficients: MatricesView,
    remainder: MatrixView,
    form: Vector,
    ends: Matrices,
) -> None:
    for piece in range(len(levels)):
        for i in range(len(coefficients)):
            for j in range(len(form)):
                form[j] = coefficients[i, j, piece]
            found = range_in_cap(along[piece], levels[piece], form, len(form), remainder[i, piece])
            ends[0, i, piece], ends[1, i, piece] = found


@routine
def range_in_cap(along: Array, level: float, form: Array, width: int, remainder: float) -> Pair:
    """Of one model with so many columns, among which are all of the cap's.

    By weak duality g · ξ <= Σ|g + price · along| - price · level, for any price of at least 0.
    A few rounds of adjusting the price come close to the best.
    """
    count, rounding, generators = len(along), (width + 8) * EPS, form[1:]
    total, size = norm(along, 0, count), norm(generators, 0, count)
    depth, vertex = np.float64(total - level), _tilted(along, 0.0, generators)[1]
    down = up = size
    for sign in (-1.0, 1.0):
        price = 0.25 * abs(size - sign * vertex) / np.sqrt(total * abs(depth) + TINY)
        reach = size
        for _ in range(ROUNDS):
            found, lean = _tilted(generators, sign * price, along)
            found += price * (2 * rounding * (total + abs(level)) - level)
            reach = lesser(found, reach)
            price *= clipped(np.sqrt(abs((total - sign * lean) / depth)), 0.6, 1.7)
        down, up = up, reach
    free = norm(form, 1 + count, width) + remainder
    free += 2 * rounding * (abs(form[0]) + size + free) + TINY
    return greater(form[0] - (down + free), -np.inf), lesser(form[0] + (up + free), np.inf)


@reduction
def _tilted(x: Array, price: float, y: Array) -> Pair:
    """Σ|t| and Σ sign(t) · y, for t = x + price · y, as far as both go."""
    total = lean = 0.0
    for i in range(min(len(x), len(y))):
        tilted = x[i] + price * y[i]
        total += abs(tilted)
        lean += y[i] if tilted > 0 else -y[i] if tilted < 0 else 0.0
    return total, lean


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
