"""Whether points lie in zonotopes, for thousands of pairs in one call and without a solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.kernel.zonotopes import beyond_reach, separates, unit_equations

ROUNDS = 25
DAMPING = 1e-14  # of the diagonal, added so that dependent rows still give a proposal
RIDGE = 1e-30  # the same for a row of zeros
LEAST_WEIGHT = 1e-4  # of the greatest, so that a factor can come back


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
    G, target, spare = unit_equations(generators, offsets, tolerance)
    outside = beyond_reach(target, width)
    inside, factors = np.zeros(count, dtype=bool), np.zeros((count, width))
    open_: Array = np.flatnonzero(~outside)
    G, target, spare = G[open_], target[open_], spare[open_]
    weights: Array = np.ones((len(open_), width))
    for _ in range(ROUNDS):
        if not len(open_):
            break
        weighted = G / weights[:, None]
        normal = weighted @ G.transpose(0, 2, 1)
        normal[:, range(dim), range(dim)] *= 1 + DAMPING
        y = np.linalg.solve(normal + RIDGE * np.eye(dim), target[..., None]).transpose(0, 2, 1)
        free = (y @ weighted)[:, 0]
        factors[open_] = held = np.clip(free, -1.0, 1.0)
        inside[open_] = (np.abs((G @ held[..., None])[..., 0] - target) <= spare).all(axis=1)
        outside[open_] = separates(y[:, 0], G, target, spare)
        weights = weights * np.abs(free)
        greatest = weights.max(axis=1, keepdims=True, initial=0.0)
        weights = np.maximum(ratio(weights, greatest), LEAST_WEIGHT)
        stay = ~(inside[open_] | outside[open_])
        open_, G, target, spare, weights = (x[stay] for x in (open_, G, target, spare, weights))
    return Membership(inside, outside & ~inside, factors)
