"""How far a function of one or two arguments strays from its linear interpolant on a mesh.

Simplices are arrays (count, corners, dimensions) of non-negative dyadic coordinates, whose
differences are exact. Each rule serves several functions, the leaves, along a last axis.
"""

from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, upper_bound
from symreach.common.arrays import Array

FINEST = 2.0**-60  # no simplex is halved below this, so squares of edges never underflow


class Remainder(NamedTuple):
    """For each simplex and leaf."""

    error: Interval  # the leaf less the interpolant of its true values at the corners
    swing: Array  # its greatest value less its least
    slopes: Array  # bounds on the gradient's magnitude, along a last axis, in unit coordinates
    smooth: Array


def interpolation_remainder(
    simplices: Array,
    corners: Interval,
    image: Interval,
    gradient: list[Interval],
    hessian: list[Interval],
) -> Remainder:
    """The best of three bounds: by the Hessian, by the gradient, and by the range alone.

    `corners` encloses the leaves at the corners. The others enclose them and their derivatives
    over each simplex's box, and are unbounded where there is none; `hessian` is the upper
    triangle by rows. By Taylor's theorem about the point, as in Waldron, The error in linear
    interpolation at the vertices of a simplex, SIAM J. Numer. Anal. 35 (1998).
    """
    dim, sides = simplices.shape[2], np.ptp(simplices, axis=1)[:, None]
    # For a quadratic the error is -½ Σ λi λj (vi - vj)ᵀ H (vi - vj), over the edges.
    edges = np.stack(
        [simplices[:, i] - simplices[:, j] for i, j in combinations(range(dim + 1), 2)]
    )
    sags, spread = np.zeros((len(edges), *image.lo.shape)), 0.0
    for (a, b), entry in zip(combinations_with_replacement(range(dim), 2), hessian, strict=True):
        twice = 1 if a == b else 2
        sags += twice * entry.mid * (edges[..., a] * edges[..., b])[..., None]
        radius = entry.radius + 32 * EPS * entry.magnitude
        spread += twice * radius * sides[..., a] * sides[..., b] / 8
    below, above = (
        np.minimum(s.sum(axis=0) / 8, s.max(axis=0) / 6) + spread
        for s in (np.maximum(sags, 0), np.maximum(-sags, 0))
    )
    by_slope = sum(gradient[a].radius * sides[..., a] for a in range(dim)) / 2
    by_range = image - Interval(corners.lo.min(axis=1), corners.hi.max(axis=1))
    error = Interval.around(
        np.fmax(-np.fmin(below, by_slope), by_range.lo),
        np.fmin(np.fmin(above, by_slope), by_range.hi),
    )
    slopes = np.stack([g.magnitude for g in gradient], axis=-1)
    return Remainder(error, upper_bound(image.hi - image.lo, 1), slopes, np.isfinite(below + above))


def halve(simplices: Array, dim: int) -> Array:
    """Cut each across its longest edge. Where `can_halve`, the halves tile it exactly.

    Columns past `dim` are interpolated along, with one rounding.
    """
    count, corners, _ = simplices.shape
    first, second = np.array(list(combinations(range(corners), 2))).T
    edges = simplices[:, first, :dim] - simplices[:, second, :dim]
    longest = (edges**2).sum(axis=2).argmax(axis=1)
    rows, i, j = np.arange(count), first[longest], second[longest]
    left, right = simplices.copy(), simplices.copy()
    left[rows, j] = right[rows, i] = 0.5 * (simplices[rows, i] + simplices[rows, j])
    return np.concatenate([left, right])


def can_halve(simplices: Array) -> Array:
    """Whether the middle of the longest edge is still an exact float."""
    return np.ptp(simplices, axis=1).max(axis=1) > 16 * EPS * simplices.max(axis=(1, 2)) + FINEST


def step_errors(exact: Interval, remainder: Interval) -> Interval:
    """The leaves less the interpolant of `exact.mid`, between each two points along a line.

    `exact` encloses them at the points, and `remainder` is each step's `Remainder.error`.
    The result has room for the rounding of `chord_error`.
    """
    noise = exact.radius + 8 * EPS * np.abs(exact.mid).max(axis=0)
    noise = np.maximum(noise[:-1], noise[1:])
    return Interval(remainder.lo - noise, remainder.hi + noise)


def chord_error(points: Array, values: Array, steps: Interval) -> Interval:
    """The leaves less the chord from the first of `values` to the last, given `step_errors`.

    The interpolant less the chord is affine on each step, so its extremes are at the points.
    """
    share = (points - points[0]) / (points[-1] - points[0])
    gaps = (values - values[0]) - share[:, None] * (values[-1] - values[0])
    low = np.minimum(gaps[:-1], gaps[1:]) + steps.lo
    high = np.maximum(gaps[:-1], gaps[1:]) + steps.hi
    return Interval(low.min(axis=0), high.max(axis=0))


def change_options(slopes: Array, swings: Array, moves: Array) -> tuple[Array, Array]:
    """Thresholds, each with the summed swings of the cells steeper than it; (options, leaves).

    `slopes` (cells, leaves, arguments) and `swings` (cells, leaves) bound a continuous function
    over convex cells. A straight move crosses each cell once. So it changes the function by at
    most any threshold, plus the swings of the cells whose slope would change it more. That stays
    finite where a slope does not.
    """
    changes = np.where(moves > 0, slopes * moves, 0.0).sum(axis=2)
    order = np.argsort(-changes, axis=0)
    none = np.zeros((1, changes.shape[1]))
    thresholds = np.take_along_axis(changes, order, axis=0)
    above = np.cumsum(np.take_along_axis(swings, order, axis=0), axis=0)
    return np.vstack([thresholds, none]), np.vstack([none, above])


def greatest_change(slopes: Array, swings: Array, moves: Array) -> Array:
    """The best of `change_options`: a bound for each leaf, if each argument moves this far."""
    thresholds, above = change_options(slopes, swings, moves)
    return upper_bound((thresholds + above).min(axis=0), len(above) + 4)


def product_change(magnitudes: Array, moves: Array) -> Array:
    """A bound on |(a + d)(b + e) - a b|, for |a|, |b| <= `magnitudes` and |d|, |e| <= `moves`."""
    return upper_bound(magnitudes[::-1] @ moves + moves.prod(), 5)
