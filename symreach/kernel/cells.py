"""A cell of a mesh as a polytope and an affine map with a remainder.

Vertices are shaped (cells, corners, arguments), values (cells, corners, leaves) and slopes
(cells, leaves, arguments); all are finite. Slopes are only proposed: any will do. Each rule rests
on an affine function over a polytope being extreme at a vertex, and on the bounds of `rounding`.
"""

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array


def vertex_radius(lower: Array, upper: Array) -> Array:
    """How far rounding has moved each cell's vertices, placed as origin + step · unit.

    The cells' boxes are given, and the origin is the least of them.
    """
    return 4 * EPS * (np.abs(lower.min(axis=0)) + np.maximum(-lower, upper))


def cell_remainder(vertices: Array, values: Array, slopes: Array, radius: Array) -> Array:
    """Bounds |interpolant - values[0] - slopes @ (x - vertices[0])| over each cell.

    The true vertices are within `radius` of those given.
    """
    edges, rises = vertices[:, 1:] - vertices[:, :1], values[:, 1:] - values[:, :1]
    missed = np.abs(rises - edges @ slopes.transpose(0, 2, 1)).max(axis=1)
    steep, widths = np.abs(slopes), np.ptp(vertices, axis=1)
    sizes = np.abs(values).max(axis=1) + (steep * widths[:, None]).sum(axis=2)
    return missed + 16 * EPS * sizes + (steep * radius[:, None]).sum(axis=2)


def cell_offsets(vertices: Array, normals: Array, radius: Array) -> Array:
    """Such that normals @ x <= offsets within `radius` of each cell, for any normals."""
    offsets, size = (normals @ vertices.transpose(0, 2, 1)).max(axis=2), np.abs(normals)
    offsets = offsets + 8 * EPS * (size * np.abs(vertices).max(axis=1)[:, None]).sum(axis=2)
    return offsets + (size * radius[:, None]).sum(axis=2)


def may_meet(normals: Array, offsets: Array, lower: Array, upper: Array) -> Array:
    """False only where a box, given as a row, is wholly beyond a side from `cell_offsets`."""
    least = (normals * np.where(normals > 0, lower[:, None], upper[:, None])).sum(axis=2)
    return np.asarray((least <= offsets).all(axis=1))


def cell_image(
    box: Interval, anchors: Array, centres: Array, slopes: Array, radii: Array, remainder: Array
) -> Interval:
    """Holds the leaves over a box within each cell's own; `remainder` covers the rounding too."""
    middle = centres + (slopes * (box.mid - anchors)[:, None]).sum(axis=2)
    reach = radii + 2 * remainder + (np.abs(slopes) * box.radius[:, None]).sum(axis=2)
    return Interval(middle - reach, middle + reach)


def passed_on(slopes: Array, anchor: Array, remainder: Array) -> Array:
    """What the arguments' `remainder`, and multiplying out slopes @ anchor, add to one cell's."""
    return np.abs(slopes) @ (remainder + 4 * EPS * np.abs(anchor))


def map_rounding(centres: Array, slopes: Array, sizes: Array) -> Array:
    """Of centres + slopes @ x, on a zonotope of one or two dimensions with |x| <= `sizes`."""
    return 8 * EPS * (np.abs(centres) + np.abs(slopes) @ sizes)


def covering_map(
    corners: Array, values: Array, radii: Array, slopes: Array, remainder: Array
) -> tuple[Array, Array, Array]:
    """Centres, radii and a remainder with which one matrix of `slopes` covers several cells.

    Each cell's leaves are within `radii` of an affine map that has `values` at the `corners` of
    a box, and the arguments are known to within `remainder`.
    """
    left = values - corners @ slopes.T
    bottom = (left - radii[:, None]).min(axis=(0, 1))
    top = (left + radii[:, None]).max(axis=(0, 1))
    shifts = remainder + 8 * EPS * np.abs(corners).max(axis=(0, 1))
    rounding = np.abs(slopes) @ shifts + 8 * EPS * np.abs(values).max(axis=(0, 1))
    return 0.5 * (bottom + top), 0.5 * (top - bottom), rounding


def clip_margin(clips: int, reach: Array) -> Array:
    """How far this many clips by a line can move a polygon whose coordinates are within `reach`."""
    return (4 * clips + 4) * EPS * reach


def clipped_segments(
    vertices: Array, values: Array, low: float, high: float
) -> tuple[Array, Array, Array]:
    """Segments that meet [low, high] in their last argument, cut down to that; and their values.

    Each runs upwards along that argument alone. Also returned, for each leaf: how far the new
    interpolant may be from the old.
    """
    old = vertices[..., -1]
    ends = np.clip(old, low, high)
    is_moved = (ends != old)[..., None]
    share = np.divide(
        ends - old[:, :1], old[:, 1:] - old[:, :1], out=np.zeros_like(old), where=ends != old
    )
    rises = values[:, 1:] - values[:, :1]
    between = values[:, :1] + share[..., None] * rises
    rounding = (8 * EPS * np.abs(values).sum(axis=1, keepdims=True) + TINY) * (rises != 0)
    return (
        np.concatenate([vertices[..., :-1], ends[..., None]], axis=2),
        np.where(is_moved, between, values),
        (rounding * is_moved).max(axis=(0, 1)),
    )
