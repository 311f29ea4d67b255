"""Which pieces of a merged sweep to cut, and which to merge."""

from __future__ import annotations

import numpy as np

from symreach.algorithms.merging.pieces import Pieces
from symreach.algorithms.merging.reshaping import MOST_POINTS, AffineMaps, Reshaper, TooLargeError
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, ragged_range
from symreach.sets.clusters import cluster_labels

FLAT = 1e-4  # of the greatest variance: less than this is not blown up by whitening
KEPT = 0.75  # of the budget: what merging leaves
NO_WIDTH = 1e-9  # of its size: a coordinate that spans less is not divided


def by_grid(cells: int, pieces: Pieces, modes: Array, reshaper: Reshaper) -> Pieces:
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
            high = np.full((len(source), pieces.shapes.dim), np.inf)
            limits = Interval(-high, high)
            limits.lo[:, axis] = np.where(strip > first[source], edges[strip], -np.inf)
            limits.hi[:, axis] = np.where(strip < last[source], edges[strip + 1], np.inf)
            pieces, left = pieces.cut(reshaper, source, AffineMaps.slabs(limits))
            keys = (keys[source] * cells + strip)[left]
    return pieces.merged(reshaper, keys)


def by_clusters(budget: int, pieces: Pieces, modes: Array, reshaper: Reshaper) -> Pieces:
    """Past `budget` pieces, merges those of one mode whose centres are nearest."""
    if len(pieces) <= budget:
        return pieces.merged(reshaper, np.arange(len(pieces)))
    points = pieces.shapes.points
    unit = ratio(points - points.mean(axis=0), np.ptp(points, axis=0))
    variances, axes = np.linalg.eigh(unit.T @ unit)
    whitened = ratio(unit @ axes, np.sqrt(variances + FLAT * variances.max()))
    centres = pieces.shapes.ranges(whitened).mid
    return pieces.merged(reshaper, cluster_labels(centres, int(KEPT * budget), within=modes))
