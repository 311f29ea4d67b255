"""An initial set as a few parallelotopes or zonotopes, each cut by half-spaces on its factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.errors import ModelError
from symreach.kernel.factors import (
    INSET,
    START_ERROR,
    FactorCuts,
    framed,
    on_factors,
    or_whole,
    rows_as_cuts,
)
from symreach.kernel.taylor import TaylorModels, affine_models
from symreach.sets.convex import ConstrainedZonotope, Convex

NARROWEST = 1e-13  # of a factor's range: a narrower part is not split
THIN = 1e-9  # of a coordinate's size: a narrower range does not set its scale
CENTRAL = 0.05  # of a box of factors: how much must be left around its middle to keep the box
WHOLE = 2**16  # a multiple of one over this is taken to be a sum that was not rounded


class Anchoring(Protocol):
    """Finds real starts for roots that only hold the set. It knows the first coordinates."""

    def picked(self, roots: Array) -> Anchoring: ...

    def real(self, roots: Array, points: Array) -> Interval: ...


@dataclass(frozen=True)
class InitialSet:
    """Root r is {centres[r] + generators[r] ξ : normals[r] ξ <= offsets[r]}, ξ in [-1, 1].

    It lies within `outer`. Real trajectories start within `inner`, and between `hubs` and the
    half-spaces. Where the set is known only to within rounding, `error` is how far from it such a
    start may still be. With `anchoring` the roots are outer, and it says where trajectories start.
    """

    centres: Array
    generators: Array
    normals: Array
    offsets: Array
    hubs: Array
    outer: Interval
    inner: Interval
    error: Array
    anchoring: Anchoring | None = None

    @property
    def factors(self) -> int:
        return self.generators.shape[2]

    @property
    def whole(self) -> list[int]:
        """The coordinates that are one whole number in each root."""
        lo, hi = self.outer.lo, self.outer.hi
        return list(np.flatnonzero(((lo == hi) & (lo % 1 == 0)).all(axis=0)).tolist())

    @property
    def hull(self) -> Interval:
        return Interval(self.outer.lo.min(axis=0), self.outer.hi.max(axis=0))

    def pieces(self) -> list[ConstrainedZonotope]:
        return list(map(cut_zonotope, self.centres, self.generators, self.normals, self.offsets))

    def models(self, roots: Array, box: Interval, width: int) -> TaylorModels:
        """Of some roots, each over a box of its factors. Their half-spaces are not heeded."""
        centres, generators = self.centres[roots].T, self.generators[roots].transpose(1, 2, 0)
        bounds = Interval(self.outer.lo[roots].T, self.outer.hi[roots].T)
        return affine_models(centres, generators, box, bounds, width)

    def add_cuts(self, cuts: FactorCuts, roots: Array, box: Interval) -> None:
        """Those half-spaces, on the factors of the `models`."""
        for row in range(self.offsets.shape[1]):
            cuts.add_on_choices(self.normals[roots, row].T, self.offsets[roots, row], box)

    @property
    def is_box(self) -> bool:
        """Whether it is one box, in which each factor moves a coordinate of its own."""
        moves = self.generators[0] != 0
        is_aligned = (moves.sum(axis=0) <= 1).all() and (moves.sum(axis=1) <= 1).all()
        is_whole = not (self.normals.size or self.error.any() or self.anchoring)
        return bool(len(self.centres) == 1 and is_aligned and is_whole)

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
    def of_pieces(pieces: list[Convex], rounded: bool = False) -> InitialSet:
        """With `rounded`, the pieces' centres are sums that may have been rounded."""
        roots = [_pinned(root, p.section, rounded) for p in pieces if (root := _root(p.section))]
        if not roots:
            raise ModelError("The initial set is empty.")
        centres, generators, normals, offsets, hubs, lower, upper = (
            _padded(part) for part in zip(*roots, strict=True)
        )
        found = InitialSet(
            centres,
            generators,
            normals,
            offsets,
            hubs,
            Interval(lower, upper),
            Interval(lower, upper),
            (np.maximum(-lower, upper) * (lower < upper)).max(axis=0) * START_ERROR,
        )
        # A flat piece may lie anywhere within the margin that its root has across it.
        margins = (np.abs(generators) * found._across_flat[:, None]).sum(axis=2)
        return replace(found, error=found.error + 2 * margins.max(axis=0))

    def _picked(self, roots: Array) -> InitialSet:
        arrays = self.centres, self.generators, self.normals, self.offsets, self.hubs
        centres, generators, normals, offsets, hubs = (array[roots] for array in arrays)
        outer, inner = self.outer[roots], self.inner[roots]
        anchoring = self.anchoring and self.anchoring.picked(roots)
        return InitialSet(
            centres, generators, normals, offsets, hubs, outer, inner, self.error, anchoring
        )

    def with_values(self, coordinate: int, outer: Interval, inner: Interval) -> InitialSet:
        """A copy of each box for each of these values of a coordinate."""
        roots, values = np.divmod(np.arange(len(self.centres) * len(outer.lo)), len(outer.lo))
        new = self._picked(roots)
        own = new.generators[0, coordinate] != 0
        for target, source in ((new.outer, outer), (new.inner, inner)):
            target.lo[:, coordinate] = source.lo[values]
            target.hi[:, coordinate] = source.hi[values]
        radius = np.where(outer.hi > outer.lo, outer.radius, 0.0)[values]
        new.centres[:, coordinate] = np.where(radius > 0, outer.mid[values], outer.lo[values])
        # A value that is no float lies between two, and needs a factor.
        column = (
            radius[:, None, None] * np.eye(len(self.error))[:, [coordinate] * int(radius.any())]
        )
        generators = np.concatenate([new.generators[..., ~own], column], axis=2)
        count, _, f = generators.shape
        return replace(
            new, generators=generators, normals=np.zeros((count, 0, f)), hubs=np.zeros((count, f))
        )

    def times(self, boxes: InitialSet) -> InitialSet:
        """With the coordinates of some boxes after its own: a root for each pair."""
        own, other = np.divmod(
            np.arange(len(self.centres) * len(boxes.centres)), len(boxes.centres)
        )
        return self._picked(own)._beside(boxes._picked(other))

    def _beside(self, box: InitialSet) -> InitialSet:
        _, dim, f = self.generators.shape
        _, more, g = box.generators.shape
        generators = np.pad(self.generators, ((0, 0), (0, more), (0, g)))
        generators[:, dim:, f:] = box.generators

        def joined(own: Array, other: Array) -> Array:
            return np.hstack([own, other])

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
            error=np.r_[self.error, box.error],
        )

    def states(self, roots: Array, factors: Array) -> Array:
        """Real initial states, (dim, count), at or near factors given as columns."""
        points = self._points(roots, factors)
        if self.anchoring:
            real = self.anchoring.real(roots, points)
            points[: len(real.lo)] = np.where(real.lo < real.hi, real.mid, real.lo)
        return points

    @cached_property
    def _across_flat(self) -> Array:
        """(roots, factors): those that only give a flat piece its margin, and lead off it."""
        margin = THIN * self.outer.radius + self.error
        return np.asarray((np.abs(self.generators) <= margin[..., None]).all(axis=1))

    @quietly
    def _points(self, roots: Array, factors: Array) -> Array:
        factors = factors.T
        if self.error.any() or (self.anchoring and self.normals.size):
            hubs, normals = self.hubs[roots], self.normals[roots]
            if self.error.any():
                factors = np.where(self._across_flat[roots], hubs, factors)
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
        error = Interval(-self.error[:, None], self.error[:, None])
        near = Interval.of(points := self._points(roots, factors))
        near = near + error if self.error.any() else near
        boxes = or_whole(near, Interval(outer.lo.T, outer.hi.T))
        if self.anchoring:
            real = self.anchoring.real(roots, points)
            boxes.lo[: len(real.lo)], boxes.hi[: len(real.lo)] = real.lo, real.hi
        return boxes


