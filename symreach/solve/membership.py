"""Whether points lie in zonotopes, for thousands of pairs in one call and without a solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.rounding import EPS

ROUNDS = 25


class Membership(NamedTuple):
    """Pairs that are neither `inside` nor `outside` lie too near the boundary to tell."""

    inside: Array
    outside: Array
    factors: Array  # within [-1, 1], and close to a solution where there is one


def membership(generators: Array, offsets: Array, tolerance: Array) -> Membership:
    """Is offsets = generators @ ξ ± tolerance for some ξ in [-1, 1]? One pair per leading index.

    Lawson's reweighted least squares approaches the ξ of least maximum norm. Each round gives a
    ξ that may show the point inside, and multipliers that may separate it.
    """
    count, dim, width = generators.shape
    scale = np.abs(generators).sum(axis=2) + tolerance + 1e-150
    G, target, spare = generators / scale[..., None], offsets / scale, tolerance / scale
    outside = (np.abs(target) > 1 + (width + 4) * EPS).any(axis=1)
    inside, factors = np.zeros(count, dtype=bool), np.zeros((count, width))
    open_ = np.flatnonzero(~outside)
    G, target, spare, weights = G[open_], target[open_], spare[open_], np.ones((len(open_), width))
    for _ in range(ROUNDS):
        if not len(open_):
            break
        weighted = G / weights[:, None]
        normal = weighted @ G.transpose(0, 2, 1)
        normal[:, range(dim), range(dim)] *= 1 + 1e-14
        y = np.linalg.solve(normal + 1e-30 * np.eye(dim), target[..., None]).transpose(0, 2, 1)
        free = (y @ weighted)[:, 0]
        factors[open_] = held = np.clip(free, -1.0, 1.0)
        inside[open_] = (np.abs((G @ held[..., None])[..., 0] - target) <= spare).all(axis=1)
        margin = (np.abs(y[:, 0]) * (spare + 4 * (width + dim) * EPS)).sum(axis=1)
        outside[open_] = (y[:, 0] * target).sum(axis=1) > np.abs(y @ G).sum(axis=(1, 2)) + margin
        weights = weights * np.abs(free) + 1e-300
        weights = np.maximum(weights / weights.max(axis=1, keepdims=True, initial=1e-300), 1e-4)
        stay = ~(inside[open_] | outside[open_])
        open_, G, target, spare, weights = (x[stay] for x in (open_, G, target, spare, weights))
    return Membership(inside, outside & ~inside, factors)
