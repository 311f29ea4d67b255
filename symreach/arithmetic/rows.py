"""The rounding of affine rows, and of the sets that a pipeline's rows are lifted to.

Each bound is that of a dot product (Higham, Accuracy and Stability of Numerical Algorithms,
section 3.1), with spare operations for coefficients that were themselves rounded once.
All arguments are finite.
"""

from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY, sum_error
from symreach.common.arrays import Array

SHARE_STEPS = 2**30


def row_rounding(count: Array) -> Array:
    """The error of a row of `count` terms and a constant, relative to their summed magnitudes."""
    return (count + 3) * EPS


def row_slack(count: Array | int, size: Array | float) -> Array:
    """How far a true evaluation can miss a pipeline's row of `count` terms of summed `size`.

    It covers the row, the rounded vertices and values of the meshes that it joins, and one
    product of the row with a set's generators. A row of size zero is exact.
    """
    return np.asarray((2 * count + 18) * EPS * size + TINY * (size > 0))


def enclose_rows(weights: Array, constant: Array, rounding: Array, z: Interval) -> Interval:
    """Holds weights @ z + constant, for z shaped (variables, count) and rows of this `rounding`."""
    size = np.abs(weights)
    mid = weights @ z.mid + constant[:, None]
    terms = size @ z.magnitude + np.abs(constant)[:, None]
    radius = size @ z.radius + 2 * rounding[:, None] * terms + TINY
    return Interval(mid - radius, mid + radius)


def enclose_sum(weights: Array, constant: float, ranges: Array) -> Interval:
    """Holds one row over `ranges`, shaped (terms, 2), unless a product underflows."""
    ends = ranges * weights[:, None]
    rounding = (len(ends) + 16) * EPS * (np.abs(ends).sum() + abs(constant))
    return Interval(
        constant + ends.min(axis=1).sum() - rounding, constant + ends.max(axis=1).sum() + rounding
    )


def mapped_remainder(
    weights: Array, rounding: Array, centre: Array, generators: Array, remainder: Array
) -> Array:
    """How far weights @ z is from the computed image of a zonotope within `remainder` of z."""
    terms = np.abs(centre) + np.abs(generators).sum(axis=1)
    return np.abs(weights) @ remainder + rounding * (np.abs(weights) @ terms)


def planar_rounding(maps: Array, reach: Array, count: int) -> Array:
    """The rounding that maps @ (x, y, 1, noise) adds to any sum of `count` such variables.

    It holds where |(x, y, 1)| <= `reach` and |noise| <= 1.
    """
    sizes = np.abs(maps[..., :3]) @ reach + np.abs(maps[..., 3:]).sum(axis=-1)
    return (count + 16) * EPS * sizes


def support_slack(directions: Array, points: Array, margin: Array) -> Array:
    """What to add to max(directions @ points.T), in the plane, to bound all within `margin`."""
    return np.abs(directions) @ (margin + sum_error(4, np.abs(points).max(axis=0)))


def lifted_sizes(points: Array) -> Array:
    """At least |c| + Σ|G| in any lift of a mesh, for points (cells, corners, coordinates).

    The incremental encoding takes a cell's first corner once for each of its other corners.
    """
    origin = 0.5 * points.min(axis=(0, 1)) + 0.5 * points.max(axis=(0, 1))
    return np.abs(origin) + (points.shape[1] - 1) * np.abs(points - origin).sum(axis=(0, 1))


def lift_error(sizes: Array) -> Any:
    """How far a coordinate of a lifted mesh is off, if |c| + Σ|G| <= `sizes`.

    Each generator must be rounded once, and the centre summed exactly and then rounded.
    """
    return 4 * EPS * sizes


def band_shares(thickness: Array) -> Array:
    """Each over the greatest, to one rounding, raised to a fraction whose sums are exact."""
    return np.ceil(thickness / thickness.max() * SHARE_STEPS) / SHARE_STEPS
