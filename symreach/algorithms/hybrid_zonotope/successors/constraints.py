"""Bounds that heed what holds on a region's paths: the ends of the meshes, and its own ranges."""

from __future__ import annotations

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.unrolled import Step
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, ragged_range
from symreach.kernel.cut_boxes import dual_simplex
from symreach.kernel.relaxation import Forms

# The LP that proposes multipliers has only this many constraints and factors.
CONSTRAINTS = 10
FACTORS = 16
INSIDE = 1e-6  # of a constraint's spread: how far inside it the LP's point is to lie


def _margins(sweep: list[Step], width: int) -> tuple[Forms, Array, Array]:
    """Forms that are at least 0 on every path, by region; their regions, and their places."""
    forms, regions, places = [], [], []
    for step, (probes, _, _, limits, _) in enumerate(sweep):
        ends, spare = probes.range, INSIDE * probes.spread
        cuts = np.stack([limits.lo > ends.lo + spare, limits.hi < ends.hi - spare])
        upper, probe, region = np.nonzero(cuts)
        limit = np.where(upper, limits.hi[probe, region], limits.lo[probe, region])
        forms.append(probes.take((probe, region)).short_of(limit, 2.0 * upper - 1).padded(width))
        regions.append(region)
        places.append(step * len(probes.centres) + probe)
    order = np.argsort(owners := np.concatenate(regions), kind="stable")
    joined = Forms(*map(np.concatenate, zip(*forms, strict=True)))
    return joined.take(order), owners[order], np.concatenate(places)[order]


def constrained(
    sweep: list[Step], objectives: Forms, region: Array, before: Array
) -> tuple[Forms, Array]:
    """Forms at least as high as the objectives on every path, and factors near their maxima.

    Each is its objective plus multiples of margins (weak duality). Only probes whose place, counted
    through all steps, is below `before` take part: a path need not get farther.
    """
    points = np.sign(objectives.generators)
    margins, owners, places = _margins(sweep, points.shape[1])
    first = np.searchsorted(owners, region)
    pair, row = ragged_range(np.searchsorted(owners, region, side="right") - first)
    row += first[pair]
    early = places[row] < before[pair]
    pair, row = pair[early], row[early]
    at_best = margins.centres[row] + np.einsum("kf,kf->k", margins.generators[row], points[pair])
    at_best = ratio(at_best + margins.remainder[row], margins.spread[row])
    if not len(own := np.unique(pair[at_best < 0])):
        return objectives, points
    row = row[np.lexsort((at_best, pair))]
    start, end = np.searchsorted(pair, own), np.searchsorted(pair, own, side="right")
    slots = np.arange(min(CONSTRAINTS, (end - start).max()))[:, None]
    cuts, plain = margins.take(row[np.minimum(start + slots, end - 1)]), objectives.take(own)
    multipliers, points[own] = _proposal(plain, cuts)
    terms = Forms(*(np.concatenate([a[None], b]) for a, b in zip(plain, cuts, strict=True)))
    raised = terms.combined(np.vstack([np.ones(len(own)), multipliers.T]))
    better = raised.range.hi < plain.range.hi
    result = Forms(*(part.copy() for part in objectives))
    result.put(own[better], raised.take(better))
    return result, points


def _proposal(objectives: Forms, cuts: Forms) -> tuple[Array, Array]:
    """Multipliers, none negative, and a point. Minor factors stay at the objective's best."""
    points, rows = np.sign(objectives.generators), np.arange(len(objectives.centres))[:, None]
    influence = ratio(np.abs(cuts.generators), cuts.spread[..., None]).sum(axis=0)
    major = np.argsort(-influence, axis=1)[:, :FACTORS]
    points[rows, major] = 0.0
    offsets = cuts.centres + cuts.remainder + np.einsum("krf,rf->kr", cuts.generators, points)
    multipliers, points[rows, major] = dual_simplex(
        objectives.generators[rows, major],
        -cuts.generators[:, rows, major].transpose(1, 0, 2),
        (offsets - INSIDE * cuts.spread).T,
    )
    return np.where(np.isfinite(multipliers) & (multipliers > 0), multipliers, 0.0), points
