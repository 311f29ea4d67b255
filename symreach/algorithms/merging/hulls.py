"""Proposes fewer vertices for convex pieces. The kernel proves how well they hold the old ones."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.kernel.polytopes import Polytopes

FLAT = 1e-6  # of a piece's extent: a thinner direction goes into its margin
JOGGLE = 1e-8  # in a piece's own frame, so that no facet has more corners than a simplex
EXACT = 1e-5  # in that frame: a point that stands out less is on the facet but for rounding
DEEPEST = 0.4
SLIGHT = 1e-7  # a corner's share in a point, below which the corner need not move for it


def thinned(shapes: Polytopes, most: int, depth: float) -> Polytopes:
    """With each piece of more than `most` points replaced by a slightly larger one with fewer.

    Points that stand out by less than `depth`, in a frame where the piece is round, are dropped.
    The corners of the facet below each are then moved out from the centre, until it is covered.
    """
    large = np.flatnonzero(shapes.counts > most)
    if not len(large) or shapes.dim < 2:
        return shapes
    result = _thinned_if_possible(shapes.take(large), most, depth)
    places = np.arange(len(shapes))
    places[large] = len(shapes) + np.arange(len(large))
    return Polytopes.join([shapes, result]).take(places)


def _thinned_if_possible(crowded: Polytopes, most: int, depth: float) -> Polytopes:
    """A piece for which nothing can be proposed stays as it is."""
    from scipy.spatial import QhullError

    try:
        return _all_thinned(crowded, most, depth)
    except (QhullError, np.linalg.LinAlgError):
        if len(crowded) == 1:
            return crowded
    halves = np.array_split(np.arange(len(crowded)), 2)
    return Polytopes.join([_thinned_if_possible(crowded.take(own), most, depth) for own in halves])


def _all_thinned(crowded: Polytopes, most: int, depth: float) -> Polytopes:
    local = _whitened(crowded)
    parts = [facets_over(own, depth, most) for own in np.split(local, crowded.starts[1:])]
    facets = np.vstack([part[1] for part in parts]) + crowded.starts[crowded.owner, None]
    kept = np.concatenate(
        [part[0] + start for part, start in zip(parts, crowded.starts, strict=True)]
    )
    inner = Polytopes(
        crowded.points[kept], np.array([len(part[0]) for part in parts]), crowded.margins
    )
    result = crowded.replaced_by(*_covering(inner, local, kept, facets, crowded.owner))
    return result.merged(np.arange(len(crowded))) if crowded.dim == 2 else result


def _means(shapes: Polytopes, values: Array) -> Array:
    return (np.add.reduceat(values, shapes.starts).T / shapes.counts).T


def _whitened(shapes: Polytopes) -> Array:
    """In a frame where each piece spreads alike in all directions; at random where it is flat."""
    offsets = shapes.points - _means(shapes, shapes.points)[shapes.owner]
    unit = ratio(offsets, shapes.ranges(offsets).magnitude[shapes.owner])
    variances, axes = np.linalg.eigh(_means(shapes, unit[:, :, None] * unit[:, None]))
    solid = variances > FLAT**2 * variances[:, -1:]
    frames = ratio(axes, np.sqrt(np.where(solid, variances, 0.0))[:, None])
    noise = np.random.default_rng(0).uniform(-1, 1, unit.shape)
    local = np.einsum("pi,pij->pj", unit, frames[shapes.owner])
    return local + noise * np.where(solid, JOGGLE, 1.0)[shapes.owner]


def facets_over(points: Array, depth: float, most: int) -> tuple[Array, Array]:
    """A hull's vertices, and for each point the corners of the facet that the ray to it meets.

    If there would be more than `most`, points that stand out by up to about `depth` are left out.
    """
    from scipy.spatial import ConvexHull

    spend()
    # A wide facet (Q12) is only a worse proposal, which the kernel then makes good.
    # Each coarse hull adds to the piece, so it is put off until the true one has too many vertices.
    hull = ConvexHull(points, qhull_options=f"QJ Q12 Pp W{EXACT:f}")
    while len(hull.vertices) > max(most, 2 * points.shape[1]) and depth < DEEPEST:
        hull, depth = ConvexHull(points, qhull_options=f"QJ Q12 Pp W{depth:f}"), 2 * depth
    centre, normals = points[hull.vertices].mean(axis=0), hull.equations[:, :-1]
    gauges = normals / -(normals @ centre + hull.equations[:, -1])[:, None]
    return hull.vertices, hull.simplices[((points - centre) @ gauges.T).argmax(axis=1)]


def _covering(
    inner: Polytopes, local: Array, kept: Array, facets: Array, owner: Array
) -> tuple[Polytopes, Array, Array]:
    """The kept points moved out, with their centre last; and how each point is made of those."""
    offsets = local - _means(inner, local[kept])[owner]
    shares = np.maximum(
        np.linalg.solve(offsets[facets].transpose(0, 2, 1), offsets[..., None]), 0.0
    )
    shares, scales = shares[..., 0], np.ones(len(local))
    np.maximum.at(scales, facets, np.where(shares > SLIGHT, shares.sum(axis=1)[:, None], 1.0))
    centres = _means(inner, inner.points)
    moved = centres[inner.owner] + scales[kept, None] * (inner.points - centres[inner.owner])
    points = np.insert(moved, inner.starts + inner.counts, centres, axis=0)
    places, weights = np.zeros(len(local), dtype=int), shares / scales[facets]
    places[kept] = np.arange(len(kept)) - inner.starts[inner.owner]
    corners = np.column_stack([places[facets], inner.counts[owner]])
    outer = Polytopes(points, inner.counts + 1, inner.margins)
    return outer, corners, np.column_stack([weights, 1 - weights.sum(axis=1)])
