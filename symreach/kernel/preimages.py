"""Preimages of polygons under affine maps with errors, in bulk."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import TINY, sum_error
from symreach.common.arrays import Array, axis_directions
from symreach.kernel.polytopes import Polytopes


def preimages(
    sources: Polytopes, maps: Array, remainder: Array, targets: Polytopes
) -> tuple[Polytopes, Array]:
    """Of each source, the points that its map can take into its target; and which are left.

    The map is maps @ (x, y, 1, noise) ± remainder, for any noise in [-1, 1]. Every direction gives
    a half-plane that holds the preimage. The normals of the target's sides and of the noise's
    generators, with the axes, give all of it.
    """
    left = np.arange(len(sources))
    ones = np.ones((len(sources), maps.shape[2] - 2))
    reach = np.hstack([sources.box.magnitude, ones])
    sizes = np.einsum("pij,pj->pi", np.abs(maps), reach) + targets.box.magnitude + remainder
    slack = remainder + targets.margins + sum_error(maps.shape[2] + 12, sizes)
    noise = maps[..., 3:]
    along = [np.broadcast_to(axis, (len(left), 2)) for axis in axis_directions(2)]
    slanted = (np.count_nonzero(noise, axis=1) == 2).any(axis=0)
    along += [sign * noise[..., j] for j in np.flatnonzero(slanted) for sign in (1, -1)]
    for side in range(len(along) + targets.counts.max(initial=0)):
        if side < len(along):
            edges = along[side][left]
        else:
            corners = (side - len(along) + np.array([[0], [1]])) % targets.counts
            start, end = targets.points[targets.starts + corners]
            edges = end - start
        normals = edges[:, ::-1] * [1, -1] / (np.abs(edges).sum(axis=1, keepdims=True) + TINY)
        pulled = np.einsum("pi,pij->pj", normals, maps[left])
        heights = np.einsum("pi,pi->p", normals[targets.owner], targets.points)
        offsets = np.maximum.reduceat(heights, targets.starts) - pulled[:, 2]
        offsets += np.abs(pulled[:, 3:]).sum(axis=1) + (np.abs(normals) * slack[left]).sum(axis=1)
        sources, kept = sources.cut(sources.heights(pulled[:, :2], offsets))
        if len(kept) < len(left):
            left, targets = left[kept], targets.take(kept)
        if not len(left):
            break
    return sources, left
