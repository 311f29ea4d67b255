"""Chooses which pieces of an estimate to merge, and the normals of the polytopes around them."""

from __future__ import annotations

from contextlib import suppress
from functools import cache

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.kernel.constrained import CutZonotopes
from symreach.sets.clusters import cluster_labels

FLAT = 1e-5  # of the greatest variance: less than this is not blown up by whitening
THIN = 1e-100  # a width or an error below this is only the allowance for underflow
CELL = 0.9  # of a typical piece's width: those whose middles share a cell so wide are merged
HULL_DIM = 3  # in more dimensions a hull has too many facets to follow
SLIVER = 1e-3  # of the whole estimate: a thinner piece counts as so wide


def groups_of(pieces: CutZonotopes, discrete: list[int], most: int, shift: float) -> Array:
    """Neighbours in one mode. The grid is moved by `shift`, so that no two stay apart for ever."""
    if pieces.size == 1:
        return np.zeros(1, dtype=int)
    bounds = pieces.models.bounds
    modes = np.vstack([bounds.lo[discrete], bounds.hi[discrete]])
    widths = 2 * CELL * np.median(bounds.radius, axis=1, keepdims=True)
    cells = np.floor(ratio(bounds.mid - bounds.mid.min(axis=1, keepdims=True), widths) + shift)
    groups = np.unique(np.vstack([modes, cells]), axis=1, return_inverse=True)[1].ravel()
    if groups.max() < most:
        return groups
    within = np.unique(np.vstack([modes, 0 * cells[:1]]), axis=1, return_inverse=True)[1].ravel()
    return cluster_labels(bounds.mid.T, most, within if within.max() < most else None)


def groups_by_cover(pieces: CutZonotopes, most: int, slack: float, count: int) -> Array:
    """For pieces that overlap, which their middles do not tell apart. Each joins the leader that it
    sticks out of least, along the axes and `count` other normals.

    The widest piece leads first. Then the one that sticks out most does, while that is by more than
    `slack` of a leader's width.
    """
    together, each = np.zeros(pieces.size, dtype=int), np.arange(pieces.size)
    if pieces.size == 1:
        return together
    normals, whole = polytopes(pieces, together, count)
    if not len(normals):
        return together
    ends = pieces.slabs(normals[together], each)[0]
    is_empty = (ends.lo > ends.hi).any(axis=0)
    ends.lo[:, is_empty] = ends.hi[:, is_empty] = whole.mid
    leader, outside = int(ratio(ends.radius, whole.radius).sum(axis=0).argmax()), []
    for _ in range(most):
        own = ends[:, [leader]]
        beyond = np.maximum(ends.hi - own.hi, own.lo - ends.lo)
        outside.append(ratio(beyond, 2 * own.radius + SLIVER * whole.radius).max(axis=0))
        least = np.min(outside, axis=0)
        if least[leader := int(least.argmax())] <= slack:
            break
    return np.unique(np.argmin(outside, axis=0), return_inverse=True)[1]


@cache
def _spread(dim: int, count: int) -> Array:
    """Unit vectors as rows, each as far from the lines of the earlier ones as a sample allows."""
    if dim == 2:
        angles = np.pi * (np.arange(count) + 0.5) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    sample = np.vstack([np.eye(dim), np.random.default_rng(0).normal(size=(40 * count, dim))])
    sample /= np.linalg.norm(sample, axis=1, keepdims=True)
    chosen, nearest = [], np.zeros(len(sample))
    for _ in range(count if dim > 1 else 0):
        chosen.append(sample[nearest.argmin()])
        nearest = np.maximum(nearest, np.abs(sample @ chosen[-1]))
    return np.reshape(chosen, (-1, dim))


def _whitening(points: Array, groups: Array, widths: Array) -> Array:
    """For each group, a matrix whose rows are normals across which its points are about round."""
    count, dim = widths.shape
    unit = ratio(points - points.mean(axis=1, keepdims=True), widths[groups, None])
    middles, sizes = points.mean(axis=1), np.bincount(groups, minlength=count)
    centres = np.zeros((count, dim))
    np.add.at(centres, groups, middles / sizes[groups, None])
    unit = np.nan_to_num(unit + ratio(middles - centres[groups], widths[groups])[:, None]).clip(
        -2, 2
    )
    scatter = np.zeros((count, dim, dim))
    np.add.at(scatter, groups, unit.transpose(0, 2, 1) @ unit)
    variances, axes = np.linalg.eigh(scatter)
    scales = ratio(1.0, np.sqrt(np.abs(variances) + FLAT * variances[:, -1:]))
    return ratio(scales[..., None] * axes.transpose(0, 2, 1), widths[:, None])


def _facets(points: Array, whitening: Array, count: int) -> Array:
    """The normals of the largest facets of their hull; rows of zeros where there are no more."""
    from scipy.spatial import ConvexHull, QhullError

    normals, unit = np.zeros((count, points.shape[1])), (points - points[0]) @ whitening.T
    with suppress(QhullError, ValueError):  # a flat group keeps the normals that it has
        hull = ConvexHull(unit)
        edges = unit[hull.simplices[:, 1:]] - unit[hull.simplices[:, :1]]
        areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
        # Qhull gives a facet as several simplices.
        _, first, facet = np.unique(
            hull.equations.round(6), axis=0, return_index=True, return_inverse=True
        )
        largest = first[np.argsort(-np.bincount(facet.ravel(), areas))[:count]]
        normals[: len(largest)] = hull.equations[largest, :-1] @ whitening
    return normals


def polytopes(
    pieces: CutZonotopes, groups: Array, count: int, fitted: bool = False
) -> tuple[Array, Interval]:
    """Around each group that is not empty: normals, the axes first, and the ranges along them.

    Besides the axes there are `count` that suit the group's shape. If `fitted`, as many again
    follow its facets, so that a polytope that is merged time and again does not grow.
    """
    total, dim = groups.max() + 1, len(pieces.models.remainder)
    normals = np.broadcast_to(np.eye(dim), (total, dim, dim))
    limits, points = pieces.slabs(normals, groups)
    widths = np.nan_to_num((limits.hi - limits.lo)[:dim].T, neginf=0.0).clip(min=0.0)
    # A side that is all but flat gets no normals: they would overflow.
    widths[widths < THIN] = 0.0
    rounds = (dim, count) if dim > 2 else (count,) * (dim - 1)
    for own in (*rounds, None) if fitted and 1 < dim <= HULL_DIM else rounds:
        whitening = _whitening(points, groups, widths)
        if own is None:
            members = (points[groups == group].reshape(-1, dim) for group in range(total))
            fresh = np.array(
                [_facets(*each, count) for each in zip(members, whitening, strict=True)]
            )
        else:
            fresh = _spread(dim, own) @ whitening
        fresh = np.where(np.abs(fresh) < THIN**-1.5, fresh, 0.0)
        found, more = pieces.slabs(fresh, groups)
        normals = np.concatenate([normals, fresh], axis=1)
        points = np.concatenate([points, more], axis=1)
        limits = Interval(np.vstack([limits.lo, found.lo]), np.vstack([limits.hi, found.hi]))
    left = (limits.lo <= limits.hi).all(axis=0)
    return normals[left], limits[:, left]
