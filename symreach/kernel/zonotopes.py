"""Rules for zonotopes {centre + generators ξ : ξ in [-1, 1]}, with their rounding.

`size` is the sum of the generators' magnitudes in each coordinate, and `width` their number.
Constraints on ξ are those of Scott, Raimondo, Marseglia and Braatz, "Constrained zonotopes",
Automatica 2016. The margins are derived as in `supports`, and hold on the same range.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS
from symreach.common.arrays import Array
from symreach.kernel.polygons import between, zonogons
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.tolerances import PINNED


def image_error(directions: Array, centre: Array, size: Array, width: int) -> Array:
    """At least the rounding error of `d @ centre + (d @ generators) @ ξ`, for each d and any ξ."""
    dim = len(centre)
    return EPS * (np.abs(directions) @ ((dim + 2) * np.abs(centre) + (dim + width) * size))


def bounding_box(centre: Array, size: Array, width: int) -> tuple[Array, Array]:
    """Limits that hold the zonotope."""
    reach = size + (width + 2) * EPS * size + EPS * np.abs(centre)
    return centre - reach, centre + reach


def centred_box(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A middle and a radius that hold the finite box, and no more where floats allow it."""
    sides = Interval(lower, upper)
    middle = np.where(lower == upper, lower, sides.mid)
    radius = np.maximum(upper - middle, middle - lower)
    # A difference of floats is exact if it can be undone from either side.
    exact = (middle + radius == upper) & (upper - radius == middle)
    exact &= (middle - radius == lower) & (lower + radius == middle)
    return middle, np.where(exact, radius, sides.radius)


