"""One sub-step of ẋ = A x + g(x, w), by variation of constants:

    x(s) = exp(A s) x(0) + ∫ exp(A (s - σ)) g(x(σ), w(σ)) dσ.

Picard's test gives a box that holds the whole sub-step. Along it g is a Taylor polynomial in σ with
Lagrange's remainder (Moore, 1966; Nedialkov, Jackson and Corliss, 1999), and `exponential` has the
integrals. A varying w adds a deviation from the solution for which it is held.

Vectors are columns, one for each piece. `PhiFunctions` are of one length, or of one for each piece.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.exponential import PhiFunctions
from symreach.kernel.majorants import AffineBound
from symreach.kernel.taylor import TaylorModels, meet


class Linear(NamedTuple):
    """A matrix within `error` of `mid`; with a leading axis, one for each piece."""

    mid: Array
    error: Array

    @staticmethod
    def rounded(matrix: Array) -> Linear:
        return Linear(matrix, EPS * np.abs(matrix))

    @staticmethod
    def beside(found: PhiFunctions, blocks: slice) -> Linear:
        return Linear(side_by_side(found.mid, blocks), side_by_side(found.error, blocks))

    @property
    def _spare(self) -> Array:
        return self.error + (self.mid.shape[-1] + 4) * EPS * (np.abs(self.mid) + self.error)

    def on_boxes(self, boxes: Interval, absolute: Array | None = None) -> Interval:
        """With `absolute`, of any function of time within the boxes, under that integral."""
        absolute = np.abs(self.mid) if absolute is None else absolute
        rounding = 1 + (self.mid.shape[-1] + 4) * EPS
        reach = times(absolute, boxes.radius) + times(self._spare, boxes.magnitude)
        reach = reach * rounding + TINY
        return Interval.of(times(self.mid, boxes.mid)) + Interval(-reach, reach)

    def on_models(self, models: TaylorModels, rest: Interval) -> TaylorModels:
        """The matrix times the models, plus anything in `rest`."""
        count, width, pieces = models.coefficients.shape
        if self.mid.ndim == 2:
            flat = self.mid @ models.coefficients.reshape(count, width * pieces)
            coefficients = flat.reshape(len(self.mid), width, pieces)
        else:
            coefficients = (self.mid @ models.coefficients.transpose(2, 0, 1)).transpose(1, 2, 0)
        coefficients[:, 0] += rest.mid
        sizes, rounding = models.radius_past(0), (count + width + 8) * EPS
        remainder = times(np.abs(self.mid), models.remainder + rounding * sizes) + rest.radius
        remainder += times(self.error, sizes) + rounding * rest.magnitude
        bounds = self.on_boxes(models.bounds) + rest
        return TaylorModels(coefficients, remainder * (1 + rounding) + TINY, bounds).narrowed()

    def pull_back(self, direction: Array, boxes: Interval, rest: Interval) -> AffineBound:
        """On direction · (matrix · x + rest), for x in the boxes."""
        spare = (np.abs(direction) * times(self._spare, boxes.magnitude)).sum(axis=0)
        floor = TINY * (1 + boxes.magnitude.sum(axis=0))
        constant = AffineBound(direction, spare * (1 + len(direction) * EPS) + floor).over(rest)
        return AffineBound(times(self.mid.swapaxes(-1, -2), direction), constant)


def side_by_side(matrices: Array, blocks: slice) -> Array:
    chosen = matrices[..., blocks, :, :].swapaxes(-3, -2)
    return chosen.reshape(*chosen.shape[:-2], chosen.shape[-2] * chosen.shape[-1])


def times(matrix: Array, columns: Array) -> Array:
    if matrix.ndim == 2:
        return np.asarray(matrix @ columns)
    return np.asarray(np.einsum("pij,jp->ip", matrix, columns))


def at_most(matrix: Array, columns: Array) -> Array:
    """An upper bound on the product, where no entry is negative."""
    return times(matrix, columns) * (1 + (len(columns) + 4) * EPS) + TINY


def swept(start: Interval, rates: Interval, found: PhiFunctions) -> Interval:
    """Holds x(0) + ∫ exp(A (s - σ)) v(σ) dσ for each s up to the length, and v in `rates`.

    That is x(s), for v = A x(0) + g. So if `rates` holds v over a box, and the result lies strictly
    within that box, then every solution stays in the result for as long as it is defined.
    """
    total, signed = found.absolute[1] + found.error[1], found.mid[1]
    spare = EPS * total
    rising, falling = 0.5 * (total + signed) + spare, 0.5 * (total - signed) + spare
    up, down = np.maximum(rates.hi, 0.0), np.maximum(-rates.lo, 0.0)
    both = np.hstack([rising, falling])
    return start + Interval(
        -at_most(both, np.vstack([down, up])), at_most(both, np.vstack([up, down]))
    )


def inflated(box: Interval, start: Interval) -> Interval:
    """A proposal for Picard's test, with room for the rates to grow."""
    room = (
        0.25 * np.maximum(box.hi - start.hi, start.lo - box.lo) + 64 * EPS * box.magnitude + 1e-280
    )
    return Interval(box.lo - room, box.hi + room)


def strictly_within(inner: Interval, outer: Interval) -> Array:
    return np.asarray(((inner.lo > outer.lo) & (inner.hi < outer.hi)).all(axis=0))


def taylor_terms(at_start: Interval, throughout: Interval, kept: Array, last: Array) -> Interval:
    """What multiplies each Γk, besides the first `kept` terms. All are (orders, n, pieces).

    `last` is the order of Lagrange's term: g must have so many derivatives in time, the last
    almost everywhere. Its coefficient lies anywhere on the way, and the earlier ones at the start.
    """
    orders = np.arange(len(at_start.lo))[:, None, None]
    choices = [(orders >= kept) & (orders < last), orders == last]
    return Interval(
        np.select(choices, [at_start.lo, throughout.lo]),
        np.select(choices, [at_start.hi, throughout.hi]),
    )


