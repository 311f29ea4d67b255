"""Many small LPs at once: a linear function over the unit box, cut by a few half-spaces.

A dual simplex method proposes multipliers, and weak duality proves the bound from them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.common.budget import spend

BATCH_ENTRIES = 2_000_000
FEASIBLE = 1e-9  # of a row's size: a smaller violation is not worth a pivot
PIVOT = 1e-10
RAY = 1e9  # how far to go along a direction in which the dual is unbounded


@dataclass(frozen=True)
class CutBoxes:
    """Box p is {ξ in [-1, 1]: normals[p] @ ξ <= offsets[p]}."""

    normals: Array  # (boxes, cuts, factors)
    offsets: Array

    @property
    def factors(self) -> int:
        return self.normals.shape[2]

    def support(self, directions: Array, owners: Array) -> tuple[Array, Array]:
        """For each row, over its owner's box: a proven upper bound, and a point near the best."""
        bounds, points = np.empty(len(owners)), np.empty(directions.shape)
        each = self.normals[0].size + self.factors**2
        for part in np.array_split(
            np.arange(len(owners)),
            1 + min(len(owners) * each // BATCH_ENTRIES, max(len(owners) - 1, 0)),
        ):
            problem = directions[part], self.normals[owners[part]], self.offsets[owners[part]]
            multipliers, points[part] = dual_simplex(*problem)
            bounds[part] = dual_bound(*problem, multipliers)
        return bounds, points


def dual_bound(directions: Array, normals: Array, offsets: Array, multipliers: Array) -> Array:
    """At least the maximum, whatever the multipliers: c·ξ <= λ·b + |c - Nᵀλ|₁ for λ >= 0."""
    weights = np.fmax(multipliers, 0.0)[:, None]
    plain = np.abs(directions).sum(axis=1)
    reduced = np.abs(directions - (weights @ normals)[:, 0]).sum(axis=1)
    terms = plain + (weights[:, 0] * (np.abs(normals).sum(axis=2) + np.abs(offsets))).sum(axis=1)
    rounding = (sum(normals.shape[1:]) + 4) * EPS
    bound = (weights[:, 0] * offsets).sum(axis=1) + reduced + rounding * terms + TINY
    return np.fmin(bound, plain * (1 + rounding))


def dual_simplex(directions: Array, normals: Array, offsets: Array) -> tuple[Array, Array]:
    """Multipliers of the cuts, and the last vertex. It starts from the best corner of the box."""
    count, cuts, f = normals.shape
    sizes = np.abs(normals).sum(axis=2) + TINY
    sides = np.broadcast_to(np.vstack([np.eye(f), -np.eye(f)]), (count, 2 * f, f))
    rows = np.concatenate([normals / sizes[..., None], sides], axis=1)
    limits = np.hstack([offsets / sizes, np.ones((count, 2 * f))])
    point, duals = np.where(directions < 0, -1.0, 1.0), np.abs(directions)
    basis = cuts + np.arange(f) + f * (point < 0)
    edges = point[:, None] * np.eye(f)  # the inverse of the basis, transposed
    multipliers, points, open_ = np.zeros(limits.shape), point.copy(), np.arange(count)
    for pivots_left in reversed(range(6 * f + 10)):
        spend()
        own = np.arange(len(open_))
        violations = (rows @ point[..., None])[..., 0] - limits
        entering = violations.argmax(axis=1)
        violation = violations[own, entering]
        shares = (edges @ rows[own, entering, :, None])[..., 0]
        ratios = np.divide(duals, shares, out=np.full(duals.shape, np.inf), where=shares > PIVOT)
        leaving = ratios.argmin(axis=1)
        step, violated = ratios[own, leaving], violation > FEASIBLE
        if (done := ~(violated & np.isfinite(step) & (pivots_left > 0))).any():
            ray = (RAY * duals.sum(axis=1) * (violated & np.isinf(step)))[done]
            multipliers[open_[done, None], basis[done]] = duals[done] - ray[:, None] * shares[done]
            multipliers[open_[done], entering[done]] += ray
            points[open_[done]] = point[done]
            if done.all():
                break
            state = open_, rows, limits, point, duals, basis, edges
            open_, rows, limits, point, duals, basis, edges = (x[~done] for x in state)
            move = entering, leaving, violation, shares, step
            entering, leaving, violation, shares, step = (x[~done] for x in move)
            own = own[: len(open_)]
        edge = edges[own, leaving] / shares[own, leaving, None]
        point = point - violation[:, None] * edge
        edges -= shares[..., None] * edge[:, None]
        duals = np.maximum(duals - step[:, None] * shares, 0.0)
        edges[own, leaving], duals[own, leaving], basis[own, leaving] = edge, step, entering
    return multipliers[:, :cuts] / sizes, np.clip(points, -1.0, 1.0)
