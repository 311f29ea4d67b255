"""Meshes for a leaf: even, or as coarse as a tolerance allows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symreach.algorithms.hybrid_zonotope.bands import MOST_PARTS, Patch, cell_errors, even_simplices
from symreach.algorithms.hybrid_zonotope.meshes.grading import Grading
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.kernel.bands import can_halve, chord_error, halve, step_errors

MOST_CELLS = 10_000
FINE = 1 / 128  # of the tolerance: the error of the short steps that cells are merged from
NEGLIGIBLE = 1e-13  # of a leaf's size: an even mesh's bound is not refined past this
HEADROOM = 1e-9  # of the tolerance: left unused, so that a band still meets it once rounded
FINEST_TRIANGLE = 2.0**-20  # Qhull cannot tell points apart much below this

Room = Callable[[Array], Array]  # from cells in unit coordinates: how thick each band may be there


class Mesh(NamedTuple):
    """As the arrays of a `Stage`."""

    vertices: Array
    values: Array
    thickness: Array


class TooFineError(Exception):
    """The mesh would need too many cells; a tolerance `factor` times as large may do."""

    def __init__(self, factor: float, expression: str = "") -> None:
        self.factor, self.expression = factor if factor == factor else np.inf, expression


def _width(error: Interval, uniform: bool) -> Array:
    return 2 * error.magnitude if uniform else error.hi - error.lo


def _finish(patch: Patch, cells: Array, values: Array, error: Interval, uniform: bool) -> Mesh:
    if uniform:
        largest = np.broadcast_to(error.magnitude.max(axis=0), error.lo.shape)
        error = Interval(-largest, largest)
    if not (np.isfinite(values).all() and np.isfinite(error.hi - error.lo).all()):
        raise TooFineError(np.inf)
    return Mesh(patch.place(cells), values + error.lo[:, None], upper_bound(error.hi - error.lo, 2))


def even_mesh(patch: Patch, units: int, uniform: bool) -> Mesh:
    cells = even_simplices(patch.dim, units) if patch.step.any() else even_simplices(patch.dim, 1)
    values = patch.at(cells).mid
    enough = NEGLIGIBLE * np.abs(values).max(axis=(0, 1))
    return _finish(patch, cells, values, cell_errors(patch, cells, values, enough, 40), uniform)


def adaptive_mesh(
    patch: Patch, allowed: Array, uniform: bool, limit: int, grading: Grading | None = None
) -> Mesh:
    """Each leaf's band is at most `allowed` thick. The patch is one unit long."""

    def room(cells: Array) -> Array:
        spend()
        graded = grading.over(patch.place(cells)) if grading else np.full((len(cells), 1), np.inf)
        return np.asarray(np.minimum(allowed, graded) * (1 - HEADROOM))

    build = _chords if patch.dim == 1 else _triangles
    return _finish(patch, *build(patch, room, uniform, limit), uniform)


def _short_steps(patch: Patch, room: Room) -> tuple[Array, Interval]:
    """Points from 0 to 1, and the remainder between each two."""
    steps, done = even_simplices(1, 64) / 64, []
    total = 0
    while len(steps):
        corners = patch.at(steps)
        error = patch.remainder(steps, corners).error
        noise = (corners.hi - corners.lo).max(axis=1)
        is_fine = (error.hi - error.lo <= FINE * room(steps) + 4 * noise).all(axis=1)
        coarse = ~is_fine & can_halve(steps)
        coarse &= total + len(steps) + coarse.sum() <= MOST_PARTS
        done.append(np.hstack([steps[:, 0], error.lo, error.hi])[~coarse])
        total, steps = total + len(done[-1]), halve(steps[coarse], 1)
    table = np.vstack(done)
    table = table[np.argsort(table[:, 0])]
    return np.append(table[:, 0], 1.0), Interval(*np.split(table[:, 1:], 2, axis=1))