def offset_from_box(centres: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A middle and a radius that hold `centres - y` for every y in the box."""
    middle, radius = 0.5 * (lower + upper), 0.5 * (upper - lower)
    return centres - middle, radius + 4 * EPS * (radius + np.abs(middle) + np.abs(centres))


def slab_constraints(
    centre: Array, generators: Array, size: Array, normals: Array, low: Any, high: Any
) -> tuple[Array, Array, Array]:
    """Rows on ξ, and their limits, that hold wherever low <= normals @ x <= high does.

    Those that every ξ meets are left out.
    """
    rows, shift = normals @ generators, normals @ centre
    rounding = image_error(normals, centre, size, generators.shape[1])
    low, high = low - shift - rounding, high - shift + rounding
    reach = np.abs(rows).sum(axis=1)
    cuts = (low > -reach) | (high < reach)
    return rows[cuts], low[cuts], high[cuts]


def mixtures(points: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The hull of the rows of `points`: a centre, generators, and one row on ξ with its limits.

    A point's weight is (ξ + 1) / 2. The centre and the generators are rounded to nearest, so the
    result is the hull only to within `tolerances.tolerance`.
    """
    count, origin = len(points), 0.5 * (points.min(axis=0) + points.max(axis=0))
    generators, total = 0.5 * (points - origin).T, np.array([2.0 - count])
    slack = 8 * count * EPS
    centre = origin + generators.sum(axis=1)
    return centre, generators, np.ones((1, count)), total - slack, total + slack


def free_factors(generators: Array, give: Array, slack: Array) -> Array:
    """Which factors, each within `give` of an end of its range, may not be fixed at that end.

    Fixing another moves no point by more than PINNED of what the free ones span, unless its `give`
    is no more than the `slack` that the widening of the rows lends it.
    """
    free = give > PINNED
    # A sliver of a long factor's range may be most of a small piece.
    size = np.abs(generators) @ free
    matters = (np.abs(generators) * give > PINNED * size[:, None]).any(axis=0)
    return free | matters & (give > slack)


def cut_zonogon(
    centre: Array, generators: Array, halfplanes: Iterable[tuple[Array, float]]
) -> tuple[Array, Array]:
    """In the plane: corners and a margin that hold the part where each normal @ x <= limit."""
    shapes = zonogons(centre[None], generators[None])
    margin = shapes.margins[0]
    for normal, limit in halfplanes:
        if limit == -np.inf or not len(shapes):
            return np.zeros((0, 2)), margin
        shapes, _ = shapes.clip(shapes.points @ normal - (limit + np.abs(normal) @ margin))
    return shapes.points, 2 * margin


def boxed_zonogons(centres: Array, generators: Array, lower: Array, upper: Array) -> Polytopes:
    """In the plane: a polygon around each zonotope's part in its box, if any."""
    shapes = zonogons(centres, generators)
    margin, left = shapes.margins, np.arange(len(shapes))
    for axis in range(2):
        low, high = (lower - margin)[left, axis], (upper + margin)[left, axis]
        shapes, kept = between(shapes, axis, low, high)
        left = left[kept]
    return replace(shapes, margins=2 * shapes.margins)


def parallelotopes(
    centres: Array, generators: Array, lower: Array, upper: Array, labels: Array
) -> tuple[Array, Array, Array, Array]:
    """For each label, a parallelotope that holds its zonotopes and a box that holds their boxes.

    Arguments and results have a leading axis for the sets; labels run from 0 without gaps. The
    sides follow the group's principal axes (Kopetzki, Schürmann and Althoff, "Methods for order
    reduction of zonotopes", CDC 2017). LAPACK's axes are taken to be orthonormal to a few EPS.
    """
    _, dim, width = generators.shape
    order = np.argsort(labels, kind="stable")
    labels, starts = labels[order], np.searchsorted(labels[order], np.arange(labels.max() + 1))
    lower = np.minimum.reduceat(lower[order], starts)
    upper = np.maximum.reduceat(upper[order], starts)
    origin = 0.5 * (lower + upper)
    scale = upper - lower + 1e-9 * np.maximum(-lower, upper) + 1e-100
    offsets = ((centres[order] - origin[labels]) / scale[labels])[..., None]
    spans = np.concatenate([offsets, generators[order] / scale[labels, :, None]], axis=2)
    axes = np.linalg.eigh(np.add.reduceat(spans @ spans.transpose(0, 2, 1), starts))[1]
    along = axes[labels].transpose(0, 2, 1) @ spans
    reach = np.abs(along[..., 1:]).sum(axis=2)
    sides = Interval(
        np.minimum.reduceat(along[..., 0] - reach, starts),
        np.maximum.reduceat(along[..., 0] + reach, starts),
    )
    terms = sides.magnitude.sum(axis=1) + (np.abs(origin) / scale).sum(axis=1)
    radii = sides.radius + (16 * (dim + width) * EPS * terms)[:, None]
    middles = origin + scale * (axes @ sides.mid[..., None])[..., 0]
    return middles, scale[..., None] * axes * radii[:, None], lower, upper


def unit_equations(generators: Array, offsets: Array, slack: Array) -> tuple[Array, Array, Array]:
    """offsets = generators @ ξ ± slack, one system per leading index, in rows of size <= 1."""
    scale = np.abs(generators).sum(axis=2) + slack + 1e-150
    return generators / scale[..., None], offsets / scale, slack / scale


def beyond_reach(offsets: Array, width: int) -> Array:
    """Of `unit_equations`: True where one row alone proves that no ξ solves the system."""
    return np.abs(offsets).max(axis=1, initial=0.0) > 1 + (width + 4) * EPS


def separates(normals: Array, generators: Array, offsets: Array, slack: Array) -> Array:
    """Of `unit_equations`: True where the normal, whatever it is, proves that no ξ solves it.

    The point then lies farther along it than the zonotope's support (Farkas' lemma).
    """
    _, dim, width = generators.shape
    margin = (np.abs(normals) * (slack + 4 * (width + dim) * EPS)).sum(axis=1)
    support = np.abs(normals[:, None] @ generators).sum(axis=(1, 2))
    return (normals * offsets).sum(axis=1) > support + margin
