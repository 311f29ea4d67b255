"""Proposes fewer vertices for convex pieces. The kernel proves how well they hold the old ones."""

from __future__ import annotations

from functools import cache

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.rounding import ratio

FLAT = 1e-11  # of a piece's extent: a thinner direction goes into its margin
DEGENERATE = 1e-12  # the volume, in the piece's own frame, of a simplex that is not used
REFINEMENTS = 2


@cache
def _directions(dim: int, count: int) -> Array:
    """Spread over the sphere: each is the farthest from those before it."""
    pool = np.random.default_rng(0).normal(size=(20 * count, dim))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    chosen, nearness = [0], pool @ pool[0]
    for _ in range(count - 1):
        chosen.append(int(nearness.argmin()))
        nearness = np.maximum(nearness, pool @ pool[chosen[-1]])
    return pool[chosen]


def thinned(shapes: Polytopes, count: int, most: int) -> Polytopes:
    """With each piece of more than `most` points in one of about `count`, barely larger."""
    large = np.flatnonzero(shapes.counts > most)
    if not len(large):
        return shapes
    crowded = shapes.take(large)
    parts = [
        _thin(points, count * 3 // 4) for points in np.split(crowded.points, crowded.starts[1:])
    ]
    vertices, corners, weights = map(np.concatenate, zip(*parts, strict=True))
    proposed = Polytopes(vertices, np.array([len(part[0]) for part in parts]), crowded.margins)
    result = crowded.replaced_by(proposed, corners, weights)
    if shapes.dim <= 2:
        result = result.merged(np.arange(len(large)))
    places = np.arange(len(shapes))
    places[large] = len(shapes) + np.arange(len(large))
    return Polytopes.join([shapes, result]).take(places)


def _whitened(points: Array) -> Array:
    """In a frame where they spread alike in all directions, without the flat ones."""
    offsets = points - points.mean(axis=0)
    unit, sizes, _ = np.linalg.svd(ratio(offsets, np.abs(offsets).max(axis=0)), full_matrices=False)
    return unit[:, sizes > FLAT * sizes[0]] * np.sqrt(len(points))


def _thin(points: Array, count: int) -> tuple[Array, Array, Array]:
    """New vertices; and for each point, the corners and weights that make it of them.

    The outermost points are kept. Each is then moved away from their centre, just far enough for
    the facets at it to pass over the points that were dropped.
    """
    local, dim = _whitened(points), points.shape[1]
    corners, weights = np.zeros((len(points), dim + 1), dtype=int), np.zeros((len(points), dim + 1))
    rank = local.shape[1]
    if not rank:
        return points[:1], corners, weights + 1
    ends = _directions(rank, 2 * count) @ local.T
    kept = np.unique(np.r_[ends[: max(count, 2 * rank)].argmax(axis=1), _simplex(local)])
    for left in reversed(range(REFINEMENTS + 1)):
        facets, shares = mixtures(local, local[kept])
        reach = shares.sum(axis=1)
        order = np.argsort(-reach)[: np.count_nonzero(reach > 1 + FLAT)]
        worst = order[
            np.sort(
                np.unique(
                    facets[order] @ len(points) ** np.arange(rank, dtype=float), return_index=True
                )[1]
            )
        ]
        if not (left and len(worst) and len(kept) < count):
            break
        kept = np.r_[kept, worst[: count - len(kept)]]
    centre, scales = points[kept].mean(axis=0), np.ones(len(kept))
    np.maximum.at(scales, facets, np.where(shares > FLAT, reach[:, None], 1.0))
    corners[:, :rank], weights[:, :rank] = facets, shares / scales[facets]
    corners[:, -1], weights[:, -1] = len(kept), 1 - weights.sum(axis=1)
    return np.vstack([centre + scales[:, None] * (points[kept] - centre), centre]), corners, weights


def _simplex(local: Array) -> list[int]:
    """Points that span the whole frame."""
    chosen = [int(np.abs(local[:, 0]).argmax())]
    rest = local - local[chosen[0]]
    for _ in range(local.shape[1]):
        chosen.append(int(np.einsum("pi,pi->p", rest, rest).argmax()))
        edge = rest[chosen[-1]]
        rest = rest - np.outer(rest @ edge, edge) / (edge @ edge)
    return chosen


def mixtures(points: Array, vertices: Array) -> tuple[Array, Array]:
    """For each point, a facet's vertices and their shares in it, all taken from the vertices' mean.

    The shares add up to at most 1 for a point in the hull, which must not be flat.
    """
    from scipy.spatial import ConvexHull

    centre, dim = vertices.mean(axis=0), vertices.shape[1]
    if dim == 1:
        facets = np.array([[vertices.argmin()], [vertices.argmax()]])
    else:
        facets = ConvexHull(vertices, qhull_options="QJ").simplices
    cones = (vertices - centre)[facets]
    solid = np.abs(np.linalg.det(cones)) > DEGENERATE
    inverses = np.linalg.inv(cones[solid]).transpose(2, 0, 1)
    shares = (inverses.reshape(-1, dim) @ (points - centre).T).reshape(dim, -1, len(points))
    best = shares.min(axis=0).argmax(axis=0)
    return facets[solid][best], np.maximum(shares[:, best, np.arange(len(points))].T, 0.0)