def _chords(patch: Patch, room: Room, uniform: bool, limit: int) -> tuple[Array, Array, Interval]:
    """From the left, each cell as long as the tolerance allows."""
    points, remainder = _short_steps(patch, room)
    allowed = room(np.column_stack([points[:-1], points[1:]])[..., None])
    exact = patch.at(points[:, None])
    values, steps = exact.mid, step_errors(exact, remainder)
    worst = (_width(steps, uniform) / allowed).max()
    if not worst <= 1:
        expected = np.sqrt(((remainder.hi - remainder.lo) / allowed).max(axis=1)).sum()
        raise TooFineError(max(2 * worst, (expected / limit) ** 2))

    def error(i: int, j: int) -> Interval:
        return chord_error(points[i : j + 1], values[i : j + 1], steps[i:j])

    def fits(i: int, j: int) -> bool:
        return bool((_width(error(i, j), uniform) <= allowed[i:j].min(axis=0)).all())

    knots, last, stride = [0], len(points) - 1, len(points) - 1
    while (start := knots[-1]) < last:
        spend()
        if len(knots) > limit:
            raise TooFineError((last / start) ** 2)
        good, bad, trial, jump = start + 1, last + 1, min(start + stride, last), 1
        while bad - good > 1:  # gallop away from the last cell's length, then bisect
            if fits(start, trial):
                good, trial = trial, trial + jump
            else:
                bad, trial = trial, trial - jump
            jump *= 4
            trial = trial if good < trial < bad else (good + bad) // 2
        knots.append(good)
        stride = max(good - start, 2)
    ends = np.column_stack([knots[:-1], knots[1:]])
    errors = [error(i, j) for i, j in ends.tolist()]
    return (
        points[ends][..., None],
        values[ends],
        Interval(np.array([e.lo for e in errors]), np.array([e.hi for e in errors])),
    )


def _triangulate(points: Array) -> Array:
    from scipy.spatial import Delaunay, QhullError

    try:
        corners = np.sort(Delaunay(points).simplices, axis=1)
    except QhullError:  # the points are too close for it
        raise TooFineError(4.0) from None
    u, v = (points[corners[:, k]] - points[corners[:, 0]] for k in (1, 2))
    areas = np.abs(u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0])
    if areas.sum() != 2:  # exact, since the points are dyadic: the triangles tile the square
        raise TooFineError(4.0)
    return corners[areas > 0]


def _triangles(
    patch: Patch, room: Room, uniform: bool, limit: int
) -> tuple[Array, Array, Interval]:
    """Delaunay, with a new point in the middle of the longest edge of each triangle too thick."""
    points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    known: dict[tuple[int, ...], Array] = {}
    reached = np.inf
    while True:
        corners = _triangulate(points)
        if len(corners) > limit:
            raise TooFineError(reached)
        keys = list(map(tuple, corners.tolist()))
        cells = points[corners]
        values = patch.at(points).mid[corners]
        fresh = [i for i, key in enumerate(keys) if key not in known]
        if not np.isfinite(values).all():
            raise TooFineError(np.inf)
        if not fresh:
            raise TooFineError(reached)
        allowed = room(cells)
        found = cell_errors(patch, cells[fresh], values[fresh], 0.1 * allowed[fresh], 4)
        known.update(zip((keys[i] for i in fresh), np.hstack([found.lo, found.hi]), strict=True))
        error = Interval(*np.split(np.array([known[key] for key in keys]), 2, axis=1))
        ratio = (_width(error, uniform) / allowed).max(axis=1)
        if (reached := ratio.max()) <= 1:
            return cells, values, error
        thick = cells[~(ratio <= 1)]
        if np.ptp(thick, axis=1).max(axis=1).min() < 8 * FINEST_TRIANGLE:
            raise TooFineError(reached)
        middles = np.round(halve(thick, 2).reshape(-1, 2) / FINEST_TRIANGLE) * FINEST_TRIANGLE
        merged = np.vstack([points, middles])
        points = merged[np.sort(np.unique(merged, axis=0, return_index=True)[1])]
