"""Fewer polygons with fewer corners, for nearly the same shape in the plane.

What is chosen here decides only the shape: every result is made by the kernel's hulls and cuts.
A `tolerance` is a distance along each axis.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, overlaps, ragged_range
from symreach.kernel.polytopes import Polytopes

PROBES = 32  # across the whole set: the spacing of the points at which a hull is tried
MOST_LEVELS = 24  # of halving a group; the pieces of what is then left stay as they are
FIRST_TRIES = 4  # of the pieces whose boxes hold a point; each later round tries four times as many
FEW_CORNERS = 6  # a polygon with no more is kept
MOST_CUTS = 60  # of one polygon's box; with that many it is as near as it gets
FATTENING = 0.05  # of a polygon's own width, the most that dropping corners may add


def coalesced(shapes: Polytopes, tolerance: Array) -> Polytopes:
    """With neighbours replaced by their hull where it stays within `tolerance` of the union."""
    if len(shapes) > 1:
        shapes = _joined(shapes, tolerance)
        shapes = shapes.merged(_hosts(shapes, tolerance))
    return with_fewer_corners(shapes, tolerance)


def _joined(shapes: Polytopes, tolerance: Array) -> Polytopes:
    """Starts from one group of all, and halves each group until its hull passes."""
    low, high = shapes.extent.lo.min(axis=0), shapes.extent.hi.max(axis=0)
    union, pitch = _PointLocator(shapes, tolerance), (high - low) / PROBES
    grid = low + pitch * (np.indices((PROBES, PROBES)).reshape(2, -1).T + 0.5)
    holes = grid[~union.near(grid)]
    places = np.hstack(
        [ratio(end - low, high - low) for end in (shapes.extent.lo, shapes.extent.hi)]
    )
    centres = _means(shapes.points, shapes.owner)
    left, labels, done = np.arange(len(shapes)), np.zeros(len(shapes), dtype=int), []
    for _ in range(MOST_LEVELS):
        # A group's mean is in its hull, and rules out most groups before any hull is made.
        passed = union.near(_means(centres[left], labels))
        if passed.any():
            tried = passed[labels]
            hulls = shapes.take(left[tried]).merged((np.cumsum(passed) - 1)[labels[tried]])
            good = ~_PointLocator(hulls, np.zeros(2)).holding(holes)
            probes, owner = _along_edges(hulls, good, pitch, tolerance)
            good[owner[~union.near(probes)]] = False
            passed[np.flatnonzero(passed)] = good
            done.append(hulls.take(np.flatnonzero(good)))
        # Rounding may keep a piece from passing by itself.
        alone = ~passed & (np.bincount(labels) == 1)
        done.append(shapes.take(left[alone[labels]]))
        passed |= alone
        left, labels = left[~passed[labels]], labels[~passed[labels]]
        if not len(left):
            break
        labels = _halved(places[left], np.unique(labels, return_inverse=True)[1])
    return Polytopes.join([*done, shapes.take(left)])


def _means(rows: Array, labels: Array) -> Array:
    sums = np.column_stack([np.bincount(labels, column) for column in rows.T])
    return sums / np.bincount(labels)[:, None]


def _halved(places: Array, labels: Array) -> Array:
    """Each group cut at its mean, along the axis where it spreads most."""
    offsets = places - _means(places, labels)[labels]
    axes = np.argmax([np.bincount(labels, column**2) for column in offsets.T], axis=0)
    above = offsets[np.arange(len(labels)), axes[labels]] > 0
    return np.unique(2 * labels + above, return_inverse=True)[1]


def _along_edges(
    hulls: Polytopes, chosen: Array, pitch: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Points on the chosen hulls' edges that are too far from a corner to be sure of, and whose."""
    edges = hulls.points[hulls.following] - hulls.points
    long = chosen[hulls.owner] & (np.abs(edges) > 2 * tolerance).any(axis=1)
    counts = long * (3 + ratio(np.abs(edges), pitch).max(axis=1).astype(int))
    edge, place = ragged_range(counts)
    shares = (place + 1) / (counts[edge] + 1)
    return hulls.points[edge] + shares[:, None] * edges[edge], hulls.owner[edge]


def _normals(shapes: Polytopes) -> Array:
    """Outward, of the edge that starts at each point; zero for a lone point."""
    normals = (shapes.points[shapes.following] - shapes.points)[:, ::-1] * [1, -1]
    return ratio(normals, np.hypot(*normals.T)[:, None])


