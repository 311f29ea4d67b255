"""Taylor models of second order, for many pieces at once (Makino and Berz, 2003).

A model is a row of coefficients over factors in [-1, 1], a remainder and an interval. The first
factors keep their second-order terms in columns of their own; the rest enter linearly, so a set of
models is a zonotope.

Contract: for each point of a piece there are factors at which every model is within its remainder
of the true value, and that value lies in the interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.local import LocalModel


class Basis:
    """The first columns: 1, the factors ξ, then each ξiξj of the first `squared` factors, with
    2ξi² - 1 standing for ξi². With `diagonals`, products allow for what the other columns share."""

    def __init__(self, factors: int, squared: int, diagonals: bool = False) -> None:
        self.factors, self.squared, self.diagonals = factors, squared, diagonals
        self.first, self.second = np.triu_indices(squared)
        self.weights = np.where(self.first == self.second, 0.25, 1.0)[:, None]
        self.linear = slice(1, 1 + factors)
        self.width = 1 + factors + len(self.first)
        self.quadratic = slice(1 + factors, self.width)


class TaylorModels(NamedTuple):
    coefficients: Array  # (variables, columns, pieces)
    remainder: Array  # (variables, pieces): an independent error too small to be worth a column
    bounds: Interval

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
        coefficients = np.concatenate([part.padded(width).coefficients for part in (self, other)])
        remainder = np.vstack([self.remainder, other.remainder])
        return TaylorModels(coefficients, remainder, stacked(self.bounds, other.bounds))

    def take(self, pieces: Array) -> TaylorModels:
        coefficients, remainder = (part.take(pieces, axis=-1) for part in self[:2])
        return TaylorModels(coefficients, remainder, self.bounds[:, pieces])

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
        coefficients = np.zeros((count + len(columns), max(width, columns.max() + 1), pieces))
        coefficients[:count, :width], coefficients[count:, 0] = self.coefficients, ranges.mid
        own, radius = np.flatnonzero(columns >= 0), ranges.radius
        coefficients[count + own, columns[own]] = radius[own]
        remainder = np.vstack([self.remainder, radius * (columns < 0)[:, None]])
        return TaylorModels(coefficients, remainder, stacked(self.bounds, ranges))

    def with_factors(self, ranges: Interval) -> TaylorModels:
        """With more variables, each on a new factor."""
        return self.extended(ranges, self.coefficients.shape[1] + np.arange(len(ranges.lo)))

    def with_ranges(self, ranges: Interval) -> TaylorModels:
        """With more variables that have no factor."""
        return self.extended(ranges, np.full(len(ranges.lo), -1))


def meet(a: Interval, b: Interval) -> Interval:
    """Of two ranges of the same value. Ends that cross prove that there is none."""
    return Interval(np.maximum(a.lo, b.lo), np.minimum(a.hi, b.hi))


def stacked(a: Interval, b: Interval) -> Interval:
    return Interval(np.vstack([a.lo, b.lo]), np.vstack([a.hi, b.hi]))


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


def reduce_order(models: TaylorModels, fixed: int, keep: int) -> TaylorModels:
    """Past the `fixed` columns, keep the generators that a box would enclose worst, and box the
    rest (Girard, HSCC 2005). The remainder joins the box, and no longer grows like an interval.
    """
    coefficients, remainder, bounds = models
    count, _, pieces = coefficients.shape
    pool = coefficients[:, fixed:]
    sizes = np.abs(pool)
    if pool.shape[1] > keep:
        unit = sizes / (sizes.sum(axis=1, keepdims=True) + TINY)
        order = np.argpartition(unit.max(axis=0) - unit.sum(axis=0), keep, axis=0)[None, :keep]
        pool = np.take_along_axis(pool, order, axis=1)
        np.put_along_axis(sizes, order, 0.0, axis=1)
        remainder = (remainder + sizes.sum(axis=1)) * (1 + (sizes.shape[1] + 2) * EPS)
    box = np.zeros((count, count, pieces))
    box[np.arange(count), np.arange(count)] = remainder
    reduced = np.concatenate([coefficients[:, :fixed], pool, box], axis=1)
    return TaylorModels(reduced, np.zeros_like(remainder), bounds)


class Arguments(NamedTuple):
    """The models of some nodes' arguments. Each array starts with (arity, nodes)."""

    coefficients: Array
    remainder: Array
    centre: Array
    linear: Array  # the coefficients on the first factors
    spread: Array  # the radius of all but the centre