def _pinned(
    root: tuple[Array, ...], piece: ConstrainedZonotope, rounded: bool
) -> tuple[Array, ...]:
    """With no margin on the coordinates that are one number in the piece."""
    centre, generators, *cuts, lower, upper = root
    fixed = ~piece.generators.any(axis=1) & ((piece.centre * WHOLE % 1 == 0) | (not rounded))
    centre, lower, upper = (np.where(fixed, piece.centre, x) for x in (centre, lower, upper))
    return centre, generators * ~fixed[:, None], *cuts, lower, upper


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
    slack = np.abs(rows[:, ~moving]).sum(axis=1)
    normals, offsets = rows_as_cuts(rows[:, moving], piece.low, piece.high, slack)
    if not (offsets > CENTRAL * np.abs(normals).sum(axis=1)).all():
        return None
    return piece.generators[:, moving], normals, offsets, np.zeros(moving.sum())


def _root(piece: ConstrainedZonotope) -> tuple[Array, ...] | None:
    spend()
    if piece.is_empty:
        return None
    dim = len(piece.centre)
    box = _bounds(piece, np.eye(dim))
    if solid := _own_factors(piece):
        return piece.centre, *solid, box.lo, box.hi
    # Along the piece's own axes, so that a flat one is thin in whole factors.
    hull, scale = piece.hull, np.maximum(box.radius, THIN * box.magnitude)
    scale = np.maximum(scale, 1 / HUGE)
    hub = hull.vertices.mean(axis=0)
    axes = np.linalg.svd((hull.vertices - hub) / scale)[2]
    if np.prod(np.ptp((hull.vertices / scale) @ axes.T, axis=0)) > 0.7 * 2**dim:
        axes = np.eye(dim)
    along = _bounds(piece, axes / scale)
    centre, generators, radius = framed(axes, scale, along, box)
    limits = np.array([optimum.bound for optimum in piece.extremes(hull.normals)])
    cuts = on_factors(hull.normals, limits, centre, generators)
    return centre, generators, *cuts, (axes @ (hub / scale) - along.mid) / radius, box.lo, box.hi


def cut_zonotope(
    centre: Array, generators: Array, normals: Array, offsets: Array
) -> ConstrainedZonotope:
    used = normals.any(axis=1)
    low = np.full(used.sum(), -np.inf)
    return ConstrainedZonotope(centre, generators, normals[used], low, offsets[used])