class _PointLocator:
    """Which polygons, widened by a tolerance, hold which points. Its answers are not proven."""

    def __init__(self, shapes: Polytopes, tolerance: Array) -> None:
        self._shapes, self._normals = shapes, _normals(shapes)
        self._room = np.abs(self._normals) @ tolerance
        self._box = shapes.extent.lo - tolerance, shapes.extent.hi + tolerance

    def hold(self, pieces: Array, points: Array) -> Array:
        """For pairs of a piece and a point in its box."""
        pair, place = ragged_range(self._shapes.counts[pieces])
        edge = self._shapes.starts[pieces][pair] + place
        offsets = points.take(pair, axis=0) - self._shapes.points.take(edge, axis=0)
        heights = np.einsum("pi,pi->p", self._normals.take(edge, axis=0), offsets)
        return np.asarray(np.bincount(pair, heights > self._room[edge], len(pieces)) == 0)

    def holding(self, points: Array) -> Array:
        """Whether each piece holds any of the points."""
        i, j = overlaps(points, points, *self._box)
        return np.bincount(j[self.hold(j, points[i])], minlength=len(self._shapes)) > 0

    def near(self, points: Array) -> Array:
        """Whether each point is in any of the pieces."""
        i, j = overlaps(points, points, *self._box)
        found = np.zeros(len(points), dtype=bool)
        rank, tries = np.arange(len(i)) - np.searchsorted(i, i), FIRST_TRIES
        while len(i):
            now = rank < tries
            found[i[now][self.hold(j[now], points[i[now]])]] = True
            later = ~now & ~found[i]
            i, j, rank, tries = i[later], j[later], rank[later], 4 * tries
        return found


def _hosts(shapes: Polytopes, tolerance: Array) -> Array:
    """Groups in which each piece has joined a larger one that nearly holds it."""
    low, high = shapes.extent.lo, shapes.extent.hi
    order = np.argsort(np.argsort(-ratio(high - low, tolerance).sum(axis=1), kind="stable"))
    # With its ends swapped, a box meets those that hold it.
    guest, host = overlaps(high, low, low - tolerance, high + tolerance)
    guest, host = guest[order[host] < order[guest]], host[order[host] < order[guest]]
    best = np.lexsort((order[host], guest))
    best = best[np.arange(len(best)) - np.searchsorted(guest[best], guest[best]) < FIRST_TRIES]
    guest, host = guest[best], host[best]
    corners = shapes.take(guest)
    out = ~_PointLocator(shapes, tolerance).hold(host[corners.owner], corners.points)
    held = np.bincount(corners.owner, out, len(guest)) == 0
    held &= ~np.isin(host, guest[held])  # along a chain the tolerances would add up
    labels = np.arange(len(shapes))
    labels[guest[held]] = host[held]
    return np.unique(labels, return_inverse=True)[1]


def with_fewer_corners(shapes: Polytopes, tolerance: Array) -> Polytopes:
    """Each polygon's box, cut along the polygon's edges, worst first, until it is near enough."""
    many = shapes.counts > FEW_CORNERS
    if not many.any():
        return shapes
    exact = shapes.take(np.flatnonzero(many))
    normals, count = _normals(exact), len(exact)
    ends = np.stack([exact.extent.lo, exact.extent.hi], axis=1)
    corners = ends[:, [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]].reshape(-1, 2)
    outer = Polytopes(corners, np.full(count, 4), exact.margins)
    # About the width across each edge.
    centres = _means(exact.points, exact.owner)
    widths = 2 * np.einsum("pi,pi->p", normals, exact.points - centres[exact.owner])
    allowed = np.minimum(np.abs(normals) @ tolerance, FATTENING * np.abs(widths))
    open_ = np.ones(len(normals), dtype=bool)
    for _ in range(MOST_CUTS):
        edges = np.flatnonzero(open_)
        tried, excess = outer.take(exact.owner[edges]), np.zeros(len(normals))
        offsets = tried.points - exact.points[edges][tried.owner]
        heights = np.einsum("pi,pi->p", normals[edges][tried.owner], offsets)
        excess[edges] = tried.ranges(heights).hi - allowed[edges]
        open_ = excess > 0
        if not open_.any():
            break
        worst = np.lexsort((-excess, exact.owner))[exact.starts]
        across, open_[worst] = normals[worst] * open_[worst, None], False
        supports = exact.mapped(across[:, None], np.zeros((count, 1))).box.hi[:, 0]
        outer = outer.cut(outer.heights(across, supports))[0]
    smaller = outer.counts < exact.counts
    places = np.arange(len(shapes))
    places[np.flatnonzero(many)[smaller]] = len(shapes) + np.flatnonzero(smaller)
    return Polytopes.join([shapes, outer.merged(np.arange(count))]).take(places)
