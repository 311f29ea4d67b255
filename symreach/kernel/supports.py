"""Upper bounds on support functions, max of d @ x over a set, with their rounding.

A direction, a box and a vertex are each a row. Every margin is the bound on a dot product of n
terms, n * EPS / 2 * sum|terms| (Higham, Accuracy and Stability of Numerical Algorithms, section
3.1), with a factor to spare. All hold while no product overflows or underflows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.arithmetic.rounding import EPS
from symreach.common.arrays import Array
from symreach.kernel.polytopes import HULL_ERROR


def product_error(matrix: Any, vector: Array, operations: Any) -> Array:
    """At least the rounding error of `matrix @ vector`, with so many `operations` in each row."""
    return operations * EPS * (abs(matrix) @ np.abs(vector))


def box_supports(lower: Array, upper: Array, directions: Array) -> Array:
    """At least the support of each finite box along each direction: (boxes, directions)."""
    values = upper @ np.maximum(directions, 0).T + lower @ np.minimum(directions, 0).T
    return values + directions.shape[1] * EPS * np.maximum(-lower, upper) @ np.abs(directions).T


def open_box_support(lower: Array, upper: Array, directions: Array) -> Array:
    """At least the support of one box, whose sides may be infinite."""
    terms = directions * np.where(directions > 0, upper, np.where(directions < 0, lower, 0.0))
    return (terms + (len(lower) + 1) * EPS * np.abs(terms)).sum(axis=1)


def vertex_error(points: Array) -> Array:
    """Per axis: `|d| @` this is at least the rounding error of `d @ x`, for every row x.

    It is that of the largest row, as rounding may hide which of them reaches farthest.
    """
    return (points.shape[1] + 2) * EPS * np.abs(points).max(axis=0, initial=0.0)


def vertex_support(points: Array, margin: Array, directions: Array) -> Array:
    """At least the support of the hull of `points`, widened by `margin` along each axis."""
    spare = margin + vertex_error(np.vstack([margin, np.abs(points).max(axis=0, initial=0.0)]))
    spare = spare * (1 + (len(margin) + 2) * EPS)
    return (points @ directions.T).max(axis=0, initial=-np.inf) + np.abs(directions) @ spare


def mapped_vertices(
    points: Array, margin: Array, matrix: Array, offset: Any
) -> tuple[Array, Array]:
    """Vertices and a margin that hold the image of these under x -> matrix @ x + offset."""
    images = points @ matrix.T + offset
    spare = np.abs(matrix) @ (margin + vertex_error(points)) + vertex_error(images)
    return images, spare * (1 + (len(margin) + 2) * EPS)


def hull_margin(points: Array, margin: Array) -> Array:
    """With this margin, `convex_hulls` of any of these points holds them with their `margin`."""
    return margin + HULL_ERROR * np.ptp(points, axis=0)


def mixture_margin(offsets: Array, margin: Array, count: int) -> Array:
    """`margin`, and the rounding of any mixture of `count` points, the columns of `offsets`."""
    return margin + count * EPS * np.abs(offsets).sum(axis=1)


def translated_support(values: Array, directions: Array, offset: Array) -> Array:
    """At least the support of X + offset, where `values` are at least that of X."""
    terms = np.abs(directions) @ np.abs(offset) + np.abs(np.nan_to_num(values))
    return values + directions @ offset + (len(offset) + 2) * EPS * terms


def sum_of_supports(first: Array, second: Array) -> Array:
    """At least the sum; -inf, which stands for an empty set, wins over +inf."""
    nothing = (first == -np.inf) | (second == -np.inf)
    total = np.where(nothing, 0.0, first) + np.where(nothing, 0.0, second)
    return np.where(nothing, -np.inf, np.nextafter(total, np.inf))
