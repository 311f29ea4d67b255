"""Which pieces of a merged sweep to cut, and which to merge."""

from __future__ import annotations

import numpy as np

from symreach.algorithms.merging.sweep import MOST_POINTS, Pieces, TooLargeError
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, ragged_range
from symreach.kernel.polytopes import Thinning
from symreach.sets.clusters import cluster_labels

FLAT = 1e-4  # of the greatest variance: less than this is not blown up by whitening
KEPT = 0.75  # of the budget: what merging leaves
NO_WIDTH = 1e-9  # of its size: a coordinate that spans less is not divided


def by_grid(cells: int, pieces: Pieces, modes: Array, thin: Thinning) -> Pieces:
    """The hull of all that lies in one mode and one cell of a grid over the pieces."""
    keys = modes
    for axis in range(pieces.shapes.dim):
        values = pieces.shapes.points[:, axis]
        if np.ptp(values) > NO_WIDTH * np.abs(values).max():
            edges, extent = np.linspace(values.min(), values.max(), cells + 1), pieces.shapes.extent
            first, last = (np.searchsorted(edges[1:-1], e[:, axis]) for e in (extent.lo, extent.hi))
            if (last - first + 1) @ pieces.shapes.counts > MOST_POINTS:
                raise TooLargeError
            source, strip = ragged_range(last - first + 1)
            strip += first[source]
            # The outermost edges of each piece are left open, so that its parts cover it.
            low = np.where(strip > first[source], edges[strip], -np.inf)
            high = np.where(strip < last[source], edges[strip + 1], np.inf)
            shapes, left = pieces.shapes.take(source).slab(axis, low, high, thin)
            pieces, keys = pieces.take(source[left], shapes), (keys[source] * cells + strip)[left]
    return pieces.merged(np.unique(keys, return_inverse=True)[1])


def by_clusters(
    budget: int, curved: list[int], pieces: Pieces, modes: Array, thin: Thinning
) -> Pieces:
    """Past `budget` pieces, merges those of one mode whose centres are nearest.

    Those that the last step bent most are halved along one of the `curved` axes.
    """
    sizes = np.ptp(pieces.shapes.points, axis=0)
    if len(pieces) > budget:
        unit = ratio(pieces.shapes.points - pieces.shapes.points.mean(axis=0), sizes)
        variances, axes = np.linalg.eigh(unit.T @ unit)
        round_ = ratio(unit @ axes, np.sqrt(variances + FLAT * variances.max()))
        centres = pieces.shapes.ranges(round_).mid
        pieces = pieces.merged(cluster_labels(centres, int(KEPT * budget), within=modes))
    bent = ratio(pieces.errors, sizes).max(axis=1) * (2 * budget) ** 2
    chosen = np.argsort(-bent)[: min(int((bent > 1).sum()), budget // 4) if curved else 0]
    if not len(chosen):
        return pieces
    halves, extent = pieces.take(np.tile(chosen, 2)), pieces.shapes.extent[np.tile(chosen, 2)]
    longest = np.array(curved)[ratio(extent.hi - extent.lo, sizes)[:, curved].argmax(axis=1)]
    signs, shapes = np.repeat([1.0, -1.0], len(chosen)), thin(halves.shapes)
    middles = extent.mid[np.arange(len(longest)), longest]
    shapes, left = shapes.cut(
        shapes.heights(signs[:, None] * np.eye(shapes.dim)[longest], signs * middles)
    )
    others = pieces.take(np.setdiff1d(np.arange(len(pieces)), chosen))
    return Pieces.join([others, halves.take(left, shapes)])
