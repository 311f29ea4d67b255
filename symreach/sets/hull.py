"""Vertices and facets of a convex set, from its extreme points along chosen directions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array, axis_directions
from symreach.common.budget import Deadline
from symreach.errors import SolverError
from symreach.kernel.tolerances import FLAT, NOISE, position_noise
from symreach.solve import Optimum

MOST_FACETS = 20_000
MOST_SIMPLICES = 300_000  # into which Qhull cuts the facets; its time follows their number
MOST_DIMENSIONS = 7

Oracle = Callable[[Array], Optimum]


class Hull(NamedTuple):
    """{x : normals @ x <= offsets}. A flat set has two opposite rows for each lost dimension."""

    vertices: Array
    normals: Array
    offsets: Array
    volume: float  # zero if flat


def hull_from_support(extreme: Oracle, dim: int, deadline: Deadline) -> Hull:
    _check_time(deadline)
    axes = [extreme(direction).point for direction in axis_directions(dim)]
    if any(point is None for point in axes):
        return Hull(np.zeros((0, dim)), np.zeros((1, dim)), -np.ones(1), 0.0)
    points = np.array(axes)
    origin, widths = points.mean(axis=0), np.ptp(points, axis=0)
    # A width that is only rounding must not be blown up to look like a side.
    noise = position_noise(origin) + NOISE * widths.max() * (widths < NOISE * widths.max())
    scale = np.maximum(widths, noise / FLAT)
    scale[scale == 0] = 1.0
    points, frame, across = _span(extreme, points, scale)
    if len(frame) > MOST_DIMENSIONS:
        raise SolverError(
            f"Vertices and facets are found in at most {MOST_DIMENSIONS} dimensions, and this set "
            f"spans {len(frame)}. Project it first."
        )
    frame = frame / np.ptp((points - origin) @ frame.T, axis=0)[:, None]
    if len(frame) < 2:
        along = points @ frame.sum(axis=0)
        vertices = points[np.unique([along.argmin(), along.argmax()])]
        normals, volume = np.vstack([frame, -frame]), float(widths[0])
    else:
        vertices, normals, volume = _grow(extreme, points, origin, frame, deadline)
    normals = np.vstack([normals, across, -across])
    if len(across):
        volume = 0.0
    elif dim > 1:
        volume /= abs(np.linalg.det(frame))
    return Hull(vertices, normals, (vertices @ normals.T).max(axis=0), volume)


def _check_time(deadline: Deadline) -> None:
    if deadline.passed:
        raise SolverError(
            "The time limit passed before the set's vertices and facets were found. "
            "Raise `time_limit`, or project the set first."
        )


def _span(extreme: Oracle, points: Array, scale: Array) -> tuple[Array, Array, Array]:
    """More points, directions along which the set extends, and those along which it is flat."""
    dim = len(scale)
    spanned, flat = np.zeros((0, dim)), np.zeros((0, dim))
    while len(spanned) + len(flat) < dim:
        known = np.vstack([spanned, flat])
        rest = np.eye(dim) - known.T @ known
        direction = rest[np.argmax(np.diag(rest))]
        direction = direction / np.linalg.norm(direction)
        ends = np.array([_point(extreme, sign * direction / scale, points) for sign in (1, -1)])
        chord = (ends[0] - ends[1]) / scale
        if chord @ direction > FLAT:
            chord = rest @ (rest @ chord)
            spanned = np.vstack([spanned, chord / np.linalg.norm(chord)])
            points = np.vstack([points, ends])
        else:
            flat = np.vstack([flat, direction])
    return points, spanned / scale, flat / scale


def _point(extreme: Oracle, direction: Array, known: Array) -> Array:
    point = extreme(direction).point
    return known[0] if point is None else point


def _grow(
    extreme: Oracle, points: Array, origin: Array, frame: Array, deadline: Deadline
) -> tuple[Array, Array, float]:
    """Push each facet of the hull so far outwards, until none moves."""
    from scipy.spatial import ConvexHull, QhullError

    settled: set[bytes] = set()
    while True:
        local = (points - origin) @ frame.T
        try:
            hull = ConvexHull(local, qhull_options="Q12 Qt" + " Qx" * (len(frame) > 4))
        except QhullError:
            raise SolverError("Qhull could not find the set's facets. Project it first.") from None
        # The simplices of one facet come one after another, with the same equation.
        planes = hull.equations[np.diff(hull.equations, axis=0, prepend=np.inf).any(axis=1)]
        facets = planes[np.unique(planes.round(8) + 0.0, axis=0, return_index=True)[1]]
        if len(facets) > MOST_FACETS or len(hull.equations) > MOST_SIMPLICES:
            raise SolverError(
                f"Finding this set's vertices takes over {MOST_FACETS:,} facets or "
                f"{MOST_SIMPLICES:,} simplices. Project it first."
            )
        fresh: dict[bytes, Array] = {}
        for facet in facets[np.random.default_rng(0).permutation(len(facets))]:
            # Qhull cannot be interrupted, so no call may be much larger than the last.
            if len(fresh) > 8 + len(hull.vertices) // max(1, len(frame) - 3):
                break
            if (key := (facet.round(10) + 0.0).tobytes()) not in settled:
                _check_time(deadline)
                settled.add(key)
                point = _point(extreme, facet[:-1] @ frame, points)
                if facet[:-1] @ frame @ (point - origin) + facet[-1] > FLAT:
                    fresh[point.tobytes()] = point
        if not fresh:
            break
        points = np.vstack([points[hull.vertices], *fresh.values()])
    corners = _true_corners(local[hull.vertices], facets)
    return points[hull.vertices][corners], facets[:, :-1] @ frame, float(hull.volume)


def _true_corners(candidates: Array, facets: Array) -> list[int]:
    """Not those that rounding lifts off an edge or a face, and each of them once."""
    touching = np.abs(candidates @ facets[:, :-1].T + facets[:, -1]) < 10 * FLAT
    kept: list[int] = []
    for i, on in enumerate(touching):
        sharp = np.linalg.matrix_rank(facets[on, :-1], tol=100 * FLAT) == candidates.shape[1]
        if sharp and not (np.abs(candidates[kept] - candidates[i]).max(axis=1) < FLAT).any():
            kept.append(i)
    return kept