def plain_ranges(coefficients: Array, remainder: Array) -> Interval:
    """The remainder must cover the rounding of the sum."""
    spread = np.abs(coefficients[:, 1:]).sum(axis=1) + remainder
    return Interval(coefficients[:, 0] - spread, coefficients[:, 0] + spread)


def diagonals(model: LocalModel, args: Arguments, rounding: float) -> Interval:
    """For `LocalModel.diagonals`, from two arguments' models."""
    scale = 1 / model.radius
    unit = args.coefficients * scale[:, :, None]
    unit[:, :, 0] = offset = (args.centre - model.centre) * scale
    spare = args.remainder * scale + 2 * rounding * (np.abs(offset) + args.spread * scale + 1)
    both = np.concatenate([unit[0] + unit[1], unit[0] - unit[1]])
    found = plain_ranges(both, np.tile(spare.sum(axis=0), (2, 1)))
    lo, hi = np.minimum(np.fmax(found.lo, -2), 2), np.maximum(np.fmin(found.hi, 2), -2)
    return Interval(lo.reshape(scale.shape), hi.reshape(scale.shape))


def compose(
    model: LocalModel, args: Arguments, basis: Basis, rounding: float
) -> tuple[Array, Array, Array]:
    """A local model at its arguments' models: the coefficients, a new error and the remainder.

    It holds wherever the true arguments lie in `model.args`. `rounding` is relative, for one sum.
    """
    coefficients, error, arity = args.coefficients, model.error, len(args.centre)
    offset = args.centre - model.centre
    value = model.value + (model.slopes * offset).sum(axis=0)
    reach = np.abs(offset) + args.spread
    size = np.abs(model.value) + (np.abs(model.slopes) * reach).sum(axis=0) + model.error
    # A product that underflows may yet be multiplied by an argument or by the curvature.
    slopes, second, underflow = model.slopes, None, 1 + reach.sum(axis=0)
    if model.curvature is not None:
        linear = np.abs(args.linear[:, :, : basis.squared]).sum(axis=2)
        rest = args.spread - linear
        # Radius of d[0]·d[-1] as a constant, and of what its second-order terms leave out.
        coarse = model.radius[0] * model.radius[-1]
        fine = linear[0] * rest[-1] + rest[0] * args.spread[-1]
        shift = coarse_shift = 0.0
        if arity == 1:
            coarse_shift = coarse = 0.5 * coarse
            shift = 0.5 * rest[0] * rest[0]
            fine = fine - shift
        elif model.diagonals is not None:
            up, down = coarse * model.diagonals.magnitude**2 / 8
            coarse_shift, coarse = up - down, up + down
        keep = (fine < coarse) & (len(basis.first) > 0)
        second = model.curvature * keep
        value += np.where(keep, offset[0] * offset[-1] + shift, coarse_shift) * model.curvature
        slopes = slopes + second * (2 * offset if arity == 1 else offset[::-1])
        bend = np.abs(model.curvature)
        error = model.error + bend * np.where(keep, fine, coarse)
        size += bend * (2 * coarse + keep * reach[0] * reach[-1])
        underflow += bend
    result = coefficients[0] * slopes[0][:, None]
    for form, slope in zip(coefficients[1:], slopes[1:], strict=True):
        result += form * slope[:, None]
    if second is not None and len(basis.first):
        squared = slice(1, 1 + basis.squared)
        a, b = coefficients[0][:, squared] * second[:, None], coefficients[-1][:, squared]
        terms = a[:, basis.first] * b[:, basis.second]
        terms += terms if arity == 1 else a[:, basis.second] * b[:, basis.first]
        terms *= basis.weights
        result[:, basis.quadratic] += terms
        value += 0.5 * (a * b).sum(axis=1)
    result[:, 0] = value
    passed_on = (np.abs(slopes) * args.remainder).sum(axis=0) * (1 + rounding)
    return result, error, 3 * rounding * size + passed_on + TINY * underflow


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
