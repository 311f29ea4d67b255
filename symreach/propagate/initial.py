"""An initial set as a few parallelotopes or zonotopes, each cut by half-spaces on its factors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symreach.common.arrays import Array
from symreach.common.errors import ModelError
from symreach.kernel.interval import Interval
from symreach.kernel.rounding import EPS
from symreach.sets.convex import ConstrainedZonotope, Convex

INSET = 1e-10  # of a set's size: keeps real starts off a boundary that was rounded outwards
CENTRAL = 0.05  # of a box of factors: how much must be left around its middle to keep the box


@dataclass(frozen=True)
class InitialSet:
    """Root r is {centres[r] + generators[r] ξ : normals[r] ξ <= offsets[r]}, ξ in [-1, 1].

    It lies within `outer`. Real trajectories start within `inner`, and between `hubs` and the
    half-spaces. Where the set is known only to within rounding, `doubt` is how far from it such a
    start may still be.
    """

    centres: Array
    generators: Array
    normals: Array
    offsets: Array
    hubs: Array
    outer: Interval
    inner: Interval
    doubt: Array

    @property
    def factors(self) -> int:
        return self.generators.shape[2]

    @staticmethod
    def of_box(outer: Interval, inner: Interval) -> InitialSet:
        radius = np.where(outer.hi > outer.lo, outer.radius, 0.0)
        generators = np.diag(radius)[None, :, radius > 0]
        f = generators.shape[2]
        return InitialSet(
            outer.mid[None],
            generators,
            np.zeros((1, 0, f)),
            np.zeros((1, 0)),
            np.zeros((1, f)),
            outer[None],
            inner[None],
            np.zeros(len(radius)),
        )

    @staticmethod
    def of_pieces(pieces: list[Convex]) -> InitialSet:
        roots = [root for piece in pieces if (root := _root(piece.section))]
        if not roots:
            raise ModelError("The initial set is empty.")
        centres, generators, normals, offsets, hubs, lower, upper = (
            _padded(part) for part in zip(*roots, strict=True)
        )
        return InitialSet(
            centres,
            generators,
            normals,
            offsets,
            hubs,
            Interval(lower, upper),
            Interval(lower, upper),
            np.maximum(-lower, upper).max(axis=0) * 256 * EPS,
        )

    def times(self, box: InitialSet) -> InitialSet:
        """With the coordinates of a box after its own."""
        count, dim, f = self.generators.shape
        _, more, g = box.generators.shape
        generators = np.pad(self.generators, ((0, 0), (0, more), (0, g)))
        generators[:, dim:, f:] = box.generators

        def joined(own: Array, other: Array) -> Array:
            return np.hstack([own, np.repeat(other, count, axis=0)])

        outer, inner = (
            Interval(joined(a.lo, b.lo), joined(a.hi, b.hi))
            for a, b in ((self.outer, box.outer), (self.inner, box.inner))
        )
        normals = np.pad(self.normals, ((0, 0), (0, 0), (0, g)))
        return replace(
            self,
            centres=joined(self.centres, box.centres),
            generators=generators,
            normals=normals,
            hubs=joined(self.hubs, box.hubs),
            outer=outer,
            inner=inner,
            doubt=np.r_[self.doubt, box.doubt],
        )

    def states(self, roots: Array, factors: Array) -> Array:
        """Real initial states, (dim, count), at or near factors given as columns."""
        factors = factors.T
        if self.doubt.any():
            hubs, normals = self.hubs[roots], self.normals[roots]
            room = self.offsets[roots] - (normals * hubs[:, None]).sum(axis=2)
            move = (normals * (factors - hubs)[:, None]).sum(axis=2)
            share = np.where(move > room, room / move, 1.0).min(axis=1, keepdims=True, initial=1.0)
            factors = hubs + np.maximum(share, 0.0) * (1 - INSET) * (factors - hubs)
        moves = (
            factors @ self.generators[0].T
            if len(self.centres) == 1
            else (self.generators[roots] * factors[:, None]).sum(axis=2)
        )
        return np.clip(self.centres[roots] + moves, self.inner.lo[roots], self.inner.hi[roots]).T

    def enclosure(self, roots: Array, factors: Array) -> Interval:
        """Boxes, as columns, that each hold a point of the set at or near `states`."""
        outer = self.outer[roots]
        doubt = Interval(-self.doubt[:, None], self.doubt[:, None])
        near = Interval.of(self.states(roots, factors))
        near = near + doubt if self.doubt.any() else near
        return or_whole(near, Interval(outer.lo.T, outer.hi.T))


def or_whole(near: Interval, outer: Interval) -> Interval:
    """`near`, but all of `outer` where that is so narrow that the range may hold no float."""
    narrow = np.nextafter(outer.lo, np.inf) >= outer.hi
    return Interval(np.where(narrow, outer.lo, near.lo), np.where(narrow, outer.hi, near.hi))


def _padded(arrays: tuple[Array, ...]) -> Array:
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.array([np.pad(array, [(0, gap) for gap in shape - array.shape]) for array in arrays])


def _bounds(piece: ConstrainedZonotope, directions: Array) -> Interval:
    high, low = np.split(
        np.array([o.bound for o in piece.extremes(np.vstack([directions, -directions]))]), 2
    )
    return Interval(np.minimum(-low, high), np.maximum(-low, high))


def _own_factors(piece: ConstrainedZonotope) -> tuple[Array, Array, Array, Array] | None:
    """Generators, normals, offsets and hub, if the piece fills a good part of its box of factors.

    A factor that moves nothing and is in one row is that row's slack, and makes it an inequality.
    """
    moving, rows = piece.generators.any(axis=0), piece.rows
    if (np.count_nonzero(rows[:, ~moving], axis=0) > 1).any():
        return None
    normals, slack = rows[:, moving], np.abs(rows[:, ~moving]).sum(axis=1)
    normals, offsets = np.vstack([normals, -normals]), np.r_[piece.high + slack, slack - piece.low]
    sizes, rounding = np.abs(normals).sum(axis=1), (rows.shape[1] + 4) * EPS
    cutting = offsets < sizes * (1 - rounding)
    normals, offsets = normals[cutting], (offsets + rounding * (sizes + np.tile(slack, 2)))[cutting]
    if not (offsets > CENTRAL * sizes[cutting]).all():
        return None
    return piece.generators[:, moving], normals, offsets, np.zeros(moving.sum())


def _root(piece: ConstrainedZonotope) -> tuple[Array, ...] | None:
    if piece.is_empty:
        return None
    dim = len(piece.centre)
    box = _bounds(piece, np.eye(dim))
    if solid := _own_factors(piece):
        return piece.centre, *solid, box.lo, box.hi
    # Along the piece's own axes, so that a flat one is thin in whole factors.
    hull, scale = piece.hull, box.radius + 1e-9 * box.magnitude + 1e-100
    hub = hull.vertices.mean(axis=0)
    axes = np.linalg.svd((hull.vertices - hub) / scale)[2]
    if np.prod(np.ptp((hull.vertices / scale) @ axes.T, axis=0)) > 0.7 * 2**dim:
        axes = np.eye(dim)
    along = _bounds(piece, axes / scale)
    radius = along.radius + 64 * dim * EPS * (1 + (box.magnitude / scale).max())
    centre, generators = scale * (along.mid @ axes), scale[:, None] * axes.T * radius
    limits = np.array([optimum.bound for optimum in piece.extremes(hull.normals)])
    limits += (
        4 * dim * EPS * (np.abs(hull.normals) @ (np.abs(centre) + np.abs(generators).sum(axis=1)))
    )
    normals, offsets = hull.normals @ generators, limits - hull.normals @ centre
    return (
        centre,
        generators,
        normals,
        offsets,
        (axes @ (hub / scale) - along.mid) / radius,
        box.lo,
        box.hi,
    )
