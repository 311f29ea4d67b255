"""Many zonotopes whose factors are cut by half-spaces, with outward affine maps and hulls.

Contract: for each point of a piece there are factors that meet its cuts, at which its linear Taylor
models hold. These are the constrained zonotopes of Scott, Raimondo, Marseglia and Braatz (2016),
with inequalities in place of slack factors.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY, ratio
from symreach.common.arrays import Array
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.flow import Linear
from symreach.kernel.taylor import TaylorModels, box_models, meet


class CutZonotopes(NamedTuple):
    models: TaylorModels
    normals: Array  # (pieces, cuts, factors), on the first factors
    offsets: Array

    @property
    def size(self) -> int:
        return len(self.offsets)

    @property
    def factors(self) -> int:
        return self.models.coefficients.shape[1] - 1

    @staticmethod
    def of(models: TaylorModels) -> CutZonotopes:
        count = models.remainder.shape[1]
        return CutZonotopes(models, np.zeros((count, 0, 0)), np.zeros((count, 0)))

    @staticmethod
    def between(normals: Array, limits: Interval) -> CutZonotopes:
        """Polytopes by `slabs`, whose first normals are the axes."""
        dim = normals.shape[2]
        boxes = CutZonotopes.of(box_models(limits.lo[:dim], limits.hi[:dim]))
        return boxes.within(along(boxes.models, normals[:, dim:]), limits[dim:])

    def take(self, chosen: Array) -> CutZonotopes:
        return CutZonotopes(self.models.take(chosen), self.normals[chosen], self.offsets[chosen])

    @staticmethod
    def join(parts: Sequence[CutZonotopes]) -> CutZonotopes:
        if len(parts) == 1:
            return parts[0]
        cuts, factors = np.max([part.normals.shape[1:] for part in parts], axis=0)
        normals, offsets = zip(*(part._padded(cuts, factors) for part in parts), strict=True)
        models = TaylorModels.join([part.models for part in parts])
        return CutZonotopes(models, np.concatenate(normals), np.concatenate(offsets))

    def distinct(self) -> CutZonotopes:
        """Each piece once."""
        models, bounds = self.models, self.models.bounds
        parts = (
            models.coefficients,
            models.remainder,
            bounds.lo,
            bounds.hi,
            self.normals.T,
            self.offsets.T,
        )
        first: dict[bytes, int] = {}
        for i in range(self.size):
            first.setdefault(b"".join(part[..., i].tobytes() for part in parts), i)
        return self if len(first) == self.size else self.take(np.array([*first.values()]))

    def _padded(self, cuts: int, factors: int) -> tuple[Array, Array]:
        count, own, width = self.normals.shape
        normals, offsets = np.zeros((count, cuts, factors)), np.ones((count, cuts))
        normals[:, :own, :width], offsets[:, :own] = self.normals, self.offsets
        return normals, offsets

    def within(self, values: TaylorModels, limits: Interval) -> CutZonotopes:
        """Where these models on the same factors lie within the limits. Any further columns of
        theirs become factors. Cuts that take nothing off any piece are left out."""
        table = values.coefficients.transpose(2, 0, 1)
        sizes = np.abs(table).sum(axis=2)
        spare = (
            values.remainder.T + (table.shape[2] + 4) * EPS * (sizes + values.remainder.T) + TINY
        )
        ends = np.hstack([limits.hi.T - table[..., 0] + spare, table[..., 0] - limits.lo.T + spare])
        ends += 4 * EPS * np.abs(ends)
        rows = np.concatenate([table[..., 1:], -table[..., 1:]], axis=1)
        cutting = ends < np.abs(rows).sum(axis=2)
        used, own = cutting.any(axis=0), self.offsets.shape[1]
        models = self.models.padded(table.shape[2])
        normals, offsets = self._padded(own + used.sum(), models.coefficients.shape[1] - 1)
        normals[:, own:, : rows.shape[2]] = np.where(cutting[..., None], rows, 0.0)[:, used]
        offsets[:, own:] = np.where(cutting, ends, 1.0)[:, used]
        return CutZonotopes(models, normals, offsets)

    def boxed(self) -> CutZonotopes:
        """With its intervals as cuts too, so that they outlast a map."""
        return self.within(self.models, self.models.bounds)

    def ranges(self, values: TaylorModels) -> tuple[Interval, Array]:
        """Of models on the same factors; and for each piece, factors near their upper ends and then
        their lower ones. Ends that cross prove that a piece is empty."""
        table, f = values.coefficients.transpose(2, 0, 1), self.factors
        rest = values.radius_past(1 + f) + (table.shape[2] + 4) * EPS * values.radius_past(0) + TINY
        directions = np.concatenate([table[..., 1 : 1 + f], -table[..., 1 : 1 + f]], axis=1)
        if self.normals.size:
            cuts = CutBoxes(*self._padded(self.offsets.shape[1], f))
            owners = np.repeat(np.arange(self.size), directions.shape[1])
            reach, points = cuts.support(directions.reshape(-1, f), owners)
        else:
            reach, points = np.abs(directions).sum(axis=2), np.sign(directions)
        up, down = np.split(reach.reshape(directions.shape[:2]).T, 2)
        found = Interval.of(table[..., 0].T) + Interval(-down, up) + Interval(-rest, rest)
        # A cut that reads no factor may yet fail.
        failed = ((self.offsets < 0) & ~self.normals.any(axis=2)).any(axis=1)
        found.hi[:, failed] = -np.inf
        return meet(found, values.bounds), points.reshape(directions.shape)

    def tightened(self) -> tuple[CutZonotopes, Array]:
        """With the least intervals and without the pieces proven empty; and which stay."""
        bounds = self.ranges(self.models)[0]
        left = np.flatnonzero((bounds.lo <= bounds.hi).all(axis=0))
        found = self._replace(models=self.models._replace(bounds=bounds))
        return found if len(left) == self.size else found.take(left), left

    def slabs(self, normals: Array, groups: Array) -> tuple[Interval, Array]:
        """(normals, groups): the range of each group's pieces along its own (groups, normals, dim).
        Also the points (pieces, 2 · normals, dim) near which each piece ends."""
        values = along(self.models, normals[groups])
        found, factors = self.ranges(values)
        empty = (found.lo > found.hi).any(axis=0)
        lo, hi = np.full((2, *normals.shape[:2]), np.inf) * [[[1.0]], [[-1.0]]]
        np.minimum.at(lo, groups[~empty], found.lo.T[~empty])
        np.maximum.at(hi, groups[~empty], found.hi.T[~empty])
        table = self.models.coefficients.transpose(2, 1, 0)
        return Interval(lo.T, hi.T), table[:, :1] + factors @ table[:, 1:]


def along(models: TaylorModels, normals: Array) -> TaylorModels:
    """The models of normals · x, for normals shaped (pieces, count, dim). Axes stay exact."""
    found = Linear(normals, np.zeros_like(normals)).on_models(models, Interval.of(0.0))
    dim = normals.shape[2]
    if normals.shape[1] >= dim and (normals[:, :dim] == np.eye(dim)).all():
        own = meet(found.bounds[:dim], models.bounds)
        found.bounds.lo[:dim], found.bounds.hi[:dim] = own.lo, own.hi
    return found


def composed(local: TaylorModels, models: TaylorModels) -> TaylorModels:
    """From models whose first factors span the intervals of `models`, as in `box_models`: the same
    values on the factors of `models`, with their other columns after those."""
    dim, box = len(models.remainder), models.bounds
    matrix = ratio(local.coefficients[:, 1 : 1 + dim], box.radius).transpose(2, 0, 1)
    shifted = models.coefficients.copy()
    shifted[:, 0] -= box.mid
    remainder = models.remainder + EPS * np.abs(shifted[:, 0])
    centred = TaylorModels(shifted, remainder, Interval(-box.radius, box.radius))
    # A side of no width may have any factor, so its slope counts as an error.
    flat = (np.abs(local.coefficients[:, 1 : 1 + dim]) * (box.radius == 0)).sum(axis=1)
    spare = (local.remainder + flat) * (1 + (dim + 2) * EPS)
    rest = Interval.of(local.coefficients[:, 0]) + Interval(-spare, spare)
    found = Linear(matrix, EPS * np.abs(matrix) + TINY).on_models(centred, rest)
    coefficients = np.concatenate([found.coefficients, local.coefficients[:, 1 + dim :]], axis=1)
    return TaylorModels(coefficients, found.remainder, local.bounds)


def lean(models: TaylorModels, width: int, own_columns: bool) -> TaylorModels:
    """The columns past `width` that touch one variable join its remainder. With `own_columns` each
    remainder then becomes a column, so that it no longer grows like an interval."""
    older, newer = models.coefficients[:, :width], models.coefficients[:, width:]
    shared = np.count_nonzero(newer.any(axis=2), axis=0) > 1
    rest = (models.remainder + np.abs(newer[:, ~shared]).sum(axis=1)) * (
        1 + (newer.shape[1] + 2) * EPS
    )
    if not own_columns:
        return TaylorModels(np.concatenate([older, newer[:, shared]], axis=1), rest, models.bounds)
    small = (rest <= 1e-9 * models.bounds.radius).all(axis=1)
    box = (np.eye(len(rest))[..., None] * rest[:, None])[:, ~small]
    coefficients = np.concatenate([older, newer[:, shared], box], axis=1)
    return TaylorModels(coefficients, rest * small[:, None], models.bounds)
