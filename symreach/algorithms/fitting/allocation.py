"""Grades the meshes: the fewest cells, summed over the steps, that keep every probe in its room.

A zone takes a / t^p cells to leave a thickness t, where p is half the number of its arguments. With
a price μ on each probe's drift, the cheapest t is (p a / Σ μ gain)^(1 / (1 + p)). The prices are
found by raising those of the probes that drift too far, and lowering the others.
"""

from __future__ import annotations

import numpy as np

from symreach.algorithms.fitting.drift import Drift, Zones
from symreach.algorithms.hybrid_zonotope.meshes.grading import Grading, Gradings
from symreach.algorithms.hybrid_zonotope.meshes.grids import MOST_CELLS
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, overlaps

ROUNDS, LAST_ROUNDS = 30, 8  # of pricing; in the last ones no price falls
LEAST_ROOM = 0.25  # that the meshes get, if the rows themselves use more than the rest
THINNEST = 1e-13  # of a leaf's size, which is about what rounding allows
LEAST_SHARE = 1e-6  # of a cell: what a zone of no width counts as
UNEVEN = 16  # how much thicker one part of a period may be than another, as no probe may visit it
NEGLIGIBLE = 1e-200  # keeps a price or a size from being zero


def graded(drift: Drift, aim: float, fineness: float) -> Gradings:
    """For a drift of `aim` times the room. No mesh gets over `fineness` of the limit on cells."""
    if not drift.zones:
        return {}
    efforts = list(map(_efforts, drift.zones))
    found: dict[tuple[str, ...], Grading] = {}
    thicknesses = _cheapest(drift, efforts, aim)
    for zones, effort, allowed in zip(drift.zones, efforts, thicknesses, strict=True):
        allowed = np.minimum(allowed, UNEVEN * allowed.min(axis=2, keepdims=True))
        lower, upper = (end.reshape(-1, end.shape[2]) for end in (zones.lower, zones.upper))
        grading = Grading(lower, upper, allowed.reshape(len(allowed), -1).T)
        grading = _within_limit(grading, effort, fineness * MOST_CELLS)
        if twin := found.get(zones.stage.texts):
            grading = Grading(*map(np.vstack, zip(twin, grading, strict=True)))
        found[zones.stage.texts] = grading
    return found


def _efforts(zones: Zones) -> Array:
    """(leaves, periods, parts): a, from the cells as they are."""
    lower, upper = zones.stage.vertices.min(axis=1), zones.stage.vertices.max(axis=1)
    inside = np.minimum(zones.upper[:, :, None], upper) - np.maximum(zones.lower[:, :, None], lower)
    shares = ratio(np.maximum(inside, 0.0), upper - lower).prod(axis=3)
    each = zones.stage.thickness ** (lower.shape[1] / 2)
    return np.moveaxis(shares @ each + LEAST_SHARE * each.mean(axis=0), 2, 0)


def _cheapest(drift: Drift, efforts: list[Array], aim: float) -> list[Array]:
    """The thickness of each zone, shaped as its effort."""
    columns = []
    for zones, effort in zip(drift.zones, efforts, strict=True):
        low, high = (end[:, None, None] for end in zones.stage.extent)
        size = np.maximum(-low, high) + NEGLIGIBLE
        own = effort, zones.lower.shape[2] / 2, THINNEST * size, size
        columns.append(np.reshape(np.broadcast_arrays(*own), (4, -1)))
    effort, power, thinnest, thickest = np.hstack(columns)
    gains = np.vstack([zones.gains.reshape(-1, len(drift.by_rows)) for zones in drift.zones])
    room, prices = aim * np.maximum(1 - drift.by_rows, LEAST_ROOM), np.ones(gains.shape[1])
    for left in reversed(range(ROUNDS)):
        best = (power * effort / (gains @ prices + NEGLIGIBLE)) ** (1 / (1 + power))
        thickness = np.clip(best, thinnest, thickest)
        least = 1.0 if left < LAST_ROUNDS else 1e-3
        prices *= np.clip(thickness @ gains / room, least, 1e3) ** 1.5
    parts = np.split(thickness, np.cumsum([own.size for own in efforts])[:-1])
    return [part.reshape(own.shape) for part, own in zip(parts, efforts, strict=True)]


def _within_limit(grading: Grading, efforts: Array, most: float) -> Grading:
    """With its thinnest zones thickened, until the whole mesh should take at most so many cells."""
    power, efforts = grading.lower.shape[1] / 2, efforts.reshape(len(efforts), -1).T
    middles = 0.5 * grading.lower + 0.5 * grading.upper
    layers = np.bincount(overlaps(middles, middles, grading.lower, grading.upper)[0])
    each = most
    while True:
        grading = grading._replace(
            allowed=np.maximum(grading.allowed, (efforts / each) ** (1 / power))
        )
        cells = (efforts / grading.over(middles[:, None]) ** power).max(axis=1)
        if not (cells / layers).sum() > most:
            return grading
        each /= 2