def remainder(terms: Interval, found: PhiFunctions) -> Interval:
    orders, n, pieces = terms.lo.shape
    blocks, flat = slice(1, 1 + orders), (orders * n, pieces)
    stacked = Interval(terms.lo.reshape(flat), terms.hi.reshape(flat))
    return Linear.beside(found, blocks).on_boxes(stacked, side_by_side(found.absolute, blocks))


class Deviation(NamedTuple):
    """For z = x - y, where y is the solution with w held: ż = A z + E (w - held) + e."""

    drive: Array  # at least |e|, all the way
    total: Array  # at least |E (w - held) + e|
    feedback: Array  # the part of `drive` that is due to z itself; infinite if it has no bound


def deviation(
    E: Array, on_states: Array, on_signals: Array, radii: Array, found: PhiFunctions
) -> Deviation:
    """By the mean value theorem, from bounds (pieces, n, ...) on the size of the slopes of the
    rest of g over the way. A bound on |z| that implies a smaller one cannot be reached."""
    direct, gain = at_most(on_signals, radii), found.absolute[1]
    forcing = (at_most(np.abs(E), radii) + direct) * (1 + 2 * EPS)

    def implied(bound: Array) -> Array:
        return at_most(gain, forcing + at_most(on_states, bound))

    bound = np.zeros_like(direct)
    for _ in range(len(direct) + 6):
        bound = 1.1 * implied(bound)
    feedback = np.where((implied(bound) < bound).all(axis=0), at_most(on_states, bound), np.inf)
    return Deviation((direct + feedback) * (1 + EPS), (forcing + feedback) * (1 + EPS), feedback)


def input_zonotope(A: Array, E: Array, grid: PhiFunctions, length: float) -> tuple[Array, Array]:
    """Generators (parts, n, signals) and a box (n, signals) around ∫ exp(A σ) E δ(σ) dσ, for each
    signal's |δ| <= 1. `grid` has 0, s, 2s and so on up to the whole, where s is `length`.

    On a part, the mean of δ is a factor. What is left is at most s / 2 times the variation of the
    integrand. Where that is not small, the entry is bounded by its magnitude instead.
    """
    n, size = len(A), np.abs(E) * (1 + EPS)
    rounding, part = (2 * n + len(grid.mid) + 8) * EPS, grid.absolute[1, 1]
    starts, step = np.abs(grid.mid[:-1, 0]) + grid.error[:-1, 0], grid.mid[1, 1] @ E
    generators = grid.mid[:-1, 0] @ step
    whole = starts @ part @ size
    varying = 0.5 * length * (starts @ part @ (np.abs(A @ E) + rounding * np.abs(A) @ size))
    errors = (grid.error[:-1, 0] @ part + starts @ grid.error[1, 1]) @ size + rounding * whole
    boxed = varying > 0.25 * whole
    rest = np.where(boxed, whole, varying + errors).sum(axis=0)
    return np.where(boxed, 0.0, generators), rest * (1 + rounding) + TINY


def with_generators(models: TaylorModels, generators: Array, radii: Array) -> TaylorModels:
    """Plus the generators of `input_zonotope`, scaled by each piece's radii."""
    scaled = generators.transpose(1, 0, 2)[..., None] * radii
    scaled = scaled.reshape(len(scaled), -1, radii.shape[1])
    reach = at_most(np.abs(generators).sum(axis=0) * (1 + len(generators) * EPS), radii)
    remainder = (models.remainder + (scaled.shape[1] + 2) * EPS * reach) * (1 + EPS)
    coefficients = np.concatenate([models.coefficients, scaled], axis=1)
    return TaylorModels(coefficients, remainder, models.bounds + Interval(-reach, reach))


def generator_support(direction: Array, generators: Array, radii: Array) -> Array:
    """An upper bound on direction · those generators."""
    along = np.abs(np.einsum("ip,kij->kjp", direction, generators)).sum(axis=0)
    sizes = np.abs(generators).sum(axis=0).T @ np.abs(direction)
    rounding = (len(direction) + len(generators) + len(radii) + 4) * EPS
    return np.asarray(((along + rounding * sizes) * radii).sum(axis=0) * (1 + rounding) + TINY)


def around_instant(rates: Interval, instants: Interval) -> tuple[Linear, Interval]:
    """x(τ) = matrix · (x(mid), τ) + rest, for τ in the instants, and ẋ in `rates` between."""
    n, pieces = rates.lo.shape
    slopes, reach = rates.mid, Interval.of(rates.radius) * instants.radius
    matrix = np.concatenate(
        [np.broadcast_to(np.eye(n), (pieces, n, n)), slopes.T[..., None]], axis=2
    )
    rest = Interval(-reach.hi, reach.hi) - Interval.of(slopes) * instants.mid
    return Linear(matrix, np.zeros_like(matrix)), rest


def flattened(models: TaylorModels, width: int, within: Interval) -> TaylorModels:
    """With the columns past `width` in the remainder, and known to lie `within` these."""
    rest = models.radius_past(width) * (1 + (models.coefficients.shape[1] + 2) * EPS)
    return TaylorModels(models.coefficients[:, :width], rest, meet(models.bounds, within))


def summed(weights: Array, more: Array, boxes: Interval) -> AffineBound:
    """The sum of two sets of weights on variables in these boxes, with its rounding."""
    total = weights + more
    return AffineBound(total, 2 * EPS * (np.abs(total) * boxes.magnitude).sum(axis=0))
