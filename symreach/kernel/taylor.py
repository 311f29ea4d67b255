"""Taylor models, for many pieces at once (Makino and Berz, 2003).

A model is a row of coefficients over factors in [-1, 1], a remainder and an interval. The first
factors keep their terms of higher order in columns of their own; the rest enter linearly, so a set
of models is a zonotope.

Contract: for each point of a piece there are factors at which every model is within its remainder
of the true value, and that value lies in the interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import chain, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.jit import inlined


class Basis(NamedTuple):
    """The first columns: 1, the factors ξ, then the products of the first `squared` factors, one
    degree after another. Chebyshev's polynomial stands for a power, as 2ξ² - 1 does for ξ².

    With `diagonals`, products allow for what the other columns share.
    """

    factors: int
    squared: int
    diagonals: bool = False
    degree: int = 2

    @property
    def width(self) -> int:
        return columns_up_to(self, self.degree)

    @property
    def linear(self) -> slice:
        return slice(1, 1 + self.factors)

    @property
    def nonlinear(self) -> slice:
        return slice(1 + self.factors, self.width)

    @property
    def powers(self) -> Array:
        """That of each of the `squared` factors, in each of the `nonlinear` columns."""
        return _powers(self.squared, self.degree)

    @property
    def columns(self) -> dict[tuple[int, ...], int]:
        """By the powers of the `squared` factors, in order."""
        powers = np.vstack([np.eye(1 + self.squared, self.squared, -1, dtype=int), self.powers])
        places = *range(1 + self.squared), *range(1 + self.factors, self.width)
        return dict(zip(map(tuple, powers.tolist()), places, strict=True))


@inlined
def columns_up_to(basis: Basis, degree: int) -> int:
    """The first column of any higher degree, from 1 on."""
    past, count = 1 + basis.factors, basis.squared
    for own in range(2, degree + 1):
        count = count * (basis.squared + own - 1) // own
        past += count
    return past


@cache
def _powers(factors: int, degree: int) -> Array:
    terms = (combinations_with_replacement(range(factors), own) for own in range(2, degree + 1))
    rows = [np.bincount(term, minlength=factors) for term in chain.from_iterable(terms)]
    return np.array(rows, dtype=np.int64).reshape(len(rows), factors)


class TaylorModels(NamedTuple):
    coefficients: Array  # (variables, columns, pieces)
    remainder: Array  # (variables, pieces): an independent error too small to be worth a column
    bounds: Interval

    @staticmethod
    def by_piece(coefficients: Array, ends: Array) -> TaylorModels:
        """As compiled loops leave them: (pieces, variables, columns); lo, hi and remainder."""
        return TaylorModels(coefficients.transpose(1, 2, 0), ends[2], Interval(ends[0], ends[1]))

    def first(self, count: int) -> TaylorModels:
        return self.rows(slice(count))

    def rows(self, chosen: Array | slice) -> TaylorModels:
        return TaylorModels(self.coefficients[chosen], self.remainder[chosen], self.bounds[chosen])

    def padded(self, width: int) -> TaylorModels:
        """With at least so many columns."""
        count, own, pieces = self.coefficients.shape
        if own >= width:
            return self
        zeros = np.zeros((count, width - own, pieces))
        return self._replace(coefficients=np.concatenate([self.coefficients, zeros], axis=1))

    def above(self, other: TaylorModels) -> TaylorModels:
        """The variables of both. A column that both have must be the same factor in each."""
        width = max(self.coefficients.shape[1], other.coefficients.shape[1])
        count, own, pieces = self.coefficients.shape
        coefficients = _zeros(count + len(other.remainder), width, pieces)
        coefficients[:count, :own] = self.coefficients
        coefficients[count:, : other.coefficients.shape[1]] = other.coefficients
        remainder = np.concatenate([self.remainder, other.remainder])
        return TaylorModels(coefficients, remainder, stacked(self.bounds, other.bounds))

    def beside(self, other: TaylorModels, shared: int) -> TaylorModels:
        """The variables of both, which have only their first columns in common."""
        (count, width, pieces), more = self.coefficients.shape, other.coefficients[:, shared:]
        coefficients = _zeros(count + len(more), width + more.shape[1], pieces)
        coefficients[:count, :width], coefficients[count:, width:] = self.coefficients, more
        coefficients[count:, :shared] = other.coefficients[:, :shared]
        remainder = np.concatenate([self.remainder, other.remainder])
        return TaylorModels(coefficients, remainder, stacked(self.bounds, other.bounds))

    def take(self, pieces: Array) -> TaylorModels:
        coefficients = self.coefficients.transpose(2, 0, 1)[pieces].transpose(1, 2, 0)
        ends = (part.take(pieces, axis=-1) for part in (self.bounds.lo, self.bounds.hi))
        return TaylorModels(coefficients, self.remainder.take(pieces, axis=-1), Interval(*ends))

    @staticmethod
    def join(parts: Sequence[TaylorModels]) -> TaylorModels:
        """The pieces of them all."""
        width = max(part.coefficients.shape[1] for part in parts)
        padded = (part.padded(width) for part in parts)
        arrays = ((own, rest, bounds.lo, bounds.hi) for own, rest, bounds in padded)
        coefficients, remainder, lo, hi = (np.concatenate(x, -1) for x in zip(*arrays, strict=True))
        return TaylorModels(coefficients, remainder, Interval(lo, hi))

    def radius_past(self, columns: int) -> Array:
        """Of all but the first columns."""
        return np.abs(self.coefficients[:, columns:]).sum(axis=1) + self.remainder

    def narrowed(self) -> TaylorModels:
        """With each interval cut to the range of its polynomial.

        The remainder must cover the rounding of that sum, as the evaluator's does.
        """
        own = plain_ranges(self.coefficients, self.remainder)
        return self._replace(bounds=meet(self.bounds, own))

    def extended(self, ranges: Interval, columns: Array) -> TaylorModels:
        """With more variables, each on the factor in its entry of `columns`; -1 for none.

        No other variable may depend on those factors. Columns past the last are added.
        """
        if not len(columns):
            return self
        count, width, pieces = self.coefficients.shape
        coefficients = _zeros(count + len(columns), max(width, *(columns + 1).tolist()), pieces)
        coefficients[:count, :width], coefficients[count:, 0] = self.coefficients, ranges.mid
        own, radius = np.flatnonzero(columns >= 0), ranges.radius
        coefficients[count + own, columns[own]] = radius[own]
        remainder = np.concatenate([self.remainder, radius * (columns < 0)[:, None]])
        return TaylorModels(coefficients, remainder, stacked(self.bounds, ranges))

    def with_factors(self, ranges: Interval) -> TaylorModels:
        """With more variables, each on a new factor."""
        return self.extended(ranges, self.coefficients.shape[1] + np.arange(len(ranges.lo)))

    def with_ranges(self, ranges: Interval) -> TaylorModels:
        """With more variables that have no factor."""
        return self.extended(ranges, np.full(len(ranges.lo), -1))


def _zeros(count: int, width: int, pieces: int) -> Array:
    """Coefficients that lie piece by piece in memory, as compiled loops take them."""
    return np.zeros((pieces, count, width)).transpose(1, 2, 0)


def meet(a: Interval, b: Interval) -> Interval:
    """Of two ranges of the same value. Ends that cross prove that there is none."""
    return Interval(np.maximum(a.lo, b.lo), np.minimum(a.hi, b.hi))


def stacked(a: Interval, b: Interval) -> Interval:
    return Interval(np.concatenate([a.lo, b.lo]), np.concatenate([a.hi, b.hi]))


def box_models(lower: Array, upper: Array) -> TaylorModels:
    """Boxes, shaped (variables, pieces), with a factor for each variable."""
    bounds = Interval(lower, upper)
    count, pieces = lower.shape
    coefficients = np.zeros((count, 1 + count, pieces))
    coefficients[:, 0] = bounds.mid
    coefficients[np.arange(count), 1 + np.arange(count)] = bounds.radius
    return TaylorModels(coefficients, np.zeros_like(lower), bounds)


def affine_models(
    centres: Array, generators: Array, box: Interval, bounds: Interval, width: int
) -> TaylorModels:
    """centres + generators · c within `bounds`, for c = box.mid + box.radius · ξ in [-1, 1]."""
    count, factors, pieces = generators.shape
    coefficients = np.zeros((count, width, pieces))
    coefficients[:, 0] = centres + (generators * box.mid).sum(axis=1)
    coefficients[:, 1 : 1 + factors] = generators * box.radius
    sizes = np.abs(generators).sum(axis=1)
    remainder = ((factors + 4) * EPS * (sizes + np.abs(centres)) + TINY) * (sizes > 0)
    return TaylorModels(coefficients, remainder, bounds).narrowed()


def plain_ranges(coefficients: Array, remainder: Array) -> Interval:
    """The remainder must cover the rounding of the sum."""
    spread = np.abs(coefficients[:, 1:]).sum(axis=1) + remainder
    return Interval(coefficients[:, 0] - spread, coefficients[:, 0] + spread)


def zero_unless(mask: Array, x: Interval) -> Interval:
    return Interval(np.where(mask, x.lo, 0.0), np.where(mask, x.hi, 0.0))


def masked(models: TaylorModels, kept: Array) -> TaylorModels:
    """With zeros but for the `kept` (variables, pieces)."""
    coefficients = np.where(kept[:, None], models.coefficients, 0.0)
    return TaylorModels(
        coefficients,
        np.where(kept, models.remainder, 0.0),
        Interval(*np.where(kept, [models.bounds.lo, models.bounds.hi], 0.0)),
    )


def blanked(models: TaylorModels, pieces: Array, copy: bool = False) -> TaylorModels:
    """With zeros for pieces of which nothing is known, so that they stay finite."""
    if not (copy or pieces.any()):
        return models
    return masked(models, np.broadcast_to(~pieces, models.remainder.shape))
